//! From a reply to the type that a method returns.

use std::time::{Duration, SystemTime};

use bytes::Bytes;

use crate::{Error, Expiry, Result, Ttl, Value};

pub(crate) trait Decode: Sized {
    fn decode(value: Value) -> Result<Self>;
}

impl Value {
    pub(crate) fn decode<T: Decode>(self) -> Result<T> {
        T::decode(self)
    }

    pub(crate) fn unexpected(&self, wanted: &str) -> Error {
        let found: String = format!("{self:?}").chars().take(80).collect();
        Error::UnexpectedReply(format!("wanted {wanted}, got {found}"))
    }
}

impl Decode for Value {
    fn decode(value: Value) -> Result<Self> {
        Ok(value)
    }
}

impl Decode for () {
    fn decode(_: Value) -> Result<Self> {
        Ok(())
    }
}

impl Decode for Bytes {
    fn decode(value: Value) -> Result<Self> {
        match value {
            Value::Data(data) => Ok(data),
            other => Err(other.unexpected("data")),
        }
    }
}

impl Decode for i64 {
    fn decode(value: Value) -> Result<Self> {
        match value {
            Value::Integer(integer) => Ok(integer),
            other => Err(other.unexpected("an integer")),
        }
    }
}

impl Decode for u64 {
    fn decode(value: Value) -> Result<Self> {
        let integer: i64 = value.decode()?;
        integer.try_into().map_err(|_| Value::Integer(integer).unexpected("a count"))
    }
}

impl Decode for bool {
    fn decode(value: Value) -> Result<Self> {
        match value {
            Value::Boolean(flag) => Ok(flag),
            other => other.decode().map(|integer: i64| integer > 0),
        }
    }
}

impl Decode for f64 {
    fn decode(value: Value) -> Result<Self> {
        let number: Option<f64> = match &value {
            Value::Double(double) => Some(*double),
            Value::Data(text) => str::from_utf8(text).ok().and_then(|text| text.parse().ok()),
            _ => None,
        };
        number.ok_or_else(|| value.unexpected("a number"))
    }
}

/// The answer of `PTTL`, where -2 is a missing key and -1 a key without expiry.
impl Decode for Option<Ttl> {
    fn decode(value: Value) -> Result<Self> {
        Ok(match value.decode::<i64>()? {
            ..-1 => None,
            -1 => Some(Ttl::Persistent),
            ms => Some(Ttl::Expires(Duration::from_millis(ms.unsigned_abs()))),
        })
    }
}

/// The answer of `PEXPIRETIME`.
impl Decode for Option<Expiry> {
    fn decode(value: Value) -> Result<Self> {
        Ok(value.decode::<Option<Ttl>>()?.map(|since_epoch| match since_epoch {
            Ttl::Persistent => Expiry::Never,
            Ttl::Expires(span) => Expiry::At(SystemTime::UNIX_EPOCH + span),
        }))
    }
}

impl<T: Decode> Decode for Option<T> {
    fn decode(value: Value) -> Result<Self> {
        if value == Value::Null { Ok(None) } else { value.decode().map(Some) }
    }
}

/// A missing key has no items, and a map's items are its pairs.
impl<T: Decode> Decode for Vec<T> {
    fn decode(value: Value) -> Result<Self> {
        match value {
            Value::Null => Ok(Self::new()),
            Value::Array(items) => items.into_iter().map(T::decode).collect(),
            Value::Map(pairs) => {
                pairs.into_iter().map(|pair| Value::Array(<[Value; 2]>::from(pair).into()).decode()).collect()
            }
            other => Err(other.unexpected("an array")),
        }
    }
}

impl<A: Decode> Decode for (A,) {
    fn decode(value: Value) -> Result<Self> {
        let [a] = exactly(value)?;
        Ok((a.decode()?,))
    }
}

impl<A: Decode, B: Decode> Decode for (A, B) {
    fn decode(value: Value) -> Result<Self> {
        let [a, b] = exactly(value)?;
        Ok((a.decode()?, b.decode()?))
    }
}

impl<A: Decode, B: Decode, C: Decode> Decode for (A, B, C) {
    fn decode(value: Value) -> Result<Self> {
        let [a, b, c] = exactly(value)?;
        Ok((a.decode()?, b.decode()?, c.decode()?))
    }
}

impl<A: Decode, B: Decode, C: Decode, D: Decode> Decode for (A, B, C, D) {
    fn decode(value: Value) -> Result<Self> {
        let [a, b, c, d] = exactly(value)?;
        Ok((a.decode()?, b.decode()?, c.decode()?, d.decode()?))
    }
}

fn exactly<const N: usize>(value: Value) -> Result<[Value; N]> {
    let items: Vec<Value> = value.decode()?;
    items.try_into().map_err(|items| Value::Array(items).unexpected(&format!("{N} items")))
}

/// Reads an array that has the two items of each pair in turn.
pub(crate) fn pairs_in_turn<A: Decode, B: Decode>(value: Value) -> Result<Vec<(A, B)>> {
    let mut items = value.decode::<Vec<Value>>()?.into_iter();
    std::iter::from_fn(|| items.next().zip(items.next())).map(|(a, b)| Ok((a.decode()?, b.decode()?))).collect()
}
