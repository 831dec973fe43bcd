//! Doubly linked queues of entries, which are threaded through the entries' own links.
//!
//! The low bits of an entry's state say which queue it is in. The rest are its *note*, for the policy to use.

use crate::policy::{Container, Id, MAX_STEPS, Previous, Residents};

const NONE: Id = Id::MAX;
const OLDER: usize = 0;
const NEWER: usize = 1;

#[derive(Clone, Copy)]
struct Queue {
    /// The oldest and the newest entry.
    ends: [Id; 2],
    bytes: usize,
}

pub(crate) struct Queues<const N: usize> {
    queues: [Queue; N],
    len: usize,
}

impl<const N: usize> Default for Queues<N> {
    fn default() -> Self {
        Self { queues: [Queue { ends: [NONE; 2], bytes: 0 }; N], len: 0 }
    }
}

impl<const N: usize> Queues<N> {
    const NOTE_UNIT: usize = N.next_power_of_two();

    /// Returns how many entries all the queues have together.
    pub(crate) fn len(&self) -> usize {
        self.len
    }

    pub(crate) fn bytes(&self, queue: usize) -> usize {
        self.queues[queue].bytes
    }

    pub(crate) fn oldest(&self, queue: usize) -> Option<Id> {
        Some(self.queues[queue].ends[OLDER]).filter(|&id| id != NONE)
    }

    pub(crate) fn newest(&self, queue: usize) -> Option<Id> {
        Some(self.queues[queue].ends[NEWER]).filter(|&id| id != NONE)
    }

    /// Returns the entry's queue and note.
    #[inline]
    pub(crate) fn place(&self, residents: &impl Residents, id: Id) -> (usize, u8) {
        let state = usize::from(residents.state(id));
        (state % Self::NOTE_UNIT, (state / Self::NOTE_UNIT) as u8)
    }

    #[inline]
    pub(crate) fn update_note(&self, residents: &mut impl Residents, id: Id, change: impl FnOnce(u8) -> u8) {
        let (queue, note) = self.place(residents, id);
        residents.set_state(id, (usize::from(change(note)) * Self::NOTE_UNIT + queue) as u8);
    }

    /// Adds an entry as the newest of a queue.
    #[inline]
    pub(crate) fn push(&mut self, residents: &mut impl Residents, id: Id, queue: usize, note: u8) {
        residents.set_state(id, (usize::from(note) * Self::NOTE_UNIT + queue) as u8);
        let queue = &mut self.queues[queue];
        queue.join(residents, queue.ends[NEWER], id);
        queue.join(residents, id, NONE);
        queue.bytes += residents.bytes(id);
        self.len += 1;
    }

    /// Makes an entry, wherever it is, the newest of a queue.
    #[inline]
    pub(crate) fn requeue(&mut self, residents: &mut impl Residents, id: Id, queue: usize, note: u8) {
        self.remove(residents, id);
        self.push(residents, id, queue, note);
    }

    /// Takes out the oldest entry of a queue, and returns it with its note.
    #[inline]
    pub(crate) fn pop(&mut self, residents: &mut impl Residents, queue: usize) -> Option<(Id, u8)> {
        let id = self.oldest(queue)?;
        self.remove(residents, id);
        Some((id, self.place(residents, id).1))
    }

    /// Takes out the oldest entry of the first queue that has any.
    pub(crate) fn pop_first(&mut self, residents: &mut impl Residents) -> Option<Id> {
        (0..N).find_map(|queue| self.pop(residents, queue)).map(|(id, _)| id)
    }

    /// Moves the oldest entries of a queue to the queue before it, while it holds more than `max_bytes`.
    pub(crate) fn demote_overflow(&mut self, residents: &mut impl Residents, queue: usize, max_bytes: usize) {
        for _ in 0..MAX_STEPS {
            let Some(id) = self.oldest(queue).filter(|_| self.bytes(queue) > max_bytes) else { break };
            self.requeue(residents, id, queue - 1, 0);
        }
    }
}

impl<R: Residents, const N: usize> Container<R> for Queues<N> {
    fn moved(&mut self, residents: &mut R, previous: Previous, id: Id) {
        let queue = &mut self.queues[self.place(residents, id).0];
        if previous.id != id {
            let (older, newer) = (residents.link(id, OLDER), residents.link(id, NEWER));
            queue.join(residents, older, id);
            queue.join(residents, id, newer);
        }
        queue.bytes = queue.bytes - previous.bytes + residents.bytes(id);
    }

    #[inline]
    fn remove(&mut self, residents: &mut R, id: Id) {
        let queue = &mut self.queues[self.place(residents, id).0];
        queue.join(residents, residents.link(id, OLDER), residents.link(id, NEWER));
        queue.bytes -= residents.bytes(id);
        self.len -= 1;
    }
}

impl Queue {
    /// Makes two entries neighbours. `NONE` stands for the end of the queue on that side.
    #[inline]
    fn join(&mut self, residents: &mut impl Residents, older: Id, newer: Id) {
        match older {
            NONE => self.ends[OLDER] = newer,
            _ => residents.set_link(older, NEWER, newer),
        }
        match newer {
            NONE => self.ends[NEWER] = older,
            _ => residents.set_link(newer, OLDER, older),
        }
    }
}
