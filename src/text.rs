//! Helpers for text: making untrusted text safe to show, and formatting values for people to read.

use std::time::Duration;

use sha2::{Digest, Sha256};

/// Replaces control characters with visible escapes, so that the text cannot drive a terminal. Line breaks and tabs
/// stay.
pub fn printable(text: &str) -> String {
    let mut shown = String::with_capacity(text.len());
    for character in text.replace("\r\n", "\n").chars() {
        if character.is_control() && !matches!(character, '\n' | '\t') {
            shown.push_str(&format!("\\x{:02x}", character as u32));
        } else {
            shown.push(character);
        }
    }
    shown
}

/// Like `printable`, but also replaces line breaks and tabs with spaces.
pub fn one_line(text: &str) -> String {
    printable(text).replace(['\n', '\t'], " ")
}

/// Like `printable`, but also starts each line with `> `, so that no line can pass for the words of whoever quotes it.
pub fn quoted(text: &str) -> String {
    Vec::from_iter(printable(text).lines().map(|line| format!("> {line}"))).join("\n")
}

/// Returns the words of `text` with one space between them.
pub fn single_spaced(text: &str) -> String {
    Vec::from_iter(text.split_whitespace()).join(" ")
}

/// Cuts `text` after `limit` characters, and adds an ellipsis if anything was cut.
pub fn shorten(text: &str, limit: usize) -> String {
    match text.char_indices().nth(limit) {
        Some((end, _)) => format!("{}…", &text[..end]),
        None => text.to_owned(),
    }
}

/// The end of `text`: at most `bytes` bytes, starting at a character boundary.
pub fn tail(text: &str, bytes: usize) -> &str {
    &text[text.ceil_char_boundary(text.len().saturating_sub(bytes))..]
}

/// The last paragraph of `text` as one line, with the one before if it is a list. If that is longer than `limit`
/// characters, only its end is kept.
pub fn last_paragraph(text: &str, limit: usize) -> String {
    let paragraphs = Vec::from_iter(text.trim().split("\n\n"));
    let is_list = paragraphs
        .last()
        .is_some_and(|last| ["- ", "* ", "1. ", "1) "].iter().any(|it| last.starts_with(it)));
    let last = paragraphs[paragraphs.len().saturating_sub(1 + usize::from(is_list))..].join(" ");
    let line = one_line(&single_spaced(&last));
    let Some((start, _)) = line.char_indices().rev().nth(limit) else { return line };
    let end = &line[start..];
    format!("…{}", end.split_once(' ').map_or(end, |(_, whole_words)| whole_words))
}

/// A short hash of `text`, by which texts can be compared without being kept.
pub fn fingerprint(text: &str) -> String {
    hex(&Sha256::digest(text)[..12])
}

/// The last `count` lines, without the blank rows at either end of a screen.
pub fn last_lines(text: &str, count: usize) -> Vec<&str> {
    let lines: Vec<&str> = text.trim_end().lines().map(str::trim_end).collect();
    let tail = &lines[lines.len().saturating_sub(count)..];
    tail.iter().copied().skip_while(|line| line.is_empty()).collect()
}

/// Up to five candidates that `given` may be a typo of, the closest first.
pub fn closest_names<'a>(given: &str, candidates: impl IntoIterator<Item = &'a str>) -> Vec<&'a str> {
    let given = shorten(given, 100).to_lowercase();
    let similarity = |candidate: &str| {
        let candidate = candidate.to_lowercase();
        let is_part = given.len() > 2 && (candidate.contains(&given) || given.contains(&candidate));
        strsim::normalized_damerau_levenshtein(&given, &candidate).max(if is_part { 0.5 } else { 0.0 })
    };
    let mut scored: Vec<(f64, &str)> = candidates.into_iter().map(|name| (similarity(name), name)).collect();
    scored.sort_by(|a, b| b.0.total_cmp(&a.0));
    scored.into_iter().take(5).filter(|(score, _)| *score >= 0.5).map(|(_, name)| name).collect()
}

/// Formats a duration briefly, like `250ms`, `2.3s` or `1h30m`. From ten seconds up, it shows the two largest units.
pub fn duration_text(duration: Duration) -> String {
    match (duration.as_secs(), duration.subsec_millis()) {
        (0, millis) => format!("{millis}ms"),
        (seconds @ ..10, millis @ 100..) => format!("{seconds}.{}s", millis / 100),
        (seconds, _) => {
            humantime::format_duration(Duration::from_secs(seconds)).to_string().split(' ').take(2).collect()
        }
    }
}

/// Like `duration_text`, but writes one day as `24h`.
pub fn hours_text(duration: Duration) -> String {
    if duration == Duration::from_secs(24 * 3600) { "24h".into() } else { duration_text(duration) }
}

/// Formats a count of tokens briefly, like `950`, `12.3k` or `4.5M`.
pub fn tokens_text(count: u64) -> String {
    let units = [(1e9, "B"), (1e6, "M"), (1e3, "k")];
    match units.into_iter().find(|(size, _)| count >= 1000 && count as f64 >= size * 0.99995) {
        Some((size, unit)) => {
            format!("{}{unit}", format!("{:.1}", count as f64 / size).trim_end_matches(".0"))
        }
        None => count.to_string(),
    }
}

/// Formats an amount of dollars. One below a cent gets more digits, so that it never looks free.
pub fn dollars_text(usd: f64) -> String {
    if usd > 0.0 && usd < 0.01 { format!("${:.4}", usd.max(0.0001)) } else { format!("${usd:.2}") }
}

/// Parses the JSON object in a model's answer. Models like to wrap their JSON in a sentence or a code fence.
pub fn json_within<T: serde::de::DeserializeOwned>(answer: &str) -> Option<T> {
    serde_json::from_str(answer.get(answer.find('{')?..=answer.rfind('}')?)?).ok()
}

/// The first seven characters of a commit id.
pub fn short_sha(sha: &str) -> &str {
    sha.get(..7).unwrap_or(sha)
}

/// Makes a random id of 16 hexadecimal digits.
pub fn random_id() -> String {
    format!("{:016x}", fastrand::u64(..))
}

/// Makes a random UUID, of version 4.
pub fn random_uuid() -> String {
    let [high, low] = [random_id(), random_id()];
    format!("{}-{}-4{}-a{}-{}", &high[..8], &high[8..12], &high[13..], &low[1..4], &low[4..])
}

pub fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

/// Lists the first few paths on one line, and says how many more there are.
pub fn paths(paths: impl IntoIterator<Item = impl AsRef<std::path::Path>>) -> String {
    const NAMED: usize = 10;
    let mut paths = paths.into_iter();
    let named = Vec::from_iter(paths.by_ref().take(NAMED).map(|it| one_line(&it.as_ref().to_string_lossy())));
    match paths.count() {
        0 => named.join(", "),
        more => format!("{} and {more} more", named.join(", ")),
    }
}

/// Formats a number with its noun in the singular or the plural, like `2 restarts`.
pub fn count(number: usize, noun: &str) -> String {
    let plural = if noun.ends_with("s") { "es" } else { "s" };
    format!("{number} {noun}{}", if number == 1 { "" } else { plural })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn control_characters_become_text() {
        assert_eq!(printable("a\u{3}\u{1b}[2J\u{9b}\r\n\tb\r"), "a\\x03\\x1b[2J\\x9b\n\tb\\x0d");
    }

    #[test]
    fn near_names_come_first_and_far_ones_not_at_all() {
        assert_eq!(closest_names("decon", ["overseer", "beacon", "deacon"]), ["deacon", "beacon"]);
        assert_eq!(closest_names("witness", ["shop/witness", "web"]), ["shop/witness"]);
    }

    #[test]
    fn the_last_paragraph_keeps_its_end() {
        assert_eq!(last_paragraph("Done.\n\nShall I\ngo on?\n", 20), "Shall I go on?");
        assert_eq!(last_paragraph("Done.\n\nWhich?\n\n1. A\n2. B", 20), "Which? 1. A 2. B");
        assert_eq!(last_paragraph("I am blocked. Shall I go on?", 16), "…Shall I go on?");
    }

    #[test]
    fn durations_are_shown_in_two_units() {
        let shown = [250, 1900, 90_000, 5_405_000].map(|ms| duration_text(Duration::from_millis(ms)));
        assert_eq!(shown, ["250ms", "1.9s", "1m30s", "1h30m"]);
    }
}
