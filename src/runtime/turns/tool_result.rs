//! The result of a tool call, reduced to what is needed to compare it with other results.

use crate::text;

const TIME_UNITS: [&str; 5] = ["ms", "s", "sec", "secs", "seconds"];

/// Two fingerprints of one result.
#[derive(Clone, Debug, PartialEq)]
pub struct ToolResult {
    pub exact: String,
    /// The fingerprint without durations and times of day, which most test runners print.
    pub without_times: String,
}

impl ToolResult {
    pub fn of(result: &str) -> ToolResult {
        ToolResult {
            exact: text::fingerprint(result),
            without_times: text::fingerprint(&without_times(result)),
        }
    }
}

/// Removes the numbers of times such as `0.12s`, `35 ms` and `10:11:12`.
fn without_times(mut rest: &str) -> String {
    let mut kept = String::new();
    while let Some(start) = rest.find(|it: char| it.is_ascii_digit()) {
        let (before, from_number) = rest.split_at(start);
        rest = from_number.trim_start_matches(|it: char| it.is_ascii_digit() || it == '.' || it == ':');
        let number = &from_number[..from_number.len() - rest.len()];
        let next_word = rest.strip_prefix(' ').unwrap_or(rest).split(|it: char| !it.is_alphabetic()).next();
        let is_time_of_day =
            number.splitn(3, ':').map(|part| part.split('.').next().unwrap_or(part).len()).eq([2; 3]);
        kept += before;
        if !is_time_of_day && !next_word.is_some_and(|word| TIME_UNITS.contains(&word)) {
            kept += number;
        }
    }
    kept + rest
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_are_left_out_and_other_numbers_are_kept() {
        let cases = [
            ("1 failed in 0.125s", "1 failed in s"),
            ("✕ adds (35 ms)\\nTime: 1.5 s", "✕ adds ( ms)\\nTime:  s"),
            ("Start at 10:11:12.345", "Start at "),
            ("3 skipped, loss 0.53 at a.rs:10:11: é", "3 skipped, loss 0.53 at a.rs:10:11: é"),
        ];
        for (result, expected) in cases {
            assert_eq!(without_times(result), expected);
        }
    }
}
