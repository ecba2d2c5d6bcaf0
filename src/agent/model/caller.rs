//! Who is running this `gt` command (a person or one of the town's agents), and what that caller may do.

use std::env;
use std::io::{self, IsTerminal};
use std::path::Path;

use anyhow::{Result, bail, ensure};
use nix::unistd::{Uid, User};

use super::definition::Definition;
use super::launched_as::AgentKind;
use super::record::{Record, RunId};
use crate::address::{self, DEACON, OVERSEER};
use crate::mail::inject;
use crate::os::environment;
use crate::os::process_list::MARK_VARIABLE;
use crate::os::process_tree::ProcessTree;
use crate::runtime::outline::RuntimeOutline;
use crate::store::Store;
use crate::store::mail::{HANDOFF, Message};
use crate::town::Town;
use crate::town::config::Config;
use crate::town::pause::PauseScope;

/// The person or agent that is running this command.
pub struct Caller {
    /// The agent's address, or `OVERSEER` for a person.
    pub address: String,
    /// The run that this process belongs to, if it is one of this town's.
    pub run: Option<RunId>,
}

impl Caller {
    /// Identifies the caller from this process's environment.
    pub fn find(town: &Town) -> Caller {
        let mark = env::var(MARK_VARIABLE).ok().map(RunId::from);
        let is_this_town = |root| Path::new(&root).canonicalize().is_ok_and(|root| root == town.root());
        let belongs_here = env::var_os("GT_ROOT").is_none_or(is_this_town);
        let role = env::var("GT_ROLE").ok().filter(|role| belongs_here && !role.is_empty());
        let address = role.map_or(OVERSEER.into(), |role| address::normalise(&role));
        Caller { address, run: mark.filter(|run| run.is_of(town)) }
    }

    pub fn is_person(&self) -> bool {
        self.address == OVERSEER
    }

    /// Returns true if this caller may mark `message` as read. Only the successor may do that to a handoff, which would
    /// never reach the successor if its author or another reader marked it.
    pub fn may_mark_read(&self, message: &Message) -> bool {
        let is_successor = self.address == message.letter.to
            && inject::may_receive(message, self.run.as_ref().map(RunId::as_str));
        message.letter.kind != HANDOFF || is_successor
    }

    /// Returns true if the caller is an agent CLI. A model chooses an agent CLI's commands, whereas a plain command
    /// does what its author wrote.
    pub fn is_agent_cli(&self, town: &Town) -> bool {
        if self.is_person() {
            return false;
        }
        let record = Store::open(town).and_then(|store| store.get_or_default::<Record>(&self.address));
        let launched_as = record.ok().and_then(|record| Some(record.run()?.launched_as.as_ref()?.kind));
        let configured =
            || Some(Definition::find(town, &Config::read_or_last_good(town).ok()?, &self.address)?.kind);
        environment::is_under_agent_cli() || launched_as.or_else(configured) == Some(AgentKind::Cli)
    }

    /// Returns true if a model chose this command. A formula's commands were chosen by a person, even if a model runs
    /// the patrol.
    pub fn is_chosen_by_agent_cli(&self, town: &Town) -> bool {
        self.is_agent_cli(town) && !is_formula_step()
    }

    /// Fails if a model has chosen to write as the overseer or the watchdog, whose messages agents follow.
    pub fn check_may_write_as(&self, town: &Town, sender: &str) -> Result<()> {
        let sender = address::normalise(sender);
        let is_trusted = [OVERSEER, DEACON].contains(&sender.as_str()) || address::is_gts_own(&sender);
        ensure!(
            !is_trusted || sender == self.address || !self.is_chosen_by_agent_cli(town),
            "an agent CLI may not write in the name of {sender}, so nothing was sent"
        );
        Ok(())
    }

    /// Whether the caller may mark, archive, delete or close what belongs to `owner`. A model may do that only to its
    /// own, since it needs no approval for those commands.
    pub fn may_tidy_for(&self, town: &Town, owner: &str) -> bool {
        self.address == owner || !self.is_chosen_by_agent_cli(town)
    }

    /// Fails if the caller is an agent CLI. This guards commands that stop the town, or that override a stop, a
    /// crash-loop hold or a pause.
    pub fn check_not_agent_cli(&self, town: &Town) -> Result<()> {
        ensure!(!self.is_agent_cli(town), "an agent CLI may not do this; ask a person with `gt escalate`");
        Ok(())
    }

    /// Fails if the caller is an agent of any kind. This process's ancestors are checked too, because an adopted agent
    /// has none of `gt`'s environment variables, and any agent can clear them.
    pub fn check_is_no_agent(&self, town: &Town) -> Result<()> {
        ensure!(self.is_person() && !environment::has_agent_variables(), "this is an agent's command");
        let programs = Vec::from_iter(RuntimeOutline::all(town).map(|runtime| runtime.program));
        for ancestor in ProcessTree::read()?.ancestors(std::process::id() as i32) {
            if ancestor.mark.is_some() || programs.iter().any(|program| ancestor.runs(program)) {
                bail!("this runs under an agent (pid {})", ancestor.pid);
            }
        }
        Ok(())
    }

    /// Fails unless the caller is a person at a terminal.
    pub fn check_is_at_terminal(&self, town: &Town) -> Result<()> {
        self.check_is_no_agent(town)?;
        ensure!(io::stdin().is_terminal(), "standard input is not a terminal");
        Ok(())
    }

    /// Fails if the caller is an agent and the town is paused. An agent's actions are automatic, and a pause stops
    /// everything automatic.
    pub fn check_not_paused(&self, town: &Town) -> Result<()> {
        ensure!(
            self.is_person() || !town.is_paused(PauseScope::Town),
            "the town is paused, so only a person may do this"
        );
        Ok(())
    }

    /// Fails unless this caller may end a run of `address` without proof that it is stuck.
    pub fn check_may_end(&self, town: &Town, address: &str) -> Result<()> {
        self.check_not_paused(town)?;
        ensure!(
            self.address == address || !self.is_agent_cli(town),
            "an agent CLI may not stop another agent; use `gt deacon health-check {address}` or `gt escalate`"
        );
        Ok(())
    }
}

/// Returns true if this process runs under a step of a formula. A model could set the environment variable itself, so
/// the `gt` process that the variable names must also be an ancestor of this one.
fn is_formula_step() -> bool {
    let runner = env::var(environment::FORMULA_VARIABLE).ok().and_then(|pid| pid.parse::<i32>().ok());
    let Some(runner) = runner else { return false };
    let Ok(processes) = ProcessTree::read() else { return false };
    let mut ancestors = processes.ancestors(std::process::id() as i32).skip(1);
    ancestors.any(|it| it.pid == runner && it.words().iter().any(|word| word == "patrol" || word == "triage"))
}

/// Returns the login name of the user who runs this process, or `uid N` if there is none.
pub fn user_name() -> String {
    let uid = Uid::current();
    User::from_uid(uid).ok().flatten().map_or_else(|| format!("uid {uid}"), |user| user.name)
}
