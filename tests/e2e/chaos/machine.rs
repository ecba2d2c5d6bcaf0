//! A simulated clock and disk for one town's processes. They preload the library `machine.c`, which reads the file that
//! this module writes.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::Mutex;

use crate::harness::*;

/// How many clock steps the shared file has room for.
const MAX_CLOCK_STEPS: u64 = 1 << 16;

/// The controls of the simulated clock and disk.
pub struct Machine {
    /// The file that is shared with `machine.c`, which describes its layout.
    file: File,
    /// How many steps the clock has taken, and how many seconds it is off.
    clock: Mutex<(u64, i64)>,
}

impl Machine {
    /// Compiles the library, and makes every program that the town runs preload it.
    pub fn install(town: &mut Town) -> Machine {
        let library = town.home.join("machine.so");
        let path = town.home.join("machine");
        let mut compiler = town.program("cc");
        compiler
            .args(["-shared", "-fPIC", "-Wall", "-Wextra", "-Werror", "-x", "c", "-", "-ldl", "-o"])
            .arg(&library);
        run(compiler, include_bytes!("machine.c")).expect_success();
        let file = File::create(&path).unwrap();
        file.set_len(16 * (1 + MAX_CLOCK_STEPS)).unwrap();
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

    /// Makes the wall clock jump by `seconds`.
    pub fn step_clock(&self, seconds: i64) {
        let (steps, offset) = &mut *self.clock.lock().unwrap();
        *steps += 1;
        *offset += seconds;
        self.put(2 * *steps, chrono::Utc::now().timestamp_nanos_opt().unwrap());
        self.put(2 * *steps + 1, *offset);
        self.put(1, *steps as i64);
    }

    /// Makes the wall clock jump back to the real time.
    pub fn reset_clock(&self) {
        let (_, offset) = *self.clock.lock().unwrap();
        self.step_clock(-offset);
    }

    /// Writes the 64-bit number at this index of the shared file.
    fn put(&self, place: u64, number: i64) {
        self.file.write_all_at(&number.to_ne_bytes(), 8 * place).unwrap();
    }
}

#[test]
fn only_the_town_sees_the_clock_jump_and_the_full_disk() {
    let mut town = Town::new(Mode::Tmux, "");
    let machine = Machine::install(&mut town);
    machine.step_clock(86_400);
    town.ok(&["deacon", "heartbeat"]);
    let heartbeat = town.json(&["deacon", "status"])["heartbeat"].take();
    assert_eq!((time(&heartbeat["timestamp"]) - chrono::Utc::now()).num_hours(), 23, "{heartbeat}");

    machine.fill_disk(true);
    town.fails(&["mail", "send", "overseer", "-s", "refused"]);
    town.write("written-by-the-test", "text");
    machine.fill_disk(false);
    assert_eq!(town.alerts("refused"), 0);
}
