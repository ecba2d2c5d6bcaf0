//! Getting a worktree ready for work: its submodules, its LFS files, the rig's `copy` and the rig's `setup` command.
//!
//! This can take minutes, so it runs in `gt worker verify` and never in the patrol.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use anyhow::Result;

use super::commands::{self, Verdict};
use crate::context::Context;
use crate::os::git::Git;
use crate::rig::Rig;
use crate::rig::fault::Fault;
use crate::text;
use crate::worker::git::clone::RigClone;
use crate::worker::git::commit::left_out::LeftOut;
use crate::worker::git::commit::{stray_edits, submodules};
use crate::worker::git::copied_files::CopiedFiles;
use crate::worker::git::{lfs, remote_failure};
use crate::worker::model::job::Job;

/// One worktree of a rig, and what it needs.
pub struct Setup<'a> {
    pub context: &'a Context,
    pub rig: Rig<'a>,
    pub git: &'a Git,
}

impl Setup<'_> {
    /// Whether the worker's worktree has to be set up: it is new, the settings have changed, or it has taken in other
    /// people's commits, which may need other dependencies.
    pub fn is_due(&self, job: &Job) -> Result<bool> {
        let Setup { rig, git, .. } = self;
        let has_work = rig.settings.setup.is_some()
            || !rig.settings.copy.is_empty()
            || submodules::has_any(git)
            || git.has_hook("post-checkout")?
            || CopiedFiles::of(&self.context.town, *rig)?.missing_hooks(git)?.is_some()
            || lfs::is_used(git, None)?;
        Ok(has_work && LeftOut::load(git)?.set_up_for != Some(self.inputs(job)?))
    }

    /// Sets up a worker's worktree. An `Err` is a fault, while a failed command may be due to the worker's change.
    pub fn run_for(&self, job: &Job) -> Result<Verdict> {
        let inputs = self.inputs(job)?;
        stray_edits::undo(self.git)?;
        self.add_files()?;
        let variables = BTreeMap::from([("GT_STEP".into(), "setup".into())]);
        let verdict = self.run_commands(&variables, self.rig.settings.step_limit() / 2)?;
        if verdict.is_ok() {
            LeftOut::update(self.git, |it| it.set_up_for = Some(inputs))?;
        }
        Ok(verdict)
    }

    /// Adds the submodules, the LFS files and the copied files. Every error is a `Fault`.
    pub fn add_files(&self) -> Result<()> {
        let Setup { context, rig, git } = *self;
        let add = || -> Result<()> {
            let uses_lfs = lfs::require(git, None)?;
            if uses_lfs || submodules::has_any(git) {
                let login = rig.find_login(context, true)?;
                submodules::check_out_all(git, login.as_ref()).map_err(remote_failure::classify)?;
                if uses_lfs {
                    lfs::download(git, &RigClone::here(context, rig)?.remote, login.as_ref())?;
                }
            }
            let copied = CopiedFiles::of(&context.town, rig)?;
            // The earlier files are stored, so that those of a setup that is killed are not taken for the agent's.
            let mut record = LeftOut::load(git)?;
            record.claim_edited(git)?;
            record.untracked_before_setup.get_or_insert(names_of_untracked(git)?);
            record.save()?;
            copied.copy_hooks_into(git)?;
            copied.copy_into(git)
        };
        add().map_err(|error| Fault::of_rig(&error).into())
    }

    /// Runs the post-checkout hook and the rig's `setup`, after `add_files`. What they create is never committed, and
    /// their edits of tracked files are undone.
    pub fn run_commands(&self, variables: &BTreeMap<String, String>, limit: Duration) -> Result<Verdict> {
        let git = self.git;
        stray_edits::expect_more(git)?;
        let head = git.head()?;
        let hook = git.run_hook("post-checkout", &[&"0".repeat(head.len()), &head, "1"], "", limit)?;
        let words = self.rig.settings.setup.as_ref().map_or(&[][..], |setup| &setup.0);
        let verdict = hook
            .map_or(Ok(()), |output| commands::verdict_of("the post-checkout hook", &output))
            .and_then(|()| commands::run(git, words, variables, limit));

        let untracked = names_of_untracked(git)?;
        LeftOut::update(git, |record| {
            let before = record.untracked_before_setup.take().unwrap_or_default();
            record.add_provided(git, &untracked - &before);
        })?;
        stray_edits::undo(git).map(|()| verdict)
    }

    /// A fingerprint of everything that calls for a new setup when it changes.
    fn inputs(&self, job: &Job) -> Result<String> {
        let Setup { context, rig, git } = *self;
        let base = RigClone::here(context, rig)?.tracking_ref(&job.work.base);
        let merged_in =
            (git.merge_base("HEAD", &base)?, git.commit_at("MERGE_HEAD")?, job.work.others_pushes.len());
        let copied = CopiedFiles::version(&context.town, rig);
        Ok(text::fingerprint(&format!("{:?} {copied} {merged_in:?}", rig.settings.setup)))
    }
}

fn names_of_untracked(git: &Git) -> Result<BTreeSet<String>> {
    Ok(git.untracked_files()?.iter().map(|file| file.to_string_lossy().into()).collect())
}
