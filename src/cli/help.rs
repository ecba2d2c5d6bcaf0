//! The list of commands in `gt --help`, in groups by who runs them.

use clap::Command;

/// Each group's heading and its commands, in the order that they are shown.
const GROUPS: [(&str, &str); 4] = [
    (
        "Daily use",
        "up down status events usage board doctor agent task start stop restart attach peek inspect nudge answer mail escalate notify pause \
         resume service demo init",
    ),
    ("Repositories", "rig worker merge fleet"),
    ("Run by agents", "handoff remind prime done refinery"),
    ("Internals", "session daemon boot deacon backup formula runtime completions man"),
];

/// Replaces clap's one long list of commands with the groups.
pub fn group_commands(gt: Command) -> Command {
    let groups = String::from_iter(GROUPS.map(|(heading, names)| render_group(&gt, heading, names)));
    let style = *gt.get_styles().get_header();
    gt.help_template(format!(
        "{{about-with-newline}}\n{{usage-heading}} {{usage}}\n\n{groups}\
         {style}Options:{style:#}\n{{options}}{{after-help}}"
    ))
}

/// Renders one group under its heading. Clap lays the group out as the commands of an empty parent, so that it is
/// aligned and wrapped like all other help.
fn render_group(gt: &Command, heading: &str, names: &str) -> String {
    let commands = names.split_whitespace().filter_map(|name| gt.find_subcommand(name));
    let in_order = commands.enumerate().map(|(place, command)| command.clone().display_order(place));
    let mut parent =
        Command::new("gt").subcommands(in_order).disable_help_subcommand(true).help_template("{subcommands}");
    let style = gt.get_styles().get_header();
    format!("{style}{heading}:{style:#}\n{}\n", parent.render_help().ansi())
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    use super::*;
    use crate::cli::Cli;

    #[test]
    fn every_command_is_in_exactly_one_group() {
        let gt = Cli::command();
        let mut shown =
            Vec::from_iter(gt.get_subcommands().filter(|it| !it.is_hide_set()).map(Command::get_name));
        let mut grouped = Vec::from_iter(GROUPS.iter().flat_map(|(_, names)| names.split_whitespace()));
        shown.sort_unstable();
        grouped.sort_unstable();
        assert_eq!(grouped, shown);
    }
}
