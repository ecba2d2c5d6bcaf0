//! The *link*: the child process of the town's daemon that carries remote steps between the database and NATS.
//!
//! The database is the source of truth. Each round of the link makes NATS agree with it, so a restart of the link or of
//! the server loses nothing.

mod grants;
mod host_messages;
mod incoming;
mod orders;
mod outgoing;
mod presence;
mod queues;
mod relay;
mod scaling;
mod session;

use std::io::Read;
use std::time::{Duration, Instant};

use anyhow::{Context as _, Result};

pub use self::grants::TownIdentity;
use self::scaling::HostStarter;
use super::connection::{self, NatsAccess, async_runtime};
use super::roster::Roster;
use crate::context::Context;
use crate::notify;
use crate::os::clock;
use crate::town::config::Config;
use crate::town::config::fleet::FleetSettings;
use crate::town::log;

/// The condition of the alert that says that the town cannot reach NATS.
const UNREACHABLE: &str = "fleet-link";
/// How long to wait before believing that `[fleet]` was removed. An editor empties town.toml before it writes.
const CONFIG_EDIT_GRACE: Duration = Duration::from_secs(2);
/// How long to wait for the previous link to release its lock.
const LOCK_TIMEOUT: Duration = Duration::from_secs(10);

/// The link's state that outlasts a connection.
struct Link {
    context: Context,
    fleet: FleetSettings,
    roster: Roster,
    starter: HostStarter,
    unreachable_since: Option<Instant>,
}

/// Runs the link until `[fleet]` is removed from the config, or the daemon closes our standard input.
pub fn run(context: Context) -> Result<()> {
    log::to_stderr();
    std::thread::spawn(|| {
        let _ = std::io::stdin().read_to_end(&mut Vec::new());
        std::process::exit(0);
    });
    let lock = context.town.try_lock("fleet-link", LOCK_TIMEOUT)?;
    let _only_link = lock.context("the town has a link to its fleet already")?;
    let Some(fleet) = context.config.settings.fleet.clone() else { return Ok(()) };
    let roster = Roster { trouble: Some("it is connecting".into()), ..Roster::read(&context.store)? };
    let link = Link { context, fleet, roster, starter: HostStarter::default(), unreachable_since: None };
    async_runtime()?.block_on(link.stay_connected())
}

impl Link {
    async fn stay_connected(mut self) -> Result<()> {
        self.roster.write(&self.context.store, clock::now())?;
        loop {
            if let Err(error) = self.connect_and_serve().await {
                self.note_disconnected(connection::describe_error(&error))?;
                tokio::time::sleep(connection::retry_delay(self.fleet.heartbeat())).await;
            }
            if self.reread_config().is_none() {
                tokio::time::sleep(CONFIG_EDIT_GRACE).await;
            }
            match self.reread_config() {
                Some(fleet) => self.fleet = fleet,
                None => return self.disband().await,
            }
        }
    }

    /// Connects, and serves the fleet. Returns `Ok` when `[fleet]` has been edited.
    async fn connect_and_serve(&mut self) -> Result<()> {
        let nats = NatsAccess::of(&self.context.town, &self.fleet).connect("gt town").await?;
        nats.run_while_connected(session::serve(self, &nats)).await
    }

    fn reread_config(&mut self) -> Option<FleetSettings> {
        self.context.config = Config::refreshed(self.context.config.clone(), &self.context.town);
        self.context.config.settings.fleet.clone()
    }

    fn note_connected(&mut self) -> Result<()> {
        self.roster.trouble = None;
        self.unreachable_since = None;
        self.context.store.record("fleet.connected", None, &self.fleet.url.to_string())?;
        notify::resolve(&self.context, UNREACHABLE)
    }

    /// Records why the link is not connected, and raises an alert once that has lasted for the host timeout.
    fn note_disconnected(&mut self, why: String) -> Result<()> {
        if self.unreachable_since.is_none() {
            self.context.store.record("fleet.disconnected", None, &why)?;
        }
        if self.unreachable_since.get_or_insert_with(Instant::now).elapsed() >= self.fleet.host_timeout() {
            let advice = format!(
                "{why}.\nSteps that are under way go on, and new ones wait. gt keeps trying; check the NATS \
                 server and the credentials."
            );
            notify::track(
                &self.context,
                UNREACHABLE,
                Some(("the town cannot reach its fleet".into(), advice)),
            )?;
        }
        self.roster.trouble = Some(why);
        self.roster.write(&self.context.store, clock::now())
    }

    /// Shuts the fleet down after `[fleet]` was removed. The patrol now runs every step itself, so the hosts must drop
    /// theirs.
    async fn disband(self) -> Result<()> {
        for condition in [UNREACHABLE, scaling::STARVED, scaling::START_FAILS] {
            notify::resolve(&self.context, condition)?;
        }
        Roster::default().write(&self.context.store, clock::now())?;
        let nats = NatsAccess::of(&self.context.town, &self.fleet).connect("gt town").await?;
        nats.run_while_connected(session::recall_everything(&self, &nats)).await
    }
}
