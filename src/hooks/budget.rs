//! Holding an agent to its budget from within its own turn.
//!
//! A turn makes its next request only after its tool calls, so a hook that holds a call back stops the spending at once,
//! however busy the patrol is. The watch then interrupts the turn.

use std::time::Duration;

use anyhow::Result;

use super::reply::HookReply;
use crate::agent::watch::budget_stop;
use crate::context::Context;
use crate::usage::budget;

/// How long a call is held back. This is shorter than any CLI waits for a hook.
const HELD_FOR: Duration = Duration::from_secs(20);
const CHECKED_EVERY: Duration = Duration::from_secs(1);
const STOP: &str = "Nothing was run, because the budget for this work is used up. Make no more calls, and end your turn \
                    now. You will be told when to go on.";

/// Holds a tool call back while the agent is over budget. Returns a refusal if the watch has not interrupted the turn
/// in time, as during a pause or when a person's draft is in the way.
pub fn hold_call(context: &Context, address: &str) -> Result<Option<HookReply>> {
    if !budget::may_cover(context, address) {
        return Ok(None);
    }
    // What has been counted so far still stops the call, if the new requests cannot be stored.
    let counted = budget::count_and_review(context, address);
    if budget::why_stopped(context, address)?.is_none() {
        return counted.map(|_| None);
    }
    context.town.deacon_pipe().wake_for(address);
    for _ in 0..HELD_FOR.as_secs() / CHECKED_EVERY.as_secs() {
        std::thread::sleep(CHECKED_EVERY);
        if budget::why_stopped(&Context::open(context.town.clone())?, address)?.is_none() {
            return Ok(None);
        }
    }
    budget_stop::queue_go_on(context, address, "")?;
    Ok(Some(HookReply::StopTurn(STOP)))
}
