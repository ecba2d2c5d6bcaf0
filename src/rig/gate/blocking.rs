//! Finds out which of GitHub's own rules blocks a pull request. GitHub says only that one does.

use crate::github::GitHub;
use crate::github::protection::MergeCondition;
use crate::github::pulls::{Review, standing_approvals};
use crate::text;

/// What is known about a blocked pull request. A fact that could not be read is `None`.
#[derive(Default)]
struct Evidence {
    /// How many people with write access have approved.
    approvals: u64,
    is_signed: Option<bool>,
    has_conversations: Option<bool>,
}

/// Says which of `conditions` the pull request does not meet, as text that completes "GitHub blocks it, because".
pub fn explain(github: &GitHub, number: u32, conditions: &[MergeCondition], reviews: &[Review]) -> String {
    let counts = |Review { comment, .. }: &&Review| {
        github.may_write(comment.user.as_ref(), &comment.author_association) != Ok(false)
    };
    let needs = |condition| conditions.contains(&condition);
    let evidence = Evidence {
        approvals: standing_approvals(reviews).filter(counts).count() as u64,
        is_signed: needs(MergeCondition::SignedCommits)
            .then(|| github.has_only_signed_commits(number).ok())
            .flatten(),
        has_conversations: needs(MergeCondition::ResolvedConversations)
            .then(|| github.line_comments(number).ok().map(|comments| !comments.is_empty()))
            .flatten(),
    };
    describe(conditions, &evidence)
}

fn describe(conditions: &[MergeCondition], evidence: &Evidence) -> String {
    let mut unmet = Vec::new();
    let mut perhaps_unmet = Vec::new();
    for condition in conditions {
        let (is_met, rule) = match condition {
            MergeCondition::Approvals(needed) => (
                Some(evidence.approvals >= *needed),
                format!(
                    "{} on GitHub by people other than its author (it has {})",
                    text::count(*needed as usize, "approving review"),
                    evidence.approvals
                ),
            ),
            MergeCondition::SignedCommits => (
                evidence.is_signed,
                "signed commits (set commit.gpgSign in the clone, and sign the branch)".into(),
            ),
            MergeCondition::ResolvedConversations => (
                (evidence.has_conversations == Some(false)).then_some(true),
                "every review conversation to be marked as resolved".into(),
            ),
            MergeCondition::CodeOwnerApproval => (None, "a code owner's approval".into()),
            MergeCondition::LastPushApproval => {
                (None, "an approval of the last push by somebody else".into())
            }
            MergeCondition::Other(name) => (None, format!("the rule {name} to be met")),
        };
        match is_met {
            Some(true) => {}
            Some(false) => unmet.push(rule),
            None => perhaps_unmet.push(rule),
        }
    }
    match (unmet.join(", and "), perhaps_unmet.join(", and ")) {
        (unmet, others) if unmet.is_empty() && others.is_empty() => {
            "one of the base's rules that this token cannot see, such as a review, is not met".into()
        }
        (rules, none) | (none, rules) if none.is_empty() => format!("the base requires {rules}"),
        (unmet, others) => format!("the base requires {unmet}; it also requires {others}"),
    }
}

#[cfg(test)]
mod tests {
    use super::MergeCondition::*;
    use super::*;

    #[test]
    fn the_rules_that_are_known_to_be_met_are_left_out() {
        let all = [Approvals(2), SignedCommits, ResolvedConversations];
        let named = |approvals, is_signed, has_conversations| {
            let text = describe(&all, &Evidence { approvals, is_signed, has_conversations });
            Vec::from_iter(
                ["approving", "signed", "conversation", "cannot see"]
                    .into_iter()
                    .filter(|it| text.contains(it)),
            )
        };
        assert_eq!(named(1, Some(true), Some(false)), ["approving"]);
        assert_eq!(named(2, Some(false), Some(false)), ["signed"]);
        assert_eq!(named(2, None, Some(true)), ["signed", "conversation"]);
        assert_eq!(named(2, Some(true), Some(false)), ["cannot see"]);
        let deployments = describe(&[Other("required_deployments".into())], &Evidence::default());
        assert_eq!(deployments, "the base requires the rule required_deployments to be met");
    }
}
