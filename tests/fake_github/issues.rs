//! The fake GitHub's issues, and the comments on issues and pull requests.

use serde_json::{Value, json};

use super::{Comment, IssueEvent, REPO, Repo};

const FIRST_NUMBER: usize = 1000;

impl Repo {
    pub fn open_issue(&mut self, title: &str, body: &str, labels: &[&str]) -> u32 {
        let number = FIRST_NUMBER + self.issues.len();
        self.issues.push(json!({
            "number": number, "title": title, "body": body, "state": "open", "created_at": timestamp(number),
            "labels": Vec::from_iter(labels.iter().map(|name| json!({ "name": name }))),
            "html_url": format!("https://github.test/{REPO}/issues/{number}"),
            "user": { "login": "ann" }, "author_association": "MEMBER",
        }));
        number as u32
    }

    pub fn issue(&mut self, number: u32) -> Option<&mut Value> {
        self.issues.get_mut((number as usize).checked_sub(FIRST_NUMBER)?)
    }

    /// Adds a comment by the user `by` to the issue or pull request `on`.
    pub fn add_comment(&mut self, on: u32, by: &'static str, body: &str) -> &mut Comment {
        self.comments.push(Comment { on, by, body: body.into(), path: None, answers: None, review: None });
        self.comments.last_mut().unwrap()
    }

    /// Returns an issue's events. GitHub's REST route leaves out the edits of the body.
    pub(super) fn events_json(&self, issue: u32) -> Vec<Value> {
        let to_json = |(time, event): (Value, &IssueEvent)| {
            let mut json = json!({ "event": event.what, "actor": { "login": event.by }, "created_at": time });
            match &event.label {
                Some(name) => json["label"] = json!({ "name": name }),
                None => json["rename"] = json!({ "from": "Old", "to": "New" }),
            }
            json
        };
        self.events_of(issue).filter(|(_, event)| event.what != "edited").map(to_json).collect()
    }

    /// Answers any GraphQL query with the edits of the issue that its variables name.
    pub(super) fn edits_json(&self, request: &Value) -> Value {
        let events = self.events_of(request["variables"]["number"].as_u64().unwrap() as u32);
        let to_json = |(time, event): (Value, &IssueEvent)| json!({ "editedAt": time, "editor": { "login": event.by } });
        let edits = Vec::from_iter(events.filter(|(_, event)| event.what == "edited").map(to_json));
        let issue = json!({
            "lastEditedAt": edits.last().map(|edit| &edit["editedAt"]),
            "userContentEdits": { "totalCount": edits.len(), "nodes": edits },
        });
        json!({ "data": { "repository": { "issue": issue } } })
    }

    fn events_of(&self, issue: u32) -> impl Iterator<Item = (Value, &IssueEvent)> {
        let all = self.issue_events.iter().enumerate();
        all.filter(move |(_, event)| event.issue == issue).map(|(index, event)| (timestamp(index), event))
    }

    /// Returns the open issues, the newest first.
    pub(super) fn open_issues_json(&self, label: Option<&String>) -> Vec<Value> {
        let has_label = |issue: &Value| {
            label
                .is_none_or(|label| issue["labels"].as_array().unwrap().iter().any(|it| it["name"] == *label))
        };
        self.issues
            .iter()
            .rev()
            .filter(|issue| issue["state"] == "open" && has_label(issue))
            .cloned()
            .collect()
    }

    pub(super) fn comments_json(&self, on: &str, is_listed: fn(&Comment) -> bool) -> Vec<Value> {
        let to_json = |(index, comment): (usize, &Comment)| {
            let mut json = json!({
                "id": index + 1, "user": { "login": comment.by }, "body": comment.body, "author_association": "MEMBER",
            });
            match (&comment.review, comment.path) {
                (Some((state, commit)), _) => {
                    json["state"] = json!(state);
                    json["commit_id"] = json!(commit);
                    json["submitted_at"] = timestamp(index);
                }
                (None, Some(path)) => {
                    json["path"] = json!(path);
                    json["line"] = json!(1);
                    comment.answers.inspect(|id| json["in_reply_to_id"] = json!(id));
                    json["created_at"] = timestamp(index);
                }
                (None, None) => json["created_at"] = timestamp(index),
            }
            if comment.review.is_none() {
                json["updated_at"] = timestamp(index);
            }
            json
        };
        let all = self.comments.iter().enumerate();
        all.filter(|(_, comment)| comment.on.to_string() == on && is_listed(comment)).map(to_json).collect()
    }

    /// Closes each issue that the text names after "closes #", as a merge into the default branch does.
    pub(super) fn close_issues_named_in(&mut self, text: &str) {
        let lowered = text.to_lowercase();
        for after in lowered.split("closes #").skip(1) {
            let digits = String::from_iter(after.chars().take_while(char::is_ascii_digit));
            if let Some(issue) = digits.parse().ok().and_then(|number| self.issue(number)) {
                issue["state"] = json!("closed");
            }
        }
    }
}

/// Returns a timestamp that is `seconds` after a fixed time.
fn timestamp(seconds: usize) -> Value {
    json!(chrono::DateTime::from_timestamp(1_700_000_000 + seconds as i64, 0))
}
