//! The tables and keys of town.toml, with their defaults.

use std::collections::BTreeMap;
use std::num::NonZeroU32;
use std::time::Duration;

use serde::de::Error as _;
use serde::{Deserialize, Deserializer};
use toml::Spanned;

use super::fleet::FleetSettings;
use super::safety::{MemorySettings, RigSettings, StuckSettings};
use crate::town::toml_file::{CommandLine, Period, delay, period};

const MINUTE: Duration = Duration::from_secs(60);
const STALE: Duration = Duration::from_secs(5 * 60);
const VERY_STALE: Duration = Duration::from_secs(15 * 60);

#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    pub daemon: DaemonSettings,
    pub boot: BootSettings,
    pub deacon: DeaconSettings,
    pub restart: RestartPolicy,
    pub recovery: RecoveryPolicy,
    pub agents: BTreeMap<Spanned<String>, AgentSettings>,
    pub memory: MemorySettings,
    pub stuck: StuckSettings,
    pub rigs: BTreeMap<Spanned<String>, RigSettings>,
    pub notify: NotifySettings,
    pub retention: Retention,
    pub fleet: Option<FleetSettings>,
}

/// How many of the newest are kept.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Retention {
    pub events: NonZeroU32,
    pub read_mail: NonZeroU32,
}

impl Default for Retention {
    fn default() -> Self {
        let kept = const { NonZeroU32::new(100_000).unwrap() };
        Self { events: kept, read_mail: kept }
    }
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct DaemonSettings {
    #[serde(deserialize_with = "period")]
    pub tick: Duration,
}

impl Default for DaemonSettings {
    fn default() -> Self {
        Self { tick: 3 * MINUTE }
    }
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct BootSettings {
    pub runtime: RuntimeName,
    pub command: Option<CommandLine>,
    pub args: Vec<String>,
    pub env: Environment,
    #[serde(deserialize_with = "period")]
    pub timeout: Duration,
    #[serde(deserialize_with = "period")]
    pub marker_ttl: Duration,
}

impl Default for BootSettings {
    fn default() -> Self {
        Self {
            runtime: RuntimeName::default(),
            command: None,
            args: Vec::new(),
            env: Environment::default(),
            timeout: 2 * MINUTE,
            marker_ttl: 5 * MINUTE,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct DeaconSettings {
    pub runtime: RuntimeName,
    pub command: Option<CommandLine>,
    pub args: Vec<String>,
    pub env: Environment,
    #[serde(deserialize_with = "period")]
    pub cycle: Duration,
    /// How many returns of `patrol --until-attention` one conversation sees.
    pub handoff_after: NonZeroU32,
    pub(super) stale: Option<Spanned<Period>>,
    pub(super) very_stale: Option<Spanned<Period>>,
}

impl Default for DeaconSettings {
    fn default() -> Self {
        Self {
            runtime: RuntimeName::default(),
            command: None,
            args: Vec::new(),
            env: Environment::default(),
            cycle: MINUTE / 2,
            handoff_after: const { NonZeroU32::new(20).unwrap() },
            stale: None,
            very_stale: None,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Thresholds {
    pub stale: Duration,
    pub very_stale: Duration,
}

impl DeaconSettings {
    /// A default gives way to the threshold that is set, so that the two stay in order.
    pub fn thresholds(&self) -> Thresholds {
        let given = |period: &Option<Spanned<Period>>| period.as_ref().map(|period| period.get_ref().0);
        let stale = given(&self.stale);
        let very_stale = given(&self.very_stale);
        let stale = stale.unwrap_or(very_stale.map_or(STALE, |very_stale| very_stale.min(STALE)));
        Thresholds { stale, very_stale: very_stale.unwrap_or(VERY_STALE.max(stale)) }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct RestartPolicy {
    #[serde(deserialize_with = "delay")]
    pub backoff: Duration,
    pub limit: NonZeroU32,
    #[serde(deserialize_with = "period")]
    pub window: Duration,
    #[serde(deserialize_with = "period")]
    pub hold: Duration,
}

impl Default for RestartPolicy {
    fn default() -> Self {
        let limit = const { NonZeroU32::new(5).unwrap() };
        Self { backoff: Duration::from_secs(2), limit, window: 15 * MINUTE, hold: 30 * MINUTE }
    }
}

/// When an agent CLI is told to go on after a usage limit or an API error.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct RecoveryPolicy {
    pub continue_after_limit: bool,
    #[serde(deserialize_with = "delay")]
    pub limit_grace: Duration,
    #[serde(deserialize_with = "period")]
    pub limit_backoff: Duration,
    #[serde(deserialize_with = "delay")]
    pub stagger: Duration,
    #[serde(deserialize_with = "period")]
    pub error_backoff: Duration,
    pub error_tries: u32,
}

impl Default for RecoveryPolicy {
    fn default() -> Self {
        Self {
            continue_after_limit: true,
            limit_grace: MINUTE,
            limit_backoff: MINUTE,
            stagger: Duration::from_secs(10),
            error_backoff: MINUTE / 4,
            error_tries: 8,
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct AgentSettings {
    pub runtime: RuntimeName,
    pub command: Option<CommandLine>,
    pub args: Vec<String>,
    pub dir: Option<String>,
    pub prompt: Option<String>,
    pub env: Environment,
    pub restart: RestartWhen,
    pub stall_after: Option<Period>,
    pub memory_limit: Option<Size>,
    pub trust_folder: bool,
    pub adopt: Option<AdoptedPane>,
}

/// The name of an agent CLI's runtime, or `builtin`.
#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(transparent)]
pub struct RuntimeName(pub(super) Option<Spanned<String>>);

impl RuntimeName {
    pub(super) const BUILTIN: &str = "builtin";

    pub fn cli(&self) -> Option<&str> {
        self.0.as_ref().map(|name| name.get_ref().as_str()).filter(|name| *name != Self::BUILTIN)
    }
}

/// A pane of the user's own tmux.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct AdoptedPane {
    pub socket: String,
    pub pane: String,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum RestartWhen {
    #[default]
    Always,
    OnFailure,
    Never,
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct NotifySettings {
    pub desktop: bool,
    pub command: Option<CommandLine>,
    pub webhook: Option<WebAddress>,
}

impl Default for NotifySettings {
    fn default() -> Self {
        Self { desktop: true, command: None, webhook: None }
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Environment(pub BTreeMap<String, String>);

impl<'de> Deserialize<'de> for Environment {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let pairs = BTreeMap::<String, String>::deserialize(deserializer)?;
        let is_unfit = |(name, value): &(&String, &String)| {
            name.is_empty() || name.contains(['=', '\0']) || value.contains('\0')
        };
        match pairs.iter().find(is_unfit) {
            Some((name, _)) => Err(D::Error::custom(format!(
                "the variable {name:?} cannot be set: its name is empty or has an `=`, or it holds a NUL"
            ))),
            None => Ok(Environment(pairs)),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(try_from = "String")]
pub struct Size(pub u64);

impl TryFrom<String> for Size {
    type Error = String;

    fn try_from(text: String) -> Result<Size, String> {
        let size = text.trim().parse::<bytesize::ByteSize>();
        size.map(|size| Size(size.0))
            .map_err(|_| format!("`{text}` is not a size; write one like 512MiB or 2GiB"))
    }
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(try_from = "String")]
pub struct WebAddress(pub String);

impl WebAddress {
    pub(super) fn is_readable_in_transit(&self) -> bool {
        self.0.parse::<http::Uri>().is_ok_and(|uri| uri.scheme_str() == Some("http") && !is_on_loopback(&uri))
    }
}

pub fn is_on_loopback(uri: &http::Uri) -> bool {
    let host = uri.host().unwrap_or_default().trim_matches(['[', ']']);
    host == "localhost" || host.parse::<std::net::IpAddr>().is_ok_and(|ip| ip.is_loopback())
}

impl TryFrom<String> for WebAddress {
    type Error = &'static str;

    // The address stays out of the message: a webhook's path is its secret.
    fn try_from(text: String) -> Result<WebAddress, Self::Error> {
        match text.trim().parse::<http::Uri>() {
            Ok(uri) if matches!(uri.scheme_str(), Some("http" | "https")) => {
                Ok(WebAddress(text.trim().into()))
            }
            Ok(_) | Err(_) => Err("this must be an address that starts with https:// or http://"),
        }
    }
}
