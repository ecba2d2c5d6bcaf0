//! The command line: it parses the arguments, calls the rest of the crate, and prints the result.
//!
//! In this folder, the doc comments on clap's commands and arguments are the text of `--help`. The first paragraph is
//! the summary, and `--help` adds any others. Give every command a summary of its own, or clap shows the doc comment
//! of a type that the command contains.

mod chain;
mod commands;
mod examples;
mod help;
mod input;
mod output;
#[cfg(test)]
mod prompt_tests;
mod remote;
mod since;
mod table;
mod tips;
mod town_arg;

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Result, ensure};
use clap::{CommandFactory, Parser};

use self::commands::{
    Command, RunArgs, agent, answer, backup, board, boot, daemon, deacon, demo, doctor, done, escalate,
    events, fleet, formula, handoff, hook, inspect, mail, merge, notify, nudge, pause, reference, refinery,
    rig, runtime, service, session, status, status_line, task, terminal, town, usage, worker,
};
use self::output::ExitStatus;
use self::town_arg::TownArg;
use crate::agent::lifecycle::launcher;
use crate::agent::model::lookup::UnknownName;
use crate::notify::sender;
use crate::os::{environment, free_space};
use crate::town::pause::PauseScope;
use crate::town::{Town, log};

/// A watchdog for unattended AI coding agents. gt keeps agents such as Claude Code
/// running, restarts them when they crash, and alerts you when one needs you.
/// A "town" is one installation of gt: a folder (~/gt by default) with a town.toml
/// and a database, together with the agents that belong to it.
#[derive(Parser)]
#[command(name = "gt", version, verbatim_doc_comment)]
struct Cli {
    /// The town's folder [default: $GT_ROOT, else the nearest folder with a town.toml, else ~/gt]
    #[arg(long, global = true, value_name = "DIR", display_order = 100)]
    town: Option<PathBuf>,
    #[command(subcommand)]
    command: Command,
}

/// Parses `gt --town DIR launch ADDRESS RUN` without clap, and returns `None` for any other command line. Every
/// restart waits for the launcher, and building clap's parser would take a quarter of the launcher's time.
fn parse_launch_command() -> Option<Cli> {
    let words =
        std::env::args_os().skip(1).map(|word| word.into_string().ok()).collect::<Option<Vec<_>>>()?;
    let [flag, town, command, address, run] = words.try_into().ok()?;
    let is_launch =
        flag == "--town" && command == "launch" && !address.starts_with('-') && !run.starts_with('-');
    is_launch.then(|| Cli { town: Some(town.into()), command: Command::Launch(RunArgs { address, run }) })
}

/// Runs the command that the process's arguments name, and returns its exit code.
pub fn main() -> ExitCode {
    let cli = match parse_launch_command().map_or_else(Cli::try_parse, Ok) {
        Ok(cli) => cli,
        Err(version) if version.kind() == clap::error::ErrorKind::DisplayVersion => version.exit(),
        Err(error) => {
            print_help_or_usage_error(&error);
            // A usage error exits 1 instead of clap's 2, because `deacon health-check` exits 2 to say that an agent
            // should be killed.
            return ExitCode::from(u8::from(error.use_stderr()));
        }
    };
    if !cli.command.sets_up_its_own_log() {
        log::warnings_to_daemon_log(cli.town.clone());
    }
    let town_arg = TownArg(cli.town);
    match dispatch(cli.command, &town_arg).and_then(|code| output::check_written().map(|()| code)) {
        Ok(code) => ExitCode::from(code),
        Err(error) => {
            output::print_to_stderr("error", &format!("{error:#}"));
            if let Some(root) = full_disk_behind(&error, &town_arg) {
                output::print_to_stderr("tip", &format!("the disk that holds {} is full", root.display()));
            }
            if let Some(unknown) = error.downcast_ref::<UnknownName>()
                && let Ok(context) = town_arg.context()
            {
                remote::tip(&context, &unknown.given).inspect(|tip| output::print_to_stderr("tip", tip));
            }
            tips::for_own_command_line().inspect(|tip| output::print_to_stderr("tip", tip));
            ExitCode::FAILURE
        }
    }
}

/// Returns the town's folder if `error` comes from a file or the database, and the town's disk is full. SQLite often
/// calls that only an I/O error.
fn full_disk_behind(error: &anyhow::Error, town_arg: &TownArg) -> Option<PathBuf> {
    error.chain().find(|cause| cause.is::<std::io::Error>() || cause.is::<rusqlite::Error>())?;
    town_arg.root().ok().filter(|root| free_space::is_full(root))
}

/// Prints what clap has to say about a command line that it did not accept. For a known guess, our tip replaces
/// clap's suggestions, which go only by spelling.
fn print_help_or_usage_error(error: &clap::Error) {
    if let Some(tip) = tips::for_own_command_line().filter(|_| error.use_stderr()) {
        let message = error.to_string();
        output::print_to_stderr(
            "error",
            message.lines().next().unwrap_or_default().trim_start_matches("error: "),
        );
        return output::print_to_stderr("tip", tip);
    }
    // The examples and groups are added only here, where help may be printed. Hooks parse a command line on every
    // turn, so the usual path must stay fast.
    let with_full_help = help::group_commands(examples::add_to(Cli::command())).try_get_matches();
    let _ = with_full_help.as_ref().err().unwrap_or(error).print();
}

/// Refuses a command that an agent CLI must not run in this form, or cannot run from its sandbox.
///
/// An agent CLI may run some `gt` commands without asking for approval. That permission must not let it do more than
/// those commands say.
fn check_agent_cli(command: &Command, town_arg: &TownArg) -> Result<()> {
    // The CLI's permission rules match a command's first words, and another town's config could run anything. Putting
    // `--town` first keeps those rules from matching.
    let is_town_flag_first =
        std::env::args_os().nth(1).is_some_and(|word| word.as_encoded_bytes().starts_with(b"--town"));
    let own_town = || Town::locate(None).ok()?.canonicalize().ok();
    let is_another_town = town_arg.0.as_ref().is_some_and(|named| named.canonicalize().ok() != own_town());
    ensure!(
        is_town_flag_first || !is_another_town,
        "an agent CLI must put another town first: gt --town DIR COMMAND"
    );
    ensure!(
        command.only_stores_a_message() || is_another_town || !environment::is_sandboxed(),
        "this is running in a sandbox, where gt cannot see the town's processes; run it outside the sandbox"
    );
    Ok(())
}

fn dispatch(command: Command, town_arg: &TownArg) -> Result<ExitStatus> {
    if environment::is_under_agent_cli() {
        check_agent_cli(&command, town_arg)?;
    }
    if command.needs_the_towns_processes()
        && let Ok(town) = town_arg.town()
    {
        town.check_namespace()?;
    }
    match command {
        Command::Mail(command) => return mail::run(command, town_arg),
        Command::Deacon(command) => return deacon::run(command, town_arg),
        Command::Rig(command) => return rig::run(command, town_arg),
        Command::Refinery(args) => return refinery::run(args, town_arg),
        Command::Merge(args) => return merge::run(args, town_arg),
        Command::Doctor(args) => return doctor::run(args, town_arg),
        Command::Notify(command) => return notify::run(command, town_arg),
        Command::Board(args) => board::run(args, town_arg),
        Command::Service(command) => service::run(command, town_arg),
        Command::Worker(command) => worker::run(command, town_arg),
        Command::Fleet(command) => fleet::run(command, town_arg),
        Command::Task(command) => task::run(command, town_arg),
        Command::Usage(args) => usage::run(args, town_arg),
        Command::Done(args) => done::done(args, town_arg),
        Command::Backup(command) => backup::run(command, town_arg),
        Command::SendAlerts => sender::run(&town_arg.context()?),
        Command::Init(args) => town::init(args, town_arg),
        Command::Up(args) => town::up(args, town_arg),
        Command::Down(args) => town::down(args, town_arg),
        Command::Status(args) => status::run(args, town_arg),
        Command::Events(args) => events::run(args, town_arg),
        Command::Pause(args) => pause::pause(PauseScope::Town, args, town_arg),
        Command::Resume => pause::resume(PauseScope::Town, town_arg),
        Command::Demo => demo::run(),
        Command::Agent(command) => agent::run(command, town_arg),
        Command::Control(command) => session::control(command, town_arg),
        Command::Session(command) => session::run(command, town_arg),
        Command::Attach(target) => terminal::attach(&town_arg.context()?, &target.agent),
        Command::Tmux(command) => status_line::run(command, town_arg),
        Command::Peek(args) => terminal::peek(args, town_arg),
        Command::Inspect(args) => inspect::run(args, town_arg),
        Command::Prime(args) => hook::prime(args, town_arg),
        Command::Hook(command) => hook::hook(command, town_arg),
        Command::Runtime(command) => return runtime::run(command, town_arg),
        Command::Answer(args) => answer::run(args, town_arg),
        Command::Nudge(args) => nudge::nudge(args, town_arg),
        Command::Handoff(args) => handoff::run(args, town_arg),
        Command::Remind(args) => nudge::remind(args, town_arg),
        Command::Escalate(args) => escalate::run(args, town_arg),
        Command::Daemon(command) => daemon::run(command, town_arg),
        Command::Boot(command) => boot::run(command, town_arg),
        Command::Formula(command) => formula::run(command, town_arg),
        Command::Completions { shell } => reference::completions(Cli::command(), shell),
        Command::Man { dir } => reference::man_pages(examples::add_to(Cli::command()), &dir),
        Command::Launch(args) => launcher::become_agent(&town_arg.town()?, &args.address, &args.run.into()),
        Command::Keep(args) => launcher::keep(&town_arg.town()?, &args.address, &args.run.into()),
    }?;
    Ok(0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_two_flags_collide() {
        Cli::command().debug_assert();
    }
}
