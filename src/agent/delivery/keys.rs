//! Pressing keys in an agent CLI for anything but a message: to interrupt it, clear its input box or answer a menu.
//! Each key press follows a new check of the CLI.

use std::time::Duration;

use anyhow::{Result, bail, ensure};

use super::readiness::{terminal, why_process_is_not_ready};
use crate::agent::model::lock::LockedAgent;
use crate::agent::model::turns::TurnOutcome;
use crate::agent::observe::cli::{CliSnapshot, Terminal};
use crate::os::clock;
use crate::runtime::screen::Input;

/// The time allowed for the screen to show the effect of a key.
const REACTS_WITHIN: Duration = Duration::from_secs(4);
/// The pause between the keys of one interrupt. A CLI reads two Escapes that come together as one key.
const BETWEEN_INTERRUPT_KEYS: Duration = Duration::from_millis(200);
const INTERRUPT_PRESSES: usize = 3;
/// The pause after an interrupt. A CLI may put the withdrawn prompt back into its input box a moment after it stops.
const AFTER_INTERRUPT: Duration = Duration::from_millis(500);
const LINES_CLEARED_AT_ONCE: usize = 30;
/// The smallest width that is assumed for an input box, to estimate how many rows a text fills.
const NARROWEST_BOX: usize = 40;
const CLEARING_ROUNDS: usize = 20;
/// The most keys pressed in a menu, which is enough to go through a short one that then appears once more.
const MENU_KEYS: usize = 12;

/// Interrupts the CLI's turn, and returns its state afterwards. Fails if the turn goes on.
///
/// The first press may only leave vim's insert mode, so the keys are pressed again while the same turn is running. Two
/// presses never come close together, because that can open a menu.
pub fn interrupt(locked: &LockedAgent, earlier: &CliSnapshot) -> Result<CliSnapshot> {
    let keys = &earlier.subject.runtime.input.interrupt;
    ensure!(!keys.is_empty(), "its runtime has no key that interrupts");
    let is_same = |cli: &CliSnapshot| {
        let only_subagents = |cli: &CliSnapshot| cli.activity.turns.has_only_subagents_left();
        cli.verdict.state == earlier.verdict.state
            && cli.input() == earlier.input()
            && only_subagents(cli) == only_subagents(earlier)
    };
    // The keys do not stop a subagent that outlives the turn, and mean something else by then.
    let is_in_turn = |cli: &CliSnapshot| cli.is_busy() && !cli.activity.turns.has_only_subagents_left();
    let is_running = |cli: &CliSnapshot| is_in_turn(cli) && *cli.input() == Input::Empty;
    // An interruption sends any message that the CLI has queued, so the next turn may begin at once.
    let has_new_turn = |cli: &CliSnapshot| {
        let interruption =
            cli.activity.turns.last_end().filter(|end| end.outcome == TurnOutcome::Interrupted);
        interruption.is_some_and(|end| end.ended_at >= earlier.at.wall)
    };
    let has_stopped =
        |cli: &CliSnapshot| (!is_in_turn(cli) || has_new_turn(cli)) && *cli.input() != Input::Absent;
    for earlier_presses in 0..INTERRUPT_PRESSES {
        let is_safe = |cli: &CliSnapshot| {
            if earlier_presses == 0 {
                is_same(cli) || is_running(cli)
            } else {
                is_running(cli) && !has_stopped(cli)
            }
        };
        match press(locked, earlier, keys, BETWEEN_INTERRUPT_KEYS, is_safe, has_stopped) {
            Ok(PressOutcome::NoReaction) if is_running(&earlier.retake(locked.context)?) => continue,
            Err(error) if earlier_presses == 0 => return Err(error),
            Ok(_) | Err(_) => {}
        }
        std::thread::sleep(AFTER_INTERRUPT);
        return earlier.retake(locked.context);
    }
    bail!("its turn went on after {} was pressed {INTERRUPT_PRESSES} times", keys.join(" "))
}

fn is_in_normal_mode(cli: &CliSnapshot) -> bool {
    cli.screen.as_ref().is_some_and(|screen| screen.is_in_normal_mode)
}

/// Enters vim's insert mode, if the screen shows the normal mode. Returns a snapshot from after that.
pub fn leave_normal_mode(locked: &LockedAgent, cli: CliSnapshot) -> Result<CliSnapshot> {
    if !is_in_normal_mode(&cli) {
        return Ok(cli);
    }
    let is_safe = |now: &CliSnapshot| is_in_normal_mode(now) && now.input() == cli.input();
    let outcome = press(locked, &cli, &["i"], Duration::ZERO, is_safe, |now| !is_in_normal_mode(now))?;
    ensure!(outcome == PressOutcome::Reacted, "it does not leave vim's normal mode");
    cli.retake(locked.context)
}

/// Empties the input box. Use it only on text that `gt`'s own paste or interrupt put there, never on a person's draft.
pub fn clear_box(locked: &LockedAgent, earlier: &CliSnapshot) -> Result<()> {
    let keys = &earlier.subject.runtime.input.clear_line;
    let repeated_keys = Vec::from_iter(keys.iter().cycle().take(keys.len() * LINES_CLEARED_AT_ONCE).cloned());
    let has_draft = |cli: &CliSnapshot| matches!(cli.input(), Input::Draft(_));
    for _ in 0..CLEARING_ROUNDS {
        let before = earlier.retake(locked.context)?;
        if !has_draft(&before) {
            return Ok(());
        }
        let before = leave_normal_mode(locked, before)?;
        let has_changed = |cli: &CliSnapshot| cli.input() != before.input();
        let pressed = (!keys.is_empty())
            .then(|| press(locked, earlier, &repeated_keys, Duration::ZERO, has_draft, has_changed));
        match pressed {
            Some(Ok(PressOutcome::Reacted)) => {}
            // The keys of the last round may have emptied the box only now.
            Some(Err(_)) if *earlier.retake(locked.context)?.input() == Input::Empty => return Ok(()),
            Some(Err(error)) => return Err(error),
            // A passing notice in the footer may have hidden the mode.
            Some(Ok(PressOutcome::NoReaction)) if is_in_normal_mode(&earlier.retake(locked.context)?) => {}
            Some(Ok(PressOutcome::NoReaction)) | None => break,
        }
    }
    bail!("its input box could not be cleared")
}

/// Sends the keys that erase `text`, a paste that a frozen CLI has not read yet. The input box still looks empty, so
/// the effect cannot be checked.
pub fn undo_paste(earlier: &CliSnapshot, text: &str) -> Result<()> {
    if let Some(why) = why_process_is_not_ready(earlier)? {
        bail!(why);
    }
    let keys = &earlier.subject.runtime.input.clear_line;
    let Terminal { tmux, pane } = terminal(earlier)?;
    let rows = (2 * text.lines().count() + text.len() / NARROWEST_BOX).min(LINES_CLEARED_AT_ONCE);
    Ok(tmux.press(pane, &Vec::from_iter(keys.iter().cycle().take(keys.len() * rows)))?)
}

/// Moves to the menu option that the screen's rule names and selects it, until that menu has gone.
pub fn choose_by_label(locked: &LockedAgent, earlier: &CliSnapshot) -> Result<()> {
    let menu =
        |cli: &CliSnapshot| cli.screen.as_ref().map(|screen| (screen.rule.clone(), screen.steps_to_choice));
    for _ in 0..MENU_KEYS {
        let before = menu(&earlier.retake(locked.context)?);
        let key = match &before {
            Some((rule, _)) if *rule != earlier.verdict.rule => return Ok(()),
            Some((_, Some(0))) => "Enter",
            Some((_, Some(1..))) => "Down",
            Some((_, Some(_))) => "Up",
            Some((_, None)) | None => bail!("the option to choose is not on its screen"),
        };
        press(locked, earlier, &[key], Duration::ZERO, |cli| menu(cli) == before, |cli| menu(cli) != before)?;
    }
    bail!("its menu did not close")
}

/// Whether the screen showed the expected effect of a key press in time.
#[derive(PartialEq)]
enum PressOutcome {
    Reacted,
    NoReaction,
}

/// Presses `keys`, with a `gap` between them, if a new observation passes `is_safe`, and then waits for one that passes `has_reacted`.
fn press(
    locked: &LockedAgent,
    earlier: &CliSnapshot,
    keys: &[impl AsRef<str>],
    gap: Duration,
    is_safe: impl Fn(&CliSnapshot) -> bool,
    has_reacted: impl Fn(&CliSnapshot) -> bool,
) -> Result<PressOutcome> {
    if let Some(why) = why_process_is_not_ready(earlier)? {
        bail!(why);
    }
    ensure!(
        is_safe(&earlier.retake(locked.context)?),
        "its screen changed just before a key was to be pressed"
    );
    let Terminal { tmux, pane } = terminal(earlier)?;
    for (index, burst) in keys.chunks(if gap.is_zero() { keys.len() } else { 1 }).enumerate() {
        std::thread::sleep(if index == 0 { Duration::ZERO } else { gap });
        tmux.press(pane, burst)?;
    }
    let reacted = clock::wait_until(REACTS_WITHIN, || {
        earlier.retake(locked.context).is_ok_and(|cli| has_reacted(&cli))
    });
    Ok(if reacted { PressOutcome::Reacted } else { PressOutcome::NoReaction })
}
