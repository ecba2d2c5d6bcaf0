//! The table of agents, for `gt agent list`, `gt session list` and `gt status AGENT`.

use anyhow::Result;
use clap::Args;
use serde_json::{Value, json};

use crate::address::session_of;
use crate::agent::model::lookup;
use crate::agent::observe::observer::Observer;
use crate::agent::observe::snapshot::AgentSnapshot;
use crate::cli::input::Json;
use crate::cli::output::{self, or_dash};
use crate::cli::table::{self, Cell, cell, toned};
use crate::cli::town_arg::TownArg;
use crate::context::Context;
use crate::overview::Tone;
use crate::overview::json::agent_json;

/// The arguments of `gt session list` and `gt agent list`.
#[derive(Args)]
pub struct ListArgs {
    /// List only the agents of this rig (a repository in `gt rig list`)
    #[arg(long)]
    rig: Option<String>,
    #[command(flatten)]
    format: Json,
}

pub fn list(ListArgs { rig, format }: ListArgs, town_arg: &TownArg) -> Result<()> {
    let context = town_arg.context()?;
    let mut agents = Observer::new(&context).all_with_screens()?;
    agents.retain(|agent| rig.is_none() || rig_of(agent) == rig.as_deref());
    if format.json { output::json(&as_json(&context, &agents)?) } else { print_table(&agents) }
}

/// Prints one agent's row of the list.
pub fn status(context: &Context, name: &str, is_json: bool) -> Result<()> {
    let agent = [Observer::new(context).one_with_screen(&lookup::agent(context, name)?)?];
    if is_json { output::json(&as_json(context, &agent)?.pop()) } else { print_table(&agent) }
}

fn rig_of(agent: &AgentSnapshot) -> Option<&str> {
    agent.address.split_once('/').map(|(rig, _)| rig)
}

fn as_json(context: &Context, agents: &[AgentSnapshot]) -> Result<Vec<Value>> {
    let unread = context.store.unread_counts()?;
    let resources = context.store.all()?;
    let with_gas_town_keys = |agent| {
        let mut json = agent_json(agent, &unread, &resources);
        json["session_id"] = json["session"].clone();
        json["rig"] = json!(rig_of(agent));
        json["polecat"] = json["name"].clone();
        json
    };
    Ok(agents.iter().map(with_gas_town_keys).collect())
}

fn print_table(agents: &[AgentSnapshot]) -> Result<()> {
    let rows = agents.iter().map(|agent| {
        let pid = or_dash(agent.pid());
        vec![
            cell(&agent.address),
            cell(session_of(&agent.address)),
            state_cell(agent),
            cell(pid),
            cell(agent.note().unwrap_or_default()),
        ]
    });
    table::print(&["AGENT", "SESSION", "STATE", "PID"], rows);
    Ok(())
}

/// Returns a table cell with the agent's state, coloured by how healthy that state is.
pub fn state_cell(agent: &AgentSnapshot) -> Cell {
    toned(agent.state(), Tone::of_agent(agent))
}
