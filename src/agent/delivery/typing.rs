//! Typing into an agent CLI: look, paste, look again, press Enter, and see the text leave the box.

use std::time::Duration;

use anyhow::{Context as _, Result};
use serde::{Deserialize, Serialize};
use unicode_normalization::UnicodeNormalization;

use super::hazards;
use super::readiness::{Manner, obstacle};
use crate::agent::address::session_of;
use crate::agent::evidence::{Terminal, View};
use crate::agent::lifecycle::Held;
use crate::agent::screen::Input;
use crate::context::Context;
use crate::host::census::Census;
use crate::host::clock;
use crate::host::moment::Moment;
use crate::host::process::ProcessId;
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

impl Held<'_> {
    /// `text` goes in as it is, so it must be tagged, or come from the runtime's own file.
    pub fn submit(&self, seen: &View, text: &str, mail: &[i64], manner: Manner) -> Result<Outcome> {
        let Some(_keyboard) = keyboard(self.context, self.address, SHOWS_WITHIN)? else {
            return Ok(Outcome::Withheld("one of its hooks is busy".into()));
        };
        if self.record()?.is_about_to_end() {
            return Ok(Outcome::Withheld("its run is about to be replaced or stopped".into()));
        }
        if let Some(why) = process_obstacle(seen)? {
            return Ok(Outcome::Withheld(why));
        }
        let view = seen.again(self.context)?;
        if let Some(why) = obstacle(&view, manner, &Input::Empty) {
            return Ok(Outcome::Withheld(why));
        }
        if self.context.store.get::<Underway>(self.address)?.is_some() {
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
        self.context.store.put(self.address, &underway)?;
        let Terminal { tmux, pane } = terminal(&view)?;
        // Without the space, a last word that starts with `@`, `$`, `:` or `/` opens a list of
        // completions, and Enter takes one of those. That can turn Gemini's `/compress` into `/clear`.
        tmux.paste(pane, &format!("{text} "))?;
        let look = || view.again(self.context).ok().filter(|view| underway.is_in_box(view));
        // A slow CLI may show the paste only at this last look, and it must not pass for a person's draft.
        let shown = clock::wait_for(SHOWS_WITHIN, look).map_or_else(|| view.again(self.context), Ok)?;
        if !underway.is_in_box(&shown) {
            if !matches!(shown.input(), Input::Draft(_)) {
                return Ok(Outcome::Unconfirmed("the text has not appeared in its input box".into()));
            }
            self.reach(&mut underway, Stage::Shown)?;
            return Ok(Outcome::Unconfirmed("its input box holds other text too".into()));
        }
        underway.collapsed_as = collapsed_paste(&shown);
        self.reach(&mut underway, Stage::Shown)?;
        std::thread::sleep(AFTER_PASTE);
        self.send(&view, underway, manner, false)
    }

    /// Sees to a message that an earlier delivery left on its way. `None` once there is none.
    pub fn finish_underway(&self, seen: &View, manner: Manner) -> Result<Option<Outcome>> {
        let Some(underway) = self.context.store.get::<Underway>(self.address)? else { return Ok(None) };
        let Some(_keyboard) = keyboard(self.context, self.address, SHOWS_WITHIN)? else {
            return Ok(Some(Outcome::Withheld("one of its hooks is busy".into())));
        };
        let view = seen.again(self.context)?;
        let is_same_run = underway.process == view.subject.process;
        let was_prompted = is_same_run && view.activity.prompts > underway.prompts_before;
        let was_sent = match (underway.stage, view.input()) {
            (stage, _) if !is_same_run => stage == Stage::Entered,
            _ if underway.is_in_box(&view) => {
                let underway = Underway { collapsed_as: collapsed_paste(&view), ..underway };
                let outcome = self.send(&view, underway, manner, true)?;
                return Ok(Some(outcome).filter(|it| *it != Outcome::Submitted));
            }
            (Stage::Shown | Stage::Entered, _) if was_prompted => true,
            (Stage::Entered, Input::Empty) => true,
            (Stage::Pasted, Input::Empty) if view.at.since(underway.at) < PASTE_IS_LOST_AFTER => {
                return Ok(Some(Outcome::Unconfirmed("the text has not appeared in its input box".into())));
            }
            // Should it still come, these keys come after it and before the next.
            (Stage::Pasted, Input::Empty) => self.undo_paste(&view, &underway.text).map(|()| false)?,
            // Somebody has cleared the box.
            (Stage::Shown, Input::Empty) => false,
            (_, Input::Absent | Input::Draft(_)) => {
                return Ok(obstacle(&view, manner, &Input::Empty).map(Outcome::Withheld));
            }
        };
        self.conclude(if was_sent { &underway.mail } else { &[] }).map(|()| None)
    }

    /// Every Enter follows a fresh look that found our text, and only that, in a live box.
    fn send(&self, seen: &View, mut underway: Underway, manner: Manner, is_resumed: bool) -> Result<Outcome> {
        let Terminal { tmux, pane } = terminal(seen)?;
        let has_left = |view: &View, underway: &Underway| {
            view.activity.prompts > underway.prompts_before || *view.input() == Input::Empty
        };
        let leaves = |underway: &Underway| {
            clock::wait_until(SENDS_WITHIN, || {
                seen.again(self.context).is_ok_and(|it| has_left(&it, underway))
            })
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
            self.reach(&mut underway, Stage::Entered)?;
            let view = seen.again(self.context)?;
            let changed = (!underway.is_in_box(&view)).then(|| "its input box changed while we typed".into());
            if let Some(why) = obstacle(&view, manner, view.input()).or(changed) {
                if stage == Stage::Entered && has_left(&view, &underway) {
                    return self.conclude(&underway.mail).map(|()| Outcome::Submitted);
                }
                return self.reach(&mut underway, stage).map(|()| Outcome::Unconfirmed(why));
            }
            underway.prompts_before = view.activity.prompts;
            tmux.press(pane, &["Enter"])?;
            if leaves(&underway) {
                return self.conclude(&underway.mail).map(|()| Outcome::Submitted);
            }
        }
        if !tmux.has_unread_keys(pane) && underway.is_in_box(&seen.again(self.context)?) {
            self.reach(&mut underway, Stage::Shown)?;
        }
        Ok(Outcome::Unconfirmed("the text has not been seen to leave its input box".into()))
    }

    fn reach(&self, underway: &mut Underway, stage: Stage) -> Result<()> {
        underway.stage = stage;
        self.context.store.put(self.address, underway)
    }

    fn conclude(&self, delivered: &[i64]) -> Result<()> {
        let store = &self.context.store;
        store.atomically(|| {
            delivered.iter().try_for_each(|id| store.archive(*id))?;
            store.delete::<Underway>(self.address).map(drop)
        })
    }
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

pub fn terminal(view: &View) -> Result<&Terminal> {
    view.subject.terminal.as_ref().context("it has no terminal")
}

/// What the screen cannot show: that its program no longer reads the keys.
pub fn process_obstacle(view: &View) -> Result<Option<String>> {
    let (census, subject) = (Census::take()?, &view.subject);
    let members = census.tree(subject.process.pid);
    let cli = members.iter().find(|member| member.runs(&subject.runtime.program));
    let why = match cli.or(members.first()) {
        None => "its process has just ended",
        Some(cli)
            if cli.is_suspended
                || members.iter().any(|it| it.is_suspended && it.runs(&subject.runtime.program)) =>
        {
            "its process is suspended"
        }
        Some(_) if cli.is_none() && members.iter().any(|member| hazards::may_run_input(member.words())) => {
            "it has a shell that would run the text"
        }
        Some(_) if terminal(view)?.pane.is_synchronised && subject.run.is_none() => {
            "its window sends every key to all its panes"
        }
        Some(_) => return Ok(None),
    };
    Ok(Some(why.into()))
}
