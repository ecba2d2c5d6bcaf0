//! The one way to type to an agent, and the fall back to mail when that is not safe.

pub mod keys;
pub mod mailing;
pub mod plain;
pub mod queue;
pub mod readiness;
pub mod typing;

use std::time::Duration;

use anyhow::Result;

use self::queue::{DeliveryOptions, HeadlessWake};
use self::readiness::Urgency;
use self::typing::SubmitOutcome;
use super::model::launched_as::AgentKind;
use super::model::lock::{self, LockedAgent};
use super::model::nudge::{self, Delivery, LONGEST_TEXT, Nudge, TOO_LONG};
use super::observe::cli::CliSnapshot;
use super::observe::observer::Observer;
use crate::address::{DEACON, OVERSEER};
use crate::context::Context;
use crate::text;
use crate::town::pause::PauseScope;

/// A terminal in line mode silently drops the rest of a longer line.
const LONGEST_LINE: usize = if cfg!(target_os = "linux") { 4000 } else { 1000 };
/// Mail is safe already, so its sender is not kept waiting for long.
const ANNOUNCE_PATIENCE: Duration = Duration::from_secs(2);
/// How long a sender waits for its turn at an agent CLI, and then for the agent's turn to end.
const LOCK_PATIENCE: Duration = Duration::from_secs(20);
const TURN_PATIENCE: Duration = Duration::from_secs(3);
pub const NEW_MAIL: &str = "You have new mail. Read it with: gt mail inbox";

/// For a sender that holds no lock.
pub fn nudge(context: &Context, address: &str, nudge: &Nudge, urgency: Urgency) -> Result<Delivery> {
    if !nudge::is_cli(context, address) {
        return nudge_locked(&lock::acquire(context, address)?, nudge);
    }
    let stored = nudge::enqueue(context, address, nudge, "others are typing to it".into())?;
    if queue::wake_headless(context, address)? == HeadlessWake::Requested {
        return Ok(stored.because("it runs headless, and is being started to read it".into()));
    }
    match lock::try_acquire(context, address, LOCK_PATIENCE)? {
        Some(locked) => type_stored(&locked, stored, nudge.from, urgency, TURN_PATIENCE),
        None => stored.unless_read(context),
    }
}

pub fn nudge_locked(locked: &LockedAgent, nudge: &Nudge) -> Result<Delivery> {
    nudge_with_urgency(locked, Urgency::AfterFailure, nudge)
}

pub fn nudge_with_urgency(locked: &LockedAgent, urgency: Urgency, nudge: &Nudge) -> Result<Delivery> {
    if nudge::is_cli(locked.context, locked.address) {
        let stored = nudge::enqueue(locked.context, locked.address, nudge, String::new())?;
        return type_stored(locked, stored, nudge.from, urgency, Duration::ZERO);
    }
    let typed = nudge::as_typed(nudge.from, nudge.text);
    if typed.len() > LONGEST_TEXT || typed.lines().any(|line| line.len() > LONGEST_LINE) {
        let delivery = nudge::enqueue(locked.context, locked.address, nudge, TOO_LONG.into())?;
        plain::type_text(locked, &nudge::as_typed(nudge.from, NEW_MAIL))?;
        return Ok(delivery);
    }
    match plain::type_text(locked, &typed)? {
        None => Ok(Delivery::Typed),
        Some(obstacle) => nudge::enqueue(locked.context, locked.address, nudge, obstacle),
    }
}

/// The message is safe in the store, so a failure from here on only delays it.
fn type_stored(
    locked: &LockedAgent,
    stored: Delivery,
    from: &str,
    urgency: Urgency,
    patience: Duration,
) -> Result<Delivery> {
    let Delivery::Queued { id, .. } = stored else {
        let _ = read_cli(locked).and_then(|view| queue::announce_mail(locked, &view, from, NEW_MAIL));
        return Ok(stored);
    };
    // In a pause, a person's message must not bring the automatic ones with it.
    let only = locked.context.town.is_paused(PauseScope::Town).then_some(id);
    let mut stored = stored.unless_read(locked.context)?;
    while matches!(stored, Delivery::Queued { .. }) {
        let how = DeliveryOptions { urgency, patience, only };
        let why = match read_cli(locked).and_then(|view| queue::deliver(locked, &view, how)) {
            Ok(SubmitOutcome::Submitted) => None,
            Ok(SubmitOutcome::Withheld(why)) => Some(why),
            Ok(SubmitOutcome::Unconfirmed(why)) => {
                Some(format!("it was pasted but not seen to be submitted: {why}"))
            }
            Err(error) => Some(format!("{error:#}")),
        };
        stored = stored.unless_read(locked.context)?;
        if let Some(why) = why {
            return Ok(stored.because(why));
        }
    }
    Ok(stored)
}

/// A fresh look at an agent CLI. The error says why there is nothing to see.
pub fn read_cli(locked: &LockedAgent) -> Result<CliSnapshot> {
    Observer::new(locked.context).one_with_screen(locked.address)?.into_view()
}

/// Tells a recipient of mail that is already stored, if it can be told now.
pub fn announce(context: &Context, from: &str, to: &str, line: &str) {
    let kind = nudge::kind_of(context, to);
    let line = text::shorten(&text::one_line(line), 200);
    if to == DEACON {
        context.town.deacon_pipe().wake();
    }
    if to == OVERSEER || kind == Some(AgentKind::Builtin) || context.town.is_paused(PauseScope::Town) {
        return;
    }
    if kind == Some(AgentKind::Cli)
        && matches!(queue::wake_headless(context, to), Ok(HeadlessWake::Requested))
    {
        return;
    }
    let Ok(Some(locked)) = lock::try_acquire(context, to, ANNOUNCE_PATIENCE) else { return };
    if kind == Some(AgentKind::Cli) {
        let _ = read_cli(&locked).and_then(|view| queue::announce_mail(&locked, &view, from, &line));
    } else {
        let _ = plain::type_text(&locked, &nudge::as_typed(from, &line));
    }
}
