//! A regular expression from a runtime's file.

use regex_lite::Regex;
use serde::Deserialize;

/// A regular expression that is compiled when the runtime's file is parsed.
#[derive(Clone, Debug, Deserialize)]
#[serde(try_from = "String")]
pub struct Pattern(Regex);

impl TryFrom<String> for Pattern {
    type Error = String;

    fn try_from(source: String) -> Result<Pattern, String> {
        Regex::new(&source)
            .map(Pattern)
            .map_err(|error| format!("this is not a valid regular expression: {error}"))
    }
}

impl std::ops::Deref for Pattern {
    type Target = Regex;

    fn deref(&self) -> &Regex {
        &self.0
    }
}

/// Returns true if `pattern` matches in `text`. A pattern that the runtime leaves out matches nothing.
pub fn finds(pattern: &Option<Pattern>, text: &str) -> bool {
    pattern.as_ref().is_some_and(|pattern| pattern.is_match(text))
}

/// Returns `text` with every match of `pattern` removed.
pub fn without(pattern: &Option<Pattern>, text: &str) -> String {
    pattern.as_ref().map_or_else(|| text.to_owned(), |pattern| pattern.replace_all(text, "").into_owned())
}
