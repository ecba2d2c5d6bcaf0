//! Backups of the database: taking, verifying and restoring them.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail, ensure};
use chrono::{DateTime, NaiveDateTime, TimeDelta, Utc};
use rusqlite::backup::{self, StepResult};
use rusqlite::config::DbConfig;
use rusqlite::{Connection, ErrorCode, OpenFlags};
use tempfile::TempPath;

use super::connection::{BUSY_TIMEOUT, OPENING_LOCK, Store};
use super::escalations::EscalationDraft;
use super::schema;
use crate::os::{clock, disk};
use crate::text;
use crate::town::Town;
use crate::town::lock::Lock;

/// How many backups are kept.
const KEPT: usize = 7;
const PREFIX: &str = "gt-backup-";
/// The name prefix of a copy that is still being written.
const STAGED_PREFIX: &str = ".staged-";
const TIME_IN_NAME: &str = "%Y-%m-%dT%H-%M-%S%.3fZ";

/// A backup file. Backups sort by the time at which they were taken.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Backup {
    pub time: DateTime<Utc>,
    pub path: PathBuf,
}

impl Backup {
    /// Reads a backup's time from its file name. Returns `None` for a file that is not named like a backup.
    fn at(path: PathBuf) -> Option<Backup> {
        let stamp = path.file_name()?.to_str()?.strip_prefix(PREFIX)?.strip_suffix(".db")?;
        let digits: String = stamp.chars().filter(char::is_ascii_digit).collect();
        let time = NaiveDateTime::parse_from_str(&digits, "%Y%m%d%H%M%S%3f").ok()?.and_utc();
        Some(Backup { time, path })
    }

    pub fn name(&self) -> String {
        self.path.file_name().unwrap_or_default().to_string_lossy().into_owned()
    }
}

/// The town's backups, the newest first. Other files in the folder are not ours, and are never removed.
pub fn list(town: &Town) -> Vec<Backup> {
    let mut backups: Vec<Backup> = files_in(&town.backup_folder()).filter_map(Backup::at).collect();
    backups.sort_by(|a, b| b.cmp(a));
    backups
}

impl Store {
    /// Takes a backup now, and deletes the oldest ones beyond `KEPT`.
    pub fn back_up(&self, town: &Town) -> Result<Backup> {
        take(&self.connection, town, &lock(town)?)
    }

    /// Raises an alert if this newly created database has a good backup, which means that an earlier one was lost.
    /// Within a week, the new database's backups would replace those of the lost one.
    pub(super) fn alert_if_lost(&self, town: &Town) -> Result<()> {
        let Some(backup) = newest_good(town) else { return Ok(()) };
        let condition = "database-lost";
        let draft = EscalationDraft {
            severity: "high".into(),
            title: "gt.db was missing or empty, so the town began a new one".into(),
            reason: format!(
                "To get the old mail and events back, run `gt down` and then `gt backup restore {}`.",
                backup.name()
            ),
            source: "daemon".into(),
            related: None,
            link: None,
            condition: Some(condition.into()),
        };
        self.atomically(|| {
            if self.has_condition(condition)? { Ok(()) } else { self.insert_escalation(&draft).map(drop) }
        })
    }

    /// Takes the daily backup. Returns `None` if there already is one from this UTC day.
    pub fn back_up_if_due(&self, town: &Town) -> Result<Option<Backup>> {
        let today = Utc::now().date_naive();
        let is_due = || !list(town).iter().any(|backup| backup.time.date_naive() == today);
        if !is_due() {
            return Ok(None);
        }
        let lock = lock(town)?;
        is_due().then(|| take(&self.connection, town, &lock)).transpose()
    }
}

/// Takes the lock that allows only one backup at a time.
pub(super) fn lock(town: &Town) -> Result<Lock> {
    town.lock("backup")
}

/// Backs up `source`, and deletes the oldest backups beyond `KEPT`. The caller must hold the backup lock.
pub(super) fn take(source: &Connection, town: &Town, _one_at_a_time: &Lock) -> Result<Backup> {
    let folder = town.backup_folder();
    let make = || -> Result<Backup> {
        disk::make_folder(&folder)?;
        let is_staged = |path: &PathBuf| {
            path.file_name().is_some_and(|name| name.to_string_lossy().starts_with(STAGED_PREFIX))
        };
        // Remove the temporary files of any backup that was killed.
        files_in(&folder).filter(is_staged).try_for_each(fs::remove_file)?;
        // Without a write-ahead log, a backup is a single file, and reading it does not change it.
        let staged = copy(source, &folder, "DELETE")?;
        let named = |time: DateTime<Utc>| folder.join(format!("{PREFIX}{}.db", time.format(TIME_IN_NAME)));
        let mut time = Utc::now();
        while named(time).exists() {
            time += TimeDelta::milliseconds(1);
        }
        staged.persist(named(time))?;
        File::open(&folder)?.sync_all()?;
        Ok(Backup { time, path: named(time) })
    };
    let backup = make().with_context(|| format!("cannot make a backup in {}", folder.display()))?;
    // The new backup stays even if a wrong clock has given others a later date.
    for old in list(town).iter().filter(|other| other.path != backup.path).skip(KEPT - 1) {
        fs::remove_file(&old.path).with_context(|| format!("cannot remove {}", old.path.display()))?;
    }
    Ok(backup)
}

/// Copies `source` to a temporary file in `folder`, verifies the copy and syncs it to disk.
fn copy(source: &Connection, folder: &Path, journal_mode: &str) -> Result<TempPath> {
    let staged = tempfile::Builder::new().prefix(STAGED_PREFIX).tempfile_in(folder)?.into_temp_path();
    let mut target = Connection::open(&staged)?;
    let copier = backup::Backup::new(source, &mut target)?;
    // Copy in one step, since a write between two steps would restart the copy.
    let copied = clock::wait_for(BUSY_TIMEOUT, || match copier.step(-1) {
        Ok(StepResult::Done) => Some(Ok(())),
        Ok(_) => None,
        Err(error) => Some(Err(error)),
    });
    copied.context("the database stayed locked")??;
    drop(copier);
    target.pragma_update(None, "journal_mode", journal_mode)?;
    check_integrity(&target).context("the copy is damaged")?;
    target.close().map_err(|(_, error)| error)?;
    File::open(&staged)?.sync_all()?;
    Ok(staged)
}

/// Checks that the file is an undamaged database that this `gt` can open.
pub fn verify(path: &Path) -> Result<()> {
    open_verified(path).map(drop)
}

fn open_verified(path: &Path) -> Result<Connection> {
    ensure!(fs::metadata(path)?.is_file(), "it is not a regular file");
    let connection = Connection::open_with_flags(path, OpenFlags::SQLITE_OPEN_READ_ONLY)?;
    check_integrity(&connection)?;
    let is_ours =
        schema::migrations_applied(&connection)? > 0 && connection.table_exists(None, "escalations")?;
    ensure!(is_ours, "it is not a town's database");
    Ok(connection)
}

/// An error that says how a database is damaged.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
struct Damage(String);

fn check_integrity(connection: &Connection) -> Result<()> {
    let finding: String = connection.query_row("PRAGMA integrity_check(1)", [], |row| row.get(0))?;
    if finding != "ok" {
        bail!(Damage(text::one_line(&finding)));
    }
    Ok(())
}

/// Fails if the town's database is damaged, and writes nothing to it. Any other problem is left for `Store::open` to
/// report.
pub fn check_database(town: &Town) -> Result<()> {
    let path = town.database();
    let check = || -> Result<()> {
        // SQLite would treat an empty file as a new database.
        if fs::metadata(&path)?.len() == 0 && newest_good(town).is_some() {
            bail!(Damage("it is empty".into()));
        }
        let connection = Connection::open_with_flags(&path, OpenFlags::SQLITE_OPEN_READ_WRITE)?;
        connection.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, true)?;
        connection.busy_timeout(BUSY_TIMEOUT)?;
        check_integrity(&connection)
    };
    check().err().and_then(|error| explain_damage(town, &error)).map_or(Ok(()), Err)
}

/// The newest backup that passes `verify`.
pub fn newest_good(town: &Town) -> Option<Backup> {
    list(town).into_iter().find(|backup| verify(&backup.path).is_ok())
}

/// Turns an error that means a damaged database into one that says how to recover. Returns `None` for any other error.
pub(super) fn explain_damage(town: &Town, error: &anyhow::Error) -> Option<anyhow::Error> {
    let code = error.downcast_ref::<rusqlite::Error>().and_then(rusqlite::Error::sqlite_error_code);
    if !error.is::<Damage>() && !matches!(code, Some(ErrorCode::DatabaseCorrupt | ErrorCode::NotADatabase)) {
        return None;
    }
    let advice = match newest_good(town) {
        Some(backup) => format!("restore the newest good backup with `gt backup restore {}`", backup.name()),
        None => {
            "there is no good backup, so move the file away to start again without its mail and events".into()
        }
    };
    Some(anyhow!("the database {} is corrupt ({error}); {advice}", town.database().display()))
}

/// Replaces the database with a copy of `backup`. Returns the path at which the old database is kept, or `None` if
/// there was none.
pub fn restore(town: &Town, backup: &Path) -> Result<Option<PathBuf>> {
    let source = open_verified(backup)
        .with_context(|| format!("{} cannot be restored, and nothing was changed", backup.display()))?;
    let staged = copy(&source, town.root(), "WAL").context("cannot copy the backup; nothing was changed")?;
    drop(source);
    let database = town.database();
    let kept = with_suffix(&database, &format!(".replaced-{}", Utc::now().format(TIME_IN_NAME)));
    let _nobody_opens_it = town.lock(OPENING_LOCK)?;
    let swap = || -> Result<()> {
        // The old file is linked or copied, not moved, so that no crash can leave the town without a database.
        let keep = |from: &Path, to: &Path| fs::hard_link(from, to).or_else(|_| fs::copy(from, to).map(drop));
        unless_missing(keep(&database, &kept))?;
        // The old write-ahead log moves with the old file. It holds that file's last writes, and would corrupt the new
        // one.
        unless_missing(fs::rename(with_suffix(&database, "-wal"), with_suffix(&kept, "-wal")))?;
        unless_missing(fs::remove_file(with_suffix(&database, "-shm")))?;
        staged.persist(&database)?;
        File::open(town.root())?.sync_all()?;
        Ok(())
    };
    swap().with_context(|| format!("cannot replace {}", database.display()))?;
    Ok(kept.exists().then_some(kept))
}

/// Treats a missing file as no error.
fn unless_missing(outcome: std::io::Result<()>) -> std::io::Result<()> {
    outcome.or_else(|error| if error.kind() == ErrorKind::NotFound { Ok(()) } else { Err(error) })
}

fn with_suffix(path: &Path, suffix: &str) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(suffix);
    name.into()
}

fn files_in(folder: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    fs::read_dir(folder).into_iter().flatten().flatten().map(|file| file.path())
}
