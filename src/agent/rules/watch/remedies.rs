//! Choosing the remedy for a stuck agent, and following up an interruption. This module does no I/O.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::input::{Keyboard, WatchInput, WatchPolicy};
use super::response::{WatchAction, WatchConcern, WatchResponse};
use super::{RECHECK_SOON, WatchState};
use crate::agent::model::turns::calls::RepetitionKind;
use crate::os::moment::Moment;
use crate::runtime::state::State;

/// How long a CLI may take to end its turn after the keys of an interruption.
const STOPS_WITHIN: Duration = Duration::from_secs(15);
/// How long after an interruption its nudge is still sent. Later, the text in the input box may be a person's.
pub const FINISH_INTERRUPT_WITHIN: Duration = Duration::from_secs(2 * 60);

/// A way to get a stuck agent working again, the milder one first.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Remedy {
    Interrupt,
    Restart,
}

impl WatchState {
    /// Chooses the next remedy for a stuck agent, or reports the agent if no remedy is left or allowed.
    pub(super) fn respond_to_stuck(
        &self,
        stuck: State,
        input: &WatchInput,
        policy: &WatchPolicy,
    ) -> WatchResponse {
        let action = match (self.remedy.map(|(remedy, _)| remedy), input.keyboard) {
            (_, Keyboard::Free)
                if input.repetition == Some(RepetitionKind::RefusedStops) && !self.is_halted =>
            {
                Some(WatchAction::Halt)
            }
            (_, Keyboard::NotOurs) | (Some(Remedy::Restart), _) => None,
            (None, Keyboard::Free) => Some(WatchAction::Interrupt(stuck)),
            (None, Keyboard::None) | (Some(Remedy::Interrupt), _) => {
                policy.may_restart.then_some(WatchAction::Restart(stuck))
            }
        };
        WatchResponse {
            concern: action.is_none().then_some(WatchConcern::Stuck(stuck)),
            action,
            ..WatchResponse::default()
        }
    }

    /// Lets the next stall get an interruption again, because the agent has gone on without being told what was wrong. A
    /// CLI may begin a turn by itself at once, to report on a background command. This is done only once, so that an agent
    /// that can never be told is still restarted.
    pub(super) fn discount_interrupt(&mut self) {
        if matches!(self.remedy, Some((Remedy::Interrupt, _))) && !self.has_discounted_interrupt {
            self.remedy = None;
            self.has_discounted_interrupt = true;
        }
    }

    /// Decides what to do about an interruption that has got no nudge, if there is one. The patrol that began it was
    /// killed, or could not write. It is forgotten if the turn ends by itself, and counts as not tried if it goes on.
    pub(super) fn finish_interrupt(&mut self, input: &WatchInput, now: Moment) -> Option<WatchResponse> {
        let (stuck, began) = self.unfinished_interrupt?;
        let has_ended_well = input.last_turn_done_at > Some(began.wall);
        match input.state {
            State::Unknown => return None,
            _ if has_ended_well
                || input.state.is_waiting()
                || now.since(began) >= FINISH_INTERRUPT_WITHIN => {}
            _ if !input.is_busy => {
                return Some(WatchResponse {
                    action: Some(WatchAction::FinishInterrupt(stuck)),
                    ..WatchResponse::default()
                });
            }
            _ if now.since(began) < STOPS_WITHIN => {
                return Some(WatchResponse {
                    check_again_in: Some(RECHECK_SOON),
                    ..WatchResponse::default()
                });
            }
            // The turn may have needed more keys, so it is too early for a restart.
            _ => self.remedy = None,
        }
        self.unfinished_interrupt = None;
        None
    }
}
