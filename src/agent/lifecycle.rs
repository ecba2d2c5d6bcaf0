//! An agent's lock, and the ends of its runs: the one way to stop it, and taking note of an exit.

use std::time::Duration;

use anyhow::{Result, ensure};
use serde_json::json;

use super::address::{DEACON, as_worker, session_of};
use super::assignment::{self, Outcome};
use super::conversation::{self, PROVEN_AFTER};
use super::definition::Definition;
use super::guest::Adoption;
use super::leftovers;
use super::obstacle::Obstacle;
use super::record::{Cause, Ending, Intent, Phase, Record, Run, Wish};
use super::restarts::{self, Restarts};
use super::{deaths, observe, resources, watch};
use crate::context::Context;
use crate::host::process::Exit;
use crate::host::{Mode, clock};
use crate::notify::{self, Alert};
use crate::text;
use crate::town::lock::Lock;

const EVIDENCE_LINES: usize = 50;
const EVIDENCE_LINE_LENGTH: usize = 500;
const KEEPER_REPORTS_WITHIN: Duration = Duration::from_secs(3);

/// An agent whose lock we hold. Starting, stopping and typing all need one.
pub struct Held<'a> {
    pub context: &'a Context,
    pub address: &'a str,
    _lock: Lock,
}

pub fn hold<'a>(context: &'a Context, address: &'a str) -> Result<Held<'a>> {
    context.town.check_namespace()?;
    Ok(Held { context, address, _lock: context.town.lock(&session_of(address))? })
}

pub fn try_hold<'a>(context: &'a Context, address: &'a str, patience: Duration) -> Result<Option<Held<'a>>> {
    context.town.check_namespace()?;
    Ok(context.town.try_lock(&session_of(address), patience)?.map(|lock| Held {
        context,
        address,
        _lock: lock,
    }))
}

pub fn check_not_adopted(context: &Context, address: &str) -> Result<()> {
    let definition = Definition::find(&context.town, &context.config, address);
    ensure!(
        definition.is_none_or(|definition| definition.adopted().is_none()),
        "{address} is adopted, so gt never starts, stops or replaces it; `gt agent remove {address}` ends the watch"
    );
    Ok(())
}

impl Held<'_> {
    pub fn record(&self) -> Result<Record> {
        self.context.store.get_or_default(self.address)
    }

    pub fn change(&self, change: impl FnOnce(&mut Record)) -> Result<()> {
        self.context.store.update(self.address, |record| {
            change(record);
            Ok(())
        })
    }

    pub fn set_intent(&self, intent: Intent) -> Result<()> {
        self.context.store.durably(|| self.change(|record| record.intent = intent))
    }

    pub fn check_not_adopted(&self) -> Result<()> {
        check_not_adopted(self.context, self.address)
    }

    /// Ends the run and all its processes. The pane stays, for a successor or for `close`.
    pub fn end(&self, cause: Cause, reason: &str, grace: Duration) -> Result<()> {
        // One write, so that a launcher either has claimed or never will.
        let run = self.context.store.update(self.address, |record: &mut Record| {
            if matches!(record.phase, Phase::Launching(_)) {
                record.phase = Phase::New;
            }
            Ok(record.run().cloned())
        })?;
        let Some(run) = run else { return Ok(()) };
        if !observe::is_alive(self.context, &run) {
            return self.record_exit(&run);
        }
        let (kind, verb, last_lines) = match cause {
            Cause::Failed => ("agent.killed", "was killed", self.last_lines(&run)),
            Cause::HandedOff => ("agent.replaced", "was replaced", Vec::new()),
            Cause::Asked | Cause::Finished | Cause::Rebooted => ("agent.stopped", "was stopped", Vec::new()),
        };
        leftovers::end_run(&self.context.town, &run, grace)?;
        self.conclude_trial(&run, Exit::Unknown)?;
        let details = json!({ "pid": run.seat.process.pid, "last_lines": last_lines });
        self.context.store.atomically(|| {
            self.context.store.record_with(kind, Some(self.address), reason, details)?;
            if cause == Cause::Failed {
                assignment::conclude(
                    self.context,
                    self.address,
                    Outcome::Crashed(format!("{verb}: {reason}")),
                )?;
            }
            self.store_ending(&run, cause, format!("{verb}: {reason}"), None)
        })?;
        self.after_ending(cause)
    }

    /// Keeps the exit status and last lines of a run that ended by itself.
    pub fn record_exit(&self, run: &Run) -> Result<()> {
        run.check_not_left_behind(&self.context.town)?;
        let is_from_this_boot = !clock::are_different_boots(run.started.boot, clock::boot_id())
            && run.id.is_of(&self.context.town);
        let (exit, last_lines) =
            if is_from_this_boot { self.remains(run) } else { (Exit::Unknown, Vec::new()) };
        let server_is_gone = run.seat.parent.is_some_and(|server| server.is_gone());
        let summary = match exit {
            _ if !is_from_this_boot => "ended when the machine restarted or the town was copied".into(),
            Exit::Unknown if run.seat.mode == Mode::Normal && server_is_gone => {
                "ended with the tmux server".into()
            }
            Exit::Unknown | Exit::Status(_) | Exit::Signal(_) => exit.to_string(),
        };
        let details = json!({
            "pid": run.seat.process.pid,
            "exit_status": if let Exit::Status(code) = exit { Some(code) } else { None },
            "signal": if let Exit::Signal(number) = exit { Some(number) } else { None },
            "last_lines": last_lines,
        });
        let obstacle = self.obstacle_behind(run, exit, &last_lines)?;
        let is_crash = obstacle.is_none();
        self.conclude_trial(run, exit)?;
        let cause = self.context.store.atomically(|| {
            let cause = match self.record()?.request.map(|request| request.wish) {
                Some(Wish::Replace) => Cause::HandedOff,
                Some(Wish::Shutdown) => Cause::Asked,
                Some(Wish::Spawn) | None if !is_from_this_boot => Cause::Rebooted,
                Some(Wish::Spawn) | None if exit == Exit::Status(0) => Cause::Finished,
                Some(Wish::Spawn) | None => Cause::Failed,
            };
            self.context.store.record_with("agent.exited", Some(self.address), &summary, details)?;
            if is_crash {
                self.conclude_step(cause, exit, &summary)?;
            }
            self.store_ending(run, cause, summary, obstacle.filter(|_| cause == Cause::Failed))?;
            Ok(cause)
        })?;
        if cause == Cause::Failed && is_crash {
            deaths::note(self.context, self.address)?;
        }
        self.after_ending(cause)
    }

    fn conclude_trial(&self, run: &Run, exit: Exit) -> Result<()> {
        let has_finished_turn = run.is_headless && exit == Exit::Status(0);
        let has_run_well = has_finished_turn || clock::now().since(run.started) >= PROVEN_AFTER;
        conversation::conclude_trial(self.context, self.address, has_run_well)
    }

    fn conclude_step(&self, cause: Cause, exit: Exit, summary: &str) -> Result<()> {
        let (context, address) = (self.context, self.address);
        let is_driven =
            || anyhow::Ok(Definition::of_run(context, address)?.is_some_and(|it| it.driven().is_some()));
        let outcome = match cause {
            _ if as_worker(address).is_none() => return Ok(()),
            Cause::HandedOff | Cause::Asked => return Ok(()),
            Cause::Finished if is_driven()? => Outcome::Crashed("ended without `gt done`".into()),
            Cause::Finished => Outcome::Done(String::new()),
            Cause::Failed if exit != Exit::Unknown => Outcome::Crashed(summary.into()),
            Cause::Failed | Cause::Rebooted => Outcome::Interrupted(summary.into()),
        };
        assignment::conclude(context, address, outcome).map(drop)
    }

    /// Removes the session of an agent that is not coming back, and whatever it left running.
    pub fn close(&self) -> Result<()> {
        let record = self.record()?;
        let Some(run) = record.ending().and_then(|ending| ending.run.as_ref()) else { return Ok(()) };
        leftovers::end_run(&self.context.town, run, leftovers::GRACE)?;
        if let Err(error) = self.context.host(run.seat.mode).close(&run.seat) {
            tracing::warn!("the session of {} stays: {error:#}", self.address);
        }
        Ok(())
    }

    pub fn forget(&self) -> Result<()> {
        self.close()?;
        self.context.store.delete::<Record>(self.address)?;
        // A worker's may be resumed, and goes when the worker ends.
        if as_worker(self.address).is_none() {
            conversation::forget(self.context, self.address, "it was removed")?;
        }
        if self.check_not_adopted().is_ok() {
            self.context.store.delete::<Adoption>(self.address)?;
        }
        watch::forget(self.context, self.address)?;
        resources::forget(self.context, self.address)?;
        self.lift_hold_alert()
    }

    pub fn begin_hold(&self) -> Result<()> {
        let (record, address) = (self.record()?, self.address);
        let last_run = record.ending().map_or("ended", |ending| &ending.summary);
        let hold = text::span(self.context.config.settings.restart.hold);
        let restarts = text::count(record.restarts.count as usize, "restart");
        let reason = format!("its last run {last_run}, after {restarts}; one more try in {hold}");
        // The alert first: it is safe to repeat, and a crash must not leave a silent hold.
        notify::alert(
            self.context,
            Alert {
                condition: Some(self.hold_condition()),
                agent: Some(address),
                title: format!("{address} is in a crash loop and has been held"),
                advice: format!(
                    "It is held because {reason}.\nSee why with `gt events --agent {address}`. `gt daemon clear-backoff {address}` tries again now."
                ),
            },
        )?;
        self.context.store.atomically(|| {
            self.context.store.record("agent.held", Some(address), &reason)?;
            self.change(|record| record.restarts.hold(clock::now()))
        })
    }

    /// Failures too far apart to be held still never end by themselves. A hold's alert stands for this one.
    pub fn report_slow_loop(&self, record: &Record) -> Result<()> {
        let (address, count) = (self.address, record.restarts.count);
        if count < self.context.config.settings.restart.limit.get() {
            return Ok(());
        }
        let advice = format!(
            "It has been restarted {} with no spell of health in between, and is being restarted again.\n\
             See why with `gt events --agent {address}`.",
            text::count(count as usize, "time")
        );
        let (condition, title) = (Some(self.hold_condition()), format!("{address} keeps failing"));
        notify::alert(self.context, Alert { condition, agent: Some(address), title, advice })
    }

    pub fn clear_restarts(&self, reason: &str) -> Result<()> {
        self.context.store.atomically(|| {
            self.context.store.record("agent.restarts_cleared", Some(self.address), reason)?;
            self.change(|record| record.restarts = Restarts::default())?;
            self.lift_hold_alert()
        })
    }

    pub fn lift_hold_alert(&self) -> Result<()> {
        notify::resolve(self.context, &self.hold_condition())
    }

    /// So that it watches a process that it did not start itself.
    pub fn tell_daemon(&self) {
        if !self.context.in_daemon {
            self.context.town.daemon_bell().ring();
        }
    }

    /// How a run that is over ended, and its last lines.
    pub fn remains(&self, run: &Run) -> (Exit, Vec<String>) {
        if !run.kept {
            let (exit, output) = self.context.host(run.seat.mode).remains(&run.seat);
            return (exit, as_evidence(&output));
        }
        clock::wait_until(KEEPER_REPORTS_WITHIN, || run.seat.parent.is_none_or(|keeper| keeper.is_gone()));
        (
            self.record().ok().and_then(|record| record.run()?.exit).unwrap_or(Exit::Unknown),
            self.last_lines(run),
        )
    }

    pub fn last_lines(&self, run: &Run) -> Vec<String> {
        as_evidence(&self.context.host(run.seat.mode).output(&run.seat).unwrap_or_default())
    }

    fn store_ending(
        &self,
        run: &Run,
        cause: Cause,
        summary: String,
        obstacle: Option<Obstacle>,
    ) -> Result<()> {
        let now = clock::now();
        let uptime = now.since(run.started);
        let keeps_failing_to_resume =
            conversation::note_ending(self.context, self.address, run, cause, uptime)?;
        self.context.store.drop_samples(self.address)?;
        let was_healthy = self.address != DEACON && uptime >= self.context.config.settings.restart.window;
        if was_healthy {
            self.lift_hold_alert()?;
        }
        self.change(|record| {
            if was_healthy {
                record.restarts = Restarts::default();
            }
            if uptime >= restarts::QUICK_HANDOFF {
                record.quick_handoffs = 0;
            } else if cause == Cause::HandedOff {
                record.quick_handoffs = record.quick_handoffs.saturating_add(1);
            }
            if record.request.take().is_some_and(|request| request.wish == Wish::Shutdown) {
                record.intent = Intent::Stopped;
            }
            record.phase = Phase::Ended(Ending {
                at: now,
                cause,
                summary,
                run: Some(run.clone()),
                obstacle,
                keeps_failing_to_resume,
            });
        })
    }

    fn after_ending(&self, cause: Cause) -> Result<()> {
        let (address, quick_handoffs) = (self.address, self.record()?.quick_handoffs);
        if as_worker(address).is_some() {
            self.context.town.deacon_bell().ring();
        }
        let condition = format!("handoff-loop:{address}");
        if quick_handoffs == 0 {
            notify::resolve(self.context, &condition)?;
        } else if cause == Cause::HandedOff && quick_handoffs >= restarts::HANDOFF_LOOP {
            notify::alert(
                self.context,
                Alert {
                    condition: Some(condition),
                    agent: Some(address),
                    title: format!("{address} is in a handoff loop"),
                    advice: format!(
                        "It has handed off {quick_handoffs} times in a row soon after starting, so its successors are \
                     now spaced out. See what it is doing with `gt peek {address}`."
                    ),
                },
            )?;
        }
        Ok(())
    }

    fn hold_condition(&self) -> String {
        format!("held:{}", self.address)
    }
}

fn as_evidence(output: &str) -> Vec<String> {
    let lines = text::last_lines(output, EVIDENCE_LINES);
    lines.into_iter().map(|line| text::shorten(line, EVIDENCE_LINE_LENGTH)).collect()
}
