//! Typing into an agent CLI: look, paste, look again, press Enter, and see the text leave the box.

use std::time::Duration;

use anyhow::{Context as _, Result};
use serde::{Deserialize, Serialize};
use unicode_normalization::UnicodeNormalization;

use super::keys;
use super::readiness::{self, Manner, obstacle};
use crate::address::session_of;
use crate::agent::model::lock::Held;
use crate::agent::observe::cli::{Terminal, View};
use crate::context::Context;
use crate::os::clock;
use crate::os::moment::Moment;
use crate::os::process::ProcessId;
use crate::runtime::screen::Input;
use crate::store::Document;
use crate::town::lock::Lock;

const SHOWS_WITHIN: Duration = Duration::from_secs(5);
/// An Enter that follows a paste more closely is taken for a part of it.
const AFTER_PASTE: Duration = Duration::from_millis(250);
const SENDS_WITHIN: Duration = Duration::from_secs(2);
const ENTERS: usize = 2;
/// No CLI collapses a line of this many bytes.
const NEVER_COLLAPSED: usize = 200;
/// A CLI that is frozen takes a paste late, and must not then find two.
const PASTE_IS_LOST_AFTER: Duration = Duration::from_secs(60);

#[derive(Debug, PartialEq)]
pub enum Outcome {
    Submitted,
    /// Nothing was typed, for this reason.
    Withheld(String),
    /// It was pasted and not seen to be sent. The next delivery finishes it.
    Unconfirmed(String),
}

/// A message that is on its way, stored so that whoever comes next neither repeats nor loses it.
#[derive(Serialize, Deserialize)]
pub struct Underway {
    process: ProcessId,
    text: String,
    /// The mail that it delivers.
    mail: Vec<i64>,
    prompts_before: u64,
    at: Moment,
    stage: Stage,
    /// What the box has shown in its place, if it was collapsed.
    collapsed_as: Option<String>,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Stage {
    Pasted,
    Shown,
    Entered,
}

impl Document for Underway {
    const KIND: &'static str = "underway";
}

/// Held while we type. The hooks that come before an approval wait for it.
pub fn keyboard(context: &Context, address: &str, patience: Duration) -> Result<Option<Lock>> {
    context.town.try_lock(&format!("{}.keyboard", session_of(address)), patience)
}

/// `text` goes in as it is, so it must be tagged, or come from the runtime's own file.
pub fn submit(held: &Held, seen: &View, text: &str, mail: &[i64], manner: Manner) -> Result<Outcome> {
    let Some(_keyboard) = keyboard(held.context, held.address, SHOWS_WITHIN)? else {
        return Ok(Outcome::Withheld("one of its hooks is busy".into()));
    };
    if held.record()?.is_about_to_end() {
        return Ok(Outcome::Withheld("its run is about to be replaced or stopped".into()));
    }
    if let Some(why) = readiness::process_obstacle(seen)? {
        return Ok(Outcome::Withheld(why));
    }
    let view = seen.again(held.context)?;
    if let Some(why) = obstacle(&view, manner, &Input::Empty) {
        return Ok(Outcome::Withheld(why));
    }
    if held.context.store.get::<Underway>(held.address)?.is_some() {
        return Ok(Outcome::Withheld("an earlier message has not been sent yet".into()));
    }
    let mut underway = Underway {
        process: view.subject.process,
        text: text.into(),
        mail: mail.into(),
        prompts_before: view.activity.prompts,
        at: view.at,
        stage: Stage::Pasted,
        collapsed_as: None,
    };
    held.context.store.put(held.address, &underway)?;
    let Terminal { tmux, pane } = readiness::terminal(&view)?;
    // Without the space, a last word that starts with `@`, `$`, `:` or `/` opens a list of
    // completions, and Enter takes one of those. That can turn Gemini's `/compress` into `/clear`.
    tmux.paste(pane, &format!("{text} "))?;
    let look = || view.again(held.context).ok().filter(|view| underway.is_in_box(view));
    // A slow CLI may show the paste only at this last look, and it must not pass for a person's draft.
    let shown = clock::wait_for(SHOWS_WITHIN, look).map_or_else(|| view.again(held.context), Ok)?;
    if !underway.is_in_box(&shown) {
        if !matches!(shown.input(), Input::Draft(_)) {
            return Ok(Outcome::Unconfirmed("the text has not appeared in its input box".into()));
        }
        reach(held, &mut underway, Stage::Shown)?;
        return Ok(Outcome::Unconfirmed("its input box holds other text too".into()));
    }
    underway.collapsed_as = collapsed_paste(&shown);
    reach(held, &mut underway, Stage::Shown)?;
    std::thread::sleep(AFTER_PASTE);
    send(held, &view, underway, manner, false)
}

/// Sees to a message that an earlier delivery left on its way. `None` once there is none.
pub fn finish_pending_paste(held: &Held, seen: &View, manner: Manner) -> Result<Option<Outcome>> {
    let Some(underway) = held.context.store.get::<Underway>(held.address)? else { return Ok(None) };
    let Some(_keyboard) = keyboard(held.context, held.address, SHOWS_WITHIN)? else {
        return Ok(Some(Outcome::Withheld("one of its hooks is busy".into())));
    };
    let view = seen.again(held.context)?;
    let is_same_run = underway.process == view.subject.process;
    let was_prompted = is_same_run && view.activity.prompts > underway.prompts_before;
    let was_sent = match (underway.stage, view.input()) {
        (stage, _) if !is_same_run => stage == Stage::Entered,
        _ if underway.is_in_box(&view) => {
            let underway = Underway { collapsed_as: collapsed_paste(&view), ..underway };
            let outcome = send(held, &view, underway, manner, true)?;
            return Ok(Some(outcome).filter(|it| *it != Outcome::Submitted));
        }
        (Stage::Shown | Stage::Entered, _) if was_prompted => true,
        (Stage::Entered, Input::Empty) => true,
        (Stage::Pasted, Input::Empty) if view.at.since(underway.at) < PASTE_IS_LOST_AFTER => {
            return Ok(Some(Outcome::Unconfirmed("the text has not appeared in its input box".into())));
        }
        // Should it still come, these keys come after it and before the next.
        (Stage::Pasted, Input::Empty) => keys::undo_paste(&view, &underway.text).map(|()| false)?,
        // Somebody has cleared the box.
        (Stage::Shown, Input::Empty) => false,
        (_, Input::Absent | Input::Draft(_)) => {
            return Ok(obstacle(&view, manner, &Input::Empty).map(Outcome::Withheld));
        }
    };
    conclude(held, if was_sent { &underway.mail } else { &[] }).map(|()| None)
}

/// Every Enter follows a fresh look that found our text, and only that, in a live box.
fn send(
    held: &Held,
    seen: &View,
    mut underway: Underway,
    manner: Manner,
    is_resumed: bool,
) -> Result<Outcome> {
    let Terminal { tmux, pane } = readiness::terminal(seen)?;
    let has_left = |view: &View, underway: &Underway| {
        view.activity.prompts > underway.prompts_before || *view.input() == Input::Empty
    };
    let leaves = |underway: &Underway| {
        clock::wait_until(SENDS_WITHIN, || seen.again(held.context).is_ok_and(|it| has_left(&it, underway)))
    };
    for enter in 0..ENTERS {
        // A busy Gemini that reads two Enters together sends the text twice.
        if is_resumed || enter > 0 {
            if tmux.has_unread_keys(pane) {
                return Ok(Outcome::Unconfirmed("it has not read its keys yet".into()));
            }
            leaves(&underway);
        }
        // Before the look, so that no wait for the database comes between that and the key.
        let stage = underway.stage;
        reach(held, &mut underway, Stage::Entered)?;
        let view = seen.again(held.context)?;
        let changed = (!underway.is_in_box(&view)).then(|| "its input box changed while we typed".into());
        if let Some(why) = obstacle(&view, manner, view.input()).or(changed) {
            if stage == Stage::Entered && has_left(&view, &underway) {
                return conclude(held, &underway.mail).map(|()| Outcome::Submitted);
            }
            return reach(held, &mut underway, stage).map(|()| Outcome::Unconfirmed(why));
        }
        underway.prompts_before = view.activity.prompts;
        tmux.press(pane, &["Enter"])?;
        if leaves(&underway) {
            return conclude(held, &underway.mail).map(|()| Outcome::Submitted);
        }
    }
    if !tmux.has_unread_keys(pane) && underway.is_in_box(&seen.again(held.context)?) {
        reach(held, &mut underway, Stage::Shown)?;
    }
    Ok(Outcome::Unconfirmed("the text has not been seen to leave its input box".into()))
}

fn reach(held: &Held, underway: &mut Underway, stage: Stage) -> Result<()> {
    underway.stage = stage;
    held.context.store.put(held.address, underway)
}

fn conclude(held: &Held, delivered: &[i64]) -> Result<()> {
    let store = &held.context.store;
    store.atomically(|| {
        delivered.iter().try_for_each(|id| store.archive(*id))?;
        store.delete::<Underway>(held.address).map(drop)
    })
}

impl Underway {
    /// A box wraps, scrolls and collapses what it holds, so only letters and digits are compared.
    fn is_in_box(&self, view: &View) -> bool {
        let Input::Draft(shown) = view.input() else { return false };
        let shown = shown.trim();
        let ((ours, our_others), (theirs, their_others)) = (essence(&self.text), essence(shown));
        // A box that has scrolled is several lines high.
        let has_scrolled = shown.contains('\n') && theirs.len() + their_others > 0 && ours.ends_with(&theirs);
        let is_our_end = (ours == theirs || has_scrolled) && their_others <= our_others;
        // A person's paste is collapsed too, so it must be the one that followed ours.
        let is_our_paste = |paste: String| match &self.collapsed_as {
            Some(first) => *first == paste,
            None => {
                let is_long = self.text.len() > NEVER_COLLAPSED || self.text.contains('\n');
                is_long && self.stage == Stage::Pasted && view.at.since(self.at) < PASTE_IS_LOST_AFTER
            }
        };
        is_our_end || collapsed_paste(view).is_some_and(is_our_paste)
    }
}

/// Its ASCII letters and digits, and a count of the others: a CLI may compose those, and tmux drops some.
fn essence(text: &str) -> (String, usize) {
    let (ascii, others): (String, String) =
        text.nfkd().filter(|it| it.is_alphanumeric()).partition(char::is_ascii);
    (ascii, others.chars().count())
}

/// The box's text, if that is one collapsed paste and nothing else.
fn collapsed_paste(view: &View) -> Option<String> {
    let Input::Draft(shown) = view.input() else { return None };
    let paste = view.subject.runtime.screen.collapsed_paste.as_ref()?.find(shown)?.as_str();
    (paste == shown.trim()).then(|| paste.into())
}
