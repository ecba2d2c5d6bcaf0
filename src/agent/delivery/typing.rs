//! Typing into an agent CLI: check its screen, paste the text, check again, press Enter, and confirm that the text has
//! left the input box.

use std::time::Duration;

use anyhow::Result;
use serde::{Deserialize, Serialize};
use unicode_normalization::UnicodeNormalization;

use super::keys;
use super::readiness::{self, Urgency, why_not_ready};
use crate::address::session_of;
use crate::agent::model::conversation::Conversation;
use crate::agent::model::lock::LockedAgent;
use crate::agent::observe::cli::{CliSnapshot, Terminal};
use crate::agent::observe::snapshot::AgentSnapshot;
use crate::context::Context;
use crate::os::clock;
use crate::os::moment::Moment;
use crate::os::process::ProcessId;
use crate::os::tmux::TmuxError;
use crate::runtime::screen::Input;
use crate::runtime::state::State;
use crate::store::Document;
use crate::town::lock::Lock;
use crate::usage::budget;

/// The time allowed for a paste to appear in the input box. It is also the wait for the keyboard lock.
const SHOWS_WITHIN: Duration = Duration::from_secs(5);
/// The pause between a paste and Enter. A CLI treats an Enter that comes sooner as part of the paste.
const AFTER_PASTE: Duration = Duration::from_millis(250);
/// The time allowed for the text to leave the input box after Enter.
const SENDS_WITHIN: Duration = Duration::from_secs(2);
/// How long after a message a CLI may still look idle.
const TURN_SHOWS_WITHIN: Duration = Duration::from_secs(5);
/// The most times that Enter is pressed in one attempt to send.
const MAX_ENTERS: usize = 2;
/// A length, in bytes, up to which no CLI collapses a pasted line into a placeholder.
const NEVER_COLLAPSED: usize = 150;
/// The time after which a paste that has not appeared counts as lost. It is long because a frozen CLI reads a paste
/// late, and must not then find two copies.
const PASTE_IS_LOST_AFTER: Duration = Duration::from_secs(60);

/// The result of an attempt to type a message into an agent CLI.
#[derive(Debug, PartialEq)]
pub enum SubmitOutcome {
    /// The text was sent.
    Submitted,
    /// Nothing was typed, for this reason.
    Withheld(String),
    /// The text was pasted but not seen to be sent, for this reason. The next delivery finishes sending it.
    Unconfirmed(String),
}

/// A message that has been pasted but not yet seen to be sent. It is stored so that the next sender neither repeats it
/// nor loses it.
#[derive(Serialize, Deserialize)]
pub struct PendingPaste {
    /// The process that the text was pasted into.
    process: ProcessId,
    text: String,
    /// The ids of the stored messages that the text delivers.
    mail: Vec<i64>,
    /// The number of prompts that the CLI had received before this one. A higher count suggests that it was sent.
    prompts_before: u64,
    /// The time of the paste.
    at: Moment,
    stage: PasteStage,
    /// The placeholder that the input box showed instead of the text, if the CLI collapsed the paste.
    collapsed_as: Option<String>,
}

/// The progress of a pending paste.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum PasteStage {
    /// The text is being pasted, and has not yet been seen in the input box.
    Pasted,
    /// The text has appeared in the input box.
    Shown,
    /// Enter has been pressed, or is about to be.
    Entered,
}

impl Document for PendingPaste {
    const KIND: &'static str = "underway";
}

/// The last time that the submit key left a message in a CLI's input box.
#[derive(Serialize, Deserialize)]
pub struct FailedSubmit {
    process: ProcessId,
    key: String,
    at: Moment,
}

impl Document for FailedSubmit {
    const KIND: &'static str = "failed_submit";
    const IS_REBUILT: bool = true;
}

/// When the last message that was sent to a CLI was pasted. The CLI may look idle for a moment after it.
#[derive(Serialize, Deserialize)]
pub struct LastMessage(pub Moment);

impl LastMessage {
    /// Returns how much longer the message's turn may take to show. Returns `None` once that time is over, or a turn has
    /// ended since the message.
    pub fn turn_shows_in(&self, agent: &AgentSnapshot) -> Option<Duration> {
        let Self(sent) = *self;
        let is_unanswered = agent.last_turn.as_ref().is_none_or(|end| end.ended_at < sent.wall);
        agent.as_cli_snapshot().filter(|_| is_unanswered)?.at.remaining(sent, TURN_SHOWS_WITHIN)
    }
}

impl Document for LastMessage {
    const KIND: &'static str = "last_message";
    const IS_REBUILT: bool = true;
}

/// Takes the lock that is held while `gt` types to the agent, or returns `None` after `patience`. The hooks that run
/// before an approval dialog wait for this lock, so that no dialog opens during the typing.
pub fn lock_keyboard(context: &Context, address: &str, patience: Duration) -> Result<Option<Lock>> {
    context.town.try_lock(&format!("{}.keyboard", session_of(address)), patience)
}

/// Pastes `text` into the agent's input box and sends it, if that is safe. `mail` lists the stored messages to archive
/// once it is sent.
///
/// `text` is typed unchanged, so it must have a sender's tag or come from the runtime's own file.
pub fn submit(
    locked: &LockedAgent,
    earlier: &CliSnapshot,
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
    if let Some(why) = budget::why_stopped(locked.context, locked.address)? {
        return Ok(SubmitOutcome::Withheld(why));
    }
    if let Some(why) = readiness::why_process_is_not_ready(earlier)? {
        return Ok(SubmitOutcome::Withheld(why));
    }
    let mut cli = earlier.retake(locked.context)?;
    if why_not_ready(&cli, urgency, &Input::Empty).is_none() {
        cli = match keys::leave_normal_mode(locked, cli) {
            Ok(cli) => cli,
            Err(why) => return Ok(SubmitOutcome::Withheld(why.to_string())),
        };
    }
    if let Some(why) = why_not_ready(&cli, urgency, &Input::Empty) {
        return Ok(SubmitOutcome::Withheld(why));
    }
    if locked.context.store.get::<PendingPaste>(locked.address)?.is_some() {
        return Ok(SubmitOutcome::Withheld("an earlier message has not been sent yet".into()));
    }
    let mut pending = PendingPaste {
        process: cli.subject.process,
        text: text.into(),
        mail: mail.into(),
        prompts_before: cli.activity.prompts,
        at: cli.at,
        stage: PasteStage::Pasted,
        collapsed_as: None,
    };
    locked.context.store.put(locked.address, &pending)?;
    let Terminal { tmux, pane } = readiness::terminal(&cli)?;
    // Without the space, a last word that starts with `@`, `$`, `:` or `/` opens a list of
    // completions, and Enter takes one of those. That can turn Gemini's `/compress` into `/clear`.
    match tmux.paste(pane, &format!("{text} ")) {
        Ok(()) => {}
        // A server that is slow to answer may still paste the text.
        Err(error @ TmuxError::NoAnswer) => return Err(error.into()),
        Err(error) => return clear_pending_paste(locked, &[]).and(Err(error.into())),
    }
    let find_in_box = || cli.retake(locked.context).ok().filter(|cli| pending.is_in_box(cli));
    // A slow CLI may show the paste only at this last check, and the paste must not be taken for a person's draft.
    let shown = clock::wait_for(SHOWS_WITHIN, find_in_box).map_or_else(|| cli.retake(locked.context), Ok)?;
    if !pending.is_in_box(&shown) {
        if !matches!(shown.input(), Input::Draft(_)) {
            return Ok(SubmitOutcome::Unconfirmed("the text has not appeared in its input box".into()));
        }
        store_stage(locked, &mut pending, PasteStage::Shown)?;
        return Ok(SubmitOutcome::Unconfirmed("its input box holds other text too".into()));
    }
    pending.collapsed_as = collapsed_paste(&shown);
    store_stage(locked, &mut pending, PasteStage::Shown)?;
    std::thread::sleep(AFTER_PASTE);
    send(locked, &cli, pending, urgency, false)
}

/// The state of an earlier delivery's paste, after an attempt to finish it.
pub enum EarlierPaste {
    /// No paste is pending any more, so a new message may be typed.
    Cleared,
    /// The paste is still pending, and the attempt had this outcome.
    StillPending(SubmitOutcome),
}

/// Finishes the pending paste that an earlier delivery left, if there is one. The paste is sent if it is still in the
/// input box. If it has gone, it is recorded as sent or as lost.
pub fn finish_pending_paste(
    locked: &LockedAgent,
    earlier: &CliSnapshot,
    urgency: Urgency,
) -> Result<EarlierPaste> {
    let Some(pending) = locked.context.store.get::<PendingPaste>(locked.address)? else {
        return Ok(EarlierPaste::Cleared);
    };
    let Some(_keyboard) = lock_keyboard(locked.context, locked.address, SHOWS_WITHIN)? else {
        return Ok(EarlierPaste::StillPending(SubmitOutcome::Withheld("one of its hooks is busy".into())));
    };
    let cli = earlier.retake(locked.context)?;
    let is_same_run = pending.process == cli.subject.process;
    let was_prompted = is_same_run && cli.activity.prompts > pending.prompts_before;
    let was_sent = match (pending.stage, cli.input()) {
        (stage, _) if !is_same_run => stage == PasteStage::Entered,
        _ if pending.is_in_box(&cli) => {
            let pending = PendingPaste { collapsed_as: collapsed_paste(&cli), ..pending };
            return Ok(match send(locked, &cli, pending, urgency, true)? {
                SubmitOutcome::Submitted => EarlierPaste::Cleared,
                outcome @ (SubmitOutcome::Withheld(_) | SubmitOutcome::Unconfirmed(_)) => {
                    EarlierPaste::StillPending(outcome)
                }
            });
        }
        (PasteStage::Shown | PasteStage::Entered, _) if was_prompted => true,
        (PasteStage::Entered, Input::Empty) => true,
        (PasteStage::Pasted, Input::Empty) if cli.at.since(pending.at) < PASTE_IS_LOST_AFTER => {
            return Ok(EarlierPaste::StillPending(SubmitOutcome::Unconfirmed(
                "the text has not appeared in its input box".into(),
            )));
        }
        // The paste counts as lost. If it does still arrive, these keys erase it before the next paste.
        (PasteStage::Pasted, Input::Empty) => keys::undo_paste(&cli, &pending.text).map(|()| false)?,
        // Somebody has cleared the box.
        (PasteStage::Shown, Input::Empty) => false,
        (_, Input::Absent | Input::Draft(_)) => {
            let withheld = why_not_ready(&cli, urgency, &Input::Empty).map(SubmitOutcome::Withheld);
            return Ok(withheld.map_or(EarlierPaste::Cleared, EarlierPaste::StillPending));
        }
    };
    if was_sent { note_sent(locked, &pending).map(drop) } else { clear_pending_paste(locked, &[]) }?;
    Ok(EarlierPaste::Cleared)
}

/// Presses Enter until the pasted text leaves the input box. Each Enter follows a new observation that found this
/// text, and nothing else, in a usable input box. `is_resumed` means that an earlier delivery made the paste.
fn send(
    locked: &LockedAgent,
    earlier: &CliSnapshot,
    mut pending: PendingPaste,
    urgency: Urgency,
    is_resumed: bool,
) -> Result<SubmitOutcome> {
    let Terminal { tmux, pane } = readiness::terminal(earlier)?;
    let has_left = |cli: &CliSnapshot, pending: &PendingPaste| {
        // A CLI that reports no prompts may have no input box while it works or asks.
        let has_moved_on = !cli.activity.has_reports()
            && *cli.input() == Input::Absent
            && matches!(cli.verdict.state, State::Working | State::Approval);
        cli.activity.prompts > pending.prompts_before || *cli.input() == Input::Empty || has_moved_on
    };
    let wait_until_sent = |pending: &PendingPaste| {
        clock::wait_until(SENDS_WITHIN, || {
            earlier.retake(locked.context).is_ok_and(|it| has_left(&it, pending))
        })
    };
    let mut cursor_before = None;
    for enter in 0..MAX_ENTERS {
        // A busy Gemini that reads two Enters together sends the text twice.
        if is_resumed || enter > 0 {
            if tmux.has_unread_keys(pane) {
                return Ok(SubmitOutcome::Unconfirmed("it has not yet read the keys that were typed".into()));
            }
            wait_until_sent(&pending);
        }
        // The stage is stored before the observation, so that no database wait comes between that and the key.
        let stage = pending.stage;
        locked.context.store.atomically(|| {
            store_stage(locked, &mut pending, PasteStage::Entered)?;
            note_last_typed(locked, earlier, &pending.mail)
        })?;
        let cli = earlier.retake(locked.context)?;
        let changed = (!pending.is_in_box(&cli)).then(|| "its input box changed while gt was typing".into());
        if let Some(why) = why_not_ready(&cli, urgency, cli.input()).or(changed) {
            if stage == PasteStage::Entered && has_left(&cli, &pending) {
                return note_sent(locked, &pending);
            }
            if stage != PasteStage::Entered {
                note_last_typed(locked, earlier, &[])?;
            }
            return store_stage(locked, &mut pending, stage).map(|()| SubmitOutcome::Unconfirmed(why));
        }
        pending.prompts_before = cli.activity.prompts;
        cursor_before = cursor_before.or(cursor_column(&cli));
        tmux.press(pane, &[earlier.subject.runtime.input.submit_key()])?;
        if wait_until_sent(&pending) {
            return note_sent(locked, &pending);
        }
    }
    let cli = earlier.retake(locked.context)?;
    if !tmux.has_unread_keys(pane) && pending.is_in_box(&cli) {
        store_stage(locked, &mut pending, PasteStage::Shown)?;
        // A CLI can swallow a key by chance, so an unchanged box gets a second round. A cursor that has moved shows that
        // the key does something else.
        if is_resumed || cursor_column(&cli) != cursor_before {
            return take_back(locked, &cli);
        }
    }
    Ok(SubmitOutcome::Unconfirmed("the text has not been seen to leave its input box".into()))
}

/// Erases a paste that the submit key does not send, so that nobody takes it for a draft. Its messages stay queued.
fn take_back(locked: &LockedAgent, cli: &CliSnapshot) -> Result<SubmitOutcome> {
    let key = cli.subject.runtime.input.submit_key();
    let failure = FailedSubmit { process: cli.subject.process, key: key.into(), at: cli.at };
    locked.context.store.put(locked.address, &failure)?;
    locked.context.town.deacon_pipe().wake_for(locked.address);
    keys::clear_box(locked, cli)?;
    clear_pending_paste(locked, &[])?;
    note_last_typed(locked, cli, &[])?;
    Ok(SubmitOutcome::Withheld(format!(
        "{key} seems to be rebound and does not send, so gt took its text back"
    )))
}

/// Returns how long ago the submit key failed in this CLI, unless a message has been sent since or the key has changed.
pub fn failed_to_submit(context: &Context, cli: &CliSnapshot) -> Result<Option<Duration>> {
    let subject = &cli.subject;
    let is_current =
        |it: &FailedSubmit| it.process == subject.process && it.key == subject.runtime.input.submit_key();
    Ok(context.store.get(&subject.address)?.filter(is_current).map(|failure| cli.at.since(failure.at)))
}

/// Stores that the paste has reached `stage`.
fn store_stage(locked: &LockedAgent, pending: &mut PendingPaste, stage: PasteStage) -> Result<()> {
    pending.stage = stage;
    locked.context.store.put(locked.address, pending)
}

/// Stores the ids of the messages that are being sent, for the next run in case this one dies before it has saved them.
/// Only a hook can report the answer after which they are forgotten.
fn note_last_typed(locked: &LockedAgent, cli: &CliSnapshot, mail: &[i64]) -> Result<()> {
    if !cli.subject.is_driven() || cli.subject.runtime.hooks.is_empty() {
        return Ok(());
    }
    locked.context.store.update(locked.address, |conversation: &mut Conversation| {
        conversation.last_typed = mail.into();
        Ok(())
    })
}

/// Records that the pending paste has been sent, which also shows that the submit key works.
fn note_sent(locked: &LockedAgent, pending: &PendingPaste) -> Result<SubmitOutcome> {
    locked.context.store.put(locked.address, &LastMessage(pending.at))?;
    clear_pending_paste(locked, &pending.mail)?;
    locked.context.store.delete::<FailedSubmit>(locked.address).map(|()| SubmitOutcome::Submitted)
}

/// Deletes the pending paste and archives the `delivered` messages, in one write.
fn clear_pending_paste(locked: &LockedAgent, delivered: &[i64]) -> Result<()> {
    let store = &locked.context.store;
    store.atomically(|| {
        delivered.iter().try_for_each(|id| store.archive(*id))?;
        store.delete::<PendingPaste>(locked.address)
    })
}

impl PendingPaste {
    /// Whether the input box holds this paste and nothing else. A box wraps, scrolls and collapses its text, so only
    /// letters and digits are compared.
    pub fn is_in_box(&self, cli: &CliSnapshot) -> bool {
        let Input::Draft(shown) = cli.input() else { return false };
        let shown = shown.trim();
        let ours = comparable(&self.text);
        let in_box = comparable(shown);
        // A box that has scrolled is several lines high.
        let has_scrolled = shown.contains('\n')
            && in_box.ascii.len() + in_box.non_ascii > 0
            && ours.ascii.ends_with(&in_box.ascii);
        let is_our_text = (ours.ascii == in_box.ascii || has_scrolled) && in_box.non_ascii <= ours.non_ascii;
        // A person's paste is collapsed too, so a placeholder counts only if it is the one that followed our paste.
        let is_our_paste = |paste: String| match &self.collapsed_as {
            Some(first) => *first == paste,
            None => {
                let is_long = self.text.len() > NEVER_COLLAPSED || self.text.contains('\n');
                is_long && self.stage == PasteStage::Pasted && cli.at.since(self.at) < PASTE_IS_LOST_AFTER
            }
        };
        is_our_text || collapsed_paste(cli).is_some_and(is_our_paste)
    }
}

/// The letters and digits of a text, in a form that survives being shown in an input box.
struct ComparableText {
    /// The ASCII letters and digits.
    ascii: String,
    /// The number of other letters and digits. They are only counted, because a CLI may compose them and tmux
    /// drops some.
    non_ascii: usize,
}

/// Reduces `text` to the form in which it is compared.
fn comparable(text: &str) -> ComparableText {
    let (ascii, others): (String, String) =
        text.nfkd().filter(|it| it.is_alphanumeric()).partition(char::is_ascii);
    ComparableText { ascii, non_ascii: others.chars().count() }
}

/// The input box's text, if that is the placeholder of one collapsed paste and nothing else.
fn collapsed_paste(cli: &CliSnapshot) -> Option<String> {
    let Input::Draft(shown) = cli.input() else { return None };
    let paste = cli.subject.runtime.screen.collapsed_paste.as_ref()?.find(shown)?.as_str();
    (paste == shown.trim()).then(|| paste.into())
}

/// The column of the cursor, which stays the same when the screen scrolls.
fn cursor_column(cli: &CliSnapshot) -> Option<usize> {
    Some(cli.capture.as_ref()?.cursor?.0)
}
