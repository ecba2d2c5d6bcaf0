//! Builds a host's heartbeat: its resources and, for each of the town's rigs, whether it would take a job or why not.

use std::collections::BTreeMap;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use anyhow::{Context as _, Result, bail, ensure};

use super::Host;
use super::attempt::checkout;
use crate::agent::lifecycle::program;
use crate::context::Context;
use crate::fleet::wire::{HostHeartbeat, NO_FREE_SLOT, RigRequirements};
use crate::os::{environment, free_space};
use crate::rig::Rig;
use crate::runtime::Runtime;
use crate::text;
use crate::town::pause::PauseScope;
use crate::worker::step::{requirements, trial};

const LIST_RUNTIMES_EVERY: Duration = Duration::from_secs(60);

/// The cached results of the slower checks behind a heartbeat.
#[derive(Default)]
pub struct HostReadiness {
    /// The state of each rig's clone, by the rig's name.
    clones: BTreeMap<String, CloneState>,
    /// A fingerprint of the settings with which each rig's clone was last probed.
    probed_settings: BTreeMap<String, String>,
    runtimes: Option<InstalledRuntimes>,
}

/// The names of the installed agent CLIs, cached for `LIST_RUNTIMES_EVERY`.
struct InstalledRuntimes {
    listed_at: Instant,
    names: Vec<String>,
}

enum CloneState {
    /// A thread is testing that the host can fetch, push and run the rig's commands. The text is the previous problem, if there was one.
    Probing(JoinHandle<Result<()>>, Option<String>),
    Ready,
    /// The host declines the rig's jobs until this time, and then probes again.
    BackingOff {
        why: String,
        until: Instant,
    },
}

impl HostReadiness {
    /// Declines a rig's jobs for a while after a fault. A host that fails at once would otherwise be the first to ask
    /// again, and would use up every job's attempts.
    pub fn back_off(&mut self, rig: &str, why: &str, length: Duration) {
        let why = format!("its last job ended in a fault: {why}");
        self.clones.insert(rig.into(), CloneState::BackingOff { why, until: Instant::now() + length });
    }

    pub fn is_making_first_clone(&self) -> bool {
        self.clones.values().any(|state| matches!(state, CloneState::Probing(_, None)))
    }

    /// Stores the results of the finished probes, and returns true if there were any.
    pub fn collect_probes(&mut self, retry_in: Duration) -> bool {
        let has_ended = |_: &String, state: &mut CloneState| match state {
            CloneState::Probing(probe, _) => probe.is_finished(),
            CloneState::Ready | CloneState::BackingOff { .. } => false,
        };
        let ended = Vec::from_iter(self.clones.extract_if(.., has_ended));
        let has_any = !ended.is_empty();
        for (rig, state) in ended {
            let CloneState::Probing(probe, _) = state else { continue };
            let failure = probe.join().map_or(Some("the test of the clone panicked".into()), |outcome| {
                outcome.err().map(|error| format!("{error:#}"))
            });
            let backing_off = |why| CloneState::BackingOff { why, until: Instant::now() + retry_in };
            self.clones.insert(rig, failure.map_or(CloneState::Ready, backing_off));
        }
        has_any
    }

    /// Fails with the reason unless the rig's clone is ready. Starts a probe if one is due.
    fn check_clone(&mut self, context: &Context, rig: &str, base: &str) -> Result<()> {
        let settings = trial::settings_fingerprint(context, Rig::find(&context.config, rig)?, base)?;
        if !matches!(self.clones.get(rig), Some(CloneState::Probing(..)))
            && self.probed_settings.insert(rig.into(), settings.clone()) != Some(settings)
        {
            self.clones.remove(rig);
        }
        let problem = match self.clones.get(rig) {
            Some(CloneState::Ready) => return Ok(()),
            Some(CloneState::Probing(_, problem)) => problem.clone(),
            Some(CloneState::BackingOff { why, until }) if Instant::now() < *until => Some(why.clone()),
            known => {
                let problem = if let Some(CloneState::BackingOff { why, .. }) = known {
                    Some(why.clone())
                } else {
                    None
                };
                let town = context.town.clone();
                let config = context.config.clone();
                let name = rig.to_owned();
                let base = base.to_owned();
                let probe = std::thread::spawn(move || {
                    let context = Context::with_config(town, config)?;
                    checkout::probe(&context, Rig::find(&context.config, &name)?, &base)
                });
                self.clones.insert(rig.into(), CloneState::Probing(probe, problem.clone()));
                problem
            }
        };
        bail!(problem.unwrap_or("it is fetching the repository and trying it".into()))
    }

    /// Returns the names of the agent CLIs that are installed.
    fn runtimes(&mut self, Context { town, .. }: &Context) -> Vec<String> {
        self.runtimes.take_if(|cached| cached.listed_at.elapsed() > LIST_RUNTIMES_EVERY);
        let list = || {
            let path = environment::path_with_own_folder(None);
            let is_installed = |it: &Runtime| {
                program::find_program(std::slice::from_ref(&it.program), town.root(), &path).is_ok()
            };
            InstalledRuntimes {
                listed_at: Instant::now(),
                names: Runtime::all(town).filter(is_installed).map(|runtime| runtime.name).collect(),
            }
        };
        self.runtimes.get_or_insert_with(list).names.clone()
    }
}

/// Builds the heartbeat that describes the host now.
pub(super) fn build_heartbeat(host: &mut Host) -> HostHeartbeat {
    let Host { context, options, membership, orders, jobs, readiness, drains_until, .. } = host;
    let mut heartbeat = HostHeartbeat {
        name: membership.name.clone(),
        version: env!("CARGO_PKG_VERSION").into(),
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
    for (name, required) in orders.iter().flat_map(|orders| &orders.rigs) {
        let mut check = || {
            ensure!(!heartbeat.draining, "it is draining");
            ensure!(!context.town.is_paused(PauseScope::Town), "it is paused");
            ensure!(context.town.daemon_runs(), "its daemon is not running");
            let rig = matching_rig(context, name, required)?;
            requirements::check_programs(context, rig, context.town.root())?;
            requirements::check_free_resources(&context.town, rig)?;
            readiness.check_clone(context, name, &required.base)?;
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
    let [own, needed] = [worker.runtime.cli(), required.runtime.as_deref()]
        .map(|runtime| runtime.unwrap_or("a plain command"));
    ensure!(own == needed, "the jobs need {needed}, and its worker is {own}");
    ensure!(
        rig.settings.verify.is_some() || !required.verifies,
        "the town verifies the work, but this host's [rigs.{name}] has no `verify`"
    );
    Ok(rig)
}
