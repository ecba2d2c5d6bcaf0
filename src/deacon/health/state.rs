//! `health-check-state.json`: each agent's pings, replies, missed checks and force-kills.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Context as _, Result};
use chrono::{DateTime, Datelike, Utc};
use serde::{Deserialize, Serialize};

use crate::agent::model::record::{Run, RunId};
use crate::context::Context;
use crate::os::clock;
use crate::town::text_file;

/// The number of missed pings in a row after which an agent counts as unresponsive, by default.
pub const FAILURE_LIMIT: u32 = 3;
/// How long after a force-kill an agent may not be force-killed again, and by default is not pinged.
pub const COOLDOWN: Duration = Duration::from_secs(5 * 60);

/// The content of `deacon/health-check-state.json`.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct HealthState {
    last_updated: Time,
    /// Each agent's history, by address.
    pub agents: BTreeMap<String, AgentHealth>,
}

/// One agent's history of pings, replies and force-kills.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct AgentHealth {
    /// The agent's address.
    agent_id: String,
    pub last_ping_time: Time,
    pub last_response_time: Time,
    pub last_force_kill_time: Time,
    /// The number of pings missed in a row.
    pub consecutive_failures: u32,
    pub force_kill_count: u32,
    /// The run that missed the pings. A later run does not inherit the misses.
    run: Option<RunId>,
}

/// A time that is written as year 1 while it is unset, as Gas Town's readers expect.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Time(DateTime<Utc>);

impl Default for Time {
    fn default() -> Time {
        Time(DateTime::UNIX_EPOCH.with_year(1).unwrap_or_default())
    }
}

impl Time {
    /// How long ago this time was, or `None` if it is unset.
    pub fn ago(self) -> Option<Duration> {
        (self.0.year() > 1).then(|| clock::now().wall_since(self.0))
    }

    pub(super) fn now() -> Time {
        Time(Utc::now())
    }
}

impl HealthState {
    /// Reads the state file. A missing file is an empty state.
    pub fn read(context: &Context) -> Result<HealthState> {
        let path = context.town.health_check_file();
        let parse =
            || Ok(text_file::read_if_present(&path)?.map(|text| serde_json::from_str(&text)).transpose()?);
        let state: Result<Option<HealthState>> = parse();
        Ok(state
            .with_context(|| format!("cannot read {}; the next health check replaces it", path.display()))?
            .unwrap_or_default())
    }

    pub(super) fn of(context: &Context, address: &str) -> AgentHealth {
        HealthState::read(context).ok().and_then(|mut state| state.agents.remove(address)).unwrap_or_default()
    }

    /// Changes one agent's entry in the file, and returns its number of misses in a row afterwards.
    pub(super) fn update(
        context: &Context,
        address: &str,
        run: &Run,
        change: impl FnOnce(&mut AgentHealth),
    ) -> Result<u32> {
        let _lock = context.town.lock("health-check")?;
        // An unreadable file is replaced, since forgetting misses only delays a kill.
        let mut state = HealthState::read(context).unwrap_or_default();
        let agent = state.agents.entry(address.into()).or_default();
        agent.consecutive_failures = agent.misses_of(run);
        agent.agent_id = address.into();
        agent.run = Some(run.id.clone());
        change(agent);
        let failures = agent.consecutive_failures;
        state.last_updated = Time::now();
        text_file::write_json(&context.town.health_check_file(), &state)?;
        Ok(failures)
    }
}

impl AgentHealth {
    pub(super) fn cooldown_left(&self, cooldown: Duration) -> Option<Duration> {
        cooldown.checked_sub(self.last_force_kill_time.ago()?)
    }

    /// The number of pings that `run` has missed in a row.
    pub(super) fn misses_of(&self, run: &Run) -> u32 {
        if self.run.as_ref().is_none_or(|counted| *counted == run.id) { self.consecutive_failures } else { 0 }
    }
}
