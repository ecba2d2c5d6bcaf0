//! `gt merge`, which merges a pull request if it passes the gate.

use std::time::Duration;

use anyhow::{Context as _, Result, ensure};
use clap::Args;
use serde_json::json;

use super::rig::{self, Access};
use crate::agent::model::caller::{self, Caller};
use crate::agent::model::definition::Definition;
use crate::cli::input::{self, Json};
use crate::cli::output::{self, ExitStatus, say};
use crate::cli::town_arg::TownArg;
use crate::context::Context;
use crate::os::environment;
use crate::rig::Rig;
use crate::rig::gate::{GateVerdict, MergeAttempt, Reason, Waiver};
use crate::runtime::role::Role;
use crate::worker::model::job::Job;
use crate::worker::patrol::approval;
use crate::{address, text};

/// How many times to try while GitHub is computing whether the pull request is mergeable. GitHub only starts that
/// computation when the pull request is first requested.
const TRIES_WHILE_COMPUTING: usize = 3;
const RETRY_DELAY: Duration = Duration::from_secs(1);

/// The arguments of `gt merge`.
#[derive(Args)]
pub struct MergeArgs {
    /// The repository's name in this town, as `gt rig list` shows it
    rig: String,
    /// The pull request's number or URL
    pr: String,
    /// Show whether the pull request could be merged, and if not why, without merging it
    #[arg(short = 'n', long)]
    dry_run: bool,
    /// Merge although CI is failing on the base branch, in order to repair it; only a person at a terminal may do
    /// this, and it is logged
    #[arg(long, conflicts_with = "dry_run")]
    waive_red_base: bool,
    /// The reason to log for --waive-red-base
    #[arg(long, requires = "waive_red_base", allow_hyphen_values = true)]
    reason: Option<String>,
    #[command(flatten)]
    format: Json,
}

/// One call of `gt merge`: who asks to merge which pull request.
struct MergeInvocation<'a> {
    context: &'a Context,
    caller: &'a Caller,
    rig: Rig<'a>,
    /// The pull request's number.
    number: u32,
    is_dry_run: bool,
}

pub fn run(args: MergeArgs, town_arg: &TownArg) -> Result<ExitStatus> {
    let (context, caller) = town_arg.context_and_caller()?;
    let rig = Rig::find(&context.config, &args.rig)?;
    ensure!(
        args.dry_run || address::as_worker(&caller.address).is_none(),
        "a worker does not merge; `gt done` hands its work on"
    );
    ensure!(!context.town.is_host(), "this is a host of a fleet, and only its town merges");
    let invocation = MergeInvocation {
        context: &context,
        caller: &caller,
        rig,
        number: parse_pull_number(&args.pr, &rig.page())?,
        is_dry_run: args.dry_run,
    };
    let verdict = match (args.dry_run, args.waive_red_base) {
        (true, _) => invocation.run_gate(None, |attempt| attempt.dry_run())?,
        (false, false) => invocation.run_gate(None, |attempt| attempt.merge())?,
        (false, true) => {
            let waiver = invocation.confirm_waiver(args.reason)?;
            invocation.run_gate(waiver.as_ref(), |attempt| attempt.merge())?
        }
    };
    if args.format.json {
        let mut answer = json!(verdict);
        answer["rig"] = json!(rig.name);
        answer["pr"] = json!(invocation.number);
        answer["dry_run"] = json!(args.dry_run);
        output::json(&answer)?;
    } else {
        invocation.print(&verdict);
    }
    Ok(u8::from(!verdict.allowed))
}

impl MergeInvocation<'_> {
    /// Runs `action`, a merge or a dry run, and retries it while GitHub is still computing mergeability.
    fn run_gate(
        &self,
        waiver: Option<&Waiver>,
        action: fn(&MergeAttempt) -> Result<GateVerdict>,
    ) -> Result<GateVerdict> {
        let MergeInvocation { context, caller, rig, number, is_dry_run } = *self;
        let github =
            rig::connect(context, caller, rig, if is_dry_run { Access::Read } else { Access::Write })?;
        let is_unattended = !caller.is_person() || environment::has_agent_variables();
        // If a worker's pull request is waiting for a person, no other agent may merge it either.
        let jobs = Job::all_where(context, |it| is_unattended && it.pr == Some(number))?;
        let job = jobs.iter().find(|job| job.work.repo_key == rig.repo_key());
        let hold = job.map(|job| approval::hold(context, rig, &github, job, number)).transpose()?.flatten();
        let hold = hold.or_else(|| self.refinery_hold());
        let head = job.and_then(|job| job.work.head.as_deref());
        let by = &caller.address;
        let attempt =
            MergeAttempt { context, rig, github: &github, number, head, by, is_unattended, hold, waiver };
        for _ in 1..TRIES_WHILE_COMPUTING {
            let verdict = action(&attempt)?;
            if !verdict.reasons.contains(&Reason::Computing) {
                return Ok(verdict);
            }
            std::thread::sleep(RETRY_DELAY);
        }
        action(&attempt)
    }

    /// Keeps a refinery from merging, unless it is a plain command, which does what its author wrote.
    fn refinery_hold(&self) -> Option<Reason> {
        let Context { town, config, .. } = self.context;
        let address = &self.caller.address;
        let is_plain_command =
            || Definition::find(town, config, address).is_some() && !self.caller.is_agent_cli(town);
        (Role::of(address) == Role::Refinery && !self.is_dry_run && !is_plain_command()).then(|| {
            Reason::Held("a refinery does not merge; `gt refinery propose` hands its work to a person".into())
        })
    }

    /// Asks the person at the terminal to confirm a merge into a red base. Returns `None` without asking unless the
    /// red base is the gate's only objection.
    fn confirm_waiver(&self, reason: Option<String>) -> Result<Option<Waiver>> {
        self.caller
            .check_is_at_terminal(&self.context.town)
            .context("only a person at a terminal may waive a red base")?;
        let GateVerdict { reasons, head, .. } = self.run_gate(None, |attempt| attempt.dry_run())?;
        let ([red @ Reason::RedBase(_)], Some(head)) = (&reasons[..], head) else { return Ok(None) };
        let question = format!(
            "The gate is closed for one reason: {red}.\nTo merge {} at {} anyway, type its number:",
            self.rig.pull_page(self.number),
            text::short_sha(&head)
        );
        ensure!(
            input::ask(&question)?.trim_start_matches('#') == self.number.to_string(),
            "nothing was waived or merged"
        );
        Ok(Some(Waiver { head, user: caller::user_name(), reason }))
    }

    fn print(&self, verdict: &GateVerdict) {
        let name = format!("{}#{}", self.rig.name, self.number);
        let head = verdict.head.as_deref().map(text::short_sha);
        let at = head.map(|head| format!(" at {head}")).unwrap_or_default();
        match (verdict.merged, verdict.allowed) {
            (true, _) if verdict.waived.is_empty() => say!("Merged {name}{at}."),
            (true, _) => say!("Merged {name}{at} onto a red base. The waiver is in `gt events`."),
            (false, true) if verdict.enqueued => {
                say!("Added {name}{at} to the merge queue, which tests and merges it.")
            }
            (false, true) => {
                say!("The gate is open for {name}{at}. This was a dry run, and nothing was merged.")
            }
            (false, false) => say!("The gate is closed for {name}{at}:"),
        }
        for reason in &verdict.reasons {
            say!("- {reason}");
        }
        if matches!(verdict.reasons[..], [Reason::RedBase(_)]) && self.caller.is_person() {
            say!("If this repairs the base: `gt merge {} {} --waive-red-base`.", self.rig.name, self.number);
        }
    }
}

/// Parses a pull request's number from `42`, `#42`, or the URL of a pull request of the repository at `repo_page`.
fn parse_pull_number(given: &str, repo_page: &str) -> Result<u32> {
    let digits = match given.trim().split_once("/pull/") {
        Some((page, rest)) => {
            ensure!(
                page.eq_ignore_ascii_case(repo_page),
                "that is not a pull request of this rig, which is {repo_page}"
            );
            rest.split(['/', '#', '?']).next().unwrap_or(rest)
        }
        None => given.trim().trim_start_matches('#'),
    };
    let number = digits.parse().ok().filter(|number| *number > 0);
    number.with_context(|| format!("{given:?} is not a pull request; give its number or its URL"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pull_request_is_named_by_number_or_by_its_own_url() {
        let number = |given| parse_pull_number(given, "https://github.com/o/shop").ok();
        let good = ["42", "#42", "https://github.com/O/Shop/pull/42/files#diff"];
        assert_eq!(good.map(number), [Some(42); 3]);
        assert_eq!(
            ["0", "-1", "x", "", "99999999999", "https://github.com/o/web/pull/42"].map(number),
            [None; 6]
        );
    }
}
