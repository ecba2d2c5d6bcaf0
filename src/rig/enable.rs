//! `gt rig guard --enable`: adds a ruleset of our own to the base, or amends that one. The base's other protection is
//! left alone.

use std::collections::BTreeSet;

use anyhow::{Result, anyhow, bail, ensure};
use serde::Serialize;

use super::Rig;
use super::guard::Guard;
use super::protection::{GuardStatus, Protection};
use super::pull_checks::{self, FoundChecks};
use crate::github::protection::{RequiredCheck, Ruleset};
use crate::github::{Error, GitHub};

/// The ruleset that `--enable` would add or amend.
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
    /// The checks that the ruleset requires now, or `None` if it is new.
    pub replaces: Option<Vec<RequiredCheck>>,
    #[serde(skip)]
    existing: Option<Ruleset>,
}

/// Works out which ruleset to add, or returns `None` if there is nothing to change. `named` are the checks that a person
/// chose with `--check`.
pub fn plan(rig: Rig, github: &GitHub, named: &[String]) -> Result<Option<Plan>> {
    let base = rig.base(github)?;
    let protection = Protection::read(github, &base);
    let guard = Guard::of(rig, Some(base.clone()), protection.assess(rig.settings));
    let ruleset = format!("gt guard for {base}");
    match guard.assessment.status {
        GuardStatus::Protected if !named.is_empty() => return plan_amendment(github, ruleset, base, named),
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
    let FoundChecks { checks, source } = match candidates.into_iter().find(|(checks, _)| !checks.is_empty()) {
        Some((checks, source)) => FoundChecks { checks, source },
        None => pull_checks::find(github, &base)?,
    };
    ensure!(
        !checks.is_empty(),
        "nothing was changed, since no check was found that every pull request into {base} gets; \
         set up CI, or name one with --check NAME"
    );
    Ok(Some(Plan { ruleset, base, checks, checks_are: source, replaces: None, existing: None }))
}

/// Plans to make our own ruleset require exactly the `named` checks. Returns `None` if it does already, or if the base is
/// protected only by other rules.
fn plan_amendment(github: &GitHub, ruleset: String, base: String, named: &[String]) -> Result<Option<Plan>> {
    let existing = match github.ruleset_named(&ruleset) {
        Err(error) if error.is_lack_of_access() => None,
        found => found?.filter(|it| it.enforcement == "active"),
    };
    let Some(current) = existing.as_ref().map(Ruleset::required_checks) else { return Ok(None) };
    // A check that stays keeps the app that it is pinned to.
    let wanted = |name: &String| {
        current.iter().find(|it| it.context == *name).cloned().unwrap_or(RequiredCheck::named(name))
    };
    let checks = Vec::from_iter(BTreeSet::from_iter(named.iter().map(wanted)));
    let is_same = BTreeSet::from_iter(&checks) == BTreeSet::from_iter(&current);
    let checks_are = "those that you named";
    Ok((!is_same).then_some(Plan { ruleset, base, checks, checks_are, replaces: Some(current), existing }))
}

/// Adds or amends the ruleset, and returns the guard as GitHub shows it afterwards. Reading it back also settles whether a
/// request with an unclear reply took effect.
pub fn apply(rig: Rig, github: &GitHub, plan: &Plan) -> Result<Guard> {
    if let Some(existing) = &plan.existing {
        github.replace_required_checks(existing, &plan.checks).map_err(|error| {
            anyhow!("{error}. Amending a ruleset needs a token that may administer the repository; run this again with one")
        })?;
        return Ok(Guard::read(rig, github));
    }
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
