//! Keeps the GitHub token in the daemon's memory, and serves it over a Unix socket. If the token were in the
//! environment, tmux would pass it to every agent.

use std::fs;
use std::sync::{Arc, Mutex, PoisonError};

use anyhow::{Context, Result};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{UnixListener, UnixStream};
use tokio::task::JoinHandle;

use crate::github::token::{MAX_TOKEN_BYTES, SOCKET_DEADLINE, Token};
use crate::os::disk;
use crate::town::Town;

type SharedToken = Arc<Mutex<Option<Token>>>;

/// The token and the server for its socket. Dropping it removes the socket.
pub struct TokenKeeper {
    socket: std::path::PathBuf,
    shared_token: SharedToken,
    server: Option<JoinHandle<()>>,
}

impl TokenKeeper {
    pub fn new(town: &Town, token: Option<Token>) -> TokenKeeper {
        TokenKeeper { socket: town.token_socket(), shared_token: Arc::new(Mutex::new(token)), server: None }
    }

    /// Starts listening on the socket, unless the server is running already and its socket still exists.
    pub fn serve(&mut self) -> Result<()> {
        if self.server.is_some() && self.socket.exists() {
            return Ok(());
        }
        self.server.take().inspect(JoinHandle::abort);
        let listener = disk::make_private_parent(&self.socket)
            .map(|()| drop(fs::remove_file(&self.socket)))
            .and_then(|()| UnixListener::bind(&self.socket))
            .with_context(|| {
                format!("cannot listen for requests for the GitHub token at {}", self.socket.display())
            })?;
        let shared_token = self.shared_token.clone();
        self.server = Some(tokio::spawn(async move {
            loop {
                match listener.accept().await {
                    Ok((peer, _)) => {
                        drop(tokio::time::timeout(SOCKET_DEADLINE, exchange(peer, &shared_token)).await)
                    }
                    Err(_) => tokio::time::sleep(SOCKET_DEADLINE).await,
                }
            }
        }));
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

impl Drop for TokenKeeper {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.socket);
    }
}
