//! Choosing the conversation for an agent CLI's next run: the last one, an earlier one or a new one.

use std::path::PathBuf;

use anyhow::{Context as _, Result, bail, ensure};

use crate::agent::model::conversation::{
    self, Conversation, ConversationOrigin, ConversationPlace, ResumeChoice, ResumeFacts,
};
use crate::agent::model::definition::{CliDefinition, Definition};
use crate::agent::model::lock::LockedAgent;
use crate::agent::model::record::EndCause;
use crate::context::Context;
use crate::os::{Mode, clock};
use crate::runtime::Runtime;
use crate::store::Unreadable;
use crate::text;

/// The conversation that an agent CLI's next run will have.
pub struct ChosenConversation {
    pub conversation: Conversation,
    /// Whether the run resumes this conversation, rather than beginning it.
    pub resumes: bool,
}

/// Decides whether the next run resumes the agent's conversation or begins a new one, and stores the decision.
/// `program` is the fingerprint of the CLI's executable.
pub fn choose_conversation(
    locked: &LockedAgent,
    definition: &Definition,
    cli: &CliDefinition,
    runtime: &Runtime,
    is_headless: bool,
    program: String,
) -> Result<ChosenConversation> {
    let context = locked.context;
    let address = locked.address;
    conversation::conclude_trial(context, address, false)?;
    let old: Conversation = context.store.get_or_default(address)?;
    let record = locked.record()?;
    let task = task_fingerprint(definition, cli);
    let is_found = || old.id.as_ref().and_then(|id| has_transcript_of(id, runtime, definition));
    let settings_change = match &old.place {
        Some(then) => then.change_in(definition),
        None if old.task == task || is_found() == Some(true) => None,
        None => Some("its settings were changed".into()),
    };
    let is_same_place = settings_change.is_none();
    // A hook may name a file that is never created, so only a search can show that a transcript is gone.
    let is_named_file = old.transcript.as_ref().is_some_and(|path| path.is_file());
    let choice = old.choose(&ResumeFacts {
        is_same_place,
        program: &program,
        has_just_failed: record.ending().is_some_and(|ending| ending.is_time_for_fresh_start(clock::now())),
        can_resume: runtime.command_line(is_headless, true).is_some(),
        has_crashed_unreported: !runtime.reports_sessions()
            && record.ending().is_some_and(|ending| ending.cause == EndCause::Failed),
        has_transcript: is_named_file.then_some(true).or_else(is_found),
    });
    match (&choice, settings_change) {
        (ResumeChoice::Resume, _) => {
            let reason = format!("conversation {}", old.id.as_deref().unwrap_or("of its last run"));
            context.store.record("agent.resumed", Some(address), &reason)?;
        }
        (ResumeChoice::Begin, Some(why)) => leave_behind(locked, &old, &why)?,
        (ResumeChoice::Begin, None) => {
            let cleared =
                old.origin.filter(|origin| *origin == ConversationOrigin::Cleared && old.task == task);
            conversation::close(context, address, cleared, "it cannot be resumed")?;
        }
        (ResumeChoice::TryFreshStart, _) => conversation::begin_trial(context, address)?,
        (ResumeChoice::Lose(why), _) => {
            conversation::lose(context, address, Some(ConversationOrigin::ContextLost), why)?
        }
    }
    let resumes = choice == ResumeChoice::Resume;
    context.store.update(address, |conversation: &mut Conversation| {
        conversation.is_owed_prompt |= resumes && conversation.task != task;
        if !resumes && runtime.takes_session_id(is_headless) {
            conversation.id = Some(text::random_uuid());
        }
        conversation.task = task;
        conversation.place = ConversationPlace::of(definition);
        conversation.program = program;
        conversation.is_on_trial = resumes;
        Ok(ChosenConversation { conversation: conversation.clone(), resumes })
    })
}

/// Ends the conversation that an agent had before it became a plain command, if it had one.
pub fn leave_any_conversation(locked: &LockedAgent) -> Result<()> {
    let old =
        locked.context.store.get::<Conversation>(locked.address).or_else(Unreadable::skip_unreadable)?;
    let old = old.filter(|old| old.place.is_some());
    old.map_or(Ok(()), |old| leave_behind(locked, &old, "it no longer has a runtime"))
}

/// Ends a conversation that the agent's new settings cannot resume. The loss raises an alert, unless a person
/// restarted the agent, because that command reports the loss itself.
fn leave_behind(locked: &LockedAgent, old: &Conversation, why: &str) -> Result<()> {
    let was_asked = locked.record()?.ending().is_some_and(|ending| ending.cause == EndCause::Asked);
    if was_asked || old.id.is_none() || !old.has_content() {
        conversation::close(locked.context, locked.address, None, why)
    } else {
        conversation::lose(locked.context, locked.address, None, why)
    }
}

/// Fails if the agent has a conversation that its current settings could not resume.
pub fn check_may_resume(locked: &LockedAgent) -> Result<()> {
    let context = locked.context;
    let address = locked.address;
    let old: Conversation = context.store.get_or_default(address)?;
    let settings = Definition::current(context, address)?;
    let settings_change = old.place.as_ref().zip(settings).and_then(|(then, now)| then.change_in(&now));
    match old.id.as_ref().filter(|_| old.has_content()).zip(settings_change) {
        Some((id, why)) => bail!(
            "{address} was not restarted: {why}, so it cannot resume conversation {id}. Undo that change, or leave \
             out --resume to begin a new one"
        ),
        None => Ok(()),
    }
}

/// Builds the record with which the next run would resume the conversation `id`, without storing it. Fails if that
/// conversation cannot be found or resumed.
pub fn earlier_conversation(locked: &LockedAgent, definition: &Definition, id: &str) -> Result<Conversation> {
    let address = locked.address;
    let cli = definition
        .driven()
        .with_context(|| format!("{address} is a plain command, and has no conversation"))?;
    let runtime = Runtime::load_or_embedded(&locked.context.town, &cli.runtime)?;
    check_resumes_by_id(locked.context, &runtime)?;
    let current =
        locked.context.store.get::<Conversation>(address)?.filter(|it| it.id.as_deref() == Some(id));
    let known =
        current.map_or_else(|| conversation::find_left(locked.context, address, id), |it| Ok(Some(it)))?;
    let is_from_here = known
        .as_ref()
        .is_some_and(|it| it.place.as_ref().is_none_or(|it| it.change_in(definition).is_none()));
    let conversation = finished_conversation(definition, cli, id, known.and_then(|it| it.transcript));
    ensure!(
        conversation.id.is_some() && has_transcript_of(id, &runtime, definition).unwrap_or(is_from_here),
        "{} has no conversation {id:?} in this folder; `gt events --agent {address}` lists the conversations \
         that {address} has left",
        runtime.name
    );
    Ok(conversation)
}

/// Fails unless the runtime can resume a conversation by its id in the town's mode.
pub fn check_resumes_by_id(context: &Context, runtime: &Runtime) -> Result<()> {
    ensure!(
        runtime.command_line(context.mode() == Mode::Degraded, true).is_some(),
        "the runtime {} cannot resume a conversation by its id",
        runtime.name
    );
    Ok(())
}

/// The record of a conversation whose last turn is over. It has no id if `id` cannot be one.
pub fn finished_conversation(
    definition: &Definition,
    cli: &CliDefinition,
    id: &str,
    transcript: Option<PathBuf>,
) -> Conversation {
    let mut conversation = Conversation {
        task: task_fingerprint(definition, cli),
        place: ConversationPlace::of(definition),
        transcript,
        has_begun: Some(true),
        has_answered: true,
        is_at_rest: true,
        ..Conversation::default()
    };
    conversation.note_session(id);
    conversation
}

/// The fingerprint of the agent's runtime, folder and prompt, for `Conversation::task`.
fn task_fingerprint(definition: &Definition, cli: &CliDefinition) -> String {
    text::fingerprint(&format!("{:?}", (&cli.runtime, &definition.dir, &cli.prompt)))
}

/// Whether the conversation `id` has a transcript. Returns `None` if the runtime does not say where transcripts are.
fn has_transcript_of(id: &str, runtime: &Runtime, definition: &Definition) -> Option<bool> {
    runtime.transcript.file.as_ref()?;
    Some(runtime.find_transcript(runtime.home_for(&definition.env).as_deref(), id).is_some())
}
