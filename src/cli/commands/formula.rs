//! `gt formula`, which shows the lists of steps that the Deacon, Boot and the workers run.

use anyhow::{Result, bail};
use clap::Subcommand;
use serde_json::json;

use crate::boot::TriageStep;
use crate::cli::input::Json;
use crate::cli::output::{self, say};
use crate::cli::table::{self, cell};
use crate::cli::town_arg::TownArg;
use crate::deacon::steps::PatrolStep;
use crate::formula::{Builtin, Formula, StepAction};
use crate::text;
use crate::town::Town;
use crate::worker::step::verification::WorkerStep;

/// The subcommands of `gt formula`.
#[derive(Subcommand)]
pub enum FormulaCommand {
    /// List the formulas, and check the town's own formula files
    List(Json),
    /// Print a formula's steps in the order in which they run
    Show {
        /// The formula's name, as `gt formula list` shows it
        name: String,
        /// Print the formula's TOML, as a starting point for your own version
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

/// One row of `gt formula list`.
struct FormulaRow {
    name: &'static str,
    source: String,
    description: String,
}

fn list(town: &Town, as_json: bool) -> Result<()> {
    fn summary<B: Builtin>(town: &Town) -> Result<FormulaRow> {
        let formula = Formula::<B>::load(town)?;
        Ok(FormulaRow { name: B::FORMULA, source: origin(&formula), description: formula.description })
    }
    let summaries =
        [summary::<PatrolStep>(town)?, summary::<TriageStep>(town)?, summary::<WorkerStep>(town)?];
    for file in std::fs::read_dir(town.formula_folder()).into_iter().flatten().flatten() {
        if !NAMES.iter().any(|name| file.file_name() == format!("{name}.formula.toml").as_str()) {
            output::warn(&format!("{} overrides no formula, and is not used", file.path().display()));
        }
    }
    if as_json {
        let to_json = |row: FormulaRow| {
            let FormulaRow { name, source, description } = row;
            json!({ "name": name, "source": source, "description": description })
        };
        return output::json(&summaries.map(to_json));
    }
    table::print(
        &["FORMULA", "SOURCE", "DESCRIPTION"],
        summaries.map(|row| vec![cell(row.name), cell(row.source), cell(row.description)]),
    );
    Ok(())
}

/// Returns the path of the town's own file for the formula, or `embedded` for the built-in one.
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
                format!("command = {}, within {}", json!(command), text::duration_text(*timeout))
            }
        };
        vec![cell(&step.id), cell(step.needs.join(", ")), cell(text::shorten(&runs, 70)), cell(&step.title)]
    });
    table::print(&["ID", "NEEDS", "RUNS", "TITLE"], rows);
    Ok(())
}
