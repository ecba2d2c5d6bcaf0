//! The fleet's JetStream object store, through which git bundles travel. Each object is named by its bundle's envelope.

use std::path::Path;
use std::time::Duration;

use anyhow::{Context as _, Result, ensure};
use async_nats::jetstream::object_store::GetErrorKind;
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE;
use serde_json::json;
use sha2::{Digest, Sha256};
use tokio::fs::File;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::timeout;

use super::connection::{DEADLINE, NatsConnection};
use super::wire;
use crate::os::disk;

/// The time limit for one upload.
pub const UPLOAD_DEADLINE: Duration = Duration::from_secs(10 * 60);
/// The size of the parts in which a bundle travels, unless the server allows only smaller messages.
const CHUNK_BYTES: usize = 128 << 10;
const CANNOT_OPEN: &str = "cannot open the store for bundles";

/// Whether a download has found its bundle.
#[derive(PartialEq)]
pub enum Download {
    Done,
    NotInStore,
}

/// Uploads a bundle, in place of any earlier upload of it.
///
/// The client's own `put` is not used, because it gives the parts a random name. Those of an upload that failed could then
/// not be deleted, and would keep the store full.
pub async fn upload(nats: &NatsConnection, envelope: &str, file: &Path) -> Result<()> {
    let mut content = File::open(file).await.with_context(|| format!("cannot read {}", file.display()))?;
    let size = content.metadata().await?.len();
    let mut stream = nats.jetstream.get_stream(nats.names.bundle_stream()).await.context(CANNOT_OPEN)?;
    let parts = nats.names.bundle_subject("C", envelope);
    stream.purge().filter(&parts).await?;
    let info = stream.info().await?;
    let capacity = u64::try_from(info.config.max_bytes).unwrap_or(u64::MAX);
    ensure!(
        info.state.bytes + size < capacity,
        "the store for bundles is full; if that lasts, raise bundle_storage under [fleet]"
    );
    let sent = timeout(UPLOAD_DEADLINE, send_object(nats, envelope, &mut content)).await;
    let sent = sent.context("the upload took too long").flatten();
    if sent.is_err() {
        stream.purge().filter(&parts).await?;
    }
    sent
}

/// Publishes an object's parts, and then the description by which the object store finds them.
async fn send_object(nats: &NatsConnection, envelope: &str, content: &mut File) -> Result<()> {
    let mut buffer = vec![0; CHUNK_BYTES.min(nats.client.server_info().max_payload / 2)];
    let (mut digest, mut size, mut chunks) = (Sha256::new(), 0, 0);
    while let count @ 1.. = content.read(&mut buffer).await? {
        digest.update(&buffer[..count]);
        size += count;
        chunks += 1;
        nats.publish_durably(nats.names.bundle_subject("C", envelope), buffer[..count].into()).await?;
    }
    let description = json!({
        "name": envelope, "bucket": nats.names.bundle_bucket(), "nuid": envelope, "size": size, "chunks": chunks,
        "digest": format!("SHA-256={}", URL_SAFE.encode(digest.finalize())),
    });
    nats.publish_durably(
        nats.names.bundle_subject("M", &URL_SAFE.encode(envelope)),
        wire::encode(&description)?,
    )
    .await
}

/// Downloads a bundle to `file`, which appears only once it is complete.
pub async fn download(nats: &NatsConnection, envelope: &str, file: &Path) -> Result<Download> {
    let store = nats.jetstream.get_object_store(nats.names.bundle_bucket()).await.context(CANNOT_OPEN)?;
    let mut object = match store.get(envelope).await {
        Err(error) if error.kind() == GetErrorKind::NotFound => return Ok(Download::NotInStore),
        object => object?,
    };
    disk::make_parent(file)?;
    let (partial, partial_path) =
        tempfile::NamedTempFile::new_in(file.parent().unwrap_or(file))?.into_parts();
    let mut partial = File::from_std(partial);
    let mut buffer = vec![0; CHUNK_BYTES];
    loop {
        match timeout(DEADLINE, object.read(&mut buffer)).await.context("the download has stalled")?? {
            0 => break,
            count => partial.write_all(&buffer[..count]).await?,
        }
    }
    partial.flush().await?;
    partial.sync_all().await?;
    partial_path.persist(file)?;
    Ok(Download::Done)
}

/// Deletes a bundle. A failure is ignored, since the town also sweeps old bundles away.
///
/// The client's own `delete` is not used, because it first adds a message, which a full store refuses.
pub async fn delete(nats: &NatsConnection, envelope: &str) {
    let Ok(stream) = nats.jetstream.get_stream(nats.names.bundle_stream()).await else { return };
    for (kind, name) in [("M", URL_SAFE.encode(envelope)), ("C", envelope.into())] {
        let _ = stream.purge().filter(nats.names.bundle_subject(kind, &name)).await;
    }
}
