//! An agent CLI's conversation, which outlives its runs: whether the next run resumes it, and what that run is told.

mod leaving;
mod place;

use std::path::PathBuf;
use std::time::Duration;

use serde::{Deserialize, Serialize};

pub use self::leaving::{
    LEFT, ResumeHealth, begin_trial, clear, close, conclude_trial, find_left, forget, lose, note_ending,
    record_left,
};
pub use self::place::ConversationPlace;
use crate::store::Document;

/// How many resumes in a row may fail before a new conversation is tried. It also limits how often a worker's step is
/// resumed.
pub const RESUMES_ALLOWED: u32 = 3;
/// How long a run must last to count as having started well, whether or not the model has answered.
pub const PROVEN_AFTER: Duration = Duration::from_secs(5 * 60);

/// What is stored about an agent CLI's current conversation.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Conversation {
    /// A fingerprint of the runtime, folder and prompt at the conversation's last launch. It is empty before the first.
    pub task: String,
    /// The runtime and folder of the last launch. `None` if an older `gt` made that launch.
    pub place: Option<ConversationPlace>,
    /// A fingerprint of the program's file at the last launch: its path, size and modification time.
    pub program: String,
    /// Whether the prompt was edited after the conversation began, and the model has yet to answer the new one.
    pub is_owed_prompt: bool,
    /// Whether a person began the conversation without `gt`, and the model has not answered since it was taken over.
    pub is_taken_over: bool,
    /// The CLI's session id for the conversation, once it is known.
    pub id: Option<String>,
    pub transcript: Option<PathBuf>,
    /// Whether the conversation has received a message. `None` if no hook has reported on it.
    pub has_begun: Option<bool>,
    /// Whether the model has ever answered in this conversation.
    pub has_answered: bool,
    /// Whether the last turn ended normally, so that there is nothing to continue.
    pub is_at_rest: bool,
    /// Whether the current run resumed the conversation, and the model has not answered since.
    pub is_on_trial: bool,
    /// The number of resumes in a row that failed before the model answered.
    pub failed_resumes: u32,
    /// Whether a run has exited because the conversation is too long for the model.
    pub is_full: bool,
    /// The number of runs in a row that exited on an error from the model's provider.
    pub error_exits: u32,
    /// The mail ids of the handoffs that the conversation was given.
    pub handoffs: Vec<i64>,
    /// The mail ids of the nudges that a headless run was given and has not acted on.
    pub unanswered: Vec<i64>,
    /// The mail ids of the nudges that were typed last, until the model answers. A CLI that dies may not have saved them.
    pub last_typed: Vec<i64>,
    /// The transcript of the earlier conversation whose context was lost.
    pub lost_transcript: Option<PathBuf>,
    /// Why the conversation began, if that affects its first prompt.
    pub origin: Option<ConversationOrigin>,
    /// The earlier conversation that failed to resume. It is kept until this one shows that a new conversation works.
    pub fallback: Option<Box<Conversation>>,
}

impl Document for Conversation {
    const KIND: &'static str = "conversation";
}

/// Why a conversation replaced the previous one.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ConversationOrigin {
    /// The previous conversation handed off.
    Handoff,
    /// The previous conversation could not be resumed.
    ContextLost,
    /// A person cleared the previous conversation, or queued a task that needs a new one. The agent's prompt went with it.
    Cleared,
}

/// The facts that `Conversation::choose` needs besides the stored record.
pub struct ResumeFacts<'a> {
    /// Whether the agent still has the runtime and the folder that the conversation had.
    pub is_same_place: bool,
    /// The current fingerprint of the program's file, to compare with `Conversation::program`.
    pub program: &'a str,
    /// Whether the last run was a resume that failed only a moment ago.
    pub has_just_failed: bool,
    /// Whether the runtime has a command line for resuming.
    pub can_resume: bool,
    /// Whether the last run crashed, in a CLI that never says whether a conversation has begun.
    pub has_crashed_unreported: bool,
    /// Whether the transcript still exists. `None` if there is no way to search for it.
    pub has_transcript: Option<bool>,
}

/// Which conversation the next run has.
#[derive(Debug, PartialEq)]
pub enum ResumeChoice {
    /// Resume the stored conversation.
    Resume,
    /// Begin a new conversation.
    Begin,
    /// Begin a new conversation as a trial, and return to the stored one unless the new one works.
    TryFreshStart,
    /// Begin a new conversation and report the loss, because the stored one cannot be resumed for this reason.
    Lose(String),
}

impl Conversation {
    /// Decides whether the next run resumes this conversation.
    pub fn choose(&self, facts: &ResumeFacts) -> ResumeChoice {
        let ResumeFacts { is_same_place, program, has_just_failed, can_resume, has_transcript, .. } = *facts;
        let may_have_begun = facts.has_crashed_unreported && !self.task.is_empty();
        let why_not_resumable = if self.is_full {
            Some("it is too long for the model")
        } else if !can_resume {
            Some("its runtime has no way to resume a session by its id")
        } else if self.id.is_none() {
            Some("its session id is not known")
        } else {
            (has_transcript == Some(false)).then_some("its transcript is gone")
        };
        // A new conversation that works proves nothing about the old one if the CLI was fixed in between.
        let is_fair_trial = self.keeps_failing() && has_just_failed && self.program == program;
        match (why_not_resumable, self.has_begun) {
            _ if !is_same_place => ResumeChoice::Begin,
            (_, Some(false)) => ResumeChoice::Begin,
            (None, _) if is_fair_trial => ResumeChoice::TryFreshStart,
            (None, _) => ResumeChoice::Resume,
            (Some(_), None) if self.failed_resumes == 0 && !self.is_full && !may_have_begun => {
                ResumeChoice::Begin
            }
            (Some(why), _) => ResumeChoice::Lose(why.into()),
        }
    }

    /// Decodes those fields of a stored conversation that are still valid. Returns `None` if the text is not a JSON
    /// object.
    pub fn salvage(json: &str) -> Option<Conversation> {
        let mut fields: serde_json::Map<_, _> = serde_json::from_str(json).ok()?;
        fields.retain(|name, value| {
            serde_json::from_value::<Conversation>(serde_json::json!({ name: value })).is_ok()
        });
        serde_json::from_value(fields.into()).ok()
    }

    /// Returns true if at least `RESUMES_ALLOWED` resumes in a row have failed.
    pub fn keeps_failing(&self) -> bool {
        self.failed_resumes >= RESUMES_ALLOWED
    }

    /// Returns true if a model has said anything in the conversation. Without hooks, it is assumed to have.
    pub fn has_content(&self) -> bool {
        self.has_begun.is_none_or(|has_begun| has_begun && self.has_answered)
    }

    /// Records that the model has answered, which shows that the conversation works.
    pub fn note_answer(&mut self) {
        self.unanswered.clear();
        self.last_typed.clear();
        self.is_owed_prompt = false;
        self.is_taken_over = false;
        self.has_answered = true;
        self.is_on_trial = false;
        self.failed_resumes = 0;
        self.error_exits = 0;
    }

    /// Stores the CLI's session id. The id ends up on a command line, so one that is not a plain word is ignored.
    pub fn note_session(&mut self, id: &str) {
        let is_plain = |character: char| character.is_ascii_alphanumeric() || "-_.".contains(character);
        if id.starts_with(|first: char| first.is_ascii_alphanumeric())
            && id.len() <= 128
            && id.chars().all(is_plain)
        {
            self.id = Some(id.into());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn begun() -> Conversation {
        Conversation {
            program: "v1".into(),
            id: Some("1".into()),
            has_begun: Some(true),
            ..Default::default()
        }
    }

    fn usual() -> ResumeFacts<'static> {
        ResumeFacts {
            is_same_place: true,
            program: "v1",
            has_just_failed: true,
            can_resume: true,
            has_crashed_unreported: false,
            has_transcript: Some(true),
        }
    }

    #[test]
    fn a_conversation_is_resumed_if_it_can_be_and_a_loss_is_never_silent() {
        let is_lost = |choice| matches!(choice, ResumeChoice::Lose(_));
        assert_eq!(begun().choose(&usual()), ResumeChoice::Resume);
        assert!(is_lost(begun().choose(&ResumeFacts { has_transcript: Some(false), ..usual() })));
        assert!(is_lost(begun().choose(&ResumeFacts { can_resume: false, ..usual() })));
        assert_eq!(begun().choose(&ResumeFacts { is_same_place: false, ..usual() }), ResumeChoice::Begin);
        assert_eq!(Conversation { has_begun: Some(false), ..begun() }.choose(&usual()), ResumeChoice::Begin);

        let without_hooks = Conversation::default();
        assert_eq!(without_hooks.choose(&usual()), ResumeChoice::Begin);
        let crashed = ResumeFacts { has_crashed_unreported: true, ..usual() };
        assert_eq!(without_hooks.choose(&crashed), ResumeChoice::Begin);
        assert!(is_lost(
            Conversation { has_begun: None, id: None, task: "t".into(), ..begun() }.choose(&crashed)
        ));
        assert_eq!(Conversation { has_begun: None, ..begun() }.choose(&crashed), ResumeChoice::Resume);
    }

    #[test]
    fn one_bad_field_does_not_cost_the_id() {
        let salvaged = Conversation::salvage(r#"{"id": "abc", "origin": "from_a_newer_gt"}"#).unwrap();
        assert_eq!((salvaged.id.as_deref(), salvaged.origin), (Some("abc"), None));
    }

    #[test]
    fn a_fresh_start_is_tried_only_right_after_the_same_program_has_failed_to_resume() {
        let after = |failed_resumes, now| Conversation { failed_resumes, ..begun() }.choose(&now);
        assert_eq!(after(2, usual()), ResumeChoice::Resume);
        assert_eq!(after(3, usual()), ResumeChoice::TryFreshStart);
        assert_eq!(after(9, ResumeFacts { program: "v2", ..usual() }), ResumeChoice::Resume);
        assert_eq!(after(9, ResumeFacts { has_just_failed: false, ..usual() }), ResumeChoice::Resume);
    }

    #[test]
    fn an_id_that_could_pass_for_a_flag_is_ignored() {
        let mut conversation = Conversation::default();
        ["--yolo", "", "a b"].into_iter().for_each(|id| conversation.note_session(id));
        assert_eq!(conversation.id, None);
    }
}
