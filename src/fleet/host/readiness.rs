//! Builds a host's heartbeat: its resources and, for each of the town's rigs, whether it would take a job or why not.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use anyhow::{Context as _, Result, bail, ensure};

use super::Host;
use super::jobs::JobEnd;
use super::rig_health::{RigHealth, TrialEnd};
use crate::agent::lifecycle::program;
use crate::context::Context;
use crate::fleet::wire::{self, HostHeartbeat, NO_FREE_SLOT, PROTOCOL, RigRequirements};
use crate::os::free_space;
use crate::rig::Rig;
use crate::runtime::outline::RuntimeOutline;
use crate::town::pause::PauseScope;
use crate::worker::model::attempt_report::SetbackKind;
use crate::worker::step::checks::WorkerChecks;
use crate::worker::step::requirements;
use crate::{notify, text};

const LIST_RUNTIMES_EVERY: Duration = Duration::from_secs(60);

/// The cached results of the slower checks behind a heartbeat.
pub struct HostReadiness {
    /// The host's fitness for each rig, by the rig's name.
    rigs: BTreeMap<String, RigHealth>,
    /// The host's generation, as in its heartbeat.
    generation: String,
    runtimes: Option<InstalledRuntimes>,
}

/// The names of the installed agent CLIs, cached for `LIST_RUNTIMES_EVERY`.
struct InstalledRuntimes {
    listed_at: Instant,
    names: Vec<String>,
}

impl HostReadiness {
    pub fn new() -> HostReadiness {
        HostReadiness { rigs: BTreeMap::new(), generation: text::random_id(), runtimes: None }
    }

    /// Notes how a job has ended. After a setback the host stays away for a while, and tells the overseer if somebody must
    /// mend it.
    pub fn note_job_end(&mut self, context: &Context, end: &JobEnd, heartbeat: Duration) -> Result<()> {
        let JobEnd { rig, setback, has_finished } = end;
        let condition = format!("quarantine:{rig}");
        let Some(setback) = setback else {
            if *has_finished {
                self.rigs.entry(rig.clone()).or_default().note_success();
                notify::resolve(context, &condition)?;
            }
            return Ok(());
        };
        let is_of_account = matches!(setback.kind, SetbackKind::UsageLimit(_) | SetbackKind::Login);
        self.rigs.entry(rig.clone()).or_default();
        for (name, health) in &mut self.rigs {
            if name == rig || (is_of_account && share_a_cli(context, name, rig)) {
                health.note_setback(setback, heartbeat);
            }
        }
        if !matches!(setback.kind, SetbackKind::Fault | SetbackKind::Login) {
            return Ok(());
        }
        let quoted = String::from_iter(setback.last_lines.iter().map(|line| format!("\n| {line}")));
        let advice = format!(
            "It gave a step back, as {}.{quoted}\nThat cost the worker no attempt. The host is quarantined for a time \
             that doubles with each such fault.",
            setback.why
        );
        notify::track(context, &condition, Some((format!("the host could not do a step of {rig}"), advice)))
    }

    /// Gives the host a fresh start after an edit of its config, which may have mended it.
    pub fn note_edit(&mut self) {
        self.generation = text::random_id();
        self.rigs.values_mut().for_each(RigHealth::lift_quarantine);
    }

    /// Whether the host has finished its last job of the rig.
    pub fn is_proven(&self, rig: &str) -> bool {
        self.rigs.get(rig).is_some_and(|health| health.is_proven)
    }

    pub fn is_on_hopeful_trial(&self) -> bool {
        self.rigs.values().any(RigHealth::is_on_hopeful_trial)
    }

    /// Stores the results of the trials that have ended, and returns true if there were any.
    pub fn collect_trials(&mut self) -> bool {
        let ended = Vec::from_iter(self.rigs.values_mut().filter_map(RigHealth::collect_trial));
        if ended.contains(&TrialEnd::Recovered) {
            self.generation = text::random_id();
        }
        !ended.is_empty()
    }

    /// Returns the names of the agent CLIs that are installed.
    fn runtimes(&mut self, Context { town, .. }: &Context) -> Vec<String> {
        self.runtimes.take_if(|cached| cached.listed_at.elapsed() > LIST_RUNTIMES_EVERY);
        let list = || {
            let path = town.own_search_path();
            let is_installed = |it: &RuntimeOutline| {
                program::find_program(std::slice::from_ref(&it.program), town.root(), &path).is_ok()
            };
            InstalledRuntimes {
                listed_at: Instant::now(),
                names: RuntimeOutline::all(town).filter(is_installed).map(|runtime| runtime.name).collect(),
            }
        };
        self.runtimes.get_or_insert_with(list).names.clone()
    }
}

/// Builds the heartbeat that describes the host now.
pub(super) fn build_heartbeat(host: &mut Host) -> HostHeartbeat {
    let interval = host.heartbeat_interval();
    let Host { context, options, membership, orders, jobs, readiness, drains_until, .. } = host;
    let mut heartbeat = HostHeartbeat {
        name: membership.name.clone(),
        version: env!("CARGO_PKG_VERSION").into(),
        protocol: PROTOCOL,
        generation: readiness.generation.clone(),
        ephemeral: options.is_ephemeral,
        draining: drains_until.is_some(),
        runtimes: readiness.runtimes(context),
        slots: options.slots,
        free_slots: options.slots.saturating_sub(jobs.running()),
        free_memory_bytes: free_space::free_memory().unwrap_or(0),
        free_disk_bytes: free_space::free_disk(context.town.root()).unwrap_or(0),
        jobs: jobs.describe(context),
        ..HostHeartbeat::default()
    };
    let Some(orders) = orders else { return heartbeat };
    let account_problems = jobs.account_problems(context);
    for (name, required) in &orders.rigs {
        let mut check = || {
            if let Some(why) = wire::protocol_mismatch(PROTOCOL, orders.protocol) {
                bail!(why);
            }
            ensure!(!heartbeat.draining, "it is draining");
            ensure!(!context.town.is_paused(PauseScope::Town), "it is paused");
            ensure!(context.town.daemon_runs(), "its daemon is not running");
            let rig = matching_rig(context, name, required)?;
            requirements::check_programs(context, rig, context.town.root())?;
            requirements::check_free_resources(&context.town, rig)?;
            if let Some((_, why)) =
                account_problems.iter().find(|(other, _)| share_a_cli(context, name, other))
            {
                bail!("{why}");
            }
            readiness.rigs.entry(name.clone()).or_default().check(context, rig, &required.base, interval)?;
            // This check comes last, so that the town can recognise a host that is only busy.
            ensure!(heartbeat.free_slots > 0, NO_FREE_SLOT);
            Ok(())
        };
        match check() {
            Ok(()) => drop(heartbeat.takes.insert(name.clone())),
            Err(why) => {
                drop(heartbeat.declines.insert(name.clone(), text::shorten(&format!("{why:#}"), 600)))
            }
        }
    }
    heartbeat
}

/// Returns the host's own rig of this name, if it meets the town's requirements. A job only names its rig, and every
/// command that is run for the job comes from the host's own table.
fn matching_rig<'a>(context: &'a Context, name: &str, required: &RigRequirements) -> Result<Rig<'a>> {
    let rig =
        Rig::named(&context.config, name).with_context(|| format!("its town.toml has no [rigs.{name}]"))?;
    ensure!(
        rig.repo_key() == required.repo_key,
        "its [rigs.{name}] has another repo or api_url than the town's, which is {}",
        required.repo
    );
    let worker = rig
        .settings
        .worker()
        .with_context(|| format!("its town.toml has no [rigs.{name}.worker] with a runtime or a command"))?;
    let [own, needed] = [worker.runtime.cli(), required.agent_cli.as_deref()]
        .map(|runtime| runtime.unwrap_or("a plain command"));
    ensure!(own == needed, "the jobs need {needed}, and its worker is {own}");
    match WorkerChecks::of(&context.town, rig)?.difference_from(&required.checks) {
        Some(difference) => bail!(difference),
        None => Ok(rig),
    }
}

/// Whether the workers of two rigs run the same agent CLI, and so have the same login and usage limit.
fn share_a_cli(context: &Context, one: &str, other: &str) -> bool {
    let cli_of = |name| Rig::named(&context.config, name)?.settings.worker()?.runtime.cli();
    one == other || cli_of(one).is_some_and(|cli| cli_of(other) == Some(cli))
}
