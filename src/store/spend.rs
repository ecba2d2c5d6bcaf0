//! A sum of tokens with its estimated cost, and how that is shown.

use std::collections::BTreeSet;
use std::fmt;
use std::ops::AddAssign;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::usage::Tokens;
use crate::text::{dollars_text, tokens_text};

/// What some requests have used.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Spend {
    pub requests: u64,
    pub tokens: Tokens,
    /// The cost at API prices of the requests whose model has a price.
    pub priced_usd: f64,
    /// The models that have no price.
    pub unpriced: BTreeSet<String>,
}

impl Spend {
    pub fn sum<'a>(parts: impl IntoIterator<Item = &'a Spend>) -> Spend {
        let mut sum = Spend::default();
        parts.into_iter().for_each(|part| sum += part);
        sum
    }

    /// Returns this spend, or `None` if it has no request.
    pub fn if_any(self) -> Option<Spend> {
        (self.requests > 0).then_some(self)
    }

    /// The whole cost, or `None` if a model has no price.
    pub fn usd(&self) -> Option<f64> {
        // The rounding only removes the noise of floating point.
        self.unpriced.is_empty().then(|| (self.priced_usd * 1e9).round() / 1e9)
    }

    /// The cost in a word or two, like "$1.20", "unpriced" or "over $1.20".
    pub fn cost_text(&self) -> String {
        match self.usd() {
            Some(usd) => dollars_text(usd),
            None if self.priced_usd > 0.0 => format!("over {}", dollars_text(self.priced_usd)),
            None => "unpriced".into(),
        }
    }

    pub fn to_json(&self) -> Value {
        json!({
            "requests": self.requests,
            "input_tokens": self.tokens.input,
            "output_tokens": self.tokens.output,
            "cache_read_tokens": self.tokens.cache_read,
            "cache_write_tokens": self.tokens.cache_write,
            "cost_usd": self.usd(),
        })
    }
}

impl AddAssign<&Spend> for Spend {
    fn add_assign(&mut self, other: &Spend) {
        self.requests += other.requests;
        self.tokens += other.tokens;
        self.priced_usd += other.priced_usd;
        self.unpriced.extend(other.unpriced.iter().cloned());
    }
}

impl fmt::Display for Spend {
    /// Writes a phrase like "1.2M tokens, an estimated $3.10 at API prices".
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{} tokens", tokens_text(self.tokens.total()))?;
        if self.unpriced.is_empty() || self.priced_usd > 0.0 {
            write!(f, ", an estimated {} at API prices", dollars_text(self.priced_usd))?;
        }
        let unpriced = Vec::from_iter(self.unpriced.iter().map(String::as_str)).join(", ");
        match self.priced_usd > 0.0 {
            _ if unpriced.is_empty() => Ok(()),
            true => write!(f, " without {unpriced} (unpriced)"),
            false => write!(f, " of {unpriced} (unpriced)"),
        }
    }
}
