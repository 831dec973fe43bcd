use std::time::Duration;

use bytes::Bytes;
use ringcache_proto::v1::{self, value::Kind};

use crate::{Error, Result};

/// The result of [`Client::execute`](crate::Client::execute).
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Value {
    /// No value, as for a missing key.
    Null,
    /// A stored value or a key.
    Data(Bytes),
    /// A count or a counter.
    Integer(i64),
    /// A short fixed answer, such as `OK`.
    Status(String),
    /// Text for people to read, such as the output of `INFO`.
    Text(String),
    /// A list or a set.
    Array(Vec<Value>),
    /// Pairs of key and value.
    Map(Vec<(Value, Value)>),
}

/// How long an existing key has left.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Ttl {
    /// It does not expire.
    Persistent,
    /// It expires after this long.
    Expires(Duration),
}

/// What a key holds.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum KeyType {
    /// Bytes.
    String,
    /// A type that this release of the SDK does not know, by the name that `TYPE` gives.
    Other(String),
}

impl Value {
    pub(crate) fn from_wire(value: v1::Value) -> Result<Self> {
        let all = |values: v1::Values| values.items.into_iter().map(Self::from_wire).collect::<Result<Vec<Self>>>();
        Ok(match value.kind {
            Some(Kind::Null(_)) => Self::Null,
            Some(Kind::Data(data)) => Self::Data(data),
            Some(Kind::Integer(integer)) => Self::Integer(integer),
            Some(Kind::Status(status)) => Self::Status(status),
            Some(Kind::Text(text)) => Self::Text(text),
            Some(Kind::Array(values) | Kind::Set(values)) => Self::Array(all(values)?),
            Some(Kind::Map(values)) => {
                let mut items = all(values)?.into_iter();
                Self::Map(std::iter::from_fn(|| items.next().zip(items.next())).collect())
            }
            Some(Kind::Error(error)) => return Err(Error::from_wire(*error)),
            _ => return Err(Error::UnexpectedReply("a type from a later release".into())),
        })
    }

    pub(crate) fn into_data(self) -> Result<Option<Bytes>> {
        match self {
            Self::Null => Ok(None),
            Self::Data(data) => Ok(Some(data)),
            other => Err(other.unexpected("data")),
        }
    }

    pub(crate) fn into_present_data(self) -> Result<Bytes> {
        self.into_data()?.ok_or_else(|| Self::Null.unexpected("data"))
    }

    pub(crate) fn into_integer(self) -> Result<i64> {
        match self {
            Self::Integer(integer) => Ok(integer),
            other => Err(other.unexpected("an integer")),
        }
    }

    pub(crate) fn into_count(self) -> Result<u64> {
        self.into_integer().map(i64::unsigned_abs)
    }

    pub(crate) fn into_flag(self) -> Result<bool> {
        self.into_integer().map(|integer| integer != 0)
    }

    /// Reads the answer of `PTTL`, where -2 is a missing key and -1 a key without expiry.
    pub(crate) fn into_ttl(self) -> Result<Option<Ttl>> {
        Ok(match self.into_integer()? {
            ..-1 => None,
            -1 => Some(Ttl::Persistent),
            ms => Some(Ttl::Expires(Duration::from_millis(ms.unsigned_abs()))),
        })
    }

    pub(crate) fn into_array(self) -> Result<Vec<Self>> {
        match self {
            Self::Array(items) => Ok(items),
            other => Err(other.unexpected("an array")),
        }
    }

    pub(crate) fn into_pair(self) -> Result<[Self; 2]> {
        self.into_array()?.try_into().map_err(|items| Self::Array(items).unexpected("a pair"))
    }

    pub(crate) fn unexpected(&self, wanted: &str) -> Error {
        let found: String = format!("{self:?}").chars().take(80).collect();
        Error::UnexpectedReply(format!("wanted {wanted}, got {found}"))
    }
}
