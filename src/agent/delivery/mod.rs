//! Delivering messages to agents. All typing goes through this module, which queues or mails a message when typing it
//! is not safe.

pub mod answer;
pub mod keys;
pub mod mailing;
pub mod plain;
pub mod queue;
pub mod readiness;
pub mod typing;

use std::time::Duration;

use anyhow::Result;

use self::plain::TypeOutcome;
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

/// The longest line, in bytes, that is typed into a plain command. A terminal in line mode silently drops the rest of
/// a longer one.
const LONGEST_LINE: usize = if cfg!(target_os = "linux") { 4000 } else { 1000 };
/// The wait for the recipient's lock when mail is announced. It is short because the mail is already stored.
const ANNOUNCE_LOCK_WAIT: Duration = Duration::from_secs(2);
/// The time that a sender waits for an agent CLI's lock.
const LOCK_WAIT: Duration = Duration::from_secs(20);
/// The time that a sender then waits for the agent's turn to end.
const TURN_END_WAIT: Duration = Duration::from_secs(3);
pub const NEW_MAIL: &str = "You have new mail. Read it with: gt mail inbox";

/// Types a nudge to the agent, or stores it for later if that is not safe. The caller must not hold the agent's lock.
pub fn nudge(context: &Context, address: &str, nudge: &Nudge, urgency: Urgency) -> Result<Delivery> {
    if !nudge::is_cli(context, address) {
        return nudge_locked(&lock::acquire(context, address)?, nudge);
    }
    let stored = nudge::enqueue(context, address, nudge, "another sender is typing to it".into())?;
    if queue::wake_headless(context, address)? == HeadlessWake::Requested {
        return Ok(stored.because("it runs headless, and is being started to read it".into()));
    }
    match lock::try_acquire(context, address, LOCK_WAIT)? {
        Some(locked) => type_stored(&locked, stored, nudge.from, urgency, TURN_END_WAIT),
        None => stored.typed_if_read(context),
    }
}

/// Sends a nudge to an agent whose lock the caller holds. It does not wait for a turn in progress to end.
pub fn nudge_locked(locked: &LockedAgent, nudge: &Nudge) -> Result<Delivery> {
    if nudge::is_cli(locked.context, locked.address) {
        let stored = nudge::enqueue(locked.context, locked.address, nudge, String::new())?;
        return type_stored(locked, stored, nudge.from, Urgency::AfterFailure, Duration::ZERO);
    }
    let typed = nudge::as_typed(nudge.from, nudge.text);
    if typed.len() > LONGEST_TEXT || typed.lines().any(|line| line.len() > LONGEST_LINE) {
        let delivery = nudge::enqueue(locked.context, locked.address, nudge, TOO_LONG.into())?;
        plain::type_text(locked, &nudge::as_typed(nudge.from, NEW_MAIL))?;
        return Ok(delivery);
    }
    match plain::type_text(locked, &typed)? {
        TypeOutcome::Typed => Ok(Delivery::Typed),
        TypeOutcome::NotTyped(why) => nudge::enqueue(locked.context, locked.address, nudge, why),
    }
}

/// Tries to type a nudge that has been stored for an agent CLI, or announces it if it became mail. The nudge is safe
/// in the database, so a failure here only delays it.
pub fn type_stored(
    locked: &LockedAgent,
    stored: Delivery,
    from: &str,
    urgency: Urgency,
    turn_end_wait: Duration,
) -> Result<Delivery> {
    let Delivery::Queued { id, .. } = stored else {
        let _ = read_cli(locked).and_then(|cli| queue::announce_mail(locked, &cli, from, NEW_MAIL));
        return Ok(stored);
    };
    // During a pause only this nudge is typed, so that a person's message does not release the automatic ones.
    let only = locked.context.town.is_paused(PauseScope::Town).then_some(id);
    let mut stored = stored.typed_if_read(locked.context)?;
    while matches!(stored, Delivery::Queued { .. }) {
        let options = DeliveryOptions { urgency, turn_end_wait, only };
        let why = match read_cli(locked).and_then(|cli| queue::deliver(locked, &cli, options)) {
            Ok(SubmitOutcome::Submitted) => None,
            Ok(SubmitOutcome::Withheld(why)) => Some(why),
            Ok(SubmitOutcome::Unconfirmed(why)) => {
                Some(format!("it was pasted but not seen to be submitted: {why}"))
            }
            Err(error) => Some(format!("{error:#}")),
        };
        stored = stored.typed_if_read(locked.context)?;
        if let Some(why) = why {
            return Ok(stored.because(why));
        }
    }
    Ok(stored)
}

/// Observes an agent CLI now. The error says why it cannot be observed.
pub fn read_cli(locked: &LockedAgent) -> Result<CliSnapshot> {
    Observer::new(locked.context).one_with_screen(locked.address)?.into_cli_snapshot()
}

/// Types `line` to the recipient of mail that is already stored, if that is possible now. Failures are ignored.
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
    let Ok(Some(locked)) = lock::try_acquire(context, to, ANNOUNCE_LOCK_WAIT) else { return };
    if kind == Some(AgentKind::Cli) {
        let _ = read_cli(&locked).and_then(|cli| queue::announce_mail(&locked, &cli, from, &line));
    } else {
        let _ = plain::type_text(&locked, &nudge::as_typed(from, &line));
    }
}
