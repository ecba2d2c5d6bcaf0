//! What people have written on an issue or a pull request, and whether they may write to the repository.

use chrono::{DateTime, Utc};
use http::Method;
use serde::Deserialize;
use serde::de::IgnoredAny;
use serde_json::json;

use super::client::segment;
use super::{Error, GitHub, Result};

/// Also the part of a review that is like one.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default)]
pub struct Comment {
    pub id: i64,
    /// `None` for a deleted account.
    pub user: Option<User>,
    pub author_association: String,
    pub body: Option<String>,
    #[serde(alias = "submitted_at")]
    pub created_at: Option<DateTime<Utc>>,
    /// For one on a line of the change.
    pub path: Option<String>,
    pub line: Option<u32>,
}

#[derive(Clone, Debug, Deserialize)]
pub struct User {
    pub login: String,
}

impl GitHub<'_> {
    /// A pull request is an issue too.
    pub fn comments(&self, issue: u32) -> Result<Vec<Comment>> {
        self.get_all::<Vec<Comment>>(&format!("/issues/{issue}/comments"))
    }

    pub fn line_comments(&self, pull: u32) -> Result<Vec<Comment>> {
        self.get_all::<Vec<Comment>>(&format!("/pulls/{pull}/comments"))
    }

    pub fn comment(&self, issue: u32, body: &str) -> Result<()> {
        self.write::<IgnoredAny>(Method::POST, &format!("/issues/{issue}/comments"), &json!({ "body": body }))
            .map(drop)
    }

    /// A comment's own `author_association` does not tell: a member or a collaborator may only be able to read.
    pub fn may_write(&self, login: &str) -> Result<bool> {
        #[derive(Deserialize)]
        struct Access {
            permission: String,
        }
        match self.get::<Access>(&format!("/collaborators/{}/permission", segment(login))) {
            Err(Error::Refused { status: 404, .. }) => Ok(false),
            access => Ok(["admin", "maintain", "write"].contains(&access?.permission.as_str())),
        }
    }
}
