//! Holding an agent that keeps crashing, and the alerts about that.

use anyhow::Result;

use crate::agent::model::lock::Held;
use crate::agent::model::record::Record;
use crate::agent::model::restarts::Restarts;
use crate::notify::{self, Alert};
use crate::os::clock;
use crate::text;

pub fn begin_hold(held: &Held) -> Result<()> {
    let (record, address) = (held.record()?, held.address);
    let last_run = record.ending().map_or("ended", |ending| &ending.summary);
    let hold = text::span(held.context.config.settings.restart.hold);
    let restarts = text::count(record.restarts.count as usize, "restart");
    let reason = format!("its last run {last_run}, after {restarts}; one more try in {hold}");
    // The alert first: it is safe to repeat, and a crash must not leave a silent hold.
    notify::alert(
        held.context,
        Alert {
            condition: Some(hold_condition(held)),
            agent: Some(address),
            title: format!("{address} is in a crash loop and has been held"),
            advice: format!(
                "It is held because {reason}.\nSee why with `gt events --agent {address}`. `gt daemon clear-backoff {address}` tries again now."
            ),
        },
    )?;
    held.context.store.atomically(|| {
        held.context.store.record("agent.held", Some(address), &reason)?;
        held.change(|record| record.restarts.hold(clock::now()))
    })
}

/// Failures too far apart to be held still never end by themselves. A hold's alert stands for this one.
pub fn report_slow_loop(held: &Held, record: &Record) -> Result<()> {
    let (address, count) = (held.address, record.restarts.count);
    if count < held.context.config.settings.restart.limit.get() {
        return Ok(());
    }
    let advice = format!(
        "It has been restarted {} with no spell of health in between, and is being restarted again.\n\
         See why with `gt events --agent {address}`.",
        text::count(count as usize, "time")
    );
    let (condition, title) = (Some(hold_condition(held)), format!("{address} keeps failing"));
    notify::alert(held.context, Alert { condition, agent: Some(address), title, advice })
}

pub fn clear_restarts(held: &Held, reason: &str) -> Result<()> {
    held.context.store.atomically(|| {
        held.context.store.record("agent.restarts_cleared", Some(held.address), reason)?;
        held.change(|record| record.restarts = Restarts::default())?;
        lift_hold_alert(held)
    })
}

pub fn lift_hold_alert(held: &Held) -> Result<()> {
    notify::resolve(held.context, &hold_condition(held))
}

fn hold_condition(held: &Held) -> String {
    format!("held:{}", held.address)
}
