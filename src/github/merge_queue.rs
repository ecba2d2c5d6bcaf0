//! GitHub's routes for a merge queue: adding a pull request, finding out whether it has left, and taking it out.

use http::Method;
use serde::Deserialize;
use serde_json::json;

use super::client::segment;
use super::comments::User;
use super::{GitHub, Result};

/// The GraphQL mutation that takes a pull request out of the queue. The REST API has no route for that.
const DEQUEUE: &str = "mutation($id: ID!) { dequeuePullRequest(input: { id: $id }) { clientMutationId } }";

/// The state of a request to add a pull request to the queue. GitHub carries it out in the background.
#[derive(Deserialize)]
#[serde(tag = "status", content = "details", rename_all = "snake_case")]
pub enum QueueRequest {
    Pending { uuid: String },
    Enqueued {},
    Merged { sha: Option<String> },
    Failed { message: String },
}

/// One entry in a pull request's timeline.
#[derive(Deserialize)]
struct TimelineEvent {
    event: Option<String>,
    actor: Option<User>,
}

/// One time that a pull request has left the queue.
pub struct QueueRemoval {
    /// The person who took it out, or `None` if the queue did.
    pub by_person: Option<String>,
}

impl GitHub<'_> {
    /// Asks for a pull request to be added to the queue. Only the gate may call this. Asking again does no harm, and
    /// GitHub refuses if the head commit is no longer `head`.
    pub fn enqueue(&self, number: u32, head: &str) -> Result<QueueRequest> {
        let body = json!({ "sha": head, "merge_action": "merge_queue" });
        self.write(Method::PUT, &format!("/pulls/{number}/merge-async"), &body)
    }

    pub fn queue_request(&self, number: u32, uuid: &str) -> Result<QueueRequest> {
        self.get(&format!("/pulls/{number}/merge-async/{}", segment(uuid)))
    }

    /// Lists the times that a pull request has left the queue, the oldest first. GitHub also records a removal when the
    /// queue merges a pull request, so the list is empty once the timeline shows a merge.
    pub fn queue_removals(&self, number: u32) -> Result<Vec<QueueRemoval>> {
        let mut events = self.get_all::<Vec<TimelineEvent>>(&format!("/issues/{number}/timeline"))?;
        let is_merged = events.iter().any(|it| it.event.as_deref() == Some("merged"));
        events.retain(|it| !is_merged && it.event.as_deref() == Some("removed_from_merge_queue"));
        let is_person = |user: &User| !user.is_bot() && user.login != "github-merge-queue";
        let removal =
            |it: TimelineEvent| QueueRemoval { by_person: it.actor.filter(is_person).map(|it| it.login) };
        Ok(events.into_iter().map(removal).collect())
    }

    /// Takes a pull request out of the queue. GitHub refuses if it is not there.
    pub fn dequeue(&self, number: u32) -> Result<()> {
        self.query(DEQUEUE, json!({ "id": self.pull(number)?.node_id })).map(drop)
    }
}
