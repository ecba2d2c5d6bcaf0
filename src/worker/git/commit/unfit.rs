//! The new files that `gt` never commits on an agent's behalf.

use std::path::{Component, Path};
use std::sync::LazyLock;

use regex_lite::Regex;

use crate::worker::model::secrets;

/// The size in bytes above which a file is unfit. GitHub warns at 50 MiB, and once a file is merged, every clone
/// carries it for ever.
const LARGEST_COMMITTED: u64 = 10 << 20;
pub const TOO_LARGE: &str = "larger than 10 MiB";
const SECRET: &str = "may hold a secret";

/// The paths at which common tools keep credentials.
static SECRET_PATH: LazyLock<Regex> = LazyLock::new(|| {
    let names = [
        r"\.env([._-].*)?|.*\.env|\.envrc|\.dev\.vars",
        r"id_(rsa|dsa|ecdsa|ed25519)(_sk)?|.*\.(pem|key|p8|p12|pfx|ppk|jks|keystore|kdbx)",
        r"[._]netrc|\.npmrc|\.pypirc|\.pgpass|\.htpasswd|\.git-credentials|\.dockercfg|\.vault-token|kubeconfig",
        r"(.*[._-])?(credentials|secrets?|service[_-]?account(key)?)([._-].*)?\.(json|ya?ml|toml|ini|txt)",
        r"\.?credentials|\.?secrets|.*\.tfvars|.*\.tfstate(\.backup)?|\.(ssh|aws|gnupg|kube)/.*",
    ];
    Regex::new(&format!("(?i)(^|/)({})$", names.join("|").replace(".*", "[^/]*"))).expect("a fixed pattern")
});
/// The names of templates, such as `.env.example`, and of scripts. Neither counts as a file of credentials.
static TEMPLATE_NAME: LazyLock<Regex> = LazyLock::new(|| {
    Regex::new(r"(?i)(^|[._-])(example|sample|template|tmpl|dist|schema)($|\.)|\.[cm]?[jt]s$")
        .expect("a fixed pattern")
});
/// The size in bytes of the largest file that is searched for secrets. A file of credentials is small, and the search
/// is slow.
const LARGEST_SEARCHED: u64 = 64 << 10;

/// Why `file`, a path within `worktree`, is unfit to publish.
pub fn reason(worktree: &Path, file: &Path) -> Option<&'static str> {
    let full_path = worktree.join(file);
    // A file that a later commit has deleted would still be pushed with the history.
    let Ok(metadata) = full_path.symlink_metadata() else { return has_secret_name(file).then_some(SECRET) };
    let holds_secret = || {
        metadata.is_file()
            && metadata.len() <= LARGEST_SEARCHED
            && std::fs::read(&full_path).is_ok_and(|it| secrets::is_in(&String::from_utf8_lossy(&it)))
    };
    if metadata.is_dir() {
        Some("another repository")
    } else if metadata.is_symlink() && leaves_worktree(worktree, file) {
        Some("a link that leaves the worktree")
    } else if has_secret_name(file) || holds_secret() {
        Some(SECRET)
    } else {
        (metadata.len() > LARGEST_COMMITTED).then_some(TOO_LARGE)
    }
}

fn has_secret_name(file: &Path) -> bool {
    SECRET_PATH.is_match(&file.to_string_lossy())
        && !TEMPLATE_NAME.is_match(&file.file_name().unwrap_or_default().to_string_lossy())
}

/// Whether `link` points outside the worktree. An absolute link always counts, since it would point outside any other
/// checkout.
fn leaves_worktree(worktree: &Path, link: &Path) -> bool {
    let Ok(target) = worktree.join(link).read_link() else { return true };
    let depth = target.components().try_fold(link.iter().count() - 1, |depth, step| match step {
        Component::Normal(_) => Some(depth + 1),
        Component::CurDir => Some(depth),
        Component::ParentDir => depth.checked_sub(1),
        Component::RootDir | Component::Prefix(_) => None,
    });
    let resolved = worktree.join(link).canonicalize().ok().zip(worktree.canonicalize().ok());
    depth.is_none() || resolved.is_some_and(|(target, worktree)| !target.starts_with(worktree))
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::symlink;

    use super::*;

    #[test]
    fn secrets_are_known_by_name_and_templates_and_code_are_not() {
        let secrets = ".env web/.env.test prod.env id_ed25519 tls/server.key .npmrc config/secrets.yml \
                       gcp-credentials.json .aws/config prod.tfvars";
        let others = ".env.example .env.d.ts .env.local.sample id_rsa.pub src/secrets.rs src/env.py credentials.ts \
                      keyboard.json secretary.json src/.env/mod.rs";
        assert_eq!(Vec::from_iter(secrets.split(' ').filter(|it| !has_secret_name(it.as_ref()))), [""; 0]);
        assert_eq!(Vec::from_iter(others.split(' ').filter(|it| has_secret_name(it.as_ref()))), [""; 0]);
    }

    #[test]
    fn links_sizes_and_contents_are_checked() {
        let folder = tempfile::tempdir().unwrap();
        let tree = folder.path();
        std::fs::create_dir(tree.join("a")).unwrap();
        let links = [("a/in", "../b"), ("a/out", "../../b"), ("absolute", "/"), ("through", "absolute/tmp")];
        links.iter().for_each(|(link, target)| symlink(target, tree.join(link)).unwrap());
        std::fs::File::create(tree.join("dump")).unwrap().set_len(LARGEST_COMMITTED + 1).unwrap();
        std::fs::write(tree.join("notes"), format!("token: ghp_{}", "a".repeat(36))).unwrap();
        std::fs::write(tree.join("b"), "plain").unwrap();
        let mut files = vec!["a/in", "a/out", "absolute", "through", "dump", "notes", "b"];
        files.retain(|file| reason(tree, file.as_ref()).is_none());
        assert_eq!(files, ["a/in", "b"]);
    }
}
