//! Tests of the board that the daemon keeps running, and of its use from a phone.

use std::net::{TcpListener, TcpStream};

use nix::sys::signal::Signal;

use super::Board;
use super::browser::Browser;
use super::page::agent_showing;
use crate::harness::*;
use crate::rigs::workers::Workshop;

/// Returns a loopback address that no other test uses, so that its port stays free between two boards.
fn own_address(test: u8) -> String {
    let host = format!("127.{test}.{}.{}", std::process::id() / 256 % 256, std::process::id() % 256);
    TcpListener::bind((host, 0)).unwrap().local_addr().unwrap().to_string()
}

#[test]
fn the_daemon_keeps_the_board_running_with_a_lasting_token() {
    let address = own_address(21);
    let in_the_way = TcpListener::bind(&address).unwrap();
    let town =
        Town::up(Mode::Tmux, &format!("[board]\nlisten = '{address}'\nurl = 'https://box.example.ts.net'"));
    town.wait_for_text("../desktop", "the board cannot start");
    assert_has(town.gt(&["doctor"]).out, "it is not served at");
    drop(in_the_way);
    town.wait_until("the alert to close", || town.json(&["escalate", "list"])[0].is_null());
    assert_has(town.gt(&["doctor"]).out, "it is served at");
    let urls = town.json(&["board"]);
    let token = text(&urls["url"]).split_once("?token=").unwrap().1.to_owned();
    assert_eq!(urls["remote_url"], format!("https://box.example.ts.net/?token={token}"));
    assert_has(town.ok(&["board", "--qr"]), "█ ▄▄▄▄▄ █");
    assert_has(town.gt_as("shop", &["board"]).expect_failure(), "only a person");

    let board =
        || town.processes().into_iter().find(|(_, words)| words.contains("--for-daemon")).map(|(pid, _)| pid);
    let first = board().unwrap();
    signal(first, Signal::SIGKILL);
    town.wait_until("another board", || board().is_some_and(|pid| pid != first));
    let moved = own_address(22);
    town.edit_config(&address, &moved);
    town.wait_until("the board to move", || TcpStream::connect(&moved).is_ok());
    assert_eq!(town.json(&["board"])["url"], format!("http://{moved}/?token={token}"));
    town.ok(&["escalate", "look"]);
    town.wait_for_text("../desktop", "https://box.example.ts.net/");
    for file in ["../desktop", "daemon/daemon.log"] {
        assert!(!town.read(file).contains(&token));
    }
    town.ok(&["down"]);
    assert_eq!(town.processes(), []);
}

#[test]
fn ten_agents_fit_a_phone_and_an_alerts_link_opens_its_agent() {
    let screens = [
        "claude/approval--bash-python-120x40",
        "claude/working--tool-running-120x40",
        "codex/idle--after-tool",
        "gemini/idle--after-model-fallback",
    ];
    let names =
        ["api", "docs", "search", "billing", "web", "mobile", "infra", "reports", "emails", "checkout"];
    let screen_of = |index: usize| screens[if index == 0 { 0 } else { 1 + index % 3 }];
    let agents = String::from_iter(
        names.iter().enumerate().map(|(index, name)| agent_showing(name, screen_of(index))),
    );
    let address = own_address(23);
    let town = Town::up(Mode::Tmux, &format!("[board]\nlisten = '{address}'\n{agents}"));
    let mut browser = Browser::open(&town, text(&town.json(&["board"])["url"]));
    browser.emulate(360, "dark");
    browser.await_text("#needs .question", "Do you want to proceed?");
    browser.await_text("#chain summary", "healthy");
    let height = browser.value("document.getElementById('agents').offsetHeight").as_u64().unwrap();
    assert!(height < 550, "{height}");
    browser.screenshot("board-ten-agents");

    browser.value(&format!("location.href = 'http://{address}/#docs'"));
    browser
        .await_true("location.search === '' && document.querySelector('[data-agent=docs]')?.open === true");
    let colours = "new Set([...document.querySelectorAll('[data-agent=docs] .screen span')].map(it => it.style.color)).size";
    browser.await_true(&format!("{colours} > 2"));
    browser.value(
        "document.querySelectorAll('#agents details').forEach((row, place) => (row.open = place < 4))",
    );
    assert_eq!(browser.value("document.documentElement.scrollWidth"), 360);
    browser.screenshot("board-open-agents");

    // The agent only shows a saved screen, so its terminal echoes the key and nothing else happens.
    browser.press("#needs", "No");
    browser.await_text("dialog", "Answer api with “No”?");
    assert_eq!(town.events("agent.answered").len(), 0);
    browser.screenshot("board-answer");
    browser.press("dialog", "Answer");
    assert_eq!(town.event("agent.answered")["label"], "No");
}

#[test]
fn the_merge_button_goes_through_the_gate() {
    let shop = Workshop::new(Mode::Tmux, "");
    let issue = shop.file_issue();
    shop.on_step("implement", "echo '* @acme/shop' > CODEOWNERS");
    shop.ok(&["up"]);
    let board = Board::start(&shop, &[]);
    let mut browser = Browser::open(&shop, &board.url);
    browser.await_text("#needs", "CODEOWNERS");

    browser.press("#needs", "Merge");
    browser.await_text("dialog", "CODEOWNERS");
    shop.report_base_check("failure");
    browser.press("dialog", "Merge it");
    assert_has(text(&shop.event("merge.refused")["reason"]), "main");
    assert_eq!(shop.events("merge.merged").len(), 0);

    shop.report_base_check("success");
    browser.await_true("!document.getElementById('needs').textContent.includes('merges nothing')");
    shop.wait_until("the gate to open", || shop.gt(&["merge", "shop", "1", "--dry-run"]).code == Some(0));
    browser.press(&format!("[data-worker='shop/{issue}']"), "Merge");
    browser.press("dialog", "Merge it");
    assert_eq!(shop.event("merge.merged")["by"], "overseer");
}
