//! Applies pins, and renews deadlines on use. Only a primary computes renewals; its followers are told the results.

use super::{Editor, Shard};
use crate::memory::Handle;
use crate::policy::Residents;
use crate::retention::{Lifetime, UseFrequencies};
use crate::{
    Change, ChangeSink, Element, ElementId, Key, Kind, OutOfMemory, PrefixRules, Renewal, Retention, WriteOptions,
};

/// The frequencies behind adaptive TTLs take at most one part in this many of the led bytes.
const FREQUENCIES_SHARE: usize = 32;

impl<S: ChangeSink> Shard<S> {
    /// Replaces the rules that apply to keys by their prefix.
    pub fn set_prefixes(&mut self, prefixes: &PrefixRules) {
        if self.entries.prefixes != *prefixes {
            let old = std::mem::replace(&mut self.entries.prefixes, prefixes.clone());
            if old.has_pins() || prefixes.has_pins() {
                self.sweep_all_later();
            }
        }
    }

    /// Returns the key's own retention combined with the rule of its prefix. The key need not exist.
    pub fn retention_of(&self, key: &Key<'_>) -> Retention {
        self.entries
            .prefixes
            .effective_retention(key.bytes, self.peek(key).map(|entry| entry.retention).unwrap_or_default())
    }

    /// Returns false only if no key here is pinned and no prefix rule pins keys.
    #[inline]
    pub fn may_pin(&self) -> bool {
        self.tracker.pinned_bytes() > 0 || self.entries.prefixes.has_pins()
    }

    /// Changes the key's own retention, if the shard has the key. A new renewal takes effect at once, as a use.
    pub fn set_retention(&mut self, key: &Key<'_>, retention: Retention) -> Result<(), OutOfMemory> {
        let Some(old) = self.find(key) else { return Ok(()) };
        let before = self.entries.get(old).lifetime();
        self.has_renewed_elements |= retention.without_key_renewal().renewal.is_some();
        let handle = self.rewrite(key, old, |entries| entries.set_lifetime(old, Lifetime { retention, ..before }))?;
        self.sink.emit(key.slot, Change::Retain { db: key.db, key: key.bytes, retention });
        match retention.renewal.filter(|_| self.leads(key.slot) && retention.renewal != before.retention.renewal) {
            Some(Renewal { of_elements: true, .. }) => {
                let entry = self.entries.get(handle);
                let ids: Vec<(Vec<u8>, u64)> =
                    entry.collection().iter().map(|element| (element.name.into(), element.order)).collect();
                let mut editor = self.edit_without_expiring(*key, entry.kind);
                editor.renewal = retention.renewal;
                ids.iter().for_each(|(name, order)| editor.renew(ElementId { name, order: *order }, true));
            }
            Some(renewal) => {
                let deadline_ms = self.deadline_after_use(key.hash, renewal, None);
                self.move_deadline(key, handle, deadline_ms, true)?;
            }
            None => {}
        }
        self.compact();
        Ok(())
    }

    /// Runs `replace`, which gives the key a whole new value. The key keeps its tags and its own pin, and gets the TTL
    /// of its prefix's rule if it has no deadline.
    pub fn replace_value<T>(&mut self, key: &Key<'_>, replace: impl FnOnce(&mut Self) -> T) -> T {
        self.sink.deleting(key);
        let old = self.peek(key).filter(|old| old.is_inheritable(self.now_ms));
        let (was_pinned, tags) = old.map(|old| (old.retention.is_pinned, self.tags.of(key))).unwrap_or_default();
        let outcome = replace(self);
        if !tags.is_empty() && self.tags.of(key).is_empty() {
            self.set_tags(key, &tags);
        }
        if let Some(own) = self.peek(key).map(|entry| entry.retention).filter(|own| was_pinned && !own.is_pinned) {
            // If there is no memory even for the pin, the key stays unpinned, and is as good as evicted.
            let _ = self.set_retention(key, Retention { is_pinned: true, ..own });
        }
        if let Some(handle) = self.find(key)
            && self.may_renew(None)
            && self.entries.deadline_ms(handle.0).is_none()
        {
            self.renew(key, handle);
        }
        outcome
    }

    /// Whether uses of single elements may matter, so that reads must be reported to
    /// [`use_elements`](Self::use_elements).
    #[inline]
    pub fn tracks_element_uses(&self) -> bool {
        !self.entries.prefixes.is_empty() || self.has_renewed_elements
    }

    /// Counts a read of some elements of the key's collection.
    pub fn use_elements<'e>(&mut self, key: Key<'_>, kind: Kind, ids: impl Iterator<Item = ElementId<'e>> + Clone) {
        let handle = self.find_live_for(&key, self.now_ms, ids.clone());
        let Some(handle) = handle.filter(|&handle| self.entries.kind(handle) == kind) else { return };
        let mut editor = Editor::new(self, key, kind, Some(handle)).with_rules();
        ids.for_each(|id| editor.touch(id));
    }

    /// Whether a use of the key, or a write of a new one, may move its deadline.
    #[inline]
    pub(super) fn may_renew(&self, handle: Option<Handle>) -> bool {
        !self.entries.prefixes.is_empty() || handle.is_some_and(|handle| self.entries.has_retention(handle))
    }

    /// Counts a use of an entry and renews its deadline. The entry may move, and the caller compacts afterwards.
    #[cold]
    pub(super) fn renew(&mut self, key: &Key<'_>, handle: Handle) -> Handle {
        let Lifetime { deadline_ms: before_ms, retention } = self.entries.get(handle).lifetime();
        // Only its owner may extend a lock, whatever the rule of its prefix says.
        let is_renewable = !self.entries.kind(handle).is_lock_like();
        let is_due = is_renewable && (before_ms.is_none() || self.last_renewed != Some(key.hash));
        let Some(renewal) = self.key_renewal(key, retention).filter(|_| is_due) else { return handle };
        let after_ms = self.deadline_after_use(key.hash, renewal, before_ms);
        // If there is no memory to add a first deadline, the key goes without one until its next use.
        self.move_deadline(key, handle, after_ms, renewal.is_worth_replicating(before_ms, after_ms)).unwrap_or(handle)
    }

    /// Returns the lifetime of a value that is about to be written. A deadline that the write gives wins over a
    /// renewal.
    #[cold]
    pub(super) fn lifetime_of_write(&mut self, key: &Key<'_>, old: Lifetime, options: WriteOptions) -> Lifetime {
        let WriteOptions { deadline_ms, keeps_ttl, retention: asked } = options;
        let kept = old.retention.renewal.filter(|renewal| keeps_ttl && !renewal.of_elements || !self.leads(key.slot));
        let retention =
            Retention { is_pinned: old.retention.is_pinned || asked.is_pinned, renewal: asked.renewal.or(kept) };
        let deadline_ms = match self.key_renewal(key, retention) {
            Some(_) if keeps_ttl && self.last_renewed == Some(key.hash) && deadline_ms.is_some() => deadline_ms,
            Some(renewal) if keeps_ttl || deadline_ms.is_none() => {
                Some(self.deadline_after_use(key.hash, renewal, old.deadline_ms))
            }
            _ => deadline_ms,
        };
        Lifetime { deadline_ms, retention }
    }

    pub(super) fn move_deadline(
        &mut self,
        key: &Key<'_>,
        old: Handle,
        deadline_ms: u64,
        should_emit: bool,
    ) -> Result<Handle, OutOfMemory> {
        let lifetime = Lifetime { deadline_ms: Some(deadline_ms), ..self.entries.get(old).lifetime() };
        let handle = self.rewrite(key, old, |entries| entries.set_lifetime(old, lifetime))?;
        if should_emit {
            self.sink.emit(key.slot, Change::Renew { db: key.db, key: key.bytes, element: None, deadline_ms });
        }
        Ok(handle)
    }

    /// Returns the renewal that applies to the key's own deadline. There is none in a slot that is not led.
    fn key_renewal(&self, key: &Key<'_>, own: Retention) -> Option<Renewal> {
        let renewal = self.entries.prefixes.effective_retention(key.bytes, own).renewal;
        renewal.filter(|renewal| !renewal.of_elements && self.leads(key.slot))
    }

    fn deadline_after_use(&mut self, hash: u64, renewal: Renewal, deadline_ms: Option<u64>) -> u64 {
        let affordable = self.led_bytes() / FREQUENCIES_SHARE / UseFrequencies::BYTES_EACH;
        let room = if renewal.of_elements { affordable } else { affordable.min(2 * self.tracker.len()) };
        if !renewal.of_elements {
            self.last_renewed = Some(hash);
        }
        self.frequencies.renew(hash, renewal, deadline_ms, self.now_ms, room)
    }
}

impl<S: ChangeSink> Editor<'_, S> {
    /// Makes the editor apply the renewal and the eviction rule of its collection's elements.
    #[inline]
    pub(super) fn with_rules(mut self) -> Self {
        let (shard, key) = (&*self.shard, self.key);
        if shard.may_renew(self.handle) && shard.leads(key.slot) {
            let own = self.handle.map(|handle| shard.entries.get(handle).retention).unwrap_or_default();
            self.renewal = shard
                .entries
                .prefixes
                .effective_retention(key.bytes, own)
                .renewal
                .filter(|renewal| renewal.of_elements);
            self.evicts_elements = shard.entries.prefixes.rule_for(key.bytes).is_some_and(|rule| rule.evicts_elements);
        }
        self
    }

    /// Counts a write of an element, and returns the deadline that it is to have. A new deadline that the write gives
    /// wins over a renewal.
    #[cold]
    pub(super) fn deadline_of_write(&mut self, element: &Element<'_>) -> Option<u64> {
        let hash = self.count_use(element.id());
        let before_ms = self.view().get(element.id()).and_then(|old| old.deadline_ms);
        match self.renewal.filter(|_| element.deadline_ms.is_none() || element.deadline_ms == before_ms) {
            Some(renewal) => Some(self.shard.deadline_after_use(hash, renewal, before_ms)),
            None => element.deadline_ms,
        }
    }

    /// Gives an element another deadline, if the collection has it.
    pub(super) fn move_deadline(
        &mut self,
        id: ElementId<'_>,
        deadline_ms: u64,
        should_emit: bool,
    ) -> Result<(), OutOfMemory> {
        let Some((value, order)) = self.view().get(id).map(|old| (old.value.to_vec(), old.order)) else {
            return Ok(());
        };
        self.set(id, Some(&Element { name: id.name, value: &value, order, deadline_ms: Some(deadline_ms) }))?;
        if should_emit {
            let Key { slot, db, bytes: key, .. } = self.key;
            self.shard.sink.emit(slot, Change::Renew { db, key, element: Some(id), deadline_ms });
        }
        Ok(())
    }

    /// Counts a write that leaves an element as it is.
    #[inline]
    pub fn touch(&mut self, id: ElementId<'_>) {
        if self.renewal.is_some() || self.evicts_elements {
            self.renew(id, false);
        }
    }

    /// Counts a use of an element and renews its deadline. `is_first` means that the renewal has only just been set.
    fn renew(&mut self, id: ElementId<'_>, is_first: bool) {
        let Some(element) = self.view().get(id) else { return };
        let before_ms = element.deadline_ms.filter(|_| !is_first);
        let hash = self.count_use(id);
        if let Some(renewal) = self.renewal {
            let after_ms = self.shard.deadline_after_use(hash, renewal, before_ms);
            // If there is no memory to add a first deadline, the element goes without one until its next use.
            let _ = self.move_deadline(id, after_ms, renewal.is_worth_replicating(before_ms, after_ms));
        }
    }

    /// Tells the eviction policy of a use of an element, if it evicts elements. Returns the element's hash.
    fn count_use(&mut self, id: ElementId<'_>) -> u64 {
        let hash = id.hash(self.kind, self.key.hash);
        if self.evicts_elements {
            self.shard.count_element_use(&self.key, hash);
        }
        hash
    }
}
