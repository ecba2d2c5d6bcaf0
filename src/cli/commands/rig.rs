//! `gt rig`, which adds GitHub repositories to the town and shows whether their base branches are safe to merge into.

use std::io::IsTerminal;

use anyhow::{Result, ensure};
use clap::{Args, Subcommand};
use serde_json::json;

use super::{rig_add, rig_check};
use crate::agent::model::caller::Caller;
use crate::cli::input::{self, Json};
use crate::cli::output::{self, ExitStatus, or_dash, say};
use crate::cli::table::{Cell, Table, cell, toned};
use crate::cli::town_arg::TownArg;
use crate::context::Context;
use crate::github::GitHub;
use crate::github::token::Keyring;
use crate::overview::Tone;
use crate::overview::chain::ago;
use crate::overview::json::{guard_json, rig_json};
use crate::rig::Rig;
use crate::rig::enable::{self, Plan};
use crate::rig::guard::Guard;
use crate::rig::health::CiStatus;
use crate::rig::protection::GuardStatus;
use crate::rig::status::RigStatus;
use crate::runtime::role::Role;
use crate::text;

/// The subcommands of `gt rig`.
#[derive(Subcommand)]
pub enum RigCommand {
    /// Add a GitHub repository to the town
    ///
    /// The repository is written to town.toml as a "rig". With --runtime, gt also works on its labelled issues, and
    /// reviews and merges the results automatically.
    Add(rig_add::RigAddArgs),
    /// List the repositories, with their branch protection and CI
    ///
    /// This shows the last known results, and does not contact GitHub. The GUARD column says whether the base branch
    /// is protected.
    #[command(alias = "ls")]
    List(Json),
    /// Show a repository's branch protection and CI in full
    ///
    /// This shows the last known results, and does not contact GitHub.
    Status {
        /// The rig's name, as `gt rig list` shows it [default: every rig]
        rig: Option<String>,
        #[command(flatten)]
        format: Json,
    },
    /// Check that a repository's base branch is protected, or protect it
    ///
    /// Before gt merges anything, GitHub must require up-to-date branches and at least one status check on the base
    /// branch. This check is called the guard. Exits 1 if the guard fails, except with --json.
    Guard(GuardArgs),
    /// Check that workers can work on a repository, and say what to mend
    ///
    /// This checks the token, the label, the guard, CI, signing and git's hooks. It runs the rig's setup and verify
    /// commands in a throw-away worktree of the base, and makes a trial push that it deletes again. Exits 1 if a
    /// check fails.
    Check {
        /// The rig's name, as `gt rig list` shows it
        rig: String,
        #[command(flatten)]
        format: Json,
    },
}

/// The arguments of `gt rig guard`.
#[derive(Args)]
pub struct GuardArgs {
    /// The rig's name, as `gt rig list` shows it
    rig: String,
    /// Add a GitHub ruleset that requires up-to-date branches and status checks; other rules are not changed
    #[arg(long)]
    enable: bool,
    /// With --enable: a status check to require; may be repeated, and replaces the checks of a ruleset that gt
    /// added before [default: the checks that gt finds]
    #[arg(long, requires = "enable", value_name = "NAME")]
    check: Vec<String>,
    /// Show what --enable would add, without adding it
    #[arg(short = 'n', long, requires = "enable")]
    dry_run: bool,
    /// With --enable: do not ask for confirmation
    #[arg(short, long, requires = "enable")]
    yes: bool,
    #[command(flatten)]
    format: Json,
}

pub fn run(command: RigCommand, town_arg: &TownArg) -> Result<ExitStatus> {
    match command {
        RigCommand::Guard(args) => return guard(args, town_arg),
        RigCommand::Check { rig, format } => {
            let (context, caller) = town_arg.context_and_caller()?;
            return rig_check::run(&context, &caller, Rig::find(&context.config, &rig)?, format.json);
        }
        RigCommand::Add(args) => rig_add::run(args, town_arg),
        RigCommand::List(format) => list(&town_arg.context()?, format.json),
        RigCommand::Status { rig, format } => status(&town_arg.context()?, rig.as_deref(), format.json),
    }?;
    Ok(0)
}

/// What a command does on GitHub.
#[derive(Clone, Copy, PartialEq)]
pub enum Access {
    Read,
    Write,
}

/// Makes a GitHub client for the rig, and warns if there is no token. The daemon's token is used for a person, and for
/// the reads of an agent whose role is to look at rigs.
pub fn connect<'a>(
    context: &'a Context,
    caller: &Caller,
    rig: Rig<'a>,
    access: Access,
) -> Result<GitHub<'a>> {
    let may_ask_daemon =
        caller.is_person() || (access == Access::Read && Role::of(&caller.address).looks_at_rigs());
    let token = rig.token(context, &mut Keyring::new(may_ask_daemon))?;
    if token.is_none() {
        output::warn(
            "there is no token (GITHUB_TOKEN, GH_TOKEN or `gh auth login`), so only what is public can be read",
        );
    }
    rig.connect(context, token)
}

/// Builds the table of rigs for `gt rig list` and `gt status`.
pub fn table<'a>(rig_statuses: impl Iterator<Item = &'a RigStatus<'a>>) -> Table {
    let rows = rig_statuses.map(|RigStatus { rig, guard, health, .. }| {
        let (tone, streak) = match (health.status, health.red_streak) {
            (CiStatus::Red, _) => (Tone::Bad, String::new()),
            (_, streak @ 1..) => (Tone::Doubtful, format!(" ({streak} red)")),
            (CiStatus::Green, _) => (Tone::Good, String::new()),
            (CiStatus::Unknown | CiStatus::None | CiStatus::Pending, _) => (Tone::Plain, String::new()),
        };
        let error_note = if health.error.is_some() { ", and cannot be read now" } else { "" };
        vec![
            cell(rig.name),
            cell(rig.repo()),
            cell(or_dash(guard.base.as_ref())),
            guard_cell(guard),
            toned(format!("{}{streak}{error_note}", health.status), tone),
            cell(or_dash(health.sampled_at.max(guard.checked_at).map(ago))),
        ]
    });
    Table::new(&["RIG", "REPO", "BASE", "GUARD", "CI", "CHECKED"], rows)
}

fn guard_cell(guard: &Guard) -> Cell {
    let word = json!(guard.assessment.status).as_str().unwrap_or_default().replace('_', " ");
    match guard.assessment.status {
        _ if guard.enabled => toned(word, Tone::Good),
        GuardStatus::Unchecked | GuardStatus::Unreachable => toned(word, Tone::Doubtful),
        _ => toned(word, Tone::Bad),
    }
}

fn list(context: &Context, as_json: bool) -> Result<()> {
    let rig_statuses = RigStatus::of_all(context)?;
    if as_json {
        return output::json(&Vec::from_iter(
            rig_statuses.iter().map(|rig_status| rig_json(context, rig_status)),
        ));
    }
    if rig_statuses.is_empty() {
        say!("No rigs yet. Add one with `gt rig add NAME OWNER/REPO`.");
    } else {
        table(rig_statuses.iter()).print();
    }
    Ok(())
}

fn status(context: &Context, given: Option<&str>, as_json: bool) -> Result<()> {
    let rig_statuses = match given {
        Some(given) => vec![RigStatus::of(context, Rig::find(&context.config, given)?)?],
        None if as_json || context.config.settings.rigs.is_empty() => return list(context, as_json),
        None => RigStatus::of_all(context)?,
    };
    for rig_status @ RigStatus { rig, guard, health, intake } in &rig_statuses {
        if as_json {
            return output::json(&rig_json(context, rig_status));
        }
        let when = |time: Option<_>| time.map(|time| format!(" ({})", ago(time))).unwrap_or_default();
        say!(
            "{} is {}.",
            rig.name,
            if rig_status.why_frozen().is_some() { "frozen, and merges nothing" } else { "open" }
        );
        say!("  Guard{}: {}.", when(guard.checked_at), guard.reason());
        match guard.remedy(*rig) {
            Some(_) if rig_status.may_advance() => {
                say!("    Workers open pull requests all the same, since auto_merge is off.")
            }
            remedy => drop(remedy.inspect(|remedy| say!("    {remedy}"))),
        }
        say!("  CI{}: {}.", when(health.sampled_at), health.summary());
        health.link.as_ref().inspect(|link| say!("    {link}"));
        health.error.as_ref().inspect(|error| say!("    It cannot be read now: {error}"));
        if rig.settings.worker().is_some() {
            say!(
                "  Works on issues labelled {}: {} in the queue.",
                rig.settings.label(),
                text::count(intake.queued, "issue")
            );
            intake.obstacle.as_ref().inspect(|why| say!("    It cannot claim issues now: {why}"));
        }
    }
    Ok(())
}

fn guard(args: GuardArgs, town_arg: &TownArg) -> Result<ExitStatus> {
    let (context, caller) = town_arg.context_and_caller()?;
    let rig = Rig::find(&context.config, &args.rig)?;
    let mut plan = None;
    if args.enable {
        caller.check_not_agent_cli(&context.town)?;
        ensure!(args.check.iter().all(|name| !name.trim().is_empty()), "--check needs a check's name");
        plan = enable::plan(rig, &connect(&context, &caller, rig, Access::Write)?, &args.check)?;
    }
    if let Some(plan) = plan.as_ref().filter(|_| !args.format.json) {
        print_plan(rig, plan, args.dry_run);
    }
    let to_apply = plan.as_ref().filter(|_| !args.dry_run);
    if to_apply.is_some() && !args.yes && !args.format.json && std::io::stdin().is_terminal() {
        ensure!(
            input::is_yes(&input::ask(if to_apply.is_some_and(|it| it.replaces.is_some()) {
                "Change it? [y/N]"
            } else {
                "Add it? [y/N]"
            })?),
            "nothing was changed"
        );
    }
    let github = connect(&context, &caller, rig, if args.enable { Access::Write } else { Access::Read })?;
    let mut guard =
        to_apply.map_or_else(|| Ok(Guard::read(rig, &github)), |plan| enable::apply(rig, &github, plan))?;
    if let Some(plan) = to_apply {
        let verb = if plan.replaces.is_some() { "amended" } else { "added" };
        let reason = format!("{}: {} {verb} the ruleset {:?}", rig.name, caller.address, plan.ruleset);
        context.store.record_with(
            "repo.guard_enabled",
            None,
            &reason,
            json!({ "rig": rig.name, "checks": plan.checks }),
        )?;
    }
    // Store the result only for a person, because an agent's token may see less than the patrol's.
    if caller.is_person() {
        guard.store(&context, rig)?;
    }
    if args.format.json {
        let mut answer = guard_json(rig, &guard);
        answer["changed"] = json!(to_apply.is_some());
        answer["plan"] = json!(plan);
        return output::json(&answer).map(|()| 0);
    }
    if plan.is_some() && args.dry_run {
        return Ok(0);
    }
    say!("The guard {}: {}.", if guard.enabled { "holds" } else { "does not hold" }, guard.reason());
    guard.remedy(rig).inspect(|remedy| say!("{remedy}"));
    Ok(u8::from(!guard.enabled))
}

fn print_plan(rig: Rig, plan: &Plan, is_dry_run: bool) {
    let (verb, place) = match (is_dry_run, &plan.replaces) {
        (true, None) => ("would add", "to"),
        (false, None) => ("adds", "to"),
        (true, Some(_)) => ("would amend", "of"),
        (false, Some(_)) => ("amends", "of"),
    };
    say!("This {verb} the ruleset {:?} {place} {}. On {} it requires:", plan.ruleset, rig.repo(), plan.base);
    say!("- that a branch is up to date before it is merged");
    for check in &plan.checks {
        say!("- the check {check}");
    }
    say!("The checks are {}.", plan.checks_are);
    for dropped in plan.replaces.iter().flatten().filter(|check| !plan.checks.contains(check)) {
        say!("It no longer requires the check {dropped}.");
    }
    say!(
        "No other rule is changed. A direct push to {} needs these checks too, even an administrator's.",
        plan.base
    );
}
