//! The one way to start an agent.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context as _, Result, anyhow, bail, ensure};
use serde_json::json;

use super::address::{BOOT, session_of};
use super::assignment::{self, Outcome};
use super::definition::{self, Definition, Kind};
use super::launched_as::LaunchedAs;
use super::lifecycle::Held;
use super::plan::Tally;
use super::record::{Cause, Ending, Launch, Phase, Record, Run, RunId};
use super::restarts::Restarts;
use super::{launcher, leftovers};
use crate::host::roll::MARK_VARIABLE;
use crate::host::tmux::TmuxError;
use crate::host::{Mode, clock, disk, environment};
use crate::town::config::RestartWhen;

const CLAIM_DEADLINE: Duration = Duration::from_secs(15);

pub enum Started {
    Running(Run),
    /// Recorded as a failed run.
    Failed(String),
    /// tmux hangs. That is not the agent's fault, so nothing is counted.
    Postponed(String),
}

impl Held<'_> {
    pub fn start(&self, definition: &Definition, tally: Tally, reason: &str) -> Result<Started> {
        self.check_not_adopted()?;
        let before = self.record()?;
        if let Some(run) = before.run() {
            return Ok(Started::Running(run.clone()));
        }
        self.clear_the_way(definition, &before)?;
        if tally == Tally::Counts {
            self.report_slow_loop(&before)?;
        }

        let mut note = String::new();
        let mut outcome = self.launch(definition, self.context.mode(), &before, tally);
        if let Err(error) = &outcome
            && matches!(error.downcast_ref(), Some(TmuxError::Failed(_) | TmuxError::NoServer))
        {
            note = format!(", without tmux since {error}");
            outcome = self.launch(definition, Mode::Degraded, &before, tally);
        }
        let started = self.settle(definition, outcome, before, tally)?;
        if let Started::Running(run) = &started
            && self.address != BOOT
        {
            let details = json!({ "pid": run.seat.process.pid, "mode": run.seat.mode });
            self.context.store.record_with(
                "agent.started",
                Some(self.address),
                &format!("{reason}{note}"),
                details,
            )?;
        }
        if tally == Tally::Clears {
            self.lift_hold_alert()?;
        }
        self.tell_daemon();
        Ok(started)
    }

    /// The daemon sweeps up after a plain command later. Nothing may outlive an agent CLI into
    /// its next run, and without a daemon there is no later.
    fn clear_the_way(&self, definition: &Definition, before: &Record) -> Result<()> {
        let Some(last) = before.ending().and_then(|ending| ending.run.as_ref()) else { return Ok(()) };
        if definition.kind == Kind::Cli || !self.context.in_daemon {
            leftovers::end_run(&self.context.town, last, leftovers::GRACE)?;
        }
        if last.seat.mode == Mode::Normal && self.context.mode() == Mode::Degraded {
            let _ = self.context.host(Mode::Normal).close(&last.seat);
        }
        Ok(())
    }

    fn launch(&self, definition: &Definition, mode: Mode, before: &Record, tally: Tally) -> Result<()> {
        let launch = self.prepare(definition, mode)?;
        let words = launcher::command(&self.context.town, self.address, &launch.id, launch.kept);
        let is_needed = self.context.store.update(self.address, |record: &mut Record| {
            // The launcher of a start that was cut short may have claimed just now.
            if record.run().is_some() {
                return Ok(false);
            }
            self.account(record, definition, before, tally);
            record.phase = Phase::Launching(launch);
            Ok(true)
        })?;
        if is_needed {
            self.context.host(mode).start(&session_of(self.address), &words, before.seat())?;
            let is_claimed = || self.record().is_ok_and(|record| record.run().is_some());
            ensure!(clock::wait_until(CLAIM_DEADLINE, is_claimed), "gt's launcher did not report back");
        }
        Ok(())
    }

    fn prepare(&self, definition: &Definition, mode: Mode) -> Result<Launch> {
        let (town, dir) = (&self.context.town, &definition.dir);
        if definition.dir_is_ours {
            disk::make_folder(dir).with_context(|| format!("cannot make {}", dir.display()))?;
        }
        ensure!(dir.is_dir(), "its folder {} does not exist", dir.display());

        let id = RunId::new(town, self.address);
        let path = environment::path_with_own_folder(definition.env.get("PATH").map(String::as_str));
        let mut env = self.default_variables();
        env.extend(definition.env.clone());
        let mut command = definition.command.clone();
        if definition.driven().is_none() {
            self.leave_any_conversation()?;
        }
        if let Some(cli) = &definition.cli {
            let opening = self.open(definition, cli, mode, &path)?;
            command = opening.command;
            env.extend(opening.env);
        }
        let program = find_program(&command, dir, &path)?;
        let own = [
            ("PATH", path),
            ("GT_ROOT", town.root_text()),
            ("GT_ROLE", if self.address == BOOT { "deacon/boot" } else { self.address }.into()),
            ("GT_SESSION", session_of(self.address)),
            (MARK_VARIABLE, id.as_str().into()),
        ];
        env.extend(own.map(|(name, value)| (name.into(), value)));
        // The daemon learns the status of its own children, but may not live to see it.
        let is_headless = mode == Mode::Degraded && definition.driven().is_some();
        let status_is_needed = is_headless || definition.restart != RestartWhen::Always;
        let kept = mode == Mode::Degraded && (status_is_needed || !self.context.in_daemon);
        let launched_as = Some(Box::new(LaunchedAs::of(definition)));
        Ok(Launch { id, mode, program, command, dir: dir.clone(), env, kept, is_headless, launched_as })
    }

    /// The variables that keep an agent's own tools away from the user's, unless its `env` sets them.
    fn default_variables(&self) -> BTreeMap<String, String> {
        let mut env =
            BTreeMap::from(environment::AGENT_DEFAULTS.map(|(name, value)| (name.into(), value.into())));
        // A bare `tmux` would otherwise reach the user's own server, where adopted agents run.
        match self.context.town.make_agent_tmux_folder(self.address) {
            Ok(folder) => drop(env.insert("TMUX_TMPDIR".into(), folder.to_string_lossy().into())),
            Err(error) => tracing::warn!("{} has no tmux folder of its own: {error}", self.address),
        }
        env
    }

    /// From `before`, so that a second attempt at one start is not counted again.
    fn account(&self, record: &mut Record, definition: &Definition, before: &Record, tally: Tally) {
        record.restarts = before.restarts.clone();
        match tally {
            Tally::Counts => record.restarts.count_one(&self.context.config.settings.restart, clock::now()),
            Tally::Clears => record.restarts = Restarts::default(),
            Tally::Free => {}
        }
        record.request = None;
        record.launched_as = definition.fingerprint();
    }

    /// Withdraws the launch unless it has been claimed, in one write, so that a late launcher
    /// finds nothing to claim.
    fn settle(
        &self,
        definition: &Definition,
        outcome: Result<()>,
        before: Record,
        tally: Tally,
    ) -> Result<Started> {
        let store = &self.context.store;
        store.update(self.address, |record: &mut Record| {
            if let Some(run) = record.run() {
                return Ok(Started::Running(run.clone()));
            }
            let Err(error) = outcome else { bail!("the record of {} changed under its lock", self.address) };
            if matches!(error.downcast_ref(), Some(TmuxError::NoAnswer)) {
                *record = before;
                return Ok(Started::Postponed(error.to_string()));
            }
            let summary = format!("could not be launched: {error:#}");
            self.account(record, definition, &before, tally);
            if self.address != BOOT {
                store.record("agent.launch_failed", Some(self.address), &summary)?;
            }
            assignment::conclude(self.context, self.address, Outcome::Crashed(summary.clone()))?;
            let ending = Ending {
                at: clock::now(),
                cause: Cause::Failed,
                summary: summary.clone(),
                run: None,
                obstacle: None,
                keeps_failing_to_resume: false,
            };
            record.phase = Phase::Ended(ending);
            Ok(Started::Failed(summary))
        })
    }
}

pub fn find_program(command: &[String], dir: &Path, path: &str) -> Result<PathBuf> {
    let name = command.first().context("it has no command")?;
    let program = definition::in_home(name).unwrap_or_else(|| name.into());
    which::which_in(&program, Some(path), dir).map_err(|_| {
        if name.contains(' ') {
            anyhow!("there is no program {name:?}; give each word of a command on its own")
        } else if name.contains('/') {
            anyhow!("{} is missing or not executable", dir.join(&program).display())
        } else {
            anyhow!("there is no program {name:?} on the PATH")
        }
    })
}
