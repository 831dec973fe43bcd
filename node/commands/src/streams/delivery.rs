//! Delivers one stream's entries to a consumer of a group. A delivery is first planned, which changes nothing and may
//! fail, then recorded in the group, and then written into the reply.

use ringcache_base::{Reply, Result};
use ringcache_store::stream::{Group, NO_CONSUMER, Named, Pending, Progress, Stream, StreamChange, StreamId};

use super::ids::Ids;
use super::lookup::{Editor, see_consumer};
use super::pending::one_more;
use super::replies::{ReplySize, write_entry, write_id, write_id_and_fields, write_number};

/// Who reads through a group, and how.
#[derive(Clone, Copy)]
pub(crate) struct GroupRead<'a> {
    pub(crate) group: &'a [u8],
    pub(crate) consumer: &'a [u8],
    /// Whether new entries are delivered without becoming pending.
    pub(crate) needs_no_ack: bool,
    /// Pending entries that have been idle for this long are claimed before any new entry is read.
    pub(crate) claim_idle_ms: Option<u64>,
}

pub(super) struct Delivery {
    group: u64,
    /// Whether the consumer is reading its own pending entries again.
    is_history: bool,
    /// The entries that are delivered again, as they were pending before. Only history has any whose entry is gone.
    repeated: Vec<Pending>,
    /// The entries that the group has not read before.
    new: Ids,
    /// The group's progress once it has read those.
    progress: Progress,
}

/// What a read takes from a stream: up to `count` entries, which are the consumer's pending ones above an id, or else
/// new ones.
#[derive(Clone, Copy)]
pub(super) struct Wanted {
    pub(super) pending_after: Option<StreamId>,
    pub(super) count: usize,
}

impl Delivery {
    pub(super) fn plan(
        (stream, group): (&Stream, &Named<Group>),
        read: GroupRead<'_>,
        Wanted { pending_after, count }: Wanted,
        now_ms: u64,
        size: &mut ReplySize,
    ) -> Result<Self> {
        let (mut repeated, mut new) = (Vec::new(), Ids::new());
        let mut repeat = |pending: Pending| {
            repeated.push(pending);
            match stream.get(pending.id) {
                Some(entry) => size.add_entry(entry),
                None => size.add_row(0),
            }
        };
        if let Some(after) = pending_after {
            let consumer = group.consumers().find(read.consumer).map_or(NO_CONSUMER, |consumer| consumer.number);
            group.pending_in(Some(consumer), after.above()).take(count).try_for_each(repeat)?;
        } else {
            if let Some(min_idle_ms) = read.claim_idle_ms {
                let idle = group.pending_by_age().take_while(|pending| pending.idle_ms(now_ms) >= min_idle_ms);
                idle.filter(|pending| stream.get(pending.id).is_some()).take(count).try_for_each(&mut repeat)?;
            }
            let unread = stream.after(group.progress.last_id).take(count - repeated.len());
            size.add_entries(unread.inspect(|entry| new.push(entry.id)))?;
        }
        let progress =
            if new.is_empty() { group.progress } else { stream.advance(group.progress, new.iter().copied()) };
        Ok(Self { group: group.number, is_history: pending_after.is_some(), repeated, new, progress })
    }

    /// Returns how many entries are read for the first time.
    pub(super) fn new_count(&self) -> usize {
        self.new.len()
    }

    /// Whether the stream has a place in the reply. History has one even if it is empty.
    pub(super) fn is_reported(&self) -> bool {
        self.is_history || !self.repeated.is_empty() || !self.new.is_empty()
    }

    pub(super) fn record(&self, editor: &mut Editor<'_>, read: GroupRead<'_>, now_ms: u64) {
        let group = self.group;
        let newly_pending = if read.needs_no_ack { &[] } else { &self.new[..] };
        let is_active = !self.is_history && self.repeated.len() + newly_pending.len() > 0;
        let consumer = see_consumer(editor, group, read.consumer, is_active, now_ms);
        let put = |id: StreamId, deliveries: u64| StreamChange::PutPending {
            group,
            pending: Pending { id, consumer, stamp: now_ms, deliveries },
        };
        for &Pending { id, deliveries, .. } in &self.repeated {
            if editor.view().get(id).is_some() {
                editor.apply(put(id, one_more(deliveries)));
            }
        }
        newly_pending.iter().for_each(|&id| editor.apply(put(id, 1)));
        if !self.new.is_empty() {
            editor.apply(StreamChange::PutGroup { group, name: read.group, progress: self.progress });
        }
    }

    /// Writes the array of entries. With `CLAIM`, each also has its idle time and its count of earlier deliveries.
    pub(super) fn write(&self, stream: &Stream, read: GroupRead<'_>, now_ms: u64, reply: &mut dyn Reply) {
        let has_figures = read.claim_idle_ms.is_some() && !self.is_history;
        let write = |entry, figures: [u64; 2], reply: &mut dyn Reply| {
            if !has_figures {
                return write_entry(entry, reply);
            }
            reply.array(4);
            write_id_and_fields(entry, reply);
            figures.into_iter().for_each(|figure| write_number(figure, reply));
        };
        reply.array(self.repeated.len() + self.new.len());
        for pending in &self.repeated {
            if let Some(entry) = stream.get(pending.id) {
                write(entry, [pending.idle_ms(now_ms), pending.deliveries], reply);
            } else {
                reply.array(2);
                write_id(pending.id, reply);
                reply.null_array();
            }
        }
        if let Some(&first) = self.new.first() {
            stream.range(first..=StreamId::MAX).take(self.new.len()).for_each(|entry| write(entry, [0, 0], reply));
        }
    }
}
