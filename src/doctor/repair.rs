//! The repairs that `gt doctor --fix` can make. None of them loses data, or starts something that a person has
//! stopped.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;

use anyhow::{Context as _, Result};

use crate::daemon::control::{self, Warn};
use crate::github::token::{self, Token};
use crate::service::Service;
use crate::store::Store;
use crate::town::Town;

/// A repair that `gt doctor --fix` can make.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Repair {
    /// Gives the town's folder mode 700.
    MakePrivate,
    /// Takes a backup of the database.
    BackUp,
    /// Gives this shell's GitHub token to the running daemon.
    HandOverToken,
    StartDaemon,
    EnableService,
    /// Replaces a daemon that runs outside its service with one that the service runs.
    MoveIntoService,
}

impl Repair {
    /// Whether the repair starts the daemon or its service, which `--no-start` forbids.
    pub fn starts_something(self) -> bool {
        matches!(self, Repair::StartDaemon | Repair::MoveIntoService)
    }

    /// Makes the repair, and returns a description of what was done.
    pub fn carry_out(self, town: &Town, warn: Warn) -> Result<&'static str> {
        let service = || Service::installed(town).context("the service is gone");
        match self {
            Repair::MakePrivate => fs::set_permissions(town.root(), Permissions::from_mode(0o700))
                .map(|()| "gave the town mode 700")
                .context("cannot change the town's mode"),
            Repair::BackUp => Store::open(town)?.back_up(town).map(|_| "took a backup"),
            Repair::HandOverToken => token::exchange_with_daemon(town, Token::from_environment().as_ref())
                .map(|_| "handed the token to the daemon")
                .context("the daemon did not take the token"),
            Repair::StartDaemon => control::start(town, warn).map(|_| "started the daemon"),
            Repair::EnableService => service()?.enable().map(|()| "enabled the service"),
            Repair::MoveIntoService => {
                let service = service()?;
                let daemon = control::hand_over(town, &service, warn)?
                    .context(control::not_reported_message(&service));
                daemon.map(|_| "moved the daemon into its service")
            }
        }
    }
}
