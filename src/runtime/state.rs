//! What an agent is doing, in one word.

use std::fmt;

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum State {
    Idle,
    /// Somebody's text is in the input box, or the CLI is in its shell mode.
    Draft,
    Working,
    Approval,
    Dialog,
    RateLimited,
    ApiError,
    AuthError,
    ContextFull,
    Exited,
    #[default]
    Unknown,
    // No screen shows those below.
    Starting,
    /// A plain command, of which no more is known.
    Running,
    Stalled,
    Looping,
    Held,
    Stopped,
}

impl State {
    pub fn can_be_on_a_screen(self) -> bool {
        use State::*;
        !matches!(self, Starting | Running | Stalled | Looping | Held | Stopped)
    }

    pub fn is_healthy(self) -> bool {
        matches!(self, State::Idle | State::Draft | State::Working | State::Running)
    }

    pub fn is_stuck(self) -> bool {
        matches!(self, State::Stalled | State::Looping)
    }

    /// Its last turn ended in this, or is being retried because of it.
    pub fn is_error(self) -> bool {
        matches!(self, State::RateLimited | State::ApiError | State::AuthError | State::ContextFull)
    }

    /// It waits for a person or for a time, and a restart would not help.
    pub fn is_waiting(self) -> bool {
        matches!(self, State::Approval | State::Dialog | State::RateLimited | State::AuthError)
    }
}

impl fmt::Display for State {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.pad(serde_json::json!(self).as_str().unwrap_or_default())
    }
}
