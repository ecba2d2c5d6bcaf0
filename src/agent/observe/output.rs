//! Reading what an agent has printed, as a digest that shows whether it has made progress.

use super::cli::CliSnapshot;
use super::snapshot::AgentSnapshot;
use crate::address;
use crate::agent::model::lookup;
use crate::agent::model::record::Run;
use crate::agent::rules::progress::OutputDigest;
use crate::context::Context;
use crate::runtime::Runtime;
use crate::runtime::screen::last_words::last_words;
use crate::runtime::state::State;

/// Returns a digest of the agent's output. If the agent is a CLI whose screen is recognised, the digest also leaves out
/// its spinner and timers.
pub fn digest(context: &Context, agent: &AgentSnapshot) -> anyhow::Result<OutputDigest> {
    match (agent.as_cli_snapshot(), agent.living_run()) {
        (Some(cli), Some(run))
            if cli.screen.as_ref().is_none_or(|screen| screen.rule.is_none()) && !is_explained(cli) =>
        {
            Ok(digest_of_run(context, run)?.including(&cli.output()))
        }
        (Some(cli), _) => Ok(OutputDigest::of(&cli.output(), |_| false)),
        (None, Some(run)) if agent.observed_state() == State::Running => digest_of_run(context, run),
        (None, _) => anyhow::bail!("{}", agent.note().unwrap_or("it is not running".into())),
    }
}

/// Returns true if the record of the CLI's turns says more about its progress than its raw output does. That output
/// would also change with each retry and each empty poll.
fn is_explained(cli: &CliSnapshot) -> bool {
    let has_stream = cli.screen.is_none() && cli.subject.runtime.stream.has_rules();
    (has_stream && cli.activity.has_reports()) || cli.activity.turns.is_polling_in_vain()
}

/// Returns what a run has printed, for a person to read.
pub fn printed(context: &Context, run: &Run) -> anyhow::Result<String> {
    context.backend(run.location.mode).output(&run.location).map(|output| readable(context, run, output))
}

/// Rewrites the output of a headless CLI that prints JSON as plain text. Any other output is returned as it is.
pub fn readable(context: &Context, run: &Run, output: String) -> String {
    let name = run.launched_as.as_ref().and_then(|it| it.runtime.as_ref()).filter(|_| run.is_headless);
    let runtime = name.and_then(|name| Runtime::load_or_embedded(&context.town, name).ok());
    runtime
        .filter(|runtime| runtime.stream.has_rules())
        .map(|runtime| runtime.stream.readable(&output))
        .unwrap_or(output)
}

/// Returns the `last_lines` of a run without the input box and the borders that a CLI draws.
pub fn without_decoration(context: &Context, run: &Run, last_lines: &[String]) -> Vec<String> {
    let name = run.launched_as.as_ref().and_then(|it| it.runtime.as_ref()).filter(|_| !run.is_headless);
    let runtime = name.and_then(|name| Runtime::load_cached(&context.town, name).ok());
    runtime.map_or(last_lines.to_vec(), |runtime| last_words(last_lines, &runtime.screen))
}

fn digest_of_run(context: &Context, run: &Run) -> anyhow::Result<OutputDigest> {
    let output = context.backend(run.location.mode).output(&run.location)?;
    let is_sender = |name: &str| address::is_gts_own(name) || lookup::mailbox(context, name).is_ok();
    Ok(OutputDigest::of(&output, is_sender))
}
