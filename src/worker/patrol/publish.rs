//! Pushing a worker's commits, and keeping its worktree in sync with its branch on GitHub, whoever else pushes there.

use std::path::PathBuf;

use anyhow::{Result, ensure};
use serde_json::json;

use super::checkout;
use super::rig_workers::RigWorkers;
use crate::text;
use crate::usage::spend;
use crate::worker::git::commit::{left_out, message};
use crate::worker::git::content::{BranchChange, undone};
use crate::worker::git::history::{self, JoinOutcome, MovedBy};
use crate::worker::git::remote_failure::PushRefused;
use crate::worker::git::worktree::{MergeOutcome, Worktree};
use crate::worker::git::{signing, status};
use crate::worker::model::comments::{self, PullText};
use crate::worker::model::job::Job;
use crate::worker::model::machine::WorkerEvent;
use crate::worker::model::progress::Progress;
use crate::worker::model::work::Wait;
use crate::worker::step::commands::OUTPUT_SHOWN;

/// The result of `publish`.
pub enum Publication {
    /// The work was pushed, or something prevents that. The event says which.
    Settled(WorkerEvent),
    /// The work must be verified again. The text completes a sentence that begins with "its verification".
    Unverified(&'static str),
}

/// Whether a worker may go on towards a push.
enum PushCheck {
    Proceed,
    /// The worker gets this event instead.
    Stop(WorkerEvent),
}

/// Pushes the commit that was verified, and makes sure that there is exactly one pull request.
pub fn publish(workers: &RigWorkers, job: &mut Job, verified: &str) -> Result<Publication> {
    let tree = checkout::open(workers, job)?;
    if tree.git.head()? != verified {
        return Ok(Publication::Unverified("was of another commit"));
    }
    job.work.conflicts.clear();
    if let PushCheck::Stop(event) = sync_with_remote(workers, job, &tree, MovedBy::Agent)? {
        return Ok(Publication::Settled(event));
    }
    // Whatever a merge has brought in must be verified too.
    if tree.git.head()? != verified {
        return Ok(Publication::Unverified("was overtaken by a merge with what had been pushed"));
    }
    let base = tree.clone.base_tip(&workers.base)?;
    let change = BranchChange::of(&tree.git, verified, &base)?;
    let stashes = status::stashes_of(&tree.git, &tree.branch)?
        .into_iter()
        .map(|it| format!("the stash {}", text::short_sha(&it.commit)));
    let unpublished =
        Vec::from_iter(left_out::present(&tree.git)?.into_iter().chain(stashes.map(PathBuf::from)));
    report_unpublished(workers, job, &unpublished)?;
    if let PushCheck::Stop(event) = check_change(job, &tree, &change, &base)? {
        return Ok(Publication::Settled(event));
    }
    let reviewed = job.work.heads.last();
    let is_new_change = !reviewed.map_or(Ok(false), |commit| change.is_same_as(&tree.git, commit, &base))?;
    if is_new_change {
        job.work.heads = Vec::new();
        job.work.has_passed_review = false;
    } else if job.work.head.as_ref().is_some_and(|head| job.work.heads.contains(head)) {
        job.work.answers_people = false;
    }
    match push(workers, job, &tree, &base).map_err(anyhow::Error::downcast::<PushRefused>) {
        Ok(()) => {}
        Err(Ok(PushRefused { output, .. })) => {
            job.work.feedback = Some(format!(
                "# The remote has refused the push\n\nNothing of it was published. Amend or rebase the commits that are \
                 not pushed yet, so that none of them holds what is refused.\n\n{}\n",
                text::tail(&output, OUTPUT_SHOWN)
            ));
            let has_pull = job.worker.pr.is_some();
            return Ok(Publication::Settled(WorkerEvent::VerificationFailed { has_pull }));
        }
        Err(Err(error)) => return Err(error),
    }
    let commits = tree.git.commits_in(&["HEAD", "--not", &base])?;
    let line = format!("{} has pushed {}", job.name(), text::count(commits.len(), "commit"));
    workers.context.store.record_with(
        "worker.published",
        Some(&job.address()),
        &line,
        json!({ "commits": commits }),
    )?;
    if job.worker.pr.is_none() {
        job.worker.pr = Some(find_or_open_pull(workers, job)?);
    }
    let is_revision = std::mem::take(&mut job.work.answers_people);
    Ok(Publication::Settled(if is_revision { WorkerEvent::Revised } else { WorkerEvent::Published }))
}

/// Pushes a commit that changes nothing, so that CI runs again.
pub fn push_empty_commit(workers: &RigWorkers, job: &mut Job) -> Result<()> {
    let tree = checkout::open(workers, job)?;
    tree.check_on_branch()?;
    let pushed = job.work.head.clone().unwrap_or_default();
    // An earlier try may have made the commit, and failed to push it.
    if tree.git.head()? == pushed {
        signing::check(&tree.git)?;
        let args = ["commit", "--quiet", "--allow-empty", "--only", "-m", message::RERUN_SUBJECT];
        tree.git.run_as_author(&args)?;
    }
    ensure!(
        tree.git.commit_at("HEAD^")?.as_ref() == Some(&pushed)
            && tree.git.changes(&pushed, "HEAD")?.is_empty(),
        "its worktree has commits that the worker did not make; push or remove them"
    );
    push(workers, job, &tree, &tree.clone.base_tip(&workers.base)?)
}

/// Merges the base into the branch, and pushes the result.
pub fn update(workers: &RigWorkers, job: &mut Job) -> Result<Progress> {
    let tree = checkout::open(workers, job)?;
    if let PushCheck::Stop(event) = sync_with_remote(workers, job, &tree, MovedBy::Nobody)? {
        return Ok(Progress::Event(event));
    }
    if !job.work.is_head_verified() {
        return Ok(Progress::Event(WorkerEvent::PushedTo));
    }
    let base = tree.clone.base_tip(&workers.base)?;
    let pushed = job.work.head.clone().unwrap_or_default();
    if tree.git.contains(&pushed, &base)? {
        return Ok(Progress::Wait(Some(Wait::on("GitHub has yet to see that the branch is up to date"))));
    }
    // Only verified commits may be pushed. Merges are exempt, because a crash or a failed push can leave a merge of the
    // base here.
    if tree.git.has_commits(&["--no-merges", "HEAD", "--not", &pushed, &base, "--"])? {
        let why = "its worktree has commits that the worker did not make; push or remove them";
        return Ok(Progress::Wait(Some(Wait::for_person(why))));
    }
    if let MergeOutcome::Conflict(files) = tree.merge(&base, &workers.base)? {
        return Ok(Progress::Event(conflict(job, files, &workers.base)));
    }
    push(workers, job, &tree, &base).map(|()| Progress::Event(WorkerEvent::Updated))
}

/// Handles a pull request whose head is not the commit that the worker last pushed or fetched.
pub fn follow(workers: &RigWorkers, job: &mut Job) -> Result<Progress> {
    let known = job.work.head.clone().unwrap_or_default();
    let tree = checkout::open(workers, job)?;
    if let PushCheck::Stop(event) = sync_with_remote(workers, job, &tree, MovedBy::Nobody)? {
        return Ok(Progress::Event(event));
    }
    let Some(head) = job.work.head.clone().filter(|head| *head != known) else {
        return Ok(Progress::Wait(Some(Wait::on("GitHub has yet to show the last push"))));
    };
    // The new head is the worker's own push, made just before a crash.
    if job.work.is_head_verified() {
        return Ok(Progress::Event(WorkerEvent::CiRestarted));
    }
    let before = ["--not", &known, &tree.clone.base_tip(&workers.base)?];
    let new_commits =
        [&["rev-list", "--no-merges", "--ignore-missing", &head][..], &before, &["--"]].concat();
    // If comments are left to a person, their push is the answer to them. An update from the base does not count.
    if !workers.rig.settings.auto_address && !tree.git.run(&new_commits)?.is_empty() {
        job.work.addressed.append(&mut job.work.being_addressed);
        job.work.findings = None;
    }
    Ok(Progress::Event(WorkerEvent::PushedTo))
}

/// Pushes the worktree's head. The commit is first stored as the worker's own, so that a crash cannot make it look like
/// somebody else's push.
fn push(workers: &RigWorkers, job: &mut Job, tree: &Worktree, base: &str) -> Result<()> {
    let head = tree.git.head()?;
    job.work.heads.retain(|earlier| *earlier != head);
    job.work.heads.push(head.clone());
    history::record_base(tree, base, &mut job.work)?;
    job.save(workers.context)?;
    tree.push(&head)?;
    job.work.head = Some(head);
    job.work.blamed_base = false;
    Ok(())
}

/// Fetches, and makes the worktree contain the branch's tip on GitHub. A conflict or a force-push can prevent that.
fn sync_with_remote(
    workers: &RigWorkers,
    job: &mut Job,
    tree: &Worktree,
    moved_by: MovedBy,
) -> Result<PushCheck> {
    tree.check_on_branch()?;
    // The base is recorded before the fetch, which may show that it was rewritten.
    if let Some(base) = tree.clone.tip_of(&workers.base)? {
        history::record_base(tree, &base, &mut job.work)?;
    }
    tree.clone.fetch(&workers.base)?;
    let base = tree.clone.base_tip(&workers.base)?;
    let worktree = tree.git.dir.display();
    let known_pushes = job.work.others_pushes.len();
    let joined = history::join(tree, &base, &mut job.work, moved_by)?;
    if let Some(push) = job.work.others_pushes.get(known_pushes) {
        let line = format!(
            "{} has picked up commit {}, which somebody else pushed",
            job.name(),
            text::short_sha(&push.to)
        );
        workers.context.store.record("worker.pushed_to", Some(&job.address()), &line)?;
    }
    let [base_name, branch_name] = [&workers.base, &tree.branch].map(|it| tree.clone.tracking_name(it));
    Ok(match (joined, history::dropped_from_base(&tree.git, "HEAD", &base, &job.work)?) {
        (JoinOutcome::ForcePushed, _) => PushCheck::Stop(WorkerEvent::Failure(format!(
            "its branch was force-pushed while it had commits of its own to push; before a retry, move those \
             onto it with `git -C {worktree} rebase --onto {branch_name} {}`",
            text::short_sha(job.work.head.as_deref().unwrap_or_default())
        ))),
        (_, Some(dropped)) => PushCheck::Stop(WorkerEvent::Failure(format!(
            "{} was force-pushed, and its branch still holds commits that were taken out; before a retry, run \
             `git -C {worktree} rebase --onto {base_name} {}`, and force-push the branch if it is on GitHub",
            workers.base,
            text::short_sha(dropped)
        ))),
        (JoinOutcome::Conflict { files, with }, None) => PushCheck::Stop(conflict(job, files, with)),
        (JoinOutcome::Clean, None) => PushCheck::Proceed,
    })
}

/// Names the files in an event and on the pull request, whenever the list has changed.
fn report_unpublished(workers: &RigWorkers, job: &mut Job, files: &[PathBuf]) -> Result<()> {
    let names = (!files.is_empty()).then(|| text::paths(files));
    if let Some(names) = names.as_ref().filter(|_| names != job.work.unpublished) {
        let line = format!("{} leaves new files unpublished: {names}", job.name());
        workers.context.store.record("worker.files_left_out", Some(&job.address()), &line)?;
        job.work.unposted.extend(comments::on_pull(job, comments::UNPUBLISHED, names));
    }
    job.work.unpublished = names;
    Ok(())
}

fn find_or_open_pull(workers: &RigWorkers, job: &Job) -> Result<u32> {
    if let Some(number) = workers.github.open_pull_from(&job.branch())? {
        return Ok(number);
    }
    let spent = spend::of_agent(workers.context, &job.address())?.if_any();
    let PullText { title, body } = comments::pull_request(job, spent.as_ref());
    Ok(workers.github.create_pull(&job.branch(), &workers.base, &title, &body)?)
}

/// Stops a push if the change is empty or undoes somebody's work. The agent is told about each undone file once. If it
/// insists, the change is pushed and waits for a person's approval.
fn check_change(job: &mut Job, tree: &Worktree, change: &BranchChange, base: &str) -> Result<PushCheck> {
    let undone = undone::files(&tree.git, change, base, &job.work)?;
    let reported_before = job.work.reported_as_undone.len();
    job.work.reported_as_undone.extend(undone.iter().map(|file| file.to_string_lossy().into()));
    if job.work.reported_as_undone.len() > reported_before {
        job.work.feedback = Some(format!(
            "# The branch undoes other people's changes\n\nSince this work began, others have changed these files \
             on the base or on this branch, and the branch now takes some of that back: {}.\n\n`git diff {} HEAD` \
             shows what would be merged, and `git log -p -m` shows their changes. Restore those in a new commit. If \
             the issue needs them undone, leave them, and a person will be asked.\n",
            text::paths(&undone),
            text::short_sha(&change.merge_base)
        ));
        return Ok(PushCheck::Stop(WorkerEvent::VerificationFailed { has_pull: job.worker.pr.is_some() }));
    }
    if !change.files.is_empty() {
        return Ok(PushCheck::Proceed);
    }
    let left_out =
        job.work.unpublished.as_ref().map(|names| format!(" but for files that stay unpublished ({names})"));
    let note = Some(&job.work.summary).filter(|it| !it.is_empty()).map(|it| format!(": {it}"));
    let why =
        format!("its agent changed nothing{}{}", left_out.unwrap_or_default(), note.unwrap_or_default());
    Ok(PushCheck::Stop(WorkerEvent::Failure(why)))
}

/// Stores the conflicting `files` for the agent to resolve, and returns the event for that.
fn conflict(job: &mut Job, files: Vec<String>, with: &str) -> WorkerEvent {
    let listed = String::from_iter(files.iter().map(|file| format!("- {}\n", text::one_line(file))));
    job.work.feedback = Some(format!("# Conflicts with {with}\n\n{listed}"));
    job.work.conflicts = files;
    WorkerEvent::Conflicted
}

/// Adds the steps since the first push to the cost in the pull request. This waits until the worker has ended, because an
/// edit can start checks. A failure is only logged, since `gt usage` has the same figure.
pub fn update_cost(workers: &RigWorkers, job: &Job) {
    let update = || -> Result<()> {
        let spent = spend::of_agent(workers.context, &job.address())?.if_any();
        let pull = job.worker.pr.filter(|_| job.work.repo_key == workers.rig.repo_key());
        let Some((number, spent)) = pull.zip(spent) else { return Ok(()) };
        let body = workers.github.pull(number)?.body.and_then(|body| comments::with_cost(&body, &spent));
        Ok(body.map_or(Ok(()), |body| workers.github.set_pull_body(number, &body))?)
    };
    if let Err(error) = update() {
        tracing::warn!("the cost in the pull request of {} was not updated: {error:#}", job.name());
    }
}
