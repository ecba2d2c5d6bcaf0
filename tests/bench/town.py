"""A town for the benchmarks, inside a temporary folder (a `Yard`)."""

import json
import shutil
import time
from pathlib import Path
from typing import Any

from . import processes
from .yard import Words, Yard, wait_until


class Town:
    def __init__(self, yard: Yard, gt: Path, config: str, degraded: bool = False) -> None:
        self.yard, self.root = yard, yard.path / "town"
        # The town has its own copy of the binary, so that no other gt shares its memory pages.
        self.binary = Path(shutil.copy(gt, yard.path / "gt"))
        if degraded:
            yard.env["GT_DEGRADED"] = "true"
        self.run("init")
        (self.root / "town.toml").write_text(f"[notify]\ndesktop = false\n{config}")
        yard.before_leaving.append(lambda: self.run("down", "--force"))

    def words(self, *args: str) -> Words:
        return [self.binary, "--town", self.root, *args]

    def run(self, *args: str) -> str:
        return self.yard.run(self.words(*args))

    def status(self) -> Any:
        return json.loads(self.run("status", "--json"))

    def own_processes(self) -> list[int]:
        return [pid for pid in self.yard.processes() if processes.name(pid) == "gt"]

    def cycles(self) -> int:
        beat = self.root / "deacon/heartbeat.json"
        return int(json.loads(beat.read_text())["cycle"]) if beat.exists() else 0

    def wait_for_cycles(self, count: int) -> int:
        """Returns the cycle that has just begun."""
        goal = self.cycles() + count
        wait_until("more cycles", lambda: self.cycles() >= goal)
        return self.cycles()

    def cpu_milliseconds_a_cycle(self, cycles: int) -> float:
        """Returns the Deacon's CPU time per cycle, including its tmux clients.

        The cycle must be one second.
        """
        deacon = [self.status()["agents"][0]["pid"]]
        readings = []
        for count in (2, cycles):
            cycle = self.wait_for_cycles(count)
            time.sleep(0.6)
            readings.append((cycle, processes.cpu_seconds(deacon)))
        (first, before), (last, after) = readings
        return (after - before) / (last - first) * 1000


def plain_workers(yard: Yard, count: int) -> str:
    """Returns the config of `count` agents that each run the yard's worker script."""
    return "".join(f'[agents.w{n}]\ncommand = ["{yard.worker}", "{n}"]\n' for n in range(count))
