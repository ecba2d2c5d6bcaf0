//! A task's state, as `gt task`, the story and the board show it.

use anyhow::Result;
use chrono::{DateTime, Utc};
use serde_json::{Value, json};

use super::tone::Tone;
use crate::agent::model::activity::Activity;
use crate::agent::model::turns::Turn;
use crate::context::Context;
use crate::os::git::log::CommitSummary;
use crate::store::spend::Spend;
use crate::store::tasks::{Task, TaskStatus};
use crate::task::{self, Hold, patrol};
use crate::text;

/// The most characters of a result or a question that a line about a task has.
const NOTE_LENGTH: usize = 160;

/// A task, with its commits and its cost up to now.
pub struct TaskSummary {
    pub task: Task,
    pub commits: Vec<CommitSummary>,
    pub spent: Spend,
    /// What a task that has not ended waits for, if that is anything but its agent's work.
    pub waits_for: Option<String>,
}

impl TaskSummary {
    /// Sums up a task. For one that is in progress, this runs git.
    pub fn of(context: &Context, task: Task) -> Result<TaskSummary> {
        Ok(TaskSummary {
            commits: task::commits_so_far(context, &task),
            spent: task::spend_so_far(context, &task)?,
            waits_for: waits_for(context, &task)?,
            task,
        })
    }

    /// Sums up the tasks that have not ended before `since`, or only those of one agent.
    pub fn since(context: &Context, since: DateTime<Utc>, agent: Option<&str>) -> Result<Vec<TaskSummary>> {
        let tasks = context.store.tasks(agent)?.into_iter();
        let recent = tasks.filter(|task| task.is_in_progress() || task.ended_at.is_none_or(|at| at >= since));
        recent.map(|task| TaskSummary::of(context, task)).collect()
    }

    pub fn tone(&self) -> Tone {
        match self.task.status {
            TaskStatus::Done => Tone::Good,
            TaskStatus::Blocked | TaskStatus::Failed => Tone::Bad,
            TaskStatus::Queued | TaskStatus::Running | TaskStatus::Cancelled => Tone::Plain,
        }
    }

    /// One line with what the task waits for, or else the gist of its result.
    pub fn note(&self) -> String {
        let result = self.task.result.as_deref().unwrap_or_default();
        match (&self.waits_for, self.task.status) {
            (Some(wait), _) => wait.clone(),
            (None, TaskStatus::Blocked) => text::last_paragraph(result, NOTE_LENGTH),
            (None, _) => {
                let asked = self
                    .question()
                    .map(|it| format!(" (and asked: {})", text::last_paragraph(it, NOTE_LENGTH)));
                text::shorten(&text::single_spaced(result), NOTE_LENGTH) + &asked.unwrap_or_default()
            }
        }
    }

    /// The question with which the agent ended its turn after it had finished the task, unless that is the result.
    pub fn question(&self) -> Option<&str> {
        let Task { status, result, last_message, .. } = &self.task;
        last_message
            .as_deref()
            .filter(|it| *status == TaskStatus::Done && last_message != result && task::is_question(it))
    }

    /// The commits and the cost in a few words, like "2 commits, $0.40". It is empty before the task has started.
    pub fn facts(&self) -> String {
        let commits = self.task.started_at.map(|_| text::count(self.commits.len(), "commit"));
        let cost = self.spent.clone().if_any().map(|spent| spent.cost_text());
        Vec::from_iter(commits.into_iter().chain(cost)).join(", ")
    }

    pub fn to_json(&self) -> Value {
        let Task {
            id, agent, text, status, check, is_fresh, result, queued_at, started_at, ended_at, ..
        } = &self.task;
        json!({
            "id": id, "agent": agent, "text": text, "status": status, "check": check, "fresh": is_fresh,
            "result": result, "question": self.question(), "waits_for": self.waits_for, "commits": self.commits,
            "cost_usd": self.spent.usd(), "usage": self.spent.to_json(),
            "queued_at": queued_at, "started_at": started_at, "ended_at": ended_at,
        })
    }
}

fn waits_for(context: &Context, task: &Task) -> Result<Option<String>> {
    let Task { id, agent, .. } = task;
    if task.attempt.as_ref().is_some_and(|attempt| attempt.check_starts > 0) {
        return Ok(Some("its check is running".into()));
    }
    if task.status != TaskStatus::Queued {
        return Ok(None);
    }
    let open = context.store.open_tasks(agent)?;
    if patrol::next_in(&open).is_none_or(|next| next.id != *id)
        || open.iter().any(|it| it.status == TaskStatus::Running)
    {
        return Ok(None);
    }
    let turns = context.store.get_or_default::<Activity>(agent)?.turns;
    let last_message = turns.last_end().filter(|_| turns.turn == Turn::Over).map_or("", |end| &end.message);
    Ok(patrol::hold_on(context, task, last_message)?.map(|hold| match hold {
        Hold::Task(other, status) => {
            let what = if status == TaskStatus::Failed { "has failed" } else { "is blocked" };
            format!("waits, as task {other} {what}; `gt task cancel {other}` drops that one")
        }
        Hold::Question(message) => format!(
            "waits, as {agent} has asked \"{}\"; answer with `gt nudge`, or give it anyway with `gt task retry {id}`",
            text::last_paragraph(&message, NOTE_LENGTH)
        ),
    }))
}
