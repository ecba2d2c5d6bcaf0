//! Samples each agent's memory and CPU use in every cycle, and reports an agent whose memory passes its limit.

mod report;

use std::cell::OnceCell;
use std::time::Duration;

use anyhow::{Context as _, Result};
use bytesize::ByteSize;
use serde_json::json;

use self::report::MemoryReport;
use crate::address::{DEACON, as_worker};
use crate::agent::lifecycle::{leftovers, manual};
use crate::agent::model::launched_as::AgentKind;
use crate::agent::model::lock;
use crate::agent::observe::observer::Observer;
use crate::agent::observe::resources::{self, ResourceUsage, UsageReading};
use crate::agent::observe::snapshot::AgentSnapshot;
use crate::context::Context;
use crate::notify::{self, Alert};
use crate::os::process_list::ProcessInfo;
use crate::os::{clock, disk};
use crate::rig::Rig;
use crate::rig::reports::UnfiledReport;
use crate::runtime::shared_servers;
use crate::store::WriteOutcome;
use crate::store::samples::UsageSample;
use crate::town::config::MemoryAction;
use crate::town::pause::PauseScope;

/// One agent's processes at one moment.
struct Measurement<'a> {
    agent: &'a AgentSnapshot,
    /// The agent's processes.
    processes: Vec<&'a ProcessInfo>,
    /// Their total resident memory, in bytes.
    rss: u64,
    /// Their total CPU time.
    cpu_ms: u64,
    /// The agent's memory limit, in bytes.
    limit: u64,
}

/// Stores a sample for each running agent, and handles the agents that are over their memory limit.
pub fn measure(context: &Context, observer: &Observer, agents: &[AgentSnapshot]) -> Result<()> {
    let servers = OnceCell::new();
    let running = agents.iter().filter_map(|agent| Some((agent, agent.pid()?)));
    let measured = running.map(|(agent, pid)| {
        let process_tree = observer.process_tree()?;
        let mut processes = process_tree.processes_of_run(pid, agent.living_run().map(|run| run.id.as_str()));
        if agent.kind() == Some(AgentKind::Cli) {
            let servers = servers.get_or_init(|| shared_servers::servers(&context.town));
            let in_use = shared_servers::servers_used_outside(
                process_tree,
                &processes.iter().map(|process| process.pid).collect(),
                servers,
            );
            processes.retain(|process| !in_use.contains(&process.pid));
        }
        let own_limit = context.config.settings_of(&agent.address).and_then(|settings| settings.memory_limit);
        Ok(Measurement {
            agent,
            rss: processes.iter().map(|process| process.rss).sum(),
            cpu_ms: processes.iter().map(|process| process.cpu_ms()).sum(),
            limit: own_limit.unwrap_or(context.config.settings.memory.limit).0,
            processes,
        })
    });
    let mut measured = measured.collect::<Result<Vec<_>>>()?;
    // An agent with no processes has ended since it was observed.
    measured.retain(|it| !it.processes.is_empty());
    context.store.atomically(|| store_samples(context, &measured))?;
    // All the results are collected first, so that an error with one agent does not leave the others unreported.
    let over = measured.iter().filter(|it| it.rss > it.limit);
    Vec::from_iter(over.map(|it| handle_excess(context, it).context(it.agent.address.clone())))
        .into_iter()
        .collect()
}

/// Stores the new samples, and drops those of runs that have ended.
fn store_samples(context: &Context, measured: &[Measurement]) -> Result<()> {
    let store = &context.store;
    let now = clock::now();
    let mut resources = store.all::<ResourceUsage>()?;
    for Measurement { agent, rss, cpu_ms, .. } in measured {
        let mut usage = resources.remove(&agent.address).unwrap_or_default();
        let run = agent.run_name();
        let before = usage.reading.take().filter(|reading| reading.run == run);
        if before.is_none() {
            store.drop_samples(&agent.address)?;
        }
        let cpu_percent = before.and_then(|before| {
            let elapsed_ms = Some(now.since(before.at).as_millis()).filter(|ms| *ms > 0)?;
            Some((cpu_ms.saturating_sub(before.cpu_ms) as f64 * 1000.0 / elapsed_ms as f64).round() / 10.0)
        });
        let sample = UsageSample { time: now.wall, rss_bytes: *rss, cpu_percent };
        store.add_sample(&agent.address, &sample)?;
        usage.peak_rss_bytes = usage.peak_rss_bytes.max(*rss);
        usage.reading = Some(UsageReading { run, at: now, cpu_ms: *cpu_ms, sample });
        store.put(&agent.address, &usage)?;
    }
    for (address, usage) in resources {
        if address != DEACON && as_worker(&address).is_none() && !context.config.agents.contains_key(&address)
        {
            resources::forget(context, &address)?;
        } else if usage.reading.is_some() {
            store.drop_samples(&address)?;
            store.put(&address, &ResourceUsage { reading: None, ..usage })?;
        }
    }
    Ok(())
}

/// Reports an agent that is over its limit, and stops it if `memory.action` says so.
fn handle_excess(context: &Context, measured: &Measurement) -> Result<()> {
    let agent = measured.agent;
    // The Deacon never stops itself, since nothing would then watch the other agents.
    let is_to_stop = context.config.settings.memory.action == MemoryAction::Stop
        && agent.address != DEACON
        && !agent.is_adopted()
        && !agent.paused;
    let reported = report_once(context, measured, is_to_stop);
    // The agent is stopped even if the report failed, in order to protect the machine.
    if is_to_stop { stop(context, measured).and(reported) } else { reported }
}

/// Writes the memory report and raises the alert, once for each run.
fn report_once(context: &Context, measured: &Measurement, is_to_stop: bool) -> Result<()> {
    let store = &context.store;
    let address = &measured.agent.address;
    let run = Some(measured.agent.run_name());
    if store.get_or_default::<ResourceUsage>(address)?.reported_run == run {
        return Ok(());
    }
    let report = MemoryReport::of(measured, &store.samples(address)?, is_to_stop);
    let path = context.town.report_folder().join(&report.file_name);
    let rig = Rig::of_agent(&context.config, address).filter(|_| !context.town.is_host());
    let report_location =
        match disk::write_durably(&path, format!("# {}\n\n{}", report.title, report.body).as_bytes()) {
            Ok(()) => format!("The report is {}", path.display()),
            Err(error) => format!("The report cannot be written ({error})"),
        };
    let filing_note =
        rig.map(|rig| format!(", and is being filed as an issue on {}", rig.repo())).unwrap_or_default();
    let fate = if is_to_stop {
        format!("It is being stopped; `gt start {address}` starts it again.")
    } else {
        "It keeps running.".into()
    };
    let advice = format!(
        "{fate} The usual cause is a leak, or a build or server that it left running.\n{report_location}{filing_note}."
    );
    let concern = Alert { condition: None, agent: Some(address), title: measured.describe_excess(), advice }
        .into_draft();
    let mark_reported = || {
        store.update(address, |usage: &mut ResourceUsage| {
            if std::mem::replace(&mut usage.reported_run, run.clone()) == run {
                return Ok(WriteOutcome::Skipped);
            }
            usage.reported_stop = is_to_stop;
            let details = json!({ "rss_bytes": measured.rss, "limit_bytes": measured.limit, "report": path });
            store.record_with("agent.memory_warning", Some(address), &concern.title, details)?;
            let unfiled =
                rig.map(|rig| UnfiledReport { rig: rig.name.into(), title: report.title, body: report.body });
            unfiled.map_or(Ok(()), |unfiled| store.put(address, &unfiled)).map(|()| WriteOutcome::Applied)
        })
    };
    notify::alert_once(context, &concern, mark_reported)
}

fn stop(context: &Context, measured: &Measurement) -> Result<()> {
    // If another process has the agent's lock, it is busy with the agent. The next cycle checks again.
    let Some(locked) = lock::try_acquire(context, &measured.agent.address, Duration::ZERO)? else {
        return Ok(());
    };
    let is_same_run = locked.living_run()?.is_some_and(|run| run.id.as_str() == measured.agent.run_name());
    if !is_same_run || context.town.is_paused(PauseScope::Town) {
        return Ok(());
    }
    let address = locked.address;
    manual::stop(&locked, &format!("the memory watch, as {}", measured.describe_excess()), leftovers::GRACE)?;
    // A second alert is needed if the first said that the agent keeps running. That happens when `memory.action` has
    // changed since, or a pause has ended.
    if !context.store.get_or_default::<ResourceUsage>(address)?.reported_stop {
        let title = format!("{address} has been stopped for using too much memory");
        let advice = format!("{}. `gt start {address}` starts it again.", measured.describe_excess());
        notify::alert(context, Alert { condition: None, agent: Some(address), title, advice })?;
    }
    Ok(())
}

impl Measurement<'_> {
    /// A sentence that gives the agent's memory use and its limit.
    fn describe_excess(&self) -> String {
        format!(
            "{} uses {} of memory, over its limit of {}",
            self.agent.address,
            ByteSize(self.rss),
            ByteSize(self.limit)
        )
    }
}
