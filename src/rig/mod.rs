//! Rigs: the GitHub repositories that the town works on, and what keeps their base branches safe.

pub mod checks;
pub mod ci;
pub mod enable;
pub mod fault;
pub mod gate;
pub mod guard;
pub mod health;
pub mod intake;
pub mod protection;
pub mod pull_checks;
pub mod rename;
pub mod reports;
pub mod status;

use anyhow::{Context as _, Result};
use http::Uri;

use self::rename::Rename;
use crate::context::Context;
use crate::github::app::App;
use crate::github::connection::HttpTransport;
use crate::github::protection::{RequiredCheck, StatusChecks};
use crate::github::repository::Branch;
use crate::github::token::{Keyring, Token};
use crate::github::{self, GitHub};
use crate::os::git::Login;
use crate::text;
use crate::town::config::repo_address::host_and_port;
use crate::town::config::{Config, RigSettings};

const PUBLIC_API: &str = "https://api.github.com";
/// The start of the name of each branch on which a refinery repairs a red base.
pub const REPAIR_BRANCH_PREFIX: &str = "gt/refinery-";

/// A GitHub repository that was added to the town: one `[rigs.NAME]` table of the config.
#[derive(Clone, Copy)]
pub struct Rig<'a> {
    pub name: &'a str,
    pub settings: &'a RigSettings,
}

impl<'a> Rig<'a> {
    pub fn all(config: &'a Config) -> impl Iterator<Item = Rig<'a>> {
        config.settings.rigs.iter().map(|(name, settings)| Rig { name: name.get_ref(), settings })
    }

    pub fn named(config: &'a Config, name: &str) -> Option<Rig<'a>> {
        Rig::all(config).find(|rig| rig.name == name)
    }

    /// Looks up a rig by a name that a person typed. The error suggests what they may have meant.
    pub fn find(config: &'a Config, given: &str) -> Result<Rig<'a>> {
        Rig::named(config, given.trim().trim_end_matches('/')).with_context(|| {
            let names = Vec::from_iter(Rig::all(config).map(|rig| rig.name));
            let hint = match text::closest_names(given, names.iter().copied()).first() {
                Some(nearest) => format!("did you mean {nearest}?"),
                None if names.is_empty() => "add one with `gt rig add NAME OWNER/REPO`".into(),
                None => format!("the known ones are {}", names.join(", ")),
            };
            format!("unknown rig {:?}; {hint}", text::shorten(given, 100))
        })
    }

    /// Returns the rig that an agent belongs to, which is the part of its address before the slash.
    pub fn of_agent(config: &'a Config, address: &str) -> Option<Rig<'a>> {
        Rig::named(config, address.split_once('/')?.0)
    }

    /// Returns the repository as `owner/name`.
    pub fn repo(self) -> &'a str {
        self.settings.repo.get_ref()
    }

    pub fn api_url(self) -> &'a str {
        self.settings.api_url.as_ref().map_or(PUBLIC_API, |address| address.0.trim_end_matches('/'))
    }

    /// Returns a fingerprint of the API's URL and the repository. Two rigs on one repository have the same key.
    pub fn repo_key(self) -> String {
        self.key_of(self.repo())
    }

    /// Returns what `repo_key` would be if the config named `repo`.
    pub fn key_of(self, repo: &str) -> String {
        text::fingerprint(&format!("{} {repo}", self.api_url()).to_lowercase())
    }

    /// Returns the URL of the repository's web page.
    pub fn page(self) -> String {
        format!("{}/{}", self.site(), self.repo())
    }

    /// Returns the URL of the GitHub site, such as `https://github.com`.
    pub fn site(self) -> String {
        format!("{}://{}", self.api_uri().scheme_str().unwrap_or("https"), self.host())
    }

    /// Returns the site's host name, such as `github.com`, with its port if it has one.
    pub fn host(self) -> String {
        web_host(&self.api_uri())
    }

    /// Parses `api_url`. The config has already checked that it is a URL.
    fn api_uri(self) -> Uri {
        self.api_url().parse().unwrap_or_default()
    }

    /// Returns the URL of a pull request's web page.
    pub fn pull_page(self, number: u32) -> String {
        format!("{}/pull/{number}", self.page())
    }

    pub fn is_on_public_github(self) -> bool {
        self.api_url().eq_ignore_ascii_case(PUBLIC_API)
    }

    /// Returns a token of the rig's GitHub App if it has one, and otherwise the keyring's. Only an App's can fail.
    pub fn token(self, context: &Context, keyring: &mut Keyring) -> Result<Option<Token>> {
        let Some(app) = &self.settings.app else { return Ok(keyring.token(&context.town, &self.host())) };
        let key_file = &context.town.expand(&app.key_file);
        App { id: app.id.to_string(), key_file, api_url: self.api_url(), repo: self.repo() }
            .token(&context.store)
            .map(Some)
    }

    /// Returns `token` in the form that git uses.
    pub fn login(self, token: Option<&Token>) -> Option<Login> {
        token.map(|token| Login { site: self.site(), password: token.reveal().into() })
    }

    /// Looks up the rig's token with a fresh keyring, and returns it in the form that git uses.
    pub fn find_login(self, context: &Context, may_ask_daemon: bool) -> Result<Option<Login>> {
        Ok(self.login(self.token(context, &mut Keyring::new(may_ask_daemon))?.as_ref()))
    }

    /// Makes a GitHub client for the rig's repository.
    pub fn connect(self, context: &'a Context, token: Option<Token>) -> Result<GitHub<'a>> {
        let rename = Rename::stored(context, self);
        let repo = rename.as_ref().and_then(Rename::trusted_name).unwrap_or(self.repo());
        Ok(GitHub::new(Box::new(HttpTransport::open(self.api_url(), token)?), &context.store, repo))
    }

    /// Returns the configured base branch, or else asks GitHub for the default branch.
    pub fn base(self, github: &GitHub) -> github::Result<String> {
        self.settings.base.clone().map_or_else(|| Ok(github.repository()?.default_branch), Ok)
    }

    /// Returns every required check. `required` has those of the protection that could be read, and this adds those
    /// that the branch's own summary and the config name.
    pub fn required_checks(self, mut required: Vec<RequiredCheck>, base: &Branch) -> Vec<RequiredCheck> {
        let in_summary = base.status_checks().map(StatusChecks::required).unwrap_or_default();
        let in_config = self.settings.required_checks.iter().map(|name| RequiredCheck::named(name));
        for check in in_summary.into_iter().chain(in_config) {
            let covers = |known: &RequiredCheck| {
                *known == check || (known.context == check.context && check.app_id.is_none())
            };
            if !required.iter().any(covers) {
                required.push(check);
            }
        }
        required
    }
}

/// Derives the web host from the API's URL. github.com and its data-residency sites put `api.` before the host, while
/// Enterprise Server adds a path.
fn web_host(api_url: &Uri) -> String {
    let host = host_and_port(api_url).unwrap_or_default();
    host.strip_prefix("api.").filter(|_| api_url.path() == "/").unwrap_or(&host).into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_kind_of_api_address_leads_to_its_site() {
        let addresses = [PUBLIC_API, "https://api.octo.ghe.com", "https://u:p@api.corp.test:8443/api/v3"];
        assert_eq!(
            addresses.map(|it| web_host(&it.parse().unwrap())),
            ["github.com", "octo.ghe.com", "api.corp.test:8443"]
        );
    }
}
