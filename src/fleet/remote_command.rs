//! The commands that a person in the town runs on a worker whose step a host has.
//!
//! A command goes over a Unix socket to the town's link, which has the NATS credentials, and from there to the host. The
//! host runs the same `gt` command on its own agent, and sends back what that printed.

use std::io::{Read, Write};
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::time::Duration;

use anyhow::{Context as _, Result, bail};
use serde::{Deserialize, Serialize};

use super::connection::DEADLINE;
use super::wire;
use crate::address::OVERSEER;
use crate::agent::model::lookup;
use crate::context::Context;
use crate::town::Town;
use crate::worker::model::remote_step::{Holder, RemoteStep};

/// What to do with the worker's agent. A host runs nothing but these.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum RemoteCommand {
    Peek {
        lines: usize,
    },
    Inspect {
        last: u32,
        truncate: usize,
        screen: bool,
    },
    Nudge {
        text: String,
        mode: String,
        priority: String,
    },
    Answer {
        question: String,
        option: String,
    },
    /// Returns the agent's status and screen as JSON, for the board and for showing a question.
    View,
}

/// A command on its way to a host.
#[derive(Serialize, Deserialize)]
pub struct HostRequest {
    pub host_id: String,
    /// The worker's address, `RIG/N`.
    pub address: String,
    /// The attempt that is meant. The host refuses the command if it has another.
    pub fence: u64,
    pub command: RemoteCommand,
    pub as_json: bool,
    /// The address of whoever gave the command in the town.
    pub caller: String,
}

/// What a command has printed on its host.
#[derive(Serialize, Deserialize)]
pub struct RemoteOutput {
    pub stdout: String,
    pub stderr: String,
}

/// The reply to a `HostRequest`: the output of a command that succeeded, or an error's text.
pub type HostReply = Result<RemoteOutput, String>;

/// A worker whose step a host has.
pub struct RemoteWorker {
    pub address: String,
    pub holder: Holder,
}

impl RemoteCommand {
    /// How long the command may take on its host. Typing waits for locks, and for the CLI to react.
    pub fn time_limit(&self) -> Duration {
        let types = matches!(self, RemoteCommand::Nudge { .. } | RemoteCommand::Answer { .. });
        Duration::from_secs(if types { 60 } else { 10 })
    }
}

impl RemoteWorker {
    /// Finds the worker that `given` names, if its step is in the fleet. Fails if that step is still queued.
    pub fn find(context: &Context, given: &str) -> Result<Option<RemoteWorker>> {
        let addresses = context.store.keys::<RemoteStep>()?;
        let Ok(address) = lookup::resolve(given, "worker", addresses.iter().map(String::as_str)) else {
            return Ok(None);
        };
        match context.store.get::<RemoteStep>(&address)?.as_ref().and_then(RemoteStep::holder) {
            Some(holder) => Ok(Some(RemoteWorker { address, holder: holder.clone() })),
            None => {
                bail!("{address} has no agent now, as it waits for a host; see `gt worker show {address}`")
            }
        }
    }

    /// Every worker whose step a host has.
    pub fn all(context: &Context) -> Result<Vec<RemoteWorker>> {
        let remote_steps = context.store.all::<RemoteStep>()?.into_iter();
        Ok(remote_steps
            .filter_map(|(address, it)| Some(RemoteWorker { address, holder: it.holder()?.clone() }))
            .collect())
    }

    /// Runs a command on the worker's host, for the person or agent with the address `caller`.
    pub fn run(
        &self,
        town: &Town,
        command: RemoteCommand,
        caller: &str,
        as_json: bool,
    ) -> Result<RemoteOutput> {
        let Holder { host_id, host, fence, .. } = self.holder.clone();
        let time_limit = command.time_limit() + DEADLINE * 3;
        let request = HostRequest {
            host_id,
            address: self.address.clone(),
            fence,
            command,
            as_json,
            caller: caller.into(),
        };
        let mut link = UnixStream::connect(town.link_socket()).ok().with_context(|| {
            format!(
                "{} runs on the host {host}, and the town is not connected to its fleet; `gt fleet status` says why",
                self.address
            )
        })?;
        link.set_read_timeout(Some(time_limit))?;
        link.set_write_timeout(Some(DEADLINE))?;
        link.write_all(&wire::encode(&request)?)?;
        link.shutdown(Shutdown::Write)?;
        let mut reply = Vec::new();
        let reply =
            link.read_to_end(&mut reply).ok().and_then(|_| serde_json::from_slice::<HostReply>(&reply).ok());
        let reply = reply.unwrap_or(Err("no reply came, so it is not known whether the command ran".into()));
        reply.or_else(|why| bail!("on the host {host}: {why}"))
    }

    /// Asks the host for the `agent` as `gt status --json` has it, and for its `screen` as the board draws it.
    pub fn view(&self, town: &Town) -> Result<serde_json::Value> {
        let output = self.run(town, RemoteCommand::View, OVERSEER, true)?;
        serde_json::from_str(&output.stdout).context("the host's reply cannot be read")
    }
}
