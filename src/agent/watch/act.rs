//! Carrying out the watch's decision about one agent.

use std::time::Duration;

use anyhow::{Result, bail};

use super::respond::Action;
use crate::agent::address::DEACON;
use crate::agent::caller::Caller;
use crate::agent::conversation::Conversation;
use crate::agent::correspondence::{self, Handoff};
use crate::agent::delivery::queue::{Delivering, typed_for};
use crate::agent::delivery::readiness::Manner;
use crate::agent::delivery::typing::Outcome;
use crate::agent::delivery::{NEW_MAIL, Nudge};
use crate::agent::evidence::View;
use crate::agent::evidence::activity::{Activity, LOOP_LENGTH, Turn};
use crate::agent::lifecycle::{self, Held};
use crate::agent::observe::{Look, Sighting};
use crate::agent::progress::Trace;
use crate::agent::record::Cause;
use crate::agent::screen::Input;
use crate::agent::state::State;
use crate::agent::{leftovers, stagger, supervise};
use crate::context::Context;
use crate::store::mail::{HIGH, Letter};
use crate::{mail, text};

const LOCK_PATIENCE: Duration = Duration::from_secs(2);
const RETRY: Duration = Duration::from_secs(2);

pub enum Acted {
    Done,
    /// It is idle, and yet a message did not get through.
    Refused,
    NotYet {
        look_again_in: Option<Duration>,
    },
}

const NOT_NOW: Acted = Acted::NotYet { look_again_in: None };

/// `earlier` is the look that the decision came from. Nothing is done unless a new one agrees.
pub fn act(context: &Context, earlier: &Sighting, trace: Option<&Trace>, action: &Action) -> Result<Acted> {
    let Some(held) = lifecycle::try_hold(context, &earlier.address, LOCK_PATIENCE)? else {
        return Ok(Acted::NotYet { look_again_in: Some(RETRY) });
    };
    let agent = Look::new(context).closely_at(&earlier.address)?;
    let is_still = || {
        trace.zip(Trace::of_agent(context, &agent).ok()).is_some_and(|(then, now)| !now.has_moved_since(then))
    };
    let is_busy = |agent: &Sighting| agent.view().is_some_and(View::is_busy);
    let is_as_it_was = agent.run_name() == earlier.run_name()
        && (*action == Action::Deliver
            || agent.seen_state() == earlier.seen_state()
            || (is_busy(&agent) && is_busy(earlier)))
        && (!matches!(action, Action::Interrupt(State::Stalled) | Action::Restart(State::Stalled))
            || is_still());
    if agent.paused || agent.record.is_about_to_end() || !is_as_it_was {
        return Ok(NOT_NOW);
    }
    let record = |kind: &str, reason: &str| {
        context.store.record(kind, Some(&agent.address), reason).map(|()| Acted::Done)
    };
    match (action, agent.view()) {
        (Action::Interrupt(_) | Action::Restart(_), Some(view))
            if matches!(view.input(), Input::Draft(_)) =>
        {
            Ok(NOT_NOW)
        }
        (Action::Interrupt(stuck), view) => {
            let why = what_is_wrong(&agent, *stuck);
            record("agent.interrupted", &format!("it is {stuck}: {why}"))?;
            held.interrupt_and_nudge(view, &why).map(|()| Acted::Done)
        }
        (Action::Restart(stuck), _) => {
            held.end(
                Cause::Failed,
                &format!("it is {stuck}: {}", what_is_wrong(&agent, *stuck)),
                leftovers::GRACE,
            )?;
            drop(held);
            supervise::soon(context, &agent.address).map(|_| Acted::Done)
        }
        (_, None) => Ok(NOT_NOW),
        (Action::Continue(kind), Some(view)) => held.tell_to_go_on(view, *kind),
        (Action::Compact, Some(view)) => {
            let command = view.subject.runtime.input.compact.as_deref().unwrap_or_default();
            match held.submit_own(view, command)? {
                true => record("agent.compacted", "its context was full"),
                false => Ok(NOT_NOW),
            }
        }
        (Action::HandOff, Some(view)) => hand_off(context, view).map(|()| Acted::Done),
        (Action::TrustFolder, Some(view)) => {
            held.choose_by_label(view)?;
            record("agent.trusted_folder", "trust_folder is set")
        }
        (Action::Deliver, Some(view)) => match held.deliver_queue(view, Delivering::WHEN_IDLE) {
            Ok(Outcome::Submitted) => Ok(Acted::Done),
            Err(error) if view.verdict.state == State::Idle => {
                // The first of a series says why, and the alert that follows says that it lasts.
                if earlier.watch.as_ref().is_none_or(|watch| watch.refused_since.is_none()) {
                    record("agent.action_failed", &format!("{error:#}"))?;
                }
                Ok(Acted::Refused)
            }
            Ok(_) if view.verdict.state == State::Idle => Ok(Acted::Refused),
            outcome => outcome.map(|_| NOT_NOW),
        },
        (Action::AnnounceMail, Some(view)) => match held.announce_mail(view, DEACON, NEW_MAIL)? {
            Outcome::Withheld(_) => Ok(Acted::Refused),
            Outcome::Submitted | Outcome::Unconfirmed(_) => {
                record("agent.nudged", "it was idle, with unread mail")
            }
        },
    }
}

pub fn what_is_wrong(agent: &Sighting, stuck: State) -> String {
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

impl Held<'_> {
    /// A plain command has no key that interrupts without ending it, so it is only nudged.
    fn interrupt_and_nudge(&self, view: Option<&View>, why: &str) -> Result<()> {
        let mut text =
            format!("You seem to be stuck: {why}. Go on with your task, in another way if need be.");
        // Even if the keys fail, the remedy has been tried, and the next is due if it stays stuck.
        match view.map(|view| self.interrupt_keeping_prompt(view)).transpose() {
            Ok(Some(Some(id))) => {
                text += &format!(
                    " The last message to you may have been withdrawn: gt mail read {}",
                    mail::id_text(id)
                );
            }
            Ok(_) => {}
            Err(error) => {
                self.context.store.record("agent.action_failed", Some(self.address), &format!("{error:#}"))?
            }
        }
        // Withdrawing a prompt can bring an old error back to the end of the screen.
        self.nudge_in(Manner::AtOnce, &Nudge { from: DEACON, text: &text, priority: HIGH }).map(drop)
    }

    /// A prompt that had no answer yet is dropped by one CLI, and put back into the box by another,
    /// where the next message would be glued to it. Returns the mail that keeps it.
    pub fn interrupt_keeping_prompt(&self, view: &View) -> Result<Option<i64>> {
        let (store, address) = (&self.context.store, self.address);
        let after = self.interrupt(view)?;
        let restored = if let Input::Draft(text) = after.input() { Some(text) } else { None };
        let prompt = view.activity.unanswered_prompt.as_ref();
        let kept =
            Vec::from_iter(prompt.into_iter().chain(restored.filter(|it| Some(*it) != prompt)).cloned());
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
            let letter =
                Letter::new(DEACON, address, "The message before the interruption", &kept.join("\n\n"));
            let id = mail::post(self.context, &letter)?;
            store.mark_read(id).map(|()| Some(id))
        })?;
        if restored.is_some() {
            self.clear_box(&after)?;
        }
        Ok(id)
    }

    fn tell_to_go_on(&self, view: &View, after: State) -> Result<Acted> {
        if after != State::ContextFull
            && let Some(wait) = stagger::wait_for_turn(self.context)?
        {
            return Ok(Acted::NotYet { look_again_in: Some(wait) });
        }
        match view.screen.as_ref().filter(|screen| screen.input == Input::Absent) {
            Some(menu) if menu.steps_to_choice.is_some() => self.choose_by_label(view)?,
            Some(_) => drop(self.interrupt(view)?),
            None => {}
        }
        let why = match after {
            State::RateLimited => "The usage limit should be over.",
            State::ContextFull => "Your context was full, and has been compacted.",
            State::AuthError => "Your login failed, and may work again now.",
            _ => "Your last request failed with an API error.",
        };
        if !self.submit_own(view, &typed_for(view, DEACON, &format!("{why} Continue where you left off.")))? {
            return Ok(Acted::NotYet { look_again_in: Some(RETRY) });
        }
        self.context.store.record("agent.continued", Some(self.address), &format!("after {after}"))?;
        Ok(Acted::Done)
    }

    /// Says whether it went into the box. One that has not left it is finished by the next delivery.
    fn submit_own(&self, view: &View, text: &str) -> Result<bool> {
        if self.finish_underway(view, Manner::AtOnce)?.is_some() || view.again(self.context)?.is_busy() {
            return Ok(false);
        }
        Ok(!matches!(self.submit(view, text, &[], Manner::AtOnce)?, Outcome::Withheld(_)))
    }
}

/// The model cannot write notes any more, so its successor is told where to look.
fn hand_off(context: &Context, view: &View) -> Result<()> {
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
    correspondence::hand_off(context, &caller, &handoff, || Ok(None)).map(drop)
}
