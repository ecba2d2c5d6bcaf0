//! Staggering the agents that continue after a shared limit or outage. If they all continued at once, they would hit
//! the limit again together.

use std::time::Duration;

use anyhow::Result;
use serde::{Deserialize, Serialize};

use crate::context::Context;
use crate::os::clock;
use crate::os::moment::Moment;
use crate::store::Document;

/// The time at which an agent was last allowed to continue.
#[derive(Default, Serialize, Deserialize)]
pub struct LastRelease(Option<Moment>);

impl Document for LastRelease {
    const KIND: &'static str = "stagger";
    const IS_REBUILT: bool = true;
}

/// The answer to an agent that asks for its turn to start or continue.
#[derive(Debug, PartialEq)]
pub enum TurnOutcome {
    /// The agent may go ahead, and the turn is now used up.
    Granted,
    /// The agent must ask again after this time.
    Wait(Duration),
}

/// Takes the next turn to continue, unless another agent took one less than `recovery.stagger` ago.
pub fn take_turn(context: &Context) -> Result<TurnOutcome> {
    context.store.update("town", |last: &mut LastRelease| {
        let now = clock::now();
        let wait = last.0.and_then(|last| now.remaining(last, context.config.settings.recovery.stagger));
        if wait.is_none() {
            last.0 = Some(now);
        }
        Ok(wait.map_or(TurnOutcome::Granted, TurnOutcome::Wait))
    })
}
