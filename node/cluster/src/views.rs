//! Where a node's parts find its latest [`View`].

use std::sync::Arc;

use arc_swap::{ArcSwapOption, Guard};
use ringcache_base::limits::Limits;
use ringcache_base::{Latest, Subscription};

use crate::{Databases, Layout, Level, Settings, View};

/// Holds the view on which this node acts. There is none until this process is in the map.
#[derive(Default)]
pub struct Views {
    current: ArcSwapOption<View>,
    changes: Latest<()>,
    /// The settings from this node's own flags, which it uses until it has joined.
    own_settings: Settings,
}

impl Views {
    pub fn new(own_settings: Settings) -> Self {
        Self { own_settings, ..Self::default() }
    }

    pub fn get(&self) -> Option<Arc<View>> {
        self.current.load_full()
    }

    /// Borrows the view without touching its reference count. The guard is for short use, and blocks nobody.
    #[inline]
    pub fn load(&self) -> Guard<Option<Arc<View>>> {
        self.current.load()
    }

    pub fn set(&self, view: Option<View>) {
        self.current.store(view.map(Arc::new));
        self.changes.set(());
    }

    /// Returns a subscription that wakes after each new view.
    pub fn changes(&self) -> Subscription<()> {
        self.changes.subscribe()
    }

    pub async fn wait_for(&self, is_wanted: impl Fn(&View) -> bool) -> Arc<View> {
        let mut changes = self.changes();
        loop {
            if let Some(view) = self.get().filter(|view| is_wanted(view)) {
                return view;
            }
            changes.next().await;
        }
    }

    /// Reads the cluster's settings, or this node's own until it has joined.
    #[inline]
    pub fn settings<T>(&self, read: impl FnOnce(&Settings) -> T) -> T {
        read(self.load().as_ref().map_or(&self.own_settings, |view| &view.map.settings))
    }

    #[inline]
    pub fn limits(&self) -> Limits {
        self.settings(|settings| settings.limits)
    }

    /// Returns the cluster's layout, or the default one until the node has joined.
    pub fn layout(&self) -> Layout {
        self.load().as_ref().map_or_else(|| Databases::default().layout(Level::CURRENT), |view| view.layout)
    }

    /// Returns the version of the map, or zero before the node has joined.
    pub fn version(&self) -> u64 {
        self.load().as_ref().map_or(0, |view| view.map.version)
    }
}
