//! The channels through which an alert is sent: the desktop, a command and web services. Retries are left to `sender`.

use std::process::Command;

use super::error::NotifyError;
use super::message::Notification;
use super::web::{self, DEADLINE, Recipient};
use super::{secret_url, services};
use crate::os::exec::{self, ExecError};
use crate::text;
use crate::town::Town;
use crate::town::config::{ChannelSettings, NotifySettings, Service, Severity, UrlSource};

/// The program that shows a desktop notification.
const DESKTOP_PROGRAM: &str = if cfg!(target_os = "macos") { "osascript" } else { "notify-send" };
/// What a person must check by eye. macOS reports success even when it is not allowed to show a notification.
pub const DESKTOP_CAVEAT: Option<&str> = if cfg!(target_os = "macos") {
    Some(
        "macOS does not say whether it shows a notification; allow Script Editor under Notifications in System Settings",
    )
} else {
    None
};

/// One way of notifying the overseer that town.toml switches on.
pub struct Channel<'a> {
    /// The name that is stored and shown: the channel's kind, with a number from the second of that kind on.
    pub name: String,
    pub destination: Destination<'a>,
}

/// Where a channel's notifications go.
#[derive(Clone, Copy, Debug)]
pub enum Destination<'a> {
    Desktop,
    Command(&'a [String]),
    /// The URL of the `webhook` key.
    Webhook(&'a str),
    Service(&'a ChannelSettings),
}

impl Destination<'_> {
    /// The key under `[notify]`, or the `kind` of a `[[notify.channels]]` table.
    pub fn kind(self) -> &'static str {
        match self {
            Destination::Desktop => "desktop",
            Destination::Command(_) => "command",
            Destination::Webhook(_) => "webhook",
            Destination::Service(settings) => settings.kind.name(),
        }
    }
}

impl<'a> Channel<'a> {
    /// Every channel that is switched on.
    pub fn all(settings: &'a NotifySettings) -> Vec<Channel<'a>> {
        let single = [
            settings.desktop.then_some(Destination::Desktop),
            settings.command.as_ref().map(|command| Destination::Command(&command.0)),
            settings.webhook.as_ref().map(|url| Destination::Webhook(&url.0)),
        ];
        let services = settings.channels.iter().map(|channel| Destination::Service(channel.get_ref()));
        let mut channels = Vec::<Channel>::new();
        for destination in single.into_iter().flatten().chain(services) {
            let kind = destination.kind();
            let name = match channels.iter().filter(|earlier| earlier.destination.kind() == kind).count() {
                0 => kind.into(),
                earlier => format!("{kind}-{}", earlier + 1),
            };
            channels.push(Channel { name, destination });
        }
        channels
    }

    /// The least severity of an alert that this channel sends.
    pub fn min_severity(&self) -> Severity {
        match self.destination {
            Destination::Service(settings) => settings.min_severity,
            Destination::Desktop | Destination::Command(_) | Destination::Webhook(_) => Severity::Low,
        }
    }

    /// Whether the channel sends over the network, where a failure often passes by itself.
    pub fn is_remote(&self) -> bool {
        matches!(self.destination, Destination::Webhook(_) | Destination::Service(_))
    }

    /// Checks what can be checked without sending. Returns a fingerprint of the place that the channel sends to, which
    /// changes when a person corrects the settings.
    pub fn target(&self, town: &Town) -> Result<String, String> {
        let target = match self.destination {
            Destination::Desktop => {
                which::which(DESKTOP_PROGRAM)
                    .map_err(|_| format!("needs {DESKTOP_PROGRAM}, which is not installed"))?;
                String::new()
            }
            Destination::Command(words) => words.join("\0"),
            Destination::Webhook(url) => url.into(),
            Destination::Service(settings) => {
                format!("{} {:?}", url_of(town, settings.url())?, settings.chat_id)
            }
        };
        Ok(text::fingerprint(&target))
    }

    /// Makes one try at sending `message`.
    pub fn send(&self, town: &Town, message: &Notification) -> Result<(), NotifyError> {
        match self.destination {
            Destination::Desktop => show_on_desktop(message),
            Destination::Command(words) => run_command(town, words, message),
            Destination::Webhook(url) => {
                web::post(&services::webhook_request(url, message), Recipient::Unknown)
            }
            Destination::Service(settings @ ChannelSettings { kind, chat_id, .. }) => {
                let url = url_of(town, settings.url()).map_err(NotifyError::Failed)?;
                let chat_id = chat_id.as_ref().map(|id| id.0.as_str());
                let recipient = if *kind == Service::Json { Recipient::Unknown } else { Recipient::Service };
                web::post(&services::request(*kind, &url, chat_id, message), recipient)
            }
        }
    }
}

/// Returns the URL from `source`, or the end of a sentence that says why there is none.
pub(super) fn url_of(town: &Town, source: Option<UrlSource>) -> Result<String, String> {
    let source = source.ok_or("has no URL")?;
    secret_url::resolve(town, source).map_err(|why| format!("has no URL: {why}"))
}

fn run_command(town: &Town, words: &[String], message: &Notification) -> Result<(), NotifyError> {
    let mut command = exec::command(words);
    command.current_dir(town.root()).env("GT_ROOT", town.root());
    match exec::run(command, format!("{}\n", services::plain_json(message)).as_bytes(), DEADLINE) {
        Ok(output) if output.succeeded() => Ok(()),
        Ok(output) => Err(NotifyError::Failed(output.failure())),
        Err(error @ ExecError::CannotRun(_)) => Err(NotifyError::NoNotifier(error.to_string())),
        Err(error @ ExecError::TimedOut(_)) => Err(NotifyError::Failed(error.to_string())),
    }
}

fn show_on_desktop(message: &Notification) -> Result<(), NotifyError> {
    let mut command = Command::new(DESKTOP_PROGRAM);
    let body = message.body_with_links();
    if cfg!(target_os = "macos") {
        let script =
            ["on run argv", "display notification (item 2 of argv) with title (item 1 of argv)", "end run"];
        command.args(script.iter().flat_map(|line| ["-e", line])).args([&message.title, &body]);
    } else {
        command.args(["--app-name=gt", "--", &message.title, &services::escape_angle_brackets(&body)]);
    }
    // Any failure counts as having no notifier, since a server may have the program but no desktop.
    exec::run_checked(command, b"", DEADLINE)
        .map_err(|why| NotifyError::NoNotifier(format!("({DESKTOP_PROGRAM}) {why}")))
}
