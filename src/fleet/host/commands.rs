//! Runs the commands that a person gives in the town for a worker on this host.

use anyhow::Result;
use async_nats::{Client, Message};

use super::attempt::HostAttempt;
use crate::address::OVERSEER;
use crate::agent::model::assignment;
use crate::context::Context;
use crate::fleet::remote_command::{HostReply, HostRequest, RemoteCommand, RemoteOutput};
use crate::fleet::wire;
use crate::os::{environment, exec};

/// Runs a message's command in the background, and then replies with its output. An empty message only asks whether the
/// host answers.
pub fn start(context: &Context, client: &Client, message: Message) -> Result<()> {
    let Some(reply_to) = message.reply else { return Ok(()) };
    let client = client.clone();
    if message.payload.is_empty() {
        tokio::spawn(async move { client.publish(reply_to, "".into()).await });
        return Ok(());
    }
    let Some(request) = wire::decode::<HostRequest>("a command", &message.payload) else { return Ok(()) };
    let attempt = context.store.get::<HostAttempt>(&request.fence.to_string())?;
    let has_agent = attempt.is_some_and(|attempt| attempt.address() == request.address)
        && assignment::open(context, &request.address)?.is_some();
    let gt = context.town.gt_command();
    tokio::spawn(async move {
        let reply = match has_agent {
            true => tokio::task::spawn_blocking(move || run(gt, request)).await?,
            false => Err(format!(
                "{} has no agent at this moment; `gt fleet status` shows its stage",
                request.address
            )),
        };
        let mut payload = wire::encode(&reply)?;
        if payload.len() > client.server_info().max_payload {
            payload = wire::encode(&HostReply::Err("the output is too long for NATS; ask for less".into()))?;
        }
        anyhow::Ok(client.publish(reply_to, payload.into()).await?)
    });
    Ok(())
}

/// Runs the `gt` command that the request stands for. Text from the town comes after `--` or `=`, or on standard input,
/// so it is never read as a flag.
fn run(gt: Vec<String>, HostRequest { address, command, as_json, caller, .. }: HostRequest) -> HostReply {
    let time_limit = command.time_limit();
    let mut operands = vec!["--".into(), address];
    let mut stdin = String::new();
    let mut words: Vec<String> = match command {
        RemoteCommand::Peek { lines } => vec!["peek".into(), format!("--lines={lines}")],
        RemoteCommand::Inspect { last, truncate, screen } => {
            let mut words = vec!["inspect".into()];
            words.extend(screen.then(|| "--screen".into()));
            words.extend([format!("--last={last}"), format!("--truncate={truncate}")]);
            words
        }
        RemoteCommand::Nudge { text, mode, priority } => {
            stdin = text;
            vec!["nudge".into(), "--stdin".into(), format!("--mode={mode}"), format!("--priority={priority}")]
        }
        RemoteCommand::Answer { question, option } => {
            operands.push(option);
            vec!["answer".into(), format!("--question={question}")]
        }
        RemoteCommand::View => vec!["fleet".into(), "view".into()],
    };
    words.extend(as_json.then(|| "--json".into()));
    let mut command = exec::command(&[gt, words, operands].concat());
    environment::as_person(&mut command).envs((caller != OVERSEER).then_some(("GT_ROLE", caller)));
    let output =
        exec::run(command, stdin.as_bytes(), time_limit).map_err(|error| format!("the command {error}"))?;
    match output.succeeded() {
        true => Ok(RemoteOutput { stdout: output.stdout, stderr: output.stderr }),
        false => Err(output.stderr.trim().trim_start_matches("error: ").into()),
    }
}
