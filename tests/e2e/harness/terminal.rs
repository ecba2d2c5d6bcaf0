//! A second tmux server, which stands for the user's own and gives a test's commands a terminal.

use super::{GT, Town, run};

/// The name of that server's socket, in the town's home.
pub const USERS_SOCKET: &str = "outer.sock";

impl Town {
    /// Runs a tmux command, which must succeed, on the user's own server.
    #[track_caller]
    pub fn users_tmux(&self, args: &[&str]) -> String {
        let mut tmux = self.program("tmux");
        tmux.args(["-u", "-f", "/dev/null", "-S", USERS_SOCKET]).args(args);
        run(tmux, b"").expect_success()
    }

    /// Runs `command` in a new terminal with this many columns and 12 rows. Returns the command's pid.
    pub fn in_terminal(&self, columns: &str, command: &[&str]) -> i32 {
        let new = ["set", "-s", "exit-empty", "off", ";", "new-session", "-d", "-P", "-F", "#{pane_pid}"];
        // tmux 3.2 ignores the size that is given to `new-session`.
        let resize = [";", "resize-window", "-x", columns, "-y", "12"];
        self.users_tmux(&[&new[..], &["env", "-u", "TMUX"], command, &resize].concat())
            .trim()
            .parse()
            .unwrap()
    }

    /// Runs `gt attach` in a new terminal with these `NAME=VALUE` variables, and waits for the status line.
    pub fn attach(&self, address: &str, variables: &[&str]) {
        self.in_terminal(
            "150",
            &[variables, &[GT, "--town", self.root.to_str().unwrap(), "attach", address]].concat(),
        );
        self.wait_until_shown(" d leaves");
    }

    /// Waits until the newest terminal shows `words`.
    #[track_caller]
    pub fn wait_until_shown(&self, words: &str) {
        self.wait_until(&format!("{words:?} in the terminal"), || {
            self.users_tmux(&["capture-pane", "-p"]).contains(words)
        });
    }

    /// Presses keys in the newest terminal, one at a time. A word that is no key's name is sent as it is.
    pub fn press(&self, keys: &[&str]) {
        // On a busy machine the keys can arrive together. tmux would take them for a paste, and skip their bindings.
        self.tmux(&["set", "-g", "assume-paste-time", "0"]);
        keys.iter().for_each(|key| drop(self.users_tmux(&["send-keys", key])));
    }
}
