//! Finding out whether a person has logged a CLI in, without starting a session or calling a model.

use std::collections::BTreeMap;
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use super::Runtime;
use super::first_run::{any_file_matches, variable};
use super::screen::pattern::Pattern;
use super::template::{Template, Values};
use crate::os::{environment, exec};
use crate::town::text_file;

/// The time allowed for the CLI's answer. A CLI that runs on Node.js takes seconds to load.
const DEADLINE: Duration = Duration::from_secs(20);

impl Runtime {
    /// Whether the CLI at `program` shows no login when it runs in `dir` with this process's environment plus `env`.
    /// Returns false if the runtime has no `[login]` table, or if the CLI gives no clear answer.
    pub fn is_logged_out(&self, program: &Path, dir: &Path, env: &BTreeMap<String, String>) -> bool {
        let Some(login) = &self.login else { return false };
        let values =
            Values::default().with("dir", dir.to_string_lossy()).with_all("home", self.home_for(env));
        let names_in = |(file, pattern): (&Template, &Pattern)| {
            let content = text_file::read(file.text(&values).as_ref()).unwrap_or_default();
            Vec::from_iter(
                pattern
                    .captures_iter(&content)
                    .filter_map(|found| Some(found.name("name")?.as_str().to_owned())),
            )
        };
        let named = Vec::from_iter(login.variables_in.iter().flat_map(names_in));
        let has_variable = login.variables.iter().chain(&named).any(|name| variable(env, name).is_some());
        if has_variable || (named.is_empty() && any_file_matches(&login.files, &values)) {
            return false;
        }
        login.status.as_ref().is_none_or(|status| {
            let mut command = Command::new(program);
            environment::remove_caller_variables(&mut command).args(&status.args).envs(env);
            command.current_dir(if dir.is_dir() { dir } else { Path::new("/") });
            exec::run(command, b"", DEADLINE)
                .is_ok_and(|it| status.logged_out.is_match(&(it.stdout + &it.stderr)))
        })
    }
}
