//! Embeds every file of `runtimes/`, so that a new CLI needs no change to the Rust code.

use std::path::Path;
use std::{env, fs, io};

fn main() -> io::Result<()> {
    println!("cargo::rerun-if-changed=runtimes");
    let mut names = Vec::new();
    for entry in fs::read_dir("runtimes")? {
        names.extend(entry?.file_name().to_string_lossy().strip_suffix(".toml").map(String::from));
    }
    names.sort();
    let include =
        |name| format!("include_str!(concat!(env!(\"CARGO_MANIFEST_DIR\"), \"/runtimes/{name}.toml\")),");
    let sources = String::from_iter(names.iter().map(include));
    let out = env::var_os("OUT_DIR").unwrap_or_default();
    fs::write(Path::new(&out).join("runtime_names.rs"), format!("&{names:?}"))?;
    fs::write(Path::new(&out).join("runtime_sources.rs"), format!("&[{sources}]"))
}
