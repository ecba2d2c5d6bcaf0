//! Passes commands for remote workers from the town's Unix socket to their hosts, and the replies back.

use std::path::PathBuf;

use anyhow::{Context as _, Result};
use async_nats::Request;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{UnixListener, UnixStream};
use tokio::task::JoinHandle;

use crate::fleet::connection::{DEADLINE, NatsConnection};
use crate::fleet::remote_command::{HostReply, HostRequest};
use crate::fleet::wire;
use crate::os::disk;
use crate::town::Town;

/// The most bytes of a request that are read.
const LARGEST_REQUEST: u64 = 2 << 20;

/// The server on the link's socket. Dropping it removes the socket.
pub struct CommandRelay {
    socket: PathBuf,
    server: JoinHandle<()>,
}

impl CommandRelay {
    pub fn start(town: &Town, nats: &NatsConnection) -> Result<CommandRelay> {
        let socket = town.link_socket();
        let listener = disk::make_private_parent(&socket)
            .map(|()| drop(std::fs::remove_file(&socket)))
            .and_then(|()| UnixListener::bind(&socket))
            .with_context(|| format!("cannot listen at {}", socket.display()))?;
        let nats = nats.clone();
        let server = tokio::spawn(async move {
            loop {
                match listener.accept().await {
                    Ok((peer, _)) => drop(tokio::spawn(relay(peer, nats.clone()))),
                    Err(_) => tokio::time::sleep(DEADLINE).await,
                }
            }
        });
        Ok(CommandRelay { socket, server })
    }

    /// Whether the socket still exists. A cleaner of /tmp may remove it.
    pub fn is_reachable(&self) -> bool {
        self.socket.exists()
    }
}

impl Drop for CommandRelay {
    fn drop(&mut self) {
        self.server.abort();
        let _ = std::fs::remove_file(&self.socket);
    }
}

async fn relay(mut peer: UnixStream, nats: NatsConnection) -> Result<()> {
    let mut payload = Vec::new();
    tokio::time::timeout(DEADLINE, (&mut peer).take(LARGEST_REQUEST).read_to_end(&mut payload)).await??;
    let HostRequest { host_id, command, .. } = serde_json::from_slice(&payload)?;
    let subject = nats.names.host_subject(&host_id);
    // A frozen host would run the command whenever it wakes, so it must first show that it answers.
    let reply = if nats.client.request(subject.clone(), "".into()).await.is_err() {
        Err("the host does not answer, so nothing was done; `gt fleet status` shows it".into())
    } else {
        let request = Request::new().payload(payload.into()).timeout(Some(command.time_limit() + DEADLINE));
        let reply = nats.client.send_request(subject, request).await;
        reply.map_err(|error| format!("{error}, so it is not known whether the command ran"))
    };
    let reply = match reply {
        Ok(reply) => reply.payload.to_vec(),
        Err(why) => wire::encode(&HostReply::Err(why))?,
    };
    Ok(peer.write_all(&reply).await?)
}
