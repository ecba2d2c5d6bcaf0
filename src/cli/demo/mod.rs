//! `gt demo`: a temporary town is really broken, and its own events tell how it recovers.

use std::fs;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Context as _, Result, ensure};
use nix::sys::signal::Signal;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

use super::events::describe;
use super::output::{self, say};
use crate::address::DEACON;
use crate::agent::model::lookup;
use crate::agent::observe::observer::Observer;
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

const SCENE_LIMIT: Duration = Duration::from_secs(30);
const TIME_TO_READ: Duration = Duration::from_secs(1);

pub fn run() -> Result<()> {
    let interrupted = Arc::new(AtomicBool::new(false));
    for signal in [SIGINT, SIGTERM, SIGHUP] {
        signal_hook::flag::register(signal, interrupted.clone())?;
    }
    let folder =
        tempfile::Builder::new().prefix("gt-demo-").tempdir().context("cannot make a temporary folder")?;
    let town = Town::create(folder.path())?.town;
    furnish(&town)?;

    let mut stage =
        DemoTown { context: Context::open(town.clone())?, interrupted, began: Instant::now(), last_event: 0 };
    let played = stage.play();
    let began = stage.began;
    drop(stage);
    control::shut_down(&town, true, output::warn)?;
    folder.close().context("cannot remove the demo's town")?;
    played?;
    say!(
        "\nEverything recovered, in {}. The demo's town and its processes are gone.",
        text::span(began.elapsed())
    );
    say!("`gt up` starts a town of your own.");
    Ok(())
}

fn furnish(town: &Town) -> Result<()> {
    fs::write(town.config_file(), include_str!("town.toml"))?;
    fs::write(town.root().join("agent.sh"), include_str!("agent.sh"))?;
    let patrol = [PatrolStep::EMBEDDED, include_str!("extra_steps.toml")].concat();
    Ok(disk::write_by_rename(&crate::formula::override_path::<PatrolStep>(town), patrol.as_bytes())?)
}

struct DemoTown {
    context: Context,
    interrupted: Arc<AtomicBool>,
    began: Instant,
    last_event: i64,
}

impl DemoTown {
    fn play(&mut self) -> Result<()> {
        say!("A temporary town at {}, with thresholds of seconds.", self.context.town.root().display());
        say!("Each timed line is a real event, as `gt events` would show it.");
        self.start_up()?;

        self.scene("builder crashes. The daemon keeps its last words and restarts it.");
        self.misbehave("agents/builder/crash", "builder")?;

        self.scene("tester hangs. A step in the Deacon's patrol pings it, and kills it after two misses.");
        self.misbehave("agents/tester/hang", "tester")?;

        self.scene("The Deacon hangs. Boot sees its heartbeat go stale, and in the end replaces it.");
        self.misbehave("deacon/hang", DEACON)?;

        self.scene("The Deacon is killed with SIGKILL. The daemon does not wait for a tick.");
        let deacon = self.process_of(DEACON)?;
        deacon.signal(Signal::SIGKILL);
        self.await_successor(DEACON, deacon)?;

        self.hand_off()?;
        self.kill_daemon()
    }

    fn start_up(&mut self) -> Result<()> {
        self.scene("The daemon starts the Deacon and two agents.");
        control::start(&self.context.town, output::warn)?;
        self.narrate_until("the town to start", |stage| {
            stage.processes().is_ok() && heartbeat::read(&stage.context.town).is_some()
        })
    }

    fn hand_off(&mut self) -> Result<()> {
        self.scene("builder hands off to a fresh run of itself.");
        self.misbehave("agents/builder/handoff", "builder")?;
        let received = self.context.town.root().join("agents/builder/received");
        let note = || {
            fs::read_to_string(&received)
                .ok()?
                .lines()
                .find(|line| line.starts_with("Carry on"))
                .map(String::from)
        };
        self.narrate_until("the successor to read its handoff", |_| note().is_some())?;
        say!("         Its successor read: {}", note().unwrap_or_default());
        Ok(())
    }

    fn kill_daemon(&mut self) -> Result<()> {
        self.scene("The daemon is killed with SIGKILL. The next one adopts the agents as they are.");
        let before = self.processes()?;
        control::stop(&self.context.town, true, output::warn)?;
        control::start(&self.context.town, output::warn)?;
        self.narrate_until("the new daemon", |stage| {
            stage.context.town.daemon_state().is_some_and(|daemon| daemon.ready)
        })?;
        ensure!(self.processes()? == before, "an agent was restarted along with the daemon");
        Ok(())
    }

    fn scene(&mut self, what: &str) {
        std::thread::sleep(TIME_TO_READ);
        self.narrate();
        output::raw_line(format!("\n{}", output::paint(what, Tone::Doubtful)));
    }

    fn misbehave(&mut self, flag_file: &str, address: &str) -> Result<()> {
        let before = self.process_of(address)?;
        fs::write(self.context.town.root().join(flag_file), "")?;
        self.await_successor(address, before)
    }

    fn await_successor(&mut self, address: &str, before: ProcessId) -> Result<()> {
        self.narrate_until(&format!("a new {address}"), |stage| {
            stage.process_of(address).is_ok_and(|now| now != before)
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

    fn narrate_until(&mut self, awaited: &str, has_happened: impl Fn(&DemoTown) -> bool) -> Result<()> {
        let is_interrupted =
            |stage: &DemoTown| stage.interrupted.load(Ordering::Relaxed) || output::is_closed();
        let is_over = clock::wait_until(SCENE_LIMIT, || {
            let is_over = has_happened(self) || is_interrupted(self);
            self.narrate();
            is_over
        });
        ensure!(!is_interrupted(self), "the demo was interrupted; its town has been removed");
        ensure!(is_over, "the demo waited {} for {awaited} in vain", text::span(SCENE_LIMIT));
        Ok(())
    }

    fn narrate(&mut self) {
        for event in self.context.store.events(None, self.last_event, u32::MAX).unwrap_or_default() {
            self.last_event = event.id;
            let last_words =
                event.details.get("last_lines").and_then(|lines| lines.as_array()?.last()?.as_str());
            let last_words = last_words
                .filter(|_| event.kind == "agent.exited")
                .map(|line| format!("; last line: {line:?}"));
            say!(
                "  {:4.1}s  {}{}",
                self.began.elapsed().as_secs_f32(),
                describe(&event),
                last_words.unwrap_or_default()
            );
        }
    }
}
