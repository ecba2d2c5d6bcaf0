//! Measuring the signs of an agent's progress since the last check.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::Result;
use chrono::{DateTime, TimeDelta, Utc};
use serde::{Deserialize, Serialize};

use crate::agent::model::turns::TurnRecord;
use crate::agent::observe::cli::CliSnapshot;
use crate::agent::observe::output;
use crate::agent::observe::snapshot::AgentSnapshot;
use crate::agent::rules::watch::stall::{self, ProgressSigns};
use crate::agent::rules::watch::tools::{self, Awaited, ToolProcess};
use crate::context::Context;
use crate::os::clock;
use crate::os::connections::{self, Traffic};
use crate::os::moment::Moment;
use crate::os::process_list::{ProcessInfo, Usage};
use crate::os::process_tree::ProcessTree;
use crate::runtime::screen::pattern::finds;
use crate::runtime::state::State;
use crate::runtime::turns::tool_call::is_gt_wait_command;
use crate::store::Document;

/// The age from which a session of processes is no status line's script, unless `stall_after` is very short.
const FLEETING_FOR: Duration = Duration::from_secs(60);
/// The longest head start that the user's stop hooks have on `gt`'s own, which reports the end of a turn.
const HOOKS_START_WITHIN: TimeDelta = TimeDelta::seconds(2);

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
    /// The token count on the screen.
    tokens: u64,
    /// The traffic of each of the CLI's connections, by the socket's inode.
    connections: BTreeMap<u32, Traffic>,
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
    let work_began = cli.and_then(start_of_awaited_work);
    let is_fleeting = |tool: &ProcessInfo| {
        let leader = tool.session.and_then(|pid| process_tree.process_with_pid(pid)).unwrap_or(tool);
        turns.and(recognised_cli).is_some() && leader.age() < FLEETING_FOR.min(stall_after / 2)
    };
    let counters = ProgressCounters {
        run: agent.run_name(),
        at: Some(now),
        tools: tools.iter().map(|tool| (tool.pid, tool.usage())).collect(),
        tokens: cli.map_or(0, CliSnapshot::tokens),
        connections: recognised_cli
            .map(|cli| traffic_of(cli, before.tokens, process_tree))
            .unwrap_or_default(),
    };
    let describe = |tool: &&ProcessInfo| ToolProcess {
        before: before.tools.get(&tool.pid).copied(),
        now: counters.tools[&tool.pid],
        predates_calls: work_began.is_some_and(|started| tool.age() > clock::now().wall_since(started)),
        is_fleeting: is_fleeting(tool),
    };
    let processes = Vec::from_iter(tools.iter().map(describe));
    let elapsed = before.at.map(|at| now.since(at));
    let awaited = match work_began {
        _ if turns.is_none_or(TurnRecord::awaits_task) => Awaited::AnyProcess,
        Some(_) => Awaited::OpenCalls,
        None => Awaited::NoProcess,
    };
    let signs = ProgressSigns {
        output: output::digest(context, agent).ok(),
        tokens: counters.tokens,
        retries: turns.map_or(0, TurnRecord::retries),
        tools_are_busy: elapsed.is_some_and(|elapsed| tools::are_busy(awaited, &processes, elapsed)),
        is_receiving: elapsed
            .is_some_and(|elapsed| stall::is_streaming(&before.connections, &counters.connections, elapsed)),
        tool_is_open: if turns.is_some() {
            awaited != Awaited::NoProcess
        } else {
            cli.is_some() && !tools.is_empty()
        },
        is_in_declared_wait: tools.iter().any(|tool| tool.runs("gt") && is_gt_wait_command(tool.words()))
            || turns.is_some_and(|turns| {
                turns.waits().any(|(wait, started)| stall::is_sleeping(wait, started, stall_after, now))
            }),
    };
    context.store.put(&agent.address, &counters)?;
    Ok(signs)
}

/// Returns the traffic of a CLI's connections, unless something else shows the answer while it streams. A token count
/// does that only if it has risen from `tokens_before`, since some CLIs count no reasoning. The answers to empty polls
/// are left out.
fn traffic_of(cli: &CliSnapshot, tokens_before: u64, process_tree: &ProcessTree) -> BTreeMap<u32, Traffic> {
    let runtime = &cli.subject.runtime;
    let turns = &cli.activity.turns;
    let shows_own_answer =
        if cli.screen.is_some() { cli.tokens() > tokens_before } else { runtime.stream.has_rules() };
    if (shows_own_answer && turns.subagents.is_empty()) || turns.is_polling_in_vain() {
        return BTreeMap::new();
    }
    let processes = process_tree.tree(cli.subject.process.pid);
    let launched = processes.iter().find(|it| it.runs(&runtime.program));
    let is_cli =
        |it: &ProcessInfo| it.runs(&runtime.program) || launched.is_some_and(|cli| is_relaunch_of(cli, it));
    connections::traffic(processes.iter().filter(|it| is_cli(it)).map(|it| it.pid))
}

/// Whether the script `cli` has handed its work to `process`, a script of another name with the same interpreter and the
/// same arguments. Qwen Code does that.
fn is_relaunch_of(cli: &ProcessInfo, process: &ProcessInfo) -> bool {
    process.session == cli.session
        && process.name == cli.name
        && cli.words().get(2..).is_some_and(|arguments| process.words().ends_with(arguments))
}

/// Returns when the CLI began the oldest call or hook that it is waiting for.
fn start_of_awaited_work(cli: &CliSnapshot) -> Option<DateTime<Utc>> {
    let turns = &cli.activity.turns;
    let stop_hooks =
        turns.last_end().filter(|_| cli.is_ending_turn()).map(|end| end.ended_at - HOOKS_START_WITHIN);
    turns.oldest_open_call().or(stop_hooks)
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
