//! Typing into an agent CLI: look, paste, look again, press Enter, and see the text leave the box.

use std::time::Duration;

use anyhow::Result;
use serde::{Deserialize, Serialize};
use unicode_normalization::UnicodeNormalization;

use super::keys;
use super::readiness::{self, Urgency, why_not_ready};
use crate::address::session_of;
use crate::agent::model::lock::LockedAgent;
use crate::agent::observe::cli::{CliSnapshot, Terminal};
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
pub enum SubmitOutcome {
    Submitted,
    /// Nothing was typed, for this reason.
    Withheld(String),
    /// It was pasted and not seen to be sent. The next delivery finishes it.
    Unconfirmed(String),
}

/// A message that is on its way, stored so that whoever comes next neither repeats nor loses it.
#[derive(Serialize, Deserialize)]
pub struct PendingPaste {
    process: ProcessId,
    text: String,
    /// The mail that it delivers.
    mail: Vec<i64>,
    prompts_before: u64,
    at: Moment,
    stage: PasteStage,
    /// What the box has shown in its place, if it was collapsed.
    collapsed_as: Option<String>,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum PasteStage {
    Pasted,
    Shown,
    Entered,
}

impl Document for PendingPaste {
    const KIND: &'static str = "underway";
}

/// Held while we type. The hooks that come before an approval wait for it.
pub fn lock_keyboard(context: &Context, address: &str, patience: Duration) -> Result<Option<Lock>> {
    context.town.try_lock(&format!("{}.keyboard", session_of(address)), patience)
}

/// `text` goes in as it is, so it must be tagged, or come from the runtime's own file.
pub fn submit(
    locked: &LockedAgent,
    seen: &CliSnapshot,
    text: &str,
    mail: &[i64],
    urgency: Urgency,
) -> Result<SubmitOutcome> {
    let Some(_keyboard) = lock_keyboard(locked.context, locked.address, SHOWS_WITHIN)? else {
        return Ok(SubmitOutcome::Withheld("one of its hooks is busy".into()));
    };
    if locked.record()?.is_about_to_end() {
        return Ok(SubmitOutcome::Withheld("its run is about to be replaced or stopped".into()));
    }
    if let Some(why) = readiness::why_process_is_not_ready(seen)? {
        return Ok(SubmitOutcome::Withheld(why));
    }
    let view = seen.again(locked.context)?;
    if let Some(why) = why_not_ready(&view, urgency, &Input::Empty) {
        return Ok(SubmitOutcome::Withheld(why));
    }
    if locked.context.store.get::<PendingPaste>(locked.address)?.is_some() {
        return Ok(SubmitOutcome::Withheld("an earlier message has not been sent yet".into()));
    }
    let mut pending = PendingPaste {
        process: view.subject.process,
        text: text.into(),
        mail: mail.into(),
        prompts_before: view.activity.prompts,
        at: view.at,
        stage: PasteStage::Pasted,
        collapsed_as: None,
    };
    locked.context.store.put(locked.address, &pending)?;
    let Terminal { tmux, pane } = readiness::terminal(&view)?;
    // Without the space, a last word that starts with `@`, `$`, `:` or `/` opens a list of
    // completions, and Enter takes one of those. That can turn Gemini's `/compress` into `/clear`.
    tmux.paste(pane, &format!("{text} "))?;
    let look = || view.again(locked.context).ok().filter(|view| pending.is_in_box(view));
    // A slow CLI may show the paste only at this last look, and it must not pass for a person's draft.
    let shown = clock::wait_for(SHOWS_WITHIN, look).map_or_else(|| view.again(locked.context), Ok)?;
    if !pending.is_in_box(&shown) {
        if !matches!(shown.input(), Input::Draft(_)) {
            return Ok(SubmitOutcome::Unconfirmed("the text has not appeared in its input box".into()));
        }
        reach(locked, &mut pending, PasteStage::Shown)?;
        return Ok(SubmitOutcome::Unconfirmed("its input box holds other text too".into()));
    }
    pending.collapsed_as = collapsed_paste(&shown);
    reach(locked, &mut pending, PasteStage::Shown)?;
    std::thread::sleep(AFTER_PASTE);
    send(locked, &view, pending, urgency, false)
}

/// Sees to a message that an earlier delivery left on its way. `None` once there is none.
pub fn finish_pending_paste(
    locked: &LockedAgent,
    seen: &CliSnapshot,
    urgency: Urgency,
) -> Result<Option<SubmitOutcome>> {
    let Some(pending) = locked.context.store.get::<PendingPaste>(locked.address)? else { return Ok(None) };
    let Some(_keyboard) = lock_keyboard(locked.context, locked.address, SHOWS_WITHIN)? else {
        return Ok(Some(SubmitOutcome::Withheld("one of its hooks is busy".into())));
    };
    let view = seen.again(locked.context)?;
    let is_same_run = pending.process == view.subject.process;
    let was_prompted = is_same_run && view.activity.prompts > pending.prompts_before;
    let was_sent = match (pending.stage, view.input()) {
        (stage, _) if !is_same_run => stage == PasteStage::Entered,
        _ if pending.is_in_box(&view) => {
            let pending = PendingPaste { collapsed_as: collapsed_paste(&view), ..pending };
            let outcome = send(locked, &view, pending, urgency, true)?;
            return Ok(Some(outcome).filter(|it| *it != SubmitOutcome::Submitted));
        }
        (PasteStage::Shown | PasteStage::Entered, _) if was_prompted => true,
        (PasteStage::Entered, Input::Empty) => true,
        (PasteStage::Pasted, Input::Empty) if view.at.since(pending.at) < PASTE_IS_LOST_AFTER => {
            return Ok(Some(SubmitOutcome::Unconfirmed("the text has not appeared in its input box".into())));
        }
        // Should it still come, these keys come after it and before the next.
        (PasteStage::Pasted, Input::Empty) => keys::undo_paste(&view, &pending.text).map(|()| false)?,
        // Somebody has cleared the box.
        (PasteStage::Shown, Input::Empty) => false,
        (_, Input::Absent | Input::Draft(_)) => {
            return Ok(why_not_ready(&view, urgency, &Input::Empty).map(SubmitOutcome::Withheld));
        }
    };
    conclude(locked, if was_sent { &pending.mail } else { &[] }).map(|()| None)
}

/// Every Enter follows a fresh look that found our text, and only that, in a live box.
fn send(
    locked: &LockedAgent,
    seen: &CliSnapshot,
    mut pending: PendingPaste,
    urgency: Urgency,
    is_resumed: bool,
) -> Result<SubmitOutcome> {
    let Terminal { tmux, pane } = readiness::terminal(seen)?;
    let has_left = |view: &CliSnapshot, pending: &PendingPaste| {
        view.activity.prompts > pending.prompts_before || *view.input() == Input::Empty
    };
    let leaves = |pending: &PendingPaste| {
        clock::wait_until(SENDS_WITHIN, || seen.again(locked.context).is_ok_and(|it| has_left(&it, pending)))
    };
    for enter in 0..ENTERS {
        // A busy Gemini that reads two Enters together sends the text twice.
        if is_resumed || enter > 0 {
            if tmux.has_unread_keys(pane) {
                return Ok(SubmitOutcome::Unconfirmed("it has not read its keys yet".into()));
            }
            leaves(&pending);
        }
        // Before the look, so that no wait for the database comes between that and the key.
        let stage = pending.stage;
        reach(locked, &mut pending, PasteStage::Entered)?;
        let view = seen.again(locked.context)?;
        let changed = (!pending.is_in_box(&view)).then(|| "its input box changed while we typed".into());
        if let Some(why) = why_not_ready(&view, urgency, view.input()).or(changed) {
            if stage == PasteStage::Entered && has_left(&view, &pending) {
                return conclude(locked, &pending.mail).map(|()| SubmitOutcome::Submitted);
            }
            return reach(locked, &mut pending, stage).map(|()| SubmitOutcome::Unconfirmed(why));
        }
        pending.prompts_before = view.activity.prompts;
        tmux.press(pane, &["Enter"])?;
        if leaves(&pending) {
            return conclude(locked, &pending.mail).map(|()| SubmitOutcome::Submitted);
        }
    }
    if !tmux.has_unread_keys(pane) && pending.is_in_box(&seen.again(locked.context)?) {
        reach(locked, &mut pending, PasteStage::Shown)?;
    }
    Ok(SubmitOutcome::Unconfirmed("the text has not been seen to leave its input box".into()))
}

fn reach(locked: &LockedAgent, pending: &mut PendingPaste, stage: PasteStage) -> Result<()> {
    pending.stage = stage;
    locked.context.store.put(locked.address, pending)
}

fn conclude(locked: &LockedAgent, delivered: &[i64]) -> Result<()> {
    let store = &locked.context.store;
    store.atomically(|| {
        delivered.iter().try_for_each(|id| store.archive(*id))?;
        store.delete::<PendingPaste>(locked.address)
    })
}

impl PendingPaste {
    /// A box wraps, scrolls and collapses what it holds, so only letters and digits are compared.
    fn is_in_box(&self, view: &CliSnapshot) -> bool {
        let Input::Draft(shown) = view.input() else { return false };
        let shown = shown.trim();
        let (ours, our_others) = essence(&self.text);
        let (theirs, their_others) = essence(shown);
        // A box that has scrolled is several lines high.
        let has_scrolled = shown.contains('\n') && theirs.len() + their_others > 0 && ours.ends_with(&theirs);
        let is_our_end = (ours == theirs || has_scrolled) && their_others <= our_others;
        // A person's paste is collapsed too, so it must be the one that followed ours.
        let is_our_paste = |paste: String| match &self.collapsed_as {
            Some(first) => *first == paste,
            None => {
                let is_long = self.text.len() > NEVER_COLLAPSED || self.text.contains('\n');
                is_long && self.stage == PasteStage::Pasted && view.at.since(self.at) < PASTE_IS_LOST_AFTER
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
fn collapsed_paste(view: &CliSnapshot) -> Option<String> {
    let Input::Draft(shown) = view.input() else { return None };
    let paste = view.subject.runtime.screen.collapsed_paste.as_ref()?.find(shown)?.as_str();
    (paste == shown.trim()).then(|| paste.into())
}
