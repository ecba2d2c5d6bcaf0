//! A GitHub App for the fake GitHub, and the tests of acting as one.

use std::path::{Path, PathBuf};
use std::process::Command;

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use chrono::{TimeDelta, Utc};
use serde_json::{Value, json};

use super::Shop;
use super::fake_github::Answer;
use super::workers::Workshop;
use crate::harness::*;

const APP_ID: u64 = 4711;

/// An App that is installed on the fake repository. OpenSSL checks the signatures of its requests.
pub struct App {
    key: PathBuf,
    lifetime: TimeDelta,
    /// The tokens that have been issued, with their expiry.
    tokens: Vec<(String, chrono::DateTime<Utc>)>,
}

fn openssl(folder: &Path, args: &str) -> bool {
    Command::new("openssl").args(args.split(' ')).current_dir(folder).output().unwrap().status.success()
}

impl App {
    /// Makes the App, with its key in the file `app.pem` in `folder`, in the format that GitHub hands out.
    pub fn new(folder: &Path, lifetime: TimeDelta) -> App {
        assert!(
            openssl(folder, "genrsa -traditional -out app.pem 2048")
                && openssl(folder, "pkey -in app.pem -out known.pem")
        );
        App { key: folder.join("known.pem"), lifetime, tokens: Vec::new() }
    }

    /// The `[rigs.shop]` key that makes `gt` use the App.
    pub fn setting() -> String {
        format!("app = {{ id = {APP_ID}, key_file = '~/app.pem' }}")
    }

    /// Answers the App's own routes, and refuses any other request that lacks one of its live tokens.
    pub(super) fn answer(&mut self, path: &str, token: &str) -> Option<Answer> {
        let reply = |status, body| Some(Answer { status, headers: Vec::new(), body });
        let is_apps_own = path.ends_with("/installation") || path.starts_with("/app/");
        let is_live = self.tokens.iter().any(|(it, expiry)| it == token && Utc::now() < *expiry);
        match path {
            _ if !is_apps_own && is_live => None,
            _ if !is_apps_own || !self.has_signed(token) => Some(Answer::refusal(401, "Bad credentials")),
            "/app/installations/9/access_tokens" => {
                let issued = (format!("ghs_dummy{}", self.tokens.len()), Utc::now() + self.lifetime);
                self.tokens.push(issued.clone());
                reply(201, json!({ "token": issued.0, "expires_at": issued.1 }))
            }
            _ => reply(200, json!({ "id": 9 })),
        }
    }

    fn has_signed(&self, token: &str) -> bool {
        let Some((message, signature)) = token.rsplit_once('.') else { return false };
        let decode = |part: &str| BASE64_URL_SAFE_NO_PAD.decode(part).unwrap();
        let claims: Value = serde_json::from_slice(&decode(message.split_once('.').unwrap().1)).unwrap();
        let now = Utc::now().timestamp();
        let folder = self.key.parent().unwrap();
        std::fs::write(folder.join("message"), message).unwrap();
        std::fs::write(folder.join("signature"), decode(signature)).unwrap();
        claims["iss"] == APP_ID
            && claims["iat"].as_i64() <= Some(now)
            && (now..=now + 600).contains(&claims["exp"].as_i64().unwrap())
            && openssl(folder, "dgst -sha256 -prverify known.pem -signature signature message")
    }
}

#[test]
fn an_app_merges_with_tokens_that_are_replaced_when_they_age_or_are_revoked() {
    let shop = Workshop::new(Mode::Tmux, &App::setting());
    shop.github.with_app(|app| *app = Some(App::new(&shop.home, TimeDelta::seconds(4))));
    let issued = || shop.github.with_app(|app| app.as_ref().unwrap().tokens.len());
    shop.ok(&["up"]);
    shop.wait_until("a token to be replaced", || issued() >= 2);
    shop.github.with_app(|app| app.as_mut().unwrap().lifetime = TimeDelta::hours(1));
    let before = issued();
    shop.wait_until("a token that lasts", || issued() > before);
    shop.github.with_app(|app| app.as_mut().unwrap().tokens.iter_mut().for_each(|(token, _)| token.clear()));
    shop.assert_merged_once(&[shop.file_issue()]);
    assert_eq!(issued(), before + 2);
    let stored =
        ["gt.db", "gt.db-wal"].map(|file| std::fs::read(shop.root.join(file)).unwrap_or_default()).concat();
    assert!(!String::from_utf8_lossy(&stored).contains("ghs_dummy"));
}

#[test]
fn a_key_that_is_missing_wrong_or_no_key_is_named() {
    let shop = Shop::new(&App::setting());
    let problem = || text(&shop.patrol()["guard"]["reason"]).to_owned();
    assert_has(problem(), "cannot read its key_file");
    shop.github.with_app(|app| *app = Some(App::new(&shop.town.home, TimeDelta::hours(1))));
    assert_eq!(shop.patrol()["guard"]["enabled"], true);
    assert!(openssl(&shop.town.home, "genrsa -out app.pem 2048"));
    assert_has(problem(), "its id and key do not match");
    shop.town.write("../app.pem", "hello");
    assert_has(problem(), "holds no RSA private key");
}
