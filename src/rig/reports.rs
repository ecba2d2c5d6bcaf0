//! Files agents' memory reports as issues on a rig's repository. Each report is also a file in the town's `reports/`.

use anyhow::Result;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::Rig;
use crate::context::Context;
use crate::github::{self, GitHub};
use crate::store::Document;

/// A report that is waiting to be filed. It is stored under its agent's address.
#[derive(Serialize, Deserialize)]
pub struct UnfiledReport {
    pub rig: String,
    pub title: String,
    pub body: String,
}

impl Document for UnfiledReport {
    const KIND: &'static str = "unfiled_report";
}

/// Lists a rig's unfiled reports, each with its agent's address.
pub fn waiting(context: &Context, rig: Rig) -> Result<Vec<(String, UnfiledReport)>> {
    Ok(context
        .store
        .all::<UnfiledReport>()?
        .into_iter()
        .filter(|(_, report)| report.rig == rig.name)
        .collect())
}

/// Files a rig's waiting reports. After a temporary error, the remaining reports wait for the next cycle.
pub fn file(context: &Context, rig: Rig, github: &GitHub) -> Result<()> {
    let lock = context.town.try_lock(&format!("reports-{}", rig.name), std::time::Duration::ZERO)?;
    let Some(_one_at_a_time) = lock else { return Ok(()) };
    for (agent, report) in waiting(context, rig)? {
        let (kind, reason, link) = match file_once(context, github, &agent, &report) {
            Ok(link) => ("report.filed", format!("its memory report is {link}"), Some(link)),
            Err(error) if error.is_transient() => return Ok(()),
            Err(error) => (
                "report.not_filed",
                format!("its memory report is only in the town's reports/: {error}"),
                None,
            ),
        };
        context.store.atomically(|| {
            context.store.delete::<UnfiledReport>(&agent)?;
            context.store.record_with(kind, Some(&agent), &reason, json!({ "rig": rig.name, "link": link }))
        })?;
    }
    Ok(())
}

/// Returns the URL of the agent's open report issue, and creates the issue only if there is none. One may exist because
/// an earlier request had an unclear reply, or because an earlier run had the same leak.
fn file_once(
    context: &Context,
    github: &GitHub,
    agent: &str,
    report: &UnfiledReport,
) -> github::Result<String> {
    // The marker goes in the body, because GitHub drops the labels if the token has no push access.
    let marker = format!("<!-- gt memory report {} {agent} -->", context.town.id());
    let is_ours =
        |issue: &github::issues::Issue| issue.body.as_ref().is_some_and(|body| body.contains(&marker));
    let issue = match github.open_issues()?.into_iter().find(is_ours) {
        Some(issue) => issue,
        None => github.create_issue(&report.title, &format!("{}\n{marker}\n", report.body))?,
    };
    Ok(issue.html_url)
}
