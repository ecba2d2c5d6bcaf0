//! The tables of town.toml for rigs, stuck workers and memory, with their defaults.

use std::fmt;
use std::num::NonZeroU32;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use toml::Spanned;

use super::schema::{AgentSettings, Size, WebAddress};
use crate::town::toml_file::{CommandLine, Period};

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
    /// Those that say nothing of the base's health, such as a dependency bot's.
    #[serde(default)]
    pub ignore_checks: Vec<String>,
    red_samples: Option<NonZeroU32>,
    green_samples: Option<NonZeroU32>,
    pub merge_method: Option<MergeMethod>,
    pub path: Option<String>,
    pub label: Option<String>,
    pub max_workers: Option<u32>,
    pub verify: Option<CommandLine>,
    pub worker: Option<AgentSettings>,
    pub witness: Option<AgentSettings>,
    pub refinery: Option<AgentSettings>,
}

impl RigSettings {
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
