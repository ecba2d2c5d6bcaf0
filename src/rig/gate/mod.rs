//! The gate: the only code that merges. It reads everything afresh, and any doubt is a "no".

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

use self::facts::Facts;
pub use self::landing::{SentMerge, is_unsettled};
pub use self::reason::Reason;
use super::Rig;
use crate::context::Context;
use crate::github::GitHub;
use crate::town::lock::{Lock, PATIENCE};
use crate::town::pause::PauseScope;

pub struct MergeAttempt<'a> {
    pub context: &'a Context,
    pub rig: Rig<'a>,
    pub github: &'a GitHub<'a>,
    pub number: u32,
    /// The one commit that may be merged, if the caller has one in mind.
    pub head: Option<&'a str>,
    /// Who asks, for the record.
    pub by: &'a str,
    /// No person chose this merge, so every check that would count against the base must pass.
    pub is_unattended: bool,
    /// An objection that the caller has found in the change itself.
    pub hold: Option<Reason>,
    pub waiver: Option<&'a Waiver>,
}

/// A person's word that one commit may land on a red base.
pub struct Waiver {
    pub head: String,
    pub user: String,
    pub reason: Option<String>,
}

#[derive(Debug, Default, Serialize)]
pub struct GateVerdict {
    pub allowed: bool,
    pub merged: bool,
    pub reasons: Vec<Reason>,
    pub waived: Vec<Reason>,
    /// The commit that was judged.
    pub head: Option<String>,
    pub merge_commit: Option<String>,
}

impl MergeAttempt<'_> {
    /// Judges the pull request, and sends GitHub no write.
    pub fn dry_run(&self) -> Result<GateVerdict> {
        self.judge().map(|(verdict, _)| verdict)
    }

    pub fn merge(&self) -> Result<GateVerdict> {
        let lock = merge_lock(self.context, self.rig, PATIENCE)?;
        let Some(_one_at_a_time) = lock else { return self.refuse(GateVerdict::closed(Reason::Busy)) };
        landing::settle(self.context, self.rig, self.github)?;
        let (verdict, facts) = self.judge()?;
        let Some((facts, method)) =
            facts.filter(|_| verdict.allowed).and_then(|it| it.method().map(|how| (it, how)))
        else {
            return self.refuse(verdict);
        };
        // The reading took many requests, and the merge request pins the head but not the base.
        let last_look = facts.change_since(self.github, self.number).or_else(|| self.pause());
        if let Some(reason) = last_look {
            return self.refuse(GateVerdict { head: verdict.head, ..GateVerdict::closed(reason) });
        }
        if let Some(waiver) = self.waiver.filter(|_| !verdict.waived.is_empty()) {
            self.record_waiver(waiver, &verdict)?;
        }
        match landing::land(self, &facts.pull.head.sha, method)? {
            Ok(merge_commit) => Ok(GateVerdict { merged: true, merge_commit, ..verdict }),
            Err(reason) => self.refuse(GateVerdict { allowed: false, reasons: vec![reason], ..verdict }),
        }
    }

    fn judge(&self) -> Result<(GateVerdict, Option<Facts<'_>>)> {
        let mut reasons = Vec::from_iter(self.pause());
        reasons.extend(landing::unsettled_merge(self.context, self.rig, self.number)?);
        let facts = Facts::read(self.context, self.rig, self.github, self.number)?;
        match &facts {
            Ok(facts) => reasons.extend(rules::objections(facts, self.is_unattended)),
            Err(reason) => reasons.push(reason.clone()),
        }
        reasons.extend(self.hold.clone());
        let head = facts.as_ref().ok().map(|facts| facts.pull.head.sha.clone());
        reasons.extend(
            self.head.zip(head.as_deref()).filter(|(meant, found)| meant != found).map(|_| Reason::Changed),
        );
        let has_waiver = self.waiver.is_some_and(|waiver| head.as_ref() == Some(&waiver.head));
        let waived =
            reasons.extract_if(.., |reason| has_waiver && matches!(reason, Reason::RedBase(_))).collect();
        Ok((
            GateVerdict { allowed: reasons.is_empty(), reasons, waived, head, ..GateVerdict::default() },
            facts.ok(),
        ))
    }

    fn pause(&self) -> Option<Reason> {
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

/// Finds out what became of a merge whose sender got no clear reply, or died.
pub fn settle(context: &Context, rig: Rig, github: &GitHub) -> Result<()> {
    let lock = merge_lock(context, rig, Duration::ZERO)?;
    lock.map_or(Ok(()), |_nobody_is_merging| landing::settle(context, rig, github))
}

/// By repository, since two rigs may name the same one.
fn merge_lock(context: &Context, rig: Rig, patience: Duration) -> Result<Option<Lock>> {
    context.town.try_lock(&format!("merge-{}", rig.repo_key()), patience)
}
