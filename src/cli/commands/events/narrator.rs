//! Printing the readable summary for `gt events --since`.

use anyhow::Result;
use chrono::{DateTime, Local, NaiveDate, Utc};

use crate::agent::observe::observer::Observer;
use crate::cli::output::{self, say};
use crate::context::Context;
use crate::overview::Overview;
use crate::overview::chain::ago;
use crate::overview::story::{self, StoryEntry};
use crate::store::events::Event;
use crate::text;

/// The most problems that are listed at the end of the summary.
const MAX_NEEDS_SHOWN: usize = 10;

/// Prints events as sentences, under a heading for each day.
pub struct Narrator {
    /// The day of the last heading that was printed.
    day: Option<NaiveDate>,
    /// True if the summary is about one agent. It then includes routine events, and omits the town's current
    /// problems.
    is_of_one_agent: bool,
}

impl Narrator {
    /// Prints the opening line, which counts the events.
    pub fn begin(since: DateTime<Utc>, events: &[Event], is_of_one_agent: bool) -> Narrator {
        let what =
            if events.is_empty() { "nothing has happened".into() } else { story::count_summary(events) };
        say!("Since {} ({}): {what}.", since.with_timezone(&Local).format("%a %-d %b %H:%M"), ago(since));
        Narrator { day: None, is_of_one_agent }
    }

    /// Prints the next events.
    pub fn print(&mut self, events: &[Event]) {
        let entries = story::to_entries(
            events.iter().filter(|event| self.is_of_one_agent || !story::is_routine(event)),
        );
        for StoryEntry { time, sentence, tone, last_words, repeats, until, .. } in entries {
            let [time, until] = [time, until].map(|time| time.with_timezone(&Local));
            if self.day.replace(time.date_naive()) != Some(time.date_naive()) {
                say!("\n{}", time.format("%A %-d %B"));
            }
            let end =
                until.format(if until.date_naive() == time.date_naive() { "%H:%M" } else { "%a %H:%M" });
            let again =
                if repeats > 0 { format!(" (and {repeats} more times, until {end})") } else { String::new() };
            output::raw_line(format!(
                "{}  {}{again}",
                time.format("%H:%M:%S"),
                output::paint(&sentence, tone)
            ));
            last_words.iter().for_each(|line| say!("{:10}| {line}", ""));
        }
    }

    /// Ends the summary with the problems that need a person now.
    pub fn end(self, context: &Context) -> Result<()> {
        if self.is_of_one_agent {
            return Ok(());
        }
        let needs = Overview::take(context, &Observer::new(context))?.needs();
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
}
