//! The patrol's work for a refinery: making its worktree, and beginning and ending each repair.

use std::time::Duration;

use anyhow::Result;

use super::pull::{PullProgress, RepairPull};
use super::state::{self, Proposal, RefineryState, Repair};
use super::{brief, silence, wake, worktree};
use crate::address::{self, DAEMON};
use crate::agent::delivery::mailing;
use crate::agent::model::conversation::Conversation;
use crate::context::Context;
use crate::github::GitHub;
use crate::os::clock;
use crate::os::git::Login;
use crate::rig::fault::{Fault, Trouble};
use crate::rig::health::{CiHealth, CiStatus};
use crate::rig::{REPAIR_BRANCH_PREFIX, Rig};
use crate::store::mail::{Letter, URGENT};
use crate::worker::git::clone::RigClone;
use crate::worker::git::worktree::{MergeOutcome, Worktree};
use crate::worker::model::job;
use crate::{notify, text};

/// What one round needs. The refinery's lock is held for as long as this exists.
struct Round<'a> {
    context: &'a Context,
    rig: Rig<'a>,
    github: &'a GitHub<'a>,
    base: &'a str,
    login: Option<Login>,
    health: CiHealth,
}

/// Does what is due for the rig's refinery. While the base is green and the worktree exists, that is nothing.
pub fn advance(context: &Context, rig: Rig, github: &GitHub, base: &str, login: Option<Login>) -> Result<()> {
    let Context { town, store, config, .. } = context;
    if job::is_halted(context)? {
        return Ok(());
    }
    let Some(_lock) = state::lock(town, rig.name, Duration::ZERO)? else { return Ok(()) };
    let RefineryState { repair, trouble } = store.get_or_default(rig.name)?;
    let round = Round { context, rig, github, base, login, health: CiHealth::stored(context, rig, base)? };
    let is_over = repair.as_ref().is_some_and(|repair| round.is_over(repair));
    let is_pausing =
        trouble.as_ref().is_some_and(|it| !it.is_retry_due(config.settings.deacon.cycle, clock::now()));
    if is_pausing && !is_over {
        return Ok(());
    }
    let fault = round.run(repair).err().map(|error| Fault::of_rig(&error));
    if fault.is_none() && trouble.is_none() {
        return Ok(());
    }
    let trouble = fault.map(|fault| Trouble::after(trouble.as_ref(), fault, clock::now()));
    let problem =
        trouble.as_ref().filter(|it| it.is_worth_an_alert(clock::now())).map(|Trouble { fault, .. }| {
            (format!("the refinery of {} cannot work", rig.name), format!("{fault}.\ngt keeps trying."))
        });
    store.put(rig.name, &RefineryState { trouble, ..store.get_or_default(rig.name)? })?;
    notify::track(context, &fault_condition(rig.name), problem)
}

fn fault_condition(rig: &str) -> String {
    format!("refinery-fault:{rig}")
}

/// Deletes the records and resolves the alerts of refineries that are no longer in the config. Their folders stay.
pub fn forget_removed(context: &Context) -> Result<()> {
    for name in context.store.keys::<RefineryState>()? {
        if Rig::named(&context.config, &name).is_none_or(|rig| rig.settings.refinery.is_none()) {
            notify::resolve(context, &fault_condition(&name))?;
            notify::resolve(context, &state::repair_condition(&name))?;
            context.store.delete::<RefineryState>(&name)?;
        }
    }
    Ok(())
}

impl Round<'_> {
    fn run(&self, mut repair: Option<Repair>) -> Result<()> {
        if let Some(over) = repair.take_if(|repair| self.is_over(repair)) {
            self.end(&over, &format!("{} is no longer red", over.base))?;
        }
        let git = worktree::of(&self.context.town, self.rig.name);
        let is_needed = repair.is_some() || self.is_failing();
        if is_needed && worktree::exists(&git) && self.open_clone()?.check_owns(&git).is_err() {
            repair.take().map_or(Ok(()), |it| self.end(&it, "the rig has moved to another clone"))?;
            worktree::release(&git)?;
        }
        if !worktree::exists(&git) {
            let clone = self.open_clone()?;
            clone.fetch(self.base)?;
            worktree::make(&clone, &git, &clone.base_tip(self.base)?)?;
            if let Some(repair) = &repair {
                let tip = git.commit_at(&format!("refs/heads/{}", repair.branch))?;
                worktree::start_over(&git, &repair.branch, tip.as_ref().unwrap_or(&repair.base_tip))?;
            }
        }
        match repair {
            Some(repair) => self.follow(repair),
            None if self.is_failing() => self.begin(),
            None => Ok(()),
        }
    }

    /// Whether the base is red, and has not begun to pass again.
    fn is_failing(&self) -> bool {
        self.health.status == CiStatus::Red && self.health.red_streak > 0
    }

    fn is_over(&self, repair: &Repair) -> bool {
        self.health.status != CiStatus::Red
            || repair.base != self.base
            || repair.repo_key != self.rig.repo_key()
    }

    fn open_clone(&self) -> Result<RigClone> {
        let open = if self.rig.settings.path.is_some() { RigClone::open } else { RigClone::open_own };
        open(self.context, self.rig, self.login.clone())
    }

    /// Puts the worktree on a new branch at the base's newest commit, and wakes the refinery.
    fn begin(&self) -> Result<()> {
        let Round { context, rig, github, base, .. } = *self;
        let clone = self.open_clone()?;
        let git = worktree::of(&context.town, rig.name);
        clone.fetch(base)?;
        clone.deepen(base, brief::MOST_COMMITS + 1)?;
        let base_tip = clone.base_tip(base)?;
        let brief = brief::of_red_base(github, &clone.git, &self.health, &base_tip)?;
        // One commit can turn red twice, and the earlier branch may still be on GitHub.
        let branch =
            format!("{REPAIR_BRANCH_PREFIX}{}-{:04x}", text::short_sha(&base_tip), fastrand::u16(..));
        let kept = worktree::start_over(&git, &branch, &base_tip)?;
        let kept = kept.map(|name| format!(" Your earlier work is kept on the local branch {name}."));
        let body = format!(
            "{base} is red, so {} merges nothing. Your worktree, {}, is now at the newest commit of {base}.{} Prepare a \
             fix or a revert there, and hand it in with `gt refinery propose`. The quoted lines were written by \
             others.\n\n{brief}",
            rig.name,
            git.dir.display(),
            kept.unwrap_or_default()
        );
        let subject = text::one_line(&self.health.summary());
        let repair = Repair {
            repo_key: rig.repo_key(),
            base: base.into(),
            base_tip,
            branch,
            brief,
            escalation_before: context.store.newest_escalation_id()?,
            ..Repair::default()
        };
        wake::by_mail(context, rig, &subject, &body, |mail| {
            state::save_repair(context, rig, Some(&Repair { mail, ..repair }))
        })
    }

    /// Publishes a waiting proposal and follows the pull request. A new repair begins if the base has been rewritten,
    /// or is still red after the pull request's merge.
    fn follow(&self, mut repair: Repair) -> Result<()> {
        let Round { context, rig, github, base, .. } = *self;
        let has_moved = self.health.sha.as_ref().is_some_and(|sha| *sha != repair.base_tip);
        if has_moved || repair.proposal.is_some() {
            let clone = self.open_clone()?;
            clone.fetch(base)?;
            let tip = clone.base_tip(base)?;
            // The branch would bring back whatever a force-push has taken out, which may be a secret.
            if !clone.git.contains(&tip, &repair.base_tip)? {
                return self.end(&repair, &format!("{base} was force-pushed"));
            }
            repair.base_tip = tip;
            state::save_repair(context, rig, Some(&repair))?;
        }
        let mut pull = RepairPull { context, rig, github, repair };
        let PullProgress::MergedAs(merge) = pull.advance(|| self.open_clone())? else {
            return silence::follow_up(context, rig, &pull.repair)
                .and_then(|()| self.update_branch(pull.repair));
        };
        let git = worktree::of(&context.town, rig.name);
        let fails_after_merge = |failed: &String| git.contains(failed, &merge).unwrap_or(false);
        if self.is_failing() && self.health.failed_sha.as_ref().is_some_and(fails_after_merge) {
            self.begin()?;
        }
        Ok(())
    }

    /// Merges a base that has moved into a pull request that waits for a person, since the gate refuses one that is
    /// behind. A conflict ends the repair, so that the next one starts from the new base.
    fn update_branch(&self, repair: Repair) -> Result<()> {
        let Round { context, rig, base, .. } = *self;
        let git = worktree::of(&context.town, rig.name);
        let awaits_person =
            repair.proposal.is_none() && repair.closed_because.is_none() && !repair.awaits_refinery();
        let Some(pushed) = repair.pushed().filter(|_| awaits_person) else { return Ok(()) };
        if git.contains(pushed, &repair.base_tip)? {
            return Ok(());
        }
        if !worktree::is_untouched(&git, &repair.branch, pushed)? {
            if !self.is_refinery_at_rest() {
                return Ok(());
            }
            worktree::start_over(&git, &repair.branch, pushed)?;
        }
        let tree = Worktree { git, clone: self.open_clone()?, branch: repair.branch.clone() };
        if let MergeOutcome::Conflict(_) = tree.merge(&repair.base_tip, base)? {
            tree.git.run(&["merge", "--abort"])?;
            return self.end(&repair, &format!("{base} has changed, and now conflicts with this repair"));
        }
        let proposal = Some(Proposal { commit: tree.git.head()?, is_update: true, ..Proposal::default() });
        state::save_repair(context, rig, Some(&Repair { proposal, ..repair }))
    }

    fn is_refinery_at_rest(&self) -> bool {
        self.context
            .store
            .get_or_default::<Conversation>(&address::of_refinery(self.rig.name))
            .is_ok_and(|it| it.is_at_rest)
    }

    /// Ends a repair, because of `why`. The refinery is told only if it may still be at work on it.
    fn end(&self, repair: &Repair, why: &str) -> Result<()> {
        let Round { context, rig, github, .. } = *self;
        let store = &context.store;
        if repair.repo_key == rig.repo_key() {
            RepairPull { context, rig, github, repair: repair.clone() }.note_unneeded(why);
        }
        let refinery = address::of_refinery(rig.name);
        let unread = repair.unread_mail(store)?;
        let is_at_work = repair.awaits_refinery() && unread.is_none() && !self.is_refinery_at_rest();
        let body = "Stop the repair, and end your turn. Nothing needs to be undone.";
        let letter =
            is_at_work.then(|| Letter { priority: URGENT, ..Letter::new(DAEMON, &refinery, why, body) });
        mailing::wake(context, letter.as_slice(), |_| {
            unread.map_or(Ok(()), |id| store.archive(id))?;
            notify::resolve(context, &state::repair_condition(rig.name))?;
            state::save_repair(context, rig, None)
        })
    }
}
