//! The checks of `gt rig check`: whether a worker could take an issue all the way to a merge. Unlike `gt doctor`, this
//! runs the rig's own commands, and pushes.

use std::time::Duration;

use anyhow::{Context as _, Result, bail, ensure};
use serde::Serialize;

use crate::context::Context;
use crate::github::GitHub;
use crate::github::protection::MergeCondition;
use crate::github::token::Keyring;
use crate::os::clock;
use crate::os::git::Login;
use crate::rig::ci::HIDDEN_CHECKS_REMEDY;
use crate::rig::guard::Guard;
use crate::rig::health::{CiHealth, Sample};
use crate::rig::protection::Protection;
use crate::rig::{Rig, checks, pull_checks, rename};
use crate::worker::git::clone::RigClone;
use crate::worker::git::commit::message;
use crate::worker::git::signing;
use crate::worker::model::job::{self, Job};
use crate::worker::model::trial::{BaseTrial, TRIAL_NUMBER};
use crate::worker::step::trial::Trial;
use crate::worker::step::{commands, requirements};

/// The result of one check.
#[derive(Serialize)]
pub struct RigCheck {
    pub name: &'static str,
    pub ok: bool,
    /// What the check found and, if it failed, what to do.
    pub detail: String,
}

/// The checks so far. Each is passed to `show` as it ends, since some take minutes.
struct Checks<'a> {
    done: Vec<RigCheck>,
    show: &'a dyn Fn(&RigCheck),
}

impl Checks<'_> {
    fn add(&mut self, name: &'static str, result: Result<String>) -> bool {
        let check = RigCheck {
            name,
            ok: result.is_ok(),
            detail: result.unwrap_or_else(|error| format!("{error:#}")),
        };
        (self.show)(&check);
        self.done.push(check);
        self.done.last().is_some_and(|check| check.ok)
    }

    /// Adds a check that yields something which later checks need.
    fn add_with<T>(&mut self, name: &'static str, result: Result<(T, String)>) -> Option<T> {
        match result {
            Ok((value, detail)) => self.add(name, Ok(detail)).then_some(value),
            Err(error) => {
                self.add(name, Err(error));
                None
            }
        }
    }
}

/// What the checks of the clone need to know from GitHub.
struct Remote {
    base: String,
    login: Option<Login>,
    needs_signatures: bool,
    /// Whether a rule keeps a worker from pushing its branch.
    restricts_pushes: bool,
}

/// Runs every check that can be run. A check is left out if an earlier one that it builds on has failed.
pub fn run(
    context: &Context,
    rig: Rig,
    keyring: &mut Keyring,
    show: &dyn Fn(&RigCheck),
) -> Result<Vec<RigCheck>> {
    let lock = context.town.try_lock(&format!("check-{}", rig.name), Duration::ZERO)?;
    let _one_at_a_time = lock.with_context(|| format!("{} is being checked already", rig.name))?;
    let mut checks = Checks { done: Vec::new(), show };
    let remote = check_github(context, rig, keyring, &mut checks);
    checks.add("worker", check_worker(context, rig));
    if let Some(remote) = remote
        && rig.settings.path.is_some()
    {
        check_clone(context, rig, &remote, &mut checks);
    }
    Ok(checks.done)
}

/// Has the patrol try again at once whatever a fault has stopped. Its own environment may still differ from this one.
pub fn retry_now(context: &Context, rig: Rig) -> Result<()> {
    let store = &context.store;
    store.atomically(|| match store.get::<BaseTrial>(rig.name)?.filter(|it| it.trouble.is_some()) {
        Some(trial) => store.put(rig.name, &BaseTrial { settings: String::new(), ..trial }),
        None => Ok(()),
    })?;
    for listed in job::jobs_of(context, rig)?.iter().filter(|job| job.work.in_status.trouble.is_some()) {
        if let Some((_lock, mut job)) = Job::try_lock_and_load(context, rig.name, listed.worker.issue)? {
            job.work.in_status.trouble.iter_mut().for_each(|trouble| trouble.retry_now(clock::now()));
            job.save(context)?;
        }
    }
    Ok(())
}

fn check_github(context: &Context, rig: Rig, keyring: &mut Keyring, checks: &mut Checks) -> Option<Remote> {
    let mut connect = || -> Result<_> {
        let token = rig
            .token(context, keyring)?
            .context("there is none; set GITHUB_TOKEN, or log in with `gh auth login`")?;
        let github = rig.connect(context, Some(token.clone()))?;
        let base = rig.base(&github).and_then(|base| github.branch(&base)).map_err(|error| {
            anyhow::anyhow!(
                "{error}; check the token, the network, and repo and base under [rigs.{}]",
                rig.name
            )
        })?;
        rename::check(context, rig, &github)?;
        Ok(((github, base.name, rig.login(Some(&token))), format!("GitHub accepts it for {}", rig.repo())))
    };
    let (github, base, login) = checks.add_with("token", connect())?;
    checks.add("rights", check_rights(rig, &github));
    checks.add("label", check_label(rig, &github));
    let guard = Guard::read(rig, &github);
    checks.add("guard", check_guard(rig, &guard));
    checks.add("ci", check_ci(context, rig, &github, &guard, &base));
    let needs_signatures =
        Protection::read(&github, &base).conditions().contains(&MergeCondition::SignedCommits);
    let restricts_pushes = github.ruleset_requirements("gt/issue-1").is_ok_and(|it| it.restricts_pushes);
    Some(Remote { base, login, needs_signatures, restricts_pushes })
}

fn check_rights(rig: Rig, github: &GitHub) -> Result<String> {
    let repository = github.repository()?;
    ensure!(!repository.archived, "the repository is archived; unarchive it on GitHub");
    // An App's token is shown with no right at all, not even the one to read.
    let may_push = repository.permissions.filter(|it| it.pull).map(|it| it.push);
    ensure!(
        may_push != Some(false),
        "the token's user may only read the repository; use one with write access"
    );
    github
        .labelled_issues(rig.settings.label())
        .context("the token cannot read issues; give it write access to them")?;
    github
        .open_pull_from("gt/issue-1")
        .context("the token cannot read pull requests; give it write access to them")?;
    let renamed = repository.full_name.filter(|name| !name.eq_ignore_ascii_case(rig.repo()));
    let renamed = renamed.map(|name| format!("; the repository is now called {name}, and gt follows it"));
    let user = if may_push.is_some() { ", and its user may write" } else { "" };
    Ok(format!("the token can read issues and pull requests{user}{}", renamed.unwrap_or_default()))
}

fn check_label(rig: Rig, github: &GitHub) -> Result<String> {
    let label = rig.settings.label();
    let quoted = shlex::try_quote(label).unwrap_or_default();
    ensure!(
        github.has_label(label)?,
        "the repository has no label {label}; create it with `gh label create {quoted} --repo {}`",
        rig.page()
    );
    Ok(format!("the repository has the label {label}"))
}

fn check_guard(rig: Rig, guard: &Guard) -> Result<String> {
    match guard.remedy(rig) {
        None => Ok(guard.reason()),
        Some(_) if guard.lets_workers_advance(rig) => Ok("none is needed, since auto_merge is off".into()),
        Some(remedy) => bail!("{}. {remedy}", guard.reason()),
    }
}

fn check_ci(context: &Context, rig: Rig, github: &GitHub, guard: &Guard, base: &str) -> Result<String> {
    let branch = github.branch(base)?;
    let required = rig.required_checks(guard.required_checks.clone(), &branch);
    let checks = match checks::read(github, &branch.commit.sha) {
        Err(error) if error.is_lack_of_access() => bail!("{error}. {HIDDEN_CHECKS_REMEDY}"),
        checks => checks?,
    };
    if let Some(check) = pull_checks::hidden_from_token(github, base, &required)?.first() {
        bail!("the token cannot see the required check {check}. {HIDDEN_CHECKS_REMEDY}");
    }
    let sample = Sample { sha: branch.commit.sha, checks, required, ..Sample::default() };
    let health = CiHealth::stored(context, rig, base)?.with_sample(&sample, rig.settings);
    ensure!(
        !health.blocks_merges(),
        "{}; mend that, or add a check that says nothing about the code to ignore_checks",
        health.summary()
    );
    Ok(health.summary())
}

fn check_worker(context: &Context, rig: Rig) -> Result<String> {
    let name = rig.name;
    let path = rig
        .settings
        .path
        .as_ref()
        .with_context(|| format!("workers need a clone; set path under [rigs.{name}]"))?;
    ensure!(
        rig.settings.worker().is_some(),
        "workers need an agent; add [rigs.{name}.worker], with a runtime or a command"
    );
    requirements::check_free_resources(&context.town, rig)?;
    if context.config.runs_workers_on_hosts(&context.town) {
        return Ok("the fleet's hosts run the agents; run this check on each of them too".into());
    }
    requirements::check_programs(context, rig, &context.town.expand(path))?;
    Ok("its programs are installed, and the machine has room".into())
}

fn check_clone(context: &Context, rig: Rig, remote: &Remote, checks: &mut Checks) {
    let fetch = || -> Result<_> {
        let open = if context.town.is_host() { RigClone::open_own } else { RigClone::open };
        let clone = open(context, rig, remote.login.clone())?;
        clone.fetch(&remote.base)?;
        let detail = format!("{} can fetch {}", clone.git.dir.display(), clone.tracking_name(&remote.base));
        Ok((clone, detail))
    };
    let Some(clone) = checks.add_with("clone", fetch()) else { return };
    checks.add("signing", check_signing(&clone, remote));
    // A fleet's host pushes nothing.
    if !context.town.is_host() {
        checks.add("push", check_push(&clone, remote));
    }
    let place = context.town.worker_folder(rig.name, TRIAL_NUMBER).join("check");
    let limit = rig.settings.step_limit();
    let trial = Trial::begin(context, rig, &remote.base, &place, limit);
    let detail = "a worktree can be made, with any submodules, LFS files and copied files";
    let Some(trial) = checks.add_with("worktree", trial.map(|trial| (trial, detail.into()))) else { return };
    if context.config.runs_workers_on_hosts(&context.town) {
        return;
    }
    let judge = |verdict: commands::Verdict, is_set: bool, unset: &str| match verdict {
        Ok(()) if is_set => Ok(format!("it passes on {}", remote.base)),
        Ok(()) => Ok(unset.to_owned()),
        Err(failed) => Err(trial.fault(&failed).into()),
    };
    let verify = || match trial.verify() {
        Err(failed) if let Some(file) = trial.awaited_file(&failed) => Ok(format!(
            "it cannot be tried on {}, since it needs {file}, which a change must add",
            remote.base
        )),
        verdict => judge(verdict, rig.settings.verify.is_some(), "none is set, so only CI tests a change"),
    };
    if checks
        .add("setup", trial.set_up().and_then(|it| judge(it, rig.settings.setup.is_some(), "none is set")))
    {
        checks.add("verify", verify());
        checks.add("hooks", check_hooks(&trial, limit));
    }
}

fn check_signing(clone: &RigClone, remote: &Remote) -> Result<String> {
    signing::check(&clone.git)?;
    match (signing::is_on(&clone.git)?, remote.needs_signatures) {
        (true, _) => Ok("git can sign commits".into()),
        (false, false) => Ok("commits are not signed, and need not be".into()),
        (false, true) => bail!(
            "{} requires signed commits; set up a signing key, and run `git config commit.gpgSign true` in the clone",
            remote.base
        ),
    }
}

fn check_push(clone: &RigClone, remote: &Remote) -> Result<String> {
    clone.push_on_trial(&clone.base_tip(&remote.base)?)?;
    ensure!(!remote.restricts_pushes, "a ruleset restricts the branches gt/issue-*; exempt them from it");
    Ok("the remote took a trial push, which is deleted again".into())
}

/// Runs the hooks on the untouched base. A pre-commit or pre-push hook that fails there would fail for every change.
fn check_hooks(trial: &Trial, limit: Duration) -> Result<String> {
    let git = &trial.git;
    let mut notes = Vec::from_iter(trial.run_hooks()?.iter().map(|name| format!("{name} passes")));
    if git.has_hook("commit-msg")? {
        let subject = message::work_subject(git, 1, limit)?;
        notes.push(
            match commands::verdict_of_hook("the commit-msg hook", message::objection(git, &subject, limit)?)?
            {
                Ok(()) => format!("commit-msg accepts {subject:?}"),
                Err(_) => {
                    "commit-msg refuses gt's own messages, so the agent will be told to commit by itself"
                        .into()
                }
            },
        );
    }
    Ok(if notes.is_empty() { "the repository has none".into() } else { notes.join(", ") })
}
