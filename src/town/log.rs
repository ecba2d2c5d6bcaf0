//! Where the messages of `tracing` go. Each process calls one of these functions once, before its work.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context as _, Result};
use tracing::Level;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::fmt::writer::{BoxMakeWriter, MakeWriterExt, OptionalWriter};
use tracing_subscriber::prelude::*;

use super::Town;
use crate::os::logfile;

/// Sends events and warnings to the daemon's log. In the foreground they go to stderr too.
pub fn for_daemon(town: &Town, is_in_background: bool) -> Result<()> {
    let path = town.daemon_log();
    let file = Arc::new(logfile::open(&path).with_context(|| format!("cannot open {}", path.display()))?);
    let writer =
        if is_in_background { BoxMakeWriter::new(file) } else { BoxMakeWriter::new(file.and(io::stderr)) };
    install(writer, Level::INFO);
    Ok(())
}

/// Sends events and warnings to stderr.
pub fn to_stderr() {
    install(BoxMakeWriter::new(io::stderr), Level::INFO);
}

/// Appends warnings and errors to the daemon's log, so that `gt daemon logs` shows those of every process. They stay
/// off the terminal, where Boot would mistake a Deacon's warning for progress. The town is located only when there is
/// something to write. `named_root` is the folder that `--town` names.
pub fn warnings_to_daemon_log(named_root: Option<PathBuf>) {
    let open = move || {
        let town = Town::locate(named_root.as_deref()).and_then(|root| Town::open(&root)).ok()?;
        logfile::open(&town.daemon_log()).ok()
    };
    install(BoxMakeWriter::new(move || OptionalWriter::from(open())), Level::WARN);
}

/// Installs the global subscriber. It keeps only `gt`'s own messages, since the NATS client's would drown them out.
fn install(writer: BoxMakeWriter, level: Level) {
    // Without `log_internal_errors(false)`, a full disk would turn a lost line into a panic.
    let lines =
        tracing_subscriber::fmt::layer().with_writer(writer).with_target(false).log_internal_errors(false);
    tracing_subscriber::registry().with(lines).with(Targets::new().with_target("gt", level)).init();
}
