//! Reads the source files, and finds which modules each of them imports.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use syn::visit::{self, Visit};
use syn::{Attribute, ItemMod, ItemUse, UseTree};

/// A module's path below the crate, such as `["agent", "model"]`.
pub type ModulePath = Vec<String>;
/// The modules that each module imports. Test code is left out, since it may import anything.
pub type Graph = BTreeMap<ModulePath, BTreeSet<ModulePath>>;

/// The text of every Rust file in `src`.
pub fn sources() -> BTreeMap<ModulePath, String> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let pattern = format!("{}/**/*.rs", glob::Pattern::escape(root.to_str().unwrap()));
    let read = |file: std::path::PathBuf| {
        (
            module_of(file.strip_prefix(&root).unwrap().to_str().unwrap()),
            std::fs::read_to_string(&file).unwrap(),
        )
    };
    glob::glob(&pattern).unwrap().map(Result::unwrap).map(read).collect()
}

/// The module that a file defines. `file` is relative to `src`.
pub fn module_of(file: &str) -> ModulePath {
    let parts = file.trim_end_matches(".rs").split('/');
    parts.filter(|part| !["mod", "main"].contains(part)).map(String::from).collect()
}

pub fn graph(sources: &BTreeMap<ModulePath, String>) -> Graph {
    let mut graph = Graph::new();
    let mut test_modules = Vec::new();
    // A parent sorts before its children, so it is known by then which of them are tests.
    for (module, source) in sources {
        if test_modules.iter().any(|test: &ModulePath| module.starts_with(test)) {
            continue;
        }
        let mut found = PathFinder::default();
        found.visit_file(&syn::parse_file(source).unwrap());
        test_modules
            .extend(found.test_modules.iter().map(|name| [&module[..], std::slice::from_ref(name)].concat()));
        let file_of = |path: ModulePath| {
            (1..=path.len()).rev().map(|length| path[..length].to_vec()).find(|it| sources.contains_key(it))
        };
        let imports = found.paths.iter().filter_map(|path| found.absolute(module, path)).filter_map(file_of);
        graph.insert(module.clone(), imports.filter(|import| import != module).collect());
    }
    graph
}

/// Collects every path in one file, from its `use` lines and from its code.
#[derive(Default)]
struct PathFinder {
    paths: Vec<Vec<String>>,
    /// The path that each imported name, and each child module's name, stands for.
    names: BTreeMap<String, Vec<String>>,
    test_modules: Vec<String>,
}

impl PathFinder {
    /// `path` as seen from the crate's root. `None` if it leads out of the crate, or names something local.
    fn absolute(&self, module: &[String], path: &[String]) -> Option<ModulePath> {
        let (first, rest) = path.split_first()?;
        let path = match self.names.get(first).filter(|_| !rest.is_empty()) {
            Some(imported) => [imported, rest].concat(),
            None => path.to_vec(),
        };
        let steps_up = path.iter().take_while(|segment| *segment == "super").count();
        match path[0].as_str() {
            "crate" => Some(path[1..].to_vec()),
            "self" => Some([module, &path[1..]].concat()),
            "super" => Some([&module[..module.len() - steps_up], &path[steps_up..]].concat()),
            _ => None,
        }
    }

    fn add_use(&mut self, mut path: Vec<String>, tree: &UseTree) {
        let (ident, alias) = match tree {
            UseTree::Path(step) => {
                path.push(step.ident.to_string());
                return self.add_use(path, &step.tree);
            }
            UseTree::Group(group) => return group.items.iter().for_each(|it| self.add_use(path.clone(), it)),
            UseTree::Glob(_) => return self.paths.push(path),
            UseTree::Name(name) => (&name.ident, None),
            UseTree::Rename(rename) => (&rename.ident, Some(rename.rename.to_string())),
        };
        path.extend((ident != "self").then(|| ident.to_string()));
        self.names.extend(alias.or(path.last().cloned()).map(|name| (name, path.clone())));
        self.paths.push(path);
    }
}

impl<'ast> Visit<'ast> for PathFinder {
    fn visit_item_mod(&mut self, item: &'ast ItemMod) {
        let name = item.ident.to_string();
        if item.attrs.iter().any(is_test_only) {
            self.test_modules.push(name);
        } else {
            self.names.insert(name.clone(), vec!["self".into(), name]);
            visit::visit_item_mod(self, item);
        }
    }

    fn visit_item_use(&mut self, item: &'ast ItemUse) {
        self.add_use(Vec::new(), &item.tree);
    }

    /// `pub(super)` is no import.
    fn visit_visibility(&mut self, _: &'ast syn::Visibility) {}

    fn visit_path(&mut self, path: &'ast syn::Path) {
        self.paths.push(path.segments.iter().map(|segment| segment.ident.to_string()).collect());
        visit::visit_path(self, path);
    }
}

fn is_test_only(attribute: &Attribute) -> bool {
    let condition = attribute.meta.require_list().ok().filter(|list| list.path.is_ident("cfg"));
    condition
        .map(|list| list.tokens.to_string())
        .is_some_and(|it| it == "test" || it.starts_with("all (test"))
}
