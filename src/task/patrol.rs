//! The patrol's work on tasks: moving each agent's current task on, and giving it the next.

use std::time::Duration;

use anyhow::Result;
use chrono::Utc;

use super::messages::{self, Messages};
use super::rules::{self, Hold, LastTurn, Readiness, TaskStep};
use super::{check, ending, readiness};
use crate::address::{self, DAEMON};
use crate::agent::delivery::typing::LastMessage;
use crate::agent::lifecycle::{leftovers, stop, supervise};
use crate::agent::model::conversation::{self, Conversation};
use crate::agent::model::lock;
use crate::agent::model::record::EndCause;
use crate::agent::observe::folder;
use crate::agent::observe::observer::Observer;
use crate::agent::observe::snapshot::AgentSnapshot;
use crate::context::Context;
use crate::notify;
use crate::os::git::Git;
use crate::store::WriteOutcome;
use crate::store::tasks::{Task, TaskAttempt, TaskStatus};
use crate::usage::budget;
use crate::worker::step::cleanup;

/// The most steps in one pass, which is enough to unblock or end a task, close it, and give the next.
const STEPS_AT_A_TIME: usize = 5;
const LOCK_WAIT: Duration = Duration::from_secs(2);

/// Takes the steps that are due for the agent's tasks. Returns how soon the agent needs another check for them.
pub fn advance(context: &Context, agent: &AgentSnapshot) -> Result<Option<Duration>> {
    for _ in 0..STEPS_AT_A_TIME {
        let open = context.store.open_tasks(&agent.address)?;
        let current = open.iter().find_map(|task| Some((task, task.attempt.as_ref()?)));
        let Some(first) = next_in(&open).or(current.map(|(task, _)| task)) else { break };
        let is_on_task =
            current.is_some_and(|(task, attempt)| task.is_in_progress() && attempt.note.is_none());
        let readiness = readiness::of(context, agent, is_on_task)?;
        let outcome = match (current, &readiness) {
            (Some((task, attempt)), _) => take_step(context, task, attempt, &readiness)?,
            (None, Readiness::Resting(last)) => give(context, agent, first, last)?,
            (None, _) => WriteOutcome::Skipped,
        };
        if outcome == WriteOutcome::Skipped {
            return Ok(if let Readiness::Settling(wait) = readiness { Some(wait) } else { None });
        }
    }
    Ok(None)
}

/// Cancels the tasks of the agents that have been removed.
pub fn cancel_orphans(context: &Context) -> Result<()> {
    let agents = context.store.agents_with_open_tasks()?;
    for agent in agents.iter().filter(|agent| !context.config.agents.contains_key(*agent)) {
        for task in context.store.open_tasks(agent)? {
            let closed = ending::closed(context, &task)?;
            change(context, &task, |task| {
                if task.is_in_progress() || task.status == TaskStatus::Queued {
                    ending::conclude(context, task, TaskStatus::Cancelled, "Its agent was removed.")?;
                }
                (task.spent, task.attempt) = (closed.spent, None);
                Ok(())
            })?;
        }
    }
    Ok(())
}

/// Returns the task that comes next among an agent's `open` ones. One that a person has retried goes first.
pub fn next_in(open: &[Task]) -> Option<&Task> {
    open.iter().filter(|task| task.status == TaskStatus::Queued).min_by_key(|task| (!task.is_forced, task.id))
}

/// Returns what keeps `next` from being given to an agent whose last turn ended with `last_message`.
pub fn hold_on(context: &Context, next: &Task, last_message: &str) -> Result<Option<Hold>> {
    let tasks = context.store.tasks(Some(&next.agent))?;
    let previous = tasks.iter().filter(|task| task.started_at.is_some()).max_by_key(|task| task.started_at);
    // What an agent offers to do next after it has finished a task needs no answer, nor does a cancelled task's question.
    let is_settled = previous.is_some_and(|task| {
        task.status != TaskStatus::Failed && task.last_message.as_deref() == Some(last_message)
    });
    Ok(rules::hold_on(
        next,
        previous,
        Some(last_message).filter(|_| !is_settled && !next.has_new_conversation),
    ))
}

/// Applies `edit` to a task and stores it in one write, unless another process has changed the task since it was read.
fn change(
    context: &Context,
    read: &Task,
    edit: impl FnOnce(&mut Task) -> Result<()>,
) -> Result<WriteOutcome> {
    context.store.durably(|| {
        let Some(mut task) = context.store.task(read.id)?.filter(|task| task == read) else {
            return Ok(WriteOutcome::Skipped);
        };
        edit(&mut task)?;
        context.store.put_task(&task).map(|()| WriteOutcome::Applied)
    })
}

/// Gives a resting agent the task `next`, unless something holds that or it needs a new conversation first.
fn give(context: &Context, agent: &AgentSnapshot, next: &Task, last: &LastTurn) -> Result<WriteOutcome> {
    if hold_on(context, next, &last.message)?.is_some()
        || budget::why_stopped(context, &next.agent)?.is_some()
    {
        return Ok(WriteOutcome::Skipped);
    }
    if next.is_fresh && !next.has_new_conversation && has_used_conversation(context, agent)? {
        // The snapshot is of the old run, so this pass ends here.
        return begin_conversation(context, agent, next).map(|()| WriteOutcome::Skipped);
    }
    let start_commit = folder::repository_of(context, &next.agent).and_then(|dir| Git { dir }.head().ok());
    let text = Messages::about(context, next).assignment(rules::is_question(&last.message) && !next.is_fresh);
    let outcome = change(context, next, |task| {
        let message = messages::post(context, task, &task.from, &text)?;
        task.attempt = Some(TaskAttempt {
            message,
            handled_turn: last.name.clone(),
            start_commit,
            ..Default::default()
        });
        task.status = TaskStatus::Running;
        task.started_at = Some(Utc::now());
        ending::record(context, task, "started")
    })?;
    if outcome == WriteOutcome::Applied {
        messages::deliver(context, next, &next.from, &text);
    }
    Ok(WriteOutcome::Skipped)
}

fn has_used_conversation(context: &Context, agent: &AgentSnapshot) -> Result<bool> {
    let conversation: Conversation = context.store.get_or_default(&agent.address)?;
    Ok(conversation.has_begun.unwrap_or(agent.last_turn.is_some() || conversation.id.is_some()))
}

/// Ends the agent's run, and has its next one begin a conversation that has no prompt.
fn begin_conversation(context: &Context, earlier: &AgentSnapshot, next: &Task) -> Result<()> {
    let address = &earlier.address;
    let Some(locked) = lock::try_acquire(context, address, LOCK_WAIT)? else { return Ok(()) };
    let agent = Observer::new(context).one_with_screen(address)?;
    let is_resting = matches!(readiness::of(context, &agent, false)?, Readiness::Resting(_));
    if !is_resting || agent.last_turn != earlier.last_turn {
        return Ok(());
    }
    let why = format!("task {} gets a new conversation", next.id);
    // An agent that has been adopted since the task was added is never restarted.
    if !agent.is_adopted() {
        stop::end_run(&locked, EndCause::Asked, &why, leftovers::GRACE)?;
        conversation::clear(context, address, &why)?;
    }
    change(context, next, |task| {
        task.has_new_conversation = true;
        Ok(())
    })?;
    drop(locked);
    context.town.deacon_pipe().wake_for(address);
    supervise::soon(context, address)
}

/// Takes the step that is due for the task that the agent has been given. Returns `Applied` if another may be due.
fn take_step(
    context: &Context,
    task: &Task,
    attempt: &TaskAttempt,
    agent: &Readiness,
) -> Result<WriteOutcome> {
    let check = if attempt.check_starts > 0 { check::outcome(context, &task.agent)? } else { None };
    let step = rules::next_step(task, attempt, check.as_ref(), agent);
    let mut attempt = attempt.clone();
    let last = if let Readiness::Resting(last) = agent { Some(last) } else { None };
    if step != TaskStep::Unblock {
        last.inspect(|last| attempt.handled_turn = last.name.clone());
    }
    let last_message = last.map(|last| last.message.clone());
    let messages = Messages::about(context, task);
    match step {
        TaskStep::Nothing => Ok(WriteOutcome::Skipped),
        TaskStep::StartCheck => start_check(context, task, attempt),
        TaskStep::SendOutput(output) => {
            attempt.failed_checks += 1;
            attempt.note = None;
            let text = messages.failed_check(attempt.failed_checks, &output);
            send(context, task, attempt, &text, "check_failed")
        }
        TaskStep::Remind => send(
            context,
            task,
            TaskAttempt { is_reminded: true, ..attempt },
            &messages.reminder(),
            "reminded",
        ),
        TaskStep::Conclude(status, result) => change(context, task, |task| {
            (task.attempt, task.last_message) = (Some(attempt), last_message);
            ending::conclude(context, task, status, &result)
        }),
        TaskStep::Tell => {
            let note_told = |task: &mut Task| {
                task.attempt.iter_mut().for_each(|attempt| attempt.is_told = true);
                Ok(())
            };
            notify::alert_once(context, &ending::alert(context, task)?.into_draft(), || {
                change(context, task, note_told)
            })?;
            Ok(WriteOutcome::Applied)
        }
        TaskStep::NoteTurnEnd => change(context, task, |task| {
            (task.attempt, task.last_message) =
                (Some(TaskAttempt { has_given_up: false, ..attempt }), last_message);
            Ok(())
        }),
        TaskStep::Unblock => change(context, task, |task| {
            task.attempt = Some(TaskAttempt { is_reminded: false, note: None, ..attempt });
            (task.status, task.ended_at, task.result) = (TaskStatus::Running, None, None);
            ending::resolve_alert(context, task).and_then(|()| ending::record(context, task, "unblocked"))
        }),
        TaskStep::Close => {
            let closed = ending::closed(context, task)?;
            let last_message = if has_turned_to_other_message(context, task)? {
                task.last_message.clone()
            } else {
                last_message
            };
            let said = last_message.clone().filter(|it| !it.is_empty() && task.status == TaskStatus::Done);
            change(context, task, |task| {
                *task = Task { result: closed.result.clone().or(said), last_message, ..closed };
                Ok(())
            })
        }
    }
}

/// Whether the agent has been sent something else since `task` ended, so that its last words are not about the task.
fn has_turned_to_other_message(context: &Context, task: &Task) -> Result<bool> {
    // The agent's reply to the notice of a cancellation is still about the task.
    if let Some(notice) = task.attempt.as_ref().and_then(|attempt| attempt.cancel_notice) {
        return context.store.has_read_mail_after(&task.agent, notice);
    }
    Ok(context.store.get(&task.agent)?.map(|LastMessage(at)| at.wall) > task.ended_at)
}

fn start_check(context: &Context, task: &Task, attempt: TaskAttempt) -> Result<WriteOutcome> {
    let address = address::of_check(&task.agent);
    // What is left of the last check must go first, or its end would be taken for the end of this one.
    cleanup::end_run(context, &address)?;
    change(context, task, |task| {
        task.attempt = Some(TaskAttempt { check_starts: attempt.check_starts + 1, ..attempt });
        check::assign(context, &task.agent)
    })?;
    supervise::soon(context, &address).map(|()| WriteOutcome::Skipped)
}

/// Stores `attempt` together with a message for the agent, and has that delivered.
fn send(
    context: &Context,
    task: &Task,
    attempt: TaskAttempt,
    text: &str,
    event: &str,
) -> Result<WriteOutcome> {
    let outcome = change(context, task, |task| {
        let message = messages::post(context, task, DAEMON, text)?;
        task.attempt = Some(TaskAttempt { message, check_starts: 0, ..attempt });
        check::withdraw(context, &task.agent).and_then(|()| ending::record(context, task, event))
    })?;
    if outcome == WriteOutcome::Applied {
        messages::deliver(context, task, DAEMON, text);
    }
    Ok(WriteOutcome::Skipped)
}
