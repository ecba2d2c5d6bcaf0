//! The `[notify]` table: when a person is alerted, and through which channels.

use std::time::Duration;

use serde::de::Error as _;
use serde::{Deserialize, Deserializer};
use toml::Spanned;

use super::web_address::WebAddress;
use crate::town::toml_file::{CommandLine, Period, TomlError};

/// The `[notify]` table.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct NotifySettings {
    /// Whether to show a desktop notification.
    pub desktop: bool,
    /// A command that gets each alert as JSON on stdin.
    pub command: Option<CommandLine>,
    /// A URL that gets each alert as JSON in a POST.
    pub webhook: Option<WebAddress>,
    pub channels: Vec<Spanned<ChannelSettings>>,
    pub idle_after: IdleAfter,
    heartbeat_url: Option<WebAddress>,
    heartbeat_url_env: Option<VariableName>,
    heartbeat_url_file: Option<String>,
}

impl Default for NotifySettings {
    fn default() -> Self {
        Self {
            desktop: true,
            command: None,
            webhook: None,
            channels: Vec::new(),
            idle_after: IdleAfter(Some(Duration::from_secs(60))),
            heartbeat_url: None,
            heartbeat_url_env: None,
            heartbeat_url_file: None,
        }
    }
}

/// One `[[notify.channels]]` table.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ChannelSettings {
    pub kind: Service,
    url: Option<WebAddress>,
    url_env: Option<VariableName>,
    url_file: Option<String>,
    pub chat_id: Option<ChatId>,
    /// The least severity of an alert that is sent on this channel.
    #[serde(default)]
    pub min_severity: Severity,
}

/// The service behind a channel, which decides the format of its messages.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Service {
    Slack,
    Discord,
    Ntfy,
    Telegram,
    Json,
}

/// How urgent an escalation is, from the least to the most.
#[derive(Clone, Copy, Debug, Default, PartialEq, PartialOrd, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "snake_case")]
pub enum Severity {
    Low,
    #[default]
    Medium,
    High,
    Critical,
}

/// Where a URL that holds a secret comes from.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum UrlSource<'a> {
    /// The URL is written in town.toml.
    Given(&'a str),
    /// The URL is in the environment variable with this name.
    Variable(&'a str),
    /// The URL is in the file with this path.
    File(&'a str),
}

/// The value of an `idle_after` key: how long an agent is idle before a person is told. `None` stands for "off".
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct IdleAfter(pub Option<Duration>);

/// The id of a Telegram chat, which may be written as a number or as text.
#[derive(Clone, Debug, PartialEq)]
pub struct ChatId(pub String);

/// The name of an environment variable.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(try_from = "String")]
struct VariableName(String);

impl NotifySettings {
    /// The source of the URL that is fetched at every tick, if there is one.
    pub fn heartbeat(&self) -> Option<UrlSource<'_>> {
        self.heartbeat_sources().next()
    }

    /// The names of the environment variables that hold a secret URL.
    pub fn secret_variables(&self) -> Vec<String> {
        let sources = self.channels.iter().filter_map(|channel| channel.get_ref().url());
        let name_of = |source| if let UrlSource::Variable(name) = source { Some(name) } else { None };
        sources.chain(self.heartbeat()).filter_map(name_of).map(String::from).collect()
    }

    /// Checks the rules that involve several keys.
    pub(super) fn check(&self) -> Result<(), TomlError> {
        if self.heartbeat_sources().count() > 1 {
            return Err(TomlError::anywhere(
                "[notify] takes only one of heartbeat_url, heartbeat_url_env and heartbeat_url_file",
            ));
        }
        self.channels.iter().try_for_each(|channel| {
            let kind = channel.get_ref().kind.name();
            let explain = |why| TomlError::at(channel.span(), format!("this {kind} channel {why}"));
            channel.get_ref().check().map_err(explain)
        })
    }

    fn heartbeat_sources(&self) -> impl Iterator<Item = UrlSource<'_>> {
        url_sources(&self.heartbeat_url, &self.heartbeat_url_env, &self.heartbeat_url_file)
    }
}

impl ChannelSettings {
    /// The source of the channel's URL. Every channel of a valid config has one.
    pub fn url(&self) -> Option<UrlSource<'_>> {
        url_sources(&self.url, &self.url_env, &self.url_file).next()
    }

    fn check(&self) -> Result<(), &'static str> {
        match (url_sources(&self.url, &self.url_env, &self.url_file).count(), self.kind, &self.chat_id) {
            (0, ..) => Err("needs a url, a url_env or a url_file"),
            (2.., ..) => Err("takes only one of url, url_env and url_file"),
            (_, Service::Telegram, None) => Err("needs a chat_id"),
            (_, kind, Some(_)) if kind != Service::Telegram => Err("takes no chat_id; only telegram does"),
            _ => Ok(()),
        }
    }
}

fn url_sources<'a>(
    url: &'a Option<WebAddress>,
    variable: &'a Option<VariableName>,
    file: &'a Option<String>,
) -> impl Iterator<Item = UrlSource<'a>> {
    let sources = [
        url.as_ref().map(|url| UrlSource::Given(&url.0)),
        variable.as_ref().map(|name| UrlSource::Variable(&name.0)),
        file.as_deref().map(UrlSource::File),
    ];
    sources.into_iter().flatten()
}

impl Service {
    /// The service's name, as it is written in town.toml.
    pub fn name(self) -> &'static str {
        match self {
            Service::Slack => "slack",
            Service::Discord => "discord",
            Service::Ntfy => "ntfy",
            Service::Telegram => "telegram",
            Service::Json => "json",
        }
    }
}

impl Severity {
    /// The severity with this name. An unknown name, such as a newer host may send, counts as high.
    pub fn from_name(name: &str) -> Severity {
        clap::ValueEnum::from_str(name, true).unwrap_or(Severity::High)
    }

    /// The severity's name, as it is stored and shown.
    pub fn name(self) -> String {
        let name = match self {
            Severity::Critical => "critical",
            Severity::High => "high",
            Severity::Medium => "medium",
            Severity::Low => "low",
        };
        name.into()
    }
}

impl<'de> Deserialize<'de> for IdleAfter {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<IdleAfter, D::Error> {
        match toml::Value::deserialize(deserializer)? {
            toml::Value::String(text) if text.trim().eq_ignore_ascii_case("off") => Ok(IdleAfter(None)),
            value => Period::deserialize(value)
                .map(|period| IdleAfter(Some(period.0)))
                .map_err(|error| D::Error::custom(format!("{}, or write \"off\"", error.message().trim()))),
        }
    }
}

impl<'de> Deserialize<'de> for ChatId {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<ChatId, D::Error> {
        match toml::Value::deserialize(deserializer)? {
            toml::Value::Integer(id) => Ok(ChatId(id.to_string())),
            toml::Value::String(id) if !id.trim().is_empty() => Ok(ChatId(id.trim().into())),
            _ => Err(D::Error::custom("a chat_id is a number, or a channel's name like \"@alerts\"")),
        }
    }
}

impl TryFrom<String> for VariableName {
    type Error = &'static str;

    // The error message does not quote the text, because it may be the secret itself.
    fn try_from(name: String) -> Result<VariableName, Self::Error> {
        let is_name = !name.is_empty() && name.chars().all(|it| it.is_ascii_alphanumeric() || it == '_');
        let advice = "this must be the name of an environment variable, like \"SLACK_URL\", with no `$`";
        if is_name { Ok(VariableName(name)) } else { Err(advice) }
    }
}
