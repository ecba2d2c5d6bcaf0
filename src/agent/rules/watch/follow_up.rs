//! Deciding when to check an agent again because its last check came too early. This module does no I/O.
//!
//! A hook runs before the CLI draws what the hook is about, and nothing at all reports a dialog at start-up.

use std::time::Duration;

/// The shortest wait for the screen to catch up with a report. The wait grows with the report's age.
const FIRST_WAIT: Duration = Duration::from_millis(100);
/// The age at which a report that the screen does not confirm is left to the patrol's cycle.
const GIVES_UP_AFTER: Duration = Duration::from_secs(10);
const WAIT_DURING_START: Duration = Duration::from_millis(1500);

/// Returns how soon to check again, if at all. `unconfirmed_for` is the age of a report that the screen does not agree
/// with yet.
pub fn wait(unconfirmed_for: Option<Duration>, is_starting: bool) -> Option<Duration> {
    let for_report = unconfirmed_for.filter(|age| *age < GIVES_UP_AFTER).map(|age| FIRST_WAIT.max(age / 2));
    for_report.into_iter().chain(is_starting.then_some(WAIT_DURING_START)).min()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_report_is_followed_up_closely_at_first_and_not_for_ever() {
        let checks = std::iter::successors(Some(Duration::ZERO), |age| Some(*age + wait(Some(*age), false)?));
        let checks = Vec::from_iter(checks.map(|age| age.as_millis()));
        assert_eq!((&checks[..6], checks.len()), (&[0, 100, 200, 300, 450, 675][..], 13));
        assert_eq!((wait(None, false), wait(None, true)), (None, Some(WAIT_DURING_START)));
    }
}
