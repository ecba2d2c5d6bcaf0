//! Mail that is written all through the faults, and what became of it.

use std::collections::HashMap;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use super::stage::{STEADY, Stage};
use crate::harness::*;

/// Each subject with its sender's exit code, unless that was killed.
#[derive(Default)]
pub struct Letters(Mutex<Vec<(String, Option<i32>)>>);

impl Letters {
    /// The first sender has its recipient nudged too, which takes the agent's lock and tmux.
    pub fn keep_sending(&self, stage: &Stage, sender: usize, is_over: &AtomicBool) {
        for number in (0..).take_while(|_| !is_over.load(Ordering::Relaxed)) {
            let subject = format!("letter {sender}/{number}");
            let mut send = stage.command(&["mail", "send", STEADY[0], "-s", &subject]);
            send.args((sender > 0).then_some("--no-notify")).args(["-m", "from a sender"]);
            if let Ok(ran) = send.output() {
                self.0.lock().unwrap().push((subject, ran.status.code()));
            }
            std::thread::sleep(Duration::from_millis(250));
        }
    }

    /// Returns how many were acknowledged.
    pub fn check(&self, stage: &Stage) -> usize {
        let sent = self.0.lock().unwrap().clone();
        let inbox = stage.inbox(STEADY[0]);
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
