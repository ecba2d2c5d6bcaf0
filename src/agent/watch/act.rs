//! Carrying out the watch's decision about one agent.

use std::time::Duration;

use anyhow::{Result, bail};
use chrono::{DateTime, Utc};
use nix::sys::signal::Signal;

use crate::address::DEACON;
use crate::agent::delivery::mailing::{self, Handoff};
use crate::agent::delivery::queue::{self, DeliveryOptions, tagged_text};
use crate::agent::delivery::readiness::Urgency;
use crate::agent::delivery::typing::{self, EarlierPaste, SubmitOutcome};
use crate::agent::delivery::{self, NEW_MAIL, keys};
use crate::agent::lifecycle::stagger::{self, TurnOutcome};
use crate::agent::lifecycle::{leftovers, stop, supervise};
use crate::agent::model::activity::Activity;
use crate::agent::model::caller::Caller;
use crate::agent::model::conversation::Conversation;
use crate::agent::model::lock::{self, LockedAgent};
use crate::agent::model::nudge::{Delivery, LONGEST_TEXT, Nudge};
use crate::agent::model::record::EndCause;
use crate::agent::model::turns::Turn;
use crate::agent::observe::cli::CliSnapshot;
use crate::agent::observe::observer::Observer;
use crate::agent::observe::output;
use crate::agent::observe::snapshot::AgentSnapshot;
use crate::agent::rules::progress::OutputDigest;
use crate::agent::rules::verdict::CliProcess;
use crate::agent::rules::watch::response::{StallNudge, WatchAction};
use crate::context::Context;
use crate::os::clock;
use crate::os::process_tree::ProcessTree;
use crate::runtime::screen::Input;
use crate::runtime::state::State;
use crate::runtime::turns::event::TurnEvent;
use crate::store::mail::{HIGH, Letter};
use crate::{mail, text};

const LOCK_WAIT: Duration = Duration::from_secs(2);
/// The wait before an action that was blocked for a moment is tried again.
const RETRY: Duration = Duration::from_secs(2);

/// The result of an attempt to carry out one of the watch's actions.
pub enum ActOutcome {
    Done,
    /// The remedy was tried, and its nudge is waiting to be typed.
    NudgeQueued(StallNudge),
    /// The agent is idle, but a message could not be typed to it.
    Refused,
    /// The action was not carried out, and the watch will decide again.
    NotYet {
        /// The wait until that decision, or `None` for the patrol's next cycle.
        retry_in: Option<Duration>,
    },
}

const NOT_NOW: ActOutcome = ActOutcome::NotYet { retry_in: None };

/// Carries out `action`, but only if a new observation under the agent's lock agrees with `earlier`, the one on which
/// the action was decided. `earlier_output` is the agent's output at that time.
pub fn act(
    context: &Context,
    earlier: &AgentSnapshot,
    earlier_output: Option<&OutputDigest>,
    action: &WatchAction,
) -> Result<ActOutcome> {
    let Some(locked) = lock::try_acquire(context, &earlier.address, LOCK_WAIT)? else {
        return Ok(ActOutcome::NotYet { retry_in: Some(RETRY) });
    };
    let agent = Observer::new(context).one_with_screen(&earlier.address)?;
    let has_no_new_output = || {
        earlier_output
            .zip(output::digest(context, &agent).ok())
            .is_some_and(|(then, now)| !now.has_moved_since(then))
    };
    let is_busy = |agent: &AgentSnapshot| agent.as_cli_snapshot().is_some_and(CliSnapshot::is_busy);
    let is_unchanged = agent.run_name() == earlier.run_name()
        && (*action == WatchAction::Deliver
            || agent.observed_state() == earlier.observed_state()
            || (is_busy(&agent) && is_busy(earlier)))
        && (!matches!(action, WatchAction::Interrupt(State::Stalled) | WatchAction::Restart(State::Stalled))
            || has_no_new_output());
    if agent.paused || agent.record.is_about_to_end() || !is_unchanged {
        return Ok(NOT_NOW);
    }
    let record = |kind: &str, reason: &str| {
        context.store.record(kind, Some(&agent.address), reason).map(|()| ActOutcome::Done)
    };
    match (action, agent.as_cli_snapshot()) {
        (WatchAction::Interrupt(_) | WatchAction::Restart(_) | WatchAction::Halt, Some(cli))
            if matches!(cli.input(), Input::Draft(_)) =>
        {
            Ok(NOT_NOW)
        }
        (WatchAction::Interrupt(stuck), cli) => {
            let why = what_is_wrong(&agent, *stuck);
            record("agent.interrupted", &format!("it is {stuck}: {why}"))?;
            interrupt_and_nudge(&locked, cli, &why)
        }
        (WatchAction::Restart(stuck), _) => {
            stop::end_run(
                &locked,
                EndCause::Failed,
                &format!("it is {stuck}: {}", what_is_wrong(&agent, *stuck)),
                leftovers::GRACE,
            )?;
            drop(locked);
            supervise::soon(context, &agent.address).map(|()| ActOutcome::Done)
        }
        (_, None) => Ok(NOT_NOW),
        (WatchAction::Halt, Some(cli)) => {
            record(
                "agent.interrupted",
                &format!("it is looping: {}", what_is_wrong(&agent, State::Looping)),
            )?;
            interrupt_or_record_failure(&locked, cli).map(|_| ActOutcome::Done)
        }
        (WatchAction::Resume, Some(cli)) if cli.process == CliProcess::Suspended => {
            resume(cli)?;
            record("agent.continued", "after it was suspended")
        }
        (WatchAction::Resume, Some(_)) => Ok(NOT_NOW),
        (WatchAction::Continue(kind), Some(cli)) => tell_to_continue(&locked, cli, *kind),
        (WatchAction::Compact, Some(cli)) => {
            let command = cli.subject.runtime.input.compact.as_deref().unwrap_or_default();
            match submit_directly(&locked, cli, command)? {
                PasteOutcome::Pasted => {
                    // Not every CLI reports a compaction. If this one fails, the screen shows that.
                    context.store.update(&agent.address, |activity: &mut Activity| {
                        activity.note_inferred(TurnEvent::Reset, clock::now().wall);
                        Ok(())
                    })?;
                    record("agent.compacted", "its context was full")
                }
                PasteOutcome::NotPasted => Ok(NOT_NOW),
            }
        }
        (WatchAction::HandOff, Some(cli)) => hand_off(context, cli).map(|()| ActOutcome::Done),
        (WatchAction::TrustFolder, Some(cli)) => {
            keys::choose_by_label(&locked, cli)?;
            record("agent.trusted_folder", "trust_folder is set")
        }
        // Another sender may have found that the submit key fails while the watch waited for the lock.
        (WatchAction::Deliver, Some(cli))
            if typing::failed_to_submit(context, cli)?.is_some_and(|ago| ago < LOCK_WAIT) =>
        {
            Ok(NOT_NOW)
        }
        (WatchAction::Deliver, Some(cli)) => match queue::deliver(&locked, cli, DeliveryOptions::WHEN_IDLE) {
            Ok(SubmitOutcome::Submitted) => Ok(ActOutcome::Done),
            Err(error) if cli.verdict.state == State::Idle => {
                // Only the first of a series of failures is recorded. A later alert reports that they continue.
                if earlier.watch.as_ref().is_none_or(|watch| watch.refused_since.is_none()) {
                    record("agent.action_failed", &format!("{error:#}"))?;
                }
                Ok(ActOutcome::Refused)
            }
            Ok(_) if cli.verdict.state == State::Idle => Ok(ActOutcome::Refused),
            outcome => outcome.map(|_| NOT_NOW),
        },
        (WatchAction::AnnounceMail, Some(cli)) => {
            match queue::announce_mail(&locked, cli, DEACON, NEW_MAIL)? {
                SubmitOutcome::Withheld(_) => Ok(ActOutcome::Refused),
                SubmitOutcome::Submitted | SubmitOutcome::Unconfirmed(_) => {
                    record("agent.nudged", "it was idle, with unread mail")
                }
            }
        }
    }
}

/// Describes why the agent counts as stalled or looping. The text is shown both to people and to the agent.
pub fn what_is_wrong(agent: &AgentSnapshot, stuck: State) -> String {
    let stall_after =
        agent.definition.as_ref().and_then(|definition| definition.stall_after).unwrap_or_default();
    let cli = agent.as_cli_snapshot();
    let repetition = cli.and_then(|cli| cli.activity.turns.repetition());
    let no_progress = format!("there has been no progress for over {}", text::duration_text(stall_after));
    match stuck {
        State::Looping => repetition.map_or("the same call kept being repeated".into(), |it| it.describe()),
        _ if cli.is_some_and(|cli| cli.activity.turns.is_polling_in_vain()) => {
            format!("{no_progress}, only polls of a task that neither prints nor works")
        }
        _ => no_progress,
    }
}

/// Interrupts a stuck agent CLI and tells it to continue. A plain command is only nudged, because it has no key that
/// interrupts it without ending it.
fn interrupt_and_nudge(locked: &LockedAgent, cli: Option<&CliSnapshot>, why: &str) -> Result<ActOutcome> {
    let mut text = format!("You seem to be stuck: {why}. Go on with your task, in another way if need be.");
    let withdrawn = cli.map(|cli| interrupt_or_record_failure(locked, cli)).transpose()?.flatten();
    if let Some(WithdrawnPrompt { id, text: prompt }) = &withdrawn {
        text += " The last message to you may have been withdrawn: ";
        // Only a CLI that `gt` has launched may run `gt` without asking for an approval.
        if cli.is_some_and(|cli| cli.subject.is_driven()) {
            text += &format!("gt mail read {}", mail::id_text(*id));
        } else {
            text += &prompt[..prompt.floor_char_boundary(LONGEST_TEXT / 2)];
        }
    }
    // Withdrawing a prompt can bring an old error back to the end of the screen.
    let nudge = Nudge { from: DEACON, text: &text, priority: HIGH };
    Ok(match delivery::nudge_with_urgency(locked, Urgency::AtOnce, &nudge)? {
        Delivery::Typed => ActOutcome::Done,
        Delivery::Queued { id, .. } | Delivery::Mailed { id, .. } => {
            ActOutcome::NudgeQueued(StallNudge { id, withdrawn: withdrawn.map(|prompt| prompt.id) })
        }
    })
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

/// Interrupts the CLI's turn. If the keys fail, that is only recorded: the remedy still counts as tried, so that the
/// next one follows if the agent stays stuck.
fn interrupt_or_record_failure(locked: &LockedAgent, cli: &CliSnapshot) -> Result<Option<WithdrawnPrompt>> {
    interrupt_keeping_prompt(locked, cli).or_else(|error| {
        locked
            .context
            .store
            .record("agent.action_failed", Some(locked.address), &format!("{error:#}"))
            .map(|()| None)
    })
}

/// Interrupts the CLI's turn, and saves any unanswered prompt as read mail.
///
/// One CLI drops such a prompt. Another puts it back into the input box, where the next message would be appended to
/// it, so the box is cleared.
pub fn interrupt_keeping_prompt(locked: &LockedAgent, cli: &CliSnapshot) -> Result<Option<WithdrawnPrompt>> {
    let store = &locked.context.store;
    let address = locked.address;
    // The keys end only the conversation's own turn, and not a subagent that outlives it.
    let turns = &cli.activity.turns;
    let has_own_turn = turns.turn != Turn::Over || turns.subagents.is_empty();
    let after = if has_own_turn { keys::interrupt(locked, cli)? } else { cli.retake(locked.context)? };
    let restored =
        if let Input::Draft(text) = after.input() { Some(text).filter(|_| has_own_turn) } else { None };
    let prompt = cli.activity.unanswered_prompt.as_ref();
    let kept = Vec::from_iter(prompt.into_iter().chain(restored.filter(|it| Some(*it) != prompt)).cloned());
    let withdrawn = store.durably(|| {
        after.subject.reader.store(
            locked.context,
            &after.activity,
            after.report.as_ref(),
            DateTime::<Utc>::MIN_UTC,
        )?;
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
            activity.is_primed &= conversation.has_answered;
            conversation
                .handoffs
                .iter()
                .filter(|_| !conversation.has_answered)
                .try_for_each(|id| store.mark_unread(*id))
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
        keys::clear_box(locked, &after)?;
    }
    Ok(withdrawn)
}

/// Sends the signal to continue to a suspended CLI, and to the wrappers and helpers that share its terminal.
fn resume(cli: &CliSnapshot) -> Result<()> {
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

/// Tells the agent to continue after the error state `after`, first dismissing any menu that hides its input box.
fn tell_to_continue(locked: &LockedAgent, cli: &CliSnapshot, after: State) -> Result<ActOutcome> {
    if after != State::ContextFull
        && let TurnOutcome::Wait(wait) = stagger::take_turn(locked.context)?
    {
        return Ok(ActOutcome::NotYet { retry_in: Some(wait) });
    }
    match cli.screen.as_ref().filter(|screen| screen.input == Input::Absent && screen.state.is_error()) {
        Some(menu) if menu.steps_to_choice.is_some() => keys::choose_by_label(locked, cli)?,
        Some(_) => drop(keys::interrupt(locked, cli)?),
        None => {}
    }
    let why = match after {
        State::RateLimited => "The usage limit should be over.",
        State::ContextFull => "Your context was full, and has been compacted.",
        State::AuthError => "Your login failed, and may work again now.",
        _ => "Your last request failed with an API error.",
    };
    let text = tagged_text(cli, DEACON, &format!("{why} Continue where you left off."));
    if let PasteOutcome::NotPasted = submit_directly(locked, cli, &text)? {
        return Ok(ActOutcome::NotYet { retry_in: Some(RETRY) });
    }
    locked.context.store.record("agent.continued", Some(locked.address), &format!("after {after}"))?;
    Ok(ActOutcome::Done)
}

/// Whether a message of the watch's own reached the agent's input box.
enum PasteOutcome {
    /// The text was pasted. If it has not left the input box yet, the next delivery sends it.
    Pasted,
    NotPasted,
}

/// Types a message of the watch's own, bypassing the queue, unless the agent is busy or an earlier paste is pending.
fn submit_directly(locked: &LockedAgent, cli: &CliSnapshot, text: &str) -> Result<PasteOutcome> {
    if matches!(typing::finish_pending_paste(locked, cli, Urgency::AtOnce)?, EarlierPaste::StillPending(_))
        || cli.retake(locked.context)?.is_busy()
    {
        return Ok(PasteOutcome::NotPasted);
    }
    Ok(match typing::submit(locked, cli, text, &[], Urgency::AtOnce)? {
        SubmitOutcome::Submitted | SubmitOutcome::Unconfirmed(_) => PasteOutcome::Pasted,
        SubmitOutcome::Withheld(_) => PasteOutcome::NotPasted,
    })
}

/// Hands off an agent whose context is full. Its model can no longer write notes, so these notes give its successor
/// the last messages. They do not send it to the transcript, which it may need an approval to read.
fn hand_off(context: &Context, cli: &CliSnapshot) -> Result<()> {
    let address = &cli.subject.address;
    let Some(run) = &cli.subject.run else { bail!("an adopted agent is never replaced") };
    let mut notes =
        vec!["Its context was full and could not be compacted, so it left no notes of its own.".to_owned()];
    notes.extend(
        cli.transcript()
            .map(|path| format!("Its transcript is {}, in case the user asks for it.", path.display())),
    );
    let reply = &cli.activity.turns.reply;
    notes.extend((!reply.is_empty()).then(|| format!("The last thing that it said:\n{reply}")));
    notes.extend(
        cli.activity
            .unanswered_prompt
            .as_ref()
            .map(|it| format!("The last message to it:\n{}", text::shorten(it, 2000))),
    );
    let handoff = Handoff {
        address,
        subject: "the context was full",
        body: &notes.join("\n\n"),
        replace_because: Some("its context was full"),
    };
    let caller = Caller { address: address.clone(), run: Some(run.id.clone()) };
    mailing::hand_off(context, &caller, &handoff, || Ok(None)).map(drop)
}
