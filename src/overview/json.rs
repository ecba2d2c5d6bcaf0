//! The JSON of `gt status`, and the parts of it that other commands print.

use std::collections::{BTreeMap, HashMap};

use serde_json::{Value, json};

use super::Overview;
use super::fleet::Fleet;
use crate::address::session_of;
use crate::agent::model::turns::TurnEnd;
use crate::agent::observe::resources::ResourceUsage;
use crate::agent::observe::snapshot::AgentSnapshot;
use crate::agent::rules::question::Question;
use crate::context::Context;
use crate::rig::Rig;
use crate::rig::guard::Guard;
use crate::rig::status::RigStatus;
use crate::runtime::role::Role;
use crate::store::spend::Spend;
use crate::town::Town;
use crate::town::daemon_state::DaemonState;
use crate::town::pause::PauseScope;

/// The name of the role of the agent with this address.
pub fn role_of(address: &str) -> &str {
    Role::of(address).name()
}

pub fn agent_json(
    agent: &AgentSnapshot,
    unread: &HashMap<String, u32>,
    resources: &BTreeMap<String, ResourceUsage>,
) -> Value {
    let usage = resources.get(&agent.address);
    let sample = usage.and_then(|usage| usage.latest(agent));
    let run = agent.living_run();
    let adopted = agent
        .as_cli_snapshot()
        .filter(|_| agent.is_adopted())
        .and_then(|cli| Some(&cli.subject.terminal.as_ref()?.pane));
    json!({
        "name": agent.address,
        "address": agent.address,
        "role": role_of(&agent.address),
        "session": adopted.map_or_else(|| session_of(&agent.address), |pane| pane.session.clone()),
        "pane": run.and_then(|run| run.location.pane.as_ref()).or(adopted.map(|pane| &pane.id)),
        "mode": run.map(|run| run.location.mode),
        "running": agent.pid().is_some(),
        "pid": agent.pid(),
        "runtime": agent.definition.as_ref().and_then(|definition| Some(&definition.cli.as_ref()?.runtime)),
        "adopted": agent.is_adopted(),
        "started_at": run.map(|run| run.started.wall),
        "state": agent.state(),
        "reset_at": agent.reset_at(),
        "note": agent.note(),
        "last_turn": agent.last_turn.as_ref().map(TurnEnd::to_json),
        "question": agent.question().map(Question::to_json),
        // This key exists for compatibility with Gas Town, whose agent protocol `gt` does not have.
        "acp": false,
        "has_work": Role::of(&agent.address) == Role::Worker,
        "restarts": agent.record.restarts.count,
        "rss_bytes": sample.map(|sample| sample.rss_bytes),
        "cpu_percent": sample.and_then(|sample| sample.cpu_percent),
        "peak_rss_bytes": usage.map(|usage| usage.peak_rss_bytes),
        "unread_mail": unread.get(&agent.address).unwrap_or(&0),
    })
}

impl Overview<'_> {
    /// An agent's JSON, with its spending and its tasks.
    fn agent_with_work(&self, agent: &AgentSnapshot) -> Value {
        let mut json = agent_json(agent, &self.unread, &self.resources);
        let (task, queued) = self.tasks_of(&agent.address);
        json["usage_24h"] = self.usage.by_agent.get(&agent.address).map(Spend::to_json).into();
        json["task"] =
            task.map(|task| json!({ "id": task.id, "text": task.text, "status": task.status })).into();
        json["queued_tasks"] = queued.into();
        json
    }

    /// The output of `gt status --json`.
    pub fn to_json(&self) -> Value {
        let context = self.context;
        let town = &self.context.town;
        let pause = town.pause(PauseScope::Town);
        let tmux = town.tmux();
        let with_role = |role| self.agents.iter().filter(|agent| role_of(&agent.address) == role).count();
        let in_tmux = self
            .agents
            .iter()
            .filter_map(AgentSnapshot::living_run)
            .filter(|run| run.location.pane.is_some());
        let server = tmux.server();
        json!({
            "name": town.name(),
            "location": town.root(),
            "mode": context.mode(),
            "degraded_reason": context.degraded_because(),
            "paused": pause.is_some(),
            "pause_reason": pause.and_then(|pause| pause.reason),
            "config_error": context.config.problem,
            "notices": self.notices(),
            "needs": self.needs(),
            "daemon": daemon_json(town, self.daemon.as_ref()),
            "tmux": {
                "socket": town.id(),
                "socket_path": tmux.socket,
                "running": server.is_some(),
                "pid": server.map(|server| server.pid),
                "session_count": in_tmux.count(),
            },
            "boot": self.boot,
            "heartbeat": self.heartbeat,
            "overseer": { "unread_mail": self.unread_by_overseer(), "open_escalations": self.escalations.len() },
            "agents": self.agents.iter().map(|agent| self.agent_with_work(agent)).collect::<Vec<_>>(),
            "usage": self.usage.to_json(),
            "rigs": self.rigs.iter().map(|rig_status| rig_json(context, rig_status)).collect::<Vec<_>>(),
            "workers": self.workers.iter().map(|worker| worker.to_json(context)).collect::<Vec<_>>(),
            "fleet": self.fleet.as_ref().map(Fleet::to_json),
            "host": town.membership(),
            "summary": {
                "rig_count": self.rigs.len(),
                "witness_count": with_role("witness"),
                "refinery_count": with_role("refinery"),
                "crew_count": with_role("agent"),
                "polecat_count": with_role("worker"),
                "active_hooks": 0,
            },
        })
    }
}

pub fn rig_json(context: &Context, rig_status: &RigStatus) -> Value {
    let RigStatus { rig, guard, health, intake } = rig_status;
    let has = |role| context.config.agents.contains_key(&format!("{}/{role}", rig.name));
    json!({
        "name": rig.name,
        "repo": rig.repo(),
        "base": guard.base,
        "has_witness": has("witness"),
        "has_refinery": has("refinery"),
        "frozen": rig_status.why_frozen(),
        "claims": rig.settings.worker().map(|_| json!({
            "label": rig.settings.label(), "queued": intake.queued, "obstacle": intake.obstacle,
        })),
        "guard": guard_json(*rig, guard),
        "ci": {
            "status": health.status, "red_streak": health.red_streak, "failing": health.failing,
            "sha": health.sha, "sampled_at": health.sampled_at, "error": health.error,
        },
    })
}

pub fn guard_json(rig: Rig, guard: &Guard) -> Value {
    json!({
        "enabled": guard.enabled, "missing": guard.assessment.missing, "repo": guard.repo, "base": guard.base,
        "checked_at": guard.checked_at, "status": guard.assessment.status, "reason": guard.reason(),
        "remedy": guard.remedy(rig),
    })
}

pub fn daemon_json(town: &Town, state: Option<&DaemonState>) -> Value {
    json!({
        "running": state.is_some() || town.daemon_runs(),
        "pid": state.map(|state| state.process.pid),
        "started_at": state.map(|state| state.started_at),
        "ticks": state.map(|state| state.ticks),
        "last_tick": state.and_then(|state| Some(state.last_tick?.wall)),
    })
}
