//! The refusals of what is over the cluster's [`Limits`]. Each names the setting.

use ringcache_proto::size;

use super::{Call, Error, Result, Spec};
use crate::cluster::Limits;

impl Error {
    fn over(what: &str, bytes: usize, setting: &str) -> Self {
        Self::rejected(format!("ERR {what} is over the limit of {} ({setting})", size::format(bytes as u64)))
    }

    pub(crate) fn value_too_large(limits: Limits) -> Self {
        Self::over("a key or value", limits.value_bytes, "max-value-size")
    }

    pub(crate) fn request_too_large(limits: Limits) -> Self {
        Self::over("the request", limits.request_bytes, "max-request-size")
    }

    pub(super) fn transaction_too_large(limits: Limits) -> Self {
        Self::over("the transaction", limits.request_bytes, "max-request-size")
    }
}

/// Returns the bytes of all the words.
#[inline]
pub(crate) fn check_sizes(args: &[impl AsRef<[u8]>], limits: Limits) -> Result<usize> {
    let lengths = args.iter().map(|arg| arg.as_ref().len());
    match lengths.fold((0, 0), |(longest, all), len| (len.max(longest), all + len)) {
        (longest, _) if longest > limits.value_bytes => Err(Error::value_too_large(limits)),
        (_, all) if all > limits.request_bytes => Err(Error::request_too_large(limits)),
        (_, all) => Ok(all),
    }
}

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
            true => Err(Error::over("a key", limits.key_bytes, "max-key-size")),
            false => Ok(()),
        }
    }
}

impl Call<'_, '_> {
    pub(super) fn limits(&self) -> Limits {
        self.view.map.settings.limits
    }
}
