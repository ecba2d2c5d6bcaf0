"""Measures what it costs to follow a transcript as it grows, when it is small and when it is huge."""

import json
import time
from datetime import UTC, datetime, timedelta
from pathlib import Path

from . import processes, screens, tables
from .tables import figure
from .town import Town
from .yard import Yard, wait_until

MEGABYTES = (1, 500)
ROUNDS = 40
AGENT = f"{screens.PREFIX}0"
TOKENS = 10


def exchange(number: int, when: datetime) -> str:
    """Returns the two lines with which Claude Code records one tool call and its result, which are about 5 kB."""
    call = {"type": "tool_use", "id": f"call{number}", "name": "Bash", "input": {"command": f"make {number}"}}
    usage = {"input_tokens": TOKENS, "output_tokens": 0}
    reply = {"id": f"reply{number}", "model": "claude-sonnet-4-5", "content": [call], "usage": usage}
    result = {"type": "tool_result", "tool_use_id": call["id"], "content": f"line {number} of a log\n" * 200}
    lines = [{"type": "assistant", "message": reply}, {"type": "user", "message": {"content": [result]}}]
    return "".join(json.dumps(line | {"timestamp": when.isoformat()}) + "\n" for line in lines)


def measure(gt: Path, megabytes: int) -> list[str]:
    """Has an agent resume a transcript of this size, adds to it, and returns the cells of the table's row."""
    with Yard() as yard:
        path = yard.path / ".claude/projects/shop/1.jsonl"
        path.parent.mkdir(parents=True)
        yesterday, count = datetime.now(UTC) - timedelta(days=1), 0
        with path.open("w") as file:
            while file.tell() < megabytes * 1_000_000:
                file.write(exchange(count := count + 1, yesterday))
        town = Town(yard, gt, screens.busy_agents(yard, 1))
        town.run("up")
        screens.wait_until_working(town, 1)
        deacon, agent = (it["pid"] for it in town.status()["agents"])

        def cost() -> tuple[float, int]:
            time.sleep(2)
            return processes.cpu_seconds([deacon]) * 1000, processes.bytes_read(deacon)

        at_start = cost()
        payload = json.dumps({"session_id": "1", "transcript_path": str(path), "prompt": "Go on."})
        variables = [it for it in processes.read(agent, "environ").split("\0") if it.startswith("GT_")]
        for hook in (["prime", "--hook"], ["hook", "prompt"]):
            yard.run(["env", *variables, town.binary, *hook], payload)
        opened, size = cost(), path.stat().st_size
        for number in range(ROUNDS):
            with path.open("a") as file:
                file.write(exchange(count + 1 + number, datetime.now(UTC)))
            time.sleep(0.25)
        followed, added = cost(), path.stat().st_size - size
        wait_until(
            "the new requests, and no others, to be counted",
            lambda: (
                sum(it["input_tokens"] for it in json.loads(town.run("usage", "--json"))) == ROUNDS * TOKENS
            ),
            10,
        )
    return [
        figure(opened[0] - at_start[0], "ms"),
        figure((opened[1] - at_start[1]) / 1e6, "MB"),
        figure(added / ROUNDS / 1000, "kB"),
        figure((followed[0] - opened[0]) / ROUNDS, "ms"),
        figure((followed[1] - opened[1]) / ROUNDS / 1000, "kB"),
    ]


def report(gt: Path) -> None:
    columns = ["CPU to open it", "Read to open it", "One addition", "CPU for each", "Read for each"]
    tables.heading("A growing transcript", "Its size", *columns)
    for megabytes in MEGABYTES:
        tables.row(f"{megabytes} MB", *measure(gt, megabytes))
