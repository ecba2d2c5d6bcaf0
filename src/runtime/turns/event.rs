//! The events of a turn, in one form for every CLI and every source of evidence.

use serde::{Deserialize, Serialize};

use super::tool_call::{ToolCall, Wait};
use super::tool_result::ToolResult;

/// One thing that happened in a conversation.
#[derive(Clone, Debug, PartialEq)]
pub enum TurnEvent {
    /// A turn began. The text is the message that began it, and is empty if that is not known.
    Prompt(String),
    /// The CLI sent a request to the model. A second one without an answer is a retry.
    Request,
    /// A request failed, and the CLI will send it again.
    Retry(ErrorReport),
    /// The model produced something that is not a message, such as a thought or a part of a stream.
    Output,
    /// The model wrote a message.
    Reply(String),
    Call(ToolCall),
    /// The CLI is about to ask a person for an approval or an answer.
    Question,
    Result {
        call: CallReference,
        /// `None` if the result could not be read.
        result: Option<ToolResult>,
    },
    /// The model tried to end the turn, and a hook made it go on.
    StopRefused,
    /// The turn ended. The text is the last message, and is empty if the report does not repeat it.
    Done(String),
    Failed(ErrorReport),
    Interrupted,
    /// The conversation was compacted or replaced, so the error of its last turn no longer applies.
    Reset,
    /// The conversation started the subagent with this id.
    Subagent(String),
    /// The full list of what the CLI keeps running or scheduled after the turn.
    Background(Vec<BackgroundTask>),
}

impl TurnEvent {
    /// Returns true if the event ends a turn, with any outcome.
    pub fn is_end(&self) -> bool {
        matches!(self, TurnEvent::Done(_) | TurnEvent::Failed(_) | TurnEvent::Interrupted)
    }
}

/// How a result names its call.
#[derive(Clone, Debug, PartialEq)]
pub enum CallReference {
    /// The CLI's own id for the call.
    Id(String),
    /// The whole call, which a hook repeats.
    Repeated(ToolCall),
    /// The report could not be read, so it is taken to be about the latest call.
    Latest,
}

/// An error as the CLI reported it.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct ErrorReport {
    /// The CLI's name for the kind of error, and any HTTP status.
    pub code: String,
    pub message: String,
}

/// A subagent, command or timer that outlives the turn that started it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct BackgroundTask {
    pub id: String,
    pub description: String,
    /// How long the task's command says that it sleeps.
    pub wait: Wait,
    /// Whether the task is a prompt that the CLI will send itself at a set time.
    pub is_scheduled: bool,
}
