//! Tests of what `gt agent add` and `gt agent adopt` take from the user's shell, repository and tmux.

use std::fs;

use crate::harness::*;

/// Runs a shell script, which must succeed, in the home folder.
#[track_caller]
fn shell(town: &Town, script: &str) -> String {
    let mut shell = town.program("sh");
    shell.args(["-ec", script]);
    shell.envs(
        ["AUTHOR", "COMMITTER"]
            .iter()
            .flat_map(|who| ["NAME", "EMAIL"].map(|it| (format!("GIT_{who}_{it}"), "test"))),
    );
    run(shell, b"").expect_success()
}

#[test]
fn an_agent_runs_the_programs_of_the_shell_that_added_it_and_only_gt_comes_first() {
    let mut town = Town::new(Mode::Tmux, "");
    // gt is installed as Homebrew does it, beside an old copy of a tool. Another program called gt comes earlier.
    town.install("gt", "echo some other gt");
    town.install("tool", "echo of the town");
    shell(
        &town,
        &format!(
            "mkdir brew venv; ln -s '{GT}' brew/gt; for it in brew venv; do echo \"echo of $it\" > $it/tool; chmod +x $it/tool; done"
        ),
    );
    town.binary = town.home.join("brew/gt");
    let script = "{ tool; gt --version; } > found.new; mv found.new found; exec sleep 600";
    town.configure(&agent("a", script));
    town.ok(&["up"]);
    assert_has(town.ok(&["service", "print"]), "/brew/gt");

    let mut add = town.command(&["agent", "add", "b", "--", "sh", "-c", script]);
    let venv = town.home.join("venv");
    add.env("PATH", format!("~/venv:{}", std::env::var("PATH").unwrap())).env("VIRTUAL_ENV", venv);
    assert_has(run(add, b"").err, "but not its VIRTUAL_ENV");
    for (name, tool) in [("a", "of the town"), ("b", "of venv")] {
        town.wait_for_text(&format!("agents/{name}/found"), "\n");
        assert_has(
            town.read(&format!("agents/{name}/found")),
            &format!("{tool}\ngt {}", env!("CARGO_PKG_VERSION")),
        );
    }
}

#[test]
fn a_cli_gets_its_flags_and_its_prompt_however_it_is_named() {
    let town = Town::new(Mode::Tmux, "");
    town.install("claude", r#"echo "$@" > arguments; exec sleep 600"#);
    town.ok(&["agent", "add", "a", "--prompt", "the task", "--runtime", "claude", "--", "--model", "opus"]);
    town.ok(&["agent", "add", "b", "--prompt", "the task", "--", "claude", "--model", "opus"]);
    town.ok(&["up"]);
    for name in ["a", "b"] {
        town.wait_for_text(&format!("agents/{name}/arguments"), "-- the task\n");
        assert!(town.read(&format!("agents/{name}/arguments")).starts_with("--model opus --plugin-dir"));
    }
}

#[test]
fn a_mistake_is_refused_and_changes_nothing() {
    let town = Town::new(Mode::Degraded, "");
    shell(&town, "mkdir shop; touch file");
    let cases: [(&[&str], &str); 9] = [
        (&["--dir", "~/shpo", "--", "true"], "/shop?"),
        (&["--dir", "file", "--", "true"], "is a file"),
        (&["--", "--model", "opus"], "add --runtime"),
        (&["--runtime", "claude", "--", "--resume=1"], "put --resume ID before"),
        (&["--runtime", "codex", "--", "resume", "1"], "put --resume ID before"),
        (&["--runtime", "claude", "--", "fix the tests"], "with --prompt"),
        (&["--resume", "1", "--", "true"], "name it with --runtime"),
        (&["--resume", "1", "--runtime", "claude"], "has no conversation \"1\""),
        (&["--worktree", "--dir", "shop", "--", "true"], "needs a git repository"),
    ];
    for (args, cause) in cases {
        assert_has(town.fails(&[&["agent", "add", "a"], args].concat()), cause);
    }
    assert_eq!(town.read("town.toml"), "");
    let warnings =
        town.gt(&["agent", "add", "a", "--prompt", "the task", "--", "no-such-wrapper", "claude"]).err;
    assert!(warnings.contains("only in $GT_PROMPT") && warnings.contains("a will not start"), "{warnings}");
}

#[test]
fn a_worktree_is_removed_with_its_agent_only_if_it_has_no_work() {
    let town = Town::new(Mode::Degraded, "");
    shell(
        &town,
        "git init -q -b main shop; cd shop; git config status.showUntrackedFiles no; mkdir web; \
                  echo .env > .gitignore; echo 1 > web/code; git add .; git update-index --add --cacheinfo 160000,$(printf %040d 1),web/sub; \
                  git commit -qm first; echo mine > web/code",
    );
    let add = |name: &str| town.ok(&["agent", "add", name, "--worktree", "--dir", "shop/web", "--", "true"]);
    let commit = "echo 2 > code; git commit -qam second";
    let cases = [
        ("edited", "echo 2 > code".into(), "not committed: web/code"),
        ("untracked", "touch new".into(), "not committed: web/new"),
        ("ignored", "touch .env".into(), "not committed: web/.env"),
        ("hidden", "git update-index --assume-unchanged code; echo 2 > code".into(), "changes to web/code"),
        ("submodule", "touch sub/notes".into(), "changes to web/sub"),
        (
            "stashed",
            "echo 2 > code; git rebase -q --autostash --root --exec false || true".into(),
            "rebase-merge",
        ),
        ("ref", "git update-ref refs/worktree/saved HEAD".into(), "refs/worktree/saved"),
        ("committed", commit.into(), "1 commit that no other branch has"),
        (
            "detached",
            "git checkout -q --detach; echo 3 > code; git commit -qam third; git checkout -q -".to_owned(),
            "1 commit",
        ),
    ];
    for (name, work, why) in cases {
        assert_has(add(name), "lacks your uncommitted changes");
        shell(&town, &format!("cd town/worktrees/{name}/web; {work}"));
        assert_has(town.ok(&["agent", "remove", name]), why);
        assert!(town.has(&format!("worktrees/{name}/web/code")));
    }

    assert_has(add("committed"), "the existing branch gt/agent-committed");
    assert_has(town.read("town.toml"), "/worktrees/committed/web\"");
    assert_eq!(town.read("../shop/web/code"), "mine\n");
    shell(&town, "cd shop; git stash -q; git merge -q gt/agent-committed");
    assert_has(town.ok(&["agent", "remove", "committed"]), "Removed its worktree");
    let left = shell(&town, "cd shop; git branch; git worktree list");
    assert!(
        left.contains("agent-edited") && !left.contains("committed") && !town.has("worktrees/committed"),
        "{left}"
    );
}

#[test]
fn a_pane_belongs_to_one_town_at_a_time() {
    let town = Town::up(Mode::Tmux, &agent("own", IDLE));
    let other = Town::new(Mode::Tmux, "");
    town.in_terminal("80", &["sleep", "600"]);
    let users = town.home.join(USERS_SOCKET).display().to_string();
    let adopt_at = |town: &Town, socket: &str, pane: &str| {
        town.gt(&["agent", "adopt", "a", "--pane", pane, "--socket", socket, "--runtime", "claude"])
    };
    let adopt = |town: &Town| adopt_at(town, &users, "%0");
    assert_has(
        adopt_at(&other, &town.socket(), text(&town.agent("own")["pane"])).expect_failure(),
        "another town's own tmux server",
    );
    adopt(&town).expect_success();
    let holder = format!("adopted by the town {}", town.root.display());
    assert_has(adopt(&other).expect_failure(), &holder);

    town.ok(&["down"]);
    for file in ["town.toml", "gt.db"] {
        fs::copy(town.root.join(file), other.root.join(file)).unwrap();
    }
    assert_has(other.ok(&["inspect", "a"]), &holder);
    town.ok(&["agent", "remove", "a"]);
    adopt(&other).expect_success();
}
