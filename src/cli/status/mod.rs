//! `gt status`.

mod json;

use std::collections::{BTreeMap, HashMap};
use std::io::IsTerminal;
use std::time::Duration;

use anyhow::Result;
use bytesize::ByteSize;
use clap::Args;

pub use self::json::{agent_json, role_of};
use super::input::Json;
use super::output::{self, Cell, Tone, ago, cell, or_dash, say, toned};
use super::worker::{self, Shown};
use super::{Place, rig};
use crate::agent::address::{DEACON, OVERSEER};
use crate::agent::observe::{Look, Sighting};
use crate::agent::resources::Gauge;
use crate::agent::state::State;
use crate::boot::status::BootStatus;
use crate::context::Context;
use crate::deacon::pulse::Pulse;
use crate::host::clock;
use crate::rig::standing::Standing;
use crate::store::escalations::{Escalation, ID_PREFIX};
use crate::text;
use crate::town::daemon_state::DaemonState;
use crate::town::pause::Scope;

const ESCALATIONS_SHOWN: usize = 5;
const ENDED_WORKERS_SHOWN_FOR: Duration = Duration::from_secs(24 * 3600);

#[derive(Args)]
pub struct Status {
    /// Keep it up to date
    #[arg(short, long)]
    watch: bool,
    /// Seconds between updates, with --watch
    #[arg(short = 'n', long, default_value_t = 2, value_parser = clap::value_parser!(u32).range(1..))]
    interval: u32,
    /// Also show where the town's socket and log are
    #[arg(short, long)]
    verbose: bool,
    /// Gas Town's flag; status is always fast
    #[arg(long, hide = true)]
    fast: bool,
    #[command(flatten)]
    format: Json,
}

struct Picture<'a> {
    context: &'a Context,
    daemon: Option<DaemonState>,
    boot: Option<BootStatus>,
    pulse: Option<Pulse>,
    agents: Vec<Sighting>,
    unread: HashMap<String, u32>,
    gauges: BTreeMap<String, Gauge>,
    rigs: Vec<Standing<'a>>,
    /// Those under way, those that need a person, and those that ended within a day.
    workers: Vec<Shown>,
    escalations: Vec<Escalation>,
}

pub fn run(args: Status, place: &Place) -> Result<()> {
    loop {
        let context = place.context()?;
        let picture = Picture::take(&context)?;
        if args.format.json {
            output::json(&picture.to_json())?;
        } else {
            if args.watch && std::io::stdout().is_terminal() {
                output::raw_line("\x1b[H\x1b[2J");
            }
            picture.print(args.verbose);
        }
        if !args.watch || output::is_closed() {
            return Ok(());
        }
        std::thread::sleep(Duration::from_secs(args.interval.into()));
    }
}

pub fn print(context: &Context) -> Result<()> {
    Picture::take(context).map(|picture| picture.print(false))
}

pub fn state_cell(agent: &Sighting) -> Cell {
    let tone = match agent.state() {
        State::Running | State::Working | State::Idle | State::Draft => Tone::Good,
        State::Exited if agent.is_at_rest() => Tone::Plain,
        State::Stopped => Tone::Plain,
        State::Starting | State::Unknown | State::RateLimited | State::ApiError | State::ContextFull => {
            Tone::Doubtful
        }
        State::Exited | State::Held | State::Stalled | State::Looping => Tone::Bad,
        State::Approval | State::Dialog | State::AuthError => Tone::Bad,
    };
    toned(agent.state(), tone)
}

impl<'a> Picture<'a> {
    fn take(context: &'a Context) -> Result<Picture<'a>> {
        let agents = Look::new(context).closely()?;
        let pulse = agents.first().map(|deacon| Pulse::read(context, deacon)).transpose()?.flatten();
        let mut escalations = context.store.escalations(false)?;
        escalations.retain(|escalation| escalation.status == "open");
        let mut workers = Shown::all(context)?;
        workers.retain(|shown @ Shown { job, .. }| {
            let is_recent = clock::now().wall_since(job.worker.since.wall) < ENDED_WORKERS_SHOWN_FOR;
            is_recent || !job.worker.status.is_final() || shown.needs_person()
        });
        let (daemon, boot) = (context.town.daemon_state(), BootStatus::read(&context.town));
        Ok(Picture {
            context,
            daemon,
            boot,
            pulse,
            agents,
            unread: context.store.unread_counts()?,
            gauges: context.store.all()?,
            rigs: Standing::of_all(context)?,
            workers,
            escalations,
        })
    }

    fn unread_by_overseer(&self) -> u32 {
        self.unread.get(OVERSEER).copied().unwrap_or(0)
    }

    fn print(&self, verbose: bool) {
        let town = &self.context.town;
        match self.context.degraded_because() {
            Some(why) => {
                say!("Town {}, degraded ({why}): agents have log files, not terminals", town.root().display())
            }
            None => say!("Town {}", town.root().display()),
        }
        for line in self.needs_attention() {
            output::raw_line(output::paint(&format!("! {}", text::one_line(&line)), Tone::Doubtful));
        }
        say!("");
        output::table(&[], self.chain());
        say!("");
        self.print_agents();
        if !self.rigs.is_empty() {
            say!("");
            rig::print_table(&self.rigs);
        }
        if !self.workers.is_empty() {
            say!("");
            worker::print_table(self.context, self.workers.iter());
        }
        for notice in self.context.config.notices() {
            say!("Note: {notice}.");
        }
        if verbose {
            say!(
                "\ntmux socket: {}\ndaemon log:  {}",
                town.tmux().socket.display(),
                town.daemon_log().display()
            );
        }
    }

    fn needs_attention(&self) -> Vec<String> {
        let mut lines = Vec::new();
        for (scope, who, way_out) in
            [(Scope::Town, "The town", "gt resume"), (Scope::Deacon, "The Deacon", "gt deacon resume")]
        {
            if let Some(pause) = self.context.town.pause(scope) {
                let reason = pause.reason.map(|reason| format!(" ({reason})")).unwrap_or_default();
                lines.push(format!("{who} is paused{reason}; `{way_out}` ends that"));
            }
        }
        if self
            .daemon
            .as_ref()
            .is_some_and(|daemon| daemon.is_overdue(self.context.config.settings.daemon.tick, clock::now()))
        {
            lines.push("The daemon has stopped ticking; `gt daemon stop` and `gt up` replace it".into());
        }
        lines.extend(self.context.config.problem.clone());
        lines.extend(self.pulse.as_ref().and_then(|pulse| pulse.problem.clone()));
        let shown = self.escalations.iter().rev().take(ESCALATIONS_SHOWN);
        lines.extend(shown.map(|it| {
            format!("{ID_PREFIX}{}, {}: {}", it.id, ago(it.time), text::shorten(&it.concern.title, 100))
        }));
        if self.escalations.len() > ESCALATIONS_SHOWN {
            lines.push(format!(
                "and {} more in `gt escalate list`",
                self.escalations.len() - ESCALATIONS_SHOWN
            ));
        }
        if self.unread_by_overseer() > 0 {
            lines.push(format!(
                "You have {}: `gt mail inbox`",
                text::count(self.unread_by_overseer() as usize, "unread message")
            ));
        }
        lines
    }

    fn chain(&self) -> Vec<Vec<Cell>> {
        let daemon = match &self.daemon {
            Some(daemon) => {
                let tick = text::span(self.context.config.settings.daemon.tick);
                let detail = format!(
                    "pid {}, ticks every {tick}, last {}",
                    daemon.process.pid,
                    or_dash(daemon.last_tick.map(|tick| ago(tick.wall)))
                );
                [toned("running", Tone::Good), cell(detail)]
            }
            None => [toned("stopped", Tone::Bad), cell("nothing is restarted; `gt up` starts it")],
        };
        let boot = match &self.boot {
            Some(boot) => {
                let state =
                    if boot.has_failed() { toned("failed", Tone::Bad) } else { toned("ran", Tone::Good) };
                [
                    state,
                    cell(format!("{}, chose {}: {}", ago(boot.completed_at), boot.last_action, boot.reason)),
                ]
            }
            None => [cell("-"), cell("has not run yet")],
        };
        let deacon = self.agents.first().map(|deacon| [state_cell(deacon), cell(self.about_deacon(deacon))]);
        let tiers = ["daemon", "boot", DEACON].into_iter().zip([daemon, boot].into_iter().chain(deacon));
        tiers.map(|(name, cells)| std::iter::once(cell(name)).chain(cells).collect()).collect()
    }

    fn about_deacon(&self, deacon: &Sighting) -> String {
        let mut facts =
            Vec::from_iter(deacon.living_run().map(|run| format!("pid {}", run.seat.process.pid)));
        facts.push(match &self.pulse {
            Some(pulse) if deacon.living_run().is_some() => {
                format!("cycle {}, beat {} ({})", pulse.cycle, ago(pulse.timestamp), pulse.freshness())
            }
            Some(pulse) => format!("last beat {}", ago(pulse.timestamp)),
            None => "no beat yet".into(),
        });
        facts.extend(
            (deacon.record.restarts.count > 0)
                .then(|| text::count(deacon.record.restarts.count as usize, "restart")),
        );
        facts.extend(deacon.note());
        facts.join(", ")
    }

    fn print_agents(&self) {
        if self.agents.len() <= 1 {
            return say!(
                "No agents yet. Add one with `gt agent add NAME --runtime claude`, or try `gt demo`."
            );
        }
        let now = clock::now();
        let rows = self.agents.iter().skip(1).map(|agent| {
            let run = agent.living_run();
            let sample = self.gauges.get(&agent.address).and_then(|gauge| gauge.latest(agent));
            vec![
                cell(&agent.address),
                state_cell(agent),
                cell(or_dash(agent.pid())),
                cell(or_dash(run.map(|run| text::span(now.since(run.started))))),
                cell(or_dash(sample.map(|sample| ByteSize(sample.rss_bytes)))),
                cell(agent.record.restarts.count),
                cell(self.unread.get(&agent.address).unwrap_or(&0)),
                cell(agent.note().unwrap_or_default()),
            ]
        });
        output::table(&["AGENT", "STATE", "PID", "UP", "MEMORY", "RESTARTS", "MAIL"], rows);
    }
}
