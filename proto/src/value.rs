//! Conversions that spare callers the nesting of the generated [`Value`].

use crate::v1::value::Kind;
use crate::v1::{Error, Value, Values};

impl From<Kind> for Value {
    fn from(kind: Kind) -> Self {
        Self { kind: Some(kind) }
    }
}

impl From<Error> for Value {
    fn from(error: Error) -> Self {
        Kind::Error(Box::new(error)).into()
    }
}

impl FromIterator<Self> for Value {
    /// Makes an array.
    fn from_iter<I: IntoIterator<Item = Self>>(items: I) -> Self {
        Kind::Array(Values { items: items.into_iter().collect() }).into()
    }
}

impl Value {
    /// The error that this value is, if it is one.
    pub fn as_error(&self) -> Option<&Error> {
        match &self.kind {
            Some(Kind::Error(error)) => Some(error),
            _ => None,
        }
    }

    /// The integer that this value is, if it is one.
    pub fn as_integer(&self) -> Option<i64> {
        if let Some(Kind::Integer(integer)) = self.kind { Some(integer) } else { None }
    }

    /// The items of an array, or the keys and values of a listed map. Any other value has none.
    #[doc(hidden)]
    pub fn into_items(self) -> Vec<Self> {
        if let Some(Kind::Array(values) | Kind::ListedMap(values)) = self.kind { values.items } else { Vec::new() }
    }
}
