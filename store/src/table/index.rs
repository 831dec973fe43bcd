//! Holds all the tables of a shard, and finds the one for a slot and a database.

use std::collections::BTreeMap;

use prefetch_index::prefetch_index;

use super::{HashOf, Table};
use crate::database::table_of;
use crate::memory::Handle;
use crate::{Key, SPREADABLE_DATABASES, can_hold};

/// Tables are allocated this many at a time, so that an unused database costs next to nothing.
const BLOCK_TABLES: usize = 32;

type Block = [Table; BLOCK_TABLES];

pub(crate) struct Index {
    blocks: Vec<Option<Box<Block>>>,
    /// A shard has every `1 << slot_shift`th slot.
    slot_shift: u32,
    slots: usize,
    /// Tables that have been cleared, and whose entries are still to be freed.
    discarded: BTreeMap<usize, Vec<Table>>,
    bytes: usize,
}

impl Index {
    pub(crate) fn new(slot_count: u16, shard_count: usize) -> Self {
        let slots = usize::from(slot_count).div_ceil(shard_count);
        let blocks =
            (0..(slots * usize::from(SPREADABLE_DATABASES + 1)).div_ceil(BLOCK_TABLES)).map(|_| None).collect();
        Self { blocks, slot_shift: shard_count.ilog2(), slots, discarded: BTreeMap::new(), bytes: 0 }
    }

    pub(crate) fn bytes(&self) -> usize {
        self.bytes
    }

    #[inline]
    pub(crate) fn table(&self, slot: u16, db: u8) -> Option<&Table> {
        let number = can_hold(slot, db).then(|| self.number(slot, db))?;
        Some(&self.blocks[number / BLOCK_TABLES].as_ref()?[number % BLOCK_TABLES])
    }

    #[inline]
    pub(crate) fn table_mut(&mut self, slot: u16, db: u8) -> Option<&mut Table> {
        let number = can_hold(slot, db).then(|| self.number(slot, db))?;
        Some(&mut self.blocks[number / BLOCK_TABLES].as_mut()?[number % BLOCK_TABLES])
    }

    #[inline]
    pub(crate) fn prefetch_table(&self, slot: u16, db: u8) {
        if let Some(table) = self.table(slot, db) {
            // A table may span two cache lines, and the next one starts where it ends.
            for next in 0..2 {
                prefetch_index(std::slice::from_ref(table), next);
            }
        }
    }

    #[inline]
    pub(crate) fn insert(&mut self, key: &Key<'_>, handle: Handle, hash_of: &impl HashOf) -> &mut Table {
        debug_assert!(can_hold(key.slot, key.db));
        let number = self.number(key.slot, key.db);
        let block = self.blocks[number / BLOCK_TABLES].get_or_insert_with(|| {
            self.bytes += size_of::<Block>();
            Box::default()
        });
        let table = &mut block[number % BLOCK_TABLES];
        table.insert(key.hash, handle, hash_of, &mut self.bytes);
        table
    }

    /// Points a key at another cell, whether its table is live or discarded.
    pub(crate) fn replace(&mut self, key: &Key<'_>, old: Handle, new: Handle) {
        self.change_table_of(key, |table, _| table.replace(key.hash, old, new));
    }

    /// Takes a key out of its table. Returns false if that table had been discarded.
    pub(crate) fn remove(&mut self, key: &Key<'_>, handle: Handle, expires: bool, hash_of: &impl HashOf) -> bool {
        let live = self.change_table_of(key, |table, bytes| table.remove(key.hash, handle, hash_of, bytes));
        let Some(table) = live else { return false };
        table.expiring -= u32::from(expires);
        if table.len() == 0 {
            self.free_block_if_empty(self.number(key.slot, key.db));
        }
        true
    }

    /// Tries `change` on the key's live table and then on the discarded ones, until it succeeds. Returns the table only
    /// if it was the live one.
    fn change_table_of(
        &mut self,
        key: &Key<'_>,
        mut change: impl FnMut(&mut Table, &mut usize) -> bool,
    ) -> Option<&mut Table> {
        let number = self.number(key.slot, key.db);
        if let Some(block) = &mut self.blocks[number / BLOCK_TABLES]
            && change(&mut block[number % BLOCK_TABLES], &mut self.bytes)
        {
            return Some(&mut block[number % BLOCK_TABLES]);
        }
        let found = self.discarded.get_mut(&number).into_iter().flatten().any(|table| change(table, &mut self.bytes));
        debug_assert!(found, "every entry is in a table");
        None
    }

    /// Empties a table at once, and returns how many keys it had. Its entries come out of
    /// [`drain_discarded`](Self::drain_discarded).
    pub(crate) fn discard(&mut self, slot: u16, db: u8) -> usize {
        let Some(table) = self.table_mut(slot, db).filter(|table| table.len() > 0).map(std::mem::take) else {
            return 0;
        };
        let number = self.number(slot, db);
        let len = table.len();
        self.discarded.entry(number).or_default().push(table);
        self.free_block_if_empty(number);
        len
    }

    fn free_block_if_empty(&mut self, number: usize) {
        let block = &mut self.blocks[number / BLOCK_TABLES];
        if block.take_if(|tables| tables.iter().all(|table| table.len() == 0)).is_some() {
            self.bytes -= size_of::<Block>();
        }
    }

    pub(crate) fn has_discarded(&self) -> bool {
        !self.discarded.is_empty()
    }

    /// Takes a bounded number of entries out of the discarded tables. The caller must free them.
    pub(crate) fn drain_discarded(&mut self) -> Vec<Handle> {
        let Some(mut tables) = self.discarded.first_entry() else { return Vec::new() };
        let handles = tables.get_mut()[0].drain_part(&mut self.bytes);
        tables.get_mut().retain(|table| table.len() > 0);
        if tables.get().is_empty() {
            tables.remove();
        }
        handles
    }

    /// Returns every table, each with whether it is live rather than discarded.
    pub(crate) fn tables(&self) -> impl Iterator<Item = (&Table, bool)> {
        let live = self.blocks.iter().flatten().flat_map(|block| block.iter()).map(|table| (table, true));
        live.chain(self.discarded.values().flatten().map(|table| (table, false)))
    }

    #[inline]
    fn number(&self, slot: u16, db: u8) -> usize {
        usize::from(table_of(db)) * self.slots + usize::from(slot >> self.slot_shift)
    }
}
