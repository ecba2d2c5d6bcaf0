//! The channels through which an alert is sent: the desktop, a command and a webhook. Retries are left to `sender`.

use std::process::Command;
use std::time::Duration;

use serde_json::{Value, json};

use crate::os::exec::{self, ExecError};
use crate::store::escalations::Escalation;
use crate::text;
use crate::town::Town;
use crate::town::config::NotifySettings;

/// The time limit for one try on any channel.
pub const DEADLINE: Duration = Duration::from_secs(10);

/// One way of notifying the overseer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Channel {
    Desktop,
    Command,
    Webhook,
}

/// Why a notification was not delivered.
#[derive(Debug, thiserror::Error)]
pub enum NotifyError {
    /// The notifier is missing or unusable, so every alert will fail in the same way until somebody fixes it.
    #[error("{0}")]
    NoNotifier(String),
    /// This try failed, but another might succeed.
    #[error("{0}")]
    Failed(String),
}

impl Channel {
    pub const ALL: [Channel; 3] = [Channel::Desktop, Channel::Command, Channel::Webhook];

    /// The channel's key under `[notify]`, which is also its name in the database.
    pub fn name(self) -> &'static str {
        match self {
            Channel::Desktop => "desktop",
            Channel::Command => "command",
            Channel::Webhook => "webhook",
        }
    }

    pub fn is_on(self, settings: &NotifySettings) -> bool {
        match self {
            Channel::Desktop => settings.desktop,
            Channel::Command => settings.command.is_some(),
            Channel::Webhook => settings.webhook.is_some(),
        }
    }

    /// Makes one try at sending `escalation`. Sends nothing if the channel is off.
    pub fn send(
        self,
        town: &Town,
        settings: &NotifySettings,
        escalation: &Escalation,
    ) -> Result<(), NotifyError> {
        let content = &escalation.content;
        let title = text::one_line(&format!("gt: {}", content.title));
        let parts = [text::shorten(&content.reason, 2000), content.link.clone().unwrap_or_default()];
        let body = text::printable(parts.join("\n").trim());
        let mut payload = json!(escalation);
        payload["town"] = town.root_text().into();
        payload["text"] = escape_markup(format!("{title}\n{body}").trim_end()).into();
        match (self, &settings.command, &settings.webhook) {
            (Channel::Desktop, ..) if settings.desktop => show_on_desktop(&title, &body),
            (Channel::Command, Some(command), _) => run_command(town, &command.0, &payload),
            (Channel::Webhook, _, Some(address)) => post(&address.0, &payload),
            (Channel::Desktop | Channel::Command | Channel::Webhook, ..) => Ok(()),
        }
    }
}

fn run_command(town: &Town, words: &[String], payload: &Value) -> Result<(), NotifyError> {
    let mut command = exec::command(words);
    command.current_dir(town.root()).env("GT_ROOT", town.root());
    match exec::run(command, format!("{payload}\n").as_bytes(), DEADLINE) {
        Ok(output) if output.succeeded() => Ok(()),
        Ok(output) => Err(NotifyError::Failed(output.failure())),
        Err(error @ ExecError::CannotRun(_)) => Err(NotifyError::NoNotifier(error.to_string())),
        Err(error @ ExecError::TimedOut(_)) => Err(NotifyError::Failed(error.to_string())),
    }
}

fn post(address: &str, payload: &Value) -> Result<(), NotifyError> {
    #[expect(
        deprecated,
        reason = "ring lacks only post-quantum key exchange, and builds far faster than aws-lc"
    )]
    let _ = rustls::crypto::ring::default_provider().install_default();
    let agent = ureq::Agent::config_builder().timeout_global(Some(DEADLINE)).build().new_agent();
    let sent = agent.post(address).content_type("application/json").send(payload.to_string());
    // Keep the address out of the error, because it is a secret and the error becomes an event.
    sent.map(drop).map_err(|error| NotifyError::Failed(error.to_string().replace(address, "its address")))
}

fn show_on_desktop(title: &str, body: &str) -> Result<(), NotifyError> {
    let mut command;
    if cfg!(target_os = "macos") {
        command = Command::new("osascript");
        let script =
            ["on run argv", "display notification (item 2 of argv) with title (item 1 of argv)", "end run"];
        command.args(script.iter().flat_map(|line| ["-e", line])).args([title, body]);
    } else {
        command = Command::new("notify-send");
        command.args(["--app-name=gt", "--", title, &escape_markup(body)]);
    }
    // Any failure counts as having no notifier, since a server may have the program but no desktop.
    let program = command.get_program().to_string_lossy().into_owned();
    exec::run_checked(command, b"", DEADLINE)
        .map_err(|why| NotifyError::NoNotifier(format!("({program}) {why}")))
}

/// Escapes `&`, `<` and `>`, since Slack and desktop notifiers both read `<…>` as markup.
fn escape_markup(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
}
