//! The time limit of a running step. Enforcing it needs no GitHub, so an outage cannot let an agent run on.

use std::time::Duration;

use anyhow::Result;

use super::agent_status::AgentStatus;
use super::cleanup;
use crate::address::DAEMON;
use crate::agent::model::activity::Activity;
use crate::agent::model::assignment::{self, END_THE_STEP};
use crate::agent::model::nudge::{self, Nudge};
use crate::agent::model::restarts;
use crate::context::Context;
use crate::os::clock;
use crate::os::moment::Moment;
use crate::rig::Rig;
use crate::runtime::state::State;
use crate::store::Unreadable;
use crate::store::mail::HIGH;
use crate::text;
use crate::worker::model::job::{Job, is_halted, jobs_of};
use crate::worker::model::machine::WorkerEvent;
use crate::worker::model::progress::Progress;
use crate::worker::model::work::Wait;

/// The most times that an idle agent is reminded to end its step.
const REMINDERS_ALLOWED: u32 = 3;
/// The most characters of an idle agent's last message that are passed on.
const MESSAGE_QUOTED: usize = 300;
/// The time that a poll itself may add to the gap between two polls.
const POLL_DURATION: Duration = Duration::from_secs(10);

/// Enforces the time limit of every running step of a rig whose workers cannot be advanced.
pub fn enforce_all(context: &Context, rig: Rig) -> Result<()> {
    for listed in jobs_of(context, rig)? {
        let step = assignment::open(context, &listed.address()).or_else(Unreadable::skip_unreadable)?;
        if is_halted(context)? || step.is_none() {
            continue;
        }
        let Some((_lock, mut job)) = Job::try_lock_and_load(context, rig.name, listed.worker.issue)? else {
            continue;
        };
        let Some(progress) =
            enforce(context, rig, &mut job).map(Some).or_else(Unreadable::skip_unreadable)?
        else {
            continue;
        };
        match progress {
            Progress::Event(event) => {
                job.apply(context, &event).and_then(|()| cleanup::clean_up(context, &mut job))?
            }
            Progress::Wait(_) => job.save(context)?,
        }
    }
    Ok(())
}

/// Adds the time since the last poll to the worker's step, and fails the worker if that is over the limit. Time spent
/// waiting does not count. Also reminds an idle agent to end its step, and waits for a person if that does not help.
pub fn enforce(context: &Context, rig: Rig, job: &mut Job) -> Result<Progress> {
    let address = job.address();
    let now = clock::now();
    let cycle = context.config.settings.deacon.cycle;
    let limit = rig.settings.step_limit();
    let agent = AgentStatus::read(context, &address)?;
    let in_status = &mut job.work.in_status;
    // The gap is capped, because a longer one means that the town was paused or the Deacon was not running.
    let elapsed = in_status.polled_at.replace(now).map(|last| now.since(last).min(cycle * 2 + POLL_DURATION));
    if agent.is_waiting() {
        return Ok(Progress::Wait(Some(Wait::on(format!("its agent is waiting ({})", agent.describe())))));
    }
    in_status.spent += elapsed.unwrap_or_default();
    if in_status.spent > limit {
        let why = format!(
            "it was still {} after its time limit of {}",
            job.worker.status,
            text::duration_text(limit)
        );
        return Ok(Progress::Event(WorkerEvent::Failure(why)));
    }
    let idle_since = agent.since.filter(|_| agent.state == State::Idle);
    let is_given_up = |since: Moment| now.since(since) >= cycle * 2;
    if in_status.reminders >= REMINDERS_ALLOWED
        && idle_since.is_some_and(is_given_up)
        && in_status.reminded_at.is_none_or(is_given_up)
    {
        return ignored_reminders(context, &address).map(|wait| Progress::Wait(Some(wait)));
    }
    let has_lasted = |since| now.since(since) >= restarts::doubled(cycle * 2, in_status.reminders);
    if in_status.reminders < REMINDERS_ALLOWED
        && idle_since.is_some_and(has_lasted)
        && in_status.reminded_at.is_none_or(has_lasted)
    {
        in_status.reminders += 1;
        in_status.reminded_at = Some(now);
        let text = format!("Your turn has ended, and your step has not. {END_THE_STEP}");
        nudge::enqueue(
            context,
            &address,
            &Nudge { from: DAEMON, text: &text, priority: HIGH },
            String::new(),
        )?;
    }
    Ok(Progress::Wait(None))
}

/// The wait of a worker whose agent stays idle after its last reminder.
fn ignored_reminders(context: &Context, address: &str) -> Result<Wait> {
    let activity: Activity = context.store.get_or_default(address)?;
    let message = activity.turns.last_end().map(|end| text::last_paragraph(&end.message, MESSAGE_QUOTED));
    let said =
        message.filter(|it| !it.is_empty()).map(|it| format!(", and last said \"{it}\"")).unwrap_or_default();
    Ok(Wait::for_person(format!("its agent is idle after {REMINDERS_ALLOWED} reminders{said}")))
}
