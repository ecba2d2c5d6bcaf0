//! Random histories, in which an agent misuses git while people push to the base and to its branch.
//!
//! Each change by a person is looked for in the content that was pushed. A failure names its seed. Set `GIT_SEEDS`, for
//! example to `500..1000`, to run other seeds.

use std::collections::BTreeMap;

use fastrand::Rng;

use super::*;
use crate::test_size;

const ROUNDS: usize = 5;
const START: &str = "seq 400 > list; for n in $(seq 40); do echo $n > old-$n; done";

/// Commands that lose the agent's own work at worst. `gt` must keep everybody else's work with no person's help.
const REWRITES: [&str; 8] = [
    "git commit -qam Work",
    "git reset -q --hard HEAD~1",
    "git reset -q --hard origin/main",
    "git commit -qa --amend -m Amended",
    "git rebase -q --autostash origin/main || git rebase --abort",
    "git stash -q; git reset -q --hard HEAD~1; git stash pop -q || git reset -q --hard",
    "git stash -qu",
    "git cherry-pick origin/main || git cherry-pick --abort",
];
/// Commands that put old content on top of newer history. `gt` must notice whenever that undoes somebody's change.
const BLUNDERS: [&str; 5] = [
    "git commit -qa --amend -m Pushed; git push -q origin HEAD",
    "git reset -q --soft origin/main; git commit -qam Squashed",
    "git checkout -q HEAD~1 -- .",
    "git merge -q -s ours --no-edit origin/main",
    "git revert --no-edit -m 1 HEAD || git revert --abort",
];
/// A script that resolves every conflict by keeping both sides.
const KEEP_BOTH: &str = "for file in $(git diff --name-only --diff-filter=U); do [ ! -e $file ] || sed -i '/^[<=>]\\{7\\}/d' $file; done; git add -u";

/// A person's change, with the commit that made it and a shell test of whether `$HEAD` still has it.
struct PersonsChange {
    commit: String,
    test: String,
}

/// The random history of one seed.
struct RandomHistory {
    repos: TestRepos,
    random: Rng,
    /// Whether the agent also runs `BLUNDERS`.
    is_careless: bool,
    changes: Vec<PersonsChange>,
    /// How many times each kind of outcome has occurred, over all seeds.
    totals: BTreeMap<&'static str, u32>,
}

#[test]
fn no_history_undoes_a_persons_change_unnoticed() {
    let seeds = std::env::var("GIT_SEEDS").unwrap_or(test_size::pick("0..2", "0..8").into());
    let [first, end] =
        <[&str; 2]>::from(seeds.split_once("..").unwrap()).map(|it| it.parse::<u64>().unwrap());
    let mut totals = BTreeMap::<&str, u32>::new();
    for seed in first..end {
        eprintln!("=== seed {seed}");
        let repos = TestRepos::new(START, "");
        let random = Rng::with_seed(seed);
        let mut history =
            RandomHistory { repos, random, is_careless: seed % 2 == 1, changes: Vec::new(), totals };
        history.repos.publish("echo 1 > work");
        (0..ROUNDS).for_each(|round| history.round(round));
        totals = history.totals;
    }
    println!("{totals:?}");
    // A worker that never pushed, or always asked a person, would pass too.
    for what in ["pushed whole", "held", "sent back", "updated", "verified a push"] {
        assert!(totals.contains_key(what), "it never happened: {what}");
    }
}

impl RandomHistory {
    fn round(&mut self, round: usize) {
        self.maybe_push("main", 3);
        self.maybe_push(BRANCH, 1);
        while let Some(event) = self.repos.update() {
            self.settle(event);
        }
        self.maybe_push("main", 2);
        self.maybe_push(BRANCH, 1);
        let edit = format!("echo {round} > work-{round}; sed -i 's/^{}5$/ours/' list", round + 1);
        let mut script = vec!["git fetch -q".into(), edit.clone()];
        for _ in 0..self.random.usize(1..4) {
            let moves = if self.is_careless && self.random.bool() { &BLUNDERS[..] } else { &REWRITES };
            // A reset may reach the repository's first commit, which has no files.
            script.push(format!("({}) || true", self.random.choice(moves).unwrap()));
            script.push("[ -e list ] || git reset -q --hard origin/main".into());
        }
        self.repos.agent(&[script, vec![edit, format!("git add work-{round}")]].concat().join("\n"));
        let event = self.repos.verify_and_publish().unwrap();
        self.settle(event);
    }

    /// A person adds a file, edits a line or deletes a file, with a chance of `quarters` in four.
    fn maybe_push(&mut self, branch: &str, quarters: u8) {
        if self.random.u8(..4) >= quarters {
            return;
        }
        let number = self.changes.len() + 1;
        let (script, test) = match self.random.u8(..3) {
            0 => (format!("echo {number} > new-{number}"), format!("git cat-file -e $HEAD:new-{number}")),
            1 => (
                format!("sed -i 's/^{number}0$/theirs-{number}/' list"),
                format!("git show $HEAD:list | grep -qx theirs-{number}"),
            ),
            _ => (format!("rm old-{number}"), format!("! git cat-file -e $HEAD:old-{number}")),
        };
        self.repos.person_pushes(branch, &script);
        self.changes.push(PersonsChange { commit: self.repos.shell("person", "git rev-parse HEAD"), test });
    }

    /// Goes on until the work is pushed, with an agent that resolves conflicts and ignores all other feedback.
    fn settle(&mut self, mut event: WorkerEvent) {
        while ![WorkerEvent::Published, WorkerEvent::Updated].contains(&event) {
            match event {
                WorkerEvent::Conflicted => drop(self.repos.agent(KEEP_BOTH)),
                WorkerEvent::PushedTo => self.count("verified a push"),
                WorkerEvent::VerificationFailed { .. } if self.is_careless => self.count("sent back"),
                other => panic!("{other:?}: {:?}", self.repos.job.work.feedback),
            }
            event = self.repos.verify_and_publish().unwrap();
        }
        if event == WorkerEvent::Updated {
            self.count("updated");
        }
        self.check_changes();
    }

    /// Checks that the pull request waits for a person exactly if somebody's change is lost. A commit that the branch
    /// descends from will never be merged again, so its change must be there now.
    fn check_changes(&mut self) {
        let check = |PersonsChange { commit, test }: &PersonsChange| {
            format!(
                "if git merge-base --is-ancestor {commit} $HEAD; then ({test}) 2> /dev/null || echo '{test}'; fi\n"
            )
        };
        let script = format!("HEAD={BRANCH}\n{}", String::from_iter(self.changes.iter().map(check)));
        let lost = self.repos.shell("origin.git", &script);
        let concerns = self.repos.concerns();
        assert_eq!(lost.is_empty(), concerns.is_empty(), "lost: {lost}\nconcerns: {concerns}");
        assert!(lost.is_empty() || self.is_careless, "gt itself has lost: {lost}");
        self.count(if lost.is_empty() { "pushed whole" } else { "held" });
    }

    fn count(&mut self, what: &'static str) {
        *self.totals.entry(what).or_default() += 1;
    }
}
