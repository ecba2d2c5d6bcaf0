//! Showing a pane to a person: the client that attaches, and the settings that make the town's server pleasant to use.

use std::env;
use std::path::{Path, PathBuf};
use std::process::Command;

use tmux_interface::{AttachSession, DisplayMessage, SourceFile, SwitchClient};

use super::users_settings::{self, UsersSettings};
use super::{Pane, Tmux, TmuxError, client, exact_target, size};

/// The key that, after the prefix, goes to the next agent that needs a person.
pub const NEXT_KEY: &str = "g";

/// The settings of the town's server that a person's tmux.conf may override. Every agent CLI takes Ctrl-J for a new
/// line, whether or not it has asked to be told of Shift-Enter.
const DEFAULTS: &str = "\
set-option -gq escape-time 10
set-option -gq mouse on
set-option -gq set-clipboard on
bind-key -n S-Enter send-keys C-j
";
/// Apple's Terminal ignores the escape sequence with which tmux sets the clipboard.
const MACOS_DEFAULTS: &str = "set-option -gq copy-command pbcopy\n";

/// The status line, and the key that goes with it. `@gt` holds the start of a command line that runs `gt`, since tmux
/// would read a `#`, a `%` or a bracket in a path as part of a format.
fn status_line() -> String {
    format!(
        "set-option -g status on
set-option -g status-interval 3
set-option -g status-left ' #{{session_name}} '
set-option -g status-left-length 40
set-option -g status-right '#(#{{@gt}} tmux status-line) #{{prefix}} d leaves '
set-option -g status-right-length 120
set-option -gw window-status-format '#{{window_index}}'
set-option -gw window-status-current-format '#{{?#{{==:#{{session_windows}},1}},,[#{{window_index}}]}}'
bind-key {NEXT_KEY} run-shell -b '#{{@gt}} tmux next #{{q:client_name}} #{{q:session_name}} > /dev/null 2>&1 || true'
"
    )
}

/// A running server whose version is not that of the tmux on the PATH, as after an upgrade.
pub struct VersionMismatch {
    server: String,
    installed: String,
    /// The server's own program, if it can still be run.
    pub servers_program: Option<PathBuf>,
}

impl std::fmt::Display for VersionMismatch {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(f, "the running server is {}, but {} is installed now", self.server, self.installed)
    }
}

impl Tmux {
    /// Compares the running server, whose process is `server_pid`, with the installed tmux.
    pub fn version_mismatch(&self, server_pid: i32) -> Option<VersionMismatch> {
        let answer = self.call([DisplayMessage::new().print().message("tmux #{version}").build()]).ok()?;
        let (server, installed) = (answer.trim().to_owned(), client::version().ok()?);
        let is_servers =
            |program: &PathBuf| client::version_of(program).is_ok_and(|version| version == server);
        let servers_program = || client::program_of_server(server_pid).filter(is_servers);
        (server != installed).then(|| VersionMismatch {
            servers_program: servers_program(),
            server: server.clone(),
            installed,
        })
    }

    /// Gives the town's server the defaults and the person's own settings. Returns what is wrong with their files.
    pub fn apply_users_settings(&self, program: &Path) -> Result<Vec<String>, TmuxError> {
        let Some(own) = &self.own else { return Ok(Vec::new()) };
        let defaults = [DEFAULTS, if cfg!(target_os = "macos") { MACOS_DEFAULTS } else { "" }].concat();
        self.source(&defaults)?;
        let usual = users_settings::usual_files();
        let files = Vec::from_iter(usual.iter().chain([&own.settings_file]).filter(|file| file.is_file()));
        if files.is_empty() {
            return Ok(Vec::new());
        }
        let scratch = self.socket.with_extension(format!("settings-{}", std::process::id()));
        let UsersSettings { options, keys, errors } =
            UsersSettings::read(program, &scratch, &defaults, &files)?;
        // One command that tmux cannot parse voids its whole script, so the keys get a script of their own.
        self.source(&options.join("\n")).and(self.source(&keys.join("\n"))).map(|()| errors)
    }

    /// Sets up the status line of the town's server. `gt` is the start of a command line that runs `gt` on the town.
    pub fn show_status_line(&self, gt: &[String]) -> Result<(), TmuxError> {
        let words = gt.iter().map(|word| client::quote(word));
        let for_shell = Vec::from_iter(words).join(" ");
        self.source(&format!("set-option -g @gt {}\n{}", client::quote(&for_shell), status_line()))
    }

    /// The command that shows the pane's session on the caller's terminal, even from inside another tmux. It passes none
    /// of the caller's variables to the session, where they would reach the agent's next run.
    pub fn attach_command(&self, program: &Path, pane: &Pane) -> Command {
        // On our own server, target the session and not the pane, so that it is shown as it was left.
        let target = if self.is_ours() { exact_target(&pane.session) } else { pane.id.clone() };
        // The server may have been started by a `gt` that set no hooks.
        let hooks = self.is_ours().then(size::set_hooks).into_iter().flatten();
        let current_tmux = env::var("TMUX").unwrap_or_default();
        if current_tmux.starts_with(&format!("{},", self.socket.display())) {
            let switch = SwitchClient::new().not_update_env().target_session(target).build();
            let mut command = client::command(program, &self.socket, false, hooks.chain([switch]));
            command.env("TMUX", current_tmux);
            return command;
        }
        let attach = AttachSession::new().not_update_env().target_session(target).build();
        let variable = |name| env::var(name).unwrap_or_default();
        let mut command = Command::new(program);
        if self.is_ours() {
            command.args(
                terminal_features(&variable("TERM"), &variable("COLORTERM")).iter().flat_map(|it| ["-T", it]),
            );
        }
        client::with_steps(command, &self.socket, false, hooks.chain([attach]))
    }

    /// Shows `session` on the terminal of the attached `client`.
    pub fn switch_client(&self, client: &str, session: &str) -> Result<(), TmuxError> {
        let switch =
            SwitchClient::new().not_update_env().target_client(client).target_session(exact_target(session));
        self.call([switch.build()]).map(drop)
    }

    /// Shows `text` for a moment in the status line of the attached `client`.
    pub fn tell_client(&self, client: &str, text: &str) -> Result<(), TmuxError> {
        // tmux 3.2 takes `-c` for a flag without a value, so the client is named in place of a pane.
        let mut tell = DisplayMessage::new().target_pane(client).build();
        tell.push_option("-d", "3000").push_param(text.replace('#', "##").replace('%', "%%"));
        self.call([tell]).map(drop)
    }

    /// Runs a script of tmux commands on the server.
    fn source(&self, script: &str) -> Result<(), TmuxError> {
        self.call_with(false, [SourceFile::new().path("-").build()], format!("{script}\n").as_bytes())
            .map(drop)
    }
}

/// What a terminal can do that tmux may not find out by itself. A terminal emulator ignores the requests for extended
/// keys and for the clipboard if it does not know them, but a console may print them.
fn terminal_features(term: &str, colorterm: &str) -> Vec<&'static str> {
    let is_emulator = !["linux", "vt", "dumb"].iter().any(|console| term.starts_with(console));
    let has_true_colour = ["truecolor", "24bit"].contains(&colorterm) || term.starts_with("tmux");
    let features = [("extkeys", is_emulator), ("clipboard", is_emulator), ("RGB", has_true_colour)];
    features.into_iter().filter(|(_, has)| *has).map(|(feature, _)| feature).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::os::tmux::{OwnServer, PaneListing};

    #[test]
    fn attaching_sets_hooks_only_on_the_towns_own_server() {
        let pane = PaneListing::parse("10|%1|20|0|||0|0|/dev/pts/1|gt-a").unwrap().0.remove(0);
        let sets_hooks = |tmux: &Tmux| {
            tmux.attach_command("tmux".as_ref(), &pane).get_args().any(|word| word == "set-hook")
        };
        let users = Tmux::of_user("socket".into());
        assert!(!sets_hooks(&users));
        let own = OwnServer { record_file: "server".into(), settings_file: "tmux.conf".into() };
        assert!(sets_hooks(&Tmux { own: Some(own), ..users }));
    }

    #[test]
    fn a_terminal_is_asked_only_for_what_it_may_have() {
        assert_eq!(terminal_features("xterm-ghostty", "truecolor"), ["extkeys", "clipboard", "RGB"]);
        assert_eq!(terminal_features("xterm-256color", ""), ["extkeys", "clipboard"]);
        assert!(terminal_features("linux", "").is_empty());
    }
}
