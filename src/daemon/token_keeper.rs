//! Keeps the GitHub token in the daemon's memory, and serves it over a Unix socket. If the token were in the
//! environment, tmux would pass it to every agent.

use std::sync::{Arc, Mutex, PoisonError};

use anyhow::{Context, Result};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::UnixStream;

use crate::github::token::{MAX_TOKEN_BYTES, SOCKET_DEADLINE, Token};
use crate::os::socket_server::SocketServer;
use crate::town::Town;

type SharedToken = Arc<Mutex<Option<Token>>>;

/// The token and the server for its socket. Dropping it removes the socket.
pub struct TokenKeeper {
    socket: std::path::PathBuf,
    shared_token: SharedToken,
    server: Option<SocketServer>,
}

impl TokenKeeper {
    pub fn new(town: &Town, token: Option<Token>) -> TokenKeeper {
        TokenKeeper { socket: town.token_socket(), shared_token: Arc::new(Mutex::new(token)), server: None }
    }

    /// Starts listening on the socket, unless the server is running already and its socket still exists.
    pub fn serve(&mut self) -> Result<()> {
        if self.server.as_ref().is_some_and(SocketServer::is_reachable) {
            return Ok(());
        }
        // The old server goes first, since dropping it removes the socket.
        self.server = None;
        let shared_token = self.shared_token.clone();
        let server = SocketServer::start(&self.socket, SOCKET_DEADLINE, move |peer| {
            let shared_token = shared_token.clone();
            async move { drop(tokio::time::timeout(SOCKET_DEADLINE, exchange(peer, &shared_token)).await) }
        });
        self.server = Some(server.with_context(|| {
            format!("cannot listen for requests for the GitHub token at {}", self.socket.display())
        })?);
        Ok(())
    }
}

/// Serves one client: stores the token that the client sends, if any, and replies with the current token.
async fn exchange(mut peer: UnixStream, shared_token: &SharedToken) -> std::io::Result<()> {
    let mut given = String::new();
    (&mut peer).take(MAX_TOKEN_BYTES).read_to_string(&mut given).await?;
    let token = {
        let mut current = shared_token.lock().unwrap_or_else(PoisonError::into_inner);
        *current = Token::new(&given).or(current.take());
        current.clone()
    };
    peer.write_all(token.as_ref().map_or("", Token::reveal).as_bytes()).await
}
