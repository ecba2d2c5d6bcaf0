//! The check that the town is connected to its fleet, and has a host for its workers' steps.

use super::check::DoctorCheck;
use crate::context::Context;
use crate::fleet::connection::NatsAccess;
use crate::overview::fleet::Fleet;

/// Checks the fleet. Returns `None` if the town has none.
pub fn check(context: &Context) -> Option<DoctorCheck> {
    let fleet = Fleet::of(context).ok()??;
    let takes_jobs = |state| ["ready", "full"].contains(&state);
    Some(match NatsAccess::of(&context.town, fleet.settings).options() {
        Err(error) => DoctorCheck::error("fleet", error, "Correct [fleet] in town.toml."),
        Ok(_) if !context.town.daemon_runs() => {
            DoctorCheck::skipped("fleet", "not checked until the town is up")
        }
        Ok(_) if fleet.connection_problem.is_some() => {
            DoctorCheck::error("fleet", fleet.summary(), "Check the NATS server, and [fleet] in town.toml.")
        }
        Ok(_)
            if fleet.settings.ephemeral.is_none()
                && !fleet.hosts.iter().any(|host| takes_jobs(host.state)) =>
        {
            DoctorCheck::warning(
                "fleet",
                "no host can take a job",
                "`gt fleet status` says why, and `gt fleet join` adds one.",
            )
        }
        Ok(_) => DoctorCheck::ok("fleet", fleet.summary()),
    })
}
