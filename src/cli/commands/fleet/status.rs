//! `gt fleet status`, and the lines about the fleet that other commands print.

use anyhow::Result;
use bytesize::ByteSize;
use serde_json::json;

use crate::cli::output::{self, or_dash, say};
use crate::cli::table::{self, Cell, Table, cell, toned};
use crate::context::Context;
use crate::fleet::host::status::HostStatus;
use crate::os::clock;
use crate::overview::Tone;
use crate::overview::fleet::{Fleet, HostSummary};
use crate::text;
use crate::town::config::fleet::DEFAULT_FLEET;
use crate::town::membership::Membership;

pub fn print(context: &Context, as_json: bool) -> Result<()> {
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
