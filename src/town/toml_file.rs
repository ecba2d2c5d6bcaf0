//! Parsing TOML that people write, with errors that name the line and the likely fix.

use std::ops::Range;
use std::path::Path;
use std::time::Duration;

use serde::de::{DeserializeOwned, Error as _};
use serde::{Deserialize, Deserializer};

use super::text_file;
use crate::text;

/// The longest duration that is accepted. The limit keeps all arithmetic on times far from overflow.
const LONGEST_DURATION: Duration = Duration::from_secs(3650 * 24 * 3600);

/// A mistake in a TOML file, with its position if it has one.
#[derive(Debug)]
pub struct TomlError {
    span: Option<Range<usize>>,
    message: String,
}

impl TomlError {
    /// A mistake in the byte range `span` of the file.
    pub fn at(span: Range<usize>, message: impl Into<String>) -> TomlError {
        TomlError { span: Some(span), message: message.into() }
    }

    /// A mistake that belongs to no particular line.
    pub fn anywhere(message: impl Into<String>) -> TomlError {
        TomlError { span: None, message: message.into() }
    }

    /// Builds the error for a person to read, with the file's path, the line, and a hint about common pasting mistakes.
    pub fn explain(&self, path: &Path, source: &str) -> anyhow::Error {
        let Some(span) = &self.span else {
            return anyhow::anyhow!("{}: {}", path.display(), self.message);
        };
        let line = text_file::line_at(source, span.start);
        let content = source.lines().nth(line - 1).unwrap_or_default();
        let hint = match content.chars().find(|c| "“”‘’\u{a0}".contains(*c)) {
            Some('\u{a0}') => " (the line has a no-break space; type a plain one)",
            Some(_) => " (the line has curly quotes; TOML takes straight ones)",
            None if content.starts_with("```") => " (the line is Markdown's code fence; delete it)",
            None => "",
        };
        anyhow::anyhow!("{}, line {line}: {}{hint}", path.display(), self.message)
    }
}

pub fn parse<T: DeserializeOwned>(source: &str) -> Result<T, TomlError> {
    toml::from_str(source).map_err(|error| {
        let found = error.message();
        let message =
            without_address(found).or_else(|| suggest(found)).unwrap_or_else(|| without_type_names(found));
        TomlError { span: error.span(), message }
    })
}

/// Rewords a message in which serde quotes a URL, which may be a secret in the wrong place. Returns `None` for any other.
fn without_address(message: &str) -> Option<String> {
    let (_, expected) = message.rsplit_once(", expected ").filter(|_| message.contains("://"))?;
    let expected = if expected.starts_with("struct ") { "a table of keys" } else { expected.trim() };
    Some(format!("expected {expected} here, and not an address"))
}

/// Replaces the Rust type names in serde's message with plain words.
fn without_type_names(message: &str) -> String {
    if message.starts_with("invalid type: map, expected a sequence") {
        return "expected a list; a table that can be repeated has double brackets, like [[notify.channels]]"
            .into();
    }
    message
        .trim()
        .replace("expected a nonzero u32", "expected a whole number above 0, with no quotes")
        .replace("expected u32", "expected a whole number, with no quotes")
}

/// Rewords serde's "unknown field `x`, expected one of `a`, `b`" to suggest the closest name. Returns `None` for any
/// other message.
fn suggest(message: &str) -> Option<String> {
    let (kind, rest) = match message.strip_prefix("unknown field `") {
        Some(rest) => ("key", rest),
        None => ("value", message.strip_prefix("unknown variant `")?),
    };
    let (unknown, expected) = rest.rsplit_once("`, expected ")?;
    let known: Vec<&str> = expected.split('`').skip(1).step_by(2).collect();
    Some(match text::closest_names(unknown, known.iter().copied()).first() {
        Some(nearest) => format!("unknown {kind} `{unknown}`; did you mean `{nearest}`?"),
        None => format!("unknown {kind} `{unknown}`; the known ones here are {}", known.join(", ")),
    })
}

/// Parses a duration like `90s` or `1h30m`.
pub fn parse_duration(text: &str) -> Result<Duration, String> {
    match humantime::parse_duration(text.trim()) {
        // humantime reads a capital M as months, which nobody means here.
        Ok(_) if text.trim().ends_with('M') => {
            Err(format!("`{text}` could be minutes or months; write minutes as `m`"))
        }
        Ok(duration) if duration <= LONGEST_DURATION => Ok(duration),
        Ok(_) => Err(format!("`{text}` is longer than ten years")),
        Err(_) => Err(format!("`{text}` is not a duration; write one like 500ms, 90s or 1h30m")),
    }
}

/// Deserializes a duration that may be zero.
pub fn delay<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Duration, D::Error> {
    match toml::Value::deserialize(deserializer)? {
        toml::Value::String(text) => parse_duration(&text).map_err(D::Error::custom),
        other => Err(D::Error::custom(format!(
            "`{other}` is not a duration; give a unit, in quotes, like \"90s\""
        ))),
    }
}

/// A duration of at least 1 ms.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Period(pub Duration);

impl<'de> Deserialize<'de> for Period {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Period, D::Error> {
        match delay(deserializer)? {
            short if short < Duration::from_millis(1) => {
                Err(D::Error::custom("this duration must be at least 1ms"))
            }
            duration => Ok(Period(duration)),
        }
    }
}

/// Deserializes a duration of at least 1 ms.
pub fn period<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Duration, D::Error> {
    Period::deserialize(deserializer).map(|period| period.0)
}

/// A program and its arguments.
#[derive(Clone, Debug, PartialEq)]
pub struct CommandLine(pub Vec<String>);

impl<'de> Deserialize<'de> for CommandLine {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<CommandLine, D::Error> {
        let value = toml::Value::deserialize(deserializer)?;
        let words = Vec::<String>::deserialize(value).map_err(|_| {
            D::Error::custom(
                "a command is a list of words, like [\"program\", \"argument\"]; it is not run by a shell",
            )
        })?;
        if words.first().is_none_or(|program| program.trim().is_empty()) {
            return Err(D::Error::custom("the command names no program"));
        }
        if words.iter().any(|word| word.contains('\0')) {
            return Err(D::Error::custom("a command cannot hold a NUL character"));
        }
        Ok(CommandLine(words))
    }
}
