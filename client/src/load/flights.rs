//! The loads that are under way in this process, one for each key.

use std::sync::Arc;
use std::time::Instant;

use hashbrown::HashMap;
use hashbrown::hash_map::Entry;
use parking_lot::Mutex;
use tokio::sync::SetOnce;

use crate::local::Name;
use crate::values::plain::Plain;

#[derive(Clone, Debug, Default)]
pub(crate) struct Flights(Arc<Mutex<HashMap<Name, Arc<SetOnce<Outcome>>>>>);

#[derive(Clone, Debug)]
pub(super) enum Outcome {
    /// The key had this value at some time after `as_of`. A caller that began later may know of a newer one.
    Landed {
        plain: Plain,
        as_of: Instant,
    },
    Failed,
    Abandoned,
}

pub(super) enum Seat {
    Pilot(Flight),
    Passenger(Arc<SetOnce<Outcome>>),
}

/// Dropping it abandons it.
pub(super) struct Flight {
    flights: Flights,
    name: Name,
    outcome: Arc<SetOnce<Outcome>>,
}

impl Flights {
    pub(super) fn board(&self, name: &Name) -> Seat {
        match self.0.lock().entry(name.clone()) {
            Entry::Occupied(entry) => Seat::Passenger(entry.get().clone()),
            Entry::Vacant(entry) => {
                let outcome = entry.insert(Arc::default()).clone();
                Seat::Pilot(Flight { flights: self.clone(), name: name.clone(), outcome })
            }
        }
    }

    /// The source has just changed, so nobody should wait for what is being read from it.
    pub(crate) fn abandon(&self, name: &Name) {
        self.0.lock().remove(name).inspect(|outcome| drop(outcome.set(Outcome::Abandoned)));
    }
}

impl Flight {
    /// Only the first outcome counts.
    pub(super) fn end(&self, outcome: Outcome) {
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
