//! A test of the list of files that `cargo package` ships. `scripts/check-install` also builds and runs the package,
//! which takes minutes.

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
    let embedded = regex_lite::Regex::new(r#"include_(?:str|bytes)!\(\s*"([^"]+)""#).unwrap();
    let mut sources = Vec::new();
    for module in
        glob::glob(&format!("{}/src/**/*.rs", glob::Pattern::escape(root.to_str().unwrap()))).unwrap()
    {
        let module = module.unwrap();
        let code = fs::read_to_string(&module).unwrap();
        let without_tests = code.split("#[cfg(test)]\nmod tests {").next().unwrap();
        let files = embedded.captures_iter(without_tests).map(|found| module.with_file_name(&found[1]));
        sources.extend(files.map(|file| file.canonicalize().unwrap()));
        sources.push(module);
    }
    assert!(sources.iter().any(|path| path.ends_with("prompts/deacon.md")));
    for source in &sources {
        let path = source.strip_prefix(&root).unwrap();
        assert!(packaged.lines().any(|line| Path::new(line) == path), "{} is left out", path.display());
    }
    assert!(packaged.lines().any(|line| line == "Cargo.lock"));
}
