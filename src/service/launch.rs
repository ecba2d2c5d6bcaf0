//! The command that a service runs, and the few environment variables that it takes from the shell that installs it.

use std::collections::BTreeMap;
use std::env;
use std::path::Path;

use anyhow::{Result, ensure};

use crate::os::environment::SERVICE_VARIABLE;
use crate::os::search_path;
use crate::runtime::outline::RuntimeOutline;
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
        let settings_folder_variables =
            RuntimeOutline::all(town).filter_map(|runtime| runtime.home?.variable);
        let names = COPIED_VARIABLES.map(String::from).into_iter().chain(settings_folder_variables);
        let given = names.filter_map(|name| Some((env::var(&name).ok().filter(|it| !it.is_empty())?, name)));
        let mut variables = BTreeMap::from_iter(given.map(|(value, name)| (name, value)));
        variables.insert("PATH".into(), search_path::for_service());
        variables.insert(SERVICE_VARIABLE.into(), "true".into());
        Ok(ServiceCommandLine { words, variables })
    }
}
