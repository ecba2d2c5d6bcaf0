//! An agent CLI's conversation, which outlives its runs: whether the next one resumes it, and with what words.

mod leaving;
mod place;

use std::path::PathBuf;
use std::time::Duration;

use serde::{Deserialize, Serialize};

pub use self::leaving::{
    LEFT, begin_trial, close, conclude_trial, find_left, forget, lose, note_ending, record_left,
};
pub use self::place::ConversationPlace;
use crate::store::Document;

pub const RESUMES_ALLOWED: u32 = 3;
/// A run that lasts this long has started well, whether or not the model has answered.
pub const PROVEN_AFTER: Duration = Duration::from_secs(5 * 60);

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Conversation {
    /// A fingerprint of the runtime, folder and prompt that it began with. Empty before its first launch.
    pub task: String,
    /// `None` for one that an older `gt` launched last.
    pub place: Option<ConversationPlace>,
    /// The program's file at the last launch: its path, size and time.
    pub program: String,
    /// The prompt has been edited since it began, and the model has yet to answer the new one.
    pub is_owed_prompt: bool,
    pub id: Option<String>,
    pub transcript: Option<PathBuf>,
    /// `None` where no hook tells.
    pub has_begun: Option<bool>,
    pub has_answered: bool,
    /// Its last turn ended well, so there is nothing to go on with.
    pub is_at_rest: bool,
    /// Resumed, and with no answer from the model since.
    pub is_on_trial: bool,
    pub failed_resumes: u32,
    /// A run has exited because it is too long.
    pub is_full: bool,
    /// Exits in a row on an error of the model's service.
    pub error_exits: u32,
    /// The handoffs that it was given.
    pub handoffs: Vec<i64>,
    /// Nudges that a headless run was given and has not acted on.
    pub unanswered: Vec<i64>,
    /// The transcript of the conversation that was lost.
    pub lost_transcript: Option<PathBuf>,
    /// Why it began, if its first prompt should say so.
    pub origin: Option<ConversationOrigin>,
    /// The conversation that failed to resume, kept until this one shows that a fresh start does better.
    pub fallback: Option<Box<Conversation>>,
}

impl Document for Conversation {
    const KIND: &'static str = "conversation";
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ConversationOrigin {
    Handoff,
    ContextLost,
    /// A person has cleared the last one, and with it the task.
    Cleared,
}

/// What is known outside the record.
pub struct ResumeFacts<'a> {
    pub is_same_place: bool,
    /// As `Conversation::program`, now.
    pub program: &'a str,
    /// The last run was a resume that failed, only a moment ago.
    pub has_just_failed: bool,
    pub can_resume: bool,
    pub needs_id: bool,
    /// `None` where there is no way to look for one.
    pub has_transcript: Option<bool>,
}

#[derive(Debug, PartialEq)]
pub enum ResumeChoice {
    Resume,
    Begin,
    /// Begin a new one, and come back to this one unless the new one works.
    TryFreshStart,
    /// With the reason why the old one cannot be resumed.
    Lose(String),
}

impl Conversation {
    pub fn choose(&self, circumstances: &ResumeFacts) -> ResumeChoice {
        let ResumeFacts { is_same_place, program, has_just_failed, can_resume, needs_id, has_transcript } =
            *circumstances;
        let obstacle = if self.is_full {
            Some("it is too long for the model")
        } else if !can_resume {
            Some("its runtime has no way to resume")
        } else if needs_id && self.id.is_none() {
            Some("its session id is not known")
        } else {
            (has_transcript == Some(false)).then_some("its transcript is gone")
        };
        // A fresh start that works proves nothing about the conversation if the CLI was mended in between.
        let is_fair_trial = self.keeps_failing() && has_just_failed && self.program == program;
        match (obstacle, self.has_begun) {
            _ if !is_same_place => ResumeChoice::Begin,
            (_, Some(false)) => ResumeChoice::Begin,
            (None, _) if is_fair_trial => ResumeChoice::TryFreshStart,
            (None, _) => ResumeChoice::Resume,
            (Some(_), None) if self.failed_resumes == 0 && !self.is_full => ResumeChoice::Begin,
            (Some(why), _) => ResumeChoice::Lose(why.into()),
        }
    }

    /// The fields of a stored conversation that can still be decoded, if it is JSON at all.
    pub fn salvage(json: &str) -> Option<Conversation> {
        let mut fields: serde_json::Map<_, _> = serde_json::from_str(json).ok()?;
        fields.retain(|name, value| {
            serde_json::from_value::<Conversation>(serde_json::json!({ name: value })).is_ok()
        });
        serde_json::from_value(fields.into()).ok()
    }

    pub fn keeps_failing(&self) -> bool {
        self.failed_resumes >= RESUMES_ALLOWED
    }

    /// Whether a model has said anything in it. Without hooks, it is assumed to have.
    pub fn has_content(&self) -> bool {
        self.has_begun.is_none_or(|has_begun| has_begun && self.has_answered)
    }

    pub fn note_answer(&mut self) {
        self.unanswered.clear();
        self.is_owed_prompt = false;
        self.has_answered = true;
        self.is_on_trial = false;
        self.failed_resumes = 0;
        self.error_exits = 0;
    }

    /// An id ends up on a command line.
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
            needs_id: true,
            has_transcript: Some(true),
        }
    }

    #[test]
    fn it_is_resumed_if_it_can_be_and_a_loss_is_never_silent() {
        let is_lost = |choice| matches!(choice, ResumeChoice::Lose(_));
        assert_eq!(begun().choose(&usual()), ResumeChoice::Resume);
        assert!(is_lost(begun().choose(&ResumeFacts { has_transcript: Some(false), ..usual() })));
        assert!(is_lost(begun().choose(&ResumeFacts { can_resume: false, ..usual() })));
        assert_eq!(begun().choose(&ResumeFacts { is_same_place: false, ..usual() }), ResumeChoice::Begin);
        assert_eq!(Conversation { has_begun: Some(false), ..begun() }.choose(&usual()), ResumeChoice::Begin);

        let without_hooks = Conversation::default();
        assert_eq!(without_hooks.choose(&usual()), ResumeChoice::Begin);
        assert_eq!(without_hooks.choose(&ResumeFacts { needs_id: false, ..usual() }), ResumeChoice::Resume);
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
