//! Classic branch protection, and rulesets.

use std::fmt;

use http::Method;
use serde::de::IgnoredAny;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::client::segment;
use super::{Error, GitHub, Result};

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct RequiredCheck {
    pub context: String,
    /// Only this app's report counts.
    #[serde(default, alias = "integration_id", deserialize_with = "pinned_app")]
    pub app_id: Option<i64>,
}

/// Classic protection writes "any app" as -1.
fn pinned_app<'de, D: serde::Deserializer<'de>>(
    deserializer: D,
) -> std::result::Result<Option<i64>, D::Error> {
    Ok(Option::<i64>::deserialize(deserializer)?.filter(|id| *id > 0))
}

impl RequiredCheck {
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

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct StatusChecks {
    #[serde(alias = "strict_required_status_checks_policy")]
    strict: bool,
    #[serde(alias = "required_status_checks")]
    checks: Vec<RequiredCheck>,
    contexts: Vec<String>,
}

impl StatusChecks {
    pub fn required(&self) -> Vec<RequiredCheck> {
        let only_named =
            self.contexts.iter().filter(|name| !self.checks.iter().any(|it| it.context == **name));
        self.checks.iter().cloned().chain(only_named.map(|name| RequiredCheck::named(name))).collect()
    }
}

/// What one of the two systems demands of a branch.
#[derive(Clone, Debug, Default)]
pub struct BranchRequirements {
    pub strict: bool,
    /// A ruleset's strict flag does nothing until that ruleset has a check.
    pub strict_without_check: bool,
    pub checks: Vec<RequiredCheck>,
    pub merge_queue: bool,
    pub linear_history: bool,
    /// Each list is one ruleset's choice of merge methods.
    pub merge_methods: Vec<Vec<String>>,
}

#[derive(Deserialize)]
struct ClassicProtection {
    required_status_checks: Option<StatusChecks>,
    required_linear_history: Option<Switch>,
}

#[derive(Deserialize)]
struct Switch {
    enabled: Option<bool>,
}

#[derive(Deserialize)]
struct RulesetRule {
    r#type: String,
    #[serde(default)]
    parameters: Value,
}

impl GitHub<'_> {
    pub fn classic_demands(&self, branch: &str) -> Result<BranchRequirements> {
        let protection: ClassicProtection = match self
            .get(&format!("/branches/{}/protection", segment(branch)))
        {
            // Any other 404 may be lack of access.
            Err(error) if error.is(404, "branch not protected") => return Ok(BranchRequirements::default()),
            other => other?,
        };
        let checks = protection.required_status_checks.unwrap_or_default();
        let linear_history = protection.required_linear_history.is_some_and(|it| it.enabled == Some(true));
        Ok(BranchRequirements {
            strict: checks.strict,
            checks: checks.required(),
            linear_history,
            ..BranchRequirements::default()
        })
    }

    /// Of the active rulesets, the organisation's among them.
    pub fn ruleset_demands(&self, branch: &str) -> Result<BranchRequirements> {
        let unreadable = |error| Error::Unclear(format!("sent a rule that cannot be read ({error})"));
        let mut demands = BranchRequirements::default();
        for rule in self.get_all::<Vec<RulesetRule>>(&format!("/rules/branches/{}", segment(branch)))? {
            match rule.r#type.as_str() {
                "required_status_checks" => {
                    let checks = StatusChecks::deserialize(&rule.parameters).map_err(unreadable)?;
                    demands.strict |= checks.strict && !checks.checks.is_empty();
                    demands.strict_without_check |= checks.strict && checks.checks.is_empty();
                    demands.checks.extend(checks.checks);
                }
                "merge_queue" => demands.merge_queue = true,
                "required_linear_history" => demands.linear_history = true,
                "pull_request" => {
                    let methods =
                        Option::<Vec<String>>::deserialize(&rule.parameters["allowed_merge_methods"]);
                    demands.merge_methods.extend(methods.map_err(unreadable)?);
                }
                _ => {}
            }
        }
        Ok(demands)
    }

    /// Rulesets add up, so this cannot weaken what is there.
    pub fn add_strict_ruleset(&self, name: &str, branch: &str, checks: &[RequiredCheck]) -> Result<()> {
        let checks = checks.iter().map(|check| match check.app_id {
            Some(app) => json!({ "context": check.context, "integration_id": app }),
            None => json!({ "context": check.context }),
        });
        let parameters = json!({
            "strict_required_status_checks_policy": true,
            "required_status_checks": Vec::from_iter(checks),
        });
        let ruleset = json!({
            "name": name,
            "target": "branch",
            "enforcement": "active",
            "conditions": { "ref_name": { "include": [format!("refs/heads/{branch}")], "exclude": [] } },
            "rules": [{ "type": "required_status_checks", "parameters": parameters }],
        });
        self.write::<IgnoredAny>(Method::POST, "/rulesets", &ruleset).map(drop)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_lists_of_classic_protection_count_and_strict_may_be_absent() {
        let json = r#"{"contexts": ["a", "old"], "checks": [{"context": "a", "app_id": 7}, {"context": "b", "app_id": -1}]}"#;
        let checks: StatusChecks = serde_json::from_str(json).unwrap();
        let required = Vec::from_iter(checks.required().iter().map(RequiredCheck::to_string));
        assert_eq!((checks.strict, required.join(" ").as_str()), (false, r#""a" (from app 7) "b" "old""#));
    }
}
