//! The checks that the machine will still be running in the morning.

use super::check::DoctorCheck;
use crate::os::sleep::{PowerSource, SleepInhibitor};
use crate::town::config::Config;

const NAME: &str = "sleep";
const LID: &str = "a closed lid still puts it to sleep, and every agent then waits until it wakes";

/// Checks that the machine can be kept awake, and says what would put it to sleep even so.
pub fn all(config: &Config) -> Vec<DoctorCheck> {
    let hold = config.settings.daemon.keep_awake.then(|| SleepInhibitor::take().map(drop));
    let mut checks = judge(hold, PowerSource::read());
    checks.extend(std::env::var_os("WSL_DISTRO_NAME").map(|_| {
        DoctorCheck::warning(
            NAME,
            "Windows may end WSL when its last terminal is closed, and gt cannot keep Windows awake",
            "Leave a terminal open, and turn sleep off in Windows' power settings.",
        )
    }));
    checks
}

/// `hold` is the result of trying to keep the machine awake, or `None` if the config turns that off.
fn judge(hold: Option<Result<(), String>>, power: PowerSource) -> Vec<DoctorCheck> {
    let is_laptop = power != PowerSource::Mains;
    let lid = if is_laptop { LID } else { "a closed lid or an empty battery would still stop it" };
    let idle_sleep = match hold {
        None => DoctorCheck::skipped(
            NAME,
            "daemon.keep_awake is off, so the machine may fall asleep while agents work",
        ),
        Some(Ok(())) => DoctorCheck::ok(NAME, format!("gt keeps the machine awake while agents work; {lid}")),
        Some(Err(why)) if is_laptop => DoctorCheck::warning(
            NAME,
            format!("gt cannot keep the machine awake ({why}), and {LID}"),
            "Turn off automatic sleep in the system's power settings.",
        ),
        // Most machines without a battery are servers, which never sleep.
        Some(Err(why)) => DoctorCheck::skipped(
            NAME,
            format!(
                "gt cannot keep the machine awake ({why}); that matters only if it sleeps when idle, or has a lid or a battery"
            ),
        ),
    };
    let battery = (power == PowerSource::Battery).then(|| {
        let message = "the machine runs on its battery, which agents drain, and it sleeps when that is empty";
        DoctorCheck::warning(NAME, message, "Plug it in, and leave the lid open.")
    });
    [idle_sleep].into_iter().chain(battery).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::doctor::check::Level::{self, Skipped, Warning};

    #[test]
    fn only_a_laptop_is_warned_and_is_always_told_of_its_lid() {
        let refused = || Some(Err("no bus".into()));
        let cases = [
            (Some(Ok(())), PowerSource::PluggedIn, vec![Level::Ok]),
            (Some(Ok(())), PowerSource::Battery, vec![Level::Ok, Warning]),
            (refused(), PowerSource::PluggedIn, vec![Warning]),
            (refused(), PowerSource::Mains, vec![Skipped]),
        ];
        for (hold, power, expected) in cases {
            let checks = judge(hold, power);
            assert_eq!(Vec::from_iter(checks.iter().map(|check| check.status)), expected, "{power:?}");
            assert_eq!(checks[0].message.contains(LID), power != PowerSource::Mains);
        }
    }
}
