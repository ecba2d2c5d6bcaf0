//! Whether the town reaches its fleet, and has a host for its steps.

use super::Check;
use crate::context::Context;
use crate::fleet::connection::Access;
use crate::overview::fleet::Fleet;

/// `None` for a town with no fleet.
pub fn check(context: &Context) -> Option<Check> {
    let fleet = Fleet::of(context).ok()??;
    let is_able = |state| ["ready", "full"].contains(&state);
    Some(match Access::of(&context.town, fleet.settings).options() {
        Err(error) => Check::error("fleet", error, "Correct [fleet] in town.toml."),
        Ok(_) if !context.town.daemon_runs() => Check::skipped("fleet", "not checked until the town is up"),
        Ok(_) if fleet.trouble.is_some() => {
            Check::error("fleet", fleet.summary(), "Check the NATS server, and [fleet] in town.toml.")
        }
        Ok(_)
            if fleet.settings.ephemeral.is_none() && !fleet.hosts.iter().any(|host| is_able(host.state)) =>
        {
            Check::warning(
                "fleet",
                "no host can take a job",
                "`gt fleet status` says why, and `gt fleet join` adds one.",
            )
        }
        Ok(_) => Check::ok("fleet", fleet.summary()),
    })
}
