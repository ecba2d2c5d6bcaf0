//! Deciding whether an issue is heavy, which means that it needs an ephemeral host. Its label decides, or else one
//! question to a model, the judge.

use std::time::Duration;

use anyhow::Result;
use serde::Deserialize;
use serde_json::json;

use super::rig_workers::RigWorkers;
use crate::github::issues::Issue;
use crate::runtime::ask::{Model, Question, without_file_mentions};
use crate::runtime::launch::LaunchTarget;
use crate::text;
use crate::town::Town;
use crate::town::config::fleet::JudgeSettings;
use crate::worker::model::job::Job;

const JUDGE: &str = "fleet-judge";
const JUDGE_TIMEOUT: Duration = Duration::from_secs(45);
const BODY_SHOWN: usize = 8000;

/// The judge's answer.
#[derive(Deserialize)]
struct HeavyVerdict {
    heavy: bool,
    #[serde(default)]
    reason: String,
}

/// Sets the worker's `is_heavy`. The judge is asked at most once about an issue.
pub fn classify(workers: &RigWorkers, job: &mut Job, issue: &Issue) -> Result<()> {
    let context = workers.context;
    let Some(ephemeral) = context.config.settings.fleet.as_ref().and_then(|fleet| fleet.ephemeral.as_ref())
    else {
        job.work.is_heavy = false;
        return Ok(());
    };
    let is_labelled = issue.has_label(ephemeral.heavy_label());
    if let Some(judge) =
        ephemeral.judge.as_ref().filter(|_| !is_labelled && job.work.was_judged_heavy.is_none())
    {
        // A default answer is stored first, so that the judge is not asked again if the patrol dies while it waits.
        job.work.was_judged_heavy = Some(false);
        job.save(context)?;
        let (kind, line) = match ask(&context.town, judge, issue) {
            Ok(HeavyVerdict { heavy, reason }) => {
                job.work.was_judged_heavy = Some(heavy);
                let verdict = if heavy { "heavy" } else { "not heavy" };
                ("fleet.judged", format!("it is {verdict}: {}", text::shorten(&reason, 300)))
            }
            Err(error) => (
                "fleet.judge_failed",
                format!("the judge gave no answer, so the issue counts as not heavy: {error:#}"),
            ),
        };
        context.store.record(kind, Some(&job.address()), &line)?;
    }
    job.work.is_heavy = is_labelled || job.work.was_judged_heavy == Some(true);
    Ok(())
}

fn ask(town: &Town, judge: &JudgeSettings, issue: &Issue) -> Result<HeavyVerdict> {
    let dir = town.root().join("deacon/dogs/judge");
    let model = Model {
        runtime: judge.runtime.cli(),
        command: judge.command.as_ref().map(|command| command.0.as_slice()),
        command_name: "the judge",
        target: LaunchTarget { town, address: JUDGE, dir: &dir, args: &judge.args, env: &judge.env.0 },
    };
    let body = text::shorten(issue.body.as_deref().unwrap_or_default(), BODY_SHOWN);
    let shown = without_file_mentions(&json!({ "title": issue.title, "body": body }).to_string());
    let text = format!("{}\nThe issue:\n{shown}\n", town.prompt(JUDGE));
    model.ask(&Question { for_cli: text.clone(), for_command: text }, JUDGE_TIMEOUT, |_| true)
}
