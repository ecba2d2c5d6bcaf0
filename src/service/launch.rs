//! What a service runs, and the little that it takes from the shell that installs it.

use std::collections::BTreeMap;
use std::env;
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};

use crate::agent::definition::own_command;
use crate::agent::runtime::Runtime;
use crate::host::environment::{SERVICE_VARIABLE, TOKEN_VARIABLES};
use crate::town::Town;

/// No secret is among them. A proxy's address can hold one.
const CARRIED: [&str; 7] = ["HOME", "SHELL", "LANG", "LC_ALL", "LC_CTYPE", "TZ", "GT_DEGRADED"];
const USUAL_FOLDERS: [&str; 3] = ["/usr/local/bin", "/usr/bin", "/bin"];
const LOGIN_VARIABLES: [&str; 7] = [
    "ANTHROPIC_API_KEY",
    "ANTHROPIC_AUTH_TOKEN",
    "CLAUDE_CODE_OAUTH_TOKEN",
    "OPENAI_API_KEY",
    "GEMINI_API_KEY",
    "GOOGLE_API_KEY",
    "HTTPS_PROXY",
];

pub struct Launch {
    pub words: Vec<String>,
    pub variables: BTreeMap<String, String>,
}

impl Launch {
    pub fn of(town: &Town) -> Result<Launch> {
        let mut words = own_command(town);
        words.extend(["daemon", "run"].map(String::from));
        ensure!(
            Path::new(&words[0]).is_file() && !words[0].starts_with("/proc/"),
            "this gt is no longer on the disk, so a service could not run it"
        );
        let settings_folders = Runtime::all(town).filter_map(|runtime| runtime.home?.variable);
        let names = CARRIED.map(String::from).into_iter().chain(settings_folders);
        let given = names.filter_map(|name| Some((env::var(&name).ok().filter(|it| !it.is_empty())?, name)));
        let mut variables = BTreeMap::from_iter(given.map(|(value, name)| (name, value)));
        variables.insert("PATH".into(), lasting_path());
        variables.insert(SERVICE_VARIABLE.into(), "true".into());
        Ok(Launch { words, variables })
    }
}

/// A relative entry would mean another folder there. A version manager's entry is often a link that goes
/// with the shell, so what each leads to comes after them all.
fn lasting_path() -> String {
    let path = env::var_os("PATH").unwrap_or_default();
    let given = Vec::from_iter(env::split_paths(&path).filter(|folder| folder.is_absolute()));
    let targets = given.iter().filter_map(|folder| folder.canonicalize().ok());
    let mut folders: Vec<String> = Vec::new();
    for folder in given.iter().cloned().chain(targets).chain(USUAL_FOLDERS.map(PathBuf::from)) {
        let folder =
            folder.to_str().filter(|it| !it.contains(':') && !folders.iter().any(|known| known == it));
        folders.extend(folder.map(String::from));
    }
    folders.join(":")
}

/// The names of those that this shell has, and a service will not.
pub fn secrets_left_behind() -> Vec<&'static str> {
    let is_set = |name: &&str| env::var_os(name).is_some_and(|value| !value.is_empty());
    TOKEN_VARIABLES.into_iter().chain(LOGIN_VARIABLES).filter(is_set).collect()
}
