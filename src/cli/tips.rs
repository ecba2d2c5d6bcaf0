//! Tips for the command lines that newcomers guess and that `gt` does not have.

/// The start of each guessed command line, in which `*` stands for any one word, and the tip for it. The first entry
/// that matches is used.
const TIPS: &[(&[&str], &str)] = &[
    (&["list", "ls", "ps", "agents", "agent status"], "`gt status` or `gt agent list` shows the agents"),
    (&["watch"], "`gt status --watch` keeps the status up to date"),
    (&["add", "new", "create", "run"], "`gt agent add NAME --runtime claude` adds an agent"),
    (&["remove", "rm", "delete"], "`gt agent remove NAME` removes an agent"),
    (&["kill"], "`gt stop AGENT` stops an agent, and `gt session kill AGENT` makes it restart at once"),
    (&["stop all", "stop --all"], "`gt down` stops everything"),
    (
        &["start all", "start --all", "restart all", "restart --all"],
        "`gt down` stops everything, and `gt up` starts it",
    ),
    (&["up *", "resume *"], "this command is for the whole town; `gt start AGENT` starts one agent"),
    (&["down *", "pause *"], "this command is for the whole town; `gt stop AGENT` stops one agent"),
    (&["logs daemon"], "`gt daemon logs` prints the daemon's log"),
    (
        &["log", "tail", "agent logs", "logs -f", "logs * -f", "logs --follow", "logs * --follow"],
        "`gt peek AGENT` prints an agent's output, `gt attach AGENT` shows it live, and `gt events -f` follows the town",
    ),
    (&["events *"], "`gt events --agent AGENT` shows one agent's events"),
    (&["show", "agent show"], "`gt inspect AGENT` shows one agent in detail"),
    (&["send", "tell", "nudge * * *"], "`gt nudge AGENT 'a message in quotes'` types a message to an agent"),
    (&["alerts", "alert"], "`gt escalate list` shows the alerts"),
    (&["inbox", "mail list", "mail ls"], "`gt mail inbox` lists your messages"),
    (&["budget", "budgets"], "`gt usage` shows the budgets, which you set under [budget] in town.toml"),
    (&["queue", "todo"], "`gt task add AGENT 'what to do'` queues work for an agent"),
    (&["version"], "`gt --version` prints the version"),
];

/// Returns the tip for this process's command line, which has been refused, if it is a known guess.
pub fn for_own_command_line() -> Option<&'static str> {
    let mut arguments = std::env::args_os().skip(1).map(|word| word.to_string_lossy().into_owned());
    let mut words = Vec::new();
    while let Some(word) = arguments.next() {
        if word == "--town" {
            arguments.next();
        } else if !word.starts_with("--town=") {
            words.push(word);
        }
    }
    find(&words)
}

fn find(words: &[impl AsRef<str>]) -> Option<&'static str> {
    let matches = |guess: &&str| {
        let mut words = words.iter().map(AsRef::as_ref);
        guess.split(' ').all(|wanted| {
            words.next().is_some_and(|word| word == wanted || (wanted == "*" && !word.starts_with('-')))
        })
    };
    TIPS.iter().find(|(guesses, _)| guesses.iter().any(matches)).map(|(_, tip)| *tip)
}

#[cfg(test)]
mod tests {
    use clap::Parser;

    use super::*;
    use crate::cli::Cli;

    #[test]
    fn a_guess_gets_its_tip_and_a_real_command_gets_none() {
        let tip = |line: &str| find(&Vec::from_iter(line.split(' ')));
        for (guess, command) in [
            ("rm shop", "gt agent remove"),
            ("down shop", "gt stop"),
            ("logs shop -f", "gt attach"),
            ("nudge shop hello there", "in quotes"),
        ] {
            assert!(tip(guess).is_some_and(|tip| tip.contains(command)), "{guess}");
        }
        for line in ["down", "down --frce", "logs shop", "nudge shop hello", "stop allies"] {
            assert_eq!(tip(line), None, "{line}");
        }
    }

    #[test]
    fn every_command_in_a_tip_exists() {
        for command in TIPS.iter().flat_map(|(_, tip)| tip.split('`').skip(1).step_by(2)) {
            if let Err(error) = Cli::try_parse_from(shlex::split(command).unwrap()) {
                assert!(!error.use_stderr(), "{command}: {error}");
            }
        }
    }
}
