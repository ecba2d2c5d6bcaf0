//! Carrying out the watch's decision about one agent.

use std::time::Duration;

use anyhow::{Result, bail};

use super::budget_stop;
use super::remedy::{self, what_is_wrong};
use crate::address::DEACON;
use crate::agent::delivery::mailing::{self, Handoff};
use crate::agent::delivery::queue::{self, DeliveryOptions, tagged_text};
use crate::agent::delivery::readiness::Urgency;
use crate::agent::delivery::typing::{self, EarlierPaste, PendingPaste, SubmitOutcome};
use crate::agent::delivery::{NEW_MAIL, keys};
use crate::agent::lifecycle::stagger::{self, TurnOutcome};
use crate::agent::lifecycle::{leftovers, stop, supervise};
use crate::agent::model::activity::Activity;
use crate::agent::model::caller::Caller;
use crate::agent::model::lock::{self, LockedAgent};
use crate::agent::model::record::EndCause;
use crate::agent::observe::cli::CliSnapshot;
use crate::agent::observe::observer::Observer;
use crate::agent::observe::output;
use crate::agent::observe::snapshot::AgentSnapshot;
use crate::agent::rules::progress::OutputDigest;
use crate::agent::rules::verdict::CliProcess;
use crate::agent::rules::watch::WatchState;
use crate::agent::rules::watch::response::{StallNudge, WatchAction};
use crate::context::Context;
use crate::os::clock;
use crate::runtime::screen::Input;
use crate::runtime::state::State;
use crate::runtime::turns::event::TurnEvent;
use crate::text;

const LOCK_WAIT: Duration = Duration::from_secs(2);
const DELIVERY_LOCK_WAIT: Duration = Duration::from_millis(50);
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
/// the action was decided. `earlier_output` is the agent's output at that time. The stored watch has the action as begun
/// from then on, so the caller must store it again afterwards.
pub fn act(
    context: &Context,
    earlier: &AgentSnapshot,
    earlier_output: Option<&OutputDigest>,
    action: &WatchAction,
) -> Result<ActOutcome> {
    // Whoever has the lock is probably delivering the same messages, and other agents' checks should not wait for that.
    let patience = if *action == WatchAction::Deliver { DELIVERY_LOCK_WAIT } else { LOCK_WAIT };
    let Some(locked) = lock::try_acquire(context, &earlier.address, patience)? else {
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
    // If this process is killed halfway, the next patrol follows the action up, and does not repeat it.
    context.store.update(&agent.address, |watch: &mut WatchState| {
        watch.note_begun(action, clock::now());
        Ok(())
    })?;
    let record = |kind: &str, reason: &str| {
        context.store.record(kind, Some(&agent.address), reason).map(|()| ActOutcome::Done)
    };
    match (action, agent.as_cli_snapshot()) {
        (
            WatchAction::Interrupt(_)
            | WatchAction::Restart(_)
            | WatchAction::Halt
            | WatchAction::StopSpending,
            Some(cli),
        ) if matches!(cli.input(), Input::Draft(_)) => Ok(NOT_NOW),
        (WatchAction::Interrupt(stuck), cli) => {
            let why = what_is_wrong(&agent, *stuck);
            record("agent.interrupted", &format!("it is {stuck}: {why}"))?;
            Ok(remedy::interrupt_and_nudge(&locked, cli, &why)?
                .map_or(ActOutcome::Done, ActOutcome::NudgeQueued))
        }
        (WatchAction::FinishInterrupt(stuck), Some(cli)) => {
            Ok(remedy::finish_interrupt(&locked, cli, &what_is_wrong(&agent, *stuck))?
                .map_or(ActOutcome::Done, ActOutcome::NudgeQueued))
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
            remedy::interrupt_or_record_failure(&locked, cli).map(|_| ActOutcome::Done)
        }
        (WatchAction::StopSpending, Some(cli)) => {
            match agent.over_budget.as_ref().filter(|_| cli.is_busy()) {
                Some(why) => budget_stop::interrupt(&locked, cli, why).map(|()| ActOutcome::Done),
                None => Ok(NOT_NOW),
            }
        }
        (WatchAction::Resume, Some(cli)) if cli.process == CliProcess::Suspended => {
            remedy::resume(cli)?;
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
            record("agent.trusted_folder", "trust_folder is set, or the folder is the town's")
        }
        // Another sender may have found that the submit key fails while the watch waited for the lock.
        (WatchAction::Deliver, Some(cli))
            if typing::failed_to_submit(context, cli)?.is_some_and(|ago| ago < LOCK_WAIT) =>
        {
            Ok(NOT_NOW)
        }
        (WatchAction::Deliver, Some(cli)) => deliver(&locked, cli, earlier),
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

/// Types the agent's queued nudges. They may follow a failed turn only if the watch saw that failure in `earlier`.
fn deliver(locked: &LockedAgent, cli: &CliSnapshot, earlier: &AgentSnapshot) -> Result<ActOutcome> {
    let urgency = if earlier.observed_state().is_error() { Urgency::AfterFailure } else { Urgency::WhenIdle };
    match queue::deliver(locked, cli, DeliveryOptions::whole_queue(urgency)) {
        Ok(SubmitOutcome::Submitted) => Ok(ActOutcome::Done),
        Err(error) if cli.verdict.state == State::Idle => {
            // Only the first of a series of failures is recorded. A later alert reports that they continue.
            if earlier.watch.as_ref().is_none_or(|watch| watch.refused_since.is_none()) {
                locked.context.store.record(
                    "agent.action_failed",
                    Some(locked.address),
                    &format!("{error:#}"),
                )?;
            }
            Ok(ActOutcome::Refused)
        }
        Ok(_) if cli.verdict.state == State::Idle => Ok(ActOutcome::Refused),
        outcome => outcome.map(|_| NOT_NOW),
    }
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
    match typing::submit(locked, cli, text, &[], Urgency::AtOnce) {
        Ok(SubmitOutcome::Submitted | SubmitOutcome::Unconfirmed(_)) => Ok(PasteOutcome::Pasted),
        Ok(SubmitOutcome::Withheld(_)) => Ok(PasteOutcome::NotPasted),
        Err(_) if locked.context.store.get::<PendingPaste>(locked.address)?.is_some() => {
            Ok(PasteOutcome::Pasted)
        }
        Err(error) => Err(error),
    }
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
