//! The state of a worker's agent as the patrol last found it. Reading this needs no tmux.

use anyhow::Result;
use chrono::{DateTime, Utc};

use crate::agent::model::record::Intent;
use crate::agent::observe::observer::Observer;
use crate::agent::rules::watch::WatchState;
use crate::context::Context;
use crate::os::moment::Moment;
use crate::runtime::state::State;

/// What a worker's agent is doing.
#[derive(Default)]
pub struct AgentStatus {
    pub state: State,
    /// When the state was first observed, if that is known.
    pub since: Option<Moment>,
    /// When the agent's usage limit ends, if it has reached one and the time is known.
    pub reset_at: Option<DateTime<Utc>>,
    /// The message of the agent's error, if no retry can fix that.
    pub permanent_error: Option<String>,
}

impl AgentStatus {
    pub fn read(context: &Context, address: &str) -> Result<AgentStatus> {
        let agent = Observer::new(context).without_tmux().at(address)?;
        let watch = context.store.get::<WatchState>(address)?.filter(|watch| watch.run == agent.run_name());
        Ok(match (agent.exit_error(), watch) {
            _ if agent.record.intent != Intent::Run => {
                AgentStatus { state: State::Stopped, ..AgentStatus::default() }
            }
            _ if agent.over_budget.is_some() => {
                AgentStatus { state: State::OverBudget, ..AgentStatus::default() }
            }
            (Some(error), _) => AgentStatus {
                state: error.state,
                since: agent.record.ending().map(|ending| ending.at),
                reset_at: error.reset_at,
                permanent_error: error.permanent.clone(),
            },
            (None, Some(watch)) => {
                let failures = watch.failure_series.filter(|_| watch.state.is_error());
                let reset_at = failures.as_ref().and_then(|it| Some(it.reset.as_ref()?.at));
                AgentStatus {
                    state: watch.stuck.unwrap_or(watch.state),
                    since: watch.since,
                    reset_at: reset_at.filter(|_| watch.state == State::RateLimited),
                    permanent_error: failures.and_then(|failures| failures.permanent_error),
                }
            }
            (None, None) => {
                let state = if agent.living_run().is_some() { State::Running } else { State::Starting };
                AgentStatus { state, ..AgentStatus::default() }
            }
        })
    }

    /// Whether the agent waits for a person or for a set time, which does not count against its step's time limit.
    pub fn is_waiting(&self) -> bool {
        self.state.is_waiting() || matches!(self.state, State::Draft | State::Stopped)
    }

    /// The state, with the end of a usage limit. The time is in UTC, since another machine may show it.
    pub fn describe(&self) -> String {
        let until = self.reset_at.map(|at| at.format(" until %b %-d %H:%M UTC").to_string());
        format!("{}{}", self.state, until.unwrap_or_default())
    }
}
