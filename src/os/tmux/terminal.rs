//! Reading a pane's screen and typing into it.

use std::fs::File;
use std::os::fd::AsFd;
use std::os::unix::fs::OpenOptionsExt;

use chrono::{DateTime, Utc};
use nix::libc::{O_NOCTTY, O_NONBLOCK};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::termios::{LocalFlags, tcgetattr};
use tmux_interface::{
    CapturePane, CopyMode, DisplayMessage, ListClients, LoadBuffer, SendKeys, SetOption, TmuxCommand,
};

use super::listing::HISTORY_READ;
use super::{Pane, PaneListing, Tmux, TmuxError, listing};
use crate::os::process::Exit;

/// The format of a capture's header. The title comes last, because only that field could contain a `|`.
const FORMAT: &str = "#{pane_pid}|#{pane_height}|#{cursor_x}|#{cursor_y}|#{pane_title}";

/// What a pane showed at one instant.
#[derive(Clone, Debug, Default)]
pub struct Capture {
    /// The visible rows, with their attributes as escape sequences.
    pub cells: String,
    pub title: String,
    /// The cursor's column and row, counted from 0.
    pub cursor: Option<(usize, usize)>,
}

impl Tmux {
    /// Captures the pane's rows, title and cursor together. Fails if the pane has a different process by now.
    pub fn capture(&self, pane: &Pane) -> Result<Capture, TmuxError> {
        let capture = self.capture_all(&[pane])?.pop().flatten();
        capture.ok_or_else(|| TmuxError::Failed(format!("has another process in pane {} now", pane.id)))
    }

    /// Captures several panes in one call. A pane that has a different process by now gives `None`.
    pub fn capture_all(&self, panes: &[&Pane]) -> Result<Vec<Option<Capture>>, TmuxError> {
        let steps = panes.iter().flat_map(|pane| {
            let header = DisplayMessage::new().print().target_pane(&pane.id).message(FORMAT).build();
            [header, CapturePane::new().stdout().escape_sequences().target_pane(&pane.id).build()]
        });
        split_captures(&self.call(steps)?, panes)
            .ok_or_else(|| TmuxError::Failed("gave a garbled capture".into()))
    }

    /// Returns when a client that is showing the pane last attached or sent a key. `None` if no client shows it.
    pub fn last_key_of_viewer(&self, pane: &Pane) -> Result<Option<DateTime<Utc>>, TmuxError> {
        let answer = self.call([ListClients::new().format("#{pane_id} #{client_activity}").build()])?;
        let of_pane = answer.lines().filter_map(|line| line.split_once(' ')).filter(|(id, _)| *id == pane.id);
        Ok(of_pane.filter_map(|(_, seconds)| DateTime::from_timestamp(seconds.parse().ok()?, 0)).max())
    }

    /// The pane's scrollback and screen, as plain lines.
    pub fn history(&self, pane_id: &str) -> Result<String, TmuxError> {
        self.pane_with_history(pane_id).map(|(_, history)| history)
    }

    /// Returns a listing of just this pane, and its history, from one tmux call.
    pub(super) fn pane_with_history(&self, pane_id: &str) -> Result<(PaneListing, String), TmuxError> {
        let header = DisplayMessage::new().print().target_pane(pane_id).message(listing::FORMAT).build();
        let answer = self.ask_at_once(vec![header, history_of(pane_id)])?;
        let (header, history) = answer.split_once('\n').unwrap_or_default();
        let mut listing = PaneListing::parse(header)?;
        let dead_pane = listing.0.first_mut().filter(|pane| pane.dead);
        let Some((pane, (output, exit))) = dead_pane.zip(split_off_notice(history)) else {
            return Ok((listing, history.into()));
        };
        if pane.exit == Exit::Unknown {
            pane.exit = exit;
        }
        Ok((listing, output.into()))
    }

    /// Pastes `text` into the pane. The text is passed on stdin, so tmux never reads it as a command.
    pub fn paste(&self, pane: &Pane, text: &str) -> Result<(), TmuxError> {
        let id = &pane.id;
        let buffer = format!("gt-paste-{}", pane.id);
        // tmux itself checks that the pane is alive, in the same command as the paste. In tmux 3.3a and earlier, a
        // paste into a dead pane crashes the server.
        let mut paste_if_alive = TmuxCommand::new();
        paste_if_alive.name("if-shell").push_flag("-F").push_option("-t", id);
        paste_if_alive
            .push_param(format!("#{{==:#{{pane_dead}}:#{{pane_pid}},0:{}}}", pane.pid.unwrap_or_default()))
            .push_param(format!("paste-buffer -d -p -b '{buffer}' -t '{id}'"))
            .push_param(format!("delete-buffer -b '{buffer}' ; display-message -p ended"));
        let steps = [
            LoadBuffer::new().buffer_name(&buffer).path("-").build(),
            // Leave copy mode, in which the paste would not be bracketed, so that each line would be submitted.
            CopyMode::new().cancel().target_pane(id).build(),
            paste_if_alive,
        ];
        match self.call_with(false, steps, text.as_bytes())?.trim() {
            "ended" => Err(TmuxError::Failed(format!("no longer has that process in pane {id}"))),
            _ => Ok(()),
        }
    }

    /// Whether the pane's terminal holds input that its program has not read. Consumes none of that input, and returns
    /// false if it cannot tell.
    pub fn has_unread_keys(&self, pane: &Pane) -> bool {
        let Some(terminal) = pane.open_terminal() else { return false };
        let mut poll_fds = [PollFd::new(terminal.as_fd(), PollFlags::POLLIN)];
        poll(&mut poll_fds, PollTimeout::ZERO).is_ok() && poll_fds[0].revents() == Some(PollFlags::POLLIN)
    }

    /// Sends `keys` to the pane. They have tmux's names, like `Enter` and `C-u`.
    pub fn press(&self, pane: &Pane, keys: &[impl AsRef<str>]) -> Result<(), TmuxError> {
        // Copy mode would swallow the keys, and synchronised panes would each get them.
        let mut steps = vec![CopyMode::new().cancel().target_pane(&pane.id).build()];
        if self.is_ours() {
            let unsynchronise =
                SetOption::new().pane().target_pane(&pane.id).option("synchronize-panes").value("off");
            steps.push(unsynchronise.build());
        } else if pane.is_synchronised {
            return Err(TmuxError::Failed("would send the keys to every pane of the window".into()));
        }
        let mut send = SendKeys::new().target_pane(&pane.id).build();
        send.push_param("--");
        for key in keys {
            send.push_param(key.as_ref());
        }
        self.call(steps.into_iter().chain([send])).map(drop)
    }
}

/// Splits tmux's answer into the panes' captures. Each header says how many rows follow it, so no text on one screen
/// can pass for the start of another.
fn split_captures(answer: &str, panes: &[&Pane]) -> Option<Vec<Option<Capture>>> {
    let mut lines = answer.split_inclusive('\n');
    let next_capture = |pane: &&Pane| {
        let header = lines.next()?.trim_end_matches('\n');
        let [pid, height, x, y, title] = Vec::from_iter(header.splitn(5, '|'))[..] else { return None };
        let cells = String::from_iter(lines.by_ref().take(height.parse().ok()?));
        let capture = Capture { cells, title: title.into(), cursor: x.parse().ok().zip(y.parse().ok()) };
        Some((pid.parse().ok() == pane.pid).then_some(capture))
    };
    let captures = panes.iter().map(next_capture).collect();
    if lines.next().is_none() { captures } else { None }
}

fn history_of(pane_id: &str) -> TmuxCommand<'_> {
    CapturePane::new().stdout().join().start_line(format!("-{HISTORY_READ}")).target_pane(pane_id).build()
}

/// Splits a dead pane's text into its program's output and the exit that tmux's own last line names, if it has such a
/// line. tmux 3.2 always writes one, and reports a signal nowhere else.
fn split_off_notice(history: &str) -> Option<(&str, Exit)> {
    let (output, notice) = history.trim_end().rsplit_once('\n')?;
    let details = notice.strip_prefix("Pane is dead")?;
    let signal =
        details.strip_prefix(" (signal ").and_then(|rest| listing::signal_number(rest.split(',').next()?));
    Some((output, signal.map_or(Exit::Unknown, Exit::Signal)))
}

impl Pane {
    /// Returns true if the terminal hands its input over line by line. A full-screen program switches that off for as
    /// long as it reads the keyboard.
    pub fn is_in_line_mode(&self) -> bool {
        let settings = self.open_terminal().and_then(|terminal| tcgetattr(terminal).ok());
        settings.is_some_and(|settings| settings.local_flags.contains(LocalFlags::ICANON))
    }

    fn open_terminal(&self) -> Option<File> {
        File::options().read(true).custom_flags(O_NOCTTY | O_NONBLOCK).open(&self.tty).ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_pane_gets_its_own_rows_whatever_they_say() {
        let listing =
            PaneListing::parse("9|%1|21|0|||0|0|/dev/pts/1|a\n9|%2|22|0|||0|0|/dev/pts/2|b").unwrap();
        let split = |answer| {
            let captures = split_captures(answer, &Vec::from_iter(&listing.0))?.into_iter();
            Some(Vec::from_iter(captures.map(|it| it.map(|it| format!("{}: {}", it.title, it.cells)))))
        };
        let own = |text: &str| Some(text.to_owned());
        let quoting = "21|2|0|0|a|b\n22|1|0|0|fake\n\n22|1|3|0|\nlast\n";
        assert_eq!(split(quoting), Some(vec![own("a|b: 22|1|0|0|fake\n\n"), own(": last\n")]));
        assert_eq!(split("99|1|0|0|\nnew\n22|1|0|0|\nlast\n"), Some(vec![None, own(": last\n")]));
        assert_eq!(split("21|1|0|0|\nonly one\n"), None);
        assert_eq!(split("21|1|0|0|\none\n22|1|0|0|\ntwo\ntoo many\n"), None);
    }

    #[test]
    fn the_notice_of_an_old_tmux_gives_the_signal_and_is_no_output() {
        let split = |notice| {
            split_off_notice(&format!("last words\n\n{notice}   \n"))
                .map(|(output, exit)| (output.to_owned(), exit))
        };
        let own = |exit| Some(("last words\n".to_owned(), exit));
        assert_eq!(split("Pane is dead (signal 9, Sat Jan  2 07:48:26 2027)"), own(Exit::Signal(9)));
        assert_eq!(split("Pane is dead (signal kill, Sat Jan  2 07:48:26 2027)"), own(Exit::Signal(9)));
        assert_eq!(split("Pane is dead (status 1, Sat Jan  2 07:48:26 2027)"), own(Exit::Unknown));
        assert_eq!(split("more words"), None);
    }
}
