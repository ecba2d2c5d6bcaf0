//! What the watch can decide about one agent: an action to take, or a concern to report.

use std::time::Duration;

use chrono::{DateTime, Utc};

use crate::runtime::state::State;

#[derive(Clone, Debug, PartialEq)]
pub enum WatchAction {
    Interrupt(State),
    Restart(State),
    /// After this kind of error.
    Continue(State),
    Compact,
    HandOff,
    TrustFolder,
    Deliver,
    AnnounceMail,
}

/// What only a person can mend.
#[derive(Clone, Debug, PartialEq)]
pub enum WatchConcern {
    Approval,
    Dialog,
    Stuck(State),
    Polling,
    WaitCancelled,
    LimitNotWaited,
    LongLimit(DateTime<Utc>),
    EndlessLimit,
    ApiErrors,
    ContextFull,
    DraftInTheWay,
    TakesNoInput,
    Exited,
    Unrecognised,
}

#[derive(Debug, Default, PartialEq)]
pub struct WatchResponse {
    pub action: Option<WatchAction>,
    pub concern: Option<WatchConcern>,
    pub look_again_in: Option<Duration>,
}
