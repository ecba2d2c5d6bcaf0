//! Tests of the screen rules against every saved screen. The screens are model-labelled.

use std::path::Path;
use std::sync::LazyLock;

use proptest::prelude::*;
use proptest::sample::Index;

use super::*;
use crate::runtime::Runtime;
use crate::town::EMBEDDED_RUNTIMES;

struct CorpusScreen {
    file: String,
    runtime: String,
    label: String,
    capture: Capture,
}

/// Loads the saved screens. `GT_SCREENS` can name another folder, which `scripts/capture-screens` has filled.
fn samples() -> Vec<CorpusScreen> {
    let in_repo = |name| Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/screens").join(name);
    let folders = std::env::var_os("GT_SCREENS")
        .map_or(["seed", "captured", "daily", "older"].map(in_repo).to_vec(), |it| vec![it.into()]);
    let mut samples = Vec::new();
    for folder in folders {
        for line in std::fs::read_to_string(folder.join("index.tsv")).unwrap().lines().skip(1) {
            let [file, runtime, _, label, _, title, cursor, _] = line.split('\t').collect::<Vec<_>>()[..]
            else {
                panic!("{line:?} is not a row of the index");
            };
            let cursor = cursor.split_once(',').map(|(x, y)| (x.parse().unwrap(), y.parse().unwrap()));
            let cells = std::fs::read_to_string(folder.join(file)).unwrap();
            let capture = Capture { cells, title: title.into(), cursor };
            samples.push(CorpusScreen {
                file: file.into(),
                runtime: runtime.into(),
                label: label.into(),
                capture,
            });
        }
    }
    assert!(!samples.is_empty());
    samples
}

/// Reads every saved screen, after applying `edit` to its capture.
fn readings(edit: impl Fn(&mut Capture)) -> Vec<(&'static CorpusScreen, ScreenReading)> {
    let read = |sample: &'static CorpusScreen| {
        let mut capture = sample.capture.clone();
        edit(&mut capture);
        let runtime = RUNTIMES.iter().find(|runtime| runtime.name == sample.runtime).unwrap();
        (sample, read(&capture, &runtime.screen))
    };
    SAMPLES.iter().map(read).collect()
}

/// Returns the class of a state. An approval and a dialog are one class, because `gt` types into neither.
fn class(state: &str) -> &str {
    if state == "approval" { "dialog" } else { state }
}

fn misread(readings: &[(&CorpusScreen, ScreenReading)]) -> Vec<String> {
    let wrong =
        readings.iter().filter(|(sample, reading)| class(&reading.state.to_string()) != class(&sample.label));
    wrong
        .map(|(sample, reading)| {
            format!("{} is read as {} by {:?}", sample.file, reading.state, reading.rule)
        })
        .collect()
}

#[test]
fn every_screen_is_read_as_labelled() {
    let readings = &*READINGS;
    let wrong = misread(readings);
    println!("{} of {} right", readings.len() - wrong.len(), readings.len());
    assert!(wrong.is_empty(), "{wrong:#?}");
}

#[test]
fn no_unsafe_screen_is_read_as_safe_to_type_even_without_title_and_cursor() {
    let bare = readings(|capture| (capture.title, capture.cursor) = (String::new(), None));
    let mut all = READINGS.clone();
    all.extend(bare);
    all.retain(|(sample, reading)| {
        ["approval", "dialog", "draft", "exited"].contains(&sample.label.as_str())
            && (reading.state == State::Idle || reading.state.is_error())
    });
    assert_eq!(misread(&all), Vec::<String>::new());
}

/// A message is typed whenever the box is empty, even during a turn, so the box matters as much as the state.
#[test]
fn no_screen_is_wrongly_safe_to_type_into() {
    let mut unsafe_ones = READINGS.clone();
    unsafe_ones.retain(|(sample, reading)| match class(&sample.label) {
        "dialog" | "exited" | "draft" => reading.input == Input::Empty,
        "idle" => false,
        _ => reading.state == State::Idle,
    });
    assert_eq!(Vec::from_iter(unsafe_ones.iter().map(|(sample, _)| &sample.file)), Vec::<&String>::new());
}

#[test]
fn text_in_a_dialog_or_a_shell_is_not_taken_for_a_draft() {
    let mut drafts = READINGS.clone();
    drafts.retain(|(sample, reading)| {
        matches!(class(&sample.label), "dialog" | "exited") && matches!(reading.input, Input::Draft(_))
    });
    assert_eq!(Vec::from_iter(drafts.iter().map(|(sample, _)| &sample.file)), Vec::<&String>::new());
}

#[test]
fn a_tools_approval_is_told_from_other_dialogs() {
    for (sample, reading) in &*READINGS {
        if sample.label == "approval" && !["question", "plan"].iter().any(|it| sample.file.contains(it)) {
            assert_eq!(reading.state, State::Approval, "{}", sample.file);
        }
    }
}

#[test]
fn a_hung_agent_shows_the_same_output_however_its_spinner_moves() {
    let readings = &*READINGS;
    let output = |file: &str| &readings.iter().find(|(sample, _)| sample.file == file).unwrap().1.output;
    let pairs = [
        ("claude/working--hang-60s-120x40.ansi", "claude/api_error--retrying-hang-400s-120x40.ansi"),
        ("claude/working--hang-60s-120x40.ansi", "claude/api_error--hang-timed-out-120x40.ansi"),
        ("codex/working--hang-400s-120x40.ansi", "codex/working--hang-700s-120x40.ansi"),
        ("gemini/working--hang-60s-120x40.ansi", "gemini/api_error--retrying-hang-700s-120x40.ansi"),
    ];
    for (earlier, later) in pairs {
        assert!(output(earlier).ends_with("itemsinacart."), "{earlier}: {}", output(earlier));
        assert_eq!(output(earlier), output(later));
    }
}

#[test]
fn only_the_clis_own_banner_tells_when_a_limit_ends() {
    let readings = readings(|capture| {
        capture.cursor = None;
        capture.cells =
            capture.cells.replace("Tidy the cart module", "Go\n● The quota resets Mar 3, 9am (UTC).");
    });
    let seen = "2026-12-21T05:00:00Z".parse().unwrap();
    for (file, expected) in [
        ("claude/rate_limited--subscriber-auto-continue-100x30.ansi", "2026-12-21 06:18"),
        ("claude/rate_limited--subscriber-continue-cancelled-100x30.ansi", "2026-12-21 06:18"),
        ("claude/rate_limited--subscriber-weekly-menu-80x24.ansi", "2026-12-24 16:38"),
        ("codex/rate_limited--quota-50x20.ansi", "2026-12-21 05:54"),
        ("gemini/rate_limited--429-3600-50x20.ansi", "2026-12-21 05:51"),
    ] {
        let (_, reading) = readings.iter().find(|(sample, _)| sample.file == file).unwrap();
        let tz = if file.starts_with("codex") { "UTC" } else { "Asia/Tokyo" };
        let at = reset::find(&reading.limit_notice, seen, Some(tz)).unwrap().at;
        assert_eq!(at.format("%F %R").to_string(), expected, "{file}");
    }
}

#[test]
fn the_option_that_trusts_a_folder_is_found_by_its_label() {
    let readings = &*READINGS;
    let steps =
        |file: &str| readings.iter().find(|(sample, _)| sample.file == file).unwrap().1.steps_to_choice;
    assert_eq!(steps("claude/dialog--trust-50x20.ansi"), Some(1));
    assert_eq!(steps("codex/dialog--trust-80x24.ansi"), Some(0));
    assert_eq!(steps("gemini/dialog--trust-120x40.ansi"), Some(0));
    assert_eq!(steps("claude/dialog--bypass-warning-80x24.ansi"), None);
}

static RUNTIMES: LazyLock<Vec<Runtime>> =
    LazyLock::new(|| EMBEDDED_RUNTIMES.iter().map(|name| Runtime::load(None, name).unwrap()).collect());
static SAMPLES: LazyLock<Vec<CorpusScreen>> = LazyLock::new(samples);
static READINGS: LazyLock<Vec<(&CorpusScreen, ScreenReading)>> = LazyLock::new(|| readings(|_| {}));

proptest! {
    #[test]
    fn any_text_can_be_read(cells in r"(\PC|\n|\x1b\[[0-9;]*m|─{20}|❯ |› |> ){0,60}", x in 0..300usize, y in 0..90usize) {
        for runtime in &*RUNTIMES {
            let reading = read(&Capture { cells: cells.clone(), title: String::new(), cursor: Some((x, y)) }, &runtime.screen);
            prop_assert!(reading.state != State::Idle || reading.input == Input::Empty);
        }
    }

    #[test]
    fn a_real_screen_can_be_read_with_any_part_replaced(sample: Index, at: Index, length in 0..400usize, put in r"(\PC|\n|\x1b\[?){0,9}") {
        let CorpusScreen { capture, runtime, .. } = sample.get(&SAMPLES);
        let mut capture = capture.clone();
        let runtime = RUNTIMES.iter().find(|it| it.name == *runtime).unwrap();
        let start = capture.cells.floor_char_boundary(at.index(capture.cells.len()));
        capture.cells.replace_range(start..capture.cells.floor_char_boundary(start + length), &put);
        let reading = read(&capture, &runtime.screen);
        prop_assert!(reading.state != State::Idle || reading.input == Input::Empty);
    }
}
