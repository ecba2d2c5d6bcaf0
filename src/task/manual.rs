//! The commands by which a person adds, cancels or retries a task, and by which its agent ends one.

use anyhow::{Context as _, Result, bail, ensure};
use chrono::Utc;

use super::ending;
use super::messages::{self, Messages};
use crate::address::OVERSEER;
use crate::agent::lifecycle::{leftovers, stop};
use crate::agent::model::caller::Caller;
use crate::agent::model::definition::Definition;
use crate::agent::model::launched_as::AgentKind;
use crate::agent::model::lock;
use crate::agent::model::record::{EndCause, Record};
use crate::agent::observe::observer::Observer;
use crate::agent::watch::remedy;
use crate::context::Context;
use crate::runtime::role::Role;
use crate::runtime::state::State;
use crate::store::mail::URGENT;
use crate::store::tasks::{Task, TaskStatus};

/// Queues one task for each of `texts`, all or none. `like` has what they share.
pub fn add(context: &Context, like: &Task, texts: Vec<String>) -> Result<Vec<Task>> {
    let agent = &like.agent;
    ensure!(Role::of(agent) == Role::Agent, "{agent} has a job of its own, and takes no tasks");
    let definition = find_agent(context, agent)?;
    ensure!(
        !like.is_fresh || (definition.cli.is_some() && definition.adopted().is_none()),
        "--fresh needs an agent CLI that gt may restart, and {agent} is {}",
        if definition.cli.is_some() { "adopted" } else { "a plain command" }
    );
    let queue = |text| {
        let task = Task { text, queued_at: Utc::now(), ..like.clone() };
        let task = Task { id: context.store.insert_task(&task)?, ..task };
        ending::record(context, &task, "queued").map(|()| task)
    };
    let tasks = context.store.durably(|| texts.into_iter().map(queue).collect())?;
    context.town.deacon_pipe().wake_for(agent);
    Ok(tasks)
}

fn find_agent(context: &Context, agent: &str) -> Result<Definition> {
    Definition::find(&context.town, &context.config, agent)
        .with_context(|| format!("{agent} is not in town.toml"))
}

pub fn find(context: &Context, id: i64) -> Result<Task> {
    context.store.task(id)?.with_context(|| format!("there is no task {id}; `gt task list` shows them"))
}

/// Cancels a task. An agent that is working on it is interrupted, and told to stop.
pub fn cancel(context: &Context, id: i64) -> Result<Task> {
    let address = find(context, id)?.agent;
    // The lock keeps the notice from being typed before the interruption, which might take it back.
    let locked = lock::acquire(context, &address)?;
    let agent = Observer::new(context).one_with_screen(&address)?;
    let cli = agent.as_cli_snapshot();
    let is_resting = agent.observed_state() == State::Idle || agent.kind() == Some(AgentKind::Plain);
    let mut is_at_work = false;
    let cancelled = change(context, id, |task| {
        ensure!(task.status != TaskStatus::Done, "task {id} is done already");
        if task.status == TaskStatus::Cancelled {
            return Ok(());
        }
        let message =
            task.attempt.as_ref().map(|attempt| context.store.message(attempt.message)).transpose()?;
        let has_heard = message.is_some_and(|message| message.is_none_or(|message| message.read));
        is_at_work = task.status == TaskStatus::Running && has_heard && !is_resting;
        if is_at_work {
            let text = Messages::about(context, task).cancellation();
            let notice = messages::post_with_priority(context, task, OVERSEER, &text, URGENT)?;
            task.attempt.iter_mut().for_each(|attempt| attempt.cancel_notice = Some(notice));
        }
        let result = task.result.clone().unwrap_or_default();
        ending::conclude(context, task, TaskStatus::Cancelled, &result)
    })?;
    match cli.filter(|cli| is_at_work && cli.is_busy()) {
        Some(cli) if cli.screen.is_some() => drop(remedy::interrupt_or_record_failure(&locked, cli)?),
        Some(_) => {
            stop::end_run(&locked, EndCause::Asked, &format!("task {id} was cancelled"), leftovers::GRACE)?
        }
        None => {}
    }
    drop(locked);
    context.town.deacon_pipe().wake_for(&address);
    Ok(cancelled)
}

/// Puts a task first in its agent's queue. One that has ended or is blocked is given again from its start.
pub fn retry(context: &Context, id: i64) -> Result<Task> {
    let read = find(context, id)?;
    find_agent(context, &read.agent)?;
    let closed = ending::closed(context, &read)?;
    change(context, id, |task| {
        ensure!(task.status != TaskStatus::Running, "task {id} is running; `gt task cancel {id}` stops it");
        ensure!(task.status != TaskStatus::Done, "task {id} is done; `gt task add` queues it once more");
        ensure!(*task == read, "task {id} has just changed; try again");
        *task = Task { status: TaskStatus::Queued, queued_at: Utc::now(), is_forced: true, ..closed };
        (task.has_new_conversation, task.ended_at, task.result) = (false, None, None);
        ending::resolve_alert(context, task).and_then(|()| ending::record(context, task, "queued"))
    })
}

/// Handles `gt done` for a task: the one with this `id`, or else the caller's own. With a check, the task goes on until
/// that has passed.
pub fn finish(
    context: &Context,
    caller: &Caller,
    id: Option<i64>,
    note: String,
    gives_up: bool,
) -> Result<Task> {
    let own = || context.store.task_in_progress(&caller.address);
    let id = match id {
        Some(id) => id,
        None if caller.is_person() => {
            bail!("`gt done` is run by an agent; `gt done --task ID` ends a task for it")
        }
        None => own()?.context("you have no task in progress, so there is nothing to end")?.id,
    };
    change(context, id, |task| {
        ensure!(caller.is_person() || caller.address == task.agent, "task {id} belongs to {}", task.agent);
        ensure!(task.is_in_progress(), "task {id} is {}, so there is nothing to end", task.status);
        let record: Record = context.store.get_or_default(&task.agent)?;
        ensure!(
            caller.run.is_none() || caller.run.as_ref() == record.run().map(|run| &run.id),
            "this run of {} is over, so it cannot end a task",
            task.agent
        );
        match &mut task.attempt {
            Some(attempt) if gives_up => {
                attempt.has_given_up = true;
                ending::conclude(context, task, TaskStatus::Blocked, &note)
            }
            Some(attempt) if task.check.is_some() => {
                attempt.note = Some(note);
                (task.status, task.ended_at, task.result) = (TaskStatus::Running, None, None);
                ending::resolve_alert(context, task)
            }
            Some(_) | None => ending::conclude(context, task, TaskStatus::Done, &note),
        }
    })
}

/// Applies `edit` to a task in one write, and has the patrol and the daemon act on it.
fn change(context: &Context, id: i64, edit: impl FnOnce(&mut Task) -> Result<()>) -> Result<Task> {
    let task = context.store.durably(|| {
        let mut task = find(context, id)?;
        edit(&mut task)?;
        context.store.put_task(&task).map(|()| task)
    })?;
    context.town.deacon_pipe().wake_for(&task.agent);
    context.town.daemon_pipe().wake();
    Ok(task)
}
