//! The checks of the town's files: the config, the database, and the disk that holds them.

use std::os::unix::fs::PermissionsExt;

use bytesize::ByteSize;

use super::check::DoctorCheck;
use super::repair::Repair;
use crate::boot::TriageStep;
use crate::daemon::records;
use crate::deacon::steps::PatrolStep;
use crate::formula::Formula;
use crate::os::free_space;
use crate::overview::chain::ago;
use crate::store::{Store, backups};
use crate::text;
use crate::town::Town;
use crate::town::config::Config;

/// The free space below which the disk check is an error.
const TOO_LITTLE_DISK: ByteSize = ByteSize::mib(100);
/// The free space below which the disk check is a warning.
const LITTLE_DISK: ByteSize = ByteSize::gib(1);
/// The names that `gt` itself uses in a town's folder.
const OWN_NAMES: [&str; 13] = [
    ".runtime",
    "agents",
    "backups",
    "daemon",
    "deacon",
    "formulas",
    "gt.db",
    "logs",
    "prompts",
    "reports",
    "runtimes",
    "town.toml",
    "workers",
];

/// Checks `town.toml`, and the town's own formulas and prompts.
pub fn config(town: &Town) -> Vec<DoctorCheck> {
    let mut checks = match Config::read(town) {
        Ok(config) => {
            let agents = config.agents.len();
            let rigs = config.settings.rigs.len();
            let valid =
                format!("town.toml is valid: {}, {}", text::count(agents, "agent"), text::count(rigs, "rig"));
            let notices =
                config.notices().into_iter().map(|it| DoctorCheck::warning("config", it, "Edit town.toml."));
            [DoctorCheck::ok("config", valid)].into_iter().chain(notices).collect()
        }
        Err(error) => {
            vec![DoctorCheck::error(
                "config",
                error,
                "Edit town.toml. A running town keeps its last good config.",
            )]
        }
    };
    let overrides = [
        Formula::<PatrolStep>::load(town).err(),
        Formula::<TriageStep>::load(town).err(),
        town.check_prompts().err(),
    ];
    let remedy = "Fix that file, or delete it. Until then gt uses its built-in version.";
    checks.extend(overrides.into_iter().flatten().map(|error| DoctorCheck::error("config", error, remedy)));
    checks
}

/// Warns if other users have access to the town's folder. A folder that also holds files that are not `gt`'s gets no
/// warning, because it may be shared on purpose.
pub fn privacy(town: &Town) -> Option<DoctorCheck> {
    let mode = town.root().metadata().ok()?.permissions().mode() & 0o777;
    let is_ours = |name: &str| name.starts_with("gt.db") || OWN_NAMES.contains(&name);
    let mut entries = town.root().read_dir().ok()?.flatten();
    (mode & 0o077 != 0 && entries.all(|entry| is_ours(&entry.file_name().to_string_lossy()))).then(|| {
        let message =
            format!("{} has mode {mode:o}, so other users have access to it", town.root().display());
        DoctorCheck::warning("town", message, "Give it mode 700.").with_repair(Repair::MakePrivate)
    })
}

/// The results of checking the database.
pub struct DatabaseChecks {
    pub checks: Vec<DoctorCheck>,
    /// The open database, if it passed the integrity check.
    pub store: Option<Store>,
}

/// Checks the database, its records and its backups.
pub fn database(town: &Town) -> DatabaseChecks {
    let store = match backups::check_database(town).and_then(|()| Store::open(town)) {
        Ok(store) => store,
        Err(error) => {
            let remedy = "Run `gt down`, then restore one of the backups that `gt backup list` shows.";
            return DatabaseChecks {
                checks: vec![DoctorCheck::error("database", error, remedy)],
                store: None,
            };
        }
    };

    let backup = match backups::newest_good(town) {
        Some(backup) => {
            DoctorCheck::ok("backups", format!("the newest good one was taken {}", ago(backup.time)))
        }
        None if backups::list(town).is_empty() => {
            DoctorCheck::skipped("backups", "none yet; the Deacon takes one a day")
        }
        None => DoctorCheck::warning("backups", "every backup is damaged", "`gt backup now` takes one.")
            .with_repair(Repair::BackUp),
    };
    let mut checks = match records::find_unreadable(&store) {
        Ok(found) => {
            Vec::from_iter(found.iter().map(|record| DoctorCheck::error("database", record, records::REMEDY)))
        }
        Err(error) => {
            vec![DoctorCheck::error("database", error, "`gt backup list` shows what can be restored.")]
        }
    };
    if checks.is_empty() {
        checks.push(DoctorCheck::ok(
            "database",
            "gt.db passes SQLite's integrity check, and every record can be read",
        ));
    }
    checks.push(backup);
    DatabaseChecks { checks, store: Some(store) }
}

/// Checks the free space on the town's disk.
pub fn disk(town: &Town) -> DoctorCheck {
    match free_space::free_disk(town.root()) {
        Ok(free) => judge_disk(ByteSize(free)),
        Err(error) => DoctorCheck::warning("disk", error, "Check that the town's disk is mounted."),
    }
}

fn judge_disk(free: ByteSize) -> DoctorCheck {
    let message = format!("{free} is free");
    let remedy = "Make room on the town's disk. Mail and worktrees need it.";
    match free {
        _ if free < TOO_LITTLE_DISK => DoctorCheck::error("disk", message, remedy),
        _ if free < LITTLE_DISK => DoctorCheck::warning("disk", message, remedy),
        _ => DoctorCheck::ok("disk", message),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::doctor::check::Level;

    #[test]
    fn a_filling_disk_is_a_warning_and_then_an_error() {
        let levels = [2048, 1023, 99].map(|mebibytes| judge_disk(ByteSize::mib(mebibytes)).status);
        assert_eq!(levels, [Level::Ok, Level::Warning, Level::Error]);
    }
}
