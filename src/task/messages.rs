//! What an agent is told about its task, and how that reaches it.
//!
//! Only the first message has the task's text. The others name the command that prints it, which also serves an agent
//! that has lost its conversation.

use anyhow::Result;

use super::rules::FEEDBACKS_ALLOWED;
use crate::agent::delivery;
use crate::agent::model::nudge::{self, LONGEST_TEXT};
use crate::context::Context;
use crate::store::mail::{Letter, NORMAL, NUDGE};
use crate::store::tasks::Task;
use crate::worker::step::commands;
use crate::{mail, text};

/// The most bytes of a check's output that an agent is given.
const OUTPUT_SHOWN: usize = 6000;
/// The most bytes of a task that are typed. The rest of a message's room is for tags and instructions.
const TEXT_TYPED: usize = LONGEST_TEXT / 2;

/// The messages about one task.
pub struct Messages<'a> {
    task: &'a Task,
    /// How the agent runs `gt`.
    gt: String,
    /// How the agent ends the task.
    done: String,
}

impl<'a> Messages<'a> {
    pub fn about(context: &Context, task: &'a Task) -> Messages<'a> {
        // An adopted agent has neither `gt`'s PATH nor the variables that say who it is.
        if context.config.settings_of(&task.agent).is_none_or(|settings| settings.adopt.is_none()) {
            return Messages { task, gt: "gt".into(), done: "gt done".into() };
        }
        let gt = commands::quoted(&context.town.gt_command()).trim_matches('`').to_owned();
        Messages { task, done: format!("{gt} done --task {}", task.id), gt }
    }

    /// The message that gives the task. `follows_question` means that the agent's last turn ended in a question.
    pub fn assignment(&self, follows_question: bool) -> String {
        let Messages { task: Task { id, text, check, .. }, gt, done } = self;
        let text = match text.len() {
            ..=TEXT_TYPED => text.clone(),
            _ => format!("It is too long to type. Read it with `{gt} task show {id}`."),
        };
        let caveat =
            if follows_question { " (a new task, and no answer to what you have asked)" } else { "" };
        let ending = match check {
            Some(check) => {
                format!("When it is finished, end your turn. {} must pass then.", commands::quoted(check))
            }
            None => format!("When it is finished, run `{done} -m 'what you did'` and end your turn."),
        };
        format!("Task {id}{caveat}: {text}\n\n{ending} If you cannot do it, run `{done} --give-up -m 'why'`.")
    }

    pub fn reminder(&self) -> String {
        let Messages { task: Task { id, .. }, gt, done } = self;
        format!(
            "Your turn has ended, and task {id} has not (`{gt} task show {id}` prints it). Nobody has answered any \
             question of yours. If the task is finished, run `{done} -m 'what you did'`. If not, go on with it. If it \
             needs a person's decision, run `{done} --give-up -m 'your question'`."
        )
    }

    /// The message with the output of a check that has failed for the `number`th time.
    pub fn failed_check(&self, number: u32, output: &str) -> String {
        let Messages { task: Task { id, .. }, gt, done } = self;
        let (how, printed) = output.split_once('\n').unwrap_or((output, ""));
        format!(
            "Task {id} is not done: {how}\n{}\n\nFix the cause without weakening the check, and end your turn. This is \
             try {number} of {FEEDBACKS_ALLOWED}. `{gt} task show {id}` prints the task. If you cannot do it, run \
             `{done} --give-up -m 'why'`.",
            text::tail(&text::quoted(printed.trim()), OUTPUT_SHOWN)
        )
    }

    pub fn cancellation(&self) -> String {
        format!("Task {} has been cancelled. Do no more work on it, and end your turn.", self.task.id)
    }
}

/// Stores a message for the task's agent, and returns its id. An agent CLI gets it as a queued nudge, and a plain
/// command as mail.
pub fn post(context: &Context, task: &Task, from: &str, text: &str) -> Result<i64> {
    post_with_priority(context, task, from, text, NORMAL)
}

pub fn post_with_priority(
    context: &Context,
    task: &Task,
    from: &str,
    text: &str,
    priority: u8,
) -> Result<i64> {
    let kind = if nudge::is_cli(context, &task.agent) { NUDGE } else { "task" };
    let letter = Letter::new(from, &task.agent, &format!("Task {}", task.id), text);
    mail::post(context, &Letter { kind: kind.into(), priority, ..letter })
}

/// Has a message that `post` has stored reach the agent soon. A plain command is only told its start.
pub fn deliver(context: &Context, task: &Task, from: &str, text: &str) {
    if nudge::is_cli(context, &task.agent) {
        context.town.deacon_pipe().wake_for(&task.agent);
    } else {
        delivery::announce(context, from, &task.agent, text);
    }
}
