//! Follows edits to town.toml, without acting on a file that is half saved.

use std::os::unix::fs::MetadataExt;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::town::Town;
use crate::town::config::Config;

/// How long an edited file must stay unchanged before it is applied.
pub const SETTLE: Duration = Duration::from_millis(100);
/// The longer wait for an edit that removes an agent or is invalid. An editor empties the file before it writes, and an
/// empty file is a valid town with no agents.
const SETTLE_BEFORE_REMOVAL: Duration = Duration::from_millis(1500);

/// Identifies one version of town.toml, by its inode, size and change time.
#[derive(Clone, Copy, PartialEq)]
pub struct ConfigStamp(Option<(u64, u64, i64, i64)>);

impl ConfigStamp {
    pub fn of(town: &Town) -> ConfigStamp {
        let file = std::fs::metadata(town.config_file());
        ConfigStamp(file.ok().map(|file| (file.ino(), file.size(), file.ctime(), file.ctime_nsec())))
    }
}

/// The config that the daemon is using.
pub struct LiveConfig {
    pub config: Arc<Config>,
    /// The version of town.toml that was last accepted.
    pub stamp: ConfigStamp,
    /// The last edited version that was seen, and when it was first seen.
    unsettled: Option<(ConfigStamp, Instant)>,
}

/// The result of checking town.toml for an edit.
#[derive(PartialEq)]
pub enum ConfigChange {
    None,
    /// The file was edited too recently to be trusted, and must be checked again soon.
    Unsettled,
    /// The edit was accepted. If the file is invalid, the old settings stay, with the problem noted in them.
    Applied,
}

impl LiveConfig {
    pub fn load(town: &Town) -> anyhow::Result<LiveConfig> {
        let stamp = ConfigStamp::of(town);
        Ok(LiveConfig { config: Arc::new(Config::read_or_last_good(town)?), stamp, unsettled: None })
    }

    /// Checks town.toml, and applies an edit once the file has stopped changing.
    pub fn refresh(&mut self, town: &Town) -> ConfigChange {
        let stamp = ConfigStamp::of(town);
        if stamp == self.stamp {
            return ConfigChange::None;
        }
        let read = Config::read(town);
        if self.config.problem.is_none() && read.as_ref().is_ok_and(|new| new.has_same_text(&self.config)) {
            self.stamp = stamp;
            return ConfigChange::None;
        }
        let since =
            self.unsettled.filter(|(seen, _)| *seen == stamp).map_or_else(Instant::now, |(_, since)| since);
        self.unsettled = Some((stamp, since));
        let keeps_every_agent =
            |new: &Config| self.config.agents.keys().all(|address| new.agents.contains_key(address));
        let settle_time =
            if read.as_ref().is_ok_and(keeps_every_agent) { SETTLE } else { SETTLE_BEFORE_REMOVAL };
        if since.elapsed() < settle_time || ConfigStamp::of(town) != stamp {
            return ConfigChange::Unsettled;
        }
        self.config = Arc::new(read.unwrap_or_else(|error| Config::clone(&self.config).with_problem(&error)));
        self.stamp = stamp;
        ConfigChange::Applied
    }
}
