//! A test of the town's real link process against simulated hosts. The hosts write the wire format as plain JSON, so
//! the test fails if that format changes. `scripts/bench-fleet` runs it with a hundred hosts, for the figures that it
//! prints.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use async_nats::jetstream::{self, consumer::PullConsumer};
use futures_util::StreamExt;
use serde_json::json;

use super::*;

/// How many jobs are queued singly, to measure the latency, before the burst.
const SINGLE_JOBS: u32 = 50;

/// The times at which each worker's step was granted to a host, by the worker's address.
type Grants = Arc<Mutex<HashMap<String, Vec<Instant>>>>;

/// Reads a number from an environment variable.
fn number_from_env(name: &str, default: u32) -> u32 {
    std::env::var(name).map_or(default, |value| value.parse().unwrap())
}

/// Behaves like a real host: watches the town's orders, sends a heartbeat when it takes a job and when it ends one, and
/// reports each result.
async fn simulate_host(url: String, number: u32, grants: Grants) -> Result<(), async_nats::Error> {
    let client = async_nats::connect(url).await?;
    let name = format!("sim{number}");
    let jetstream = jetstream::new(client.clone());
    let bucket = jetstream.get_key_value("gt-gt").await?;
    tokio::spawn(bucket.watch("town").await?.for_each(async |_| {}));
    let queue: PullConsumer = jetstream.get_consumer_from_stream("shop-light", "gt-gt-jobs").await?;
    let heartbeat = async |jobs: Value| {
        let heartbeat = json!({ "name": name, "protocol": 2, "slots": 1, "free_slots": 1, "takes": ["shop"], "jobs": jobs });
        bucket.put(format!("host.{name}"), heartbeat.to_string().into()).await
    };
    loop {
        heartbeat(json!([])).await?;
        let mut batch = queue.batch().max_messages(1).expires(Duration::from_secs(30)).messages().await?;
        let Some(message) = batch.next().await.transpose()? else { continue };
        let mut claim: Value = serde_json::from_slice(&message.payload)?;
        claim["host"] = json!(name);
        claim["protocol"] = json!(2);
        claim["host_id"] = json!(name);
        let answer: Value =
            serde_json::from_slice(&client.request("gt.gt.claims", claim.to_string().into()).await?.payload)?;
        let address = text(&claim["address"]);
        let fence = &answer["granted"]["fence"];
        assert_eq!(answer["granted"]["task"]["duty"], "review", "{answer}");
        grants.lock().unwrap().entry(address.into()).or_default().push(Instant::now());
        heartbeat(json!([{ "address": address, "fence": fence, "state": "working" }])).await?;
        let ending = json!({ "finished": { "outcome": { "done": "" }, "verification": null } });
        let report = json!({ "address": address, "fence": fence, "ending": ending, "commit": null });
        let news = json!({ "host_id": name, "host": name, "item": { "report": report } });
        jetstream.publish("gt.gt.news", news.to_string().into()).await?.await?;
    }
}

/// Stores remote steps as the patrol would, but without git and GitHub, and wakes the link. Returns when they were
/// queued.
fn queue_steps(fleet: &Fleet, database: &rusqlite::Connection, issues: std::ops::Range<u32>) -> Instant {
    let then = json!({ "wall": chrono::Utc::now(), "awake_ms": 0, "boot": 0 });
    let commit = "0".repeat(40);
    database.execute_batch("BEGIN IMMEDIATE").unwrap();
    for issue in issues {
        let task = json!({
            "rig": "shop", "issue": issue, "duty": "review", "title": "", "base": "main",
            "issue_text": "word ".repeat(400), "conflicts": [], "start": commit,
        });
        let remote_step = json!({
            "ticket": issue.to_string(), "given_for": then, "duty": "review", "is_heavy": false, "left_at": commit,
            "losses": 0, "state": { "queued": { "since": then } },
        });
        for (kind, document) in [("task", task), ("errand", remote_step)] {
            database
                .execute(
                    "INSERT INTO documents VALUES (?1, ?2, ?3)",
                    (kind, format!("shop/{issue}"), document.to_string()),
                )
                .unwrap();
        }
    }
    database.execute_batch("COMMIT").unwrap();
    let queued = Instant::now();
    std::fs::write(fleet.root.join(".runtime/fleet.bell"), "\n").unwrap();
    queued
}

/// Returns a process's CPU time in milliseconds, and its memory in kilobytes.
fn cpu_and_memory(pid: i32) -> (u64, u64) {
    let read = |name| std::fs::read_to_string(format!("/proc/{pid}/{name}")).unwrap();
    let number_after = |text: &str, key| {
        text.split_once(key).unwrap().1.split_whitespace().next().unwrap().parse::<u64>().unwrap()
    };
    (number_after(&read("schedstat"), "") / 1_000_000, number_after(&read("smaps_rollup"), "Pss:"))
}

#[test]
fn each_job_goes_to_exactly_one_host() {
    let hosts = number_from_env("FLEET_HOSTS", 5);
    let jobs = number_from_env("FLEET_JOBS", 50);
    let grants = Grants::default();
    let mut fleet = Fleet::unstarted("", "");
    fleet.shop.town.binary = std::env::var("FLEET_BINARY").unwrap_or(GT.into()).into();
    fleet.nats.start(&fleet);
    fleet.edit_config(&fleet.relay.url, &fleet.nats.direct_url());
    fleet.edit_config("400ms", "30s");
    fleet.ok(&["up"]);
    fleet.wait_until("the rig's queue", || {
        fleet.nats.folder.join("store/jetstream/$G/streams/gt-gt-jobs/obs/shop-heavy").exists()
    });
    fleet.ok(&["deacon", "stop"]);
    let url = fleet.nats.direct_url();
    let shared = grants.clone();
    let (_stop, stopped) = tokio::sync::oneshot::channel::<()>();
    std::thread::spawn(move || {
        tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(async {
            let all = futures_util::future::try_join_all(
                (0..hosts).map(|number| simulate_host(url.clone(), number, shared.clone())),
            );
            tokio::select! { ended = all => drop(ended.unwrap()), _ = stopped => {} }
        });
    });
    fleet.wait_until("every host", || fleet.status()["hosts"].as_array().unwrap().len() == hosts as usize);
    let link = fleet.processes().into_iter().find(|(_, command)| command.ends_with("fleet link")).unwrap().0;
    let database = rusqlite::Connection::open(fleet.root.join("gt.db")).unwrap();
    let granted = |issue: u32| {
        fleet.wait_for("a grant", || Some(grants.lock().unwrap().get(&format!("shop/{issue}"))?[0]))
    };

    let mut waits = Vec::from_iter((0..SINGLE_JOBS).map(|issue| {
        std::thread::sleep(Duration::from_millis(80));
        let queued = queue_steps(&fleet, &database, issue..issue + 1);
        granted(issue).saturating_duration_since(queued)
    }));
    waits.sort();
    println!(
        "{hosts} hosts, one job at a time: median {:.1?}, slowest {:.1?}",
        waits[waits.len() / 2],
        waits[waits.len() - 1]
    );

    let burst = SINGLE_JOBS..SINGLE_JOBS + jobs;
    let (cpu_before, _) = cpu_and_memory(link);
    let queued = queue_steps(&fleet, &database, burst.clone());
    let took = burst.map(granted).max().unwrap() - queued;
    let reported = || {
        database
            .query_one("SELECT count(*) FROM events WHERE kind = 'fleet.reported'", [], |row| {
                row.get::<_, u32>(0)
            })
            .unwrap()
    };
    fleet.wait_until("every report", || reported() >= SINGLE_JOBS + jobs);
    let (cpu, memory) = cpu_and_memory(link);
    println!(
        "{jobs} jobs at once: all granted in {took:.2?}, {:.0} a second",
        f64::from(jobs) / took.as_secs_f64()
    );
    println!(
        "the link: {:.1} ms of CPU a job, {:.1} MB",
        (cpu - cpu_before) as f64 / f64::from(jobs),
        memory as f64 / 1024.0
    );
    assert!(grants.lock().unwrap().values().all(|times| times.len() == 1));
    assert_eq!((reported(), &fleet.status()["jobs"]), (SINGLE_JOBS + jobs, &json!([])));
}
