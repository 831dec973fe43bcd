//! Publishing, subscribing and `PUBSUB`.
//!
//! The commands that change subscriptions answer with one push for each name, rather than with one result.

use std::sync::Arc;

use bytes::Bytes;
use ringcache_access::Caller;
use ringcache_base::{Error, Front, Protocol, Reply, Result, excerpt, glob};
use ringcache_cluster::{View, Views};
use ringcache_proto::slot_of;
use ringcache_pubsub::TopicKind::{self, Channel, Pattern, Sharded};
use ringcache_pubsub::{Event, Hub, MESSAGE_OVERHEAD_BYTES, Subscriber, Topic};

use crate::handler::rows::*;
use crate::handler::{Context, Flags, Session, Spec};

pub(crate) const PUSHES: Flags = SESSION.union(Flags::NO_TRANSACTION);
const SUBSCRIPTION: Flags = PUSHES.union(Flags::WHILE_SUBSCRIBED);
/// A client gets only its own invalidations on this channel, so subscribing to it needs no permission.
const INVALIDATIONS: &[u8] = b"__redis__:invalidate";

#[rustfmt::skip]
pub(crate) static GROUP: Group = Group { title: "Publish and subscribe", rows: &[
    local_with("publish", 3, FAST.union(Flags::PUBLISHES), given!(publish(Channel); hub, views), "channel message").needs(Need::Write(KEY)),
    local_with("spublish", 3, FAST.union(Flags::PUBLISHES), given!(publish(Sharded); hub, views), "channel message").with_keys(KEY).needs(Need::Write(KEY)),
    local_with("subscribe", -2, SUBSCRIPTION, given!(subscribe(Channel); hub, views), "channel..."),
    local_with("psubscribe", -2, SUBSCRIPTION, given!(subscribe(Pattern); hub, views), "pattern..."),
    local_with("ssubscribe", -2, SUBSCRIPTION, given!(subscribe(Sharded); hub, views), "channel...").with_keys(KEYS),
    local_with("unsubscribe", -1, SUBSCRIPTION, given!(unsubscribe(Channel); hub), "[channel...]"),
    local_with("punsubscribe", -1, SUBSCRIPTION, given!(unsubscribe(Pattern); hub), "[pattern...]"),
    local_with("sunsubscribe", -1, SUBSCRIPTION, given!(unsubscribe(Sharded); hub), "[channel...]").with_keys(KEYS),
    local_with("pubsub|channels", -2, NONE, given!(channels(Channel); hub, views), "[pattern]"),
    local_with("pubsub|shardchannels", -2, NONE, given!(channels(Sharded); hub, views), "[pattern]"),
    local_with("pubsub|numsub", -2, NONE, given!(count_subscribers(Channel); hub), "[channel...]"),
    local_with("pubsub|shardnumsub", -2, NONE, given!(count_subscribers(Sharded); hub), "[channel...]"),
    local_with("pubsub|numpat", 2, NONE, given!(count_patterns; hub), ""),
    help("pubsub|help"),
] };

/// These arrays have Redis's names for its pushes, and are indexed by [`TopicKind`].
const SUBSCRIBED: [&str; 3] = ["subscribe", "psubscribe", "ssubscribe"];
const UNSUBSCRIBED: [&str; 3] = ["unsubscribe", "punsubscribe", "sunsubscribe"];
const MESSAGE: [&str; 3] = ["message", "pmessage", "smessage"];

fn publish(context: &mut Context<'_>, hub: &Hub, views: &Views, reply: &mut dyn Reply, kind: TopicKind) -> Result {
    let (channel, message) = (context.args[1], context.args[2]);
    if kind == Sharded {
        check_slot(context.session, views, &[channel])?;
    }
    let receivers = hub.publish_as(kind, channel, message);
    if receivers > 0 {
        context.session.published_bytes += channel.len() + message.len() + MESSAGE_OVERHEAD_BYTES;
    }
    reply.integer(receivers as i64);
    Ok(())
}

fn subscribe(
    context: &mut Context<'_>,
    hub: &Arc<Hub>,
    views: &Views,
    reply: &mut dyn Reply,
    kind: TopicKind,
) -> Result {
    let names = &context.args[1..];
    if kind == Sharded {
        check_slot(context.session, views, names)?;
    }
    let topics: Vec<Topic> = names.iter().map(|name| Topic::new(kind, name)).collect();
    check_topics(&context.session.caller, &topics)?;
    let subscriber = subscriber(context.session, hub);
    subscriber.check(&topics)?;
    for topic in &topics {
        subscriber.add(topic);
        acknowledge(SUBSCRIBED, kind, Some(&topic.name), subscriber, reply);
    }
    Ok(())
}

fn unsubscribe(context: &mut Context<'_>, hub: &Arc<Hub>, reply: &mut dyn Reply, kind: TopicKind) -> Result {
    let mut names: Vec<Bytes> = context.args[1..].iter().map(|name| Bytes::copy_from_slice(name)).collect();
    let subscriber = subscriber(context.session, hub);
    if names.is_empty() {
        names.extend(subscriber.names(kind).iter().cloned());
    }
    if names.is_empty() {
        acknowledge(UNSUBSCRIBED, kind, None, subscriber, reply);
    }
    names.into_iter().for_each(|name| remove(subscriber, &Topic { kind, name }, reply));
    Ok(())
}

fn channels(context: &mut Context<'_>, hub: &Hub, views: &Views, reply: &mut dyn Reply, kind: TopicKind) -> Result {
    let mut names = hub.names(kind);
    names.retain(|name| context.session.caller.may(name, false));
    match context.args[2..] {
        [] => {}
        [pattern] if pattern.len() <= glob::MAX_PATTERN_BYTES => {
            names.retain(|name| glob::matches(pattern, name, views.limits().pattern_cost) == Some(true));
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

fn count_subscribers(context: &mut Context<'_>, hub: &Hub, reply: &mut dyn Reply, kind: TopicKind) -> Result {
    let names = &context.args[2..];
    names.iter().try_for_each(|name| context.session.caller.check_name(name, false))?;
    reply.array(2 * names.len());
    for name in names {
        reply.data(name);
        reply.integer(hub.count_subscribers(kind, name) as i64);
    }
    Ok(())
}

fn count_patterns(_: &mut Context<'_>, hub: &Hub, reply: &mut dyn Reply) -> Result {
    reply.integer(hub.count_names(Pattern) as i64);
    Ok(())
}

impl Session {
    /// Whether this is a RESP2 connection with subscriptions. RESP2 cannot tell a push from a reply, so such a
    /// connection may send only a few commands.
    #[inline]
    pub(crate) fn is_only_listening(&self) -> bool {
        self.subscriber
            .as_ref()
            .is_some_and(|subscriber| self.protocol == Protocol::Resp2 && subscriber.topic_count() > 0)
    }

    /// Refuses a command that may not be sent while the connection [is only listening](Self::is_only_listening).
    #[inline]
    pub fn check_while_listening(&self, spec: &Spec) -> Result {
        if !self.is_only_listening() || spec.flags.contains(Flags::WHILE_SUBSCRIBED) {
            return Ok(());
        }
        let allowed = "(P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET";
        Err(Error::rejected(format!("ERR Can't execute '{}': only {allowed} are allowed in this context", spec.name)))
    }
}

/// Refuses topics that the caller has no right to. A pattern counts as the prefix before its first special character.
pub fn check_topics(caller: &Caller, topics: &[Topic]) -> Result {
    topics.iter().try_for_each(|topic| match topic.kind {
        Channel if topic.name == INVALIDATIONS => Ok(()),
        Channel | Sharded | TopicKind::Changes => caller.check_name(&topic.name, false),
        Pattern => {
            caller.check_name(topic.name.split(|byte| b"*?[\\".contains(byte)).next().unwrap_or_default(), false)
        }
        TopicKind::Commands => caller.check(Need::Admin, "monitor", &[""; 0]),
    })
}

/// Writes the next message that waits for the subscriber, if there is one.
pub fn push_message(subscriber: &Subscriber, reply: &mut dyn Reply) {
    let Some(Event::Message(topic, message)) = subscriber.mailbox.pop() else { return };
    if topic.kind == TopicKind::Commands {
        return reply.status(&String::from_utf8_lossy(&message.payload));
    }
    let pattern = (topic.kind == Pattern).then_some(&topic.name);
    reply.out_of_band(3 + usize::from(pattern.is_some()));
    reply.string(MESSAGE[topic.kind as usize]);
    pattern.into_iter().chain([&message.channel, &message.payload]).for_each(|data| reply.data(data));
}

/// Ends the sharded subscriptions whose slots another node now leads. A cluster client then subscribes on that node.
pub fn unsubscribe_moved_channels(subscriber: &mut Subscriber, view: &View, reply: &mut dyn Reply) {
    let names = subscriber.names(Sharded).iter();
    let moved: Vec<Bytes> = names.filter(|name| view.other_primary(slot_of(name)).is_some()).cloned().collect();
    moved.into_iter().for_each(|name| remove(subscriber, &Topic { kind: Sharded, name }, reply));
}

/// Ends every subscription without acknowledging any.
pub(crate) fn stop_listening(session: &mut Session, reply: &mut dyn Reply) {
    if let Some(subscriber) = &mut session.subscriber {
        subscriber.clear();
        (0..subscriber.mailbox.event_count()).for_each(|_| push_message(subscriber, reply));
    }
}

pub(crate) fn subscriber<'a>(session: &'a mut Session, hub: &Arc<Hub>) -> &'a mut Subscriber {
    session.subscriber.get_or_insert_with(|| Box::new(Subscriber::new(hub, None)))
}

/// Ends one subscription. Waiting messages are written first, because a RESP2 client would mistake a message after the
/// last acknowledgement for a reply.
fn remove(subscriber: &mut Subscriber, topic: &Topic, reply: &mut dyn Reply) {
    subscriber.remove(topic);
    (0..subscriber.mailbox.event_count()).for_each(|_| push_message(subscriber, reply));
    acknowledge(UNSUBSCRIBED, topic.kind, Some(&topic.name), subscriber, reply);
}

fn acknowledge(words: [&str; 3], kind: TopicKind, name: Option<&[u8]>, subscriber: &Subscriber, reply: &mut dyn Reply) {
    let sharded = subscriber.names(Sharded).len();
    reply.out_of_band(3);
    reply.string(words[kind as usize]);
    reply.data_or_null(name);
    reply.integer(if kind == Sharded { sharded } else { subscriber.topic_count() - sharded } as i64);
}

/// Redirects a cluster client to the primary of the channels' slot. Any node could serve a sharded channel, but cluster
/// clients count on the redirect. Other clients are not redirected.
fn check_slot(session: &Session, views: &Views, names: &[&[u8]]) -> Result {
    let (Front::Cluster, Some(view)) = (session.front, views.get()) else { return Ok(()) };
    view.check_redirect(names.iter().map(|name| slot_of(name)))
}
