//! The tables and keys of town.toml, with their defaults.

use std::collections::BTreeMap;
use std::num::NonZeroU32;
use std::path::Path;
use std::time::Duration;

use serde::de::Error as _;
use serde::{Deserialize, Deserializer};
use toml::Spanned;

use super::board::BoardSettings;
use super::budget::{Budget, ModelPrices};
use super::fleet::FleetSettings;
use super::notify::{IdleAfter, NotifySettings};
use super::safety::{MemorySettings, RigSettings, StuckSettings};
use crate::town::EMBEDDED_RUNTIMES;
use crate::town::toml_file::{CommandLine, Period, delay, period};

const MINUTE: Duration = Duration::from_secs(60);
const STALE: Duration = Duration::from_secs(5 * 60);
const VERY_STALE: Duration = Duration::from_secs(15 * 60);

/// The whole of town.toml, with one field for each top-level table.
#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    pub daemon: DaemonSettings,
    pub boot: BootSettings,
    pub deacon: DeaconSettings,
    pub restart: RestartPolicy,
    pub recovery: RecoveryPolicy,
    pub mail: MailSettings,
    pub agents: BTreeMap<Spanned<String>, AgentSettings>,
    pub memory: MemorySettings,
    pub budget: Option<Budget>,
    /// The user's own prices, by the name of the model.
    pub prices: BTreeMap<String, ModelPrices>,
    pub stuck: StuckSettings,
    pub rigs: BTreeMap<Spanned<String>, RigSettings>,
    pub notify: NotifySettings,
    pub board: BoardSettings,
    pub retention: Retention,
    pub fleet: Option<FleetSettings>,
}

/// The `[retention]` table, which limits how much history the database keeps.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Retention {
    /// How many of the newest events are kept.
    pub events: NonZeroU32,
    /// A read message or a closed escalation is deleted once this many newer ones exist.
    pub read_mail: NonZeroU32,
}

impl Default for Retention {
    fn default() -> Self {
        let kept = const { NonZeroU32::new(100_000).unwrap() };
        Self { events: kept, read_mail: kept }
    }
}

/// The `[daemon]` table.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct DaemonSettings {
    /// The time between two runs of Boot.
    #[serde(deserialize_with = "period")]
    pub tick: Duration,
    /// Whether the machine is kept from idle sleep while the town has work.
    pub keep_awake: bool,
}

impl Default for DaemonSettings {
    fn default() -> Self {
        Self { tick: 3 * MINUTE, keep_awake: true }
    }
}

/// The `[boot]` table.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct BootSettings {
    /// The agent CLI that Boot asks for a second opinion, if any.
    pub runtime: RuntimeName,
    /// A program to ask in place of a CLI. If `runtime` names a CLI, this is a wrapper for it.
    pub command: Option<CommandLine>,
    pub args: Vec<String>,
    pub env: Environment,
    /// The time after which the daemon kills a Boot.
    #[serde(deserialize_with = "period")]
    pub timeout: Duration,
    /// How long a Boot that is still running prevents the next one from starting.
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

/// The `[deacon]` table.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct DeaconSettings {
    /// The agent CLI that acts as the Deacon, if any.
    pub runtime: RuntimeName,
    /// A program to run as the Deacon. If `runtime` names a CLI, this is a wrapper for it.
    pub command: Option<CommandLine>,
    pub args: Vec<String>,
    pub env: Environment,
    /// The wait between two patrol cycles.
    #[serde(deserialize_with = "period")]
    pub cycle: Duration,
    /// How many times `patrol --until-attention` returns before the Deacon hands off to a new conversation.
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

/// The ages of the Deacon's heartbeat at which Boot acts.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Thresholds {
    /// The age at which Boot nudges a Deacon that has unread mail.
    pub stale: Duration,
    /// The age at which Boot tries to wake the Deacon, and then restarts it.
    pub very_stale: Duration,
}

impl DeaconSettings {
    /// The thresholds in effect. If only one is set, the other's default is adjusted to keep the two in order.
    pub fn thresholds(&self) -> Thresholds {
        let given = |period: &Option<Spanned<Period>>| period.as_ref().map(|period| period.get_ref().0);
        let stale = given(&self.stale);
        let very_stale = given(&self.very_stale);
        let stale = stale.unwrap_or(very_stale.map_or(STALE, |very_stale| very_stale.min(STALE)));
        Thresholds { stale, very_stale: very_stale.unwrap_or(VERY_STALE.max(stale)) }
    }
}

/// The `[restart]` table: how quickly and how often an agent that dies is restarted.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct RestartPolicy {
    /// The wait before the second restart. The first is immediate, and each later wait is twice the one before.
    #[serde(deserialize_with = "delay")]
    pub backoff: Duration,
    /// How many restarts are allowed within one `window` before the agent is held.
    pub limit: NonZeroU32,
    /// The period in which restarts are counted.
    #[serde(deserialize_with = "period")]
    pub window: Duration,
    /// How long a held agent waits before it gets one more try.
    #[serde(deserialize_with = "period")]
    pub hold: Duration,
}

impl Default for RestartPolicy {
    fn default() -> Self {
        let limit = const { NonZeroU32::new(5).unwrap() };
        Self { backoff: Duration::from_secs(2), limit, window: 15 * MINUTE, hold: 30 * MINUTE }
    }
}

/// The `[recovery]` table: when an agent CLI is told to continue after a usage limit or an API error.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct RecoveryPolicy {
    /// Whether to continue after a usage limit. Otherwise the limit is only reported.
    pub continue_after_limit: bool,
    /// How long after the limit's reset time to wait for the CLI to continue by itself.
    #[serde(deserialize_with = "delay")]
    pub limit_grace: Duration,
    /// The first wait when the CLI shows no reset time.
    #[serde(deserialize_with = "period")]
    pub limit_backoff: Duration,
    /// The minimum time between telling one agent to continue and telling the next.
    #[serde(deserialize_with = "delay")]
    pub stagger: Duration,
    /// The first wait after an API error.
    #[serde(deserialize_with = "period")]
    pub error_backoff: Duration,
    /// The number of tries without a successful turn after which the overseer is alerted.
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

/// The `[mail]` table: when agents that keep answering each other are braked.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct MailSettings {
    /// How many rounds of answers with no work between them are delivered. 0 turns the brake off.
    pub loop_rounds: u32,
    /// The time without a held message after which a brake ends.
    #[serde(deserialize_with = "period")]
    pub loop_quiet: Duration,
}

impl Default for MailSettings {
    fn default() -> Self {
        Self { loop_rounds: 10, loop_quiet: 30 * MINUTE }
    }
}

/// One agent's table: `[agents.NAME]`, or a rig's `worker`, `witness` or `refinery`.
#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct AgentSettings {
    pub runtime: RuntimeName,
    /// The program and its arguments. If `runtime` names a CLI, this is a wrapper for it.
    pub command: Option<CommandLine>,
    /// Arguments to add to the command line.
    pub args: Vec<String>,
    /// The agent's working folder, as it is written in the file.
    pub dir: Option<String>,
    /// The agent's task.
    pub prompt: Option<String>,
    pub env: Environment,
    /// The folders to search for programs before those of the town's own PATH, written like a PATH.
    pub path: Option<String>,
    pub restart: RestartWhen,
    /// How long the agent may make no progress before `gt` acts.
    pub stall_after: Option<Period>,
    /// The agent's own `notify.idle_after`.
    pub idle_after: Option<IdleAfter>,
    /// The agent's own memory limit, which overrides `memory.limit`.
    pub memory_limit: Option<Size>,
    /// The agent's own budget, which applies beside the town's. For a rig's workers, it is for each issue.
    pub budget: Option<Budget>,
    /// Whether `gt` answers yes when the CLI asks if it should trust the folder.
    pub trust_folder: bool,
    /// The pane of an adopted agent, which runs in the user's own tmux.
    pub adopt: Option<AdoptedPane>,
}

/// The programs that the first release takes for agent CLIs whatever their arguments are, as later ones must too.
const CLIS_OF_FIRST_RELEASE: [&str; 3] = ["claude", "codex", "gemini"];

impl AgentSettings {
    /// The runtime by which the agent is watched, or `None` for a plain command.
    pub fn runtime_name(&self) -> Option<&str> {
        self.runtime.cli().or(self.bare_cli())
    }

    /// The embedded runtime whose CLI the `command` runs, if the agent has no `runtime`. A command with a subcommand may
    /// be a server or another program of that name, such as `opencode serve` or Amazon's `copilot deploy`.
    pub fn bare_cli(&self) -> Option<&str> {
        let (program, args) =
            self.command.as_ref().filter(|_| self.runtime.cli().is_none())?.0.split_first()?;
        let name =
            Path::new(program).file_name()?.to_str().filter(|name| EMBEDDED_RUNTIMES.contains(name))?;
        let has_only_flags = args.first().is_none_or(|first| first.starts_with('-'));
        (has_only_flags || CLIS_OF_FIRST_RELEASE.contains(&name)).then_some(name)
    }
}

/// The value of a `runtime` key, if it is set: the name of an agent CLI's runtime, or `builtin`.
#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(transparent)]
pub struct RuntimeName(pub(super) Option<Spanned<String>>);

impl RuntimeName {
    pub(super) const BUILTIN: &str = "builtin";

    /// The agent CLI's runtime name, or `None` if the key is unset or is `builtin`.
    pub fn cli(&self) -> Option<&str> {
        self.0.as_ref().map(|name| name.get_ref().as_str()).filter(|name| *name != Self::BUILTIN)
    }
}

/// A pane of the user's own tmux.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct AdoptedPane {
    /// The path of the tmux server's socket.
    pub socket: String,
    /// tmux's id for the pane, like `%3`.
    pub pane: String,
}

/// When an agent that has exited is started again.
#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum RestartWhen {
    #[default]
    Always,
    /// After any end other than exit status 0.
    OnFailure,
    Never,
}

/// The value of an `env` key: additional environment variables.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Environment(pub BTreeMap<String, String>);

impl<'de> Deserialize<'de> for Environment {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let pairs = BTreeMap::<String, String>::deserialize(deserializer)?;
        let is_invalid = |(name, value): &(&String, &String)| {
            name.is_empty() || name.contains(['=', '\0']) || value.contains('\0')
        };
        match pairs.iter().find(is_invalid) {
            Some((name, _)) => Err(D::Error::custom(format!(
                "the variable {name:?} cannot be set: its name is empty or has an `=`, or it holds a NUL"
            ))),
            None => Ok(Environment(pairs)),
        }
    }
}

/// A number of bytes, written like `512MiB`.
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
