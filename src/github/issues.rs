//! Issues.

use http::Method;
use serde::Deserialize;
use serde::de::IgnoredAny;
use serde_json::json;

use super::{GitHub, Result};

#[derive(Deserialize)]
pub struct Issue {
    pub html_url: String,
    pub body: Option<String>,
    pull_request: Option<IgnoredAny>,
}

impl GitHub<'_> {
    /// The newest first.
    pub fn open_issues(&self) -> Result<Vec<Issue>> {
        let mut issues = self.get_all::<Vec<Issue>>("/issues?state=open")?;
        issues.retain(|issue| issue.pull_request.is_none());
        Ok(issues)
    }

    pub fn create_issue(&self, title: &str, body: &str) -> Result<Issue> {
        self.write(Method::POST, "/issues", &json!({ "title": title, "body": body }))
    }
}
