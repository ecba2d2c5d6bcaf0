//! The examples at the end of each `--help`. A line of examples.txt is a command, then ` | ` and a remark if it needs one.

use clap::Command;

const EXAMPLES: &str = include_str!("examples.txt");
const OF_GT: &str = "Examples:
  gt demo                             watch the chain recover from crashes and hangs
  gt agent add shop --runtime claude  keep Claude Code under watch
  gt up                               start watching
  gt service install                  go on through logouts and reboots
  gt events --since 8h                read the night's story
  gt board                            see it all in a browser";
const MOST_SHOWN: usize = 6;

pub fn add_to(gt: Command) -> Command {
    gt.after_help(OF_GT).mut_subcommands(|command| add_below("gt", command))
}

fn add_below(above: &str, command: Command) -> Command {
    let path = format!("{above} {}", command.get_name());
    let is_its =
        |line: &&str| line.strip_prefix(&path).is_some_and(|rest| rest.is_empty() || rest.starts_with(' '));
    let lines = EXAMPLES.lines().filter(is_its).take(MOST_SHOWN).map(|line| line.replace(" | ", "  # "));
    let command = command.mut_subcommands(|below| add_below(&path, below));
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
            commands.extend(command.get_subcommands().filter(|below| !below.is_hide_set()).cloned());
        }
    }

    #[test]
    fn every_example_is_a_valid_command_line() {
        let of_gt = OF_GT.lines().skip(1).filter_map(|line| line.trim().split("  ").next());
        for example in EXAMPLES.lines().filter_map(|line| line.split(" | ").next()).chain(of_gt) {
            if let Err(error) = Cli::try_parse_from(shlex::split(example).unwrap()) {
                panic!("{example}: {error}");
            }
        }
    }
}
