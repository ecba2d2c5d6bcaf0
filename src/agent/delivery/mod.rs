//! The one way to type to an agent, and the fall back to mail when that is not safe.

pub mod keys;
pub mod mailing;
pub mod plain;
pub mod queue;
pub mod readiness;
pub mod typing;

use std::time::Duration;

use anyhow::Result;

use self::queue::Delivering;
use self::readiness::Manner;
use self::typing::Outcome;
use super::model::launched_as::Kind;
use super::model::lock::{self, Held};
use super::model::nudge::{self, Delivery, LONGEST_TEXT, Nudge, TOO_LONG};
use super::observe::cli::View;
use super::observe::observer::Look;
use crate::address::{DEACON, OVERSEER};
use crate::context::Context;
use crate::text;
use crate::town::pause::Scope;

/// A terminal in line mode silently drops the rest of a longer line.
const LONGEST_LINE: usize = if cfg!(target_os = "linux") { 4000 } else { 1000 };
/// Mail is safe already, so its sender is not kept waiting for long.
const ANNOUNCE_PATIENCE: Duration = Duration::from_secs(2);
/// How long a sender waits for its turn at an agent CLI, and then for the agent's turn to end.
const LOCK_PATIENCE: Duration = Duration::from_secs(20);
const TURN_PATIENCE: Duration = Duration::from_secs(3);
pub const NEW_MAIL: &str = "You have new mail. Read it with: gt mail inbox";

/// For a sender that holds no lock.
pub fn nudge(context: &Context, address: &str, nudge: &Nudge, manner: Manner) -> Result<Delivery> {
    if !nudge::is_cli(context, address) {
        return nudge_locked(&lock::hold(context, address)?, nudge);
    }
    let stored = nudge::enqueue(context, address, nudge, "others are typing to it".into())?;
    if queue::wake_headless(context, address)? {
        return Ok(stored.because("it runs headless, and is being started to read it".into()));
    }
    match lock::try_hold(context, address, LOCK_PATIENCE)? {
        Some(held) => type_stored(&held, stored, nudge.from, manner, TURN_PATIENCE),
        None => stored.unless_read(context),
    }
}

pub fn nudge_locked(held: &Held, nudge: &Nudge) -> Result<Delivery> {
    nudge_with_urgency(held, Manner::AfterFailure, nudge)
}

pub fn nudge_with_urgency(held: &Held, manner: Manner, nudge: &Nudge) -> Result<Delivery> {
    if nudge::is_cli(held.context, held.address) {
        let stored = nudge::enqueue(held.context, held.address, nudge, String::new())?;
        return type_stored(held, stored, nudge.from, manner, Duration::ZERO);
    }
    let typed = nudge::as_typed(nudge.from, nudge.text);
    if typed.len() > LONGEST_TEXT || typed.lines().any(|line| line.len() > LONGEST_LINE) {
        let delivery = nudge::enqueue(held.context, held.address, nudge, TOO_LONG.into())?;
        plain::type_text(held, &nudge::as_typed(nudge.from, NEW_MAIL))?;
        return Ok(delivery);
    }
    match plain::type_text(held, &typed)? {
        None => Ok(Delivery::Typed),
        Some(obstacle) => nudge::enqueue(held.context, held.address, nudge, obstacle),
    }
}

/// The message is safe in the store, so a failure from here on only delays it.
fn type_stored(
    held: &Held,
    stored: Delivery,
    from: &str,
    manner: Manner,
    patience: Duration,
) -> Result<Delivery> {
    let Delivery::Queued { id, .. } = stored else {
        let _ = read_cli(held).and_then(|view| queue::announce_mail(held, &view, from, NEW_MAIL));
        return Ok(stored);
    };
    // In a pause, a person's message must not bring the automatic ones with it.
    let only = held.context.town.is_paused(Scope::Town).then_some(id);
    let mut stored = stored.unless_read(held.context)?;
    while matches!(stored, Delivery::Queued { .. }) {
        let how = Delivering { manner, patience, only };
        let why = match read_cli(held).and_then(|view| queue::deliver(held, &view, how)) {
            Ok(Outcome::Submitted) => None,
            Ok(Outcome::Withheld(why)) => Some(why),
            Ok(Outcome::Unconfirmed(why)) => {
                Some(format!("it was pasted but not seen to be submitted: {why}"))
            }
            Err(error) => Some(format!("{error:#}")),
        };
        stored = stored.unless_read(held.context)?;
        if let Some(why) = why {
            return Ok(stored.because(why));
        }
    }
    Ok(stored)
}

/// A fresh look at an agent CLI. The error says why there is nothing to see.
pub fn read_cli(held: &Held) -> Result<View> {
    Look::new(held.context).closely_at(held.address)?.into_view()
}

/// Tells a recipient of mail that is already stored, if it can be told now.
pub fn announce(context: &Context, from: &str, to: &str, line: &str) {
    let (kind, line) = (nudge::kind_of(context, to), text::shorten(&text::one_line(line), 200));
    if to == DEACON {
        context.town.deacon_bell().ring();
    }
    if to == OVERSEER || kind == Some(Kind::Builtin) || context.town.is_paused(Scope::Town) {
        return;
    }
    if kind == Some(Kind::Cli) && queue::wake_headless(context, to).unwrap_or(false) {
        return;
    }
    let Ok(Some(held)) = lock::try_hold(context, to, ANNOUNCE_PATIENCE) else { return };
    if kind == Some(Kind::Cli) {
        let _ = read_cli(&held).and_then(|view| queue::announce_mail(&held, &view, from, &line));
    } else {
        let _ = plain::type_text(&held, &nudge::as_typed(from, &line));
    }
}
