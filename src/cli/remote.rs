//! Running a command on the host that has a worker's step, and printing its output here.

use anyhow::Result;
use serde_json::Value;

use super::output::{self, say};
use crate::context::Context;
use crate::fleet::remote_command::{RemoteCommand, RemoteWorker};

/// Runs `command` for `caller`, and prints what it printed. JSON gains the key `host`.
pub fn run(
    context: &Context,
    worker: &RemoteWorker,
    command: RemoteCommand,
    caller: &str,
    as_json: bool,
) -> Result<()> {
    let printed = worker.run(&context.town, command, caller, as_json)?;
    match serde_json::from_str::<Value>(&printed.stdout) {
        Ok(mut answer @ Value::Object(_)) if as_json => {
            answer["host"] = worker.holder.host.as_str().into();
            output::json(&answer)?;
        }
        _ => printed.stdout.lines().for_each(|line| say!("{line}")),
    }
    printed.stderr.lines().for_each(|line| output::warn(line.trim_start_matches("warning: ")));
    Ok(())
}

/// Says where a worker runs, if `given` names one whose step a host has. This is for the commands that work only there.
pub fn tip(context: &Context, given: &str) -> Option<String> {
    let RemoteWorker { address, holder } = RemoteWorker::find(context, given).ok()??;
    Some(format!(
        "{address} runs on the host {}, so run this command there; `gt peek`, `inspect`, `nudge` and `answer` work here",
        holder.host
    ))
}
