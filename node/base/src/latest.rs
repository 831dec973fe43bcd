//! A value that one part of a node publishes and others follow.
//!
//! This is tokio's watch channel without its read guard. A reader that held that guard while it waited for another
//! lock would block the writer, and behind the writer every other reader. Readers get a clone instead, so no caller can
//! make that mistake.

#![expect(clippy::disallowed_types, reason = "this module is the one wrapper of the watch channel")]

use tokio::sync::watch;

/// The latest of a series of values. Clones share the value.
#[derive(Clone, Default)]
pub struct Latest<T>(watch::Sender<T>);

/// One reader's place in the series.
pub struct Subscription<T>(watch::Receiver<T>);

impl<T: Clone> Latest<T> {
    pub fn get(&self) -> T {
        self.0.borrow().clone()
    }

    /// Replaces the value, and wakes the subscribers.
    pub fn set(&self, value: T) {
        self.0.send_replace(value);
    }

    /// Replaces the value only if the new one differs, and returns whether it did.
    pub fn set_if_different(&self, value: T) -> bool
    where
        T: PartialEq,
    {
        self.0.send_if_modified(|current| std::mem::replace(current, value) != *current)
    }

    /// The subscription counts the present value as seen.
    pub fn subscribe(&self) -> Subscription<T> {
        Subscription(self.0.subscribe())
    }

    /// Waits until the value satisfies `is_wanted`, and returns it. The present value is tried first.
    pub async fn wait_for(&self, is_wanted: impl Fn(&T) -> bool) -> T {
        let mut subscription = self.subscribe();
        let mut value = self.get();
        while !is_wanted(&value) {
            value = subscription.next().await;
        }
        value
    }
}

impl<T: Clone> Subscription<T> {
    /// Returns the present value, and counts it as seen.
    pub fn get(&mut self) -> T {
        self.0.borrow_and_update().clone()
    }

    /// Makes the next call of [`next`](Self::next) return at once.
    pub fn mark_unseen(&mut self) {
        self.0.mark_changed();
    }

    /// Waits for a value that has not been seen. It never returns if the publisher has gone, and is safe to cancel.
    pub async fn next(&mut self) -> T {
        if self.0.changed().await.is_err() {
            std::future::pending::<()>().await;
        }
        self.get()
    }
}
