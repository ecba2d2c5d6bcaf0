//! `gt demo`, which breaks a temporary town in several real ways and prints the town's own events as it recovers.

use std::fs;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Context as _, Result, ensure};
use nix::sys::signal::Signal;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

use super::events::describe;
use crate::address::DEACON;
use crate::agent::model::lookup;
use crate::agent::observe::observer::Observer;
use crate::cli::output::{self, say};
use crate::context::Context;
use crate::daemon::control;
use crate::deacon::heartbeat;
use crate::deacon::steps::PatrolStep;
use crate::formula::Builtin;
use crate::os::process::ProcessId;
use crate::os::{clock, disk};
use crate::overview::Tone;
use crate::text;
use crate::town::Town;

/// How long the demo waits for the town to recover from one fault.
const SCENE_LIMIT: Duration = Duration::from_secs(30);
/// The pause before each scene, which gives the user time to read.
const TIME_TO_READ: Duration = Duration::from_secs(1);

pub fn run() -> Result<()> {
    let interrupted = Arc::new(AtomicBool::new(false));
    for signal in [SIGINT, SIGTERM, SIGHUP] {
        signal_hook::flag::register(signal, interrupted.clone())?;
    }
    let folder =
        tempfile::Builder::new().prefix("gt-demo-").tempdir().context("cannot make a temporary folder")?;
    let town = Town::create(folder.path())?.town;
    write_demo_files(&town)?;

    let mut demo =
        DemoTown { context: Context::open(town.clone())?, interrupted, began: Instant::now(), last_event: 0 };
    let result = demo.run_scenes();
    let began = demo.began;
    drop(demo);
    control::shut_down(&town, true, output::warn)?;
    folder.close().context("cannot remove the demo's town")?;
    result?;
    say!(
        "\nEverything recovered, in {}. The demo's town and its processes are gone.",
        text::duration_text(began.elapsed())
    );
    say!("`gt up` starts a town of your own.");
    Ok(())
}

/// Writes the demo's config, its agent script and its patrol formula into the town.
fn write_demo_files(town: &Town) -> Result<()> {
    fs::write(town.config_file(), include_str!("town.toml"))?;
    fs::write(town.root().join("agent.sh"), include_str!("agent.sh"))?;
    let patrol = [PatrolStep::EMBEDDED, include_str!("extra_steps.toml")].concat();
    Ok(disk::write_by_rename(&crate::formula::override_path::<PatrolStep>(town), patrol.as_bytes())?)
}

/// The running demo and its temporary town.
struct DemoTown {
    context: Context,
    /// Set when the demo receives SIGINT, SIGTERM or SIGHUP.
    interrupted: Arc<AtomicBool>,
    began: Instant,
    /// The id of the last event that was printed.
    last_event: i64,
}

impl DemoTown {
    fn run_scenes(&mut self) -> Result<()> {
        say!(
            "A temporary town at {}, with its timeouts shortened to seconds.",
            self.context.town.root().display()
        );
        say!("Each timed line is a real event, as `gt events` would show it.");
        self.start_up()?;

        self.begin_scene("The agent builder crashes. The daemon records its last output and restarts it.");
        self.trigger("agents/builder/crash", "builder")?;

        self.begin_scene("The agent tester hangs. The Deacon pings it, and kills it after two missed pings.");
        self.trigger("agents/tester/hang", "tester")?;

        self.begin_scene(
            "The Deacon hangs. Boot, a periodic check, sees that its heartbeat has stopped and restarts it.",
        );
        self.trigger("deacon/hang", DEACON)?;

        self.begin_scene("The Deacon is killed with SIGKILL. The daemon restarts it at once.");
        let deacon = self.process_of(DEACON)?;
        deacon.signal(Signal::SIGKILL);
        self.wait_for_replacement(DEACON, deacon)?;

        self.hand_off()?;
        self.kill_daemon()
    }

    fn start_up(&mut self) -> Result<()> {
        self.begin_scene(
            "The daemon starts two agents, and the Deacon, which is the process that watches them.",
        );
        control::start(&self.context.town, output::warn)?;
        self.print_events_until("the town to start", |demo| {
            demo.processes().is_ok() && heartbeat::read(&demo.context.town).is_some()
        })
    }

    fn hand_off(&mut self) -> Result<()> {
        self.begin_scene("The agent builder hands off: it leaves notes and is replaced by a fresh run.");
        self.trigger("agents/builder/handoff", "builder")?;
        let received = self.context.town.root().join("agents/builder/received");
        let note = || {
            fs::read_to_string(&received)
                .ok()?
                .lines()
                .find(|line| line.starts_with("Carry on"))
                .map(String::from)
        };
        self.print_events_until("the new run to read its handoff", |_| note().is_some())?;
        say!("         The new run read: {}", note().unwrap_or_default());
        Ok(())
    }

    fn kill_daemon(&mut self) -> Result<()> {
        self.begin_scene("The daemon is killed with SIGKILL. The next daemon takes over the running agents.");
        let before = self.processes()?;
        control::stop(&self.context.town, true, output::warn)?;
        control::start(&self.context.town, output::warn)?;
        self.print_events_until("the new daemon", |demo| {
            demo.context.town.daemon_state().is_some_and(|daemon| daemon.ready)
        })?;
        ensure!(self.processes()? == before, "an agent was restarted along with the daemon");
        Ok(())
    }

    /// Prints the remaining events of the previous scene, and then the heading of the next.
    fn begin_scene(&mut self, what: &str) {
        std::thread::sleep(TIME_TO_READ);
        self.print_new_events();
        output::raw_line(format!("\n{}", output::paint(what, Tone::Doubtful)));
    }

    /// Creates the file that makes an agent crash, hang or hand off, and waits until the agent is replaced.
    fn trigger(&mut self, flag_file: &str, address: &str) -> Result<()> {
        let before = self.process_of(address)?;
        fs::write(self.context.town.root().join(flag_file), "")?;
        self.wait_for_replacement(address, before)
    }

    fn wait_for_replacement(&mut self, address: &str, before: ProcessId) -> Result<()> {
        self.print_events_until(&format!("a new {address}"), |demo| {
            demo.process_of(address).is_ok_and(|now| now != before)
        })
    }

    fn process_of(&self, address: &str) -> Result<ProcessId> {
        let agent = Observer::new(&self.context).without_tmux().at(address)?;
        agent
            .living_run()
            .map(|run| run.location.process)
            .with_context(|| format!("{address} is not running"))
    }

    fn processes(&self) -> Result<Vec<ProcessId>> {
        lookup::supervised(&self.context)?.iter().map(|address| self.process_of(address)).collect()
    }

    /// Prints new events until `has_happened` returns true. Fails on a timeout or an interruption.
    fn print_events_until(&mut self, awaited: &str, has_happened: impl Fn(&DemoTown) -> bool) -> Result<()> {
        let is_interrupted =
            |demo: &DemoTown| demo.interrupted.load(Ordering::Relaxed) || output::is_closed();
        let is_over = clock::wait_until(SCENE_LIMIT, || {
            let is_over = has_happened(self) || is_interrupted(self);
            self.print_new_events();
            is_over
        });
        ensure!(!is_interrupted(self), "the demo was interrupted; its town has been removed");
        ensure!(
            is_over,
            "the demo timed out after waiting {} for {awaited}",
            text::duration_text(SCENE_LIMIT)
        );
        Ok(())
    }

    fn print_new_events(&mut self) {
        for event in self.context.store.events(None, self.last_event, u32::MAX).unwrap_or_default() {
            self.last_event = event.id;
            let last_line = event
                .last_lines()
                .pop()
                .filter(|_| event.kind == "agent.exited")
                .map(|line| format!("; last line: {line:?}"));
            say!(
                "  {:4.1}s  {}{}",
                self.began.elapsed().as_secs_f32(),
                describe(&event),
                last_line.unwrap_or_default()
            );
        }
    }
}
