//! `gt backup`, which takes, lists and restores backups of the town's database.

use std::path::PathBuf;

use anyhow::{Result, ensure};
use bytesize::ByteSize;
use clap::Subcommand;
use serde_json::{Value, json};

use crate::agent::model::caller::Caller;
use crate::cli::input::Json;
use crate::cli::output::{self, say};
use crate::cli::table::{self, cell, toned};
use crate::cli::town_arg::TownArg;
use crate::daemon::restore;
use crate::overview::Tone;
use crate::overview::chain::ago;
use crate::store::Store;
use crate::store::backups::{self, Backup};
use crate::town::Town;

/// The subcommands of `gt backup`.
#[derive(Subcommand)]
pub enum BackupCommand {
    /// Back up the database now; the newest 7 backups are kept
    Now(Json),
    /// List the backups, newest first, and check that each is intact
    List(Json),
    /// Replace the database with a backup
    ///
    /// Stop the town with `gt down` first. The database file that is replaced is kept.
    Restore {
        /// A backup's name from `gt backup list`, or its path
        file: PathBuf,
    },
}

pub fn run(command: BackupCommand, town_arg: &TownArg) -> Result<()> {
    match command {
        BackupCommand::Now(format) => back_up_now(&town_arg.town()?, format.json),
        BackupCommand::List(format) => list(&town_arg.town()?, format.json),
        BackupCommand::Restore { file } => restore(&town_arg.town_unless_agent_cli()?, file),
    }
}

fn size(backup: &Backup) -> u64 {
    backup.path.metadata().map_or(0, |file| file.len())
}

fn to_json(backup: &Backup, problem: Option<&String>) -> Value {
    json!({
        "name": backup.name(), "path": backup.path, "time": backup.time, "size": size(backup),
        "ok": problem.is_none(), "problem": problem,
    })
}

fn back_up_now(town: &Town, as_json: bool) -> Result<()> {
    backups::check_database(town)?;
    let store = Store::open(town)?;
    let backup = store.back_up(town)?;
    store.record("backup.made", None, &format!("{}, for {}", backup.name(), Caller::find(town).address))?;
    if as_json {
        return output::json(&to_json(&backup, None));
    }
    say!("Backed up to {} ({}).", backup.path.display(), ByteSize(size(&backup)));
    Ok(())
}

/// Lists and checks the backups. This does not open the database, because a broken database may be the reason for
/// asking.
fn list(town: &Town, as_json: bool) -> Result<()> {
    let problem_of = |backup: &Backup| backups::verify(&backup.path).err().map(|error| error.to_string());
    let checked = Vec::from_iter(backups::list(town).into_iter().map(|backup| (problem_of(&backup), backup)));
    if as_json {
        return output::json(&Vec::from_iter(
            checked.iter().map(|(problem, backup)| to_json(backup, problem.as_ref())),
        ));
    }
    if checked.is_empty() {
        say!("No backups yet. A running town takes one a day, and `gt backup now` takes one now.");
        return Ok(());
    }
    let rows = checked.iter().map(|(problem, backup)| {
        let state =
            problem.as_ref().map_or(toned("good", Tone::Good), |why| toned(format!("bad: {why}"), Tone::Bad));
        vec![cell(backup.name()), cell(ago(backup.time)), cell(ByteSize(size(backup))), state]
    });
    table::print(&["BACKUP", "TAKEN", "SIZE", "STATE"], rows);
    Ok(())
}

fn restore(town: &Town, given: PathBuf) -> Result<()> {
    let candidates = [town.backup_folder().join(&given), town.root().join(&given)];
    let file = if given.exists() {
        given
    } else {
        candidates.into_iter().find(|path| path.exists()).unwrap_or(given)
    };
    ensure!(file.exists(), "there is no backup {}; `gt backup list` shows them", file.display());
    let kept = restore::restore(town, &file, &Caller::find(town).address)?;
    say!("Restored {}.", file.display());
    kept.inspect(|kept| say!("The database that it replaced is kept as {}.", kept.display()));
    say!("`gt up` starts the town.");
    Ok(())
}
