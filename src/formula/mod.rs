//! Formulas: TOML files that list the steps of a patrol cycle, a triage or a worker. Each step runs after its `needs`.
//!
//! Every formula is embedded in the binary, and a town can override it with a file of its own.

mod parse;

use std::collections::HashSet;
use std::fmt::Debug;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context as _, Result};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::context::Context;
use crate::notify;
use crate::os::{environment, exec};
use crate::town::{Town, text_file};

/// The builtin steps of one formula, which `gt` implements in code, and the rules for their order.
pub trait Builtin: Copy + Debug + PartialEq + Serialize + DeserializeOwned + 'static {
    /// The formula's name.
    const FORMULA: &'static str;
    /// The TOML text of the default formula.
    const EMBEDDED: &'static str;
    /// The steps that an override must list, once each and in this order.
    const REQUIRED: &'static [Self];
    /// The steps that run whether or not an override lists them. They run in this order, and have no needs.
    const ALWAYS: &'static [Self] = &[];
    /// The step that runs before all others, wherever it is listed.
    const FIRST: Option<Self>;
    /// The two steps between which a command must come, if it cannot run just anywhere.
    const COMMANDS_BETWEEN: Option<[Self; 2]> = None;
}

/// A valid formula, whose builtin steps are of the type `B`.
#[derive(Debug, Serialize)]
pub struct Formula<B> {
    /// The formula's name.
    pub formula: &'static str,
    pub description: String,
    /// The path of the town's override, or `None` for the embedded formula.
    pub path: Option<PathBuf>,
    /// The steps, in the order in which they run.
    pub steps: Vec<FormulaStep<B>>,
    /// The formula's TOML text.
    #[serde(skip)]
    pub source: String,
}

/// One step of a formula.
#[derive(Debug, Serialize)]
pub struct FormulaStep<B> {
    pub id: String,
    pub title: String,
    /// The ids of the steps that must succeed before this one runs.
    pub needs: Vec<String>,
    #[serde(flatten)]
    pub work: StepAction<B>,
}

/// What a step runs: code in `gt`, or an external command.
#[derive(Debug, Serialize)]
#[serde(untagged)]
pub enum StepAction<B> {
    Builtin {
        builtin: B,
    },
    Command {
        command: Vec<String>,
        #[serde(serialize_with = "as_text")]
        timeout: Duration,
    },
}

impl<B: Builtin> FormulaStep<B> {
    /// The step's position in `Builtin::ALWAYS`, if it is one of those.
    fn rank(&self) -> Option<usize> {
        let StepAction::Builtin { builtin } = self.work else { return None };
        B::ALWAYS.iter().position(|always| *always == builtin)
    }
}

fn as_text<S: serde::Serializer>(duration: &Duration, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_str(&humantime::format_duration(*duration))
}

/// A step that failed or was skipped.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Failure {
    /// The step's id.
    pub step: String,
    /// The end of a sentence about the step, like "failed: no such file".
    pub why: String,
}

/// The code that runs a formula's builtin steps.
pub trait StepRunner<B> {
    fn builtin(&mut self, step: B) -> Result<()>;

    /// Returns the timeout to use for a command whose own is `timeout`. This is called before each command.
    fn before_command(&mut self, timeout: Duration) -> Duration;
}

impl<B: Builtin> Formula<B> {
    /// Loads the town's override if there is one, and otherwise the embedded formula.
    pub fn load(town: &Town) -> Result<Formula<B>> {
        let path = override_path::<B>(town);
        match text_file::read_if_present(&path).with_context(|| format!("cannot read {}", path.display()))? {
            Some(source) => Ok(parse::parse(source, Some(path))?.with_mandatory_steps(Formula::embedded()?)),
            None => Formula::embedded(),
        }
    }

    /// Loads the formula, and also returns the override's error if it is invalid. The embedded formula is then used,
    /// because a broken override must not stop the supervision.
    pub fn load_or_embedded(town: &Town) -> Result<(Formula<B>, Option<String>)> {
        match Formula::load(town) {
            Ok(formula) => Ok((formula, None)),
            Err(error) => Ok((Formula::embedded()?, Some(format!("{error:#}")))),
        }
    }

    /// Raises an alert about an invalid override, or resolves that alert if `problem` is `None`.
    pub fn report_problem(context: &Context, problem: Option<&str>) -> Result<()> {
        let title =
            || format!("the formula {} is invalid, so the built-in default is used instead", B::FORMULA);
        notify::track(
            context,
            &format!("formula:{}", B::FORMULA),
            problem.map(|problem| (title(), problem.into())),
        )
    }

    fn embedded() -> Result<Formula<B>> {
        parse::parse(B::EMBEDDED.into(), None)
    }

    /// Adds the steps of `Builtin::ALWAYS` that this formula does not list, taking them from `embedded`.
    fn with_mandatory_steps(mut self, embedded: Formula<B>) -> Formula<B> {
        for mut step in embedded.steps {
            let Some(rank) = step.rank() else { continue };
            let position = self.steps.iter().position(|listed| listed.rank() >= Some(rank));
            if position.is_none_or(|position| self.steps[position].rank() != Some(rank)) {
                // The id must be unique, or this step's success would count for another step with the same id.
                while self.steps.iter().any(|listed| listed.id == step.id) {
                    step.id += "-builtin";
                }
                self.steps.insert(position.unwrap_or(self.steps.len()), step);
            }
        }
        self
    }

    /// Runs every step whose needs have succeeded, and returns those that failed or were skipped.
    pub fn run(&self, town: &Town, runner: &mut impl StepRunner<B>) -> Vec<Failure> {
        let mut succeeded: HashSet<&str> = HashSet::new();
        let mut failures = Vec::new();
        for step in &self.steps {
            let unmet = step.needs.iter().find(|need| !succeeded.contains(need.as_str()));
            let outcome = match (unmet, &step.work) {
                (Some(need), _) => Err(format!("was skipped, as {need} did not succeed")),
                (None, StepAction::Builtin { builtin }) => {
                    runner.builtin(*builtin).map_err(|error| format!("failed: {error:#}"))
                }
                (None, StepAction::Command { command, timeout }) => {
                    run_command(town, command, runner.before_command(*timeout))
                }
            };
            match outcome {
                Ok(()) => drop(succeeded.insert(&step.id)),
                Err(why) => failures.push(Failure { step: step.id.clone(), why }),
            }
        }
        failures
    }
}

impl Failure {
    /// Records a `step.failed` event for `tier`, the address of Boot or the Deacon.
    pub fn record(&self, context: &Context, tier: &str) -> Result<()> {
        context.store.record_with(
            "step.failed",
            Some(tier),
            &self.to_string(),
            serde_json::json!({ "step": self.step }),
        )
    }
}

impl std::fmt::Display for Failure {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(f, "step {} {}", self.step, self.why)
    }
}

/// The file with which a town overrides the formula, whether or not it exists.
pub fn override_path<B: Builtin>(town: &Town) -> PathBuf {
    town.formula_folder().join(format!("{}.formula.toml", B::FORMULA))
}

fn run_command(town: &Town, words: &[String], timeout: Duration) -> Result<(), String> {
    town.link_gt();
    let mut command = exec::command(words);
    command
        .current_dir(town.root())
        .env("GT_ROOT", town.root())
        .env(environment::FORMULA_VARIABLE, std::process::id().to_string())
        .env("PATH", town.own_search_path());
    exec::run_checked(command, b"", timeout)
}
