"""The soak test. It runs a busy town through many fast cycles, and fails if anything grows without bound."""

import argparse
import sqlite3
import sys
import time
from contextlib import closing
from pathlib import Path

from . import processes, tables
from .town import Town, plain_workers
from .yard import Yard, wait_until

KEPT = 500
READINGS = 10
CONFIG = f"""
[daemon]
tick = "200ms"
[deacon]
cycle = "5ms"
[restart]
backoff = "0s"
limit = 1000000
window = "1s"
[retention]
events = {KEPT}
read_mail = {KEPT}
[agents.crasher]
command = ["sh", "-c", "sleep 0.2; exit 1"]
[agents.writer]
command = ["sh", "-c", "while :; do gt mail send deacon -s news -m text --no-notify; sleep 0.03; done"]
[agents.talker]
command = ["sh", "-c", "while :; do seq 30000; sleep 0.2; done"]
stall_after = "1h"
"""
# How far each figure may rise in the run's second half, above its highest reading in the first half.
SLACK = {"daemon, MB": 0.5, "Deacon, MB": 0.5, "daemon's files": 4, "Deacon's files": 4, "gt.db, MB": 0.25}
# Absolute limits. Twice the retention leaves room for what is written between two prunings, and a log has
# three old copies.
LIMITS = {"events": 2 * KEPT, "mail": 2 * KEPT, "largest log, MB": 4 * 11}


def read(town: Town, daemon: int, deacon: int) -> dict[str, float]:
    found: dict[str, float] = {}
    for name, pid in [("daemon", daemon), ("Deacon", deacon)]:
        # The smallest of many samples counts, since work in progress holds files and memory for a moment.
        looks = []
        for _ in range(100):
            looks.append((processes.megabytes([pid], "Anonymous"), processes.open_files(pid)))
            time.sleep(0.013)
        found[f"{name}, MB"], found[f"{name}'s files"] = map(min, zip(*looks, strict=True))
    with closing(sqlite3.connect(town.root / "gt.db", timeout=30)) as database:
        for table in ["events", "mail"]:
            found[table], found[f"{table} ever"] = database.execute(
                f"SELECT count(*), coalesce(max(id), 0) FROM {table}"
            ).fetchone()
        found["gt.db, MB"] = database.execute("PRAGMA page_count").fetchone()[0] * 4096 / 2**20
    logs = [town.root / "daemon/daemon.log", *town.root.glob("logs/*.log")]
    sizes = (sum(copy.stat().st_size for copy in log.parent.glob(f"{log.name}*")) for log in logs)
    return found | {"largest log, MB": max(sizes) / 2**20}


def soak(gt: Path, cycles: int, degraded: bool) -> list[str]:
    """Runs the town for this many cycles, and returns the names of the figures that grew too much."""
    with Yard() as yard:
        town = Town(yard, gt, CONFIG + plain_workers(yard, 5), degraded)
        town.run("up")
        status = town.status()
        readings: list[dict[str, float]] = []
        for goal in range(cycles // READINGS, cycles + 1, cycles // READINGS):
            while town.cycles() < goal:
                town.wait_for_cycles(1)
            readings.append(read(town, status["daemon"]["pid"], status["agents"][0]["pid"]))
            if len(readings) == 1:
                tables.heading("Degraded" if degraded else "In tmux", "cycle", *readings[0])
            tables.row(goal, *(f"{value:.5g}" for value in readings[-1].values()))
        wait_until("the same Deacon", lambda: town.status()["agents"][0]["restarts"] == 0, 1)
    early, late = readings[: READINGS // 2], readings[READINGS // 2 :]
    limits = LIMITS | {name: max(it[name] for it in early) + slack for name, slack in SLACK.items()}
    return [name for name, limit in limits.items() if max(it[name] for it in late) > limit]


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/soak")
    parser.add_argument("--gt", type=Path, required=True, help="the binary to run")
    parser.add_argument("--cycles", type=int, default=10_000, help="in each mode")
    args = parser.parse_args()
    if args.cycles < READINGS:
        parser.error(f"--cycles must be at least {READINGS}")
    grown = [name for degraded in (False, True) for name in soak(args.gt, args.cycles, degraded)]
    if grown:
        sys.exit(f"\nThese grew: {'; '.join(grown)}")
    print("\nNothing grew past its bound.")


if __name__ == "__main__":
    main()
