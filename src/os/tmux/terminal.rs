//! One pane as a terminal: its screen and its keyboard.

use std::fs::File;
use std::os::fd::AsFd;
use std::os::unix::fs::OpenOptionsExt;

use nix::libc::{O_NOCTTY, O_NONBLOCK};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use tmux_interface::{CapturePane, CopyMode, DisplayMessage, LoadBuffer, SendKeys, SetOption, TmuxCommand};

use super::{Pane, PaneListing, Tmux, TmuxError, listing};

/// The title comes last, as the only field that could hold a separator.
const FORMAT: &str = "#{pane_pid}|#{cursor_x}|#{cursor_y}|#{pane_title}";

#[derive(Clone, Debug, Default)]
pub struct Capture {
    /// The visible rows, with their attributes as escape sequences.
    pub cells: String,
    pub title: String,
    /// Column and row, from 0.
    pub cursor: Option<(usize, usize)>,
}

impl Tmux {
    /// The rows, title and cursor of one instant.
    pub fn capture(&self, pane: &Pane) -> Result<Capture, TmuxError> {
        let about = DisplayMessage::new().print().target_pane(&pane.id).message(FORMAT).build();
        let rows = CapturePane::new().stdout().escape_sequences().target_pane(&pane.id).build();
        let answer = self.call([about, rows])?;
        let (about, cells) = answer.split_once('\n').unwrap_or_default();
        match about.splitn(4, '|').collect::<Vec<_>>()[..] {
            [pid, x, y, title] if pid.parse().ok() == pane.pid => {
                let cursor = x.parse().ok().zip(y.parse().ok());
                Ok(Capture { cells: cells.into(), title: title.into(), cursor })
            }
            _ => Err(TmuxError::Failed(format!("has another process in pane {} now", pane.id))),
        }
    }

    /// The pane's history too, as plain lines.
    pub fn history(&self, pane_id: &str) -> Result<String, TmuxError> {
        self.call([history_of(pane_id)])
    }

    /// A listing of that pane alone, and its history, in one call.
    pub(super) fn pane_with_history(&self, pane_id: &str) -> Result<(PaneListing, String), TmuxError> {
        let about = DisplayMessage::new().print().target_pane(pane_id).message(listing::FORMAT).build();
        let answer = self.call([about, history_of(pane_id)])?;
        let (about, history) = answer.split_once('\n').unwrap_or_default();
        Ok((PaneListing::parse(about)?, history.into()))
    }

    /// The text travels on stdin, so tmux never reads it as a command.
    pub fn paste(&self, pane: &Pane, text: &str) -> Result<(), TmuxError> {
        let id = &pane.id;
        let buffer = format!("gt-paste-{}", pane.id);
        // tmux itself checks, in the same instant: up to 3.3a, a paste into a dead pane crashes the server.
        let mut paste_if_alive = TmuxCommand::new();
        paste_if_alive.name("if-shell").push_flag("-F").push_option("-t", id);
        paste_if_alive
            .push_param(format!("#{{==:#{{pane_dead}}:#{{pane_pid}},0:{}}}", pane.pid.unwrap_or_default()))
            .push_param(format!("paste-buffer -d -p -b '{buffer}' -t '{id}'"))
            .push_param(format!("delete-buffer -b '{buffer}' ; display-message -p ended"));
        let steps = [
            LoadBuffer::new().buffer_name(&buffer).path("-").build(),
            // In copy mode the paste would lose its brackets, and each line would be sent.
            CopyMode::new().cancel().target_pane(id).build(),
            paste_if_alive,
        ];
        match self.call_with(false, steps, text.as_bytes())?.trim() {
            "ended" => Err(TmuxError::Failed(format!("no longer has that process in pane {id}"))),
            _ => Ok(()),
        }
    }

    /// Whether input waits in its terminal. It takes none, and says no where it cannot tell.
    pub fn has_unread_keys(&self, pane: &Pane) -> bool {
        let path =
            self.call([DisplayMessage::new().print().target_pane(&pane.id).message("#{pane_tty}").build()]);
        let open = |path: String| {
            File::options().read(true).custom_flags(O_NOCTTY | O_NONBLOCK).open(path.trim()).ok()
        };
        let Some(terminal) = path.ok().and_then(open) else { return false };
        let mut asked = [PollFd::new(terminal.as_fd(), PollFlags::POLLIN)];
        poll(&mut asked, PollTimeout::ZERO).is_ok() && asked[0].revents() == Some(PollFlags::POLLIN)
    }

    /// `keys` have tmux's names, like `Enter` and `C-u`.
    pub fn press(&self, pane: &Pane, keys: &[impl AsRef<str>]) -> Result<(), TmuxError> {
        // Copy mode would swallow the keys, and synchronised panes would each get them.
        let mut steps = vec![CopyMode::new().cancel().target_pane(&pane.id).build()];
        if self.is_ours() {
            let alone =
                SetOption::new().pane().target_pane(&pane.id).option("synchronize-panes").value("off");
            steps.push(alone.build());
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

fn history_of(pane_id: &str) -> TmuxCommand<'_> {
    CapturePane::new().stdout().join().start_line("-").target_pane(pane_id).build()
}
