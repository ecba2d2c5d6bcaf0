//! The commands of `gt`. Each child module holds one command, or a few that belong together.

pub mod agent;
mod agent_add;
mod agent_list;
pub mod answer;
pub mod backup;
pub mod board;
pub mod boot;
pub mod daemon;
pub mod deacon;
pub mod demo;
pub mod doctor;
pub mod done;
pub mod escalate;
pub mod events;
pub mod fleet;
pub mod formula;
pub mod handoff;
mod health;
pub mod hook;
pub mod inspect;
pub mod mail;
pub mod merge;
pub mod notify;
pub mod nudge;
mod orphans;
pub mod pause;
pub mod reference;
pub mod refinery;
pub mod rig;
mod rig_add;
mod rig_check;
pub mod runtime;
pub mod service;
pub mod session;
pub mod status;
pub mod status_line;
pub mod task;
mod task_add;
pub mod terminal;
pub mod town;
pub mod usage;
pub mod worker;

use clap::{Args, Subcommand};

use self::terminal::PeekArgs;
use super::input::AgentArg;

#[derive(Subcommand)]
pub enum Command {
    /// Create a town without starting it
    ///
    /// A town is a folder that holds gt's config file (town.toml) and its database. An existing town is left
    /// unchanged.
    Init(town::InitArgs),
    /// Start the town and its agents, creating the town if needed
    ///
    /// This starts the agents in town.toml and the processes that supervise them (the daemon, Boot and the Deacon),
    /// and then prints the status. Agents that you stopped stay stopped, unless you pass --restore.
    Up(town::UpArgs),
    /// Stop the town and all of its agents
    ///
    /// This stops the daemon, every agent with its child processes, and the town's tmux server. It works even if the
    /// config or the database is broken.
    Down(town::DownArgs),
    /// Show the state of every agent, and anything that needs you
    #[command(alias = "stat")]
    Status(status::StatusArgs),
    /// Show the log of what happened in the town, and why
    Events(events::EventsArgs),
    /// Show the tokens that agents have used, and their estimated cost
    ///
    /// The counts come from the agents' transcripts, and the cost is an estimate at API prices. To limit spending, add
    /// `[budget]` with `usd = 50` to town.toml.
    #[command(aliases = ["cost", "costs"])]
    Usage(usage::UsageArgs),
    /// Queue work for an agent, to be done one task after another
    #[command(subcommand, alias = "tasks")]
    Task(task::TaskCommand),
    /// Open a live dashboard in a browser or on your phone
    ///
    /// This prints a URL that contains an access token, and serves the page until you press Ctrl-C. With `listen` under
    /// [board] in town.toml, the daemon keeps the board running, and this only prints its URL.
    Board(board::BoardArgs),
    /// Check the machine and the town, and say how to fix any problems
    ///
    /// Exits 1 if it finds an error.
    Doctor(doctor::DoctorArgs),
    /// Keep the town running, and start it again after a reboot
    ///
    /// The service is a systemd unit or a launchd job that keeps the town's daemon alive. A launchd job runs only while
    /// you are logged in.
    #[command(subcommand)]
    Service(service::ServiceCommand),
    /// Suspend gt's automatic actions, but keep watching and alerting
    ///
    /// Until `gt resume`, gt does not nudge, start or kill agents, claim issues or merge pull requests. Running
    /// agents keep running. Your own commands still work, except for `gt merge`.
    Pause(pause::PauseArgs),
    /// Resume automatic actions after `gt pause`
    Resume,
    /// Watch a temporary town recover from real crashes and hangs
    ///
    /// The demo's agents are shell scripts, so it calls no model. The town is removed at the end.
    Demo,
    /// Add, adopt, list or remove agents
    ///
    /// An agent is a program that gt keeps running. It is either an agent CLI such as Claude Code, whose screen gt
    /// can read, or a plain command.
    #[command(subcommand)]
    Agent(agent::AgentCommand),
    /// Control agents' tmux sessions: list, start, stop, kill, attach
    #[command(subcommand, alias = "sess")]
    Session(session::SessionCommand),
    /// Open an agent's terminal (press Ctrl-b d to leave it)
    ///
    /// The status line shows which agents need you, and Ctrl-b g goes to the next of them. If your tmux.conf sets
    /// another prefix, press that instead of Ctrl-b. Inside another tmux, press the prefix twice.
    Attach(AgentArg),
    #[command(flatten)]
    Control(session::ControlCommand),
    /// Print an agent's latest output (`gt events` shows the town's log)
    #[command(visible_alias = "logs", arg_required_else_help = true)]
    Peek(PeekArgs),
    /// Show an agent's state in detail, and how gt determined it
    ///
    /// This also shows the agent's memory use, the files of its current run, and its latest events.
    Inspect(inspect::InspectArgs),
    /// Type a message into an agent's terminal, once that is safe
    ///
    /// If the message cannot be typed now, gt queues it or delivers it as mail, and tells you which it did.
    Nudge(nudge::NudgeArgs),
    /// Answer an agent's approval, plan or question without attaching
    ///
    /// gt presses one key, and only if the question that you have read is still the open one and nobody is typing in
    /// that terminal. Only a person may do this. Exits 1 if nothing was pressed.
    Answer(answer::AnswerArgs),
    /// Send and read messages between you and the agents (not email)
    ///
    /// You and every agent have a mailbox in the town's database. Your address is `overseer`. When an agent runs
    /// these commands, they use that agent's mailbox.
    #[command(subcommand)]
    Mail(mail::MailCommand),
    /// Save an agent's notes, and restart it with a fresh context
    ///
    /// The daemon replaces the agent's current run, and the next run receives the notes. An agent CLI gets them
    /// through its hooks. A plain command must run `gt mail check --inject` when it starts.
    Handoff(handoff::HandoffArgs),
    /// Print the calling agent's role prompt, handoff notes and mail
    Prime(hook::PrimeArgs),
    /// Send an agent a message after a delay
    ///
    /// The message is mailed and typed once. A reminder survives restarts. If no daemon is running or the town is
    /// paused, the reminder waits until that changes.
    Remind(nudge::RemindArgs),
    /// Report a problem that needs a person, or review such reports
    ///
    /// `gt escalate TEXT` raises an escalation. The subcommands show and close escalations, as well as the alerts
    /// that gt raises itself.
    Escalate(escalate::EscalateArgs),
    /// Try the channels that send you alerts
    ///
    /// The channels are set under [notify] in town.toml: the desktop, a command, Slack, Discord, ntfy, Telegram or any
    /// URL that takes JSON.
    #[command(subcommand)]
    Notify(notify::NotifyCommand),
    /// Add GitHub repositories ("rigs"), and check their protection and CI
    ///
    /// A rig is a GitHub repository that you have added to the town. Its base is the branch that gt merges into.
    /// Nothing is merged while the base is unprotected or its CI is failing.
    #[command(subcommand, alias = "rigs")]
    Rig(rig::RigCommand),
    /// Merge a pull request if it passes gt's safety rules
    ///
    /// Together, those rules are called the gate. Exits 1 if the gate refuses the pull request, or if gt cannot
    /// confirm that the merge happened.
    Merge(merge::MergeArgs),
    /// Manage workers, which each take one GitHub issue to a merge
    ///
    /// A worker is the job of taking one labelled issue to a merged pull request. It runs an agent for each step that
    /// needs one.
    #[command(subcommand, alias = "workers")]
    Worker(worker::WorkerCommand),
    /// Run workers on other machines, connected through NATS
    ///
    /// A fleet is a set of other machines, called hosts, that run workers' steps for your town. The town itself still
    /// claims the issues and merges.
    #[command(subcommand)]
    Fleet(fleet::FleetCommand),
    /// Finish the calling agent's task, or its current step of an issue
    ///
    /// An agent runs this when it has finished its task. A worker's agent runs it when it has finished its step, and gt
    /// then stops that agent. Pass -m to say what was done, or why it was not.
    Done(done::DoneArgs),
    /// Repair a rig's red base, as a pull request for a person
    ///
    /// A rig's refinery runs these commands after gt has woken it. They work on its worktree, from any folder.
    Refinery(refinery::RefineryArgs),
    /// Take, list and restore backups of the town's database
    #[command(subcommand, alias = "backups")]
    Backup(backup::BackupCommand),
    /// Control the daemon, which starts and restarts everything else
    ///
    /// The daemon is the town's background process. It starts the agents and the Deacon, and restarts them when they
    /// exit. It also starts Boot at every tick, every 3 minutes by default.
    #[command(subcommand)]
    Daemon(daemon::DaemonCommand),
    /// Run or review Boot, the check that the Deacon has not hung
    ///
    /// The Deacon is the process that watches your agents. Boot is a short-lived process that checks the Deacon,
    /// wakes or restarts it if needed, and exits. The name has nothing to do with booting the machine.
    #[command(subcommand)]
    Boot(boot::BootCommand),
    /// Control the Deacon, the process that watches your agents
    ///
    /// The Deacon checks every agent and repository in a loop, which is called the patrol. In each cycle it writes a
    /// heartbeat, to show that it has not hung. By default it is ordinary code and uses no model.
    #[command(subcommand, alias = "dea")]
    Deacon(deacon::DeaconCommand),
    /// Show the lists of steps that the Deacon, Boot and workers run
    ///
    /// A formula is a TOML file that lists such steps. A file in the town's formulas/ folder overrides the built-in
    /// one.
    #[command(subcommand, alias = "formulas")]
    Formula(formula::FormulaCommand),
    /// Show how gt launches and reads each agent CLI
    ///
    /// A runtime is a TOML file that defines this for one agent CLI. Several are built in, and a file in
    /// the town's runtimes/ folder adds a runtime or overrides one.
    #[command(subcommand, alias = "runtimes")]
    Runtime(runtime::RuntimeCommand),
    /// Print a shell completion script
    Completions {
        /// The shell to print the script for
        shell: clap_complete::Shell,
    },
    /// Write a man page for each command into a folder
    Man {
        /// The folder, which is created if needed
        dir: std::path::PathBuf,
    },
    /// Handle a hook that an agent CLI calls during a turn
    #[command(subcommand, hide = true)]
    Hook(hook::HookCommand),
    /// Serve the status line and the keys of the town's tmux server
    #[command(subcommand, hide = true)]
    Tmux(status_line::TmuxCommand),
    /// Claim a pending launch, and replace this process with the agent
    #[command(hide = true)]
    Launch(RunArgs),
    /// Launch an agent as a child process, and record how it exits
    #[command(hide = true)]
    Keep(RunArgs),
    /// Send the stored alerts when no daemon is there to send them
    ///
    /// A running patrol calls this on whichever `gt` is installed, so its command line must never change.
    #[command(hide = true)]
    SendAlerts,
}

impl Command {
    /// Returns true if the command only leaves a message in the database. Such a command works even where the town's
    /// processes cannot be seen.
    pub fn only_stores_a_message(&self) -> bool {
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
                | Command::Task(task::TaskCommand::Show(_) | task::TaskCommand::List(_))
        )
    }

    /// Returns true if the command chooses where its log goes. The launcher has no log, because it soon becomes
    /// another program.
    pub fn sets_up_its_own_log(&self) -> bool {
        matches!(
            self,
            Command::Daemon(daemon::DaemonCommand::Run { .. })
                | Command::Fleet(fleet::FleetCommand::Join(_) | fleet::FleetCommand::Link)
                | Command::Launch(_)
        )
    }

    /// Returns true if the command would mislead or do harm when run from outside the town's pid namespace.
    pub fn needs_the_towns_processes(&self) -> bool {
        let works_anywhere = matches!(
            self,
            Command::Events(_)
                | Command::Usage(_)
                | Command::Pause(_)
                | Command::Resume
                | Command::Formula(_)
                | Command::Runtime(_)
                | Command::Init(_)
                | Command::Demo
                | Command::Completions { .. }
                | Command::Man { .. }
        );
        // The launcher checks the namespace itself, and a second check would slow down every restart.
        !works_anywhere && !self.only_stores_a_message() && !matches!(self, Command::Launch(_))
    }
}

/// The arguments of `gt launch` and `gt keep`. A running daemon passes them to whichever `gt` is installed, so they
/// must never change.
#[derive(Args)]
pub struct RunArgs {
    /// The agent's address
    pub address: String,
    /// The id of the run to launch
    pub run: String,
}
