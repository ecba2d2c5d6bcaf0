//! Reading a formula file, checking it, and putting its steps in order.

use std::collections::HashSet;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Result;
use serde::Deserialize;
use serde::de::IgnoredAny;
use toml::Spanned;

use super::{Builtin, Formula, FormulaStep, StepAction};
use crate::text;
use crate::town::toml_file::{self, CommandLine, Period, TomlError};

const COMMAND_TIMEOUT: Duration = Duration::from_secs(60);

/// A formula as it is written in TOML.
#[derive(Deserialize)]
#[serde(deny_unknown_fields, bound = "B: Builtin")]
struct FormulaFile<B> {
    formula: Option<Spanned<String>>,
    #[serde(default)]
    description: String,
    #[serde(default)]
    steps: Vec<StepTable<B>>,
    #[serde(rename = "version")]
    _version: Option<IgnoredAny>,
    #[serde(rename = "type")]
    _type: Option<IgnoredAny>,
}

/// One `[[steps]]` table of a formula file.
#[derive(Deserialize)]
#[serde(deny_unknown_fields, bound = "B: Builtin")]
struct StepTable<B> {
    id: Spanned<String>,
    title: Option<String>,
    description: Option<String>,
    #[serde(default)]
    needs: Vec<Spanned<String>>,
    builtin: Option<B>,
    command: Option<CommandLine>,
    timeout: Option<Period>,
}

/// Parses and checks the TOML text `source`. `path` is its file, or `None` for the embedded formula.
pub fn parse<B: Builtin>(source: String, path: Option<PathBuf>) -> Result<Formula<B>> {
    let read = || {
        let file: FormulaFile<B> = toml_file::parse(&source)?;
        if let Some(name) = file.formula.as_ref().filter(|name| name.get_ref() != B::FORMULA) {
            return Err(TomlError::at(
                name.span(),
                format!("this file must name the formula \"{}\"", B::FORMULA),
            ));
        }
        check_names(&file.steps)?;
        let steps = in_order(file.steps)?.into_iter().map(into_step).collect::<Result<Vec<_>, _>>()?;
        check_required(&steps)?;
        check_always_run(&steps)?;
        check_places_of_commands(&steps)?;
        Ok((file.description, steps))
    };
    let shown_path = path.as_deref().unwrap_or(Path::new(B::FORMULA));
    let (description, steps) = read().map_err(|error| error.explain(shown_path, &source))?;
    Ok(Formula { formula: B::FORMULA, description, path, steps, source })
}

fn check_names<B>(steps: &[StepTable<B>]) -> Result<(), TomlError> {
    let mut ids = HashSet::new();
    if let Some(step) = steps.iter().find(|step| !ids.insert(step.id.get_ref().as_str())) {
        return Err(TomlError::at(step.id.span(), format!("two steps have the id `{}`", step.id.get_ref())));
    }
    let Some(need) =
        steps.iter().flat_map(|step| &step.needs).find(|need| !ids.contains(need.get_ref().as_str()))
    else {
        return Ok(());
    };
    let near = text::closest_names(need.get_ref(), ids);
    let hint = near.first().map(|id| format!("; did you mean `{id}`?")).unwrap_or_default();
    Err(TomlError::at(need.span(), format!("unknown step `{}` in needs{hint}", need.get_ref())))
}

/// Puts the steps in the file's order, except that each comes after its needs and `Builtin::FIRST` comes first.
fn in_order<B: Builtin>(mut waiting: Vec<StepTable<B>>) -> Result<Vec<StepTable<B>>, TomlError> {
    let is_first = |step: &StepTable<B>| step.builtin.is_some() && step.builtin == B::FIRST;
    waiting.sort_by_key(|step| !is_first(step));
    let mut placed: HashSet<String> = HashSet::new();
    let mut ordered = Vec::new();
    while let Some(stuck) = waiting.first() {
        let is_ready = |step: &StepTable<B>| step.needs.iter().all(|need| placed.contains(need.get_ref()));
        let Some(next) = waiting.iter().position(is_ready) else {
            let ids: Vec<&str> = waiting.iter().map(|step| step.id.get_ref().as_str()).collect();
            return Err(TomlError::at(
                stuck.id.span(),
                format!("there is a cycle in the needs of {}", ids.join(", ")),
            ));
        };
        let step = waiting.remove(next);
        if is_first(&step) && !ordered.is_empty() {
            return Err(TomlError::at(
                step.id.span(),
                format!("`{}` runs first and once, so it can have no needs", step.id.get_ref()),
            ));
        }
        placed.insert(step.id.get_ref().clone());
        ordered.push(step);
    }
    Ok(ordered)
}

fn into_step<B>(table: StepTable<B>) -> Result<FormulaStep<B>, TomlError> {
    let refuse = |why| Err(TomlError::at(table.id.span(), format!("step `{}` {why}", table.id.get_ref())));
    let work = match (table.builtin, table.command, table.timeout) {
        (Some(builtin), None, None) => StepAction::Builtin { builtin },
        (None, Some(command), timeout) => {
            StepAction::Command { command: command.0, timeout: timeout.map_or(COMMAND_TIMEOUT, |t| t.0) }
        }
        (Some(_), None, Some(_)) => return refuse("is builtin, and only a command takes a timeout"),
        (Some(_), Some(_), _) | (None, None, _) => {
            return refuse("needs exactly one of `builtin` and `command`");
        }
    };
    let needs = table.needs.into_iter().map(Spanned::into_inner).collect();
    Ok(FormulaStep {
        id: table.id.into_inner(),
        title: table.title.or(table.description).unwrap_or_default(),
        needs,
        work,
    })
}

fn check_required<B: Builtin>(steps: &[FormulaStep<B>]) -> Result<(), TomlError> {
    let builtins = steps.iter().filter_map(|step| {
        if let StepAction::Builtin { builtin } = step.work { Some(builtin) } else { None }
    });
    if builtins.filter(|builtin| B::REQUIRED.contains(builtin)).eq(B::REQUIRED.iter().copied()) {
        return Ok(());
    }
    let names = serde_json::json!(B::REQUIRED);
    Err(TomlError::anywhere(format!(
        "the formula must run each of the builtin steps {names} once, in that order"
    )))
}

fn check_always_run<B: Builtin>(steps: &[FormulaStep<B>]) -> Result<(), TomlError> {
    let listed = || steps.iter().filter(|step| step.rank().is_some());
    if listed().all(|step| step.needs.is_empty()) && listed().is_sorted_by(|a, b| a.rank() < b.rank()) {
        return Ok(());
    }
    let names = serde_json::json!(B::ALWAYS);
    Err(TomlError::anywhere(format!(
        "the builtin steps {names} always run, once and in that order, and take no needs"
    )))
}

fn check_places_of_commands<B: Builtin>(steps: &[FormulaStep<B>]) -> Result<(), TomlError> {
    let Some(bounds) = B::COMMANDS_BETWEEN else { return Ok(()) };
    let mut is_inside = false;
    for step in steps {
        match step.work {
            StepAction::Builtin { builtin } => is_inside ^= bounds.contains(&builtin),
            StepAction::Command { .. } if is_inside => {}
            StepAction::Command { .. } => {
                let [after, before] = bounds.map(|bound| serde_json::json!(bound));
                let why = format!(
                    "step `{}` has a command, so it must come after {after} and before {before}",
                    step.id
                );
                return Err(TomlError::anywhere(why));
            }
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use serde::Serialize;

    use super::*;

    #[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
    #[serde(rename_all = "lowercase")]
    enum SampleStep {
        Beat,
        Scan,
    }

    impl Builtin for SampleStep {
        const FORMULA: &'static str = "sample";
        const EMBEDDED: &'static str = "";
        const REQUIRED: &'static [Self] = &[SampleStep::Beat];
        const FIRST: Option<Self> = Some(SampleStep::Beat);
    }

    const BEAT: &str = "{id='beat', builtin='beat'}";

    fn order(steps: &str) -> Result<Vec<String>> {
        let formula = parse::<SampleStep>(format!("steps = [{steps}]"), None)?;
        Ok(formula.steps.into_iter().map(|step| step.id).collect())
    }

    #[test]
    fn needs_decide_the_order_and_the_file_breaks_ties() {
        let steps = format!(
            "{{id='c', command=['x'], needs=['b']}}, {{id='a', builtin='scan'}}, {{id='b', command=['x']}}, {BEAT}"
        );
        assert_eq!(order(&steps).unwrap(), ["beat", "a", "b", "c"]);
    }

    #[test]
    fn each_error_says_what_is_wrong() {
        let cases = [
            (
                "{id='a', command=['x'], needs=['b']}, {id='b', command=['x'], needs=['a']}",
                "cycle in the needs of a, b",
            ),
            ("{id='a', command=['x'], needs=['a']}", "cycle"),
            ("{id='a', command=['x'], needs=['beet']}", "unknown step `beet` in needs; did you mean `beat`?"),
            ("{id='a', builtin='scam'}", "did you mean `scan`?"),
            ("{id='beat', builtin='scan'}", "two steps have the id `beat`"),
            ("{id='a'}", "exactly one of"),
            ("{id='a', builtin='scan', enabled=false}", "unknown key `enabled`"),
        ];
        for (steps, expected) in cases {
            let message = order(&format!("{BEAT}, {steps}")).unwrap_err().to_string();
            assert!(message.contains(expected), "{steps} gave {message}");
        }
    }

    #[test]
    fn a_required_step_can_be_neither_dropped_nor_made_to_wait() {
        assert!(order("{id='beat', command=['true']}").unwrap_err().to_string().contains("must run each"));
        let waiting = "{id='a', command=['false']}, {id='beat', builtin='beat', needs=['a']}";
        assert!(order(waiting).unwrap_err().to_string().contains("runs first"));
    }

    proptest! {
        #[test]
        fn each_step_runs_once_and_after_its_needs_unless_they_are_a_cycle(
            needs in prop::collection::vec(prop::collection::vec(0..6usize, 0..2), 6),
        ) {
            let step = |(id, needs): (usize, &Vec<usize>)| {
                format!("{{id='{id}', command=['x'], needs={:?}}},", Vec::from_iter(needs.iter().map(usize::to_string)))
            };
            let is_endless = |id| std::iter::successors(Some(id), |id: &usize| needs[*id].first().copied()).nth(6).is_some();
            match order(&(String::from_iter(needs.iter().enumerate().map(step)) + BEAT)) {
                Ok(ids) => {
                    let place = |id: usize| ids.iter().position(|found| *found == id.to_string()).unwrap();
                    prop_assert_eq!((ids.len(), ids[0].as_str()), (7, "beat"));
                    prop_assert!((0..6).all(|id| needs[id].iter().all(|need| place(*need) < place(id))));
                }
                Err(error) => prop_assert!(error.to_string().contains("cycle") && (0..6).any(is_endless)),
            }
        }

        #[test]
        fn a_damaged_formula_is_refused_by_name_or_keeps_its_first_step(at in 0..90usize, cut in 0..9usize, put in r"\PC{0,3}") {
            let mut source = format!("steps = [{BEAT}, {{id='a', command=['x'], needs=['beat'], timeout='1s'}}]{:20}", "");
            source.replace_range(at..at + cut, &put);
            match parse::<SampleStep>(source, None) {
                Ok(formula) => {
                    let is_first = matches!(formula.steps[0].work, StepAction::Builtin { builtin: SampleStep::Beat });
                    prop_assert!(is_first);
                }
                Err(error) => prop_assert!(error.to_string().starts_with("sample")),
            }
        }
    }
}
