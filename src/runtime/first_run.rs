//! The additions to a launch with which a CLI that nobody has set up uses an API key, and shows no dialog. They apply only
//! on a fleet's host, where nobody is there to answer one.

use std::collections::BTreeMap;
use std::path::PathBuf;

use serde::Deserialize;

use super::schema::Setup;
use super::screen::pattern::Pattern;
use super::template::{Template, Values};
use crate::os::environment;
use crate::town::text_file;

/// The `[first_run]` table of a runtime.
#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct FirstRun {
    /// The signs that a person has set the CLI up: the paths of files, each with a pattern to find in it.
    pub unless: BTreeMap<Template, Pattern>,
    /// The setups, each by the variable that must be set for it to apply.
    pub with: BTreeMap<String, Setup>,
}

impl FirstRun {
    /// Returns the setups that apply to a CLI that has this process's environment plus `env`. Each comes with `values`, to
    /// which its variable's value has been added.
    pub fn setups(&self, env: &BTreeMap<String, String>, values: &Values) -> Vec<(&Setup, Values)> {
        let shows_set_up = |(file, pattern): (&Template, &Pattern)| {
            let file = file.text(values);
            let file = environment::in_home(&file).unwrap_or(PathBuf::from(file));
            text_file::read(&file).is_ok_and(|content| pattern.is_match(&content))
        };
        if self.unless.iter().any(shows_set_up) {
            return Vec::new();
        }
        let value_of = |name: &String| {
            env.get(name).cloned().or_else(|| std::env::var(name).ok()).filter(|it| !it.is_empty())
        };
        self.with
            .iter()
            .filter_map(|(name, setup)| Some((setup, values.clone().with("value", value_of(name)?))))
            .collect()
    }
}
