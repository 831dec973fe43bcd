//! A B+-tree of elements, sorted by a number and then by name, that also finds them by rank.
//!
//! A leaf is one small allocation of records, each the number and then the element. So an element costs about ten
//! bytes beyond its own, no edit is long, and a million elements are four levels deep.

use std::ops::Range;

use super::element::{Element, take_u64};
use crate::memory::allocation_bytes;

/// A leaf with several elements splits past this size.
const MAX_LEAF_BYTES: usize = 640;
const MAX_CHILDREN: usize = 64;

pub(super) type SortKey<'a> = (u64, &'a [u8]);

#[derive(Default)]
pub(super) struct Tree {
    root: Node,
    bytes: usize,
}

#[derive(Default)]
struct Node {
    len: usize,
    body: Body,
}

enum Body {
    Leaf(Vec<u8>),
    /// Never empty.
    Branch(Vec<Child>),
}

/// Keys from this child's bound up to the next one's belong to it. The first child also takes all that are lower.
#[derive(Default)]
struct Child {
    number: u64,
    name: Box<[u8]>,
    node: Node,
}

/// The records of a leaf.
#[derive(Clone, Copy, Default)]
pub(super) struct Records<'a>(&'a [u8]);

impl<'a> Iterator for Records<'a> {
    type Item = (u64, Element<'a>);

    #[inline(always)]
    fn next(&mut self) -> Option<Self::Item> {
        (!self.0.is_empty()).then(|| (take_u64(&mut self.0), Element::decode(&mut self.0)))
    }
}

impl Tree {
    pub(super) fn len(&self) -> usize {
        self.root.len
    }

    /// What it has allocated.
    pub(super) fn bytes(&self) -> usize {
        self.bytes
    }

    #[inline]
    pub(super) fn get(&self, key: SortKey<'_>) -> Option<Element<'_>> {
        seek(self.leaf_of(key, |_| {}), key).found
    }

    /// How many keys are lower than this one.
    pub(super) fn rank(&self, key: SortKey<'_>) -> usize {
        let mut passed = 0;
        let leaf = self.leaf_of(key, |before| passed += before.iter().map(|child| child.node.len).sum::<usize>());
        passed + seek(leaf, key).rank
    }

    /// The leaf that holds this rank, which is below [`len`](Self::len), and the rank of its first record.
    pub(super) fn leaf_at(&self, rank: usize) -> (Records<'_>, usize) {
        let (mut node, mut first) = (&self.root, 0);
        loop {
            let children = match &node.body {
                Body::Leaf(leaf) => return (Records(leaf), first),
                Body::Branch(children) => children,
            };
            let (end, last) = (first + node.len, &children[children.len() - 1].node);
            // The tail of a list is used as much as its head.
            if rank >= end - last.len {
                (node, first) = (last, end - last.len);
                continue;
            }
            for child in children {
                node = &child.node;
                if rank < first + node.len {
                    break;
                }
                first += node.len;
            }
        }
    }

    /// The records from this rank on.
    pub(super) fn iter_from(&self, rank: usize) -> impl Iterator<Item = (u64, Element<'_>)> {
        let mut next = rank;
        let leaves = std::iter::from_fn(move || {
            let (records, first) = (next < self.len()).then(|| self.leaf_at(next))?;
            let skipped = next - first;
            next = first + records.count();
            Some(records.skip(skipped))
        });
        leaves.flatten()
    }

    /// Makes `new`, whose name is the key's, or nothing, the key's element. Returns the old one's numbers.
    pub(super) fn set(&mut self, key: SortKey<'_>, new: Option<&Element<'_>>) -> Option<Element<'static>> {
        let old = self.root.set(key, new, &mut self.bytes);
        if self.root.is_too_large() {
            let (mut children, len) = (vec![Child::default()], self.root.len);
            children[0].node = std::mem::take(&mut self.root);
            self.bytes += branch_bytes(&children);
            rebalance(&mut children, 0, &mut self.bytes);
            self.root = Node { len, body: Body::Branch(children) };
        }
        while let Body::Branch(children) = &mut self.root.body
            && children.len() <= 1
        {
            self.bytes -= branch_bytes(children);
            self.root = children.pop().unwrap_or_default().node;
        }
        old
    }

    /// Frees a bounded part of a tree that is no longer wanted, and leaves it fit for nothing else.
    pub(super) fn crumble(&mut self) {
        self.root.crumble(&mut self.bytes);
    }

    #[inline]
    fn leaf_of(&self, key: SortKey<'_>, mut passing: impl FnMut(&[Child])) -> &[u8] {
        let mut node = &self.root;
        loop {
            match &node.body {
                Body::Leaf(leaf) => return leaf,
                Body::Branch(children) => {
                    let index = child_for(children, key);
                    passing(&children[..index]);
                    node = &children[index].node;
                }
            }
        }
    }
}

impl Default for Body {
    fn default() -> Self {
        Self::Leaf(Vec::new())
    }
}

impl Node {
    fn set(&mut self, key: SortKey<'_>, new: Option<&Element<'_>>, bytes: &mut usize) -> Option<Element<'static>> {
        let old = match &mut self.body {
            Body::Leaf(leaf) => {
                let Place { span, found, .. } = seek(leaf, key);
                let old = found.map(|old| old.numbers());
                *bytes -= allocation_bytes(leaf.capacity());
                splice(leaf, span, key.0, new);
                *bytes += allocation_bytes(leaf.capacity());
                old
            }
            Body::Branch(children) => {
                let index = child_for(children, key);
                let old = children[index].node.set(key, new, bytes);
                rebalance(children, index, bytes);
                old
            }
        };
        self.len = self.len + usize::from(new.is_some()) - usize::from(old.is_some());
        old
    }

    /// How full it is, and how full it may be.
    #[inline]
    fn load(&self) -> (usize, usize) {
        match &self.body {
            Body::Leaf(leaf) => (leaf.len(), MAX_LEAF_BYTES),
            Body::Branch(children) => (children.len(), MAX_CHILDREN),
        }
    }

    #[inline]
    fn is_too_large(&self) -> bool {
        let (load, limit) = self.load();
        load > limit && self.len > 1
    }

    /// What it has allocated, without what its children have.
    fn own_bytes(&self) -> usize {
        match &self.body {
            Body::Leaf(leaf) => allocation_bytes(leaf.capacity()),
            Body::Branch(children) => branch_bytes(children),
        }
    }

    /// Gives up its upper half.
    fn split(&mut self) -> Child {
        let upper = match &mut self.body {
            Body::Leaf(leaf) => {
                let (mut rest, mut len) = (Records(leaf), self.len);
                let mut lower = (0, Element::default());
                while len == self.len || len > 1 && rest.0.len() > leaf.len() / 2 {
                    (lower, len) = (rest.next().expect("it has `len` more"), len - 1);
                }
                let (start, (number, Element { name, .. })) =
                    (leaf.len() - rest.0.len(), rest.next().expect("one is left"));
                // The shortest bound that tells the halves apart.
                let shared = name.iter().zip(lower.1.name).take_while(|(a, b)| a == b).count();
                let name = name[..if number == lower.0 { shared + 1 } else { 0 }].into();
                let node = Self { len, body: Body::Leaf(leaf.split_off(start)) };
                leaf.shrink_to_fit();
                Child { number, name, node }
            }
            Body::Branch(children) => {
                let upper = children.split_off(children.len() / 2);
                children.shrink_to_fit();
                let (number, name) = (upper[0].number, upper[0].name.clone());
                let len = upper.iter().map(|child| child.node.len).sum();
                Child { number, name, node: Self { len, body: Body::Branch(upper) } }
            }
        };
        self.len -= upper.node.len;
        upper
    }

    /// Takes in its right neighbour.
    fn absorb(&mut self, upper: Child) {
        self.len += upper.node.len;
        match (&mut self.body, upper.node.body) {
            (Body::Leaf(leaf), Body::Leaf(more)) => leaf.extend(more),
            (Body::Branch(children), Body::Branch(mut more)) => {
                (more[0].number, more[0].name) = (upper.number, upper.name);
                children.extend(more);
            }
            _ => unreachable!("all leaves are at one depth"),
        }
    }

    /// Frees its last branch of leaves. Returns whether nothing is left of it.
    fn crumble(&mut self, bytes: &mut usize) -> bool {
        if let Body::Branch(children) = &mut self.body {
            while let Some(last) = children.last_mut() {
                let is_leaf = matches!(last.node.body, Body::Leaf(_));
                if last.node.crumble(bytes) {
                    *bytes -= allocation_bytes(last.name.len());
                    children.pop();
                }
                if !is_leaf {
                    return false;
                }
            }
        }
        *bytes -= std::mem::take(self).own_bytes();
        true
    }
}

/// Splits a child that has grown too large, or gets rid of one that is empty or fits into its neighbour.
#[inline]
fn rebalance(children: &mut Vec<Child>, index: usize, bytes: &mut usize) {
    let (node, (load, limit)) = (&children[index].node, children[index].node.load());
    let is_mergeable = |other: usize| children.get(other).is_some_and(|other| other.node.load().0 + load <= limit / 2);
    let mut restructure = |children: &mut Vec<Child>, before: Range<usize>, change: &dyn Fn(&mut Vec<Child>)| {
        let weigh = |children: &Vec<Child>, touched: Range<usize>| {
            branch_bytes(children) + children[touched].iter().map(|child| child.node.own_bytes()).sum::<usize>()
        };
        let after_them = children.len() - before.end;
        *bytes -= weigh(children, before.clone());
        change(children);
        *bytes += weigh(children, before.start..children.len() - after_them);
    };
    if node.is_too_large() {
        restructure(children, index..index + 1, &|children| split_until_small(children, index));
    } else if node.len == 0 {
        restructure(children, index..index + 1, &|children| drop(children.remove(index)));
    } else if load <= limit / 4
        && let Some(other) = [index + 1, index.wrapping_sub(1)].into_iter().find(|&other| is_mergeable(other))
    {
        let lower = index.min(other);
        restructure(children, lower..lower + 2, &|children| {
            let upper = children.remove(lower + 1);
            children[lower].node.absorb(upper);
        });
    }
}

/// More than one split is needed only around a large element, which ends up alone in its leaf.
fn split_until_small(children: &mut Vec<Child>, index: usize) {
    if children[index].node.is_too_large() {
        let upper = children[index].node.split();
        children.insert(index + 1, upper);
        split_until_small(children, index + 1);
        split_until_small(children, index);
    }
}

fn branch_bytes(children: &Vec<Child>) -> usize {
    let names = children.iter().map(|child| allocation_bytes(child.name.len()));
    allocation_bytes(children.capacity() * size_of::<Child>()) + names.sum::<usize>()
}

#[inline]
fn child_for(children: &[Child], key: SortKey<'_>) -> usize {
    children[1..].partition_point(|child| (child.number, &*child.name) <= key)
}

/// Where in a leaf a key is, or would go.
struct Place<'a> {
    span: Range<usize>,
    rank: usize,
    found: Option<Element<'a>>,
}

#[inline]
fn seek<'a>(leaf: &'a [u8], key: SortKey<'_>) -> Place<'a> {
    // Each record says where the next starts, so the processor cannot look ahead by itself.
    (64..leaf.len().min(MAX_LEAF_BYTES)).step_by(64).for_each(|at| prefetch_index::prefetch_index(leaf, at));
    let (mut records, mut start, mut rank) = (Records(leaf), 0, 0);
    while let Some((number, element)) = records.next() {
        let end = leaf.len() - records.0.len();
        match (number, element.name).cmp(&key) {
            std::cmp::Ordering::Less => (start, rank) = (end, rank + 1),
            std::cmp::Ordering::Equal => return Place { span: start..end, rank, found: Some(element) },
            std::cmp::Ordering::Greater => break,
        }
    }
    Place { span: start..start, rank, found: None }
}

/// Replaces some of a leaf's bytes with a record, or with nothing.
#[inline]
fn splice(leaf: &mut Vec<u8>, span: Range<usize>, number: u64, new: Option<&Element<'_>>) {
    let encode = |write: &mut dyn FnMut(&[u8])| {
        if let Some(new) = new {
            write(&number.to_le_bytes());
            new.encode(write);
        }
    };
    let (mut record_len, old_len) = (0, leaf.len());
    encode(&mut |piece| record_len += piece.len());
    let len = old_len - span.len() + record_len;
    if len > old_len {
        leaf.reserve_exact(if len > leaf.capacity() { allocation_bytes(len) - old_len } else { 0 });
        leaf.resize(len, 0);
    }
    leaf.copy_within(span.end..old_len, span.start + record_len);
    leaf.truncate(len);
    let mut at = span.start;
    encode(&mut |piece| {
        leaf[at..at + piece.len()].copy_from_slice(piece);
        at += piece.len();
    });
    if len < leaf.capacity() / 2 {
        leaf.shrink_to_fit();
    }
}
