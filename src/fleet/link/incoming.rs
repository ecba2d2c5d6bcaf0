//! Receives the hosts' messages. The bundle of a report is downloaded, and put into the town's clone, in the background.

use std::collections::HashSet;
use std::sync::Arc;

use anyhow::{Context as _, Result, anyhow, ensure};
use async_nats::jetstream::Message;
use tokio::task::JoinSet;

use super::host_messages;
use crate::address;
use crate::context::Context;
use crate::fleet::bundle_store::{self, Download};
use crate::fleet::connection::{self, NatsConnection};
use crate::fleet::wire::{self, HostMessage, MessageContent};
use crate::os::disk;
use crate::rig::Rig;
use crate::rig::fault::Fault;
use crate::rig::guard::Guard;
use crate::town::Town;
use crate::town::config::Config;
use crate::worker::git::clone::RigClone;
use crate::worker::git::{bundle, transfer};
use crate::worker::model::attempt_report::{AttemptEnding, AttemptReport};
use crate::worker::model::remote_step::is_commit;

/// The messages whose bundles are being fetched.
#[derive(Default)]
pub struct IncomingMessages {
    /// The envelopes of those bundles.
    fetching: HashSet<String>,
    fetches: JoinSet<FetchedMessage>,
}

/// A message whose bundle has been dealt with.
pub struct FetchedMessage {
    message: Message,
    envelope: String,
    /// The message's content, or why the bundle could not be downloaded.
    content: Result<HostMessage>,
}

impl IncomingMessages {
    /// Handles a message, or begins to fetch its bundle.
    pub async fn receive(
        &mut self,
        context: &Context,
        nats: &NatsConnection,
        message: Message,
    ) -> Result<()> {
        let Some(mut content) = wire::decode::<HostMessage>("a host's message", &message.payload) else {
            return acknowledge(&message).await;
        };
        let Some(envelope) = content.item.report_mut().and_then(|report| report.bundle.clone()) else {
            host_messages::handle(context, content)?;
            return acknowledge(&message).await;
        };
        // NATS delivers a message again if its download takes long.
        if self.fetching.insert(envelope.clone()) {
            let (nats, town, config) = (nats.clone(), context.town.clone(), context.config.clone());
            self.fetches.spawn(async move {
                let content = fetch(&nats, town, config, content, &envelope).await;
                FetchedMessage { message, envelope, content }
            });
        }
        Ok(())
    }

    /// Waits for a fetch to end. Never returns while there is none.
    pub async fn next_fetched(&mut self) -> Result<FetchedMessage> {
        let Some(fetched) = self.fetches.join_next().await else { return std::future::pending().await };
        Ok(fetched?)
    }

    /// Handles a message whose fetch has ended. After a failed download, NATS delivers the message again.
    pub async fn finish(
        &mut self,
        context: &Context,
        nats: &NatsConnection,
        fetched: FetchedMessage,
    ) -> Result<()> {
        let FetchedMessage { message, envelope, content } = fetched;
        self.fetching.remove(&envelope);
        let content = content.inspect_err(|error| {
            tracing::warn!("a host's work cannot be downloaded yet: {}", connection::describe_error(error));
        });
        let Ok(content) = content else { return Ok(()) };
        host_messages::handle(context, content)?;
        acknowledge(&message).await?;
        bundle_store::delete(nats, &envelope).await;
        Ok(())
    }
}

async fn acknowledge(message: &Message) -> Result<()> {
    message.ack().await.map_err(|error| anyhow!(error))
}

/// Puts the work of a report into the town's clone. If that can never succeed, the report that is returned says so.
async fn fetch(
    nats: &NatsConnection,
    town: Town,
    config: Arc<Config>,
    mut content: HostMessage,
    envelope: &str,
) -> Result<HostMessage> {
    let download = match is_commit(envelope) {
        true => bundle_store::download(nats, envelope, &town.bundle_file(envelope)).await?,
        false => Download::NotInStore,
    };
    let envelope = envelope.to_owned();
    let import = move || {
        let is_checkpoint = matches!(content.item, MessageContent::Checkpoint(_));
        let report = content.item.report_mut().context("the message has no report")?;
        let file = town.bundle_file(&envelope);
        let context = Context::with_config(town.clone(), config)?;
        match (import(&context, report, &envelope, is_checkpoint), download) {
            (Ok(()), Download::Done) => std::fs::remove_file(&file)?,
            // The message was handled once before, and its bundle was deleted then.
            (Ok(()), Download::NotInStore) => {}
            (Err(_), Download::NotInStore) => drop_work(report, AttemptEnding::GivenBack),
            (Err(error), Download::Done) if Fault::of(&error).is_some_and(|it| it.is_outage()) => {
                return Err(error);
            }
            (Err(error), Download::Done) => {
                let kept = town.kept_folder().join(format!("{envelope}.bundle"));
                disk::make_parent(&kept).and_then(|()| std::fs::rename(&file, &kept))?;
                let why = format!(
                    "the host's work cannot be put into the clone ({error:#}), and is kept in {}",
                    kept.display()
                );
                drop_work(report, AttemptEnding::Failed(why));
            }
        }
        Ok(content)
    };
    tokio::task::spawn_blocking(import).await?
}

fn drop_work(report: &mut AttemptReport, ending: AttemptEnding) {
    report.commit = None;
    report.bundle = None;
    report.ending = ending;
}

/// Reads a downloaded bundle into the rig's clone, and gives its work a ref. A checkpoint replaces no ref.
fn import(context: &Context, report: &AttemptReport, envelope: &str, is_checkpoint: bool) -> Result<()> {
    ensure!(is_commit(envelope), "the bundle's name is not valid");
    let (rig, issue) = address::as_worker(&report.address).context("the report names no worker")?;
    let _one_at_a_time = context.town.lock(&format!("handover.{rig}.{issue}"))?;
    let rig = Rig::find(&context.config, rig)?;
    let git = RigClone::open(context, rig, None)?.git;
    let file = context.town.bundle_file(envelope);
    let head = if file.exists() {
        // The bundle may build on commits of the base that are newer than the clone's.
        Some(
            bundle::read(&git, &file, envelope)
                .or_else(|_| fetch_base(context, rig).and_then(|()| bundle::read(&git, &file, envelope)))?,
        )
    } else {
        git.commit_at(&format!("{envelope}^"))?
    };
    let head =
        head.filter(|head| report.commit.as_ref() == Some(head)).context("the bundle lacks the work")?;
    let name = transfer::handover_ref(issue, report.fence);
    if !is_checkpoint || git.commit_at(&name)?.is_none() {
        git.run(&["update-ref", &format!("{name}-envelope"), envelope])?;
        git.run(&["update-ref", &name, &head])?;
    }
    Ok(())
}

fn fetch_base(context: &Context, rig: Rig) -> Result<()> {
    let base = Guard::stored(context, rig)?.base.context("the rig's base is not known")?;
    let login = rig.find_login(context, true)?;
    RigClone::open(context, rig, login)?.fetch(&base)
}
