//! `gt worker`.

use std::cmp::Reverse;
use std::io::IsTerminal;

use anyhow::{Context as _, Result, bail, ensure};
use bytesize::ByteSize;
use clap::{Args, Subcommand};
use serde_json::json;

use super::input::{self, Json};
use super::output::{self, or_dash, say};
use super::table::{self, Table, cell, toned};
use super::town_arg::TownArg;
use super::{done, events};
use crate::agent::model::{assignment, caller};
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

#[derive(Subcommand)]
pub enum WorkerCommand {
    /// List the workers, with each one's status, time in it, pull request and peak memory
    #[command(alias = "ls")]
    List {
        /// Only this rig's
        #[arg(long)]
        rig: Option<String>,
        #[command(flatten)]
        format: Json,
    },
    /// Show one in full, with its latest events
    Show(WorkerArg),
    /// Stop one. Its branch and pull request stay, and so does a worktree with work in it
    Cancel(WorkerArg),
    /// Start a failed or cancelled one again, on the work that it has
    Retry(WorkerArg),
    /// Approve the current commit of one, such as a change to a protected path. It also counts as a review
    Approve {
        #[command(flatten)]
        target: WorkerArg,
        /// Approve only if this is still its commit, and do not ask
        #[arg(long, value_name = "SHA", value_parser = commit_id)]
        commit: Option<String>,
    },
    /// For a worker's agent: print its issue, and the output or comments that its step is about
    Brief,
    /// A daemon passes this to whichever `gt` is installed now, so it can never change
    #[command(hide = true)]
    Verify,
}

#[derive(Args)]
pub struct WorkerArg {
    /// RIG ISSUE, RIG#ISSUE or RIG/ISSUE; the issue alone will do if only one rig has it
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
        WorkerCommand::Retry(target) => retry(&Context::open(town_arg.town_unless_model()?)?, &target),
        WorkerCommand::Approve { target, commit } => approve(town_arg, &target, commit),
        WorkerCommand::Brief => done::brief(town_arg),
        WorkerCommand::Verify => done::verify(town_arg),
    }
}

pub fn table<'a>(context: &Context, workers: impl Iterator<Item = &'a WorkerSummary>) -> Table {
    let now = clock::now();
    let rows = workers.map(|shown @ WorkerSummary { job, .. }| {
        let is_kept = job.work.in_status.kept_because.is_some() && job.places(&context.town).tree.exists();
        let place = shown.whereabouts().map(|place| format!("{place}: ")).unwrap_or_default();
        let note = text::shorten(&(place + shown.note().unwrap_or(&job.work.title)), 70);
        vec![
            cell(job.name()),
            toned(job.worker.status, shown.tone()),
            cell(text::span(now.since(job.worker.since))),
            cell(or_dash(job.worker.pr)),
            cell(or_dash(shown.peak_rss_bytes.map(ByteSize))),
            cell(format!("{note}{}", if is_kept { " (worktree kept)" } else { "" })),
        ]
    });
    Table::new(&["WORKER", "STATUS", "FOR", "PR", "PEAK"], rows)
}

fn list(context: &Context, rig: Option<&str>, as_json: bool) -> Result<()> {
    let mut workers = WorkerSummary::all(context)?;
    workers.retain(|shown| rig.is_none_or(|rig| shown.job.worker.rig == rig));
    if let Some(rig) = rig.filter(|_| workers.is_empty()) {
        Rig::find(&context.config, rig)?;
    }
    if as_json {
        return output::json(&Vec::from_iter(workers.iter().map(|shown| shown.to_json(context))));
    }
    if workers.is_empty() {
        say!("No workers. A rig with a path and a worker table claims the issues that have its label.");
    } else {
        workers.sort_by_key(|shown| Reverse(shown.job.worker.status.is_final()));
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
    let shown = WorkerSummary::of(context, find(context, target)?)?;
    let job = &shown.job;
    let address = shown.job.address();
    let latest = context.store.events(Some(&address), 0, EVENTS_SHOWN)?;
    if target.format.json {
        let mut answer = shown.to_json(context);
        answer["events"] = json!(latest);
        answer["feedback"] = json!(job.work.feedback);
        return output::json(&answer);
    }
    say!("{}: {}\n", job.name(), job.work.title);
    let tree = job.places(&context.town).tree;
    let in_status = &job.work.in_status;
    let kept = in_status.kept_because.as_ref().map(|why| format!(" (kept: {why})")).unwrap_or_default();
    let attempts = job.work.attempts.iter().map(|(kind, count)| format!("{kind:?} {count}").to_lowercase());
    let facts = [
        (
            "Status",
            Some(format!("{} for {}", job.worker.status, text::span(clock::now().since(job.worker.since)))),
        ),
        ("Why", shown.note().map(String::from)),
        ("Step", shown.whereabouts()),
        ("Link", job.link(context)),
        ("Branch", Some(job.branch())),
        (
            "Commit",
            job.work.head.as_ref().map(|head| {
                let approved = if job.work.approved.as_ref() == Some(head) { " (approved)" } else { "" };
                format!("{}{approved}", text::short_sha(head))
            }),
        ),
        ("Unpublished", job.work.unpublished.clone()),
        ("Worktree", tree.exists().then(|| format!("{}{kept}", tree.display()))),
        ("Agent", assignment::open(context, &address)?.map(|_| format!("`gt peek {address}` shows it"))),
        ("Attempts", Some(Vec::from_iter(attempts).join(", ")).filter(|it| !it.is_empty())),
        ("Peak memory", shown.peak_rss_bytes.map(|bytes| ByteSize(bytes).to_string())),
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
    caller.check_not_model(&context.town)?;
    caller.check_not_paused(&context.town)?;
    let listed = WorkerSummary::of(&context, find(&context, target)?)?;
    let job = manual::cancel(&context, &listed.job, &format!("cancelled by {}", caller.address))?;
    if target.format.json {
        return output::json(&WorkerSummary::of(&context, job)?.to_json(&context));
    }
    say!("{} is cancelled.", job.name());
    if let Some(holder) = listed.remote_step.as_ref().and_then(|remote_step| remote_step.holder()) {
        say!(
            "{} stops its agent when it hears of this, and pushes any work to {}/.",
            holder.host,
            transfer::folder_of(job.worker.issue)
        );
    }
    job.worker.pr.inspect(|number| say!("Its pull request {number} is left as it is."));
    if let Some(why) = &job.work.in_status.kept_because {
        say!("Its worktree {} is kept: {why}.", job.places(&context.town).tree.display());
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

fn commit_id(given: &str) -> Result<String, &'static str> {
    let is_id = given.len() >= 7 && given.bytes().all(|byte| byte.is_ascii_hexdigit());
    is_id.then(|| given.to_lowercase()).ok_or("give at least the first 7 characters of a commit's id")
}

fn approve(town_arg: &TownArg, target: &WorkerArg, commit: Option<String>) -> Result<()> {
    let (context, caller) = town_arg.context_and_caller()?;
    caller.check_is_no_agent(&context.town).context("only a person may approve a worker's change")?;
    let listed = find(&context, target)?;
    let head = manual::commit_to_approve(&listed)?;
    if commit.is_none() && std::io::stdin().is_terminal() {
        let question = format!("{}\nApprove it? [y/N]", describe_change(&context, &listed)?);
        ensure!(input::is_yes(&input::ask(&question)?), "nothing was approved");
    }
    let job = manual::approve(&context, &listed, commit.as_deref().unwrap_or(head), &caller::user_name())?;
    if target.format.json {
        return output::json(&WorkerSummary::of(&context, job)?.to_json(&context));
    }
    let approved = text::short_sha(job.work.approved.as_deref().unwrap_or_default());
    say!("{} is approved at {approved}. Any further change to it needs a new approval.", job.name());
    Ok(())
}

fn describe_change(context: &Context, job: &Job) -> Result<String> {
    let rig = Rig::find(&context.config, &job.worker.rig)?;
    let pushed = PushedChange::of(context, rig, job)?.context("it has pushed nothing")?;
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
