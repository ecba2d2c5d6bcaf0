//! Runs patrol cycles in place of a Deacon that is an agent CLI, whenever that Deacon is not patrolling. Each cycle
//! runs in a child process, since a cycle can hang and the daemon must not.

use std::time::Duration;

use anyhow::{Result, anyhow, ensure};

use crate::address::DEACON;
use crate::agent::model::definition::Definition;
use crate::agent::model::record::{Intent, Record};
use crate::context::Context;
use crate::deacon::attention;
use crate::notify;
use crate::os::{environment, exec};
use crate::town::Town;
use crate::town::config::Config;
use crate::town::pause::PauseScope;

/// A cycle may take `very_stale` or this long, whichever is longer.
const SHORTEST_DEADLINE: Duration = Duration::from_secs(120);

/// Whether `config` makes the Deacon an agent CLI.
pub fn is_configured_as_cli(town: &Town, config: &Config) -> bool {
    Definition::find(town, config, DEACON).is_some_and(|deacon| deacon.cli.is_some())
}

/// Runs one cycle if the Deacon needs a stand-in, and returns how soon to check again.
pub fn run(context: &Context) -> Result<Duration> {
    let town = &context.town;
    let deacon = &context.config.settings.deacon;
    let is_wanted = context.store.get_or_default::<Record>(DEACON)?.intent == Intent::Run
        && !town.is_paused(PauseScope::Deacon);
    let is_cli = Definition::of_run(context, DEACON)?.is_some_and(|deacon| deacon.cli.is_some());
    if !is_cli || !is_wanted || attention::is_patrolling(town)? {
        return Ok(deacon.cycle);
    }
    let next_in = run_cycle(town, deacon.thresholds().very_stale.max(SHORTEST_DEADLINE));
    let problem = next_in.as_ref().err().map(|why| format!("{why:#}\nTry `gt deacon patrol --once`."));
    notify::track(
        context,
        "stand-in-fails",
        problem.map(|why| ("the agents are not being patrolled".into(), why)),
    )?;
    Ok(next_in.ok().flatten().map_or(deacon.cycle, |soon| soon.min(deacon.cycle)))
}

/// Runs one cycle in a child process. Returns how soon the cycle asked for the next one, if it asked.
fn run_cycle(town: &Town, deadline: Duration) -> Result<Option<Duration>> {
    let mut command = exec::command(&town.gt_command());
    environment::remove_caller_variables(&mut command).args(["deacon", "patrol", "--stand-in", "--json"]);
    let output =
        exec::run(command, b"", deadline).map_err(|error| anyhow!("the Deacon's stand-in {error}"))?;
    ensure!(output.succeeded(), "the Deacon's stand-in {}", output.failure());
    let report: serde_json::Value = serde_json::from_str(&output.stdout)?;
    Ok(report["look_again_in_ms"].as_u64().map(Duration::from_millis))
}
