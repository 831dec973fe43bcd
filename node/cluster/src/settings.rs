//! The cluster-wide settings: their defaults, their text forms, and the timeouts that derive from them.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::str::FromStr;
use std::time::Duration;

use ringcache_base::clock::Millis;
use ringcache_base::limits::{Limits, exact_size};
use ringcache_base::text;
use ringcache_proto::{size, v1};
use ringcache_store::{Eviction, PrefixRules};
use serde::{Deserialize, Serialize};

use crate::{EventClasses, Level};

const MAX_REPLICAS: u8 = 4;
/// The level is stored among the settings, because only there does the first release keep a field that it does not know.
const LEVEL_ENTRY: &str = "feature-level";
const WEIGHT_UNIT_ENTRY: &str = "weight-unit";

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Ack {
    Async,
    Sync,
}

impl Ack {
    /// Reads the number of a protobuf `Ack`. The result is `None` if that is unspecified.
    #[inline]
    pub fn from_wire(number: i32) -> Result<Option<Self>, &'static str> {
        match v1::Ack::try_from(number) {
            Ok(v1::Ack::Unspecified) => Ok(None),
            Ok(v1::Ack::Async) => Ok(Some(Self::Async)),
            Ok(v1::Ack::Sync) => Ok(Some(Self::Sync)),
            _ => Err("ERR unknown ack"),
        }
    }
}

impl From<Ack> for v1::Ack {
    fn from(ack: Ack) -> Self {
        match ack {
            Ack::Async => Self::Async,
            Ack::Sync => Self::Sync,
        }
    }
}

/// The cluster-wide settings. They are stored as the text of their flags, so a release can add one freely.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(from = "BTreeMap<String, String>", into = "BTreeMap<String, String>")]
pub struct Settings {
    /// How many followers each slot has.
    pub replicas: u8,
    pub ack: Ack,
    /// Writes are refused with fewer in-sync copies than this, the primary's included.
    pub min_copies: u8,
    pub eviction: Eviction,
    /// The share of its memory above which a node evicts in the background.
    pub high_water_percent: u8,
    /// The share of a node's memory that pinned keys may take, their copies included.
    pub pin_quota_percent: u8,
    /// The share of a node's memory past which the databases that do not evict take no more writes.
    pub no_evict_quota_percent: u8,
    pub prefixes: PrefixRules,
    pub failure_timeout_ms: Millis,
    /// How long a node that is down keeps its place on the ring.
    pub heal_delay_ms: Millis,
    /// How long a slot with no copy up waits before it restarts empty. `None` means for ever.
    pub loss_grace_ms: Option<Millis>,
    /// How many bytes a second one node may send to build new copies.
    pub copy_rate: u64,
    /// How long a script may run.
    pub script_timeout_ms: Millis,
    /// Whether a `MULTI` block with keys of several slots is run slot by slot, rather than refused.
    pub split_transactions: bool,
    pub keyspace_events: EventClasses,
    /// Commands that take this long enter the slow log.
    pub slow_us: Option<u64>,
    pub slow_log_len: usize,
    pub limits: Limits,
    /// The cluster's feature level, which no operator can set.
    pub level: Level,
    /// A node that was given no weight has one of 1 for this much memory, which the cluster's founder had. In a cluster
    /// that the first release founded, every such node has a weight of 1. No operator can set this.
    pub weight_unit_bytes: Option<u64>,
    /// The settings of a later release, which this release carries along unchanged.
    unknown: BTreeMap<String, String>,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            replicas: 1,
            ack: Ack::Async,
            min_copies: 1,
            eviction: Eviction::default(),
            high_water_percent: 99,
            pin_quota_percent: 25,
            no_evict_quota_percent: 50,
            prefixes: PrefixRules::default(),
            failure_timeout_ms: 1000,
            heal_delay_ms: 5000,
            loss_grace_ms: Some(15_000),
            copy_rate: 256 << 20,
            script_timeout_ms: 1000,
            split_transactions: true,
            keyspace_events: EventClasses::default(),
            slow_us: Some(10_000),
            slow_log_len: 128,
            limits: Limits::DEFAULT,
            level: Level::FIRST,
            weight_unit_bytes: None,
            unknown: BTreeMap::new(),
        }
    }
}

impl Settings {
    /// Returns each setting's name and value, in the form that [`set`](Self::set) reads.
    pub fn entries(&self) -> impl Iterator<Item = (&'static str, String)> + use<> {
        let exact = |us: u64| humantime::format_duration(Duration::from_micros(us)).to_string().replace(' ', "");
        let span = |ms: Millis| exact(1000 * ms);
        let own = [
            ("replicas", self.replicas.to_string()),
            ("ack", if self.ack == Ack::Sync { "sync" } else { "async" }.into()),
            ("min-copies", self.min_copies.to_string()),
            ("eviction", self.eviction.to_string()),
            ("high-water", format!("{}%", self.high_water_percent)),
            ("pin-quota", format!("{}%", self.pin_quota_percent)),
            ("no-evict-quota", format!("{}%", self.no_evict_quota_percent)),
            ("prefixes", self.prefixes.to_string()),
            ("failure-timeout", span(self.failure_timeout_ms)),
            ("heal-delay", span(self.heal_delay_ms)),
            ("loss-grace", self.loss_grace_ms.map_or("never".into(), span)),
            ("copy-rate", exact_size(self.copy_rate)),
            ("script-timeout", span(self.script_timeout_ms)),
            ("split-transactions", if self.split_transactions { "yes" } else { "no" }.into()),
            ("notify-keyspace-events", self.keyspace_events.to_string()),
            ("slowlog-threshold", self.slow_us.map_or("never".into(), exact)),
            ("slowlog-max-len", self.slow_log_len.to_string()),
        ];
        own.into_iter().chain(self.limits.entries())
    }

    /// Returns every setting that an operator can set, including those of a later release.
    pub fn by_name(&self) -> BTreeMap<String, String> {
        let known = self.entries().map(|(name, value)| (name.to_owned(), value));
        self.unknown.clone().into_iter().chain(known).collect()
    }

    /// Sets one setting from its text. The error says what the value should have been.
    pub fn set(&mut self, name: &str, value: &str) -> Result<(), String> {
        let value = value.trim();
        match name {
            "replicas" => self.replicas = number(value, 0, MAX_REPLICAS)?,
            "ack" if value.eq_ignore_ascii_case("async") => self.ack = Ack::Async,
            "ack" if value.eq_ignore_ascii_case("sync") => self.ack = Ack::Sync,
            "ack" => return Err("expected async or sync".into()),
            "min-copies" => self.min_copies = number(value, 1, MAX_REPLICAS + 1)?,
            "eviction" => self.eviction = value.parse()?,
            "high-water" => self.high_water_percent = percent(value, 50, 100)?,
            "pin-quota" => self.pin_quota_percent = percent(value, 0, 75)?,
            "no-evict-quota" => self.no_evict_quota_percent = percent(value, 1, 90)?,
            "prefixes" => self.prefixes = value.parse()?,
            "failure-timeout" => self.failure_timeout_ms = duration_ms(value, "200ms", "1m")?,
            "heal-delay" => self.heal_delay_ms = duration_ms(value, "0s", "1day")?,
            "loss-grace" if value.eq_ignore_ascii_case("never") => self.loss_grace_ms = None,
            "loss-grace" => {
                self.loss_grace_ms = Some(duration_ms(value, "1s", "1day").map_err(|why| why + ", or never")?)
            }
            "copy-rate" => match size::parse(value.trim_end_matches("/s"))? {
                ..65536 => return Err("expected at least 64KiB".into()),
                rate => self.copy_rate = rate,
            },
            "script-timeout" => self.script_timeout_ms = duration_ms(value, "10ms", "1m")?,
            "split-transactions" => self.split_transactions = yes_or_no(value)?,
            "notify-keyspace-events" => self.keyspace_events = value.parse()?,
            "slowlog-threshold" if value.eq_ignore_ascii_case("never") => self.slow_us = None,
            "slowlog-threshold" => {
                self.slow_us = Some(duration(value, "0s", "1h").map_err(|why| why + ", or never")?.as_micros() as u64)
            }
            "slowlog-max-len" => self.slow_log_len = number(value, 0, 4096)?,
            _ => {
                let unknown = || {
                    Err(text::unknown_setting(
                        &ringcache_base::excerpt(name.as_bytes(), 64),
                        Self::default().entries().map(|(known, _)| known),
                    ))
                };
                return self.limits.set(name, value).unwrap_or_else(unknown);
            }
        }
        Ok(())
    }

    /// Checks the settings against each other.
    pub fn check(&self) -> Result<(), String> {
        if self.min_copies > self.replicas + 1 {
            let (min, replicas) = (self.min_copies, self.replicas);
            return Err(format!("min-copies {min} would refuse every write with replicas {replicas}"));
        }
        Ok(())
    }

    /// Returns how often nodes show signs of life, to the voters and on replication links.
    pub fn heartbeat_ms(&self) -> Millis {
        self.failure_timeout_ms / 8
    }

    /// Returns the length of a primary's lease. It is shorter than the failure timeout, so that a dead primary's lease
    /// has run out by the time the primary is replaced.
    pub fn lease_ms(&self) -> Millis {
        self.failure_timeout_ms * 8 / 10
    }

    /// Returns `loss-grace`, raised if necessary so that an election fits well within it.
    pub(crate) fn effective_loss_grace_ms(&self) -> Option<Millis> {
        self.loss_grace_ms.map(|grace| grace.max(5 * self.failure_timeout_ms))
    }

    /// Returns how long an answer from the Raft leader lets a node serve. The rest of the grace period allows for clock
    /// drift, and for a leader that has been deposed and does not know it yet.
    pub fn quorum_lease_ms(&self) -> Option<Millis> {
        self.effective_loss_grace_ms().map(|grace| grace * 9 / 10 - self.failure_timeout_ms)
    }

    /// Returns how long a request waits for its slot to be served.
    pub fn hold_ms(&self) -> Millis {
        4 * self.failure_timeout_ms.max(1000)
    }

    /// Returns how long slow work may keep a node's request threads busy before the node counts as stuck, and is replaced.
    pub fn max_stall_ms(&self) -> Millis {
        (10 * self.failure_timeout_ms).max(2 * self.script_timeout_ms)
    }
}

fn number<T: Copy + Display + FromStr + PartialOrd>(text: &str, min: T, max: T) -> Result<T, String> {
    text.parse()
        .ok()
        .filter(|number| (min..=max).contains(number))
        .ok_or(format!("expected a number from {min} to {max}"))
}

fn percent(text: &str, min: u8, max: u8) -> Result<u8, String> {
    let percent = number(text.trim_end_matches('%').trim_end(), min, max);
    percent.map_err(|_| format!("expected a whole percentage from {min}% to {max}%"))
}

fn yes_or_no(text: &str) -> Result<bool, String> {
    match text.to_ascii_lowercase().as_str() {
        "yes" | "true" | "on" => Ok(true),
        "no" | "false" | "off" => Ok(false),
        _ => Err("expected yes or no".into()),
    }
}

fn duration_ms(text: &str, min: &str, max: &str) -> Result<Millis, String> {
    duration(text, min, max).map(|span| span.as_millis() as Millis)
}

fn duration(text: &str, min: &str, max: &str) -> Result<Duration, String> {
    let parse = |text: &str| humantime::parse_duration(text).ok();
    let span = parse(text).filter(|&span| (parse(min)..=parse(max)).contains(&Some(span)));
    span.ok_or(format!("expected a duration from {min} to {max}, such as 1500ms"))
}

impl From<BTreeMap<String, String>> for Settings {
    fn from(mut entries: BTreeMap<String, String>) -> Self {
        let level = entries.remove(LEVEL_ENTRY).and_then(|text| text.parse().ok()).map_or(Level::FIRST, Level);
        let weight_unit_bytes = entries.remove(WEIGHT_UNIT_ENTRY).and_then(|text| text.parse().ok());
        let mut settings = Self { level, weight_unit_bytes, ..Self::default() };
        entries.retain(|name, value| settings.set(name, value).is_err());
        Self { unknown: entries, ..settings }
    }
}

impl From<Settings> for BTreeMap<String, String> {
    fn from(settings: Settings) -> Self {
        let mut entries = settings.by_name();
        entries.extend((settings.level > Level::FIRST).then(|| (LEVEL_ENTRY.to_owned(), settings.level.to_string())));
        entries.extend(settings.weight_unit_bytes.map(|bytes| (WEIGHT_UNIT_ENTRY.to_owned(), bytes.to_string())));
        entries
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn settings_survive_storage_and_keep_what_a_later_release_added() {
        let stored = [("failure-timeout", "1s500ms"), ("loss-grace", "never"), ("copy-rate", "100001"), ("novel", "1")];
        let settings = Settings::from(BTreeMap::from(stored.map(|(name, value)| (name.to_owned(), value.to_owned()))));
        assert_eq!((settings.failure_timeout_ms, settings.loss_grace_ms, settings.copy_rate), (1500, None, 100_001));
        let again: BTreeMap<String, String> = settings.into();
        assert!(stored.iter().all(|(name, value)| again[*name] == *value));
    }
}
