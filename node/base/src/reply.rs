//! The interface through which commands write their results, and its conversion to and from protobuf values.

use bytes::Bytes;
use ringcache_proto::v1::value::Kind;
use ringcache_proto::v1::{ErrorCode, Null, Value, Values};

use crate::Error;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Protocol {
    #[default]
    Resp2,
    Resp3,
}

/// Where a handler writes its one result, in the types of RESP3. A container is followed by its items.
///
/// A handler that fails must not have written anything.
pub trait Reply {
    fn null(&mut self);
    /// Writes a null where the result would have been an array.
    fn null_array(&mut self);
    fn data(&mut self, data: &[u8]);
    fn integer(&mut self, integer: i64);
    fn double(&mut self, double: f64);
    fn boolean(&mut self, boolean: bool);
    fn big_number(&mut self, digits: &str);
    fn status(&mut self, status: &str);
    fn text(&mut self, text: &str);
    fn array(&mut self, len: usize);
    fn set(&mut self, len: usize);
    fn map(&mut self, pairs: usize);
    /// Starts an array of pairs, which RESP2 flattens. Each pair starts with a call of [`pair`](Self::pair).
    fn pairs(&mut self, pairs: usize);
    fn pair(&mut self) {}
    /// Starts a map that RESP2 sends as an array of pairs. Each pair starts with a call of
    /// [`listed_pair`](Self::listed_pair).
    fn listed_map(&mut self, pairs: usize) {
        self.map(pairs);
    }
    fn listed_pair(&mut self) {}
    fn error(&mut self, code: ErrorCode, message: &str);

    /// Starts an array that RESP3 marks as a push message, which is not the result of any command.
    fn out_of_band(&mut self, len: usize) {
        self.array(len);
    }

    /// Switches this reply and later ones to another version of RESP.
    fn switch_protocol(&mut self, _: Protocol) {}
}

impl dyn Reply + '_ {
    pub fn ok(&mut self) {
        self.status("OK");
    }

    pub fn string(&mut self, string: &str) {
        self.data(string.as_bytes());
    }

    #[inline]
    pub fn data_or_null(&mut self, data: Option<&[u8]>) {
        match data {
            Some(data) => self.data(data),
            None => self.null(),
        }
    }

    pub fn integer_or_null(&mut self, integer: Option<i64>) {
        match integer {
            Some(integer) => self.integer(integer),
            None => self.null(),
        }
    }

    pub fn double_or_null(&mut self, double: Option<f64>) {
        match double {
            Some(double) => self.double(double),
            None => self.null(),
        }
    }

    pub fn fail(&mut self, error: &Error) {
        self.error(error.code, &error.message);
    }
}

/// Whether the value is either kind of null.
pub fn is_null(value: &Value) -> bool {
    matches!(value.kind, Some(Kind::Null(_) | Kind::NullArray(_)))
}

/// Builds the result as a [`Value`].
#[derive(Default)]
pub struct ValueReply {
    open: Vec<Container>,
    value: Value,
}

struct Container {
    kind: fn(Values) -> Kind,
    items: Vec<Value>,
    len: usize,
}

impl ValueReply {
    /// Takes the finished value, and leaves the builder ready for the next result.
    pub fn take(&mut self) -> Value {
        debug_assert!(self.open.is_empty(), "a handler left a container short");
        std::mem::take(&mut self.value)
    }

    fn push(&mut self, kind: impl Into<Value>) {
        let Some(container) = self.open.last_mut() else {
            self.value = kind.into();
            return;
        };
        container.items.push(kind.into());
        self.close_if_full();
    }

    fn begin(&mut self, kind: fn(Values) -> Kind, len: usize) {
        self.open.push(Container { kind, items: Vec::with_capacity(len), len });
        self.close_if_full();
    }

    fn close_if_full(&mut self) {
        if let Some(Container { kind, items, .. }) = self.open.pop_if(|open| open.items.len() == open.len) {
            self.push(kind(Values { items }));
        }
    }
}

impl Reply for ValueReply {
    fn null(&mut self) {
        self.push(Kind::Null(Null::default()));
    }

    fn null_array(&mut self) {
        self.push(Kind::NullArray(Null::default()));
    }

    fn double(&mut self, double: f64) {
        self.push(Kind::Double(double));
    }

    fn boolean(&mut self, boolean: bool) {
        self.push(Kind::Boolean(boolean));
    }

    fn big_number(&mut self, digits: &str) {
        self.push(Kind::BigNumber(digits.into()));
    }

    fn pairs(&mut self, pairs: usize) {
        self.begin(Kind::Pairs, 2 * pairs);
    }

    fn listed_map(&mut self, pairs: usize) {
        self.begin(Kind::ListedMap, 2 * pairs);
    }

    fn data(&mut self, data: &[u8]) {
        self.push(Kind::Data(Bytes::copy_from_slice(data)));
    }

    fn integer(&mut self, integer: i64) {
        self.push(Kind::Integer(integer));
    }

    fn status(&mut self, status: &str) {
        self.push(Kind::Status(status.into()));
    }

    fn text(&mut self, text: &str) {
        self.push(Kind::Text(text.into()));
    }

    fn array(&mut self, len: usize) {
        self.begin(Kind::Array, len);
    }

    fn set(&mut self, len: usize) {
        self.begin(Kind::Set, len);
    }

    fn map(&mut self, pairs: usize) {
        self.begin(Kind::Map, 2 * pairs);
    }

    fn error(&mut self, code: ErrorCode, message: &str) {
        self.push(Error::new(code, message.into()));
    }
}

/// Writes out a result that was built as a value, here or on another node.
pub fn write_value(value: &Value, reply: &mut dyn Reply) {
    match &value.kind {
        Some(Kind::Null(_)) => reply.null(),
        Some(Kind::NullArray(_)) => reply.null_array(),
        Some(Kind::Double(double)) => reply.double(*double),
        Some(Kind::Boolean(boolean)) => reply.boolean(*boolean),
        Some(Kind::BigNumber(digits)) => reply.big_number(digits),
        Some(Kind::Pairs(values)) => {
            reply.pairs(values.items.len() / 2);
            for pair in values.items.chunks_exact(2) {
                reply.pair();
                pair.iter().for_each(|item| write_value(item, reply));
            }
        }
        Some(Kind::ListedMap(values)) => {
            reply.listed_map(values.items.len() / 2);
            for pair in values.items.chunks_exact(2) {
                reply.listed_pair();
                pair.iter().for_each(|item| write_value(item, reply));
            }
        }
        Some(Kind::Data(data)) => reply.data(data),
        Some(Kind::Integer(integer)) => reply.integer(*integer),
        Some(Kind::Status(status)) => reply.status(status),
        Some(Kind::Text(text)) => reply.text(text),
        Some(Kind::Error(error)) => reply.error(error.code(), &error.message),
        Some(kind @ (Kind::Array(values) | Kind::Set(values) | Kind::Map(values))) => {
            match kind {
                Kind::Map(_) => reply.map(values.items.len() / 2),
                Kind::Set(_) => reply.set(values.items.len()),
                _ => reply.array(values.items.len()),
            }
            values.items.iter().for_each(|item| write_value(item, reply));
        }
        _ => {
            reply.error(ErrorCode::OutcomeUnknown, "ERR another node's reply is of a type that this node does not know")
        }
    }
}
