//! Parsing the value of `--since`, which is a duration or a time.

use chrono::{DateTime, Days, Local, NaiveDate, NaiveDateTime, NaiveTime, TimeDelta, TimeZone, Utc};

use crate::cli::input;

/// Returns the moment that `given` names, such as `8h`, `22:00` or `yesterday 23:15`.
pub fn parse(given: &str) -> Result<DateTime<Utc>, String> {
    parse_at(given.trim(), Local::now())
}

fn parse_at<Zone: TimeZone>(given: &str, now: DateTime<Zone>) -> Result<DateTime<Utc>, String> {
    if let Ok(time) = DateTime::parse_from_rfc3339(given) {
        return Ok(time.to_utc());
    }
    if let Some(local) = local_time(given, now.naive_local()) {
        // If a daylight-saving change skipped this local time, use the time one hour earlier.
        let found = [local, local - TimeDelta::hours(1)]
            .map(|time| now.timezone().from_local_datetime(&time).earliest());
        return found
            .into_iter()
            .flatten()
            .next()
            .map(|time| time.to_utc())
            .ok_or("there is no such local time".into());
    }
    let length = input::duration(given.trim_end_matches("ago").trim_end())
        .map_err(|why| format!("{why}; a time like 22:00 or \"2027-01-15 22:00\" is also accepted"))?;
    Ok(now.to_utc() - length)
}

/// Parses a date, a time of day, or both. A time of day alone means its most recent occurrence.
fn local_time(given: &str, now: NaiveDateTime) -> Option<NaiveDateTime> {
    let of_day =
        |text: &str| ["%H:%M", "%H:%M:%S"].iter().find_map(|form| NaiveTime::parse_from_str(text, form).ok());
    let date = |text: &str| match text {
        "today" => Some(now.date()),
        "yesterday" => now.date().checked_sub_days(Days::new(1)),
        _ => NaiveDate::parse_from_str(text, "%Y-%m-%d").ok().filter(|_| text.len() <= "2027-01-15".len()),
    };
    if let Some(time) = of_day(given) {
        return Some(date(if time <= now.time() { "today" } else { "yesterday" })?.and_time(time));
    }
    let (day, time) = given.split_once([' ', 'T']).unwrap_or((given, "00:00"));
    Some(date(day)?.and_time(of_day(time)?))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn durations_and_local_times() {
        let now = DateTime::parse_from_rfc3339("2027-01-15T07:30:00+01:00").unwrap();
        let cases = [
            ("8h", "14 22:30"),
            ("1h30m ago", "15 05:00"),
            ("22:00", "14 21:00"),
            ("7:00", "15 06:00"),
            ("yesterday 23:15", "14 22:15"),
            ("2027-01-15", "14 23:00"),
            ("2027-01-13T10:00", "13 09:00"),
            ("2027-01-13T10:00:00Z", "13 10:00"),
        ];
        for (given, in_utc) in cases {
            assert_eq!(parse_at(given, now).unwrap().format("%d %H:%M").to_string(), in_utc, "{given}");
        }
        for given in ["8", "25:00", "tonight", "", "-8h", "-262143-01-01", "99999999y"] {
            assert!(parse_at(given, now).unwrap_err().contains("22:00"), "{given}");
        }
    }
}
