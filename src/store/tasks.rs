//! The table of tasks: pieces of work that a person has queued for an agent.

use std::fmt;

use anyhow::Result;
use chrono::{DateTime, Utc};
use rusqlite::Params;
use serde::{Deserialize, Serialize};

use super::connection::Store;
use super::spend::Spend;
use crate::os::git::log::CommitSummary;
use crate::text;

/// Where a task is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum TaskStatus {
    #[default]
    Queued,
    Running,
    Done,
    /// The task waits for a person, and so do the agent's other tasks.
    Blocked,
    /// The task's check kept failing.
    Failed,
    Cancelled,
}

impl fmt::Display for TaskStatus {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.serialize(f)
    }
}

/// One task. Its JSON is part of the stored format.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Task {
    #[serde(skip)]
    pub id: i64,
    pub agent: String,
    /// The address of whoever added the task.
    pub from: String,
    pub text: String,
    /// The command that must pass for the task to be done.
    pub check: Option<Vec<String>>,
    /// Whether the task gets a new conversation.
    pub is_fresh: bool,
    pub status: TaskStatus,
    /// When the task was added, or was last retried.
    pub queued_at: DateTime<Utc>,
    /// Whether a person has asked for the task to be given although something holds the queue.
    pub is_forced: bool,
    /// Whether the agent's conversation has been replaced for this task.
    pub has_new_conversation: bool,
    pub started_at: Option<DateTime<Utc>>,
    pub ended_at: Option<DateTime<Utc>>,
    /// The agent's note or last message, or why the task did not get done.
    pub result: Option<String>,
    /// The message that ended the agent's last turn on the task.
    pub last_message: Option<String>,
    /// The commits of the attempts that are over, the newest first.
    pub commits: Vec<CommitSummary>,
    /// What the attempts that are over have used.
    pub spent: Spend,
    /// The current attempt. It outlasts the task's end until the agent's turn is over too.
    pub attempt: Option<TaskAttempt>,
}

/// What is known about a task since it was last given to its agent.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct TaskAttempt {
    /// The id of the mail that holds the last message to the agent.
    pub message: i64,
    /// The name of the last end of a turn that has been dealt with.
    pub handled_turn: String,
    /// The commit that the agent's folder was on at the start.
    pub start_commit: Option<String>,
    /// The agent's note, once it has run `gt done`.
    pub note: Option<String>,
    /// Whether the agent has run `gt done --give-up` in a turn whose end has not been dealt with.
    pub has_given_up: bool,
    /// The id of the mail that tells the agent to stop, if the task was cancelled in the middle of a turn.
    pub cancel_notice: Option<i64>,
    pub is_reminded: bool,
    /// Whether a person has been told that the task is blocked or has failed.
    pub is_told: bool,
    pub failed_checks: u32,
    /// The number of times that the current check has been started, which is 0 while there is none.
    pub check_starts: u32,
}

impl Task {
    /// Whether the patrol still has to look at the task.
    pub fn is_open(&self) -> bool {
        self.attempt.is_some() || self.status == TaskStatus::Queued
    }

    /// The start of the task's text, on one line of at most `limit` characters.
    pub fn short_text(&self, limit: usize) -> String {
        text::shorten(&text::single_spaced(&self.text), limit)
    }

    /// The condition of the alert that says that the task is blocked or has failed.
    pub fn alert_condition(&self) -> String {
        format!("{}{}", alert_prefix(&self.agent), self.id)
    }

    /// Whether the agent has been given the task, and may still finish it.
    pub fn is_in_progress(&self) -> bool {
        matches!(self.status, TaskStatus::Running | TaskStatus::Blocked)
    }
}

/// The start of the conditions of the alerts about one agent's tasks.
pub fn alert_prefix(agent: &str) -> String {
    format!("task:{agent}:")
}

impl Store {
    /// Stores a new task, and returns its id.
    pub fn insert_task(&self, task: &Task) -> Result<i64> {
        let sql = "INSERT INTO tasks (agent, is_open, json) VALUES (?1, ?2, ?3)";
        self.execute(sql, (&task.agent, task.is_open(), serde_json::to_string(task)?))?;
        Ok(self.connection.last_insert_rowid())
    }

    pub fn put_task(&self, task: &Task) -> Result<()> {
        let sql = "UPDATE tasks SET is_open = ?2, json = ?3 WHERE id = ?1";
        self.execute(sql, (task.id, task.is_open(), serde_json::to_string(task)?)).map(drop)
    }

    pub fn task(&self, id: i64) -> Result<Option<Task>> {
        Ok(self.tasks_where("id = ?1", [id])?.pop())
    }

    /// All tasks, or those of one agent, the oldest first.
    pub fn tasks(&self, agent: Option<&str>) -> Result<Vec<Task>> {
        self.tasks_where("?1 IS NULL OR agent = ?1", [agent])
    }

    /// The agent's tasks for which `Task::is_open` holds, the oldest first.
    pub fn open_tasks(&self, agent: &str) -> Result<Vec<Task>> {
        self.tasks_where("is_open AND agent = ?1", [agent])
    }

    /// The task that the agent has been given and may still finish, if there is one.
    pub fn task_in_progress(&self, agent: &str) -> Result<Option<Task>> {
        Ok(self.open_tasks(agent)?.into_iter().find(Task::is_in_progress))
    }

    pub fn agents_with_open_tasks(&self) -> Result<Vec<String>> {
        self.rows("SELECT DISTINCT agent FROM tasks WHERE is_open", [], |row| row.get(0))
    }

    /// A row that cannot be decoded is shown as a failed task, so that it neither vanishes nor stops other agents' tasks.
    fn tasks_where(&self, condition: &str, params: impl Params) -> Result<Vec<Task>> {
        self.rows(
            &format!("SELECT id, agent, json FROM tasks WHERE {condition} ORDER BY id"),
            params,
            |row| {
                let json = String::from_utf8_lossy(row.get_ref("json")?.as_bytes()?);
                let task = serde_json::from_str(&json).unwrap_or_else(|error| Task {
                    text: json.to_string(),
                    status: TaskStatus::Failed,
                    result: Some(format!("its record in gt.db cannot be read ({error})")),
                    ..Task::default()
                });
                Ok(Task { id: row.get("id")?, agent: row.get("agent")?, ..task })
            },
        )
    }
}
