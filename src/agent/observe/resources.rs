//! The stored record of each agent's use of memory and CPU.

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::snapshot::AgentSnapshot;
use crate::address::as_worker;
use crate::context::Context;
use crate::os::moment::Moment;
use crate::store::Document;
use crate::store::samples::UsageSample;

/// The facts about an agent's resource use that are kept after its older samples have been dropped.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct ResourceUsage {
    /// The highest memory use over all of the agent's runs.
    pub peak_rss_bytes: u64,
    /// The latest measurement. `None` between runs.
    pub reading: Option<UsageReading>,
    /// The run that has been reported for exceeding the memory limit.
    pub reported_run: Option<String>,
    /// Whether that report said that the run would be stopped.
    pub reported_stop: bool,
}

impl Document for ResourceUsage {
    const KIND: &'static str = "gauge";
    const IS_REBUILT: bool = true;
}

/// One measurement of a run's memory and CPU use.
#[derive(Clone, Serialize, Deserialize)]
pub struct UsageReading {
    pub run: String,
    pub at: Moment,
    /// The total CPU time that the run's processes had used.
    pub cpu_ms: u64,
    pub sample: UsageSample,
}

impl ResourceUsage {
    /// Returns the latest sample, if it is of the agent's current run.
    pub fn latest(&self, agent: &AgentSnapshot) -> Option<UsageSample> {
        let is_current = |reading: &&UsageReading| agent.pid().is_some() && reading.run == agent.run_name();
        self.reading.as_ref().filter(is_current).map(|reading| reading.sample)
    }
}

/// Deletes the agent's samples and, unless it is a worker, its `ResourceUsage`.
pub fn forget(context: &Context, address: &str) -> Result<()> {
    context.store.drop_samples(address)?;
    // A worker's record stays, because its peak covers all of its steps.
    if as_worker(address).is_some() { Ok(()) } else { context.store.delete::<ResourceUsage>(address) }
}
