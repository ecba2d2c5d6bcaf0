//! One connection to NATS. A lost connection is not reused: its owner makes a new one, which reads the credentials
//! again.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context as _, Result, anyhow, ensure};
use async_nats::{Client, ConnectErrorKind, ConnectOptions, Event, ServerError, jetstream};
use tokio::sync::watch;

use super::refusal;
use super::wire::NatsNames;
use crate::os::environment::NATS_VARIABLE;
use crate::town::config::fleet::{FleetSettings, NatsServers};
use crate::town::{Town, text_file};

/// The time limit for connecting to one server, and for one request.
pub const DEADLINE: Duration = Duration::from_secs(5);
/// The start of the text of a failure in which the server has refused something.
pub const REFUSAL: &str = "NATS refuses";

/// The settings that are needed to connect to a fleet's NATS servers.
#[derive(Clone)]
pub struct NatsAccess {
    pub servers: NatsServers,
    pub names: NatsNames,
    /// The file that holds the secret. Without it, the secret comes from `GT_NATS_CREDENTIALS`.
    pub credentials: Option<PathBuf>,
    /// The certificates to trust in place of the system's.
    pub ca: Option<PathBuf>,
    /// The client certificate and its key, in that order.
    pub cert: Option<(PathBuf, PathBuf)>,
}

/// An open connection to a fleet's NATS server.
#[derive(Clone)]
pub struct NatsConnection {
    pub client: Client,
    pub jetstream: jetstream::Context,
    pub names: NatsNames,
    /// Why the connection is of no more use, once it has been lost or the server has refused something.
    failure: watch::Receiver<Option<String>>,
}

impl NatsAccess {
    /// Takes the settings from a `[fleet]` table.
    pub fn of(town: &Town, fleet: &FleetSettings) -> NatsAccess {
        let path = |given: &Option<String>| given.as_ref().map(|path| town.expand(path));
        NatsAccess {
            servers: fleet.url.clone(),
            names: NatsNames(fleet.name().into()),
            credentials: path(&fleet.credentials),
            ca: path(&fleet.ca),
            cert: path(&fleet.cert).zip(path(&fleet.key)),
        }
    }

    pub fn has_certificates(&self) -> bool {
        self.ca.is_some() || self.cert.is_some()
    }

    /// Builds the client's options. This reads the credentials and opens the certificates, so it finds the mistakes
    /// that no retry would fix.
    pub fn options(&self) -> Result<ConnectOptions> {
        self.servers.check_certificates(self.has_certificates()).map_err(anyhow::Error::msg)?;
        let secret = match &self.credentials {
            Some(path) => {
                let text = text_file::read(path)
                    .with_context(|| format!("cannot read the credentials {}", path.display()))?;
                ensure!(!text.trim().is_empty(), "the credentials {} are empty", path.display());
                text
            }
            None => std::env::var(NATS_VARIABLE).unwrap_or_default(),
        };
        for path in self.ca.iter().chain(self.cert.iter().flat_map(|(cert, key)| [cert, key])) {
            std::fs::File::open(path).with_context(|| format!("cannot read {}", path.display()))?;
        }
        let mut options =
            login_options(secret.trim())?.connection_timeout(DEADLINE).request_timeout(Some(DEADLINE));
        if let Some(ca) = &self.ca {
            options = options.add_root_certificates(ca.clone());
        }
        if let Some((cert, key)) = &self.cert {
            options = options.add_client_certificate(cert.clone(), key.clone());
        }
        Ok(options)
    }

    /// Connects to one of the servers. `name` is the client's name in the server's monitoring.
    pub async fn connect(&self, name: &str) -> Result<NatsConnection> {
        let (reporter, failure) = watch::channel(None);
        let options =
            self.options()?.name(name).max_reconnects(self.servers.0.len()).event_callback(move |event| {
                // The first cause is kept, since a refusal is often followed by a disconnection.
                if let Some(why) = failure_in(event).filter(|_| reporter.borrow().is_none()) {
                    reporter.send_replace(Some(why));
                }
                async {}
            });
        let connecting = tokio::time::timeout(
            DEADLINE * (1 + self.servers.0.len() as u32),
            options.connect(&self.servers.0),
        );
        let client = match connecting
            .await
            .with_context(|| format!("NATS at {} does not answer", self.servers))?
        {
            Ok(client) => client,
            Err(error)
                if matches!(
                    error.kind(),
                    ConnectErrorKind::Authentication | ConnectErrorKind::AuthorizationViolation
                ) =>
            {
                let source =
                    self.credentials.as_ref().map_or(NATS_VARIABLE.into(), |path| path.display().to_string());
                return Err(anyhow!(
                    "NATS at {} refuses the credentials; they are read from {source}",
                    self.servers
                ));
            }
            Err(error) => return Err(anyhow!("cannot connect to NATS at {}: {error}", self.servers)),
        };
        let mut jetstream = jetstream::new(client.clone());
        jetstream.set_timeout(DEADLINE);
        Ok(NatsConnection { client, jetstream, names: self.names.clone(), failure })
    }
}

/// Says why the connection is of no more use after `event`, if that is so. A request that the server does not permit gets
/// no reply, so this is the only place where its cause shows.
fn failure_in(event: Event) -> Option<String> {
    match event {
        Event::Disconnected | Event::Closed => Some("the connection to NATS was lost".into()),
        Event::ServerError(ServerError::Other(why)) => Some(format!("{REFUSAL}: {why}")),
        _ => None,
    }
}

/// Returns options that log in with `secret`, which is a .creds file, an NKey seed, `user:password` or a token.
fn login_options(secret: &str) -> Result<ConnectOptions> {
    if secret.contains("BEGIN NATS USER JWT") {
        // The parser needs a line break after each block.
        return ConnectOptions::with_credentials(&format!("{secret}\n"))
            .map_err(|_| anyhow!("the credentials are a .creds file, and it is damaged"));
    }
    ensure!(
        !secret.contains('\n'),
        "the credentials must be a .creds file, or one line: a token, user:password or an NKey seed"
    );
    Ok(match secret.split_once(':') {
        Some((user, password)) => ConnectOptions::with_user_and_password(user.into(), password.into()),
        None if secret.is_empty() => ConnectOptions::new(),
        None if secret.starts_with("SU") && secret.len() == 58 => ConnectOptions::with_nkey(secret.into()),
        None => ConnectOptions::with_token(secret.into()),
    })
}

impl NatsConnection {
    /// Runs `work` to its end, or fails as soon as the connection is lost or the server refuses something.
    pub async fn run_while_connected<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        let mut failure = self.failure.clone();
        tokio::select! {
            outcome = work => outcome,
            Ok(why) = failure.wait_for(Option::is_some) => Err(anyhow!(why.clone().unwrap_or_default())),
        }
    }

    /// Publishes a message, and returns once JetStream has stored it.
    pub async fn publish_durably(&self, subject: String, payload: Vec<u8>) -> Result<()> {
        self.jetstream.publish(subject, payload.into()).await?.await?;
        Ok(())
    }
}

/// Formats an error as one short line, with the fix if it is a known refusal. It skips repeated causes, because the NATS
/// client's errors include their sources in their own text.
pub fn describe_error(error: &anyhow::Error) -> String {
    let mut message = String::new();
    for cause in format!("{error:#}").split(": ") {
        if !message.contains(cause) {
            message += &format!("{}{cause}", if message.is_empty() { "" } else { ": " });
        }
    }
    let fix = refusal::fix_for(&message).map(|fix| format!("; {fix}")).unwrap_or_default();
    crate::text::one_line(&crate::text::shorten(&message, 500)) + &fix
}

/// Returns how long to wait before reconnecting. The time is random, so that a hundred hosts do not all reconnect at
/// the same instant.
pub fn retry_delay(heartbeat: Duration) -> Duration {
    heartbeat.min(DEADLINE).mul_f64(0.25 + fastrand::f64() / 2.0)
}

/// Builds a single-threaded tokio runtime.
pub fn async_runtime() -> Result<tokio::runtime::Runtime> {
    Ok(tokio::runtime::Builder::new_current_thread().enable_all().build()?)
}
