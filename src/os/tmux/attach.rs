//! Showing a pane to a person: the client that attaches, and the settings that make the town's server pleasant to use.

use std::env;
use std::path::{Path, PathBuf};
use std::process::Command;

use tmux_interface::{AttachSession, DisplayMessage, SwitchClient};

use super::scratch::ScratchServer;
use super::users_settings::{self, UsersSettings};
use super::{Pane, Tmux, client, size};
use crate::os::exec;
use crate::os::process::Exit;

/// The settings of the town's server that a person's tmux.conf may override. Every agent CLI takes Ctrl-J for a new
/// line, whether or not it has asked to be told of Shift-Enter.
const DEFAULTS: &str = "\
set-option -gq escape-time 10
set-option -gq mouse on
set-option -gq prefix C-b
set-option -gq prefix2 None
bind-key -n S-Enter send-keys C-j
";
/// Apple's Terminal ignores the escape sequence with which tmux sets the clipboard.
const MACOS_DEFAULTS: &str = "set-option -gq copy-command pbcopy\n";

const UNSAFE_CLIPBOARD: &str =
    "this build of tmux crashes when it sets the clipboard, so that is off; hold Shift to select text";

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

    /// Gives the town's server the defaults and the person's own settings. Returns a warning for each that is not used.
    pub fn apply_users_settings(&self, program: &Path) -> Vec<String> {
        let Some(own) = &self.own else { return Vec::new() };
        let scratch = ScratchServer::new(program, &self.socket);
        let may_set_clipboard = scratch.survives_setting_clipboard();
        let clipboard =
            format!("set-option -gq set-clipboard {}\n", if may_set_clipboard { "on" } else { "off" });
        let defaults =
            [DEFAULTS, &clipboard, if cfg!(target_os = "macos") { MACOS_DEFAULTS } else { "" }].concat();
        let usual = users_settings::usual_files();
        let files = Vec::from_iter(usual.iter().chain([&own.settings_file]).filter(|file| file.is_file()));
        let UsersSettings { mut options, keys, errors } = UsersSettings::read(&scratch, &defaults, &files);
        options.retain(|option| may_set_clipboard || !option.contains(" set-clipboard "));
        // One command that tmux cannot parse voids its whole script, so each part is a script of its own.
        let scripts = [defaults, options.join("\n"), keys.join("\n")].into_iter().filter(|it| !it.is_empty());
        let refusals = scripts.filter_map(|script| Some(self.source(&script).err()?.to_string()));
        let warnings = errors
            .into_iter()
            .chain(refusals)
            .map(|error| format!("not all of your tmux.conf applies: {error}"));
        warnings.chain((!may_set_clipboard).then(|| UNSAFE_CLIPBOARD.into())).collect()
    }

    /// The command that shows the pane on the caller's terminal, even from inside another tmux, with `notice` in the
    /// status line. It passes none of the caller's variables to the session, where they would reach the agent's next run.
    pub fn attach_command(&self, program: &Path, pane: &Pane, notice: Option<&str>) -> Command {
        // The server may have been started by a `gt` that set no hooks.
        let hooks = self.is_ours().then(size::set_hooks).into_iter().flatten();
        let notice = notice.map(|text| client::notice(DisplayMessage::new(), text));
        let current_tmux = env::var("TMUX").unwrap_or_default();
        if current_tmux.starts_with(&format!("{},", self.socket.display())) {
            let switch = SwitchClient::new().not_update_env().target_session(&pane.id).build();
            let mut command =
                client::command(program, &self.socket, false, hooks.chain([switch]).chain(notice));
            command.env("TMUX", current_tmux);
            return command;
        }
        let attach = AttachSession::new().not_update_env().target_session(&pane.id).build();
        let [term, colorterm] = ["TERM", "COLORTERM"].map(|name| env::var(name).unwrap_or_default());
        let mut command = Command::new(program);
        if self.is_ours() {
            command.args(terminal_features(&term, &colorterm).iter().flat_map(|it| ["-T", it]));
        }
        command.envs(is_unknown_terminal().then_some(("TERM", "xterm-256color")));
        client::with_steps(command, &self.socket, false, hooks.chain([attach]).chain(notice))
    }
}

/// Whether this machine has no description of the caller's terminal, as is common over ssh from a newer one. tmux would
/// refuse such a terminal.
fn is_unknown_terminal() -> bool {
    let mut tput = Command::new("tput");
    tput.arg("longname");
    exec::run(tput, b"", client::DEADLINE).is_ok_and(|output| output.exit == Exit::Status(3))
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
            tmux.attach_command("tmux".as_ref(), &pane, None).get_args().any(|word| word == "set-hook")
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
