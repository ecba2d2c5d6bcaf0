//! Tests of counting requests in transcripts, and of budgets over those counts.

use std::fs;
use std::io::Write;
use std::path::{Path, PathBuf};

use chrono::{DateTime, TimeDelta, Utc};
use serde_json::{Value, json};

use super::budget::{self, alerts};
use super::{allowance, count, spend};
use crate::context::Context;
use crate::store::usage::{Tokens, UsageQuery};
use crate::store::usage_files::UsageFile;
use crate::town::Town;

/// A town whose agent `a` began its run an hour ago.
struct Books {
    context: Context,
    folder: tempfile::TempDir,
}

impl Books {
    fn new(config: &str) -> Books {
        let folder = tempfile::tempdir().unwrap();
        fs::write(folder.path().join("town.toml"), config).unwrap();
        Books { context: Context::open(Town::open(folder.path()).unwrap()).unwrap(), folder }
    }

    /// Appends lines to a file below the CLI's home, and returns its path.
    fn append(&self, name: &str, lines: &[Value]) -> PathBuf {
        let path = self.folder.path().join("home").join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        let mut file = fs::OpenOptions::new().create(true).append(true).open(&path).unwrap();
        lines.iter().for_each(|line| writeln!(file, "{line}").unwrap());
        path
    }

    fn follow(&self, runtime: &str, path: &Path) {
        self.context
            .store
            .add_usage_file(&UsageFile::of_conversation("a", runtime, path.into(), ago(60)))
            .unwrap();
    }

    /// Counts what is new, and returns the number of requests and their tokens.
    fn counted(&self) -> (u64, Tokens) {
        count::catch_up(&self.context, "a").unwrap();
        let spent = spend::of_agent(&self.context, "a").unwrap();
        (spent.requests, spent.tokens)
    }
}

fn ago(minutes: i64) -> DateTime<Utc> {
    Utc::now() - TimeDelta::minutes(minutes)
}

fn claude(id: &str, minutes_ago: i64, output: u64) -> Value {
    let usage = json!({
        "input_tokens": 1, "output_tokens": output, "cache_read_input_tokens": 100, "cache_creation_input_tokens": 30,
        "cache_creation": { "ephemeral_1h_input_tokens": 20 },
    });
    json!({ "type": "assistant", "timestamp": ago(minutes_ago), "message": { "id": id, "model": "claude-opus-5", "usage": usage } })
}

fn codex(id: &str) -> Value {
    let usage = json!({ "input_tokens": 800, "cached_input_tokens": 700, "output_tokens": 10, "reasoning_output_tokens": 4 });
    json!({ "type": "token_usage_record", "timestamp": ago(0), "payload": { "response_id": id, "model": "gpt-5", "usage": usage } })
}

#[test]
fn claudes_repeated_lines_count_once_at_their_largest_with_its_subagents() {
    let books = Books::new("");
    let path = books.append("projects/p/s.jsonl", &[claude("old", 90, 5), claude("one", 5, 2)]);
    books.follow("claude", &path);
    assert_eq!(books.counted().0, 1);
    let mut error = claude("error", 0, 0);
    error["message"]["usage"] = json!({ "input_tokens": 0 });
    let quoted = json!({ "type": "user", "message": claude("quoted", 0, 9)["message"] });
    books.append(
        "projects/p/s.jsonl",
        &[claude("one", 5, 50), claude("one", 5, 3), error, quoted, "input_tokens".into()],
    );
    books.append("projects/p/s/subagents/agent-1.jsonl", &[claude("two", 1, 7)]);
    books.append("projects/p/other/subagents/agent-2.jsonl", &[claude("foreign", 1, 7)]);
    let expected = Tokens { input: 2, output: 57, cache_read: 200, cache_write: 60, cache_write_1h: 40 };
    assert_eq!(books.counted(), (2, expected));
}

#[test]
fn codexs_subagents_are_found_at_any_depth_and_their_replayed_lines_count_once() {
    let books = Books::new("");
    let starts = |id| json!({ "payload": { "item": { "type": "SubAgentActivity", "kind": "started", "agent_thread_id": id } } });
    let limit = json!({ "used_percent": 42.0, "window_minutes": 300, "resets_at": ago(-60).timestamp() });
    let repeat = json!({ "payload": { "info": codex("x")["payload"], "rate_limits": { "primary": limit, "secondary": null } } });
    books.follow(
        "codex",
        &books.append("sessions/y/m/d/rollout-t-main.jsonl", &[codex("one"), repeat, starts("child")]),
    );
    assert_eq!(books.counted().0, 1);
    books.append("sessions/y/m/e/rollout-t-child.jsonl", &[codex("one"), codex("two"), starts("grandchild")]);
    books.append("sessions/y/m/e/rollout-t-grandchild.jsonl", &[codex("three")]);
    books.append("sessions/y/m/e/rollout-t-foreign.jsonl", &[codex("four")]);
    assert_eq!(
        books.counted(),
        (3, Tokens { input: 300, output: 30, cache_read: 2100, ..Tokens::default() })
    );
    let allowances = allowance::current(&books.context.store).unwrap();
    assert!(
        allowances.len() == 1
            && allowances[0].to_string().starts_with("codex has used 42% of its allowance for 5h")
    );
}

#[test]
fn geminis_thoughts_are_output_and_its_subagents_are_found_by_the_session() {
    let books = Books::new("");
    let tokens = json!({ "input": 800, "cached": 700, "output": 10, "thoughts": 5 });
    let reply = |id| json!({ "type": "gemini", "id": id, "timestamp": ago(0), "tokens": tokens });
    let lines = [json!({ "sessionId": "s1" }), reply("one"), reply("one")];
    books.follow("gemini", &books.append(".gemini/tmp/p/chats/session-1.jsonl", &lines));
    books.append(".gemini/tmp/p/chats/s1/helper.jsonl", &[reply("two")]);
    assert_eq!(
        books.counted(),
        (2, Tokens { input: 200, output: 30, cache_read: 1400, ..Tokens::default() })
    );
    assert_eq!(spend::of_agent(&books.context, "a").unwrap().usd(), None);
}

#[test]
fn a_deleted_rewritten_or_half_written_transcript_loses_and_doubles_nothing() {
    let books = Books::new("");
    let name = "projects/p/s.jsonl";
    let path = books.append(name, &[claude("one", 9, 1)]);
    books.follow("claude", &path);
    let (start, end) =
        (claude("two", 8, 1).to_string()[..40].to_owned(), claude("two", 8, 1).to_string()[40..].to_owned());
    let append = |text: &str| {
        fs::OpenOptions::new().append(true).open(&path).unwrap().write_all(text.as_bytes()).unwrap()
    };
    append(&start);
    assert_eq!(books.counted().0, 1);
    append(&format!("{end}\n"));
    assert_eq!(books.counted().0, 2);
    fs::remove_file(&path).unwrap();
    assert_eq!(books.counted().0, 2);
    books.append(name, &[claude("three", 7, 1), claude("two", 8, 1), claude("four", 6, 1)]);
    assert_eq!(books.counted().0, 4);
    count::finish(&books.context, "a").unwrap();
    books.append(name, &[claude("the user's own", 0, 1)]);
    assert_eq!(books.counted().0, 4);
}

#[test]
fn a_large_backlog_is_counted_whole_after_a_large_past() {
    let books = Books::new("");
    let padded = |number: i64, minutes_ago| {
        let mut line = claude(&number.to_string(), minutes_ago, 1);
        line["padding"] = "x".repeat(100_000).into();
        line
    };
    let lines = Vec::from_iter((0..200).map(|number| padded(number, if number < 110 { 600 } else { 5 })));
    books.follow("claude", &books.append("projects/p/s.jsonl", &lines));
    assert_eq!(books.counted().0, 90);
}

#[test]
fn a_period_starts_within_an_hour() {
    let books = Books::new("");
    let lines = [50, 40, 30, 20, 10].map(|minutes| claude(&minutes.to_string(), minutes, 1));
    books.follow("claude", &books.append("projects/p/s.jsonl", &lines));
    books.counted();
    for (minutes, requests) in [(55, 5), (45, 4), (35, 3), (25, 2), (15, 1), (5, 0)] {
        let query = UsageQuery { since: Some(ago(minutes)), ..UsageQuery::default() };
        assert_eq!(spend::total(&books.context, query).unwrap().requests, requests, "{minutes}");
    }
}

#[test]
fn a_budget_counts_its_window_and_applies_a_new_limit_at_once() {
    let agents = |budget: &str| {
        format!("[agents.a]\nruntime = 'claude'\nbudget = {budget}\n[agents.b]\nruntime = 'claude'\n")
    };
    let mut books = Books::new("");
    // Each request has 1,000 tokens.
    books.follow(
        "claude",
        &books.append("projects/p/s.jsonl", &[claude("one", 40, 869), claude("two", 5, 869)]),
    );
    books.counted();
    let cases = [
        (agents("{ tokens = 2001 }"), [false, false]),
        (agents("{ tokens = 2000 }"), [true, false]),
        (agents("{ tokens = 2000, per = '30m' }"), [false, false]),
        (agents("{ tokens = 9000, usd = 0.04 }"), [true, false]),
        (agents("{ usd = 0.04 }") + "[prices.claude-opus-5]\ninput = 1\noutput = 1\n", [false, false]),
        (agents("{ usd = 9 }") + "[budget]\ntokens = 1500\n", [true, true]),
        (agents("{ usd = 0, per = '1s' }"), [true, false]),
    ];
    for (config, expected) in cases {
        fs::write(books.folder.path().join("town.toml"), &config).unwrap();
        books.context = books.context.refreshed().unwrap();
        assert_eq!(books.context.config.problem, None);
        assert_eq!(
            ["a", "b"].map(|it| budget::why_stopped(&books.context, it).unwrap().is_some()),
            expected,
            "{config}"
        );
    }
}

#[test]
fn a_review_reads_the_counts_only_after_the_one_before_it_is_over() {
    let books = Books::new("[budget]\ntokens = 10_000\n");
    let _daemon = books.context.town.daemon_pipe().listen().unwrap();
    books.follow("claude", &books.append("projects/p/s.jsonl", &[claude("1", 0, 8500)]));
    let patrol = Context::open(Town::open(books.folder.path()).unwrap()).unwrap();
    let earlier_review = books.context.town.try_lock("budgets.review", Default::default()).unwrap();
    let review = std::thread::spawn(move || alerts::review_all(&patrol).unwrap());
    books.counted();
    drop(earlier_review);
    review.join().unwrap();
    assert_eq!(books.context.store.escalations(true).unwrap().len(), 1);
}

#[test]
fn each_stage_of_a_budget_and_each_unpriced_model_is_told_once() {
    let books = Books::new("[budget]\ntokens = 10_000\nusd = 100\n");
    // A listener stands in for the daemon, which would send the alerts.
    let _daemon = books.context.town.daemon_pipe().listen().unwrap();
    books.follow("claude", &books.append("projects/p/s.jsonl", &[]));
    for number in 0..12 {
        let mut line = claude(&number.to_string(), 0, 869);
        line["message"]["model"] = "local".into();
        books.append("projects/p/s.jsonl", &[line]);
        budget::count_and_review(&books.context, "a").unwrap();
        alerts::review_all(&books.context).unwrap();
    }
    let mut alerts = books.context.store.escalations(true).unwrap();
    alerts.sort_by_key(|alert| alert.id);
    assert_eq!(
        Vec::from_iter(alerts.iter().map(|alert| (alert.content.title.as_str(), alert.status.as_str()))),
        [
            ("the model local is unpriced, so the budget of the town cannot count it", "open"),
            ("the town has used 80% of its budget", "closed"),
            ("the town has used up its budget (10k of 10k tokens in the last 24h)", "open"),
        ]
    );
}
