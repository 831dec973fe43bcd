//! Publishing, subscribing and `PUBSUB`.
//!
//! The commands that change subscriptions answer with one push for each name, rather than with one result.

use bytes::Bytes;
use ringcache_base::{Error, Front, Protocol, Reply, Result, excerpt, glob};
use ringcache_cluster::View;
use ringcache_proto::slot_of;

use crate::command::rows::*;
use crate::command::{Context, Flags, Session, Spec};
use crate::pubsub::{Event, Kind, MESSAGE_OVERHEAD_BYTES, Subscriber, Topic};

pub(in crate::command) const PUSHES: Flags = SESSION.and(Flags::NO_TRANSACTION);

#[rustfmt::skip]
pub(in crate::command) static GROUP: Group = Group { title: "Publish and subscribe", rows: &[
    local("publish", 3, FAST, |c, r| publish(c, r, Kind::Channel), "channel message").needs(Need::Write(KEY)),
    local("spublish", 3, FAST, |c, r| publish(c, r, Kind::Sharded), "channel message").with_keys(KEY).needs(Need::Write(KEY)),
    local("subscribe", -2, PUSHES, |c, r| subscribe(c, r, Kind::Channel), "channel..."),
    local("psubscribe", -2, PUSHES, |c, r| subscribe(c, r, Kind::Pattern), "pattern..."),
    local("ssubscribe", -2, PUSHES, |c, r| subscribe(c, r, Kind::Sharded), "channel...").with_keys(KEYS),
    local("unsubscribe", -1, PUSHES, |c, r| unsubscribe(c, r, Kind::Channel), "[channel...]"),
    local("punsubscribe", -1, PUSHES, |c, r| unsubscribe(c, r, Kind::Pattern), "[pattern...]"),
    local("sunsubscribe", -1, PUSHES, |c, r| unsubscribe(c, r, Kind::Sharded), "[channel...]").with_keys(KEYS),
    local("pubsub|channels", -2, NONE, |c, r| channels(c, r, Kind::Channel), "[pattern]"),
    local("pubsub|shardchannels", -2, NONE, |c, r| channels(c, r, Kind::Sharded), "[pattern]"),
    local("pubsub|numsub", -2, NONE, |c, r| count_subscribers(c, r, Kind::Channel), "[channel...]"),
    local("pubsub|shardnumsub", -2, NONE, |c, r| count_subscribers(c, r, Kind::Sharded), "[channel...]"),
    local("pubsub|numpat", 2, NONE, count_patterns, ""),
    help("pubsub|help"),
] };

/// What Redis calls things, for each [`Kind`].
const SUBSCRIBED: [&str; 3] = ["subscribe", "psubscribe", "ssubscribe"];
const UNSUBSCRIBED: [&str; 3] = ["unsubscribe", "punsubscribe", "sunsubscribe"];
const MESSAGE: [&str; 3] = ["message", "pmessage", "smessage"];

fn publish(context: &mut Context<'_>, reply: &mut dyn Reply, kind: Kind) -> Result {
    let (channel, message) = (context.args[1], context.args[2]);
    if kind == Kind::Sharded {
        check_slot(context, &[channel])?;
    }
    let receivers = context.node.pubsub.publish_as(kind, channel, message);
    if receivers > 0 {
        context.session.published_bytes += channel.len() + message.len() + MESSAGE_OVERHEAD_BYTES;
    }
    reply.integer(receivers as i64);
    Ok(())
}

fn subscribe(context: &mut Context<'_>, reply: &mut dyn Reply, kind: Kind) -> Result {
    let names = &context.args[1..];
    if kind == Kind::Sharded {
        check_slot(context, names)?;
    }
    let topics: Vec<Topic> = names.iter().map(|name| Topic::new(kind, name)).collect();
    context.session.caller.check_topics(&topics)?;
    let subscriber = subscriber(context);
    subscriber.check(&topics)?;
    for topic in &topics {
        subscriber.add(topic);
        acknowledge(SUBSCRIBED, kind, Some(&topic.name), subscriber, reply);
    }
    Ok(())
}

fn unsubscribe(context: &mut Context<'_>, reply: &mut dyn Reply, kind: Kind) -> Result {
    let mut names: Vec<Bytes> = context.args[1..].iter().map(|name| Bytes::copy_from_slice(name)).collect();
    let subscriber = subscriber(context);
    if names.is_empty() {
        names.extend(subscriber.names(kind).iter().cloned());
    }
    if names.is_empty() {
        acknowledge(UNSUBSCRIBED, kind, None, subscriber, reply);
    }
    names.into_iter().for_each(|name| remove(subscriber, &Topic { kind, name }, reply));
    Ok(())
}

fn channels(context: &mut Context<'_>, reply: &mut dyn Reply, kind: Kind) -> Result {
    let mut names = context.node.pubsub.names(kind);
    names.retain(|name| context.session.caller.may(name, false));
    match context.args[2..] {
        [] => {}
        [pattern] if pattern.len() <= glob::MAX_PATTERN_BYTES => {
            names.retain(|name| glob::matches(pattern, name, context.node.limits().pattern_cost) == Some(true));
        }
        [_] => {
            return Err(Error::rejected(format!(
                "ERR a pattern is over the limit of {} bytes",
                glob::MAX_PATTERN_BYTES
            )));
        }
        _ => {
            let word = excerpt(context.args[1], 128);
            let message = format!("ERR unknown subcommand or wrong number of arguments for '{word}'. Try PUBSUB HELP.");
            return Err(Error::rejected(message));
        }
    }
    reply.array(names.len());
    names.iter().for_each(|name| reply.data(name));
    Ok(())
}

fn count_subscribers(context: &mut Context<'_>, reply: &mut dyn Reply, kind: Kind) -> Result {
    let names = &context.args[2..];
    names.iter().try_for_each(|name| context.session.caller.check_name(name, false))?;
    reply.array(2 * names.len());
    for name in names {
        reply.data(name);
        reply.integer(context.node.pubsub.count_subscribers(kind, name) as i64);
    }
    Ok(())
}

fn count_patterns(context: &mut Context<'_>, reply: &mut dyn Reply) -> Result {
    reply.integer(context.node.pubsub.count_names(Kind::Pattern) as i64);
    Ok(())
}

impl Session {
    /// RESP2 cannot tell a push from a reply, so a connection with subscriptions may do little else.
    #[inline]
    pub(crate) fn is_only_listening(&self) -> bool {
        self.subscriber.as_ref().is_some_and(|subscriber| self.protocol == Protocol::Resp2 && subscriber.len() > 0)
    }
}

impl Spec {
    pub(crate) fn runs_while_listening(&self) -> bool {
        [SUBSCRIBED, UNSUBSCRIBED, ["ping", "quit", "reset"]].as_flattened().contains(&self.name)
    }

    pub(crate) fn refusal_while_listening(&self) -> Error {
        let allowed = "(P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET";
        Error::rejected(format!("ERR Can't execute '{}': only {allowed} are allowed in this context", self.name))
    }
}

/// Writes the next message that waits for the subscriber, if there is one.
pub(crate) fn push_message(subscriber: &Subscriber, reply: &mut dyn Reply) {
    let Some(Event::Message(topic, message)) = subscriber.mailbox.pop() else { return };
    if topic.kind == Kind::Commands {
        return reply.status(&String::from_utf8_lossy(&message.payload));
    }
    let pattern = (topic.kind == Kind::Pattern).then_some(&topic.name);
    reply.out_of_band(3 + usize::from(pattern.is_some()));
    reply.string(MESSAGE[topic.kind as usize]);
    pattern.into_iter().chain([&message.channel, &message.payload]).for_each(|data| reply.data(data));
}

/// Ends the sharded subscriptions whose slots another node now leads, which tells a cluster client to go there.
pub(crate) fn push_moves(subscriber: &mut Subscriber, view: &View, reply: &mut dyn Reply) {
    let names = subscriber.names(Kind::Sharded).iter();
    let moved: Vec<Bytes> = names.filter(|name| view.other_primary(slot_of(name)).is_some()).cloned().collect();
    moved.into_iter().for_each(|name| remove(subscriber, &Topic { kind: Kind::Sharded, name }, reply));
}

/// Ends every subscription without acknowledging any.
pub(in crate::command) fn stop_listening(session: &mut Session, reply: &mut dyn Reply) {
    if let Some(subscriber) = &mut session.subscriber {
        subscriber.clear();
        (0..subscriber.mailbox.len()).for_each(|_| push_message(subscriber, reply));
    }
}

pub(in crate::command) fn subscriber<'a>(context: &'a mut Context<'_>) -> &'a mut Subscriber {
    context.session.subscriber.get_or_insert_with(|| Box::new(Subscriber::new(&context.node.pubsub, None)))
}

/// Waiting messages go first: after the last acknowledgement, a RESP2 client would take one for a reply.
fn remove(subscriber: &mut Subscriber, topic: &Topic, reply: &mut dyn Reply) {
    subscriber.remove(topic);
    (0..subscriber.mailbox.len()).for_each(|_| push_message(subscriber, reply));
    acknowledge(UNSUBSCRIBED, topic.kind, Some(&topic.name), subscriber, reply);
}

fn acknowledge(words: [&str; 3], kind: Kind, name: Option<&[u8]>, subscriber: &Subscriber, reply: &mut dyn Reply) {
    let sharded = subscriber.names(Kind::Sharded).len();
    reply.out_of_band(3);
    reply.string(words[kind as usize]);
    reply.data_or_null(name);
    reply.integer(if kind == Kind::Sharded { sharded } else { subscriber.len() - sharded } as i64);
}

/// Any node could serve a sharded channel. Only cluster clients are redirected, since they count on it.
fn check_slot(context: &Context<'_>, names: &[&[u8]]) -> Result {
    let (Front::Cluster, Some(view)) = (context.session.front, context.node.view()) else { return Ok(()) };
    view.check_redirect(names.iter().map(|name| slot_of(name)))
}
