//! `gt runtime`, which shows how each agent CLI is launched and read.

use anyhow::Result;
use clap::Subcommand;
use serde_json::json;

use crate::cli::input::Json;
use crate::cli::output::{self, or_dash, say};
use crate::cli::table::{self, cell};
use crate::cli::town_arg::TownArg;
use crate::runtime::Runtime;
use crate::town::Town;

/// The subcommands of `gt runtime`.
#[derive(Subcommand)]
pub enum RuntimeCommand {
    /// List the agent CLIs that gt supports
    ///
    /// This also checks the town's own runtime files, and exits 1 if one is invalid.
    List(Json),
    /// Print the TOML file that defines a runtime
    Show {
        /// The runtime's name, such as claude
        name: String,
        /// Print the built-in version, even if the town overrides it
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
        let entry = |runtime: &Runtime| {
            let Runtime { name, program, tested_version, path, .. } = runtime;
            json!({ "name": name, "program": program, "tested_version": tested_version, "path": path })
        };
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
