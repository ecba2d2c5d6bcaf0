//! `gt rig guard --enable`: adds a ruleset of our own to the base, and leaves its existing protection alone.

use anyhow::{Result, anyhow, bail, ensure};
use serde::Serialize;

use super::guard::Guard;
use super::protection::{GuardStatus, Protection};
use super::{Rig, checks};
use crate::github::protection::RequiredCheck;
use crate::github::{self, Error, GitHub};

/// How many recent pull requests are examined to find the checks to require.
const RECENT_PULLS: usize = 5;

/// The ruleset that `--enable` would add.
#[derive(Serialize)]
pub struct Plan {
    /// The ruleset's name.
    pub ruleset: String,
    /// The branch to protect.
    pub base: String,
    /// The checks to require.
    pub checks: Vec<RequiredCheck>,
    /// Where the checks came from, as text that completes "the checks are …".
    pub checks_are: &'static str,
}

/// The checks to require, and where they came from.
struct ChosenChecks {
    checks: Vec<RequiredCheck>,
    /// The text for `Plan::checks_are`.
    source: &'static str,
}

/// Works out which ruleset to add, or returns `None` if the guard already holds. `named` are the checks that a person
/// chose with `--check`.
pub fn plan(rig: Rig, github: &GitHub, named: &[String]) -> Result<Option<Plan>> {
    let base = rig.base(github)?;
    let protection = Protection::read(github, &base);
    let guard = Guard::of(rig, Some(base.clone()), protection.assess(rig.settings));
    match guard.assessment.status {
        GuardStatus::Protected | GuardStatus::OwnGate => return Ok(None),
        GuardStatus::Unprotected => {}
        GuardStatus::Unchecked
        | GuardStatus::NotOnPlan
        | GuardStatus::NoAccess
        | GuardStatus::NoToken
        | GuardStatus::Unreachable => {
            bail!("nothing was changed, since {}. {}", guard.reason(), guard.remedy(rig).unwrap_or_default())
        }
    }
    let by_name = |names: &[String]| Vec::from_iter(names.iter().map(|name| RequiredCheck::named(name)));
    let candidates = [
        (by_name(named), "those that you named"),
        (protection.required_checks(), "those that are required already"),
        (by_name(&rig.settings.required_checks), "the rig's required_checks"),
    ];
    let ChosenChecks { checks, source } = match candidates.into_iter().find(|(checks, _)| !checks.is_empty())
    {
        Some((checks, source)) => ChosenChecks { checks, source },
        None => find_checks(github, &base)?,
    };
    ensure!(
        !checks.is_empty(),
        "nothing was changed, since no check was found on {base}, nor one that its recent pull requests share; \
         set up CI, or name one with --check NAME"
    );
    Ok(Some(Plan { ruleset: format!("gt guard for {base}"), base, checks, checks_are: source }))
}

/// Chooses checks from those that have run lately, and prefers those that run on pull requests. Requiring a check that
/// pull requests never get, such as a deployment, would block them all for good.
fn find_checks(github: &GitHub, base: &str) -> github::Result<ChosenChecks> {
    let found_on = |sha: &str| -> github::Result<Vec<RequiredCheck>> {
        let found = checks::read(github, sha)?.into_iter();
        let mut found =
            Vec::from_iter(found.map(|check| RequiredCheck { context: check.name, app_id: check.app }));
        found.sort();
        found.dedup();
        Ok(found)
    };
    let on_base = found_on(&github.branch(base)?.commit.sha)?;
    let on_pulls = github.recent_heads(base, RECENT_PULLS)?.into_iter().map(|head| found_on(&head));
    let on_pulls = on_pulls.collect::<github::Result<Vec<_>>>()?;
    let shared = |some: Vec<RequiredCheck>, others: &[RequiredCheck]| {
        Vec::from_iter(some.into_iter().filter(|check| others.contains(check)))
    };
    let on_all_pulls = on_pulls.into_iter().filter(|found| !found.is_empty()).reduce(|a, b| shared(a, &b));
    Ok(match on_all_pulls.map(|on_all_pulls| (shared(on_base.clone(), &on_all_pulls), on_all_pulls)) {
        Some((everywhere, _)) if !everywhere.is_empty() => {
            ChosenChecks { checks: everywhere, source: "those on both the base and recent pull requests" }
        }
        Some((_, on_all_pulls)) => {
            ChosenChecks { checks: on_all_pulls, source: "those on recent pull requests" }
        }
        None => ChosenChecks {
            checks: on_base,
            source: "those on the base; no pull request has had a check, so make sure that these run there too",
        },
    })
}

/// Adds the ruleset, and returns the guard as GitHub shows it afterwards. Reading it back also settles whether a
/// request with an unclear reply took effect.
pub fn apply(rig: Rig, github: &GitHub, plan: &Plan) -> Result<Guard> {
    let added = github.add_strict_ruleset(&plan.ruleset, &plan.base, &plan.checks);
    let guard = Guard::read(rig, github);
    match added {
        _ if guard.enabled => Ok(guard),
        Ok(()) => Err(anyhow!("the ruleset was added, but {}", guard.reason())),
        Err(error) if error.is_refusal_with(422, "name") => Err(anyhow!(
            "{error}. If the ruleset {:?} is there but switched off, make it active or delete it: {}/settings/rules",
            plan.ruleset,
            rig.page()
        )),
        Err(error) if error.is_lack_of_access() => Err(anyhow!(
            "{error}. Adding a ruleset needs a token that may administer the repository, and a GitHub that has \
             rulesets. Or add the rules by hand: {}/settings/branches",
            rig.page()
        )),
        Err(error @ Error::Unclear(_)) => {
            Err(anyhow!("{error}, and GitHub does not list the ruleset; run this again"))
        }
        Err(error @ (Error::Refused { .. } | Error::RateLimited(_))) => {
            Err(anyhow!("{error}; nothing was changed"))
        }
    }
}
