//! Checks that every `gt` command which a model is told to run exists, and needs no approval in that model's role.

use clap::Parser;

use super::Cli;
use crate::runtime::Runtime;
use crate::runtime::role::Role;
use crate::town::EMBEDDED_RUNTIMES;

const ROLES: [Role; 5] = [Role::Deacon, Role::Witness, Role::Refinery, Role::Worker, Role::Agent];

/// Returns what is wrong with each command in `text`, and how many commands it has.
fn faults_in(text: &str, role: Option<Role>) -> (Vec<String>, usize) {
    let text = text.replace("{address}", "shop/witness").replace("{rig}", "shop");
    let commands = Vec::from_iter(text.split('`').skip(1).step_by(2).filter(|span| span.starts_with("gt ")));
    let fault = |command: &&str| {
        let words = shlex::split(command).unwrap_or_default();
        match Cli::try_parse_from(&words) {
            Err(error) => Some(format!("`{command}` does not parse: {error}")),
            Ok(_) if role.and_then(|role| role.as_allowed(&words)).as_ref() == Some(&words) => None,
            Ok(_) => Some(format!("`{command}` is not allowed to {role:?}")),
        }
    };
    (commands.iter().filter_map(fault).collect(), commands.len())
}

#[test]
fn every_command_in_a_prompt_parses_and_is_allowed_to_its_role() {
    let mut checked = 0;
    for file in glob::glob(concat!(env!("CARGO_MANIFEST_DIR"), "/prompts/*.md")).unwrap().flatten() {
        let name = file.file_stem().unwrap().to_string_lossy();
        // Boot and the fleet's judge have no role, since they are asked one question and get no tools.
        let role = ROLES.into_iter().find(|role| name.split('-').next() == Some(role.name()));
        let (faults, count) = faults_in(&std::fs::read_to_string(&file).unwrap(), role);
        assert_eq!(faults, [""; 0], "{name}");
        assert_eq!(count > 0, role.is_some(), "{name}");
        checked += count;
    }
    assert!(checked > 50, "only {checked} commands were found");
}

#[test]
fn so_does_every_command_in_a_runtimes_instructions() {
    for (name, role) in EMBEDDED_RUNTIMES.iter().flat_map(|name| ROLES.map(|role| (name, role))) {
        let runtime = Runtime::load(None, name).unwrap();
        for instructions in
            runtime.setups(role, true, true).iter().filter_map(|setup| setup.instructions.as_ref())
        {
            assert_eq!(faults_in(instructions, Some(role)).0, [""; 0], "{name}");
        }
    }
}

#[test]
fn a_misspelt_or_forbidden_command_is_found() {
    let (faults, count) =
        faults_in("`gt mail inbx`, `gt merge shop 1`, `git log` and `gt status`", Some(Role::Refinery));
    assert!(faults[0].contains("does not parse") && faults[1].contains("is not allowed"), "{faults:?}");
    assert_eq!((faults.len(), count), (2, 3));
}
