//! The socket on which `gt doctor` has the daemon check what agents can reach. The checks run in a child process, which
//! has the daemon's environment and permissions, and which may hang without harm.

use std::io::{self, Read};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use tokio::io::AsyncWriteExt;

use crate::os::socket_server::SocketServer;
use crate::os::{disk, environment, exec};
use crate::town::Town;

/// The time allowed for the checks, which start each agent CLI once.
const DEADLINE: Duration = Duration::from_secs(60);
/// The wait after a connection that could not be accepted.
const ACCEPT_AGAIN_AFTER: Duration = Duration::from_secs(1);

/// Starts the server. It answers each connection with what `gt doctor --for-daemon` prints.
pub fn serve(town: &Town) -> io::Result<SocketServer> {
    let owner = town.clone();
    SocketServer::start(&town.probe_socket(), ACCEPT_AGAIN_AFTER, move |mut peer| {
        let mut command = exec::command(&owner.gt_command());
        environment::remove_caller_variables(&mut command).args(["doctor", "--for-daemon"]);
        async move {
            if let Ok(Ok(output)) = tokio::task::spawn_blocking(|| exec::run(command, b"", DEADLINE)).await {
                let _ = tokio::time::timeout(DEADLINE, peer.write_all(output.stdout.as_bytes())).await;
            }
        }
    })
}

/// Returns the daemon's answer. Fails if no daemon listens, or if it is hung.
pub fn ask_daemon(town: &Town) -> io::Result<String> {
    let socket = town.probe_socket();
    disk::make_private_parent(&socket)?;
    let mut daemon = UnixStream::connect(socket)?;
    daemon.set_read_timeout(Some(DEADLINE))?;
    let mut answer = String::new();
    daemon.read_to_string(&mut answer).map(|_| answer)
}
