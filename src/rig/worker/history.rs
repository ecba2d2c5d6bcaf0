//! Joining a worktree's history with that of its branch on GitHub, so that a push is never forced and nobody's
//! change is dropped.

use anyhow::Result;

use super::commit::left_out;
use super::tree::{Merge, Tree};
use super::work::{Push, Work};

pub enum Joined {
    /// The worktree contains the branch's tip.
    Clean,
    /// A merge is left under way. `with` says what was being merged.
    Conflict { files: Vec<String>, with: &'static str },
    /// Somebody has rewritten the branch while the worktree had commits of its own. Nothing was changed.
    ForcePushed,
}

/// Who may have moved the worktree since the last push.
#[derive(Clone, Copy, PartialEq)]
pub enum MovedBy {
    /// The agent may have amended or dropped its own commits, and the result is verified next.
    Agent,
    Nobody,
}

/// Makes the worktree contain the branch's tip as last fetched. A push by somebody else is noted in `work`.
pub fn join(tree: &Tree, base_tip: &str, work: &mut Work, moved_by: MovedBy) -> Result<Joined> {
    let Some(tip) = tree.clone.tip_of(&tree.branch)? else { return Ok(Joined::Clean) };
    let (git, head) = (&tree.git, tree.git.head()?);
    let is_ours = work.head.as_ref() == Some(&tip) || work.heads.contains(&tip);
    let is_held = git.contains(&head, &tip)?;
    let known = work.head.as_ref().map(|known| git.commit_at(known)).transpose()?.flatten();
    // A worktree that has been set to the new history is in step again.
    let is_rewritten = match &known {
        Some(known) => !git.contains(&tip, known)? && (!is_held || git.contains(&head, known)?),
        None => false,
    };
    let joined = if is_rewritten && head != tip {
        // A merge would bring back what the person took out.
        if work.head != Some(head) {
            return Ok(Joined::ForcePushed);
        }
        left_out::make_way_for(git, &tip)?;
        git.run(&["reset", "--quiet", "--keep", &tip]).map(|_| Joined::Clean)?
    } else if is_held {
        Joined::Clean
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

/// The agent has rewritten commits that were pushed, and its new ones take their place. The pushed commits may
/// include a merge of the base, so that part of the base is really merged first.
fn replace_own_commits(tree: &Tree, tip: &str, base_tip: &str) -> Result<Joined> {
    if let Some(base) = tree.git.merge_base(tip, base_tip)?
        && let conflict @ Merge::Conflict(_) = tree.merge(&base, "the base")?
    {
        return Ok(outcome(conflict, "the base"));
    }
    Ok(outcome(tree.supersede(tip, "what was pushed")?, "what was pushed"))
}

fn outcome(merge: Merge, with: &'static str) -> Joined {
    match merge {
        Merge::Clean => Joined::Clean,
        Merge::Conflict(files) => Joined::Conflict { files, with },
    }
}

/// Notes how much of the base the worktree holds, which `content::undone` later compares the branch with.
pub fn note_base(tree: &Tree, base_tip: &str, work: &mut Work) -> Result<()> {
    let held = tree.git.merge_base("HEAD", base_tip)?;
    work.base_commits.extend(held.filter(|commit| !work.base_commits.contains(commit)));
    Ok(())
}
