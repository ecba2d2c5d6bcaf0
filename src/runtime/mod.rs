//! Runtimes, which describe how to launch and read each agent CLI. They are TOML files, which a town can override or
//! add to.

pub mod abilities;
pub mod ask;
mod first_run;
pub mod hook_format;
mod hook_settings;
pub mod launch;
mod login;
mod mirror;
pub mod outline;
pub mod own_commands;
pub mod role;
pub mod schema;
pub mod screen;
pub mod shared_servers;
pub mod shell;
pub mod state;
pub mod template;
pub mod turns;
pub mod usage;

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::rc::Rc;

use anyhow::{Context as _, Result, anyhow};

pub use self::schema::Runtime;
use self::state::State;
use self::turns::event::ErrorReport;
use self::turns::failures::{self, Failure};
use crate::town::toml_file::{self, TomlError};
use crate::town::{EMBEDDED_RUNTIMES, Town, text_file};

/// The text of the embedded runtimes, in the order of `EMBEDDED_RUNTIMES`.
const SOURCES: &[&str] = include!(concat!(env!("OUT_DIR"), "/runtime_sources.rs"));

/// A runtime's TOML text and the path of its file. The path is `None` for an embedded runtime.
type RuntimeSource = (String, Option<PathBuf>);

/// A runtime, and the source that the town had for it when it was parsed.
struct ParsedRuntime {
    source: Option<RuntimeSource>,
    runtime: Rc<Runtime>,
}

thread_local! {
    /// The runtimes that `load_cached` has parsed, by name. Compiling a runtime's patterns is a large part of the cost of
    /// checking one agent.
    static PARSED: RefCell<BTreeMap<String, ParsedRuntime>> = RefCell::default();
}

impl Runtime {
    /// Loads the town's file for this runtime if there is one, and otherwise the embedded runtime.
    pub fn load(town: Option<&Town>, name: &str) -> Result<Runtime> {
        let (source, path) = Runtime::source(town, name)?;
        let mut runtime = Runtime::parse(name, &source, path)?;
        // A town's copy of a runtime may be from a release that could not answer questions, count tokens or run the test.
        if runtime.path.is_some()
            && (runtime.screen.question.is_none() || runtime.usage.is_none() || runtime.test.is_none())
            && let Ok(embedded) = Runtime::load(None, name)
        {
            runtime.screen.question = runtime.screen.question.or(embedded.screen.question);
            runtime.usage = runtime.usage.or(embedded.usage);
            runtime.test = runtime.test.or(embedded.test);
        }
        Ok(runtime)
    }

    /// Loads a runtime, and falls back on the embedded one if the town's file is broken. A broken file must not stop
    /// `gt` from watching agents, and the patrol reports it.
    pub fn load_or_embedded(town: &Town, name: &str) -> Result<Runtime> {
        Runtime::load(Some(town), name).or_else(|error| Runtime::load(None, name).map_err(|_| error))
    }

    /// Does the same as `load_or_embedded`, but keeps the runtime, and parses it again only when its text has changed.
    pub fn load_cached(town: &Town, name: &str) -> Result<Rc<Runtime>> {
        let source = Runtime::source(Some(town), name).ok();
        PARSED.with_borrow_mut(|parsed| {
            if let Some(known) = parsed.get(name).filter(|known| known.source == source) {
                return Ok(known.runtime.clone());
            }
            let runtime = Rc::new(Runtime::load_or_embedded(town, name)?);
            parsed.insert(name.into(), ParsedRuntime { source, runtime: runtime.clone() });
            Ok(runtime)
        })
    }

    /// Returns the names of the embedded runtimes, and of any that `town` adds.
    pub fn names(town: Option<&Town>) -> Vec<String> {
        town.map_or_else(
            || EMBEDDED_RUNTIMES.iter().map(|name| name.to_string()).collect(),
            Town::runtime_names,
        )
    }

    /// Returns the source of the town's file for this runtime if there is one, and otherwise the embedded runtime's.
    pub fn source(town: Option<&Town>, name: &str) -> Result<RuntimeSource> {
        let known = Runtime::names(town);
        let unknown = || anyhow!("unknown runtime {name:?}; the known ones are {}", known.join(", "));
        let index = known.iter().position(|known| known == name).ok_or_else(unknown)?;
        if let Some(path) = town.map(|town| town.runtime_file(name))
            && let Some(source) = text_file::read_if_present(&path)
                .with_context(|| format!("cannot read {}", path.display()))?
        {
            return Ok((source, Some(path)));
        }
        Ok((SOURCES.get(index).ok_or_else(unknown)?.to_string(), None))
    }

    fn parse(name: &str, source: &str, path: Option<PathBuf>) -> Result<Runtime> {
        let runtime = toml_file::parse::<Runtime>(source)
            .and_then(|runtime| runtime.check().map(|()| runtime).map_err(TomlError::anywhere))
            .map_err(|error| error.explain(path.as_deref().unwrap_or(Path::new(name)), source))?;
        Ok(Runtime { name: name.into(), path, ..runtime })
    }

    /// Returns the folder of the user's settings for a CLI that has these environment variables.
    pub fn home_in(&self, variables: &BTreeMap<String, String>) -> Option<String> {
        let home = self.home.as_ref()?;
        let given =
            home.variable.as_ref().and_then(|name| variables.get(name)).filter(|path| !path.is_empty());
        given.cloned().or_else(|| match home.default.strip_prefix('~') {
            Some(below) => Some(format!("{}{below}", variables.get("HOME")?)),
            None => Some(home.default.clone()),
        })
    }

    /// Returns true if one of the hooks reports turns that fail.
    pub fn has_failure_hook(&self) -> bool {
        self.hooks.values().any(|command| command.to_string().contains("hook turn-failed"))
    }

    /// Returns the state of the first of the `exits` that matches this line of output.
    pub fn exit_state(&self, line: &str) -> Option<State> {
        self.exits.iter().find(|rule| rule.output.is_match(line)).map(|rule| rule.state)
    }

    /// Decides what a reported error means. One that neither the `failures` nor the `exits` know is an API error.
    pub fn classify(&self, error: ErrorReport) -> Failure {
        failures::classify(&self.failures, error, |message| {
            message.lines().find_map(|line| self.exit_state(line)).unwrap_or(State::ApiError)
        })
    }

    /// Searches for a session's transcript with the runtime's glob. This is needed when no hook has named the file.
    pub fn find_transcript(&self, home: Option<&str>, session: &str) -> Option<PathBuf> {
        let values = template::Values::default()
            .with_all("home", home.map(glob::Pattern::escape))
            .with("session", glob::Pattern::escape(session));
        glob::glob(&self.transcript.file.as_ref()?.text(&values)).ok()?.flatten().next()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_embedded_runtimes_name_the_versions_that_the_tests_install() {
        let pinned = concat!(
            include_str!("../../tests/lab/package.json"),
            include_str!("../../tests/lab/all/package.json"),
            include_str!("../../tests/lab/all/requirements.txt")
        );
        for name in EMBEDDED_RUNTIMES {
            let version = Runtime::load(None, name).unwrap().tested_version.unwrap();
            assert!(
                pinned.lines().any(|line| line.contains(name) && line.contains(&version)),
                "{name} {version}"
            );
        }
    }

    #[test]
    fn an_error_in_a_runtime_file_names_its_cause() {
        let rule = "[[screen.rules]]\nname = 'r'\n";
        let cases = [
            ("resme = []".into(), "line 3: unknown key `resme`; did you mean `resume`?"),
            ("resume = ['{sesion}']".into(), "line 3: unknown placeholder {sesion}"),
            ("[screen]\nblock = '('".into(), "line 4: this is not a valid regular expression"),
            ("[screen]\ninput_box = ['x']".into(), "needs a group named `input`"),
            ("[always]\nfiles.'{home}/x' = ''".into(), "must be below {own}"),
            ("[always]\nfiles.'{dir}/x' = ''".into(), "must be below {own}"),
            ("[own_folder]\nfiles.'{dir}/../x' = ''".into(), "must be below {own}"),
            ("[stream]\nentries = [{ event = 'done' }]".into(), "entry 1 of stream.entries needs `when`"),
            ("[transcript]\nentries = [{ event = 'call', each = '/a' }]".into(), "needs `id`"),
            ("[[failures]]\nstate = 'idle'".into(), "must be rate_limited"),
            (format!("{rule}state = 'idle'\ntitle = 'x'"), "needs draft = false"),
            (format!("{rule}state = 'stalled'\ntitle = 'x'"), "no screen can show"),
            (format!("{rule}state = 'working'"), "has no condition"),
        ];
        for (source, expected) in cases {
            let error =
                Runtime::parse("x", &format!("program = 'x'\nlaunch = []\n{source}"), None).unwrap_err();
            assert!(error.to_string().contains(expected), "{source:?} gave {error}");
        }
    }
}
