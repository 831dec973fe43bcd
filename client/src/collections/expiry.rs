//! TTLs on single elements, which work alike in every collection.

use crate::Expiry;
use crate::args::Args;

/// One type's names for the commands.
pub(super) struct Names {
    pub(super) expire: &'static str,
    pub(super) expire_at: &'static str,
    pub(super) persist: &'static str,
    /// The word before the elements.
    pub(super) elements: &'static str,
}

impl Names {
    /// The command that sets or removes an expiry, up to the number of its elements.
    pub(super) fn expire(&self, key: &[u8], expiry: Expiry, condition: Option<&'static str>) -> Args {
        let args = match expiry.spelled(self.expire, self.expire_at) {
            Some((name, ms)) => condition.into_iter().fold(Args::write(name).key(key).number(ms), Args::word),
            None => Args::write(self.persist).key(key),
        };
        args.word(self.elements)
    }
}

/// Gives a handle the TTL methods. They are inherent, so that users have no trait to import.
macro_rules! element_expiry {
    ($handle:ty, $letter:literal, $elements:literal, $noun:literal, $element:ident: $type:ty, $add:path) => {
        const _: () = {
            use $crate::collections::expiry::Names;
            use $crate::{ExpireIf, Expiry, Ttl};

            const NAMES: Names = Names {
                expire: concat!($letter, "PEXPIRE"),
                expire_at: concat!($letter, "PEXPIREAT"),
                persist: concat!($letter, "PERSIST"),
                elements: $elements,
            };

            #[doc = concat!("A TTL on a single ", $noun, ".")]
            impl $handle {
                #[doc = concat!("Gives the ", $noun, " an expiry, and returns whether it exists.")]
                /// [`Expiry::Never`] acts as [`persist`](Self::persist).
                pub async fn expire(&self, $element: $type, expiry: impl Into<Expiry>) -> Result<bool> {
                    Ok(self.expire_many([$element], expiry).await? > 0)
                }

                /// As [`expire`](Self::expire), for several in one step. Returns for how many it was true.
                pub async fn expire_many(
                    &self,
                    many: impl IntoIterator<Item = $type>,
                    expiry: impl Into<Expiry>,
                ) -> Result<u64> {
                    let args = NAMES.expire(&self.key, expiry.into(), None).counted(many, $add);
                    let changed: Vec<bool> = self.client.query_batch(args).await?;
                    Ok(changed.into_iter().map(u64::from).sum())
                }

                #[doc = concat!("Gives the ", $noun, " an expiry if the condition holds, and returns whether it changed.")]
                pub async fn expire_if(
                    &self,
                    $element: $type,
                    expiry: impl Into<Expiry>,
                    condition: ExpireIf,
                ) -> Result<bool> {
                    match expiry.into() {
                        Expiry::Never if !condition.allows_never() => Ok(false),
                        expiry => self.ask(NAMES.expire(&self.key, expiry, Some(condition.word())), $element).await,
                    }
                }

                #[doc = concat!("Removes the ", $noun, "'s expiry, and returns whether it had one.")]
                pub async fn persist(&self, $element: $type) -> Result<bool> {
                    self.expire($element, Expiry::Never).await
                }

                #[doc = concat!("How long the ", $noun, " has left, or `None` if it does not exist.")]
                /// The key's own expiry is not counted.
                pub async fn ttl(&self, $element: $type) -> Result<Option<Ttl>> {
                    self.ask(Args::read(concat!($letter, "PTTL")).key(&self.key).word($elements), $element).await
                }

                #[doc = concat!("When the ", $noun, " expires, or `None` if it does not exist.")]
                pub async fn expire_time(&self, $element: $type) -> Result<Option<Expiry>> {
                    let args = Args::read(concat!($letter, "PEXPIRETIME")).key(&self.key).word($elements);
                    self.ask(args, $element).await
                }

                /// Completes a command that takes several elements with just one, and returns the answer for it.
                async fn ask<T: $crate::decode::Decode>(&self, args: Args, $element: $type) -> Result<T> {
                    self.client.query(args.counted([$element], $add)).await.map(|(answer,)| answer)
                }
            }
        };
    };
}

pub(super) use element_expiry;
