//! Snapshots of the database: taking them, checking them, and putting one back.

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

const KEPT: usize = 7;
const PREFIX: &str = "gt-backup-";
const STAGED_PREFIX: &str = ".staged-";
const TIME_IN_NAME: &str = "%Y-%m-%dT%H-%M-%S%.3fZ";

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Backup {
    pub time: DateTime<Utc>,
    pub path: PathBuf,
}

impl Backup {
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

/// The newest first. Other files in the folder are not ours, and are never removed.
pub fn list(town: &Town) -> Vec<Backup> {
    let mut backups: Vec<Backup> = files_in(&town.backup_folder()).filter_map(Backup::at).collect();
    backups.sort_by(|a, b| b.cmp(a));
    backups
}

impl Store {
    pub fn back_up(&self, town: &Town) -> Result<Backup> {
        take(&self.connection, town, &lock(town)?)
    }

    /// For a database that has just been made. In a week, its backups would push out those of the lost one.
    pub(super) fn tell_if_lost(&self, town: &Town) -> Result<()> {
        let (Some(backup), condition) = (newest_good(town), "database-lost") else { return Ok(()) };
        let concern = EscalationDraft {
            severity: "high".into(),
            title: "gt.db was missing or empty, so the town began a new one".into(),
            reason: format!(
                "`gt down`, then `gt backup restore {}`, brings back its mail and events.",
                backup.name()
            ),
            source: "daemon".into(),
            related: None,
            link: None,
            condition: Some(condition.into()),
        };
        self.atomically(|| {
            if self.has_condition(condition)? { Ok(()) } else { self.insert_escalation(&concern).map(drop) }
        })
    }

    /// `None` if this UTC day has one already.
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

pub(super) fn lock(town: &Town) -> Result<Lock> {
    town.lock("backup")
}

pub(super) fn take(source: &Connection, town: &Town, _one_at_a_time: &Lock) -> Result<Backup> {
    let folder = town.backup_folder();
    let make = || -> Result<Backup> {
        disk::make_folder(&folder)?;
        let is_staged = |path: &PathBuf| {
            path.file_name().is_some_and(|name| name.to_string_lossy().starts_with(STAGED_PREFIX))
        };
        // Left by a backup that was killed.
        files_in(&folder).filter(is_staged).try_for_each(fs::remove_file)?;
        // Without a write-ahead log, a backup is one file that a reader leaves as it is.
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
    // The new one stays even if a clock that was wrong has dated others later.
    for old in list(town).iter().filter(|other| other.path != backup.path).skip(KEPT - 1) {
        fs::remove_file(&old.path).with_context(|| format!("cannot remove {}", old.path.display()))?;
    }
    Ok(backup)
}

/// A verified copy in `folder`, on the disk, under a temporary name.
fn copy(source: &Connection, folder: &Path, journal_mode: &str) -> Result<TempPath> {
    let staged = tempfile::Builder::new().prefix(STAGED_PREFIX).tempfile_in(folder)?.into_temp_path();
    let mut target = Connection::open(&staged)?;
    let copier = backup::Backup::new(source, &mut target)?;
    // In one step, since a write between two steps would start it again.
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

/// Whether the file is a whole database that this `gt` can open.
pub fn verify(path: &Path) -> Result<()> {
    open_verified(path).map(drop)
}

fn open_verified(path: &Path) -> Result<Connection> {
    ensure!(fs::metadata(path)?.is_file(), "it is not a regular file");
    let connection = Connection::open_with_flags(path, OpenFlags::SQLITE_OPEN_READ_ONLY)?;
    check_integrity(&connection)?;
    let is_ours = schema::steps_taken(&connection)? > 0 && connection.table_exists(None, "escalations")?;
    ensure!(is_ours, "it is not a town's database");
    Ok(connection)
}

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

/// Refuses a damaged database, and writes nothing to it. Other trouble is left for opening it to report.
pub fn check_database(town: &Town) -> Result<()> {
    let path = town.database();
    let check = || -> Result<()> {
        // SQLite would take it for a new one.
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

pub fn newest_good(town: &Town) -> Option<Backup> {
    list(town).into_iter().find(|backup| verify(&backup.path).is_ok())
}

/// `None` unless the error means that the database is damaged.
pub(super) fn explain_damage(town: &Town, error: &anyhow::Error) -> Option<anyhow::Error> {
    let code = error.downcast_ref::<rusqlite::Error>().and_then(rusqlite::Error::sqlite_error_code);
    if !error.is::<Damage>() && !matches!(code, Some(ErrorCode::DatabaseCorrupt | ErrorCode::NotADatabase)) {
        return None;
    }
    let way_out = match newest_good(town) {
        Some(backup) => format!("restore the newest good backup with `gt backup restore {}`", backup.name()),
        None => "there is no good backup, so move it away to start without its mail and events".into(),
    };
    Some(anyhow!("the database {} is corrupt ({error}); {way_out}", town.database().display()))
}

/// Puts a copy of `backup` in the database's place. Returns where the file that it replaced is kept.
pub fn restore(town: &Town, backup: &Path) -> Result<Option<PathBuf>> {
    let source = open_verified(backup)
        .with_context(|| format!("{} cannot be restored, and nothing was changed", backup.display()))?;
    let staged = copy(&source, town.root(), "WAL").context("cannot copy the backup; nothing was changed")?;
    drop(source);
    let database = town.database();
    let kept = with_suffix(&database, &format!(".replaced-{}", Utc::now().format(TIME_IN_NAME)));
    let _nobody_opens_it = town.lock(OPENING_LOCK)?;
    let swap = || -> Result<bool> {
        // Linked or copied, so that a crash at no point leaves the town without a database.
        let keep = |from: &Path, to: &Path| fs::hard_link(from, to).or_else(|_| fs::copy(from, to).map(drop));
        let had_one = if_present(keep(&database, &kept))?;
        // The old log goes with the old file: it holds that file's last writes, and would corrupt the new one.
        if_present(fs::rename(with_suffix(&database, "-wal"), with_suffix(&kept, "-wal")))?;
        if_present(fs::remove_file(with_suffix(&database, "-shm")))?;
        staged.persist(&database)?;
        File::open(town.root())?.sync_all()?;
        Ok(had_one)
    };
    Ok(swap().with_context(|| format!("cannot replace {}", database.display()))?.then_some(kept))
}

fn if_present(outcome: std::io::Result<()>) -> std::io::Result<bool> {
    match outcome {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(false),
        other => other.map(|()| true),
    }
}

fn with_suffix(path: &Path, suffix: &str) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(suffix);
    name.into()
}

fn files_in(folder: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    fs::read_dir(folder).into_iter().flatten().flatten().map(|file| file.path())
}
