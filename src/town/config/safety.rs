//! The tables of town.toml for rigs, stuck workers and memory, with their defaults.

use std::fmt;
use std::num::NonZeroU32;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use toml::Spanned;

use super::path_pattern::PathPattern;
use super::schema::{AgentSettings, Size, WebAddress};
use crate::town::toml_file::{CommandLine, Period};

/// The definitions of the common CI services, and the file that says who must review.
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

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct RigSettings {
    pub repo: Spanned<String>,
    pub base: Option<String>,
    pub api_url: Option<WebAddress>,
    /// Lets our gate stand in where GitHub's plan has no protection, and only there.
    #[serde(default)]
    pub own_gate: bool,
    #[serde(default)]
    pub required_checks: Vec<String>,
    /// The checks that count neither against the base nor against a pull request, such as a dependency bot's.
    #[serde(default)]
    pub ignore_checks: Vec<String>,
    red_samples: Option<NonZeroU32>,
    green_samples: Option<NonZeroU32>,
    pub merge_method: Option<MergeMethod>,
    pub path: Option<String>,
    label: Option<String>,
    max_workers: Option<u32>,
    #[serde(default = "on")]
    pub auto_review: bool,
    #[serde(default = "on")]
    pub auto_address: bool,
    #[serde(default = "on")]
    pub auto_merge: bool,
    step_limit: Option<Period>,
    max_attempts: Option<u32>,
    min_free_memory: Option<Size>,
    min_free_disk: Option<Size>,
    pub verify: Option<CommandLine>,
    /// A worker's change to one of these waits for a person's approval.
    #[serde(default = "protected_by_default")]
    pub protected_paths: Vec<PathPattern>,
    pub(super) worker: Option<AgentSettings>,
    pub witness: Option<AgentSettings>,
    pub refinery: Option<AgentSettings>,
}

fn on() -> bool {
    true
}

fn protected_by_default() -> Vec<PathPattern> {
    PROTECTED_BY_DEFAULT.iter().filter_map(|pattern| pattern.to_string().try_into().ok()).collect()
}

impl RigSettings {
    /// `None` unless the rig has all that a worker needs.
    pub fn worker(&self) -> Option<&AgentSettings> {
        let can_run = |it: &&AgentSettings| it.runtime.cli().is_some() || it.command.is_some();
        self.worker.as_ref().filter(|it| self.path.is_some() && it.adopt.is_none()).filter(can_run)
    }

    pub fn label(&self) -> &str {
        self.label.as_deref().unwrap_or("gt:ready")
    }

    pub fn max_workers(&self) -> usize {
        self.max_workers.unwrap_or(3) as usize
    }

    pub fn step_limit(&self) -> Duration {
        self.step_limit.map_or(Duration::from_secs(3600), |period| period.0)
    }

    pub fn max_attempts(&self) -> u32 {
        self.max_attempts.unwrap_or(3)
    }

    pub fn min_free_memory(&self) -> u64 {
        self.min_free_memory.map_or(512 << 20, |size| size.0)
    }

    pub fn min_free_disk(&self) -> u64 {
        self.min_free_disk.map_or(1 << 30, |size| size.0)
    }

    pub fn red_samples(&self) -> u32 {
        self.red_samples.map_or(2, NonZeroU32::get)
    }

    pub fn green_samples(&self) -> u32 {
        self.green_samples.map_or(1, NonZeroU32::get)
    }
}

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

/// How long a worker may stay in each status before the overseer is told.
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
    /// Until the overseer is told again.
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

#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct MemorySettings {
    pub limit: Size,
    pub action: MemoryAction,
}

impl Default for MemorySettings {
    fn default() -> Self {
        Self { limit: Size(2 << 30), action: MemoryAction::Report }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum MemoryAction {
    Report,
    Stop,
}
