//! The list of problems that need a person, with the most pressing first. It is built from the town's current state,
//! so a problem appears without waiting for an alert.

use chrono::{DateTime, Utc};
use serde::Serialize;

use super::Overview;
use super::worker::WorkerSummary;
use crate::address::DEACON;
use crate::agent::model::record::Intent;
use crate::agent::observe::cli::CliSnapshot;
use crate::agent::observe::snapshot::AgentSnapshot;
use crate::agent::rules::verdict::CliProcess;
use crate::agent::watch::stops::{ENDED_CONDITION, IDLE_CONDITION};
use crate::rig::health::CiStatus;
use crate::rig::protection::GuardStatus;
use crate::rig::status::RigStatus;
use crate::runtime::state::State;
use crate::runtime::turns::failures;
use crate::store::escalations::{Escalation, ID_PREFIX};
use crate::store::workers::WorkerStatus;
use crate::text;
use crate::town::pause::PauseScope;

/// The most lines of an agent's screen that are quoted in a need's detail.
const QUESTION_LINES: usize = 12;
const DETAIL_LENGTH: usize = 1500;

/// The kinds of problem, in the order in which they are shown.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum NeedKind {
    /// The daemon is not running, or is hung.
    Daemon,
    /// A person has stopped the Deacon.
    Deacon,
    /// The Deacon's heartbeat is very stale.
    DeaconHung,
    /// The town is paused.
    Paused,
    DeaconPaused,
    /// The config or the heartbeat file has a problem.
    Config,
    /// An agent is waiting for an approval.
    Approval,
    /// An agent is waiting at a dialog.
    Dialog,
    /// An agent's login or API key was refused.
    Login,
    /// An agent's restarts are on hold after a crash loop.
    Held,
    /// The watch has given up on an agent.
    Stuck,
    /// An agent has ended, and will not be restarted.
    Ended,
    /// An agent has finished a turn, and nothing is queued for it.
    Idle,
    /// A rig's guard fails for a reason other than `Unprotected`.
    Guard,
    /// A rig's base branch lacks the required protection.
    Unprotected,
    /// CI is failing on a rig's base branch.
    RedCi,
    WorkerFailed,
    /// A worker is waiting for a person.
    WorkerWaits,
    /// A worker has been in one status for too long.
    WorkerStuck,
    /// An open escalation that no other need covers.
    Escalation,
    /// The user has unread mail.
    Mail,
}

/// One problem that needs a person.
#[derive(Serialize)]
pub struct Need {
    pub kind: NeedKind,
    /// The agent, worker, rig or escalation concerned, by the name that commands accept.
    pub subject: Option<String>,
    pub title: String,
    /// The command that the person should run first.
    pub command: Option<String>,
    pub detail: Option<String>,
    /// The address of a related web page.
    pub link: Option<String>,
    /// The time at which the problem began, or at which its alert was raised.
    pub since: Option<DateTime<Utc>>,
    /// The id of the escalation whose acknowledgement dismisses this need. `None` if the need lasts as long as its cause.
    pub dismissed_by: Option<String>,
    /// The agent or worker that an escalation is about.
    pub related: Option<String>,
    /// The conditions of the alerts that report the same problem, and so are not listed again. An entry also matches a
    /// condition that continues after it with a colon.
    #[serde(skip)]
    stands_for: Vec<String>,
}

impl Need {
    fn new(kind: NeedKind, title: String) -> Need {
        let (subject, command, detail, link, dismissed_by, related) = Default::default();
        Need {
            kind,
            subject,
            title,
            command,
            detail,
            link,
            since: None,
            dismissed_by,
            related,
            stands_for: Vec::new(),
        }
    }

    /// Sets the subject, and the `gt` subcommand to suggest.
    fn about(self, subject: &str, command: String) -> Need {
        Need { subject: Some(subject.into()), ..self.with_command(&command) }
    }

    /// Sets the `gt` subcommand to suggest.
    fn with_command(self, command: &str) -> Need {
        Need { command: Some(format!("gt {command}")), ..self }
    }

    /// Declares that this need reports the same problem as the alerts with `condition`.
    fn covering_alert(mut self, condition: &str) -> Need {
        self.stands_for.push(condition.into());
        self
    }

    /// Whether this need reports the same problem as `escalation`.
    fn covers(&self, escalation: &Escalation) -> bool {
        let condition = escalation.content.condition.as_deref().unwrap_or_default();
        let suffixes = self.stands_for.iter().filter_map(|own| condition.strip_prefix(own.as_str()));
        suffixes.into_iter().any(|suffix| suffix.is_empty() || suffix.starts_with(':'))
    }
}

impl Overview<'_> {
    /// Lists everything that needs a person now, with the most pressing first.
    pub fn needs(&self) -> Vec<Need> {
        let mut needs = self.chain_needs();
        needs.extend(self.agents.iter().filter_map(agent_need));
        needs.extend(self.rigs.iter().flat_map(rig_needs));
        needs.extend(self.workers.iter().filter_map(|summary| self.worker_need(summary)));
        for escalation in self.escalations.iter().rev() {
            match needs.iter_mut().find(|need| need.covers(escalation)) {
                Some(need) => need.since = need.since.or(Some(escalation.time)),
                None => needs.push(escalation_need(escalation)),
            }
        }
        if let unread @ 1.. = self.unread_letters as usize {
            let title = format!("You have {}", text::count(unread, "unread message"));
            needs.push(Need::new(NeedKind::Mail, title).with_command("mail inbox"));
        }
        needs.sort_by_key(|need| need.kind);
        needs
    }

    fn chain_needs(&self) -> Vec<Need> {
        let town = &self.context.town;
        let daemon = match &self.daemon {
            Some(_) if self.is_daemon_overdue() => {
                Some(("The daemon is hung: it has stopped ticking", "daemon stop && gt up"))
            }
            None if town.was_taken_down() => Some(("The town is down", "up")),
            None if !town.daemon_runs() => {
                Some(("No daemon runs, so agents that exit are not restarted", "up"))
            }
            Some(_) | None => None,
        };
        let daemon =
            daemon.map(|(title, command)| Need::new(NeedKind::Daemon, title.into()).with_command(command));
        let mut needs = Vec::from_iter(daemon.map(|need| need.covering_alert("daemon-died")));
        needs.extend(self.deacon_need());
        let pauses = [
            (PauseScope::Town, NeedKind::Paused, "The town", "resume"),
            (PauseScope::Deacon, NeedKind::DeaconPaused, "The Deacon", "deacon resume"),
        ];
        for (scope, kind, who, command) in pauses {
            let Some(pause) = town.pause(scope) else { continue };
            let reason = pause.reason.map(|reason| format!(" ({reason})")).unwrap_or_default();
            let need = Need::new(kind, format!("{who} is paused{reason}")).with_command(command);
            needs.push(Need { since: pause.paused_at, ..need });
        }
        let config = self.context.config.problem.clone().map(|problem| Need::new(NeedKind::Config, problem));
        needs.extend(config.map(|need| need.covering_alert("config-invalid")));
        needs.extend(
            self.heartbeat
                .as_ref()
                .and_then(|heartbeat| Some(Need::new(NeedKind::Config, heartbeat.problem.clone()?))),
        );
        needs
    }

    fn deacon_need(&self) -> Option<Need> {
        let deacon = self.agents.first().filter(|_| self.daemon.is_some())?;
        if deacon.record.intent == Intent::Stopped {
            let title = "The Deacon is stopped, so no agent is watched".into();
            return Some(Need::new(NeedKind::Deacon, title).about(DEACON, "deacon start".into()));
        }
        let is_excused = deacon.living_run().is_none() || self.context.town.is_paused(PauseScope::Deacon);
        let heartbeat = self.heartbeat.as_ref().filter(|heartbeat| heartbeat.very_stale && !is_excused)?;
        let need = Need::new(
            NeedKind::DeaconHung,
            "The Deacon seems hung, and Boot has not fixed that yet: its heartbeats stopped".into(),
        );
        Some(Need { since: Some(heartbeat.timestamp), ..need.about(DEACON, deacon.restart_command()) })
    }

    fn worker_need(&self, summary: &WorkerSummary) -> Option<Need> {
        let job = &summary.job;
        let name = summary.job.name();
        let why = summary.note().unwrap_or_default();
        let (kind, title) = match job.worker.status {
            WorkerStatus::Failed if summary.needs_person() => {
                (NeedKind::WorkerFailed, format!("{name} has failed: {why}"))
            }
            _ if summary.needs_person() => (NeedKind::WorkerWaits, format!("{name} waits for you: {why}")),
            status if summary.is_stuck => (NeedKind::WorkerStuck, format!("{name} is stuck in {status}")),
            _ => return None,
        };
        let need = Need::new(kind, title).about(&job.address(), format!("worker show {}", job.address()));
        let need =
            need.covering_alert(&format!("worker:{name}")).covering_alert(&format!("worker-waits:{name}"));
        let detail = Some(job.work.title.clone());
        let link = job.link(self.context);
        Some(Need { detail, link, since: Some(job.worker.since.wall), ..need })
    }
}

fn agent_need(agent: &AgentSnapshot) -> Option<Need> {
    let address = &agent.address;
    let screen_command =
        if agent.as_cli_snapshot().is_some_and(|cli| cli.screen.is_some()) { "attach" } else { "peek" };
    let (kind, what, command, condition) = match agent.state() {
        State::Approval => {
            (NeedKind::Approval, "waits for an approval", screen_command, format!("approval:{address}"))
        }
        State::Dialog => (NeedKind::Dialog, "waits at a dialog", screen_command, format!("dialog:{address}")),
        State::AuthError => (NeedKind::Login, "needs a login", screen_command, "login".into()),
        State::Held => (
            NeedKind::Held,
            "is in a crash loop, so gt put its restarts on hold",
            "events --agent",
            format!("held:{address}"),
        ),
        State::RateLimited | State::OverBudget | State::Stopped => return None,
        state if state.is_healthy() => return None,
        // The watch keeps its alert for as long as it has given up on the agent, even once the alert is acknowledged.
        state => {
            let condition = agent.current_watch()?.alert.as_ref()?;
            let cli = agent.as_cli_snapshot();
            let what = match cli.and_then(CliSnapshot::permanent_failure) {
                Some(failure) => failures::as_predicate(&failure.message),
                None if cli.is_some_and(|cli| cli.process == CliProcess::Suspended) => "is suspended".into(),
                None => format!("{}, and gt can do no more", state.as_predicate()),
            };
            let need = Need::new(NeedKind::Stuck, format!("{address} {what}"));
            return Some(need.about(address, format!("inspect {address}")).covering_alert(condition));
        }
    };
    let question =
        agent.question().map(|question| format!("{}\n\n{}", question.text, question.option_lines()));
    let command = if question.is_some() { "answer" } else { command };
    let words =
        agent.as_cli_snapshot().and_then(|cli| cli.screen.as_ref()).map(|screen| screen.words.as_str());
    let words = words.map(|words| text::last_lines(words, QUESTION_LINES).join("\n"));
    let detail =
        question.or(words).or_else(|| agent.note()).map(|detail| text::shorten(&detail, DETAIL_LENGTH));
    let need = Need::new(kind, format!("{address} {what}")).about(address, format!("{command} {address}"));
    Some(Need { detail, ..need.covering_alert(&condition) })
}

fn rig_needs(RigStatus { rig, guard, health, .. }: &RigStatus) -> Vec<Need> {
    let name = rig.name;
    let guard_status = guard.assessment.status;
    let unguarded =
        (!guard.lets_workers_advance(*rig) && guard_status != GuardStatus::Unchecked).then(|| {
            let (kind, flag) = if guard_status == GuardStatus::Unprotected {
                (NeedKind::Unprotected, " --enable")
            } else {
                (NeedKind::Guard, "")
            };
            let need = Need::new(kind, format!("{name} merges nothing, as its guard does not hold"));
            let need =
                need.about(name, format!("rig guard {name}{flag}")).covering_alert(&format!("guard:{name}"));
            Need {
                detail: Some(format!("{}. {}", guard.reason(), guard.remedy(*rig).unwrap_or_default())),
                ..need
            }
        });
    let red = (health.status == CiStatus::Red).then(|| {
        let need = Need::new(NeedKind::RedCi, format!("{name} merges nothing, as {}", health.summary()));
        let need = need.about(name, format!("rig status {name}")).covering_alert(&format!("ci-red:{name}"));
        Need { link: health.link.clone(), ..need }
    });
    unguarded.into_iter().chain(red).collect()
}

fn escalation_need(Escalation { id, time, content, .. }: &Escalation) -> Need {
    let id = format!("{ID_PREFIX}{id}");
    let condition = content.condition.as_deref().unwrap_or_default();
    let need = |kind| Need::new(kind, content.title.clone());
    let need = match &content.related {
        Some(agent) if condition.starts_with(IDLE_CONDITION) => {
            need(NeedKind::Idle).about(agent, format!("nudge {agent} 'TEXT'"))
        }
        Some(agent) if condition.starts_with(ENDED_CONDITION) => {
            need(NeedKind::Ended).about(agent, format!("peek {agent}"))
        }
        Some(_) | None => need(NeedKind::Escalation).about(&id, format!("escalate show {id}")),
    };
    let detail = Some(text::shorten(&content.reason, DETAIL_LENGTH)).filter(|reason| !reason.is_empty());
    Need {
        detail,
        link: content.link.clone(),
        since: Some(*time),
        dismissed_by: Some(id),
        related: content.related.clone(),
        ..need
    }
}
