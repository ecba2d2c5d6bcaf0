//! Tests of the board's page, in Chromium. They leave their screenshots in `target/tmp`.

use nix::sys::signal::Signal;
use serde_json::json;

use super::Board;
use super::browser::Browser;
use crate::harness::*;
use crate::rigs::workers::{LABEL, Workshop};

const MARKUP: &str = "<img src=x onerror=document.title=1><script>document.title=1</script>";

/// Returns the config of an agent that imitates a CLI by showing a saved screen.
pub fn agent_showing(name: &str, screen: &str) -> String {
    let listed = include_str!("../../screens/seed/index.tsv").lines().find(|line| line.starts_with(screen));
    let fields = Vec::from_iter(listed.unwrap().split('\t'));
    let path = format!("{}/tests/screens/seed/{}", env!("CARGO_MANIFEST_DIR"), fields[0]);
    let title = fields[5];
    let (column, row) = fields[6].split_once(',').unwrap();
    let script = format!(r#"cat "$0"; printf '\033]2;{title}\007'; tput cup {row} {column}; exec sleep 600"#);
    let command = json!(["sh", "-c", script, path]);
    format!("[agents.{name}]\nruntime = '{}'\ncommand = {command}\n", screen.split('/').next().unwrap())
}

/// Stores a history of states for the hours before the test began. In each list, a state is followed by how many
/// minutes ago it began.
fn store_state_history(town: &Town) {
    let night = [
        ("api", "idle 1200 working 660 rate_limited 470 working 290 idle 200 working 150 approval 75"),
        ("docs", "idle 900 working 640 idle 520 working 380 stalled 215 working 200"),
        ("deacon", "running 1200"),
    ];
    let database = rusqlite::Connection::open(town.root.join("gt.db")).unwrap();
    for (agent, words) in night {
        let words = Vec::from_iter(words.split(' '));
        for (place, pair) in words.chunks(2).enumerate() {
            let sql = "INSERT INTO spans VALUES (?1, ?2, (unixepoch() - ?3 * 60) * 1000, (unixepoch() - ?4 * 60) * 1000)";
            database
                .execute(sql, [agent, pair[0], pair[1], words.get(place * 2 + 3).unwrap_or(&"0")])
                .unwrap();
        }
    }
}

/// Stores a night's spending. Each share is a dollar.
pub fn store_usage(town: &Town) {
    let night =
        [("api", [3, 5, 6, 0, 0, 4, 2]), ("docs", [1, 2, 0, 1, 3, 2, 0]), ("shop/1", [0, 0, 1, 2, 1, 0, 0])];
    let database = rusqlite::Connection::open(town.root.join("gt.db")).unwrap();
    for (agent, shares) in night {
        for (place, share) in shares.into_iter().enumerate().filter(|(_, share)| *share > 0) {
            let sql = "INSERT INTO usage_hours VALUES (NULL, ?1, (unixepoch() / 3600 - ?2) * 3600000, 'claude-opus-5', 0, 0, \
                       ?3, 0, ?3 * 20000, ?3 * 1000000, 0, 0)";
            database.execute(sql, (agent, 8 - place as i64, share)).unwrap();
        }
    }
}

#[test]
fn the_nights_spending_and_its_tasks_are_shown() {
    let town = Town::up(Mode::Tmux, &format!("[budget]\nusd = 40\n{}", agent("api", LISTENER)));
    store_usage(&town);
    town.ok(&["task", "add", "api", &format!("Escape {MARKUP}"), "Round the tax", "Cache the prices"]);
    town.event("task.started");
    town.gt_as("api", &["done", "-m", MARKUP]).expect_success();
    let board = Board::start(&town, &[]);
    let mut browser = Browser::open(&town, &board.url);
    browser.await_text("#usage", "an estimated $33.00 at API prices");
    browser.await_text("#usage", "82% of its budget");
    browser.await_text("#usage .legend", "api $20.00");
    assert_eq!(browser.value("document.querySelectorAll('#usage rect').length"), 13);
    browser.await_text("[data-task='1']", MARKUP);
    browser.await_text("[data-task='2']", "running");
    assert_eq!(browser.value("document.querySelectorAll('#tasks img').length"), 0);
    browser.emulate(360, "dark");
    assert_eq!(browser.value("document.documentElement.scrollWidth"), 360);
    browser.screenshot("board-usage");
}

#[test]
fn a_nights_problems_are_shown_and_fixed_with_the_buttons() {
    let shop = Workshop::new(Mode::Tmux, "");
    let agents = agent_showing("api", "claude/approval--bash-python-120x40")
        + &agent_showing("docs", "claude/working--tool-running-120x40");
    shop.configure(&(shop.read("town.toml") + &agents));
    let file = |title| shop.github.with(|repo| repo.open_issue(title, "See the title.", &[LABEL]));
    let [merged, failed, slow] =
        ["Round the tax half up", "Upgrade the payment library", "Cache the price list"].map(file);
    shop.on_step(
        "implement",
        &format!(
            "case $GT_ISSUE in {failed}) gt done --give-up -m 'the issue names no version';; \
             {slow}) echo 'Compiling shop v0.4.1'; sleep 600;; *) echo done > work;; esac"
        ),
    );
    store_state_history(&shop);
    shop.ok(&["up"]);
    let board = Board::start(&shop, &[]);
    let mut browser = Browser::open(&shop, &board.url);
    let pull = shop.await_status(merged, "merged");

    browser.await_text("#needs li:first-child", "api waits for an approval");
    browser.await_text("#needs", "the issue names no version");
    browser.await_text("#needs", "The last 12 hours: 1 merge, 1 failed worker");
    browser.value(
        "document.querySelectorAll('#agents details, #chain .chain').forEach((row) => (row.open = true))",
    );
    browser.await_text("#chain", "the Deacon");
    browser.await_text("#chain", "(fresh)");
    browser.await_text("#agents details:first-child .screen", "Do you want to proceed?");
    browser.await_true(&format!("document.querySelector(\"[data-agent='shop/{slow}']\").open = true"));
    browser.await_text(&format!("[data-agent='shop/{slow}'] .screen"), "Compiling shop");
    browser.await_text("[data-agent=api] .timeline", "rate_limited");
    browser.await_text("[data-agent=api] .memory", "MiB");
    browser.await_text(&format!("#workers a[href={}]", pull["link"]), &format!("PR {}", pull["pr"]));
    browser.await_text("#mail .unread", "has failed");
    browser.await_text("#events", "The gate merged pull request");
    browser.value(
        "document.querySelectorAll('details').forEach((row) => (row.open = row.dataset.agent === 'docs'))",
    );
    let mut backgrounds = Vec::new();
    for (name, width, scheme) in [
        ("phone-light", 360, "light"),
        ("phone-dark", 360, "dark"),
        ("dark", 1280, "dark"),
        ("light", 1280, "light"),
    ] {
        browser.emulate(width, scheme);
        assert_eq!(browser.value("document.documentElement.scrollWidth"), width);
        backgrounds.push(browser.value("getComputedStyle(document.body).backgroundColor"));
        browser.screenshot(&format!("board-{name}"));
    }
    assert_ne!(backgrounds[0], backgrounds[1]);
    assert!(shop.inbox("overseer").iter().all(|mail| mail["read"] == false), "looking changes nothing");

    browser.press(&format!("[data-worker='shop/{slow}']"), "Cancel");
    browser.press("dialog", "Cancel it");
    shop.await_status(slow, "cancelled");
    // Without this wait, the reply to the cancellation could arrive after the next reply, and replace it.
    browser.await_true("document.getElementById('toast').className == 'good'");
    shop.on_step("implement", "echo done > more");
    browser.press("#needs", "Retry");
    browser.await_true("document.getElementById('toast').textContent.includes('starts again')");
    shop.await_status(failed, "merged");

    shop.report_base_check("failure");
    browser.await_text("#needs", "shop merges nothing, as main is red");
    shop.github.with(|repo| repo.classic = None);
    browser.press("#needs", "Enable guard");
    browser.await_text("dialog", r#"the check "test""#);
    assert_eq!(shop.events("repo.guard_enabled").len(), 0);
    browser.press("dialog", "Add the rules");
    browser.await_text("#toast", "The guard holds");
    browser.await_true("!document.getElementById('needs').textContent.includes('guard')");
    browser.assert_clean(&format!("http://{}/", board.address));
}

#[test]
fn markup_is_shown_as_text_and_a_lost_connection_is_reported() {
    let town = Town::up(Mode::Tmux, &format!("[deacon]\ncycle = '300ms'\n{}", agent("a", LISTENER)));
    let flags = ["--token-file", "token"];
    let board = Board::start(&town, &flags);
    let mut browser = Browser::open(&town, &board.url);
    browser.emulate(360, "dark");
    browser.await_text("#needs h2", "Nothing needs you");

    browser.value("document.querySelector('[data-agent=a]').open = true; document.querySelector('[data-agent=a] textarea').focus()");
    browser.type_text(MARKUP);
    // An update of the page must not discard what has been typed.
    town.ok(&["escalate", &MARKUP.repeat(3), "--reason", MARKUP]);
    browser.await_text("#needs li", MARKUP);
    browser.press("[data-agent=a]", "Send");
    for place in ["[data-agent=a] .screen", "#mail summary", "#events"] {
        browser.await_text(place, MARKUP);
    }
    assert_eq!(browser.value("document.querySelectorAll('img, main script').length"), 0);
    assert_eq!(
        browser.value("[document.title, document.documentElement.scrollWidth]"),
        json!(["(1) gt: town", 360])
    );
    browser.press("#needs", "Acknowledge");
    browser.await_text("#needs h2", "Nothing needs you");
    town.ok(&["mail", "send", "overseer", "-s", "A letter"]);
    browser.await_text("#needs", "You have 1 unread message");
    browser.value("document.querySelector('#mail details').open = true");
    browser.press("#mail", "Mark read");
    browser.await_text("#needs h2", "Nothing needs you");

    let pid = town.pid("a");
    browser.press("[data-agent=a]", "Restart");
    // Both clicks are in one script, so that the first dialog's close event fires while the second dialog is open.
    browser.value(
        "document.querySelector('dialog').addEventListener('close', () => window.hasClosed = true); \
         for (const label of ['Back', 'Pause']) \
         [...document.querySelectorAll('header button, dialog button')].find(it => it.textContent == label).click()",
    );
    browser.await_true("window.hasClosed === true");
    browser.press("dialog", "Pause");
    browser.await_text("#needs", "The town is paused");
    assert_eq!(town.starts("a"), [pid]);
    browser.press("header", "Resume");
    browser.press("[data-agent=a]", "Restart");
    browser.press("dialog", "Restart");
    signal(town.successor("a", pid), Signal::SIGKILL);
    browser.await_text("[data-agent=a] .timeline", "crashed at");
    browser.await_text("[data-agent=a] .timeline", "running, ");
    assert_eq!(town.events("town.resumed").len(), 1);

    signal(board.process.pid(), Signal::SIGSTOP);
    browser.await_text("#banner", "Connection lost");
    browser.screenshot("board-lost");
    signal(board.process.pid(), Signal::SIGCONT);
    browser.await_true("document.getElementById('banner').hidden");
    let address = board.address.clone();
    drop(board);
    browser.await_text("#banner", "Connection lost");
    let with_another_token = Board::start(&town, &["--listen", &address]);
    browser.await_text("#banner", "this address is refused");
    drop(with_another_token);
    let _same_again = Board::start(&town, &[&["--listen", &address][..], &flags].concat());
    browser.await_true("document.getElementById('banner').hidden");
    browser.assert_clean(&format!("http://{address}/"));
}
