//! The town's folder: finding and opening it, and the paths of the files in it.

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
use crate::os::tmux::{OwnServer, Tmux};
use crate::os::wake_pipe::WakePipe;
use crate::os::{disk, environment, search_path};

/// The names of the runtimes that are built into the binary.
pub const EMBEDDED_RUNTIMES: &[&str] = include!(concat!(env!("OUT_DIR"), "/runtime_names.rs"));
const RUNTIME_FOLDER: &str = "runtimes";
const CONFIG_NAME: &str = "town.toml";
const LAST_GOOD_CONFIG: &str = ".runtime/last-good.toml";

/// One installation of `gt`: a folder with a town.toml and a database.
#[derive(Clone, Debug)]
pub struct Town {
    root: PathBuf,
    id: String,
}

impl Town {
    /// Finds the folder where the town is, or would be made: `named`, else `$GT_ROOT`, else the nearest folder with a
    /// town.toml from the current one upwards, else `~/gt`.
    pub fn locate(named: Option<&Path>) -> Result<PathBuf> {
        let from_environment = std::env::var_os("GT_ROOT").filter(|root| !root.is_empty());
        if let Some(root) = named.map(Path::to_owned).or(from_environment.map(PathBuf::from)) {
            return Ok(root);
        }
        let here = std::env::current_dir().unwrap_or_default();
        if let Some(root) = here.ancestors().find(|folder| folder.join(CONFIG_NAME).exists()) {
            refuse_other_users_config(root)?;
            return Ok(root.to_owned());
        }
        let home = std::env::home_dir().context("there is no home folder; name a town with --town DIR")?;
        Ok(home.join("gt"))
    }

    /// Opens the existing town at `root`, without reading its config or its database.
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

    /// The start of a command line that runs `gt` on this town.
    pub fn gt_command(&self) -> Vec<String> {
        vec![search_path::own_binary(), "--town".into(), self.root_text()]
    }

    /// Like `gt_command`, for a command line that outlives this process, such as a hook's. While no binary is installed,
    /// it runs the town's link to `gt`, which every launch points at a binary that works.
    pub fn lasting_gt_command(&self) -> Vec<String> {
        let mut command = self.gt_command();
        if search_path::is_process_image(Path::new(&command[0])) {
            command[0] = self.link_folder().join("gt").to_string_lossy().into_owned();
        }
        command
    }

    /// The PATH for a program that the town starts: a folder with only `gt` in it, and then each of `paths`.
    pub fn search_path<'a>(&self, paths: impl IntoIterator<Item = &'a str>) -> String {
        search_path::with_gt_first(&self.link_folder(), paths)
    }

    /// Like `search_path`, with this process's own PATH.
    pub fn own_search_path(&self) -> String {
        self.search_path([&*search_path::inherited()])
    }

    /// Points the `gt` on that PATH at this binary. A failure is only logged, since the binary's own folder is on the
    /// PATH too.
    pub fn link_gt(&self) {
        let folder = self.link_folder();
        let is_private =
            if folder.starts_with(&self.root) { Ok(()) } else { disk::make_private_parent(&folder) };
        if let Err(error) = is_private.and_then(|()| search_path::link_own_binary(&folder)) {
            tracing::warn!("cannot link gt in {}: {error}", folder.display());
        }
    }

    /// The folder with the link to `gt`. It is outside a town whose path has a colon, which a PATH cannot hold.
    fn link_folder(&self) -> PathBuf {
        let name = search_path::LINK_FOLDER;
        if self.root_text().contains(':') {
            self.socket(&format!("-{name}"))
        } else {
            self.runtime_path(name)
        }
    }

    /// The town's path as a string.
    pub fn root_text(&self) -> String {
        self.root.to_string_lossy().into_owned()
    }

    /// The town's id. It is a hash of the path, so that a copy of a town owns none of the original's processes.
    pub fn id(&self) -> &str {
        &self.id
    }

    /// The name of the town's folder.
    pub fn name(&self) -> String {
        self.root.file_name().unwrap_or_default().to_string_lossy().into_owned()
    }

    /// Resolves a path from the config. `~` is the home folder, and a relative path starts at the town's folder.
    pub fn expand(&self, path: &str) -> PathBuf {
        environment::in_home(path).unwrap_or_else(|| self.root().join(path))
    }

    /// The file with the token of the board that `[board]` sets up.
    pub fn board_token_file(&self) -> PathBuf {
        self.root().join("daemon/board-token")
    }

    pub fn config_file(&self) -> PathBuf {
        self.root.join(CONFIG_NAME)
    }

    /// The path of the copy of the config that the daemon last accepted.
    pub fn last_good_config(&self) -> PathBuf {
        self.root.join(LAST_GOOD_CONFIG)
    }

    pub fn database(&self) -> PathBuf {
        self.root.join("gt.db")
    }

    pub fn backup_folder(&self) -> PathBuf {
        self.root.join("backups")
    }

    /// The folder for memory reports.
    pub fn report_folder(&self) -> PathBuf {
        self.root.join("reports")
    }

    /// The folder for one worker's worktree, and for the files that its agent is given.
    pub fn worker_folder(&self, rig: &str, issue: u32) -> PathBuf {
        self.root.join("workers").join(rig).join(issue.to_string())
    }

    /// The folder in which a fleet's host keeps its clone of a rig.
    pub fn clone_folder(&self, rig: &str) -> PathBuf {
        self.root.join("clones").join(rig)
    }

    /// The file for a git bundle that is on its way between a town and a host.
    pub fn bundle_file(&self, envelope: &str) -> PathBuf {
        self.root.join("bundles").join(format!("{envelope}.bundle"))
    }

    /// The folder for work that could not be handed from a host to its town.
    pub fn kept_folder(&self) -> PathBuf {
        self.root.join("kept")
    }

    /// The folder of an agent that has no `dir`.
    pub fn agent_folder(&self, address: &str) -> PathBuf {
        self.root().join("agents").join(address)
    }

    /// The folder for the worktree of an agent that was added with one.
    pub fn agent_worktree(&self, name: &str) -> PathBuf {
        self.root().join("worktrees").join(name)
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

    /// The folders whose files are constantly replaced by rename. A killed writer can leave a temporary file in them.
    pub fn state_folders(&self) -> [PathBuf; 4] {
        [self.root.join("daemon"), self.root.join("deacon"), self.boot_folder(), self.runtime_path("")]
    }

    pub fn formula_folder(&self) -> PathBuf {
        self.root.join("formulas")
    }

    /// The path of the town's own definition of the runtime `name`, which need not exist.
    pub fn runtime_file(&self, name: &str) -> PathBuf {
        self.root.join(RUNTIME_FOLDER).join(format!("{name}.toml"))
    }

    /// The names of all runtimes: first the built-in ones, then those that the town adds.
    pub fn runtime_names(&self) -> Vec<String> {
        let files = fs::read_dir(self.root.join(RUNTIME_FOLDER)).into_iter().flatten().flatten();
        let name = |file: fs::DirEntry| Some(file.file_name().to_str()?.strip_suffix(".toml")?.to_owned());
        let mut added: Vec<String> = files.filter_map(name).collect();
        added.retain(|name| !name.starts_with('.') && !EMBEDDED_RUNTIMES.contains(&name.as_str()));
        added.sort();
        EMBEDDED_RUNTIMES.iter().map(|name| name.to_string()).chain(added).collect()
    }

    /// The folder for the settings that `gt` writes for one agent's CLI.
    pub fn launch_folder(&self, session: &str) -> PathBuf {
        self.runtime_path("launch").join(session)
    }

    /// A path in `.runtime/`, which holds locks, pipes and other working state. The folder is unrelated to the runtimes
    /// of agent CLIs.
    fn runtime_path(&self, name: &str) -> PathBuf {
        self.root.join(".runtime").join(name)
    }

    /// The file that lists the agents' processes whose environment does not name their run.
    pub fn descendants_file(&self) -> PathBuf {
        self.runtime_path("descendants.json")
    }

    /// The pipe that wakes the daemon.
    pub fn daemon_pipe(&self) -> WakePipe {
        WakePipe::at(self.runtime_path("daemon.bell"))
    }

    /// The pipe that wakes the Deacon.
    pub fn deacon_pipe(&self) -> WakePipe {
        WakePipe::at(self.runtime_path("deacon.bell"))
    }

    /// The pipe that wakes the town's link to its fleet.
    pub fn fleet_pipe(&self) -> WakePipe {
        WakePipe::at(self.runtime_path("fleet.bell"))
    }

    /// A handle to the town's private tmux server.
    pub fn tmux(&self) -> Tmux {
        let own = OwnServer {
            record_file: self.runtime_path("tmux-server.json"),
            settings_file: self.root.join("tmux.conf"),
        };
        Tmux { socket: self.socket(""), own: Some(own) }
    }

    /// The socket on which the daemon gives the GitHub token to the patrol.
    pub fn token_socket(&self) -> PathBuf {
        self.socket("-token")
    }

    /// The socket on which the daemon checks what agents can reach.
    pub fn probe_socket(&self) -> PathBuf {
        self.socket("-probe")
    }

    /// The socket on which the town's link to its fleet takes commands for the hosts.
    pub fn link_socket(&self) -> PathBuf {
        self.socket("-link")
    }

    /// The parent of one folder for each agent, in which a `tmux` that the agent runs keeps its sockets.
    pub fn agent_tmux_folders(&self) -> PathBuf {
        self.socket("-agents")
    }

    /// Creates the folder for one agent's own tmux sockets. tmux would fall back on /tmp if it were missing.
    pub fn make_agent_tmux_folder(&self, address: &str) -> std::io::Result<PathBuf> {
        let folders = self.agent_tmux_folders();
        disk::make_private_parent(&folders)?;
        let own = folders.join(&crate::text::fingerprint(address)[..8]);
        disk::make_folder(&own).map(|()| own)
    }

    /// The path of one of the town's sockets. Sockets are not in the town, whose path may be too long for one, and not
    /// under $TMPDIR, which differs between a shell and a service.
    fn socket(&self, suffix: &str) -> PathBuf {
        Town::shared_folder().join(format!("{}{suffix}", self.id))
    }

    /// The folder that all of this user's towns share.
    pub fn shared_folder() -> PathBuf {
        format!("/tmp/gt-{}", nix::unistd::geteuid()).into()
    }

    /// The backend that runs this town's agents without tmux.
    pub fn direct(&self) -> DirectBackend {
        DirectBackend { log_folder: self.root.join("logs"), idle_input: self.runtime_path("idle-input") }
    }
}

/// Fails if the folder belongs to Gas Town, a different tool that is also called `gt`.
fn refuse_gas_town(root: &Path) -> Result<()> {
    if root.join("mayor/town.json").exists() {
        bail!(
            "{} belongs to Gas Town (it has mayor/town.json); choose another folder with --town or GT_ROOT",
            root.display()
        );
    }
    Ok(())
}

/// Fails if the config belongs to another user, other than root. A config runs commands, and anyone can leave one in a
/// parent folder such as /tmp.
fn refuse_other_users_config(root: &Path) -> Result<()> {
    let config = root.join(CONFIG_NAME);
    let owner = config.symlink_metadata()?.uid();
    if owner != nix::unistd::geteuid().as_raw() && owner != 0 {
        bail!("{} belongs to another user; if you trust it, name its folder with --town", config.display());
    }
    Ok(())
}
