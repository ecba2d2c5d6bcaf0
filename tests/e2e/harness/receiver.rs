//! An HTTP server that stands in for a notification service.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::sync::{Arc, Mutex};

use serde_json::Value;

/// A server on loopback that keeps every request.
pub struct Receiver {
    /// The server's URL, with no path.
    pub url: String,
    requests: Arc<Mutex<Vec<ReceivedRequest>>>,
}

#[derive(Clone)]
pub struct ReceivedRequest {
    /// The request line and the headers.
    pub head: String,
    pub body: String,
}

impl ReceivedRequest {
    pub fn path(&self) -> &str {
        self.head.split(' ').nth(1).unwrap()
    }

    pub fn json(&self) -> Value {
        serde_json::from_str(&self.body).unwrap()
    }
}

impl Receiver {
    /// Starts a server. `reply` gets a request's path and the number of earlier requests for it, and returns the status
    /// and the body of the response.
    pub fn start(reply: impl Fn(&str, usize) -> (u16, String) + Send + 'static) -> Receiver {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let receiver =
            Receiver { url: format!("http://{}", listener.local_addr().unwrap()), requests: Arc::default() };
        let requests = receiver.requests.clone();
        std::thread::spawn(move || {
            for stream in listener.incoming() {
                let mut stream = BufReader::new(stream.unwrap());
                let Some(request) = read_request(&mut stream) else { continue };
                let mut requests = requests.lock().unwrap();
                let (status, body) =
                    reply(request.path(), requests.iter().filter(|it| it.path() == request.path()).count());
                requests.push(request);
                let head = format!(
                    "HTTP/1.1 {status} X\r\nconnection: close\r\nlocation: /\r\ncontent-length: {}",
                    body.len()
                );
                let _ = write!(stream.get_mut(), "{head}\r\n\r\n{body}");
            }
        });
        receiver
    }

    /// Returns the requests so far whose path starts with `start`.
    pub fn requests(&self, start: &str) -> Vec<ReceivedRequest> {
        self.requests.lock().unwrap().iter().filter(|it| it.path().starts_with(start)).cloned().collect()
    }
}

/// Reads one request. Returns `None` if the sender was ended before it had written all of it.
fn read_request(stream: &mut impl BufRead) -> Option<ReceivedRequest> {
    let lines = Vec::from_iter(stream.lines().map_while(Result::ok).take_while(|line| !line.is_empty()));
    let length =
        lines.iter().find_map(|line| line.to_lowercase().strip_prefix("content-length: ")?.parse().ok());
    let mut body = vec![0; length.unwrap_or(0)];
    stream.read_exact(&mut body).ok().filter(|()| !lines.is_empty())?;
    Some(ReceivedRequest { head: lines.join("\n"), body: String::from_utf8(body).unwrap() })
}
