//! Reading what an agent has printed, as a digest that shows whether it has made progress.

use super::snapshot::AgentSnapshot;
use crate::address;
use crate::agent::model::lookup;
use crate::agent::model::record::Run;
use crate::agent::rules::progress::OutputDigest;
use crate::context::Context;
use crate::runtime::state::State;

/// Returns a digest of the agent's output. If the agent is a CLI whose screen is recognised, the digest also leaves out
/// its spinner and timers.
pub fn digest(context: &Context, agent: &AgentSnapshot) -> anyhow::Result<OutputDigest> {
    match (agent.as_cli_snapshot(), agent.living_run()) {
        (Some(cli), Some(run)) if cli.screen.as_ref().is_none_or(|screen| screen.rule.is_none()) => {
            Ok(digest_of_run(context, run)?.including(&cli.output()))
        }
        (Some(cli), _) => Ok(OutputDigest::of(&cli.output(), |_| false)),
        (None, Some(run)) if agent.observed_state() == State::Running => digest_of_run(context, run),
        (None, _) => anyhow::bail!("{}", agent.note().unwrap_or("it is not running".into())),
    }
}

fn digest_of_run(context: &Context, run: &Run) -> anyhow::Result<OutputDigest> {
    let output = context.backend(run.location.mode).output(&run.location)?;
    let is_sender = |name: &str| address::is_gts_own(name) || lookup::mailbox(context, name).is_ok();
    Ok(OutputDigest::of(&output, is_sender))
}
