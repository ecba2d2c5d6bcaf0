//! GitHub's routes for comments on issues and pull requests, and for whether a user has write access.

use chrono::{DateTime, Utc};
use http::Method;
use serde::Deserialize;
use serde::de::IgnoredAny;
use serde_json::json;

use super::client::segment;
use super::{Error, GitHub, Result};

/// A comment on an issue or a pull request. A review has the same fields, and uses this type for them.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default)]
pub struct Comment {
    pub id: i64,
    /// The author, or `None` for a deleted account.
    pub user: Option<User>,
    /// The author's relation to the repository, such as `OWNER` or `MEMBER`.
    pub author_association: String,
    pub body: Option<String>,
    #[serde(alias = "submitted_at")]
    pub created_at: Option<DateTime<Utc>>,
    /// The file, if the comment is on a line of the diff.
    pub path: Option<String>,
    /// The line number, if the comment is on a line of the diff.
    pub line: Option<u32>,
    /// The first comment of the thread, if this one is a reply on a line of the diff.
    pub in_reply_to_id: Option<i64>,
    /// The review that a comment on a line of the diff is part of.
    pub pull_request_review_id: Option<i64>,
    pub updated_at: Option<DateTime<Utc>>,
}

/// A GitHub account.
#[derive(Clone, Debug, Deserialize)]
pub struct User {
    pub login: String,
}

impl User {
    /// Whether the account is a GitHub App's.
    pub fn is_bot(&self) -> bool {
        self.login.ends_with("[bot]")
    }
}

impl Comment {
    /// The author's login, which is empty for a deleted account.
    pub fn author(&self) -> &str {
        self.user.as_ref().map_or("", |user| &user.login)
    }

    /// When the comment was last edited, or else when it was posted.
    pub fn last_written_at(&self) -> Option<DateTime<Utc>> {
        self.updated_at.or(self.created_at)
    }
}

impl GitHub<'_> {
    /// Lists the comments on an issue, or on a pull request, which GitHub treats as an issue too.
    pub fn comments(&self, issue: u32) -> Result<Vec<Comment>> {
        self.get_all::<Vec<Comment>>(&format!("/issues/{issue}/comments"))
    }

    /// Lists the review comments on lines of a pull request's diff.
    pub fn line_comments(&self, pull: u32) -> Result<Vec<Comment>> {
        self.get_all::<Vec<Comment>>(&format!("/pulls/{pull}/comments"))
    }

    /// Posts a comment on an issue or a pull request.
    pub fn comment(&self, issue: u32, body: &str) -> Result<()> {
        self.write::<IgnoredAny>(Method::POST, &format!("/issues/{issue}/comments"), &json!({ "body": body }))
            .map(drop)
    }

    /// Whether `user` is the repository's owner, or a person with write access. `association` is GitHub's
    /// `author_association`, which shows only the first: a member or a collaborator may have only read access.
    pub fn may_write(&self, user: Option<&User>, association: &str) -> Result<bool> {
        match user {
            _ if association == "OWNER" => Ok(true),
            Some(user) if !user.is_bot() => self.has_write_access(&user.login),
            Some(_) | None => Ok(false),
        }
    }

    fn has_write_access(&self, login: &str) -> Result<bool> {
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
