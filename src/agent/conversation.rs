//! An agent CLI's conversation, which outlives its runs: whether the next one resumes it, and with what words.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::address::DAEMON;
use super::record::{Cause, Run};
use crate::context::Context;
use crate::store::Document;
use crate::store::mail::Folder;

pub const RESUMES_ALLOWED: u32 = 3;
/// A resumed run that lasts this long has not failed to resume.
const PROVEN_AFTER: Duration = Duration::from_secs(5 * 60);

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Conversation {
    /// A fingerprint of the runtime, folder and prompt that it began with. Empty before its first launch.
    pub task: String,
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
    pub origin: Option<Origin>,
}

impl Document for Conversation {
    const KIND: &'static str = "conversation";
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Origin {
    Handoff,
    ContextLost,
    /// A person has cleared the last one, and with it the task.
    Cleared,
}

/// What is known outside the record.
pub struct Circumstances<'a> {
    pub task: &'a str,
    pub can_resume: bool,
    pub needs_id: bool,
    /// `None` where there is no way to look for one.
    pub has_transcript: Option<bool>,
}

#[derive(Debug, PartialEq)]
pub enum Choice {
    Resume,
    Begin,
    /// With the reason why the old one cannot be resumed.
    Lose(String),
}

impl Conversation {
    pub fn choose(&self, circumstances: &Circumstances) -> Choice {
        let Circumstances { task, can_resume, needs_id, has_transcript } = *circumstances;
        let obstacle = if self.is_full {
            Some("it is too long for the model".into())
        } else if !can_resume {
            Some("its runtime has no way to resume".into())
        } else if needs_id && self.id.is_none() {
            Some("its session id is not known".into())
        } else if has_transcript == Some(false) {
            Some("its transcript is gone".into())
        } else {
            (self.failed_resumes >= RESUMES_ALLOWED).then(|| format!("{RESUMES_ALLOWED} resumes have failed"))
        };
        match (obstacle, self.has_begun) {
            _ if self.task != task => Choice::Begin,
            (_, Some(false)) => Choice::Begin,
            (None, _) => Choice::Resume,
            (Some(_), None) if self.failed_resumes == 0 && !self.is_full => Choice::Begin,
            (Some(why), _) => Choice::Lose(why),
        }
    }

    pub fn note_answer(&mut self) {
        self.unanswered.clear();
        (self.has_answered, self.is_on_trial, self.failed_resumes, self.error_exits) = (true, false, 0, 0);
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

/// Makes the next run begin a new conversation.
pub fn close(context: &Context, address: &str, next: Option<Origin>) -> Result<()> {
    let store = &context.store;
    store.atomically(|| {
        let Some(old) = store.get::<Conversation>(address)? else { return Ok(()) };
        // A handoff that no model has acted on, or that went with the context, is still owed.
        if !old.has_answered || next == Some(Origin::ContextLost) {
            old.handoffs.iter().try_for_each(|id| store.mark_unread(*id))?;
        }
        old.unanswered.iter().try_for_each(|id| store.mark_unread(*id))?;
        // What we had to say to the old conversation.
        for nudge in store
            .messages(address, Folder::UnreadNudges, u32::MAX)?
            .iter()
            .filter(|it| it.letter.from == DAEMON)
        {
            store.archive(nudge.id)?;
        }
        let origin = next.or(old.origin.filter(|origin| !old.has_answered && *origin != Origin::Cleared));
        let lost_transcript =
            if next == Some(Origin::ContextLost) { old.transcript } else { old.lost_transcript };
        store.put(
            address,
            &Conversation {
                origin,
                lost_transcript,
                error_exits: old.error_exits,
                ..Conversation::default()
            },
        )
    })
}

/// Part of the write that ends a run.
pub fn note_ending(
    context: &Context,
    address: &str,
    run: &Run,
    cause: Cause,
    uptime: Duration,
) -> Result<()> {
    let Some(mut conversation) = context.store.get::<Conversation>(address)? else { return Ok(()) };
    match cause {
        Cause::HandedOff => return close(context, address, Some(Origin::Handoff)),
        Cause::Finished if run.is_headless => {
            conversation.note_answer();
            conversation.is_at_rest = true;
        }
        _ if uptime >= PROVEN_AFTER => conversation.failed_resumes = 0,
        Cause::Failed if conversation.is_on_trial => conversation.failed_resumes += 1,
        Cause::Failed | Cause::Finished | Cause::Rebooted | Cause::Asked => {}
    }
    conversation.is_on_trial = false;
    context.store.put(address, &conversation)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_is_resumed_if_it_can_be_and_a_loss_is_never_silent() {
        let begun = Conversation {
            task: "t".into(),
            id: Some("1".into()),
            has_begun: Some(true),
            ..Default::default()
        };
        let usual =
            || Circumstances { task: "t", can_resume: true, needs_id: true, has_transcript: Some(true) };
        let is_lost = |choice| matches!(choice, Choice::Lose(_));
        assert_eq!(Conversation { failed_resumes: 2, ..begun.clone() }.choose(&usual()), Choice::Resume);
        assert!(is_lost(Conversation { failed_resumes: 3, ..begun.clone() }.choose(&usual())));
        assert!(is_lost(begun.choose(&Circumstances { has_transcript: Some(false), ..usual() })));
        assert!(is_lost(begun.choose(&Circumstances { can_resume: false, ..usual() })));
        assert_eq!(begun.choose(&Circumstances { task: "another", ..usual() }), Choice::Begin);
        assert_eq!(Conversation { has_begun: Some(false), ..begun }.choose(&usual()), Choice::Begin);

        let without_hooks = Conversation { task: "t".into(), ..Default::default() };
        assert_eq!(without_hooks.choose(&usual()), Choice::Begin);
        assert_eq!(without_hooks.choose(&Circumstances { needs_id: false, ..usual() }), Choice::Resume);
    }

    #[test]
    fn an_id_that_could_pass_for_a_flag_is_ignored() {
        let mut conversation = Conversation::default();
        ["--yolo", "", "a b"].into_iter().for_each(|id| conversation.note_session(id));
        assert_eq!(conversation.id, None);
    }
}
