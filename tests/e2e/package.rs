//! What `cargo package` ships. scripts/check-install builds and runs it, which takes minutes.

use std::fs;
use std::path::Path;
use std::process::Command;

use crate::harness::*;

#[test]
fn the_package_holds_every_file_that_the_binary_is_built_from() {
    let mut cargo = Command::new(env!("CARGO"));
    cargo.args(["package", "--list", "--allow-dirty", "--offline"]).current_dir(env!("CARGO_MANIFEST_DIR"));
    let packaged = run(cargo, b"").expect_success();
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).canonicalize().unwrap();
    // Cargo's own list of what the binary depends on.
    let depends = fs::read_to_string(Path::new(GT).with_extension("d")).unwrap();
    let sources = Vec::from_iter(
        shlex::split(&depends).unwrap().into_iter().skip(1).map(|it| root.join(it).canonicalize().unwrap()),
    );
    assert!(sources.iter().any(|path| path.ends_with("prompts/deacon.md")));
    for source in &sources {
        let path = source.strip_prefix(&root).unwrap();
        assert!(packaged.lines().any(|line| Path::new(line) == path), "{} is left out", path.display());
    }
    assert!(packaged.lines().any(|line| line == "Cargo.lock"));
}
