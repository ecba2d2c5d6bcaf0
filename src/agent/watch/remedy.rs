//! The remedies for an agent that is stuck or suspended, short of a restart.

use std::time::Duration;

use anyhow::{Result, bail};
use chrono::{DateTime, Utc};
use nix::sys::signal::Signal;

use crate::address::DEACON;
use crate::agent::delivery::readiness::Urgency;
use crate::agent::delivery::{self, keys};
use crate::agent::model::activity::Activity;
use crate::agent::model::conversation::Conversation;
use crate::agent::model::lock::LockedAgent;
use crate::agent::model::nudge::{self, LONGEST_TEXT, Nudge};
use crate::agent::model::turns::Turn;
use crate::agent::observe::cli::CliSnapshot;
use crate::agent::observe::snapshot::AgentSnapshot;
use crate::agent::rules::watch::WatchState;
use crate::agent::rules::watch::remedies::FINISH_INTERRUPT_WITHIN;
use crate::agent::rules::watch::response::StallNudge;
use crate::context::Context;
use crate::os::process_tree::ProcessTree;
use crate::runtime::screen::Input;
use crate::runtime::state::State;
use crate::runtime::turns::event::TurnEvent;
use crate::store::mail::{HIGH, Letter};
use crate::{mail, text};

/// Describes why the agent counts as stalled or looping. The text is shown both to people and to the agent.
pub fn what_is_wrong(agent: &AgentSnapshot, stuck: State) -> String {
    let stall_after =
        agent.definition.as_ref().and_then(|definition| definition.stall_after).unwrap_or_default();
    let cli = agent.as_cli_snapshot();
    let repetition = cli.and_then(|cli| cli.activity.turns.repetition());
    let no_progress = format!("there has been no progress for over {}", text::duration_text(stall_after));
    let what = match stuck {
        State::Looping => repetition.map_or("the same call kept being repeated".into(), |it| it.describe()),
        _ if cli.is_some_and(|cli| cli.activity.turns.is_polling_in_vain()) => {
            format!("{no_progress}, only polls of a task that neither prints nor works")
        }
        _ => no_progress,
    };
    match &cli.map(|cli| cli.activity.turns.suspected_subagents()).unwrap_or_default()[..] {
        [] => what,
        [id] => format!("in the subagent {id}, {what}"),
        ids => format!("in the subagents {}, {what}", ids.join(", ")),
    }
}

/// Interrupts a stuck agent CLI and tells it to continue. A plain command is only nudged, because it has no key that
/// interrupts it without ending it. Returns the nudge if it could not be typed yet.
pub fn interrupt_and_nudge(
    locked: &LockedAgent,
    cli: Option<&CliSnapshot>,
    why: &str,
) -> Result<Option<StallNudge>> {
    let Some(cli) = cli else {
        let nudge = Nudge { from: DEACON, text: &stall_message(why, None), priority: HIGH };
        return Ok(delivery::nudge_locked(locked, &nudge)?.id().map(|id| StallNudge { id, withdrawn: None }));
    };
    let withdrawn = interrupt_or_record_failure(locked, cli)?;
    nudge_after_interrupt(locked, cli, why, withdrawn)
}

/// Does what is left of an interruption whose keys an earlier patrol has pressed. An agent at which a person is typing
/// is left to that person, and so is a draft that cannot be a withdrawn prompt.
pub fn finish_interrupt(locked: &LockedAgent, cli: &CliSnapshot, why: &str) -> Result<Option<StallNudge>> {
    let has_other_draft = matches!(cli.input(), Input::Draft(_)) && cli.activity.unanswered_prompt.is_none();
    if has_other_draft || cli.time_since_key().is_some_and(|time| time < FINISH_INTERRUPT_WITHIN) {
        return Ok(None);
    }
    let withdrawn = keep_prompt(locked, cli, cli, true)?;
    nudge_after_interrupt(locked, cli, why, withdrawn)
}

/// Stores the nudge that ends an interruption, and tries to type it. Returns the nudge if it could not be typed yet.
fn nudge_after_interrupt(
    locked: &LockedAgent,
    cli: &CliSnapshot,
    why: &str,
    withdrawn: Option<WithdrawnPrompt>,
) -> Result<Option<StallNudge>> {
    let LockedAgent { context, address, .. } = locked;
    let mut text = stall_message(why, Some(cli));
    text.extend(withdrawn.as_ref().map(|withdrawn| withdrawn.notice(cli)));
    let stored = context.store.durably(|| {
        context.store.update(address, |watch: &mut WatchState| Ok(watch.unfinished_interrupt.take()))?;
        nudge::enqueue(context, address, &Nudge { from: DEACON, text: &text, priority: HIGH }, String::new())
    })?;
    // Withdrawing a prompt can bring an old error back to the end of the screen.
    let id = delivery::type_stored(locked, stored, DEACON, Urgency::AtOnce, Duration::ZERO)?.id();
    Ok(id.map(|id| StallNudge { id, withdrawn: withdrawn.map(|prompt| prompt.id) }))
}

fn stall_message(why: &str, cli: Option<&CliSnapshot>) -> String {
    let is_subagents_fault = cli.is_some_and(|cli| !cli.activity.turns.suspected_subagents().is_empty());
    let advice = if is_subagents_fault { "Stop each subagent that is stuck, and go on" } else { "Go on" };
    format!("You seem to be stuck: {why}. {advice} with your task, in another way if need be.")
}

/// Drops a nudge about a stall that has passed, unless it has been delivered. A message that it would have given back
/// to the agent becomes unread mail.
pub fn drop_stall_nudge(context: &Context, nudge: StallNudge) -> Result<()> {
    let store = &context.store;
    store.atomically(|| {
        if store.message(nudge.id)?.is_none_or(|message| message.read) {
            return Ok(());
        }
        store.archive(nudge.id)?;
        nudge.withdrawn.map_or(Ok(()), |id| store.mark_unread(id))
    })
}

/// A message that an interruption may have taken out of the conversation.
pub struct WithdrawnPrompt {
    /// The id of the mail that keeps the message.
    id: i64,
    text: String,
}

impl WithdrawnPrompt {
    /// The sentence that gives the message back to the agent, to be added to a nudge.
    pub fn notice(&self, cli: &CliSnapshot) -> String {
        // Only a CLI that `gt` has launched may run `gt` without asking for an approval.
        let message = match cli.subject.is_driven() {
            true => format!("gt mail read {}", mail::id_text(self.id)),
            false => self.text[..self.text.floor_char_boundary(LONGEST_TEXT / 2)].into(),
        };
        format!(" The last message to you, and your replies to it, may have been withdrawn: {message}")
    }
}

/// Interrupts the CLI's turn. If the keys fail, that is only recorded: the remedy still counts as tried, so that the
/// next one follows if the agent stays stuck.
pub fn interrupt_or_record_failure(
    locked: &LockedAgent,
    cli: &CliSnapshot,
) -> Result<Option<WithdrawnPrompt>> {
    interrupt_keeping_prompt(locked, cli).or_else(|error| {
        locked
            .context
            .store
            .record("agent.action_failed", Some(locked.address), &format!("{error:#}"))
            .map(|()| None)
    })
}

/// Interrupts the CLI's turn, and saves as read mail any prompt that this may take out of the conversation.
pub fn interrupt_keeping_prompt(locked: &LockedAgent, cli: &CliSnapshot) -> Result<Option<WithdrawnPrompt>> {
    // The keys end only the conversation's own turn. If a subagent beside it is stuck, they are needed only to end a
    // call, during which no nudge could be typed.
    let turns = &cli.activity.turns;
    let needs_keys = turns.suspected_subagents().is_empty() || turns.has_own_open_call();
    let after = if needs_keys { keys::interrupt(locked, cli)? } else { cli.retake(locked.context)? };
    keep_prompt(locked, cli, &after, needs_keys)
}

/// Records the interruption that came between `cli` and `after`, and saves the prompt that its keys may have withdrawn.
///
/// One CLI drops the whole turn, with its prompt. Another puts an unanswered prompt back into the input box, where the
/// next message would be appended to it, so the box is cleared.
fn keep_prompt(
    locked: &LockedAgent,
    cli: &CliSnapshot,
    after: &CliSnapshot,
    used_keys: bool,
) -> Result<Option<WithdrawnPrompt>> {
    let store = &locked.context.store;
    let address = locked.address;
    let turns = &cli.activity.turns;
    let restored =
        if let Input::Draft(text) = after.input() { Some(text).filter(|_| used_keys) } else { None };
    let drops_turn = used_keys && cli.subject.runtime.input.interrupt_drops_turn;
    let unanswered =
        cli.activity.unanswered_prompt.as_ref().filter(|_| used_keys && !turns.is_prompt_answered);
    let prompt = unanswered.or(cli.activity.turn_prompt.as_ref().filter(|_| drops_turn));
    let kept = Vec::from_iter(prompt.into_iter().chain(restored.filter(|it| Some(*it) != prompt)).cloned());
    let withdrawn = store.durably(|| {
        after.subject.reader.store(locked.context, &after.activity, DateTime::<Utc>::MIN_UTC)?;
        store.update(address, |activity: &mut Activity| {
            activity.turns.forget_repetition();
            if activity.turns.turn != Turn::Over
                && activity.turns.changed == after.activity.turns.changed
                && !after.is_busy()
            {
                activity.note_inferred(TurnEvent::Interrupted, after.at.wall);
            }
            // The role's instructions and the handoff notes may have been withdrawn with the prompt.
            let conversation: Conversation = store.get_or_default(address)?;
            let has_lost_start = !conversation.has_answered || (drops_turn && turns.turns_done == 0);
            activity.is_primed &= conversation.has_answered && !drops_turn;
            conversation.handoffs.iter().filter(|_| has_lost_start).try_for_each(|id| store.mark_unread(*id))
        })?;
        if kept.is_empty() {
            return Ok(None);
        }
        let text = kept.join("\n\n");
        let id = mail::post(
            locked.context,
            &Letter::new(DEACON, address, "The message before the interruption", &text),
        )?;
        store.mark_read(id).map(|()| Some(WithdrawnPrompt { id, text }))
    })?;
    if restored.is_some() {
        keys::clear_box(locked, after)?;
    }
    Ok(withdrawn)
}

/// Sends the signal to continue to a suspended CLI, and to the wrappers and helpers that share its terminal.
pub fn resume(cli: &CliSnapshot) -> Result<()> {
    let Some(run) = &cli.subject.run else { bail!("an adopted agent is never signalled") };
    let process_tree = ProcessTree::read()?;
    let processes = process_tree.tree(run.location.process.pid);
    let Some(root) = processes.first().filter(|root| root.id().is_same(run.location.process)) else {
        bail!("its process has just ended");
    };
    for process in processes.iter().filter(|it| it.session == root.session || it.is_suspended) {
        process.id().signal(Signal::SIGCONT);
    }
    Ok(())
}
