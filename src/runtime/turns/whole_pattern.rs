//! A regular expression from a runtime's file that must match the whole of a value.

use regex_lite::Regex;
use serde::Deserialize;

use crate::runtime::screen::pattern::Pattern;

/// A pattern for a whole value, so that `user` does not also match `user_shell`. Its `.` matches a line break too.
#[derive(Debug, Deserialize)]
#[serde(try_from = "String")]
pub enum WholePattern {
    /// Most patterns are plain words, which are much cheaper to load and to compare than a regular expression.
    Word(String),
    Regex(Regex),
}

impl TryFrom<String> for WholePattern {
    type Error = String;

    fn try_from(source: String) -> Result<WholePattern, String> {
        if source.chars().all(|character| character.is_alphanumeric() || "_-".contains(character)) {
            return Ok(WholePattern::Word(source));
        }
        Pattern::try_from(format!("(?s)^(?:{source})$"))
            .map(|pattern| WholePattern::Regex((*pattern).clone()))
    }
}

impl WholePattern {
    pub fn matches(&self, value: &str) -> bool {
        match self {
            WholePattern::Word(word) => word == value,
            WholePattern::Regex(regex) => regex.is_match(value),
        }
    }
}
