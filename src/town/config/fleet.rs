//! The `[fleet]` table of town.toml, with its defaults.

use std::fmt;
use std::num::{NonZeroU8, NonZeroU32};
use std::str::FromStr;
use std::time::Duration;

use serde::Deserialize;
use toml::Spanned;

use super::schema::{Environment, RuntimeName, Size};
use super::web_address;
use crate::town::toml_file::{CommandLine, Period, TomlError, delay, period};

/// The default of `fleet.name`.
pub const DEFAULT_FLEET: &str = "gt";
/// The default of `fleet.heartbeat`.
pub const HEARTBEAT: Duration = Duration::from_secs(30);
/// The default of `fleet.drain_timeout`.
pub const DRAIN_TIMEOUT: Duration = Duration::from_secs(5 * 60);
/// The default of `fleet.idle_timeout`.
pub const IDLE_TIMEOUT: Duration = Duration::from_secs(2 * 60);
/// The default of `fleet.host_timeout`.
pub const HOST_TIMEOUT: Duration = Duration::from_secs(90);
/// The default of `fleet.max_bundle`.
pub const MAX_BUNDLE: u64 = 64 << 20;
/// The lower limit of `fleet.bundle_storage`.
const SMALLEST_BUNDLE_STORAGE: u64 = 1 << 20;
/// The lower limit of `fleet.heartbeat`. NATS cannot expire a message sooner than this.
const SHORTEST_HEARTBEAT: Duration = Duration::from_millis(100);

/// The `[fleet]` table, which sends the workers' steps to other machines through NATS.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct FleetSettings {
    pub url: NatsServers,
    pub(super) name: Option<Spanned<String>>,
    /// The path of the NATS credentials file.
    pub credentials: Option<String>,
    /// The path of the CA certificate with which the server is verified.
    pub ca: Option<String>,
    /// The path of the TLS client certificate.
    pub cert: Option<String>,
    /// The path of that certificate's private key.
    pub key: Option<String>,
    heartbeat: Option<Spanned<Period>>,
    host_timeout: Option<Spanned<Period>>,
    /// How long a host may keep running its jobs after SIGTERM.
    pub drain_timeout: Option<Period>,
    /// How long an ephemeral host waits for a job before it exits.
    pub idle_timeout: Option<Period>,
    max_attempts: Option<NonZeroU32>,
    replicas: Option<NonZeroU8>,
    max_bundle: Option<Size>,
    bundle_storage: Option<Size>,
    pub ephemeral: Option<EphemeralSettings>,
}

impl FleetSettings {
    /// The fleet's name, which tells it from other towns' fleets on the same server.
    pub fn name(&self) -> &str {
        self.name.as_ref().map_or(DEFAULT_FLEET, |name| name.get_ref())
    }

    /// How often each host sends a heartbeat.
    pub fn heartbeat(&self) -> Duration {
        self.heartbeat.as_ref().map_or(HEARTBEAT, |period| period.get_ref().0)
    }

    /// How long a host may be silent before the town drops it and reassigns its jobs.
    pub fn host_timeout(&self) -> Duration {
        self.host_timeout.as_ref().map_or(HOST_TIMEOUT, |period| period.get_ref().0)
    }

    /// How many attempts at one step may be lost to hosts that die before the worker fails.
    pub fn max_attempts(&self) -> u32 {
        self.max_attempts.map_or(3, NonZeroU32::get)
    }

    /// The number of replicas of each JetStream stream.
    pub fn replicas(&self) -> usize {
        self.replicas.map_or(1, |count| count.get().into())
    }

    /// The size in bytes of the largest git bundle that travels between the town and a host.
    pub fn max_bundle(&self) -> u64 {
        self.max_bundle.map_or(MAX_BUNDLE, |size| size.0)
    }

    /// How many bytes JetStream sets aside for the bundles that are on their way.
    pub fn bundle_storage(&self) -> u64 {
        self.bundle_storage
            .map_or(self.max_bundle().saturating_mul(4).max(SMALLEST_BUNDLE_STORAGE), |size| size.0)
    }

    pub fn has_certificates(&self) -> bool {
        self.ca.is_some() || self.cert.is_some()
    }

    pub(super) fn check(&self) -> Result<(), TomlError> {
        if let Some(name) = &self.name {
            check_fleet_name(name.get_ref()).map_err(|why| TomlError::at(name.span(), why))?;
        }
        if let Some(given) = self.heartbeat.as_ref().filter(|_| self.heartbeat() < SHORTEST_HEARTBEAT) {
            return Err(TomlError::at(given.span(), "heartbeat must be at least 100ms"));
        }
        if let Some(given) = self.host_timeout.as_ref().or(self.heartbeat.as_ref())
            && self.host_timeout() < 2 * self.heartbeat()
        {
            let [timeout, heartbeat] =
                [self.host_timeout(), self.heartbeat()].map(crate::text::duration_text);
            let why = format!(
                "host_timeout ({timeout}) must be at least twice heartbeat ({heartbeat}), \
                 or one late heartbeat would evict a host"
            );
            return Err(TomlError::at(given.span(), why));
        }
        if self.bundle_storage() < self.max_bundle().saturating_mul(2).max(SMALLEST_BUNDLE_STORAGE) {
            return Err(TomlError::anywhere(
                "fleet.bundle_storage must be at least twice max_bundle, and 1MiB",
            ));
        }
        if self.cert.is_some() != self.key.is_some() {
            return Err(TomlError::anywhere("[fleet] needs both cert and key, or neither"));
        }
        self.url.check_certificates(self.has_certificates()).map_err(TomlError::anywhere)?;
        let judge = self.ephemeral.as_ref().and_then(|it| it.judge.as_ref());
        if judge.is_some_and(|judge| judge.runtime.cli().is_none() && judge.command.is_none()) {
            return Err(TomlError::anywhere("[fleet.ephemeral.judge] needs a runtime or a command"));
        }
        Ok(())
    }
}

/// Checks that `name` is fit to be a part of NATS subjects and stream names, and returns it.
pub fn check_fleet_name(name: &str) -> Result<String, String> {
    let is_plain = |c: char| c.is_ascii_alphanumeric() || matches!(c, '_' | '-');
    match (1..=64).contains(&name.len()) && name.chars().all(is_plain) {
        true => Ok(name.into()),
        false => Err(format!("{name:?} cannot be a name: use up to 64 letters, digits, `_` and `-`")),
    }
}

/// The `[fleet.ephemeral]` table, which lets the town start temporary hosts on demand.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct EphemeralSettings {
    /// The command that starts one host and then returns.
    pub command: CommandLine,
    /// The time limit for that command.
    #[serde(default = "minute", deserialize_with = "period")]
    pub timeout: Duration,
    /// The minimum time between two starts.
    #[serde(default = "minute", deserialize_with = "delay")]
    pub cooldown: Duration,
    /// How long a host that was started and has not joined counts towards `max_hosts`.
    #[serde(default = "half_hour", deserialize_with = "period")]
    pub join_timeout: Duration,
    /// How many jobs may wait before a host is started.
    #[serde(default)]
    pub threshold: u32,
    max_hosts: Option<NonZeroU32>,
    heavy_label: Option<String>,
    /// The model or program that decides whether an issue is heavy, and so needs an ephemeral host.
    pub judge: Option<JudgeSettings>,
}

fn minute() -> Duration {
    Duration::from_secs(60)
}

fn half_hour() -> Duration {
    30 * minute()
}

impl EphemeralSettings {
    /// The most ephemeral hosts that may be in the fleet, or on their way to it, at once.
    pub fn max_hosts(&self) -> usize {
        self.max_hosts.map_or(10, |count| count.get() as usize)
    }

    /// The label that marks an issue as needing an ephemeral host.
    pub fn heavy_label(&self) -> &str {
        self.heavy_label.as_deref().unwrap_or("gt:heavy")
    }
}

/// The `[fleet.ephemeral.judge]` table: the agent CLI or program that is asked whether an issue is heavy.
#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct JudgeSettings {
    pub runtime: RuntimeName,
    pub command: Option<CommandLine>,
    pub args: Vec<String>,
    pub env: Environment,
}

/// The URL of a NATS server, or the URLs of a cluster, which are written with commas between them.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(try_from = "String")]
pub struct NatsServers(pub Vec<String>);

impl NatsServers {
    /// Whether any connection would be unencrypted and leave this machine. With a `ca` or a `cert`, the client insists
    /// on TLS whatever the scheme.
    pub fn is_readable_in_transit(&self, has_certificates: bool) -> bool {
        let is_plain = |uri: http::Uri| {
            matches!(uri.scheme_str(), Some("nats" | "ws")) && !web_address::is_on_loopback(&uri)
        };
        !has_certificates && self.uris().any(is_plain)
    }

    /// Fails if certificates are given for a `ws://` URL, which cannot use them.
    pub fn check_certificates(&self, has_certificates: bool) -> Result<(), &'static str> {
        match has_certificates && self.uris().any(|uri| uri.scheme_str() == Some("ws")) {
            true => Err("ws:// has no TLS, so it can use no ca or cert; its TLS form is wss://"),
            false => Ok(()),
        }
    }

    fn uris(&self) -> impl Iterator<Item = http::Uri> {
        self.0.iter().filter_map(|url| url.parse().ok())
    }
}

impl FromStr for NatsServers {
    type Err = &'static str;

    // The error messages do not quote the text, since it may hold a password.
    fn from_str(text: &str) -> Result<NatsServers, Self::Err> {
        if text.contains('@') {
            return Err("a NATS URL must hold no user, password or token; \
                 put them in a credentials file, or in GT_NATS_CREDENTIALS");
        }
        let urls = Vec::from_iter(text.split(',').map(|url| url.trim().to_owned()));
        let is_valid = |url: &String| {
            let uri = url.parse::<http::Uri>();
            uri.is_ok_and(|uri| matches!(uri.scheme_str(), Some("nats" | "tls" | "ws" | "wss")))
                && url.parse::<async_nats::ServerAddr>().is_ok()
        };
        match urls.iter().all(is_valid) {
            true => Ok(NatsServers(urls)),
            false => Err(
                "a NATS URL starts with nats://, tls://, ws:// or wss://, like tls://nats.example.com:4222",
            ),
        }
    }
}

impl TryFrom<String> for NatsServers {
    type Error = &'static str;

    fn try_from(text: String) -> Result<NatsServers, Self::Error> {
        text.parse()
    }
}

impl fmt::Display for NatsServers {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&self.0.join(","))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn plain_text_is_a_risk_only_beyond_loopback() {
        let is_risky = |text: &str| text.parse::<NatsServers>().unwrap().is_readable_in_transit(false);
        let safe = [
            "nats://127.0.0.1:4222",
            "ws://localhost",
            "nats://[::1]:1",
            "tls://a.example",
            "wss://a.example/nats",
        ];
        assert_eq!(safe.map(is_risky), [false; 5]);
        assert_eq!(
            ["nats://a.example", "ws://10.0.0.1:80", "nats://localhost, nats://a.example"].map(is_risky),
            [true; 3]
        );
        assert!(!"nats://a.example".parse::<NatsServers>().unwrap().is_readable_in_transit(true));
    }

    #[test]
    fn a_url_has_a_known_scheme_and_no_secret() {
        for text in [
            "",
            "a.example:4222",
            "https://a.example",
            "nats://",
            "nats://a:99999",
            "nats://a,",
            "nats://u:p@a",
        ] {
            assert!(text.parse::<NatsServers>().is_err(), "{text}");
        }
    }
}
