//! The additions to a launch with which a CLI that nobody has set up uses an API key, and shows no dialog. They apply only
//! on a fleet's host, where nobody is there to answer one.

use std::collections::BTreeMap;
use std::path::PathBuf;

use super::schema::{FirstRun, Setup};
use super::screen::pattern::Pattern;
use super::template::{Template, Values};
use crate::os::environment;
use crate::town::text_file;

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
