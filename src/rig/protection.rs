//! Combines a branch's classic protection and rulesets, and decides whether they are enough for the guard to hold.

use serde::{Deserialize, Serialize};

use crate::github::protection::{BranchRequirements, MergeCondition, RequiredCheck};
use crate::github::{self, Error, GitHub};
use crate::town::config::{MergeMethod, RigSettings};

/// What each of GitHub's two protection systems requires of a branch, or why that could not be read.
pub struct Protection {
    pub rulesets: github::Result<BranchRequirements>,
    pub classic: github::Result<BranchRequirements>,
}

/// The result of checking a base's protection. The guard holds for `Protected` and `OwnGate`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum GuardStatus {
    /// The repository and branch have not been checked yet.
    #[default]
    Unchecked,
    /// GitHub requires up-to-date branches and at least one status check.
    Protected,
    /// The GitHub plan offers no protection, and the config says to rely on `gt`'s own gate instead.
    OwnGate,
    /// The protection lacks a requirement.
    Unprotected,
    /// The GitHub plan offers no protection for this repository.
    NotOnPlan,
    /// The token may not read the protection, or the repository or branch does not exist.
    NoAccess,
    /// The patrol has no GitHub token.
    NoToken,
    /// GitHub is down, slow or rate-limiting, or the token is malformed.
    Unreachable,
}

/// A requirement that a base's protection lacks. The names are GitHub's.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Missing {
    /// The requirement that branches are up to date before they are merged.
    Strict,
    /// The requirement that at least one status check passes.
    Contexts,
}

/// A guard status, with the details that explain it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Assessment {
    pub status: GuardStatus,
    /// The requirements that the protection lacks. The list is also empty when they are not known.
    pub missing: Vec<Missing>,
    /// Why the protection could not be read.
    pub error: Option<String>,
}

impl Assessment {
    /// Whether the guard holds.
    pub fn holds(&self) -> bool {
        matches!(self.status, GuardStatus::Protected | GuardStatus::OwnGate)
    }

    /// Returns the assessment for protection that could not be read.
    pub fn failed(error: &Error) -> Assessment {
        let status = if error.is_lack_of_access() { GuardStatus::NoAccess } else { GuardStatus::Unreachable };
        Assessment { status, missing: Vec::new(), error: Some(error.to_string()) }
    }
}

fn is_not_on_plan(error: &Error) -> bool {
    error.is_refusal_with(403, "upgrade to github")
}

impl Protection {
    pub fn read(github: &GitHub, branch: &str) -> Protection {
        Protection {
            rulesets: github.ruleset_requirements(branch),
            classic: github.classic_requirements(branch),
        }
    }

    /// Reads the rulesets, and reads classic protection only if they are not enough for the guard. The 404 for a branch
    /// without classic protection has no ETag, so it would cost quota in every cycle.
    pub fn read_for_guard(github: &GitHub, branch: &str) -> Protection {
        let rulesets = github.ruleset_requirements(branch);
        let suffice =
            rulesets.as_ref().is_ok_and(|it| it.strict || (it.merge_queue && !it.checks.is_empty()));
        Protection {
            rulesets,
            classic: if suffice {
                Ok(BranchRequirements::default())
            } else {
                github.classic_requirements(branch)
            },
        }
    }

    /// Decides whether this protection is enough for the guard to hold.
    pub fn assess(&self, settings: &RigSettings) -> Assessment {
        let has_check = self.readable().any(|requirements| !requirements.checks.is_empty());
        // A merge queue tests each pull request on top of the base, which is what `strict` is for.
        let is_strict =
            self.readable().any(|it| it.strict || it.merge_queue || (it.strict_without_check && !has_check));
        let missing = [(is_strict, Missing::Strict), (has_check, Missing::Contexts)];
        let missing =
            Vec::from_iter(missing.into_iter().filter(|(is_there, _)| !is_there).map(|(_, what)| what));
        let found = |status, missing| Assessment { status, missing, error: None };
        if missing.is_empty() {
            return found(GuardStatus::Protected, missing);
        }
        if let Some(error) = self.transient_error() {
            return Assessment::failed(error);
        }
        // A plan has both systems or neither, so this answer from one system applies to both.
        if self.errors().any(is_not_on_plan) {
            return if settings.own_gate {
                found(GuardStatus::OwnGate, Vec::new())
            } else {
                found(GuardStatus::NotOnPlan, missing)
            };
        }
        match (&self.classic, &self.rulesets) {
            // A token that may read classic protection may also read rulesets, so a 404 means that this server has no
            // rulesets.
            (Ok(_), Ok(_) | Err(Error::Refused { status: 404, .. })) => {
                found(GuardStatus::Unprotected, missing)
            }
            (Err(error), _) | (_, Err(error)) => Assessment::failed(error),
        }
    }

    /// Returns a read error that is not due to the token or the plan, such as an outage. The system that could not be
    /// read may then have any requirements.
    pub fn transient_error(&self) -> Option<&Error> {
        self.errors().find(|error| !error.is_lack_of_access())
    }

    /// Returns the checks that either system requires, as far as the systems could be read.
    pub fn required_checks(&self) -> Vec<RequiredCheck> {
        let mut checks = Vec::from_iter(self.readable().flat_map(|requirements| requirements.checks.clone()));
        checks.sort();
        checks.dedup();
        checks
    }

    /// Returns the other rules that either system enforces.
    pub fn conditions(&self) -> Vec<MergeCondition> {
        let mut conditions =
            Vec::from_iter(self.readable().flat_map(|requirements| requirements.conditions.clone()));
        conditions.sort();
        conditions.dedup();
        conditions
    }

    pub fn has_merge_queue(&self) -> bool {
        self.readable().any(|requirements| requirements.merge_queue)
    }

    /// Whether every system that could be read allows the merge method.
    pub fn allows(&self, method: MergeMethod) -> bool {
        self.readable().all(|requirements| {
            let is_listed =
                requirements.merge_methods.iter().all(|listed| listed.contains(&method.to_string()));
            is_listed && !(requirements.linear_history && method == MergeMethod::Merge)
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
    fn each_pair_of_answers_gives_its_guard_status() {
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
