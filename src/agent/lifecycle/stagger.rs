//! Agents that share a limit are let go one at a time, or they would meet it again together.

use std::time::Duration;

use anyhow::Result;
use serde::{Deserialize, Serialize};

use crate::context::Context;
use crate::os::clock;
use crate::os::moment::Moment;
use crate::store::Document;

#[derive(Default, Serialize, Deserialize)]
pub struct LastRelease(Option<Moment>);

impl Document for LastRelease {
    const KIND: &'static str = "stagger";
    const IS_REBUILT: bool = true;
}

/// How long an agent must wait before it goes on. `None` uses up a turn.
pub fn wait_for_turn(context: &Context) -> Result<Option<Duration>> {
    context.store.update("town", |last: &mut LastRelease| {
        let now = clock::now();
        let wait = last.0.and_then(|last| now.remaining(last, context.config.settings.recovery.stagger));
        if wait.is_none() {
            last.0 = Some(now);
        }
        Ok(wait)
    })
}
