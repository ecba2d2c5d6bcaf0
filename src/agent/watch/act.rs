//! Carrying out the watch's decision about one agent.

use std::time::Duration;

use anyhow::{Result, bail};

use crate::address::DEACON;
use crate::agent::delivery::mailing::{self, Handoff};
use crate::agent::delivery::queue::{self, DeliveryOptions, typed_for};
use crate::agent::delivery::readiness::Urgency;
use crate::agent::delivery::typing::{self, SubmitOutcome};
use crate::agent::delivery::{self, NEW_MAIL, keys};
use crate::agent::lifecycle::{leftovers, stagger, stop, supervise};
use crate::agent::model::activity::{Activity, LOOP_LENGTH, Turn};
use crate::agent::model::caller::Caller;
use crate::agent::model::conversation::Conversation;
use crate::agent::model::lock::{self, LockedAgent};
use crate::agent::model::nudge::Nudge;
use crate::agent::model::record::EndCause;
use crate::agent::observe::cli::CliSnapshot;
use crate::agent::observe::observer::Observer;
use crate::agent::observe::output;
use crate::agent::observe::snapshot::AgentSnapshot;
use crate::agent::rules::progress::OutputDigest;
use crate::agent::rules::watch::response::WatchAction;
use crate::context::Context;
use crate::runtime::screen::Input;
use crate::runtime::state::State;
use crate::store::mail::{HIGH, Letter};
use crate::{mail, text};

const LOCK_PATIENCE: Duration = Duration::from_secs(2);
const RETRY: Duration = Duration::from_secs(2);

pub enum ActOutcome {
    Done,
    /// It is idle, and yet a message did not get through.
    Refused,
    NotYet {
        look_again_in: Option<Duration>,
    },
}

const NOT_NOW: ActOutcome = ActOutcome::NotYet { look_again_in: None };

/// `earlier` is the look that the decision came from. Nothing is done unless a new one agrees.
pub fn act(
    context: &Context,
    earlier: &AgentSnapshot,
    trace: Option<&OutputDigest>,
    action: &WatchAction,
) -> Result<ActOutcome> {
    let Some(locked) = lock::try_acquire(context, &earlier.address, LOCK_PATIENCE)? else {
        return Ok(ActOutcome::NotYet { look_again_in: Some(RETRY) });
    };
    let agent = Observer::new(context).one_with_screen(&earlier.address)?;
    let is_still = || {
        trace.zip(output::digest(context, &agent).ok()).is_some_and(|(then, now)| !now.has_moved_since(then))
    };
    let is_busy = |agent: &AgentSnapshot| agent.view().is_some_and(CliSnapshot::is_busy);
    let is_as_it_was = agent.run_name() == earlier.run_name()
        && (*action == WatchAction::Deliver
            || agent.seen_state() == earlier.seen_state()
            || (is_busy(&agent) && is_busy(earlier)))
        && (!matches!(action, WatchAction::Interrupt(State::Stalled) | WatchAction::Restart(State::Stalled))
            || is_still());
    if agent.paused || agent.record.is_about_to_end() || !is_as_it_was {
        return Ok(NOT_NOW);
    }
    let record = |kind: &str, reason: &str| {
        context.store.record(kind, Some(&agent.address), reason).map(|()| ActOutcome::Done)
    };
    match (action, agent.view()) {
        (WatchAction::Interrupt(_) | WatchAction::Restart(_), Some(view))
            if matches!(view.input(), Input::Draft(_)) =>
        {
            Ok(NOT_NOW)
        }
        (WatchAction::Interrupt(stuck), view) => {
            let why = what_is_wrong(&agent, *stuck);
            record("agent.interrupted", &format!("it is {stuck}: {why}"))?;
            interrupt_and_nudge(&locked, view, &why).map(|()| ActOutcome::Done)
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
        (WatchAction::Continue(kind), Some(view)) => tell_to_go_on(&locked, view, *kind),
        (WatchAction::Compact, Some(view)) => {
            let command = view.subject.runtime.input.compact.as_deref().unwrap_or_default();
            match submit_own(&locked, view, command)? {
                true => record("agent.compacted", "its context was full"),
                false => Ok(NOT_NOW),
            }
        }
        (WatchAction::HandOff, Some(view)) => hand_off(context, view).map(|()| ActOutcome::Done),
        (WatchAction::TrustFolder, Some(view)) => {
            keys::choose_by_label(&locked, view)?;
            record("agent.trusted_folder", "trust_folder is set")
        }
        (WatchAction::Deliver, Some(view)) => match queue::deliver(&locked, view, DeliveryOptions::WHEN_IDLE)
        {
            Ok(SubmitOutcome::Submitted) => Ok(ActOutcome::Done),
            Err(error) if view.verdict.state == State::Idle => {
                // The first of a series says why, and the alert that follows says that it lasts.
                if earlier.watch.as_ref().is_none_or(|watch| watch.refused_since.is_none()) {
                    record("agent.action_failed", &format!("{error:#}"))?;
                }
                Ok(ActOutcome::Refused)
            }
            Ok(_) if view.verdict.state == State::Idle => Ok(ActOutcome::Refused),
            outcome => outcome.map(|_| NOT_NOW),
        },
        (WatchAction::AnnounceMail, Some(view)) => {
            match queue::announce_mail(&locked, view, DEACON, NEW_MAIL)? {
                SubmitOutcome::Withheld(_) => Ok(ActOutcome::Refused),
                SubmitOutcome::Submitted | SubmitOutcome::Unconfirmed(_) => {
                    record("agent.nudged", "it was idle, with unread mail")
                }
            }
        }
    }
}

pub fn what_is_wrong(agent: &AgentSnapshot, stuck: State) -> String {
    let stall_after =
        agent.definition.as_ref().and_then(|definition| definition.stall_after).unwrap_or_default();
    match (stuck, agent.view().map(|view| view.activity.repeats.tool.as_str())) {
        (State::Looping, Some("") | None) => "the same call kept being repeated".into(),
        (State::Looping, Some(tool)) => {
            format!("the same {tool} call gave the same result {LOOP_LENGTH} times running")
        }
        _ => format!("there has been no progress for over {}", text::span(stall_after)),
    }
}

/// A plain command has no key that interrupts without ending it, so it is only nudged.
fn interrupt_and_nudge(locked: &LockedAgent, view: Option<&CliSnapshot>, why: &str) -> Result<()> {
    let mut text = format!("You seem to be stuck: {why}. Go on with your task, in another way if need be.");
    // Even if the keys fail, the remedy has been tried, and the next is due if it stays stuck.
    match view.map(|view| interrupt_keeping_prompt(locked, view)).transpose() {
        Ok(Some(Some(id))) => {
            text += &format!(
                " The last message to you may have been withdrawn: gt mail read {}",
                mail::id_text(id)
            );
        }
        Ok(_) => {}
        Err(error) => {
            locked.context.store.record("agent.action_failed", Some(locked.address), &format!("{error:#}"))?
        }
    }
    // Withdrawing a prompt can bring an old error back to the end of the screen.
    delivery::nudge_with_urgency(
        locked,
        Urgency::AtOnce,
        &Nudge { from: DEACON, text: &text, priority: HIGH },
    )
    .map(drop)
}

/// A prompt that had no answer yet is dropped by one CLI, and put back into the box by another,
/// where the next message would be glued to it. Returns the mail that keeps it.
pub fn interrupt_keeping_prompt(locked: &LockedAgent, view: &CliSnapshot) -> Result<Option<i64>> {
    let store = &locked.context.store;
    let address = locked.address;
    let after = keys::interrupt(locked, view)?;
    let restored = if let Input::Draft(text) = after.input() { Some(text) } else { None };
    let prompt = view.activity.unanswered_prompt.as_ref();
    let kept = Vec::from_iter(prompt.into_iter().chain(restored.filter(|it| Some(*it) != prompt)).cloned());
    let id = store.durably(|| {
        store.update(address, |activity: &mut Activity| {
            activity.start_over(Turn::Over);
            // The role and the handoff may have gone with the prompt.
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
        let letter = Letter::new(DEACON, address, "The message before the interruption", &kept.join("\n\n"));
        let id = mail::post(locked.context, &letter)?;
        store.mark_read(id).map(|()| Some(id))
    })?;
    if restored.is_some() {
        keys::clear_box(locked, &after)?;
    }
    Ok(id)
}

fn tell_to_go_on(locked: &LockedAgent, view: &CliSnapshot, after: State) -> Result<ActOutcome> {
    if after != State::ContextFull
        && let Some(wait) = stagger::wait_for_turn(locked.context)?
    {
        return Ok(ActOutcome::NotYet { look_again_in: Some(wait) });
    }
    match view.screen.as_ref().filter(|screen| screen.input == Input::Absent) {
        Some(menu) if menu.steps_to_choice.is_some() => keys::choose_by_label(locked, view)?,
        Some(_) => drop(keys::interrupt(locked, view)?),
        None => {}
    }
    let why = match after {
        State::RateLimited => "The usage limit should be over.",
        State::ContextFull => "Your context was full, and has been compacted.",
        State::AuthError => "Your login failed, and may work again now.",
        _ => "Your last request failed with an API error.",
    };
    if !submit_own(locked, view, &typed_for(view, DEACON, &format!("{why} Continue where you left off.")))? {
        return Ok(ActOutcome::NotYet { look_again_in: Some(RETRY) });
    }
    locked.context.store.record("agent.continued", Some(locked.address), &format!("after {after}"))?;
    Ok(ActOutcome::Done)
}

/// Says whether it went into the box. One that has not left it is finished by the next delivery.
fn submit_own(locked: &LockedAgent, view: &CliSnapshot, text: &str) -> Result<bool> {
    if typing::finish_pending_paste(locked, view, Urgency::AtOnce)?.is_some()
        || view.again(locked.context)?.is_busy()
    {
        return Ok(false);
    }
    Ok(!matches!(typing::submit(locked, view, text, &[], Urgency::AtOnce)?, SubmitOutcome::Withheld(_)))
}

/// The model cannot write notes any more, so its successor is told where to look.
fn hand_off(context: &Context, view: &CliSnapshot) -> Result<()> {
    let address = &view.subject.address;
    let Some(run) = &view.subject.run else { bail!("an adopted agent is never replaced") };
    let conversation: Conversation = context.store.get_or_default(address)?;
    let mut notes =
        vec!["Its context was full and could not be compacted, so it left no notes of its own.".to_owned()];
    notes.extend(view.transcript(&conversation).map(|path| {
        format!(
            "Its transcript is {}. That is too large to read whole; the end tells where it was.",
            path.display()
        )
    }));
    notes.extend(
        view.activity
            .unanswered_prompt
            .as_ref()
            .map(|it| format!("Its last message:\n{}", text::shorten(it, 2000))),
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
