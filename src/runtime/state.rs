//! The states that an agent can be in.

use std::fmt;

use serde::{Deserialize, Serialize};

/// What an agent is doing, in one word.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum State {
    /// The input box is empty, or a headless CLI is between turns.
    Idle,
    /// Somebody's text is in the input box, or the CLI is in its shell mode.
    Draft,
    /// A turn is in progress.
    Working,
    /// The CLI is asking for permission to do something.
    Approval,
    /// The CLI is showing some other question or a menu.
    Dialog,
    /// The agent has reached a usage limit.
    RateLimited,
    /// A request to the model's provider failed.
    ApiError,
    /// The provider refused the key or the login.
    AuthError,
    /// The conversation no longer fits in the model's context window.
    ContextFull,
    /// The process has ended, or the agent's pane shows a shell.
    Exited,
    /// The agent could not be observed, or its screen is not recognised.
    #[default]
    Unknown,
    // The states below are never read from a screen.
    Starting,
    /// A plain command is alive, and nothing more is known about it.
    Running,
    /// The agent should be working, but has made no progress for too long.
    Stalled,
    /// The agent keeps repeating the same tool call.
    Looping,
    /// The agent has crashed so often that `gt` is waiting before it tries again.
    Held,
    /// A budget that covers the agent is used up, so its turn is interrupted and it gets no messages.
    OverBudget,
    /// The agent was stopped on purpose, or has not been started.
    Stopped,
}

impl State {
    /// Completes a sentence about an agent in this state, like "is idle" or "has exited".
    pub fn as_predicate(self) -> String {
        match self {
            State::Exited => "has exited".into(),
            State::Draft => "has a draft in its input box".into(),
            State::Approval => "is waiting for an approval".into(),
            State::OverBudget => "is over budget".into(),
            State::Dialog => "is waiting at a dialog".into(),
            State::ApiError | State::AuthError | State::ContextFull | State::Unknown => {
                format!("is in the state {self}")
            }
            _ => format!("is {self}"),
        }
    }

    pub fn can_be_on_a_screen(self) -> bool {
        use State::*;
        !matches!(self, Starting | Running | Stalled | Looping | Held | OverBudget | Stopped)
    }

    pub fn is_healthy(self) -> bool {
        matches!(self, State::Idle | State::Draft | State::Working | State::Running)
    }

    pub fn is_stuck(self) -> bool {
        matches!(self, State::Stalled | State::Looping)
    }

    /// Returns true if the agent's last turn ended in an error, or is being retried because of one.
    pub fn is_error(self) -> bool {
        matches!(self, State::RateLimited | State::ApiError | State::AuthError | State::ContextFull)
    }

    /// Returns true if the agent is waiting for a person or for a set time, so that a restart would not help.
    pub fn is_waiting(self) -> bool {
        matches!(
            self,
            State::Approval | State::Dialog | State::RateLimited | State::AuthError | State::OverBudget
        )
    }
}

impl fmt::Display for State {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.pad(serde_json::json!(self).as_str().unwrap_or_default())
    }
}
