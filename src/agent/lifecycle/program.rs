//! Finding the file that an agent's command runs.

use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result, anyhow};

use crate::os::environment;

/// Resolves the first word of `command` to an executable file, using the folder `dir` and the search path `path`.
pub fn find_program(command: &[String], dir: &Path, path: &str) -> Result<PathBuf> {
    let name = command.first().context("it has no command")?;
    let program = environment::in_home(name).unwrap_or_else(|| name.into());
    which::which_in(&program, Some(path), dir).map_err(|_| {
        if name.contains(' ') {
            anyhow!("there is no program {name:?}; give each word of a command on its own")
        } else if name.contains('/') {
            anyhow!("{} is missing or not executable", dir.join(&program).display())
        } else {
            anyhow!("there is no program {name:?} on the PATH")
        }
    })
}
