//! Finds the GitHub token. The token is never written to a file, and passes between processes only over a pipe or a
//! socket.

use std::io::{Read, Write};
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use crate::os::{disk, environment, exec};
use crate::town::Town;

/// The most bytes that are read as a token from a pipe or a socket.
pub const MAX_TOKEN_BYTES: u64 = 8192;
/// The time limit for a read or a write on the daemon's token socket.
pub const SOCKET_DEADLINE: Duration = Duration::from_secs(2);
const GH_DEADLINE: Duration = Duration::from_secs(10);
const ASK_GH_EVERY: Duration = Duration::from_secs(5 * 60);

/// A GitHub token. The type has no `Debug` or `Display`, so that the secret cannot slip into a message.
#[derive(Clone)]
pub struct Token {
    secret: String,
    /// A name that stays the same when the token is replaced by a new one, as an App's is.
    lasting_name: Option<String>,
    /// Whether GitHub has answered 401 to this token or to a clone of it.
    was_rejected: Arc<AtomicBool>,
}

impl Token {
    /// Trims `text`, and returns `None` if nothing is left.
    pub fn new(text: &str) -> Option<Token> {
        let secret = Some(text.trim()).filter(|text| !text.is_empty())?;
        Some(Token { secret: secret.into(), lasting_name: None, was_rejected: Arc::default() })
    }

    /// Makes one of a series of short-lived tokens, which share one rate limit and one cache under `lasting_name`.
    pub(super) fn renewable(secret: String, lasting_name: String) -> Token {
        Token { secret, lasting_name: Some(lasting_name), was_rejected: Arc::default() }
    }

    pub fn from_environment() -> Option<Token> {
        environment::TOKEN_VARIABLES.into_iter().find_map(|name| Token::new(&std::env::var(name).ok()?))
    }

    pub fn read_from(source: impl Read) -> Option<Token> {
        Token::new(&std::io::read_to_string(source.take(MAX_TOKEN_BYTES)).ok()?)
    }

    /// Returns the secret itself.
    pub fn reveal(&self) -> &str {
        &self.secret
    }

    /// Returns the text that tells this token's account from others. It may be the secret.
    pub(super) fn identity(&self) -> &str {
        self.lasting_name.as_ref().unwrap_or(&self.secret)
    }

    pub(super) fn note_rejection(&self) {
        self.was_rejected.store(true, Ordering::Relaxed);
    }

    pub(super) fn was_rejected(&self) -> bool {
        self.was_rejected.load(Ordering::Relaxed)
    }

    /// Returns the secret if it is valid in an HTTP header. octocrab panics on a token that is not.
    pub(super) fn for_header(&self) -> Result<String> {
        ensure!(
            self.secret.bytes().all(|byte| byte.is_ascii_graphic()),
            "the GitHub token has a space, a line break or a character that no token has; copy it again"
        );
        Ok(self.secret.clone())
    }
}

/// Gives `token` to the daemon, if there is one to give, and returns the token that the daemon then holds.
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

/// One process's source of tokens. It tries the environment, then the daemon, then `gh auth token`.
pub struct Keyring {
    may_ask_daemon: bool,
    /// The daemon's token as last received. It stays in use after the daemon has stopped.
    from_daemon: Option<Token>,
    from_gh: Option<GhToken>,
}

/// A token that `gh auth token` printed, cached for `ASK_GH_EVERY`.
struct GhToken {
    host: String,
    asked_at: Instant,
    token: Token,
}

impl Keyring {
    /// Makes a keyring. Set `may_ask_daemon` for the patrol and for a person, but not for a command that an agent runs.
    pub fn new(may_ask_daemon: bool) -> Keyring {
        Keyring { may_ask_daemon, from_daemon: None, from_gh: None }
    }

    /// Finds a token for `host`, which is the web host, such as `github.com`, and not the API's host.
    pub fn token(&mut self, town: &Town, host: &str) -> Option<Token> {
        Token::from_environment().or_else(|| self.ask_daemon(town)).or_else(|| self.ask_gh(host))
    }

    fn ask_daemon(&mut self, town: &Town) -> Option<Token> {
        if self.may_ask_daemon {
            self.from_daemon = exchange_with_daemon(town, None).ok().flatten().or(self.from_daemon.take());
        }
        self.from_daemon.clone()
    }

    fn ask_gh(&mut self, host: &str) -> Option<Token> {
        self.from_gh.take_if(|cached| cached.host != host || cached.asked_at.elapsed() > ASK_GH_EVERY);
        if self.from_gh.is_none() {
            self.from_gh = Some(GhToken {
                host: host.into(),
                asked_at: Instant::now(),
                token: run_gh_auth_token(Command::new("gh"), host)?,
            });
        }
        self.from_gh.as_ref().map(|cached| cached.token.clone())
    }
}

/// Whether `gh` has a stored login for `host`. A token in this shell's environment does not count.
pub fn gh_is_logged_in(host: &str) -> bool {
    let mut gh = Command::new("gh");
    environment::without_token(&mut gh);
    run_gh_auth_token(gh, host).is_some()
}

fn run_gh_auth_token(mut gh: Command, host: &str) -> Option<Token> {
    gh.args(["auth", "token", "--hostname", host]);
    Token::new(&exec::run(gh, b"", GH_DEADLINE).ok().filter(exec::CommandOutput::succeeded)?.stdout)
}
