//! `gt task`, which lists, shows, cancels and retries the work that is queued for agents.

use std::collections::BTreeSet;

use anyhow::Result;
use chrono::{DateTime, TimeDelta, Utc};
use clap::{Args, Subcommand};

use super::task_add::{self, AddArgs};
use crate::agent::model::lookup;
use crate::cli::input::Json;
use crate::cli::output::{self, say};
use crate::cli::table::{self, cell, toned};
use crate::cli::town_arg::TownArg;
use crate::context::Context;
use crate::overview::tasks::TaskSummary;
use crate::store::tasks::{Task, TaskStatus};
use crate::task::{self, manual};
use crate::text;
use crate::usage::count;
use crate::worker::manual::end_step;
use crate::worker::step::commands;

/// How long a task that has ended is listed without `--all`.
const LISTED_FOR: TimeDelta = TimeDelta::days(3);
const TEXT_LISTED: usize = 50;

#[derive(Subcommand)]
pub enum TaskCommand {
    /// Queue work for an agent, from arguments, standard input or a Markdown checklist
    ///
    /// The agent is given each task when the one before is done. It ends a task with `gt done`, or, with --check, by
    /// ending its turn and passing the check.
    Add(AddArgs),
    /// List the tasks, with their results, commits and cost
    #[command(alias = "ls")]
    List(ListArgs),
    /// Show one task in full
    Show(TaskArg),
    /// Drop tasks that are not done; an agent that is working on one is interrupted
    #[command(alias = "rm")]
    Cancel(TasksArg),
    /// Give blocked, failed or cancelled tasks again, or move queued ones to the front
    Retry(TasksArg),
    /// Run the check of a task, as the step that gt has started for that
    #[command(hide = true)]
    Check,
}

/// The arguments of `gt task list`.
#[derive(Args)]
pub struct ListArgs {
    /// List only this agent's tasks
    agent: Option<String>,
    #[arg(long = "agent", hide = true, conflicts_with = "agent")]
    agent_flag: Option<String>,
    /// Also list the tasks that ended over three days ago, as --json always does
    #[arg(short, long)]
    all: bool,
    #[command(flatten)]
    format: Json,
}

/// The arguments that name one task.
#[derive(Args)]
pub struct TaskArg {
    /// The task's number, from `gt task list`
    #[arg(value_parser = parse_id)]
    id: i64,
    #[command(flatten)]
    format: Json,
}

/// The arguments that name one task or more.
#[derive(Args)]
pub struct TasksArg {
    /// The tasks' numbers, from `gt task list`
    #[arg(required = true, value_name = "ID", value_parser = parse_id)]
    ids: Vec<i64>,
    #[command(flatten)]
    format: Json,
}

pub fn parse_id(given: &str) -> Result<i64, &'static str> {
    given
        .trim_start_matches('#')
        .parse()
        .map_err(|_| "a task is named by its number, which `gt task list` shows")
}

pub fn run(command: TaskCommand, town_arg: &TownArg) -> Result<()> {
    let (context, caller) = town_arg.context_and_caller()?;
    match command {
        TaskCommand::Add(args) => task_add::run(&context, &caller, args),
        TaskCommand::List(args) => list(&context, args),
        TaskCommand::Show(TaskArg { id, format }) => {
            let summary = TaskSummary::of(&context, manual::find(&context, id)?)?;
            if format.json { output::json(&summary.to_json()) } else { show(&summary) }
        }
        TaskCommand::Cancel(args) => {
            caller.check_not_agent_cli(&context.town)?;
            change_each(&context, args, manual::cancel, "is cancelled")
        }
        TaskCommand::Retry(args) => {
            caller.check_not_agent_cli(&context.town)?;
            change_each(&context, args, manual::retry, "is at the front of its agent's queue")
        }
        TaskCommand::Check => end_step(&context, &caller, task::run_check(&context, &caller.address)?),
    }
}

fn change_each(
    context: &Context,
    TasksArg { ids, format }: TasksArg,
    change: fn(&Context, i64) -> Result<Task>,
    outcome: &str,
) -> Result<()> {
    // A mistyped number stops the command before it has changed anything.
    ids.iter().try_for_each(|id| manual::find(context, *id).map(drop))?;
    let mut changed = Vec::new();
    for id in ids {
        let summary = TaskSummary::of(context, change(context, id)?)?;
        if !format.json {
            say!(
                "Task {id} {outcome}.{}",
                summary.waits_for.as_ref().map(|it| format!(" It {it}.")).unwrap_or_default()
            );
        }
        changed.push(summary.to_json());
    }
    if format.json { output::json(&changed) } else { Ok(()) }
}

fn list(context: &Context, ListArgs { agent, agent_flag, all, format }: ListArgs) -> Result<()> {
    let has_tasks = |name: &str| context.store.tasks(Some(name)).is_ok_and(|tasks| !tasks.is_empty());
    let find = |given: String| if has_tasks(&given) { Ok(given) } else { lookup::agent(context, &given) };
    let agent = agent.or(agent_flag).map(find).transpose()?;
    // The cost of a running task is only a little behind if this fails.
    let _ = count::catch_up_on_all(context);
    let since = if all || format.json { DateTime::UNIX_EPOCH } else { Utc::now() - LISTED_FOR };
    let summaries = TaskSummary::since(context, since, agent.as_deref())?;
    if format.json {
        return output::json(&Vec::from_iter(summaries.iter().map(TaskSummary::to_json)));
    }
    if summaries.is_empty() {
        let recent = if context.store.tasks(agent.as_deref())?.is_empty() { "" } else { "recent " };
        say!("No {recent}tasks. Add one with `gt task add AGENT 'what to do'`.");
        return Ok(());
    }
    let rows = summaries.iter().map(|summary @ TaskSummary { task, commits, spent, .. }| {
        vec![
            cell(task.id),
            cell(&task.agent),
            toned(task.status, summary.tone()),
            cell(output::or_dash(task.started_at.map(|_| commits.len()))),
            cell(output::or_dash(spent.clone().if_any().map(|spent| spent.cost_text()))),
            cell(task.short_text(TEXT_LISTED)),
            cell(summary.note()),
        ]
    });
    table::print(&["ID", "AGENT", "STATUS", "COMMITS", "COST", "TASK", "RESULT"], rows);
    let unfinished =
        summaries.iter().filter(|it| matches!(it.task.status, TaskStatus::Queued | TaskStatus::Running));
    let agents = BTreeSet::from_iter(unfinished.map(|it| &it.task.agent));
    let obstacles = agents.into_iter().filter_map(|agent| task_add::why_not_soon(context, agent).ok()?);
    BTreeSet::from_iter(obstacles).iter().for_each(|why| say!("{why}"));
    Ok(())
}

fn show(summary @ TaskSummary { task, commits, spent, waits_for }: &TaskSummary) -> Result<()> {
    say!("Task {} for {}, from {}:\n\n{}\n", task.id, task.agent, task.from, task.text);
    let time = |time: Option<DateTime<Utc>>| time.map(|time| output::local_time(time).to_string());
    let facts = [
        ("Note", waits_for.clone()),
        ("Check", task.check.as_deref().map(commands::quoted)),
        ("Conversation", task.is_fresh.then(|| "a new one".into())),
        ("Started", time(task.started_at)),
        ("Ended", time(task.ended_at.filter(|_| task.status != TaskStatus::Blocked))),
        ("Used", spent.clone().if_any().map(|spent| spent.to_string())),
    ];
    let rows = facts.into_iter().filter_map(|(name, value)| Some(vec![cell(name), cell(value?)]));
    table::print(&[], [vec![cell("Status"), toned(task.status, summary.tone())]].into_iter().chain(rows));
    for words in task.result.as_deref().into_iter().chain(summary.question()) {
        say!("\n{}", text::quoted(words));
    }
    for (place, commit) in commits.iter().enumerate() {
        say!("{}{} {}", if place == 0 { "\n" } else { "" }, text::short_sha(&commit.sha), commit.subject);
    }
    Ok(())
}
