//! The daemon: the background process that starts whatever should be running, restarts what dies, and starts Boot at
//! every tick. It follows fixed rules and uses no model.

pub mod access_probe;
mod agenda;
pub mod board_keeper;
pub mod boot_run;
pub mod container_init;
pub mod control;
mod disk_watch;
mod event_loop;
mod housekeeping;
mod jobs;
mod join_watch;
mod keep_awake;
mod link_keeper;
mod live_config;
pub mod records;
pub mod restore;
mod stand_in;
mod standby;
mod token_keeper;
mod wake_sources;

use anyhow::{Context as _, Result};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use serde_json::json;

use self::event_loop::Daemon;
use self::live_config::LiveConfig;
use crate::agent::lifecycle::manual;
use crate::agent::model::record::Intent;
use crate::context::Context;
use crate::github::token::Token;
use crate::os::{clock, environment, heap};
use crate::service::notifier::Notifier;
use crate::store::backups;
use crate::text;
use crate::town::daemon_state::DaemonState;
use crate::town::{Town, log};

/// The limit on open files that the daemon asks for. Watching an agent for its exit takes one file descriptor.
const OPEN_FILES_WANTED: u64 = 8192;

/// Runs the daemon in this process until it is told to stop. The agents keep running afterwards.
pub fn run(town: Town, is_detached: bool) -> Result<()> {
    heap::use_one_arena();
    if is_detached {
        nix::unistd::setsid().context("cannot leave the terminal's session")?;
    }
    // `gt up` passes the token on standard input, so that no child of the daemon inherits it.
    let token = if is_detached { Token::read_from(std::io::stdin()) } else { Token::from_environment() };
    let mut notifier = Notifier::from_environment();
    if environment::is_service() {
        standby::wait_until_wanted(&town, &mut notifier);
    }
    backups::check_database(&town)?;
    let lock = town.take_daemon_lock()?.ok_or_else(|| control::already_running(&town))?;
    let _namespace_lock = town.join_namespace()?;
    if !environment::is_service() {
        town.clear_taken_down()?;
    }
    let config = LiveConfig::load(&town)?;
    // This connection stays open throughout, which saves every other one from setting up the write-ahead log.
    let context = Context::with_config(town.clone(), config.config.clone())?;
    log::for_daemon(&town, is_detached || environment::is_service())?;
    raise_open_file_limit();
    town.dead_daemons_state(&lock).map_or(Ok(()), |dead| record_death(&context, &dead))?;

    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let reason = runtime.block_on(async {
        let daemon = Daemon::new(town.clone(), config, token, notifier)?;
        manual::mark_up(&context, |_, intent| intent == Intent::Down)?;
        context.store.record("daemon.started", None, &format!("pid {}", std::process::id()))?;
        anyhow::Ok(daemon.run(&lock).await)
    })?;
    runtime.shutdown_background();
    if lock.is_still_on(&town) {
        town.withdraw_daemon_state();
        context.store.record("daemon.stopped", None, reason)?;
    }
    Ok(())
}

/// Records that the previous daemon died. No other process can record that, and a night on which nothing was watched
/// must not look like a quiet one.
fn record_death(context: &Context, dead: &DaemonState) -> Result<()> {
    let now = clock::now();
    let last_heard = dead.last_tick.map_or(dead.started_at, |tick| tick.wall);
    let how = if clock::are_different_boots(dead.process.boot, now.boot) {
        "ended when the machine went down"
    } else {
        "was killed or crashed"
    };
    let reason = format!(
        "pid {} {how}; its last tick was {} before this",
        dead.process.pid,
        text::duration_text(now.wall_since(last_heard))
    );
    context.store.record_with(
        "daemon.died",
        None,
        &reason,
        json!({ "pid": dead.process.pid, "last_tick": last_heard }),
    )
}

fn raise_open_file_limit() {
    if let Ok((soft, hard)) = getrlimit(Resource::RLIMIT_NOFILE) {
        let _ = setrlimit(Resource::RLIMIT_NOFILE, soft.max(OPEN_FILES_WANTED.min(hard)), hard);
    }
}
