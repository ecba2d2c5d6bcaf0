//! Answering an agent CLI's question for a person, with one key.
//!
//! A digit acts at once, and one that comes late answers the next question. So the key is pressed only if the question
//! that the person has read is still the open one, and the press is stored first, which changes the question's id.

use std::time::Duration;

use anyhow::{Context as _, Result, bail, ensure};
use serde_json::json;

use super::readiness::{terminal, why_process_is_not_ready};
use super::typing;
use crate::agent::model::asks::{Asks, Press};
use crate::agent::model::lock::LockedAgent;
use crate::agent::observe::cli::{CliSnapshot, Terminal};
use crate::agent::rules::question::{Choice, Question};
use crate::agent::rules::verdict::CliProcess;
use crate::context::Context;
use crate::os::clock;
use crate::text;

/// How long to wait for a hook to release the keyboard.
const HOOK_ENDS_WITHIN: Duration = Duration::from_secs(5);
/// How long a CLI may take to draw a question whose hook has run. It may draw it over the one that is open.
const DRAWS_WITHIN: Duration = Duration::from_secs(1);
/// The least time for which the question must stay the same before the key is pressed.
const STEADY_FOR: Duration = Duration::from_millis(250);
/// How long after pressing a key a person who is attached is taken to be answering.
const TYPING_FOR: Duration = Duration::from_secs(10);
const REACTS_WITHIN: Duration = Duration::from_secs(5);
/// How long a key that showed no effect may still take one. A second key in that time could answer the next question.
const KEY_IS_LOST_AFTER: Duration = Duration::from_secs(30);
/// The most characters of a question that its answer's event keeps.
const QUESTION_RECORDED: usize = 2000;

/// The key that was pressed.
pub struct GivenAnswer {
    /// The option's number.
    pub number: usize,
    pub label: String,
    /// Whether the CLI was seen to take the key.
    pub is_confirmed: bool,
}

/// A question that is open, with the observation that found it.
struct OpenQuestion {
    cli: CliSnapshot,
    question: Question,
}

/// Presses the key for `choice`, if the question with this `id` is open and that is safe. An error means that nothing
/// was pressed. `by` names the person, for the event.
pub fn answer(
    locked: &LockedAgent,
    earlier: &CliSnapshot,
    id: &str,
    choice: Choice,
    by: &str,
) -> Result<GivenAnswer> {
    let LockedAgent { context, address, .. } = *locked;
    // While this lock is held, no hook can announce another question.
    let _keyboard =
        typing::lock_keyboard(context, address, HOOK_ENDS_WITHIN)?.context("one of its hooks is busy")?;
    let OpenQuestion { cli, question } = find_open(context, earlier, id)?;
    let (number, option, key) = question.select(choice)?;
    let asks: Asks = context.store.get_or_default(address)?;
    let is_still_due = |press: &Press| {
        press.unconfirmed_on.as_ref() == Some(&question.shown) && cli.at.since(press.at) < KEY_IS_LOST_AFTER
    };
    ensure!(!asks.presses.last().is_some_and(is_still_due), "it has not yet reacted to the last answer");
    let since_last_ask = asks.open.last().map_or(DRAWS_WITHIN, |ask| cli.at.wall_since(ask.at));
    std::thread::sleep(DRAWS_WITHIN.saturating_sub(since_last_ask).max(STEADY_FOR));
    check_keyboard(&cli)?;
    if option.steps_away != 0 {
        move_selection(context, earlier, &question, choice)?;
    }

    let OpenQuestion { cli: before, question: steady } = find_open(context, earlier, id)?;
    let press = Press {
        question: id.into(),
        fingerprint: question.fingerprint.clone(),
        at: clock::now(),
        unconfirmed_on: Some(steady.shown.clone()),
    };
    change_asks(locked, |asks| asks.note_press(press, question.ask))?;
    // The write may have waited for the database, so the screen gets one more look. The request now counts as answered,
    // so the options of a screen that cuts it have no keys, and only their places can be compared.
    let last = earlier.retake(context).ok().and_then(|cli| cli.question);
    if !last.is_some_and(|last| {
        let is_selected = last.options.get(number - 1).is_some_and(|option| option.steps_away == 0);
        last.shown == steady.shown && last.obstacle.is_none() && is_selected
    }) {
        change_asks(locked, |asks| asks.withdraw_press(question.ask))?;
        bail!("its screen changed just before the key was to be pressed");
    }
    let Terminal { tmux, pane } = terminal(earlier)?;
    tmux.press(pane, &[key])?;

    let is_confirmed = clock::wait_until(REACTS_WITHIN, || {
        earlier.retake(context).is_ok_and(|now| has_reacted(&before, &now, &steady))
    });
    let given = GivenAnswer { number, label: option.label.clone(), is_confirmed };
    // The key has been pressed, so a failure to record that must not be reported as a refusal.
    if let Err(error) = record(context, address, &question, &given, by) {
        tracing::warn!("the answer to {address} could not be recorded: {error:#}");
    }
    context.town.deacon_pipe().wake_for(address);
    Ok(given)
}

/// Observes the CLI again, and fails unless it has the question with this `id` open for an answer.
fn find_open(context: &Context, earlier: &CliSnapshot, id: &str) -> Result<OpenQuestion> {
    let cli = earlier.retake(context)?;
    let Some(question) = cli.question.clone().filter(|question| question.id == id) else {
        ensure!(cli.process != CliProcess::Suspended, "its process is suspended");
        let asks: Asks = context.store.get_or_default(&cli.subject.address)?;
        let what = if asks.presses.iter().any(|press| press.question == id) {
            "has been answered"
        } else {
            "is not open"
        };
        match &cli.question {
            Some(other) => bail!("question {id} {what}, and it now asks question {}", other.id),
            None => bail!("question {id} {what}"),
        }
    };
    question.obstacle.map_or(Ok(OpenQuestion { cli, question }), |obstacle| bail!(obstacle))
}

/// Moves the selection to `choice` in a menu that has no digits. An arrow key answers nothing, wherever it lands.
fn move_selection(
    context: &Context,
    earlier: &CliSnapshot,
    question: &Question,
    choice: Choice,
) -> Result<()> {
    let id = &question.id;
    let [back, forward] = if question.is_row { ["Left", "Right"] } else { ["Up", "Down"] };
    let steps = || find_open(context, earlier, id).ok().and_then(|open| steps_to(&open.question, choice));
    let Terminal { tmux, pane } = terminal(earlier)?;
    for _ in 0..steps().unwrap_or_default().unsigned_abs() {
        let before = steps().context("its screen changed while the option was being selected")?;
        tmux.press(pane, &[if before > 0 { forward } else { back }])?;
        ensure!(clock::wait_until(REACTS_WITHIN, || steps() != Some(before)), "its selection does not move");
    }
    Ok(())
}

fn steps_to(question: &Question, choice: Choice) -> Option<isize> {
    question.select(choice).ok().map(|(_, option, _)| option.steps_away)
}

/// Fails if a key might not reach the CLI, or might come after somebody else's.
fn check_keyboard(cli: &CliSnapshot) -> Result<()> {
    if let Some(why) = why_process_is_not_ready(cli)? {
        bail!(why);
    }
    let Terminal { tmux, pane } = terminal(cli)?;
    let last_key = tmux.last_key_of_viewer(pane)?;
    ensure!(
        last_key.is_none_or(|at| clock::now().wall_since(at) >= TYPING_FOR),
        "somebody is typing in its terminal, or has in the last {}",
        text::duration_text(TYPING_FOR)
    );
    ensure!(!tmux.has_unread_keys(pane), "it has not yet read the keys that were typed to it");
    Ok(())
}

/// Returns true if the question has left the screen. One that looks the same may follow it at once, and then only the
/// end of the approved call shows that the key was taken.
fn has_reacted(before: &CliSnapshot, now: &CliSnapshot, question: &Question) -> bool {
    let calls_ended = |cli: &CliSnapshot| (cli.activity.tools_done, cli.activity.turns.calls_logged);
    now.question.as_ref().is_none_or(|open| open.shown != question.shown)
        || calls_ended(now) != calls_ended(before)
}

fn change_asks(locked: &LockedAgent, change: impl FnOnce(&mut Asks)) -> Result<()> {
    locked.context.store.update(locked.address, |asks| {
        change(asks);
        Ok(())
    })
}

fn record(
    context: &Context,
    address: &str,
    question: &Question,
    given: &GivenAnswer,
    by: &str,
) -> Result<()> {
    let GivenAnswer { number, label, is_confirmed } = given;
    let asked = text::single_spaced(&question.text);
    let doubt = if *is_confirmed { "" } else { " (the key showed no effect)" };
    let reason = format!("\"{label}\"{doubt} to: {}", text::shorten(&asked, 300));
    let details = json!({
        "question": question.id, "text": text::shorten(&question.text, QUESTION_RECORDED),
        "option": number, "label": label, "confirmed": is_confirmed, "by": by,
    });
    context.store.update(address, |asks: &mut Asks| {
        asks.presses.iter_mut().filter(|_| *is_confirmed).for_each(|press| press.unconfirmed_on = None);
        context.store.record_with("agent.answered", Some(address), &reason, details)
    })
}
