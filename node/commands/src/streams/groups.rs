//! `XGROUP`, which makes and removes groups and consumers.

use ringcache_base::{Error, Reply, Result};
use ringcache_store::Access;
use ringcache_store::stream::{Progress, Stream, StreamChange, StreamId};

use super::ids;
use super::lookup::{self, Editor, SUBCOMMAND_KEY, announce, bad_options, check_name, no_group, row, see_consumer};
use crate::args::{Args, is};
use crate::handler::Call;
use crate::handler::rows::*;

#[rustfmt::skip]
pub(crate) static GROUP: Group = Group { title: "Streams", rows: &[
    row("xgroup|create", -5, STORE, SUBCOMMAND_KEY, create, "key group (id | $) [MKSTREAM] [ENTRIESREAD count]"),
    row("xgroup|setid", -5, WRITE, SUBCOMMAND_KEY, set_id, "key group (id | $) [ENTRIESREAD count]"),
    row("xgroup|destroy", 4, WRITE, SUBCOMMAND_KEY, destroy, "key group"),
    row("xgroup|createconsumer", 5, STORE, SUBCOMMAND_KEY, create_consumer, "key group consumer"),
    row("xgroup|delconsumer", 5, WRITE, SUBCOMMAND_KEY, delete_consumer, "key group consumer"),
    help("xgroup|help"),
] };

const NO_KEY: Error = Error::fixed(
    "ERR The XGROUP subcommand requires the key to exist. Note that for CREATE you may want to use the MKSTREAM option \
     to create an empty stream automatically.",
);

/// The options of `CREATE` and `SETID`.
#[derive(Default)]
struct GroupOptions {
    makes_stream: bool,
    entries_read: Option<u64>,
}

impl GroupOptions {
    fn parse(words: &[&[u8]]) -> Result<Self> {
        let (mut options, mut args) = (Self::default(), Args::new(&words[5..]));
        while let Some(keyword) = args.keyword() {
            match keyword.as_bytes() {
                b"MKSTREAM" if is(words[1], "create") => options.makes_stream = true,
                b"ENTRIESREAD" if !args.rest().is_empty() => {
                    options.entries_read = match args.integer()? {
                        ..-1 => return Err(Error::fixed("ERR value for ENTRIESREAD must be positive or -1")),
                        count => u64::try_from(count).ok(),
                    }
                }
                _ => return Err(bad_options(words)),
            }
        }
        Ok(options)
    }

    /// Returns the progress of a group that has read up to this id, or else up to the stream's last.
    fn progress(&self, stream: &Stream, id: Option<StreamId>) -> Progress {
        let counters = stream.counters();
        let entries_read = self.entries_read.map(|read| read.min(counters.entries_added));
        Progress { last_id: id.unwrap_or(counters.last_id), entries_read }
    }
}

fn create(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    let args = call.args;
    let options = GroupOptions::parse(args)?;
    let exists = lookup::read(call, 2, Access::Update)?.is_some();
    if !exists && !options.makes_stream {
        return Err(NO_KEY);
    }
    if args.len() > 8 {
        return Err(bad_options(args));
    }
    let (name, id) = (check_name(args[3])?, (args[4] != b"$").then(|| ids::id(args[4])).transpose()?);
    let mut editor = if exists { lookup::edit(call, 2)?.ok_or(NO_KEY)? } else { lookup::create(call)? };
    let stream = editor.view();
    if stream.groups().find(name).is_some() {
        return Err(Error::fixed("BUSYGROUP Consumer Group name already exists"));
    }
    let (group, progress) = (stream.groups().unused_number(), options.progress(stream, id));
    editor.apply(StreamChange::PutGroup { group, name, progress });
    announce(&editor, "xgroup-create");
    reply.ok();
    Ok(())
}

fn set_id(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    let args = call.args;
    let options = GroupOptions::parse(args)?;
    let (mut editor, group) = edit_existing(call)?;
    if args.len() > 7 {
        return Err(bad_options(args));
    }
    let id = (args[4] != b"$").then(|| ids::id_or_extreme(args[4], 0)).transpose()?;
    editor.apply(StreamChange::PutGroup { group, name: args[3], progress: options.progress(editor.view(), id) });
    announce(&editor, "xgroup-setid");
    reply.ok();
    Ok(())
}

fn destroy(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    let name = call.args[3];
    let mut editor = lookup::edit(call, 2)?.ok_or(NO_KEY)?;
    let found = editor.view().groups().find(name).map(|group| group.number);
    if let Some(group) = found {
        editor.apply(StreamChange::RemoveGroup { group });
        announce(&editor, "xgroup-destroy");
    }
    reply.integer(found.is_some().into());
    Ok(())
}

fn create_consumer(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    let (name, now_ms) = (check_name(call.args[4])?, call.now_ms);
    let (mut editor, group) = edit_existing(call)?;
    let is_new = editor.view().groups().get(group).is_some_and(|group| group.consumers().find(name).is_none());
    if is_new {
        see_consumer(&mut editor, group, name, false, now_ms);
    }
    reply.integer(is_new.into());
    Ok(())
}

/// Replies with the number of entries that were pending for the consumer.
fn delete_consumer(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    let name = call.args[4];
    let (mut editor, group) = edit_existing(call)?;
    let found = editor.view().groups().get(group).and_then(|group| group.consumers().find(name));
    reply.integer(found.map_or(0, |consumer| consumer.pending_count()) as i64);
    if let Some(consumer) = found.map(|consumer| consumer.number) {
        editor.remove_consumer(group, consumer);
        announce(&editor, "xgroup-delconsumer");
    }
    Ok(())
}

/// Opens the subcommand's stream, and returns it with the number of its group.
fn edit_existing<'c>(call: &'c mut Call<'_, '_>) -> Result<(Editor<'c>, u64)> {
    let (key, name) = (call.args[2], call.args[3]);
    let editor = lookup::edit(call, 2)?.ok_or(NO_KEY)?;
    let group = editor.view().groups().find(name).ok_or_else(|| no_group(key, name))?.number;
    Ok((editor, group))
}
