//! What a run was launched as. town.toml may be edited while it runs, and the edit describes only the next run.

use std::path::PathBuf;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::definition::{Cli, Definition, Kind};
use super::record::{Record, Run};
use crate::agent::conversation::Place;
use crate::host::environment::RUNTIME_VARIABLE;
use crate::host::roll::Origin;

/// The parts of a definition that say how a run must be read and typed to.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct LaunchedAs {
    pub kind: Kind,
    runtime: Option<String>,
    is_driven: bool,
    dir: PathBuf,
    stall_after: Option<Duration>,
}

impl LaunchedAs {
    pub fn of(definition: &Definition) -> LaunchedAs {
        LaunchedAs {
            kind: definition.kind,
            runtime: definition.cli.as_ref().map(|cli| cli.runtime.clone()),
            is_driven: definition.driven().is_some(),
            dir: definition.dir.clone(),
            stall_after: definition.stall_after,
        }
    }

    /// Whether a run launched as `next` could not resume this one's conversation.
    pub fn is_left_behind_by(&self, next: &Definition) -> bool {
        let place = self
            .runtime
            .clone()
            .filter(|_| self.is_driven)
            .map(|runtime| Place { runtime, dir: self.dir.clone() });
        place.is_some_and(|place| place.change_in(next).is_some())
    }

    /// Works it out from the environment of a run that an older `gt` started, which stored none.
    fn found_in(run: &Run, configured: &Definition) -> Option<LaunchedAs> {
        let mut environment = Origin::of(run.seat.process.pid)?.environment;
        let (kind, runtime) = match environment.remove(RUNTIME_VARIABLE) {
            Some(runtime) => (Kind::Cli, Some(runtime)),
            None if configured.driven().is_some() && !environment.is_empty() => (Kind::Plain, None),
            None => return None,
        };
        let dir = environment.remove("PWD").unwrap_or_default().into();
        Some(LaunchedAs { kind, is_driven: runtime.is_some(), runtime, dir, stall_after: None })
    }
}

impl Definition {
    /// This definition as it applies to the run in `record`, if there is one.
    pub fn for_run_in(mut self, record: &Record) -> Definition {
        let Some(run) = record.run().filter(|_| self.adopted().is_none()) else { return self };
        let is_edited = || self.fingerprint() != record.launched_as;
        let found = || is_edited().then(|| LaunchedAs::found_in(run, &self)).flatten();
        let Some(then) = run.launched_as.as_deref().cloned().or_else(found) else { return self };
        let now = LaunchedAs::of(&self);
        if (then.kind, &then.runtime, then.is_driven) != (now.kind, &now.runtime, now.is_driven) {
            self.kind = then.kind;
            self.stall_after = then.stall_after;
            self.cli =
                then.runtime.map(|runtime| Cli { runtime, is_driven: then.is_driven, ..Cli::default() });
        }
        // The user's trust is in the new folder, and a dialog would be about the old one.
        if let Some(cli) = self.cli.as_mut().filter(|_| then.dir != now.dir) {
            cli.trust_folder = false;
        }
        self
    }
}
