//! Tells systemd that the daemon is ready and alive.

use std::sync::mpsc::{SyncSender, sync_channel};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use sd_notify::NotifyState;

use crate::os::clock;

/// How long the daemon waits at exit for its last messages to be sent.
const FLUSH_WITHIN: Duration = Duration::from_secs(1);
/// How many messages may wait to be sent. Further ones are dropped.
const BACKLOG: usize = 8;
/// The shortest time between two watchdog pings.
const SHORTEST_INTERVAL: Duration = Duration::from_millis(10);

/// Sends `sd_notify` messages from a thread of its own. Does nothing if `NOTIFY_SOCKET` is not set.
pub struct Notifier {
    outbox: Option<SyncSender<Vec<NotifyState<'static>>>>,
    sender: Option<JoinHandle<()>>,
    /// The schedule of pings, if systemd's watchdog is on.
    watchdog: Option<PingSchedule>,
}

/// When to ping systemd's watchdog.
#[derive(Clone, Copy)]
struct PingSchedule {
    /// The time between two pings.
    interval: Duration,
    /// When the next ping is due.
    due: Instant,
}

impl Notifier {
    pub fn from_environment() -> Notifier {
        if std::env::var_os("NOTIFY_SOCKET").is_none() {
            return Notifier { outbox: None, sender: None, watchdog: None };
        }
        let (outbox, messages) = sync_channel::<Vec<NotifyState>>(BACKLOG);
        // A send blocks while the socket is full, which must not hold up the daemon's loop. This thread has no timer,
        // so the pings stop if the loop hangs.
        let sender = std::thread::spawn(move || {
            let mut has_failed = false;
            for message in messages {
                if let Err(error) = sd_notify::notify(&message)
                    && !std::mem::replace(&mut has_failed, true)
                {
                    tracing::error!("cannot notify systemd: {error}");
                }
            }
        });
        let interval = sd_notify::watchdog_enabled().filter(|limit| !limit.is_zero());
        let interval = interval.map(|limit| (limit / 3).clamp(SHORTEST_INTERVAL, Duration::from_secs(3600)));
        Notifier {
            outbox: Some(outbox),
            sender: Some(sender),
            watchdog: interval.map(|interval| PingSchedule { interval, due: Instant::now() }),
        }
    }

    /// Tells systemd that the daemon has started, with a status line for `systemctl status`.
    pub fn ready(&self, status: &'static str) {
        self.send(vec![NotifyState::Ready, NotifyState::Status(status)]);
    }

    pub fn stopping(&self) {
        self.send(vec![NotifyState::Stopping]);
    }

    /// Pings systemd's watchdog if a ping is due and `is_healthy` returns true. Returns when to call again, or `None`
    /// if the watchdog is off.
    pub fn keep_alive(&mut self, now: Instant, is_healthy: impl FnOnce() -> bool) -> Option<Instant> {
        let PingSchedule { interval, due } = self.watchdog?;
        if now < due {
            return Some(due);
        }
        if is_healthy() {
            self.send(vec![NotifyState::Watchdog]);
        }
        self.watchdog = Some(PingSchedule { interval, due: now + interval });
        Some(now + interval)
    }

    fn send(&self, message: Vec<NotifyState<'static>>) {
        let _ = self.outbox.as_ref().map(|outbox| outbox.try_send(message));
    }
}

impl Drop for Notifier {
    fn drop(&mut self) {
        self.outbox = None;
        clock::wait_until(FLUSH_WITHIN, || self.sender.as_ref().is_none_or(JoinHandle::is_finished));
    }
}
