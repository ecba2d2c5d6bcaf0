//! Tests of the bundles in which work travels between two clones.

use sha2::{Digest, Sha256};

use super::*;
use crate::os::git::Git;
use crate::text;
use crate::worker::git::bundle::{self, BundleContents, TooLarge};
use crate::worker::git::commit::left_out;
use crate::worker::git::transfer;

/// Sends the worktree's state to a new clone of the remote, in a bundle of at most `limit` bytes. Returns that clone.
fn send(repos: &TestRepos, limit: u64) -> anyhow::Result<Git> {
    let git = Git { dir: repos.worktree() };
    let head = transfer::snapshot(&git)?;
    let left_out = bundle::left_out_that_fit(&git, limit)?;
    let known = vec!["refs/remotes/origin/main".into()];
    let file = git.dir.with_file_name("work.bundle");
    let envelope = BundleContents { head: &head, other_commits: vec![], known, left_out }.write(
        &git,
        "refs/gt/sent",
        &file,
        limit,
    )?;

    repos.shell(&git.dir, r#"git clone -q --no-local "$(git remote get-url origin)" ../other"#);
    let other = Git { dir: git.dir.with_file_name("other") };
    other.run(&["reset", "--quiet", "--hard", &bundle::read(&other, &file, &envelope)?])?;
    transfer::unpack(&other)?;
    bundle::restore_left_out(&other, &envelope).map(|()| other)
}

#[test]
fn unpublished_files_arrive_as_they_were_unless_they_are_large_or_links() {
    let mut repos = TestRepos::new("", "");
    let odd = r#"mkdir 'a "b'; printf x > "a \"b/c$(printf '\nd')"; echo y > run; chmod +x run"#;
    repos.agent(&format!(
        "git commit -q --allow-empty -m Work; {odd}; ln -s run link; head -c 9000 /dev/zero > large"
    ));
    let other = send(&repos, 20_000).unwrap();
    assert_eq!(left_out::present(&other).unwrap(), ["a \"b/c\nd", "run"].map(std::path::PathBuf::from));
    assert_eq!(repos.shell(&other.dir, "test -x run && cat run a*/*"), "y\nx");
}

#[test]
fn the_content_of_an_lfs_file_travels_with_its_pointer_and_counts_towards_the_limit() {
    let mut repos = TestRepos::new("echo '*.bin filter=lfs' > .gitattributes", "");
    let id = text::hex(&Sha256::digest([0; 5000]));
    let object = format!("lfs/objects/{}/{}/{id}", &id[..2], &id[2..4]);
    repos.agent(&format!(
        r#"object=$(git rev-parse --git-common-dir)/{object}; mkdir -p $(dirname $object); head -c 5000 /dev/zero > $object
        printf 'version https://git-lfs.github.com/spec/v1\noid sha256:{id}\nsize 5000\n' > logo.bin"#
    ));
    assert!(send(&repos, 4000).is_err_and(|error| error.is::<TooLarge>()));
    let other = send(&repos, 20_000).unwrap();
    assert_eq!(std::fs::read(other.dir.join(".git").join(object)).unwrap(), [0; 5000]);
}

#[test]
fn an_envelope_writes_nothing_outside_the_worktree() {
    let mut repos = TestRepos::new("mkdir real; touch real/kept; ln -s .. up", "");
    repos.agent("true");
    let git = Git { dir: repos.worktree() };
    let envelope = repos.shell(
        &git.dir,
        r#"blob=$(echo x | git hash-object -w --stdin); inner=$(printf '100644 blob %s\tescaped\n' $blob | git mktree)
        files=$(printf "040000 tree $inner\t%s\n" .. .GIT up real | git mktree)
        git commit-tree -m Envelope $(printf "040000 tree $files\tleft-out\n" | git mktree)"#,
    );
    bundle::restore_left_out(&git, &envelope).unwrap();
    assert_eq!(repos.shell(&git.dir, "find .. -name escaped"), "../tree/real/escaped");
}

#[test]
fn unresolved_conflicts_and_overlooked_edits_are_still_so_after_a_journey() {
    let mut repos = TestRepos::new("echo 1 | tee config gone; printf '\\0a' > 'lo go'", "");
    repos.person_pushes("main", "printf '\\0b' > 'lo go'; git rm -q gone; git add -A");
    repos.agent(
        "printf '\\0c' > 'lo go'; echo 2 > gone; git commit -qam Mine; git fetch -q; ! git merge -q origin/main
        git update-index --assume-unchanged config; echo 2 > config",
    );
    let state = "git ls-files --unmerged; git ls-files -v config; git status --porcelain; cat config";
    let before = repos.shell(repos.worktree(), state);
    assert!(
        before.contains("UU \"lo go\"") && before.contains("UD gone") && before.contains("h config"),
        "{before}"
    );
    let other = send(&repos, 20_000).unwrap();
    assert_eq!([&repos.worktree(), &other.dir].map(|dir| repos.shell(dir, state)), [before.as_str(); 2]);
}
