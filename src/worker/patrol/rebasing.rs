//! Keeping a worker's branch fit to be merged by a rebase.

use anyhow::Result;

use super::checkout;
use super::rig_workers::RigWorkers;
use crate::rig::fault::Fault;
use crate::worker::git::linear::Commits;
use crate::worker::model::job::Job;
use crate::worker::model::machine::WorkerEvent;
use crate::worker::model::work::ReplayCheck;

/// Makes sure that a rebase merge would land exactly the pushed files. If the branch's merge commits prevent that, or
/// GitHub `is_refusing` to replay it, the branch is replaced with one commit. This is `gt`'s only force-push, and is
/// left to a person if anybody else has pushed to the branch.
pub fn make_rebaseable(
    workers: &RigWorkers,
    job: &mut Job,
    is_refusing: bool,
) -> Result<Option<WorkerEvent>> {
    let head = job.work.head.clone().unwrap_or_default();
    if job
        .work
        .replay_check
        .as_ref()
        .is_some_and(|it| it.head == head && (it.problem.is_some() || !is_refusing))
    {
        return Ok(None);
    }
    let tree = checkout::open(workers, job)?;
    let commits = Commits::of(&tree, &head, &tree.clone.base_tip(&workers.base)?)?;
    let scratch = job.file_paths(&workers.context.town).scratch;
    let obstacle = if !commits.has_merges()? || (!is_refusing && commits.survive_a_replay(&scratch)?) {
        None
    } else if job.work.has_others_commits || tree.git.head()? != head {
        Some("it has other people's commits, so gt does not rewrite it".to_owned())
    } else {
        tree.check_on_branch()?;
        let squashed = commits.squash()?;
        job.work.heads.push(squashed.clone());
        job.save(workers.context)?;
        match tree.replace_pushed(&head, &squashed) {
            Ok(()) => {
                tree.git.run(&["reset", "--quiet", "--soft", &squashed])?;
                job.work.head = Some(squashed);
                let line =
                    format!("{} has squashed its branch, which could not be rebased as it was", job.name());
                workers.context.store.record("worker.squashed", Some(&job.address()), &line)?;
                return Ok(Some(WorkerEvent::Updated));
            }
            Err(error) if Fault::of(&error).is_some_and(|it| it.is_outage()) => return Err(error),
            Err(error) => Some(format!("gt could not replace it ({error:#})")),
        }
    };
    let problem = obstacle.map(|why| {
        format!(
            "it must be merged by a rebase, which would lose what its merge commits resolved, and {why}. Rebase {} onto \
             {} and force-push it, or allow squash merges",
            tree.branch, workers.base
        )
    });
    job.work.replay_check = Some(ReplayCheck { head, problem });
    Ok(None)
}
