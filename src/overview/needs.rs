//! What needs a person, the most pressing first. It comes from what is true now, so it does not wait for an alert.

use chrono::{DateTime, Utc};
use serde::Serialize;

use super::Overview;
use super::worker::WorkerSummary;
use crate::address::DEACON;
use crate::agent::model::record::Intent;
use crate::agent::observe::snapshot::AgentSnapshot;
use crate::rig::ci;
use crate::rig::protection::GuardStatus;
use crate::rig::status::RigStatus;
use crate::runtime::state::State;
use crate::store::escalations::{Escalation, ID_PREFIX};
use crate::store::workers::WorkerStatus;
use crate::text;
use crate::town::pause::PauseScope;

const QUESTION_LINES: usize = 12;
const DETAIL_LENGTH: usize = 1500;

/// In the order in which they are shown.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum NeedKind {
    Daemon,
    Deacon,
    DeaconHung,
    Paused,
    DeaconPaused,
    Config,
    Approval,
    Dialog,
    Login,
    Held,
    Stuck,
    Guard,
    Unprotected,
    RedCi,
    WorkerFailed,
    WorkerWaits,
    WorkerStuck,
    Escalation,
    Mail,
}

#[derive(Serialize)]
pub struct Need {
    pub kind: NeedKind,
    /// The agent, worker, rig or escalation, as commands name it.
    pub subject: Option<String>,
    pub title: String,
    /// The command to begin with.
    pub command: Option<String>,
    pub detail: Option<String>,
    pub link: Option<String>,
    pub since: Option<DateTime<Utc>>,
    /// The conditions of the alerts that say the same, or their beginnings up to a colon.
    #[serde(skip)]
    stands_for: Vec<String>,
}

impl Need {
    fn new(kind: NeedKind, title: String) -> Need {
        let (subject, command, detail, link) = Default::default();
        Need { kind, subject, title, command, detail, link, since: None, stands_for: Vec::new() }
    }

    fn about(self, subject: &str, command: String) -> Need {
        Need { subject: Some(subject.into()), ..self.mended_by(&command) }
    }

    fn mended_by(self, command: &str) -> Need {
        Need { command: Some(format!("gt {command}")), ..self }
    }

    fn or_alert(mut self, condition: &str) -> Need {
        self.stands_for.push(condition.into());
        self
    }

    fn covers(&self, escalation: &Escalation) -> bool {
        let condition = escalation.concern.condition.as_deref().unwrap_or_default();
        let rests = self.stands_for.iter().filter_map(|own| condition.strip_prefix(own.as_str()));
        rests.into_iter().any(|rest| rest.is_empty() || rest.starts_with(':'))
    }
}

impl Overview<'_> {
    pub fn needs(&self) -> Vec<Need> {
        let mut needs = self.of_chain();
        needs.extend(self.agents.iter().filter_map(of_agent));
        needs.extend(self.rigs.iter().flat_map(of_rig));
        needs.extend(self.workers.iter().filter_map(|shown| self.of_worker(shown)));
        for escalation in self.escalations.iter().rev() {
            match needs.iter_mut().find(|need| need.covers(escalation)) {
                Some(need) => need.since = need.since.or(Some(escalation.time)),
                None => needs.push(of_escalation(escalation)),
            }
        }
        if let unread @ 1.. = self.unread_by_overseer() as usize {
            let title = format!("You have {}", text::count(unread, "unread message"));
            needs.push(Need::new(NeedKind::Mail, title).mended_by("mail inbox"));
        }
        needs.sort_by_key(|need| need.kind);
        needs
    }

    fn of_chain(&self) -> Vec<Need> {
        let town = &self.context.town;
        let daemon = match &self.daemon {
            Some(_) if self.is_daemon_overdue() => {
                Some(("The daemon has stopped ticking", "daemon stop && gt up"))
            }
            None if town.was_taken_down() => Some(("The town is down", "up")),
            None if !town.daemon_runs() => Some(("No daemon runs, so nothing is restarted", "up")),
            Some(_) | None => None,
        };
        let daemon =
            daemon.map(|(title, command)| Need::new(NeedKind::Daemon, title.into()).mended_by(command));
        let mut needs = Vec::from_iter(daemon.map(|need| need.or_alert("daemon-died")));
        needs.extend(self.of_deacon());
        let switches = [
            (PauseScope::Town, NeedKind::Paused, "The town", "resume"),
            (PauseScope::Deacon, NeedKind::DeaconPaused, "The Deacon", "deacon resume"),
        ];
        for (scope, kind, who, command) in switches {
            let Some(pause) = town.pause(scope) else { continue };
            let reason = pause.reason.map(|reason| format!(" ({reason})")).unwrap_or_default();
            let need = Need::new(kind, format!("{who} is paused{reason}")).mended_by(command);
            needs.push(Need { since: pause.paused_at, ..need });
        }
        let config = self.context.config.problem.clone().map(|problem| Need::new(NeedKind::Config, problem));
        needs.extend(config.map(|need| need.or_alert("config-invalid")));
        needs.extend(
            self.pulse.as_ref().and_then(|pulse| Some(Need::new(NeedKind::Config, pulse.problem.clone()?))),
        );
        needs
    }

    fn of_deacon(&self) -> Option<Need> {
        let deacon = self.agents.first().filter(|_| self.daemon.is_some())?;
        if deacon.record.intent == Intent::Stopped {
            let title = "The Deacon is stopped, so no agent is watched".into();
            return Some(Need::new(NeedKind::Deacon, title).about(DEACON, "deacon start".into()));
        }
        let is_excused = deacon.living_run().is_none() || self.context.town.is_paused(PauseScope::Deacon);
        let pulse = self.pulse.as_ref().filter(|pulse| pulse.very_stale && !is_excused)?;
        let need = Need::new(
            NeedKind::DeaconHung,
            "The Deacon has stopped beating, and Boot has not mended that yet".into(),
        );
        Some(Need { since: Some(pulse.timestamp), ..need.about(DEACON, deacon.restart_command()) })
    }

    fn of_worker(&self, shown: &WorkerSummary) -> Option<Need> {
        let job = &shown.job;
        let name = shown.job.name();
        let why = shown.note().unwrap_or_default();
        let (kind, title) = match job.worker.status {
            WorkerStatus::Failed if shown.needs_person() => {
                (NeedKind::WorkerFailed, format!("{name} has failed: {why}"))
            }
            _ if shown.needs_person() => (NeedKind::WorkerWaits, format!("{name} waits for you: {why}")),
            status if shown.is_stuck => (NeedKind::WorkerStuck, format!("{name} is stuck in {status}")),
            _ => return None,
        };
        let need = Need::new(kind, title).about(&job.address(), format!("worker show {}", job.address()));
        let need = need.or_alert(&format!("worker:{name}")).or_alert(&format!("worker-waits:{name}"));
        let detail = Some(job.work.title.clone());
        let link = job.link(self.context);
        Some(Need { detail, link, since: Some(job.worker.since.wall), ..need })
    }
}

fn of_agent(agent: &AgentSnapshot) -> Option<Need> {
    let address = &agent.address;
    let look = if agent.view().is_some_and(|view| view.screen.is_some()) { "attach" } else { "peek" };
    let (kind, what, command, condition) = match agent.state() {
        State::Approval => (NeedKind::Approval, "waits for an approval", look, format!("approval:{address}")),
        State::Dialog => (NeedKind::Dialog, "waits at a dialog", look, format!("dialog:{address}")),
        State::AuthError => (NeedKind::Login, "needs a login", look, "login".into()),
        State::Held => {
            (NeedKind::Held, "is held in a crash loop", "events --agent", format!("held:{address}"))
        }
        // The watch keeps its alert for as long as it has given up, whether that is acknowledged or not.
        state if state.is_healthy() || state == State::RateLimited => return None,
        state => {
            let condition = agent.current_watch()?.alert.as_ref()?;
            let need = Need::new(NeedKind::Stuck, format!("{address} is {state}, and gt can do no more"));
            return Some(need.about(address, format!("inspect {address}")).or_alert(condition));
        }
    };
    let question = agent.view().and_then(|view| view.screen.as_ref()).map(|screen| screen.words.as_str());
    let question = question.map(|words| text::last_lines(words, QUESTION_LINES).join("\n"));
    let detail = question.or_else(|| agent.note()).map(|detail| text::shorten(&detail, DETAIL_LENGTH));
    let need = Need::new(kind, format!("{address} {what}")).about(address, format!("{command} {address}"));
    Some(Need { detail, ..need.or_alert(&condition) })
}

fn of_rig(RigStatus { rig, guard, health, .. }: &RigStatus) -> Vec<Need> {
    let name = rig.name;
    let finding = guard.assessment.status;
    let unguarded = (!guard.enabled && finding != GuardStatus::Unchecked).then(|| {
        let (kind, flag) = if finding == GuardStatus::Unprotected {
            (NeedKind::Unprotected, " --enable")
        } else {
            (NeedKind::Guard, "")
        };
        let need = Need::new(kind, format!("{name} merges nothing, as its guard does not hold"));
        let need = need.about(name, format!("rig guard {name}{flag}")).or_alert(&format!("guard:{name}"));
        Need {
            detail: Some(format!("{}. {}", guard.reason(), guard.remedy(*rig).unwrap_or_default())),
            ..need
        }
    });
    let red = (health.status == ci::CiStatus::Red).then(|| {
        let need = Need::new(NeedKind::RedCi, format!("{name} merges nothing, as {}", health.summary()));
        let need = need.about(name, format!("rig status {name}")).or_alert(&format!("ci-red:{name}"));
        Need { link: health.link.clone(), ..need }
    });
    unguarded.into_iter().chain(red).collect()
}

fn of_escalation(Escalation { id, time, concern, .. }: &Escalation) -> Need {
    let id = format!("{ID_PREFIX}{id}");
    let need =
        Need::new(NeedKind::Escalation, concern.title.clone()).about(&id, format!("escalate show {id}"));
    let detail = Some(text::shorten(&concern.reason, DETAIL_LENGTH)).filter(|reason| !reason.is_empty());
    Need { detail, link: concern.link.clone(), since: Some(*time), ..need }
}
