//! The crash-loop hold, which suspends the restarts of an agent that keeps crashing, and its alerts.

use anyhow::Result;

use crate::address::DEACON;
use crate::agent::model::lock::LockedAgent;
use crate::agent::model::record::{EndCause, Record};
use crate::agent::model::restarts::Restarts;
use crate::notify::{self, Alert};
use crate::os::clock;
use crate::text;

/// Suspends the agent's restarts for `restart.hold`, and alerts the user.
pub fn begin_hold(locked: &LockedAgent) -> Result<()> {
    let record = locked.record()?;
    let address = locked.address;
    let last_run = record.ending().map_or("ended", |ending| &ending.summary);
    let hold = text::duration_text(locked.context.config.settings.restart.hold);
    let restarts = text::count(record.restarts.count as usize, "restart");
    let reason = format!("its last run {last_run}, after {restarts}; gt will try once more in {hold}");
    let run_once = match record.ending() {
        Some(ending) if ending.cause == EndCause::Finished && address != DEACON => {
            "\nIf it is meant to finish, set restart = \"on-failure\" in its table in town.toml."
        }
        Some(_) | None => "",
    };
    // The alert comes first. It is safe to repeat, and a crash of `gt` here must not leave a hold unreported.
    notify::alert(
        locked.context,
        Alert {
            condition: Some(hold_condition(locked)),
            agent: Some(address),
            title: format!("{address} is in a crash loop, and its restarts are on hold"),
            advice: format!(
                "gt stopped restarting it because {reason}.\nSee why with `gt events --agent {address}`. \
                 `gt start {address}` tries again now.{run_once}"
            ),
        },
    )?;
    locked.context.store.atomically(|| {
        locked.context.store.record("agent.held", Some(address), &reason)?;
        locked.change(|record| record.restarts.hold(clock::now()))
    })
}

/// Alerts the user to an agent that has reached the restart limit with failures too far apart to cause a hold. Such a
/// loop never ends by itself. The alert shares its condition with the hold's, so the user gets only one.
pub fn report_slow_loop(locked: &LockedAgent, record: &Record) -> Result<()> {
    let address = locked.address;
    let count = record.restarts.count;
    if count < locked.context.config.settings.restart.limit.get() {
        return Ok(());
    }
    let advice = format!(
        "It has been restarted {} without a healthy period in between, and is being restarted again.\n\
         See why with `gt events --agent {address}`.",
        text::count(count as usize, "time")
    );
    let condition = Some(hold_condition(locked));
    let title = format!("{address} keeps failing");
    notify::alert(locked.context, Alert { condition, agent: Some(address), title, advice })
}

/// Resets the agent's restart count, which also ends any hold and resolves its alert.
pub fn clear_restarts(locked: &LockedAgent, reason: &str) -> Result<()> {
    locked.context.store.atomically(|| {
        locked.context.store.record("agent.restarts_cleared", Some(locked.address), reason)?;
        locked.change(|record| record.restarts = Restarts::default())?;
        lift_hold_alert(locked)
    })
}

pub fn lift_hold_alert(locked: &LockedAgent) -> Result<()> {
    notify::resolve(locked.context, &hold_condition(locked))
}

/// The condition that identifies this agent's crash-loop alert.
fn hold_condition(locked: &LockedAgent) -> String {
    format!("held:{}", locked.address)
}
