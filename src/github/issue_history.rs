//! GitHub's routes for an issue's history: who labelled, renamed and edited it, and when.

use chrono::{DateTime, Utc};
use serde::Deserialize;
use serde_json::json;

use super::comments::User;
use super::{Error, GitHub, Result};

/// The GraphQL query for an issue's edits. The REST API does not say when an issue's body was edited.
const EDITS_QUERY: &str = "query($owner: String!, $name: String!, $number: Int!) {
  repository(owner: $owner, name: $name) {
    issue(number: $number) {
      lastEditedAt
      userContentEdits(first: 100) { totalCount nodes { editedAt editor { login } } }
    }
  }
}";

/// One entry in an issue's history.
#[derive(Deserialize)]
pub struct IssueEvent {
    /// The kind of event, such as `labeled` or `renamed`.
    pub event: String,
    pub actor: Option<User>,
    pub created_at: DateTime<Utc>,
    /// The label that was added or removed, if the event is about one.
    pub label: Option<LabelName>,
}

impl IssueEvent {
    /// The name of the label that this event put on the issue, if it did that.
    pub fn added_label(&self) -> Option<&str> {
        self.label.as_ref().filter(|_| self.event == "labeled")?.name.as_deref()
    }
}

/// The label that an `IssueEvent` is about.
#[derive(Deserialize)]
pub struct LabelName {
    pub name: Option<String>,
}

/// One edit of an issue's body.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Edit {
    pub edited_at: DateTime<Utc>,
    pub editor: Option<User>,
}

/// The reply to `EDITS_QUERY`.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Edits {
    /// The time of the last edit, which is null for an issue that was never edited. The key is required, because a
    /// reply without it proves nothing.
    #[serde(deserialize_with = "Option::deserialize")]
    last_edited_at: Option<DateTime<Utc>>,
    user_content_edits: Option<EditList>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct EditList {
    total_count: usize,
    nodes: Vec<Option<Edit>>,
}

impl GitHub<'_> {
    pub fn issue_events(&self, number: u32) -> Result<Vec<IssueEvent>> {
        self.get_all::<Vec<IssueEvent>>(&format!("/issues/{number}/events"))
    }

    /// Lists the edits of an issue's body. If GitHub does not list them all, returns only the last one, with no editor.
    pub fn issue_edits(&self, number: u32) -> Result<Vec<Edit>> {
        let (owner, name) = self.repo.split_once('/').unwrap_or_default();
        let mut data = self.query(EDITS_QUERY, json!({ "owner": owner, "name": name, "number": number }))?;
        let issue = data.pointer_mut("/repository/issue").map(serde_json::Value::take).unwrap_or_default();
        let Edits { last_edited_at, user_content_edits } = serde_json::from_value(issue)
            .map_err(|error| Error::Unclear(format!("sent a list of edits that cannot be read ({error})")))?;
        let Some(edited_at) = last_edited_at else { return Ok(Vec::new()) };
        let listed =
            user_content_edits.map(|it| (it.total_count, Vec::from_iter(it.nodes.into_iter().flatten())));
        Ok(match listed {
            Some((count, edits))
                if count == edits.len() && edits.iter().any(|it| it.edited_at >= edited_at) =>
            {
                edits
            }
            Some(_) | None => vec![Edit { edited_at, editor: None }],
        })
    }
}
