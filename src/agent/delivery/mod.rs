//! The one way to type to an agent, and the fall back to mail when that is not safe.

pub mod hazards;
pub mod keys;
pub mod queue;
pub mod readiness;
pub mod typing;

use std::time::Duration;

use anyhow::Result;

use self::queue::Delivering;
use self::readiness::Manner;
use self::typing::Outcome;
use super::address::{DEACON, OVERSEER};
use super::definition::{Definition, Kind};
use super::evidence::View;
use super::launcher;
use super::lifecycle::{self, Held};
use super::observe::Look;
use super::plan::Presence;
use crate::context::Context;
use crate::host::Mode;
use crate::store::mail::{Letter, NUDGE};
use crate::town::pause::Scope;
use crate::{mail, text};

/// A terminal in line mode silently drops the rest of a longer line.
const LONGEST_LINE: usize = if cfg!(target_os = "linux") { 4000 } else { 1000 };
const LONGEST_TEXT: usize = 16 << 10;
/// Mail is safe already, so its sender is not kept waiting for long.
const ANNOUNCE_PATIENCE: Duration = Duration::from_secs(2);
/// How long a sender waits for its turn at an agent CLI, and then for the agent's turn to end.
const LOCK_PATIENCE: Duration = Duration::from_secs(20);
const TURN_PATIENCE: Duration = Duration::from_secs(3);
const TOO_LONG: &str = "it is too long to type";
pub const NEW_MAIL: &str = "You have new mail. Read it with: gt mail inbox";
pub const ASKS_A_QUESTION: &str = "it is showing a question that Enter would answer";

pub enum Delivery {
    Typed,
    Mailed {
        id: i64,
        because: String,
    },
    /// For an agent CLI: typed as soon as that is safe, unless it is read as mail first.
    Queued {
        id: i64,
        because: String,
    },
}

pub struct Nudge<'a> {
    pub from: &'a str,
    pub text: &'a str,
    /// Of the mail that it may become.
    pub priority: u8,
}

/// For a sender that holds no lock.
pub fn nudge(context: &Context, address: &str, nudge: &Nudge, manner: Manner) -> Result<Delivery> {
    if !is_cli(context, address) {
        return lifecycle::hold(context, address)?.nudge(nudge);
    }
    let stored = queue(context, address, nudge, "others are typing to it".into())?;
    if queue::wake_headless(context, address)? {
        return Ok(stored.because("it runs headless, and is being started to read it".into()));
    }
    match lifecycle::try_hold(context, address, LOCK_PATIENCE)? {
        Some(held) => held.type_stored(stored, nudge.from, manner, TURN_PATIENCE),
        None => stored.unless_read(context),
    }
}

impl Delivery {
    fn because(self, because: String) -> Delivery {
        match self {
            Delivery::Queued { id, .. } => Delivery::Queued { id, because },
            Delivery::Typed | Delivery::Mailed { .. } => self,
        }
    }

    /// Whoever had the lock meanwhile may have typed it.
    fn unless_read(self, context: &Context) -> Result<Delivery> {
        let Delivery::Queued { id, .. } = self else { return Ok(self) };
        Ok(if context.store.message(id)?.is_some_and(|message| message.read) {
            Delivery::Typed
        } else {
            self
        })
    }
}

impl Held<'_> {
    pub fn nudge(&self, nudge: &Nudge) -> Result<Delivery> {
        self.nudge_in(Manner::AfterFailure, nudge)
    }

    pub fn nudge_in(&self, manner: Manner, nudge: &Nudge) -> Result<Delivery> {
        if is_cli(self.context, self.address) {
            let stored = queue(self.context, self.address, nudge, String::new())?;
            return self.type_stored(stored, nudge.from, manner, Duration::ZERO);
        }
        let typed = as_typed(nudge.from, nudge.text);
        if typed.len() > LONGEST_TEXT || typed.lines().any(|line| line.len() > LONGEST_LINE) {
            let delivery = queue(self.context, self.address, nudge, TOO_LONG.into())?;
            self.type_text(&as_typed(nudge.from, NEW_MAIL))?;
            return Ok(delivery);
        }
        match self.type_text(&typed)? {
            None => Ok(Delivery::Typed),
            Some(obstacle) => queue(self.context, self.address, nudge, obstacle),
        }
    }

    /// The message is safe in the store, so a failure from here on only delays it.
    fn type_stored(
        &self,
        stored: Delivery,
        from: &str,
        manner: Manner,
        patience: Duration,
    ) -> Result<Delivery> {
        let Delivery::Queued { id, .. } = stored else {
            let _ = self.view().and_then(|view| self.announce_mail(&view, from, NEW_MAIL));
            return Ok(stored);
        };
        // In a pause, a person's message must not bring the automatic ones with it.
        let only = self.context.town.is_paused(Scope::Town).then_some(id);
        let mut stored = stored.unless_read(self.context)?;
        while matches!(stored, Delivery::Queued { .. }) {
            let how = Delivering { manner, patience, only };
            let why = match self.view().and_then(|view| self.deliver_queue(&view, how)) {
                Ok(Outcome::Submitted) => None,
                Ok(Outcome::Withheld(why)) => Some(why),
                Ok(Outcome::Unconfirmed(why)) => {
                    Some(format!("it was pasted but not seen to be submitted: {why}"))
                }
                Err(error) => Some(format!("{error:#}")),
            };
            stored = stored.unless_read(self.context)?;
            if let Some(why) = why {
                return Ok(stored.because(why));
            }
        }
        Ok(stored)
    }

    /// A fresh look at an agent CLI. The error says why there is nothing to see.
    pub fn view(&self) -> Result<View> {
        Look::new(self.context).closely_at(self.address)?.into_view()
    }

    /// To a plain command. `Some` says what stood in the way.
    fn type_text(&self, typed: &str) -> Result<Option<String>> {
        let (context, address) = (self.context, self.address);
        let look = Look::new(context);
        let sighting = look.at(address)?;
        let Some(run) = sighting.living_run() else { return Ok(Some(format!("{address} is not running"))) };
        let pane = match (&sighting.presence, context.degraded_because()) {
            (_, Some(why)) => return Ok(Some(format!("the town is in degraded mode ({why})"))),
            (Presence::Unknown(why), None) => return Ok(Some(why.clone())),
            (_, None) if run.seat.mode == Mode::Degraded => None,
            (_, None) => look.pane(run).ok().flatten().filter(|pane| !pane.dead),
        };
        let Some(pane) = pane else { return Ok(Some(format!("{address} has no terminal"))) };
        match sighting.kind() {
            Some(Kind::Builtin) => {}
            Some(Kind::Cli) | None => {
                return Ok(Some(format!("{address} is no plain command")));
            }
            Some(Kind::Plain) => {
                let members = look.census()?.family(run.seat.process.pid, None);
                // What is typed now would wait in the terminal for whatever program the launcher becomes.
                if members.first().is_some_and(|leader| launcher::is_launcher(leader.words(), &run.id)) {
                    return Ok(Some(format!("{address} is still starting")));
                }
                if members.iter().any(|member| {
                    hazards::may_run_input(member.words())
                        || member
                            .executable()
                            .is_some_and(|file| hazards::is_renamed_shell(&file, member.words()))
                }) {
                    return Ok(Some(format!("{address} has a shell that would run the text")));
                }
                let screen = || context.host(Mode::Normal).output(&run.seat);
                if pane.is_mid_line
                    && screen()
                        .ok()
                        .is_none_or(|screen| hazards::is_question(&text::last_lines(&screen, 1).concat()))
                {
                    return Ok(Some(ASKS_A_QUESTION.into()));
                }
            }
        }
        let tmux = context.town.tmux();
        Ok(tmux
            .paste(pane, typed)
            .and_then(|()| tmux.press(pane, &["Enter"]))
            .err()
            .map(|error| error.to_string()))
    }
}

/// Stores a nudge as mail, unless the same one is waiting unread.
pub fn queue(context: &Context, address: &str, nudge: &Nudge, because: String) -> Result<Delivery> {
    let subject = format!("Nudge: {}", text::one_line(&text::shorten(nudge.text, 80)));
    let mut letter =
        Letter { priority: nudge.priority, ..Letter::new(nudge.from, address, &subject, nudge.text) };
    let (is_cli, is_too_long) =
        (is_cli(context, address), as_typed(nudge.from, nudge.text).len() > LONGEST_TEXT);
    if is_cli && !is_too_long {
        letter.kind = NUDGE.into();
    }
    let id = context
        .store
        .durably(|| context.store.unread_twin(&letter)?.map_or_else(|| mail::post(context, &letter), Ok))?;
    if address == DEACON {
        context.town.deacon_bell().ring();
    }
    Ok(match (is_cli, is_too_long) {
        (true, false) => Delivery::Queued { id, because },
        (true, true) => Delivery::Mailed { id, because: TOO_LONG.into() },
        (false, _) => Delivery::Mailed { id, because },
    })
}

/// Tells a recipient of mail that is already stored, if it can be told now.
pub fn announce(context: &Context, from: &str, to: &str, line: &str) {
    let (kind, line) = (kind_of(context, to), text::shorten(&text::one_line(line), 200));
    if to == DEACON {
        context.town.deacon_bell().ring();
    }
    if to == OVERSEER || kind == Some(Kind::Builtin) || context.town.is_paused(Scope::Town) {
        return;
    }
    if kind == Some(Kind::Cli) && queue::wake_headless(context, to).unwrap_or(false) {
        return;
    }
    let Ok(Some(held)) = lifecycle::try_hold(context, to, ANNOUNCE_PATIENCE) else { return };
    if kind == Some(Kind::Cli) {
        let _ = held.view().and_then(|view| held.announce_mail(&view, from, &line));
    } else {
        let _ = held.type_text(&as_typed(from, &line));
    }
}

/// Nothing is typed to an agent whose record cannot be read, so its config will do for storing a message.
fn kind_of(context: &Context, address: &str) -> Option<Kind> {
    let configured = || Definition::find(&context.town, &context.config, address);
    Definition::of_run(context, address).unwrap_or_else(|_| configured()).map(|definition| definition.kind)
}

fn is_cli(context: &Context, address: &str) -> bool {
    kind_of(context, address) == Some(Kind::Cli)
}

pub fn tag(from: &str) -> String {
    format!("[from {}] ", text::one_line(from))
}

/// Every line is tagged, so none can start a command and each echo can be recognised.
fn as_typed(from: &str, message: &str) -> String {
    let message = text::printable(message).replace('\t', " ");
    message.lines().map(|line| tag(from) + line).collect::<Vec<_>>().join("\n")
}
