//! Merges the results of a command that was run in parts, each on its own slots.

use std::collections::VecDeque;

use bytes::Bytes;
use hashbrown::HashMap;
use ringcache_base::Error;
use ringcache_proto::v1::value::Kind;
use ringcache_proto::v1::{ErrorCode, Null, Value, Values};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Merge {
    Ok,
    Sum,
    Least,
    /// The parts' arrays are joined in slot order.
    Concatenate,
    /// Each part's array has one item per key. The items are put back in the order of the command's keys.
    ByKey,
    /// Each part is null, or a map from some of its keys. The pairs are put back in the order of the command's keys.
    ByStream,
    /// The result is an array with one item for each part.
    List,
}

impl Merge {
    /// `parts` has each part's first slot and result, and `keys` each key of the command with its slot.
    pub fn apply(self, mut parts: Vec<(u16, Value)>, keys: &[(u16, Bytes)], writes: bool) -> Value {
        if let Some(failure) = failure(&parts, writes) {
            return failure;
        }
        parts.sort_unstable_by_key(|&(slot, _)| slot);
        let integers = parts.iter().filter_map(|(_, value)| value.as_integer());
        let array = |items: Vec<Value>| Kind::Array(Values { items });
        match self {
            Self::Ok => Kind::Status("OK".into()),
            Self::Sum => Kind::Integer(integers.sum()),
            Self::Least => Kind::Integer(integers.min().unwrap_or(0)),
            Self::List => array(parts.into_iter().map(|(_, value)| value).collect()),
            Self::Concatenate => array(parts.into_iter().flat_map(|(_, value)| value.into_items()).collect()),
            Self::ByKey => {
                let mut by_slot = items_by_slot(parts);
                array(
                    keys.iter()
                        .map(|(slot, _)| by_slot.get_mut(slot).and_then(VecDeque::pop_front).unwrap_or_default())
                        .collect(),
                )
            }
            Self::ByStream => {
                let mut by_slot = items_by_slot(parts);
                let mut items: Vec<Value> = Vec::new();
                for (slot, key) in keys {
                    let is_next =
                        |rest: &&mut VecDeque<Value>| rest.len() >= 2 && rest[0].kind == Some(Kind::Data(key.clone()));
                    items.extend(by_slot.get_mut(slot).filter(is_next).into_iter().flat_map(|rest| rest.drain(..2)));
                }
                if items.is_empty() { Kind::NullArray(Null::default()) } else { Kind::ListedMap(Values { items }) }
            }
        }
        .into()
    }
}

fn items_by_slot(parts: Vec<(u16, Value)>) -> HashMap<u16, VecDeque<Value>> {
    parts.into_iter().map(|(slot, value)| (slot, value.into_items().into())).collect()
}

/// Returns the first error among the parts. If another part of a write may have run, the error becomes
/// `OutcomeUnknown`, since the original code would tell the client that nothing ran.
fn failure(parts: &[(u16, Value)], writes: bool) -> Option<Value> {
    let first = parts.iter().find_map(|(_, value)| value.as_error())?;
    let may_have_run = |value: &Value| value.as_error().is_none_or(|error| error.code() == ErrorCode::OutcomeUnknown);
    Some(if writes && parts.iter().any(|(_, value)| may_have_run(value)) {
        Error::new(ErrorCode::OutcomeUnknown, format!("{} (it may have run for some slots)", first.message)).into()
    } else {
        first.clone().into()
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_write_that_ran_in_part_has_an_unknown_outcome() {
        let code = |parts: [Value; 2], writes| {
            Merge::Ok.apply((0..).zip(parts).collect(), &[], writes).as_error().map(|error| error.code())
        };
        let ok = || Value::from(Kind::Status("OK".into()));
        assert_eq!(code([ok(), ok()], true), None);
        assert_eq!(code([ok(), Error::FULL.into()], true), Some(ErrorCode::OutcomeUnknown));
        assert_eq!(code([ok(), Error::FULL.into()], false), Some(ErrorCode::OutOfMemory));
        assert_eq!(code([Error::FULL.into(), Error::FULL.into()], true), Some(ErrorCode::OutOfMemory));
    }
}
