//! Holding an agent that keeps crashing, and the alerts about that.

use anyhow::Result;

use crate::agent::model::lock::LockedAgent;
use crate::agent::model::record::Record;
use crate::agent::model::restarts::Restarts;
use crate::notify::{self, Alert};
use crate::os::clock;
use crate::text;

pub fn begin_hold(locked: &LockedAgent) -> Result<()> {
    let record = locked.record()?;
    let address = locked.address;
    let last_run = record.ending().map_or("ended", |ending| &ending.summary);
    let hold = text::span(locked.context.config.settings.restart.hold);
    let restarts = text::count(record.restarts.count as usize, "restart");
    let reason = format!("its last run {last_run}, after {restarts}; one more try in {hold}");
    // The alert first: it is safe to repeat, and a crash must not leave a silent hold.
    notify::alert(
        locked.context,
        Alert {
            condition: Some(hold_condition(locked)),
            agent: Some(address),
            title: format!("{address} is in a crash loop and has been held"),
            advice: format!(
                "It is held because {reason}.\nSee why with `gt events --agent {address}`. `gt daemon clear-backoff {address}` tries again now."
            ),
        },
    )?;
    locked.context.store.atomically(|| {
        locked.context.store.record("agent.held", Some(address), &reason)?;
        locked.change(|record| record.restarts.hold(clock::now()))
    })
}

/// Failures too far apart to be held still never end by themselves. A hold's alert stands for this one.
pub fn report_slow_loop(locked: &LockedAgent, record: &Record) -> Result<()> {
    let address = locked.address;
    let count = record.restarts.count;
    if count < locked.context.config.settings.restart.limit.get() {
        return Ok(());
    }
    let advice = format!(
        "It has been restarted {} with no spell of health in between, and is being restarted again.\n\
         See why with `gt events --agent {address}`.",
        text::count(count as usize, "time")
    );
    let condition = Some(hold_condition(locked));
    let title = format!("{address} keeps failing");
    notify::alert(locked.context, Alert { condition, agent: Some(address), title, advice })
}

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

fn hold_condition(locked: &LockedAgent) -> String {
    format!("held:{}", locked.address)
}
