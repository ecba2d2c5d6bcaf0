//! The desktop, a command and a webhook: one try at each, with a deadline.

use std::process::Command;
use std::time::Duration;

use serde_json::{Value, json};

use crate::os::exec::{self, ExecError};
use crate::store::escalations::Escalation;
use crate::text;
use crate::town::Town;
use crate::town::config::NotifySettings;

pub const DEADLINE: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Channel {
    Desktop,
    Command,
    Webhook,
}

#[derive(Debug, thiserror::Error)]
pub enum Undelivered {
    /// It will be the same for every alert until somebody mends it.
    #[error("{0}")]
    NoNotifier(String),
    #[error("{0}")]
    Failed(String),
}

impl Channel {
    pub const ALL: [Channel; 3] = [Channel::Desktop, Channel::Command, Channel::Webhook];

    /// Its key under `[notify]`, and in the store.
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

    /// Sends nothing if the channel is off.
    pub fn send(
        self,
        town: &Town,
        settings: &NotifySettings,
        escalation: &Escalation,
    ) -> Result<(), Undelivered> {
        let concern = &escalation.concern;
        let title = text::one_line(&format!("gt: {}", concern.title));
        let parts = [text::shorten(&concern.reason, 2000), concern.link.clone().unwrap_or_default()];
        let body = text::printable(parts.join("\n").trim());
        let mut payload = json!(escalation);
        payload["town"] = town.root_text().into();
        payload["text"] = without_markup(format!("{title}\n{body}").trim_end()).into();
        match (self, &settings.command, &settings.webhook) {
            (Channel::Desktop, ..) if settings.desktop => show_on_desktop(&title, &body),
            (Channel::Command, Some(command), _) => run_command(town, &command.0, &payload),
            (Channel::Webhook, _, Some(address)) => post(&address.0, &payload),
            (Channel::Desktop | Channel::Command | Channel::Webhook, ..) => Ok(()),
        }
    }
}

fn run_command(town: &Town, words: &[String], payload: &Value) -> Result<(), Undelivered> {
    let mut command = exec::command(words);
    command.current_dir(town.root()).env("GT_ROOT", town.root());
    match exec::run(command, format!("{payload}\n").as_bytes(), DEADLINE) {
        Ok(output) if output.succeeded() => Ok(()),
        Ok(output) => Err(Undelivered::Failed(output.failure())),
        Err(error @ ExecError::CannotRun(_)) => Err(Undelivered::NoNotifier(error.to_string())),
        Err(error @ ExecError::TimedOut(_)) => Err(Undelivered::Failed(error.to_string())),
    }
}

fn post(address: &str, payload: &Value) -> Result<(), Undelivered> {
    #[expect(
        deprecated,
        reason = "ring lacks only post-quantum key exchange, and builds far faster than aws-lc"
    )]
    let _ = rustls::crypto::ring::default_provider().install_default();
    let agent = ureq::Agent::config_builder().timeout_global(Some(DEADLINE)).build().new_agent();
    let sent = agent.post(address).content_type("application/json").send(payload.to_string());
    // The address is a secret, and the failure becomes an event.
    sent.map(drop).map_err(|error| Undelivered::Failed(error.to_string().replace(address, "its address")))
}

fn show_on_desktop(title: &str, body: &str) -> Result<(), Undelivered> {
    let mut command;
    if cfg!(target_os = "macos") {
        command = Command::new("osascript");
        let script =
            ["on run argv", "display notification (item 2 of argv) with title (item 1 of argv)", "end run"];
        command.args(script.iter().flat_map(|line| ["-e", line])).args([title, body]);
    } else {
        command = Command::new("notify-send");
        command.args(["--app-name=gt", "--", title, &without_markup(body)]);
    }
    // On a server the program may be there, with no desktop behind it.
    let program = command.get_program().to_string_lossy().into_owned();
    exec::succeed(command, b"", DEADLINE).map_err(|why| Undelivered::NoNotifier(format!("({program}) {why}")))
}

/// Slack and desktop notifiers both read `<…>` as markup.
fn without_markup(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
}
