//! The clock and the disk as one town's processes see them. machine.c is the other half.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::Mutex;

use crate::harness::*;

const MOST_STEPS: u64 = 1 << 16;

pub struct Machine {
    file: File,
    /// How many steps the clock has taken, and how many seconds it is off.
    clock: Mutex<(u64, i64)>,
}

impl Machine {
    pub fn install(town: &mut Town) -> Machine {
        let library = town.home.join("machine.so");
        let path = town.home.join("machine");
        let mut compiler = town.program("cc");
        compiler
            .args(["-shared", "-fPIC", "-Wall", "-Wextra", "-Werror", "-x", "c", "-", "-ldl", "-o"])
            .arg(&library);
        run(compiler, include_bytes!("machine.c")).expect_success();
        let file = File::create(&path).unwrap();
        file.set_len(16 * (1 + MOST_STEPS)).unwrap();
        for (name, value) in
            [("LD_PRELOAD", library), ("CHAOS_MACHINE", path), ("CHAOS_DISK", town.root.clone())]
        {
            town.variables.push((name.into(), value.display().to_string()));
        }
        Machine { file, clock: Mutex::default() }
    }

    pub fn fill_disk(&self, is_full: bool) {
        self.put(0, is_full.into());
    }

    pub fn step_clock(&self, seconds: i64) {
        let (steps, offset) = &mut *self.clock.lock().unwrap();
        *steps = *steps + 1;
        *offset = *offset + seconds;
        self.put(2 * *steps, chrono::Utc::now().timestamp_nanos_opt().unwrap());
        self.put(2 * *steps + 1, *offset);
        self.put(1, *steps as i64);
    }

    fn put(&self, place: u64, number: i64) {
        self.file.write_all_at(&number.to_ne_bytes(), 8 * place).unwrap();
    }
}

#[test]
fn the_town_alone_sees_the_step_and_the_full_disk() {
    let mut town = Town::new(Mode::Tmux, "");
    let machine = Machine::install(&mut town);
    machine.step_clock(86_400);
    town.ok(&["deacon", "heartbeat"]);
    let beat = town.json(&["deacon", "status"])["heartbeat"].take();
    assert_eq!((time(&beat["timestamp"]) - chrono::Utc::now()).num_hours(), 23, "{beat}");

    machine.fill_disk(true);
    town.fails(&["mail", "send", "overseer", "-s", "refused"]);
    town.write("written-by-the-test", "text");
    machine.fill_disk(false);
    assert_eq!(town.alerts("refused"), 0);
}
