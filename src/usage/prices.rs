//! The prices of models: a built-in table, which `[prices]` in town.toml overrides. This module does no I/O.

use std::collections::{BTreeMap, HashMap};
use std::sync::LazyLock;

use regex_lite::Regex;

use crate::store::usage::{PriceClass, Tokens};
use crate::town::config::budget::{Dollars, ModelPrices};

const TABLE: &str = include_str!("prices.csv");

/// The rows of the built-in table, by each plain name of their model.
static ROWS: LazyLock<HashMap<String, Vec<PriceRow>>> = LazyLock::new(|| {
    let mut rows = HashMap::<_, Vec<_>>::new();
    for (names, row) in TABLE.lines().filter_map(PriceRow::parse) {
        names.split(' ').for_each(|name| rows.entry(spelled_plainly(name)).or_default().push(row));
    }
    rows
});

/// What providers and gateways put before and after a model's name: a path, a region, a date or a context size.
static DECORATIONS: LazyLock<Regex> = LazyLock::new(|| {
    Regex::new(r"^.*/|^([a-z]+-)?anthropic-|([-@]\d{8}|-\d{4}-\d\d-\d\d|-latest|-v\d(:\d)?|\[\w+\])+$")
        .expect("a fixed pattern")
});

/// The prices of one model at one speed, from one size of prompt up.
#[derive(Clone, Copy)]
struct PriceRow {
    is_fast: bool,
    prompt_above: u32,
    prices: ModelPrices,
}

impl PriceRow {
    /// Parses a line of the table into the model's names and its row. Returns `None` for a comment.
    fn parse(line: &str) -> Option<(&str, PriceRow)> {
        let [names, speed, above, prices @ ..] =
            <[&str; 8]>::try_from(Vec::from_iter(line.split(','))).ok()?;
        let [input, output, cache_read, cache_write, cache_write_1h] =
            prices.map(|cell| cell.parse().ok().map(Dollars));
        let prices = ModelPrices { input: input?, output: output?, cache_read, cache_write, cache_write_1h };
        Some((names, PriceRow { is_fast: speed == "fast", prompt_above: above.parse().ok()?, prices }))
    }
}

/// The date and the source of the built-in table, like "2027-01-02, from genai-prices 0.4.2".
pub fn source() -> &'static str {
    TABLE.lines().next().unwrap_or_default().trim_start_matches("# ")
}

/// Returns the price class of a request that has used these `tokens`.
pub fn classify(model: String, is_fast: bool, tokens: Tokens) -> PriceClass {
    let steps = rows_of(&model).iter().map(|row| row.prompt_above);
    let prompt_above = steps.filter(|above| tokens.prompt() > u64::from(*above)).max().unwrap_or(0);
    PriceClass { model, is_fast, prompt_above }
}

/// Returns what `tokens` cost in dollars, or `None` if their model has no price. `own` is the user's `[prices]`.
pub fn cost(own: &BTreeMap<String, ModelPrices>, class: &PriceClass, tokens: Tokens) -> Option<f64> {
    let ModelPrices { input, output, cache_read, cache_write, cache_write_1h } = find(own, class)?;
    let cache_write = cache_write.unwrap_or(input);
    let parts = [
        (tokens.input, input),
        (tokens.output, output),
        (tokens.cache_read, cache_read.unwrap_or(input)),
        (tokens.cache_write.saturating_sub(tokens.cache_write_1h), cache_write),
        (tokens.cache_write_1h, cache_write_1h.unwrap_or(cache_write)),
    ];
    Some(parts.iter().map(|(count, price)| *count as f64 * price.0).sum::<f64>() / 1e6)
}

fn find(own: &BTreeMap<String, ModelPrices>, class: &PriceClass) -> Option<ModelPrices> {
    let own_by_plain_name = || {
        let wanted = undecorated(&class.model);
        own.iter().find(|(name, _)| spelled_plainly(name) == wanted).map(|(_, prices)| prices)
    };
    let built_in = || {
        let fitting = rows_of(&class.model)
            .iter()
            .filter(|row| (class.is_fast || !row.is_fast) && row.prompt_above <= class.prompt_above);
        fitting.max_by_key(|row| (row.is_fast, row.prompt_above)).map(|row| &row.prices)
    };
    own.get(&class.model).or_else(own_by_plain_name).or_else(built_in).copied()
}

/// Returns a model's rows. A name that merely begins like a known one has none, since a new model may cost anything.
fn rows_of(model: &str) -> &'static [PriceRow] {
    let names = [spelled_plainly(model), undecorated(model)];
    names.iter().find_map(|name| ROWS.get(name)).map_or(&[], Vec::as_slice)
}

fn spelled_plainly(model: &str) -> String {
    model.to_lowercase().replace('.', "-")
}

fn undecorated(model: &str) -> String {
    DECORATIONS.replace_all(&spelled_plainly(model), "").into()
}

#[cfg(test)]
mod tests {
    use super::*;

    const MILLION: u64 = 1_000_000;

    fn cost_of(own: &str, model: &str, is_fast: bool, tokens: Tokens) -> Option<f64> {
        cost(&toml::from_str(own).unwrap(), &classify(model.into(), is_fast, tokens), tokens)
    }

    #[test]
    fn every_line_of_the_table_is_a_comment_or_a_row() {
        for line in TABLE.lines() {
            assert_eq!(PriceRow::parse(line).is_none(), line.starts_with('#'), "{line}");
        }
    }

    #[test]
    fn a_model_is_found_under_its_providers_spellings_but_not_by_a_prefix() {
        let output = Tokens { output: MILLION, ..Tokens::default() };
        for name in [
            "claude-sonnet-4-5",
            "claude-sonnet-4-5-20250929",
            "claude-sonnet-4-5@20250929",
            "claude-sonnet-4-5[1m]",
            "anthropic/Claude-Sonnet-4.5",
            "us.anthropic.claude-sonnet-4-5-20250929-v1:0",
        ] {
            assert_eq!(cost_of("", name, false, output), Some(15.0), "{name}");
        }
        for name in ["claude-sonnet-4-55", "claude-sonnet-4-5-turbo", "gpt-9", "", "unknown"] {
            assert_eq!(cost_of("", name, false, output), None, "{name}");
        }
    }

    #[test]
    fn long_prompts_fast_mode_and_hour_long_cache_writes_cost_more() {
        let prompt = |input| Tokens { input, ..Tokens::default() };
        assert_eq!(cost_of("", "claude-sonnet-4-5", false, prompt(200_000)), Some(0.6));
        assert_eq!(cost_of("", "claude-sonnet-4-5", false, prompt(MILLION)), Some(6.0));
        assert_eq!(cost_of("", "claude-sonnet-4-5", true, prompt(MILLION)), Some(6.0));
        assert_eq!(cost_of("", "claude-opus-5", false, prompt(MILLION)), Some(5.0));
        assert_eq!(cost_of("", "claude-opus-5", true, prompt(MILLION)), Some(10.0));
        let written = Tokens { cache_write: 2 * MILLION, cache_write_1h: MILLION, ..Tokens::default() };
        assert_eq!(cost_of("", "claude-opus-5", false, written), Some(6.25 + 10.0));
    }

    #[test]
    fn the_users_prices_win_and_a_cache_without_a_price_costs_as_input() {
        let own = "local = { input = 1, output = 2 }\n'gpt-5.1' = { input = 0, output = 0 }";
        let tokens = Tokens { output: MILLION, cache_read: MILLION, ..Tokens::default() };
        assert_eq!(cost_of(own, "local", false, tokens), Some(3.0));
        assert_eq!(cost_of(own, "gpt-5.1-2025-11-13", false, tokens), Some(0.0));
    }
}
