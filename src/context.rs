//! The `Context` that most of `gt`'s functions take.

use std::cell::OnceCell;
use std::sync::Arc;

use anyhow::{Result, ensure};

use crate::os::{Backend, Mode, environment};
use crate::store::Store;
use crate::town::Town;
use crate::town::config::Config;

/// Everything that a piece of work needs: the town, its config and a connection to its database.
pub struct Context {
    pub town: Town,
    pub config: Arc<Config>,
    pub store: Store,
    /// Whether this process is the daemon. The daemon outlives what it starts, so it can reap children and clean up
    /// later.
    pub in_daemon: bool,
    /// Why tmux is not used, if it is not. The value is worked out on first use.
    degraded_because: OnceCell<Option<String>>,
}

impl Context {
    /// Reads the town's config, or the last valid one, and opens its database.
    pub fn open(town: Town) -> Result<Context> {
        let config = Config::read_or_last_good(&town)?;
        Context::with_config(town, Arc::new(config))
    }

    /// Opens the town's database, and uses a config that has been read already.
    pub fn with_config(town: Town, config: Arc<Config>) -> Result<Context> {
        let store = Store::open(&town)?;
        Ok(Context::of(town, config, store))
    }

    /// Uses a config that has been read and a database that has been opened already.
    pub fn of(town: Town, config: Arc<Config>, store: Store) -> Context {
        Context { town, config, store, in_daemon: false, degraded_because: OnceCell::new() }
    }

    /// Sets the mode, so that it is not detected. `because` says why tmux is not used, and `None` means that it is
    /// used.
    pub fn with_degradation(self, because: Option<String>) -> Context {
        Context { degraded_because: OnceCell::from(because), ..self }
    }

    /// Prepares the context for the next round of a loop. Reads the config again, reopens the database if it was
    /// replaced, and forgets the mode so that it is detected again.
    pub fn refreshed(self) -> Result<Context> {
        ensure!(self.town.root().exists(), "the town's folder is gone");
        let config = self.config.refreshed(&self.town);
        let store = if self.store.is_replaced(&self.town) { Store::open(&self.town)? } else { self.store };
        Ok(Context { config, store, degraded_because: OnceCell::new(), ..self })
    }

    /// Marks the context as the daemon's.
    pub fn for_daemon(self) -> Context {
        Context { in_daemon: true, ..self }
    }

    /// Why tmux is not used, if it is not. While a daemon runs, every command follows its mode.
    pub fn degraded_because(&self) -> Option<&str> {
        let find = || match self.town.daemon_state() {
            Some(daemon) if !environment::degraded_is_forced() => daemon.degraded_because,
            Some(_) | None => probe_degradation(&self.town),
        };
        self.degraded_because.get_or_init(find).as_deref()
    }

    pub fn mode(&self) -> Mode {
        self.degraded_because().map_or(Mode::Normal, |_| Mode::Degraded)
    }

    /// The backend that runs agents in `mode`.
    pub fn backend(&self, mode: Mode) -> Box<dyn Backend> {
        match mode {
            Mode::Normal => Box::new(self.town.tmux()),
            Mode::Degraded => Box::new(self.town.direct()),
        }
    }
}

/// Checks why tmux cannot or must not be used, without asking the daemon. Returns `None` if it can be used.
pub fn probe_degradation(town: &Town) -> Option<String> {
    if environment::degraded_is_forced() {
        Some("GT_DEGRADED is set".into())
    } else {
        town.tmux().why_unusable()
    }
}
