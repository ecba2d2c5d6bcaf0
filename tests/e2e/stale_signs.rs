//! Tests of signs that are too brief for a check to see, or that stay after they have stopped being true, and of faults
//! that last only a moment. A toy stands in for the agent CLI.

use nix::sys::signal::Signal;

use crate::chaos::machine::Machine;
use crate::harness::*;

const RUNTIME: &str = r#"
program = "toy"
launch = ["{args}"]

[input]
bracketed_paste = true

[screen]
input_box = ['(?m)^>>(?: |$)(?<input>.*)\z']
block = '^\S'
reply = '(?m)^said: (?<reply>.*)'
rules = [
    { name = "question", state = "approval", before_cursor = 'Proceed\? $' },
    { name = "menu", state = "dialog", before_cursor = 'Menu$' },
    { name = "login", state = "auth_error", last = 'Bad key' },
    { name = "busy-title", state = "working", title = '^Busy', footer = '' },
    { name = "typing", state = "draft", draft = true },
    { name = "prompt", state = "idle", draft = false },
]
"#;

/// A toy that shows a paste on one line, and answers Enter with the file `reply` before any check can see it work.
const ANSWERS_AT_ONCE: &str = r#"
import os, re, tty
tty.setcbreak(0)
os.write(1, b"\033[?2004h>> ")
while keys := os.read(0, 4096):
    if keys in (b"\r", b"\n"):
        os.write(1, b"\033[H\033[2Jsaid: " + open("reply", "rb").read() + b"\n>> ")
    else:
        os.write(1, re.sub(rb"\033\[20[01]~|[\r\n]", b" ", keys))
"#;

/// Creates a town whose toy CLI runs `script`, and does not start it. The script's first argument is its agent's name.
fn town_with(script: &str, agents: &[&str]) -> Town {
    let town = Town::new(Mode::Tmux, "");
    town.install("toy", script);
    town.write("runtimes/toy.toml", RUNTIME);
    let table = |name: &&str| format!("[agents.{name}]\nruntime = 'toy'\nargs = ['{name}']\n");
    town.configure(&format!("[deacon]\ncycle = '300ms'\n{}", String::from_iter(agents.iter().map(table))));
    town
}

fn await_state(town: &Town, address: &str, state: &str) {
    town.wait_until(&format!("{address} to be {state}"), || town.agent(address)["state"] == state);
}

#[test]
fn a_turn_that_no_check_sees_ends_its_task_and_its_question_is_read_from_the_screen() {
    let town = town_with(&format!("exec {} -IS toy.py", *PYTHON), &["a"]);
    town.write("agents/a/toy.py", ANSWERS_AT_ONCE);
    town.write("agents/a/reply", "Round up, or to even?");
    town.ok(&["up"]);
    await_state(&town, "a", "idle");
    town.tmux(&["resize-window", "-t", "=gt-a:", "-x", "600"]);
    town.ok(&["task", "add", "a", "Round the tax", "--check", "true"]);
    town.wait_until("the alert", || town.alerts("is blocked: Round up, or to even?") == 1);

    town.write("agents/a/reply", "Rounded up.");
    town.ok(&["nudge", "a", "Up"]);
    town.wait_until("the task to be done", || town.json(&["task", "show", "1"])["result"] == "Rounded up.");
}

#[test]
fn a_message_counts_as_sent_if_a_question_takes_the_input_boxs_place_at_once() {
    let town = town_with(&format!("exec {} -IS toy.py", *PYTHON), &["a"]);
    town.write("agents/a/toy.py", ANSWERS_AT_ONCE.replace(r"\n>> ", r"\nProceed? "));
    town.write("agents/a/reply", "I will run it.");
    town.ok(&["up"]);
    await_state(&town, "a", "idle");
    assert_eq!(town.json(&["nudge", "a", "Run it"])["result"], "delivered");
    await_state(&town, "a", "approval");
}

/// The toy reports a second turn while the patrol captures its screen, which is after the patrol has read its reports.
#[test]
fn a_task_is_not_judged_by_a_turns_end_that_a_later_report_has_replaced() {
    let script = format!(
        r#"for turn in first second; do
    until [ -e "$HOME/$turn" ]; do sleep 0.02; done
    gt hook prompt < /dev/null; echo "{{\"last_assistant_message\": \"$turn\"}}" | gt hook turn-end
    touch "$HOME/$turn-ended"
done > /dev/null &
exec {} -IS toy.py"#,
        *PYTHON
    );
    let town = town_with(&script, &["a"]);
    town.write("agents/a/toy.py", ANSWERS_AT_ONCE);
    town.write("agents/a/reply", "Working on it.");
    town.ok(&["up"]);
    await_state(&town, "a", "idle");
    town.ok(&["deacon", "stop"]);
    town.tmux(&["resize-window", "-t", "=gt-a:", "-x", "600"]);
    town.ok(&["task", "add", "a", "Round the tax", "--check", "sh -c 'echo ran >> ~/checks'"]);
    let after_a_cycle = || {
        town.ok(&["deacon", "patrol", "--once"]);
        town.json(&["task", "show", "1"])
    };
    town.wait_until("the task to be typed", || {
        after_a_cycle()["status"] == "running" && town.ok(&["peek", "a"]).contains("Working on it.")
    });
    town.write("../first", "");
    town.wait_until("the first turn", || town.has("../first-ended"));

    let tmux = which::which("tmux").unwrap().display().to_string();
    let second_turn = r#"touch "$HOME/second"; until [ -e "$HOME/second-ended" ]; do sleep 0.02; done"#;
    town.install("tmux", &format!(r#"case "$*" in *capture-pane*) {second_turn} ;; esac; exec {tmux} "$@""#));
    let task = after_a_cycle();
    assert_eq!((town.has("../second-ended"), &task["status"]), (true, &"running".into()));
    town.wait_until("the task to be done", || after_a_cycle()["result"] == "second");
    assert_eq!(town.read("../checks"), "ran\n", "the check ran for the first turn too");
}

#[test]
fn a_title_that_stays_busy_after_the_turn_is_not_believed() {
    let script = r"printf '\033]2;Busy\007>> '; gt hook prompt < /dev/null > /dev/null
until [ -e end ]; do sleep 0.1; done; gt hook turn-end < /dev/null; read -r line";
    let town = town_with(script, &["a"]);
    town.ok(&["up"]);
    town.wait_until("the title to count", || town.ok(&["inspect", "a"]).contains("busy-title"));
    town.write("agents/a/end", "");
    await_state(&town, "a", "idle");
}

/// The patrol waits several seconds for `a` to show a paste, and meanwhile `b` is answered. `c` shows that an alert can come.
#[test]
fn a_cycle_looks_again_after_it_has_typed_for_long() {
    let script = r#"case $1 in
a) stty -echo -icanon; printf '>> '; head -c 1 > ../b/answered ;;
*) printf 'Proceed? '; until [ -s answered ]; do sleep 0.1; done; printf '\n>> ' ;;
esac; while :; do sleep 600; done"#;
    let town = town_with(script, &["a", "b", "c"]);
    town.ok(&["deacon", "pause"]);
    town.ok(&["up"]);
    for (address, state) in [("a", "idle"), ("b", "approval"), ("c", "approval")] {
        await_state(&town, address, state);
    }
    town.ok(&["mail", "send", "a", "-s", "Something to announce", "--no-notify"]);
    town.ok(&["deacon", "resume"]);
    town.wait_until("the alert about c", || town.alerts("c is waiting for an approval") == 1);
    assert!(!town.read("agents/b/answered").is_empty());
    assert_eq!(town.alerts("b is waiting"), 0);
}

#[test]
fn a_hook_that_cannot_record_a_call_still_allows_a_gt_command() {
    let script = r#"until [ -e call ]; do sleep 0.1; done
gt hook tool-start --allow-gt < call > "$HOME/new" 2> /dev/null; mv "$HOME/new" "$HOME/reply"; exec sleep 600"#;
    let mut town = town_with(script, &["a"]);
    let machine = Machine::install(&mut town);
    town.ok(&["up"]);
    town.pid("a");
    machine.fill_disk(true);
    town.write("agents/a/call", r#"{"tool_name": "Bash", "tool_input": {"command": "gt done -m Finished"}}"#);
    town.wait_until("the hook", || town.has("../reply"));
    machine.fill_disk(false);
    assert_has(town.read("../reply"), r#""permissionDecision":"allow""#);
    assert_has(town.ok(&["inspect", "a"]), "none has run");
}

/// The database has room in its log, and the file that each launch writes has none.
#[test]
fn a_launch_on_a_full_disk_waits_for_room_and_counts_as_no_crash() {
    let mut town = town_with("printf '>> '; read -r line", &["a"]);
    town.write("runtimes/toy.toml", format!("{RUNTIME}[always]\nfiles.'{{own}}/settings' = 'quiet'\n"));
    let machine = Machine::install(&mut town);
    town.ok(&["up"]);
    let pid = town.pid("a");
    town.ok(&["stop", "a"]);
    std::fs::remove_dir_all(town.root.join(".runtime/launch")).unwrap();
    let database = rusqlite::Connection::open(town.root.join("gt.db")).unwrap();
    database.query_row("PRAGMA wal_checkpoint(RESTART)", [], |_| Ok(())).unwrap();
    machine.fill_disk(true);
    assert_has(town.fails(&["start", "a"]), "cannot be started, as the disk is full");
    machine.fill_disk(false);
    town.successor("a", pid);
    assert_eq!(town.events("agent.launch_failed").len(), 0);
}

/// The toy draws over its menu as soon as the patrol has captured that. The second menu stays, and shows that an alert can come.
#[test]
fn a_dialog_that_is_gone_at_a_second_look_raises_no_alert() {
    let script = r#"printf Menu; until [ -e "$HOME/seen" ]; do sleep 0.02; done; printf '\n>> '; read -r line
printf Menu; read -r line"#;
    let town = town_with(script, &["a"]);
    town.ok(&["deacon", "pause"]);
    town.ok(&["up"]);
    await_state(&town, "a", "dialog");
    town.ok(&["deacon", "stop"]);
    town.ok(&["deacon", "resume"]);
    let tmux = which::which("tmux").unwrap().display().to_string();
    let redrawn =
        format!("until {tmux} -S {} capture-pane -p -t =gt-a: | grep -q '>>'; do :; done", town.socket());
    town.install(
        "tmux",
        &format!(r#"{tmux} "$@" || exit; case "$*" in *capture-pane*) touch "$HOME/seen"; [ -e "$HOME/on" ] || {redrawn} ;; esac"#),
    );
    town.ok(&["deacon", "patrol", "--once"]);
    assert_eq!((town.has("../seen"), town.alerts("a dialog")), (true, 0));

    town.write("../on", "");
    town.tmux(&["send-keys", "-t", "=gt-a:", "Enter"]);
    await_state(&town, "a", "dialog");
    town.ok(&["deacon", "patrol", "--once"]);
    assert_eq!(town.alerts("a dialog"), 1);
}

#[test]
fn what_looks_like_an_error_in_a_resumed_conversation_is_no_failed_turn() {
    let script = r#"[ -e ran ] && printf 'Oops\n' || gt hook prompt < /dev/null > /dev/null
touch ran; printf '>> '; read -r line"#;
    let town = town_with(script, &["a"]);
    let with_errors =
        RUNTIME.replace("rules = [", "rules = [{ name = 'error', state = 'api_error', last = 'Oops' },");
    town.write("runtimes/toy.toml", with_errors + "[hooks]\nStopFailure = '{gt} hook turn-failed'\n");
    town.ok(&["deacon", "pause"]);
    town.ok(&["up"]);
    town.wait_until("the turn to begin", || town.has("agents/a/ran"));
    let pid = town.pid("a");
    signal(pid, Signal::SIGKILL);
    town.successor("a", pid);
    town.wait_until("the old message", || town.ok(&["inspect", "a"]).contains("by the rule error"));
    assert_eq!(town.agent("a")["state"], "idle");
}

#[test]
fn a_reply_to_a_failed_turn_is_typed_later_if_its_sender_cannot_type_it() {
    let script =
        r#"printf 'Bad key\n>> '; read -r line; echo "$line" > got; printf 'Fine\n>> '; read -r line"#;
    let town = town_with(script, &["a"]);
    town.ok(&["up"]);
    town.wait_until("the alert", || town.alerts("a login is needed") == 1);
    let tmux = which::which("tmux").unwrap().display().to_string();
    town.install("tmux", &format!(r#"[ -z "$BROKEN" ] && exec {tmux} "$@""#));
    let mut nudge = town.command(&["nudge", "a", "Logged in"]);
    assert_has(String::from_utf8_lossy(&nudge.env("BROKEN", "1").output().unwrap().stdout), "queued");
    town.wait_until("the reply", || town.read_so_far("agents/a/got").contains("Logged in"));
}

#[test]
fn a_paste_that_tmux_refuses_is_tried_again_at_once() {
    let town = town_with("printf '>> '; read -r line; printf '>> '; read -r line", &["a"]);
    town.ok(&["up"]);
    await_state(&town, "a", "idle");
    town.ok(&["deacon", "stop"]);
    let tmux = which::which("tmux").unwrap().display().to_string();
    let refuse_once = r#"case "$*" in *paste-buffer*) mkdir "$HOME/refused" && exit 1 ;; esac"#;
    town.install("tmux", &format!(r#"{refuse_once}; exec {tmux} "$@""#));
    let results = ["Hello"; 2].map(|message| town.json(&["nudge", "a", message])["result"].take());
    assert_eq!(results, ["queued", "delivered"]);
}

#[test]
fn hooks_that_are_written_while_no_binary_is_installed_outlive_the_daemon() {
    let script = r#"printf '>> '; read -r line"#;
    let town = town_with(script, &["a"]);
    town.write(
        "runtimes/toy.toml",
        format!("{RUNTIME}[always]\nfiles.'{{own}}/hook' = '{{gt}} --version'\n"),
    );
    let (binary, hook) = (town.home.join("opt-gt"), ".runtime/launch/gt-a/hook");
    let install = || {
        let mut copy = town.program("cp");
        copy.arg(GT).arg(&binary);
        run(copy, b"").expect_success();
    };
    let up = || {
        let mut up = town.program(&binary);
        up.arg("up").env("GT_ROOT", &town.root);
        run(up, b"").expect_success();
    };
    install();
    up();
    let pid = town.pid("a");
    std::fs::remove_file(&binary).unwrap();
    signal(pid, Signal::SIGKILL);
    town.successor("a", pid);
    install();
    let daemon = town.daemon_pid();
    signal(daemon, Signal::SIGKILL);
    town.wait_until("the daemon to be gone", || {
        !std::path::Path::new(&format!("/proc/{daemon}/exe")).exists()
    });
    up();
    let mut shell = town.program("sh");
    shell.args(["-c", &town.read(hook)]);
    run(shell, b"").expect_success();
}

#[test]
fn the_alert_about_a_refused_login_is_not_repeated_after_a_crash() {
    let town = town_with("printf 'Bad key\\n>> '; read -r line", &["a"]);
    town.edit_config("[deacon]", "[restart]\nbackoff = '2s'\n[deacon]");
    town.ok(&["up"]);
    town.wait_until("the alert", || town.alerts("a login is needed") == 1);
    // Only the second restart waits, which gives the patrol time to find the agent gone.
    for _ in 0..2 {
        let pid = town.pid("a");
        signal(pid, Signal::SIGKILL);
        town.successor("a", pid);
    }
    await_state(&town, "a", "auth_error");
    town.wait_for_cycles(3);
    assert_eq!(town.alerts("a login is needed"), 1);
}
