//! The check of the user's own settings for each agent CLI, some of which get in the way of `gt`.

use std::collections::BTreeSet;

use super::check::DoctorCheck;
use super::programs;
use crate::runtime::Runtime;
use crate::runtime::template::Values;
use crate::town::Town;
use crate::town::config::Config;

/// Returns one warning for each file and setting that a runtime in use warns about.
pub fn warnings(town: &Town, config: &Config) -> Vec<DoctorCheck> {
    let mut checks = Vec::new();
    let mut seen = BTreeSet::new();
    for (_, definition) in programs::definitions(town, config) {
        let runtime = definition.driven().and_then(|cli| Runtime::load_cached(town, &cli.runtime).ok());
        let Some(runtime) = runtime else { continue };
        let values = Values::default()
            .with("dir", definition.dir.to_string_lossy())
            .with_all("home", runtime.home_for(&definition.env));
        for warning in &runtime.setting_warnings {
            for file in warning.files.iter().map(|file| file.text(&values)) {
                let message = format!("{file} {}", warning.says);
                let is_set = || std::fs::read_to_string(&file).is_ok_and(|it| warning.pattern.is_match(&it));
                if seen.insert(message.clone()) && is_set() {
                    checks.push(DoctorCheck::warning(&runtime.name, message, &warning.remedy));
                }
            }
        }
    }
    checks
}
