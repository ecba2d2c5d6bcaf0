//! The checks that a worker's change must pass, in a form in which a fleet's town and its hosts can compare theirs.

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::commands::quoted;
use super::verification::WorkerStep;
use crate::formula::{Formula, StepAction};
use crate::rig::Rig;
use crate::text;
use crate::town::Town;

/// A description of a rig's checks on one machine. Nothing ever runs the commands in it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct WorkerChecks {
    /// The rig's `verify` command.
    verify: Option<String>,
    /// The steps of the worker formula in order, each as its builtin's name or as its command.
    steps: Vec<String>,
}

impl WorkerChecks {
    pub fn of(town: &Town, rig: Rig) -> Result<WorkerChecks> {
        let (formula, _) = Formula::<WorkerStep>::load_or_embedded(town)?;
        let steps = formula.steps.iter().map(|step| match &step.work {
            StepAction::Builtin { builtin } => format!("{builtin:?}").to_lowercase(),
            StepAction::Command { command, .. } => quoted(command),
        });
        let verify = rig.settings.verify.as_ref().map(|verify| quoted(&verify.0));
        Ok(WorkerChecks { verify, steps: steps.collect() })
    }

    pub fn fingerprint(&self) -> String {
        text::fingerprint(&serde_json::json!(self).to_string())
    }

    /// Says how these checks, which are a host's, differ from the town's. Returns `None` if they are the same.
    pub fn difference_from(&self, towns: &WorkerChecks) -> Option<String> {
        if self.verify != towns.verify {
            let [own, towns] = [self, towns].map(|it| it.verify.as_deref().unwrap_or("not set"));
            return Some(format!("its verify is {own}, and the town's is {towns}"));
        }
        let only_in = |one: &WorkerChecks, other: &WorkerChecks| {
            one.steps.iter().find(|step| !other.steps.contains(step)).cloned()
        };
        let how = match (only_in(towns, self), only_in(self, towns)) {
            _ if self.steps == towns.steps => return None,
            (Some(step), _) => format!("lacks the town's step {step}"),
            (None, Some(step)) => format!("has the step {step}, which the town's lacks"),
            (None, None) => {
                format!("runs {}, and the town's {}", self.steps.join(", "), towns.steps.join(", "))
            }
        };
        Some(format!("its worker formula {how}; give it the town's formulas/mol-worker.formula.toml"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn checks(verify: &str, steps: &str) -> WorkerChecks {
        let verify = Some(verify.to_owned()).filter(|it| !it.is_empty());
        WorkerChecks { verify, steps: steps.split(' ').map(String::from).collect() }
    }

    #[test]
    fn each_difference_is_named() {
        let towns = checks("`test`", "commit `lint` verify");
        let cases = [
            (checks("`old`", "commit `lint` verify"), "its verify is `old`, and the town's is `test`"),
            (checks("", "commit `lint` verify"), "its verify is not set"),
            (checks("`test`", "commit verify"), "lacks the town's step `lint`"),
            (checks("`test`", "commit `lint` `scan` verify"), "has the step `scan`"),
            (checks("`test`", "`lint` commit verify"), "runs `lint`, commit, verify, and the town's commit"),
        ];
        for (hosts, expected) in cases {
            let difference = hosts.difference_from(&towns).unwrap();
            assert!(difference.contains(expected), "{difference}");
            assert_ne!(hosts.fingerprint(), towns.fingerprint());
        }
        assert_eq!(towns.difference_from(&towns), None);
    }
}
