//! `gt doctor`, which checks the machine and the town, and can fix some of the problems that it finds.

use anyhow::Result;
use clap::Args;
use serde_json::json;

use crate::agent::model::caller::Caller;
use crate::cli::input::Json;
use crate::cli::output::{self, ExitStatus, say};
use crate::cli::table::{self, cell, toned};
use crate::cli::town_arg::TownArg;
use crate::context::Context;
use crate::daemon::records;
use crate::doctor::check::{DoctorCheck, Level};
use crate::doctor::repair::Repair;
use crate::doctor::{self, DoctorScope};
use crate::overview::Tone;
use crate::text;
use crate::town::Town;
use crate::town::config::Config;

/// The arguments of `gt doctor`.
#[derive(Args)]
pub struct DoctorArgs {
    /// Fix the problems that are safe to fix; this changes nothing on GitHub, in town.toml or in the database
    #[arg(long)]
    fix: bool,
    /// With --fix: do not start the daemon or its service
    #[arg(long)]
    no_start: bool,
    /// Take a backup, then remove the database records that cannot be read; an agent that loses its record is
    /// restarted
    #[arg(long)]
    discard_unreadable: bool,
    /// Check only this rig (repository), and skip the other rigs
    #[arg(long)]
    rig: Option<String>,
    /// Accepted for compatibility with Gas Town, but ignored because gt always shows every check and restarts no
    /// agent
    #[arg(short, long, alias = "restart-sessions", hide = true, action = clap::ArgAction::Count)]
    verbose: u8,
    /// Ignored; accepted for compatibility with Gas Town
    #[arg(long, hide = true, num_args = 0..=1, require_equals = true)]
    slow: Option<Option<String>>,
    /// Print, as JSON, only the problems with what agents can reach; the daemon runs this for another `gt doctor`
    #[arg(long, hide = true)]
    for_daemon: bool,
    #[command(flatten)]
    format: Json,
}

pub fn run(args: DoctorArgs, town_arg: &TownArg) -> Result<ExitStatus> {
    if args.for_daemon {
        let town = town_arg.town()?;
        let config = Config::read_or_last_good(&town)?;
        return output::json(&doctor::access::problems_from_here(&town, &config, "the daemon")).map(|()| 0);
    }
    let root = town_arg.root()?;
    let scope = DoctorScope { root: &root, is_named: town_arg.0.is_some(), rig: args.rig.as_deref() };
    let mut fixed = Vec::new();
    if args.discard_unreadable {
        let discarded = records::discard_unreadable(&Context::open(town_arg.town_unless_agent_cli()?)?)?;
        fixed.extend(discarded.iter().map(|it| format!("discarded the {} record of {}", it.kind, it.key)));
    }
    let mut checks = doctor::run_checks(&scope)?;
    if let (true, Ok(town)) = (args.fix, Town::open(&root)) {
        Caller::find(&town).check_not_agent_cli(&town)?;
        let repairs = checks.iter().filter_map(|check| check.repair);
        for repair in repairs.filter(|repair| !(args.no_start && repair.starts_something())) {
            match repair.carry_out(&town, output::warn) {
                Ok(done) => fixed.push(done.into()),
                Err(error) => output::warn(&format!("{error:#}")),
            }
        }
        if !fixed.is_empty() {
            checks = doctor::run_checks(&scope)?;
        }
    }
    let count = |level| checks.iter().filter(|check| check.status == level).count();
    let errors = count(Level::Error);
    let warnings = count(Level::Warning);
    if args.format.json {
        let report = json!({
            "ok": errors == 0, "errors": errors, "warnings": warnings, "fixed": fixed, "checks": checks,
        });
        output::json(&report)?;
    } else {
        fixed.iter().for_each(|done| say!("Fixed: {done}."));
        print(&checks);
        let can_fix = checks.iter().filter_map(|check| check.repair).collect::<Vec<Repair>>().len();
        let offer = if can_fix > 0 && !args.fix {
            format!(" `gt doctor --fix` can fix {can_fix}.")
        } else {
            String::new()
        };
        say!("\n{}, {}.{offer}", text::count(errors, "error"), text::count(warnings, "warning"));
    }
    Ok(ExitStatus::from(errors > 0))
}

fn print(checks: &[DoctorCheck]) {
    let rows = checks.iter().flat_map(|DoctorCheck { name, status, message, remedy, .. }| {
        let status = match status {
            Level::Ok => toned("ok", Tone::Good),
            Level::Skipped => cell("-"),
            Level::Warning => toned("warning", Tone::Doubtful),
            Level::Error => toned("error", Tone::Bad),
        };
        let remedy = remedy.as_ref().map(|remedy| vec![cell(""), cell(""), cell(format!("-> {remedy}"))]);
        [vec![status, cell(name), cell(message)]].into_iter().chain(remedy)
    });
    table::print(&[], rows);
}
