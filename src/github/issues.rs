//! GitHub's routes for listing, creating and closing issues, and for their labels.

use chrono::{DateTime, Utc};
use http::Method;
use serde::Deserialize;
use serde::de::IgnoredAny;
use serde_json::json;

use super::client::segment;
use super::comments::User;
use super::{GitHub, Result};

/// A GitHub issue.
#[derive(Deserialize)]
pub struct Issue {
    pub number: u32,
    pub html_url: String,
    pub state: String,
    pub title: String,
    pub body: Option<String>,
    pub created_at: Option<DateTime<Utc>>,
    /// The author.
    pub user: Option<User>,
    /// The author's relation to the repository, such as `OWNER` or `MEMBER`.
    #[serde(default)]
    pub author_association: String,
    #[serde(default)]
    labels: Vec<Label>,
    /// A key that only pull requests have. GitHub lists them among the issues.
    pull_request: Option<IgnoredAny>,
}

/// A label, which GitHub sends either as a name or as an object.
#[derive(Deserialize)]
#[serde(untagged)]
enum Label {
    Name(String),
    Whole { name: String },
}

impl Label {
    fn is(&self, wanted: &str) -> bool {
        let (Label::Name(name) | Label::Whole { name }) = self;
        name.to_lowercase() == wanted.to_lowercase()
    }
}

impl Issue {
    pub fn is_open_with(&self, label: &str) -> bool {
        self.state == "open" && self.has_label(label)
    }

    /// Whether the issue has the label, ignoring case.
    pub fn has_label(&self, wanted: &str) -> bool {
        self.labels.iter().any(|label| label.is(wanted))
    }
}

impl GitHub<'_> {
    /// Lists the open issues, the newest first.
    pub fn open_issues(&self) -> Result<Vec<Issue>> {
        self.issues("/issues?state=open")
    }

    /// Lists the open issues that have the label, the oldest first.
    pub fn labelled_issues(&self, label: &str) -> Result<Vec<Issue>> {
        let mut issues = self.issues(&format!("/issues?state=open&labels={}", segment(label)))?;
        // GitHub treats an empty label as no filter at all.
        issues.retain(|issue| issue.is_open_with(label));
        issues.sort_by_key(|issue| (issue.created_at, issue.number));
        Ok(issues)
    }

    pub fn issue(&self, number: u32) -> Result<Issue> {
        self.get(&format!("/issues/{number}"))
    }

    pub fn create_issue(&self, title: &str, body: &str) -> Result<Issue> {
        self.write(Method::POST, "/issues", &json!({ "title": title, "body": body }))
    }

    /// Whether the repository has the label, ignoring case.
    pub fn has_label(&self, wanted: &str) -> Result<bool> {
        Ok(self.get_all::<Vec<Label>>("/labels")?.iter().any(|label| label.is(wanted)))
    }

    pub fn create_label(&self, name: &str) -> Result<()> {
        let label =
            json!({ "name": name, "color": "0e8a16", "description": "A gt worker may take this issue" });
        self.write::<IgnoredAny>(Method::POST, "/labels", &label).map(drop)
    }

    pub fn close_issue(&self, number: u32) -> Result<()> {
        let body = json!({ "state": "closed", "state_reason": "completed" });
        self.write::<IgnoredAny>(Method::PATCH, &format!("/issues/{number}"), &body).map(drop)
    }

    /// Lists the issues at `route`, without the pull requests.
    fn issues(&self, route: &str) -> Result<Vec<Issue>> {
        let mut issues = self.get_all::<Vec<Issue>>(route)?;
        issues.retain(|issue| issue.pull_request.is_none());
        Ok(issues)
    }
}
