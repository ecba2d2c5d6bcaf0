//! What GitHub demands of a branch, by both of its systems, and whether that is guard enough.

use serde::{Deserialize, Serialize};

use crate::github::protection::{BranchRequirements, RequiredCheck};
use crate::github::{self, Error, GitHub};
use crate::town::config::{MergeMethod, RigSettings};

pub struct Protection {
    pub rulesets: github::Result<BranchRequirements>,
    pub classic: github::Result<BranchRequirements>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum GuardStatus {
    #[default]
    Unchecked,
    Protected,
    /// The plan has no protection, and the config lets our gate stand in.
    OwnGate,
    Unprotected,
    NotOnPlan,
    NoAccess,
    NoToken,
    Unreachable,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Missing {
    Strict,
    Contexts,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Assessment {
    pub status: GuardStatus,
    /// Empty when that is not known.
    pub missing: Vec<Missing>,
    pub error: Option<String>,
}

impl Assessment {
    pub fn holds(&self) -> bool {
        matches!(self.status, GuardStatus::Protected | GuardStatus::OwnGate)
    }

    pub fn failed(error: &Error) -> Assessment {
        let status = if error.is_lack_of_access() { GuardStatus::NoAccess } else { GuardStatus::Unreachable };
        Assessment { status, missing: Vec::new(), error: Some(error.to_string()) }
    }
}

fn is_not_on_plan(error: &Error) -> bool {
    error.is(403, "upgrade to github")
}

impl Protection {
    pub fn read(github: &GitHub, branch: &str) -> Protection {
        Protection { rulesets: github.ruleset_demands(branch), classic: github.classic_demands(branch) }
    }

    /// Leaves out classic protection if the rulesets suffice: its 404 has no ETag, so it would cost quota every cycle.
    pub fn read_enough(github: &GitHub, branch: &str) -> Protection {
        let rulesets = github.ruleset_demands(branch);
        let suffice = rulesets.as_ref().is_ok_and(|demands| demands.strict);
        Protection {
            rulesets,
            classic: if suffice { Ok(BranchRequirements::default()) } else { github.classic_demands(branch) },
        }
    }

    pub fn assess(&self, settings: &RigSettings) -> Assessment {
        let has_check = self.readable().any(|demands| !demands.checks.is_empty());
        let is_strict = self.readable().any(|it| it.strict || (it.strict_without_check && !has_check));
        let missing = [(is_strict, Missing::Strict), (has_check, Missing::Contexts)];
        let missing =
            Vec::from_iter(missing.into_iter().filter(|(is_there, _)| !is_there).map(|(_, what)| what));
        let found = |status, missing| Assessment { status, missing, error: None };
        if missing.is_empty() {
            return found(GuardStatus::Protected, missing);
        }
        if let Some(error) = self.passing_trouble() {
            return Assessment::failed(error);
        }
        // A plan has both systems or neither, so one such answer speaks for both.
        if self.errors().any(is_not_on_plan) {
            return if settings.own_gate {
                found(GuardStatus::OwnGate, Vec::new())
            } else {
                found(GuardStatus::NotOnPlan, missing)
            };
        }
        match (&self.classic, &self.rulesets) {
            // A token that may read classic protection may read rulesets, so this server has none.
            (Ok(_), Ok(_) | Err(Error::Refused { status: 404, .. })) => {
                found(GuardStatus::Unprotected, missing)
            }
            (Err(error), _) | (_, Err(error)) => Assessment::failed(error),
        }
    }

    /// A failure that says nothing of the token or the plan, so that the source may hold anything.
    pub fn passing_trouble(&self) -> Option<&Error> {
        self.errors().find(|error| !error.is_lack_of_access())
    }

    pub fn required_checks(&self) -> Vec<RequiredCheck> {
        let mut checks = Vec::from_iter(self.readable().flat_map(|demands| demands.checks.clone()));
        checks.sort();
        checks.dedup();
        checks
    }

    pub fn has_merge_queue(&self) -> bool {
        self.readable().any(|demands| demands.merge_queue)
    }

    pub fn allows(&self, method: MergeMethod) -> bool {
        self.readable().all(|demands| {
            let is_listed = demands.merge_methods.iter().all(|listed| listed.contains(&method.to_string()));
            is_listed && !(demands.linear_history && method == MergeMethod::Merge)
        })
    }

    fn readable(&self) -> impl Iterator<Item = &BranchRequirements> {
        self.rulesets.iter().chain(&self.classic)
    }

    fn errors(&self) -> impl Iterator<Item = &Error> {
        [&self.classic, &self.rulesets].into_iter().filter_map(|source| source.as_ref().err())
    }
}

#[cfg(test)]
mod tests {
    use super::GuardStatus::*;
    use super::Missing::*;
    use super::*;

    #[test]
    fn each_pair_of_answers_has_its_finding() {
        let source = |word: &str| {
            let refused = |status, message: &str| Err(Error::Refused { status, message: message.into() });
            let checks = Vec::from_iter(word.contains("check").then(|| RequiredCheck::named("ci")));
            let strict = word.contains("strict");
            let strict_without_check = word == "inert";
            match word {
                "hidden" => refused(404, "Not Found"),
                "denied" => refused(403, "Resource not accessible by personal access token"),
                "plan" => refused(
                    403,
                    "Upgrade to GitHub Pro or make this repository public to enable this feature.",
                ),
                "down" => Err(Error::Unclear("answered 502".into())),
                _ => Ok(BranchRequirements {
                    strict,
                    strict_without_check,
                    checks,
                    ..BranchRequirements::default()
                }),
            }
        };
        let cases: [(&str, &str, bool, GuardStatus, &[Missing]); 16] = [
            ("strict check", "", false, Protected, &[]),
            ("hidden", "strict check", false, Protected, &[]),
            ("strict check", "down", false, Protected, &[]),
            ("strict", "check", false, Protected, &[]),
            ("", "", false, Unprotected, &[Strict, Contexts]),
            ("", "", true, Unprotected, &[Strict, Contexts]),
            ("", "hidden", false, Unprotected, &[Strict, Contexts]),
            ("strict", "", false, Unprotected, &[Contexts]),
            ("", "inert", false, Unprotected, &[Contexts]),
            ("check", "inert", false, Unprotected, &[Strict]),
            ("hidden", "check", true, NoAccess, &[]),
            ("check", "denied", false, NoAccess, &[]),
            ("plan", "plan", false, NotOnPlan, &[Strict, Contexts]),
            ("hidden", "plan", true, OwnGate, &[]),
            ("down", "plan", true, Unreachable, &[]),
            ("denied", "down", false, Unreachable, &[]),
        ];
        for (classic, rulesets, own_gate, status, missing) in cases {
            let settings = toml::from_str(&format!("repo = 'o/n'\nown_gate = {own_gate}")).unwrap();
            let found = Protection { classic: source(classic), rulesets: source(rulesets) }.assess(&settings);
            assert_eq!((found.status, &found.missing[..]), (status, missing), "{classic:?} and {rulesets:?}");
        }
    }
}
