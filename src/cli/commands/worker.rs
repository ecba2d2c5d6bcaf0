//! `gt worker`, which lists and controls the workers. Each worker takes one GitHub issue to a merged pull request.

use std::cmp::Reverse;
use std::io::IsTerminal;

use anyhow::{Context as _, Result, bail, ensure};
use bytesize::ByteSize;
use clap::{Args, Subcommand};
use serde_json::json;

use super::{done, events};
use crate::agent::model::{assignment, caller};
use crate::cli::input::{self, Json};
use crate::cli::output::{self, or_dash, say};
use crate::cli::table::{self, Table, cell, toned};
use crate::cli::town_arg::TownArg;
use crate::context::Context;
use crate::os::clock;
use crate::overview::worker::WorkerSummary;
use crate::rig::Rig;
use crate::text;
use crate::town::pause::PauseScope;
use crate::worker::git::transfer;
use crate::worker::manual;
use crate::worker::model::job::Job;
use crate::worker::patrol::approval::PushedChange;

const EVENTS_SHOWN: u32 = 15;
const FEEDBACK_LINES_SHOWN: usize = 15;

/// The subcommands of `gt worker`.
#[derive(Subcommand)]
pub enum WorkerCommand {
    /// List the workers and their statuses
    ///
    /// The list also shows each worker's time in its status, its pull request and its peak memory use.
    #[command(alias = "ls")]
    List {
        /// List only the workers of this rig (a repository in `gt rig list`)
        #[arg(long)]
        rig: Option<String>,
        #[command(flatten)]
        format: Json,
    },
    /// Show a worker in full, with its latest events
    Show(WorkerArg),
    /// Stop a worker, and keep the work that it has done
    ///
    /// The worker's branch and pull request are kept, and so is a worktree that has work in it.
    Cancel(WorkerArg),
    /// Restart a failed or cancelled worker
    ///
    /// The worker continues from the work that it has already done.
    Retry(WorkerArg),
    /// Approve a worker's current commit for merging
    ///
    /// Risky changes, such as one to a protected path, wait for this approval. It also counts as a review. No agent
    /// may run this command.
    Approve {
        #[command(flatten)]
        target: WorkerArg,
        /// Approve only if this is still the worker's current commit, and do not ask for confirmation
        #[arg(long, value_name = "SHA", value_parser = parse_commit_id)]
        commit: Option<String>,
    },
    /// Print the calling agent's issue and the feedback for its step
    ///
    /// A worker's agent runs this. The feedback is the output or the comments that its current step is about.
    Brief,
    /// Run the calling worker's setup or verification
    ///
    /// A running daemon calls this on whichever `gt` is installed, so its command line must never change.
    #[command(hide = true)]
    Verify,
}

/// The arguments of a command that acts on one worker.
#[derive(Args)]
pub struct WorkerArg {
    /// The worker's rig (repository) and issue number, as `RIG N`, `RIG#N` or `RIG/N`; the number alone is enough if
    /// only one rig has a worker for it
    #[arg(required = true, num_args = 1..=2, value_name = "WORKER")]
    words: Vec<String>,
    #[command(flatten)]
    format: Json,
}

pub fn run(command: WorkerCommand, town_arg: &TownArg) -> Result<()> {
    match command {
        WorkerCommand::List { rig, format } => list(&town_arg.context()?, rig.as_deref(), format.json),
        WorkerCommand::Show(target) => show(&town_arg.context()?, &target),
        WorkerCommand::Cancel(target) => cancel(town_arg, &target),
        WorkerCommand::Retry(target) => retry(&Context::open(town_arg.town_unless_agent_cli()?)?, &target),
        WorkerCommand::Approve { target, commit } => approve(town_arg, &target, commit),
        WorkerCommand::Brief => done::print_brief(town_arg),
        WorkerCommand::Verify => done::verify(town_arg),
    }
}

/// Builds the table of workers for `gt worker list` and `gt status`.
pub fn table<'a>(context: &Context, workers: impl Iterator<Item = &'a WorkerSummary>) -> Table {
    let now = clock::now();
    let rows = workers.map(|summary @ WorkerSummary { job, .. }| {
        let is_kept =
            job.work.in_status.kept_because.is_some() && job.file_paths(&context.town).tree.exists();
        let place = summary.fleet_location().map(|place| format!("{place}: ")).unwrap_or_default();
        let note = place + &text::shorten(summary.note().unwrap_or(&job.work.title), 70);
        vec![
            cell(job.name()),
            toned(job.worker.status, summary.tone()),
            cell(text::duration_text(now.since(job.worker.since))),
            cell(or_dash(job.worker.pr)),
            cell(or_dash(summary.peak_rss_bytes.map(ByteSize))),
            cell(format!("{note}{}", if is_kept { " (worktree kept)" } else { "" })),
        ]
    });
    Table::new(&["WORKER", "STATUS", "FOR", "PR", "PEAK"], rows)
}

fn list(context: &Context, rig: Option<&str>, as_json: bool) -> Result<()> {
    let mut workers = WorkerSummary::all(context)?;
    workers.retain(|summary| rig.is_none_or(|rig| summary.job.worker.rig == rig));
    if let Some(rig) = rig.filter(|_| workers.is_empty()) {
        Rig::find(&context.config, rig)?;
    }
    if as_json {
        return output::json(&Vec::from_iter(workers.iter().map(|summary| summary.to_json(context))));
    }
    if workers.is_empty() {
        say!(
            "No workers. A worker starts for each labelled issue of a rig that has \
             a `path` and a [rigs.NAME.worker] table."
        );
    } else {
        workers.sort_by_key(|summary| Reverse(summary.job.worker.status.is_final()));
        table(context, workers.iter()).print();
    }
    Ok(())
}

fn find(context: &Context, target: &WorkerArg) -> Result<Job> {
    let given = target.words.join(" ");
    let (rig, issue) = given.trim().rsplit_once([' ', '#', '/']).unwrap_or(("", given.trim()));
    let rig = rig.trim_end();
    let issue: u32 = issue
        .parse()
        .ok()
        .with_context(|| format!("{given:?} names no issue; write RIG ISSUE, like `shop 12`"))?;
    let mut jobs = Job::all(context)?;
    jobs.retain(|job| job.worker.issue == issue && (rig.is_empty() || job.worker.rig == rig));
    match jobs.pop() {
        Some(job) if jobs.is_empty() => Ok(job),
        Some(job) => {
            bail!("several rigs have a worker on issue {issue}; name one, like `{} {issue}`", job.worker.rig)
        }
        None => bail!("there is no worker {given:?}; `gt worker list` shows them"),
    }
}

fn show(context: &Context, target: &WorkerArg) -> Result<()> {
    let summary = WorkerSummary::of(context, find(context, target)?)?;
    let job = &summary.job;
    let address = summary.job.address();
    let latest = context.store.events(Some(&address), 0, EVENTS_SHOWN)?;
    if target.format.json {
        let mut answer = summary.to_json(context);
        answer["events"] = json!(latest);
        answer["feedback"] = json!(job.work.feedback);
        return output::json(&answer);
    }
    say!("{}: {}\n", job.name(), job.work.title);
    let tree = job.file_paths(&context.town).tree;
    let in_status = &job.work.in_status;
    let kept = in_status.kept_because.as_ref().map(|why| format!(" (kept: {why})")).unwrap_or_default();
    let attempts = job.work.attempts.iter().map(|(kind, count)| format!("{kind:?} {count}").to_lowercase());
    let has_agent = summary.holder().is_some() || assignment::open(context, &address)?.is_some();
    let facts = [
        (
            "Status",
            Some(format!(
                "{} for {}",
                job.worker.status,
                text::duration_text(clock::now().since(job.worker.since))
            )),
        ),
        ("Why", summary.note().map(String::from)),
        ("Step", summary.fleet_location()),
        ("Link", job.link(context)),
        ("Branch", Some(job.branch())),
        (
            "Commit",
            job.work.head.as_ref().map(|head| {
                let approved = if job.work.approved.as_ref() == Some(head) { " (approved)" } else { "" };
                format!("{}{approved}", text::short_sha(head))
            }),
        ),
        (
            "Handed in",
            summary.handover.as_ref().map(|it| {
                let name = transfer::handover_ref(job.worker.issue, it.fence);
                format!("{} by {}, at {name} in the rig's clone", text::short_sha(&it.commit), it.host)
            }),
        ),
        ("Unpublished", job.work.unpublished.clone()),
        ("Worktree", tree.exists().then(|| format!("{}{kept}", tree.display()))),
        ("Agent", has_agent.then(|| format!("`gt peek {address}` shows it"))),
        ("Attempts", Some(Vec::from_iter(attempts).join(", ")).filter(|it| !it.is_empty())),
        ("Used", summary.spent.as_ref().map(ToString::to_string)),
        ("Peak memory", summary.peak_rss_bytes.map(|bytes| ByteSize(bytes).to_string())),
    ];
    table::print(&[], facts.into_iter().filter_map(|(name, value)| Some(vec![cell(name), cell(value?)])));
    if let Some(feedback) = &job.work.feedback {
        say!("\n| {}", text::last_lines(feedback, FEEDBACK_LINES_SHOWN).join("\n| "));
    }
    say!("");
    latest.iter().for_each(events::print);
    Ok(())
}

fn cancel(town_arg: &TownArg, target: &WorkerArg) -> Result<()> {
    let (context, caller) = town_arg.context_and_caller()?;
    caller.check_not_agent_cli(&context.town)?;
    caller.check_not_paused(&context.town)?;
    let found = WorkerSummary::of(&context, find(&context, target)?)?;
    let job = manual::cancel(&context, &found.job, &format!("cancelled by {}", caller.address))?;
    if target.format.json {
        return output::json(&WorkerSummary::of(&context, job)?.to_json(&context));
    }
    say!("{} is cancelled.", job.name());
    if let Some(holder) = found.holder() {
        say!(
            "{} stops its agent when it learns of the cancellation, and hands in any work for a retry.",
            holder.host
        );
    }
    job.worker.pr.inspect(|number| match job.work.queue_entry {
        Some(_) if context.town.daemon_runs() => {
            say!("Its pull request {number} is in the merge queue, and the patrol's next cycle takes it out.")
        }
        Some(_) => say!("Its pull request {number} is still in the merge queue. The town is down, so take it out on GitHub."),
        None => say!("Its pull request {number} is left as it is."),
    });
    if let Some(why) = &job.work.in_status.kept_because {
        say!("Its worktree {} is kept: {why}.", job.file_paths(&context.town).tree.display());
    }
    Ok(())
}

fn retry(context: &Context, target: &WorkerArg) -> Result<()> {
    let job = manual::retry(context, &find(context, target)?)?;
    if target.format.json {
        return output::json(&WorkerSummary::of(context, job)?.to_json(context));
    }
    let when = match (context.town.is_paused(PauseScope::Town), context.town.daemon_runs()) {
        (true, _) => " when the town resumes",
        (false, true) => "",
        (false, false) => " after `gt up`",
    };
    say!("{} starts again{when}, if its issue is open and has the label.", job.name());
    Ok(())
}

fn parse_commit_id(given: &str) -> Result<String, &'static str> {
    let is_id = given.len() >= 7 && given.bytes().all(|byte| byte.is_ascii_hexdigit());
    is_id.then(|| given.to_lowercase()).ok_or("give at least the first 7 characters of a commit's id")
}

fn approve(town_arg: &TownArg, target: &WorkerArg, commit: Option<String>) -> Result<()> {
    let (context, caller) = town_arg.context_and_caller()?;
    caller.check_is_no_agent(&context.town).context("only a person may approve a worker's change")?;
    let found = find(&context, target)?;
    let head = manual::commit_to_approve(&found)?;
    if commit.is_none() && std::io::stdin().is_terminal() {
        let question = format!("{}\nApprove it? [y/N]", describe_change(&context, &found)?);
        ensure!(input::is_yes(&input::ask(&question)?), "nothing was approved");
    }
    let job = manual::approve(&context, &found, commit.as_deref().unwrap_or(head), &caller::user_name())?;
    if target.format.json {
        return output::json(&WorkerSummary::of(&context, job)?.to_json(&context));
    }
    let approved = text::short_sha(job.work.approved.as_deref().unwrap_or_default());
    say!("{} is approved at {approved}. Any further change to it needs a new approval.", job.name());
    Ok(())
}

/// Describes the worker's pushed commit and why it needs approval, for the confirmation question.
fn describe_change(context: &Context, job: &Job) -> Result<String> {
    let rig = Rig::find(&context.config, &job.worker.rig)?;
    let pushed = PushedChange::of(context, rig, job)?.context("the worker has pushed nothing")?;
    let commit = text::short_sha(&pushed.change.head);
    let files = pushed.change.files.iter().map(|it| &it.path);
    let mut lines = vec![
        format!("{}: {}", job.name(), job.work.title),
        job.link(context).unwrap_or_default(),
        format!("The commit {commit} changes {}.", text::paths(files)),
    ];
    lines.extend(pushed.concerns(rig, job)?.iter().map(|concern| format!("It {concern}.")));
    Ok(lines.join("\n"))
}
