//! The checks that alerts can reach a person.

use anyhow::Result;

use super::check::DoctorCheck;
use crate::context::Context;
use crate::notify::channels::{DESKTOP_CAVEAT, Destination};
use crate::notify::health::{self, ChannelHealth};
use crate::notify::heartbeat;

const NAME: &str = "alerts";

/// Checks the notification channels and the heartbeat's URL, from their settings and their last results. Sends nothing.
pub fn all(context: &Context) -> Vec<DoctorCheck> {
    try_all(context).unwrap_or_else(|error| vec![DoctorCheck::skipped(NAME, error)])
}

fn try_all(context: &Context) -> Result<Vec<DoctorCheck>> {
    let channels = health::of_channels(context)?;
    let mut checks = match health::why_alerts_reach_nobody(&channels) {
        Some(why) => vec![DoctorCheck::warning(
            NAME,
            format!("alerts reach nobody: {why}"),
            "Add or fix a [[notify.channels]] table in town.toml, and try it with `gt notify test`.",
        )],
        None => of_each(&channels),
    };
    let mut working = channels.iter().filter(|it| it.problem.is_none()).map(|it| it.channel.destination);
    let is_desktop_alone = matches!((working.next(), working.next()), (Some(Destination::Desktop), None));
    checks.extend(DESKTOP_CAVEAT.filter(|_| is_desktop_alone).map(|caveat| {
        let remedy =
            "Check that `gt notify test` shows one, or add a [[notify.channels]] table to town.toml.";
        DoctorCheck::warning(NAME, format!("the desktop is the only channel, and {caveat}"), remedy)
    }));
    checks.extend(heartbeat::problem(context)?.map(|why| {
        DoctorCheck::warning(
            NAME,
            format!("notify.heartbeat_url {why}"),
            "Check that address. gt tries it at every tick.",
        )
    }));
    Ok(checks)
}

/// Lists the channels that work, and warns of each other one. A missing desktop gets no warning, since most servers
/// have none.
fn of_each(channels: &[ChannelHealth]) -> Vec<DoctorCheck> {
    let working = channels.iter().filter(|it| it.problem.is_none()).map(|it| it.channel.name.as_str());
    let working = format!("they go to {}; `gt notify test` sends one", Vec::from_iter(working).join(", "));
    let others = channels.iter().filter(|it| !matches!(it.channel.destination, Destination::Desktop));
    let warnings = others.filter_map(|ChannelHealth { channel, problem }| {
        let message = format!("the {} channel {}", channel.name, problem.as_ref()?);
        Some(DoctorCheck::warning(NAME, message, "Fix it in town.toml, and try it with `gt notify test`."))
    });
    [DoctorCheck::ok(NAME, working)].into_iter().chain(warnings).collect()
}
