//! Sends the merge request, and finds out what became of it.
//!
//! A merge is *unsettled* from just before it is sent until its outcome is known. Sending and settling both run under
//! the repository's merge lock.

use std::time::Duration;

use anyhow::Result;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::MergeAttempt;
use super::reason::Reason;
use crate::context::Context;
use crate::github::merge_queue::QueueRequest;
use crate::github::pulls::Pull;
use crate::github::{Error, GitHub};
use crate::os::clock;
use crate::os::moment::Moment;
use crate::rig::Rig;
use crate::store::Document;
use crate::town::config::MergeMethod;

/// The pause before each re-read of the pull request, after an unclear reply to the merge request.
const READ_BACK_PAUSES: [Duration; 3] = [Duration::ZERO, Duration::from_secs(1), Duration::from_secs(2)];
/// How long a merge request that got no answer may still take effect. No other pull request is merged meanwhile.
const MAY_LAND_WITHIN: Duration = Duration::from_secs(60);

/// The record of an unsettled merge, stored under `Rig::repo_key`. It is on disk before the request is sent.
#[derive(Serialize, Deserialize)]
pub struct SentMerge {
    /// The pull request's number.
    number: u32,
    head: String,
    /// Who asked for the merge.
    by: String,
    /// When the request was sent.
    at: Moment,
}

impl Document for SentMerge {
    const KIND: &'static str = "sent_merge";
}

impl SentMerge {
    /// Whether `pull` shows that this merge took effect.
    fn shows_in(&self, pull: &Pull) -> bool {
        pull.merged && pull.head.sha == self.head
    }

    fn may_still_land(&self) -> bool {
        clock::now().since(self.at) < MAY_LAND_WITHIN
    }

    /// Replaces this record with a `merge.merged` event.
    fn record_as_landed(&self, context: &Context, rig: Rig, commit: Option<&str>) -> Result<()> {
        let SentMerge { number, head, by, .. } = self;
        context.store.atomically(|| {
            context.store.delete::<SentMerge>(&rig.repo_key())?;
            record_merge(context, rig, *number, Some(head), commit, by)
        })
    }
}

/// Records the `merge.merged` event: pull request `number` was merged at `head` as `commit`, at the request of `by`.
pub fn record_merge(
    context: &Context,
    rig: Rig,
    number: u32,
    head: Option<&str>,
    commit: Option<&str>,
    by: &str,
) -> Result<()> {
    let details = json!({ "rig": rig.name, "pr": number, "head": head, "merge_commit": commit, "by": by });
    context.store.record_with("merge.merged", None, &format!("{}#{number}, for {by}", rig.name), details)
}

/// What became of a merge request.
pub enum LandingOutcome {
    /// The pull request is merged. `commit` is the new commit on the base, if GitHub named it.
    Merged { commit: Option<String> },
    /// The pull request is in the merge queue. `request` is set if GitHub is still working on putting it there.
    Enqueued { request: Option<String> },
    /// GitHub refused the request, or its reply was unclear and the pull request does not show as merged.
    NotMerged(Reason),
}

/// Records the merge, sends it once, and finds out whether it took effect.
pub fn land(attempt: &MergeAttempt, head: &str, method: MergeMethod) -> Result<LandingOutcome> {
    let MergeAttempt { context, rig, github, number, by, .. } = *attempt;
    let store = &context.store;
    let key = rig.repo_key();
    let earlier = store.get::<SentMerge>(&key)?;
    let sent = SentMerge { number, head: head.into(), by: by.into(), at: clock::now() };
    store.durably(|| store.put(&key, &sent))?;
    let commit = match github.merge(number, head, method) {
        Ok(confirmation) => confirmation.commit,
        Err(error @ Error::Unclear(_)) => match read_back(github, &sent) {
            Some(pull) => pull.merge_commit_sha,
            None => return Ok(LandingOutcome::NotMerged(Reason::Unclear(error))),
        },
        Err(error @ (Error::Refused { .. } | Error::RateLimited(_))) => {
            // Put back the earlier record. An earlier attempt at this pull request may be the reason for the refusal,
            // and still has to be settled.
            earlier.map_or_else(|| store.delete::<SentMerge>(&key), |earlier| store.put(&key, &earlier))?;
            return Ok(LandingOutcome::NotMerged(Reason::Declined(error)));
        }
    };
    // The pull request is merged even if this write fails. The record that then stays behind is settled later.
    if let Err(error) = sent.record_as_landed(context, rig, commit.as_deref()) {
        tracing::error!("{error:#}");
    }
    Ok(LandingOutcome::Merged { commit })
}

/// Adds the pull request to the merge queue. An unclear outcome needs no record, because the queue tests whatever it
/// merges, and asking again does no harm.
pub fn enqueue(attempt: &MergeAttempt, head: &str) -> Result<LandingOutcome> {
    let MergeAttempt { context, rig, github, number, by, .. } = *attempt;
    let mut state = github.enqueue(number, head);
    for pause in READ_BACK_PAUSES {
        let Ok(QueueRequest::Pending { uuid }) = &state else { break };
        clock::sleep(pause);
        state = github.queue_request(number, uuid).or(state);
    }
    let request = match state {
        Ok(QueueRequest::Merged { sha }) => return Ok(LandingOutcome::Merged { commit: sha }),
        Ok(QueueRequest::Pending { uuid }) => Some(uuid),
        // A 409 means that an earlier request for this pull request is still being carried out.
        Ok(QueueRequest::Enqueued {}) | Err(Error::Refused { status: 409, .. }) => None,
        Ok(QueueRequest::Failed { message }) => {
            return Ok(LandingOutcome::NotMerged(Reason::QueueRefused(message)));
        }
        Err(error @ Error::Unclear(_)) => return Ok(LandingOutcome::NotMerged(Reason::Unclear(error))),
        Err(error) => return Ok(LandingOutcome::NotMerged(Reason::Declined(error))),
    };
    let details = json!({ "rig": rig.name, "pr": number, "head": head, "by": by });
    context.store.record_with(
        "merge.enqueued",
        None,
        &format!("{}#{number}, for {by}", rig.name),
        details,
    )?;
    Ok(LandingOutcome::Enqueued { request })
}

/// Reads the pull request a few times, and returns it as soon as it shows the merge.
fn read_back(github: &GitHub, sent: &SentMerge) -> Option<Pull> {
    READ_BACK_PAUSES.into_iter().find_map(|pause| {
        clock::sleep(pause);
        github.pull(sent.number).ok().filter(|pull| sent.shows_in(pull))
    })
}

/// Whether a merge was sent to the rig's repository and its outcome is still unknown.
pub fn is_unsettled(context: &Context, rig: Rig) -> Result<bool> {
    Ok(context.store.get::<SentMerge>(&rig.repo_key())?.is_some())
}

/// Returns a reason to refuse if the merge of another pull request may still land. Sending the same pull request again
/// is safe, because GitHub merges it only once.
pub fn unsettled_merge(context: &Context, rig: Rig, number: u32) -> Result<Option<Reason>> {
    let sent = context.store.get::<SentMerge>(&rig.repo_key())?;
    Ok(sent
        .filter(|sent| sent.number != number && sent.may_still_land())
        .map(|sent| Reason::Unsettled(sent.number)))
}

/// Settles the stored merge, if there is one: records it if it has landed, and forgets it if it no longer can.
pub fn settle(context: &Context, rig: Rig, github: &GitHub) -> Result<()> {
    let Some(sent) = context.store.get::<SentMerge>(&rig.repo_key())? else { return Ok(()) };
    let may_still_land = sent.may_still_land();
    match github.pull(sent.number) {
        Ok(pull) if sent.shows_in(&pull) => {
            sent.record_as_landed(context, rig, pull.merge_commit_sha.as_deref())
        }
        Ok(_) | Err(Error::Refused { status: 404, .. }) if !may_still_land => {
            context.store.delete::<SentMerge>(&rig.repo_key())
        }
        Ok(_) | Err(_) => Ok(()),
    }
}
