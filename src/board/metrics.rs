//! The board's `/metrics` page, in Prometheus's text format.

use std::collections::BTreeMap;

use anyhow::Result;

use crate::address;
use crate::agent::observe::snapshot::AgentSnapshot;
use crate::deacon::chain_health::ChainHealth;
use crate::os::Mode;
use crate::overview::Overview;
use crate::overview::fleet::Fleet;
use crate::rig::health::CiStatus;
use crate::rig::status::RigStatus;
use crate::store::usage::{Tokens, UsageQuery};
use crate::town::pause::PauseScope;
use crate::usage::spend;

pub const CONTENT_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";

/// One sample of a metric: its labels, as names and values, and its value.
type MetricSample = (Vec<(&'static str, String)>, f64);

/// The text of the page, as it is being built.
#[derive(Default)]
struct Exposition(String);

impl Exposition {
    /// Appends the gauge `gt_NAME` with these samples.
    fn labelled_gauge(&mut self, name: &str, help: &str, samples: impl IntoIterator<Item = MetricSample>) {
        self.metric(name, "gauge", help, samples);
    }

    fn metric(
        &mut self,
        name: &str,
        kind: &str,
        help: &str,
        samples: impl IntoIterator<Item = MetricSample>,
    ) {
        self.0 += &format!("# HELP gt_{name} {help}\n# TYPE gt_{name} {kind}\n");
        for (labels, value) in samples {
            let quote = |text: &str| text.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n");
            let labels =
                Vec::from_iter(labels.iter().map(|(key, text)| format!("{key}=\"{}\"", quote(text))));
            let labels = if labels.is_empty() { String::new() } else { format!("{{{}}}", labels.join(",")) };
            self.0 += &format!("gt_{name}{labels} {value}\n");
        }
    }

    /// Appends a gauge with no labels. It has no sample if `value` is `None`.
    fn gauge(&mut self, name: &str, help: &str, value: impl Into<Option<f64>>) {
        self.labelled_gauge(name, help, value.into().map(|value| (Vec::new(), value)));
    }
}

pub fn render(overview: &Overview) -> Result<String> {
    let mut out = Exposition::default();
    add_town(&mut out, overview);
    add_agents(&mut out, overview);
    add_rigs(&mut out, overview);
    overview.fleet.iter().for_each(|fleet| add_fleet(&mut out, fleet));
    add_usage(&mut out, overview)?;
    Ok(out.0)
}

fn add_town(out: &mut Exposition, overview: &Overview) {
    let Overview { context, daemon, heartbeat, agents, .. } = overview;
    let health =
        agents.first().map(|deacon| ChainHealth::of(context, daemon.as_ref(), deacon, heartbeat.as_ref()));
    let last_tick = daemon.as_ref().and_then(|daemon| daemon.last_tick);
    out.gauge(
        "up",
        "Whether the daemon ticks and the Deacon beats.",
        f64::from(health.is_some_and(|it| it.is_up)),
    );
    out.gauge("daemon_running", "Whether a daemon runs.", f64::from(daemon.is_some()));
    out.gauge(
        "last_tick_timestamp_seconds",
        "The daemon's last tick.",
        last_tick.map(|it| it.wall.timestamp() as f64),
    );
    out.gauge(
        "heartbeat_age_seconds",
        "The age of the Deacon's heartbeat.",
        heartbeat.as_ref().map(|it| it.age_seconds),
    );
    out.gauge("paused", "Whether the town is paused.", f64::from(context.town.is_paused(PauseScope::Town)));
    out.gauge("degraded", "Whether the town runs without tmux.", f64::from(context.mode() == Mode::Degraded));
    out.gauge("needs", "Things that need a person.", overview.needs().len() as f64);
    out.gauge(
        "open_escalations",
        "Escalations that nobody has acknowledged.",
        overview.escalations.len() as f64,
    );
    out.gauge(
        "overseer_unread_mail",
        "The overseer's unread messages.",
        f64::from(overview.unread_by_overseer()),
    );
}

fn add_agents(out: &mut Exposition, Overview { agents, resources, unread, .. }: &Overview) {
    let label = |agent: &AgentSnapshot| ("agent", agent.address.clone());
    let states = agents.iter().map(|agent| (vec![label(agent), ("state", agent.state().to_string())], 1.0));
    out.labelled_gauge("agent_state", "1 for the state that each agent is in.", states);
    let mut each = |name, help, value: &dyn Fn(&AgentSnapshot) -> Option<f64>| {
        out.labelled_gauge(
            name,
            help,
            agents.iter().filter_map(|agent| Some((vec![label(agent)], value(agent)?))),
        );
    };
    let sample = |agent: &AgentSnapshot| resources.get(&agent.address)?.latest(agent);
    each("agent_running", "Whether its process lives.", &|agent| Some(agent.pid().is_some().into()));
    each("agent_restarts", "Restarts since it was last healthy.", &|agent| {
        Some(agent.record.restarts.count.into())
    });
    each("agent_memory_bytes", "Resident memory of its processes.", &|agent| {
        Some(sample(agent)?.rss_bytes as f64)
    });
    each("agent_cpu_ratio", "Cores in use, over the last cycle.", &|agent| {
        Some(sample(agent)?.cpu_percent? / 100.0)
    });
    each("agent_unread_mail", "Its unread messages.", &|it| {
        Some(unread.get(&it.address).copied().unwrap_or(0).into())
    });
}

/// Adds the spending and the tasks. A rig's workers share the label `RIG/worker`, or every issue would add a series.
fn add_usage(out: &mut Exposition, Overview { context, usage, tasks, .. }: &Overview) -> Result<()> {
    let totals = spend::totals_by(context, UsageQuery::default(), |total| {
        let agent =
            address::as_worker(&total.agent).map_or(total.agent.clone(), |(rig, _)| format!("{rig}/worker"));
        vec![("agent", agent), ("model", total.class.model.clone())]
    })?;
    let tokens = totals.iter().flat_map(|(labels, spent)| {
        let Tokens { input, output, cache_read, cache_write, .. } = spent.tokens;
        [("input", input), ("output", output), ("cache_read", cache_read), ("cache_write", cache_write)]
            .map(|(kind, count)| ([labels.clone(), vec![("kind", kind.into())]].concat(), count as f64))
    });
    out.metric("tokens_total", "counter", "Tokens that transcripts show.", tokens);
    let costs = totals.iter().filter_map(|(labels, spent)| Some((labels.clone(), spent.usd()?)));
    out.metric(
        "cost_usd_total",
        "counter",
        "Their estimated cost at API prices, unless the model is unpriced.",
        costs,
    );
    let budgets = usage
        .budgets
        .iter()
        .map(|it| (Vec::from_iter(it.agent.clone().map(|agent| ("agent", agent))), it.share));
    out.labelled_gauge(
        "budget_used_ratio",
        "The share of each budget that is used. The town's has no label.",
        budgets,
    );
    let allowances = usage.allowances.iter().map(|it| {
        let window = it.window_seconds.to_string();
        let labels =
            vec![("runtime", it.runtime.clone()), ("agent", it.agent.clone()), ("window_seconds", window)];
        (labels, it.used_percent / 100.0)
    });
    out.labelled_gauge(
        "allowance_used_ratio",
        "The share of a subscription's limit that is used.",
        allowances,
    );
    let mut counts = BTreeMap::<_, f64>::new();
    for task in tasks {
        *counts
            .entry(vec![("agent", task.agent.clone()), ("status", task.status.to_string())])
            .or_default() += 1.0;
    }
    out.labelled_gauge("tasks", "Tasks that are queued, running or blocked.", counts);
    Ok(())
}

fn add_fleet(out: &mut Exposition, fleet: &Fleet) {
    out.gauge(
        "fleet_connected",
        "Whether the town reaches NATS.",
        f64::from(fleet.connection_problem.is_none()),
    );
    out.gauge("fleet_hosts", "Hosts that have not been evicted.", fleet.hosts.len() as f64);
    out.gauge("fleet_free_slots", "Free slots on standing hosts.", fleet.free_slots() as f64);
    out.gauge("fleet_queued_jobs", "Steps that wait for a host.", fleet.queued() as f64);
}

fn add_rigs(out: &mut Exposition, Overview { rigs, workers, .. }: &Overview) {
    let mut each = |name, help, value: &dyn Fn(&RigStatus) -> f64| {
        out.labelled_gauge(name, help, rigs.iter().map(|it| (vec![("rig", it.rig.name.into())], value(it))));
    };
    each("rig_guard_enabled", "Whether its base branch is protected.", &|it| it.guard.enabled.into());
    each("rig_ci_red", "Whether its base branch is red.", &|it| (it.health.status == CiStatus::Red).into());
    each("rig_queued_issues", "Labelled issues that wait for a worker.", &|it| it.intake.queued as f64);
    let mut counts = BTreeMap::<_, f64>::new();
    for worker in workers.iter().map(|summary| &summary.job.worker) {
        *counts
            .entry(vec![("rig", worker.rig.clone()), ("status", worker.status.to_string())])
            .or_default() += 1.0;
    }
    out.labelled_gauge(
        "workers",
        "Workers that are under way, need a person, or ended within a day.",
        counts,
    );
}
