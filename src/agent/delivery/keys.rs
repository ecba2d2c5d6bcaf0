//! The keys, other than a message, that are ever pressed in an agent CLI. Each follows a fresh look.

use std::time::Duration;

use anyhow::{Result, bail, ensure};

use super::readiness::{process_obstacle, terminal};
use crate::agent::model::lock::Held;
use crate::agent::observe::cli::{Terminal, View};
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
pub fn interrupt(held: &Held, seen: &View) -> Result<View> {
    let keys = &seen.subject.runtime.input.interrupt;
    ensure!(!keys.is_empty(), "its runtime has no key that interrupts");
    let is_same = |view: &View| view.verdict.state == seen.verdict.state && view.input() == seen.input();
    let has_stopped = |view: &View| !view.is_busy() && *view.input() != Input::Absent;
    press(
        held,
        seen,
        keys,
        |view| is_same(view) || (view.is_busy() && *view.input() == Input::Empty),
        has_stopped,
    )?;
    std::thread::sleep(AFTER_INTERRUPT);
    seen.again(held.context)
}

/// Only for text that our own interruption has put there.
pub fn clear_box(held: &Held, seen: &View) -> Result<()> {
    let keys = &seen.subject.runtime.input.clear_line;
    let many = Vec::from_iter(keys.iter().cycle().take(keys.len() * LINES_CLEARED_AT_ONCE).cloned());
    let has_draft = |view: &View| matches!(view.input(), Input::Draft(_));
    for _ in 0..CLEARING_ROUNDS {
        let before = seen.again(held.context)?;
        if !has_draft(&before) {
            return Ok(());
        }
        if keys.is_empty() || !press(held, seen, &many, has_draft, |view| view.input() != before.input())? {
            break;
        }
    }
    bail!("its input box could not be cleared")
}

/// For a paste that a frozen CLI has yet to read. Its box shows as empty.
pub fn undo_paste(seen: &View, text: &str) -> Result<()> {
    if let Some(why) = process_obstacle(seen)? {
        bail!(why);
    }
    let (keys, Terminal { tmux, pane }) = (&seen.subject.runtime.input.clear_line, terminal(seen)?);
    let rows = (2 * text.lines().count() + text.len() / NARROWEST_BOX).min(LINES_CLEARED_AT_ONCE);
    Ok(tmux.press(pane, &Vec::from_iter(keys.iter().cycle().take(keys.len() * rows)))?)
}

/// Moves to the option that the screen's rule names, and takes it, for as long as that menu shows.
pub fn choose_by_label(held: &Held, seen: &View) -> Result<()> {
    let menu = |view: &View| view.screen.as_ref().map(|screen| (screen.rule.clone(), screen.steps_to_choice));
    for _ in 0..MENU_KEYS {
        let before = menu(&seen.again(held.context)?);
        let key = match &before {
            Some((rule, _)) if *rule != seen.verdict.rule => return Ok(()),
            Some((_, Some(0))) => "Enter",
            Some((_, Some(1..))) => "Down",
            Some((_, Some(_))) => "Up",
            Some((_, None)) | None => bail!("the option to choose is not on its screen"),
        };
        press(held, seen, &[key], |view| menu(view) == before, |view| menu(view) != before)?;
    }
    bail!("its menu did not close")
}

/// Says whether the keys had the effect that was awaited.
fn press(
    held: &Held,
    seen: &View,
    keys: &[impl AsRef<str>],
    is_safe: impl Fn(&View) -> bool,
    has_reacted: impl Fn(&View) -> bool,
) -> Result<bool> {
    if let Some(why) = process_obstacle(seen)? {
        bail!(why);
    }
    ensure!(is_safe(&seen.again(held.context)?), "its screen changed just before a key was to be pressed");
    let Terminal { tmux, pane } = terminal(seen)?;
    tmux.press(pane, keys)?;
    Ok(clock::wait_until(REACTS_WITHIN, || seen.again(held.context).is_ok_and(|view| has_reacted(&view))))
}
