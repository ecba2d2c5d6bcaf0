//! GitHub's routes for pull requests: reading, creating and merging them, and listing their reviews.

use std::collections::BTreeMap;

use http::Method;
use serde::Deserialize;
use serde::de::IgnoredAny;
use serde_json::json;

use super::client::segment;
use super::comments::Comment;
use super::{Error, GitHub, Result};
use crate::town::config::MergeMethod;

/// A pull request.
#[derive(Clone, Debug, Deserialize)]
pub struct Pull {
    /// The id by which the GraphQL API knows the pull request.
    pub node_id: Option<String>,
    pub body: Option<String>,
    pub state: String,
    #[serde(default)]
    pub draft: bool,
    pub merged: bool,
    /// Whether the pull request merges without a conflict, or `None` while GitHub is working that out.
    pub mergeable: Option<bool>,
    /// Whether its commits can be replayed on the base, or `None` if that is not known.
    pub rebaseable: Option<bool>,
    /// GitHub's one-word verdict, such as `clean`, `dirty` or `blocked`.
    pub mergeable_state: String,
    /// GitHub's test merge while the pull request is open, and the real commit once it is merged.
    pub merge_commit_sha: Option<String>,
    pub head: PullBranch,
    pub base: PullBranch,
    /// A key that is set only if the pull request is part of a stack of pull requests.
    pub stack: Option<IgnoredAny>,
}

/// The head or the base of a pull request.
#[derive(Clone, Debug, Deserialize)]
pub struct PullBranch {
    #[serde(rename = "ref")]
    pub branch: String,
    pub sha: String,
}

/// A review of a pull request.
#[derive(Clone, Debug, Deserialize)]
pub struct Review {
    /// The verdict, such as `APPROVED` or `CHANGES_REQUESTED`.
    pub state: String,
    /// The commit that was reviewed.
    pub commit_id: Option<String>,
    /// The review's author, text and time.
    #[serde(flatten)]
    pub comment: Comment,
}

/// The approvals among `reviews`, which are listed oldest first, that are their author's latest verdict. A review that
/// only comments is not a verdict.
pub fn standing_approvals(reviews: &[Review]) -> impl Iterator<Item = &Review> {
    let verdicts = reviews.iter().filter(|it| !["COMMENTED", "PENDING"].contains(&it.state.as_str()));
    let latest = BTreeMap::from_iter(verdicts.map(|it| (it.comment.author(), it)));
    latest.into_values().filter(|it| it.state == "APPROVED")
}

#[derive(Deserialize)]
struct PullSummary {
    number: u32,
    head: PullBranch,
    merge_commit_sha: Option<String>,
}

/// GitHub's confirmation that it has merged a pull request.
pub struct MergeConfirmation {
    /// The new commit on the base, if GitHub named it.
    pub commit: Option<String>,
}

impl GitHub<'_> {
    pub fn pull(&self, number: u32) -> Result<Pull> {
        self.get(&format!("/pulls/{number}"))
    }

    /// Lists a pull request's reviews, the oldest first.
    pub fn reviews(&self, number: u32) -> Result<Vec<Review>> {
        self.get_all::<Vec<Review>>(&format!("/pulls/{number}/reviews"))
    }

    /// Returns the head commits of the newest pull requests to `base`, open or not.
    pub fn recent_heads(&self, base: &str, count: usize) -> Result<Vec<String>> {
        let pulls: Vec<PullSummary> =
            self.get(&format!("/pulls?state=all&base={}&per_page={count}", segment(base)))?;
        Ok(pulls.into_iter().map(|pull| pull.head.sha).collect())
    }

    /// Returns the head commit of the pull request whose merge made the commit `sha`, if there is one.
    pub fn head_merged_as(&self, sha: &str) -> Result<Option<String>> {
        let pulls: Vec<PullSummary> = self.get(&format!("/commits/{}/pulls", segment(sha)))?;
        Ok(pulls
            .into_iter()
            .find(|pull| pull.merge_commit_sha.as_deref() == Some(sha))
            .map(|pull| pull.head.sha))
    }

    /// Whether GitHub has verified the signature of each of a pull request's commits.
    pub fn has_only_signed_commits(&self, number: u32) -> Result<bool> {
        let commits = self.get_all::<Vec<serde_json::Value>>(&format!("/pulls/{number}/commits"))?;
        Ok(commits.iter().all(|it| it["commit"]["verification"]["verified"] == true))
    }

    /// Finds the open pull request from this repository's own `branch`. A fork may have a branch of the same name.
    pub fn open_pull_from(&self, branch: &str) -> Result<Option<u32>> {
        // The filter needs the current owner, which differs from the config's after a transfer.
        let name = self.repository()?.full_name.unwrap_or_else(|| self.repo.clone());
        let owner = name.split('/').next().unwrap_or_default();
        let route = format!("/pulls?state=open&head={}", segment(&format!("{owner}:{branch}")));
        Ok(self
            .get_all::<Vec<PullSummary>>(&route)?
            .into_iter()
            .find(|it| it.head.branch == branch)
            .map(|it| it.number))
    }

    /// Opens a pull request, and returns its number. GitHub refuses a second open one between the same branches.
    pub fn create_pull(&self, branch: &str, base: &str, title: &str, body: &str) -> Result<u32> {
        let pull = json!({ "head": branch, "base": base, "title": title, "body": body });
        self.write::<PullSummary>(Method::POST, "/pulls", &pull).map(|pull| pull.number)
    }

    pub fn set_pull_body(&self, number: u32, body: &str) -> Result<()> {
        self.write::<IgnoredAny>(Method::PATCH, &format!("/pulls/{number}"), &json!({ "body": body }))
            .map(drop)
    }

    /// Merges a pull request. Only the gate may call this. GitHub refuses if the head commit is no longer `head`.
    pub fn merge(&self, number: u32, head: &str, method: MergeMethod) -> Result<MergeConfirmation> {
        #[derive(Deserialize)]
        struct Merged {
            merged: bool,
            sha: Option<String>,
        }
        let body = json!({ "sha": head, "merge_method": method });
        match self.write(Method::PUT, &format!("/pulls/{number}/merge"), &body)? {
            Merged { merged: true, sha } => Ok(MergeConfirmation { commit: sha }),
            Merged { merged: false, .. } => {
                Err(Error::Unclear("accepted the merge request, but did not say that it merged".into()))
            }
        }
    }
}
