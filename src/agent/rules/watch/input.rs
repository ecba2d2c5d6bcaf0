//! The input to the watch's decision about one agent: the observed facts and the settings.

use std::time::Duration;

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};

use super::stall::ProgressSigns;
use crate::agent::model::turns::calls::RepetitionKind;
use crate::runtime::screen::reset::LimitReset;
use crate::runtime::screen::rules::Detail;
use crate::runtime::state::State;
use crate::town::config::RecoveryPolicy;

/// One observation of an agent, reduced to what the watch's rules need.
#[derive(Clone, Debug, Default)]
pub struct WatchInput {
    /// A name that differs from one run to the next.
    pub run: String,
    pub state: State,
    pub detail: Detail,
    /// Whether the agent should be making progress: a turn is in progress, or a plain command is running.
    pub is_busy: bool,
    /// Whether the agent is busy with something that outlasts a turn's end: a subagent, or a stop hook.
    pub is_busy_after_turn: bool,
    /// Whether the conversation itself is in a turn that keys could end.
    pub is_spending: bool,
    pub is_adopted: bool,
    pub keyboard: Keyboard,
    /// Whether the screen shows a folder-trust dialog that `gt` could answer.
    pub offers_trust: bool,
    /// Whether the dialog on the screen is one that a person at the terminal is using.
    pub is_menu_of_person: bool,
    /// The question that is open, if the state is `Approval` or `Dialog`.
    pub question: Option<QuestionIdentity>,
    /// When the usage limit on the screen ends.
    pub reset: Option<LimitReset>,
    /// A value that changes with every new message to the agent.
    pub turn: String,
    /// The number of turns that this run has finished well. `None` if nothing reports them.
    pub turns_done: Option<u64>,
    /// When the agent's last turn ended, in this run or an earlier one, if it ended well.
    pub last_turn_done_at: Option<DateTime<Utc>>,
    /// A count that rises whenever the model answers or a tool call ends.
    pub steps: u64,
    pub signs: ProgressSigns,
    pub repetition: Option<RepetitionKind>,
    /// The error that the last turn failed with, if a retry cannot fix it.
    pub permanent_error: Option<String>,
    pub is_suspended: bool,
    /// How long ago the submit key failed to send a message, if none has been sent since.
    pub submit_failed: Option<Duration>,
    /// Whether a nudge is waiting to be typed, or has been pasted and not yet sent.
    pub has_queue: bool,
    /// The id of the newest nudge that is waiting. A later nudge has a higher id.
    pub newest_nudge: Option<i64>,
    /// Whether the text in the input box is a message that `gt` has pasted.
    pub shows_own_paste: bool,
    /// Whether the agent has unread mail that it has not been notified of.
    pub has_unannounced_mail: bool,
}

/// What tells one question from the next, so that each gets exactly one alert.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct QuestionIdentity {
    /// The name of the request, as in `Question::request`.
    pub request: String,
    /// A fingerprint of what the screen shows. It is empty if the options cannot be read.
    pub shown: String,
    /// Whether the name comes from a hook.
    pub is_hooked: bool,
}

impl QuestionIdentity {
    /// Returns true if this is still the `earlier` question. A CLI may draw a question before its hook has run, which
    /// then gives the request another name.
    pub fn continues(&self, earlier: &QuestionIdentity) -> bool {
        let may_look_alike = self.shown == earlier.shown || self.shown.is_empty() || earlier.shown.is_empty();
        self.request == earlier.request || (may_look_alike && self.is_hooked != earlier.is_hooked)
    }
}

/// Whether `gt` may press keys in the agent's terminal.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Keyboard {
    /// Pressing keys is safe.
    #[default]
    Free,
    /// Pressing keys is unsafe: the input box holds a draft, or the screen shows no input box that `gt` recognises.
    NotOurs,
    /// The agent runs headless, so it has no terminal.
    None,
}

/// The settings that say what the watch may do about one agent, and when.
pub struct WatchPolicy {
    /// How long the agent may make no progress. `None` if it is never checked for stalls.
    pub stall_after: Option<Duration>,
    pub recovery: RecoveryPolicy,
    /// The `restart.hold` setting, which is also the wait before a failed login is retried.
    pub hold: Duration,
    /// Whether the agent has work to do even when no message is waiting.
    pub is_always_needed: bool,
    pub may_restart: bool,
    pub may_hand_off: bool,
    /// Whether `gt` may answer a folder-trust dialog.
    pub trusts_folder: bool,
    /// Whether the runtime has a command that compacts the conversation.
    pub can_compact: bool,
}
