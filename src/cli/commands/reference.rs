//! `gt completions` and `gt man`, which describe gt's commands to a shell and to `man`.

use std::path::Path;

use anyhow::{Context as _, Result};
use clap::Command;

use crate::cli::output::{self, say};

/// Prints the completion script for `gt`, which is the definition of the whole command line.
pub fn completions(mut gt: Command, shell: clap_complete::Shell) -> Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut gt, "gt", &mut script);
    output::raw_line(String::from_utf8(script)?.trim_end());
    Ok(())
}

/// Writes a man page for `gt` and for each of its commands into `folder`.
pub fn man_pages(gt: Command, folder: &Path) -> Result<()> {
    std::fs::create_dir_all(folder)
        .and_then(|()| clap_mangen::generate_to(gt, folder))
        .with_context(|| format!("cannot write the man pages to {}", folder.display()))?;
    say!("Wrote the man pages to {}.", folder.display());
    Ok(())
}
