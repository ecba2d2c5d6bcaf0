//! The list of a tmux server's panes, parsed from the output of one `list-panes -a`.

use std::path::PathBuf;

use nix::sys::signal::Signal;

use super::client::TmuxError;
use crate::os::RunLocation;
use crate::os::process::Exit;

/// The format of one pane's line. The session's name comes last, because only that field could contain a `|`.
pub const FORMAT: &str = "#{pid}|#{pane_id}|#{pane_pid}|#{pane_dead}|#{pane_dead_status}|\
                          #{pane_dead_signal}|#{cursor_x}|#{pane_synchronized}|#{pane_tty}|#{session_name}";

/// How many lines of a pane's scrollback are read. A person's settings may keep many more.
pub const HISTORY_READ: u32 = 2000;

/// One tmux pane, as it was when it was listed.
#[derive(Clone, Debug, PartialEq)]
pub struct Pane {
    pub server_pid: i32,
    /// tmux's id for the pane, like `%3`.
    pub id: String,
    /// The pid of the pane's process.
    pub pid: Option<i32>,
    /// Whether the pane's process has exited while the pane stays open.
    pub dead: bool,
    /// How the process ended, or `Exit::Unknown` if it is running or tmux does not know.
    pub exit: Exit,
    /// Whether the cursor is past the first column, on a line that has not been ended.
    pub is_mid_line: bool,
    /// Whether a key that is sent to this pane goes to every pane of its window.
    pub is_synchronised: bool,
    /// The path of the pane's terminal device.
    pub tty: PathBuf,
    pub session: String,
}

/// The panes of one tmux server.
#[derive(Clone, Debug, Default)]
pub struct PaneListing(pub Vec<Pane>);

impl PaneListing {
    /// Parses lines in `FORMAT`. One bad line fails the whole listing, because a pane that was left out would seem
    /// dead.
    pub fn parse(text: &str) -> Result<PaneListing, TmuxError> {
        let pane =
            |line| parse_pane(line).ok_or_else(|| TmuxError::Failed(format!("listed a pane as {line:?}")));
        text.lines().map(pane).collect::<Result<_, _>>().map(PaneListing)
    }

    /// Finds a run's pane. The server must match too, because every new server numbers its panes from %0 again.
    pub fn pane_of(&self, location: &RunLocation) -> Option<&Pane> {
        self.0.iter().find(|pane| {
            Some(&pane.id) == location.pane.as_ref()
                && Some(pane.server_pid) == location.parent.map(|server| server.pid)
                && (pane.dead || pane.pid == Some(location.process.pid))
        })
    }

    pub fn in_session<'a>(&'a self, session: &'a str) -> impl Iterator<Item = &'a Pane> {
        self.0.iter().filter(move |pane| pane.session == session)
    }
}

fn parse_pane(line: &str) -> Option<Pane> {
    let fields: Vec<&str> = line.splitn(10, '|').collect();
    let [server_pid, id, pid, dead, status, signal, cursor_x, synchronised, tty, session] = fields[..] else {
        return None;
    };
    let exit = status.parse().ok().map(Exit::Status).or_else(|| signal_number(signal).map(Exit::Signal));
    Some(Pane {
        server_pid: server_pid.parse().ok()?,
        id: id.to_owned(),
        pid: pid.parse().ok(),
        dead: dead == "1",
        exit: exit.unwrap_or(Exit::Unknown),
        is_mid_line: cursor_x != "0",
        is_synchronised: synchronised == "1",
        tty: tty.into(),
        session: session.to_owned(),
    })
}

/// Parses a signal, which tmux gives as a number or, on the BSDs, as a name such as `kill`.
pub(super) fn signal_number(field: &str) -> Option<i32> {
    let by_name = || Some(format!("SIG{}", field.to_uppercase()).parse::<Signal>().ok()? as i32);
    field.parse().ok().or_else(by_name)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::os::Mode;
    use crate::os::process::ProcessId;

    #[test]
    fn a_pane_is_ours_only_on_our_server_and_with_our_process() {
        let process = |pid| ProcessId { pid, start: 1, boot: 1 };
        let location = RunLocation {
            mode: Mode::Normal,
            session: "gt-a".into(),
            process: process(20),
            parent: Some(process(10)),
            pane: Some("%1".into()),
            log_offset: 0,
        };
        let exit = |line| PaneListing::parse(line).unwrap().pane_of(&location).map(|pane| pane.exit);
        assert_eq!(exit("10|%1|20|0|||0|0|/dev/pts/1|re|named"), Some(Exit::Unknown));
        assert_eq!(exit("10|%1|20|1||9|0|0|/dev/pts/1|gt-a"), Some(Exit::Signal(9)));
        assert_eq!(exit("10|%1||1||kill|0|0|/dev/pts/1|gt-a"), Some(Exit::Signal(9)));
        assert_eq!(exit("11|%1|20|1|0||0|0|/dev/pts/1|gt-a"), None);
        assert_eq!(exit("10|%1|21|0|||0|0|/dev/pts/1|gt-a"), None);
    }

    #[test]
    fn a_garbled_listing_is_an_error_and_not_an_empty_one() {
        assert!(PaneListing::parse("10|%1|20").is_err());
    }

    proptest! {
        #[test]
        fn every_pane_is_read_back_whatever_its_session_is_called(
            panes in prop::collection::vec((2..99_999i32, prop::option::of(0..256i32), r"[^\r\n]{0,20}"), 0..8),
        ) {
            let line = |(pid, status, name): &(i32, Option<i32>, String)| match status {
                Some(status) => format!("7|%{pid}|{pid}|1|{status}||0|0|/dev/pts/1|{name}\n"),
                None => format!("7|%{pid}|{pid}|0|||0|0|/dev/pts/1|{name}\n"),
            };
            let listing = PaneListing::parse(&String::from_iter(panes.iter().map(line))).unwrap();
            let status = |pane: &Pane| if let Exit::Status(code) = pane.exit { Some(code) } else { None };
            let read = listing.0.iter().map(|pane| (pane.pid.unwrap(), status(pane), pane.session.clone()));
            prop_assert_eq!(Vec::from_iter(read), panes);
        }

        #[test]
        fn no_line_is_ever_left_out(text in r"((7\|%1\|2\|0\|\|\|0\|0\|a|[0-9|%é-]{0,12})\n){0,4}") {
            prop_assert!(PaneListing::parse(&text).ok().is_none_or(|it| it.0.len() == text.lines().count()));
        }
    }
}
