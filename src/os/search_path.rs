//! Where `gt` itself is installed, and the PATH that it passes on.

use std::env;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::LazyLock;

use super::{disk, environment};

/// The end of the name of a folder that holds nothing but a link to `gt`.
pub const LINK_FOLDER: &str = "gt-bin";
/// The folders that are on any PATH.
const USUAL_FOLDERS: [&str; 3] = ["/usr/local/bin", "/usr/bin", "/bin"];

/// The file that this process's binary was started from.
static OWN_FILE: LazyLock<PathBuf> = LazyLock::new(|| {
    let path = env::current_exe().unwrap_or_default();
    // Linux appends " (deleted)" once the file has been replaced.
    let path =
        path.to_str().and_then(|path| path.strip_suffix(" (deleted)")).map_or(path.clone(), PathBuf::from);
    path.canonicalize().unwrap_or(path)
});

/// The path by which this process was run, if it leads to `OWN_FILE`. A package manager such as Homebrew installs a
/// link, which outlasts each version's own file.
static RUN_AS: LazyLock<Option<PathBuf>> = LazyLock::new(|| {
    let path = std::path::absolute(which::which(env::args_os().next()?).ok()?).ok()?;
    let path = if path.parent().is_some_and(is_link_folder) { path.read_link().ok()? } else { path };
    (path.canonicalize().ok()? == *OWN_FILE && !is_process_image(&path)).then_some(path)
});

/// The absolute path that runs `gt`: the binary that is installed now or, if that is gone, this process's own image.
pub fn own_binary() -> String {
    match RUN_AS
        .as_ref()
        .filter(|path| path.is_symlink())
        .into_iter()
        .chain([&*OWN_FILE])
        .find(|path| path.exists())
    {
        None if cfg!(target_os = "linux") => format!("/proc/{}/exe", std::process::id()),
        installed => installed.unwrap_or(&OWN_FILE).to_string_lossy().into_owned(),
    }
}

/// Whether `path` leads to the image of a running process, and so works only until that process ends.
pub fn is_process_image(path: &Path) -> bool {
    path.starts_with("/proc")
}

/// Makes `folder` hold a link named `gt` to this binary. A link that works is kept if this binary has been deleted.
pub fn link_own_binary(folder: &Path) -> io::Result<()> {
    let (link, target) = (folder.join("gt"), PathBuf::from(own_binary()));
    if link.read_link().is_ok_and(|now| now == target) || (is_process_image(&target) && link.exists()) {
        return Ok(());
    }
    disk::link_by_rename(&link, &target)
}

/// Returns a PATH with `link_folder` first, and then the folders of each of `paths`. Other programs are also called
/// `gt`. The binary's own folder comes last, since it may hold other versions of the user's programs.
pub fn with_gt_first<'a>(link_folder: &Path, paths: impl IntoIterator<Item = &'a str>) -> String {
    let given = paths.into_iter().flat_map(|path| path.split(':')).map(PathBuf::from);
    let own_folder = OWN_FILE.parent().map(PathBuf::from);
    join([link_folder.into()].into_iter().chain(given).chain(own_folder))
}

/// This process's PATH.
pub fn inherited() -> String {
    env::var_os("PATH").map_or(USUAL_FOLDERS.join(":"), |path| path.to_string_lossy().into())
}

/// Returns this shell's PATH for an agent. A relative entry stays, and then starts at the agent's folder.
pub fn of_shell() -> String {
    join(with_targets(shells_folders().collect()))
}

/// Returns this shell's PATH for a service. Relative entries are dropped, since they would mean another folder there.
pub fn for_service() -> String {
    let given = shells_folders().filter(|folder| folder.is_absolute());
    join(with_targets(given.collect()).chain(USUAL_FOLDERS.map(PathBuf::from)))
}

/// The folders of this process's PATH, with a `~` expanded as bash does it.
fn shells_folders() -> impl Iterator<Item = PathBuf> {
    let folders =
        Vec::from_iter(inherited().split(':').map(|it| environment::in_home(it).unwrap_or(it.into())));
    folders.into_iter().filter(|folder| !folder.as_os_str().is_empty() && !is_link_folder(folder))
}

/// Adds what the folders link to, after all of them. A version manager's entry is often a symlink that disappears with
/// the shell.
fn with_targets(folders: Vec<PathBuf>) -> impl Iterator<Item = PathBuf> {
    let targets =
        Vec::from_iter(folders.iter().filter(|it| it.is_absolute()).filter_map(|it| it.canonicalize().ok()));
    folders.into_iter().chain(targets)
}

/// Joins folders into a PATH, without repeats and without those that a PATH cannot hold.
fn join(folders: impl Iterator<Item = PathBuf>) -> String {
    let mut joined = Vec::<String>::new();
    for folder in folders {
        let folder =
            folder.to_str().filter(|it| !it.contains(':') && !joined.iter().any(|known| known == it));
        joined.extend(folder.map(String::from));
    }
    joined.join(":")
}

fn is_link_folder(folder: &Path) -> bool {
    folder.as_os_str().as_encoded_bytes().ends_with(LINK_FOLDER.as_bytes())
}
