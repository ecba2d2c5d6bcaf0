//! The gate: the only code that merges a pull request. It reads every fact fresh, and refuses when in doubt.
//!
//! `facts` reads from GitHub, `rules` turns the facts into `Reason`s to refuse, and `landing` sends the merge.
//! docs/merge-safety.md lists the rules.

mod blocking;
mod facts;
#[cfg(test)]
mod histories;
mod landing;
mod reason;
mod rules;

use std::time::Duration;

use anyhow::Result;
use serde::Serialize;
use serde_json::json;

pub use self::facts::MergeRoute;
use self::facts::{Facts, FactsReading};
use self::landing::LandingOutcome;
pub use self::landing::{SentMerge, is_unsettled, record_merge};
pub use self::reason::Reason;
use super::Rig;
use crate::context::Context;
use crate::github::GitHub;
use crate::town::lock::{DEFAULT_LOCK_TIMEOUT, Lock};
use crate::town::pause::PauseScope;

/// A request to merge one pull request through the gate.
pub struct MergeAttempt<'a> {
    pub context: &'a Context,
    pub rig: Rig<'a>,
    pub github: &'a GitHub<'a>,
    /// The pull request's number.
    pub number: u32,
    /// The only head commit that may be merged, or `None` to accept the current one.
    pub head: Option<&'a str>,
    /// Who asks for the merge. The events record this.
    pub by: &'a str,
    /// True if no person chose this merge. Every check that could make the base red must then pass, required or not.
    pub is_unattended: bool,
    /// A reason to refuse that the caller has found in the change itself.
    pub hold: Option<Reason>,
    pub waiver: Option<&'a Waiver>,
}

/// A person's permission to merge one commit into a red base.
pub struct Waiver {
    /// The head commit that the waiver covers.
    pub head: String,
    pub user: String,
    pub reason: Option<String>,
}

/// The gate's decision on a pull request, and the result of the merge if one was sent.
#[derive(Debug, Default, Serialize)]
pub struct GateVerdict {
    pub allowed: bool,
    pub merged: bool,
    /// The reasons for which the merge was refused.
    pub reasons: Vec<Reason>,
    /// The reasons to refuse that a waiver has set aside.
    pub waived: Vec<Reason>,
    /// The head commit that was judged, or `None` if the facts were not read.
    pub head: Option<String>,
    pub merge_commit: Option<String>,
    /// Whether the pull request was added to the base's merge queue, which has yet to test and merge it.
    pub enqueued: bool,
    /// The id of the request to the merge queue, if GitHub has not finished with it.
    #[serde(skip)]
    pub queue_request: Option<String>,
    /// How the pull request would be merged, if that is known.
    #[serde(skip)]
    pub route: Option<MergeRoute>,
}

/// A verdict, and the facts on which it rests.
struct GateJudgement<'a> {
    verdict: GateVerdict,
    /// The facts, or `None` if they could not all be read.
    facts: Option<Facts<'a>>,
}

impl MergeAttempt<'_> {
    /// Judges the pull request without changing anything on GitHub.
    pub fn dry_run(&self) -> Result<GateVerdict> {
        self.judge().map(|judgement| judgement.verdict)
    }

    /// Judges the pull request, and merges or enqueues it if the gate allows. Records an event in either case.
    pub fn merge(&self) -> Result<GateVerdict> {
        let lock = merge_lock(self.context, self.rig, DEFAULT_LOCK_TIMEOUT)?;
        let Some(_one_at_a_time) = lock else { return self.refuse(GateVerdict::closed(Reason::Busy)) };
        landing::settle(self.context, self.rig, self.github)?;
        let GateJudgement { verdict, facts } = self.judge()?;
        let Some((facts, route)) = facts.filter(|_| verdict.allowed).zip(verdict.route) else {
            return self.refuse(verdict);
        };
        // Check once more. Reading the facts took many requests, and the merge request pins the head but not the base.
        let late_objection = facts.change_since(self.github, self.number).or_else(|| self.reason_if_paused());
        if let Some(reason) = late_objection {
            return self.refuse(GateVerdict { head: verdict.head, ..GateVerdict::closed(reason) });
        }
        if let Some(waiver) = self.waiver.filter(|_| !verdict.waived.is_empty()) {
            self.record_waiver(waiver, &verdict)?;
        }
        let outcome = match route {
            MergeRoute::Direct(method) => landing::land(self, &facts.pull.head.sha, method)?,
            MergeRoute::Queue => landing::enqueue(self, &facts.pull.head.sha)?,
        };
        match outcome {
            LandingOutcome::Enqueued { request } => {
                Ok(GateVerdict { enqueued: true, queue_request: request, ..verdict })
            }
            LandingOutcome::Merged { commit } => {
                Ok(GateVerdict { merged: true, merge_commit: commit, ..verdict })
            }
            LandingOutcome::NotMerged(reason) => {
                self.refuse(GateVerdict { allowed: false, reasons: vec![reason], ..verdict })
            }
        }
    }

    fn judge(&self) -> Result<GateJudgement<'_>> {
        let mut reasons = Vec::from_iter(self.reason_if_paused());
        reasons.extend(landing::unsettled_merge(self.context, self.rig, self.number)?);
        let facts = match Facts::read(self.context, self.rig, self.github, self.number)? {
            FactsReading::Complete(facts) => {
                reasons.extend(rules::objections(&facts, self.is_unattended));
                Some(*facts)
            }
            FactsReading::Stopped(reason) => {
                reasons.push(reason);
                None
            }
        };
        reasons.extend(self.hold.clone());
        let head = facts.as_ref().map(|facts| facts.pull.head.sha.clone());
        reasons.extend(
            self.head
                .zip(head.as_deref())
                .filter(|(expected, found)| expected != found)
                .map(|_| Reason::Changed),
        );
        let has_waiver = self.waiver.is_some_and(|waiver| head.as_ref() == Some(&waiver.head));
        let waived =
            reasons.extract_if(.., |reason| has_waiver && matches!(reason, Reason::RedBase(_))).collect();
        let route = facts.as_ref().and_then(Facts::route);
        let verdict = GateVerdict {
            allowed: reasons.is_empty(),
            reasons,
            waived,
            head,
            route,
            ..GateVerdict::default()
        };
        Ok(GateJudgement { verdict, facts })
    }

    fn reason_if_paused(&self) -> Option<Reason> {
        self.context.town.is_paused(PauseScope::Town).then_some(Reason::Paused)
    }

    fn record_waiver(&self, Waiver { head, user, reason }: &Waiver, verdict: &GateVerdict) -> Result<()> {
        let store = &self.context.store;
        let name = self.rig.name;
        let number = self.number;
        let why = reason.as_ref().map(|reason| format!(": {reason}")).unwrap_or_default();
        let details =
            json!({ "rig": name, "pr": number, "head": head, "user": user, "waived": verdict.waived });
        let line = format!("{user} waived the red base for {name}#{number}{why}");
        store.durably(|| store.record_with("merge.waived", None, &line, details))
    }

    /// Records a `merge.refused` event, and returns the verdict.
    fn refuse(&self, verdict: GateVerdict) -> Result<GateVerdict> {
        let name = self.rig.name;
        let number = self.number;
        let reasons = Vec::from_iter(verdict.reasons.iter().map(Reason::to_string)).join("; ");
        let details = json!({ "rig": name, "pr": number, "head": verdict.head, "by": self.by });
        self.context.store.record_with(
            "merge.refused",
            None,
            &format!("{name}#{number}: {reasons}"),
            details,
        )?;
        Ok(verdict)
    }
}

impl GateVerdict {
    fn closed(reason: Reason) -> GateVerdict {
        GateVerdict { reasons: vec![reason], ..GateVerdict::default() }
    }
}

/// Finds out what became of a merge whose sender died or got no clear reply. Does nothing while a merge is running.
pub fn settle(context: &Context, rig: Rig, github: &GitHub) -> Result<()> {
    let lock = merge_lock(context, rig, Duration::ZERO)?;
    lock.map_or(Ok(()), |_nobody_is_merging| landing::settle(context, rig, github))
}

/// Tries to take the merge lock. There is one for each repository, because two rigs may name the same repository.
fn merge_lock(context: &Context, rig: Rig, timeout: Duration) -> Result<Option<Lock>> {
    context.town.try_lock(&format!("merge-{}", rig.repo_key()), timeout)
}
