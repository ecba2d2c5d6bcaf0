//! `gt rig add`, which adds a GitHub repository to the town's config.

use std::io::IsTerminal;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context as _, Result, bail, ensure};
use clap::Args;

use super::rig_check;
use crate::agent::model::caller::Caller;
use crate::cli::output::say;
use crate::cli::town_arg::TownArg;
use crate::cli::{chain, input};
use crate::context::Context;
use crate::github::token::Keyring;
use crate::os::environment;
use crate::os::git::Git;
use crate::rig::Rig;
use crate::runtime::Runtime;
use crate::town::config::Config;
use crate::town::config::edit::{self, NewRig};
use crate::town::config::repo_address::RepoAddress;
use crate::worker::git::clone;

/// The arguments of `gt rig add`.
#[derive(Args)]
pub struct RigAddArgs {
    /// A name for the rig, made of letters, digits, `_` and `-` [default: the repository's name]
    name: Option<String>,
    /// The repository: OWNER/NAME, its URL, or the path of a clone [default: the clone at --path, or the one that you
    /// are in]
    repo: Option<String>,
    /// The same as REPO
    #[arg(long = "repo", hide = true, conflicts_with = "repo")]
    repo_flag: Option<String>,
    /// A local clone of the repository, which workers need
    #[arg(long, value_name = "DIR")]
    path: Option<PathBuf>,
    /// Work on the rig's labelled issues with this agent CLI: claude, codex, gemini, or another that `gt runtime list` shows
    #[arg(long)]
    runtime: Option<String>,
    /// The label that marks the issues to work on [default: gt:ready]
    #[arg(long)]
    label: Option<String>,
    /// The branch to merge into [default: the repository's default branch]
    #[arg(long, alias = "branch")]
    base: Option<String>,
    /// The API of a GitHub Enterprise Server, such as https://HOST/api/v3; your token is sent there
    #[arg(long, value_name = "URL")]
    api_url: Option<String>,
}

pub fn run(args: RigAddArgs, town_arg: &TownArg) -> Result<()> {
    let RigAddArgs { name, repo, repo_flag, path, runtime, label, base, api_url } = args;
    let is_folder = |given: &String| {
        given.starts_with(['.', '/', '~']) || (!given.contains('/') && Path::new(given).is_dir())
    };
    let (address, folder) = match repo.or(repo_flag) {
        Some(given) if is_folder(&given) => (None, Some(path.unwrap_or(given.into()))),
        Some(given) => (Some(given), path),
        None => (None, Some(path.unwrap_or(".".into()))),
    };
    let clone = folder.map(|folder| enclosing_clone(&folder)).transpose()?;
    let address = match (address, &clone) {
        (Some(address), _) => address,
        (None, clone) => remote_url(clone.as_ref().context("name the repository as OWNER/NAME")?)?,
    };
    ensure!(runtime.is_none() || clone.is_some(), "workers need a clone; name one with --path");
    let is_for_workers = clone.is_some() || label.is_some();
    let path = clone.map(|git| git.dir.to_string_lossy().into_owned());
    let rig = NewRig { base, path, label, runtime, ..NewRig::from_address(&address, api_url)? };
    let name = name.unwrap_or_else(|| rig.repo.rsplit('/').next().unwrap_or_default().replace('.', "-"));

    let town = chain::open_or_create_town(town_arg)?;
    let caller = Caller::find(&town);
    caller.check_not_agent_cli(&town)?;
    rig.runtime.as_ref().map(|runtime| Runtime::load(Some(&town), runtime)).transpose()?;
    edit::add_rig(&town, &name, rig)?;
    let context = Context::with_config(town.clone(), Arc::new(Config::read(&town)?))?;
    let rig = Rig::find(&context.config, &name)?;
    say!("Added {name} for {}. `gt rig guard {name}` checks that its base branch is protected.", rig.repo());
    match rig.settings.worker() {
        Some(_) => say!(
            "While the town is up, issues labelled {} are worked on, reviewed and merged automatically.",
            rig.settings.label()
        ),
        None if rig.settings.path.is_some() => {
            say!("It claims no issue until town.toml has [rigs.{name}.worker], with a runtime or a command.");
        }
        None => {}
    }
    if is_for_workers {
        let label = rig.settings.label();
        match create_label(&context, &caller, rig) {
            Ok(true) => say!("Created the label {label} on GitHub."),
            Ok(false) => {}
            Err(error) => {
                say!("If the repository has no label {label}, create it; gt could not, as {error:#}.")
            }
        }
    }
    offer_check(&context, &caller, rig)
}

/// Creates the rig's label on GitHub, and returns whether it was missing.
fn create_label(context: &Context, caller: &Caller, rig: Rig) -> Result<bool> {
    let token = rig.token(context, &mut Keyring::new(caller.is_person()))?.context("there is no token")?;
    let github = rig.connect(context, Some(token))?;
    let is_missing = !github.has_label(rig.settings.label())?;
    if is_missing {
        github.create_label(rig.settings.label())?;
    }
    Ok(is_missing)
}

/// Names `gt rig check`, and runs it if a person at a terminal wants that. The rig is added whatever the check finds.
fn offer_check(context: &Context, caller: &Caller, rig: Rig) -> Result<()> {
    say!("`gt rig check {}` finds out whether workers can work there.", rig.name);
    let can_ask =
        rig.settings.worker().is_some() && std::io::stdin().is_terminal() && std::io::stdout().is_terminal();
    if can_ask
        && input::ask("Run it now? [Y/n]").is_ok_and(|answer| answer.is_empty() || input::is_yes(&answer))
    {
        rig_check::run(context, caller, rig, false)?;
    }
    Ok(())
}

/// Finds the root of the git clone that contains `folder`.
fn enclosing_clone(folder: &Path) -> Result<Git> {
    let folder = environment::in_home(&folder.to_string_lossy()).unwrap_or(folder.into());
    let folder = folder.canonicalize().with_context(|| format!("cannot open {}", folder.display()))?;
    let top =
        folder.ancestors().find(|above| above.join(".git").is_file() || above.join(".git/HEAD").exists());
    let top = top.with_context(|| {
        format!("{} is not in a git clone; name one with --path, or give OWNER/NAME", folder.display())
    })?;
    Ok(Git { dir: top.into() })
}

/// Returns the URL of the clone's `origin`, or of its only remote. Remotes whose URL names no host are ignored.
fn remote_url(git: &Git) -> Result<String> {
    let mut remotes = clone::remotes(git)?;
    remotes.retain(|remote| RepoAddress::of(&remote.url).host.is_some());
    match remotes.iter().find(|remote| remote.name == "origin" || remotes.len() == 1) {
        Some(remote) => Ok(remote.url.clone()),
        None => bail!(
            "cannot tell which remote of {} is its GitHub repository; give OWNER/NAME and --path",
            git.dir.display()
        ),
    }
}
