//! Finds expired entries without an index of keys.
//!
//! Each page has a lower bound on the deadlines in it, and each group of pages has the least of its pages' bounds. A
//! write only lowers two numbers, and a delete does nothing, whereas a timing wheel would need links in every entry.
//! The price is that finding one expired entry means reading its page's other headers, which is bounded and sequential.

use super::arena::Page;

const GROUP_PAGES: usize = 64;
pub(super) const NEVER: u64 = u64::MAX;

#[derive(Default)]
pub(super) struct Deadlines {
    pages: Vec<[u64; GROUP_PAGES]>,
    groups: Vec<u64>,
    /// The search resumes here, so that a call costs little and no page is starved.
    next_group: usize,
}

impl Deadlines {
    /// Notes that the page must be checked for expired entries no later than this.
    #[inline]
    pub(super) fn lower(&mut self, page: Page, deadline_ms: u64) {
        let group = page / GROUP_PAGES;
        if group >= self.groups.len() {
            self.groups.resize(group + 1, NEVER);
            self.pages.resize(group + 1, [NEVER; GROUP_PAGES]);
        }
        for bound in [&mut self.pages[group][page % GROUP_PAGES], &mut self.groups[group]] {
            *bound = deadline_ms.min(*bound);
        }
    }

    /// Returns a page that is due, and forgets its bound. The caller lowers the bound again for the entries that stay.
    pub(super) fn take_due(&mut self, now_ms: u64) -> Option<Page> {
        for group in (self.next_group..self.groups.len()).chain(0..self.next_group) {
            if self.groups[group] > now_ms {
                continue;
            }
            let bounds = &mut self.pages[group];
            if let Some(index) = bounds.iter().position(|&bound| bound <= now_ms) {
                bounds[index] = NEVER;
                let more_due = bounds[index..].iter().any(|&bound| bound <= now_ms);
                self.next_group = group + usize::from(!more_due);
                return Some(group * GROUP_PAGES + index);
            }
            self.groups[group] = bounds.iter().copied().fold(NEVER, u64::min);
        }
        None
    }

    /// Returns the earliest time at which the page will be found to be due.
    pub(super) fn bound(&self, page: Page) -> u64 {
        let group = page / GROUP_PAGES;
        self.pages.get(group).map_or(NEVER, |bounds| bounds[page % GROUP_PAGES].max(self.groups[group]))
    }
}
