//! Turning a runtime's templates into one launch: its arguments, its environment variables and its files.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result};

use super::role::Role;
use super::schema::Setup;
use super::template::{self, Template, Values};
use super::{Runtime, hook_settings, mirror};
use crate::address::session_of;
use crate::os::disk;
use crate::town::Town;

/// The agent that a CLI is started for.
pub struct LaunchTarget<'a> {
    pub town: &'a Town,
    pub address: &'a str,
    pub dir: &'a Path,
    /// The agent's `args` from the config.
    pub args: &'a [String],
    /// The agent's environment variables from the config.
    pub env: &'a BTreeMap<String, String>,
}

/// The arguments and environment variables of a launch whose files have been written.
pub struct PreparedLaunch {
    pub args: Vec<String>,
    pub env: BTreeMap<String, String>,
}

/// An environment variable that gives a CLI a home folder other than the user's.
pub struct HomeOverride<'a> {
    pub variable: &'a str,
    pub folder: String,
}

impl Runtime {
    /// Returns the setups that apply to a launch.
    pub fn setups(&self, role: Role, dir_is_ours: bool, trust_folder: bool) -> Vec<&Setup> {
        let all = [
            (&self.always, true),
            (&self.own_folder, dir_is_ours),
            (&self.watcher, role.is_watcher()),
            (&self.deacon, role == Role::Deacon),
            (&self.refinery, role == Role::Refinery && dir_is_ours),
            (&self.trusted_folder, trust_folder),
        ];
        all.into_iter().filter(|(_, applies)| *applies).map(|(setup, _)| setup).collect()
    }

    /// Returns the arguments for this kind of launch, or `None` if the runtime has none for it. Arguments that resume
    /// without naming the session do not count, because the CLI would choose a conversation, which may be the user's own.
    pub fn command_line(&self, is_headless: bool, resumes: bool) -> Option<&[Template]> {
        let line = match (is_headless, resumes) {
            (false, false) => Some(&self.launch[..]),
            (false, true) => self.resume.as_deref(),
            (true, false) => self.headless.as_deref(),
            (true, true) => self.headless_resume.as_deref(),
        };
        line.filter(|line| !resumes || names_session(line))
    }

    /// Whether a new conversation gets its id from `gt`, on the command line.
    pub fn takes_session_id(&self, is_headless: bool) -> bool {
        self.command_line(is_headless, false).is_some_and(names_session)
    }

    /// Returns the folder of the user's settings for a CLI that has this process's environment plus `env`.
    pub fn home_for(&self, env: &BTreeMap<String, String>) -> Option<String> {
        let inherited = std::env::vars_os()
            .filter_map(|(name, value)| name.into_string().ok().zip(value.into_string().ok()));
        self.home_in(&inherited.chain(env.clone()).collect())
    }

    /// Returns how a launch moves the CLI's home into `own_folder`, or `None` if this runtime does not move it.
    pub fn own_home(&self, own_folder: &Path) -> Option<HomeOverride<'_>> {
        let variable = self.home.as_ref()?.variable.as_deref()?;
        let values = Values::default().with("own", own_folder.to_string_lossy());
        Some(HomeOverride { variable, folder: self.always.env.get(variable)?.text(&values) })
    }

    /// Writes the files that `setups` name, and fills in `line`.
    pub fn prepare(
        &self,
        target: &LaunchTarget,
        setups: &[&Setup],
        line: &[Template],
        given: Values,
    ) -> Result<PreparedLaunch> {
        let values = self.values(target, given);
        let first_run =
            if target.town.is_host() { self.first_run.setups(target.env, &values) } else { Vec::new() };
        let usual = Vec::from_iter(setups.iter().map(|setup| (*setup, values.clone())));
        let all = || usual.iter().chain(&first_run);
        let path = |template: &Template| PathBuf::from(template.text(&values));
        let files = all().flat_map(|(setup, values)| {
            setup.files.iter().map(|(name, content)| (path(name), content.text(values)))
        });
        let (own_files, contents): (Vec<_>, Vec<_>) = files.unzip();
        for (ours, theirs) in all().flat_map(|(setup, _)| &setup.mirrors) {
            let ours = path(ours);
            let theirs = path(theirs);
            anyhow::ensure!(!theirs.starts_with(&ours), "{} cannot mirror itself", ours.display());
            mirror::refresh(&ours, &theirs, &own_files)
                .with_context(|| format!("cannot mirror {} in {}", theirs.display(), ours.display()))?;
        }
        for (file, content) in own_files.iter().zip(contents) {
            disk::write_by_rename(file, content.as_bytes())
                .with_context(|| format!("cannot write {}", file.display()))?;
        }
        let env = all().flat_map(|(setup, values)| {
            setup.env.iter().map(|(name, value)| (name.clone(), value.text(values)))
        });
        let flags_of = |setups: &[(&Setup, Values)]| {
            Vec::from_iter(setups.iter().flat_map(|(setup, values)| template::words(&setup.flags, values)))
        };
        // The flags of a first run come before the user's own, which then override them.
        let defaults = all().flat_map(|(setup, values)| template::words(&setup.defaults, values));
        let args = [flags_of(&first_run), defaults.collect(), target.args.to_vec()].concat();
        let line_values = values.clone().with_all("flags", flags_of(&usual)).with_all("args", args);
        Ok(PreparedLaunch { args: template::words(line, &line_values), env: env.collect() })
    }

    /// Adds to `given` the values of the placeholders that follow from the agent and the runtime.
    fn values(&self, target: &LaunchTarget, given: Values) -> Values {
        let LaunchTarget { town, address, dir, args, env } = target;
        let gt = Vec::from_iter(town.lasting_gt_command().iter().map(|word| hook_settings::shell_word(word)))
            .join(" ");
        let values = given
            .with("gt", gt)
            .with("own", town.launch_folder(&session_of(address)).to_string_lossy())
            .with("dir", dir.canonicalize().unwrap_or(dir.into()).to_string_lossy())
            .with_all("home", self.home_for(env))
            .with_all("args", args.iter().cloned())
            .with_all("allow", Role::of(address).allowed_commands());
        let hooks =
            self.hooks.iter().map(|(event, command)| (event.clone(), command.text(&values))).collect();
        values
            .with("hooks", hook_settings::as_json(&hooks))
            .with("hooks:codex", hook_settings::for_codex(&hooks))
    }
}

fn names_session(line: &[Template]) -> bool {
    line.iter().any(|word| word.uses("session"))
}
