//! The latest memory and CPU samples of each running agent.

use anyhow::Result;
use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};

use super::connection::{Store, time_in};

/// How many samples are kept for each agent.
const SAMPLES_KEPT: u32 = 60;

/// One measurement of an agent's memory and CPU use.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct UsageSample {
    pub time: DateTime<Utc>,
    pub rss_bytes: u64,
    /// The CPU use since the previous sample, as a percentage of one core.
    pub cpu_percent: Option<f64>,
}

impl Store {
    /// Stores a sample, and deletes the agent's oldest ones beyond `SAMPLES_KEPT`.
    pub fn add_sample(&self, agent: &str, sample: &UsageSample) -> Result<()> {
        let sql = "INSERT INTO samples SELECT ?1, coalesce(max(number), 0) + 1, ?2, ?3, ?4 FROM samples \
                   WHERE agent = ?1";
        self.execute(
            sql,
            (agent, sample.time.timestamp_millis(), sample.rss_bytes as i64, sample.cpu_percent),
        )?;
        let sql = "DELETE FROM samples WHERE agent = ?1 AND number <= \
                   (SELECT max(number) FROM samples WHERE agent = ?1) - ?2";
        self.execute(sql, (agent, SAMPLES_KEPT)).map(drop)
    }

    /// The agent's samples, the oldest first.
    pub fn samples(&self, agent: &str) -> Result<Vec<UsageSample>> {
        self.rows("SELECT * FROM samples WHERE agent = ?1 ORDER BY number", [agent], |row| {
            let rss_bytes = row.get::<_, i64>("rss")? as u64;
            Ok(UsageSample { time: time_in(row, "time")?, rss_bytes, cpu_percent: row.get("cpu_percent")? })
        })
    }

    pub fn drop_samples(&self, agent: &str) -> Result<()> {
        self.execute("DELETE FROM samples WHERE agent = ?1", [agent]).map(drop)
    }
}
