//! What the watch knows of one agent when it decides: the facts and the settings.

use std::time::Duration;

use super::stall::ProgressSigns;
use crate::agent::model::activity::Repetition;
use crate::runtime::screen::reset::LimitReset;
use crate::runtime::screen::rules::Detail;
use crate::runtime::state::State;
use crate::town::config::RecoveryPolicy;

#[derive(Clone, Debug, Default)]
pub struct WatchInput {
    pub run: String,
    pub state: State,
    pub detail: Detail,
    /// It should be working.
    pub is_busy: bool,
    pub is_adopted: bool,
    pub keyboard: Keyboard,
    pub offers_trust: bool,
    pub reset: Option<LimitReset>,
    /// Changes with every new message to it.
    pub turn: String,
    /// `None` without hooks.
    pub turns_done: Option<u64>,
    pub tools_done: u64,
    pub signs: ProgressSigns,
    pub repetition: Repetition,
    pub has_queue: bool,
    pub has_unannounced_mail: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Keyboard {
    #[default]
    Free,
    /// A draft is in the box, or the screen is one that we do not know.
    NotOurs,
    /// It runs headless.
    None,
}

pub struct WatchPolicy {
    pub stall_after: Option<Duration>,
    pub recovery: RecoveryPolicy,
    pub hold: Duration,
    /// It has work to do even when no message waits.
    pub is_always_needed: bool,
    pub may_restart: bool,
    pub may_hand_off: bool,
    pub trusts_folder: bool,
    pub can_compact: bool,
}
