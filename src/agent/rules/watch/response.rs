//! What the watch can decide about one agent: an action to take, or a concern to report.

use std::time::Duration;

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};

use crate::runtime::state::State;

/// Something that the watch does to an agent.
#[derive(Clone, Debug, PartialEq)]
pub enum WatchAction {
    /// Interrupt and nudge an agent that is stuck in this state.
    Interrupt(State),
    /// Nudge an agent that was stuck in this state, and was interrupted by a patrol that did not get to nudge it.
    FinishInterrupt(State),
    /// Interrupt a turn that a stop hook keeps going. No nudge follows, because that would start the loop again.
    Halt,
    /// Interrupt the turn of an agent that is over budget.
    StopSpending,
    /// Let a suspended CLI run again.
    Resume,
    /// Restart an agent that is stuck in this state.
    Restart(State),
    /// Tell the agent to continue after this kind of error.
    Continue(State),
    /// Compact a conversation whose context is full.
    Compact,
    /// Replace a conversation whose context is full with a new one.
    HandOff,
    /// Answer the folder-trust dialog.
    TrustFolder,
    /// Type the queued nudges.
    Deliver,
    /// Tell the agent that it has unread mail.
    AnnounceMail,
}

/// A problem that only a person can fix.
#[derive(Clone, Debug, PartialEq)]
pub enum WatchConcern {
    /// The CLI is waiting for an approval.
    Approval,
    /// The CLI is waiting at a dialog.
    Dialog,
    /// The agent is stalled or looping, and no further remedy is left or allowed.
    Stuck(State),
    /// The agent keeps repeating the same tool calls, slowly.
    Polling,
    /// `gt` has interrupted a turn that a stop hook would not let end.
    Halted,
    /// A turn has failed with this error, which a retry cannot fix.
    PermanentError(String),
    /// The CLI has been retrying a request for very long.
    EndlessRetries,
    /// The CLI is suspended, and `gt` may not or cannot let it run again.
    Suspended,
    /// The submit key does not send messages.
    CannotSubmit,
    /// A person cancelled the CLI's automatic continue after a usage limit.
    WaitCancelled,
    /// The agent has reached a usage limit, and `recovery.continue_after_limit` is off.
    LimitNotWaited,
    /// The usage limit lasts unusually long, until this time.
    LongLimit(DateTime<Utc>),
    /// The agent is still rate limited after many retries.
    EndlessLimit,
    /// The agent still gets API errors after `recovery.error_tries` retries.
    ApiErrors,
    /// The context is full, compacting did not help or is not possible, and `gt` may not hand the agent off.
    ContextFull,
    /// A draft in the input box has been blocking messages for `stall_after`.
    DraftInTheWay,
    /// The agent appears idle, but accepts no message.
    TakesNoInput,
    /// The CLI has exited, and the daemon will not restart it: its pane shows a shell, or it is adopted.
    Exited,
    /// The agent's screen has been unrecognised or unreadable for `stall_after`.
    Unrecognised,
}

/// The watch's decision after one check of an agent.
#[derive(Debug, Default, PartialEq)]
pub struct WatchResponse {
    pub action: Option<WatchAction>,
    pub concern: Option<WatchConcern>,
    /// How soon the agent needs another check. `None` if the next cycle is soon enough.
    pub check_again_in: Option<Duration>,
    /// A nudge to drop if it is still waiting, because the stall that it is about has passed.
    pub outdated_nudge: Option<StallNudge>,
}

/// A nudge that tells an agent that it is stuck.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct StallNudge {
    /// The id of the stored nudge.
    pub id: i64,
    /// The id of the mail that holds the message which the interruption withdrew, if it withdrew one.
    pub withdrawn: Option<i64>,
}
