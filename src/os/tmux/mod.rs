//! Controlling a tmux server: the town's private one, or the user's own with an adopted agent in it.

mod attach;
mod client;
mod listing;
mod scratch;
mod server;
mod size;
mod status_line;
mod terminal;
mod users_settings;
mod waiting;

use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Result, anyhow};
use nix::sys::signal::Signal;
use tmux_interface::{
    ClearHistory, DisplayMessage, KillPane, KillServer, ListPanes, NewSession, NewWindow, RespawnPane,
    SetOption, SourceFile, StartServer, TmuxCommand,
};

pub use self::client::{INSTALLED, TmuxError, version};
pub use self::listing::{Pane, PaneListing};
pub use self::status_line::ViewerKeys;
pub use self::terminal::Capture;
use super::process::{Exit, ProcessId};
use super::{Backend, RunLocation, clock};

/// The global options that `gt` relies on. They are set with every launch, in case someone has sourced their
/// tmux.conf into our server.
const OPTIONS: [(&str, &str); 5] = [
    ("exit-empty", "off"),
    ("exit-unattached", "off"),
    ("destroy-unattached", "off"),
    ("remain-on-exit", "on"),
    ("remain-on-exit-format", ""),
];
/// The options that are set for each agent's own session, where a person's global setting cannot reach them. Without the
/// last, a client that attaches would set or remove variables, such as SSH_AUTH_SOCK, for the next run.
const SESSION_OPTIONS: [(&str, &str); 3] =
    [("destroy-unattached", "off"), ("remain-on-exit", "on"), ("update-environment", "")];
/// The options that decide what a new pane's program gets from its terminal. tmux 3.2 would offer only eight colours.
/// Extended keys let tmux tell Shift-Enter from Enter, and versions before 3.5 send them only in this format.
const TERMINAL_OPTIONS: [(&str, &str); 3] =
    [("default-terminal", TERM), ("extended-keys", "on"), ("extended-keys-format", "csi-u")];
/// The terminal type of the panes. macOS before version 14 has no description of `tmux-256color`.
const TERM: &str = if cfg!(target_os = "macos") { "screen-256color" } else { "tmux-256color" };
/// The advice for a town whose server is broken or out of date.
pub const REPLACE_SERVER: &str =
    "`gt down` ends the town's server, and `gt up` starts another and resumes each conversation.";
/// How long to wait for the server to act on a signal or to exit.
const SERVER_REACTS_WITHIN: Duration = Duration::from_secs(2);

/// How long the tmux program may be missing while a package manager replaces it.
const UPGRADE_TAKES: Duration = Duration::from_secs(4);

/// A handle to the tmux server on one socket, which need not be running.
#[derive(Clone)]
pub struct Tmux {
    pub socket: PathBuf,
    /// The files of the town's own server. `gt` changes no option and starts nothing in any other.
    pub own: Option<OwnServer>,
}

/// The files that belong to the town's own server.
#[derive(Clone)]
pub struct OwnServer {
    /// The file that records the server's process, so that a deleted socket can be told from a dead server.
    pub record_file: PathBuf,
    /// The town's tmux.conf, which need not exist.
    pub settings_file: PathBuf,
}

impl Tmux {
    /// A handle to the user's own tmux server.
    pub fn of_user(socket: PathBuf) -> Tmux {
        Tmux { socket, own: None }
    }

    /// Whether this is the town's own server.
    pub fn is_ours(&self) -> bool {
        self.own.is_some()
    }

    /// Why tmux cannot run new agents, or `None` if it can. Failing commands are no such reason while the server is
    /// alive, because it holds the agents and may recover.
    pub fn why_unusable(&self) -> Option<String> {
        let check = match self.server() {
            Some(_) => client::check_installed(),
            None => client::version().and_then(|_| self.list().map(drop)),
        };
        check.err().map(|error| error.to_string())
    }

    /// Waits briefly for a tmux program that has gone missing while its server runs. An agent that was launched without it
    /// would have no terminal until its next start.
    pub fn await_program(&self) {
        clock::wait_until(UPGRADE_TAKES, || client::check_installed().is_ok() || self.server().is_none());
    }

    /// Lists all panes, which is none if no server is running. A server that has lost its socket gets a new one.
    pub fn list(&self) -> Result<PaneListing, TmuxError> {
        let answer = self.list_once();
        let server = matches!(answer, Err(TmuxError::NoServer)).then(|| self.find_server()).flatten();
        match (answer, server) {
            (Err(TmuxError::NoServer), None) => Ok(PaneListing::default()),
            (Err(TmuxError::NoServer), Some(server)) => {
                // The server's socket was deleted, or the server is exiting. SIGUSR1 makes it create a new socket.
                server.signal(Signal::SIGUSR1);
                let settled = clock::wait_for(SERVER_REACTS_WITHIN, || match self.list_once() {
                    Err(TmuxError::NoServer) => server.is_gone().then(|| Ok(PaneListing::default())),
                    answer => Some(answer),
                });
                settled.unwrap_or(Err(TmuxError::NoAnswer))
            }
            (answer, _) => answer,
        }
    }

    fn list_once(&self) -> Result<PaneListing, TmuxError> {
        match self.call([ListPanes::new().all().format(listing::FORMAT).build()]) {
            Ok(text) => PaneListing::parse(&text),
            // A server with no sessions answers with this error.
            Err(TmuxError::Failed(message)) if message.ends_with("no current target") => {
                Ok(PaneListing::default())
            }
            Err(error) => Err(error),
        }
    }

    /// Lists the panes of a run's session, which costs a large server far less than listing all. If the run's pane is not
    /// among them, it lists all, since only that shows whether the pane is gone.
    pub fn list_around(&self, location: &RunLocation) -> Result<PaneListing, TmuxError> {
        match self.list_session(&location.session)? {
            listing if listing.pane_of(location).is_some() => Ok(listing),
            _ => self.list(),
        }
    }

    /// Lists at least the panes of one session, which is none if there is no such session.
    fn list_session(&self, session: &str) -> Result<PaneListing, TmuxError> {
        let target = format!("{}:", exact_target(session));
        match self.call([ListPanes::new().session().target(target).format(listing::FORMAT).build()]) {
            Ok(text) => PaneListing::parse(&text),
            Err(TmuxError::Failed(message)) if message.contains("can't find session") => {
                Ok(PaneListing::default())
            }
            Err(TmuxError::NoAnswer) => Err(TmuxError::NoAnswer),
            Err(TmuxError::NoServer | TmuxError::Failed(_)) => self.list(),
        }
    }

    /// Ends the server, even one that hangs, and removes its socket.
    pub fn shut_down(&self) -> Result<()> {
        let listed = || ProcessId::of(self.list_once().ok()?.0.first()?.server_pid);
        let server = self.find_server();
        if self.socket.exists() || server.is_some() {
            let server = server.or_else(listed);
            let _ = self.call([KillServer::new().build()]);
            if let Some(server) = server {
                let gone = || clock::wait_until(SERVER_REACTS_WITHIN, || server.is_gone());
                let ended = gone() || (server.signal(Signal::SIGKILL) && gone()) || server.is_gone();
                anyhow::ensure!(ended, "the tmux server (pid {}) survived SIGKILL", server.pid);
            }
        }
        let _ = fs::remove_file(&self.socket);
        let _ = self.own.as_ref().map(|own| fs::remove_file(&own.record_file));
        Ok(())
    }

    /// Runs `steps` in one tmux invocation, without starting a server, and returns their output.
    fn call<'a>(&self, steps: impl IntoIterator<Item = TmuxCommand<'a>>) -> Result<String, TmuxError> {
        self.call_with(false, steps, b"")
    }

    /// Runs a script of tmux commands on the server.
    fn source(&self, script: &str) -> Result<(), TmuxError> {
        self.call_with(false, [SourceFile::new().path("-").build()], format!("{script}\n").as_bytes())
            .map(drop)
    }

    fn call_with<'a>(
        &self,
        may_start_server: bool,
        steps: impl IntoIterator<Item = TmuxCommand<'a>>,
        input: &[u8],
    ) -> Result<String, TmuxError> {
        if self.is_ours() {
            client::secure_folder(&self.socket)?;
        }
        let steps = Vec::from_iter(steps);
        let run = |program: &Path| {
            client::run(client::command(program, &self.socket, may_start_server, steps.clone()), input)
        };
        let answer = run(INSTALLED.as_ref());
        // A server hangs up on an older client before it has run anything, so its own program can safely try again.
        let may_be_refused = matches!(answer, Err(TmuxError::NoServer)) && self.socket.exists();
        let server = may_be_refused.then(|| self.server()).flatten();
        let retried =
            server.and_then(|server| client::program_of_server(server.pid)).map(|program| run(&program));
        retried.unwrap_or(answer)
    }

    /// Restarts an agent in its previous pane, or returns `None` if it had none on the current server. No listing is
    /// needed first, because tmux itself refuses a pane that is alive or is in another session.
    fn respawn(
        &self,
        session: &str,
        launcher: &[String],
        location: &RunLocation,
    ) -> Option<Result<(), TmuxError>> {
        let id = location
            .pane
            .as_ref()
            .filter(|_| location.parent.is_some() && location.parent == self.server())?;
        let launch = RespawnPane::new().target_pane(format!("{}:.{id}", exact_target(session))).build();
        let steps = vec![with_command_line(launch, launcher), ClearHistory::new().target_pane(id).build()];
        Some(self.call_at_once(steps).map(drop))
    }

    /// Launches an agent in its previous pane or a dead one if possible, and otherwise in a new window or session.
    fn try_start(
        &self,
        session: &str,
        launcher: &[String],
        previous: Option<&RunLocation>,
    ) -> Result<(), TmuxError> {
        let listing = self.list_session(session)?;
        let own_pane =
            previous.and_then(|location| listing.pane_of(location)).filter(|pane| pane.session == session);
        let reusable = own_pane.or_else(|| listing.in_session(session).find(|pane| pane.dead));
        let launch = match reusable {
            // Reusing the pane keeps anyone who is attached to it attached.
            Some(pane) => RespawnPane::new().kill().target_pane(&pane.id).build(),
            // Live panes that we did not start belong to somebody else, so they stay.
            None if listing.in_session(session).next().is_some() => {
                NewWindow::new().target_window(format!("{}:", exact_target(session))).build()
            }
            None => {
                let (width, height) = size::WINDOW_SIZE;
                NewSession::new().detached().session_name(session).width(width).height(height).build()
            }
        };
        let clear_history = reusable.map(|pane| ClearHistory::new().target_pane(&pane.id).build());
        self.call_on_own_server(std::iter::once(with_command_line(launch, launcher)).chain(clear_history))
    }

    /// Starts the server unless it is running. This is also the surest test that tmux works on this machine.
    pub fn ensure_server(&self) -> Result<(), TmuxError> {
        if self.server().is_some() {
            return Ok(());
        }
        // List first, because that gives a new socket to a server that has lost its own.
        self.list().and_then(|_| self.call_on_own_server([]))
    }

    /// Runs `work` on the town's server, after starting that if necessary and setting `OPTIONS`.
    fn call_on_own_server<'a>(
        &self,
        work: impl IntoIterator<Item = TmuxCommand<'a>>,
    ) -> Result<(), TmuxError> {
        let mut steps = vec![StartServer::new().build()];
        steps.extend(set_options(&OPTIONS).chain(set_options(&TERMINAL_OPTIONS)));
        steps.extend(work);
        steps.push(DisplayMessage::new().print().message("#{pid}").build());
        // Never start a second server on a deleted socket's path. That would cut the first one's agents off for ever.
        let is_new = self.find_server().is_none();
        let server_pid = self.call_with(is_new, steps, b"")?;
        self.record_server(server_pid.trim().parse().ok().and_then(ProcessId::of));
        // `history-limit` applies only to the panes that are made after it is set.
        if is_new {
            self.apply_users_settings(INSTALLED.as_ref())
                .iter()
                .for_each(|warning| tracing::warn!("{warning}"));
        }
        Ok(())
    }
}

impl Backend for Tmux {
    /// Launches an agent, by the quickest way that works.
    fn start(&self, session: &str, launcher: &[String], previous: Option<&RunLocation>) -> Result<()> {
        match previous.and_then(|location| self.respawn(session, launcher, location)) {
            None | Some(Err(TmuxError::NoServer | TmuxError::Failed(_))) => {}
            Some(answer) => return Ok(answer?),
        }
        match self.try_start(session, launcher, previous) {
            // The session, the server or the program may have gone just before the launch.
            Err(TmuxError::NoServer | TmuxError::Failed(_)) => {
                self.await_program();
                Ok(self.try_start(session, launcher, previous)?)
            }
            answer => Ok(answer?),
        }
    }

    fn prepare_for_people(&self, session: &str) {
        let target = format!("{}:", exact_target(session));
        let pins = SESSION_OPTIONS
            .map(|(name, value)| SetOption::new().target_pane(&target).option(name).value(value).build());
        let sizing = [size::restore_unless_hooked()].into_iter().chain(size::set_hooks());
        // `OPTIONS` are among them, because the quick restart of a pane leaves those out.
        if self.is_ours()
            && let Err(error) = self.call(set_options(&OPTIONS).chain(sizing).chain(pins))
        {
            tracing::warn!("cannot prepare {session} for a person to attach: {error}");
        }
    }

    fn output(&self, location: &RunLocation) -> Result<String> {
        let live_server = location.parent.filter(|server| !server.is_gone());
        let pane = live_server.and(location.pane.as_ref()).ok_or_else(|| anyhow!("its pane is gone"))?;
        Ok(self.history(pane)?)
    }

    fn exit_and_output(&self, location: &RunLocation) -> (Exit, String) {
        let mut found = (Exit::Unknown, String::new());
        let Some((server, id)) =
            location.parent.filter(|server| !server.is_gone()).zip(location.pane.as_ref())
        else {
            return found;
        };
        let mut is_complete = || {
            let answer = match self.pane_with_history(id) {
                Err(TmuxError::NoServer) => self.list().and_then(|_| self.pane_with_history(id)),
                answer => answer,
            };
            let Ok((listing, history)) = answer else { return true };
            let Some(pane) = listing.pane_of(location) else { return true };
            found = (pane.exit, history);
            // tmux can know the status before it has read the last output, and the pane is dead only after both. If it is
            // built with utempter, it can miss a SIGCHLD and then never reap the pane, so send it another.
            (pane.dead && pane.exit != Exit::Unknown) || !server.signal(Signal::SIGCHLD)
        };
        // The wait begins after the first answer, since a hung client can delay that for longer than the whole wait.
        if !is_complete() {
            clock::wait_until(SERVER_REACTS_WITHIN / 4, is_complete);
        }
        found
    }

    /// Kills the run's pane and any dead pane in its session, which closes with its last pane. Live panes that we did
    /// not start belong to somebody else, so they stay.
    fn close(&self, location: &RunLocation) -> Result<()> {
        let listing = self.list_around(location)?;
        let own = listing.pane_of(location);
        let to_kill = listing
            .0
            .iter()
            .filter(|pane| Some(*pane) == own || (pane.dead && pane.session == location.session));
        let kills: Vec<_> = to_kill.map(|pane| KillPane::new().target_pane(&pane.id).build()).collect();
        if !kills.is_empty() {
            self.call(kills)?;
        }
        Ok(())
    }
}

fn set_options<'a>(options: &'a [(&str, &str)]) -> impl Iterator<Item = TmuxCommand<'a>> {
    options.iter().map(|(name, value)| SetOption::new().global().quiet().option(*name).value(*value).build())
}

/// Appends to `launch` the command line that it should run. Given several words, tmux runs them without a shell.
fn with_command_line<'a>(mut launch: TmuxCommand<'a>, words: &'a [String]) -> TmuxCommand<'a> {
    launch.push_param("--");
    for word in words {
        launch.push_param(word);
    }
    launch
}

/// The tmux target for exactly this session. Without the `=`, tmux would treat the name as a prefix.
fn exact_target(session: &str) -> String {
    format!("={session}")
}
