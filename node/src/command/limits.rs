//! The refusals of what is over the cluster's [`Limits`]. Each names the setting.

use ringcache_base::limits::Limits;
use ringcache_base::{Error, Result};

use super::{Call, Spec};

impl Spec {
    /// A key that was stored under a higher limit can still be read and deleted.
    #[inline]
    pub(crate) fn check_keys(&self, args: &[&[u8]], limits: Limits) -> Result {
        let is_long = |word: &[u8]| word.len() > limits.key_bytes;
        let stores = || self.flags.has(super::Flags::WRITE) && !matches!(self.name, "del" | "unlink");
        match args.iter().any(|arg| is_long(arg))
            && stores()
            && self.keys.indexes(args).any(|index| is_long(args[index]))
        {
            true => Err(Error::key_too_large(limits)),
            false => Ok(()),
        }
    }
}

impl Call<'_, '_> {
    pub(super) fn limits(&self) -> Limits {
        self.view.map.settings.limits
    }
}
