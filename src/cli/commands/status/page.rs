//! Laying out the lines of `gt status` so that they fit the screen.

use std::collections::BTreeMap;
use std::fmt::Display;

use bytesize::ByteSize;
use unicode_width::UnicodeWidthStr;

use super::screen_size::{self, ScreenSize};
use crate::agent::observe::snapshot::AgentSnapshot;
use crate::cli::commands::agent_list::state_cell;
use crate::cli::commands::{fleet, rig, worker};
use crate::cli::output::{self, or_dash};
use crate::cli::table::{Cell, Table, cell, clip, toned};
use crate::os::clock;
use crate::overview::chain::ago;
use crate::overview::needs::Need;
use crate::overview::{Overview, Tone};
use crate::store::spend::Spend;
use crate::text;

/// The most characters of a problem's title that are shown.
const TITLE_LENGTH: usize = 300;
const NO_AGENTS: &str = "No agents yet. Add one with `gt agent add NAME --runtime claude`, or try `gt demo`.";
/// The rows that a table needs besides its entries: a blank line and a heading.
const ROWS_ABOVE_A_TABLE: usize = 2;

/// The output of `gt status` for a screen of a given size.
pub struct StatusPage<'a> {
    pub overview: &'a Overview<'a>,
    pub size: ScreenSize,
}

impl StatusPage<'_> {
    /// Returns the page's lines. Lists that do not fit are shortened.
    pub fn lines(&self) -> Vec<String> {
        let Overview { context, agents, rigs, workers, fleet, .. } = self.overview;
        let hosts = fleet.as_ref().map_or(&[][..], |fleet| &fleet.hosts);
        let needs = self.overview.needs();
        let agents = agents.get(1..).unwrap_or_default();
        let tiers = self.overview.tiers().into_iter();
        let tiers = tiers.map(|it| vec![cell(it.name), toned(it.state, it.tone), cell(it.detail)]);
        let chain =
            Table::new(&[], tiers.chain(fleet.as_ref().map(fleet::link_row)).chain(self.usage_rows()));
        let chain = [vec![String::new()], chain.lines(self.size.columns)].concat();
        let mut notes =
            Vec::from_iter(self.overview.notices().iter().map(|it| self.fit(&format!("Note: {it}."))));
        if let Some(lines) = fleet::host_notice(context) {
            notes.push(String::new());
            notes.extend(lines.iter().map(|line| self.fit(line)));
        } else if agents.is_empty() && rigs.is_empty() {
            notes.extend([String::new(), self.fit(NO_AGENTS)]);
        }

        let tables =
            [agents.len(), rigs.len(), hosts.len(), workers.len()].iter().filter(|rows| **rows > 0).count();
        let fixed = 1 + chain.len() + tables * ROWS_ABOVE_A_TABLE + notes.len();
        let wanted = [needs.len(), agents.len(), rigs.len(), hosts.len(), workers.len()];
        let [for_needs, for_agents, for_rigs, for_hosts, for_workers] =
            screen_size::share_rows(self.size.rows.saturating_sub(fixed), wanted);

        let agents = FittedList::of(agents, for_agents, |agent| (Tone::of_agent(agent), agent.state()));
        let rigs = FittedList::of(rigs, for_rigs, |rig| match rig.why_frozen() {
            Some(_) => (Tone::Bad, "frozen"),
            None => (Tone::Good, "open"),
        });
        let hosts = FittedList::of(hosts, for_hosts, |host| (host.tone, host.state));
        let workers = FittedList::of(workers, for_workers, |it| {
            let status = it.job.worker.status;
            ((it.tone() != Tone::Bad, status.is_final()), status)
        });
        let mut lines = [
            vec![self.heading()],
            self.needs(&needs, for_needs),
            chain,
            self.list(self.agent_table(&agents.shown), &agents),
            self.list(rig::table(rigs.shown.iter().copied()), &rigs),
            self.list(fleet::host_table(hosts.shown.iter().copied()), &hosts),
            self.list(worker::table(context, workers.shown.iter().copied()), &workers),
            notes,
        ]
        .concat();
        // This cuts lines only on a screen that is too small for even one row of each list.
        lines.truncate(self.size.rows.max(1));
        lines
    }

    /// Makes `line` a single line that fits the screen's width.
    fn fit(&self, line: &str) -> String {
        clip(&text::one_line(line), self.size.columns)
    }

    fn heading(&self) -> String {
        let context = self.overview.context;
        let mode = context.degraded_because();
        let mode = mode.map(|why| format!(", degraded ({why}): agents have log files, not terminals"));
        self.fit(&format!("Town {}{}", context.town.root().display(), mode.unwrap_or_default()))
    }

    /// The rows about the town's spending and its limits. An agent's own budget is left to its note and to `gt usage`.
    fn usage_rows(&self) -> Vec<Vec<Cell>> {
        let usage = &self.overview.usage;
        let spent = usage.total().if_any().map(|spent| vec![cell("Usage"), cell("last 24h"), cell(spent)]);
        let budget = usage.budgets.iter().filter(|budget| budget.agent.is_none()).map(|budget| {
            vec![
                cell("Budget"),
                toned(format!("{}%", (budget.share * 100.0).floor()), budget.tone),
                cell(&budget.line),
            ]
        });
        let fullest =
            usage.allowances.iter().max_by(|one, other| one.used_percent.total_cmp(&other.used_percent));
        let allowance =
            fullest.map(|it| vec![cell("Plan"), cell(format!("{:.0}%", it.used_percent)), cell(it)]);
        spent.into_iter().chain(budget).chain(allowance).collect()
    }

    /// Formats the problems that need a person, in about `rows` lines.
    fn needs(&self, needs: &[Need], rows: usize) -> Vec<String> {
        let shown = if needs.len() > rows { rows.saturating_sub(1).max(1) } else { rows };
        let mut lines = Vec::from_iter(needs.iter().take(shown).map(|need| self.need(need)));
        if needs.len() > shown && rows > shown {
            lines.push(self.fit(&format!("! and {} more: `gt status --all`", needs.len() - shown)));
        }
        lines.iter().map(|line| output::paint(line, Tone::Doubtful)).collect()
    }

    /// Formats one problem. On a narrow screen the title is shortened first, so that the suggested command stays
    /// visible.
    fn need(&self, need: &Need) -> String {
        let since = need.since.map(|since| format!(" ({})", ago(since))).unwrap_or_default();
        let command = need.command.as_ref().map(|command| format!(": `{command}`")).unwrap_or_default();
        let title = format!("! {}{since}", text::one_line(&text::shorten(&need.title, TITLE_LENGTH)));
        let title_width = self.size.columns.saturating_sub(command.width()).max(self.size.columns / 2);
        self.fit(&(clip(&title, title_width) + &command))
    }

    /// Returns a table's lines, followed by the count of any rows that did not fit.
    fn list<T>(&self, table: Table, fitted: &FittedList<T>) -> Vec<String> {
        if fitted.shown.is_empty() && fitted.rest.is_none() {
            return Vec::new();
        }
        let rest = fitted.rest.iter().map(|rest| self.fit(rest));
        [String::new()].into_iter().chain(table.lines(self.size.columns)).chain(rest).collect()
    }

    fn agent_table(&self, agents: &[&AgentSnapshot]) -> Table {
        let Overview { resources, unread, usage, .. } = self.overview;
        let now = clock::now();
        let has_costs = !usage.by_agent.is_empty();
        let rows = agents.iter().map(|agent| {
            let sample = resources.get(&agent.address).and_then(|usage| usage.latest(agent));
            let mut row = vec![
                cell(&agent.address),
                state_cell(agent),
                cell(or_dash(agent.pid())),
                cell(or_dash(agent.living_run().map(|run| text::duration_text(now.since(run.started))))),
                cell(or_dash(sample.map(|sample| ByteSize(sample.rss_bytes)))),
                cell(agent.record.restarts.count),
                cell(unread.get(&agent.address).unwrap_or(&0)),
            ];
            row.extend(
                has_costs.then(|| cell(or_dash(usage.by_agent.get(&agent.address).map(Spend::cost_text)))),
            );
            row.push(cell(self.note_on(agent)));
            row
        });
        let mut heading = vec!["AGENT", "STATE", "PID", "UP", "MEMORY", "RESTARTS", "MAIL"];
        heading.extend(has_costs.then_some("24H"));
        Table::new(&heading, rows)
    }

    /// The agent's note, followed by its tasks.
    fn note_on(&self, agent: &AgentSnapshot) -> String {
        let (task, queued) = self.overview.tasks_of(&agent.address);
        let parts = [
            agent.note(),
            task.map(|task| format!("task {} is {}", task.id, task.status)),
            (queued > 0).then(|| format!("{} queued", text::count(queued, "task"))),
        ];
        Vec::from_iter(parts.into_iter().flatten()).join("; ")
    }
}

/// The items of a list that fit on the screen, with the worst first.
struct FittedList<'a, T> {
    shown: Vec<&'a T>,
    /// The line that counts the items that did not fit, if there are any.
    rest: Option<String>,
}

impl<'a, T> FittedList<'a, T> {
    /// Selects the items that fit in `rows` lines. `classify` returns an item's rank, and the word under which the
    /// item is counted if it is left out.
    fn of<R: Ord, W: Display>(
        items: &'a [T],
        rows: usize,
        classify: impl Fn(&T) -> (R, W),
    ) -> FittedList<'a, T> {
        let mut shown = Vec::from_iter(items);
        shown.sort_by_cached_key(|item| classify(item).0);
        if shown.len() <= rows {
            return FittedList { shown, rest: None };
        }
        let hidden = shown.split_off(rows.saturating_sub(1));
        let mut counts = BTreeMap::<String, usize>::new();
        for item in &hidden {
            *counts.entry(classify(item).1.to_string()).or_default() += 1;
        }
        let counts = Vec::from_iter(counts.iter().map(|(word, count)| format!("{count} {word}"))).join(", ");
        FittedList { shown, rest: Some(format!("{} more in `gt status --all`: {counts}", hidden.len())) }
    }
}
