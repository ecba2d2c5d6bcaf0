//! The examples at the end of each `--help`.
//!
//! Each line of examples.txt is a command, optionally followed by ` | ` and a remark.

use clap::Command;

const EXAMPLES: &str = include_str!("examples.txt");
/// The examples of `gt --help` itself.
const TOP_LEVEL_EXAMPLES: &str = "Examples:
  gt demo                             watch a town recover from crashes and hangs
  gt agent add shop --runtime claude  add Claude Code as an agent named shop
  gt up                               start the agents and keep them running
  gt service install                  start the town again after a reboot
  gt events --since 8h                summarise the last 8 hours
  gt board                            serve a live dashboard for your browser";
/// The most examples that one command's help shows.
const MAX_EXAMPLES: usize = 6;

/// Adds the examples to the help of `gt` and of all its subcommands.
pub fn add_to(gt: Command) -> Command {
    gt.after_help(TOP_LEVEL_EXAMPLES).mut_subcommands(|command| add_to_subcommand("gt", command))
}

/// Adds the examples to `command` and its subcommands. `parent_path` is the words before its name, such as `gt mail`.
fn add_to_subcommand(parent_path: &str, command: Command) -> Command {
    let path = format!("{parent_path} {}", command.get_name());
    let is_for_command =
        |line: &&str| line.strip_prefix(&path).is_some_and(|rest| rest.is_empty() || rest.starts_with(' '));
    let lines =
        EXAMPLES.lines().filter(is_for_command).take(MAX_EXAMPLES).map(|line| line.replace(" | ", "  # "));
    let command = command.mut_subcommands(|subcommand| add_to_subcommand(&path, subcommand));
    match &Vec::from_iter(lines)[..] {
        [] => command,
        [one] => command.after_help(format!("Example:\n  {one}")),
        several => command.after_help(format!("Examples:\n  {}", several.join("\n  "))),
    }
}

#[cfg(test)]
mod tests {
    use clap::{CommandFactory, Parser};

    use super::*;
    use crate::cli::Cli;

    #[test]
    fn every_command_has_an_example() {
        let mut commands = vec![add_to(Cli::command())];
        while let Some(command) = commands.pop() {
            assert!(command.get_after_help().is_some(), "{} has none", command.get_name());
            commands
                .extend(command.get_subcommands().filter(|subcommand| !subcommand.is_hide_set()).cloned());
        }
    }

    #[test]
    fn every_example_is_a_valid_command_line() {
        let top_level = TOP_LEVEL_EXAMPLES.lines().skip(1).filter_map(|line| line.trim().split("  ").next());
        for example in EXAMPLES.lines().filter_map(|line| line.split(" | ").next()).chain(top_level) {
            if let Err(error) = Cli::try_parse_from(shlex::split(example).unwrap()) {
                panic!("{example}: {error}");
            }
        }
    }
}
