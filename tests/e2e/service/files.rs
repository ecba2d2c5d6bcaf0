//! Tests of the systemd unit and the launchd property list, as systemd and a plist parser read them.

use std::fs;
use std::path::PathBuf;

use serde_json::{Value, json};

use crate::harness::*;

/// A town name with characters that need escaping in one format or the other.
const AWKWARD: &str = r#"a "town" 100%h $HOME o'clock & <b> \ é"#;
const SECRET: &str = "never-in-the-file";

/// Creates a town with an awkward name, and copies `gt` into `folder`. Also returns the copy's path.
fn awkward_town(folder: &str) -> (Town, PathBuf) {
    let mut town = Town::named(AWKWARD, Mode::Tmux, "");
    let binary = town.home.join(folder).join("gt");
    fs::create_dir(binary.parent().unwrap()).unwrap();
    let mut copy = town.program("cp");
    copy.arg(GT).arg(&binary);
    run(copy, b"").expect_success();
    let path = format!("{}:.:relative:{}", town.root.display(), std::env::var("PATH").unwrap());
    town.variables.extend([("PATH".into(), path), ("CODEX_HOME".into(), "/my/codex".into())]);
    town.variables.extend(["GITHUB_TOKEN", "ANTHROPIC_API_KEY"].map(|name| (name.into(), SECRET.into())));
    (town, binary)
}

/// Returns the output of `gt service print`. Asserts that it holds no secret, and that no file was installed.
fn printed(town: &Town, binary: &PathBuf, format: &str) -> Value {
    let mut print = town.program(binary);
    print.args(["--town", AWKWARD, "service", "print", "--json", "--format", format]);
    let service: Value = serde_json::from_str(&run(print, b"").expect_success()).unwrap();
    assert!(!service.to_string().contains(SECRET) && !PathBuf::from(text(&service["path"])).exists());
    service
}

#[test]
fn systemd_reads_the_unit_as_it_was_meant() {
    for folder in ["my 100% tools", "o'clock $tools"] {
        let (town, binary) = awkward_town(folder);
        let service = printed(&town, &binary, "systemd");
        let file = town.home.join(text(&service["name"]));
        fs::write(&file, text(&service["content"])).unwrap();
        let verify = |level| {
            let mut verify = town.program("systemd-analyze");
            verify.args(["--user", "verify"]).arg(&file).env("XDG_RUNTIME_DIR", &town.home);
            verify.env("SYSTEMD_LOG_LEVEL", level);
            run(verify, b"")
        };
        let verdict = verify("info");
        assert_eq!((verdict.code, verdict.err.as_str()), (Some(0), ""));

        let dump = verify("debug").out;
        let settings = [
            "Type: notify",
            "KillMode: process",
            "OOMPolicy: continue",
            "Restart: always",
            "WatchdogSec: 1min",
        ];
        settings.iter().for_each(|setting| assert_has(&dump, setting));
        assert_has(&dump, "Environment: CODEX_HOME=/my/codex\n");
        assert_has(&dump, &format!("Environment: PATH={}:/", town.root.display()));
        let line = dump.lines().find_map(|line| line.trim().strip_prefix("Command Line: ")).unwrap();
        // systemd prints the dump before it expands variables, which is when `$$` becomes `$`.
        let words = Vec::from_iter(shlex::split(line).unwrap().iter().map(|word| word.replace("$$", "$")));
        let meant = [binary.to_str().unwrap(), "--town", town.root.to_str().unwrap(), "daemon", "run"];
        assert_eq!(words[words.len() - meant.len()..], meant);
    }
}

#[test]
fn a_plist_parser_reads_the_agent_as_it_was_meant() {
    let (town, binary) = awkward_town("R&D <tools>");
    let service = printed(&town, &binary, "launchd");
    let mut python = town.program("python3");
    python.args([
        "-c",
        "import json, plistlib, sys; print(json.dumps(plistlib.loads(sys.stdin.buffer.read())))",
    ]);
    let agent = run(python, text(&service["content"]).as_bytes()).expect_success();
    let agent: Value = serde_json::from_str(&agent).unwrap();

    let log = town.root.join("daemon/daemon.log");
    let meant = json!({
        "Label": service["name"], "ProgramArguments": [binary, "--town", town.root, "daemon", "run"],
        "RunAtLoad": true, "KeepAlive": true, "AbandonProcessGroup": true,
        "WorkingDirectory": town.root, "StandardOutPath": log, "StandardErrorPath": log,
    });
    meant.as_object().unwrap().iter().for_each(|(key, value)| assert_eq!(&agent[key], value, "{key}"));
    assert!(text(&agent["EnvironmentVariables"]["PATH"]).split(':').all(|folder| folder.starts_with('/')));
}

#[test]
fn two_towns_of_one_name_get_two_services() {
    let names = [(); 2].map(|()| Town::new(Mode::Tmux, "").json(&["service", "print"])["name"].take());
    assert_ne!(names[0], names[1]);
}
