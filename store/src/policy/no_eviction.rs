use super::{Id, Policy, Residents, Was};

/// Never evicts, so a full node refuses writes.
pub(super) struct NoEviction;

impl Policy for NoEviction {
    fn insert(&mut self, _: &mut dyn Residents, _: Id) {}

    fn touch(&mut self, _: &mut dyn Residents, _: Id) {}

    fn moved(&mut self, _: &mut dyn Residents, _: Was, _: Id) {}

    fn remove(&mut self, _: &mut dyn Residents, _: Id) {}

    fn evict(&mut self, _: &mut dyn Residents) -> Option<Id> {
        None
    }
}
