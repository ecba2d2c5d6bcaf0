//! `gt worker`.

use anyhow::Result;
use clap::Subcommand;
use serde_json::json;

use super::Place;
use super::input::Json;
use super::output::{self, Tone, cell, or_dash, say, toned};
use crate::host::clock;
use crate::rig::stuck;
use crate::store::workers::{Status, Worker};
use crate::text;

#[derive(Subcommand)]
pub enum WorkerCommand {
    /// List the workers, with each one's status and how long it has had it
    List(Json),
}

pub fn run(WorkerCommand::List(format): WorkerCommand, place: &Place) -> Result<()> {
    let (context, now) = (place.context()?, clock::now());
    let workers = context.store.workers()?;
    let is_stuck = |worker| stuck::is_stuck(worker, &context.config.settings.stuck, now);
    if format.json {
        return output::json(&Vec::from_iter(workers.iter().map(|worker| {
            let Worker { rig, issue, status, pr, since, reason, .. } = worker;
            json!({
                "rig": rig, "issue": issue, "status": status, "pr": pr, "since": since.wall,
                "stuck": is_stuck(worker), "reason": reason,
            })
        })));
    }
    if workers.is_empty() {
        say!("No workers.");
        return Ok(());
    }
    let rows = workers.iter().map(|worker| {
        let tone = if is_stuck(worker) || worker.status == Status::Failed { Tone::Bad } else { Tone::Plain };
        vec![
            cell(&worker.rig),
            cell(worker.issue),
            toned(worker.status, tone),
            cell(text::span(now.since(worker.since))),
            cell(or_dash(worker.pr)),
            cell(worker.reason.as_deref().or(is_stuck(worker).then_some("stuck")).unwrap_or_default()),
        ]
    });
    output::table(&["RIG", "ISSUE", "STATUS", "FOR", "PR"], rows);
    Ok(())
}
