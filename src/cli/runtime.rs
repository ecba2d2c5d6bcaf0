//! `gt runtime`.

use anyhow::Result;
use clap::Subcommand;
use serde_json::json;

use super::input::Json;
use super::output::{self, or_dash, say};
use super::table::{self, cell};
use super::town_arg::TownArg;
use crate::runtime::Runtime;
use crate::town::Town;

#[derive(Subcommand)]
pub enum RuntimeCommand {
    /// List the agent CLIs that gt knows, and check the town's own files
    List(Json),
    /// Print a runtime's file
    Show {
        name: String,
        /// The one in the binary, even if the town overrides it
        #[arg(long)]
        embedded: bool,
        #[command(flatten)]
        format: Json,
    },
}

pub fn run(command: RuntimeCommand, town_arg: &TownArg) -> Result<()> {
    let town = town_arg.town_if_any()?;
    match command {
        RuntimeCommand::List(format) => list(town.as_ref(), format.json),
        RuntimeCommand::Show { name, embedded, format } => {
            let (source, path) = Runtime::source(town.as_ref().filter(|_| !embedded), &name)?;
            if format.json {
                return output::json(&json!({ "name": name, "path": path, "source": source }));
            }
            say!("{}", source.trim_end());
            Ok(())
        }
    }
}

fn list(town: Option<&Town>, as_json: bool) -> Result<()> {
    let names = Runtime::names(town);
    let runtimes = names.iter().map(|name| Runtime::load(town, name)).collect::<Result<Vec<_>>>()?;
    if as_json {
        let entry = |it: &Runtime| json!({ "name": it.name, "program": it.program, "tested_version": it.tested_version, "path": it.path });
        return output::json(&Vec::from_iter(runtimes.iter().map(entry)));
    }
    let rows = runtimes.iter().map(|runtime| {
        let from = runtime.path.as_ref().map_or("embedded".into(), |path| path.display().to_string());
        vec![
            cell(&runtime.name),
            cell(&runtime.program),
            cell(or_dash(runtime.tested_version.as_ref())),
            cell(from),
        ]
    });
    table::print(&["RUNTIME", "PROGRAM", "TESTED WITH", "FROM"], rows);
    Ok(())
}
