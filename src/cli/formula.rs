//! `gt formula`.

use anyhow::{Result, bail};
use clap::Subcommand;
use serde_json::json;

use super::input::Json;
use super::output::{self, say};
use super::table::{self, cell};
use super::town_arg::TownArg;
use crate::boot::TriageStep;
use crate::deacon::steps::PatrolStep;
use crate::formula::{Builtin, Formula, StepAction};
use crate::text;
use crate::town::Town;
use crate::worker::step::verification::WorkerStep;

#[derive(Subcommand)]
pub enum FormulaCommand {
    /// List the formulas, and check the town's overrides
    List(Json),
    /// Print a formula's steps in the order in which they run
    Show {
        name: String,
        /// Print the TOML itself, as a start for an override
        #[arg(long, conflicts_with = "json")]
        toml: bool,
        #[command(flatten)]
        format: Json,
    },
}

const NAMES: [&str; 3] = [PatrolStep::FORMULA, TriageStep::FORMULA, WorkerStep::FORMULA];

pub fn run(command: FormulaCommand, town_arg: &TownArg) -> Result<()> {
    let town = town_arg.town()?;
    match command {
        FormulaCommand::List(format) => list(&town, format.json),
        FormulaCommand::Show { name, toml, format } => match name.trim_end_matches(".formula.toml") {
            PatrolStep::FORMULA => show(&Formula::<PatrolStep>::load(&town)?, toml, format.json),
            TriageStep::FORMULA => show(&Formula::<TriageStep>::load(&town)?, toml, format.json),
            WorkerStep::FORMULA => show(&Formula::<WorkerStep>::load(&town)?, toml, format.json),
            _ => bail!("unknown formula {name:?}; there are {}", NAMES.join(", ")),
        },
    }
}

fn list(town: &Town, as_json: bool) -> Result<()> {
    fn summary<B: Builtin>(town: &Town) -> Result<(&'static str, String, String)> {
        let formula = Formula::<B>::load(town)?;
        Ok((B::FORMULA, origin(&formula), formula.description))
    }
    let summaries =
        [summary::<PatrolStep>(town)?, summary::<TriageStep>(town)?, summary::<WorkerStep>(town)?];
    for file in std::fs::read_dir(town.formula_folder()).into_iter().flatten().flatten() {
        if !NAMES.iter().any(|name| file.file_name() == format!("{name}.formula.toml").as_str()) {
            output::warn(&format!("{} overrides no formula, and is not used", file.path().display()));
        }
    }
    if as_json {
        return output::json(&summaries.map(|(name, source, description)| json!({ "name": name, "source": source, "description": description })));
    }
    table::print(
        &["FORMULA", "SOURCE", "DESCRIPTION"],
        summaries.map(|(name, source, about)| vec![cell(name), cell(source), cell(about)]),
    );
    Ok(())
}

fn origin<B>(formula: &Formula<B>) -> String {
    formula.path.as_ref().map_or("embedded".into(), |path| path.display().to_string())
}

fn show<B: Builtin>(formula: &Formula<B>, as_toml: bool, as_json: bool) -> Result<()> {
    if as_json {
        return output::json(formula);
    }
    if as_toml {
        say!("{}", formula.source.trim_end());
        return Ok(());
    }
    say!("{} ({}). {}\n", formula.formula, origin(formula), formula.description);
    let rows = formula.steps.iter().map(|step| {
        let runs = match &step.work {
            StepAction::Builtin { builtin } => format!("builtin = {}", json!(builtin)),
            StepAction::Command { command, timeout } => {
                format!("command = {}, within {}", json!(command), text::span(*timeout))
            }
        };
        vec![cell(&step.id), cell(step.needs.join(", ")), cell(text::shorten(&runs, 70)), cell(&step.title)]
    });
    table::print(&["ID", "NEEDS", "RUNS", "TITLE"], rows);
    Ok(())
}
