//! A driver for headless Chromium, which talks to it over its DevTools pipe.

use std::io::{BufRead, BufReader, Write};
use std::process::{ChildStdout, Stdio};

use serde_json::{Value, json};

use crate::harness::*;

const FLAGS: [&str; 10] = [
    "--headless",
    "--no-sandbox",
    "--disable-gpu",
    "--disable-dev-shm-usage",
    "--no-first-run",
    "--no-proxy-server",
    "--disable-background-networking",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.*",
    "--hide-scrollbars",
    "--remote-debugging-pipe",
];

/// A Chromium process with one tab.
pub struct Browser<'a> {
    town: &'a Town,
    process: Spawned,
    replies: BufReader<ChildStdout>,
    /// The number of DevTools calls so far, which is also the id of the latest.
    calls: u64,
    /// The DevTools session of the tab.
    session: Option<Value>,
    /// The DevTools events that have arrived, such as log entries and requests.
    devtools_events: Vec<Value>,
}

impl<'a> Browser<'a> {
    pub fn open(town: &'a Town, url: &str) -> Browser<'a> {
        let mut chromium = town.program("sh");
        chromium
            .args(["-c", r#"exec chromium "$@" 3<&0 4>&1 < /dev/null > chromium.log 2>&1"#, "sh"])
            .args(FLAGS);
        chromium.arg(format!("--user-data-dir={}/profile", town.home.display())).env("TMPDIR", &town.home);
        let mut process = Spawned(chromium.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap());
        let replies = BufReader::new(process.0.stdout.take().unwrap());
        let mut browser =
            Browser { town, process, replies, calls: 0, session: None, devtools_events: Vec::new() };
        let tab = browser.call("Target.createTarget", json!({ "url": "about:blank" }))["targetId"].take();
        let mut attached = browser.call("Target.attachToTarget", json!({ "targetId": tab, "flatten": true }));
        browser.session = Some(attached["sessionId"].take());
        for domain in ["Runtime", "Log", "Network"] {
            browser.call(&format!("{domain}.enable"), json!({}));
        }
        browser.emulate(1280, "light");
        browser.call("Page.navigate", json!({ "url": url }));
        browser
    }

    /// Calls a DevTools method, and returns its result.
    #[track_caller]
    fn call(&mut self, method: &str, params: Value) -> Value {
        self.calls += 1;
        let mut request = json!({ "id": self.calls, "method": method, "params": params });
        if let Some(session) = &self.session {
            request["sessionId"] = session.clone();
        }
        write!(self.process.0.stdin.as_ref().unwrap(), "{request}\0").unwrap();
        loop {
            let mut bytes = Vec::new();
            self.replies.read_until(0, &mut bytes).unwrap();
            assert!(
                bytes.pop().is_some(),
                "Chromium has ended:\n{}",
                self.town.read_so_far("../chromium.log")
            );
            let mut message: Value = serde_json::from_slice(&bytes).unwrap();
            if message["id"] == self.calls {
                assert!(message["error"].is_null(), "{method}: {message}");
                return message["result"].take();
            }
            self.devtools_events.push(message);
        }
    }

    /// Sets the window's width and the preferred colour scheme.
    pub fn emulate(&mut self, width: u32, scheme: &str) {
        let device = json!({ "width": width, "height": 900, "deviceScaleFactor": 1, "mobile": width < 600 });
        self.call("Emulation.setDeviceMetricsOverride", device);
        self.call(
            "Emulation.setEmulatedMedia",
            json!({ "features": [{ "name": "prefers-color-scheme", "value": scheme }] }),
        );
    }

    /// Evaluates a JavaScript expression. Returns null if it throws.
    pub fn value(&mut self, expression: &str) -> Value {
        self.call("Runtime.evaluate", json!({ "expression": expression, "returnByValue": true }))["result"]["value"].take()
    }

    #[track_caller]
    pub fn await_true(&mut self, expression: &str) {
        self.town.wait_until(expression, || self.value(expression) == true);
    }

    /// Waits for a visible element that matches the selector and contains `words`.
    #[track_caller]
    pub fn await_text(&mut self, selector: &str, words: &str) {
        self.await_true(&format!("Boolean({})", find(selector, words)));
    }

    /// Clicks the button with this label inside the element `within`, once nothing covers it.
    #[track_caller]
    pub fn press(&mut self, within: &str, label: &str) {
        let button = find(&format!("{within} button"), label);
        self.await_true(&format!(
            "(it => {{ it.scrollIntoView({{ block: 'center' }}); const box = it.getBoundingClientRect(); \
             return document.elementFromPoint(box.x + 5, box.y + 5) === it && (it.click(), true) }})({button})"
        ));
    }

    pub fn type_text(&mut self, text: &str) {
        self.call("Input.insertText", json!({ "text": text }));
    }

    /// Saves a screenshot of the whole page in `target/tmp`.
    pub fn screenshot(&mut self, name: &str) {
        let [width, height] =
            ["scrollWidth", "scrollHeight"].map(|it| self.value(&format!("document.documentElement.{it}")));
        let clip = json!({ "x": 0, "y": 0, "width": width, "height": height, "scale": 1 });
        let picture =
            self.call("Page.captureScreenshot", json!({ "clip": clip, "captureBeyondViewport": true }));
        let mut decode = self.town.program("sh");
        decode.args(["-c", r#"base64 -d > "$0""#, &format!("{}/{name}.png", env!("CARGO_TARGET_TMPDIR"))]);
        run(decode, text(&picture["data"]).as_bytes()).expect_success();
    }

    /// Asserts that no script has failed or been blocked, and that every request went to `origin`.
    #[track_caller]
    pub fn assert_clean(&self, origin: &str) {
        let of = |method: &'static str| {
            self.devtools_events.iter().filter(move |it| it["method"] == method).map(|it| &it["params"])
        };
        let logged = of("Log.entryAdded").filter(|it| it["entry"]["source"] != "network");
        assert_eq!(Vec::from_iter(of("Runtime.exceptionThrown").chain(logged)), [&Value::Null; 0]);
        let urls = Vec::from_iter(of("Network.requestWillBeSent").map(|it| text(&it["request"]["url"])));
        assert!(
            urls.len() > 1 && urls.iter().all(|url| url.starts_with(origin) || url.starts_with("data:")),
            "{urls:?}"
        );
    }
}

impl Drop for Browser<'_> {
    fn drop(&mut self) {
        if std::thread::panicking() && matches!(self.process.0.try_wait(), Ok(None)) {
            eprintln!("--- page\n{}", self.value("document.body.innerText").as_str().unwrap_or_default());
        }
    }
}

/// Returns a JavaScript expression for the first visible element that matches the selector and contains `words`.
fn find(selector: &str, words: &str) -> String {
    let selector = json!(selector);
    let words = json!(words);
    format!(
        "[...document.querySelectorAll({selector})].find(it => it.checkVisibility() && it.textContent.includes({words}))"
    )
}
