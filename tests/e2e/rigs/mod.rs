//! Rigs, against a fake GitHub.

mod ci;
#[path = "../../fake_github/mod.rs"]
pub mod fake_github;
mod gate;
mod guard;
mod landing;
mod openapi;
pub mod origin;
mod outages;
mod reports;
pub mod server;
mod token;
mod waiver;
pub mod workers;

use serde_json::Value;

use self::fake_github::{Job, REPO, Repo};
use self::server::Server;
pub use self::server::TOKEN;
use crate::harness::*;

/// A town with the rig `shop`. It goes down before its GitHub does.
pub struct Shop {
    pub town: Town,
    pub github: Server,
}

impl Shop {
    /// `more` continues the rig's table.
    pub fn new(more: &str) -> Shop {
        Shop::in_mode(Mode::Tmux, more)
    }

    pub fn in_mode(mode: Mode, more: &str) -> Shop {
        let mut shop = Shop { town: Town::new(mode, ""), github: Server::start() };
        shop.town.variables.push(("GITHUB_TOKEN".into(), TOKEN.into()));
        shop.configure(more);
        shop
    }

    pub fn configure(&self, more: &str) {
        self.town
            .configure(&format!("[rigs.shop]\nrepo = '{REPO}'\napi_url = '{}'\n{more}", self.github.url));
    }

    /// One cycle by hand. Returns the rig as `gt status` then has it.
    #[track_caller]
    pub fn patrol(&self) -> Value {
        assert_eq!(self.town.json(&["deacon", "patrol", "--once"])["failed_steps"], serde_json::json!([]));
        self.rig()
    }

    pub fn rig(&self) -> Value {
        self.town.json(&["rig", "status", "shop"])
    }

    /// The result of the base's check `test`.
    pub fn base_reports(&self, result: &'static str) {
        self.github.with(|repo| repo.report(&repo.tip("main"), Job::named("test"), result));
    }

    /// A pull request that the gate has nothing against.
    pub fn ready_pull(&self) -> u32 {
        self.github.with(|repo| {
            let number = repo.open_pull();
            pass_checks(repo, number);
            number
        })
    }

    /// The verdict as JSON, with the exit code checked against it.
    #[track_caller]
    pub fn merge(&self, number: u32, flags: &[&str]) -> Value {
        let ran = self.town.gt(&[&["merge", "shop", &number.to_string(), "--json"], flags].concat());
        let verdict: Value = serde_json::from_str(&ran.out).unwrap_or_else(|_| panic!("{}", ran.err));
        assert_eq!(ran.code, Some(i32::from(verdict["allowed"] == false)), "{verdict}");
        verdict
    }

    /// The gate must be closed for one reason, which has these words, and GitHub must not be asked to merge.
    #[track_caller]
    pub fn assert_refused(&self, number: u32, words: &str) {
        let before = self.github.requests("PUT").len();
        let verdict = self.merge(number, &[]);
        assert_eq!(
            (&verdict["merged"], verdict["reasons"].as_array().unwrap().len()),
            (&false.into(), 1),
            "{verdict}"
        );
        assert_has(text(&verdict["reasons"][0]), words);
        assert_eq!(self.github.requests("PUT").len(), before);
    }

    #[track_caller]
    pub fn assert_allowed(&self, number: u32) {
        assert_eq!(self.merge(number, &["--dry-run"])["reasons"], serde_json::json!([]));
    }
}

fn pass_checks(repo: &mut Repo, number: u32) {
    repo.report(&repo.head(number), Job::named("test"), "success");
}
