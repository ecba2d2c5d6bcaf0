//! The daemon keeps the GitHub token in memory and lends it over a socket. In the environment, tmux
//! would hand it to every agent.

use std::fs;
use std::sync::{Arc, Mutex, PoisonError};

use anyhow::{Context, Result};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{UnixListener, UnixStream};
use tokio::task::JoinHandle;

use crate::github::token::{LONGEST, SOCKET_DEADLINE, Token};
use crate::os::disk;
use crate::town::Town;

type Kept = Arc<Mutex<Option<Token>>>;

pub struct TokenKeeper {
    socket: std::path::PathBuf,
    kept: Kept,
    server: Option<JoinHandle<()>>,
}

impl TokenKeeper {
    pub fn new(town: &Town, token: Option<Token>) -> TokenKeeper {
        TokenKeeper { socket: town.token_socket(), kept: Arc::new(Mutex::new(token)), server: None }
    }

    /// Listens, unless it does already and the socket is still there.
    pub fn serve(&mut self) -> Result<()> {
        if self.server.is_some() && self.socket.exists() {
            return Ok(());
        }
        self.server.take().inspect(JoinHandle::abort);
        let listener = disk::make_private_parent(&self.socket)
            .map(|()| drop(fs::remove_file(&self.socket)))
            .and_then(|()| UnixListener::bind(&self.socket))
            .with_context(|| format!("cannot lend the GitHub token at {}", self.socket.display()))?;
        let kept = self.kept.clone();
        self.server = Some(tokio::spawn(async move {
            loop {
                match listener.accept().await {
                    Ok((peer, _)) => drop(tokio::time::timeout(SOCKET_DEADLINE, exchange(peer, &kept)).await),
                    Err(_) => tokio::time::sleep(SOCKET_DEADLINE).await,
                }
            }
        }));
        Ok(())
    }
}

async fn exchange(mut peer: UnixStream, kept: &Kept) -> std::io::Result<()> {
    let mut given = String::new();
    (&mut peer).take(LONGEST).read_to_string(&mut given).await?;
    let token = {
        let mut kept = kept.lock().unwrap_or_else(PoisonError::into_inner);
        *kept = Token::new(&given).or(kept.take());
        kept.clone()
    };
    peer.write_all(token.as_ref().map_or("", Token::reveal).as_bytes()).await
}

impl Drop for TokenKeeper {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.socket);
    }
}
