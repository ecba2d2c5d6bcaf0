//! Printing the story for `gt events --since`: the agents' work and tasks, then the merges, the incidents and what needs a
//! person.

use anyhow::Result;
use chrono::{DateTime, Local, NaiveDate, Utc};

use crate::agent::observe::observer::Observer;
use crate::cli::output::{self, say};
use crate::context::Context;
use crate::os::git::log::CommitSummary;
use crate::overview::Overview;
use crate::overview::chain::ago;
use crate::overview::story::work::{self, AgentWork};
use crate::overview::story::{self, StoryEntry};
use crate::overview::tasks::TaskSummary;
use crate::store::events::Event;
use crate::store::usage::UsageQuery;
use crate::text;
use crate::usage::spend;

/// The most problems that are listed at the end of the story.
const MAX_NEEDS_SHOWN: usize = 10;
/// The most commits, and the most lines of a last message, that are shown for one agent.
const COMMITS_SHOWN: usize = 5;
const MESSAGE_LINES_SHOWN: usize = 8;
const LONGEST_LINE: usize = 400;

/// The printer of one story.
pub struct Narrator<'a> {
    context: &'a Context,
    /// The day of the last entry that was printed.
    day: NaiveDate,
    /// The agent that the story is about, if it is about only one. It then includes routine events, and omits the
    /// town's current problems.
    agent: Option<&'a str>,
}

impl<'a> Narrator<'a> {
    /// Prints the story of `events`, which are those of the period from `since` on.
    pub fn begin(
        context: &'a Context,
        since: DateTime<Utc>,
        events: &[Event],
        agent: Option<&'a str>,
    ) -> Result<Narrator<'a>> {
        let works = work::of_period(context, since, events, agent)?;
        let what = if events.is_empty() && works.is_empty() {
            "nothing has happened".into()
        } else {
            story::count_summary(events)
        };
        let start = since.with_timezone(&Local);
        say!("Since {} ({}): {what}.", start.format("%a %-d %b %H:%M"), ago(since));
        if let Some(spent) =
            spend::total(context, UsageQuery { since: Some(since), agent, by_hour: false })?.if_any()
        {
            say!("Used: {spent}.");
        }
        if !works.is_empty() {
            say!("\nWork");
            works.iter().for_each(print_work);
        }
        let tasks = TaskSummary::since(context, since, agent)?;
        if !tasks.is_empty() {
            say!("\nTasks");
            tasks.iter().for_each(print_task);
        }
        let mut narrator = Narrator { context, day: start.date_naive(), agent };
        let (merges, others): (Vec<&Event>, Vec<&Event>) =
            events.iter().partition(|event| story::is_merge(event));
        for (heading, events) in
            [("Merges", merges), (if agent.is_some() { "Events" } else { "Incidents" }, others)]
        {
            let entries = narrator.entries(events)?;
            if !entries.is_empty() {
                say!("\n{heading}");
                narrator.day = start.date_naive();
                entries.into_iter().for_each(|entry| narrator.print_entry(entry));
            }
        }
        Ok(narrator)
    }

    /// Prints events that have happened since the story began.
    pub fn add(&mut self, events: &[Event]) -> Result<()> {
        self.entries(events)?.into_iter().for_each(|entry| self.print_entry(entry));
        Ok(())
    }

    /// Ends the story with the problems that need a person now.
    pub fn end(self) -> Result<()> {
        if self.agent.is_some() {
            return Ok(());
        }
        let overview = Overview::take(self.context, &Observer::new(self.context))?;
        let needs = overview.needs();
        say!("\n{}", if needs.is_empty() { "Nothing needs you now." } else { "Now:" });
        for need in needs.iter().take(MAX_NEEDS_SHOWN) {
            let command = need.command.as_ref().map(|command| format!(": `{command}`")).unwrap_or_default();
            say!("! {}{command}", text::one_line(&text::shorten(&need.title, 200)));
        }
        if needs.len() > MAX_NEEDS_SHOWN {
            say!("! and {} more: `gt status --all`", needs.len() - MAX_NEEDS_SHOWN);
        }
        Ok(())
    }

    fn entries<'e>(&self, events: impl IntoIterator<Item = &'e Event>) -> Result<Vec<StoryEntry>> {
        let told = events.into_iter().filter(|event| self.agent.is_some() || !story::is_routine(event));
        story::to_entries(&self.context.store, told)
    }

    /// Prints one entry, after the name of its day if that has changed.
    fn print_entry(
        &mut self,
        StoryEntry { time, sentence, tone, last_words, repeats, until, .. }: StoryEntry,
    ) {
        let [time, until] = [time, until].map(|time| time.with_timezone(&Local));
        if std::mem::replace(&mut self.day, time.date_naive()) != time.date_naive() {
            say!("{}", time.format("%A %-d %B"));
        }
        let end = until.format(if until.date_naive() == time.date_naive() { "%H:%M" } else { "%a %H:%M" });
        let again =
            if repeats > 0 { format!(" (and {repeats} more times, until {end})") } else { String::new() };
        output::raw_line(format!("{}  {}{again}", time.format("%H:%M:%S"), output::paint(&sentence, tone)));
        last_words.iter().for_each(|line| say!("{:10}| {line}", ""));
    }
}

fn print_work(AgentWork { agent, issue, last_message, commits, changes, times, spent }: &AgentWork) {
    let issue =
        issue.as_ref().map(|title| format!(" (\"{}\")", text::shorten(title, 80))).unwrap_or_default();
    let facts = Vec::from_iter(
        changes
            .as_deref()
            .into_iter()
            .chain([times.as_str()])
            .chain(spent.as_deref())
            .filter(|it| !it.is_empty()),
    );
    say!("{}", format!("{agent}{issue}: {}", facts.join("; ")).trim_end_matches([':', ' ']));
    let lines =
        Vec::from_iter(last_message.iter().flat_map(|it| it.lines()).filter(|line| !line.trim().is_empty()));
    let skipped = lines.len().saturating_sub(MESSAGE_LINES_SHOWN);
    for line in (skipped > 0).then_some("…").into_iter().chain(lines[skipped..].iter().copied()) {
        let end = text::tail(line, LONGEST_LINE);
        say!("  | {}{end}", if end.len() < line.len() { "…" } else { "" });
    }
    print_commits(commits);
}

fn print_task(summary @ TaskSummary { task, .. }: &TaskSummary) {
    let facts =
        Some(summary.facts()).filter(|it| !it.is_empty()).map(|it| format!("; {it}")).unwrap_or_default();
    let text = text::one_line(&task.short_text(80));
    let status = output::paint(&task.status.to_string(), summary.tone());
    output::raw_line(format!("{}. {text} ({}): {status}{facts}", task.id, task.agent));
    Some(summary.note()).filter(|note| !note.is_empty()).inspect(|note| say!("  | {note}"));
    print_commits(&summary.commits);
}

fn print_commits(commits: &[CommitSummary]) {
    for commit in commits.iter().take(COMMITS_SHOWN) {
        say!("  {} {}", text::short_sha(&commit.sha), text::shorten(&commit.subject, 100));
    }
    if commits.len() > COMMITS_SHOWN {
        say!("  and {} more", commits.len() - COMMITS_SHOWN);
    }
}
