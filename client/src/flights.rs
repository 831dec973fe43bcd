//! The loads that are under way in this process, one for each key.

use std::sync::Arc;
use std::time::Instant;

use hashbrown::HashMap;
use hashbrown::hash_map::Entry;
use parking_lot::Mutex;
use tokio::sync::SetOnce;

use crate::codec::plain::Plain;
use crate::local::Name;

#[derive(Clone, Debug, Default)]
pub(crate) struct Flights(Arc<Mutex<HashMap<Name, Arc<SetOnce<Outcome>>>>>);

#[derive(Clone, Debug)]
pub(crate) enum Outcome {
    /// The key had this value at some time after `as_of`. A caller that began later may know of a newer one.
    Loaded {
        plain: Plain,
        as_of: Instant,
    },
    Failed,
    Abandoned,
}

pub(crate) enum Role {
    Loader(Flight),
    Waiter(Arc<SetOnce<Outcome>>),
}

/// A load that is under way. If it is dropped before it ends, its waiters get `Outcome::Abandoned`.
pub(crate) struct Flight {
    flights: Flights,
    name: Name,
    outcome: Arc<SetOnce<Outcome>>,
}

impl Flights {
    pub(crate) fn join(&self, name: &Name) -> Role {
        match self.0.lock().entry(name.clone()) {
            Entry::Occupied(entry) => Role::Waiter(entry.get().clone()),
            Entry::Vacant(entry) => {
                let outcome = entry.insert(Arc::default()).clone();
                Role::Loader(Flight { flights: self.clone(), name: name.clone(), outcome })
            }
        }
    }

    /// Releases the waiters of this key. The source has just changed, so the load under way may return an old value.
    pub(crate) fn abandon(&self, name: &Name) {
        self.0.lock().remove(name).inspect(|outcome| drop(outcome.set(Outcome::Abandoned)));
    }
}

impl Flight {
    /// Only the first outcome counts.
    pub(crate) fn end(&self, outcome: Outcome) {
        let mut flights = self.flights.0.lock();
        if self.outcome.set(outcome).is_ok() {
            flights.remove(&self.name);
        }
    }
}

impl Drop for Flight {
    fn drop(&mut self) {
        self.end(Outcome::Abandoned);
    }
}
