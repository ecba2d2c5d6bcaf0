//! GitHub's routes for its two systems of branch protection: classic protection and rulesets.

use std::fmt;

use http::Method;
use serde::de::IgnoredAny;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::client::segment;
use super::{Error, GitHub, Result};

/// A check that must pass before a pull request may be merged.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct RequiredCheck {
    /// The name of the check.
    pub context: String,
    /// The only GitHub app whose result counts, or `None` if any app's does.
    #[serde(default, alias = "integration_id", deserialize_with = "pinned_app")]
    pub app_id: Option<i64>,
}

/// Reads an app id. Classic protection writes "any app" as -1, which becomes `None`.
fn pinned_app<'de, D: serde::Deserializer<'de>>(
    deserializer: D,
) -> std::result::Result<Option<i64>, D::Error> {
    Ok(Option::<i64>::deserialize(deserializer)?.filter(|id| *id > 0))
}

impl RequiredCheck {
    /// Returns a required check that any app may report.
    pub fn named(context: &str) -> RequiredCheck {
        RequiredCheck { context: context.into(), app_id: None }
    }
}

impl fmt::Display for RequiredCheck {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{:?}", self.context)?;
        self.app_id.map_or(Ok(()), |app| write!(f, " (from app {app})"))
    }
}

/// The "require status checks" setting, as either classic protection or a ruleset describes it.
#[derive(Default, Deserialize)]
#[serde(default)]
pub struct StatusChecks {
    /// Whether a branch must be up to date with the base before it is merged.
    #[serde(alias = "strict_required_status_checks_policy")]
    strict: bool,
    #[serde(alias = "required_status_checks")]
    checks: Vec<RequiredCheck>,
    /// Classic protection's older list of required checks, which has only their names.
    contexts: Vec<String>,
}

impl StatusChecks {
    /// Returns the checks of both lists. A name that is in both is taken from `checks`.
    pub fn required(&self) -> Vec<RequiredCheck> {
        let only_named =
            self.contexts.iter().filter(|name| !self.checks.iter().any(|it| it.context == **name));
        self.checks.iter().cloned().chain(only_named.map(|name| RequiredCheck::named(name))).collect()
    }
}

/// What either classic protection or the rulesets require of a merge into a branch.
#[derive(Clone, Debug, Default)]
pub struct BranchRequirements {
    /// Whether a pull request must be up to date with the branch.
    pub strict: bool,
    /// Whether a ruleset has the strict flag but no check. The flag has no effect until that ruleset has one.
    pub strict_without_check: bool,
    pub checks: Vec<RequiredCheck>,
    /// Whether merges must go through GitHub's merge queue.
    pub merge_queue: bool,
    /// Whether merge commits are forbidden.
    pub linear_history: bool,
    /// The allowed merge methods, as one list for each ruleset that restricts them.
    pub merge_methods: Vec<Vec<String>>,
    /// The other rules that can make GitHub block a merge.
    pub conditions: Vec<MergeCondition>,
    /// Whether only certain people may create the branch or push to it.
    pub restricts_pushes: bool,
}

/// A rule that GitHub enforces by itself, and that `gt` only names when a merge is blocked.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum MergeCondition {
    /// This many people with write access must approve.
    Approvals(u64),
    SignedCommits,
    ResolvedConversations,
    CodeOwnerApproval,
    /// Somebody other than the last pusher must approve.
    LastPushApproval,
    /// A rule of another type, under GitHub's name for it.
    Other(String),
}

/// The rules about reviews, as either classic protection or a ruleset describes them.
#[derive(Default, Deserialize)]
#[serde(default)]
struct ReviewRules {
    required_approving_review_count: u64,
    #[serde(alias = "require_code_owner_reviews")]
    require_code_owner_review: bool,
    require_last_push_approval: bool,
    required_review_thread_resolution: bool,
}

impl ReviewRules {
    fn conditions(&self) -> impl Iterator<Item = MergeCondition> + use<> {
        let count = self.required_approving_review_count;
        let conditions = [
            (count > 0, MergeCondition::Approvals(count)),
            (self.require_code_owner_review, MergeCondition::CodeOwnerApproval),
            (self.require_last_push_approval, MergeCondition::LastPushApproval),
            (self.required_review_thread_resolution, MergeCondition::ResolvedConversations),
        ];
        conditions.into_iter().filter_map(|(is_set, condition)| is_set.then_some(condition))
    }
}

#[derive(Deserialize)]
struct ClassicProtection {
    required_status_checks: Option<StatusChecks>,
    required_linear_history: Option<EnabledFlag>,
    required_pull_request_reviews: Option<ReviewRules>,
    required_signatures: Option<EnabledFlag>,
    required_conversation_resolution: Option<EnabledFlag>,
    lock_branch: Option<EnabledFlag>,
    restrictions: Option<IgnoredAny>,
}

#[derive(Deserialize)]
struct EnabledFlag {
    enabled: Option<bool>,
}

#[derive(Deserialize)]
struct RulesetRule {
    r#type: String,
    #[serde(default)]
    parameters: Value,
}

impl GitHub<'_> {
    /// Reads what classic protection requires. An unprotected branch has no requirements.
    pub fn classic_requirements(&self, branch: &str) -> Result<BranchRequirements> {
        let protection: ClassicProtection =
            match self.get(&format!("/branches/{}/protection", segment(branch))) {
                // Any other 404 may mean that the token lacks access.
                Err(error) if error.is_refusal_with(404, "branch not protected") => {
                    return Ok(BranchRequirements::default());
                }
                other => other?,
            };
        let checks = protection.required_status_checks.unwrap_or_default();
        let is_on = |flag: Option<EnabledFlag>| flag.is_some_and(|it| it.enabled == Some(true));
        let others = [
            (is_on(protection.required_signatures), MergeCondition::SignedCommits),
            (is_on(protection.required_conversation_resolution), MergeCondition::ResolvedConversations),
            (is_on(protection.lock_branch), MergeCondition::Other("lock_branch".into())),
            (protection.restrictions.is_some(), MergeCondition::Other("push_restrictions".into())),
        ];
        let others = others.into_iter().filter_map(|(is_set, condition)| is_set.then_some(condition));
        let reviews = protection.required_pull_request_reviews.unwrap_or_default();
        Ok(BranchRequirements {
            strict: checks.strict,
            checks: checks.required(),
            linear_history: is_on(protection.required_linear_history),
            conditions: reviews.conditions().chain(others).collect(),
            ..BranchRequirements::default()
        })
    }

    /// Reads what the active rulesets require together, including those of the organisation.
    pub fn ruleset_requirements(&self, branch: &str) -> Result<BranchRequirements> {
        let unreadable = |error| Error::Unclear(format!("sent a rule that cannot be read ({error})"));
        let mut requirements = BranchRequirements::default();
        for rule in self.get_all::<Vec<RulesetRule>>(&format!("/rules/branches/{}", segment(branch)))? {
            match rule.r#type.as_str() {
                "required_status_checks" => {
                    let checks = StatusChecks::deserialize(&rule.parameters).map_err(unreadable)?;
                    requirements.strict |= checks.strict && !checks.checks.is_empty();
                    requirements.strict_without_check |= checks.strict && checks.checks.is_empty();
                    requirements.checks.extend(checks.checks);
                }
                "merge_queue" => requirements.merge_queue = true,
                "required_linear_history" => requirements.linear_history = true,
                "pull_request" => {
                    let methods =
                        Option::<Vec<String>>::deserialize(&rule.parameters["allowed_merge_methods"]);
                    requirements.merge_methods.extend(methods.map_err(unreadable)?);
                    let reviews = ReviewRules::deserialize(&rule.parameters).unwrap_or_default();
                    requirements.conditions.extend(reviews.conditions());
                }
                "required_signatures" => requirements.conditions.push(MergeCondition::SignedCommits),
                "creation" => requirements.restricts_pushes = true,
                // These rules never block a merge.
                "deletion" | "non_fast_forward" | "copilot_code_review" => {}
                other => {
                    requirements.restricts_pushes |= other == "update";
                    requirements.conditions.push(MergeCondition::Other(other.into()));
                }
            }
        }
        Ok(requirements)
    }

    /// Adds a ruleset that requires up-to-date branches and `checks`. GitHub applies all rulesets together, so this
    /// cannot weaken the existing rules.
    pub fn add_strict_ruleset(&self, name: &str, branch: &str, checks: &[RequiredCheck]) -> Result<()> {
        let ruleset = json!({
            "name": name,
            "target": "branch",
            "enforcement": "active",
            "conditions": { "ref_name": { "include": [format!("refs/heads/{branch}")], "exclude": [] } },
            "rules": [strict_rule(checks)],
        });
        self.write::<IgnoredAny>(Method::POST, "/rulesets", &ruleset).map(drop)
    }

    /// Finds the repository's own ruleset of this name.
    pub fn ruleset_named(&self, name: &str) -> Result<Option<Ruleset>> {
        let listed = self.get_all::<Vec<Value>>("/rulesets?includes_parents=false")?;
        let id = listed.iter().find(|it| it["name"] == name).and_then(|it| it["id"].as_i64());
        id.map(|id| self.get(&format!("/rulesets/{id}"))).transpose()
    }

    /// Makes `ruleset` require up-to-date branches and exactly `checks`. Its other rules stay as they are.
    pub fn replace_required_checks(&self, ruleset: &Ruleset, checks: &[RequiredCheck]) -> Result<()> {
        let others = ruleset.rules.iter().filter(|rule| rule["type"] != "required_status_checks");
        let body = json!({ "rules": Vec::from_iter(others.cloned().chain([strict_rule(checks)])) });
        self.write::<IgnoredAny>(Method::PUT, &format!("/rulesets/{}", ruleset.id), &body).map(drop)
    }
}

/// One of the repository's rulesets.
#[derive(Deserialize)]
pub struct Ruleset {
    id: i64,
    /// Whether GitHub applies the ruleset: `active`, `disabled` or `evaluate`.
    pub enforcement: String,
    #[serde(default)]
    rules: Vec<Value>,
}

impl Ruleset {
    pub fn required_checks(&self) -> Vec<RequiredCheck> {
        let rules = self.rules.iter().filter(|rule| rule["type"] == "required_status_checks");
        rules
            .filter_map(|rule| StatusChecks::deserialize(&rule["parameters"]).ok())
            .flat_map(|it| it.checks)
            .collect()
    }
}

/// The rule that requires up-to-date branches and `checks`.
fn strict_rule(checks: &[RequiredCheck]) -> Value {
    let checks = checks.iter().map(|check| match check.app_id {
        Some(app) => json!({ "context": check.context, "integration_id": app }),
        None => json!({ "context": check.context }),
    });
    let parameters = json!({
        "strict_required_status_checks_policy": true,
        "required_status_checks": Vec::from_iter(checks),
    });
    json!({ "type": "required_status_checks", "parameters": parameters })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_lists_of_classic_protection_count_and_strict_may_be_absent() {
        let json = r#"{"contexts": ["a", "old"],
            "checks": [{"context": "a", "app_id": 7}, {"context": "b", "app_id": -1}]}"#;
        let checks: StatusChecks = serde_json::from_str(json).unwrap();
        let required = Vec::from_iter(checks.required().iter().map(RequiredCheck::to_string));
        assert_eq!((checks.strict, required.join(" ").as_str()), (false, r#""a" (from app 7) "b" "old""#));
    }
}
