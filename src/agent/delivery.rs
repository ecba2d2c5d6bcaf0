//! The one way to type to an agent, and the fall back to mail when that is not safe.

use std::time::Duration;

use anyhow::Result;

use super::address::{DEACON, OVERSEER};
use super::definition::{Definition, Kind};
use super::hazards;
use super::lifecycle::{self, Held};
use super::observe::Look;
use super::plan::Presence;
use crate::context::Context;
use crate::host::{Mode, process_table};
use crate::store::mail::Letter;
use crate::town::pause::Scope;
use crate::{mail, text};

/// A terminal in line mode silently drops the rest of a longer line.
const LONGEST_LINE: usize = if cfg!(target_os = "linux") { 4000 } else { 1000 };
const LONGEST_TEXT: usize = 16 << 10;
/// Mail is safe already, so its sender is not kept waiting for long.
const ANNOUNCE_PATIENCE: Duration = Duration::from_secs(2);
pub const NEW_MAIL: &str = "You have new mail. Read it with: gt mail inbox";
pub const ASKS_A_QUESTION: &str = "it is showing a question that Enter would answer";

pub enum Delivery {
    Typed,
    Mailed { id: i64, because: String },
}

pub struct Nudge<'a> {
    pub from: &'a str,
    pub text: &'a str,
    /// Of the mail that it may become.
    pub priority: u8,
}

impl Held<'_> {
    pub fn nudge(&self, nudge: &Nudge) -> Result<Delivery> {
        let typed = as_typed(nudge.from, nudge.text);
        if typed.len() > LONGEST_TEXT || typed.lines().any(|line| line.len() > LONGEST_LINE) {
            let delivery = queue(self.context, self.address, nudge, "it is too long to type".into())?;
            self.type_text(&as_typed(nudge.from, NEW_MAIL))?;
            return Ok(delivery);
        }
        match self.type_text(&typed)? {
            None => Ok(Delivery::Typed),
            Some(obstacle) => queue(self.context, self.address, nudge, obstacle),
        }
    }

    /// `Some` says what stood in the way.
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
                return Ok(Some("an agent CLI may be asking a question that Enter would answer".into()));
            }
            Some(Kind::Plain) => {
                let members = process_table::command_lines_under(run.seat.process.pid)?;
                if members.iter().any(|words| hazards::may_run_input(words)) {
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
        Ok(tmux.paste(pane, typed).and_then(|()| tmux.press_enter(pane)).err().map(|error| error.to_string()))
    }
}

/// Stores a nudge as mail, unless the same one is waiting unread.
pub fn queue(context: &Context, address: &str, nudge: &Nudge, because: String) -> Result<Delivery> {
    let subject = format!("Nudge: {}", text::one_line(&text::shorten(nudge.text, 80)));
    let letter =
        Letter { priority: nudge.priority, ..Letter::new(nudge.from, address, &subject, nudge.text) };
    let id = context
        .store
        .durably(|| context.store.unread_twin(&letter)?.map_or_else(|| mail::post(context, &letter), Ok))?;
    if address == DEACON {
        context.town.deacon_bell().ring();
    }
    Ok(Delivery::Mailed { id, because })
}

/// Tells a recipient of mail that is already stored, if it can be told now.
pub fn announce(context: &Context, from: &str, to: &str, line: &str) {
    let is_builtin = Definition::find(&context.town, &context.config, to)
        .is_some_and(|definition| definition.kind == Kind::Builtin);
    if is_builtin {
        context.town.deacon_bell().ring();
    } else if to != OVERSEER
        && !context.town.is_paused(Scope::Town)
        && let Ok(Some(held)) = lifecycle::try_hold(context, to, ANNOUNCE_PATIENCE)
    {
        let _ = held.type_text(&as_typed(from, &text::shorten(&text::one_line(line), 200)));
    }
}

/// Every line is tagged, so none can start a command and each echo can be recognised.
fn as_typed(from: &str, message: &str) -> String {
    let (from, message) = (text::one_line(from), text::printable(message).replace('\t', " "));
    message.lines().map(|line| format!("[from {from}] {line}")).collect::<Vec<_>>().join("\n")
}
