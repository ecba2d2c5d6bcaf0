//! The ways in which an agent leaves a conversation. Each records the conversation's id and how to return to it.

use std::time::Duration;

use anyhow::Result;
use serde_json::json;

use super::{Conversation, ConversationOrigin, ConversationPlace, PROVEN_AFTER};
use crate::address::{self, DAEMON};
use crate::agent::model::definition::Definition;
use crate::agent::model::record::{EndCause, Run};
use crate::context::Context;
use crate::notify::{self, Alert};
use crate::runtime::Runtime;
use crate::runtime::launch::HomeOverride;
use crate::runtime::role::Role;
use crate::runtime::template::{self, Values};
use crate::store::Store;
use crate::store::mail::Folder;
use crate::text;

/// The kind of the event that records that an agent has left a conversation.
pub const LEFT: &str = "conversation.left";

/// Makes the next run begin a new conversation. `next` is the reason that the new conversation is given, and `why` is a
/// clause for the event, such as "it handed off".
pub fn close(context: &Context, address: &str, next: Option<ConversationOrigin>, why: &str) -> Result<()> {
    conclude_trial(context, address, false)?;
    context.store.atomically(|| {
        let Some(old) = context.store.get::<Conversation>(address)? else { return Ok(()) };
        record_left(context, address, &old, why)?;
        context.store.put(address, &successor(&context.store, address, old, next)?)
    })
}

/// Makes the next run begin a new conversation without the agent's prompt, as if a person had cleared this one.
pub fn clear(context: &Context, address: &str, why: &str) -> Result<()> {
    let Conversation { task, .. } = context.store.get_or_default(address)?;
    close(context, address, Some(ConversationOrigin::Cleared), why)?;
    context.store.update(address, |next: &mut Conversation| {
        (next.task, next.has_begun) = (task, Some(false));
        Ok(())
    })
}

/// Leaves the conversation and deletes its record, for an agent that will not run again.
pub fn forget(context: &Context, address: &str, why: &str) -> Result<()> {
    conclude_trial(context, address, false)?;
    context.store.atomically(|| {
        let Some(old) = context.store.get::<Conversation>(address)? else { return Ok(()) };
        record_left(context, address, &old, why)?;
        context.store.delete::<Conversation>(address)
    })
}

/// Closes a conversation that nobody chose to leave, and reports the loss. The arguments are those of `close`.
pub fn lose(context: &Context, address: &str, next: Option<ConversationOrigin>, why: &str) -> Result<()> {
    report_loss(context, address, &context.store.get_or_default(address)?, why)?;
    close(context, address, next, why)
}

/// Sets the conversation aside, and makes the next run begin a new one as a trial. `conclude_trial` decides which of
/// the two is kept.
pub fn begin_trial(context: &Context, address: &str) -> Result<()> {
    let store = &context.store;
    store.update(address, |conversation: &mut Conversation| {
        let fresh = successor(store, address, conversation.clone(), Some(ConversationOrigin::ContextLost))?;
        *conversation = Conversation { fallback: Some(Box::new(conversation.clone())), ..fresh };
        Ok(())
    })
}

/// Ends a trial, if there is one. If the new conversation has worked, the old one is given up. Otherwise the agent goes
/// back to the old one.
///
/// `has_run_well` is true if the run has shown that the new conversation works, even without an answer from the model.
pub fn conclude_trial(context: &Context, address: &str, has_run_well: bool) -> Result<()> {
    let store = &context.store;
    let Some(Conversation { fallback: Some(old), has_answered, .. }) = store.get(address)? else {
        return Ok(());
    };
    let has_worked = has_answered || has_run_well;
    let why =
        format!("{} failed, and a fresh start worked", text::count(old.failed_resumes as usize, "resume"));
    if has_worked {
        report_loss(context, address, &old, &why)?;
    }
    store.update(address, |fresh: &mut Conversation| {
        let Some(old) = fresh.fallback.take() else { return Ok(()) };
        if has_worked {
            return record_left(context, address, &old, &why);
        }
        let error_exits = successor(store, address, fresh.clone(), None)?.error_exits;
        // The old conversation already has these handoffs. They were marked unread only for the new one, which lacked
        // that context.
        old.handoffs.iter().filter(|_| old.has_answered).try_for_each(|id| store.mark_read(*id))?;
        *fresh = Conversation { error_exits, ..*old };
        Ok(())
    })
}

/// Records the event for leaving `old`. A conversation that is empty, or whose id is not known, gets no event.
pub fn record_left(context: &Context, address: &str, old: &Conversation, why: &str) -> Result<()> {
    let Some(id) = old.id.as_ref().filter(|_| old.has_content()) else { return Ok(()) };
    let reason =
        format!("{address} left conversation {id}, because {why}.{}", how_to_return(context, address, old));
    let details = json!({ "session_id": id, "transcript": old.transcript, "place": old.place, "command": manual_resume_command(context, address, old) });
    context.store.record_with(LEFT, Some(address), &reason, details)
}

/// Returns the place and the transcript of the conversation `id`, as recorded when the agent left it.
pub fn find_left(context: &Context, address: &str, id: &str) -> Result<Option<Conversation>> {
    let events = context.store.events(Some(address), 0, u32::MAX)?;
    let left = events
        .into_iter()
        .rfind(|it| it.kind == LEFT && it.details.get("session_id").is_some_and(|it| it == id));
    Ok(left.and_then(|event| Conversation::salvage(&json!(event.details).to_string())))
}

/// Records that the agent's context was lost, and raises an alert if the loss matters.
fn report_loss(context: &Context, address: &str, old: &Conversation, why: &str) -> Result<()> {
    context.store.record("agent.context_lost", Some(address), &format!("its context was lost: {why}"))?;
    // A Deacon's loss needs no alert: the patrol's digest and the role's prompt are all that it needs.
    if !old.has_content() || Role::of(address) == Role::Deacon {
        return Ok(());
    }
    let title = format!("{address} starts a new conversation, and its context was lost");
    let id = old.id.as_ref().map(|id| format!(" {id}")).unwrap_or_default();
    let transcript = old.transcript.as_ref().map(|path| format!(" Its transcript was {}.", path.display()));
    let advice = format!(
        "Its conversation{id} cannot be resumed: {why}.{}{}",
        transcript.unwrap_or_default(),
        how_to_return(context, address, old)
    );
    notify::alert(context, Alert { condition: None, agent: Some(address), title, advice })
}

/// Returns sentences that say how to return to `old`, each with a leading space. The text is empty if there is no way
/// to return.
fn how_to_return(context: &Context, address: &str, old: &Conversation) -> String {
    let Some(id) = &old.id else { return String::new() };
    let by_gt = format!(" `gt session restart {address} --conversation {id}` takes the agent back to it.");
    let by_hand = manual_resume_command(context, address, old)
        .map(|command| format!(" To open it yourself: {command}"));
    let is_usable = address::as_worker(address).is_none() && is_in_configured_place(context, address, old);
    String::from_iter(is_usable.then_some(by_gt).into_iter().chain(by_hand))
}

/// Returns true if the agent's current settings could resume `old`.
fn is_in_configured_place(context: &Context, address: &str, old: &Conversation) -> bool {
    let definition = Definition::find(&context.town, &context.config, address);
    definition.is_some_and(|it| {
        old.place.as_ref().map_or(it.driven().is_some(), |place| place.change_in(&it).is_none())
    })
}

/// Returns the shell command with which a person can resume `old` outside `gt`.
fn manual_resume_command(context: &Context, address: &str, old: &Conversation) -> Option<String> {
    let ConversationPlace { runtime, dir } = old.place.as_ref()?;
    let runtime = Runtime::load_or_embedded(&context.town, runtime).ok()?;
    let line = runtime.command_line(false, true)?;
    let own_folder = context.town.launch_folder(&address::session_of(address));
    let values = Values::default().with("session", old.id.clone()?).with("own", own_folder.to_string_lossy());
    let arguments = template::words(line, &values);
    let words = [&runtime.program].into_iter().chain(&arguments).map(String::as_str);
    // If `gt` gave the CLI a separate home folder, the transcript may be there and not in the user's.
    let is_kept_there = old
        .transcript
        .as_ref()
        .and_then(|it| it.canonicalize().ok())
        .is_some_and(|it| it.starts_with(&own_folder));
    let home = match runtime.own_home(&own_folder).filter(|_| is_kept_there) {
        Some(HomeOverride { variable, folder }) => format!("{variable}={} ", shlex::try_quote(&folder).ok()?),
        None => String::new(),
    };
    Some(format!("cd {} && {home}{}", shlex::try_quote(dir.to_str()?).ok()?, shlex::try_join(words).ok()?))
}

/// Builds the conversation that follows `old`, and marks the mail that `old` has not acted on as unread again.
fn successor(
    store: &Store,
    address: &str,
    old: Conversation,
    next: Option<ConversationOrigin>,
) -> Result<Conversation> {
    // A handoff must be delivered again if no model has acted on it, or if it was lost with the context.
    if !old.has_answered || next == Some(ConversationOrigin::ContextLost) {
        old.handoffs.iter().try_for_each(|id| store.mark_unread(*id))?;
    }
    old.unanswered.iter().try_for_each(|id| store.mark_unread(*id))?;
    // The CLI has reported no message in this conversation, so what was typed into it must be typed again.
    if old.has_begun == Some(false) {
        old.last_typed.iter().try_for_each(|id| store.mark_unread(*id))?;
    }
    // The daemon's queued nudges were meant for the old conversation.
    for nudge in
        store.messages(address, Folder::UnreadNudges, u32::MAX)?.iter().filter(|it| it.letter.from == DAEMON)
    {
        store.archive(nudge.id)?;
    }
    let origin =
        next.or(old.origin.filter(|origin| !old.has_answered && *origin != ConversationOrigin::Cleared));
    let lost_transcript =
        if next == Some(ConversationOrigin::ContextLost) { old.transcript } else { old.lost_transcript };
    Ok(Conversation { origin, lost_transcript, error_exits: old.error_exits, ..Conversation::default() })
}

/// Whether the runs of an agent manage to resume its conversation.
#[derive(PartialEq)]
pub enum ResumeHealth {
    Fine,
    /// Resuming has failed so often that a new conversation should be tried.
    KeepsFailing,
}

/// Updates the conversation when a run ends, within the transaction that records the ending.
pub fn note_ending(
    context: &Context,
    address: &str,
    run: &Run,
    cause: EndCause,
    uptime: Duration,
) -> Result<ResumeHealth> {
    let Some(mut conversation) = context.store.get::<Conversation>(address)? else {
        return Ok(ResumeHealth::Fine);
    };
    let has_failed_to_resume = cause == EndCause::Failed && conversation.is_on_trial;
    match cause {
        EndCause::HandedOff => {
            return close(context, address, Some(ConversationOrigin::Handoff), "it handed off")
                .map(|()| ResumeHealth::Fine);
        }
        EndCause::Finished if run.is_headless => {
            conversation.note_answer();
            conversation.is_at_rest = true;
        }
        _ if uptime >= PROVEN_AFTER => conversation.failed_resumes = 0,
        _ => conversation.failed_resumes += u32::from(has_failed_to_resume),
    }
    conversation.is_on_trial = false;
    context.store.put(address, &conversation)?;
    let keeps_failing = has_failed_to_resume && conversation.keeps_failing();
    Ok(if keeps_failing { ResumeHealth::KeepsFailing } else { ResumeHealth::Fine })
}
