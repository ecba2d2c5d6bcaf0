//! Tests of how a remote step moves between its queue and its hosts.

use super::*;

fn holder(fence: u64) -> Holder {
    let name = format!("host{fence}");
    Holder {
        host_id: name.clone(),
        host: name.clone(),
        generation: name,
        is_proven: false,
        fence,
        since: Moment::at(0),
    }
}

/// A step that the attempt with fence 2 holds.
fn held_step() -> RemoteStep {
    let stored = serde_json::json!({
        "ticket": "", "given_for": Moment::at(0), "duty": "fix", "is_heavy": false, "left_at": "",
        "state": RemoteStepState::Held(holder(2)),
    });
    serde_json::from_value(stored).unwrap()
}

fn report(fence: u64, ending: AttemptEnding) -> AttemptReport {
    AttemptReport::without_work("shop/1".into(), fence, ending)
}

fn with_work(report: AttemptReport) -> AttemptReport {
    let id = Some(report.fence.to_string().repeat(40));
    AttemptReport { commit: id.clone(), bundle: id, ..report }
}

fn finished() -> AttemptEnding {
    AttemptEnding::Finished { outcome: StepOutcome::Done("note".into()), verification: None }
}

#[test]
fn only_the_holder_reports_and_only_once() {
    let mut step = held_step();
    let taken = [1, 3, 2, 2].map(|fence| step.take_report(&with_work(report(fence, finished()))));
    assert_eq!(taken, [false, false, true, false]);
    assert_eq!((step.is_over(), step.handed_in, step.result_fence), (true, Some("2".repeat(40)), 2));
}

#[test]
fn only_a_death_costs_an_attempt_and_only_a_fault_bars_a_host() {
    let mut step = held_step();
    for (fence, ending) in [(2, AttemptEnding::GivenBack), (3, AttemptEnding::Fault("x".into()))] {
        step.grant(holder(fence));
        assert!(step.take_report(&report(fence, ending)));
        assert_eq!((&step.state, step.history.losses), (&RemoteStepState::Over(AttemptEnding::GivenBack), 0));
    }
    assert_eq!(["host2", "host3"].map(|name| step.history.fault_of(name).is_some()), [false, true]);
    for fence in [4, 5] {
        step.grant(holder(fence));
        step.lose("fell silent", 2, Moment::at(2));
        assert_eq!(step.is_over(), fence == 5);
    }
    let why = "its step was lost in 2 attempts; in the last, the host fell silent";
    assert_eq!(step.state, RemoteStepState::Over(AttemptEnding::Failed(why.into())));
}

#[test]
fn a_silent_host_keeps_its_step_until_another_takes_it() {
    let mut silent = held_step();
    silent.lose("fell silent", 3, Moment::at(1));
    let [mut heard, mut reported, mut taken] = [(); 3].map(|()| silent.clone());
    heard.reinstate();
    assert_eq!(heard, held_step());
    assert!(reported.take_report(&report(2, finished())));
    assert_eq!((reported.is_over(), reported.history.losses), (true, 0));
    taken.grant(holder(3));
    assert!(!taken.take_report(&report(2, finished())));
    assert_eq!(taken.history.losses, 1);
}

#[test]
fn a_host_that_dies_after_its_checkpoint_leaves_only_the_verification() {
    let mut step = held_step();
    step.take_checkpoint(&with_work(report(1, finished())));
    assert_eq!(step.ending_so_far(), None);
    step.take_checkpoint(&with_work(report(2, finished())));
    step.lose("fell silent", 1, Moment::at(1));
    assert_eq!((step.is_over(), step.ending_so_far()), (false, Some(finished())));
}

#[test]
fn a_reported_commit_that_is_not_a_commit_id_is_ignored() {
    let mut step = held_step();
    let malicious =
        AttemptReport { commit: Some("--upload-pack=x".into()), ..report(2, AttemptEnding::GivenBack) };
    assert!(step.take_report(&malicious));
    assert_eq!(step.handed_in, None);
}
