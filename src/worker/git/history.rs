//! Joining a worktree's history with that of its branch on GitHub, so that a push is never forced and nobody's
//! change is dropped.

use anyhow::Result;

use super::commit::left_out;
use super::worktree::{MergeOutcome, Worktree};
use crate::os::git::Git;
use crate::worker::model::work::{Push, Work};

/// The result of `join`.
pub enum JoinOutcome {
    /// The worktree contains the branch's tip.
    Clean,
    /// A merge stopped at conflicts in `files`, and is left in progress. `with` says what was being merged.
    Conflict { files: Vec<String>, with: &'static str },
    /// Somebody has rewritten the branch while the worktree had commits of its own. Nothing was changed.
    ForcePushed,
}

/// Who may have moved the worktree since the last push.
#[derive(Clone, Copy, PartialEq)]
pub enum MovedBy {
    /// The agent may have amended or dropped its own commits, and the result is verified next.
    Agent,
    /// No agent has worked in the worktree since the last push.
    Nobody,
}

/// Makes the worktree contain the branch's tip as last fetched. A push by somebody else is recorded in `work`.
pub fn join(tree: &Worktree, base_tip: &str, work: &mut Work, moved_by: MovedBy) -> Result<JoinOutcome> {
    let Some(tip) = tree.clone.tip_of(&tree.branch)? else { return Ok(JoinOutcome::Clean) };
    let git = &tree.git;
    let head = tree.git.head()?;
    // The last of `heads` may be a push by `gt` that a crash kept from being recorded as `head`.
    let is_known = [work.head.as_ref(), work.heads.last()].contains(&Some(&tip));
    // An agent may push by itself, even with force. Such a push must not be mistaken for a person's decision.
    let is_ours =
        is_known || (moved_by == MovedBy::Agent && is_agents_push(git, &tip, work.head.as_deref())?);
    let contains_tip = git.contains(&head, &tip)?;
    let known = work.head.as_ref().map(|known| git.commit_at(known)).transpose()?.flatten();
    // A worktree that has already been moved onto the rewritten history needs no special handling.
    let is_rewritten = match &known {
        Some(known) if !is_ours => {
            !git.contains(&tip, known)? && (!contains_tip || git.contains(&head, known)?)
        }
        Some(_) | None => false,
    };
    let joined = if is_rewritten && head != tip {
        // A merge would bring back what the person took out.
        if work.head != Some(head) {
            return Ok(JoinOutcome::ForcePushed);
        }
        left_out::make_way_for(git, &tip)?;
        git.run(&["reset", "--quiet", "--keep", &tip]).map(|_| JoinOutcome::Clean)?
    } else if contains_tip {
        JoinOutcome::Clean
    } else if is_ours && !work.has_others_commits && moved_by == MovedBy::Agent {
        replace_own_commits(tree, &tip, base_tip)?
    } else {
        outcome(tree.merge(&tip, "what was pushed")?, "what somebody else pushed to the branch")
    };
    if !is_ours {
        let from = known.map_or_else(|| git.merge_base(&tip, base_tip), |known| Ok(Some(known)))?;
        work.others_pushes.extend(from.map(|from| Push { from, to: tip.clone() }));
        work.has_others_commits = true;
    }
    work.head = Some(tip);
    Ok(joined)
}

/// Whether the worktree's reflog shows that `tip` was made there, and was checked out since `known` last was.
/// A person who forces the branch back to an earlier commit of the agent's fails the second test.
fn is_agents_push(git: &Git, tip: &str, known: Option<&str>) -> Result<bool> {
    const COMMIT_ACTIONS: [&str; 9] =
        ["commit", "cherry-pick", "revert", "(pick)", "(squash)", "(fixup)", "(reword)", "(continue)", "am"];
    let log = git.run(&["log", "--walk-reflogs", "--no-show-signature", "--format=%H %gs", "HEAD", "--"])?;
    let mut since_known = log.lines().take_while(|line| known.is_none_or(|known| !line.starts_with(known)));
    let mut entries = log.lines().filter_map(|line| line.strip_prefix(tip)?.split_once(": "));
    Ok(since_known.any(|line| line.starts_with(tip))
        && entries.any(|(action, result)| {
            action.split(' ').any(|word| COMMIT_ACTIONS.contains(&word))
                || result.starts_with("Merge made by")
        }))
}

/// Joins the histories after the agent has rewritten pushed commits, so that its new commits replace them. The pushed
/// commits may include a merge of the base, so that part of the base is really merged first.
fn replace_own_commits(tree: &Worktree, tip: &str, base_tip: &str) -> Result<JoinOutcome> {
    if let Some(base) = tree.git.merge_base(tip, base_tip)?
        && let conflict @ MergeOutcome::Conflict(_) = tree.merge(&base, "the base")?
    {
        return Ok(outcome(conflict, "the base"));
    }
    Ok(outcome(tree.supersede(tip, "what was pushed")?, "what was pushed"))
}

fn outcome(merge: MergeOutcome, with: &'static str) -> JoinOutcome {
    match merge {
        MergeOutcome::Clean => JoinOutcome::Clean,
        MergeOutcome::Conflict(files) => JoinOutcome::Conflict { files, with },
    }
}

/// Records the latest commit of the base that the worktree contains. `content::undone` later compares the branch with
/// these commits.
pub fn record_base(tree: &Worktree, base_tip: &str, work: &mut Work) -> Result<()> {
    let merged_base = tree.git.merge_base("HEAD", base_tip)?;
    work.base_commits.extend(merged_base.filter(|commit| !work.base_commits.contains(commit)));
    Ok(())
}

/// The latest commit that `head` got from the base, and that a force-push has since taken out of the base.
/// Pushing or merging `head` would bring it back, and it may be a leaked secret.
pub fn dropped_from_base<'a>(
    git: &Git,
    head: &str,
    base_tip: &str,
    work: &'a Work,
) -> Result<Option<&'a String>> {
    for commit in work.base_commits.iter().rev() {
        if git.commit_at(commit)?.is_some()
            && !git.contains(base_tip, commit)?
            && git.contains(head, commit)?
        {
            return Ok(Some(commit));
        }
    }
    Ok(None)
}
