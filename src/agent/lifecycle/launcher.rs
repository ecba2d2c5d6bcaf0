//! The launcher: the `gt` process that turns into an agent.
//!
//! The launcher claims the pending launch by recording its own identity, and only then executes the agent's program.
//! No agent therefore runs unrecorded, and at most one of two launchers proceeds, whichever process is killed and
//! whenever. The command, folder and environment come from the database and never pass through tmux.

use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, bail};

use crate::address::session_of;
use crate::agent::model::record::{PendingLaunch, Phase, Record, Run, RunId};
use crate::os::process::{Exit, ProcessId};
use crate::os::{Mode, RunLocation, clock, environment, exec, logfile};
use crate::store::Store;
use crate::town::Town;

/// The command line of the launcher for the run `id`: `gt keep` if `kept` is set, and otherwise `gt launch`.
pub fn command(town: &Town, address: &str, id: &RunId, kept: bool) -> Vec<String> {
    let mut words = town.gt_command();
    words.extend([if kept { "keep" } else { "launch" }, address, id.as_str()].map(String::from));
    words
}

/// Whether `words` is the command line of a launcher that has not yet become the agent.
pub fn is_launcher(words: &[String], id: &RunId) -> bool {
    matches!(words, [.., command, _, run] if command == "launch" && run == id.as_str())
}

/// Claims the pending launch and replaces this process with the agent's program. Returns only on failure.
pub fn become_agent(town: &Town, address: &str, id: &RunId) -> Result<()> {
    // This call fails in tmux, where a pane's process already leads its session.
    let _ = nix::unistd::setsid();
    town.join_namespace_across_exec()?;
    let launch = claim(town, address, id)?;
    let mut agent = Command::new(&launch.program);
    launch.withheld.iter().fold(environment::without_tmux(&mut agent), Command::env_remove);
    if let Some((name, arguments)) = launch.command.split_first() {
        agent.arg0(name).args(arguments);
    }
    if launch.is_headless {
        agent.stdin(Stdio::null());
    }
    agent.env(environment::RUN_PID_VARIABLE, std::process::id().to_string());
    let error = agent.current_dir(&launch.dir).env("PWD", &launch.dir).envs(&launch.env).exec();
    Err(error).with_context(|| format!("cannot run {}", launch.program.display()))
}

/// Launches the agent as a child of this process, and records its exit status. This is used when neither tmux nor a
/// daemon is sure to be the agent's parent when it exits.
pub fn keep(town: &Town, address: &str, id: &RunId) -> Result<()> {
    let _ = nix::unistd::setsid();
    let exit = Exit::from(exec::command(&command(town, address, id, false)).status()?);
    if !town.database().exists() {
        return Ok(());
    }
    let store = Store::open(town)?;
    store.atomically(|| {
        if let Some(mut record) = store.get::<Record>(address)?
            && let Phase::Running(run) = &mut record.phase
            && run.id == *id
        {
            run.exit = Some(exit);
            store.put(address, &record)?;
        }
        Ok(())
    })
}

/// Records this process as the agent's run, in one transaction. Fails if the launch `id` is no longer pending.
fn claim(town: &Town, address: &str, id: &RunId) -> Result<PendingLaunch> {
    let session = session_of(address);
    let process = ProcessId::own()?;
    let parent = ProcessId::of(nix::unistd::getppid().as_raw());
    let log_offset = logfile::size(&town.direct().log_path(&session));
    Store::open(town)?.update(address, |record: &mut Record| {
        let launch = match &record.phase {
            Phase::Launching(launch) if launch.id == *id => launch.clone(),
            Phase::Launching(_) | Phase::New | Phase::Running(_) | Phase::Ended(_) => {
                bail!("this launch of {address} is no longer wanted")
            }
        };
        let pane = std::env::var("TMUX_PANE").ok().filter(|_| launch.mode == Mode::Normal);
        let location = RunLocation { mode: launch.mode, session, process, parent, pane, log_offset };
        record.phase = Phase::Running(Run {
            id: launch.id.clone(),
            location,
            started: clock::now(),
            root: town.root().into(),
            kept: launch.kept,
            exit: None,
            is_headless: launch.is_headless,
            launched_as: launch.launched_as.clone(),
        });
        Ok(launch)
    })
}
