//! The desktop, a command and a webhook. Each has a deadline, and none waits for another.

use std::process::Command;
use std::sync::Once;
use std::time::Duration;

use serde_json::{Value, json};

use crate::host::exec;
use crate::store::escalations::Escalation;
use crate::text;
use crate::town::Town;
use crate::town::config::NotifySettings;

const DEADLINE: Duration = Duration::from_secs(10);
const WEBHOOK_PAUSES: [Duration; 3] = [Duration::ZERO, Duration::from_secs(1), Duration::from_secs(4)];

/// Returns what failed.
pub fn send(town: &Town, settings: &NotifySettings, escalation: &Escalation) -> Vec<String> {
    let title = text::one_line(&format!("gt: {}", escalation.concern.title));
    let advice = text::printable(&text::shorten(&escalation.concern.reason, 2000));
    let mut payload = json!(escalation);
    payload["town"] = town.root_text().into();
    payload["text"] = without_markup(format!("{title}\n{advice}").trim_end()).into();

    std::thread::scope(|scope| {
        let payload = &payload;
        let command = settings
            .command
            .as_ref()
            .map(|command| scope.spawn(move || run_command(town, &command.0, payload)));
        let webhook = settings.webhook.as_ref().map(|address| scope.spawn(move || post(&address.0, payload)));
        if settings.desktop {
            show_on_desktop(&title, &advice);
        }
        command.into_iter().chain(webhook).filter_map(|sender| sender.join().ok()?.err()).collect()
    })
}

fn run_command(town: &Town, words: &[String], payload: &Value) -> Result<(), String> {
    let mut command = exec::command(words);
    command.current_dir(town.root()).env("GT_ROOT", town.root());
    exec::succeed(command, format!("{payload}\n").as_bytes(), DEADLINE)
        .map_err(|why| format!("notify.command {why}"))
}

fn post(address: &str, payload: &Value) -> Result<(), String> {
    #[expect(
        deprecated,
        reason = "ring lacks only post-quantum key exchange, and builds far faster than aws-lc"
    )]
    let _ = rustls::crypto::ring::default_provider().install_default();
    let agent = ureq::Agent::config_builder().timeout_global(Some(DEADLINE)).build().new_agent();
    let mut failure = String::new();
    for pause in WEBHOOK_PAUSES {
        std::thread::sleep(pause);
        match agent.post(address).content_type("application/json").send(payload.to_string()) {
            Ok(_) => return Ok(()),
            // The address is a secret, and the failure becomes an event.
            Err(error) => failure = error.to_string().replace(address, "its address"),
        }
    }
    Err(format!("notify.webhook failed {} times: {failure}", WEBHOOK_PAUSES.len()))
}

fn show_on_desktop(title: &str, body: &str) {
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
    // Most servers have no desktop, so this is worth one line and no more.
    static COMPLAINED: Once = Once::new();
    if let Err(why) = exec::succeed(command, b"", DEADLINE) {
        COMPLAINED.call_once(|| tracing::info!("no desktop notifications: the notifier {why}"));
    }
}

/// Slack and desktop notifiers both read `<…>` as markup.
fn without_markup(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
}
