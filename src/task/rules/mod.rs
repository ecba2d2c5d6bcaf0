//! Deciding what to do next about an agent's tasks. This module does no I/O.

use std::time::Duration;

use crate::agent::model::assignment::StepOutcome;
use crate::store::tasks::{Task, TaskAttempt, TaskStatus};

/// The most times that a failed check's output goes back to the agent.
pub const FEEDBACKS_ALLOWED: u32 = 3;
/// The most times that one check is started, if its process keeps being ended.
const CHECK_STARTS_ALLOWED: u32 = 3;

/// What an agent is doing, as far as its tasks are concerned.
#[derive(Clone, Debug, PartialEq)]
pub enum Readiness {
    /// The agent is in a turn.
    Working,
    /// The agent is not in a turn, but cannot be given anything now.
    Unavailable,
    /// The agent counts as resting if nothing happens for this long.
    Settling(Duration),
    /// The agent is idle, and nothing is queued for it.
    Resting(LastTurn),
}

/// How a resting agent's last turn ended.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct LastTurn {
    /// A name that differs from one turn to the next.
    pub name: String,
    /// Whether the model ended the turn itself.
    pub is_finished: bool,
    pub message: String,
    /// Whether the agent has set a timer or a reminder that will begin its next turn.
    pub awaits_timer: bool,
}

/// The next thing to do about the task that an agent has been given.
#[derive(Debug, PartialEq)]
pub enum TaskStep {
    Nothing,
    StartCheck,
    /// Give the agent this output of the failed check.
    SendOutput(String),
    Remind,
    /// End the task, or block it, with this status and result.
    Conclude(TaskStatus, String),
    /// Tell a person that the task is blocked or has failed.
    Tell,
    /// The turn in which the agent gave up is over, so any later one means that it works again.
    NoteTurnEnd,
    /// The agent of a blocked task works again.
    Unblock,
    /// The task has ended and so has its last turn, so its commits and its cost are final.
    Close,
}

/// Decides the next step for a task that has an `attempt`. `check` is the outcome of its check, once that has ended.
pub fn next_step(
    task: &Task,
    attempt: &TaskAttempt,
    check: Option<&StepOutcome>,
    agent: &Readiness,
) -> TaskStep {
    let last = match (task.status, agent) {
        (TaskStatus::Blocked | TaskStatus::Failed, _) if !attempt.is_told => return TaskStep::Tell,
        (TaskStatus::Blocked, Readiness::Working) if !attempt.has_given_up => return TaskStep::Unblock,
        (_, Readiness::Working | Readiness::Unavailable | Readiness::Settling(_)) => {
            return TaskStep::Nothing;
        }
        (_, Readiness::Resting(last)) => last,
    };
    let has_new_turn = last.name != attempt.handled_turn;
    match task.status {
        TaskStatus::Queued | TaskStatus::Done | TaskStatus::Failed | TaskStatus::Cancelled => TaskStep::Close,
        TaskStatus::Blocked if attempt.has_given_up => TaskStep::NoteTurnEnd,
        TaskStatus::Blocked if has_new_turn => TaskStep::Unblock,
        TaskStatus::Blocked => TaskStep::Nothing,
        TaskStatus::Running if attempt.check_starts > 0 => match check {
            None => TaskStep::Nothing,
            // A message has reached the agent during the check, so the folder may have changed since.
            Some(_) if has_new_turn => TaskStep::StartCheck,
            Some(outcome) => after_check(attempt, outcome, last),
        },
        TaskStatus::Running if attempt.note.is_some() => TaskStep::StartCheck,
        TaskStatus::Running if !has_new_turn || last.awaits_timer => TaskStep::Nothing,
        TaskStatus::Running if task.check.is_some() && last.is_finished => TaskStep::StartCheck,
        TaskStatus::Running => remind_or_block(attempt, last),
    }
}

fn after_check(attempt: &TaskAttempt, outcome: &StepOutcome, last: &LastTurn) -> TaskStep {
    match outcome {
        // The check may have passed before any work was done.
        StepOutcome::Done(_) if attempt.note.is_none() && is_question(&last.message) => {
            remind_or_block(attempt, last)
        }
        StepOutcome::Done(_) => {
            let note = attempt.note.clone().filter(|note| !note.is_empty());
            TaskStep::Conclude(TaskStatus::Done, note.unwrap_or_else(|| last.message.clone()))
        }
        StepOutcome::Objected(output) if attempt.failed_checks < FEEDBACKS_ALLOWED => {
            TaskStep::SendOutput(output.clone())
        }
        StepOutcome::Objected(output) => TaskStep::Conclude(TaskStatus::Failed, output.clone()),
        StepOutcome::Interrupted(_) => TaskStep::StartCheck,
        StepOutcome::Crashed(_) if attempt.check_starts < CHECK_STARTS_ALLOWED => TaskStep::StartCheck,
        StepOutcome::Crashed(why) | StepOutcome::GaveUp(why) | StepOutcome::Blocked { why, .. } => {
            TaskStep::Conclude(TaskStatus::Blocked, format!("Its check did not run to its end: {why}"))
        }
    }
}

fn remind_or_block(attempt: &TaskAttempt, last: &LastTurn) -> TaskStep {
    match last.message.as_str() {
        _ if !attempt.is_reminded => TaskStep::Remind,
        "" => TaskStep::Conclude(
            TaskStatus::Blocked,
            "Its turn ended without `gt done`, and with no message.".into(),
        ),
        message => TaskStep::Conclude(TaskStatus::Blocked, message.into()),
    }
}

/// What keeps a queued task from being given, although its agent may be resting.
#[derive(Debug, PartialEq)]
pub enum Hold {
    /// The task with this id is blocked, or has failed since this one was queued. This one may build on it.
    Task(i64, TaskStatus),
    /// The agent has asked this, and would take the task for the answer.
    Question(String),
}

/// Returns what holds `next`, which is first in its agent's queue. `previous` is the task that was given last, and
/// `last_message` ended the agent's last turn, unless that turn had finished a task.
pub fn hold_on(next: &Task, previous: Option<&Task>, last_message: Option<&str>) -> Option<Hold> {
    match previous {
        Some(previous) if previous.status == TaskStatus::Blocked => {
            Some(Hold::Task(previous.id, previous.status))
        }
        _ if next.is_forced => None,
        Some(previous)
            if previous.status == TaskStatus::Failed && previous.ended_at >= Some(next.queued_at) =>
        {
            Some(Hold::Task(previous.id, previous.status))
        }
        Some(_) | None => last_message.filter(|it| is_question(it)).map(|it| Hold::Question(it.into())),
    }
}

/// Whether a message ends in a question, which may be followed by a list of choices or by one more sentence.
pub fn is_question(message: &str) -> bool {
    let is_list_item = |line: &str| {
        let marker = line.split_whitespace().next().unwrap_or_default().trim_start_matches(['*', '(']);
        matches!(marker, "" | "-" | "•") || (marker.len() <= 3 && marker.ends_with(['.', ')']))
    };
    let asks = |word: &str| word.contains('？') || word.trim_end_matches(['*', '_', ')']).ends_with('?');
    for line in message.lines().rev().filter(|line| !line.trim().is_empty()) {
        if line.split_whitespace().any(asks) {
            return true;
        }
        if !is_list_item(line) {
            break;
        }
    }
    false
}

#[cfg(test)]
mod tests;
