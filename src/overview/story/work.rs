//! The first part of the story: what each agent did in a period, and how it spent its time.

use std::collections::BTreeSet;
use std::path::Path;
use std::time::Duration;

use anyhow::Result;
use chrono::{DateTime, Utc};
use serde::Serialize;

use crate::address::{self, BOOT, DEACON};
use crate::agent::observe::folder::repository_of;
use crate::agent::observe::timeline;
use crate::context::Context;
use crate::notify::topic::AlertTopic;
use crate::os::git::Git;
use crate::os::git::log::{ChangedLines, CommitSummary, UncommittedWork};
use crate::store::events::Event;
use crate::store::spans::Span;
use crate::store::usage::UsageQuery;
use crate::text;
use crate::usage::spend;

/// The ways of spending time that the story names, each with its states. Time in any other state is a problem.
const USES_OF_TIME: [(&str, &[&str]); 4] = [
    ("working", &["working", "running"]),
    ("waiting for you", &["approval", "dialog", "auth_error"]),
    ("limited", &["rate_limited"]),
    ("idle", &["idle", "draft"]),
];
/// The states in which an agent is not expected to work, and whose time is left out.
const UNCOUNTED_STATES: [&str; 3] = ["stopped", "exited", "starting"];
const OTHER_USE: &str = "in trouble";

/// What one agent did in a period.
#[derive(Serialize)]
pub struct AgentWork {
    pub agent: String,
    /// The title of the issue, if the agent is a worker.
    pub issue: Option<String>,
    /// The last message of the last turn that had one.
    pub last_message: Option<String>,
    /// The commits, the newest first.
    pub commits: Vec<CommitSummary>,
    /// A line about the commits and the changed lines. `None` if the agent has no repository.
    pub changes: Option<String>,
    /// A line like "working 3h10m, idle 4h". It is empty if the patrol has not seen the agent in the period.
    pub times: String,
    /// A line like "1.2M tokens, $3.10". `None` if no request was counted in the period.
    pub spent: Option<String>,
}

/// Sums up the period from `since` on for each agent that has run in it, or only for the agent `only`. `events` are the
/// period's events, the oldest first.
pub fn of_period(
    context: &Context,
    since: DateTime<Utc>,
    events: &[Event],
    only: Option<&str>,
) -> Result<Vec<AgentWork>> {
    let timelines = timeline::read(context, since)?;
    let with_events = events.iter().filter(|it| ["agent.turn_ended", "agent.started"].contains(&&*it.kind));
    let is_wanted =
        |address: &&String| only.map_or(![DEACON, BOOT].contains(&address.as_str()), |it| it == *address);
    let repositories =
        Vec::from_iter(context.config.agents.keys().filter_map(|it| Some((it, repository_of(context, it)?))));
    let query = UsageQuery { since: Some(since), agent: only, by_hour: false };
    let spending = spend::totals_by(context, query, |total| total.agent.clone())?;
    let active = with_events.filter_map(|it| it.agent.as_ref());
    let addresses = BTreeSet::from_iter(timelines.keys().chain(active).chain(spending.keys()));
    let mut works = Vec::new();
    for address in addresses.into_iter().filter(is_wanted).filter(|it| address::as_check(it).is_none()) {
        let own = || events.iter().rev().filter(|event| event.agent.as_ref() == Some(address));
        let repository = repositories.iter().find(|(agent, _)| *agent == address).map(|(_, path)| path);
        let sharers =
            repositories.iter().filter(|(agent, path)| *agent != address && Some(path) == repository);
        let sharers = Vec::from_iter(sharers.map(|(agent, _)| agent.as_str()));
        let is_an_agents = |folder: &Path| repositories.iter().any(|(_, path)| path == folder);
        let published = || own().find(|it| it.kind == "worker.published").and_then(published_commits);
        let (changes, commits) = match repository.map(|path| read_repository(path, since, is_an_agents)) {
            Some(Ok((commits, uncommitted))) => {
                (Some(describe_changes(&commits, uncommitted, &sharers)), commits)
            }
            Some(Err(error)) => (Some(format!("its repository cannot be read ({error:#})")), Vec::new()),
            None => published().map_or_else(Default::default, |commits| {
                (Some(describe_changes(&commits, UncommittedWork::default(), &[])), commits)
            }),
        };
        let last_turn =
            own().find(|event| event.kind == "agent.turn_ended" && !event.reason.trim().is_empty());
        works.push(AgentWork {
            agent: address.clone(),
            issue: context.store.get::<AlertTopic>(address)?.map(|topic| text::one_line(&topic.title)),
            last_message: last_turn.map(|event| text::printable(event.reason.trim())),
            changes,
            commits,
            spent: spending.get(address).map(|spent| {
                format!("{} tokens, {}", text::tokens_text(spent.tokens.total()), spent.cost_text())
            }),
            times: describe_times(timelines.get(address).map_or(&[], Vec::as_slice), since),
        });
    }
    works.retain(|work| {
        !work.times.is_empty()
            || work.last_message.is_some()
            || !work.commits.is_empty()
            || work.spent.is_some()
    });
    works.sort_by_key(|work| {
        (work.commits.is_empty(), address::as_worker(&work.agent).map(|(_, issue)| issue))
    });
    Ok(works)
}

/// Reads the period's commits and the uncommitted work. The commits include those of the worktrees inside `top`, unless
/// such a worktree is another agent's.
fn read_repository(
    top: &Path,
    since: DateTime<Utc>,
    is_an_agents: impl Fn(&Path) -> bool,
) -> Result<(Vec<CommitSummary>, UncommittedWork)> {
    let git = Git { dir: top.into() };
    let mut commits = git.commits_made_since(since)?;
    for inner in git.inner_worktrees()?.iter().filter(|inner| !is_an_agents(&inner.dir)) {
        // A damaged worktree must not hide the rest of the work.
        let made = inner.commits_made_since(since).unwrap_or_default();
        commits.extend(Vec::from_iter(made.into_iter().filter(|commit| !commits.contains(commit))));
    }
    Ok((commits, git.uncommitted_work()?))
}

/// A worker's commits, as they were when it last pushed them. Its worktree is removed after the merge.
fn published_commits(event: &Event) -> Option<Vec<CommitSummary>> {
    serde_json::from_value(event.details.get("commits")?.clone()).ok()
}

fn describe_changes(commits: &[CommitSummary], uncommitted: UncommittedWork, sharers: &[&str]) -> String {
    let lines = |lines: ChangedLines| format!("+{} -{}", lines.added, lines.removed);
    let mut line = match commits.len() {
        0 => "no commits".into(),
        count => {
            format!("{} ({})", text::count(count, "commit"), lines(commits.iter().map(|it| it.lines).sum()))
        }
    };
    if let UncommittedWork { files: files @ 1.., lines: changed } = uncommitted {
        let changed =
            if changed == ChangedLines::default() { String::new() } else { format!(" ({})", lines(changed)) };
        line += &format!(", {} not committed{changed}", text::count(files, "file"));
    }
    if !sharers.is_empty() {
        line += &format!(", in a folder shared with {}", sharers.join(", "));
    }
    line
}

fn describe_times(spans: &[Span], since: DateTime<Utc>) -> String {
    let use_of = |span: &Span| {
        let named = USES_OF_TIME.iter().find(|(_, states)| states.contains(&&*span.state));
        named.map(|(name, _)| *name).or((!UNCOUNTED_STATES.contains(&&*span.state)).then_some(OTHER_USE))
    };
    let total = |name: &str| {
        let lengths =
            spans.iter().filter(|span| use_of(span) == Some(name)).map(|it| it.until - it.since.max(since));
        let total: Duration = lengths.filter_map(|length| length.to_std().ok()).sum();
        let seconds = total.as_secs_f64().ceil() as u64;
        let rounded = Duration::from_secs(if seconds < 60 { seconds } else { seconds / 60 * 60 });
        (seconds > 0).then(|| format!("{name} {}", text::duration_text(rounded)))
    };
    let names = USES_OF_TIME.iter().map(|(name, _)| *name).chain([OTHER_USE]);
    Vec::from_iter(names.filter_map(total)).join(", ")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn time_is_added_up_by_its_use_within_the_period() {
        let at = |minute: i64| DateTime::from_timestamp(minute * 60, 0).unwrap();
        let states =
            [("working", 0), ("approval", 130), ("working", 135), ("rate_limited", 140), ("stalled", 200)];
        let states = [&states[..], &[("idle", 215), ("stopped", 300), ("", 900)]].concat();
        let span = |pair: &[(&str, i64)]| Span {
            agent: "a".into(),
            state: pair[0].0.into(),
            since: at(pair[0].1),
            until: at(pair[1].1),
        };
        assert_eq!(
            describe_times(&Vec::from_iter(states.windows(2).map(span)), at(60)),
            "working 1h15m, waiting for you 5m, limited 1h, idle 1h25m, in trouble 15m"
        );
    }
}
