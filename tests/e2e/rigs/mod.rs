//! Tests of rigs, against a fake GitHub.

pub mod app;
mod ci;
#[path = "../../fake_github/mod.rs"]
pub mod fake_github;
mod gate;
mod guard;
mod landing;
mod openapi;
pub mod origin;
mod outages;
mod proxy;
mod refinery;
mod reports;
pub mod server;
mod token;
mod waiver;
mod witness;
pub mod workers;

use serde_json::Value;

use self::fake_github::{Job, REPO, Repo};
use self::server::Server;
pub use self::server::TOKEN;
use crate::harness::*;

/// A town with one rig, named `shop`, and its fake GitHub. The town is the first field, so that it goes down before
/// GitHub does.
pub struct Shop {
    pub town: Town,
    pub github: Server,
}

impl Shop {
    /// Creates the town, and does not start it. `more` is appended to the rig's table.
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

    /// Runs one patrol cycle, in which no step may fail, and returns the rig's status afterwards.
    #[track_caller]
    pub fn patrol(&self) -> Value {
        assert_eq!(self.town.json(&["deacon", "patrol", "--once"])["failed_steps"], serde_json::json!([]));
        self.rig()
    }

    /// Returns the output of `gt rig status`.
    pub fn rig(&self) -> Value {
        self.town.json(&["rig", "status", "shop"])
    }

    /// Reports a result of the check `test` on the base's latest commit.
    pub fn report_base_check(&self, result: &'static str) {
        self.github.with(|repo| repo.report(&repo.tip("main"), Job::named("test"), result));
    }

    /// Opens a pull request that meets all the gate's rules, and returns its number.
    pub fn ready_pull(&self) -> u32 {
        self.github.with(|repo| {
            let number = repo.open_pull();
            pass_checks(repo, number);
            number
        })
    }

    /// Runs `gt merge`, and returns its verdict. Asserts that the exit code agrees with the verdict.
    #[track_caller]
    pub fn merge(&self, number: u32, flags: &[&str]) -> Value {
        let output = self.town.gt(&[&["merge", "shop", &number.to_string(), "--json"], flags].concat());
        let verdict: Value = serde_json::from_str(&output.out).unwrap_or_else(|_| panic!("{}", output.err));
        assert_eq!(output.code, Some(i32::from(verdict["allowed"] == false)), "{verdict}");
        verdict
    }

    /// Asserts that the gate refuses the merge for exactly one reason, which contains `words`, and that GitHub is not
    /// asked to merge.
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

    /// Asserts, with a dry run, that the gate would allow the merge.
    #[track_caller]
    pub fn assert_allowed(&self, number: u32) {
        assert_eq!(self.merge(number, &["--dry-run"])["reasons"], serde_json::json!([]));
    }
}

fn pass_checks(repo: &mut Repo, number: u32) {
    repo.report(&repo.head(number), Job::named("test"), "success");
}
