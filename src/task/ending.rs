//! Ending a task: storing its result, telling a person if it needs one, and adding up its commits and its cost.

use anyhow::Result;
use chrono::Utc;
use serde_json::json;

use super::check;
use super::rules::FEEDBACKS_ALLOWED;
use crate::agent::observe::folder;
use crate::context::Context;
use crate::notify::{self, Alert};
use crate::os::git::Git;
use crate::os::git::log::CommitSummary;
use crate::store::spend::Spend;
use crate::store::tasks::{Task, TaskStatus};
use crate::store::usage::UsageQuery;
use crate::text;
use crate::usage::spend;

/// The most bytes of a result that are kept, and the most that an alert quotes. The end matters most.
const RESULT_KEPT: usize = 4000;
const RESULT_QUOTED: usize = 1200;
/// The most characters of a task's text, or of its result, in an event or in an alert's title.
const SUMMARY_LENGTH: usize = 120;
const COMMITS_KEPT: usize = 100;

/// Records an event about a task, such as `task.started`.
pub fn record(context: &Context, task: &Task, what: &str) -> Result<()> {
    let line = format!("task {}: {}", task.id, task.short_text(SUMMARY_LENGTH));
    context.store.record_with(&format!("task.{what}"), Some(&task.agent), &line, json!({ "task": task.id }))
}

/// Gives the task a status in which its agent no longer works on it. The caller stores the task in the same transaction.
pub fn conclude(context: &Context, task: &mut Task, status: TaskStatus, result: &str) -> Result<()> {
    if let Some(attempt) = &mut task.attempt {
        (attempt.check_starts, attempt.is_told) = (0, false);
        check::withdraw(context, &task.agent)?;
        // A message that the agent has not had yet is no longer true.
        context.store.archive(attempt.message)?;
    }
    task.status = status;
    task.ended_at = Some(Utc::now());
    task.result = Some(text::tail(result.trim(), RESULT_KEPT).to_owned()).filter(|it| !it.is_empty());
    resolve_alert(context, task)?;
    record(context, task, &status.to_string())
}

pub fn resolve_alert(context: &Context, task: &Task) -> Result<()> {
    notify::resolve(context, &task.alert_condition())
}

/// Returns the alert about a task that is blocked or has failed.
pub fn alert<'a>(context: &Context, task: &'a Task) -> Result<Alert<'a>> {
    let Task { id, agent, .. } = task;
    let result = task.result.as_deref().unwrap_or_default();
    let (title, reply) = match task.status {
        TaskStatus::Failed => (
            format!("task {id} of {agent} has failed its check {} times", FEEDBACKS_ALLOWED + 1),
            String::new(),
        ),
        _ => (
            format!("task {id} of {agent} is blocked: {}", text::last_paragraph(result, SUMMARY_LENGTH)),
            format!("Reply with `gt nudge {agent} 'TEXT'`, and it goes on. "),
        ),
    };
    let queued = context.store.open_tasks(agent)?.iter().filter(|it| it.status == TaskStatus::Queued).count();
    let others = if queued > 0 {
        format!(" Until then it holds up {}.", text::count(queued, "task"))
    } else {
        String::new()
    };
    let advice = format!(
        "The task: {}\n\n{}\n\n{reply}`gt task retry {id}` gives the task again, and `gt task cancel {id}` drops it.{others}",
        text::shorten(&task.text, RESULT_QUOTED),
        text::quoted(text::tail(result, RESULT_QUOTED))
    );
    Ok(Alert { condition: Some(task.alert_condition()), agent: Some(agent), title, advice })
}

/// Returns what the task has used, including its current attempt.
pub fn spend_so_far(context: &Context, task: &Task) -> Result<Spend> {
    let mut spent = task.spent.clone();
    if task.attempt.is_some() {
        spent += &spend::total(
            context,
            UsageQuery { since: task.started_at, agent: Some(&task.agent), by_hour: false },
        )?;
    }
    Ok(spent)
}

/// Returns the task's commits, including those of its current attempt. A repository that cannot be read adds none.
pub fn commits_so_far(context: &Context, task: &Task) -> Vec<CommitSummary> {
    let made = task.attempt.as_ref().zip(task.started_at).and_then(|(attempt, since)| {
        let git = Git { dir: folder::repository_of(context, &task.agent)? };
        let mut made = git.commits_made_since(since).ok()?;
        // git's times are whole seconds, so the list may go on into the previous task's commits.
        let earlier = made.iter().position(|commit| Some(&commit.sha) == attempt.start_commit.as_ref());
        made.truncate(earlier.unwrap_or(made.len()));
        Some(made)
    });
    made.into_iter().flatten().chain(task.commits.clone()).take(COMMITS_KEPT).collect()
}

/// Returns the task without its attempt, whose commits and cost are added to its own. This runs git.
pub fn closed(context: &Context, task: &Task) -> Result<Task> {
    let (commits, spent) = (commits_so_far(context, task), spend_so_far(context, task)?);
    Ok(Task { commits, spent, attempt: None, ..task.clone() })
}
