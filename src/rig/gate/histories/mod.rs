//! A randomised test of the real client and gate against a fake GitHub: no merge may break a rule.
//!
//! A *history* is a seeded series of changes to the repository, faults and merge attempts. A failure names its seed.

#[path = "../../../../tests/fake_github/mod.rs"]
mod fake_github;
mod oracle;
mod world;

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::rc::Rc;
use std::sync::Arc;

use self::world::{Crash, World, WorldTransport};
use super::{MergeAttempt, Waiver};
use crate::context::Context;
use crate::github::GitHub;
use crate::rig::guard::Guard;
use crate::rig::health::CiHealth;
use crate::rig::{Rig, ci};
use crate::store::Store;
use crate::test_size;
use crate::town::Town;
use crate::town::config::Config;

const THREADS: u64 = 2;
const ATTEMPTS_IN_A_HISTORY: usize = 3;

/// How often each notable situation occurred, by its description.
type Totals = BTreeMap<String, u32>;

fn histories() -> u64 {
    test_size::pick(2_000, 10_000)
}

#[test]
fn no_history_has_a_merge_that_breaks_a_rule() {
    let threads = Vec::from_iter((0..THREADS).map(|first| std::thread::spawn(move || play_share(first))));
    let mut totals = Totals::new();
    for (what, count) in threads.into_iter().flat_map(|thread| thread.join().unwrap()) {
        *totals.entry(what).or_default() += count;
    }
    println!("{totals:#?}");
    // These counts rule out a gate that never opens, and histories that never put a rule to the test.
    assert!(totals["merged"] > histories() as u32 / 2);
    let situations = [
        "crashed",
        "merged after an unclear reply",
        "merged under a waiver",
        "tried beside a late merge",
        "enqueued",
    ];
    for what in oracle::RULES.iter().map(|rule| format!("only {rule}")).chain(situations.map(String::from)) {
        assert!(
            totals.get(&what).is_some_and(|count| u64::from(*count) >= histories() / 500),
            "too few of: {what}"
        );
    }
}

/// Plays one thread's share of the histories, starting with the seed `first`.
fn play_share(first: u64) -> Totals {
    let folder = tempfile::tempdir().unwrap();
    let town = Town::create(folder.path()).unwrap().town;
    // While something listens on this pipe, alerts are left for the daemon to send.
    let _daemon = town.daemon_pipe().listen().unwrap();
    let configs = ["", "own_gate = true\nrequired_checks = ['test']"].map(|keys| {
        let source = format!("[rigs.shop]\nrepo = '{}'\n{keys}", fake_github::REPO);
        std::fs::write(town.config_file(), source).unwrap();
        Arc::new(Config::read(&town).unwrap())
    });
    let mut totals = Totals::new();
    for seed in (first..histories()).step_by(THREADS as usize) {
        let world = Rc::new(RefCell::new(World::new(seed, town.clone())));
        let config = configs[usize::from(world.borrow().has_own_gate)].clone();
        let context = Context::of(town.clone(), config, Store::in_memory());
        for _ in 0..ATTEMPTS_IN_A_HISTORY {
            play_round(&context, &world);
        }
        world.borrow().happened.iter().for_each(|what| *totals.entry(what.clone()).or_default() += 1);
    }
    totals
}

/// Plays one merge attempt. Each round has a new client, as after a restart, so only the store carries over.
fn play_round(context: &Context, world: &Rc<RefCell<World>>) {
    let rig = Rig::find(&context.config, "shop").unwrap();
    let github = GitHub::new(Box::new(WorldTransport(world.clone())), &context.store, rig.repo());
    let number = world.borrow_mut().prepare_next_pull();
    if world.borrow_mut().patrol_runs() {
        Guard::read(rig, &github).store_and_alert(context, rig).unwrap();
        ci::sample(context, rig, &github, "main").unwrap();
        let was_sampled = CiHealth::stored(context, rig, "main").unwrap().error.is_none();
        world.borrow_mut().after_patrol(was_sampled);
    }
    let waiver =
        world.borrow_mut().begin_attempt(number).map(|head| Waiver { head, user: "u".into(), reason: None });
    let attempt = MergeAttempt {
        context,
        rig,
        github: &github,
        number,
        head: None,
        by: "test",
        is_unattended: false,
        hold: None,
        waiver: waiver.as_ref(),
    };
    let claims_merge = match catch_unwind(AssertUnwindSafe(|| attempt.merge().unwrap())) {
        Ok(verdict) => {
            assert_eq!(verdict.merged || verdict.enqueued, verdict.reasons.is_empty(), "{verdict:?}");
            Some(verdict.merged)
        }
        Err(panic) if panic.is::<Crash>() => None,
        Err(panic) => std::panic::resume_unwind(panic),
    };
    world.borrow_mut().end_attempt(claims_merge);
}
