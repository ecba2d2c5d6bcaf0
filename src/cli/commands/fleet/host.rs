//! `gt fleet join`, `ready` and `leave`, which are run on a host.

use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context as _, Result, bail, ensure};
use clap::Args;
use serde_json::json;

use crate::agent::model::caller::Caller;
use crate::cli::chain;
use crate::cli::output::{self, say};
use crate::cli::town_arg::TownArg;
use crate::context::Context;
use crate::daemon::control;
use crate::fleet::connection::NatsAccess;
use crate::fleet::host::attempt::HostAttempt;
use crate::fleet::host::status::HostStatus;
use crate::fleet::host::{self, HostOptions};
use crate::fleet::wire::NatsNames;
use crate::rig::Rig;
use crate::text;
use crate::town::config::Config;
use crate::town::config::fleet::{DEFAULT_FLEET, NatsServers, check_fleet_name};
use crate::town::{Town, toml_file};

/// How many jobs a host that is not ephemeral runs at once by default.
const STANDING_SLOTS: usize = 3;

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

pub fn join(args: JoinArgs, town_arg: &TownArg) -> Result<()> {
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

pub fn leave(Context { town, store, .. }: &Context) -> Result<()> {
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

pub fn ready(Context { town, store, .. }: &Context, as_json: bool) -> Result<()> {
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
