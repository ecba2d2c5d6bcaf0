//! The senders that write mail throughout the chaos test, and the check that none of it is lost or duplicated.

use std::collections::HashMap;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use super::town::{ChaosTown, STEADY};
use crate::harness::*;

/// The subject of each mail that was sent, with the exit code of its `gt mail send`, or `None` if that was killed.
#[derive(Default)]
pub struct SentMail(Mutex<Vec<(String, Option<i32>)>>);

impl SentMail {
    /// Sends mail until the test is over. Sender 0 also has the recipient nudged, which uses the agent's lock and tmux.
    pub fn keep_sending(&self, town: &ChaosTown, sender: usize, is_over: &AtomicBool) {
        for number in (0..).take_while(|_| !is_over.load(Ordering::Relaxed)) {
            let subject = format!("letter {sender}/{number}");
            let mut send = town.command(&["mail", "send", STEADY[0], "-s", &subject]);
            send.args((sender > 0).then_some("--no-notify")).args(["-m", "from a sender"]);
            if let Ok(output) = send.output() {
                self.0.lock().unwrap().push((subject, output.status.code()));
            }
            std::thread::sleep(Duration::from_millis(250));
        }
    }

    /// Compares the inbox with what was sent, and returns how many mails were acknowledged.
    pub fn check(&self, town: &ChaosTown) -> usize {
        let sent = self.0.lock().unwrap().clone();
        let inbox = town.inbox(STEADY[0]);
        let mut copies = HashMap::<&str, usize>::new();
        inbox.iter().for_each(|mail| *copies.entry(text(&mail["subject"])).or_default() += 1);
        for (subject, code) in &sent {
            match (code, copies.get(subject.as_str()).unwrap_or(&0)) {
                (_, 2..) => panic!("mail doubled: {subject}"),
                (Some(0), 0) => panic!("mail lost: {subject}"),
                (Some(1), 1) => panic!("mail stored, though its sender was told that it failed: {subject}"),
                (Some(2..), _) => panic!("the sender of {subject} exited with {code:?}"),
                _ => {}
            }
        }
        sent.iter().filter(|(_, code)| *code == Some(0)).count()
    }
}
