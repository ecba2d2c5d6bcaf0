//! `gt fleet`, which runs this machine as a host for another town's workers, and shows a town's fleet.

use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context as _, Result, bail, ensure};
use bytesize::ByteSize;
use clap::{Args, Subcommand};
use serde_json::json;

use crate::agent::model::caller::Caller;
use crate::board;
use crate::cli::chain;
use crate::cli::input::Json;
use crate::cli::output::{self, or_dash, say};
use crate::cli::table::{self, Cell, Table, cell, toned};
use crate::cli::town_arg::TownArg;
use crate::context::Context;
use crate::daemon::control;
use crate::fleet::connection::NatsAccess;
use crate::fleet::host::attempt::HostAttempt;
use crate::fleet::host::status::HostStatus;
use crate::fleet::host::{self, HostOptions};
use crate::fleet::link;
use crate::fleet::wire::NatsNames;
use crate::os::clock;
use crate::overview::Tone;
use crate::overview::fleet::{Fleet, HostSummary};
use crate::rig::Rig;
use crate::text;
use crate::town::config::Config;
use crate::town::config::fleet::{DEFAULT_FLEET, NatsServers, check_fleet_name};
use crate::town::membership::Membership;
use crate::town::{Town, toml_file};

/// How many jobs a host that is not ephemeral runs at once by default.
const STANDING_SLOTS: usize = 3;

/// The subcommands of `gt fleet`.
#[derive(Subcommand)]
pub enum FleetCommand {
    /// Run this machine as a host that does workers' jobs for a town
    ///
    /// A job is one step of a worker. On SIGTERM or Ctrl-C the host drains: it stops taking jobs, finishes or gives
    /// back those that it has, and exits.
    Join(Box<JoinArgs>),
    /// Show the hosts, and the steps that are queued or running
    Status(Json),
    /// Check that this host is connected to its fleet
    ///
    /// The exit code is 0 if it is, and 1 with the reason if it is not. Use this as a container's readiness probe.
    Ready(Json),
    /// Turn a stopped host's folder back into an ordinary town
    ///
    /// After `gt up`, that town claims issues and merges for the repositories in its own town.toml.
    Leave,
    /// Run the town's connection to its fleet
    ///
    /// A running daemon calls this on whichever `gt` is installed, so its command line must never change.
    #[command(hide = true)]
    Link,
    /// Print an agent's status and screen for the town's board
    ///
    /// A running host calls this on whichever `gt` is installed, so its command line must never change.
    #[command(hide = true)]
    View {
        /// The worker's address
        agent: String,
        #[command(flatten)]
        format: Json,
    },
}

/// The arguments of `gt fleet join`.
#[derive(Args)]
pub struct JoinArgs {
    /// The NATS server's URL: nats://, tls://, ws:// or wss:// [default: fleet.url in this host's town.toml]
    // The URL is parsed later, because clap's error message would print any password in it.
    #[arg(long)]
    url: Option<String>,
    /// The fleet's name, as set in the town's config [default: gt]
    #[arg(long, value_name = "NAME", value_parser = check_fleet_name)]
    fleet: Option<String>,
    /// The name under which the town lists this host [default: the machine's name]
    #[arg(long)]
    name: Option<String>,
    /// How many jobs this host runs at once [default: 3, or 1 with --ephemeral]
    #[arg(long, value_name = "N")]
    slots: Option<NonZeroUsize>,
    /// Run as a temporary host, which also takes the jobs marked as heavy and exits when it is idle
    #[arg(long)]
    ephemeral: bool,
    /// How long running jobs may continue after SIGTERM [default: the town's setting, or 5m]
    #[arg(long, value_name = "DURATION", value_parser = toml_file::parse_duration)]
    drain_timeout: Option<Duration>,
    /// How long an ephemeral host waits for a job before it exits [default: the town's setting, or 2m]
    #[arg(long, value_name = "DURATION", value_parser = toml_file::parse_duration, requires = "ephemeral")]
    idle_timeout: Option<Duration>,
    /// A NATS .creds file, or a file with a token, user:password or an NKey seed [default: the text of
    /// $GT_NATS_CREDENTIALS]
    #[arg(long, value_name = "FILE")]
    credentials: Option<PathBuf>,
    /// The CA certificates to trust, instead of the system's
    #[arg(long, value_name = "FILE")]
    ca: Option<PathBuf>,
    /// This host's client certificate, for a server that requires one
    #[arg(long, value_name = "FILE", requires = "key")]
    cert: Option<PathBuf>,
    /// The private key for --cert
    #[arg(long, value_name = "FILE", requires = "cert")]
    key: Option<PathBuf>,
}

pub fn run(command: FleetCommand, town_arg: &TownArg) -> Result<()> {
    match command {
        FleetCommand::Join(args) => join(*args, town_arg),
        FleetCommand::Status(format) => status(&town_arg.context()?, format.json),
        FleetCommand::Ready(format) => ready(&town_arg.context()?, format.json),
        FleetCommand::View { agent, .. } => {
            output::json(&board::view_of_agent(&town_arg.context()?, &agent)?)
        }
        FleetCommand::Leave => leave(&Context::open(town_arg.town_unless_agent_cli()?)?),
        FleetCommand::Link => link::run(town_arg.context()?),
    }
}

fn join(args: JoinArgs, town_arg: &TownArg) -> Result<()> {
    let url = args.url.as_deref().map(str::parse::<NatsServers>).transpose().map_err(anyhow::Error::msg)?;
    let town = Town::create(&town_arg.root()?)?.town;
    Caller::find(&town).check_not_agent_cli(&town)?;
    let context = Context::with_config(town.clone(), Config::read(&town)?.into())?;
    let options = host_options(&args, url, &context)?;
    options.access.options()?;
    if options.access.servers.is_readable_in_transit(options.access.has_certificates()) {
        output::warn(
            "this URL is plain text, so jobs and the NATS credentials cross the network in the clear; \
             use tls:// or wss://",
        );
    }
    let (membership, _host_lock) = host::enrol(&context, args.name, &options.access)?;
    let (context, _) = chain::start_chain(&town, false)?;
    let slots = text::count(options.slots, "slot");
    say!("{} is a host for {}, with {slots}, in {}.", membership.name, membership.url, town.root().display());
    if !Rig::all(&context.config).any(|rig| rig.settings.worker().is_some()) {
        let config = town.config_file();
        output::warn(&format!(
            "this host takes no job until {} has the town's [rigs.NAME] and [rigs.NAME.worker]",
            config.display()
        ));
    }
    context.config.notices().iter().for_each(|notice| output::warn(notice));
    let served = host::serve(context, membership, options);
    served.and(control::shut_down(&town, false, output::warn))?;
    say!("The host has left the fleet, and its daemon and agents have stopped.");
    Ok(())
}

/// Builds the host's options from the flags. A missing flag falls back to this folder's `[fleet]` table, if it has
/// one.
fn host_options(args: &JoinArgs, url: Option<NatsServers>, context: &Context) -> Result<HostOptions> {
    let table = context.config.settings.fleet.as_ref();
    let configured = table.map(|table| NatsAccess::of(&context.town, table));
    let (servers, names, credentials, ca, cert) = match configured {
        Some(it) => (Some(it.servers), it.names, it.credentials, it.ca, it.cert),
        None => (None, NatsNames(DEFAULT_FLEET.into()), None, None, None),
    };
    let access = NatsAccess {
        servers: url.or(servers).context("name the NATS server, like --url tls://nats.example.com:4222")?,
        names: args.fleet.clone().map_or(names, NatsNames),
        credentials: args.credentials.clone().or(credentials),
        ca: args.ca.clone().or(ca),
        cert: args.cert.clone().zip(args.key.clone()).or(cert),
    };
    Ok(HostOptions {
        access,
        slots: args.slots.map_or(if args.ephemeral { 1 } else { STANDING_SLOTS }, NonZeroUsize::get),
        is_ephemeral: args.ephemeral,
        drain_timeout: args.drain_timeout.or(table.and_then(|table| Some(table.drain_timeout?.0))),
        start_daemon: |town| control::start(town, |warning| tracing::warn!("{warning}")).map(drop),
        idle_timeout: args.idle_timeout.or(table.and_then(|table| Some(table.idle_timeout?.0))),
    })
}

fn leave(Context { town, store, .. }: &Context) -> Result<()> {
    ensure!(town.is_host(), "{} is not a fleet host", town.root().display());
    let _host_lock = host::lock(town).context("stop the host first, with SIGTERM or Ctrl-C")?;
    ensure!(!town.daemon_runs(), "the host's daemon is still running; run `gt down` first");
    ensure!(
        store.keys::<HostAttempt>()?.is_empty(),
        "the host has jobs that it has not reported to its town; run `gt fleet join` once more, and stop it"
    );
    std::fs::remove_file(town.membership_file())?;
    say!(
        "{} is an ordinary town again. After `gt up` it claims issues and merges for the rigs in its town.toml.",
        town.root().display()
    );
    Ok(())
}

fn ready(Context { town, store, .. }: &Context, as_json: bool) -> Result<()> {
    ensure!(town.is_host(), "{} is not a fleet host", town.root().display());
    let HostStatus { trouble, declines, .. } = HostStatus::read(store)?;
    if as_json {
        output::json(&json!({ "ready": trouble.is_none(), "error": trouble, "declines": declines }))?;
    }
    match trouble {
        Some(trouble) => bail!("this host is not ready: {trouble}"),
        None if as_json => {}
        None => say!("This host is connected to its fleet."),
    }
    Ok(())
}

fn status(context: &Context, as_json: bool) -> Result<()> {
    let Some(fleet) = Fleet::of(context)? else {
        if as_json {
            let membership = context.town.membership();
            return output::json(&json!({ "enabled": false, "host": membership, "hosts": [], "jobs": [] }));
        }
        let no_fleet = "This town has no fleet, and runs its workers itself. \
                        To use one, add a [fleet] table with a `url` to town.toml.";
        say!("{}", host_notice(context).map_or(no_fleet.into(), |lines| lines.join("\n")));
        return Ok(());
    };
    if as_json {
        let mut shown = fleet.to_json();
        shown["enabled"] = true.into();
        return output::json(&shown);
    }
    say!("Fleet {} at {}\n", fleet.settings.name(), fleet.settings.url);
    table::print(&[], [link_row(&fleet)]);
    say!("");
    if fleet.hosts.is_empty() {
        let name = Some(fleet.settings.name())
            .filter(|name| *name != DEFAULT_FLEET)
            .map(|name| format!(" --fleet {name}"));
        say!(
            "No hosts. On another machine, run `gt fleet join --url {}{}`.",
            fleet.settings.url,
            name.unwrap_or_default()
        );
    } else {
        host_table(fleet.hosts.iter()).print();
    }
    if !fleet.remote_steps.is_empty() {
        let rows = fleet.remote_steps.iter().map(|(address, remote_step)| {
            vec![
                cell(address.replace('/', "#")),
                cell(remote_step.step_kind.name()),
                cell(fleet.state_of(remote_step)),
                cell(or_dash(remote_step.holder().map(|holder| &holder.host))),
                cell(text::duration_text(clock::now().since(remote_step.since()))),
                cell(remote_step.history.losses + 1),
                cell(
                    Vec::from_iter(
                        remote_step
                            .is_heavy
                            .then_some("heavy")
                            .into_iter()
                            .chain(remote_step.history.wait.as_deref()),
                    )
                    .join("; "),
                ),
            ]
        });
        say!("");
        table::print(&["WORKER", "STEP", "STATE", "HOST", "FOR", "ATTEMPT"], rows);
    }
    Ok(())
}

/// Returns the lines that a host shows in place of the fleet's status, or `None` if this is no host.
pub fn host_notice(Context { town, store, .. }: &Context) -> Option<Vec<String>> {
    let Membership { name, url, .. } = town.membership()?;
    let HostStatus { trouble, declines, .. } = HostStatus::read(store).unwrap_or_default();
    let mut lines = vec![format!(
        "This is the host {name} for {url}. Its town claims the issues, merges and shows the fleet."
    )];
    lines.extend(trouble.map(|trouble| format!("It is not connected: {trouble}.")));
    lines.extend(declines.iter().map(|(rig, why)| format!("It declines the jobs of {rig}: {why}.")));
    Some(lines)
}

/// Returns the lines that say what goes on running on the hosts while the town is down.
pub fn what_runs_on(context: &Context) -> Result<Vec<String>> {
    let Some(fleet) = Fleet::of(context)? else { return Ok(Vec::new()) };
    let held = fleet.remote_steps.iter().filter_map(|(address, it)| Some((address, it, it.holder()?)));
    let mut lines = Vec::from_iter(held.map(|(address, remote_step, holder)| {
        format!("  {address} goes on with its step {} on {}.", remote_step.step_kind.name(), holder.host)
    }));
    if !fleet.hosts.is_empty() || !lines.is_empty() {
        let names =
            Vec::from_iter(fleet.hosts.iter().map(|host| host.roster_entry.beat.name.as_str())).join(", ");
        lines.insert(
            0,
            format!("The fleet's hosts keep running, and take no new jobs: {}.", text::shorten(&names, 300)),
        );
        lines.push("Their results wait in NATS for `gt up`. To stop a host, run `gt down` on it.".into());
    }
    Ok(lines)
}

/// Returns the status row that shows whether the town is connected to its fleet.
pub fn link_row(fleet: &Fleet) -> Vec<Cell> {
    let state = if fleet.connection_problem.is_none() {
        toned("connected", Tone::Good)
    } else {
        toned("disconnected", Tone::Bad)
    };
    vec![cell("fleet"), state, cell(fleet.summary())]
}

pub fn host_table<'a>(hosts: impl Iterator<Item = &'a HostSummary>) -> Table {
    let rows = hosts.map(|host| {
        let heartbeat = &host.roster_entry.beat;
        let notes = heartbeat.ephemeral.then(|| "ephemeral".into()).into_iter().chain(host.note());
        vec![
            cell(&heartbeat.name),
            toned(host.state, host.tone),
            cell(format!("{}/{}", heartbeat.slots.saturating_sub(heartbeat.free_slots), heartbeat.slots)),
            cell(ByteSize(heartbeat.free_memory_bytes)),
            cell(ByteSize(heartbeat.free_disk_bytes)),
            cell(or_dash(Some(heartbeat.runtimes.join(",")).filter(|it| !it.is_empty()))),
            cell(text::duration_text(clock::now().since(host.roster_entry.heard))),
            cell(Vec::from_iter(notes).join("; ")),
        ]
    });
    Table::new(&["HOST", "STATE", "JOBS", "MEMORY", "DISK", "RUNTIMES", "HEARD"], rows)
}
