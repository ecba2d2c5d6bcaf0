//! A trial of a rig's set-up, in a throw-away worktree of the untouched base. What fails there is no agent's fault.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::LazyLock;
use std::time::Duration;

use anyhow::{Context as _, Result};
use regex_lite::Regex;

use super::commands::{self, Failed, Verdict};
use super::setup::Setup;
use crate::address;
use crate::agent::model::definition::Definition;
use crate::context::Context;
use crate::os::git::Git;
use crate::os::process::Exit;
use crate::rig::Rig;
use crate::rig::fault::Fault;
use crate::text;
use crate::worker::git::clone::RigClone;
use crate::worker::git::copied_files::CopiedFiles;
use crate::worker::git::lfs;
use crate::worker::model::trial::TRIAL_NUMBER;

/// A shell's test for a file, with the file's relative path as its second group.
static FILE_TEST: LazyLock<Regex> =
    LazyLock::new(|| Regex::new(r#"(\btest|\[) -[defsx] ["']?([\w.][^\s"';&|]*)"#).expect("a fixed pattern"));

/// A throw-away worktree of the base, which is removed when this is dropped.
pub struct Trial<'a> {
    context: &'a Context,
    rig: Rig<'a>,
    clone: RigClone,
    pub git: Git,
    base: String,
    /// The worktree's own branch, which is named as a worker's is, since some hooks need one.
    branch: String,
    /// The time limit for each command.
    limit: Duration,
}

impl<'a> Trial<'a> {
    /// Checks out the base as last fetched, at `path`, and adds the files that git does not. Every error is a `Fault`.
    pub fn begin(
        context: &'a Context,
        rig: Rig<'a>,
        base: &str,
        path: &Path,
        limit: Duration,
    ) -> Result<Trial<'a>> {
        let begin = || -> Result<Trial<'a>> {
            let clone = RigClone::here(context, rig)?;
            let tip = clone.base_tip(base)?;
            lfs::require(&clone.git, Some(&tip))?;
            let git = clone.check_out_copy(path, &tip).context("no worktree can be made")?;
            let place = u32::from_str_radix(&text::fingerprint(&path.to_string_lossy())[..6], 16)?;
            let branch = format!("gt/issue-{TRIAL_NUMBER}{place}");
            let trial = Trial { context, rig, clone, git, base: base.into(), branch, limit };
            trial
                .git
                .run(&["checkout", "--quiet", "-B", &trial.branch])
                .context("no worker's branch can be made")?;
            Setup { context, rig, git: &trial.git }.add_files().map(|()| trial)
        };
        begin().map_err(|error| Fault::of_rig(&error).into())
    }

    pub fn set_up(&self) -> Result<Verdict> {
        let Trial { context, rig, git, limit, .. } = self;
        Setup { context, rig: *rig, git }.run_commands(&self.variables("setup"), *limit)
    }

    pub fn verify(&self) -> Verdict {
        let words = self.rig.settings.verify.as_ref().map_or(&[][..], |verify| &verify.0);
        commands::run(&self.git, words, &self.variables("verify"), self.limit)
    }

    /// Runs the pre-commit and pre-push hooks, and returns the names of those that exist. If one fails here, with no
    /// change at all, the error is a `Fault`.
    pub fn run_hooks(&self) -> Result<Vec<&'static str>> {
        let Trial { git, clone, branch, limit, .. } = self;
        let outputs = [
            ("pre-commit", git.run_hook("pre-commit", &[], "", *limit)?),
            ("pre-push", clone.run_pre_push_hook(git, branch, &git.head()?, *limit)?),
        ];
        let mut passed = Vec::new();
        for (name, output) in outputs.into_iter().filter(|(_, output)| output.is_some()) {
            if let Err(failed) = commands::verdict_of_hook(&format!("the {name} hook"), output)? {
                let fix = "mend it or what it needs, or have the rig's setup install that";
                return Err(
                    Fault::Setup(format!("{} with no change at all; {fix}", failed.in_short())).into()
                );
            }
            passed.push(name);
        }
        Ok(passed)
    }

    /// Runs `setup` and then `verify`.
    pub fn run_commands(&self) -> Result<Verdict> {
        let verify = || self.verify().or_else(|failed| self.awaited_file(&failed).map(drop).ok_or(failed));
        Ok(self.set_up()?.and_then(|()| verify()))
    }

    /// The file that `verify` expects a change to add, if that is why it has failed. Such a command cannot pass on the
    /// base, and is no fault. It silently answers "no" to a test for a file that git would track, and that not even the
    /// user's clone has.
    pub fn awaited_file(&self, failed: &Failed) -> Option<String> {
        let verify = self.rig.settings.verify.as_ref()?;
        let line = verify.0.join(" ");
        let is_to_be_added = |path: &&str| {
            let is_ignored =
                |path: &str| self.git.test(&["check-ignore", "--quiet", "--", path]).unwrap_or(true);
            [&self.git, &self.clone.git].iter().all(|git| !git.dir.join(path).exists())
                && !is_ignored(path)
                && !is_ignored(&format!("{path}/"))
        };
        let mut tested = FILE_TEST.captures_iter(&line).filter_map(|found| Some(found.get(2)?.as_str()));
        let is_plain_no = failed.exit == Some(Exit::Status(1)) && failed.output.is_empty();
        tested.find(is_to_be_added).filter(|_| is_plain_no).map(String::from)
    }

    /// Describes a command that has failed here, and what to do about it.
    pub fn fault(&self, failed: &Failed) -> Fault {
        let name = self.rig.name;
        Fault::Setup(format!(
            "{} on an untouched checkout of {}, so no agent can be at fault. A worktree has no ignored files: under \
             [rigs.{name}], list those such as .env in copy, and install dependencies with setup. Or mend the command, \
             or {}. `gt rig check {name}` tries it",
            failed.in_short(),
            self.base,
            self.base
        ))
    }

    fn variables(&self, step: &str) -> BTreeMap<String, String> {
        worker_variables(self.context, self.rig, step, &self.branch, &self.clone.tracking_name(&self.base))
    }
}

/// The variables that a worker's command would have, for a command that runs outside any worker.
pub fn worker_variables(
    context: &Context,
    rig: Rig,
    step: &str,
    branch: &str,
    base: &str,
) -> BTreeMap<String, String> {
    let worker =
        Definition::find(&context.town, &context.config, &address::of_worker(rig.name, TRIAL_NUMBER));
    context.town.link_gt();
    let path =
        worker.as_ref().map_or_else(|| context.town.own_search_path(), |it| it.search_path(&context.town));
    let mut variables = worker.map(|it| it.env).unwrap_or_default();
    let own = [
        ("PATH", path),
        ("GT_STEP", step.into()),
        ("GT_ISSUE", TRIAL_NUMBER.to_string()),
        ("GT_BRANCH", branch.into()),
        ("GT_BASE", base.into()),
        ("GT_ISSUE_FILE", "/dev/null".into()),
        ("GT_FEEDBACK_FILE", "/dev/null".into()),
    ];
    variables.extend(own.map(|(name, value)| (name.into(), value)));
    variables
}

impl Drop for Trial<'_> {
    fn drop(&mut self) {
        // A worktree that stays behind is replaced by the next trial.
        let _ = self.clone.discard_worktree(&self.git.dir);
        let _ = self.clone.git.run(&["update-ref", "-d", &format!("refs/heads/{}", self.branch)]);
    }
}

/// Tries the rig's set-up on its base, and fails with a `Fault` if a worker could not work there. A fleet's town runs no
/// command, so it tries only the checkout.
pub fn run(context: &Context, rig: Rig, base: &str) -> Result<()> {
    let folder = context.town.worker_folder(rig.name, TRIAL_NUMBER);
    let trial = Trial::begin(context, rig, base, &folder.join("tree"), rig.settings.step_limit())?;
    if !context.config.runs_workers_on_hosts(&context.town) {
        trial.run_commands()?.map_err(|failed| trial.fault(&failed))?;
    }
    Ok(())
}

/// Whether the rig has anything to try before its first claim.
pub fn has_work(context: &Context, rig: Rig) -> bool {
    let settings = rig.settings;
    !context.config.runs_workers_on_hosts(&context.town)
        && (settings.setup.is_some() || settings.verify.is_some() || !settings.copy.is_empty())
}

/// A fingerprint of the settings that a trial tests.
pub fn settings_fingerprint(context: &Context, rig: Rig, base: &str) -> String {
    let settings = rig.settings;
    let commands = (&settings.setup, &settings.verify, settings.worker().map(|worker| &worker.env.0));
    let copied = CopiedFiles::version(&context.town, rig);
    text::fingerprint(&format!("{} {base} {:?} {commands:?} {copied}", rig.repo_key(), settings.path))
}
