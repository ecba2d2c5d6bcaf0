//! An agent CLI's queue. Every nudge is stored first, and typed by whoever next finds that safe.

use std::time::Duration;

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::readiness::{Urgency, why_not_ready};
use super::typing::{self, SubmitOutcome};
use crate::agent::lifecycle::supervise;
use crate::agent::model::activity::Turn;
use crate::agent::model::lock::LockedAgent;
use crate::agent::model::nudge::{LONGEST_TEXT, as_typed, tag};
use crate::agent::model::record::RequestKind;
use crate::agent::model::requests;
use crate::agent::observe::cli::CliSnapshot;
use crate::agent::observe::observer::Observer;
use crate::context::Context;
use crate::os::clock;
use crate::os::moment::Moment;
use crate::runtime::screen::Input;
use crate::runtime::state::State;
use crate::store::Document;
use crate::store::mail::{Folder, Message, URGENT};
use crate::text;

/// A turn's last hook runs before the screen shows that it is over.
const FINISHES_WITHIN: Duration = Duration::from_secs(3);
/// After this a message no longer waits for the end of a long turn.
const OVERDUE_AFTER: Duration = Duration::from_secs(5 * 60);

/// The newest message that an agent has been told of. It is told once.
#[derive(Default, Serialize, Deserialize)]
pub struct Announced {
    id: i64,
    at: Option<Moment>,
}

impl Document for Announced {
    const KIND: &'static str = "announced";
    const IS_REBUILT: bool = true;
}

/// When it was first found waiting. A message has only wall time, which runs on while a laptop sleeps.
#[derive(Default, Serialize, Deserialize)]
pub struct OldestNudge(Option<(i64, Moment)>);

impl Document for OldestNudge {
    const KIND: &'static str = "oldest_nudge";
    const IS_REBUILT: bool = true;
}

impl OldestNudge {
    fn waited(&mut self, id: i64, now: Moment) -> Duration {
        self.0.take_if(|(known, _)| *known != id);
        now.since(self.0.get_or_insert((id, now)).1)
    }
}

#[derive(Clone, Copy)]
pub struct DeliveryOptions {
    pub urgency: Urgency,
    /// How long to wait for a turn to end.
    pub patience: Duration,
    /// Leave the rest of the queue alone.
    pub only: Option<i64>,
}

impl DeliveryOptions {
    pub const WHEN_IDLE: DeliveryOptions =
        DeliveryOptions { urgency: Urgency::WhenIdle, patience: Duration::ZERO, only: None };
}

/// The most urgent first, then the oldest.
pub fn waiting(context: &Context, address: &str) -> Result<Vec<Message>> {
    let mut nudges = context.store.messages(address, Folder::UnreadNudges, u32::MAX)?;
    nudges.sort_by_key(|nudge| (nudge.letter.priority, nudge.id));
    Ok(nudges)
}

/// The newest unread letter, if the agent has not been told of it.
pub fn unannounced(context: &Context, address: &str) -> Result<Option<i64>> {
    let announced: Announced = context.store.get_or_default(address)?;
    Ok(context.store.newest_unread_letter(address)?.filter(|newest| *newest > announced.id))
}

pub fn note_announced(context: &Context, address: &str, id: i64) -> Result<()> {
    context.store.put(address, &Announced { id, at: Some(clock::now()) })
}

pub fn told_within(context: &Context, address: &str, length: Duration) -> Result<bool> {
    let announced: Announced = context.store.get_or_default(address)?;
    Ok(announced.at.is_some_and(|at| clock::now().since(at) < length))
}

/// Whether a headless agent CLI has been started to read its messages.
#[derive(Clone, Copy, PartialEq)]
pub enum HeadlessWake {
    Requested,
    /// It is not a headless CLI between two turns, or it has nothing new to read.
    NotNeeded,
}

/// Asks for a new run of a headless agent CLI that has new messages, since its last run ended with its turn.
pub fn wake_headless(context: &Context, address: &str) -> Result<HeadlessWake> {
    let agent = Observer::new(context).without_tmux().at(address)?;
    let newest =
        waiting(context, address)?.iter().map(|nudge| nudge.id).chain(unannounced(context, address)?).max();
    let announced: Announced = context.store.get_or_default(address)?;
    let Some(newest) =
        newest.filter(|newest| *newest > announced.id && agent.is_between_turns() && !agent.paused)
    else {
        return Ok(HeadlessWake::NotNeeded);
    };
    context.store.atomically(|| {
        requests::file(context, address, RequestKind::Spawn, "it has new messages", None)?;
        note_announced(context, address, newest)
    })?;
    supervise::soon(context, address).map(|()| HeadlessWake::Requested)
}

/// Types what waits, as one message. `Submitted` also when nothing waits.
pub fn deliver(locked: &LockedAgent, seen: &CliSnapshot, how: DeliveryOptions) -> Result<SubmitOutcome> {
    let view = await_turn_end(locked, seen, how)?;
    let cuts_in = view.verdict.state == State::Working && has_pressing_nudge(locked, view.at)?;
    let urgency = if cuts_in { Urgency::AtOnce } else { how.urgency };
    if let Some(unfinished) = typing::finish_pending_paste(locked, &view, urgency)? {
        return Ok(unfinished);
    }
    let mut texts = Vec::new();
    let mut ids = Vec::new();
    let mut length = 0;
    for nudge in
        waiting(locked.context, locked.address)?.iter().filter(|it| how.only.is_none_or(|id| id == it.id))
    {
        let typed = typed_for(&view, &nudge.letter.from, &nudge.letter.body);
        length += typed.len();
        if length > LONGEST_TEXT && !texts.is_empty() {
            break;
        }
        texts.push(typed);
        ids.push(nudge.id);
    }
    if texts.is_empty() {
        Ok(SubmitOutcome::Submitted)
    } else {
        typing::submit(locked, &view, &texts.join("\n"), &ids, urgency)
    }
}

/// Tells an idle agent of its unread mail, unless it has been told.
pub fn announce_mail(
    locked: &LockedAgent,
    view: &CliSnapshot,
    from: &str,
    line: &str,
) -> Result<SubmitOutcome> {
    let Some(newest) = unannounced(locked.context, locked.address)? else {
        return Ok(SubmitOutcome::Submitted);
    };
    let mut line = line.to_owned();
    if view.subject.run.is_none() {
        let gt = shlex::try_join(locked.context.town.gt_command().iter().map(String::as_str))?;
        line += &format!("\nHere that is: {gt} mail inbox --identity {}", locked.address);
    }
    let outcome = typing::submit(locked, view, &typed_for(view, from, &line), &[], Urgency::WhenIdle)?;
    if !matches!(outcome, SubmitOutcome::Withheld(_)) {
        note_announced(locked.context, locked.address, newest)?;
    }
    Ok(outcome)
}

fn has_pressing_nudge(locked: &LockedAgent, now: Moment) -> Result<bool> {
    let nudges = waiting(locked.context, locked.address)?;
    let Some(id) = nudges.iter().map(|nudge| nudge.id).min() else { return Ok(false) };
    let waited =
        locked.context.store.update(locked.address, |oldest: &mut OldestNudge| Ok(oldest.waited(id, now)))?;
    Ok(waited >= OVERDUE_AFTER || nudges.iter().any(|nudge| nudge.letter.priority == URGENT))
}

fn await_turn_end(locked: &LockedAgent, seen: &CliSnapshot, how: DeliveryOptions) -> Result<CliSnapshot> {
    let is_finishing = seen.activity.has_hooks() && seen.activity.turn == Turn::Over;
    let patience = if is_finishing { how.patience.max(FINISHES_WITHIN) } else { how.patience };
    let is_soon_ready = |view: &CliSnapshot| {
        (view.verdict.state == State::Starting || (view.is_busy() && *view.input() == Input::Empty))
            && why_not_ready(view, how.urgency, &Input::Empty).is_some()
    };
    if is_soon_ready(seen) {
        clock::wait_until(patience, || !seen.again(locked.context).is_ok_and(|view| is_soon_ready(&view)));
    }
    seen.again(locked.context)
}

/// The tag keeps a message from starting a command. In one paste, only a line that could pass for
/// a command or for another sender needs its own.
pub fn typed_for(view: &CliSnapshot, from: &str, message: &str) -> String {
    if !view.subject.runtime.input.bracketed_paste {
        return as_typed(from, message);
    }
    let message = text::printable(message).replace('\t', "    ");
    let tagged = |(place, line): (usize, &str)| {
        let needs_tag = place == 0 || line.trim_start().starts_with(['!', '/']) || line.starts_with("[from ");
        if needs_tag { tag(from) + line } else { line.to_owned() }
    };
    Vec::from_iter(message.trim_end().lines().enumerate().map(tagged)).join("\n")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_nudge_waits_by_the_time_awake() {
        let mut oldest = OldestNudge::default();
        let looks = [(1, Moment::at(10)), (1, Moment::at(70).stepped(8 * 3600)), (2, Moment::at(80))];
        assert_eq!(looks.map(|(id, now)| oldest.waited(id, now).as_secs()), [0, 60, 0]);
    }
}
