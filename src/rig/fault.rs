//! The failures that are not the fault of a worker's change, and so cost no model run and no attempt.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::github;
use crate::os::moment::Moment;

/// How long GitHub must be unreachable before an alert is raised. A short outage is not worth one, and neither are a
/// laptop's first minutes after sleep.
pub const ALERT_ON_OUTAGE_AFTER: Duration = Duration::from_secs(10 * 60);

/// A failure that no agent can mend. The text names the cause and, where there is one, the fix.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, thiserror::Error)]
#[serde(rename_all = "snake_case")]
pub enum Fault {
    /// A service is unavailable, and will come back by itself.
    #[error("{0}")]
    Outage(String),
    /// The config, the token, the clone or the machine is wrong, and a person must mend it.
    #[error("{0}")]
    Setup(String),
}

impl Fault {
    /// Says whose fault `error` is, or returns `None` if that is not known.
    pub fn of(error: &anyhow::Error) -> Option<Fault> {
        let why = format!("{error:#}");
        match (error.downcast_ref::<Fault>(), error.downcast_ref::<github::Error>()) {
            (Some(Fault::Outage(_)), _) => Some(Fault::Outage(why)),
            (Some(Fault::Setup(_)), _) => Some(Fault::Setup(why)),
            (_, Some(error)) if error.is_transient() => Some(Fault::Outage(why)),
            (_, Some(github::Error::Refused { status: 403, .. })) => Some(Fault::Setup(format!(
                "{why}; give the token write access to contents, pull requests and issues"
            ))),
            _ if why.contains("No space left on device") => {
                Some(Fault::Setup(format!("{why}; free some disk space")))
            }
            _ => None,
        }
    }

    /// Like `of`, for work in which no change takes part. Whatever is not an outage is then a fault of the set-up.
    pub fn of_rig(error: &anyhow::Error) -> Fault {
        Fault::of(error).unwrap_or_else(|| Fault::Setup(format!("{error:#}")))
    }

    pub fn is_outage(&self) -> bool {
        matches!(self, Fault::Outage(_))
    }
}

/// A fault that has lasted, and when the work that it stops was last tried.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Trouble {
    pub fault: Fault,
    pub since: Moment,
    tried_at: Moment,
}

impl Trouble {
    /// The trouble after a try that has just ended in `fault`. `before` is the trouble that the try was meant to end.
    pub fn after(before: Option<&Trouble>, fault: Fault, now: Moment) -> Trouble {
        let before = before.filter(|it| it.fault.is_outage() == fault.is_outage());
        Trouble { since: before.map_or(now, |it| it.since), tried_at: now, fault }
    }

    /// Whether it is time to try again. The pause is half as long as the trouble has lasted, up to 10 patrol cycles for
    /// an outage. It is up to 60 for a fault of the set-up, where a try may be a whole test run.
    pub fn is_retry_due(&self, cycle: Duration, now: Moment) -> bool {
        let longest = cycle.saturating_mul(if self.fault.is_outage() { 10 } else { 60 });
        now.since(self.tried_at) >= (self.tried_at.since(self.since) / 2).clamp(cycle / 2, longest)
    }

    /// Whether a person should be told. An outage must first have lasted.
    pub fn is_worth_an_alert(&self, now: Moment) -> bool {
        !self.fault.is_outage() || now.since(self.since) >= ALERT_ON_OUTAGE_AFTER
    }

    /// Ends the pause, because a person has shown that the fault is gone.
    pub fn retry_now(&mut self, now: Moment) {
        self.since = now;
        self.tried_at = now;
    }
}

#[cfg(test)]
mod tests {
    use anyhow::anyhow;

    use super::*;

    #[test]
    fn a_failure_belongs_to_one_party() {
        let refused = |status| anyhow::Error::from(github::Error::Refused { status, message: "no".into() });
        let party = |error: anyhow::Error| Fault::of(&error.context("it failed")).map(|it| it.is_outage());
        assert_eq!(party(github::Error::Unclear("answered 502".into()).into()), Some(true));
        assert_eq!(party(Fault::Outage("down".into()).into()), Some(true));
        assert_eq!(party(refused(403)), Some(false));
        assert_eq!(party(anyhow!("write error: No space left on device")), Some(false));
        assert_eq!([party(refused(422)), party(anyhow!("odd"))], [None, None]);
    }

    #[test]
    fn the_pause_grows_with_the_trouble_up_to_a_limit() {
        let pause = |fault: Fault, lasted: u64| {
            let first = Trouble::after(None, fault.clone(), Moment::at(0));
            let trouble = Trouble::after(Some(&first), fault, Moment::at(lasted));
            (0..)
                .find(|later| trouble.is_retry_due(Duration::from_secs(30), Moment::at(lasted + later)))
                .unwrap()
        };
        assert_eq!([0, 120, 9000].map(|lasted| pause(Fault::Outage(String::new()), lasted)), [15, 60, 300]);
        assert_eq!(pause(Fault::Setup(String::new()), 9000), 1800);
    }
}
