//! A B+-tree of elements, sorted by a number and then by name, that also finds them by rank.
//!
//! A *record* is an element with its number. It costs about fifteen bytes beyond the element's own, no edit takes long,
//! and a tree of a million is four levels deep.

use std::ops::Range;

use super::element::Element;
use super::leaf::{Leaf, MAX_LEAF_BYTES, SortKey};
use crate::allocation::{MAX_SLAB_BYTES, allocation_bytes};

const MAX_CHILDREN: usize = 128;
/// The bytes that a branch holds for each child but its first, with that child's share of the spare room.
const CHILD_BYTES: usize = (size_of::<Node>() + size_of::<u64>() + size_of::<Box<[u8]>>()) * 5 / 4;

#[derive(Default)]
pub(super) struct Tree {
    root: Node,
    bytes: usize,
}

enum Node {
    Leaf(Leaf),
    Branch { len: usize, branch: Box<Branch> },
}

/// An inner node. Between each two children is a *bound*: the least key that belongs to the second. The bounds' numbers
/// are kept apart from their names, which few searches need.
#[derive(Default)]
struct Branch {
    children: Vec<Node>,
    numbers: Vec<u64>,
    names: Vec<Box<[u8]>>,
}

/// The number and the name of the bound, and the upper part, of a node that has split.
type Sibling = (u64, Box<[u8]>, Node);

/// One change on its way down the tree.
struct Edit<'a> {
    key: SortKey<'a>,
    new: Option<&'a Element<'a>>,
    old: Option<Element<'static>>,
    bytes: &'a mut usize,
}

impl Tree {
    #[inline]
    pub(super) fn len(&self) -> usize {
        self.root.len()
    }

    /// Returns the memory that the tree has allocated.
    #[inline]
    pub(super) fn bytes(&self) -> usize {
        self.bytes
    }

    #[inline]
    pub(super) fn get(&self, key: SortKey<'_>) -> Option<Element<'_>> {
        let leaf = self.leaf_of(key, |_| {});
        leaf.seek(key).ok().map(|index| leaf.get(index).1)
    }

    /// Starts loading the leaf that has this number.
    #[inline]
    pub(super) fn prefetch(&self, number: u64) {
        self.leaf_of((number, &[]), |_| {}).prefetch();
    }

    /// Returns how many keys are lower than this one.
    pub(super) fn rank(&self, key: SortKey<'_>) -> usize {
        let mut passed = 0;
        let (Ok(index) | Err(index)) = self.leaf_of(key, |before| passed += total_len(before)).seek(key);
        passed + index
    }

    /// Returns the leaf that holds this rank, which must be below [`len`](Self::len), and the rank's index in that
    /// leaf.
    #[inline]
    pub(super) fn locate(&self, mut rank: usize) -> (&Leaf, usize) {
        let mut node = &self.root;
        loop {
            let (len, children) = match node {
                Node::Leaf(leaf) => return (leaf, rank),
                Node::Branch { len, branch } => (*len, &branch.children),
            };
            // The last child is tried first, because the tail of a list is used as much as its head.
            node = &children[children.len() - 1];
            if let Some(in_last) = (rank + node.len()).checked_sub(len) {
                rank = in_last;
                continue;
            }
            for child in children {
                node = child;
                let Some(past) = rank.checked_sub(child.len()) else { break };
                rank = past;
            }
        }
    }

    #[inline]
    pub(super) fn at(&self, rank: usize) -> Option<(u64, Element<'_>)> {
        (rank < self.len()).then(|| self.locate(rank)).map(|(leaf, index)| leaf.get(index))
    }

    /// Returns the records from this rank on.
    pub(super) fn iter_from(&self, mut rank: usize) -> impl Iterator<Item = (u64, Element<'_>)> {
        let leaves = std::iter::from_fn(move || {
            let (leaf, first) = (rank < self.len()).then(|| self.locate(rank))?;
            rank += leaf.len() - first;
            Some((first..leaf.len()).map(|index| leaf.get(index)))
        });
        leaves.flatten()
    }

    /// Stores `new`, which must have the key's name, or removes the key's element if `new` is `None`. Returns the old
    /// element's order and deadline.
    #[inline]
    pub(super) fn set(&mut self, key: SortKey<'_>, new: Option<&Element<'_>>) -> Option<Element<'static>> {
        let mut edit = Edit { key, new, old: None, bytes: &mut self.bytes };
        if let Some((number, name, upper)) = self.root.set(&mut edit) {
            let children = vec![std::mem::take(&mut self.root), upper];
            self.root = Node::of(Branch { children, numbers: vec![number], names: vec![name] });
        }
        self.root.collapse();
        edit.old
    }

    /// Removes the records that have these ranks. A leaf that goes whole is freed without being read.
    pub(super) fn remove_ranks(&mut self, ranks: Range<usize>) {
        self.prune(ranks, |leaf, indexes| match indexes.len() == leaf.len() {
            true => *leaf = Leaf::default(),
            false => leaf.retain(|index, _| !indexes.contains(&index)),
        });
    }

    /// Removes the records that `is_removed` picks, in one pass over the whole tree.
    pub(super) fn remove_where(&mut self, mut is_removed: impl FnMut((u64, Element<'_>)) -> bool) {
        self.prune(0..self.len(), |leaf, _| leaf.retain(|index, leaf| !is_removed(leaf.get(index))));
    }

    fn prune(&mut self, ranks: Range<usize>, mut prune_leaf: impl FnMut(&mut Leaf, Range<usize>)) {
        self.root.prune(ranks, &mut prune_leaf, &mut self.bytes);
        self.root.collapse();
    }

    /// Moves a bounded run of leaves, from this rank on, to new allocations, and adds the old ones to `vacated`.
    /// Returns the rank after those leaves.
    pub(super) fn repack(&mut self, rank: usize, vacated: &mut Vec<Vec<u8>>) -> usize {
        self.root.repack(rank, vacated)
    }

    /// Frees a bounded part of a tree that is no longer wanted. After that, the tree may only be freed further.
    pub(super) fn free_step(&mut self) {
        self.root.free_step(&mut self.bytes);
    }

    /// Returns the leaf in which a key belongs. At each level, `passing` is shown the nodes to the left of the path.
    #[inline]
    fn leaf_of(&self, key: SortKey<'_>, mut passing: impl FnMut(&[Node])) -> &Leaf {
        let mut node = &self.root;
        loop {
            let branch = match node {
                Node::Leaf(leaf) => return leaf,
                Node::Branch { branch, .. } => branch,
            };
            let index = branch.child_for(key);
            passing(&branch.children[..index]);
            node = &branch.children[index];
        }
    }
}

impl Default for Node {
    fn default() -> Self {
        Self::Leaf(Leaf::default())
    }
}

impl Node {
    fn of(branch: Branch) -> Self {
        Self::Branch { len: total_len(&branch.children), branch: Box::new(branch) }
    }

    #[inline]
    fn len(&self) -> usize {
        match self {
            Self::Leaf(leaf) => leaf.len(),
            Self::Branch { len, .. } => *len,
        }
    }

    /// Returns how full the node is, and how full it may be.
    #[inline]
    fn load(&self) -> (usize, usize) {
        match self {
            Self::Leaf(leaf) => (leaf.filled_bytes(), MAX_LEAF_BYTES),
            Self::Branch { branch, .. } => (branch.children.len(), MAX_CHILDREN),
        }
    }

    /// Applies an edit below this node. Returns the node's upper part if it had to split.
    fn set(&mut self, edit: &mut Edit<'_>) -> Option<Sibling> {
        let (len, branch) = match self {
            Self::Leaf(leaf) => return edit.apply(leaf),
            Self::Branch { len, branch } => (len, branch),
        };
        let index = branch.child_for(edit.key);
        let sibling = branch.children[index].set(edit);
        *len = *len + usize::from(edit.new.is_some()) - usize::from(edit.old.is_some());
        let Some((number, name, upper)) = sibling else {
            if edit.new.is_none() {
                branch.merge_if_sparse(index, edit.bytes);
            }
            return None;
        };
        branch.children.insert(index + 1, upper);
        branch.numbers.insert(index, number);
        branch.names.insert(index, name);
        if branch.children.len() <= MAX_CHILDREN {
            return None;
        }
        let (number, name, upper) = branch.split();
        *len -= upper.len();
        Some((number, name, upper))
    }

    /// Lets `prune_leaf` remove records from each leaf that has some of these ranks. It is given their indexes in the
    /// leaf. The nodes that this leaves empty or sparse are then joined.
    fn prune(&mut self, ranks: Range<usize>, prune_leaf: &mut impl FnMut(&mut Leaf, Range<usize>), bytes: &mut usize) {
        let (len, branch) = match self {
            Self::Branch { len, branch } => (len, branch),
            Self::Leaf(leaf) => {
                *bytes -= leaf.allocated_bytes();
                prune_leaf(leaf, ranks);
                *bytes += leaf.allocated_bytes();
                return;
            }
        };
        // The children are taken from the last, so that removing one leaves the indexes of the others as they are.
        let mut end = *len;
        for index in (0..branch.children.len()).rev() {
            let child = &mut branch.children[index];
            let start = end - child.len();
            let within = ranks.start.max(start) - start..ranks.end.min(end).saturating_sub(start);
            end = start;
            if !within.is_empty() {
                child.prune(within, prune_leaf, bytes);
                if child.len() == 0 {
                    branch.merge_if_sparse(index, bytes);
                }
            }
        }
        for index in (0..branch.children.len()).rev() {
            branch.merge_if_sparse(index, bytes);
        }
        *len = total_len(&branch.children);
    }

    /// Replaces a branch that has only one child by that child, as often as it can.
    #[inline]
    fn collapse(&mut self) {
        while let Self::Branch { branch, .. } = self
            && branch.children.len() == 1
        {
            *self = branch.children.remove(0);
        }
    }

    /// Repacks the leaves from this rank to the end of their branch, and returns the rank after them.
    fn repack(&mut self, rank: usize, vacated: &mut Vec<Vec<u8>>) -> usize {
        let children = match self {
            Self::Branch { branch, .. } => &mut branch.children,
            Self::Leaf(leaf) => {
                // A larger leaf has a single element, which could take long to copy and has pages of its own.
                vacated.extend((leaf.allocated_bytes() <= MAX_SLAB_BYTES).then(|| leaf.repack()));
                return leaf.len();
            }
        };
        let mut start: usize = 0;
        for child in children {
            if rank < start + child.len() {
                let end = start + child.repack(rank.saturating_sub(start), vacated);
                if matches!(child, Self::Branch { .. }) {
                    return end;
                }
            }
            start += child.len();
        }
        start
    }

    /// Frees the node's last branch of leaves. Returns whether nothing is left of the node.
    fn free_step(&mut self, bytes: &mut usize) -> bool {
        match self {
            Self::Leaf(leaf) => *bytes -= std::mem::take(leaf).allocated_bytes(),
            Self::Branch { branch, .. } => {
                while let Some(last) = branch.children.last_mut() {
                    let is_leaf = matches!(last, Self::Leaf(_));
                    if last.free_step(bytes) {
                        branch.children.pop();
                        *bytes -= branch.names.pop().map_or(0, |name| bound_bytes(&name));
                    }
                    if !is_leaf {
                        return branch.children.is_empty();
                    }
                }
            }
        }
        true
    }
}

impl Edit<'_> {
    #[inline]
    fn apply(&mut self, leaf: &mut Leaf) -> Option<Sibling> {
        let place = leaf.seek(self.key);
        let before = leaf.allocated_bytes();
        self.old = place.ok().map(|index| leaf.get(index).1.without_bytes());
        match (place, self.new) {
            (Ok(index), Some(new)) => leaf.replace(index, new),
            (Err(index), Some(new)) => leaf.insert(index, self.key.0, new),
            (Ok(index), None) => leaf.remove(index),
            (Err(_), None) => {}
        }
        let splits = self.new.is_some() && leaf.filled_bytes() > MAX_LEAF_BYTES && leaf.len() > 1;
        let sibling = splits.then(|| {
            let upper = leaf.split(place.unwrap_or_else(|index| index));
            let (last_number, last) = leaf.get(leaf.len() - 1);
            let (number, first) = upper.get(0);
            // The bound gets the shortest name that tells the two leaves apart.
            let shared = first.name.iter().zip(last.name).take_while(|(a, b)| a == b).count();
            let name: Box<[u8]> = first.name[..if number == last_number { shared + 1 } else { 0 }].into();
            *self.bytes += upper.allocated_bytes() + bound_bytes(&name);
            (number, name, Node::Leaf(upper))
        });
        *self.bytes = *self.bytes + leaf.allocated_bytes() - before;
        sibling
    }
}

impl Branch {
    #[inline]
    fn child_for(&self, (number, name): SortKey<'_>) -> usize {
        // The ends are tried first, because that is where a list is changed.
        let below = match self.numbers[..] {
            [first, ..] if number < first => return 0,
            [.., last] if number > last => return self.numbers.len(),
            _ => self.numbers.partition_point(|&bound| bound < number),
        };
        if self.numbers.get(below) != Some(&number) {
            return below;
        }
        let equal = self.numbers[below..].partition_point(|&bound| bound == number);
        below + self.names[below..below + equal].partition_point(|bound| **bound <= *name)
    }

    /// Splits off and returns the branch's upper half.
    fn split(&mut self) -> Sibling {
        let at = self.children.len() / 2;
        let (children, numbers, names) =
            (self.children.split_off(at), self.numbers.split_off(at), self.names.split_off(at));
        let (number, name) = self.numbers.pop().zip(self.names.pop()).expect("each half has children");
        self.children.shrink_to_fit();
        self.numbers.shrink_to_fit();
        self.names.shrink_to_fit();
        (number, name, Node::of(Self { children, numbers, names }))
    }

    /// Joins a child to its neighbour, if it is empty or the two are small together.
    #[inline]
    fn merge_if_sparse(&mut self, index: usize, bytes: &mut usize) {
        let child = &self.children[index];
        let (load, limit) = child.load();
        let fits = |&other: &usize| {
            self.children.get(other).is_some_and(|neighbour| child.len() == 0 || neighbour.load().0 + load <= limit / 2)
        };
        let Some(other) = [index + 1, index.wrapping_sub(1)].into_iter().find(|other| load <= limit / 4 && fits(other))
        else {
            return;
        };
        let lower = index.min(other);
        let (number, name) = (self.numbers.remove(lower), self.names.remove(lower));
        if self.children[index].len() == 0 {
            *bytes -= bound_bytes(&name);
            self.children.remove(index).free_step(bytes);
            return;
        }
        match (self.children.remove(lower + 1), &mut self.children[lower]) {
            (Node::Leaf(upper), Node::Leaf(leaf)) => {
                *bytes -= leaf.allocated_bytes() + upper.allocated_bytes() + bound_bytes(&name);
                leaf.absorb(&upper);
                *bytes += leaf.allocated_bytes();
            }
            (Node::Branch { len: more, branch: upper }, Node::Branch { len, branch }) => {
                *len += more;
                branch.children.extend(upper.children);
                branch.numbers.extend([number].into_iter().chain(upper.numbers));
                branch.names.extend([name].into_iter().chain(upper.names));
            }
            _ => unreachable!("all leaves are at one depth"),
        }
    }
}

fn total_len(nodes: &[Node]) -> usize {
    nodes.iter().map(Node::len).sum()
}

/// Returns the memory of a bound, with that of its child's place in the branch.
fn bound_bytes(name: &[u8]) -> usize {
    CHILD_BYTES + allocation_bytes(name.len())
}
