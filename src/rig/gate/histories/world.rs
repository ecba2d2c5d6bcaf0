//! The simulation behind one random history: what people and CI do, and which requests to GitHub go wrong.

use std::cell::RefCell;
use std::collections::{BTreeSet, HashMap};
use std::rc::Rc;
use std::time::Duration;

use fastrand::Rng;
use serde_json::Value;

use super::fake_github::{ACTIONS, Answer, History, Job, Repo, Rules, Ruleset};
use super::oracle;
use crate::github::{ApiReply, ApiRequest, Transport};
use crate::os::clock;
use crate::town::Town;
use crate::town::pause::PauseScope;

/// The number of requests in a successful attempt. The last of them is the merge.
const REQUESTS_IN_AN_ATTEMPT: usize = 14;

/// The panic payload that simulates `kill -9`.
pub struct Crash;

/// A fault that is injected into one request.
#[derive(Clone, Copy, Debug, PartialEq)]
enum InjectedFault {
    /// Somebody changes something between two requests.
    Race,
    /// GitHub refuses the request with this status.
    Answered(u16),
    /// The reply is not JSON.
    Garbled,
    /// GitHub carries out the request, but its reply is lost.
    ReplyLost,
    /// GitHub sends no reply, and carries out the merge later.
    LandsLate,
    /// `gt` dies before GitHub gets the request.
    CrashBefore,
    /// `gt` dies after GitHub has carried out the request.
    CrashAfter,
}

/// The fake repository and the town in one history, with what the oracle needs to judge a merge.
pub struct World {
    pub repo: Repo,
    pub has_own_gate: bool,
    pub is_paused: bool,
    /// Whether the patrol's last sample that was either red or green was red.
    pub was_last_seen_red: bool,
    /// The commit for which the current attempt has a waiver.
    pub waived_head: Option<String>,
    /// The notable situations so far, which the test counts.
    pub happened: Vec<String>,
    seed: u64,
    rng: Rng,
    town: Town,
    /// The pull request of the current attempt.
    number: u32,
    /// The fault that is planned for this attempt, and the number of requests that go before it.
    fault: Option<(usize, InjectedFault)>,
    /// The rules that have been broken at every instant of this attempt, by head commit. The gate cannot be blamed for
    /// a rule that held when it checked.
    always_broken: HashMap<String, BTreeSet<String>>,
    /// A merge that GitHub has accepted and not yet carried out.
    late_merge: Option<(u32, String, Value)>,
    had_unclear_reply: bool,
}

/// Whether a merge request to this path goes to the merge queue.
fn is_enqueue(path: &str) -> bool {
    path.ends_with("/merge-async")
}

/// An in-memory commit graph.
#[derive(Default)]
struct Commits {
    tips: HashMap<String, String>,
    /// The ancestors of each commit, including the commit itself.
    ancestors: HashMap<String, BTreeSet<String>>,
}

impl History for Commits {
    fn tip(&self, branch: &str) -> Option<String> {
        self.tips.get(branch).cloned()
    }

    fn commit(&mut self, branch: &str, others: &[String]) -> String {
        let sha = format!("c{}", self.ancestors.len());
        let parents = self.tips.get(branch).into_iter().chain(others);
        let ancestors =
            parents.flat_map(|parent| self.ancestors[parent].clone()).chain([sha.clone()]).collect();
        self.ancestors.insert(sha.clone(), ancestors);
        self.tips.insert(branch.into(), sha.clone());
        sha
    }

    fn distance(&self, from: &str, to: &str) -> Option<usize> {
        Some(self.ancestors.get(from)?.difference(self.ancestors.get(to)?).count())
    }
}

impl World {
    pub fn new(seed: u64, town: Town) -> World {
        let mut rng = Rng::with_seed(seed);
        let mut repo = Repo::new(Box::<Commits>::default());
        let first = repo.tip("main");
        repo.history.commit("other", &[first]);
        let has_own_gate = rng.u8(..5) == 0;
        repo.is_on_free_plan = has_own_gate && rng.bool();
        repo.bypasses_rules = rng.u8(..5) > 0;
        repo.may_read_actions = rng.u8(..5) > 0;
        if rng.bool() {
            repo.rulesets.push(Ruleset {
                branch: "main".into(),
                rules: Rules::strict_with("test"),
                ..Ruleset::default()
            });
            repo.classic = repo.classic.take().filter(|_| rng.bool());
        }
        repo.open_pull();
        repo.open_pull();
        town.clear_pause(PauseScope::Town).unwrap();
        World {
            repo,
            has_own_gate,
            is_paused: false,
            was_last_seen_red: false,
            waived_head: None,
            happened: Vec::new(),
            seed,
            rng,
            town,
            number: 1,
            fault: None,
            always_broken: HashMap::new(),
            late_merge: None,
            had_unclear_reply: false,
        }
    }

    /// Picks the pull request for the next attempt, and returns its number. It usually makes that pull request ready to
    /// merge first, because only then does a single broken rule decide the outcome.
    pub fn prepare_next_pull(&mut self) -> u32 {
        if self.rng.bool() {
            if let Some((_, path, body)) = self.late_merge.take() {
                self.repo.answer("PUT", &path, None, &body);
            }
            clock::sleep(Duration::from_secs(90));
        }
        self.number = self.rng.u32(1..=self.repo.pulls.len() as u32);
        if self.repo.pull(self.number).is_closed && self.rng.u8(..8) > 0 {
            self.number = self.repo.open_pull();
        }
        if !self.repo.pull(self.number).is_closed && self.rng.u8(..8) > 0 {
            self.repo.update_branch(self.number);
            let head = self.repo.head(self.number);
            ["test", "lint"]
                .into_iter()
                .for_each(|name| self.repo.report(&head, Job::named(name), "success"));
        }
        self.make_random_changes_up_to(2);
        self.number
    }

    /// Decides at random whether the patrol runs before this attempt.
    pub fn patrol_runs(&mut self) -> bool {
        self.rng.u8(..4) == 0
    }

    /// Records what the patrol's sample saw, and may then make one random change.
    pub fn after_patrol(&mut self, was_sampled: bool) {
        if was_sampled {
            self.was_last_seen_red = oracle::base_is_red(&self.repo).unwrap_or(self.was_last_seen_red);
        }
        self.make_random_changes_up_to(1);
    }

    /// Plans the attempt's fault. Returns the commit for which a person has waived a red base, if any, which need not
    /// be the current head.
    pub fn begin_attempt(&mut self, number: u32) -> Option<String> {
        use InjectedFault::*;
        let faults = [Race, Race, Race, Answered(500), Answered(403), Answered(404), Answered(429), Garbled];
        let at_the_merge = [Race, Answered(502), ReplyLost, LandsLate, CrashBefore, CrashAfter];
        self.fault = match self.rng.u8(..10) {
            0..3 => Some((self.rng.usize(..REQUESTS_IN_AN_ATTEMPT), self.pick(&faults))),
            3..5 => Some((usize::MAX, self.pick(&at_the_merge))),
            _ => None,
        };
        let head = self.repo.head(number);
        self.waived_head =
            [Some(head.clone()), Some("c0".into())].get(self.rng.usize(..10)).cloned().flatten();
        let broken = oracle::broken_rules(self, number, &head);
        let mut kinds = BTreeSet::from_iter(broken.iter().filter_map(|rule| rule.split(' ').next()));
        if kinds.len() == 1 {
            self.happened.extend(kinds.pop_first().map(|kind| format!("only {kind}")));
        }
        if broken.is_empty() && self.may_be_overtaken() {
            self.happened.push("tried beside a late merge".into());
        }
        self.always_broken = HashMap::from([(head, broken)]);
        self.had_unclear_reply = false;
        self.waived_head.clone()
    }

    /// Checks and counts the result. `claims_merge` is whether the gate reported a merge, or `None` after a crash.
    pub fn end_attempt(&mut self, claims_merge: Option<bool>) {
        self.fault = None;
        match claims_merge {
            None => self.happened.push("crashed".into()),
            Some(false) => {}
            Some(true) => {
                assert!(
                    self.repo.pull(self.number).merged.is_some(),
                    "seed {}: it claims a merge",
                    self.seed
                );
                self.happened.push("merged".into());
                self.happened.extend(self.had_unclear_reply.then(|| "merged after an unclear reply".into()));
            }
        }
    }

    fn pick<T: Clone>(&mut self, choices: &[T]) -> T {
        choices[self.rng.usize(..choices.len())].clone()
    }

    fn make_random_changes_up_to(&mut self, times: usize) {
        (0..self.rng.usize(..=times)).for_each(|_| self.make_random_change());
    }

    fn make_random_change(&mut self) {
        let number = self.number;
        let coin_flip = self.rng.bool();
        let sha = if coin_flip { self.repo.head(number) } else { self.repo.tip("main") };
        // Without the workflow runs, a cancelled run looks like one that a later run of the same name replaced.
        let cancelled = if self.repo.may_read_actions { "cancelled" } else { "action_required" };
        let result =
            self.pick(&["success", "success", "skipped", "queued", "failure", "timed_out", cancelled]);
        let name = self.pick(&["test", "test", "lint"]);
        let checks = self.pick(&[
            &[][..],
            &[("test", None)],
            &[("test", Some(ACTIONS))],
            &[("test", Some(9)), ("lint", None)],
        ]);
        let checks = checks.iter().map(|(name, app)| (name.to_string(), *app)).collect();
        let rules = Rules { strict: self.rng.u8(..4) > 0, checks };
        let review = self.pick(&["CHANGES_REQUESTED", "CHANGES_REQUESTED", "COMMENTED", "APPROVED"]);
        let state = self.pick(&["success", "pending", "failure", "error"]);
        let repo = &mut self.repo;
        let is_open = self.rng.u8(..3) > 0;
        match self.rng.u8(..26) {
            0..4 => repo.report(&sha, Job::named(name), result),
            4 => repo.report(&sha, Job { is_twin: true, ..Job::named(name) }, result),
            5 => repo.report(&sha, Job { workflow: 2, ..Job::named(name) }, result),
            6 => repo.report(&sha, Job { workflow: 3, app: 9, ..Job::named(name) }, result),
            7 => {
                repo.trigger_again(&sha, 1);
                repo.report(&sha, Job::named(name), result);
            }
            8 | 9 => repo.set_status(&sha, name, state),
            10 | 11 => drop(repo.history.commit("main", &[])),
            12 => repo.update_branch(number),
            13 | 14 => repo.classic = is_open.then_some(rules),
            15 => {
                repo.rulesets =
                    vec![Ruleset { branch: "main".into(), rules, merge_queue: !is_open, name: String::new() }]
            }
            16 => repo.may_administer ^= true,
            17 => repo.is_on_free_plan ^= true,
            18 | 19 => repo.pull(number).reviews.push((if coin_flip { "ann" } else { "bob" }, review)),
            20 if coin_flip => repo.pull(number).is_draft ^= true,
            20 => repo.pull(number).is_stacked ^= true,
            21 if coin_flip => repo.pull(number).has_conflict ^= true,
            21 => repo.pull(number).computing_for = 3,
            22 if coin_flip => repo.pull(number).base = "other".into(),
            22 => repo.pull(number).is_closed = true,
            23 => repo.allows_merge_commit ^= true,
            24 => repo.may_read_checks = is_open,
            _ => self.toggle_pause(),
        }
    }

    fn toggle_pause(&mut self) {
        self.is_paused ^= true;
        match self.is_paused {
            true => self.town.set_pause(PauseScope::Town, None, "test").unwrap(),
            false => self.town.clear_pause(PauseScope::Town).unwrap(),
        }
    }

    /// Removes from `always_broken` the rules that hold now.
    fn note_rules_that_hold(&mut self) {
        let heads = Vec::from_iter(self.always_broken.keys().cloned().chain([self.repo.head(self.number)]));
        for head in heads {
            let now = oracle::broken_rules(self, self.number, &head);
            self.always_broken
                .entry(head)
                .and_modify(|before| before.retain(|rule| now.contains(rule)))
                .or_insert(now);
        }
    }

    /// Whether a late merge of another pull request may still land. It cannot if a retry has already merged that one.
    fn may_be_overtaken(&self) -> bool {
        let is_live = |late: u32| late != self.number && self.repo.pulls[late as usize - 1].merged.is_none();
        self.late_merge.as_ref().is_some_and(|(late, ..)| is_live(*late))
    }

    /// Fails the test if the gate should not have sent this merge request.
    fn judge_merge(&mut self, path: &str, body: &Value) {
        self.note_rules_that_hold();
        let seed = self.seed;
        let head = body["sha"].as_str().expect("a merge must name its head");
        assert_eq!(self.always_broken[head], BTreeSet::new(), "seed {seed}: a merge broke these rules");
        // A merge queue tests its pull requests in turn, so two may be on their way into it.
        let are_both_queued =
            self.late_merge.as_ref().is_some_and(|(_, late, _)| is_enqueue(late) && is_enqueue(path));
        assert!(are_both_queued || !self.may_be_overtaken(), "seed {seed}: two merges at once");
        if self.waived_head.as_deref() == Some(head) && oracle::base_is_red(&self.repo) == Some(true) {
            self.happened.push("merged under a waiver".into());
        }
    }

    /// Answers one request, and injects the planned fault when it is due.
    fn serve(&mut self, request: &ApiRequest) -> Result<Answer, String> {
        let is_merge = request.method == "PUT";
        let body = request.body.cloned().unwrap_or_default();
        let fault = self.fault.take_if(|(before, _)| *before == 0 || is_merge).map(|(_, fault)| fault);
        self.fault.iter_mut().for_each(|(before, _)| *before -= 1);
        if fault == Some(InjectedFault::Race) {
            self.make_random_change();
            self.note_rules_that_hold();
        }
        if is_merge {
            self.judge_merge(request.path, &body);
            self.happened.extend(is_enqueue(request.path).then(|| "enqueued".into()));
        }
        let mut answer = || self.repo.answer(request.method.as_str(), request.path, request.etag, &body);
        match fault {
            None | Some(InjectedFault::Race) => return Ok(answer()),
            // The gate treats a refusal to show the rulesets as permanent, and GitHub does not refuse a token that
            // could read them a moment ago. This fault becomes a lost request instead.
            // A 404 about a user's rights likewise means that there is no such user.
            Some(InjectedFault::Answered(403 | 404))
                if request.path.contains("/rules/") || request.path.ends_with("/permission") => {}
            Some(InjectedFault::Answered(status)) => return Ok(Answer::refusal(status, "No")),
            Some(InjectedFault::Garbled) => {
                return Ok(Answer { status: 200, headers: Vec::new(), body: "<html>".into() });
            }
            Some(InjectedFault::ReplyLost) => self.had_unclear_reply = answer().status == 200,
            Some(InjectedFault::LandsLate) => {
                self.late_merge = Some((self.number, request.path.into(), body))
            }
            Some(crash @ (InjectedFault::CrashBefore | InjectedFault::CrashAfter)) => {
                (crash == InjectedFault::CrashAfter).then(answer);
                std::panic::resume_unwind(Box::new(Crash));
            }
        }
        Err("did not answer".into())
    }
}

/// The `Transport` that sends the client's requests to a `World`.
pub struct WorldTransport(pub Rc<RefCell<World>>);

impl Transport for WorldTransport {
    fn send(&self, request: &ApiRequest) -> Result<ApiReply, String> {
        let Answer { status, headers, body } = self.0.borrow_mut().serve(request)?;
        let headers =
            headers.into_iter().map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap()));
        Ok(ApiReply { status, headers: headers.collect(), body: body.to_string() })
    }

    fn account(&self) -> &str {
        "test"
    }
}
