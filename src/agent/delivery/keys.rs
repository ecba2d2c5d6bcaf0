//! The keys, other than a message, that are ever pressed in an agent CLI. Each follows a fresh look.

use std::time::Duration;

use anyhow::{Result, bail, ensure};

use super::readiness::{terminal, why_process_is_not_ready};
use crate::agent::model::lock::LockedAgent;
use crate::agent::observe::cli::{CliSnapshot, Terminal};
use crate::os::clock;
use crate::runtime::screen::Input;

const REACTS_WITHIN: Duration = Duration::from_secs(5);
/// A CLI may put the withdrawn prompt back into the box a moment after it has stopped.
const AFTER_INTERRUPT: Duration = Duration::from_millis(500);
const LINES_CLEARED_AT_ONCE: usize = 30;
const NARROWEST_BOX: usize = 40;
const CLEARING_ROUNDS: usize = 20;
/// Enough to walk through a short menu that then appears once more.
const MENU_KEYS: usize = 12;

/// Presses the interrupt key once, since a second press can open a menu. Returns the screen after it.
pub fn interrupt(locked: &LockedAgent, seen: &CliSnapshot) -> Result<CliSnapshot> {
    let keys = &seen.subject.runtime.input.interrupt;
    ensure!(!keys.is_empty(), "its runtime has no key that interrupts");
    let is_same =
        |view: &CliSnapshot| view.verdict.state == seen.verdict.state && view.input() == seen.input();
    let has_stopped = |view: &CliSnapshot| !view.is_busy() && *view.input() != Input::Absent;
    press(
        locked,
        seen,
        keys,
        |view| is_same(view) || (view.is_busy() && *view.input() == Input::Empty),
        has_stopped,
    )?;
    std::thread::sleep(AFTER_INTERRUPT);
    seen.again(locked.context)
}

/// Only for text that our own interruption has put there.
pub fn clear_box(locked: &LockedAgent, seen: &CliSnapshot) -> Result<()> {
    let keys = &seen.subject.runtime.input.clear_line;
    let many = Vec::from_iter(keys.iter().cycle().take(keys.len() * LINES_CLEARED_AT_ONCE).cloned());
    let has_draft = |view: &CliSnapshot| matches!(view.input(), Input::Draft(_));
    for _ in 0..CLEARING_ROUNDS {
        let before = seen.again(locked.context)?;
        if !has_draft(&before) {
            return Ok(());
        }
        if keys.is_empty() || !press(locked, seen, &many, has_draft, |view| view.input() != before.input())? {
            break;
        }
    }
    bail!("its input box could not be cleared")
}

/// For a paste that a frozen CLI has yet to read. Its box shows as empty.
pub fn undo_paste(seen: &CliSnapshot, text: &str) -> Result<()> {
    if let Some(why) = why_process_is_not_ready(seen)? {
        bail!(why);
    }
    let keys = &seen.subject.runtime.input.clear_line;
    let Terminal { tmux, pane } = terminal(seen)?;
    let rows = (2 * text.lines().count() + text.len() / NARROWEST_BOX).min(LINES_CLEARED_AT_ONCE);
    Ok(tmux.press(pane, &Vec::from_iter(keys.iter().cycle().take(keys.len() * rows)))?)
}

/// Moves to the option that the screen's rule names, and takes it, for as long as that menu shows.
pub fn choose_by_label(locked: &LockedAgent, seen: &CliSnapshot) -> Result<()> {
    let menu =
        |view: &CliSnapshot| view.screen.as_ref().map(|screen| (screen.rule.clone(), screen.steps_to_choice));
    for _ in 0..MENU_KEYS {
        let before = menu(&seen.again(locked.context)?);
        let key = match &before {
            Some((rule, _)) if *rule != seen.verdict.rule => return Ok(()),
            Some((_, Some(0))) => "Enter",
            Some((_, Some(1..))) => "Down",
            Some((_, Some(_))) => "Up",
            Some((_, None)) | None => bail!("the option to choose is not on its screen"),
        };
        press(locked, seen, &[key], |view| menu(view) == before, |view| menu(view) != before)?;
    }
    bail!("its menu did not close")
}

/// Says whether the keys had the effect that was awaited.
fn press(
    locked: &LockedAgent,
    seen: &CliSnapshot,
    keys: &[impl AsRef<str>],
    is_safe: impl Fn(&CliSnapshot) -> bool,
    has_reacted: impl Fn(&CliSnapshot) -> bool,
) -> Result<bool> {
    if let Some(why) = why_process_is_not_ready(seen)? {
        bail!(why);
    }
    ensure!(is_safe(&seen.again(locked.context)?), "its screen changed just before a key was to be pressed");
    let Terminal { tmux, pane } = terminal(seen)?;
    tmux.press(pane, keys)?;
    Ok(clock::wait_until(REACTS_WITHIN, || seen.again(locked.context).is_ok_and(|view| has_reacted(&view))))
}
