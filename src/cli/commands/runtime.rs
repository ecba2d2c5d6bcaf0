//! `gt runtime`, which shows how each agent CLI is launched and read, and tests that.

use anyhow::Result;
use clap::{Args, Subcommand};
use serde_json::json;

use crate::cli::input::Json;
use crate::cli::output::{self, ExitStatus, or_dash, say};
use crate::cli::table::{self, cell};
use crate::cli::town_arg::TownArg;
use crate::conformance::{self, ScriptOptions, StepResult};
use crate::overview::Tone;
use crate::runtime::Runtime;
use crate::text;
use crate::town::Town;

/// The subcommands of `gt runtime`.
#[derive(Subcommand)]
pub enum RuntimeCommand {
    /// List the agent CLIs that gt supports
    ///
    /// This also checks the town's own runtime files, and exits 1 if one is invalid.
    List(Json),
    /// Print the TOML file that defines a runtime
    ///
    /// What gt cannot do with that CLI is noted on standard error.
    Show {
        /// The runtime's name, such as claude
        name: String,
        /// Print the built-in version, even if the town overrides it
        #[arg(long)]
        embedded: bool,
        #[command(flatten)]
        format: Json,
    },
    /// Try everything that gt does with an agent CLI, against a stub model, and exit 1 if a step fails
    ///
    /// Run it after a CLI has been updated, or while you write a runtime. The CLI gets a throw-away HOME and a dummy key,
    /// so it costs nothing and touches none of your settings. It needs tmux, git and Python 3.
    Test(TestArgs),
}

/// The arguments of `gt runtime test`.
#[derive(Args)]
pub struct TestArgs {
    /// The runtime's name, such as claude
    name: String,
    /// Leave out the slow steps
    #[arg(long)]
    short: bool,
    /// Run only these steps, after the start
    #[arg(long, value_delimiter = ',', conflicts_with = "short", value_parser = conformance::step_names())]
    step: Vec<String>,
    /// Keep the throw-away folder, with the town and the stub's logs
    #[arg(long)]
    keep: bool,
    #[command(flatten)]
    format: Json,
}

pub fn run(command: RuntimeCommand, town_arg: &TownArg) -> Result<ExitStatus> {
    let town = town_arg.town_if_any()?;
    match command {
        RuntimeCommand::List(format) => list(town.as_ref(), format.json)?,
        RuntimeCommand::Show { name, embedded, format } => {
            show(town.as_ref().filter(|_| !embedded), &name, format.json)?
        }
        RuntimeCommand::Test(args) => return test(town.as_ref(), args),
    }
    Ok(0)
}

fn show(town: Option<&Town>, name: &str, as_json: bool) -> Result<()> {
    let (source, path) = Runtime::source(town, name)?;
    // An invalid file is still shown, so that it can be mended.
    let (lacks, caveats) = Runtime::load(town, name).map(|it| (it.lacking(), it.caveats)).unwrap_or_default();
    if as_json {
        return output::json(
            &json!({ "name": name, "path": path, "source": source, "lacks": lacks, "caveats": caveats }),
        );
    }
    say!("{}", source.trim_end());
    for (label, notes) in [("lacks", lacks), ("caveat", caveats)] {
        notes.iter().for_each(|(ability, why)| output::print_to_stderr(label, &format!("{ability}: {why}")));
    }
    Ok(())
}

fn test(town: Option<&Town>, TestArgs { name, short, step, keep, format }: TestArgs) -> Result<ExitStatus> {
    let (runtime, (source, _)) = (Runtime::load(town, &name)?, Runtime::source(town, &name)?);
    let options = ScriptOptions { is_short: short, only: step, keeps_files: keep };
    let mut results = Vec::new();
    let kept = conformance::run(&runtime, &source, &options, |result| {
        if !format.json {
            print_step(&result);
        }
        results.push(result);
    })?;
    kept.inspect(|folder| output::print_to_stderr("kept", &folder.display().to_string()));
    let failed = results.iter().filter(|result| !result.ok).count();
    let skipped = results.iter().filter(|result| result.skipped).count();
    if format.json {
        output::json(&results)?;
    } else {
        say!("\n{name}: {} passed, {failed} failed, {skipped} skipped.", results.len() - failed - skipped);
    }
    Ok(ExitStatus::from(failed > 0))
}

fn print_step(StepResult { step, ok, skipped, detail, screen }: &StepResult) {
    let (word, tone) = match (ok, skipped) {
        (false, _) => ("FAILED ", Tone::Bad),
        (true, true) => ("skipped", Tone::Plain),
        (true, false) => ("ok     ", Tone::Good),
    };
    output::raw_line(format!("{}  {step:<11}  {}", output::paint(word, tone), text::printable(detail)));
    screen.iter().flat_map(|screen| screen.lines()).for_each(|line| say!("         | {line}"));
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
    for runtime in runtimes.iter().filter(|runtime| runtime.resume.is_some()) {
        runtime
            .why_no_resume()
            .inspect(|why| output::warn(&format!("{} never resumes: {why}", runtime.name)));
    }
    Ok(())
}
