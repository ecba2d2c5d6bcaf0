//! A real NATS server on loopback, and relays to it that a test can cut.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, AtomicU16, Ordering};
use std::sync::{Arc, Mutex};

use nix::sys::signal::Signal;

use crate::harness::*;

const SERVER: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/target/nats/nats-server");

/// Returns the path of the NATS server. Set `NATS_SERVER` to test against another version.
pub fn program() -> String {
    let program = std::env::var("NATS_SERVER").unwrap_or(SERVER.into());
    assert!(std::fs::exists(&program).unwrap(), "there is no {program}; scripts/install-nats installs it");
    program
}

/// A NATS server that a test can start, kill and reconfigure.
pub struct Nats {
    pub folder: PathBuf,
    server: Mutex<Option<Spawned>>,
    /// The server's current port, or 0 while it is down. Each start takes any free port, which clients do not notice
    /// because they connect to a relay.
    port: Arc<AtomicU16>,
}

impl Nats {
    /// Prepares a server in the town's home, and does not start it.
    pub fn prepare(town: &Town) -> Nats {
        let nats = Nats { folder: town.home.join("nats"), server: Mutex::default(), port: Arc::default() };
        std::fs::create_dir(&nats.folder).unwrap();
        nats.configure("");
        nats
    }

    pub fn configure(&self, more: &str) {
        let folder = self.folder.display();
        let config = format!(
            "listen: '127.0.0.1:-1'\nports_file_dir: '{folder}'\nlog_file: '{folder}/log'\njetstream {{ store_dir: '{folder}/store' }}\n{more}"
        );
        std::fs::write(self.folder.join("conf"), config).unwrap();
    }

    /// Starts the server, and returns its addresses by protocol.
    pub fn start(&self, town: &Town) -> serde_json::Value {
        let mut command = town.program(program());
        command.arg("-c").arg(self.folder.join("conf"));
        let server = town.spawn(command);
        let file = format!("../nats/nats-server_{}.ports", server.pid());
        let ports = town
            .wait_for("NATS to listen", || Some(town.json_so_far(&file)).filter(|ports| !ports.is_null()));
        self.port
            .store(text(&ports["nats"][0]).rsplit(':').next().unwrap().parse().unwrap(), Ordering::Relaxed);
        *self.server.lock().unwrap() = Some(server);
        ports
    }

    pub fn kill(&self) {
        self.port.store(0, Ordering::Relaxed);
        self.server.lock().unwrap().take();
    }

    pub fn reload(&self, town: &Town, more: &str) {
        let reloads = || town.read("../nats/log").matches("Reloaded server configuration").count();
        let before = reloads();
        self.configure(more);
        signal(self.server.lock().unwrap().as_ref().unwrap().pid(), Signal::SIGHUP);
        town.wait_until("NATS to reload", || reloads() > before);
    }

    /// Returns the server's direct URL, which bypasses the relays.
    pub fn direct_url(&self) -> String {
        format!("nats://127.0.0.1:{}", self.port.load(Ordering::Relaxed))
    }

    pub fn relay(&self) -> Relay {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let relay =
            Relay { url: format!("nats://{}", listener.local_addr().unwrap()), is_cut: Arc::default() };
        let port = self.port.clone();
        let is_cut = relay.is_cut.clone();
        std::thread::spawn(move || {
            for client in listener.incoming().flatten() {
                let port = Some(port.load(Ordering::Relaxed))
                    .filter(|port| *port != 0 && !is_cut.load(Ordering::Relaxed));
                let Some(Ok(server)) = port.map(|port| TcpStream::connect(("127.0.0.1", port))) else {
                    continue;
                };
                pump(client.try_clone().unwrap(), server.try_clone().unwrap(), is_cut.clone());
                pump(server, client, is_cut.clone());
            }
        });
        relay
    }
}

/// A TCP proxy in front of the server, with which a test cuts off one client.
pub struct Relay {
    pub url: String,
    is_cut: Arc<AtomicBool>,
}

impl Relay {
    /// Cuts or restores the relay. While it is cut, its connections stay open but carry nothing, and new ones are
    /// closed.
    pub fn cut(&self, is_cut: bool) {
        self.is_cut.store(is_cut, Ordering::Relaxed);
    }
}

/// Copies one direction of a connection, on a new thread. If a cut has dropped data, it closes the connection when more
/// data arrives after the cut.
fn pump(mut from: TcpStream, mut to: TcpStream, is_cut: Arc<AtomicBool>) {
    let _ = to.set_nodelay(true);
    std::thread::spawn(move || {
        let mut buffer = [0; 16384];
        let mut has_dropped = false;
        while let Ok(count @ 1..) = from.read(&mut buffer) {
            if is_cut.load(Ordering::Relaxed) {
                has_dropped = true;
            } else if has_dropped || to.write_all(&buffer[..count]).is_err() {
                break;
            }
        }
        let _ = to.shutdown(Shutdown::Both);
    });
}
