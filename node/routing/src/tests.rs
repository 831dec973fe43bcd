//! Tests when a batch admits, holds or refuses commands, and what their replies wait for.

use std::sync::Arc;

use ringcache_base::{Reply, ValueReply};
use ringcache_cluster::{Ack, Level, Settings, View};
use ringcache_engine::Progress;
use ringcache_engine::replication::Ticket;
use ringcache_engine::testing::{Pair, START, TestNode};
use ringcache_proto::v1::Routing;
use ringcache_proto::v1::value::Kind;

use crate::testing::ManualClock;
use crate::{Batch, Executor, Options, Outcome, Prepared};

/// Holds what a test needs to make batches on one node.
struct Bench<'a> {
    node: &'a TestNode,
    executor: Executor,
    view: View,
    clock: ManualClock,
    options: Options,
}

impl<'a> Bench<'a> {
    fn on(node: &'a TestNode) -> Self {
        let dispatcher = ringcache_commands::testing::dispatcher(node.keyspace().clone(), Arc::default());
        Self {
            node,
            executor: Executor::new(dispatcher, node.replicator.clone()),
            view: node.view(),
            clock: ManualClock::new(START, 1_800_000_000_000),
            options: Options::new(0, Routing::Forward),
        }
    }

    fn batch(&self) -> Batch<'_> {
        Batch::new(&self.executor, &self.view, &self.clock, None)
    }

    fn offer(&self, batch: &mut Batch<'_>, command: &str, reply: &mut dyn Reply) -> Outcome {
        let args: Vec<&[u8]> = command.split(' ').map(str::as_bytes).collect();
        let spec = self.executor.dispatcher.table().resolve(&args).unwrap();
        let outcome = batch.run(Prepared::new(spec, &args, 0, &self.view), &args, self.options, reply);
        batch.release();
        outcome
    }

    /// Returns the reply in a word, or why the command did not run.
    fn run(&self, batch: &mut Batch<'_>, command: &str) -> Result<String, Outcome> {
        let mut reply = ValueReply::default();
        match (self.offer(batch, command, &mut reply), reply.take().kind) {
            (Outcome::Done, Some(Kind::Data(data))) => Ok(String::from_utf8_lossy(&data).into_owned()),
            (Outcome::Done, Some(Kind::Status(status))) => Ok(status),
            (Outcome::Done, Some(Kind::Error(error))) => Ok(error.message.split(' ').next().unwrap().into()),
            (Outcome::Done, Some(Kind::Null(_))) => Ok("nil".into()),
            (Outcome::Done, other) => Ok(format!("{other:?}")),
            (outcome, _) => Err(outcome),
        }
    }

    fn run_for(&self, batch: &mut Batch<'_>, span_ms: u64) {
        assert_eq!(self.offer(batch, "SORT list", &mut self.clock.reply_after(span_ms)), Outcome::Done);
    }

    fn progress(&self, ticket: &Ticket) -> Progress {
        ticket.progress(&self.node.replicator, self.clock.now())
    }
}

fn alone() -> TestNode {
    TestNode::alone(64 << 20, 1, Settings::default())
}

fn ok(reply: &str) -> Result<String, Outcome> {
    Ok(reply.into())
}

#[test]
fn no_command_runs_once_earlier_ones_have_used_up_the_lease() {
    let pair = Pair::new();
    let bench = Bench::on(&pair.primary);
    let batch = &mut bench.batch();
    bench.run_for(batch, 400);
    assert_eq!(bench.run(batch, "SET key 1"), ok("OK"));
    assert!(batch.tickets().is_empty());
    bench.run_for(batch, 400);
    for command in ["SET key 2", "GET key", "SORT list"] {
        assert_eq!(bench.run(batch, command), Err(Outcome::Hold), "{command}");
    }
    pair.exchange(bench.clock.now());
    assert_eq!(bench.run(batch, "GET key"), ok("1"));
}

#[test]
fn a_pause_between_two_quick_commands_is_noticed() {
    let pair = Pair::new();
    let bench = Bench::on(&pair.primary);
    let batch = &mut bench.batch();
    assert_eq!(bench.run(batch, "GET key"), ok("nil"));
    bench.clock.advance(800);
    assert_eq!(bench.run(batch, "GET key"), Err(Outcome::Hold));
}

#[test]
fn a_node_without_followers_needs_the_word_of_a_raft_leader_for_each_command() {
    let node = alone();
    let bench = Bench::on(&node);
    let batch = &mut bench.batch();
    bench.run_for(batch, Settings::default().quorum_lease_ms().unwrap());
    assert_eq!(bench.run(batch, "GET key"), Err(Outcome::Hold));
    node.hear_from_leader(bench.clock.now());
    assert_eq!(bench.run(batch, "GET key"), ok("nil"));
}

#[test]
fn the_reply_of_a_command_that_outlasts_its_lease_waits_for_a_new_lease() {
    let pair = Pair::new();
    let bench = Bench::on(&pair.primary);
    let batch = &mut bench.batch();
    bench.run_for(batch, 900);
    let ticket = batch.tickets().pop().expect("the reply is held");
    assert_eq!(bench.progress(&ticket), Progress::Waiting);
    pair.exchange(bench.clock.now());
    assert_eq!(bench.progress(&ticket), Progress::Confirmed);
}

#[test]
fn such_a_reply_is_never_sent_if_the_follower_has_taken_over() {
    let pair = Pair::new();
    let bench = Bench::on(&pair.primary);
    let batch = &mut bench.batch();
    bench.run_for(batch, 900);
    pair.primary.apply(&pair.map_after_failover());
    assert_eq!(bench.progress(&batch.tickets()[0]), Progress::Unknown);
}

#[test]
fn deadlines_are_set_and_judged_at_the_time_of_each_command() {
    let node = alone();
    let bench = Bench::on(&node);
    let batch = &mut bench.batch();
    assert_eq!(bench.run(batch, "SET early value PX 50"), ok("OK"));
    bench.run_for(batch, 200);
    assert_eq!(bench.run(batch, "GET early"), ok("nil"));
    assert_eq!(bench.run(batch, "SET late value PX 50"), ok("OK"));
    assert_eq!(bench.run(&mut bench.batch(), "GET late"), ok("value"));
}

#[test]
fn a_sync_write_waits_for_the_follower() {
    let pair = Pair::new();
    let mut bench = Bench::on(&pair.primary);
    bench.options.ack = Some(Ack::Sync);
    let batch = &mut bench.batch();
    assert_eq!(bench.run(batch, "SET key value"), ok("OK"));
    let ticket = batch.tickets().pop().expect("the reply is held");
    assert_eq!(bench.progress(&ticket), Progress::Waiting);
    pair.exchange(START);
    assert_eq!(bench.progress(&ticket), Progress::Confirmed);
}

#[test]
fn a_follower_answers_only_reads_that_allow_it() {
    let pair = Pair::new();
    let mut bench = Bench::on(&pair.follower);
    let elsewhere = Err(Outcome::Elsewhere(pair.primary.view().me));
    assert_eq!(bench.run(&mut bench.batch(), "GET key"), elsewhere);
    bench.options.routing = Routing::Follower;
    assert_eq!(bench.run(&mut bench.batch(), "GET key"), ok("nil"));
    assert_eq!(bench.run(&mut bench.batch(), "SET key value"), elsewhere);
    bench.options.ack = Some(Ack::Sync);
    assert_eq!(bench.run(&mut bench.batch(), "GET key"), elsewhere);
}

#[test]
fn keys_of_several_slots_run_together_or_apart_or_are_refused() {
    let (node, pair) = (alone(), Pair::new());
    let [alone, primary, follower] = [&node, &pair.primary, &pair.follower].map(Bench::on);
    assert_eq!(alone.run(&mut alone.batch(), "MSET a 1 b 2"), ok("OK"));
    assert_eq!(alone.run(&mut alone.batch(), "RENAME a b"), ok("OK"));
    assert_eq!(primary.run(&mut primary.batch(), "MSET a 1 b 2"), ok("OK"));
    assert_eq!(primary.run(&mut primary.batch(), "RENAME a b"), ok("CROSSSLOT"));
    assert_eq!(follower.run(&mut follower.batch(), "MSET a 1 b 2"), Err(Outcome::Split));
}

#[test]
fn writes_are_refused_with_too_few_copies() {
    let mut settings = Settings::default();
    settings.min_copies = 2;
    let node = TestNode::alone(64 << 20, 1, settings);
    let bench = Bench::on(&node);
    assert_eq!(bench.run(&mut bench.batch(), "SET key value"), ok("NOREPLICAS"));
    assert_eq!(bench.run(&mut bench.batch(), "GET key"), ok("nil"));
}

#[test]
fn no_stream_is_made_or_imported_before_the_second_level() {
    const EMPTY_STREAM: &str = "\x01\x07\0\0\0\x0d\0\0\0\0\0\x01";
    for (level, is_allowed) in [(Level::FIRST, false), (Level::SECOND, true)] {
        let node = alone();
        let mut bench = Bench::on(&node);
        Arc::make_mut(&mut bench.view.map).settings.level = level;
        let batch = &mut bench.batch();
        for (key, command) in [("a", "XADD a * field value".into()), ("b", format!("KEY.IMPORT b KEEP {EMPTY_STREAM}"))]
        {
            bench.offer(batch, &command, &mut ValueReply::default());
            assert_eq!(bench.run(batch, &format!("TYPE {key}")), ok(if is_allowed { "stream" } else { "none" }));
        }
    }
}
