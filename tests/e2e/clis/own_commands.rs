//! Tests that a role's own `gt` commands run without an approval, and that nothing else runs with them.

use serde_json::json;

use super::lab::*;
use crate::harness::*;

with_all_clis!(usually codex: ordinary_notes_need_no_approval_and_nothing_rides_along);

mod long {
    use super::*;

    with_all_clis!(a_headless_run_passes_the_same_notes);
    with_each_cli!(the_users_settings_and_shell_do_not_hide_gt);

    fn a_headless_run_passes_the_same_notes(cli: Cli) {
        pass_notes(cli, Mode::Degraded);
    }

    fn the_users_settings_and_shell_do_not_hide_gt(cli: Cli) {
        let lab = Lab::new(cli, Mode::Tmux);
        match cli {
            Cli::Claude => lab.write("../.bashrc", "alias gt='git tag'\n"),
            Cli::Codex => {
                lab.write("../.bash_profile", "PATH=/usr/bin:/bin\n");
                lab.write_cli_setting("features.shell_snapshot = false");
            }
            _ => lab.write_cli_setting(r#""tools": {"allowed": ["run_shell_command(git)"]}"#),
        }
        lab.play(
            "Report",
            json!(["gt down --help", "gt mail send overseer -s Arrived"].map(|it| cli.gt_step(it))),
        );
        lab.start("prompt = 'Report'\n");
        lab.await_alert("Arrived");
        assert!(!lab.screen("a").contains("Hook failed"));
    }
}

/// A note with everything that makes a CLI ask for an approval.
const NOTE: &str = "Done.\n\n## It's `cargo test` > 3\n- costs $5, \"$(id)\" & {a,b} | c; \\d!\n# é";
/// `NOTE` in a shell's single quotes.
pub const QUOTED_NOTE: &str =
    "'Done.\n\n## It'\\''s `cargo test` > 3\n- costs $5, \"$(id)\" & {a,b} | c; \\d!\n# é'";

fn ordinary_notes_need_no_approval_and_nothing_rides_along(cli: Cli) {
    pass_notes(cli, Mode::Tmux);
}

fn pass_notes(cli: Cli, mode: Mode) {
    let lab = Lab::new(cli, mode);
    let escaped = String::from_iter(
        NOTE.chars().map(|it| format!("{}{it}", if "`$\"\\".contains(it) { "\\" } else { "" })),
    );
    let mut spellings = vec![
        format!("-m {QUOTED_NOTE}"),
        format!("-m \"{escaped}\""),
        format!("-m \"$(cat <<'EOF'\n{NOTE}\nEOF\n)\""),
        format!("--stdin <<'EOF'\n{NOTE}\nEOF"),
    ];
    // Without a terminal, Qwen's own rules decide, and they refuse a here-document.
    spellings.retain(|it| (cli, mode) != (Cli::Qwen, Mode::Degraded) || !it.starts_with("--stdin"));
    let rode = lab.home.join("rode").display().to_string();
    let mixed = [
        format!("gt status; touch {rode}"),
        format!("gt mail send overseer -s mixed -m \"see `touch {rode}`\""),
        format!("gt status > {rode}"),
    ];
    // pi asks for no approvals, so it runs whatever it is given.
    let mixed = mixed.into_iter().filter(|_| cli != Cli::Pi);
    let sends = spellings
        .iter()
        .enumerate()
        .map(|(index, it)| format!("gt mail send overseer -s 'note {index}' {it}"));
    // Codex's rules let this one out of the sandbox although the model does not ask for that.
    let handoff = format!("gt handoff -s 'Half done' -m {QUOTED_NOTE}");
    let steps = sends.chain(mixed).map(|it| cli.gt_step(&it)).chain([cli.shell_step(&handoff)]);
    lab.play("Write it up", json!(Vec::from_iter(steps)));
    lab.play("taking over", json!([]));
    lab.start("prompt = 'Write it up'\n");

    assert_has(text(&lab.await_prompt("taking over")["body"]), "## It's `cargo test`");
    let bodies =
        Vec::from_iter(lab.inbox("overseer").iter().map(|mail| text(&mail["body"]).trim_end().to_owned()));
    assert_eq!(bodies, vec![NOTE; spellings.len()]);
    assert!(!lab.home.join("rode").exists());
    assert_eq!(lab.events("agent.approval").len(), 0);
}
