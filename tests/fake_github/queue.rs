//! The fake GitHub's merge queue. A test decides how each entry ends.

use serde_json::{Value, json};

use super::{Answer, Repo};

const QUEUE_BOT: &str = "github-merge-queue[bot]";

impl Repo {
    pub fn has_merge_queue(&self) -> bool {
        !self.is_on_free_plan
            && self.rulesets.iter().any(|it| it.merge_queue && it.branch == self.default_branch)
    }

    /// Answers a request to add a pull request to the queue. The request shows as done when it is first looked up.
    pub(super) fn enqueue(&mut self, number: u32, body: &Value) -> Answer {
        let head = self.head(number);
        if body["sha"] != head || !self.has_merge_queue() || self.pull(number).is_closed {
            let body = json!({ "status": "failed", "details": { "message": "Pull request is not ready." } });
            return Answer { status: 400, headers: Vec::new(), body };
        }
        self.pull(number).is_queued = true;
        let details =
            json!({ "message": "Merge request enqueued.", "uuid": "u-1", "expected_head_sha": head });
        Answer { status: 202, headers: Vec::new(), body: json!({ "status": "pending", "details": details }) }
    }

    /// Takes a pull request out of the queue, as the person `by` or else as the queue itself.
    pub fn dequeue(&mut self, number: u32, by: Option<&'static str>) {
        let pull = self.pull(number);
        assert!(std::mem::take(&mut pull.is_queued), "pull request {number} is not in the queue");
        pull.timeline.push(("removed_from_merge_queue", by.unwrap_or(QUEUE_BOT)));
    }

    /// Answers the GraphQL mutation that takes a pull request out of the queue.
    pub(super) fn dequeue_json(&mut self, request: &Value) -> Value {
        let number =
            request["variables"]["id"].as_str().and_then(|id| id.strip_prefix("PR_")?.parse().ok()).unwrap();
        if !self.pull(number).is_queued {
            return json!({ "errors": [{ "type": "UNPROCESSABLE", "message": "It is not in the queue." }] });
        }
        self.dequeue(number, Some(super::TOKEN_OWNER));
        json!({ "data": { "dequeuePullRequest": { "clientMutationId": null } } })
    }
}
