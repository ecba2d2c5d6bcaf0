//! The chaos test, which injects random faults into a busy town and checks the town from outside. `scripts/chaos` runs
//! it for longer, and docs/reliability.md describes it.

mod checker;
mod faults;
pub mod machine;
mod merges;
mod night;
mod senders;
mod town;

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use fastrand::Rng;

use self::faults::{FAULTS, Undo};
use self::senders::SentMail;
use self::town::ChaosTown;
use crate::harness::size;

const SENDERS: usize = 3;
/// One fault in this many is a long one, which outlasts the timeout of whatever waits for it.
const LONG_ONE_IN: u32 = 12;

/// A guard that tells the background threads to stop when it is dropped, even if the test fails.
struct StopOnDrop<'a>(&'a AtomicBool);

impl Drop for StopOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Ordering::Relaxed);
    }
}

/// Reads a number from an environment variable.
fn number_from_env(name: &str, default: u64) -> u64 {
    std::env::var(name)
        .map_or(default, |value| value.parse().unwrap_or_else(|_| panic!("{name} is no number")))
}

#[test]
fn nothing_is_lost_under_chaos() {
    let seed = number_from_env("CHAOS_SEED", 1);
    // A round injects each kind of fault once and is always finished, so asking for one fault gives one round.
    let wanted = number_from_env("CHAOS_FAULTS", size(1, 2 * FAULTS.len() as u64));
    println!("seed {seed}, at least {wanted} faults");
    let mut random = Rng::with_seed(seed);
    let town = &ChaosTown::new();
    let sent_mail = &SentMail::default();
    let is_over = &AtomicBool::new(false);
    let mut injected = BTreeMap::new();
    std::thread::scope(|scope| {
        let _stop_on_drop = StopOnDrop(is_over);
        scope.spawn(|| town.keep_daemon(is_over));
        checker::await_health(town);
        for sender in 0..SENDERS {
            scope.spawn(move || sent_mail.keep_sending(town, sender, is_over));
        }
        while injected.values().sum::<u64>() < wanted {
            town.begin_round();
            inject_round(town, &mut random, &mut injected);
            checker::await_health(town);
            sent_mail.check(town);
        }
        merges::await_every_mergeable_issue(town);
    });
    let mails = sent_mail.check(town);
    let handoffs = checker::handoffs(town).len();
    let merges = town.github.requests("PUT").iter().filter(|merge| merge.status == 200).count();
    checker::take_down(town);
    println!("{injected:#?}");
    let total: u64 = injected.values().sum();
    println!("{total} faults, {mails} acknowledged mails, {handoffs} handoffs, {merges} merges");
    assert!(mails > 0 && handoffs > 0 && merges > 0, "the town was not busy");
}

/// Injects each kind of fault once, in a random order, and counts those that found a target. A lasting fault overlaps
/// with the next ones.
fn inject_round(town: &ChaosTown, random: &mut Rng, injected: &mut BTreeMap<&str, u64>) {
    let mut remaining = FAULTS;
    let mut lasting = Vec::<(Instant, Undo)>::new();
    random.shuffle(&mut remaining);
    let mut remaining = remaining.iter().peekable();
    while remaining.peek().is_some() || !lasting.is_empty() {
        if let Some(fault) = remaining.next() {
            let is_long = random.u32(..LONG_ONE_IN) == 0;
            let length = Duration::from_millis(if is_long { fault.long_ms } else { random.u64(50..1200) });
            let active = (fault.inject)(town, &mut random.fork());
            let what = active.as_ref().map_or("found no target", |active| &active.what);
            println!("{} {}: {what}", chrono::Utc::now().format("%T%.3f"), fault.name);
            *injected.entry(fault.name).or_default() += u64::from(active.is_some());
            lasting.extend(active.and_then(|active| Some((Instant::now() + length, active.undo?))));
        }
        std::thread::sleep(Duration::from_millis(if remaining.peek().is_some() {
            random.u64(..300)
        } else {
            50
        }));
        lasting.extract_if(.., |(until, _)| *until <= Instant::now()).for_each(|(_, undo)| undo());
    }
}
