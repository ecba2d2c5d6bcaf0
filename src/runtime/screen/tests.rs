//! Tests of what is read from a screen besides its state, on small screens that are written out here.

use super::*;
use crate::runtime::Runtime;

const RULE: &str = "──────────────────────────────";

/// Reads a screen in which `‸` marks the cursor.
fn reading(runtime: &str, title: &str, rows: &[&str]) -> ScreenReading {
    let marked = rows.join("\n");
    let plain = Grid::parse(&marked);
    let cursor = plain.text.find('‸').map(|offset| plain.position(offset));
    let capture = Capture { cells: marked.replace('‸', ""), title: title.into(), cursor };
    read(&capture, &Runtime::load(None, runtime).unwrap().screen)
}

/// Reads a Claude Code screen with a spinning title and an empty box.
fn busy_claude(above: &[&str], below: &[&str]) -> ScreenReading {
    reading(
        "claude",
        "◐ Task",
        &[&["❯ Go", "● I will share it out."], above, &[RULE, "❯ ‸", RULE], below].concat(),
    )
}

#[test]
fn the_token_counts_of_a_turn_and_its_subagents_are_added() {
    let above = [
        "● Running 2 agents…",
        "   ├─ Lint · 2 tool uses · 3,000 tokens",
        "   └─ Test · 1 tool use · 400 tokens",
        "✻ Thinking… (4s · ↓ 20 tokens)",
    ];
    let below = [
        "  ● main",
        "  ◯ general-purpose  Design     1m 9s · ↑ 1.5k tokens",
        "  ◯ general-purpose  Survey     9s · ↓ 7 tokens",
    ];
    assert_eq!(busy_claude(&above, &[]).tokens, 3420);
    assert_eq!(busy_claude(&[], &below).tokens, 1507);
    assert_eq!(busy_claude(&above, &below).tokens, 4927);
}

#[test]
fn a_spinner_is_known_without_its_animation() {
    let claude = busy_claude(&["● Thinking… (1m 4s · ↓ 20 tokens)", "  ⎿  ◼ Add tax"], &[]);
    assert_eq!((claude.tokens, claude.output.as_str()), (20, "Iwillshareitout."));
    let cases = [
        ("Working (6s • esc to interrupt)", State::Working),
        ("Weighing the price cache agai…", State::Working),
        ("Reconnecting... waiting for n…", State::ApiError),
        ("  The reply goes on…", State::Idle),
    ];
    for (line, state) in cases {
        let codex = reading("codex", "shop", &["• I will look.", "", line, "", RULE, "› ‸", RULE, "  main"]);
        assert_eq!(codex.state, state, "{line}");
    }
}

#[test]
fn timers_status_lines_and_background_shells_are_not_progress() {
    let progress = |n: u32| {
        let spinner = format!("✻ Thinking… ({n}s · ↓ 20 tokens)");
        let below = [
            format!("  ● main · cpu {n}% · ↓ {n} tokens"),
            format!("  ◯ shell  npm run dev     {n}s"),
            format!("  ◯ general-purpose  Design     {n}s · ↑ 100 tokens"),
        ];
        let reading = busy_claude(&[&spinner, "  ⎿  ◼ Add tax"], &below.each_ref().map(String::as_str));
        (reading.tokens, reading.output)
    };
    assert_eq!(progress(4), (120, "Iwillshareitout.".into()));
    assert_eq!(progress(4), progress(59));
}

#[test]
fn a_spinning_title_is_not_a_turn_while_claude_waits_for_subagents() {
    let waiting = "✻ Waiting for 1 background agent to finish";
    assert_eq!(busy_claude(&[waiting], &[]).state, State::Idle);
    assert_eq!(busy_claude(&[waiting, "● Agent \"Lint\" finished"], &[]).state, State::Working);
}

#[test]
fn a_failed_turn_is_known_by_the_hint_in_the_box_whatever_the_error_says() {
    for style in ["\x1b[2m", "\x1b[90m", "\x1b[38;5;240m", ""] {
        let input = format!("❯ ‸{style}Send a message to try again");
        let reading = reading("claude", "", &["❯ Go", "∷ Some new wording", RULE, &input, "\x1b[0m───"]);
        assert_eq!((reading.state, reading.input), (State::ApiError, Input::Empty), "{style:?}");
    }
}

#[test]
fn a_hint_that_is_left_over_after_a_compaction_is_not_a_failed_turn() {
    let rows = ["❯ /compact", "  ⎿  Compacted", RULE, "❯ ‸\x1b[2mSend a message to try again\x1b[0m", RULE];
    assert_eq!(reading("claude", "", &rows).state, State::Idle);
}

#[test]
fn a_coloured_notice_with_unfamiliar_wording_is_not_idle() {
    let state =
        |last| reading("claude", "", &["❯ Go", last, "\x1b[0m✻ Baked for 2s", RULE, "❯ ‸", RULE]).state;
    assert_eq!(state("\x1b[93m●\x1b[39m \x1b[93mThat model is gone"), State::Unknown);
    assert_eq!(state("\x1b[97m●\x1b[39m That model is gone"), State::Idle);
    assert_eq!(state("\x1b[97m●\x1b[39m \x1b[94mcode"), State::Idle);
}

#[test]
fn a_status_line_that_names_the_main_branch_is_not_a_subagents_view() {
    assert_eq!(busy_claude(&[], &["  ◯ main ● 2 files"]).input, Input::Empty);
    assert_eq!(busy_claude(&[], &["  ◯ main", "  ● Explore  Design   8s"]).input, Input::Absent);
}

#[test]
fn geminis_footer_is_not_part_of_a_draft_in_vim_mode() {
    let input = |rows: &[&str], footer: &[&str]| {
        reading(
            "gemini",
            "",
            &[&["✦ OK.", RULE, " Shift+Tab to accept edits", ""], rows, &[""], footer].concat(),
        )
        .input
    };
    let labelled = ["            workspace    sandbox", " [INSERT]   ~/shop       no sandbox"];
    for footer in [&labelled[..], &labelled[1..], &[]] {
        assert_eq!(input(&[" > ‸  Press 'Esc' for NORMAL mode."], footer), Input::Empty);
        assert_eq!(input(&[" > otter‸"], footer), Input::Draft("otter".into()));
        assert_eq!(input(&[" > one", "", "   two‸"], footer), Input::Draft("one\n\n   two".into()));
    }
}

#[test]
fn a_draft_that_has_scrolled_in_claudes_box_may_begin_with_a_blank_row() {
    let rows = ["● Noted.", "", "─── ↑ 1 more ───", "", "  one", "  two‸", RULE, "  ⏸ manual mode on"];
    assert_eq!(reading("claude", "", &rows).input, Input::Draft("\n  one\n  two".into()));
}

#[test]
fn a_suspended_claude_has_no_box_even_if_no_shell_takes_over() {
    let live = ["● OK.", RULE, "❯ ‸", RULE, "  ? for shortcuts"];
    assert_eq!(reading("claude", "✳ Task", &live).state, State::Idle);
    let suspended =
        live.join("\n").replace('‸', "") + "\nClaude Code is suspended. Run `fg` to bring it back\n‸";
    let reading = reading("claude", "✳ Task", &[&suspended]);
    assert_eq!((reading.state, reading.input), (State::Unknown, Input::Absent));
}

#[test]
fn only_a_hook_of_the_users_keeps_geminis_turn_from_being_over() {
    let state = |hooks: &str| {
        let hooks = format!("  Executing {hooks}");
        let input = " > ‸  Type your message or @path/to/file";
        reading(
            "gemini",
            "◇  Ready (shop)",
            &["✦ Done", &hooks, RULE, " Shift+Tab to accept edits", "", input],
        )
        .state
    };
    for own in ["Hook: gt", "Hooks: gt, gt      ? for shortcuts"] {
        assert_eq!(state(own), State::Idle, "{own}");
    }
    for users in ["Hook: lint", "Hook: gt (1/2)", "Hooks: gt, git-check", "Hooks: gtest, gt"] {
        assert_eq!(state(users), State::Working, "{users}");
    }
}

#[test]
fn the_wait_before_an_earlier_retry_is_not_the_end_of_a_limit() {
    let error = ["litellm.RateLimitError: Slow down.", "The API provider has rate limited you."];
    let rows = [&["> Go"][..], &error, &["Retrying in 0.2 seconds..."], &error, &[RULE, "> ‸"]].concat();
    let given_up = reading("aider", "", &rows);
    assert_eq!(given_up.state, State::RateLimited);
    assert!(given_up.limit_notice.contains("Slow down") && !given_up.limit_notice.contains("0.2 seconds"));
}

#[test]
fn aiders_last_reply_is_what_stands_between_the_message_and_the_count_of_tokens() {
    let cells = "> Go\nDone.\nTokens: 9 sent\n> More\n> of it\n\nTwo ways.\n\nWhich?\n\nTokens: 9 sent\n> \n";
    let capture = Capture { cells: cells.into(), ..Capture::default() };
    let rules = Runtime::load(None, "aider").unwrap().screen;
    assert_eq!(last_reply(&capture, &rules).as_deref(), Some("Two ways.\n\nWhich?"));
}

#[test]
fn qwens_input_box_is_empty_however_its_hint_wraps() {
    let hint = ">   Press 'i' for INSERT mode and 'Esc' for NORMAL";
    let whole = format!("{hint} mode");
    for rows in [[hint, "  ‸", "  mode."], [&whole, ".", "  ‸"]] {
        let screen = [&["  ◆ Noted.", RULE][..], &rows, &[RULE, "  -- INSERT --"]].concat();
        assert_eq!(reading("qwen", "", &screen).state, State::Idle, "{rows:?}");
    }
}

#[test]
fn qwens_input_box_is_live_with_a_parked_cursor_and_is_no_menu_while_it_is_drawn() {
    let hint = ">   Press 'i' for INSERT mode and 'Esc' for NORMAL mode.";
    let state =
        |end: &[&str]| reading("qwen", "", &[&["  ◆ Noted.", "", RULE, hint, RULE], end].concat()).state;
    assert_eq!(state(&["  -- NORMAL --", "‸"]), State::Idle);
    assert_eq!(state(&["  -- NOR‸"]), State::Unknown);
}

#[test]
fn a_wrapped_comparison_in_aiders_error_is_no_prompt() {
    let error = ["litellm.BadRequestError: prompt is too long: 1250000", "tokens > 1000000 maximum"];
    let rows = [&["> Go", ""][..], &error, &["", "src/cart.py", "> ‸"]].concat();
    assert_eq!(reading("aider", "", &rows).state, State::ContextFull);
}

#[test]
fn a_command_that_gemini_finds_quiet_is_no_question() {
    let command = ["╭────────────────╮", "│ ⊷  Shell make  │", "╰────────────────╯", ""];
    let input = [RULE, " Shift+Tab to accept edits", " > ‸  Type your message or @path/to/file", " ~/shop"];
    let rows = [&command[..], &[" ! Shell awaiting input (Tab to focus)"], &input].concat();
    assert_eq!(reading("gemini", "✋  Action Required (shop)", &rows).state, State::Working);
}
