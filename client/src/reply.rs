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
    /// A score, or another number that need not be whole.
    Double(f64),
    /// An integer of any size, in decimal.
    BigNumber(String),
    /// Yes or no.
    Boolean(bool),
    /// A short fixed answer, such as `OK`.
    Status(String),
    /// Text for people to read, such as the output of `INFO`.
    Text(String),
    /// A list or a set.
    Array(Vec<Value>),
    /// Pairs, such as fields and their values or members and their scores. A random sample may repeat one.
    Map(Vec<(Value, Value)>),
    /// The failure of one item of an array or a map. A command that fails as a whole gives `Err` instead.
    Error(Error),
}

/// How long an existing key or element has left.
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
    /// Bytes, which may be a counter or a HyperLogLog.
    String,
    /// Fields and their values. An object is stored as one.
    Hash,
    /// Elements in order.
    List,
    /// Distinct members.
    Set,
    /// Distinct members, in the order of their scores.
    SortedSet,
    /// A Bloom filter.
    Bloom,
    /// A Count-Min sketch.
    CountMin,
    /// A lock that is held.
    Lock,
    /// Entries in the order in which they were added.
    Stream,
    /// A type that this release of the SDK does not know, by the name that `TYPE` gives.
    Other(String),
}

impl KeyType {
    /// Reads the answer of `TYPE`.
    pub(crate) fn named(name: String) -> Option<Self> {
        Some(match name.as_str() {
            "none" => return None,
            "string" => Self::String,
            "hash" => Self::Hash,
            "list" => Self::List,
            "set" => Self::Set,
            "zset" => Self::SortedSet,
            "MBbloom--" => Self::Bloom,
            "CMSk-TYPE" => Self::CountMin,
            "lock" => Self::Lock,
            "stream" => Self::Stream,
            _ => Self::Other(name),
        })
    }
}

impl Value {
    pub(crate) fn from_wire(value: v1::Value) -> Result<Self> {
        match Self::item_from_wire(value)? {
            Self::Error(error) => Err(error),
            value => Ok(value),
        }
    }

    /// The decoder bounds the nesting, and so this recursion.
    fn item_from_wire(value: v1::Value) -> Result<Self> {
        let all =
            |values: v1::Values| values.items.into_iter().map(Self::item_from_wire).collect::<Result<Vec<Self>>>();
        Ok(match value.kind {
            Some(Kind::Null(_) | Kind::NullArray(_)) => Self::Null,
            Some(Kind::Data(data)) => Self::Data(data),
            Some(Kind::Integer(integer)) => Self::Integer(integer),
            Some(Kind::Double(double)) => Self::Double(double),
            Some(Kind::BigNumber(digits)) => Self::BigNumber(digits),
            Some(Kind::Boolean(boolean)) => Self::Boolean(boolean),
            Some(Kind::Status(status)) => Self::Status(status),
            Some(Kind::Text(text)) => Self::Text(text),
            Some(Kind::Array(values) | Kind::Set(values)) => Self::Array(all(values)?),
            Some(Kind::Map(values) | Kind::Pairs(values) | Kind::ListedMap(values)) => {
                let mut items = all(values)?.into_iter();
                Self::Map(std::iter::from_fn(|| items.next().zip(items.next())).collect())
            }
            Some(Kind::Error(error)) => Self::Error(Error::from_wire(*error)),
            _ => return Err(Error::UnexpectedReply("a type from a later release".into())),
        })
    }
}
