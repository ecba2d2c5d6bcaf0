//! How much the things in an overview should worry a person.

use serde::Serialize;

use crate::agent::observe::snapshot::AgentSnapshot;
use crate::runtime::state::State;

/// How much something should worry a person, with the worst first. It decides colours and sort order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Tone {
    Bad,
    /// Something may be wrong, or may recover by itself.
    Doubtful,
    Good,
    /// Neither good nor bad.
    Plain,
}

impl Tone {
    pub fn of_state(state: State) -> Tone {
        match state {
            State::Running | State::Working | State::Idle | State::Draft => Tone::Good,
            State::Stopped => Tone::Plain,
            State::Starting
            | State::Unknown
            | State::OverBudget
            | State::RateLimited
            | State::ApiError
            | State::ContextFull => Tone::Doubtful,
            State::Exited | State::Held | State::Stalled | State::Looping => Tone::Bad,
            State::Approval | State::Dialog | State::AuthError => Tone::Bad,
        }
    }

    /// The tone of the agent's state. An exit is not a problem if the agent was stopped on purpose, or has finished.
    pub fn of_agent(agent: &AgentSnapshot) -> Tone {
        match agent.state() {
            State::Exited if agent.is_at_rest() => Tone::Plain,
            state => Tone::of_state(state),
        }
    }
}
