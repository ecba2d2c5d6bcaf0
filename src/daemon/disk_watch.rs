//! Reporting a full disk. While the town's disk is full nothing can be recorded, so the daemon tells of it directly, and
//! adds it to the event log once there is room again.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use anyhow::Result;
use chrono::{Local, Utc};
use serde_json::json;

use crate::notify::{Alert, sender};
use crate::os::{clock, free_space};
use crate::store::Store;
use crate::text;
use crate::town::Town;
use crate::town::config::Config;

const RECHECK_EVERY: Duration = Duration::from_millis(500);
/// The free space that ends the condition. It is more than what begins it, so that a disk at the limit raises one alert.
const ROOM_TO_RECOVER: u64 = 8 * free_space::NO_ROOM;

/// Returns at once if the town's disk has room. Otherwise sends one alert, and returns when the disk has room again or
/// the daemon stops.
pub fn run(town: &Town, config: &Config, stopping: &AtomicBool) -> Result<()> {
    if !free_space::is_full(town.root()) {
        return Ok(());
    }
    let since = clock::now();
    let advice = format!(
        "Nothing can be written to {}. Until you make room, gt cannot restart agents, record events or store mail.",
        town.root().display()
    );
    let alert = Alert { condition: None, agent: None, title: "the disk is full".into(), advice };
    sender::send_unstored(town, &config.settings, alert.into_draft());
    while !stopping.load(Ordering::Relaxed) {
        std::thread::sleep(RECHECK_EVERY);
        let reason = format!(
            "from {} for {}, so events of that time may be missing",
            since.wall.with_timezone(&Local).format("%H:%M"),
            text::duration_text(clock::now().since(since))
        );
        let record = |store: Store| {
            store.record_with(
                "town.disk_full",
                None,
                &reason,
                json!({ "since": since.wall, "until": Utc::now() }),
            )
        };
        if !free_space::lacks_room_for(town.root(), ROOM_TO_RECOVER)
            && Store::open(town).and_then(record).is_ok()
        {
            break;
        }
    }
    Ok(())
}
