//! Shows a command's keys to the observers that find hot keys and measure reuse.

use ringcache_engine::observe::SAMPLE_WEIGHT;

use super::{Call, Flags, Spec};

/// At most this many of a sampled command's keys are counted.
const MAX_SAMPLED_KEYS: usize = 256;

impl Call<'_, '_> {
    #[inline]
    pub(crate) fn sample_keys(&mut self, spec: &Spec) {
        if spec.flags.intersects(Flags::NOT_SAMPLED) {
            return;
        }
        if spec.keys.is_single() {
            let (shard, key) = self.key();
            shard.sink.observers.locality.see(&key);
        } else {
            for index in spec.keys.indexes(self.args) {
                let (shard, key) = self.key_at(index);
                shard.sink.observers.locality.see(&key);
            }
        }
        if self.shards[0].sink.observers.heat.samples() {
            self.count_keys(spec);
        }
    }

    #[cold]
    fn count_keys(&mut self, spec: &Spec) {
        let now_ms = self.now_ms;
        for index in spec.keys.indexes(self.args).take(MAX_SAMPLED_KEYS) {
            let (shard, key) = self.key_at(index);
            shard.sink.observers.heat.count(&key, SAMPLE_WEIGHT, false, now_ms);
        }
    }
}
