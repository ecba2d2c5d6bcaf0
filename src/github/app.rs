//! Tokens for a GitHub App. The App's private key signs a request for an installation token, which lasts an hour and is
//! replaced halfway through.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::{Mutex, PoisonError};

use anyhow::{Context as _, Result, anyhow};
use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use chrono::{DateTime, TimeDelta, Utc};
use http::Method;
use ring::signature::{RSA_PKCS1_SHA256, RsaKeyPair};
use rustls::pki_types::PrivateKeyDer;
use rustls::pki_types::pem::PemObject;
use serde::Deserialize;
use serde_json::json;

use super::GitHub;
use super::checks::ObjectId;
use super::connection::HttpTransport;
use super::token::Token;
use crate::store::Store;

/// The longest that a token is used, whatever GitHub says about its expiry.
const LONGEST_USE: TimeDelta = TimeDelta::minutes(30);

/// This process's installation tokens, by `App::identity`. They are never written to disk.
static TOKENS: Mutex<BTreeMap<String, IssuedToken>> = Mutex::new(BTreeMap::new());

struct IssuedToken {
    token: Token,
    /// The time by the wall clock, since a token also ages while the machine sleeps.
    replace_at: DateTime<Utc>,
}

/// A GitHub App that is installed on a repository.
pub struct App<'a> {
    /// The App's id or client id.
    pub id: String,
    /// The PEM file with the App's private key.
    pub key_file: &'a Path,
    pub api_url: &'a str,
    /// The repository, as `owner/name`.
    pub repo: &'a str,
}

#[derive(Deserialize)]
struct AccessToken {
    token: String,
    expires_at: DateTime<Utc>,
}

impl App<'_> {
    /// Returns a token for the repository. A new one is requested if the last is old or GitHub has rejected it.
    pub fn token(&self, store: &Store) -> Result<Token> {
        let tokens = || TOKENS.lock().unwrap_or_else(PoisonError::into_inner);
        let is_usable = |it: &&IssuedToken| Utc::now() < it.replace_at && !it.token.was_rejected();
        if let Some(issued) = tokens().get(&self.identity()).filter(is_usable) {
            return Ok(issued.token.clone());
        }
        let issued =
            self.request_token(store).with_context(|| format!("the GitHub App {} has no token", self.id))?;
        let token = issued.token.clone();
        tokens().insert(self.identity(), issued);
        Ok(token)
    }

    fn identity(&self) -> String {
        format!("app {} {} {} {}", self.id, self.key_file.display(), self.api_url, self.repo)
    }

    fn request_token(&self, store: &Store) -> Result<IssuedToken> {
        let signed = Token::renewable(self.signed_claim()?, format!("key of {}", self.identity()));
        let github =
            GitHub::new(Box::new(HttpTransport::open(self.api_url, Some(signed))?), store, self.repo);
        let installation = github.get::<ObjectId>("/installation").map_err(|error| match error {
            super::Error::Refused { status: 404, .. } => {
                anyhow::Error::from(error).context(format!("it is not installed on {}", self.repo))
            }
            super::Error::Refused { status: 401, .. } => {
                anyhow!("its id and key do not match, or this machine's clock is wrong: {error}")
            }
            error => error.into(),
        })?;
        let path = format!("/app/installations/{}/access_tokens", installation.id);
        let AccessToken { token, expires_at } = github.write_at(Method::POST, &path, &json!({}))?;
        let now = Utc::now();
        Ok(IssuedToken {
            token: Token::renewable(token, self.identity()),
            replace_at: now + LONGEST_USE.min((expires_at - now) / 2),
        })
    }

    /// Makes the JSON Web Token by which GitHub recognises the App. GitHub accepts one that lasts up to ten minutes,
    /// and this one starts a minute ago, in case the clocks differ.
    fn signed_claim(&self) -> Result<String> {
        let key = self.read_key()?;
        let now = Utc::now().timestamp();
        let issuer = self.id.parse::<u64>().map_or(json!(self.id), |number| json!(number));
        let parts = [
            json!({ "alg": "RS256", "typ": "JWT" }),
            json!({ "iat": now - 60, "exp": now + 480, "iss": issuer }),
        ];
        let message = parts.map(|part| BASE64_URL_SAFE_NO_PAD.encode(part.to_string())).join(".");
        let mut signature = vec![0; key.public().modulus_len()];
        key.sign(&RSA_PKCS1_SHA256, &ring::rand::SystemRandom::new(), message.as_bytes(), &mut signature)
            .map_err(|_| anyhow!("its key cannot sign"))?;
        Ok(format!("{message}.{}", BASE64_URL_SAFE_NO_PAD.encode(signature)))
    }

    fn read_key(&self) -> Result<RsaKeyPair> {
        let file = self.key_file.display();
        let pem = std::fs::read(self.key_file).with_context(|| format!("cannot read its key_file {file}"))?;
        let key = match PrivateKeyDer::from_pem_slice(&pem) {
            Ok(PrivateKeyDer::Pkcs1(key)) => RsaKeyPair::from_der(key.secret_pkcs1_der()).ok(),
            Ok(PrivateKeyDer::Pkcs8(key)) => RsaKeyPair::from_pkcs8(key.secret_pkcs8_der()).ok(),
            Ok(_) | Err(_) => None,
        };
        key.with_context(|| {
            format!("{file} holds no RSA private key; use the .pem file that GitHub generates")
        })
    }
}
