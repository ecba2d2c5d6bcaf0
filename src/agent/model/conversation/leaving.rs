//! The ways in which an agent leaves a conversation. Each records the conversation's id and the way back to it.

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
use crate::runtime::role::Role;
use crate::runtime::template::{self, Values};
use crate::store::Store;
use crate::store::mail::Folder;
use crate::text;

/// The kind of the event.
pub const LEFT: &str = "conversation.left";

/// Makes the next run begin a new conversation. `why` is a clause about the agent, such as "it handed off".
pub fn close(context: &Context, address: &str, next: Option<ConversationOrigin>, why: &str) -> Result<()> {
    conclude_trial(context, address, false)?;
    context.store.atomically(|| {
        let Some(old) = context.store.get::<Conversation>(address)? else { return Ok(()) };
        record_left(context, address, &old, why)?;
        context.store.put(address, &successor(&context.store, address, old, next)?)
    })
}

/// As `close`, for an agent that will have no next run.
pub fn forget(context: &Context, address: &str, why: &str) -> Result<()> {
    conclude_trial(context, address, false)?;
    context.store.atomically(|| {
        let Some(old) = context.store.get::<Conversation>(address)? else { return Ok(()) };
        record_left(context, address, &old, why)?;
        context.store.delete::<Conversation>(address)
    })
}

/// As `close`, for a conversation that nobody chose to leave. `next` is what its successor is told.
pub fn lose(context: &Context, address: &str, next: Option<ConversationOrigin>, why: &str) -> Result<()> {
    report_loss(context, address, &context.store.get_or_default(address)?, why)?;
    close(context, address, next, why)
}

/// Makes the next run begin a new conversation on trial. `conclude_trial` decides which of the two is kept.
pub fn begin_trial(context: &Context, address: &str) -> Result<()> {
    let store = &context.store;
    store.update(address, |conversation: &mut Conversation| {
        let fresh = successor(store, address, conversation.clone(), Some(ConversationOrigin::ContextLost))?;
        *conversation = Conversation { fallback: Some(Box::new(conversation.clone())), ..fresh };
        Ok(())
    })
}

/// Gives up the conversation that was set aside if the fresh one has worked, and otherwise goes back to it.
/// `has_run_well` is for a run that has shown this without an answer from the model.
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
        // These were offered to the fresh one only because it lacked the context that has them.
        old.handoffs.iter().filter(|_| old.has_answered).try_for_each(|id| store.mark_read(*id))?;
        *fresh = Conversation { error_exits, ..*old };
        Ok(())
    })
}

/// Records nothing for a conversation that has nothing in it, or whose id is not known.
pub fn record_left(context: &Context, address: &str, old: &Conversation, why: &str) -> Result<()> {
    let Some(id) = old.id.as_ref().filter(|_| old.has_content()) else { return Ok(()) };
    let reason = format!("{address} left conversation {id}, as {why}.{}", way_back(context, address, old));
    let details = json!({ "session_id": id, "transcript": old.transcript, "place": old.place, "command": own_command(context, address, old) });
    context.store.record_with(LEFT, Some(address), &reason, details)
}

/// The place and the transcript of the conversation `id`, as recorded when the agent left it.
pub fn find_left(context: &Context, address: &str, id: &str) -> Result<Option<Conversation>> {
    let events = context.store.events(Some(address), 0, u32::MAX)?;
    let left = events
        .into_iter()
        .rfind(|it| it.kind == LEFT && it.details.get("session_id").is_some_and(|it| it == id));
    Ok(left.and_then(|event| Conversation::salvage(&json!(event.details).to_string())))
}

fn report_loss(context: &Context, address: &str, old: &Conversation, why: &str) -> Result<()> {
    context.store.record("agent.context_lost", Some(address), &format!("its context was lost: {why}"))?;
    // The patrol's digest and the role's prompt are all that a Deacon needs.
    if !old.has_content() || Role::of(address) == Role::Deacon {
        return Ok(());
    }
    let title = format!("{address} starts afresh, and its context was lost");
    let id = old.id.as_ref().map(|id| format!(" {id}")).unwrap_or_default();
    let transcript = old.transcript.as_ref().map(|path| format!(" Its transcript was {}.", path.display()));
    let advice = format!(
        "Its conversation{id} cannot be resumed: {why}.{}{}",
        transcript.unwrap_or_default(),
        way_back(context, address, old)
    );
    notify::alert(context, Alert { condition: None, agent: Some(address), title, advice })
}

/// Sentences that each begin with a space; empty if there is no way back.
fn way_back(context: &Context, address: &str, old: &Conversation) -> String {
    let Some(id) = &old.id else { return String::new() };
    let by_gt = format!(" `gt session restart {address} --conversation {id}` takes the agent back to it.");
    let by_hand =
        own_command(context, address, old).map(|command| format!(" To open it yourself: {command}"));
    let is_usable = address::as_worker(address).is_none() && is_in_configured_place(context, address, old);
    String::from_iter(is_usable.then_some(by_gt).into_iter().chain(by_hand))
}

fn is_in_configured_place(context: &Context, address: &str, old: &Conversation) -> bool {
    let definition = Definition::find(&context.town, &context.config, address);
    definition.is_some_and(|it| {
        old.place.as_ref().map_or(it.driven().is_some(), |place| place.change_in(&it).is_none())
    })
}

/// The shell line with which a person resumes it outside `gt`.
fn own_command(context: &Context, address: &str, old: &Conversation) -> Option<String> {
    let ConversationPlace { runtime, dir } = old.place.as_ref()?;
    let runtime = Runtime::load_or_embedded(&context.town, runtime).ok()?;
    let line = runtime.resume_by_id(false)?;
    let arguments = template::words(line, &Values::default().with("session", old.id.clone()?));
    let words = [&runtime.program].into_iter().chain(&arguments).map(String::as_str);
    // A CLI that was given a home of its own may have kept the transcript there, and not in the user's.
    let own_folder = context.town.launch_folder(&address::session_of(address));
    let is_kept_there = old
        .transcript
        .as_ref()
        .and_then(|it| it.canonicalize().ok())
        .is_some_and(|it| it.starts_with(&own_folder));
    let home = match runtime.own_home(&own_folder).filter(|_| is_kept_there) {
        Some((variable, folder)) => format!("{variable}={} ", shlex::try_quote(&folder).ok()?),
        None => String::new(),
    };
    Some(format!("cd {} && {home}{}", shlex::try_quote(dir.to_str()?).ok()?, shlex::try_join(words).ok()?))
}

/// Returns the mail that `old` has not acted on to the inbox, and gives the conversation that follows it.
fn successor(
    store: &Store,
    address: &str,
    old: Conversation,
    next: Option<ConversationOrigin>,
) -> Result<Conversation> {
    // A handoff that no model has acted on, or that went with the context, is still owed.
    if !old.has_answered || next == Some(ConversationOrigin::ContextLost) {
        old.handoffs.iter().try_for_each(|id| store.mark_unread(*id))?;
    }
    old.unanswered.iter().try_for_each(|id| store.mark_unread(*id))?;
    // These are what we had to say to the old conversation.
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

/// Part of the write that ends a run. Returns whether it is time to try a fresh start.
pub fn note_ending(
    context: &Context,
    address: &str,
    run: &Run,
    cause: EndCause,
    uptime: Duration,
) -> Result<bool> {
    let Some(mut conversation) = context.store.get::<Conversation>(address)? else { return Ok(false) };
    let has_failed_to_resume = cause == EndCause::Failed && conversation.is_on_trial;
    match cause {
        EndCause::HandedOff => {
            return close(context, address, Some(ConversationOrigin::Handoff), "it handed off")
                .map(|()| false);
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
    Ok(has_failed_to_resume && conversation.keeps_failing())
}
