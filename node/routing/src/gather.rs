//! Runs a command that reads keys of several slots, such as `SUNIONSTORE`, by gathering copies of them in one.

use bytes::Bytes;
use ringcache_base::{Error, is_null};
use ringcache_cluster::View;
use ringcache_commands::{COPY_OF, Route, Spec, WithCopies, borrow, number};
use ringcache_proto::size;
use ringcache_proto::v1::value::Kind;
use ringcache_proto::v1::{Command, ErrorCode, Value};

use crate::options::Options;

/// This many copies are fetched at a time, which bounds how far their total can pass its limit.
const COPIES_AT_ONCE: usize = 8;

/// Says where a command is to run, and which of its keys are elsewhere.
pub(crate) struct Gather {
    /// The command runs in the slot of this key of this database.
    home: (u8, Bytes),
    others: Vec<Bytes>,
}

impl Gather {
    /// Returns `None` if the command's keys are all in one slot, or if it may not be run on copies of its keys.
    pub(crate) fn of(view: &View, spec: &Spec, options: Options, args: &[Bytes]) -> Option<Self> {
        if !options.may_gather(view, spec) {
            return None;
        }
        let words = borrow(args);
        let keys = spec.keys_in(&words, options.db);
        let (db, index) = keys.clone().find(|&(_, index)| spec.destination().is_none_or(|word| word == index))?;
        let slot = view.layout.slot_of(db, &args[index]);
        let elsewhere = keys.filter(|&(db, index)| view.layout.slot_of(db, &args[index]) != slot);
        let mut others: Vec<Bytes> = elsewhere.map(|(_, index)| args[index].clone()).collect();
        others.sort_unstable();
        others.dedup();
        (!others.is_empty()).then(|| Self { home: (db, args[index].clone()), others })
    }

    /// `max_bytes` bounds the copies together.
    pub(crate) async fn run(
        self,
        router: &dyn Route,
        view: &View,
        spec: &Spec,
        mut command: Command,
        max_bytes: usize,
    ) -> Value {
        let limits = view.map.settings.limits;
        let max_bytes = max_bytes.min(limits.request_bytes);
        let args = std::mem::take(&mut command.args);
        let (db, key) = self.home;
        let mut with_copies = WithCopies::new(spec, key, command.database as u8);
        let mut bytes: usize = 0;
        for keys in self.others.chunks(COPIES_AT_ONCE) {
            let fetches = keys.iter().map(|key| Command {
                args: vec![COPY_OF.into(), key.clone(), number(max_bytes - bytes)],
                ..command.clone()
            });
            for (key, copy) in keys.iter().zip(router.run_each(fetches.collect()).await) {
                match &copy.kind {
                    Some(Kind::Data(export)) if bytes + export.len() > max_bytes => return too_large(max_bytes).into(),
                    Some(Kind::Data(export)) => {
                        bytes += export.len();
                        with_copies.push(key.clone(), export, limits.value_bytes);
                    }
                    Some(Kind::Boolean(false)) => return too_large(max_bytes).into(),
                    _ if is_null(&copy) => {}
                    _ => return copy,
                }
            }
        }
        let command = Command { args: with_copies.into_args(&args), database: db.into(), ..command };
        router.run_each(vec![command]).await.remove(0)
    }
}

fn too_large(max_bytes: usize) -> Error {
    let message = format!(
        "CROSSSLOT the keys in other slots come to over {}, which is too much to copy. Use a whole database, which keeps \
         all its keys together: any from 16 to 255, as in redis://HOST:6379/20. Or give the keys one {{tag}}",
        size::format(max_bytes as u64)
    );
    Error::new(ErrorCode::Rejected, message)
}
