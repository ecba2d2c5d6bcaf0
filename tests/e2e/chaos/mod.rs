//! Random faults in a busy town, judged from outside it. `scripts/chaos` runs it at length.

mod checker;
mod faults;
mod machine;
mod merges;
mod senders;
mod stage;

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use fastrand::Rng;

use self::faults::{FAULTS, Mend};
use self::senders::Letters;
use self::stage::Stage;
use crate::harness::size;

const SENDERS: usize = 3;
/// One fault in this many outlasts the deadline of whatever waits for it.
const LONG_ONE_IN: u32 = 12;

/// Stops the threads beside the test, even when it fails.
struct Over<'a>(&'a AtomicBool);

impl Drop for Over<'_> {
    fn drop(&mut self) {
        self.0.store(true, Ordering::Relaxed);
    }
}

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name)
        .map_or(default, |value| value.parse().unwrap_or_else(|_| panic!("{name} is no number")))
}

#[test]
fn nothing_is_lost_under_chaos() {
    let seed = setting("CHAOS_SEED", 1);
    // A storm deals each kind of fault once and is always finished, so asking for one fault gives one storm.
    let wanted = setting("CHAOS_FAULTS", size(1, 2 * FAULTS.len() as u64));
    println!("seed {seed}, at least {wanted} faults");
    let mut random = Rng::with_seed(seed);
    let stage = &Stage::set();
    let letters = &Letters::default();
    let is_over = &AtomicBool::new(false);
    let mut landed = BTreeMap::new();
    std::thread::scope(|scope| {
        let _over = Over(is_over);
        scope.spawn(|| stage.keep_daemon(is_over));
        checker::await_health(stage);
        for sender in 0..SENDERS {
            scope.spawn(move || letters.keep_sending(stage, sender, is_over));
        }
        while landed.values().sum::<u64>() < wanted {
            stage.begin_round();
            storm(stage, &mut random, &mut landed);
            checker::await_health(stage);
            letters.check(stage);
        }
        merges::await_every_sound_issue(stage);
    });
    let mails = letters.check(stage);
    let handoffs = checker::handoffs(stage).len();
    let merges = stage.github.requests("PUT").iter().filter(|merge| merge.status == 200).count();
    checker::take_down(stage);
    println!("{landed:#?}");
    let total: u64 = landed.values().sum();
    println!("{total} faults, {mails} acknowledged mails, {handoffs} handoffs, {merges} merges");
    assert!(mails > 0 && handoffs > 0 && merges > 0, "the town was not busy");
}

/// Each kind of fault once, in any order. Those that last overlap with the next ones.
fn storm(stage: &Stage, random: &mut Rng, landed: &mut BTreeMap<&str, u64>) {
    let mut deck = FAULTS;
    let mut lasting = Vec::<(Instant, Mend)>::new();
    random.shuffle(&mut deck);
    let mut deck = deck.iter().peekable();
    while deck.peek().is_some() || !lasting.is_empty() {
        if let Some(fault) = deck.next() {
            let is_long = random.u32(..LONG_ONE_IN) == 0;
            let length = Duration::from_millis(if is_long { fault.long_ms } else { random.u64(50..1200) });
            let struck = (fault.strike)(stage, &mut random.fork());
            let what = struck.as_ref().map_or("found no target", |struck| &struck.what);
            println!("{} {}: {what}", chrono::Utc::now().format("%T%.3f"), fault.name);
            *landed.entry(fault.name).or_default() += u64::from(struck.is_some());
            lasting.extend(struck.and_then(|struck| Some((Instant::now() + length, struck.mend?))));
        }
        std::thread::sleep(Duration::from_millis(if deck.peek().is_some() { random.u64(..300) } else { 50 }));
        lasting.extract_if(.., |(until, _)| *until <= Instant::now()).for_each(|(_, mend)| mend());
    }
}
