//! Signs that text typed to a plain command would do more than be read. Pure.

use std::path::Path;

const SHELLS: [&str; 11] = ["sh", "bash", "dash", "zsh", "fish", "ksh", "mksh", "ash", "csh", "tcsh", "nu"];
/// They pass keys on to a terminal that we cannot look into.
const RELAYS: [&str; 8] = ["ssh", "mosh-client", "telnet", "docker", "podman", "kubectl", "tmux", "screen"];

pub fn is_shell(words: &[String]) -> bool {
    let name = words.first().and_then(|program| program.rsplit('/').next());
    name.is_some_and(|name| SHELLS.contains(&name.trim_start_matches('-')))
}

/// Whether the process with this command line may run what is typed. A shell does, unless it was
/// given a script or `-c`.
pub fn may_run_input(words: &[String]) -> bool {
    let words =
        if words.first().is_some_and(|program| program.ends_with("busybox")) { &words[1..] } else { words };
    let Some((program, arguments)) = words.split_first() else { return false };
    let name = Path::new(program).file_name().and_then(|name| name.to_str()).unwrap_or_default();
    if !is_shell(words) {
        return RELAYS.contains(&name);
    }
    let mut arguments = arguments.iter().map(String::as_str);
    while let Some(argument) = arguments.next() {
        match argument {
            "--rcfile" | "--init-file" | "-o" | "+o" | "-O" | "+O" => drop(arguments.next()),
            long if long.starts_with("--") => {}
            flags if flags.starts_with(['-', '+']) && flags.contains('s') && !flags.contains('c') => {
                return true;
            }
            flags if flags.starts_with(['-', '+']) => {}
            _script_or_command => return false,
        }
    }
    true
}

/// Whether the unfinished line that the cursor is on asks something that Enter would answer.
pub fn is_question(line: &str) -> bool {
    let line = line.trim_end().to_lowercase();
    line.ends_with(['?', ':'])
        || ["? ", "y/n", "yes/no", "press enter", "any key"].iter().any(|sign| line.contains(sign))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_shell_runs_its_input_unless_it_has_a_script() {
        let runs = |line: &str| may_run_input(&line.split(' ').map(String::from).collect::<Vec<_>>());
        for line in
            ["bash", "-zsh", "/bin/sh -i", "bash --rcfile rc -o vi", "sh -s arg", "busybox sh", "ssh host"]
        {
            assert!(runs(line), "{line}");
        }
        for line in ["sh -c work", "bash -eu agent.sh", "cat"] {
            assert!(!runs(line), "{line}");
        }
    }

    #[test]
    fn a_prompt_or_a_progress_bar_is_no_question() {
        assert_eq!(
            ["Overwrite [Y/n]", "Password: ", "Sure? (yes)", "> ", "....."].map(is_question),
            [true, true, true, false, false]
        );
    }
}
