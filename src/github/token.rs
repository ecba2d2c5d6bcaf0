//! Finding the token. It is never written to a file, and passes between processes only over a pipe or a socket.

use std::io::{Read, Write};
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use crate::os::{disk, environment, exec};
use crate::town::Town;

pub const LONGEST: u64 = 8192;
pub const SOCKET_DEADLINE: Duration = Duration::from_secs(2);
const GH_DEADLINE: Duration = Duration::from_secs(10);
const ASK_GH_EVERY: Duration = Duration::from_secs(5 * 60);

/// It has no `Debug` or `Display`, so that it cannot slip into a message.
#[derive(Clone)]
pub struct Token(String);

impl Token {
    pub fn new(text: &str) -> Option<Token> {
        Some(text.trim()).filter(|text| !text.is_empty()).map(|text| Token(text.into()))
    }

    pub fn from_environment() -> Option<Token> {
        environment::TOKEN_VARIABLES.into_iter().find_map(|name| Token::new(&std::env::var(name).ok()?))
    }

    pub fn read_from(source: impl Read) -> Option<Token> {
        Token::new(&std::io::read_to_string(source.take(LONGEST)).ok()?)
    }

    pub fn reveal(&self) -> &str {
        &self.0
    }

    /// octocrab panics on one that does not fit in a header.
    pub(super) fn for_header(&self) -> Result<String> {
        ensure!(
            self.0.bytes().all(|byte| byte.is_ascii_graphic()),
            "the GitHub token has a space, a line break or a character that no token has; copy it again"
        );
        Ok(self.0.clone())
    }
}

/// Gives the daemon `token` to keep, if there is one, and returns the one that it keeps.
pub fn exchange_with_daemon(town: &Town, token: Option<&Token>) -> std::io::Result<Option<Token>> {
    let socket = town.token_socket();
    disk::make_private_parent(&socket)?;
    let mut daemon = UnixStream::connect(socket)?;
    daemon.set_read_timeout(Some(SOCKET_DEADLINE))?;
    daemon.set_write_timeout(Some(SOCKET_DEADLINE))?;
    daemon.write_all(token.map_or("", Token::reveal).as_bytes())?;
    daemon.shutdown(Shutdown::Write)?;
    Ok(Token::read_from(daemon))
}

/// Where one process gets its tokens: its environment, else the daemon, else `gh`.
pub struct Keyring {
    may_borrow: bool,
    /// Kept for when the daemon has stopped.
    borrowed: Option<Token>,
    from_gh: Option<(String, Instant, Token)>,
}

impl Keyring {
    /// The daemon's token is for the patrol and for a person, and not for an agent's own commands.
    pub fn new(may_borrow: bool) -> Keyring {
        Keyring { may_borrow, borrowed: None, from_gh: None }
    }

    /// `host` is as in a browser: `github.com`, and not the API's.
    pub fn token(&mut self, town: &Town, host: &str) -> Option<Token> {
        Token::from_environment().or_else(|| self.borrow(town)).or_else(|| self.ask_gh(host))
    }

    fn borrow(&mut self, town: &Town) -> Option<Token> {
        if self.may_borrow {
            self.borrowed = exchange_with_daemon(town, None).ok().flatten().or(self.borrowed.take());
        }
        self.borrowed.clone()
    }

    fn ask_gh(&mut self, host: &str) -> Option<Token> {
        self.from_gh.take_if(|(known, asked, _)| known != host || asked.elapsed() > ASK_GH_EVERY);
        if self.from_gh.is_none() {
            self.from_gh = Some((host.into(), Instant::now(), printed_by(Command::new("gh"), host)?));
        }
        self.from_gh.as_ref().map(|(_, _, token)| token.clone())
    }
}

/// With a login of its own, and not by a variable of this shell.
pub fn gh_is_logged_in(host: &str) -> bool {
    let mut gh = Command::new("gh");
    environment::without_token(&mut gh);
    printed_by(gh, host).is_some()
}

fn printed_by(mut gh: Command, host: &str) -> Option<Token> {
    gh.args(["auth", "token", "--hostname", host]);
    Token::new(&exec::run(gh, b"", GH_DEADLINE).ok().filter(exec::CommandOutput::succeeded)?.stdout)
}
