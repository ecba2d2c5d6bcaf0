//! Running the stub of the model's API, which is a Python program, and reading its logs.

use std::fs;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use anyhow::{Context as _, Result, bail, ensure};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::json;

use crate::runtime::schema::StubSetup;

const PROGRAM: &str = "model_stub.py";
const FILES: [(&str, &str); 2] = [
    (PROGRAM, include_str!("../../stub/model_stub.py")),
    ("stub_requests.py", include_str!("../../stub/stub_requests.py")),
];
const ANSWERS_WITHIN: Duration = Duration::from_secs(10);
/// The tokens that each reply reports as read from the cache, so that a runtime which counts them as input is caught.
const CACHED_TOKENS: u64 = 700;

/// A running stub. It is ended when this value is dropped.
pub struct ModelStub {
    process: Child,
    folder: PathBuf,
    pub url: String,
    /// Whether the CLI offers the model tools. If so, a request without any is a side request, such as for a title.
    has_tools: bool,
}

/// One request of the conversation.
#[derive(Deserialize)]
pub struct StubRequest {
    /// How the stub answered.
    pub mode: String,
    /// The newest message of the user's.
    pub text: String,
    /// The whole request, as JSON.
    pub body: String,
    pub after_tool: bool,
    tools: usize,
}

/// The tokens of one reply.
#[derive(Deserialize)]
pub struct Charge {
    pub input_tokens: u64,
    pub output_tokens: u64,
    pub cache_read_tokens: u64,
    #[serde(default)]
    tools: usize,
}

impl ModelStub {
    pub fn start(folder: &Path, setup: &StubSetup) -> Result<ModelStub> {
        fs::create_dir_all(folder)?;
        FILES.iter().try_for_each(|(name, text)| fs::write(folder.join(name), text))?;
        let errors = folder.join("errors.log");
        let mut command = Command::new("python3");
        command.args(["-I", PROGRAM, "--port", "0", "--bodies"]).current_dir(folder).process_group(0);
        command.args(setup.shell_tool.iter().map(|tool| format!("--shell-tool={tool}")));
        command.args(setup.command_reply.iter().map(|reply| format!("--command-reply={reply}")));
        command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(fs::File::create(&errors)?);
        let process = command.spawn().context("the stub model needs python3, which cannot be run")?;
        let mut stub = ModelStub {
            process,
            folder: folder.into(),
            url: String::new(),
            has_tools: setup.command_reply.is_none(),
        };
        match stub.process.stdout.take().and_then(|output| BufReader::new(output).lines().next()?.ok()) {
            Some(url) => stub.url = url,
            None => bail!(
                "the stub model, which needs Python 3.9, did not start: {}",
                fs::read_to_string(errors)?.trim()
            ),
        }
        Ok(stub)
    }

    /// Sets how the stub answers from now on. `model_stub.py` lists the modes and their arguments.
    pub fn answer_with(&self, mode: &str, argument: &str) -> Result<()> {
        let body = json!({ "mode": mode, "arg": argument, "cached": CACHED_TOKENS }).to_string();
        let mut connection = TcpStream::connect(self.url.trim_start_matches("http://"))?;
        connection.set_read_timeout(Some(ANSWERS_WITHIN))?;
        write!(connection, "POST /control HTTP/1.0\r\nContent-Length: {}\r\n\r\n{body}", body.len())?;
        let mut reply = String::new();
        connection.read_to_string(&mut reply)?;
        ensure!(reply.split(' ').nth(1) == Some("200"), "the stub model refused an order: {reply}");
        Ok(())
    }

    /// Returns the requests of the conversation so far.
    pub fn requests(&self) -> Vec<StubRequest> {
        let mut requests: Vec<StubRequest> = self.log("requests.jsonl");
        requests.retain(|request| request.tools > 0 || !self.has_tools);
        requests
    }

    /// Returns the tokens of the replies so far: first those of the conversation, and then those to side requests.
    pub fn charges(&self) -> (Vec<Charge>, Vec<Charge>) {
        self.log("ledger.jsonl").into_iter().partition(|charge: &Charge| charge.tools > 0 || !self.has_tools)
    }

    fn log<T: DeserializeOwned>(&self, name: &str) -> Vec<T> {
        let text = fs::read_to_string(self.folder.join(name)).unwrap_or_default();
        text.lines().filter_map(|line| serde_json::from_str(line).ok()).collect()
    }
}

impl Drop for ModelStub {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}
