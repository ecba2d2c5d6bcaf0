//! The tables of town.toml for rigs, stuck workers and memory, with their defaults.

use std::fmt;
use std::num::NonZeroU32;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use toml::Spanned;

use super::copied_path::CopiedPath;
use super::path_pattern::PathPattern;
use super::schema::{AgentSettings, Size};
use super::web_address::WebAddress;
use crate::town::toml_file::{CommandLine, Period};

/// The default of `protected_paths`: the definitions of the common CI services, and the file that says who must review.
const PROTECTED_BY_DEFAULT: [&str; 17] = [
    ".github/workflows/",
    ".github/actions/",
    "CODEOWNERS",
    "/.ci/",
    ".circleci/",
    ".buildkite/",
    ".semaphore/",
    ".woodpecker*",
    ".gitlab-ci.yml",
    ".travis.yml",
    ".drone.yml",
    ".cirrus.yml",
    "*appveyor.yml",
    "azure-pipelines.y*ml",
    "bitbucket-pipelines.yml",
    "cloudbuild.y*ml",
    "Jenkinsfile",
];

/// A `[rigs.NAME]` table: a GitHub repository that `gt` checks and merges into.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct RigSettings {
    /// The repository, as `owner/name`.
    pub repo: Spanned<String>,
    /// The branch to merge into, or `None` for the repository's default branch.
    pub base: Option<String>,
    /// The address of GitHub's API, or `None` for github.com's.
    pub api_url: Option<WebAddress>,
    /// The GitHub App as which `gt` acts, or `None` to use a person's token.
    pub app: Option<AppSettings>,
    /// Whether `gt`'s merge gate may replace branch protection. This applies only if the GitHub plan offers none.
    #[serde(default)]
    pub own_gate: bool,
    /// The checks that the gate requires in addition to those that GitHub requires.
    #[serde(default)]
    pub required_checks: Vec<String>,
    /// The checks that count neither against the base nor against a pull request, such as a dependency bot's.
    #[serde(default)]
    pub ignore_checks: Vec<String>,
    red_samples: Option<NonZeroU32>,
    green_samples: Option<NonZeroU32>,
    /// How to merge, or `None` for the first method that the repository allows.
    pub merge_method: Option<MergeMethod>,
    /// The local clone to which workers add their worktrees.
    pub path: Option<String>,
    label: Option<String>,
    max_workers: Option<u32>,
    /// Whether an agent reviews each change. Otherwise the worker waits for a person's review.
    #[serde(default = "on")]
    pub auto_review: bool,
    /// Whether the agent responds to review comments. Otherwise the worker waits for a person.
    #[serde(default = "on")]
    pub auto_address: bool,
    /// Whether the worker merges its pull request. Otherwise it waits for a person to do so.
    #[serde(default = "on")]
    pub auto_merge: bool,
    step_limit: Option<Period>,
    max_attempts: Option<u32>,
    min_free_memory: Option<Size>,
    min_free_disk: Option<Size>,
    /// A command that gets a new worktree ready, for example by installing dependencies.
    pub setup: Option<CommandLine>,
    /// The files of the clone that are copied into each worktree, and never published.
    #[serde(default)]
    pub copy: Vec<CopiedPath>,
    /// A command that must pass before each push.
    pub verify: Option<CommandLine>,
    /// The paths to which a worker's change must wait for a person's approval.
    #[serde(default = "protected_by_default")]
    pub protected_paths: Vec<PathPattern>,
    pub(super) worker: Option<AgentSettings>,
    /// An optional agent that is woken when one of the rig's workers is stuck, loops or has failed.
    pub witness: Option<AgentSettings>,
    /// An optional agent that is woken when the base turns red, and prepares a repair for a person.
    pub refinery: Option<AgentSettings>,
}

/// A `[rigs.NAME.app]` table: a GitHub App that is installed on the repository.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct AppSettings {
    pub id: AppId,
    /// The path of the PEM file with the App's private key.
    pub key_file: String,
}

/// Either of the two ids by which GitHub knows an App.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(untagged, expecting = "id must be the App's id, such as 12345, or its client id")]
pub enum AppId {
    Number(u64),
    Client(String),
}

impl fmt::Display for AppId {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            AppId::Number(id) => id.fmt(f),
            AppId::Client(id) => id.fmt(f),
        }
    }
}

fn on() -> bool {
    true
}

fn protected_by_default() -> Vec<PathPattern> {
    PROTECTED_BY_DEFAULT.iter().filter_map(|pattern| pattern.to_string().try_into().ok()).collect()
}

impl RigSettings {
    /// The settings of the workers' agent, or `None` if the rig lacks something that a worker needs.
    pub fn worker(&self) -> Option<&AgentSettings> {
        let can_run = |it: &&AgentSettings| it.runtime.cli().is_some() || it.command.is_some();
        self.worker.as_ref().filter(|it| self.path.is_some() && it.adopt.is_none()).filter(can_run)
    }

    /// The label of the issues that workers take.
    pub fn label(&self) -> &str {
        self.label.as_deref().unwrap_or("gt:ready")
    }

    /// The most workers at one time, including those that are only waiting.
    pub fn max_workers(&self) -> usize {
        self.max_workers.unwrap_or(3) as usize
    }

    /// The time limit for one step of a worker.
    pub fn step_limit(&self) -> Duration {
        self.step_limit.map_or(Duration::from_secs(3600), |period| period.0)
    }

    /// How many times a worker's agent is asked to deal with each kind of problem, such as failed CI.
    pub fn max_attempts(&self) -> u32 {
        self.max_attempts.unwrap_or(3)
    }

    /// The bytes of memory that must be free before an issue is claimed.
    pub fn min_free_memory(&self) -> u64 {
        self.min_free_memory.map_or(512 << 20, |size| size.0)
    }

    /// The bytes of disk space that must be free before an issue is claimed.
    pub fn min_free_disk(&self) -> u64 {
        self.min_free_disk.map_or(1 << 30, |size| size.0)
    }

    /// How many failing CI samples in a row mark the base as red.
    pub fn red_samples(&self) -> u32 {
        self.red_samples.map_or(2, NonZeroU32::get)
    }

    /// How many passing CI samples in a row clear that mark.
    pub fn green_samples(&self) -> u32 {
        self.green_samples.map_or(1, NonZeroU32::get)
    }
}

/// One of GitHub's ways to merge a pull request.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum MergeMethod {
    Merge,
    Squash,
    Rebase,
}

impl fmt::Display for MergeMethod {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.serialize(f)
    }
}

/// The `[stuck]` table: how long a worker may stay in each status before the overseer is alerted. `None` means no
/// limit.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct StuckSettings {
    pub claimed: Period,
    pub implementing: Option<Period>,
    pub verifying: Period,
    pub waiting_ci: Period,
    pub fixing_ci: Period,
    pub resolving_conflict: Period,
    pub waiting_review: Period,
    pub in_review: Period,
    pub waiting_address: Period,
    pub in_address: Period,
    pub waiting_merge: Option<Period>,
    pub merging: Period,
    /// How long to wait before alerting again about a worker that is still stuck.
    pub repeat: Period,
}

impl Default for StuckSettings {
    fn default() -> Self {
        let minutes = |count: u64| Period(Duration::from_secs(count * 60));
        Self {
            claimed: minutes(5),
            implementing: None,
            verifying: minutes(30),
            waiting_ci: minutes(60),
            fixing_ci: minutes(30),
            resolving_conflict: minutes(30),
            waiting_review: minutes(60),
            in_review: minutes(30),
            waiting_address: minutes(60),
            in_address: minutes(30),
            waiting_merge: None,
            merging: minutes(30),
            repeat: minutes(24 * 60),
        }
    }
}

/// The `[memory]` table.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct MemorySettings {
    /// The memory limit for each agent that has no `memory_limit` of its own.
    pub limit: Size,
    pub action: MemoryAction,
}

impl Default for MemorySettings {
    fn default() -> Self {
        Self { limit: Size(2 << 30), action: MemoryAction::Report }
    }
}

/// What happens to an agent that exceeds its memory limit.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum MemoryAction {
    /// The agent is reported, and keeps running.
    Report,
    /// The agent is also stopped, until a person starts it again.
    Stop,
}
