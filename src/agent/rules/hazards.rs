//! Detecting when text typed to a plain command would be run as code, or would answer a question. This module does no
//! I/O.

const SHELLS: [&str; 18] = [
    "sh", "bash", "rbash", "dash", "zsh", "fish", "ksh", "mksh", "oksh", "ash", "yash", "osh", "csh", "tcsh",
    "nu", "pwsh", "xonsh", "elvish",
];
/// Interpreters, which like shells run their input unless they are given a script.
const INTERPRETERS: [&str; 9] = ["python", "ipython", "node", "deno", "perl", "ruby", "irb", "lua", "tclsh"];
/// Programs that run their input whatever their arguments, or pass it to a terminal that `gt` cannot inspect.
const CONSOLES: [&str; 13] = [
    "ssh",
    "mosh-client",
    "telnet",
    "docker",
    "podman",
    "kubectl",
    "tmux",
    "screen",
    "psql",
    "mysql",
    "mariadb",
    "sqlite",
    "redis-cli",
];
/// The long options of shells that are known to take no value.
const LONG_SWITCHES: [&str; 7] =
    ["--login", "--noprofile", "--norc", "--posix", "--no-config", "--no-rcs", "--verbose"];

/// Returns a program's name without its folder, a login shell's `-` or a version number. It handles names such as
/// `-bash`, `/bin/zsh-5.9` and `python3.12`.
fn bare_name(program: &str) -> &str {
    let name = program.rsplit('/').next().unwrap_or_default().trim_start_matches('-');
    name.trim_end_matches("-static").trim_end_matches(|it: char| it.is_ascii_digit() || ".-".contains(it))
}

pub fn is_shell(words: &[String]) -> bool {
    words.first().is_some_and(|program| SHELLS.contains(&bare_name(program)))
}

/// Returns true if the process with this command line may run what is typed to it. A shell is assumed to, unless its
/// arguments prove that it was given a script or a command.
pub fn may_run_input(words: &[String]) -> bool {
    let words = if words.first().is_some_and(|program| bare_name(program) == "busybox") {
        &words[1..]
    } else {
        words
    };
    let Some((program, arguments)) = words.split_first() else { return false };
    match bare_name(program) {
        name if SHELLS.contains(&name) => !shell_has_script(name, arguments),
        name if INTERPRETERS.contains(&name) => !interpreter_has_script(name, arguments),
        name => CONSOLES.contains(&name),
    }
}

/// Returns true if `executable` is a shell that may run its input, even though it was started through a link or under
/// another name. Interpreters are not judged by their executable, because programs such as npm replace their whole
/// command line with a title.
pub fn is_renamed_shell(executable: &str, words: &[String]) -> bool {
    let name = bare_name(executable);
    SHELLS.contains(&name) && !shell_has_script(name, words.get(1..).unwrap_or_default())
}

fn shell_has_script(shell: &str, arguments: &[String]) -> bool {
    // These options take a value wherever they stand in a cluster, as `o` does in `-uo pipefail`.
    let takes_value = match shell {
        "fish" => "CdDfop",
        "ksh" | "mksh" | "oksh" => "oRT",
        "nu" | "pwsh" | "xonsh" | "elvish" => "abdefghijklmnopqrstuvwxyzDEIW",
        _ => "oO",
    };
    let mut arguments = arguments.iter().map(String::as_str);
    while let Some(argument) = arguments.next() {
        match argument {
            "-" | "--" => return arguments.next().is_some_and(is_script),
            long if long.starts_with("--command") => return true,
            long if long.starts_with("--") && (long.contains('=') || LONG_SWITCHES.contains(&long)) => {}
            // The next word may be this option's value, so it does not prove that there is a script.
            long if long.starts_with("--") => drop(arguments.next()),
            flags if flags.starts_with('-') && flags.contains('s') => return false,
            flags if flags.starts_with(['-', '+']) => {
                let values = flags.chars().filter(|flag| takes_value.contains(*flag)).count();
                arguments.by_ref().take(values).for_each(drop);
            }
            script_or_command => return is_script(script_or_command),
        }
    }
    false
}

fn interpreter_has_script(interpreter: &str, arguments: &[String]) -> bool {
    // To perl and ruby, `-i` means editing in place.
    let stays_interactive = |flag: &String| {
        flag == "--interactive" || (flag.starts_with('-') && !flag.starts_with("--") && flag.ends_with('i'))
    };
    let flags = arguments.iter().take_while(|word| word.starts_with('-') && *word != "-");
    let script = arguments.get(flags.clone().count());
    (["perl", "ruby"].contains(&interpreter) || !flags.clone().any(stays_interactive))
        && script.is_some_and(|script| is_script(script) && script != "repl")
}

/// Returns true unless the operand is another name for the terminal or standard input.
fn is_script(operand: &str) -> bool {
    !["-", "/dev/stdin", "/dev/tty", "/dev/fd/0", "/proc/self/fd/0"].contains(&operand)
}

/// Returns true if `line`, the unfinished line that the cursor is on, asks something that Enter would answer.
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
        for line in [
            "bash",
            "-zsh",
            "/bin/sh -i",
            "bash --rcfile rc -o vi",
            "sh -s arg",
            "busybox sh",
            "ssh host",
            "bash -uo pipefail",
            "bash -euxo pipefail",
            "bash -ou pipefail",
            "bash -oO vi extglob",
            "bash +eo history",
            "bash -iO extglob",
            "bash --",
            "bash -",
            "bash /dev/stdin",
            "sh -sc work",
            "zsh --emulate sh",
            "zsh-5.9 -f",
            "fish -C setup",
            "fish --init-command setup",
            "rbash",
            "ksh93",
            "nu -e setup",
            "python3.12",
            "python3 -u",
            "python3 -ui agent.py",
            "node",
            "deno repl",
            "sqlite3 shop.db",
            "psql shop",
        ] {
            assert!(runs(line), "{line}");
        }
        for line in [
            "sh -c work",
            "bash -eu agent.sh",
            "cat",
            "bash -euo pipefail agent.sh",
            "bash -euo pipefail -c work",
            "bash -lc work",
            "bash --norc agent.sh",
            "sh -- agent.sh",
            "bash agent.sh -s",
            "fish -c work",
            "python3 -u agent.py -i",
            "python3 -m http.server",
            "perl -pi edit.pl",
            "node server.js",
            "sha256sum",
        ] {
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
