//! Passes commands for remote workers from the town's Unix socket to their hosts, and the replies back.

use anyhow::{Context as _, Result};
use async_nats::Request;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::UnixStream;

use crate::fleet::connection::{DEADLINE, NatsConnection};
use crate::fleet::remote_command::{HostReply, HostRequest};
use crate::fleet::wire;
use crate::os::socket_server::SocketServer;
use crate::town::Town;

/// The most bytes of a request that are read.
const LARGEST_REQUEST: u64 = 2 << 20;

/// Starts the server on the link's socket. Each command is passed on in the background.
pub fn start(town: &Town, nats: &NatsConnection) -> Result<SocketServer> {
    let socket = town.link_socket();
    let nats = nats.clone();
    let server = SocketServer::start(&socket, DEADLINE, move |peer| {
        tokio::spawn(relay(peer, nats.clone()));
        std::future::ready(())
    });
    server.with_context(|| format!("cannot listen at {}", socket.display()))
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
