//! One cycle of the patrol, and what the Deacon remembers from one to the next.

use std::time::{Duration, Instant};

use anyhow::Result;
use chrono::Utc;
use serde::{Deserialize, Serialize};

use super::digest;
use super::heartbeat::{self, Heartbeat};
use crate::agent::address::DEACON;
use crate::agent::caller::Caller;
use crate::agent::definition::{Definition, Kind};
use crate::agent::observe::{Look, Sighting};
use crate::agent::plan::Step;
use crate::agent::record::{Phase, Wish};
use crate::agent::state::State;
use crate::agent::{lifecycle, requests, watch};
use crate::context::Context;
use crate::formula::{Builtin, Failure, Formula, Performer};
use crate::host::clock;
use crate::store::Document;
use crate::store::mail::{Folder, HANDOFF, Message};
use crate::town::pause::Scope;
use crate::{notify, text};

const MAIL_PER_CYCLE: u32 = 100;
/// A service manager gets this long to bring a killed daemon back.
const DAEMON_GRACE: Duration = Duration::from_secs(30);

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum PatrolStep {
    Heartbeat,
    InboxCheck,
    HealthScan,
    SpawnPending,
    LogMaintenance,
}

impl Builtin for PatrolStep {
    const FORMULA: &'static str = "mol-deacon-patrol";
    const EMBEDDED: &'static str = include_str!("../../formulas/mol-deacon-patrol.formula.toml");
    const REQUIRED: &'static [Self] = &[PatrolStep::Heartbeat];
    const FIRST: Option<Self> = Some(PatrolStep::Heartbeat);
}

#[derive(Clone, Copy, PartialEq)]
pub enum Duty {
    Own,
    /// For a model, which reads its mail itself.
    UntilAttention,
    /// For a Deacon that cannot patrol. It does not beat, or Boot would take that Deacon for well.
    StandIn,
}

pub struct Patrol {
    duty: Duty,
    daemon_dead_since: Option<Instant>,
}

/// A step that fails the same way every cycle is one event.
#[derive(Default, PartialEq, Serialize, Deserialize)]
struct KnownFailures(Vec<String>);

impl Document for KnownFailures {
    const KIND: &'static str = "known_failures";
}

#[derive(Default, Serialize)]
pub struct Report {
    #[serde(flatten)]
    pub heartbeat: Heartbeat,
    pub paused: bool,
    pub mail: Vec<String>,
    pub handoffs: Vec<String>,
    pub unhealthy: Vec<String>,
    pub failed_steps: Vec<Failure>,
    pub formula_problem: Option<String>,
    /// Set when something is due before the next cycle would be.
    #[serde(skip_serializing_if = "Option::is_none")]
    look_again_in_ms: Option<u64>,
}

impl Patrol {
    pub fn new(duty: Duty) -> Patrol {
        Patrol { duty, daemon_dead_since: None }
    }

    pub fn cycle(&mut self, context: &Context) -> Result<Report> {
        if context.town.is_paused(Scope::Deacon) {
            return Ok(Report { paused: true, ..Report::default() });
        }
        let _one_at_a_time = context.town.lock("patrol")?;
        let (formula, formula_problem) = Formula::load_or_embedded(&context.town)?;
        let mut cycle = Cycle { context, patrol: self, report: Report::default(), overdue: Vec::new() };
        let failed_steps = formula.run(&context.town, &mut cycle);

        let mut report = Report { failed_steps, formula_problem, ..cycle.report };
        report.heartbeat.last_action = report.summary();
        self.beat_again(context, &mut report.heartbeat)?;
        self.keep_records(context, &report)?;
        Ok(report)
    }

    fn beat_again(&self, context: &Context, heartbeat: &mut Heartbeat) -> Result<()> {
        heartbeat.timestamp = Utc::now();
        if self.duty == Duty::StandIn { Ok(()) } else { heartbeat::write(&context.town, heartbeat) }
    }

    fn keep_records(&self, context: &Context, report: &Report) -> Result<()> {
        let known: KnownFailures = context.store.get_or_default(DEACON)?;
        for failure in report.failed_steps.iter().filter(|failure| !known.0.contains(&failure.to_string())) {
            failure.record(context, DEACON)?;
        }
        let failures = KnownFailures(report.failed_steps.iter().map(Failure::to_string).collect());
        if failures != known {
            context.store.put(DEACON, &failures)?;
        }
        Formula::<PatrolStep>::report_problem(context, report.formula_problem.as_deref())?;
        digest::note_cycle(context, &report.unhealthy.iter().cloned().chain(failures.0).collect::<Vec<_>>())
    }
}

impl Report {
    pub fn rest_for(&self, context: &Context) -> Duration {
        let cycle = context.config.settings.deacon.cycle;
        self.look_again_in_ms.map_or(cycle, |soon| Duration::from_millis(soon).min(cycle))
    }

    /// The line that a person who attaches reads.
    pub fn summary(&self) -> String {
        let list = |items: &[String]| text::shorten(&items.join(", "), 200);
        let Heartbeat { healthy_agents, unhealthy_agents, .. } = self.heartbeat;
        let mut parts = vec![format!("{healthy_agents} healthy, {unhealthy_agents} unhealthy")];
        parts.extend((!self.unhealthy.is_empty()).then(|| list(&self.unhealthy)));
        parts.extend((!self.mail.is_empty()).then(|| format!("read {}", list(&self.mail))));
        parts.extend(self.failed_steps.iter().map(Failure::to_string));
        parts.extend(self.formula_problem.clone());
        text::one_line(&parts.join("; "))
    }
}

struct Cycle<'a> {
    context: &'a Context,
    patrol: &'a mut Patrol,
    report: Report,
    overdue: Vec<String>,
}

impl Performer<PatrolStep> for Cycle<'_> {
    fn builtin(&mut self, step: PatrolStep) -> Result<()> {
        match step {
            PatrolStep::Heartbeat => self.beat(),
            PatrolStep::InboxCheck => self.read_mail(),
            PatrolStep::HealthScan => self.scan_agents().and(self.check_daemon()),
            PatrolStep::SpawnPending => self.ask_for_spawns(),
            PatrolStep::LogMaintenance => self.context.town.direct().rotate_logs(),
        }
    }

    /// Several slow steps in a row must not add up to a stale heartbeat.
    fn before_command(&mut self, timeout: Duration) -> Duration {
        let _ = self.patrol.beat_again(self.context, &mut self.report.heartbeat);
        timeout
    }
}

impl Cycle<'_> {
    fn beat(&mut self) -> Result<()> {
        self.report.heartbeat = heartbeat::next(&self.context.town, "patrolling");
        self.patrol.beat_again(self.context, &mut self.report.heartbeat)
    }

    fn read_mail(&mut self) -> Result<()> {
        let (store, caller) = (&self.context.store, Caller::find(&self.context.town));
        let deacon = Definition::find(&self.context.town, &self.context.config, DEACON);
        let (kind, duty) = (deacon.map(|deacon| deacon.kind), self.patrol.duty);
        let is_builtin = kind == Some(Kind::Builtin);
        // A Deacon that is a program of its own reads its own mail, unless it runs this patrol.
        if duty != Duty::Own || kind == Some(Kind::Cli) || (!is_builtin && caller.address != DEACON) {
            return Ok(());
        }
        let mut unread = store.messages(DEACON, Folder::Unread, MAIL_PER_CYCLE)?;
        unread.retain(|message| {
            message.letter.kind != HANDOFF || (is_builtin && caller.may_mark_read(message))
        });
        if unread.len() == MAIL_PER_CYCLE as usize {
            self.context.town.deacon_bell().ring();
        }
        for Message { id, letter, .. } in unread {
            let line = format!("{:?} from {}", text::shorten(&letter.subject, 60), letter.from);
            store.atomically(|| {
                store.mark_read(id)?;
                store.record("deacon.read_mail", Some(DEACON), &line)
            })?;
            self.report.mail.push(line);
            self.report.handoffs.extend((letter.kind == HANDOFF).then_some(letter.body));
        }
        Ok(())
    }

    fn scan_agents(&mut self) -> Result<()> {
        let look = Look::new(self.context);
        let mut agents = look.closely()?;
        let watched = watch::watch_over(self.context, &look, &mut agents);
        agents.retain(|agent| agent.address != DEACON && agent.definition.is_some() && !agent.is_at_rest());
        let (healthy, mut unhealthy): (Vec<Sighting>, Vec<Sighting>) =
            agents.into_iter().partition(|agent| agent.state().is_healthy());
        self.overdue = Vec::from_iter(
            unhealthy.iter().filter(|agent| is_overdue(agent)).map(|agent| agent.address.clone()),
        );
        unhealthy.retain(|agent| agent.state() != State::Starting);
        self.report.heartbeat.healthy_agents = healthy.len();
        self.report.heartbeat.unhealthy_agents = unhealthy.len();
        self.report.unhealthy =
            unhealthy.iter().map(|agent| format!("{} is {}", agent.address, agent.state())).collect();
        self.report.look_again_in_ms = watched?.map(|wait| wait.as_millis() as u64 + 1);
        Ok(())
    }

    /// Nothing else watches the daemon.
    fn check_daemon(&mut self) -> Result<()> {
        let dead_since = &mut self.patrol.daemon_dead_since;
        let (town, tick) = (&self.context.town, self.context.config.settings.daemon.tick);
        let is_hung = town.daemon_state().is_some_and(|daemon| daemon.is_overdue(tick, clock::now()));
        *dead_since = (is_hung || town.daemon_died()).then(|| dead_since.unwrap_or_else(Instant::now));
        let trouble = match dead_since {
            Some(since) if since.elapsed() < DAEMON_GRACE => return Ok(()),
            Some(_) => Some((
                "the daemon has died or hangs".into(),
                "No agent is being restarted. Run `gt daemon stop`, then `gt up`.".into(),
            )),
            None => None,
        };
        notify::track(self.context, "daemon-died", trouble)
    }

    fn ask_for_spawns(&mut self) -> Result<()> {
        for address in &self.overdue {
            // Whoever holds its lock is seeing to it.
            let Some(_held) = lifecycle::try_hold(self.context, address, Duration::ZERO)? else { continue };
            // Looked at again as part of the write: a request that outlived the need for it
            // would start an agent that has finished.
            self.context.store.atomically(|| {
                let agent = Look::new(self.context).without_tmux().at(address)?;
                if is_overdue(&agent)
                    && matches!(agent.step, Step::Start(..))
                    && agent.record.request.is_none()
                {
                    requests::file(
                        self.context,
                        address,
                        Wish::Spawn,
                        "the Deacon found that it should be running",
                        None,
                    )?;
                }
                Ok(())
            })?;
        }
        if !self.overdue.is_empty() {
            self.context.town.daemon_bell().ring();
        }
        Ok(())
    }
}

fn is_overdue(agent: &Sighting) -> bool {
    let is_being_started = matches!(agent.record.phase, Phase::Launching(_));
    !is_being_started && matches!(agent.step, Step::Start(..) | Step::RecordExit | Step::End(..))
}
