//! Puts back what a blocking command has taken, if its client leaves before it has the answer.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use ringcache_base::Error;
use ringcache_commands::{Blocking, PUT_BACK, Route};
use ringcache_proto::v1::{Command, ErrorCode, Routing, Value};

use super::Waiter;
use crate::options::Options;

/// Undoes a command when it is dropped, unless it has been disarmed.
pub(super) struct Undo(Option<Taken>);

struct Taken {
    router: Arc<dyn Route>,
    blocking: Blocking,
    options: Options,
    args: Vec<Bytes>,
    answer: BoxFuture<'static, Option<Value>>,
}

impl Undo {
    /// `answer` must end the command, and give its answer if it has one.
    pub(super) fn new(
        router: &Arc<dyn Route>,
        waiter: &Waiter,
        args: Vec<Bytes>,
        answer: BoxFuture<'static, Option<Value>>,
    ) -> Self {
        Self(Some(Taken { router: router.clone(), blocking: waiter.blocking, options: waiter.options, args, answer }))
    }

    pub(super) fn disarm(&mut self) {
        self.0 = None;
    }
}

impl Drop for Undo {
    fn drop(&mut self) {
        if let (Some(taken), Ok(runtime)) = (self.0.take(), tokio::runtime::Handle::try_current()) {
            runtime.spawn(async move {
                if let Some(why) = taken.put_back().await {
                    tracing::warn!("an element that was taken for a client that has left could not be put back: {why}");
                }
            });
        }
    }
}

impl Taken {
    /// Returns why that failed, if it did.
    async fn put_back(self) -> Option<String> {
        let Self { router, blocking, options, args, answer } = self;
        let answer = answer.await?;
        if answer == Error::REPLY_LOST.into() {
            return Some(Error::REPLY_LOST.message.into());
        }
        let run = async |args: Vec<Bytes>| {
            let command = Command { routing: Routing::Forward.into(), ..options.for_primary(args) };
            router.run_each(vec![command]).await.remove(0).as_error().cloned()
        };
        let push = blocking.undo(&args, answer)?;
        match run(push.clone()).await? {
            full if full.code() == ErrorCode::OutOfMemory => {
                Some(run([vec![PUT_BACK.into()], push].concat()).await?.message)
            }
            error => Some(error.message),
        }
    }
}
