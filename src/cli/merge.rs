//! `gt merge`.

use std::time::Duration;

use anyhow::{Context as _, Result, ensure};
use clap::Args;
use serde_json::json;

use super::input::{self, Json};
use super::output::{self, ExitStatus, say};
use super::rig;
use super::town_arg::TownArg;
use crate::agent::model::caller::{self, Caller};
use crate::context::Context;
use crate::os::environment;
use crate::rig::Rig;
use crate::rig::gate::{GateVerdict, MergeAttempt, Reason, Waiver};
use crate::worker::model::job::Job;
use crate::worker::patrol::approval;
use crate::{address, text};

/// The first look at a pull request is what sets GitHub working out whether it is mergeable.
const LOOKS_WHILE_COMPUTING: usize = 3;
const BETWEEN_LOOKS: Duration = Duration::from_secs(1);

#[derive(Args)]
pub struct MergeArgs {
    rig: String,
    /// The pull request's number or address
    pr: String,
    /// Only say whether the gate is open, and why not
    #[arg(short = 'n', long)]
    dry_run: bool,
    /// Let this one merge land on a red base, to repair it; for a person at a terminal, and on the record
    #[arg(long, conflicts_with = "dry_run")]
    waive_red_base: bool,
    /// Why, for the record
    #[arg(long, requires = "waive_red_base", allow_hyphen_values = true)]
    reason: Option<String>,
    #[command(flatten)]
    format: Json,
}

struct Order<'a> {
    context: &'a Context,
    caller: &'a Caller,
    rig: Rig<'a>,
    number: u32,
}

pub fn run(args: MergeArgs, town_arg: &TownArg) -> Result<ExitStatus> {
    let (context, caller) = town_arg.context_and_caller()?;
    let rig = Rig::find(&context.config, &args.rig)?;
    ensure!(
        args.dry_run || address::as_worker(&caller.address).is_none(),
        "a worker does not merge; `gt done` hands its work on"
    );
    ensure!(!context.town.is_host(), "this is a host of a fleet, and only its town merges");
    let order = Order { context: &context, caller: &caller, rig, number: number_in(&args.pr, &rig.page())? };
    let verdict = match (args.dry_run, args.waive_red_base) {
        (true, _) => order.ask_gate(None, |attempt| attempt.dry_run())?,
        (false, false) => order.ask_gate(None, |attempt| attempt.merge())?,
        (false, true) => {
            let waiver = order.take_waiver(args.reason)?;
            order.ask_gate(waiver.as_ref(), |attempt| attempt.merge())?
        }
    };
    if args.format.json {
        let mut answer = json!(verdict);
        answer["rig"] = json!(rig.name);
        answer["pr"] = json!(order.number);
        answer["dry_run"] = json!(args.dry_run);
        output::json(&answer)?;
    } else {
        order.print(&verdict);
    }
    Ok(u8::from(!verdict.allowed))
}

impl Order<'_> {
    fn ask_gate(
        &self,
        waiver: Option<&Waiver>,
        ask: fn(&MergeAttempt) -> Result<GateVerdict>,
    ) -> Result<GateVerdict> {
        let Order { context, caller, rig, number } = *self;
        let github = rig::connect(context, caller, rig)?;
        let is_unattended = !caller.is_person() || environment::shows_an_agent();
        // What a worker's pull request waits for, no other agent may let through.
        let jobs = Job::all_where(context, |it| is_unattended && it.pr == Some(number))?;
        let job = jobs.iter().find(|job| job.work.repo_key == rig.repo_key());
        let hold = job.map(|job| approval::hold(context, rig, &github, job, number)).transpose()?.flatten();
        let head = job.and_then(|job| job.work.head.as_deref());
        let by = &caller.address;
        let attempt =
            MergeAttempt { context, rig, github: &github, number, head, by, is_unattended, hold, waiver };
        for _ in 1..LOOKS_WHILE_COMPUTING {
            let verdict = ask(&attempt)?;
            if !verdict.reasons.contains(&Reason::Computing) {
                return Ok(verdict);
            }
            std::thread::sleep(BETWEEN_LOOKS);
        }
        ask(&attempt)
    }

    /// `None` unless the red base is all that keeps the gate closed.
    fn take_waiver(&self, reason: Option<String>) -> Result<Option<Waiver>> {
        self.caller
            .check_is_at_terminal(&self.context.town)
            .context("only a person at a terminal may waive a red base")?;
        let GateVerdict { reasons, head, .. } = self.ask_gate(None, |attempt| attempt.dry_run())?;
        let ([red @ Reason::RedBase(_)], Some(head)) = (&reasons[..], head) else { return Ok(None) };
        let question = format!(
            "The gate is closed for one reason: {red}.\nTo merge {} at {} all the same, type its number:",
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

/// From `42`, `#42`, or the address of one of `repo_page`'s pull requests.
fn number_in(given: &str, repo_page: &str) -> Result<u32> {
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
    number.with_context(|| format!("{given:?} is not a pull request; give its number or its address"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pull_request_is_named_by_number_or_by_its_own_address() {
        let number = |given| number_in(given, "https://github.com/o/shop").ok();
        let good = ["42", "#42", "https://github.com/O/Shop/pull/42/files#diff"];
        assert_eq!(good.map(number), [Some(42); 3]);
        assert_eq!(
            ["0", "-1", "x", "", "99999999999", "https://github.com/o/web/pull/42"].map(number),
            [None; 6]
        );
    }
}
