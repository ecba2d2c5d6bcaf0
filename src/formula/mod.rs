//! Formulas: the steps of a patrol, a triage or a worker, in the order that their `needs` give.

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

/// The steps of one formula that are code.
pub trait Builtin: Copy + Debug + PartialEq + Serialize + DeserializeOwned + 'static {
    const FORMULA: &'static str;
    const EMBEDDED: &'static str;
    /// What no override may leave out or put in another order.
    const REQUIRED: &'static [Self];
    /// What runs in this order and needs nothing, whether or not an override lists it.
    const ALWAYS: &'static [Self] = &[];
    /// Runs before every other step, wherever it is listed.
    const FIRST: Option<Self>;
    /// The two steps between which a command must come, if it cannot run just anywhere.
    const COMMANDS_BETWEEN: Option<[Self; 2]> = None;
}

#[derive(Debug, Serialize)]
pub struct Formula<B> {
    pub formula: &'static str,
    pub description: String,
    /// The town's own file; `None` for the embedded formula.
    pub path: Option<PathBuf>,
    /// In the order in which they run.
    pub steps: Vec<FormulaStep<B>>,
    #[serde(skip)]
    pub source: String,
}

#[derive(Debug, Serialize)]
pub struct FormulaStep<B> {
    pub id: String,
    pub title: String,
    pub needs: Vec<String>,
    #[serde(flatten)]
    pub work: StepAction<B>,
}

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
    /// Its place among those that always run.
    fn rank(&self) -> Option<usize> {
        let StepAction::Builtin { builtin } = self.work else { return None };
        B::ALWAYS.iter().position(|always| *always == builtin)
    }
}

fn as_text<S: serde::Serializer>(duration: &Duration, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_str(&humantime::format_duration(*duration))
}

#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Failure {
    pub step: String,
    pub why: String,
}

/// What runs a formula's steps.
pub trait StepRunner<B> {
    fn builtin(&mut self, step: B) -> Result<()>;

    /// Called before each command, with its deadline; returns the deadline to use.
    fn before_command(&mut self, timeout: Duration) -> Duration;
}

impl<B: Builtin> Formula<B> {
    /// The town's override if there is one, else the embedded formula.
    pub fn load(town: &Town) -> Result<Formula<B>> {
        let path = override_path::<B>(town);
        match text_file::read_if_present(&path).with_context(|| format!("cannot read {}", path.display()))? {
            Some(source) => Ok(parse::parse(source, Some(path))?.with_those_always_run(Formula::embedded()?)),
            None => Formula::embedded(),
        }
    }

    /// A broken override must not stop the watch, so it is reported and the embedded formula runs.
    pub fn load_or_embedded(town: &Town) -> Result<(Formula<B>, Option<String>)> {
        match Formula::load(town) {
            Ok(formula) => Ok((formula, None)),
            Err(error) => Ok((Formula::embedded()?, Some(format!("{error:#}")))),
        }
    }

    pub fn report_problem(context: &Context, problem: Option<&str>) -> Result<()> {
        let title = || format!("the formula {} is invalid, so the embedded one runs", B::FORMULA);
        notify::track(
            context,
            &format!("formula:{}", B::FORMULA),
            problem.map(|problem| (title(), problem.into())),
        )
    }

    fn embedded() -> Result<Formula<B>> {
        parse::parse(B::EMBEDDED.into(), None)
    }

    fn with_those_always_run(mut self, embedded: Formula<B>) -> Formula<B> {
        for mut step in embedded.steps {
            let Some(rank) = step.rank() else { continue };
            let place = self.steps.iter().position(|listed| listed.rank() >= Some(rank));
            if place.is_none_or(|place| self.steps[place].rank() != Some(rank)) {
                // Its success must not pass for that of a namesake.
                while self.steps.iter().any(|listed| listed.id == step.id) {
                    step.id += "-builtin";
                }
                self.steps.insert(place.unwrap_or(self.steps.len()), step);
            }
        }
        self
    }

    /// Runs every step whose needs have succeeded, and returns those that failed or were skipped.
    pub fn run(&self, town: &Town, performer: &mut impl StepRunner<B>) -> Vec<Failure> {
        let mut succeeded: HashSet<&str> = HashSet::new();
        let mut failures = Vec::new();
        for step in &self.steps {
            let unmet = step.needs.iter().find(|need| !succeeded.contains(need.as_str()));
            let outcome = match (unmet, &step.work) {
                (Some(need), _) => Err(format!("was skipped, as {need} did not succeed")),
                (None, StepAction::Builtin { builtin }) => {
                    performer.builtin(*builtin).map_err(|error| format!("failed: {error:#}"))
                }
                (None, StepAction::Command { command, timeout }) => {
                    run_command(town, command, performer.before_command(*timeout))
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

pub fn override_path<B: Builtin>(town: &Town) -> PathBuf {
    town.formula_folder().join(format!("{}.formula.toml", B::FORMULA))
}

fn run_command(town: &Town, words: &[String], timeout: Duration) -> Result<(), String> {
    let mut command = exec::command(words);
    command
        .current_dir(town.root())
        .env("GT_ROOT", town.root())
        .env(environment::FORMULA_VARIABLE, std::process::id().to_string())
        .env("PATH", environment::path_with_own_folder(None));
    exec::succeed(command, b"", timeout)
}
