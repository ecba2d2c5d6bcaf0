//! Printing the story for `gt events --since`.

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

const NEEDS_NAMED: usize = 10;

pub struct Narrator {
    day: Option<NaiveDate>,
    /// One agent's story leaves nothing out, and says nothing of the town.
    is_of_one_agent: bool,
}

impl Narrator {
    pub fn begin(since: DateTime<Utc>, events: &[Event], is_of_one_agent: bool) -> Narrator {
        let what = if events.is_empty() { "nothing has happened".into() } else { story::counting(events) };
        say!("Since {} ({}): {what}.", since.with_timezone(&Local).format("%a %-d %b %H:%M"), ago(since));
        Narrator { day: None, is_of_one_agent }
    }

    pub fn tell(&mut self, events: &[Event]) {
        let passages =
            story::tell(events.iter().filter(|event| self.is_of_one_agent || !story::is_routine(event)));
        for StoryEntry { time, sentence, tone, last_words, repeats, until, .. } in passages {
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

    /// A story ends with how things stand.
    pub fn end(self, context: &Context) -> Result<()> {
        if self.is_of_one_agent {
            return Ok(());
        }
        let needs = Overview::take(context, &Observer::new(context))?.needs();
        say!("\n{}", if needs.is_empty() { "Nothing needs you now." } else { "Now:" });
        for need in needs.iter().take(NEEDS_NAMED) {
            let command = need.command.as_ref().map(|command| format!(": `{command}`")).unwrap_or_default();
            say!("! {}{command}", text::one_line(&text::shorten(&need.title, 200)));
        }
        if needs.len() > NEEDS_NAMED {
            say!("! and {} more: `gt status --all`", needs.len() - NEEDS_NAMED);
        }
        Ok(())
    }
}
