//! The command that a service runs, and the few environment variables that it takes from the shell that installs it.

use std::collections::BTreeMap;
use std::env;
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};

use crate::os::environment::SERVICE_VARIABLE;
use crate::runtime::Runtime;
use crate::town::Town;

/// The variables that are copied into the service's file. None may hold a secret, which rules out proxy addresses.
const COPIED_VARIABLES: [&str; 12] = [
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
/// The folders that are always on the service's PATH.
const USUAL_FOLDERS: [&str; 3] = ["/usr/local/bin", "/usr/bin", "/bin"];
/// The prefixes of the variables that choose an agent's model provider, account or proxy.
const AGENT_VARIABLE_PREFIXES: [&str; 11] = [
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

/// The command line and the environment of the service's daemon.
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
        let settings_folder_variables = Runtime::all(town).filter_map(|runtime| runtime.home?.variable);
        let names = COPIED_VARIABLES.map(String::from).into_iter().chain(settings_folder_variables);
        let given = names.filter_map(|name| Some((env::var(&name).ok().filter(|it| !it.is_empty())?, name)));
        let mut variables = BTreeMap::from_iter(given.map(|(value, name)| (name, value)));
        variables.insert("PATH".into(), service_path());
        variables.insert(SERVICE_VARIABLE.into(), "true".into());
        Ok(ServiceCommandLine { words, variables })
    }
}

/// Builds a PATH for the service that still works after this shell has ended.
///
/// Relative entries are dropped, since they would mean another folder to the service. A version manager's entry is
/// often a symlink that disappears with the shell, so the entries' targets are added after all the entries.
fn service_path() -> String {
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

/// The names of this shell's variables that choose an agent's provider, account or proxy. The service's file does not
/// carry them.
pub fn variables_for_agents() -> Vec<String> {
    let given =
        env::vars_os().filter(|(_, value)| !value.is_empty()).filter_map(|(name, _)| name.into_string().ok());
    let mut names =
        Vec::from_iter(given.filter(|name| {
            AGENT_VARIABLE_PREFIXES.iter().any(|start| name.to_uppercase().starts_with(start))
        }));
    names.sort();
    names
}
