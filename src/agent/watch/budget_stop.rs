//! Interrupting an agent that is over budget, in such a way that it goes on by itself later.

use anyhow::Result;

use super::remedy;
use crate::address::DEACON;
use crate::agent::lifecycle::{leftovers, stop};
use crate::agent::model::lock::LockedAgent;
use crate::agent::model::nudge::{self, Nudge};
use crate::agent::model::record::EndCause;
use crate::agent::observe::cli::CliSnapshot;
use crate::context::Context;
use crate::store::mail::HIGH;

const GO_ON: &str = "Your turn was interrupted because a budget was used up. You get this once there is room again. \
                     Check what your last command got done, and continue where you left off.";

/// Interrupts the CLI's turn because of the budget that `why` describes.
pub fn interrupt(locked: &LockedAgent, cli: &CliSnapshot, why: &str) -> Result<()> {
    // A headless CLI has no key for this. Its process lasts for one turn, and the next one resumes the conversation.
    if cli.screen.is_none() {
        return stop::end_run(locked, EndCause::Asked, why, leftovers::GRACE);
    }
    locked.context.store.record("agent.interrupted", Some(locked.address), why)?;
    // This comes first, so that the agent is told to go on even if this process is killed after the keys.
    let queued = queue_go_on(locked.context, locked.address, "")?;
    let Some(withdrawn) = remedy::interrupt_or_record_failure(locked, cli)? else { return Ok(()) };
    locked.context.store.durably(|| {
        queued.map_or(Ok(()), |id| locked.context.store.archive(id))?;
        queue_go_on(locked.context, locked.address, &withdrawn.notice(cli)).map(drop)
    })
}

/// Queues the message that is typed once the agent is no longer over budget. `more` is added to it. Returns its id.
pub fn queue_go_on(context: &Context, address: &str, more: &str) -> Result<Option<i64>> {
    let text = format!("{GO_ON}{more}");
    Ok(nudge::enqueue(context, address, &Nudge { from: DEACON, text: &text, priority: HIGH }, String::new())?
        .id())
}
