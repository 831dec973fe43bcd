//! Publishes running commands as messages for `MONITOR`. The topic's name is a node's name, or is empty to mean every
//! node.

use std::sync::atomic::Ordering::Relaxed;

use crate::{Hub, TopicKind};

impl Hub {
    #[inline]
    pub fn wants_commands(&self) -> bool {
        self.wants_commands.load(Relaxed)
    }

    pub fn publish_command(&self, node: &[u8], line: &[u8]) {
        let registry = self.registry.read();
        let matching =
            [node, b""].into_iter().filter_map(|name| registry.topics(TopicKind::Commands).get_key_value(name));
        self.deliver(&registry, matching.map(|topic| (TopicKind::Commands, topic)), node, line);
    }
}
