//! Tests of adopting an agent that runs in the user's own tmux.

use super::lab::*;
use crate::harness::*;

with_each_cli!(usually claude: an_adopted_agent_is_watched_and_nudged_but_never_ended);

/// A tmux server that is not the town's, with a shell in pane %0.
pub struct UsersTmux<'a> {
    lab: &'a Lab,
    pub socket: String,
}

impl<'a> UsersTmux<'a> {
    /// Types `line` into the shell, and waits for a CLI to draw its input box.
    pub fn running(lab: &'a Lab, line: &str) -> UsersTmux<'a> {
        let tmux = UsersTmux { lab, socket: lab.home.join(USERS_SOCKET).display().to_string() };
        std::fs::create_dir_all(lab.home.join("shop")).unwrap();
        tmux.run(&["new-session", "-d", "-x", "100", "-y", "30", "-c", "shop", "bash", "--norc"]);
        tmux.launch(line);
        tmux
    }

    fn launch(&self, line: &str) {
        let trust = "CLAUDE_CODE_SANDBOXED=1 GEMINI_CLI_TRUST_WORKSPACE=true";
        self.run(&["send-keys", &format!("clear; {trust} {line}"), "Enter"]);
        self.lab
            .wait_until("the user's CLI", || self.run(&["capture-pane", "-p"]).contains("? for shortcuts"));
    }

    pub fn run(&self, args: &[&str]) -> String {
        self.lab.users_tmux(args)
    }

    fn options(&self) -> String {
        ["-s", "-g", "-gw", "-w", "-p"].map(|scope| self.run(&["show-options", scope])).concat()
    }
}

fn an_adopted_agent_is_watched_and_nudged_but_never_ended(cli: Cli) {
    let lab = Lab::with_real_process_tree(cli, Mode::Tmux);
    let line = format!("{} {}{}", cli.name(), cli.args().join(" "), cli.pick("", "--no-daemon", ""));
    let tmux = UsersTmux::running(&lab, &line);
    let options = tmux.options();
    lab.start_with("");
    assert_has(lab.ok(&["agent", "adopt", "a", "--pane", "%0", "--socket", &tmux.socket]), cli.name());
    let pid = lab.await_state("a", "idle")["pid"].as_i64().unwrap() as i32;
    lab.converse("Remember the walrus");
    assert_has(lab.screen("a"), "walrus");

    lab.set_stub_mode(cli.pick("429", "quota", "quota"), cli.pick("3600", "1", ""));
    lab.ok(&["nudge", "a", "Add the tax"]);
    lab.event("agent.rate_limited");
    lab.set_stub_mode("hang", "");
    lab.wait_until("the word to go on", || lab.prompts().iter().any(|prompt| prompt["mode"] == "hang"));
    lab.set_stall_after("3s");
    lab.await_prompt("You seem to be stuck");
    lab.await_alert("a is stalled");
    for command in
        [["session", "kill"], ["session", "stop"], ["session", "restart"], ["deacon", "force-kill"]]
    {
        assert_has(lab.fails(&[command[0], command[1], "a"]), "is adopted");
    }
    lab.ok(&["down"]);
    assert!(is_alive(pid));
    assert_eq!(tmux.options(), options);

    // A killed CLI's last screen may stay in the pane, with a shell's prompt over it.
    lab.ok(&["up"]);
    for (pid, _) in lab.processes().into_iter().filter(|(_, line)| line.contains(cli.name())) {
        let _ = nix::sys::signal::kill(nix::unistd::Pid::from_raw(pid), nix::sys::signal::Signal::SIGKILL);
    }
    lab.await_alert("a has exited");
    assert_has(lab.ok(&["nudge", "a", "; touch ran"]), "no longer runs in its pane");
    lab.edit_config("'3s'", "'15m'");
    lab.set_stub_mode("say", "");
    tmux.run(&["respawn-pane", "-k"]);
    tmux.launch(&line);
    lab.await_prompt("; touch ran");
    assert_has(lab.ok(&["agent", "remove", "a"]), "Its pane is left as it is");
    assert!(
        lab.processes().iter().any(|(_, line)| line.contains(cli.name()))
            && !lab.home.join("shop/ran").exists()
    );
}
