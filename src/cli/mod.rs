//! The command line: parse, call, print.

mod agent;
mod agent_list;
mod backup;
mod board;
mod boot;
mod chain;
mod daemon;
mod deacon;
mod demo;
mod doctor;
mod done;
mod escalate;
mod events;
mod examples;
mod fleet;
mod formula;
mod handoff;
mod health;
mod help;
mod hook;
mod input;
mod inspect;
mod mail;
mod merge;
mod nudge;
mod output;
mod pause;
mod rig;
mod rig_add;
mod runtime;
mod service;
mod session;
mod status;
mod table;
mod terminal;
mod town;
mod town_arg;
mod worker;

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Result, ensure};
use clap::{Args, CommandFactory, Parser, Subcommand};

use self::input::AgentArg;
use self::output::ExitStatus;
use self::terminal::PeekArgs;
use self::town_arg::TownArg;
use crate::agent::lifecycle::launcher;
use crate::notify::sender;
use crate::os::environment;
use crate::town::pause::PauseScope;
use crate::town::{Town, log};

/// A watchdog for unattended AI coding agents
#[derive(Parser)]
#[command(name = "gt", version)]
struct Cli {
    /// The town [default: $GT_ROOT, else the nearest folder with a town.toml, else ~/gt]
    #[arg(long, global = true, value_name = "DIR", display_order = 100)]
    town: Option<PathBuf>,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Make a town
    Init(town::InitArgs),
    /// Start the daemon, Boot, the Deacon and every agent, making the town if need be
    Up(town::UpArgs),
    /// Stop everything
    Down(town::DownArgs),
    /// Show what is true now
    #[command(alias = "stat")]
    Status(status::StatusArgs),
    /// Show what happened, and why
    Events(events::EventsArgs),
    /// Serve a live page of the town to a browser on this machine
    Board(board::BoardArgs),
    /// Check the machine and the town, and say how to mend what is wrong; exit 1 on an error
    Doctor(doctor::DoctorArgs),
    /// Have systemd or launchd keep the daemon alive, through logouts and reboots
    #[command(subcommand)]
    Service(service::ServiceCommand),
    /// Keep watching and alerting, but nudge, start, kill, claim and merge nothing
    Pause(pause::PauseArgs),
    /// End a pause
    Resume,
    /// Watch a temporary town recover from real crashes and hangs
    Demo,
    /// Add, adopt or remove an agent
    #[command(subcommand)]
    Agent(agent::AgentCommand),
    /// List, start and stop agents
    #[command(subcommand, alias = "sess")]
    Session(session::SessionCommand),
    /// Show an agent's terminal in this one (leave with Ctrl-b d)
    Attach(AgentArg),
    #[command(flatten)]
    Control(session::ControlCommand),
    /// Print an agent's latest output (`gt events` shows the town's log)
    #[command(visible_alias = "logs", arg_required_else_help = true)]
    Peek(PeekArgs),
    /// Show what an agent is doing, and the evidence for it
    Inspect(inspect::InspectArgs),
    /// Type a message to an agent, or queue it until that is safe
    Nudge(nudge::NudgeArgs),
    /// Send and read mail
    #[command(subcommand)]
    Mail(mail::MailCommand),
    /// Leave notes for this agent's successor, and have the daemon start it
    Handoff(handoff::HandoffArgs),
    /// Print this agent's role, and what its predecessor left
    Prime(hook::PrimeArgs),
    /// Wake an agent later, once
    Remind(nudge::RemindArgs),
    /// Bring something to the overseer, or review what has been
    Escalate(escalate::EscalateArgs),
    /// Add GitHub repositories, and see whether their base branches are safe to merge into
    #[command(subcommand, alias = "rigs")]
    Rig(rig::RigCommand),
    /// Merge a pull request if the gate is open; exit 1 if it is closed
    Merge(merge::MergeArgs),
    /// List, cancel and retry the workers, which take labelled issues to a merge
    #[command(subcommand, alias = "workers")]
    Worker(worker::WorkerCommand),
    /// Run the workers' steps on other machines, through NATS
    #[command(subcommand)]
    Fleet(fleet::FleetCommand),
    /// End the step of the worker that runs this
    Done(done::DoneArgs),
    /// Take, list and restore backups of the town's database
    #[command(subcommand, alias = "backups")]
    Backup(backup::BackupCommand),
    /// The first tier: starts what is dead, and spawns Boot every tick
    #[command(subcommand)]
    Daemon(daemon::DaemonCommand),
    /// The second tier: looks at the Deacon, decides once and exits
    #[command(subcommand)]
    Boot(boot::BootCommand),
    /// The third tier: patrols the agents and beats
    #[command(subcommand, alias = "dea")]
    Deacon(deacon::DeaconCommand),
    /// Show the steps of the patrol, the triage and a worker
    #[command(subcommand, alias = "formulas")]
    Formula(formula::FormulaCommand),
    /// Show how each agent CLI is launched and read
    #[command(subcommand, alias = "runtimes")]
    Runtime(runtime::RuntimeCommand),
    /// Print a completion script for a shell
    Completions { shell: clap_complete::Shell },
    /// What an agent's CLI runs as its turn goes by
    #[command(subcommand, hide = true)]
    Hook(hook::HookCommand),
    #[command(hide = true)]
    Launch(RunArgs),
    #[command(hide = true)]
    Keep(RunArgs),
    /// Sends the alerts that no daemon has. A patrol passes it to whichever `gt` is installed, so it can never change
    #[command(hide = true)]
    SendAlerts,
}

impl Command {
    /// Whether it only leaves a message in the store, and so works where the town's processes cannot be seen.
    fn only_writes(&self) -> bool {
        matches!(
            self,
            Command::Mail(_)
                | Command::Handoff(_)
                | Command::Prime(_)
                | Command::Hook(_)
                | Command::Remind(_)
                | Command::Escalate(_)
                | Command::Done(_)
                | Command::Worker(worker::WorkerCommand::Brief)
        )
    }

    /// Whether it chooses for itself where its log goes. The launcher has none, as it soon becomes another program.
    fn sets_up_its_own_log(&self) -> bool {
        matches!(
            self,
            Command::Daemon(daemon::DaemonCommand::Run { .. })
                | Command::Fleet(fleet::FleetCommand::Join(_) | fleet::FleetCommand::Link)
                | Command::Launch(_)
        )
    }

    /// Whether it would mislead or do harm from outside the town's pid namespace.
    fn needs_the_towns_processes(&self) -> bool {
        let needs_none = matches!(
            self,
            Command::Events(_)
                | Command::Pause(_)
                | Command::Resume
                | Command::Formula(_)
                | Command::Runtime(_)
                | Command::Init(_)
                | Command::Demo
                | Command::Completions { .. }
        );
        // The launcher checks for itself, and every restart waits for it.
        !needs_none && !self.only_writes() && !matches!(self, Command::Launch(_))
    }
}

/// A daemon passes these to whichever `gt` is installed now, so they can never change.
#[derive(Args)]
struct RunArgs {
    address: String,
    run: String,
}

/// Every restart waits for the launcher, and building the parser would take a quarter of its time.
fn as_launcher() -> Option<Cli> {
    let words =
        std::env::args_os().skip(1).map(|word| word.into_string().ok()).collect::<Option<Vec<_>>>()?;
    let [flag, town, command, address, run] = words.try_into().ok()?;
    let is_launch =
        flag == "--town" && command == "launch" && !address.starts_with('-') && !run.starts_with('-');
    is_launch.then(|| Cli { town: Some(town.into()), command: Command::Launch(RunArgs { address, run }) })
}

pub fn main() -> ExitCode {
    let cli = match as_launcher().map_or_else(Cli::try_parse, Ok) {
        Ok(cli) => cli,
        Err(version) if version.kind() == clap::error::ErrorKind::DisplayVersion => version.exit(),
        Err(error) => {
            // Only help needs the examples, and the hooks parse a command line on every turn.
            let _ = help::group_commands(examples::add_to(Cli::command()))
                .try_get_matches()
                .err()
                .as_ref()
                .unwrap_or(&error)
                .print();
            // Not clap's 2: `deacon health-check` uses that to say that an agent should be killed.
            return ExitCode::from(u8::from(error.use_stderr()));
        }
    };
    if !cli.command.sets_up_its_own_log() {
        log::warnings_to_daemon_log(cli.town.clone());
    }
    match dispatch(cli.command, &TownArg(cli.town)).and_then(|code| output::check_written().map(|()| code)) {
        Ok(code) => ExitCode::from(code),
        Err(error) => {
            output::complain("error", &format!("{error:#}"));
            ExitCode::FAILURE
        }
    }
}

/// An agent CLI runs some of our commands unasked, which must give it nothing more than they say.
fn check_agent_cli(command: &Command, town_arg: &TownArg) -> Result<()> {
    // Its rules match a command's first words, and another town's config could run anything.
    let is_named_first =
        std::env::args_os().nth(1).is_some_and(|word| word.as_encoded_bytes().starts_with(b"--town"));
    let own = || Town::locate(None).ok()?.canonicalize().ok();
    let is_another_town = town_arg.0.as_ref().is_some_and(|named| named.canonicalize().ok() != own());
    ensure!(
        is_named_first || !is_another_town,
        "an agent CLI must put another town first: gt --town DIR COMMAND"
    );
    ensure!(
        command.only_writes() || is_another_town || !environment::is_sandboxed(),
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
        Command::Merge(args) => return merge::run(args, town_arg),
        Command::Doctor(args) => return doctor::run(args, town_arg),
        Command::Board(args) => board::run(args, town_arg),
        Command::Service(command) => service::run(command, town_arg),
        Command::Worker(command) => worker::run(command, town_arg),
        Command::Fleet(command) => fleet::run(command, town_arg),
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
        Command::Peek(args) => terminal::peek(args, town_arg),
        Command::Inspect(args) => inspect::run(args, town_arg),
        Command::Prime(args) => hook::prime(args, town_arg),
        Command::Hook(command) => hook::hook(command, town_arg),
        Command::Runtime(command) => runtime::run(command, town_arg),
        Command::Nudge(args) => nudge::nudge(args, town_arg),
        Command::Handoff(args) => handoff::run(args, town_arg),
        Command::Remind(args) => nudge::remind(args, town_arg),
        Command::Escalate(args) => escalate::run(args, town_arg),
        Command::Daemon(command) => daemon::run(command, town_arg),
        Command::Boot(command) => boot::run(command, town_arg),
        Command::Formula(command) => formula::run(command, town_arg),
        Command::Completions { shell } => completions(shell),
        Command::Launch(args) => launcher::become_agent(&town_arg.town()?, &args.address, &args.run.into()),
        Command::Keep(args) => launcher::keep(&town_arg.town()?, &args.address, &args.run.into()),
    }?;
    Ok(0)
}

fn completions(shell: clap_complete::Shell) -> Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "gt", &mut script);
    output::raw_line(String::from_utf8(script)?.trim_end());
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_two_flags_collide() {
        Cli::command().debug_assert();
    }
}
