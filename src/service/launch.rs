//! What a service runs, and the little that it takes from the shell that installs it.

use std::collections::BTreeMap;
use std::env;
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};

use crate::os::environment::SERVICE_VARIABLE;
use crate::runtime::Runtime;
use crate::town::Town;

/// No secret is among them. A proxy's address can hold one.
const CARRIED: [&str; 12] = [
    "HOME",
    "SHELL",
    "LANG",
    "LC_ALL",
    "LC_CTYPE",
    "TZ",
    "GT_DEGRADED",
    "XDG_CONFIG_HOME",
    "GH_CONFIG_DIR",
    "SSL_CERT_FILE",
    "SSL_CERT_DIR",
    "NODE_EXTRA_CA_CERTS",
];
const USUAL_FOLDERS: [&str; 3] = ["/usr/local/bin", "/usr/bin", "/bin"];
/// The beginnings of the names that choose an agent's provider, its account, or its way there.
const FOR_AGENTS: [&str; 11] = [
    "ANTHROPIC_",
    "CLAUDE_CODE_USE_",
    "CLAUDE_CODE_OAUTH_",
    "OPENAI_",
    "CODEX_API_",
    "GEMINI_API_",
    "GOOGLE_",
    "AWS_",
    "HTTP_PROXY",
    "HTTPS_PROXY",
    "ALL_PROXY",
];

pub struct ServiceCommandLine {
    pub words: Vec<String>,
    pub variables: BTreeMap<String, String>,
}

impl ServiceCommandLine {
    pub fn of(town: &Town) -> Result<ServiceCommandLine> {
        let mut words = town.gt_command();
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
        Ok(ServiceCommandLine { words, variables })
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

/// The names of those that this shell has, and that an agent would miss.
pub fn variables_for_agents() -> Vec<String> {
    let given =
        env::vars_os().filter(|(_, value)| !value.is_empty()).filter_map(|(name, _)| name.into_string().ok());
    let mut names = Vec::from_iter(
        given.filter(|name| FOR_AGENTS.iter().any(|start| name.to_uppercase().starts_with(start))),
    );
    names.sort();
    names
}
