//! Says which slots can hold a numbered database, and counts each database's bytes.
//!
//! Every slot can hold databases 0 to 15. A higher database can be only in its *home slot*, and no two databases share a
//! home. So an entry need not store a high database's number, which follows from its slot.

/// How many numbered databases there are. Every `u8` names one.
pub const DATABASES: usize = 256;

/// The databases below this number can have keys in every slot.
pub const SPREADABLE_DATABASES: u8 = 16;

const SLOTS_BETWEEN_HOMES: u16 = 64;

/// Returns the slot that has all of the database's keys while it is whole. This is part of the stored formats.
#[inline]
pub const fn home_slot(db: u8) -> u16 {
    db as u16 * SLOTS_BETWEEN_HOMES + SLOTS_BETWEEN_HOMES / 2
}

/// Whether the slot can have keys of the database.
#[inline]
pub fn can_hold(slot: u16, db: u8) -> bool {
    db < SPREADABLE_DATABASES || slot == home_slot(db)
}

/// Returns the databases that the slot can hold, in rising order.
pub fn databases_in(slot: u16) -> impl Iterator<Item = u8> {
    let high =
        Some(database_of(slot, SPREADABLE_DATABASES)).filter(|&db| db >= SPREADABLE_DATABASES && can_hold(slot, db));
    (0..SPREADABLE_DATABASES).chain(high)
}

/// Returns which of its slot's tables a database uses.
#[inline]
pub(crate) fn table_of(db: u8) -> u8 {
    db.min(SPREADABLE_DATABASES)
}

/// Returns the database that uses this table of the slot.
#[inline]
pub(crate) fn database_of(slot: u16, table: u8) -> u8 {
    if table < SPREADABLE_DATABASES { table } else { (slot / SLOTS_BETWEEN_HOMES) as u8 }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct DatabaseSet([u64; DATABASES / 64]);

impl DatabaseSet {
    #[inline]
    pub fn contains(&self, db: u8) -> bool {
        self.0[usize::from(db / 64)] >> (db % 64) & 1 == 1
    }

    pub fn iter(self) -> impl Iterator<Item = u8> {
        (0..=u8::MAX).filter(move |&db| self.contains(db))
    }
}

impl FromIterator<u8> for DatabaseSet {
    fn from_iter<I: IntoIterator<Item = u8>>(databases: I) -> Self {
        let mut set = Self::default();
        databases.into_iter().for_each(|db| set.0[usize::from(db / 64)] |= 1 << (db % 64));
        set
    }
}

/// Counts the bytes of each database's entries, and of the *protected* databases together, whose keys are never evicted.
pub(crate) struct DatabaseBytes {
    each: Box<[usize; DATABASES]>,
    protected: DatabaseSet,
    protected_bytes: usize,
}

impl Default for DatabaseBytes {
    fn default() -> Self {
        Self { each: Box::new([0; DATABASES]), protected: DatabaseSet::default(), protected_bytes: 0 }
    }
}

impl DatabaseBytes {
    pub(crate) fn of(&self, db: u8) -> usize {
        self.each[usize::from(db)]
    }

    #[inline]
    pub(crate) fn is_protected(&self, db: u8) -> bool {
        self.protected.contains(db)
    }

    pub(crate) fn protected_bytes(&self) -> usize {
        self.protected_bytes
    }

    /// Says which databases are protected. Returns whether that has changed for any that has entries.
    pub(crate) fn protect(&mut self, protected: DatabaseSet) -> bool {
        let before = std::mem::replace(&mut self.protected, protected);
        self.protected_bytes = protected.iter().map(|db| self.of(db)).sum();
        (0..=u8::MAX).any(|db| before.contains(db) != protected.contains(db) && self.of(db) > 0)
    }

    /// Notes that something of the database has gone from one size to another.
    #[inline]
    pub(crate) fn resize(&mut self, db: u8, before: usize, after: usize) {
        self.grow(db, after.wrapping_sub(before).cast_signed());
    }

    #[inline]
    pub(crate) fn grow(&mut self, db: u8, growth: isize) {
        let bytes = &mut self.each[usize::from(db)];
        *bytes = bytes.wrapping_add_signed(growth);
        if self.is_protected(db) {
            self.protected_bytes = self.protected_bytes.wrapping_add_signed(growth);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_high_database_is_in_one_slot_and_follows_from_it() {
        for db in SPREADABLE_DATABASES..=u8::MAX {
            let slots: Vec<u16> = (0..16384).filter(|&slot| databases_in(slot).any(|held| held == db)).collect();
            assert_eq!(slots, [home_slot(db)]);
            assert_eq!(database_of(home_slot(db), table_of(db)), db);
        }
    }
}
