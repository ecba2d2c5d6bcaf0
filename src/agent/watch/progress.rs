//! Measuring the signs of an agent's progress since the last check.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::Result;
use serde::{Deserialize, Serialize};

use crate::agent::model::turns::TurnRecord;
use crate::agent::observe::cli::CliSnapshot;
use crate::agent::observe::output;
use crate::agent::observe::snapshot::AgentSnapshot;
use crate::agent::rules::watch::stall::{self, ProgressSigns};
use crate::agent::rules::watch::tools::{self, Awaited, ToolProcess};
use crate::context::Context;
use crate::os::moment::Moment;
use crate::os::process_list::{ProcessInfo, Usage};
use crate::os::process_tree::ProcessTree;
use crate::os::{clock, connections};
use crate::runtime::screen::pattern::finds;
use crate::runtime::state::State;
use crate::runtime::turns::tool_call::is_gt_wait_command;
use crate::store::Document;

/// The age from which a session of processes is no status line's script, unless `stall_after` is very short.
const FLEETING_FOR: Duration = Duration::from_secs(60);

/// An agent's running totals at the last check, from which the next check measures its progress.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct ProgressCounters {
    /// The name of the run that the totals belong to.
    run: String,
    /// The time of that check.
    at: Option<Moment>,
    /// The resource usage of each tool process, by pid.
    tools: BTreeMap<i32, Usage>,
    /// The bytes that each of the CLI's connections has received, by the socket's inode.
    received: BTreeMap<u32, u64>,
}

impl Document for ProgressCounters {
    const KIND: &'static str = "meters";
    const IS_REBUILT: bool = true;
}

/// Measures the agent's signs of progress since the last check, and stores the new totals.
pub fn measure(
    context: &Context,
    process_tree: &ProcessTree,
    agent: &AgentSnapshot,
    stall_after: Duration,
    now: Moment,
) -> Result<ProgressSigns> {
    let cli = agent.as_cli_snapshot();
    let stored = context.store.get::<ProgressCounters>(&agent.address)?;
    let before = stored.filter(|it| it.run == agent.run_name()).unwrap_or_default();
    let recognised_cli = cli.filter(|_| agent.observed_state() != State::Running);
    let tools = agent.pid().map(|pid| tool_processes(process_tree, pid, recognised_cli)).unwrap_or_default();
    let turns = cli.filter(|cli| cli.activity.has_reports()).map(|cli| &cli.activity.turns);
    let oldest_call = turns.and_then(TurnRecord::oldest_open_call);
    let is_fleeting = |tool: &ProcessInfo| {
        let leader = tool.session.and_then(|pid| process_tree.process_with_pid(pid)).unwrap_or(tool);
        turns.and(recognised_cli).is_some() && leader.age() < FLEETING_FOR.min(stall_after / 2)
    };
    let counters = ProgressCounters {
        run: agent.run_name(),
        at: Some(now),
        tools: tools.iter().map(|tool| (tool.pid, tool.usage())).collect(),
        received: recognised_cli.map(|cli| received_by(cli, process_tree)).unwrap_or_default(),
    };
    let describe = |tool: &&ProcessInfo| ToolProcess {
        before: before.tools.get(&tool.pid).copied(),
        now: counters.tools[&tool.pid],
        predates_calls: oldest_call.is_some_and(|started| tool.age() > clock::now().wall_since(started)),
        is_fleeting: is_fleeting(tool),
    };
    let processes = Vec::from_iter(tools.iter().map(describe));
    let elapsed = before.at.map(|at| now.since(at));
    let awaited = turns.map_or(Awaited::AnyProcess, awaited_by);
    let signs = ProgressSigns {
        output: output::digest(context, agent).ok(),
        tokens: cli.map_or(0, CliSnapshot::tokens),
        retries: turns.map_or(0, TurnRecord::retries),
        tools_are_busy: elapsed.is_some_and(|elapsed| tools::are_busy(awaited, &processes, elapsed)),
        is_receiving: elapsed
            .is_some_and(|elapsed| stall::is_streaming(&before.received, &counters.received, elapsed)),
        tool_is_open: if turns.is_some() {
            awaited != Awaited::NoProcess
        } else {
            cli.is_some() && !tools.is_empty()
        },
        is_in_declared_wait: tools.iter().any(|tool| tool.runs("gt") && is_gt_wait_command(tool.words()))
            || turns.is_some_and(|turns| {
                turns.open_calls().any(|call| stall::is_sleeping(call, stall_after, now))
            }),
    };
    context.store.put(&agent.address, &counters)?;
    Ok(signs)
}

/// Returns what the connections of a CLI have received, if nothing else shows an answer while it streams. The answers
/// to empty polls are left out.
fn received_by(cli: &CliSnapshot, process_tree: &ProcessTree) -> BTreeMap<u32, u64> {
    let runtime = &cli.subject.runtime;
    let shows_tokens =
        if cli.screen.is_some() { runtime.screen.tokens.is_some() } else { runtime.stream.has_rules() };
    if shows_tokens || cli.activity.turns.is_polling_in_vain() {
        return BTreeMap::new();
    }
    let processes = process_tree.tree(cli.subject.process.pid);
    connections::bytes_received(processes.iter().filter(|it| it.runs(&runtime.program)).map(|it| it.pid))
}

fn awaited_by(turns: &TurnRecord) -> Awaited {
    match turns.open_calls().next() {
        _ if turns.awaits_task() => Awaited::AnyProcess,
        Some(_) => Awaited::OpenCalls,
        None => Awaited::NoProcess,
    }
}

/// Returns the processes whose activity can count as progress. For a plain command, that is all of them. For a CLI it
/// is only its tools, which run in sessions of their own, because a hung CLI still draws its spinner.
fn tool_processes<'a>(
    process_tree: &'a ProcessTree,
    pid: i32,
    cli: Option<&CliSnapshot>,
) -> Vec<&'a ProcessInfo> {
    let mut processes = process_tree.tree(pid);
    let Some(CliSnapshot { subject, .. }) = cli else { return processes };
    let is_server =
        |process: &ProcessInfo| finds(&subject.runtime.shared_processes, &process.words().join(" "));
    let cli_process =
        processes.iter().find(|process| process.runs(&subject.runtime.program)).or(processes.first());
    let own_sessions =
        [cli_process.and_then(|it| it.session), processes.first().and_then(|root| root.session)];
    // The tools of a CLI that was started without `gt`'s flags may run below a server that another session started.
    if !cli.is_some_and(|cli| cli.activity.has_hooks()) {
        processes.extend(
            process_tree
                .all_processes()
                .filter(|it| is_server(it))
                .flat_map(|server| process_tree.tree(server.pid)),
        );
    }
    processes.retain(|process| !own_sessions.contains(&process.session) && !is_server(process));
    processes
}
