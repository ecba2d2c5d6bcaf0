"""Times the commands that run on each turn of an agent, in a new town and in one with a long history."""

import json
import sqlite3
import statistics
import time
from contextlib import closing
from pathlib import Path

from . import processes, tables
from .tables import figure
from .town import Town, plain_workers
from .yard import Yard

STORED = 100_000
AGENTS = 20
ROUNDS = 200
COMMANDS = [
    "--version",
    "mail check --inject",
    "hook prompt",
    "hook tool-start",
    "hook tool-end",
    "hook turn-end",
    "prime --hook",
]
PAYLOAD = json.dumps(
    {"session_id": "1", "prompt": "Go on.", "tool_name": "Bash", "tool_input": {"command": "ls"}}
)


def fill(town: Town) -> None:
    """Stores many mails and events.

    Half of the mail is the measured agent's own and has been read. The other half is another agent's and is
    unread.
    """
    now = int(time.time() * 1000)
    with closing(sqlite3.connect(town.root / "gt.db", timeout=30)) as database, database:
        database.executemany(
            "INSERT INTO mail (time, sender, recipient, priority, type, is_read, pinned, cc, subject, body) "
            "VALUES (?, 'overseer', ?, 2, 'notification', ?, 0, '', ?, ?)",
            ((now, f"w{n % 2}", 1 - n % 2, f"Message {n}", "text " * 60) for n in range(STORED)),
        )
        database.executemany(
            "INSERT INTO events (time, kind, agent, reason, details) VALUES (?, 'agent.nudged', 'w0', ?, '{}')",
            ((now, f"reason {n}") for n in range(STORED)),
        )


def enter(yard: Yard, gt: Path, is_full: bool) -> Town:
    """Starts a town, and gives the yard the environment of one of its running agents."""
    town = Town(yard, gt, plain_workers(yard, AGENTS))
    town.status()
    if is_full:
        fill(town)
    town.run("up")
    yard.wait_for_workers(AGENTS)
    town.wait_for_cycles(0)
    time.sleep(3)
    pairs = processes.read(yard.starts(0)[-1][0], "environ").split("\0")
    outside = yard.env
    yard.env = outside | dict(pair.split("=", 1) for pair in pairs if pair.startswith("GT_"))
    yard.before_leaving.insert(0, lambda: setattr(yard, "env", outside))
    return town


def report(gt: Path) -> None:
    with Yard() as one, Yard() as other:
        towns = [enter(one, gt, False), enter(other, gt, True)]
        times: dict[str, list[list[float]]] = {command: [[], []] for command in COMMANDS}
        # The measurements are interleaved, so that a slow period of the machine affects all of them alike.
        for _ in range(ROUNDS):
            for command in COMMANDS:
                for town, taken in zip(towns, times[command], strict=True):
                    taken.append(town.yard.milliseconds([town.binary, *command.split()], PAYLOAD))
    medians = {command: [statistics.median(it) for it in taken] for command, taken in times.items()}
    tables.heading("Hooks", "", "None stored", f"{STORED:,} stored")
    for command, pair in medians.items():
        tables.row(f"`gt {command}`", *(figure(median, "ms") for median in pair))
    version = min(medians.pop("--version"))
    tables.targets("hooks")
    tables.target("the worst of stored to none", max(full / empty for empty, full in medians.values()), 2)
    tables.target("the worst to `gt --version`", max(map(max, medians.values())) / version, 3)
