//! Produces the changes that make a stream, a piece at a time.
//!
//! The order is: the counters, the entries, and then each group with its consumers and its pending entries. There is
//! one change for each, so equal streams give equal changes however their blocks are cut.

use std::ops::ControlFlow::{self, Break, Continue};

use super::{Stream, StreamChange, StreamId};

/// Says what a replay emits next. `last` is the highest id that existed when the replay reached that part. Later ids
/// reach the copy as live changes, so a replay ends however fast the stream grows.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Place {
    #[default]
    Start,
    Entries {
        first: StreamId,
        last: StreamId,
    },
    GroupAfter {
        group: u64,
    },
    ConsumerAfter {
        group: u64,
        consumer: u64,
    },
    Pending {
        group: u64,
        first: StreamId,
        last: StreamId,
    },
}

impl Stream {
    /// Emits changes from a place until `emit` breaks. Returns the place to resume from, or `None` at the end. The
    /// stream may be changed between calls.
    pub(crate) fn replay(
        &self,
        mut place: Place,
        mut emit: impl FnMut(StreamChange<'_>) -> ControlFlow<()>,
    ) -> Option<Place> {
        loop {
            place = match self.replay_part(place, &mut emit)? {
                Continue(next) => next,
                Break(next) => return Some(next),
            };
        }
    }

    /// Returns a stream that is equal to this one.
    pub(crate) fn duplicate(&self) -> Self {
        let mut copy = Self { log: self.log.duplicate(), counters: self.counters, ..Self::default() };
        self.replay(Place::GroupAfter { group: 0 }, |change| {
            copy.apply(change);
            Continue(())
        });
        copy
    }

    /// Emits what belongs to one place. Returns the next place and whether to go on to it now, or `None` at the end.
    fn replay_part(
        &self,
        place: Place,
        emit: &mut impl FnMut(StreamChange<'_>) -> ControlFlow<()>,
    ) -> Option<ControlFlow<Place, Place>> {
        let (flow, next) = match place {
            Place::Start => {
                let _ = emit(StreamChange::Create);
                let entries = Place::Entries { first: StreamId::ZERO, last: self.counters.last_id };
                (emit(StreamChange::SetCounters(self.counters)), entries)
            }
            Place::Entries { first, last } => {
                let stop = self.range(first..=last).find(|&entry| emit(StreamChange::PutEntry(entry)).is_break());
                let rest = stop.and_then(|entry| entry.id.next()).map(|first| Place::Entries { first, last });
                (break_if(stop.is_some()), rest.unwrap_or(Place::GroupAfter { group: 0 }))
            }
            Place::GroupAfter { group } => {
                let found = self.groups.after(group)?;
                let (group, name, progress) = (found.number, &*found.name, found.progress);
                (emit(StreamChange::PutGroup { group, name, progress }), Place::ConsumerAfter { group, consumer: 0 })
            }
            Place::ConsumerAfter { group, consumer } => {
                let owner = self.groups.get(group);
                match owner.and_then(|owner| owner.consumers().after(consumer)) {
                    Some(found) => {
                        let (consumer, name, activity) = (found.number, &*found.name, found.activity);
                        let flow = emit(StreamChange::PutConsumer { group, consumer, name, activity });
                        (flow, Place::ConsumerAfter { group, consumer })
                    }
                    None => {
                        let span = owner.and_then(|owner| owner.pending_span());
                        let pending = span.map(|[first, last]| Place::Pending { group, first, last });
                        (Continue(()), pending.unwrap_or(Place::GroupAfter { group }))
                    }
                }
            }
            Place::Pending { group, first, last } => {
                let mut all = self.groups.get(group).into_iter().flat_map(|it| it.pending_in(None, first..=last));
                let stop = all.find(|&pending| emit(StreamChange::PutPending { group, pending }).is_break());
                let rest = stop.and_then(|pending| pending.id.next());
                let rest = rest.map(|first| Place::Pending { group, first, last });
                (break_if(stop.is_some()), rest.unwrap_or(Place::GroupAfter { group }))
            }
        };
        Some(flow.map_break(|()| next).map_continue(|()| next))
    }
}

fn break_if(stops: bool) -> ControlFlow<()> {
    if stops { Break(()) } else { Continue(()) }
}
