use crate::SLOT_COUNT;
use crate::v1::GetSlotMapResponse;
use crate::v1::get_slot_map_response::{Node, Range};

/// Which nodes hold each slot: a checked [`GetSlotMapResponse`] with lookup in constant time.
#[derive(Clone, Debug)]
pub struct SlotMap {
    map: GetSlotMapResponse,
    range_of_slot: Box<[u16]>,
    homes: Box<[Option<u16>]>,
}

/// A [`GetSlotMapResponse`] that does not give every slot exactly one known primary.
#[derive(Clone, Debug, thiserror::Error)]
#[error("invalid slot map: {0}")]
pub struct InvalidSlotMap(&'static str);

impl SlotMap {
    /// The cluster that this map describes.
    pub fn cluster_id(&self) -> u64 {
        self.map.cluster_id
    }

    /// Higher is newer, within one cluster.
    pub fn version(&self) -> u64 {
        self.map.version
    }

    /// The largest command that the cluster takes.
    pub fn max_request_bytes(&self) -> u64 {
        self.map.max_request_bytes
    }

    /// The slot that has all the keys of a database, if that is whole. Otherwise each key is in [its own](crate::slot_of).
    pub fn home_of(&self, database: u8) -> Option<u16> {
        self.homes[usize::from(database)]
    }

    /// Every node, up or down.
    pub fn nodes(&self) -> &[Node] {
        &self.map.nodes
    }

    /// The slot's primary, as an index into [`nodes`](Self::nodes).
    ///
    /// # Panics
    /// If `slot` is not below [`SLOT_COUNT`].
    pub fn primary(&self, slot: u16) -> usize {
        self.range(slot).primary as usize
    }

    /// The slot's in-sync followers, as indexes into [`nodes`](Self::nodes).
    ///
    /// # Panics
    /// If `slot` is not below [`SLOT_COUNT`].
    pub fn followers(&self, slot: u16) -> impl ExactSizeIterator<Item = usize> {
        self.range(slot).followers.iter().map(|&node| node as usize)
    }

    fn range(&self, slot: u16) -> &Range {
        &self.map.ranges[usize::from(self.range_of_slot[usize::from(slot)])]
    }
}

impl TryFrom<GetSlotMapResponse> for SlotMap {
    type Error = InvalidSlotMap;

    fn try_from(map: GetSlotMapResponse) -> Result<Self, InvalidSlotMap> {
        let mut range_of_slot: Vec<u16> = Vec::with_capacity(SLOT_COUNT.into());
        for (index, range) in map.ranges.iter().enumerate() {
            let slots = range.slots.unwrap_or_default();
            if slots.first as usize != range_of_slot.len() || !(slots.first..SLOT_COUNT.into()).contains(&slots.last) {
                return Err(InvalidSlotMap("its ranges overlap or leave a gap"));
            }
            if range.followers.iter().chain([&range.primary]).any(|&node| node as usize >= map.nodes.len()) {
                return Err(InvalidSlotMap("a range names a node that is not listed"));
            }
            range_of_slot.resize(slots.last as usize + 1, index as u16);
        }
        if range_of_slot.len() != usize::from(SLOT_COUNT) {
            return Err(InvalidSlotMap("it does not cover every slot"));
        }
        if map.whole_databases.values().any(|&slot| slot >= SLOT_COUNT.into()) {
            return Err(InvalidSlotMap("a database is in a slot that does not exist"));
        }
        let homes = (0..=u8::MAX).map(|db| map.whole_databases.get(&db.into()).map(|&slot| slot as u16)).collect();
        Ok(Self { map, homes, range_of_slot: range_of_slot.into() })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::v1::SlotRange;

    fn map(ranges: &[(u32, u32, u32)]) -> Result<SlotMap, InvalidSlotMap> {
        let ranges = ranges
            .iter()
            .map(|&(first, last, primary)| Range { slots: Some(SlotRange { first, last }), primary, followers: vec![] })
            .collect();
        GetSlotMapResponse { nodes: vec![Node::default(); 2], ranges, ..Default::default() }.try_into()
    }

    #[test]
    fn finds_the_primary_on_both_sides_of_a_boundary() {
        let map = map(&[(0, 99, 1), (100, 16383, 0)]).unwrap();
        assert_eq!([0, 99, 100, 16383].map(|slot| map.primary(slot)), [1, 1, 0, 0]);
    }

    #[test]
    fn refuses_gaps_overlaps_and_unknown_nodes() {
        assert!(map(&[]).is_err());
        assert!(map(&[(0, 99, 0), (101, 16383, 0)]).is_err());
        assert!(map(&[(0, 99, 0), (99, 16383, 0)]).is_err());
        assert!(map(&[(0, u32::MAX, 0)]).is_err());
        assert!(map(&[(0, 16383, 2)]).is_err());
    }
}
