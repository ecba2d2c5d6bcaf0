//! Reading when a usage limit ends from the notice that announces it. The current time is passed in.

use std::sync::LazyLock;

use chrono::{DateTime, Utc};
use jiff::civil::{Date, Time};
use jiff::tz::{Offset, TimeZone};
use jiff::{SignedDuration, Timestamp, ToSpan};
use regex_lite::{Captures, Regex};
use serde::{Deserialize, Serialize};

const MONTHS: [&str; 12] =
    ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"];
const WEEKDAYS: [&str; 7] = ["mon", "tue", "wed", "thu", "fri", "sat", "sun"];
/// How long ago a time of day may have passed and still mean today. Notices show only minutes, and screens are checked
/// only now and then.
const JUST_PASSED: SignedDuration = SignedDuration::from_mins(10);
/// Time zone abbreviations that mean the same offset almost everywhere, with that offset in hours.
const ABBREVIATIONS: [(&str, i8); 14] = [
    ("PST", -8),
    ("PDT", -7),
    ("MST", -7),
    ("MDT", -6),
    ("CDT", -5),
    ("EST", -5),
    ("EDT", -4),
    ("BST", 1),
    ("CET", 1),
    ("CEST", 2),
    ("EET", 2),
    ("EEST", 3),
    ("JST", 9),
    ("KST", 9),
];

/// A pattern for the words that introduce a reset time.
const LEAD: &str = r"(?i:resets?|try again|retry(?:ing)?|continu\w+ automatically)";
/// A pattern for one part of a duration, such as `2h` or `14 minutes`.
const AMOUNT: &str = r"(\d+(?:\.\d+)?) ?(d|h|ms|m|s)[a-z]*";

static DURATION: LazyLock<Regex> =
    LazyLock::new(|| regex(&format!(r"{LEAD} (?:in|after) (?<amounts>(?:{AMOUNT},? ?(?:and )?)+)")));
static AMOUNTS: LazyLock<Regex> = LazyLock::new(|| regex(AMOUNT));
static CLOCK: LazyLock<Regex> = LazyLock::new(|| {
    let months = MONTHS.join("|");
    let weekdays = WEEKDAYS.join("|");
    regex(&format!(
        r"(?x) {lead} \ (?:at\ |on\ )?
          (?i: (?<tomorrow>tomorrow,?\ (?:at\ )?)? (?:(?<weekday>{weekdays})[a-z]*,?\ (?:at\ )?)?
               (?:(?<month>{months})[a-z]*\.?\ (?<day>\d{{1,2}})(?:st|nd|rd|th)?,?\ (?:(?<year>\d{{4}}),?\ )?(?:at\ )?)?
               (?<hour>\d{{1,2}})(?::(?<minute>\d\d)(?::\d\d)?)? (?:\ ?(?<half>[ap])\.?m\b\.?)? )
          (?: \ ?\((?<named>[\w/+:\ -]+)\) | \ (?<short>[A-Z]{{3,4}}(?:[+-]\d+(?::\d\d)?)?)\b )?",
        lead = LEAD.replace(' ', r"\ ")
    ))
});

fn regex(source: &str) -> Regex {
    Regex::new(source).expect("the tests compile every pattern here")
}

/// The time at which a usage limit ends.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct LimitReset {
    pub at: DateTime<Utc>,
    /// The words that the time was read from.
    pub shown: String,
    pub form: ResetForm,
}

/// How a notice expressed its reset time.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ResetForm {
    /// A duration, such as "in 2h".
    Duration,
    /// A time of day with no day, which is taken to mean the next such time.
    Clock,
    /// A time with a date, a weekday or "tomorrow".
    Date,
}

/// Finds the reset time in `notice`. `seen_at` is when the notice appeared, and `tz` is the CLI's `TZ` variable.
///
/// If the notice has several times, the most specific wins: first one with a date, then one with a time zone.
pub fn find(notice: &str, seen_at: DateTime<Utc>, tz: Option<&str>) -> Option<LimitReset> {
    let notice = notice.replace(['\u{202f}', '\u{a0}'], " ");
    let seen_at = Timestamp::from_second(seen_at.timestamp()).ok()?;
    let local = tz.and_then(|tz| zone(tz.trim_start_matches(':')).or(TimeZone::posix(tz).ok()));
    let local = local.unwrap_or_else(TimeZone::system);
    let mut clocks: Vec<Captures> = CLOCK.captures_iter(&notice).collect();
    clocks.sort_by_key(|found| (found.name("month").is_none(), found.name("named").is_none()));
    let by_clock =
        clocks.iter().find_map(|found| Some((resolve_clock_time(found, seen_at, &local)?, &found[0])));
    let duration = DURATION.captures(&notice);
    let by_duration = || {
        let found = duration.as_ref()?;
        Some(((add_duration(&found["amounts"], seen_at)?, ResetForm::Duration), &found[0]))
    };
    let ((at, form), shown) = by_clock.or_else(by_duration)?;
    Some(LimitReset { at: DateTime::from_timestamp(at.as_second(), 0)?, shown: shown.trim().into(), form })
}

/// Returns the time that lies the duration `amounts` after `seen_at`.
fn add_duration(amounts: &str, seen_at: Timestamp) -> Option<Timestamp> {
    let seconds = |amount: Captures| {
        let unit = match &amount[2] {
            "d" => 86_400.0,
            "h" => 3600.0,
            "m" => 60.0,
            "s" => 1.0,
            _ => 0.001,
        };
        amount[1].parse::<f64>().unwrap_or(0.0) * unit
    };
    let total: f64 = AMOUNTS.captures_iter(amounts).map(seconds).sum();
    seen_at.checked_add(SignedDuration::try_from_secs_f64(total.ceil()).ok()?).ok()
}

/// Converts a match of `CLOCK` to a time.
fn resolve_clock_time(
    found: &Captures,
    seen_at: Timestamp,
    local: &TimeZone,
) -> Option<(Timestamp, ResetForm)> {
    let word = |name| found.name(name).map(|part| part.as_str().to_lowercase());
    let number = |name| word(name)?.parse::<i8>().ok();
    let hour = match (number("hour")?, word("half").as_deref(), number("minute")) {
        (hour @ 1..=12, Some(half), _) => hour % 12 + if half == "p" { 12 } else { 0 },
        (hour, None, Some(_)) => hour,
        _ => return None,
    };
    let time = Time::new(hour, number("minute").unwrap_or(0), 0, 0).ok()?;
    // Spaces are removed because a zone's name may have been wrapped. An unknown zone is most likely the local one.
    let named =
        found.name("named").or(found.name("short")).and_then(|name| zone(&name.as_str().replace(' ', "")));
    let zone = named.unwrap_or_else(|| local.clone());
    let today = zone.to_datetime(seen_at).date();
    let on = |date: Date| zone.to_timestamp(date.to_datetime(time)).ok();

    if let Some(month) = word("month") {
        let month = MONTHS.iter().position(|name| *name == month)? as i8 + 1;
        let given = word("year").and_then(|year| year.parse().ok());
        let years =
            given.map_or_else(|| Vec::from_iter(today.year() - 1..=today.year() + 1), |year| vec![year]);
        let dates = years.into_iter().filter_map(|year| on(Date::new(year, month, number("day")?).ok()?));
        return Some((dates.min_by_key(|at| at.duration_since(seen_at).abs())?, ResetForm::Date));
    }
    let weekday = word("weekday");
    let is_tomorrow = found.name("tomorrow").is_some();
    let is_the_day = |date: &Date| {
        let name = WEEKDAYS[date.weekday().to_monday_zero_offset() as usize];
        weekday.as_ref().is_none_or(|wanted| wanted == name) && (!is_tomorrow || *date > today)
    };
    let mut times = today.yesterday().ok()?.series(1.day()).take(10).filter(is_the_day).filter_map(on);
    let at = times.find(|at| seen_at.duration_since(*at) <= JUST_PASSED)?;
    Some((at, if weekday.is_some() || is_tomorrow { ResetForm::Date } else { ResetForm::Clock }))
}

fn zone(name: &str) -> Option<TimeZone> {
    if let Some((_, hours)) = ABBREVIATIONS.iter().find(|(short, _)| *short == name) {
        return Some(TimeZone::fixed(Offset::from_hours(*hours).ok()?));
    }
    match name.strip_prefix("GMT").or(name.strip_prefix("UTC")).filter(|rest| rest.starts_with(['+', '-'])) {
        Some(offset) => {
            let (hours, minutes) = offset[1..].split_once(':').unwrap_or((&offset[1..], "0"));
            let seconds =
                i32::from(hours.parse::<u8>().ok()?) * 3600 + i32::from(minutes.parse::<u8>().ok()?) * 60;
            Some(TimeZone::fixed(
                Offset::from_seconds(if offset.starts_with('-') { -seconds } else { seconds }).ok()?,
            ))
        }
        None => TimeZone::get(name).ok(),
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn at(notice: &str, seen_at: &str, tz: &str) -> Option<String> {
        let reset = find(notice, format!("{seen_at}:00Z").parse().unwrap(), Some(tz))?;
        Some(reset.at.format("%Y-%m-%dT%H:%M").to_string())
    }

    #[test]
    fn zones_dates_and_durations() {
        let cases = [
            ("You've hit your 5-hour limit · resets 6:18am (UTC)", "2026-12-21T06:18"),
            ("resets 3pm (America/Bogota)", "2026-12-21T20:00"),
            ("resets 12:50am (America/Los_ Angeles)", "2026-12-21T08:50"),
            ("resets 12pm (UTC)", "2026-12-21T12:00"),
            ("resets Feb 16, 11am (Europe/Berlin)", "2027-02-16T10:00"),
            ("resets Dec 20, 4:38pm (UTC)", "2026-12-20T16:38"),
            ("resets Wed 9am (UTC)", "2026-12-23T09:00"),
            ("resets tomorrow at 9am (UTC)", "2026-12-22T09:00"),
            ("resets in 2h", "2026-12-21T07:00"),
            ("resets in 1h30m", "2026-12-21T06:30"),
            ("try again at 6:44 PM.", "2026-12-21T09:44"),
            ("Try again at Dec 24th, 2026 4:38\u{202f}PM.", "2026-12-24T07:38"),
            ("try again in 3 hours 2 minutes", "2026-12-21T08:02"),
            ("try again in 2 days 17 hours 14 minutes.", "2026-12-23T22:14"),
            ("Access resets at 5:51 AM UTC.", "2026-12-21T05:51"),
            ("Access resets at 5:51 PM GMT+5:30.", "2026-12-21T12:21"),
            ("Access resets at 22:00 PST.", "2026-12-21T06:00"),
            ("continue automatically at 6:18am\nlimit · resets 6:18am (UTC)", "2026-12-21T06:18"),
            ("resets 4:55am (UTC)", "2026-12-21T04:55"),
            ("resets 4:00am (UTC)", "2026-12-22T04:00"),
        ];
        for (notice, expected) in cases {
            assert_eq!(at(notice, "2026-12-21T05:00", "Asia/Tokyo").as_deref(), Some(expected), "{notice}");
        }
    }

    #[test]
    fn midnight_new_year_and_summer_time() {
        assert_eq!(at("resets 11:58pm", "2027-01-01T00:01", "UTC").unwrap(), "2026-12-31T23:58");
        assert_eq!(at("resets Dec 31, 11pm", "2027-01-01T03:00", "UTC").unwrap(), "2026-12-31T23:00");
        assert_eq!(at("resets 4am (Europe/Berlin)", "2027-03-27T22:00", "UTC").unwrap(), "2027-03-28T02:00");
        assert_eq!(at("resets 9am", "2026-12-21T05:00", "XYZ-2").unwrap(), "2026-12-21T07:00");
    }

    #[test]
    fn nonsense_gives_no_reset_time() {
        let huge = format!("resets in {} days", "9".repeat(400));
        for notice in
            ["try again later", "resets 25:99", "resets 13pm", "resets Feb 31, 1pm", "retry 3 times", &huge]
        {
            assert_eq!(at(notice, "2026-12-21T05:00", "UTC"), None, "{notice}");
        }
    }

    proptest! {
        #[test]
        fn a_time_of_day_is_the_next_such_time(
            (hour, minute) in (0..24u32, 0..60u32),
            offset in -11..13i64,
            seen_at in 1_700_000_000..2_000_000_000i64,
        ) {
            let time = chrono::NaiveTime::from_hms_opt(hour, minute, 0).unwrap();
            let seen_at = DateTime::from_timestamp(seen_at, 0).unwrap();
            for format in ["%H:%M", "%-I:%M%P", "%-I:%M %p"] {
                let at = find(&format!("resets {} (UTC{offset:+})", time.format(format)), seen_at, None).unwrap().at;
                prop_assert_eq!((at + chrono::TimeDelta::hours(offset)).time(), time);
                prop_assert!((-600..86_400 - 600).contains(&(at - seen_at).num_seconds()));
            }
        }

        #[test]
        fn a_duration_is_the_sum_of_its_parts(days in 0..40i64, hours in 0..99i64, minutes in 0..999i64) {
            let seen_at = DateTime::from_timestamp(1_800_000_000, 0).unwrap();
            let reset = find(&format!("try again in {days} days, {hours}h and {minutes} minutes."), seen_at, None);
            prop_assert_eq!((reset.unwrap().at - seen_at).num_minutes(), (days * 24 + hours) * 60 + minutes);
        }

        #[test]
        fn any_notice_can_be_read(
            notice in r"resets (in |at )?(Feb |Mon |tomorrow |[0-9]{1,5}|[:, .]|[apdhms]m?|\(UTC[+-][0-9:]{0,6}\)|\PC){0,9}",
            tz in r"\PC{0,8}|(GMT|XYZ)[+-][0-9:é]{0,5}",
        ) {
            let reset = find(&notice, DateTime::from_timestamp(1_800_000_000, 0).unwrap(), Some(&tz));
            prop_assert!(reset.is_none_or(|reset| reset.shown.starts_with("resets")));
        }
    }
}
