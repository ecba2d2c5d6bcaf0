//! Tests of `gt board`, over plain HTTP and in a real browser.

pub mod browser;
mod http;
mod night;
mod page;

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::process::Stdio;

use serde_json::Value;

use crate::harness::*;

/// A running `gt board`.
pub struct Board {
    process: Spawned,
    /// The URL that the board printed, which includes the token.
    pub url: String,
    address: String,
    token: String,
}

/// An HTTP response.
struct Reply {
    status: u16,
    /// The status line and the headers.
    head: String,
    body: String,
}

impl Board {
    pub fn start(town: &Town, flags: &[&str]) -> Board {
        let any_port = if flags.contains(&"--listen") { &[][..] } else { &["--listen", "127.0.0.1:0"] };
        let mut command = town.command(&[&["board"], any_port, flags].concat());
        let mut process = Spawned(command.stdout(Stdio::piped()).spawn().unwrap());
        let url = BufReader::new(process.0.stdout.as_mut().unwrap()).lines().next().unwrap().unwrap();
        let (address, token) = url.strip_prefix("http://").unwrap().split_once("/?token=").unwrap();
        Board { process, address: address.into(), token: token.into(), url: url.clone() }
    }

    /// Sends an HTTP request. `line` is a method and a path. The `Host` header is the board's own address, unless
    /// `headers` has one.
    fn request(&self, line: &str, headers: &[&str], body: &str) -> Reply {
        let own = format!("Host: {}", self.address);
        let host = (!headers.iter().any(|header| header.starts_with("Host"))).then_some(own.as_str());
        let headers =
            String::from_iter(headers.iter().copied().chain(host).map(|header| format!("{header}\r\n")));
        let mut stream = TcpStream::connect(&self.address).unwrap();
        let length = body.len();
        write!(
            stream,
            "{line} HTTP/1.1\r\n{headers}Connection: close\r\nContent-Length: {length}\r\n\r\n{body}"
        )
        .unwrap();
        let mut reply = String::new();
        stream.read_to_string(&mut reply).unwrap();
        let (head, body) = reply.split_once("\r\n\r\n").unwrap();
        Reply { status: head[9..12].parse().unwrap(), head: head.into(), body: body.into() }
    }

    fn bearer(&self) -> String {
        format!("Authorization: Bearer {}", self.token)
    }

    /// Sends an action, as a button on the page does.
    fn act(&self, action: Value) -> Reply {
        self.request("POST /api/action", &[&self.bearer()], &action.to_string())
    }
}
