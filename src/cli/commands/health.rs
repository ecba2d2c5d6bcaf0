//! `gt deacon health-check`, `health-state` and `force-kill`, which ping agents and kill those that do not respond.

use std::time::Duration;

use anyhow::Result;
use clap::Args;

use crate::agent::model::lookup;
use crate::cli::input::{self, Json};
use crate::cli::output::{self, ExitStatus, or_dash, say};
use crate::cli::table::{self, cell};
use crate::cli::town_arg::TownArg;
use crate::context::Context;
use crate::deacon::health::force_kill::{self, ForceKill, KillOutcome};
use crate::deacon::health::state::{FAILURE_LIMIT, HealthState, Time};
use crate::deacon::health::{self, CheckPolicy, HealthCheckResult};
use crate::text;

/// The exit code of a health check in which an agent has missed too many pings.
const UNRESPONSIVE: ExitStatus = 2;

/// The arguments of `gt deacon health-check`.
#[derive(Args)]
pub struct HealthCheckArgs {
    /// The agent to ping [default: every agent]
    agent: Option<String>,
    /// How long to wait for a sign of work, such as new output
    #[arg(long, default_value = "30s", value_parser = input::duration)]
    timeout: Duration,
    /// How many missed pings in a row make an agent unresponsive
    #[arg(long, default_value_t = FAILURE_LIMIT, value_parser = clap::value_parser!(u32).range(1..))]
    failures: u32,
    /// Skip an agent that was force-killed less than this long ago
    #[arg(long, default_value = "5m", value_parser = input::duration)]
    cooldown: Duration,
    #[command(flatten)]
    format: Json,
}

/// The arguments of `gt deacon force-kill`.
#[derive(Args)]
pub struct ForceKillArgs {
    /// The agent to kill
    agent: String,
    /// The reason to give in the mail and the event log
    #[arg(long, allow_hyphen_values = true)]
    reason: Option<String>,
    /// Do not put a notice in your own inbox; the agent still gets one
    #[arg(long)]
    skip_notify: bool,
}

pub fn check(args: HealthCheckArgs, town_arg: &TownArg) -> Result<ExitStatus> {
    let (context, caller) = town_arg.context_and_caller()?;
    let addresses = match &args.agent {
        Some(given) => vec![lookup::agent(&context, given)?],
        None => Vec::from_iter(lookup::supervised(&context)?.into_iter().filter(|it| *it != caller.address)),
    };
    let policy = CheckPolicy {
        timeout: args.timeout,
        failures: args.failures,
        cooldown: args.cooldown,
        needs_proof: caller.is_chosen_by_agent_cli(&context.town),
    };
    let results = health::check(&context, &caller.address, &addresses, &policy)?;
    if args.format.json {
        output::json(&results)?;
    } else {
        table::print(
            &[],
            results
                .iter()
                .map(|(address, result)| vec![cell(address), cell(describe(address, result, &policy))]),
        );
    }
    Ok(if results.values().any(|result| matches!(result, HealthCheckResult::Unresponsive { .. })) {
        UNRESPONSIVE
    } else {
        0
    })
}

fn describe(address: &str, result: &HealthCheckResult, policy: &CheckPolicy) -> String {
    match result {
        HealthCheckResult::Replied => "replied".into(),
        HealthCheckResult::Missed { failures } => {
            format!("no reply ({failures} of {} allowed misses)", policy.failures)
        }
        HealthCheckResult::Unresponsive { failures } => {
            format!("unresponsive ({failures} in a row); `gt deacon force-kill {address}` ends it")
        }
        HealthCheckResult::Skipped { reason } => format!("skipped: {reason}"),
    }
}

/// Prints each agent's pings, replies and failures, for `gt deacon health-state`.
pub fn state(context: &Context, as_json: bool) -> Result<()> {
    let state = HealthState::read(context)?;
    if as_json {
        return output::json(&state);
    }
    if state.agents.is_empty() {
        say!("No health check has been made yet; `gt deacon health-check` makes one.");
        return Ok(());
    }
    let when = |time: Time| cell(or_dash(time.ago().map(|ago| format!("{} ago", text::duration_text(ago)))));
    let rows = state.agents.iter().map(|(address, agent)| {
        let misses = cell(agent.consecutive_failures);
        let kills = cell(agent.force_kill_count);
        vec![
            cell(address),
            when(agent.last_ping_time),
            when(agent.last_response_time),
            misses,
            kills,
            when(agent.last_force_kill_time),
        ]
    });
    table::print(&["AGENT", "LAST PING", "LAST REPLY", "FAILURES", "FORCE-KILLS", "LAST KILL"], rows);
    Ok(())
}

pub fn force_kill(args: ForceKillArgs, town_arg: &TownArg) -> Result<()> {
    let (context, caller) = town_arg.context_and_caller()?;
    let address = lookup::agent(&context, &args.agent)?;
    caller.check_not_paused(&context.town)?;
    input::outlive_terminal()?;
    let by = &caller.address;
    let reason = args.reason.as_deref();
    let request = ForceKill {
        by,
        reason,
        mails_overseer: !args.skip_notify,
        needs_proof: caller.is_chosen_by_agent_cli(&context.town),
    };
    match force_kill::force_kill(&context, &address, &request)? {
        KillOutcome::Killed => say!("Killed {address}."),
        KillOutcome::NotRunning => say!("{address} is not running; there was nothing to kill."),
    }
    Ok(())
}
