//! Reading town.toml, and falling back on the last valid config while the file is invalid.

pub mod board;
pub mod budget;
mod check;
mod copied_path;
pub mod edit;
pub mod fleet;
pub mod last_good;
mod notify;
mod path_pattern;
pub mod repo_address;
mod safety;
mod schema;
mod web_address;

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result};

pub use self::notify::{ChannelSettings, NotifySettings, Service, Severity, UrlSource};
pub use self::path_pattern::PathPattern;
pub use self::safety::{MemoryAction, MergeMethod, RigSettings, StuckSettings};
pub use self::schema::{
    AdoptedPane, AgentSettings, RecoveryPolicy, RestartPolicy, RestartWhen, Retention, Settings, Thresholds,
};
pub use self::web_address::WebAddress;
use super::{Town, text_file, toml_file};
use crate::address;

/// A town's validated configuration.
#[derive(Clone, Debug, Default)]
pub struct Config {
    pub settings: Settings,
    /// The agents that are kept running, by address. They include each rig's witness and refinery.
    pub agents: BTreeMap<String, AgentSettings>,
    /// What is wrong with town.toml, if these are the last valid settings and not the file's current ones.
    pub problem: Option<String>,
    /// The addresses of the agents in a host's town.toml, which the host does not run.
    ignored_agents: Vec<String>,
    /// The text from which the settings were parsed.
    source: String,
}

impl Config {
    /// Reads and validates town.toml.
    pub fn read(town: &Town) -> Result<Config> {
        let path = town.config_file();
        let source = text_file::read(&path).with_context(|| format!("cannot read {}", path.display()))?;
        Config::parse(source, &path, &town.runtime_names()).map(|config| config.adapted_for_host(town))
    }

    /// Reads town.toml or, while that is invalid, the config that the daemon last accepted.
    pub fn read_or_last_good(town: &Town) -> Result<Config> {
        let parse = |source| Config::parse(source, &town.last_good_config(), &town.runtime_names()).ok();
        Config::read(town).or_else(|error| match last_good::read(&town.last_good_config()).and_then(parse) {
            Some(last_good) => Ok(last_good.adapted_for_host(town).with_problem(&error)),
            None => Err(error),
        })
    }

    /// Reads the config again like `read_or_last_good`, but parses nothing if the text is unchanged. Keeps this config
    /// if no other can be read.
    pub fn refreshed(self: Arc<Self>, town: &Town) -> Arc<Config> {
        let is_same = || text_file::read(&town.config_file()).is_ok_and(|source| source == self.source);
        if self.problem.is_none() && is_same() {
            self
        } else {
            Config::read_or_last_good(town).map_or(self, Arc::new)
        }
    }

    /// Adapts the config if `town` is a fleet's host, whose town.toml is often a copy of its town's. The agents are left
    /// to that town, and a rig that has workers needs no `path`, since a host makes its own clones.
    fn adapted_for_host(mut self, town: &Town) -> Config {
        if !town.is_host() {
            return self;
        }
        self.ignored_agents = std::mem::take(&mut self.agents).into_keys().collect();
        for (name, rig) in &mut self.settings.rigs {
            if rig.path.is_none() && rig.worker.is_some() {
                rig.path = Some(town.clone_folder(name.get_ref()).to_string_lossy().into());
            }
        }
        self
    }

    /// Marks this config as a fallback for a town.toml that failed with `error`.
    pub fn with_problem(self, error: &anyhow::Error) -> Config {
        Config { problem: Some(format!("{error:#}")), ..self }
    }

    /// Saves this config as the one to fall back on.
    pub fn keep_as_last_good(&self, town: &Town) -> Result<()> {
        last_good::save(town, &self.source)
    }

    /// Deletes the config to fall back on.
    pub fn forget_last_good(town: &Town) {
        last_good::delete(town);
    }

    /// Returns the agent's table. For a worker, that is its rig's worker settings.
    pub fn settings_of(&self, address: &str) -> Option<&AgentSettings> {
        match address::as_worker(address) {
            Some((rig, _)) => self.settings.rigs.get(rig)?.worker(),
            None => self.agents.get(address),
        }
    }

    pub fn has_same_text(&self, other: &Config) -> bool {
        self.source == other.source
    }

    /// Whether a fleet's hosts run the workers of `town`: it has a fleet, and is not itself one of the hosts.
    pub fn runs_workers_on_hosts(&self, town: &Town) -> bool {
        self.settings.fleet.is_some() && !town.is_host()
    }

    /// Warnings about settings that are valid but will not do what their author may expect.
    pub fn notices(&self) -> Vec<String> {
        let ignored = Some(self.ignored_agents.join(", ")).filter(|names| !names.is_empty());
        let ignored = ignored.map(|names| {
            format!("a host runs only workers, so it ignores these agents in its town.toml: {names}")
        });
        ignored.into_iter().chain(check::notices(&self.settings)).collect()
    }

    fn parse(source: String, path: &Path, runtimes: &[String]) -> Result<Config> {
        let settings = toml_file::parse::<Settings>(&source)
            .and_then(|settings| check::check(&settings, runtimes).map(|()| settings))
            .map_err(|mistake| mistake.explain(path, &source))?;
        let agents =
            check::every_agent(&settings).map(|(_, address, agent)| (address, agent.clone())).collect();
        Ok(Config { settings, agents, problem: None, ignored_agents: Vec::new(), source })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(source: &str) -> Result<Config> {
        Config::parse(
            source.into(),
            Path::new("town.toml"),
            &Vec::from_iter(crate::town::EMBEDDED_RUNTIMES.iter().map(|name| name.to_string())),
        )
    }

    #[test]
    fn an_empty_file_gives_the_documented_defaults() {
        let Settings { daemon, boot, deacon, restart, notify, .. } = parse("").unwrap().settings;
        let Thresholds { stale, very_stale } = deacon.thresholds();
        let durations = [daemon.tick, boot.timeout, boot.marker_ttl, deacon.cycle, stale, very_stale];
        assert_eq!(durations.map(|d| d.as_secs()), [180, 120, 300, 30, 300, 900]);
        assert_eq!([restart.backoff, restart.window, restart.hold].map(|d| d.as_secs()), [2, 900, 1800]);
        assert_eq!((restart.limit.get(), notify.desktop), (5, true));
    }

    #[test]
    fn setting_one_threshold_keeps_the_other_in_order() {
        for (source, seconds) in [("very_stale = '3s'", (3, 3)), ("stale = '1h'", (3600, 3600))] {
            let thresholds = parse(&format!("[deacon]\n{source}")).unwrap().settings.deacon.thresholds();
            assert_eq!((thresholds.stale.as_secs(), thresholds.very_stale.as_secs()), seconds);
        }
    }

    #[test]
    fn mistakes_name_their_line_and_their_cause() {
        let cases = [
            ("[daemon]\ntik = '1s'", "line 2: unknown key `tik`; did you mean `tick`?"),
            ("\n[deamon]", "line 2: unknown key `deamon`; did you mean `daemon`?"),
            ("[daemon]\nzzz = 1", "the known ones here are tick"),
            ("[daemon]\ntick = 30", "line 2: `30` is not a duration"),
            ("[daemon]\ntick = '0s'", "line 2: this duration must be at least 1ms"),
            ("[daemon]\ntick = '3M'", "minutes or months"),
            ("[daemon]\ntick = '9999999y'", "longer than ten years"),
            ("[daemon]\ntick = “3m”", "curly quotes"),
            ("[restart]\nlimit = 0", "line 2"),
            ("[deacon]\nstale = '2m'\nvery_stale = '1m'", "line 3: very_stale must not be shorter"),
            ("[agents.a]\ncommand = 'sleep 1'", "line 2: a command is a list"),
            ("[agents.a]\ncommand = []", "names no program"),
            ("\n\n[agents.a]\ndir = '.'", "line 3: agent a needs a command"),
            ("[agents.a]\nruntime = 'cluade'", "did you mean `claude`?"),
            ("[agents.a]\ncommand = ['x']\nrestart = 'on_failure'", "did you mean `on-failure`?"),
            ("[agents.a]\ncommand = ['x']\nenv = { 'A=B' = 'c' }", "cannot be set"),
            ("[agents.'a.b']\ncommand = ['x']", "\"a.b\" cannot be a name"),
            ("[agents.boot]\ncommand = ['x']", "gt's own"),
            (
                "[agents.r-witness]\ncommand = ['x']\n[rigs.r]\nrepo = 'o/n'\nwitness.command = ['x']",
                "share a session",
            ),
            ("[rigs.r]\nrepo = 'shop'", "line 2: repo must be"),
            ("[rigs.r]\nrepo = 'o/n'\nown_gate = true", "line 1: rig r has own_gate, so it needs"),
            ("[rigs.r]\nrepo = 'o/n'\nred_samples = 0", "line 3"),
            ("[rigs.r]\nrepo = 'o/n'\nmerge_method = 'sqash'", "did you mean `squash`?"),
            ("[stuck]\nwaiting-ci = '1h'", "did you mean `waiting_ci`?"),
            ("[memory]\nlimit = 'lots'", "not a size"),
            ("[notify]\nwebhook = 'example.com'", "https://"),
            ("[notify]\nidle_after = false", "or write \"off\""),
            ("[notify]\nheartbeat_url = 'http://a'\nheartbeat_url_env = 'A'", "only one of heartbeat_url"),
            ("\n[[notify.channels]]\nkind = 'slack'", "line 2: this slack channel needs a url"),
            ("[[notify.channels]]\nkind = 'nfty'\nurl = 'http://a'", "did you mean `ntfy`?"),
            ("[[notify.channels]]\nkind = 'json'\nurl = 'http://a'\nurl_file = 'b'", "only one of"),
            ("[[notify.channels]]\nkind = 'json'\nurl_env = '$A'", "line 3: this must be the name"),
            ("[[notify.channels]]\nkind = 'telegram'\nurl = 'http://a'", "needs a chat_id"),
            ("[notify.channels]\nkind = 'json'", "line 1: expected a list"),
            ("[notify]\nchannels = ['https://secret']", "line 2: expected a table"),
            ("[board]\nlisten = '0.0.0.0:7878'", "line 2: the board listens only on loopback"),
            ("[board]\nurl = 'https://a/?token=b'", "must have no token"),
        ];
        for (source, expected) in cases {
            let message = parse(source).unwrap_err().to_string();
            assert!(
                message.starts_with("town.toml") && message.contains(expected),
                "{source:?} gave {message:?}"
            );
        }
    }

    #[test]
    fn the_first_config_is_valid_with_its_examples_switched_on() {
        let is_example = |line: &&str| line.starts_with('[') || line.contains(" = ");
        let lines = crate::town::create::FIRST_CONFIG.lines().filter_map(|line| line.strip_prefix("# "));
        let config = parse(&lines.filter(is_example).collect::<Vec<_>>().join("\n")).unwrap();
        assert!(config.agents.contains_key("example"));
    }
}
