//! The fleet's JetStream object store, through which git bundles travel. Each object is named by its bundle's envelope.

use std::path::Path;
use std::time::Duration;

use anyhow::{Context as _, Result, ensure};
use async_nats::jetstream::object_store::{GetErrorKind, ObjectMetadata, ObjectStore};
use tokio::fs::File;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::timeout;

use super::connection::{DEADLINE, NatsConnection};
use crate::os::disk;

/// The time limit for one upload.
pub const UPLOAD_DEADLINE: Duration = Duration::from_secs(10 * 60);
/// The size of the parts in which a bundle travels, unless the server allows only smaller messages.
const CHUNK_BYTES: usize = 128 << 10;

/// Whether a download has found its bundle.
#[derive(PartialEq)]
pub enum Download {
    Done,
    NotInStore,
}

async fn open(nats: &NatsConnection) -> Result<ObjectStore> {
    nats.jetstream
        .get_object_store(nats.names.bundle_bucket())
        .await
        .context("cannot open the store for bundles")
}

/// Uploads a bundle, in place of any earlier upload of it.
pub async fn upload(nats: &NatsConnection, envelope: &str, file: &Path) -> Result<()> {
    let mut content = File::open(file).await.with_context(|| format!("cannot read {}", file.display()))?;
    let size = content.metadata().await?.len();
    let store = open(nats).await?;
    // An upload that ran out of room would leave its first parts behind, and the store would stay full.
    let stream = nats.jetstream.get_stream(nats.names.bundle_stream()).await?;
    let info = stream.cached_info();
    let capacity = u64::try_from(info.config.max_bytes).unwrap_or(u64::MAX);
    ensure!(
        info.state.bytes + size + size / 100 < capacity,
        "the store for bundles is full; if that lasts, raise bundle_storage under [fleet]"
    );
    let chunk_size = Some(CHUNK_BYTES.min(nats.client.server_info().max_payload / 2));
    let object = ObjectMetadata { name: envelope.into(), chunk_size, ..ObjectMetadata::default() };
    timeout(UPLOAD_DEADLINE, store.put(object, &mut content)).await.context("the upload took too long")??;
    Ok(())
}

/// Downloads a bundle to `file`, which appears only once it is complete.
pub async fn download(nats: &NatsConnection, envelope: &str, file: &Path) -> Result<Download> {
    let mut object = match open(nats).await?.get(envelope).await {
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
pub async fn delete(nats: &NatsConnection, envelope: &str) {
    if let Ok(store) = open(nats).await {
        let _ = store.delete(envelope).await;
    }
}
