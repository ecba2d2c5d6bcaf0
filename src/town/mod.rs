//! A town: where it is, and where each of its files is.

pub mod config;
pub mod create;
pub mod daemon_state;
pub mod lock;
pub mod log;
pub mod membership;
mod namespace;
pub mod pause;
mod prompts;
pub mod text_file;
pub mod toml_file;

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use sha2::{Digest, Sha256};

use crate::os::direct::DirectBackend;
use crate::os::tmux::Tmux;
use crate::os::wake_pipe::WakePipe;
use crate::os::{disk, environment};

pub const EMBEDDED_RUNTIMES: [&str; 3] = ["claude", "codex", "gemini"];
const RUNTIME_FOLDER: &str = "runtimes";
const CONFIG_NAME: &str = "town.toml";
const LAST_GOOD_CONFIG: &str = ".runtime/last-good.toml";

#[derive(Clone, Debug)]
pub struct Town {
    root: PathBuf,
    id: String,
}

impl Town {
    /// Where the town is, or would be made: `named`, else `$GT_ROOT`, else the nearest parent with
    /// a town.toml, else `~/gt`.
    pub fn locate(named: Option<&Path>) -> Result<PathBuf> {
        let from_environment = std::env::var_os("GT_ROOT").filter(|root| !root.is_empty());
        if let Some(root) = named.map(Path::to_owned).or(from_environment.map(PathBuf::from)) {
            return Ok(root);
        }
        let here = std::env::current_dir().unwrap_or_default();
        if let Some(root) = here.ancestors().find(|folder| folder.join(CONFIG_NAME).exists()) {
            refuse_strangers_config(root)?;
            return Ok(root.to_owned());
        }
        let home = std::env::home_dir().context("there is no home folder; name a town with --town DIR")?;
        Ok(home.join("gt"))
    }

    pub fn open(root: &Path) -> Result<Town> {
        refuse_gas_town(root)?;
        // A town whose config has been deleted must still be able to stop.
        if !root.join(CONFIG_NAME).exists() && !root.join("gt.db").exists() {
            bail!(
                "there is no town at {}; make one with `gt init` or `gt up`, or name another with --town",
                root.display()
            );
        }
        let root = root.canonicalize().with_context(|| format!("cannot open {}", root.display()))?;
        let Some(text) = root.to_str() else {
            bail!("the path {} is not valid UTF-8; rename the folder", root.display());
        };
        let id = crate::text::hex(&Sha256::digest(text)[..8]);
        Ok(Town { root, id })
    }

    pub fn root(&self) -> &Path {
        &self.root
    }

    /// The words that run `gt` on this town.
    pub fn gt_command(&self) -> Vec<String> {
        vec![environment::own_binary(), "--town".into(), self.root_text()]
    }

    pub fn root_text(&self) -> String {
        self.root.to_string_lossy().into_owned()
    }

    /// Derived from the path, so that a copy of a town owns none of the original's processes.
    pub fn id(&self) -> &str {
        &self.id
    }

    pub fn name(&self) -> String {
        self.root.file_name().unwrap_or_default().to_string_lossy().into_owned()
    }

    pub fn config_file(&self) -> PathBuf {
        self.root.join(CONFIG_NAME)
    }

    pub fn last_good_config(&self) -> PathBuf {
        self.root.join(LAST_GOOD_CONFIG)
    }

    pub fn database(&self) -> PathBuf {
        self.root.join("gt.db")
    }

    pub fn backup_folder(&self) -> PathBuf {
        self.root.join("backups")
    }

    pub fn report_folder(&self) -> PathBuf {
        self.root.join("reports")
    }

    /// Holds one worker's worktree, and the files that its agent is given.
    pub fn worker_folder(&self, rig: &str, issue: u32) -> PathBuf {
        self.root.join("workers").join(rig).join(issue.to_string())
    }

    /// Where a fleet's host keeps its clone of a rig.
    pub fn clone_folder(&self, rig: &str) -> PathBuf {
        self.root.join("clones").join(rig)
    }

    pub fn daemon_log(&self) -> PathBuf {
        self.root.join("daemon/daemon.log")
    }

    pub fn heartbeat_file(&self) -> PathBuf {
        self.root.join("deacon/heartbeat.json")
    }

    pub fn health_check_file(&self) -> PathBuf {
        self.root.join("deacon/health-check-state.json")
    }

    pub fn boot_folder(&self) -> PathBuf {
        self.root.join("deacon/dogs/boot")
    }

    /// Where files are written by rename all night.
    pub fn state_folders(&self) -> [PathBuf; 4] {
        [self.root.join("daemon"), self.root.join("deacon"), self.boot_folder(), self.runtime("")]
    }

    pub fn formula_folder(&self) -> PathBuf {
        self.root.join("formulas")
    }

    pub fn runtime_file(&self, name: &str) -> PathBuf {
        self.root.join(RUNTIME_FOLDER).join(format!("{name}.toml"))
    }

    /// Those that are embedded, then those that the town adds.
    pub fn runtime_names(&self) -> Vec<String> {
        let files = fs::read_dir(self.root.join(RUNTIME_FOLDER)).into_iter().flatten().flatten();
        let name = |file: fs::DirEntry| Some(file.file_name().to_str()?.strip_suffix(".toml")?.to_owned());
        let mut added: Vec<String> = files.filter_map(name).collect();
        added.retain(|name| !name.starts_with('.') && !EMBEDDED_RUNTIMES.contains(&name.as_str()));
        added.sort();
        EMBEDDED_RUNTIMES.map(String::from).into_iter().chain(added).collect()
    }

    /// Holds the settings that we write for one agent's CLI.
    pub fn launch_folder(&self, session: &str) -> PathBuf {
        self.runtime("launch").join(session)
    }

    fn runtime(&self, name: &str) -> PathBuf {
        self.root.join(".runtime").join(name)
    }

    pub fn daemon_pipe(&self) -> WakePipe {
        WakePipe::at(self.runtime("daemon.bell"))
    }

    pub fn deacon_pipe(&self) -> WakePipe {
        WakePipe::at(self.runtime("deacon.bell"))
    }

    pub fn fleet_pipe(&self) -> WakePipe {
        WakePipe::at(self.runtime("fleet.bell"))
    }

    pub fn tmux(&self) -> Tmux {
        Tmux { socket: self.socket(""), server_file: Some(self.runtime("tmux-server.json")) }
    }

    /// Where the daemon lends the GitHub token to the patrol.
    pub fn token_socket(&self) -> PathBuf {
        self.socket("-token")
    }

    /// Holds a folder for each agent, in which a `tmux` that the agent runs keeps its sockets.
    pub fn agent_tmux_folders(&self) -> PathBuf {
        self.socket("-agents")
    }

    /// tmux falls back on /tmp if the folder is missing.
    pub fn make_agent_tmux_folder(&self, address: &str) -> std::io::Result<PathBuf> {
        let folders = self.agent_tmux_folders();
        disk::make_private_parent(&folders)?;
        let own = folders.join(&crate::text::fingerprint(address)[..8]);
        disk::make_folder(&own).map(|()| own)
    }

    /// Not in the town, whose path may be too long for a socket, and not under $TMPDIR, which
    /// differs between a shell and a service.
    fn socket(&self, suffix: &str) -> PathBuf {
        format!("/tmp/gt-{}/{}{suffix}", nix::unistd::geteuid(), self.id).into()
    }

    pub fn direct(&self) -> DirectBackend {
        DirectBackend { log_folder: self.root.join("logs"), idle_input: self.runtime("idle-input") }
    }
}

fn refuse_gas_town(root: &Path) -> Result<()> {
    if root.join("mayor/town.json").exists() {
        bail!(
            "{} belongs to Gas Town (it has mayor/town.json); choose another folder with --town or GT_ROOT",
            root.display()
        );
    }
    Ok(())
}

/// A config runs commands, and anyone can leave one in a parent folder such as /tmp.
fn refuse_strangers_config(root: &Path) -> Result<()> {
    let config = root.join(CONFIG_NAME);
    let owner = config.symlink_metadata()?.uid();
    if owner != nix::unistd::geteuid().as_raw() && owner != 0 {
        bail!("{} belongs to another user; if you trust it, name its folder with --town", config.display());
    }
    Ok(())
}
