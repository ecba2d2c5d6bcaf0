//! Each agent's use of the machine: sampled every cycle, and reported when its memory passes the limit.

mod report;

use std::cell::OnceCell;
use std::time::Duration;

use anyhow::{Context as _, Result};
use bytesize::ByteSize;
use serde_json::json;

use self::report::MemoryReport;
use crate::address::{DEACON, as_worker};
use crate::agent::lifecycle::{leftovers, manual};
use crate::agent::model::definition::settings_of;
use crate::agent::model::launched_as::AgentKind;
use crate::agent::model::lock;
use crate::agent::observe::observer::Observer;
use crate::agent::observe::snapshot::AgentSnapshot;
use crate::agent::observe::usage::{self, ResourceUsage, UsageReading};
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
    members: Vec<&'a ProcessInfo>,
    rss: u64,
    cpu_ms: u64,
    limit: u64,
}

pub fn measure(context: &Context, observer: &Observer, agents: &[AgentSnapshot]) -> Result<()> {
    let servers = OnceCell::new();
    let running = agents.iter().filter_map(|agent| Some((agent, agent.pid()?)));
    let measured = running.map(|(agent, pid)| {
        let process_tree = observer.process_tree()?;
        let mut members = process_tree.family(pid, agent.living_run().map(|run| run.id.as_str()));
        if agent.kind() == Some(AgentKind::Cli) {
            let servers = servers.get_or_init(|| shared_servers::servers(&context.town));
            let in_use = shared_servers::in_use(
                process_tree,
                &members.iter().map(|member| member.pid).collect(),
                servers,
            );
            members.retain(|member| !in_use.contains(&member.pid));
        }
        let own_limit =
            settings_of(&context.config, &agent.address).and_then(|settings| settings.memory_limit);
        Ok(Measurement {
            agent,
            rss: members.iter().map(|member| member.rss).sum(),
            cpu_ms: members.iter().map(|member| member.cpu_ms()).sum(),
            limit: own_limit.unwrap_or(context.config.settings.memory.limit).0,
            members,
        })
    });
    let mut measured = measured.collect::<Result<Vec<_>>>()?;
    // It has ended since it was seen.
    measured.retain(|it| !it.members.is_empty());
    context.store.atomically(|| keep_samples(context, &measured))?;
    // One agent's trouble must not leave the others unreported.
    let over = measured.iter().filter(|it| it.rss > it.limit);
    Vec::from_iter(over.map(|it| respond(context, it).context(it.agent.address.clone())))
        .into_iter()
        .collect()
}

fn keep_samples(context: &Context, measured: &[Measurement]) -> Result<()> {
    let store = &context.store;
    let now = clock::now();
    let mut usages = store.all::<ResourceUsage>()?;
    for Measurement { agent, rss, cpu_ms, .. } in measured {
        let mut usage = usages.remove(&agent.address).unwrap_or_default();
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
    for (address, usage) in usages {
        if address != DEACON && as_worker(&address).is_none() && !context.config.agents.contains_key(&address)
        {
            usage::forget(context, &address)?;
        } else if usage.reading.is_some() {
            store.drop_samples(&address)?;
            store.put(&address, &ResourceUsage { reading: None, ..usage })?;
        }
    }
    Ok(())
}

fn respond(context: &Context, measured: &Measurement) -> Result<()> {
    let agent = measured.agent;
    // Nothing would watch the others once the Deacon had stopped itself.
    let is_to_stop = context.config.settings.memory.action == MemoryAction::Stop
        && agent.address != DEACON
        && !agent.is_adopted()
        && !agent.paused;
    let reported = report_once(context, measured, is_to_stop);
    // The machine is saved even if the report could not be.
    if is_to_stop { stop(context, measured).and(reported) } else { reported }
}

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
    let whereabouts =
        match disk::write_durably(&path, format!("# {}\n\n{}", report.title, report.body).as_bytes()) {
            Ok(()) => format!("The report is {}", path.display()),
            Err(error) => format!("The report cannot be written ({error})"),
        };
    let also =
        rig.map(|rig| format!(", and is being filed as an issue on {}", rig.repo())).unwrap_or_default();
    let fate = if is_to_stop {
        format!("It is being stopped; `gt session start {address}` starts it.")
    } else {
        "It runs on.".into()
    };
    let advice = format!(
        "{fate} The usual cause is a leak, or a build or server that it left running.\n{whereabouts}{also}."
    );
    let concern =
        Alert { condition: None, agent: Some(address), title: measured.excess(), advice }.into_concern();
    let latch = || {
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
    notify::alert_once(context, &concern, latch)
}

fn stop(context: &Context, measured: &Measurement) -> Result<()> {
    // Whoever holds its lock is busy with it, and the next cycle looks again.
    let Some(locked) = lock::try_acquire(context, &measured.agent.address, Duration::ZERO)? else {
        return Ok(());
    };
    let is_same_run = locked.living_run()?.is_some_and(|run| run.id.as_str() == measured.agent.run_name());
    if !is_same_run || context.town.is_paused(PauseScope::Town) {
        return Ok(());
    }
    let address = locked.address;
    manual::stop(&locked, &format!("the memory watch, as {}", measured.excess()), leftovers::GRACE)?;
    // The action has changed, or a pause has ended, since the overseer heard that it runs on.
    if !context.store.get_or_default::<ResourceUsage>(address)?.reported_stop {
        let title = format!("{address} has been stopped for its memory");
        let advice = format!("{}. `gt session start {address}` starts it.", measured.excess());
        notify::alert(context, Alert { condition: None, agent: Some(address), title, advice })?;
    }
    Ok(())
}

impl Measurement<'_> {
    fn excess(&self) -> String {
        format!(
            "{} uses {} of memory, over its limit of {}",
            self.agent.address,
            ByteSize(self.rss),
            ByteSize(self.limit)
        )
    }
}
