//! Tests of `gt demo`.

use nix::sys::signal::Signal;

use crate::harness::*;

in_both_modes!(the_demo_recovers_and_cleans_up);

/// Builds the `gt demo` command. `outside` is not a real town: it supplies the environment and the temporary folder.
fn demo(outside: &Town) -> std::process::Command {
    std::fs::create_dir_all(&outside.root).unwrap();
    let mut demo = outside.program(GT);
    demo.arg("demo").env("TMPDIR", &outside.root);
    demo
}

fn assert_nothing_is_left(outside: &Town) {
    assert_eq!((outside.processes(), std::fs::read_dir(&outside.root).unwrap().count()), (Vec::new(), 0));
    assert!(!outside.home.join("gt").exists());
}

fn the_demo_recovers_and_cleans_up(mode: Mode) {
    let outside = Town::uninitialized("tmp", mode);
    let story = run(demo(&outside), b"").expect_success();
    for expected in [
        "fatal: out of cheese",
        "force-killed by deacon",
        "boot.restart",
        "Carry on from step",
        "agent.adopted",
    ] {
        assert_has(&story, expected);
    }
    assert_eq!(story.contains("boot.wake"), mode == Mode::Tmux);
    assert_nothing_is_left(&outside);
}

#[test]
fn an_interrupted_demo_cleans_up() {
    let outside = Town::uninitialized("tmp", Mode::Tmux);
    let mut running = outside.spawn(demo(&outside));
    outside.wait_until("an agent", || outside.processes().iter().any(|(_, line)| line.contains("agent.sh")));
    signal(running.pid(), Signal::SIGINT);
    assert_eq!(running.0.wait().unwrap().code(), Some(1));
    assert_nothing_is_left(&outside);
}
