//! `CLIENT TRACKING`: which keys a Redis connection tracks, and how it is sent their invalidations.

use std::sync::Arc;

use bytes::Bytes;
use ringcache_base::{Error, Protocol, Reply, Result, excerpt};
use ringcache_cluster::Views;
use ringcache_engine::Keyspace;
use ringcache_engine::observe::{Inbox, Inboxes, PendingInvalidations, Tracker};
use ringcache_engine::tracking::{self, Broadcast};
use ringcache_proto::v1::value::Kind;
use ringcache_proto::v1::{Command, Value};
use ringcache_pubsub::Hub;

use super::block;
use crate::args::{Args, Keyword, borrow};
use crate::handler::rows::*;
use crate::handler::{Context, Flags, QueuedCommand, Request, Route, Session, Spec, Tracking, TrackingMode};

#[rustfmt::skip]
pub(crate) static GROUP: Group = Group { title: "Connection", rows: &[
    waiting("client|tracking", -3, CLIENT, awaited!(switch; inboxes, hub, views),
        "(ON | OFF) [REDIRECT id] [BCAST [PREFIX prefix]...] [OPTIN | OPTOUT] [NOLOOP]"),
    local("client|caching", 3, CLIENT.union(Flags::SETS_CACHING), caching, "YES | NO"),
    local("client|getredir", 2, CLIENT, get_redirect, ""),
    local("client|trackinginfo", 2, CLIENT, info, ""),
    help("client|help").and(Flags::KEEPS_CACHING),
] };

/// The number of prefixes is limited because the check for overlaps compares each prefix with every other.
const MAX_PREFIXES: usize = 1024;

impl Session {
    /// Returns the connection's tracker if the keys of this command, which is about to run, have to be tracked.
    #[inline]
    pub fn tracker_for(&self, spec: &Spec) -> Option<&Arc<Tracker>> {
        let tracking = self.tracking.as_ref()?;
        // It is not known which keys a script reads, so all its declared keys are tracked.
        let reads = spec.flags.intersects(Flags::READ | Flags::RUNS_COMMANDS);
        (reads && !tracking.mode.by_prefix && tracking.mode.opt_in == tracking.is_reversed).then_some(&tracking.tracker)
    }

    /// Ends the effect of `CLIENT CACHING`, which lasts for one command or one transaction.
    #[inline]
    pub fn end_command(&mut self, spec: &Spec) {
        let is_in_multi = self.is_in_multi();
        if let Some(tracking) = &mut self.tracking
            && !is_in_multi
            && !spec.flags.contains(Flags::KEEPS_CACHING)
        {
            tracking.is_reversed = false;
        }
    }

    /// Whether the connection can be sent pushes, which are messages that answer no request.
    #[inline]
    pub fn takes_pushes(&self) -> bool {
        self.protocol == Protocol::Resp3 || self.subscriber.is_some()
    }

    /// Tracks the keys that a transaction is going to read. The primary's front cannot see the keys inside a block, so
    /// each key is first sent there in a tracked command of its own.
    pub(super) async fn track_steps(
        &mut self,
        keyspace: &Keyspace,
        views: &Views,
        router: &dyn Route,
        steps: &[QueuedCommand],
    ) {
        let Some(tracking) = &mut self.tracking else { return };
        if steps.iter().any(|step| step.spec.flags.contains(Flags::SETS_CACHING)) {
            tracking.is_reversed = tracking.mode.opt_in;
        }
        let tracker = tracking.tracker.clone();
        let mut commands = Vec::new();
        for step in steps.iter().filter(|step| self.tracker_for(step.spec).is_some()) {
            let keys = step.spec.keys.indexes(&step.args).map(|index| &step.args[index]);
            tracking::track(keyspace, views.load().as_deref(), &tracker, step.db, keys.clone().map(|key| &**key));
            commands.extend(keys.map(|key| {
                let args = vec![block::WATCH.into(), key.clone()];
                Command { track: true, database: step.db.into(), ..self.command(args) }
            }));
        }
        if router.run_each(commands).await.iter().any(|stamp| stamp.as_error().is_some()) {
            tracker.invalidate_all();
        }
    }

    pub fn push_invalidations(&self, mail: PendingInvalidations, reply: &mut dyn Reply) {
        let is_resp3 = self.protocol == Protocol::Resp3;
        if !is_resp3 && !self.is_only_listening() {
            return;
        }
        let begin = |reply: &mut dyn Reply| {
            let words: &[&str] = if is_resp3 { &["invalidate"] } else { &["message", "__redis__:invalidate"] };
            reply.out_of_band(words.len() + 1);
            words.iter().for_each(|word| reply.string(word));
        };
        // Redis names several keys at once only when it tracks by prefix.
        let is_by_prefix = self.tracking.as_ref().is_some_and(|tracking| tracking.mode.by_prefix);
        for keys in mail.keys.chunks(if is_by_prefix { usize::MAX } else { 1 }) {
            begin(reply);
            reply.array(keys.len());
            keys.iter().for_each(|invalidation| reply.data(&invalidation.key));
        }
        if mail.everything {
            begin(reply);
            reply.null();
        }
        if let Some(id) = mail.broken_redirect.filter(|_| is_resp3) {
            reply.out_of_band(2);
            reply.string("tracking-redir-broken");
            reply.integer(id as i64);
        }
    }
}

#[derive(Default)]
struct TrackingRequest {
    mode: TrackingMode,
    redirect: Option<Arc<Inbox>>,
    prefixes: Vec<Bytes>,
}

impl TrackingRequest {
    fn parse(inboxes: &Inboxes, args: &[&[u8]]) -> Result<Self> {
        let mut args = Args::new(args);
        let mut request = Self::default();
        while let Some(keyword) = args.keyword() {
            match keyword.as_bytes() {
                b"REDIRECT" if request.redirect.is_some() => {
                    return Err(Error::fixed("ERR A client can only redirect to a single other client"));
                }
                b"REDIRECT" => {
                    let unknown = Error::fixed("ERR The client ID you want redirect to does not exist");
                    request.redirect = Some(inboxes.get(args.integer()? as u64).ok_or(unknown)?);
                }
                b"BCAST" => request.mode.by_prefix = true,
                b"OPTIN" => request.mode.opt_in = true,
                b"OPTOUT" => request.mode.opt_out = true,
                b"NOLOOP" => request.mode.no_loop = true,
                b"PREFIX" => request.prefixes.push(Bytes::copy_from_slice(args.value()?)),
                _ => return Err(Error::SYNTAX),
            }
        }
        Ok(request)
    }

    fn check(&self, old: Option<TrackingMode>, old_prefixes: &[Bytes]) -> Result {
        let TrackingMode { by_prefix, opt_in, opt_out, .. } = self.mode;
        let refuse = |why: &str| Err(Error::rejected(format!("ERR {why}")));
        let switch = "before disabling tracking for this client, and then re-enabling it with a different mode.";
        if !by_prefix && !self.prefixes.is_empty() {
            return refuse("PREFIX option requires BCAST mode to be enabled");
        } else if old.is_some_and(|old| old.by_prefix != by_prefix) {
            return refuse(&format!("You can't switch BCAST mode on/off {switch}"));
        } else if by_prefix && (opt_in || opt_out) {
            return refuse("OPTIN and OPTOUT are not compatible with BCAST");
        } else if opt_in && opt_out {
            return refuse("You can't specify both OPTIN mode and OPTOUT mode");
        } else if old.is_some_and(|old| old.opt_in && opt_out || old.opt_out && opt_in) {
            return refuse(&format!("You can't switch OPTIN/OPTOUT mode {switch}"));
        } else if old_prefixes.len() + self.prefixes.len() > MAX_PREFIXES {
            return refuse(&format!("a connection can track at most {MAX_PREFIXES} prefixes"));
        }
        for (index, prefix) in self.prefixes.iter().enumerate() {
            for (others, what) in [(old_prefixes, "an existing"), (&self.prefixes[index + 1..], "another provided")] {
                if let Some(other) = others.iter().find(|other| other.starts_with(prefix) || prefix.starts_with(other))
                {
                    let [prefix, other] = [prefix, other].map(|text| excerpt(text, 128));
                    let rule = "Prefixes for a single client must not overlap.";
                    return refuse(&format!("Prefix '{prefix}' overlaps with {what} prefix '{other}'. {rule}"));
                }
            }
        }
        Ok(())
    }
}

impl Tracking {
    fn prefixes(&self) -> &[Bytes] {
        self.broadcast.as_ref().map_or(&[], |broadcast| &broadcast.prefixes)
    }

    fn redirect(&self) -> Option<Arc<Inbox>> {
        self.tracker.redirect.lock().clone()
    }
}

async fn switch(
    Request { args, session, .. }: Request<'_>,
    inboxes: &Inboxes,
    hub: &Arc<Hub>,
    views: &Arc<Views>,
) -> Result<Value> {
    let request = TrackingRequest::parse(inboxes, &borrow(&args[3..]))?;
    session.tracking = match Keyword::new(&args[2]).as_bytes() {
        b"ON" => Some(Box::new(switch_on(session, request, inboxes, hub, views).await?)),
        b"OFF" => None,
        _ => return Err(Error::SYNTAX),
    };
    Ok(Value::from(Kind::Status("OK".into())))
}

/// Turns tracking on, or changes its options. Keys and prefixes that are already tracked stay tracked.
async fn switch_on(
    session: &Session,
    request: TrackingRequest,
    inboxes: &Inboxes,
    hub: &Arc<Hub>,
    views: &Arc<Views>,
) -> Result<Tracking> {
    let old = session.tracking.as_deref();
    let old_prefixes = old.map_or(&[][..], Tracking::prefixes);
    request.check(old.map(|old| old.mode), old_prefixes)?;
    let tracker = old.map_or_else(|| Tracker::new(inboxes.open(session.id)), |old| old.tracker.clone());
    let prefixes = match request.prefixes.is_empty() {
        true => vec![Bytes::new()],
        false => [old_prefixes, &request.prefixes].concat(),
    };
    if request.mode.by_prefix {
        prefixes.iter().try_for_each(|prefix| session.caller.check_name(prefix, false))?;
    }
    let broadcast = match request.mode.by_prefix {
        true => Some(Broadcast::start(hub, views, tracker.clone(), prefixes).await?),
        false => None,
    };
    *tracker.redirect.lock() = request.redirect;
    Ok(Tracking { tracker, mode: request.mode, broadcast, is_reversed: false })
}

fn caching(context: &mut Context<'_>, reply: &mut dyn Reply) -> Result {
    let tracking = context.session.tracking.as_mut().ok_or(Error::fixed(
        "ERR CLIENT CACHING can be called only when the client is in tracking mode with OPTIN or OPTOUT mode enabled",
    ))?;
    let (is_allowed, word, mode) = match Keyword::new(context.args[2]).as_bytes() {
        b"YES" => (tracking.mode.opt_in, "YES", "OPTIN"),
        b"NO" => (tracking.mode.opt_out, "NO", "OPTOUT"),
        _ => return Err(Error::SYNTAX),
    };
    if !is_allowed {
        let message = format!("ERR CLIENT CACHING {word} is only valid when tracking is enabled in {mode} mode.");
        return Err(Error::rejected(message));
    }
    tracking.is_reversed = true;
    reply.ok();
    Ok(())
}

fn get_redirect(context: &mut Context<'_>, reply: &mut dyn Reply) -> Result {
    let id = |tracking: &Tracking| tracking.redirect().map_or(0, |target| target.id as i64);
    reply.integer(context.session.tracking.as_deref().map_or(-1, id));
    Ok(())
}

fn info(context: &mut Context<'_>, reply: &mut dyn Reply) -> Result {
    let tracking = context.session.tracking.as_deref();
    let (mode, is_reversed) = tracking.map(|tracking| (tracking.mode, tracking.is_reversed)).unwrap_or_default();
    let flags = [
        ("on", tracking.is_some()),
        ("off", tracking.is_none()),
        ("bcast", mode.by_prefix),
        ("optin", mode.opt_in),
        ("caching-yes", mode.opt_in && is_reversed),
        ("optout", mode.opt_out),
        ("caching-no", mode.opt_out && is_reversed),
        ("noloop", mode.no_loop),
        ("broken_redirect", tracking.and_then(Tracking::redirect).is_some_and(|target| target.is_closed())),
    ];
    let flags = flags.iter().filter(|(_, is_set)| *is_set);
    let prefixes = tracking.map(|tracking| tracking.prefixes().to_vec()).unwrap_or_default();
    reply.map(3);
    reply.string("flags");
    reply.set(flags.clone().count());
    flags.for_each(|(name, _)| reply.string(name));
    reply.string("redirect");
    get_redirect(context, reply)?;
    reply.string("prefixes");
    reply.array(prefixes.len());
    prefixes.iter().for_each(|prefix| reply.data(prefix));
    Ok(())
}
