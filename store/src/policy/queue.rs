//! A doubly linked queue that lives in its entries' links.

use super::{Id, Residents, Was};

const NONE: Id = Id::MAX;
const OLDER: usize = 0;
const NEWER: usize = 1;

pub(super) struct Queue {
    /// The oldest and the newest entry.
    ends: [Id; 2],
    len: usize,
    bytes: usize,
}

impl Default for Queue {
    fn default() -> Self {
        Self { ends: [NONE; 2], len: 0, bytes: 0 }
    }
}

impl Queue {
    pub(super) fn len(&self) -> usize {
        self.len
    }

    pub(super) fn bytes(&self) -> usize {
        self.bytes
    }

    pub(super) fn newest(&self) -> Option<Id> {
        Some(self.ends[NEWER]).filter(|&id| id != NONE)
    }

    /// Adds an entry as the newest.
    #[inline]
    pub(super) fn push(&mut self, residents: &mut dyn Residents, id: Id) {
        self.join(residents, self.ends[NEWER], id);
        self.join(residents, id, NONE);
        self.len += 1;
        self.bytes += residents.bytes(id);
    }

    /// Takes out the oldest entry.
    pub(super) fn pop(&mut self, residents: &mut dyn Residents) -> Option<Id> {
        Some(self.ends[OLDER]).filter(|&id| id != NONE).inspect(|&id| self.remove(residents, id))
    }

    pub(super) fn remove(&mut self, residents: &mut dyn Residents, id: Id) {
        let [older, newer] = residents.links(id);
        self.join(residents, older, newer);
        self.len -= 1;
        self.bytes -= residents.bytes(id);
    }

    pub(super) fn moved(&mut self, residents: &mut dyn Residents, was: Was, id: Id) {
        if was.id != id {
            let [older, newer] = residents.links(id);
            self.join(residents, older, id);
            self.join(residents, id, newer);
        }
        self.bytes = self.bytes - was.bytes + residents.bytes(id);
    }

    /// Makes two entries neighbours. `NONE` stands for the end of the queue on that side.
    #[inline]
    fn join(&mut self, residents: &mut dyn Residents, older: Id, newer: Id) {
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
