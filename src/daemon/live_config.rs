//! Following edits to town.toml without acting on one that is half saved.

use std::os::unix::fs::MetadataExt;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::town::Town;
use crate::town::config::Config;

pub const SETTLE: Duration = Duration::from_millis(100);
/// An editor empties the file before it writes, and an empty file is a valid town with no agents.
const SETTLE_BEFORE_LOSS: Duration = Duration::from_millis(1500);

/// Changes whenever the file does.
#[derive(Clone, Copy, PartialEq)]
pub struct Stamp(Option<(u64, u64, i64, i64)>);

impl Stamp {
    pub fn of(town: &Town) -> Stamp {
        let file = std::fs::metadata(town.config_file());
        Stamp(file.ok().map(|file| (file.ino(), file.size(), file.ctime(), file.ctime_nsec())))
    }
}

pub struct LiveConfig {
    pub config: Arc<Config>,
    pub stamp: Stamp,
    unsettled: Option<(Stamp, Instant)>,
}

#[derive(PartialEq)]
pub enum Change {
    None,
    Unsettled,
    Applied,
}

impl LiveConfig {
    pub fn load(town: &Town) -> anyhow::Result<LiveConfig> {
        let stamp = Stamp::of(town);
        Ok(LiveConfig { config: Arc::new(Config::read_or_last_good(town)?), stamp, unsettled: None })
    }

    pub fn refresh(&mut self, town: &Town) -> Change {
        let stamp = Stamp::of(town);
        if stamp == self.stamp {
            return Change::None;
        }
        let read = Config::read(town);
        if self.config.problem.is_none() && read.as_ref().is_ok_and(|new| new.has_same_text(&self.config)) {
            self.stamp = stamp;
            return Change::None;
        }
        let since =
            self.unsettled.filter(|(seen, _)| *seen == stamp).map_or_else(Instant::now, |(_, since)| since);
        self.unsettled = Some((stamp, since));
        let keeps_every_agent =
            |new: &Config| self.config.agents.keys().all(|address| new.agents.contains_key(address));
        let patience = if read.as_ref().is_ok_and(keeps_every_agent) { SETTLE } else { SETTLE_BEFORE_LOSS };
        if since.elapsed() < patience || Stamp::of(town) != stamp {
            return Change::Unsettled;
        }
        self.config = Arc::new(read.unwrap_or_else(|error| Config::clone(&self.config).with_problem(&error)));
        self.stamp = stamp;
        Change::Applied
    }
}
