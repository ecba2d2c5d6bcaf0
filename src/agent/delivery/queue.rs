//! An agent CLI's queue of nudges. Every nudge is stored first, and is typed by the next process that finds it safe to
//! do so.

use std::time::Duration;

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::readiness::{Urgency, why_not_ready};
use super::typing::{self, EarlierPaste, SubmitOutcome};
use crate::agent::lifecycle::supervise;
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

/// The wait for the screen to show that a turn is over. The turn's last hook runs before the screen shows that.
const FINISHES_WITHIN: Duration = Duration::from_secs(3);
/// The time after which a nudge stops waiting for the end of a long turn.
const OVERDUE_AFTER: Duration = Duration::from_secs(5 * 60);

/// The newest message that has been announced to an agent. Each message is announced only once.
#[derive(Default, Serialize, Deserialize)]
pub struct Announced {
    /// The id of the message.
    id: i64,
    /// The time of the announcement.
    at: Option<Moment>,
}

impl Document for Announced {
    const KIND: &'static str = "announced";
    const IS_REBUILT: bool = true;
}

/// The id of an agent's oldest queued nudge, and when it was first found waiting. The message's own timestamp would
/// not do, because it is wall time, which keeps running while a laptop sleeps.
#[derive(Default, Serialize, Deserialize)]
pub struct OldestNudge(Option<(i64, Moment)>);

impl Document for OldestNudge {
    const KIND: &'static str = "oldest_nudge";
    const IS_REBUILT: bool = true;
}

impl OldestNudge {
    /// Returns how long the nudge `id` has waited. The count starts again when another nudge becomes the oldest.
    fn waited(&mut self, id: i64, now: Moment) -> Duration {
        self.0.take_if(|(known, _)| *known != id);
        now.since(self.0.get_or_insert((id, now)).1)
    }
}

/// The options for one attempt to deliver an agent's queue.
#[derive(Clone, Copy)]
pub struct DeliveryOptions {
    pub urgency: Urgency,
    /// The longest wait for the agent's turn to end.
    pub turn_end_wait: Duration,
    /// The id of the only nudge to deliver, or `None` for the whole queue.
    pub only: Option<i64>,
}

impl DeliveryOptions {
    /// Returns the options that deliver every nudge, and do not wait for a turn to end.
    pub fn whole_queue(urgency: Urgency) -> DeliveryOptions {
        DeliveryOptions { urgency, turn_end_wait: Duration::ZERO, only: None }
    }
}

/// Returns the agent's queued nudges, the most urgent first and then the oldest.
pub fn waiting(context: &Context, address: &str) -> Result<Vec<Message>> {
    let mut nudges = context.store.messages(address, Folder::UnreadNudges, u32::MAX)?;
    nudges.sort_by_key(|nudge| (nudge.letter.priority, nudge.id));
    Ok(nudges)
}

/// Returns the id of the agent's newest unread mail, unless that has been announced.
pub fn unannounced(context: &Context, address: &str) -> Result<Option<i64>> {
    let announced: Announced = context.store.get_or_default(address)?;
    Ok(context.store.newest_unread_letter(address)?.filter(|newest| *newest > announced.id))
}

/// Records that the messages up to `id` have been announced to the agent.
pub fn note_announced(context: &Context, address: &str, id: i64) -> Result<()> {
    context.store.put(address, &Announced { id, at: Some(clock::now()) })
}

/// Whether a message was announced to the agent within the last `period`.
pub fn announced_within(context: &Context, address: &str, period: Duration) -> Result<bool> {
    let announced: Announced = context.store.get_or_default(address)?;
    Ok(announced.at.is_some_and(|at| clock::now().since(at) < period))
}

/// Whether a new run was requested, so that a headless agent CLI reads its messages.
#[derive(Clone, Copy, PartialEq)]
pub enum HeadlessWake {
    Requested,
    /// The agent is not a headless CLI between two turns, is paused or over budget, or has nothing new to read.
    NotNeeded,
}

/// Requests a new run of a headless agent CLI that has new messages. Such a CLI exits at the end of each turn.
pub fn wake_headless(context: &Context, address: &str) -> Result<HeadlessWake> {
    let agent = Observer::new(context).without_tmux().at(address)?;
    let newest =
        waiting(context, address)?.iter().map(|nudge| nudge.id).chain(unannounced(context, address)?).max();
    let announced: Announced = context.store.get_or_default(address)?;
    let Some(newest) = newest.filter(|newest| {
        *newest > announced.id && agent.is_between_turns() && !agent.paused && agent.over_budget.is_none()
    }) else {
        return Ok(HeadlessWake::NotNeeded);
    };
    context.store.atomically(|| {
        requests::file(context, address, RequestKind::Spawn, "it has new messages", None)?;
        note_announced(context, address, newest)
    })?;
    supervise::soon(context, address).map(|()| HeadlessWake::Requested)
}

/// Types the queued nudges as one message, as many as fit. Also returns `Submitted` if the queue is empty.
pub fn deliver(
    locked: &LockedAgent,
    earlier: &CliSnapshot,
    options: DeliveryOptions,
) -> Result<SubmitOutcome> {
    let cli = await_turn_end(locked, earlier, options)?;
    let is_pressing = cli.verdict.state == State::Working && has_pressing_nudge(locked, cli.at)?;
    let urgency = if is_pressing { Urgency::AtOnce } else { options.urgency };
    if let EarlierPaste::StillPending(unfinished) = typing::finish_pending_paste(locked, &cli, urgency)? {
        return Ok(unfinished);
    }
    let mut texts = Vec::new();
    let mut ids = Vec::new();
    let mut length = 0;
    for nudge in
        waiting(locked.context, locked.address)?.iter().filter(|it| options.only.is_none_or(|id| id == it.id))
    {
        let typed = tagged_text(&cli, &nudge.letter.from, &nudge.letter.body);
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
        typing::submit(locked, &cli, &texts.join("\n"), &ids, urgency)
    }
}

/// Types `line` to an idle agent that has unannounced mail. Also returns `Submitted` if it has none.
pub fn announce_mail(
    locked: &LockedAgent,
    cli: &CliSnapshot,
    from: &str,
    line: &str,
) -> Result<SubmitOutcome> {
    let Some(newest) = unannounced(locked.context, locked.address)? else {
        return Ok(SubmitOutcome::Submitted);
    };
    let mut line = line.to_owned();
    if cli.subject.run.is_none() {
        let gt = shlex::try_join(locked.context.town.gt_command().iter().map(String::as_str))?;
        line += &format!("\nHere that is: {gt} mail inbox --identity {}", locked.address);
    }
    let outcome = typing::submit(locked, cli, &tagged_text(cli, from, &line), &[], Urgency::WhenIdle)?;
    if !matches!(outcome, SubmitOutcome::Withheld(_)) {
        note_announced(locked.context, locked.address, newest)?;
    }
    Ok(outcome)
}

/// Whether a queued nudge is urgent or overdue, and so should not wait for the turn to end.
fn has_pressing_nudge(locked: &LockedAgent, now: Moment) -> Result<bool> {
    let nudges = waiting(locked.context, locked.address)?;
    let Some(id) = nudges.iter().map(|nudge| nudge.id).min() else { return Ok(false) };
    let waited =
        locked.context.store.update(locked.address, |oldest: &mut OldestNudge| Ok(oldest.waited(id, now)))?;
    Ok(waited >= OVERDUE_AFTER || nudges.iter().any(|nudge| nudge.letter.priority == URGENT))
}

/// Waits briefly for an agent that is starting or working to become ready, and returns a new observation of it.
fn await_turn_end(
    locked: &LockedAgent,
    earlier: &CliSnapshot,
    options: DeliveryOptions,
) -> Result<CliSnapshot> {
    let is_finishing = earlier.activity.has_hooks() && earlier.activity.turns.has_no_open_turn();
    let turn_end_wait =
        if is_finishing { options.turn_end_wait.max(FINISHES_WITHIN) } else { options.turn_end_wait };
    let is_soon_ready = |cli: &CliSnapshot| {
        (cli.verdict.state == State::Starting || (cli.is_busy() && *cli.input() == Input::Empty))
            && why_not_ready(cli, options.urgency, &Input::Empty).is_some()
    };
    if is_soon_ready(earlier) {
        clock::wait_until(turn_end_wait, || {
            !earlier.retake(locked.context).is_ok_and(|cli| is_soon_ready(&cli))
        });
    }
    earlier.retake(locked.context)
}

/// Formats a message for typing into this CLI, with the sender's tag. The tag keeps the CLI from reading the message
/// as a command. In a bracketed paste, a later line needs its own tag only if it could pass for a command or for
/// another sender's message.
pub fn tagged_text(cli: &CliSnapshot, from: &str, message: &str) -> String {
    if !cli.subject.runtime.input.bracketed_paste {
        return as_typed(from, message);
    }
    let message = text::printable(message).replace('\t', "    ");
    let tagged = |(index, line): (usize, &str)| {
        let needs_tag = index == 0 || line.trim_start().starts_with(['!', '/']) || line.starts_with("[from ");
        if needs_tag { tag(from) + line } else { line.to_owned() }
    };
    Vec::from_iter(message.trim_end().lines().enumerate().map(tagged)).join("\n")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_nudges_wait_counts_only_the_time_that_the_machine_is_awake() {
        let mut oldest = OldestNudge::default();
        let checks = [(1, Moment::at(10)), (1, Moment::at(70).stepped(8 * 3600)), (2, Moment::at(80))];
        assert_eq!(checks.map(|(id, now)| oldest.waited(id, now).as_secs()), [0, 60, 0]);
    }
}
