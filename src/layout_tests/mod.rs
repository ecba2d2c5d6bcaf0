//! Checks the source tree against the code map in CONTRIBUTING.md: which module may import which.

mod imports;

use std::collections::{BTreeMap, BTreeSet};

use self::imports::{Graph, ModulePath};

/// The children of one module, as rows from top to bottom. A child may import from any lower row. Within a row it
/// may import only what the row names: `"a > b c"` lets `a` import `b` and `c`.
struct Layers {
    parent: &'static [&'static str],
    rows: &'static [&'static [&'static str]],
}

const LAYERS: [Layers; 3] = [
    Layers {
        parent: &[],
        rows: &[
            &["cli > board", "board"],
            &["doctor > overview", "overview", "conformance"],
            &[
                "daemon > boot deacon fleet service",
                "boot > deacon",
                "hooks > deacon",
                "deacon",
                "fleet",
                "service",
            ],
            &["witness > worker", "refinery > worker", "task > worker", "worker"],
            &["agent", "rig", "formula"],
            &["usage"],
            &["notify > mail", "mail"],
            &["context", "runtime"],
            &["github > store town os", "store > town os", "town > os", "os"],
            &["address > text", "text"],
        ],
    },
    Layers {
        parent: &["agent"],
        rows: &[&["watch"], &["delivery"], &["lifecycle"], &["observe"], &["rules"], &["model"]],
    },
    Layers { parent: &["worker"], rows: &[&["manual", "stuck", "patrol"], &["step"], &["git"], &["model"]] },
];

const LARGEST_CIRCLE: usize = 3;

impl Layers {
    /// The row of `child`, and the children in that row that it may import.
    fn find(&self, child: &str) -> Option<(usize, Vec<&'static str>)> {
        self.rows.iter().enumerate().find_map(|(row, entries)| {
            let mut words = entries.iter().map(|entry| Vec::from_iter(entry.split(' ')));
            words.find(|words| words[0] == child).map(|words| (row, words.into_iter().skip(2).collect()))
        })
    }

    fn allows(&self, importer: &str, imported: &str) -> bool {
        self.find(importer).zip(self.find(imported)).is_some_and(|((own_row, beside), (other_row, _))| {
            own_row < other_row || beside.contains(&imported)
        })
    }

    /// The name of the child that holds `module`, if it is below the parent.
    fn child_holding<'a>(&self, module: &'a ModulePath) -> Option<&'a str> {
        let (start, rest) = module.split_at_checked(self.parent.len())?;
        rest.first().filter(|_| start == self.parent).map(String::as_str)
    }
}

/// Describes each import that the code map forbids, and each module that it lacks.
fn breaches_of_layers(graph: &Graph) -> BTreeSet<String> {
    let mut breaches = BTreeSet::new();
    for (module, imports) in graph {
        for layers in &LAYERS {
            let Some(importer) = layers.child_holding(module) else { continue };
            if layers.find(importer).is_none() {
                breaches.insert(format!("{importer} is not in the code map"));
            }
            let is_forbidden = |import: &&ModulePath| {
                layers.child_holding(import).is_some_and(|it| it != importer && !layers.allows(importer, it))
            };
            let forbidden = imports.iter().filter(is_forbidden);
            breaches.extend(forbidden.map(|it| format!("{} imports {}", module.join("::"), it.join("::"))));
        }
    }
    breaches
}

/// The groups of two or more modules in which each imports all the others, directly or not.
fn circles(graph: &Graph) -> BTreeSet<BTreeSet<ModulePath>> {
    let reachable_from = |start| {
        let mut reached = BTreeSet::new();
        let mut pending = vec![start];
        while let Some(module) = pending.pop() {
            pending.extend(graph.get(module).into_iter().flatten().filter(|next| reached.insert(*next)));
        }
        reached
    };
    let reach = BTreeMap::from_iter(graph.keys().map(|module| (module, reachable_from(module))));
    let circle_through = |module| {
        let leads_back = |other: &&&ModulePath| reach.get(**other).is_some_and(|it| it.contains(module));
        BTreeSet::from_iter(reach[module].iter().filter(leads_back).map(|other| other.to_vec()))
    };
    graph.keys().map(circle_through).filter(|circle| circle.len() > 1).collect()
}

/// The circles that run through a folder, when each folder counts as one module among its siblings.
fn circles_through_folders(graph: &Graph) -> BTreeSet<BTreeSet<ModulePath>> {
    let deepest = graph.keys().map(Vec::len).max().unwrap_or(0);
    let mut found = BTreeSet::new();
    for depth in 1..deepest {
        let cut = |module: &ModulePath| ModulePath::from_iter(module.iter().take(depth).cloned());
        let mut folded = Graph::new();
        for (module, imports) in graph {
            folded.entry(cut(module)).or_default().extend(imports.iter().map(cut));
        }
        let folders = BTreeSet::from_iter(graph.keys().filter(|module| module.len() > depth).map(cut));
        found.extend(circles(&folded).into_iter().filter(|circle| !circle.is_disjoint(&folders)));
    }
    found
}

fn graph_of(files: &[(&str, &str)]) -> Graph {
    imports::graph(
        &files.iter().map(|(path, source)| (imports::module_of(path), source.to_string())).collect(),
    )
}

#[test]
fn imports_point_down_the_code_map() {
    assert_eq!(breaches_of_layers(&imports::graph(&imports::sources())), BTreeSet::new());
}

#[test]
fn import_circles_are_small_and_stay_within_one_folder() {
    let graph = imports::graph(&imports::sources());
    let large = Vec::from_iter(circles(&graph).into_iter().filter(|circle| circle.len() > LARGEST_CIRCLE));
    assert_eq!(large, []);
    assert_eq!(circles_through_folders(&graph), BTreeSet::new());
}

#[test]
fn every_module_opens_with_a_comment() {
    let sources = imports::sources();
    assert!(sources.len() > 100, "only {} source files were found", sources.len());
    let without =
        Vec::from_iter(sources.iter().filter(|(_, source)| !source.starts_with("//! ")).map(|it| it.0));
    assert_eq!(without, Vec::<&ModulePath>::new());
}

#[test]
fn a_forbidden_import_is_found_however_it_is_written() {
    for source in [
        "use crate::{text, agent::model::Record};",
        "use super::super::agent::model::*;",
        "use crate::agent as other; fn f() { other::model::load(); }",
        "fn f(record: crate::agent::model::Record) {}",
    ] {
        let files =
            [("store/mail.rs", source), ("agent/mod.rs", ""), ("agent/model.rs", ""), ("text.rs", "")];
        assert!(
            breaches_of_layers(&graph_of(&files)).contains("store::mail imports agent::model"),
            "{source}"
        );
    }
    let sideways = graph_of(&[("rig.rs", "use crate::agent;"), ("agent.rs", ""), ("extra.rs", "")]);
    assert_eq!(
        Vec::from_iter(breaches_of_layers(&sideways)),
        ["extra is not in the code map", "rig imports agent"]
    );
}

#[test]
fn a_circle_is_found_between_files_and_between_folders() {
    let files = graph_of(&[("a/x.rs", "use super::y;"), ("a/y.rs", "use super::x;")]);
    assert_eq!((circles(&files).len(), circles_through_folders(&files).len()), (1, 0));
    let folders = graph_of(&[("a/x.rs", "use crate::b;"), ("a/y.rs", ""), ("b.rs", "use crate::a::y;")]);
    assert_eq!((circles(&folders).len(), circles_through_folders(&folders).len()), (0, 1));
}
