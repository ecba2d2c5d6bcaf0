//! A server on a Unix socket that only this user can reach.

use std::fs;
use std::io;
use std::path::{Path, PathBuf};
use std::time::Duration;

use tokio::net::{UnixListener, UnixStream};
use tokio::task::JoinHandle;

use super::disk;

/// A task that accepts connections. Dropping it ends the task and removes the socket.
pub struct SocketServer {
    socket: PathBuf,
    task: JoinHandle<()>,
}

impl SocketServer {
    /// Listens at `socket`, in place of any file there. `serve` gets one client at a time. `pause` is the wait after a
    /// connection that could not be accepted.
    pub fn start<Served: Future<Output = ()> + Send>(
        socket: &Path,
        pause: Duration,
        serve: impl Fn(UnixStream) -> Served + Send + 'static,
    ) -> io::Result<SocketServer> {
        disk::make_private_parent(socket)?;
        let _ = fs::remove_file(socket);
        let listener = UnixListener::bind(socket)?;
        let task = tokio::spawn(async move {
            loop {
                match listener.accept().await {
                    Ok((peer, _)) => serve(peer).await,
                    Err(_) => tokio::time::sleep(pause).await,
                }
            }
        });
        Ok(SocketServer { socket: socket.into(), task })
    }

    /// Whether the socket still exists. A cleaner of /tmp may remove it.
    pub fn is_reachable(&self) -> bool {
        self.socket.exists()
    }
}

impl Drop for SocketServer {
    fn drop(&mut self) {
        self.task.abort();
        let _ = fs::remove_file(&self.socket);
    }
}
