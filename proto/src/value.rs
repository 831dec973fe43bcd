//! Conversions that spare callers the nesting of the generated [`Value`].

use crate::v1::value::Kind;
use crate::v1::{Error, Value};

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

impl Value {
    /// The error that this value is, if it is one.
    pub fn as_error(&self) -> Option<&Error> {
        match &self.kind {
            Some(Kind::Error(error)) => Some(error),
            _ => None,
        }
    }
}
