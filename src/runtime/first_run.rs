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
        if any_file_matches(&self.unless, values) {
            return Vec::new();
        }
        self.with
            .iter()
            .filter_map(|(name, setup)| Some((setup, values.clone().with("value", variable(env, name)?))))
            .collect()
    }

    /// Whether a CLI that has this process's environment plus `env` has a variable for which there is a setup.
    pub fn has_key(&self, env: &BTreeMap<String, String>) -> bool {
        self.with.keys().any(|name| variable(env, name).is_some())
    }
}

/// Whether any of the files exists and has its pattern in it.
pub(super) fn any_file_matches(files: &BTreeMap<Template, Pattern>, values: &Values) -> bool {
    files.iter().any(|(file, pattern)| {
        let file = file.text(values);
        let file = environment::in_home(&file).unwrap_or(PathBuf::from(file));
        text_file::read(&file).is_ok_and(|content| pattern.is_match(&content))
    })
}

/// The value of a variable in `env`, or else in this process's environment. An empty value counts as none.
pub(super) fn variable(env: &BTreeMap<String, String>, name: &str) -> Option<String> {
    env.get(name).cloned().or_else(|| std::env::var(name).ok()).filter(|it| !it.is_empty())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::runtime::Runtime;
    use crate::runtime::state::State;

    #[test]
    fn nothing_is_added_once_a_person_has_set_the_cli_up() {
        let cases = [
            ("codex", "OPENAI_API_KEY", "auth.json", "{}"),
            ("codex", "CODEX_API_KEY", "config.toml", "model_provider = 'mine'"),
            ("gemini", "GEMINI_API_KEY", ".gemini/settings.json", "{}"),
        ];
        for (name, variable, file, content) in cases {
            let home = tempfile::tempdir().unwrap();
            let values = Values::default().with("home", home.path().to_string_lossy());
            let first_run = Runtime::load(None, name).unwrap().first_run;
            let adds_something =
                || !first_run.setups(&[(variable.into(), "key".into())].into(), &values).is_empty();
            assert!(adds_something(), "{name}");
            crate::os::disk::write_by_rename(&home.path().join(file), content.as_bytes()).unwrap();
            assert!(!adds_something(), "{name} with {file}");
        }
    }

    #[test]
    fn a_headless_cli_that_exits_for_want_of_a_key_is_logged_out() {
        let cases = [
            ("codex", "Error: Not logged in. Run `codex login` or set CODEX_API_KEY."),
            ("gemini", "Invalid auth method selected."),
        ];
        for (name, line) in cases {
            assert_eq!(Runtime::load(None, name).unwrap().exit_state(line), Some(State::AuthError), "{line}");
        }
    }
}
