//! What is stored of each agent's use of memory and CPU.

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::snapshot::AgentSnapshot;
use crate::address::as_worker;
use crate::context::Context;
use crate::os::moment::Moment;
use crate::store::Document;
use crate::store::samples::UsageSample;

/// What outlasts the ring of samples.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct ResourceUsage {
    /// Over all its runs.
    pub peak_rss_bytes: u64,
    /// `None` between runs.
    pub reading: Option<UsageReading>,
    /// The run that has been reported for passing the limit.
    pub reported_run: Option<String>,
    /// Whether that report said that it would be stopped.
    pub reported_stop: bool,
}

impl Document for ResourceUsage {
    const KIND: &'static str = "gauge";
    const IS_REBUILT: bool = true;
}

#[derive(Clone, Serialize, Deserialize)]
pub struct UsageReading {
    pub run: String,
    pub at: Moment,
    pub cpu_ms: u64,
    pub sample: UsageSample,
}

impl ResourceUsage {
    /// Of the run that `agent` has now.
    pub fn latest(&self, agent: &AgentSnapshot) -> Option<UsageSample> {
        let is_current = |reading: &&UsageReading| agent.pid().is_some() && reading.run == agent.run_name();
        self.reading.as_ref().filter(is_current).map(|reading| reading.sample)
    }
}

pub fn forget(context: &Context, address: &str) -> Result<()> {
    context.store.drop_samples(address)?;
    // A worker's peak is over all of its steps.
    if as_worker(address).is_some() { Ok(()) } else { context.store.delete::<ResourceUsage>(address) }
}
