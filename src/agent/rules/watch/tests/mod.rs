//! Tests of the watch's decisions over a series of checks. This file has the simulation that they share.

mod errors;
mod other_states;
mod stuck;

use std::time::Duration;

use super::WatchState;
use super::input::{Keyboard, WatchInput, WatchPolicy};
use super::response::{StallNudge, WatchAction, WatchConcern, WatchResponse};
use super::stall::ProgressSigns;
use crate::agent::model::turns::calls::RepetitionKind;
use crate::agent::rules::progress::OutputDigest;
use crate::os::moment::Moment;
use crate::runtime::screen::reset;
use crate::runtime::screen::rules::Detail;
use crate::runtime::state::State;
use crate::runtime::state::State::*;
use crate::town::config::RecoveryPolicy;

/// A simulated watch with the default policy and a `stall_after` of 100 s, whose actions all succeed.
struct WatchSimulation {
    watch: WatchState,
    policy: WatchPolicy,
    input: WatchInput,
    now: u64,
}

impl WatchSimulation {
    fn new(state: State) -> WatchSimulation {
        let policy = WatchPolicy {
            stall_after: Some(Duration::from_secs(100)),
            recovery: RecoveryPolicy::default(),
            hold: Duration::from_secs(1800),
            is_always_needed: false,
            may_restart: true,
            may_hand_off: true,
            trusts_folder: false,
            can_compact: true,
        };
        let signs =
            ProgressSigns { output: Some(OutputDigest::of("same", |_| false)), ..ProgressSigns::default() };
        let input = WatchInput { run: "first".into(), turns_done: Some(0), signs, ..WatchInput::default() };
        let mut simulation = WatchSimulation { watch: WatchState::default(), policy, input, now: 0 };
        simulation.shows(state);
        simulation
    }

    fn shows(&mut self, state: State) -> &mut WatchSimulation {
        self.input.state = state;
        self.input.is_busy = state == Working;
        self
    }

    fn check(&mut self) -> WatchResponse {
        if let Some(shown) = self.input.reset.as_ref().map(|reset| reset.shown.clone()) {
            self.limit(&shown);
        }
        let response = self.watch.respond(&self.input, &self.policy, Moment::at(self.now));
        response.action.iter().for_each(|action| self.watch.note_done(action, Moment::at(self.now)));
        response
    }

    /// Shows a usage-limit notice. The simulated clock starts at 08:00 UTC.
    fn limit(&mut self, notice: &str) {
        self.input.reset = reset::find(notice, Moment::at(self.now).wall, Some("UTC"));
    }

    /// Checks the agent for up to two days: every second at first, and then every minute. Returns the first action, and
    /// the seconds that passed before it.
    fn next_action(&mut self) -> Option<(WatchAction, u64)> {
        self.next_action_while(|_, _| {})
    }

    fn next_action_while(&mut self, change: impl Fn(&mut WatchInput, u64)) -> Option<(WatchAction, u64)> {
        let start = self.now;
        while self.now - start < 2 * 86_400 {
            change(&mut self.input, self.now);
            if let Some(action) = self.check().action {
                return Some((action, self.now - start));
            }
            self.now += if self.now - start < 4000 { 1 } else { 60 };
        }
        None
    }
}
