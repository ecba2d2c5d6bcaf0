//! The commands that people with write access give in comments: `/gt approve`, `/gt stop` and `/gt retry`.

use anyhow::Result;

use super::feedback::Place;
use super::rig_workers::RigWorkers;
use super::writers::{Writers, remark_in};
use crate::github::comments::Comment;
use crate::store::workers::WorkerStatus;
use crate::text;
use crate::worker::model::comments;
use crate::worker::model::job::Job;
use crate::worker::model::machine::WorkerEvent;
use crate::worker::model::remarks::Command;

const HELP: &str = "That is no command of `gt`'s. It knows `/gt approve`, `/gt stop` and `/gt retry`, each on a line of \
                    its own. An approval takes no condition.";

/// One command, and the comment that gave it.
struct Order {
    command: Command,
    comment: Comment,
    key: String,
    /// The number of the issue or pull request that the comment is on.
    on: u32,
    /// The commit that was reviewed, if the comment is a review.
    reviewed: Option<String>,
    /// Whether the comment had a command before it was edited.
    is_edit: bool,
}

/// Obeys the new commands on the worker's issue and pull request, and answers each. Returns the event of a stop or a
/// retry, which the caller must apply. Of several of those, the last counts.
pub fn obey(workers: &RigWorkers, job: &mut Job) -> Result<Option<WorkerEvent>> {
    let orders = workers.github.polling(|| new_orders(workers, job))?;
    // The job changes only if every command can be dealt with, so that none is lost to an outage.
    let mut after = job.clone();
    let mut replies = Vec::new();
    for order in &orders {
        match &order.command {
            Command::Approve(named) => {
                replies.push((order, approve(workers, &mut after, order, named.as_ref())?))
            }
            Command::Unknown => replies.push((order, HELP.into())),
            Command::Stop | Command::Retry => {}
        }
    }
    let last = orders.iter().rfind(|it| matches!(it.command, Command::Stop | Command::Retry));
    let mut event = None;
    if let Some(order) = last
        && !is_before_label(workers, job, order)?
    {
        let stop = WorkerEvent::Withdrawn(format!("{} commented /gt stop", order.comment.author()));
        let (change, reply) = match (&order.command, job.worker.status) {
            (Command::Stop, WorkerStatus::Cancelled) => (None, "The worker has stopped already."),
            (Command::Stop, _) if job.work.queue_entry.is_some() => (
                Some(stop),
                "The worker has stopped, and asks GitHub to take the pull request out of the merge queue. Check that it \
                 has left. To start the worker again, comment `/gt retry`.",
            ),
            (Command::Stop, _) => (
                Some(stop),
                "The worker has stopped, and its work is kept. To start it again, comment `/gt retry`.",
            ),
            (_, WorkerStatus::Failed | WorkerStatus::Cancelled) => {
                (Some(WorkerEvent::Retried), "The worker starts again.")
            }
            _ => (None, "The worker is running, so there is nothing to retry."),
        };
        event = change;
        replies.push((order, reply.into()));
    }
    after
        .work
        .unposted
        .extend(replies.iter().map(|(order, text)| comments::reply(order.on, &order.key, text)));
    after.work.commands_done.extend(orders.iter().map(|order| order.key.clone()));
    *job = after;
    Ok(event)
}

/// Whether a worker that has just been claimed got its label after `order`. The label is then the later word.
fn is_before_label(workers: &RigWorkers, job: &Job, order: &Order) -> Result<bool> {
    if job.worker.status != WorkerStatus::Claimed {
        return Ok(false);
    }
    let said_at = order.comment.last_written_at();
    let is_the_label = |name: &str| name.to_lowercase() == job.work.label.to_lowercase();
    Ok(workers.github.issue_events(job.worker.issue)?.iter().any(|it| {
        it.added_label().is_some_and(is_the_label) && said_at.is_some_and(|said_at| it.created_at > said_at)
    }))
}

/// The commands that have not been dealt with, the oldest first.
fn new_orders(workers: &RigWorkers, job: &Job) -> Result<Vec<Order>> {
    let github = workers.github;
    let issue = job.worker.issue;
    let mut said =
        Vec::from_iter(github.comments(issue)?.into_iter().map(|it| (Place::Issue, issue, it, None)));
    if let Some(pull) = job.worker.pr {
        said.extend(github.comments(pull)?.into_iter().map(|it| (Place::Talk, pull, it, None)));
        said.extend(github.line_comments(pull)?.into_iter().map(|it| (Place::Line, pull, it, None)));
        let reviews = github.reviews(pull)?.into_iter().filter(|it| it.state != "PENDING");
        said.extend(reviews.map(|it| (Place::Review, pull, it.comment, it.commit_id)));
    }
    said.sort_by_key(|(_, _, comment, _)| comment.last_written_at());
    let mut writers = Writers::new(github);
    let mut orders = Vec::new();
    for (place, on, comment, reviewed) in said {
        let key = place.key(&comment);
        let remark = remark_in(&comment)
            .filter(|it| !it.commands.is_empty() && !job.work.commands_done.contains(&key));
        if let Some(remark) = remark
            && writers.include_author_of(&comment)?
        {
            let id = format!("{}@", place.id_of(&comment));
            let is_edit = job.work.commands_done.iter().any(|done| done.starts_with(&id));
            let order = |command| Order {
                command,
                comment: comment.clone(),
                key: key.clone(),
                on,
                reviewed: reviewed.clone(),
                is_edit,
            };
            orders.extend(remark.commands.into_iter().map(order));
        }
    }
    Ok(orders)
}

/// Records an approval if it is of the worker's current change, and returns the reply. Commands are read before every
/// push, so a comment that is new now was written about the commit that the worker last pushed.
fn approve(workers: &RigWorkers, job: &mut Job, order: &Order, named: Option<&String>) -> Result<String> {
    let (Some(pull), Some(head), false) =
        (job.worker.pr, job.work.head.clone(), job.worker.status.is_final())
    else {
        return Ok("Nothing was approved, since no running worker has a pull request for this.".into());
    };
    if order.is_edit {
        return Ok(
            "Nothing was approved, since an edited comment may be about an older commit. Comment anew."
                .into(),
        );
    }
    let is_current = |commit: &String| job.work.heads.iter().any(|it| it.starts_with(commit));
    if !job.work.is_head_verified()
        || !named.into_iter().chain(&order.reviewed).all(is_current)
        || !is_current(&workers.github.pull(pull)?.head.sha)
    {
        return Ok(
            "Nothing was approved, since the pull request has a newer commit. Read it, and comment again."
                .into(),
        );
    }
    job.approve(workers.context, workers.rig, order.comment.author())?;
    Ok(format!("Approved at {}. Any further change needs a new approval.", text::short_sha(&head)))
}
