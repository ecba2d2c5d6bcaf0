//! Reads and writes heartbeat.json. Every reader and writer of the file in `gt` goes through this module.

use std::io::ErrorKind;
use std::path::Path;

use anyhow::Result;
use chrono::{DateTime, Datelike, Utc};
use serde::Serialize;
use serde_json::Value;

use crate::text;
use crate::town::{Town, text_file};

/// The content of heartbeat.json. Only the timestamp decides whether the Deacon counts as hung.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
pub struct Heartbeat {
    pub timestamp: DateTime<Utc>,
    /// The number of the patrol cycle.
    pub cycle: i64,
    /// What the Deacon was doing, for people to read.
    pub last_action: String,
    pub healthy_agents: usize,
    pub unhealthy_agents: usize,
}

/// The heartbeat file as it was found.
#[derive(Clone, Debug)]
pub struct HeartbeatFile {
    /// The heartbeat. Its timestamp is the time that counts, and is never later than `written`.
    pub content: Heartbeat,
    /// The file's modification time.
    pub written: DateTime<Utc>,
    /// A message that names the file and says why its modification time had to serve as the timestamp, if it had to.
    pub problem: Option<String>,
}

/// Reads the heartbeat file. Returns `None` if no heartbeat has been written.
pub fn read(town: &Town) -> Option<HeartbeatFile> {
    let path = town.heartbeat_file();
    // The time and the text come from one open file, in case it is replaced meanwhile.
    let (metadata, content) = match text_file::open(&path) {
        Ok(file) => (file.metadata(), text_file::read_from(&file)),
        Err(error) if error.kind() == ErrorKind::NotFound => return None,
        Err(error) => (std::fs::metadata(&path), Err(error)),
    };
    let seconds = metadata.ok()?.modified().ok()?.duration_since(std::time::UNIX_EPOCH).unwrap_or_default();
    let written =
        DateTime::from_timestamp(seconds.as_secs() as i64, seconds.subsec_nanos()).unwrap_or_default();
    Some(interpret(&path, content.map_err(|error| error.to_string()), written))
}

pub fn write(town: &Town, heartbeat: &Heartbeat) -> Result<()> {
    text_file::write_json(&town.heartbeat_file(), heartbeat)
}

/// Builds the heartbeat that follows the one in the file, without writing it.
pub fn next(town: &Town, last_action: &str) -> Heartbeat {
    let last = read(town).map(|file| file.content).unwrap_or_default();
    Heartbeat {
        timestamp: Utc::now(),
        cycle: last.cycle.saturating_add(1),
        last_action: last_action.into(),
        ..last
    }
}

/// Parses the file's text leniently. If the text has no usable timestamp, `written` serves as one.
fn interpret(path: &Path, source: Result<String, String>, written: DateTime<Utc>) -> HeartbeatFile {
    let json = source.and_then(|source| match serde_json::from_str(&source) {
        Ok(object @ Value::Object(_)) => Ok(object),
        Ok(_) => Err("it is not a JSON object".into()),
        Err(error) => Err(format!("it is not valid JSON: {error}")),
    });
    let timestamp = json.as_ref().map_err(String::clone).and_then(|json| parse_time(&json["timestamp"]));
    let json = json.unwrap_or_default();
    let count = |key: &str| number(&json[key]).unwrap_or(0.0);
    let content = Heartbeat {
        timestamp: timestamp.as_ref().map_or(written, |timestamp| written.min(*timestamp)),
        cycle: count("cycle") as i64,
        last_action: text::shorten(json["last_action"].as_str().unwrap_or_default(), 500),
        healthy_agents: count("healthy_agents") as usize,
        unhealthy_agents: count("unhealthy_agents") as usize,
    };
    let problem =
        timestamp.err().map(|why| format!("{} counts by its modification time, as {why}", path.display()));
    HeartbeatFile { content, written, problem }
}

/// Reads a JSON number, or a string that holds one.
fn number(value: &Value) -> Option<f64> {
    value.as_f64().or_else(|| value.as_str()?.trim().parse().ok()).filter(|number| number.is_finite())
}

fn parse_time(value: &Value) -> Result<DateTime<Utc>, String> {
    let time = match (number(value), value) {
        (Some(epoch), _) => from_epoch(epoch),
        (None, Value::Null) => return Err("it has no timestamp".into()),
        // The comma is replaced because `date -Ins` writes a decimal comma.
        (None, other) => other.as_str().map(str::trim).and_then(|time| {
            time.replace(',', ".")
                .parse()
                .ok()
                .or_else(|| Some(DateTime::parse_from_rfc2822(time).ok()?.to_utc()))
        }),
    };
    let shown = text::shorten(&value.to_string(), 60);
    match time {
        // Go's and Unix's zero times mean "not set".
        Some(time) if time.year() <= 1970 => Err(format!("its timestamp {shown} is not set")),
        Some(time) => Ok(time),
        None => Err(format!("its timestamp {shown} is neither RFC 3339 with an offset nor an epoch time")),
    }
}

/// Reads an epoch time in seconds, milliseconds, microseconds or nanoseconds. For any time in this era, the size of the
/// number tells the unit.
fn from_epoch(epoch: f64) -> Option<DateTime<Utc>> {
    let seconds = [1.0, 1e3, 1e6, 1e9]
        .map(|per_second| epoch / per_second)
        .into_iter()
        .find(|seconds| *seconds < 1e11)?;
    DateTime::from_timestamp_millis((seconds * 1e3).round() as i64)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const WRITTEN: i64 = 1_800_000_600;

    fn parse(source: &str) -> HeartbeatFile {
        interpret(
            Path::new("heartbeat.json"),
            Ok(source.into()),
            DateTime::from_timestamp(WRITTEN, 0).unwrap(),
        )
    }

    #[test]
    fn every_spelling_of_a_time_reads_alike() {
        let spellings = [
            r#""2027-01-15T08:00:00Z""#,
            r#""2027-01-15T08:00:00.000000123Z""#,
            r#""2027-01-15T13:30:00+05:30""#,
            r#""2027-01-15T03:00:00-0500""#,
            r#""2027-01-15 08:00:00,25+00:00""#,
            r#""Fri, 15 Jan 2027 08:00:00 GMT""#,
            "1800000000",
            "1800000000.25",
            r#""1800000000""#,
            "1800000000000",
            "1800000000000000",
            "1800000000000000000",
        ];
        for spelling in spellings {
            let found = parse(&format!(r#"{{"timestamp": {spelling}, "cycle": "7", "extra": []}}"#));
            assert_eq!(
                (found.content.timestamp.timestamp(), found.content.cycle, found.problem),
                (1_800_000_000, 7, None),
                "{spelling}"
            );
        }
    }

    #[test]
    fn an_unreadable_file_counts_by_its_mtime_and_is_named_in_the_problem() {
        let sources = [
            "",
            "{\"timest",
            "[]",
            "{}",
            r#"{"timestamp": "0001-01-01T00:00:00Z"}"#,
            r#"{"timestamp": "2027-01-15T08:00:00"}"#,
        ];
        for source in sources {
            let found = parse(source);
            assert_eq!(found.content.timestamp.timestamp(), WRITTEN);
            assert!(found.problem.unwrap().starts_with("heartbeat.json"));
        }
    }

    proptest! {
        #[test]
        fn a_heartbeat_reads_back_and_a_truncated_one_is_a_problem(
            age in 0..99_999i64,
            cycle in 0..1i64 << 50,
            last_action in r"\PC{0,40}",
            cut in any::<prop::sample::Index>(),
        ) {
            let timestamp = DateTime::from_timestamp(WRITTEN - age, 0).unwrap();
            let written = Heartbeat { timestamp, cycle, last_action, ..Heartbeat::default() };
            let json = serde_json::to_string(&written).unwrap();
            prop_assert_eq!(parse(&json).content, written);
            prop_assert!(parse(&json[..json.floor_char_boundary(cut.index(json.len()))]).problem.is_some());
        }

        #[test]
        fn no_heartbeat_is_later_than_its_file(
            timestamp in prop_oneof![any::<f64>().prop_map(|n| format!("{n:e}")), "\"[0-9TZ:+. -]{0,30}\""],
        ) {
            let found = parse(&format!("{{\"timestamp\": {timestamp}}}"));
            prop_assert!(found.content.timestamp <= found.written);
        }
    }
}
