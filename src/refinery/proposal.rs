//! What the refinery does to its worktree through `gt`: reverting commits, running the rig's checks and proposing the
//! result. These run in the refinery's own command, so that it sees each failure at once.

use std::collections::BTreeMap;
use std::path::{Component, Path, PathBuf};
use std::time::Duration;

use anyhow::{Context as _, Result, bail, ensure};

use super::state::{self, Proposal, RefineryLock, RefineryState, Repair};
use super::worktree;
use crate::context::Context;
use crate::os::git::Git;
use crate::os::git::diff::FileVersion;
use crate::rig::Rig;
use crate::text;
use crate::worker::git::clone::RigClone;
use crate::worker::git::commit::left_out::{self, LeftOut};
use crate::worker::git::commit::{self, set_aside, stray_edits, submodules};
use crate::worker::git::copied_files::CopiedFiles;
use crate::worker::git::{signing, status};
use crate::worker::model::secrets;
use crate::worker::step::commands::{self, Failed, Verdict};
use crate::worker::step::setup::Setup;
use crate::worker::step::trial;

/// How long a command waits for the patrol, which holds the lock while it fetches or pushes.
const LOCK_WAIT: Duration = Duration::from_secs(60);

/// A repair in progress, with its worktree, for the length of one command.
pub struct OpenRepair<'a> {
    context: &'a Context,
    rig: Rig<'a>,
    repair: Repair,
    git: Git,
    clone: RigClone,
    _lock: RefineryLock,
}

/// The result of `OpenRepair::revert`.
pub enum RevertOutcome {
    Clean,
    /// Reverting `commit` has left conflicts in `files`. The commits in `remaining` have not been reverted yet.
    Conflict {
        commit: String,
        files: Vec<PathBuf>,
        remaining: Vec<String>,
    },
}

impl<'a> OpenRepair<'a> {
    /// Fails, and says why, if the rig has no repair that takes proposals.
    pub fn open(context: &'a Context, rig: Rig<'a>) -> Result<OpenRepair<'a>> {
        let _lock = state::lock(&context.town, rig.name, LOCK_WAIT)?.context(
            "another `gt refinery` command or the patrol is using the worktree; try again when it has ended",
        )?;
        let state: RefineryState = context.store.get_or_default(rig.name)?;
        let repair = state.repair.with_context(|| {
            format!(
                "no repair is in progress, since gt has not found the base of {} red; there is nothing to do",
                rig.name
            )
        })?;
        if let Some(why) = &repair.closed_because {
            bail!("this repair is over, since {why}; there is nothing more to do");
        }
        let git = worktree::of(&context.town, rig.name);
        let clone = RigClone::here(context, rig)?;
        clone.check_owns(&git)?;
        worktree::recover(&git)?;
        Ok(OpenRepair { context, rig, repair, git, clone, _lock })
    }

    /// Takes the worktree back to what was last pushed, or else to the base. Returns the branch that keeps its work.
    pub fn discard(&self) -> Result<Option<String>> {
        let repair = &self.repair;
        worktree::start_over(&self.git, &repair.branch, repair.handed_in().unwrap_or(&repair.base_tip))
    }

    /// Undoes the changes of some of the base's commits in the worktree, the newest first. A merge is undone as a whole.
    pub fn revert(&self, names: &[String]) -> Result<RevertOutcome> {
        let git = &self.git;
        self.stage_edits()?;
        self.catch_up_with_base()?;
        let mut commits = Vec::new();
        for name in names {
            let commit = git
                .commit_at(name)?
                .filter(|it| git.contains("HEAD", it).unwrap_or(false))
                .with_context(|| {
                    format!(
                        "{name:?} is not a commit of {}; `gt refinery show` lists the latest",
                        self.repair.base
                    )
                })?;
            // A commit has more ancestors than any of its own ancestors.
            let ancestors: u64 = git.run(&["rev-list", "--count", &commit, "--"])?.parse()?;
            ensure!(
                ancestors > 1,
                "{name} has no parent in this clone, so reverting it would delete every file; edit the files instead"
            );
            commits.push((ancestors, commit));
        }
        commits.sort();
        commits.dedup();
        while let Some((_, commit)) = commits.pop() {
            let mainline = git.commit_at(&format!("{commit}^2"))?.map(|_| "--mainline=1");
            let args = Vec::from_iter(
                ["revert", "--no-commit"].into_iter().chain(mainline).chain([commit.as_str()]),
            );
            let new_before = commit::staged_new_files(git)?;
            let reverted = git.run_as_author(&args);
            self.choose(commit::staged_new_files(git)?.difference(&new_before))?;
            git.output(&["revert", "--quit"])?;
            let files = status::unmerged_files(git)?;
            if !files.is_empty() {
                return Ok(RevertOutcome::Conflict {
                    commit,
                    files,
                    remaining: commits.into_iter().map(|(_, it)| it).collect(),
                });
            }
            reverted?;
        }
        Ok(RevertOutcome::Clean)
    }

    /// Runs the rig's `setup` and `verify` on the worktree as it is.
    pub fn verify(&self) -> Result<Verdict> {
        self.stage_edits()?;
        if let failed @ Err(_) = self.set_up()? {
            return Ok(failed);
        }
        let before = self.git.untracked_files()?;
        let verdict = self.run_verify();
        let mut created = self.git.untracked_files()?;
        created.retain(|file| !before.contains(file));
        LeftOut::update(&self.git, |it| it.add_by_products(&created))?;
        verdict
    }

    /// Makes one commit of the worktree's changes, checks it, and leaves it for the patrol to publish. `new_files` are
    /// the untracked files that belong to it. Returns the files that the pull request would change.
    pub fn propose(
        &mut self,
        title: &str,
        note: &str,
        new_files: &[PathBuf],
    ) -> Result<Result<Vec<PathBuf>, Failed>> {
        self.stage_edits()?;
        self.catch_up_with_base()?;
        self.add_new_files(new_files)?;
        self.check_new_files()?;
        self.check_edits_for_secrets()?;
        if let Err(failed) = self.set_up()? {
            return Ok(Err(failed));
        }
        // Only what will be pushed is checked.
        set_aside::move_untracked_files(&self.git)?;
        let checked = self.commit_and_check(title);
        set_aside::put_back(&self.git)?;
        let commit = match checked? {
            Ok(commit) => commit,
            Err(failed) => return Ok(Err(failed)),
        };
        let files = self.git.changes(&self.merge_base()?, &commit)?.into_iter().map(|it| it.path).collect();
        self.repair.proposal =
            Some(Proposal { commit, title: title.into(), note: note.into(), is_update: false });
        state::save_repair(self.context, self.rig, Some(&self.repair))?;
        Ok(Ok(files))
    }

    /// The newest commit of the base that the worktree contains.
    fn merge_base(&self) -> Result<String> {
        self.git
            .merge_base("HEAD", &self.repair.base_tip)?
            .context("the worktree has no history in common with the base")
    }

    fn stage_edits(&self) -> Result<()> {
        ensure!(
            status::is_on_branch(&self.git, &self.repair.branch)?,
            "the worktree is not on {}; switch back to it, or start over with `gt refinery discard`",
            self.repair.branch
        );
        if let Some(why) = commit::why_not_committable(&self.git, &self.repair.branch, &[])? {
            bail!("{why} `gt refinery discard` starts over.");
        }
        commit::stage_edits(&self.git)
    }

    /// Turns the commits that are not pushed yet into staged changes, so that nothing which they added and deleted again
    /// is published. Before the first push, the changes also move to the base's newest commit, unless it touches
    /// their files.
    fn catch_up_with_base(&self) -> Result<()> {
        let Repair { branch, base_tip, .. } = &self.repair;
        let handed_in = self.repair.handed_in();
        let parent = handed_in.cloned().map_or_else(|| self.merge_base(), Ok)?;
        ensure!(
            self.git.commit_at("MERGE_HEAD")?.is_none(),
            "a merge is in progress in the worktree; commit it, or start over with `gt refinery discard`"
        );
        self.git.run(&["reset", "--quiet", "--soft", &parent])?;
        if handed_in.is_none() && parent != *base_tip {
            left_out::make_way_for(&self.git, base_tip)?;
            self.git.output(&["checkout", "--quiet", "--no-track", "-B", branch, base_tip])?;
        }
        Ok(())
    }

    /// Records that these new files belong to the repair.
    fn choose<'b>(&self, files: impl IntoIterator<Item = &'b PathBuf>) -> Result<()> {
        LeftOut::update(&self.git, |it| {
            it.chosen.extend(files.into_iter().map(|file| file.to_string_lossy().into()))
        })
    }

    /// Stages the `named` new files, and unstages those that only a `git add` has put there.
    fn add_new_files(&self, named: &[PathBuf]) -> Result<()> {
        let git = &self.git;
        let chosen = LeftOut::load(git)?.chosen;
        let staged = commit::staged_new_files(git)?;
        git.update_index(
            &["--force-remove"],
            staged.iter().filter(|file| !chosen.contains(&*file.to_string_lossy())),
        )?;
        let untracked = git.untracked_files()?;
        for given in named {
            let inside = given.strip_prefix(&git.dir).unwrap_or(given);
            let path = PathBuf::from_iter(inside.components().filter(|part| *part != Component::CurDir));
            ensure!(
                path != Path::new(""),
                "--add does not take the whole worktree; name each new file or folder"
            );
            let files = Vec::from_iter(untracked.iter().filter(|it| it.starts_with(&path)));
            let is_tracked = || {
                git.test(&[
                    "--literal-pathspecs",
                    "ls-files",
                    "--error-unmatch",
                    "--",
                    &path.to_string_lossy(),
                ])
            };
            ensure!(
                !files.is_empty() || is_tracked().unwrap_or(false),
                "{} is not a new file of the worktree, or git ignores it; give --add a path from the worktree's top",
                given.display()
            );
            self.choose(files.iter().copied())?;
            git.update_index(&["--add", "--replace"], files)?;
        }
        Ok(())
    }

    /// Fails if the staged changes add a key or a token to a file that had none.
    fn check_edits_for_secrets(&self) -> Result<()> {
        let has_secret = |version: &Option<FileVersion>| match version.as_ref().filter(|it| it.is_file()) {
            Some(file) => self.git.content(file).map(|it| secrets::is_in(&String::from_utf8_lossy(&it))),
            None => Ok(false),
        };
        for change in self.git.staged_changes("HEAD")? {
            ensure!(
                !has_secret(&change.after)? || has_secret(&change.before)?,
                "nothing was proposed, since the change adds a key or a token to {}; take it out, or escalate",
                text::paths([&change.path])
            );
        }
        Ok(())
    }

    /// Fails if a staged file must not be published, and once for each new file that has been neither added nor left out.
    fn check_new_files(&self) -> Result<()> {
        let git = &self.git;
        let mut left_out = LeftOut::load(git)?;
        let unfit = worktree::unstage_unfit_files(git)?;
        left_out.add(&unfit);
        let mut undecided = git.untracked_files()?;
        undecided.retain(|file| !left_out.has(file));
        left_out.add(&undecided);
        left_out.save()?;
        ensure!(
            unfit.is_empty(),
            "gt has taken these files out of the change, since they may hold a secret, are too large or lead out of the \
             repository: {}. They are never published. To propose the rest, run the command again with no --add for them",
            text::paths(&unfit)
        );
        ensure!(
            undecided.is_empty(),
            "nothing was proposed yet, because of these new files: {}. Run the command again, with --add PATH for each \
             that belongs to the repair. The others stay unpublished",
            text::paths(&undecided)
        );
        Ok(())
    }

    /// Commits what is staged, and returns the commit if it passes `verify` and the repository's hooks.
    fn commit_and_check(&self, title: &str) -> Result<Result<String, Failed>> {
        let OpenRepair { context, rig, repair, git, clone, .. } = self;
        let limit = rig.settings.step_limit();
        let parent = git.head()?;
        let submodules = submodules::with_edits(git)?;
        ensure!(
            submodules.is_empty(),
            "edits inside a submodule cannot be proposed; undo those in {}, or escalate",
            text::paths(&submodules)
        );
        ensure!(
            !git.staged_changes("HEAD")?.is_empty(),
            "the worktree has no change that has not been proposed"
        );
        signing::check(git)?;
        let output =
            git.commit_with_hooks(&[&format!("--message={title}"), "--cleanup=whitespace"], limit)?;
        if let Err(failed) = commands::verdict_of_hook("`git commit`", Some(output))? {
            return Ok(Err(failed));
        }
        let commit = git.head()?;
        let copied =
            CopiedFiles::of(&context.town, *rig)?.find_in_commits(git, &[&commit, "--not", &parent])?;
        ensure!(
            copied.is_empty(),
            "these files hold private files of the rig's `copy`, and must be deleted: {}",
            text::paths(&copied)
        );
        if let Err(failed) = self.run_verify()? {
            return Ok(Err(failed));
        }
        stray_edits::expect_more(git)?;
        let output = clone.run_pre_push_hook(git, &repair.branch, &commit, limit)?;
        stray_edits::undo(git)?;
        Ok(commands::verdict_of_hook("The pre-push hook", output)?.map(|()| commit))
    }

    /// Sets the worktree up. This is done every time, because a repair often changes a dependency.
    fn set_up(&self) -> Result<Verdict> {
        let setup = Setup { context: self.context, rig: self.rig, git: &self.git };
        setup.add_files()?;
        setup.run_commands(&self.variables("setup"), self.rig.settings.step_limit() / 2)
    }

    /// Runs the rig's `verify`, and undoes its edits of tracked files.
    fn run_verify(&self) -> Result<Verdict> {
        let words = self.rig.settings.verify.as_ref().map_or(&[][..], |verify| &verify.0);
        stray_edits::expect_more(&self.git)?;
        let verdict =
            commands::run(&self.git, words, &self.variables("verify"), self.rig.settings.step_limit());
        stray_edits::undo(&self.git).map(|()| verdict)
    }

    fn variables(&self, step: &str) -> BTreeMap<String, String> {
        let base = self.clone.tracking_name(&self.repair.base);
        trial::worker_variables(self.context, self.rig, step, &self.repair.branch, &base)
    }
}
