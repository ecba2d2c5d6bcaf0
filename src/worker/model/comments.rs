//! The text that workers and the refinery post on GitHub, where anyone may read it.

use super::job::Job;
use super::secrets;
use super::work::OutgoingComment;
use crate::github::{GitHub, Result};
use crate::store::spend::Spend;
use crate::text;
use crate::town::Town;

/// The start of the hidden HTML comment that opens each of `gt`'s comments.
const MARKER: &str = "<!-- gt ";
/// The start of the line of a pull request that says what the work has cost.
const COST_LINE: &str = "The worker's agents have used";
const LONGEST_NOTE: usize = 20_000;
/// The heading above a list of unpublished files.
pub const UNPUBLISHED: &str =
    "These new files were left out of the commits, and are kept where the agent worked.";

/// Whether `gt` wrote this comment.
pub fn is_ours(comment: &str) -> bool {
    comment.starts_with(MARKER)
}

/// The text of a new pull request.
pub struct PullText {
    pub title: String,
    pub body: String,
}

/// Writes the title and the body of the worker's pull request. `spent` is what its agents have used, if that is known.
pub fn pull_request(job: &Job, spent: Option<&Spend>) -> PullText {
    let issue = job.worker.issue;
    let title = defused(&job.work.title);
    let title = if title.trim().is_empty() { format!("Issue {issue}") } else { title };
    let unpublished =
        job.work.unpublished.as_ref().map(|names| format!("\n\n{UNPUBLISHED}\n\n{}", quoted(names)));
    let summary = quoted(&job.work.summary);
    let unpublished = unpublished.unwrap_or_default();
    let cost = spent.map(|spent| format!("\n\n{}", cost_line(spent))).unwrap_or_default();
    let body = format!("Closes #{issue}. Opened by a `gt` worker.\n\n{summary}{unpublished}{cost}");
    PullText { title, body }
}

fn cost_line(spent: &Spend) -> String {
    format!("{COST_LINE} {}.", defused(&spent.to_string()))
}

/// Returns a pull request's `body` with its line about the cost brought up to date. Returns `None` if that changes
/// nothing, as when somebody has deleted the line.
pub fn with_cost(body: &str, spent: &Spend) -> Option<String> {
    let old = body.lines().rfind(|line| line.starts_with(COST_LINE))?;
    Some(body.replace(old, &cost_line(spent))).filter(|new| new != body)
}

/// A comment that quotes `note` on the worker's pull request. Returns `None` if the note is blank or there is no pull
/// request.
pub fn on_pull(job: &Job, heading: &str, note: &str) -> Option<OutgoingComment> {
    let pull = job.worker.pr.filter(|_| !note.trim().is_empty())?;
    Some(marked(job, pull, &format!("{heading}\n\n{}", quoted(note))))
}

/// The comment that says why a pull request waits for approval. `why` names the commit, so the comment is posted once
/// for each commit.
pub fn on_hold(pull: u32, why: &str) -> OutgoingComment {
    let text = format!(
        "{MARKER}{} -->\nThis waits for a person's approval.\n\n{}",
        text::fingerprint(why),
        quoted(why)
    );
    OutgoingComment { on: pull, text }
}

/// A comment that is posted once for each `key`, such as the answer to the `/gt` command in the comment with that key.
pub fn reply(on: u32, key: &str, text: &str) -> OutgoingComment {
    OutgoingComment {
        on,
        text: format!("{MARKER}{} -->\n{text}", text::fingerprint(&format!("{key} {text}"))),
    }
}

/// The comment that reports a worker's failure on its issue. The paths of the town and the home folder are masked.
pub fn on_failure(town: &Town, job: &Job, reason: &str) -> OutgoingComment {
    let mut reason = reason.replace(&town.root_text(), "TOWN");
    if let Some(home) = std::env::home_dir().filter(|home| home.parent().is_some()) {
        reason = reason.replace(&*home.to_string_lossy(), "~");
    }
    let pull = job.worker.pr.map(|number| format!(" Its pull request is #{number}.")).unwrap_or_default();
    let rig = &job.worker.rig;
    let issue = job.worker.issue;
    let text = format!(
        "The `gt` worker on this issue has failed.{pull}\n\n{}\n\nTo start it again, comment `/gt retry`, or run \
         `gt worker retry {rig} {issue}`.",
        quoted(&reason)
    );
    marked(job, issue, &text)
}

/// Posts `comment` unless GitHub already has it. An earlier attempt may have succeeded although its reply was lost.
pub fn post_once(github: &GitHub, comment: &OutgoingComment) -> Result<()> {
    let marker = comment.text.lines().next().unwrap_or_default();
    let is_posted = github
        .comments(comment.on)?
        .iter()
        .any(|it| it.body.as_ref().is_some_and(|body| body.starts_with(marker)));
    if is_posted { Ok(()) } else { github.comment(comment.on, &comment.text) }
}

/// Puts a hidden first line before `text`, by which `post_once` recognises the comment.
fn marked(job: &Job, on: u32, text: &str) -> OutgoingComment {
    let unique = text::fingerprint(&format!("{} {:?} {text}", job.address(), job.worker.since));
    OutgoingComment { on, text: format!("{MARKER}{unique} -->\n{text}") }
}

/// Quotes somebody else's text.
pub fn quoted(note: &str) -> String {
    text::quoted(&defused(&text::shorten(note.trim(), LONGEST_NOTE)))
}

/// Masks secrets, and breaks up mentions and issue references with an invisible character. Other people's text is posted
/// with the user's token, and must not close an issue, notify a person or command a bot.
pub fn defused(prose: &str) -> String {
    const JOINER: &str = "\u{2060}";
    let prose = secrets::masked(&text::printable(prose));
    ["#", "@", "/issues/", "GH-"]
        .iter()
        .fold(prose, |prose, sign| prose.replace(sign, &format!("{sign}{JOINER}")))
}
