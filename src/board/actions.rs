//! The server side of the board's buttons. Each runs the `gt` command that a person would type, and so has the same
//! locks, checks and messages.

use std::time::Duration;

use axum::body::Bytes;
use axum::extract::State;
use axum::http::StatusCode;
use axum::response::Response;
use serde::Deserialize;
use serde_json::json;

use super::state::{Shared, as_json, blocking};
use crate::os::exec;

/// The time allowed for a command. A restart may wait for a lock, for the end of a run and for a launch.
const DEADLINE: Duration = Duration::from_secs(120);

/// The request that a button sends. `subject` names the agent, worker, rig, escalation or message to act on.
#[derive(Deserialize)]
#[serde(tag = "action", rename_all = "snake_case", deny_unknown_fields)]
enum BoardAction {
    Nudge {
        subject: String,
        text: String,
    },
    Answer {
        subject: String,
        /// The id of the question that the person has read.
        question: String,
        option: usize,
    },
    PreviewMerge {
        subject: String,
        pr: u32,
    },
    Merge {
        subject: String,
        pr: u32,
    },
    Restart {
        subject: String,
        #[serde(default)]
        resume: bool,
    },
    Start {
        subject: String,
    },
    Pause {
        #[serde(default)]
        text: String,
    },
    Resume {},
    ResumeDeacon {},
    Retry {
        subject: String,
    },
    Cancel {
        subject: String,
    },
    PreviewGuard {
        subject: String,
    },
    EnableGuard {
        subject: String,
    },
    Acknowledge {
        subject: String,
    },
    MarkRead {
        subject: String,
    },
}

/// The `gt` command that a button runs.
struct ActionCommand {
    arguments: Vec<String>,
    stdin: String,
}

impl BoardAction {
    /// The command that performs the action. Text from the browser comes after `--` or `=`, so it is never read as a
    /// flag.
    fn command(self) -> ActionCommand {
        let on = |words: &str, subject| -> Vec<String> {
            words.split(' ').chain(["--"]).map(String::from).chain([subject]).collect()
        };
        let arguments = match self {
            BoardAction::Nudge { subject, text } => {
                return ActionCommand { arguments: on("nudge --stdin", subject), stdin: text };
            }
            BoardAction::Answer { subject, question, option } => {
                vec![
                    "answer".into(),
                    format!("--question={question}"),
                    "--".into(),
                    subject,
                    option.to_string(),
                ]
            }
            BoardAction::PreviewMerge { subject, pr } => {
                [on("merge --dry-run", subject), vec![pr.to_string()]].concat()
            }
            BoardAction::Merge { subject, pr } => [on("merge", subject), vec![pr.to_string()]].concat(),
            BoardAction::Restart { subject, resume: true } => on("session restart --resume", subject),
            BoardAction::Restart { subject, resume: false } => on("session restart", subject),
            BoardAction::Start { subject } => on("session start", subject),
            BoardAction::Pause { text } if text.trim().is_empty() => vec!["pause".into()],
            BoardAction::Pause { text } => vec!["pause".into(), format!("--reason={text}")],
            BoardAction::Resume {} => vec!["resume".into()],
            BoardAction::ResumeDeacon {} => vec!["deacon".into(), "resume".into()],
            BoardAction::Retry { subject } => on("worker retry", subject),
            BoardAction::Cancel { subject } => on("worker cancel", subject),
            BoardAction::PreviewGuard { subject } => on("rig guard --enable --dry-run", subject),
            BoardAction::EnableGuard { subject } => on("rig guard --enable --yes", subject),
            BoardAction::Acknowledge { subject } => on("escalate ack", subject),
            BoardAction::MarkRead { subject } => on("mail ack", subject),
        };
        ActionCommand { arguments, stdin: String::new() }
    }
}

/// Handles `POST /api/action`: runs the action's command, and replies with its output.
pub async fn perform(State(board): Shared, body: Bytes) -> Response {
    let reply = |status: StatusCode, message: &str| {
        as_json(status, &json!({ "ok": status.is_success(), "message": message.trim() }))
    };
    let ActionCommand { arguments, stdin } = match serde_json::from_slice::<BoardAction>(&body) {
        Ok(action) => action.command(),
        Err(error) => return reply(StatusCode::BAD_REQUEST, &format!("this is not a valid action: {error}")),
    };
    let command = exec::command(&[board.town.gt_command(), arguments].concat());
    let result = blocking(move || Ok(exec::run(command, stdin.as_bytes(), DEADLINE)?)).await;
    board.feed.refresh();
    match result {
        Ok(output) => {
            let status = if output.succeeded() { StatusCode::OK } else { StatusCode::CONFLICT };
            reply(status, &(output.stdout + &output.stderr))
        }
        Err(error) => reply(StatusCode::INTERNAL_SERVER_ERROR, &format!("the command {error}")),
    }
}
