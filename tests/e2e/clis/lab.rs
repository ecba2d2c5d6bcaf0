//! The lab, in which the tests run the real agent CLIs: a town in a network namespace that has only loopback, with a
//! stub of the model's API, a temporary `HOME` and a dummy key.

use std::fs;
use std::io::{BufRead, BufReader};
use std::process::Stdio;
use std::time::Duration;

use serde_json::{Value, json};

pub use super::cli::Cli;
use super::cli::install_clis;
use crate::harness::*;

/// The timeout of a wait. One wait may span several starts of a CLI, each of which is slow on a busy machine.
const WAIT_TIMEOUT: Duration = Duration::from_secs(170);
/// The start of every lab's `town.toml`, which cuts the delays to seconds. A test's own settings are appended.
const SETTINGS: &str = "[recovery]\nlimit_grace = '1s'\nlimit_backoff = '2s'\nstagger = '2s'\nerror_backoff = '1s'\n\
                        error_tries = 2\n[restart]\nbackoff = '100ms'\n[deacon]\ncycle = '500ms'\n";

/// A town in which one CLI is logged in to the model stub, `stub/model_stub.py`.
pub struct Lab {
    // The town must be dropped before the stub, because `gt down` runs in the stub's namespace.
    pub town: Town,
    pub cli: Cli,
    /// The stub's base URL, inside the namespace.
    pub url: String,
    _stub: Spawned,
}

impl std::ops::Deref for Lab {
    type Target = Town;

    fn deref(&self) -> &Town {
        &self.town
    }
}

impl Lab {
    /// Creates a lab, and does not start its town. Gemini runs as one process, which halves the cost of its start.
    pub fn new(cli: Cli, mode: Mode) -> Lab {
        let lab = Lab::with_real_process_tree(cli, mode);
        lab.install("gemini", &format!(r#"GEMINI_CLI_NO_RELAUNCH=true exec '{}/gemini' "$@""#, cli.folder()));
        lab
    }

    /// Like `new`, but Gemini relaunches itself as it does for its users. Use this if the CLI's processes matter to the
    /// test.
    pub fn with_real_process_tree(cli: Cli, mode: Mode) -> Lab {
        // Codex runs without its helper programs when its home is under /tmp.
        let mut town = Town::in_folder(tempfile::tempdir_in("/var/tmp").unwrap(), "town", mode);
        town.wait_timeout = WAIT_TIMEOUT;
        let is_root = nix::unistd::geteuid().is_root();
        let mut stub = town.unshare();
        stub.arg("--net");
        stub.args([
            "sh",
            "-c",
            r#"PATH=$PATH:/usr/sbin ip link set lo up && exec "$0" -IS "$1" --port 0 --bodies"#,
            &PYTHON,
        ]);
        stub.arg(concat!(env!("CARGO_MANIFEST_DIR"), "/stub/model_stub.py")).env_remove("GT_TEST_HOME");
        let mut stub =
            Spawned(stub.stdout(Stdio::piped()).spawn().expect("these tests need Linux's unshare"));
        let url = BufReader::new(stub.0.stdout.take().unwrap()).lines().next();
        let url = url.expect("the stub did not start in a network namespace").unwrap();

        town.wrapper = vec!["nsenter".into(), format!("--target={}", stub.pid()), "--net".into()];
        town.wrapper
            .extend(["--user", "--preserve-credentials"].map(String::from).into_iter().filter(|_| !is_root));
        let path = format!("{}/bin:{}:{}", town.home.display(), cli.folder(), std::env::var("PATH").unwrap());
        let mut lab = Lab { town, cli, url, _stub: stub };
        lab.set_variables(&[("PATH", &path), ("LANG", "C.UTF-8"), ("TZ", "UTC"), ("SHELL", "/bin/bash")]);
        lab.log_in();
        lab.ok(&["init"]);
        lab
    }

    /// Starts a lab with one agent, `a`, and waits until that is idle. `more` is appended to the agent's table.
    pub fn up(cli: Cli, more: &str) -> Lab {
        let lab = Lab::new(cli, Mode::Tmux);
        lab.start(more);
        lab.await_state("a", "idle");
        lab
    }

    /// Starts the town with one agent, `a`. `more` is appended to the agent's table.
    pub fn start(&self, more: &str) {
        self.start_with(&format!("[agents.a]\n{}{more}", self.cli.config_lines()));
    }

    /// Starts the town. `config` is appended to `SETTINGS`, which ends in the `[deacon]` table.
    pub fn start_with(&self, config: &str) {
        self.configure(&format!("{SETTINGS}{config}"));
        self.ok(&["up"]);
    }

    /// Like `start_with`, but the patrol's second cycle comes later than any wait ends. Returns after the first.
    pub fn start_without_cycles(&self, config: &str) {
        self.configure(&format!("{}{config}", SETTINGS.replace("'500ms'", "'4m'")));
        self.ok(&["up"]);
        self.wait_until("the first cycle", || self.json_so_far("deacon/heartbeat.json")["cycle"].is_u64());
    }

    /// Puts a Claude Code that is about 100 versions older first on the PATH.
    pub fn use_older_claude(&self) {
        std::fs::create_dir_all(self.home.join("bin")).unwrap();
        let older = format!("{}/claude", install_clis(&["older"]));
        std::os::unix::fs::symlink(older, self.home.join("bin/claude")).unwrap();
    }

    /// Adds to the user's own settings for the CLI. `setting` is a line of TOML for Codex, and else members of a JSON
    /// object, which are merged with those of the same name.
    pub fn write_cli_setting(&self, setting: &str) {
        let settings = fs::read_to_string(self.settings_file()).unwrap();
        if self.cli == Cli::Codex {
            return fs::write(self.settings_file(), format!("{setting}\n{settings}")).unwrap();
        }
        let mut settings: Value = serde_json::from_str(&settings).unwrap();
        for (name, value) in serde_json::from_str::<serde_json::Map<_, _>>(&format!("{{{setting}}}")).unwrap()
        {
            match (&mut settings[&name], value) {
                (Value::Object(members), Value::Object(more)) => members.extend(more),
                (member, value) => *member = value,
            }
        }
        fs::write(self.settings_file(), settings.to_string()).unwrap();
    }

    /// Sets `stall_after` for the last agent in the config. A test calls this late, since on a busy machine any
    /// ordinary turn can be that slow.
    pub fn set_stall_after(&self, limit: &str) {
        self.configure(&format!("{}stall_after = '{limit}'\n", self.read("town.toml")));
    }

    /// Sets environment variables for the programs that the lab runs. An empty value removes the variable.
    pub fn set_variables(&mut self, variables: &[(&str, &str)]) {
        self.town.variables.retain(|(old, _)| variables.iter().all(|(name, _)| name != old));
        let given = variables.iter().filter(|(_, value)| !value.is_empty());
        self.town.variables.extend(given.map(|(name, value)| (name.to_string(), value.to_string())));
    }

    /// Returns the path of the user's own settings for the CLI, which trust no folder.
    pub fn settings_file(&self) -> std::path::PathBuf {
        let file = if self.cli == Cli::Codex { "config.toml" } else { "settings.json" };
        self.home.join(format!(".{}/{file}", self.cli.name()))
    }

    /// Returns the lines of the user's own settings for the CLI, without what a CLI itself notes there.
    pub fn users_settings(&self) -> Vec<String> {
        let files = self.cli.stub_setup().files.into_keys().filter(|path| path != ".claude.json");
        let as_lines =
            |text: String| serde_json::from_str::<Value>(&text).map_or(text, |json| format!("{json:#}"));
        let text =
            String::from_iter(files.map(|path| as_lines(fs::read_to_string(self.home.join(path)).unwrap())));
        let is_users =
            |line: &&str| !["$schema", "$version", "lastChangelogVersion"].iter().any(|it| line.contains(it));
        text.lines().filter(is_users).map(|line| line.trim_end_matches(',').into()).collect()
    }

    fn log_in(&mut self) {
        let (setup, url) = (self.cli.stub_setup(), self.url.clone());
        for (name, value) in setup.env {
            self.set_variables(&[(&name, &value.replace("{url}", &url))]);
        }
        for (path, content) in setup.files {
            self.write(&self.home.join(path).to_string_lossy(), content.replace("{url}", &url));
        }
    }

    /// Sets how the stub answers from now on. `model_stub.py` lists the modes and their arguments.
    #[track_caller]
    pub fn set_stub_mode(&self, mode: &str, arg: &str) {
        self.post_to_stub("/control", json!({ "mode": mode, "arg": arg }));
    }

    /// Has the stub answer a message that contains `words` with these steps, which `model_stub.py` describes.
    #[track_caller]
    pub fn play(&self, words: &str, steps: Value) {
        self.post_to_stub("/plays", json!({ words: steps }));
    }

    #[track_caller]
    fn post_to_stub(&self, path: &str, body: Value) {
        // Only a process in the lab's network can reach the stub, and bash starts far sooner than Python does.
        let mut post = self.program("bash");
        post.args(["-c", r#"exec 3<> "/dev/tcp/$0" && cat >&3 && cat <&3"#]);
        post.arg(self.url.trim_start_matches("http://").replace(':', "/"));
        let body = body.to_string();
        let request = format!("POST {path} HTTP/1.0\r\nContent-Length: {}\r\n\r\n{body}", body.len());
        let reply = run(post, request.as_bytes()).expect_success();
        assert_eq!(reply.split(' ').nth(1), Some("200"), "{reply}");
    }

    /// Returns every request that the stub has received, including those for titles and summaries.
    pub fn requests(&self) -> Vec<Value> {
        self.stub_log("requests.jsonl")
    }

    /// Returns the token counts of the replies that the stub has sent in full, without those to side requests.
    pub fn ledger(&self) -> Vec<Value> {
        self.stub_log("ledger.jsonl").into_iter().filter(|entry| entry["tools"] != 0).collect()
    }

    fn stub_log(&self, name: &str) -> Vec<Value> {
        let log = self.read_so_far(&self.home.join(name).to_string_lossy());
        let whole_lines = log.split_inclusive('\n').filter(|line| line.ends_with('\n'));
        whole_lines.map(|line| serde_json::from_str(line).unwrap()).collect()
    }

    /// Returns the requests that were caused by a message to the agent.
    pub fn prompts(&self) -> Vec<Value> {
        let is_prompt =
            |request: &Value| request["tools"].as_u64() > Some(0) && request["after_tool"] == false;
        self.requests().into_iter().filter(is_prompt).collect()
    }

    /// Asserts that the first request of a Deacon or a witness is small, and offers no tool for subagents.
    #[track_caller]
    pub fn assert_is_lean(&self, request: &Value) {
        let body = text(&request["body"]);
        println!("The first request of {} has {} bytes.", self.cli.name(), body.len());
        assert!(body.len() < 30_000, "{} bytes", body.len());
        let subagent_tools = ["\"Agent\"", "spawn_agent", "\"invoke_agent\"", "\"agent\"", "\"task\""];
        assert!(!subagent_tools.iter().any(|tool| body.contains(tool)), "{body}");
    }

    /// Counts how often `words` occurs in the prompts so far.
    pub fn count_in_prompts(&self, words: &str) -> usize {
        self.prompts().iter().map(|prompt| text(&prompt["text"]).matches(words).count()).sum()
    }

    /// Waits for a prompt that contains `words`, and returns the first one.
    #[track_caller]
    pub fn await_prompt(&self, words: &str) -> Value {
        let find = || self.prompts().into_iter().find(|prompt| text(&prompt["text"]).contains(words));
        self.wait_for(&format!("{words:?} to reach the model"), find)
    }

    /// Waits until the agent is in this state, and returns the output of `gt inspect`.
    #[track_caller]
    pub fn await_state(&self, address: &str, state: &str) -> Value {
        let probe = || {
            std::thread::sleep(Duration::from_millis(100));
            Some(self.json(&["inspect", address])).filter(|seen| seen["state"] == state)
        };
        self.wait_for(&format!("{address} to be {state}"), probe)
    }

    /// Sends the agent `a` one message and waits for its answer. Returns the id of its session.
    #[track_caller]
    pub fn converse(&self, words: &str) -> Value {
        self.ok(&["nudge", "a", words]);
        self.await_prompt(words);
        self.await_state("a", "idle")["session_id"].take()
    }

    /// Waits for a mail to the overseer whose subject contains `about`, and returns it.
    #[track_caller]
    pub fn await_alert(&self, about: &str) -> Value {
        let find = || self.inbox("overseer").into_iter().find(|mail| text(&mail["subject"]).contains(about));
        self.wait_for(&format!("an alert that {about}"), find)
    }

    /// Attaches a person to the agent `a`. The person's terminal is the session `person` of the same server.
    pub fn attach_person(&self) {
        let attach = ["env", "-u", "TMUX", "tmux", "-S", &self.socket(), "attach", "-t", "=gt-a"];
        self.tmux(&[&["new-session", "-d", "-s", "person", "-x", "120", "-y", "40"], &attach[..]].concat());
        self.wait_until("the client", || self.tmux(&["list-clients"]).contains("gt-a"));
    }

    pub fn screen(&self, address: &str) -> String {
        self.ok(&["peek", address])
    }
}

impl Drop for Lab {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let addresses = ["a", "deacon", "shop/witness", "shop/refinery"];
            for address in addresses.into_iter().filter(|it| self.agent(it)["runtime"].is_string()) {
                let [peek, inspect] = ["peek", "inspect"].map(|command| self.gt(&[command, address]).out);
                eprintln!(
                    "--- {address}\n{}\n{inspect}",
                    Vec::from_iter(peek.lines().filter(|it| !it.is_empty())).join("\n")
                );
            }
            for request in self.requests().iter().rev().take(8).rev() {
                let words = String::from_iter(text(&request["text"]).chars().rev().take(200));
                eprintln!(
                    "--- {} {} {:?}",
                    request["mode"],
                    request["tools"],
                    String::from_iter(words.chars().rev())
                );
            }
        }
    }
}
