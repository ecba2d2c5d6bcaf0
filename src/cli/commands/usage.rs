//! `gt usage`, which shows the tokens that agents have used and what they would cost.

use std::collections::BTreeSet;

use anyhow::Result;
use chrono::{DateTime, Local, Utc};
use clap::{Args, ValueEnum};
use serde_json::json;

use crate::address;
use crate::agent::model::lookup;
use crate::cli::input::Json;
use crate::cli::output::{self, say};
use crate::cli::since;
use crate::cli::table::{self, Cell, cell};
use crate::cli::town_arg::TownArg;
use crate::context::Context;
use crate::overview::usage::UsageSummary;
use crate::runtime::Runtime;
use crate::store::spend::Spend;
use crate::store::usage::{UsageQuery, UsageTotal};
use crate::text::tokens_text;
use crate::usage::{count, prices, spend};

/// The arguments of `gt usage`.
#[derive(Args)]
pub struct UsageArgs {
    /// Count only the period since WHEN: a duration such as 8h, or a time such as 22:00 [default: everything]
    #[arg(long, value_name = "WHEN", value_parser = since::parse)]
    since: Option<DateTime<Utc>>,
    /// Count only this agent, or this worker (RIG/ISSUE)
    #[arg(long)]
    agent: Option<String>,
    /// What gets a row of its own
    #[arg(long, value_delimiter = ',', default_value = "agent,model")]
    by: Vec<Grouping>,
    #[command(flatten)]
    format: Json,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Grouping {
    Agent,
    Model,
    Hour,
}

/// What one row is about. Each field is `None` if the rows are not split by it.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct RowKey {
    hour: Option<DateTime<Utc>>,
    agent: Option<String>,
    model: Option<String>,
}

pub fn run(UsageArgs { since, agent, by, format }: UsageArgs, town_arg: &TownArg) -> Result<()> {
    let context = town_arg.context()?;
    // What has been counted already can be shown even if nothing can be written.
    if let Err(error) = count::catch_up_on_all(&context) {
        output::warn(&format!("the latest requests may be missing: {error:#}"));
    }
    let agent = agent.map(|given| find_spender(&context, &given)).transpose()?;
    let query = UsageQuery { since, agent: agent.as_deref(), by_hour: by.contains(&Grouping::Hour) };
    let rows = spend::totals_by(&context, query, |total: &UsageTotal| RowKey {
        hour: total.hour,
        agent: by.contains(&Grouping::Agent).then(|| total.agent.clone()),
        model: by.contains(&Grouping::Model).then(|| total.class.model.clone()),
    })?;
    if format.json {
        return output::json(&Vec::from_iter(rows.iter().map(|(key, spent)| row_json(key, spent))));
    }
    let total = Spend::sum(rows.values());
    match rows.keys().next() {
        Some(first) => {
            let names = [
                first.hour.map(|_| "HOUR"),
                first.agent.as_ref().map(|_| "AGENT"),
                first.model.as_ref().map(|_| "MODEL"),
            ];
            let names = Vec::from_iter(names.into_iter().flatten());
            let heading =
                [&names[..], &["REQUESTS", "INPUT", "OUTPUT", "CACHE READ", "CACHE WRITE", "COST"]].concat();
            let label = (0..names.len()).map(|column| cell(if column == 0 { "Total" } else { "" }));
            let last = (rows.len() > 1).then(|| label.chain(figures(&total)).collect());
            let lines = rows.iter().map(|(key, spent)| labels(key).chain(figures(spent)).collect());
            table::print(&heading, lines.chain(last));
        }
        None => {
            say!("No requests have been counted{}.", if since.is_some() { " in that period" } else { " yet" })
        }
    }
    print_limits(&context, agent.as_deref())?;
    if !rows.is_empty() {
        print_caveats(&context, &total);
    }
    Ok(())
}

/// Resolves the name given to `--agent`. A removed agent or an ended worker is accepted too, because its usage is kept.
fn find_spender(context: &Context, given: &str) -> Result<String> {
    let spenders = spend::totals_by(context, UsageQuery::default(), |total| total.agent.clone())?;
    let workers = context.store.workers()?.into_iter().map(|it| address::of_worker(&it.rig, it.issue));
    let known = BTreeSet::from_iter(spenders.into_keys().chain(lookup::supervised(context)?).chain(workers));
    lookup::resolve(&given.replace('#', "/"), "agent", known.iter().map(String::as_str))
}

fn row_json(RowKey { hour, agent, model }: &RowKey, spent: &Spend) -> serde_json::Value {
    let mut row = spent.to_json();
    (row["agent"], row["model"]) = (json!(agent), json!(model));
    hour.inspect(|hour| row["hour"] = json!(hour));
    row
}

fn labels(RowKey { hour, agent, model }: &RowKey) -> impl Iterator<Item = Cell> {
    let hour = hour.map(|hour| hour.with_timezone(&Local).format("%Y-%m-%d %H:%M").to_string());
    [hour, agent.clone(), model.clone()].into_iter().flatten().map(cell)
}

fn figures(spent: &Spend) -> impl Iterator<Item = Cell> {
    let tokens = spent.tokens;
    let counts = [tokens.input, tokens.output, tokens.cache_read, tokens.cache_write].map(tokens_text);
    [spent.requests.to_string()].into_iter().chain(counts).chain([spent.cost_text()]).map(cell)
}

/// Prints how the budgets and the subscriptions' allowances stand, leaving out other agents' budgets if one is `chosen`.
fn print_limits(context: &Context, chosen: Option<&str>) -> Result<()> {
    let UsageSummary { budgets, allowances, .. } = UsageSummary::read(context)?;
    let budgets =
        budgets.iter().filter(|it| chosen.is_none() || it.agent.is_none() || it.agent.as_deref() == chosen);
    let mut lines =
        Vec::from_iter(budgets.map(|it| output::paint(&format!("Budget: {}.", it.line), it.tone)));
    lines.extend(allowances.iter().map(|allowance| format!("Subscription: {allowance}.")));
    if !lines.is_empty() {
        output::raw_line(format!("\n{}", lines.join("\n")));
    }
    Ok(())
}

/// Says what the money means, and which requests are not counted.
fn print_caveats(context: &Context, total: &Spend) {
    say!(
        "\nThe cost is an estimate at API prices ({}). A subscription is not billed this way.",
        prices::source()
    );
    for model in &total.unpriced {
        say!("{model} is unpriced. Give its prices under [prices.{model:?}] in town.toml.");
    }
    let settings = &context.config.settings;
    let agents = context.config.agents.values().chain(settings.rigs.values().filter_map(|rig| rig.worker()));
    let names = agents.filter_map(|agent| agent.runtime_name()).chain(settings.deacon.runtime.cli());
    say!("No transcript shows these requests, so they are not counted:");
    say!("  those that were cut off before their answer ended");
    for runtime in BTreeSet::from_iter(names)
        .iter()
        .filter_map(|name| Runtime::load_or_embedded(&context.town, name).ok())
    {
        match runtime.usage.as_ref().map(|format| &format.unreported) {
            Some(Some(unreported)) => say!("  {}: {unreported}", runtime.name),
            Some(None) => {}
            None => say!("  {}: all of them, as its runtime has no [usage] table", runtime.name),
        }
    }
    let has_judge =
        settings.fleet.as_ref().and_then(|fleet| fleet.ephemeral.as_ref()?.judge.as_ref()).is_some();
    if settings.boot.runtime.cli().is_some() || has_judge {
        say!("  the single questions that Boot or the fleet's judge asks a model");
    }
}
