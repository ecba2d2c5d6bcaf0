//! The conformance script of `gt runtime test`. It drives a real agent CLI through everything that `gt` does with one,
//! in a throw-away town, against a stub of the model.

mod sandbox;
mod steps;
mod stub;

use anyhow::{Context as _, Result, ensure};
use serde::Serialize;

use self::sandbox::Sandbox;
use self::steps::STEPS;
use crate::runtime::Runtime;
use crate::text;

/// How much of the script to run, and what to leave behind.
pub struct ScriptOptions {
    /// Whether to run only the steps that are quick.
    pub is_short: bool,
    /// The names of the steps to run after the start. If there are none, all are run.
    pub only: Vec<String>,
    /// Whether to keep the throw-away folder.
    pub keeps_files: bool,
}

/// How one step went.
#[derive(Serialize)]
pub struct StepResult {
    pub step: &'static str,
    /// False only if the step has failed.
    pub ok: bool,
    /// Whether the step was left out, because the runtime lacks what it tests or the CLI did not start.
    pub skipped: bool,
    pub detail: String,
    /// The end of the CLI's screen after a failure.
    pub screen: Option<String>,
}

/// Returns the names of the steps, in their order.
pub fn step_names() -> Vec<&'static str> {
    STEPS.iter().map(|step| step.name).collect()
}

/// Runs the script on the runtime whose file has the text `source`, and passes each result to `report` as it comes.
/// Returns the folder that was kept, if any.
pub fn run(
    runtime: &Runtime,
    source: &str,
    options: &ScriptOptions,
    mut report: impl FnMut(StepResult),
) -> Result<Option<std::path::PathBuf>> {
    let Runtime { name, program, .. } = runtime;
    let setup = runtime.test.as_ref().with_context(|| {
        format!("the runtime {name} has no [test] table, which says how to point its CLI at a stub; see docs/runtimes.md")
    })?;
    ensure!(which::which(program).is_ok(), "{program} is not on the PATH");
    ensure!(which::which("tmux").is_ok(), "the test needs tmux, which is not on the PATH");
    let mut sandbox = Sandbox::create(runtime, source, setup, options.keeps_files)?;
    let lacking = runtime.lacking();
    let is_chosen = |(index, step): &(usize, &steps::Step)| match options.only.is_empty() {
        _ if *index == 0 => true,
        true => step.is_quick || !options.is_short,
        false => options.only.iter().any(|name| name == step.name),
    };
    let mut has_started = true;
    for (index, step) in STEPS.iter().enumerate().filter(is_chosen) {
        let passed =
            |skipped, detail| StepResult { step: step.name, ok: true, skipped, detail, screen: None };
        let lack = step.needs.iter().find_map(|ability| lacking.get(ability));
        if let Some(why) = lack.map(String::as_str).or((!has_started).then_some("the CLI did not start")) {
            report(passed(true, why.into()));
            continue;
        }
        let outcome = (step.run)(&mut sandbox);
        sandbox.check_not_interrupted()?;
        match outcome {
            Ok(()) => report(passed(false, step.shows.into())),
            Err(error) => {
                let detail = text::single_spaced(&format!("{error:#}"));
                report(StepResult { ok: false, screen: sandbox.screen(), ..passed(false, detail) });
                has_started = index > 0 && steps::start_again(&mut sandbox).is_ok();
            }
        }
    }
    Ok(options.keeps_files.then(|| sandbox.home().into()))
}
