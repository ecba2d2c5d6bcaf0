"""Measures the time from the model's answer to gt's event or alert, with the real agent CLIs.

The time includes what the CLI itself takes to act on the answer.
"""

import argparse
import json
import statistics
import time
from collections.abc import Callable
from datetime import datetime
from pathlib import Path

from capture.look import Look
from capture.runtimes import Runtime, Setup
from capture.runtimes.claude import Claude
from capture.runtimes.codex import Codex
from capture.runtimes.gemini import Gemini
from capture.stub import Stub

from . import screens, tables
from .town import Town
from .yard import Yard, wait_until

BUSY_SCREENS = 200
TOUCH = "Touch the file"
# Claude Code and Codex hold back a question that comes just after typing. No real model answers that soon.
SECONDS_BEFORE_QUESTION = 2
# Each episode has the message that causes it, and the words in the title of its alert.
EPISODES = {
    "a turn's end, to the event": ("STUB:say Done", ""),
    "a failed turn, to the notifier": ("STUB:400", "stopped on an error"),
    "an approval, to the notifier": (TOUCH, "an approval"),
}


class Session:
    """One agent CLI under a town with default settings, which gt has either launched or adopted.

    `others` is the number of busy screens beside it.
    """

    def __init__(
        self,
        yard: Yard,
        gt: Path,
        cli: type[Runtime],
        is_adopted: bool,
        is_trusted: bool = True,
        others: int = 0,
    ) -> None:
        work = yard.path / "shop"
        yard.run(["git", "init", "--quiet", work])  # Codex asks for trust only in a repository
        self.log, self.alerts = yard.path / "requests", yard.path / "alerts"
        self.alerts.touch()
        stub = Stub(self.log)
        yard.before_leaving.append(stub.stop)
        look = Look(
            cli.themes[0], "256", "no-daemon" if is_adopted else "usual", False, "none", "ask", "none"
        )
        runtime = cli(yard.path, work, stub.url, look, Setup(trusted=is_trusted, routing=False))
        stub.play({TOUCH: [runtime.approval("touch ../file") | {"wait": SECONDS_BEFORE_QUESTION}]})
        yard.env |= runtime.configure() | {"TERM": "xterm-256color"}
        notifier = yard.script("notifier", f'echo "$EPOCHREALTIME $(tr -d "\\n")" >> {self.alerts}')
        config = f'command = ["{notifier}"]\n'
        if not is_adopted:
            config += f'[agents.a]\nruntime = "{cli.name}"\ndir = "{work}"\nargs = {json.dumps(runtime.arguments())}\n'
        self.town = Town(yard, gt, config + screens.busy_agents(yard, others))
        self.town.run("up")
        screens.wait_until_working(self.town, others)
        socket = str(yard.path / "tmux") if is_adopted else self.town.status()["tmux"]["socket_path"]
        self.socket = socket
        if is_adopted:
            self.tmux(
                "new", "-d", "-s", "gt-a", "-x", "120", "-y", "40", "-c", work, cli.name, *runtime.arguments()
            )
            wait_until("the CLI", lambda: "for shortcuts" in self.tmux("capture-pane", "-p"), 60)
            self.town.run("agent", "adopt", "a", "--pane", "%0", "--socket", socket)

    def tmux(self, *args: str | Path) -> str:
        return self.town.yard.run(["tmux", "-u", "-f", "/dev/null", "-S", self.socket, *args])

    def event_times(self, kind: str) -> list[float]:
        events = map(json.loads, self.town.run("events", "--json", "-n", "9999", "--agent", "a").splitlines())
        return [datetime.fromisoformat(it["time"]).timestamp() for it in events if it["kind"] == kind]

    def alert_times(self, title: str) -> list[float]:
        return [float(line.split()[0]) for line in self.alerts.read_text().splitlines() if title in line]

    def wait_for_state(self, *states: str) -> None:
        wait_until(
            " or ".join(states),
            lambda: json.loads(self.town.run("inspect", "a", "--json"))["state"] in states,
            60,
        )

    def seconds_to_notice(self, message: str, title: str) -> float:
        def times() -> list[float]:
            return self.alert_times(title) if title else self.event_times("agent.turn_ended")

        self.wait_for_state("idle", "api_error")
        time.sleep(1)
        before = len(times())
        self.town.run("nudge", "a", message)
        delay = SECONDS_BEFORE_QUESTION if message == TOUCH else 0
        time.sleep(delay + 1.5)  # nothing polls during the time that is measured
        noticed = first_after(times, before)
        requests = map(json.loads, self.log.read_text().splitlines())
        answered: float = max(it["time"] for it in requests if it["tools"] and it["time"] < noticed)
        if "approval" in title:
            self.tmux("send-keys", "-t", "=gt-a:", "Escape")
        return noticed - answered - delay


def first_after(times: Callable[[], list[float]], count: int) -> float:
    wait_until("gt to notice", lambda: len(times()) > count, 60)
    return times()[count]


def measure(gt: Path, rounds: int, is_adopted: bool, others: int) -> dict[str, list[float]]:
    found: dict[str, list[float]] = {name: [] for name in EPISODES}
    for cli in (Claude, Codex, Gemini):
        with Yard() as yard:
            session = Session(yard, gt, cli, is_adopted, others=others)
            for _ in range(rounds):
                for name, (message, title) in EPISODES.items():
                    found[name].append(session.seconds_to_notice(message, title))
    return found


def seconds_to_dialog_alert(gt: Path, cli: type[Runtime]) -> float:
    with Yard() as yard:
        session = Session(yard, gt, cli, is_adopted=False, is_trusted=False)
        return (
            first_after(lambda: session.alert_times("a dialog"), 0) - session.event_times("agent.started")[0]
        )


def row(what: str, agent: str, seconds: list[float]) -> None:
    figures = (tables.figure(it * 1000, "ms") for it in (statistics.median(seconds), max(seconds)))
    tables.row(what, agent, len(seconds), *figures, sum(it <= 1 for it in seconds))


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/bench-notice")
    parser.add_argument("--gt", type=Path, required=True, help="the binary to measure")
    parser.add_argument("--rounds", type=int, default=12, help="how often a launched CLI has each episode")
    args = parser.parse_args()
    columns = ["Agent", "Times", "Median", "Longest", "Within 1 s"]
    tables.heading("Time to notice", "From the model's answer", *columns)
    launched = measure(args.gt, args.rounds, is_adopted=False, others=BUSY_SCREENS)
    for name, seconds in (
        launched | {"all three": [it for each in launched.values() for it in each]}
    ).items():
        row(name, f"launched, among {BUSY_SCREENS}", seconds)
    for name, seconds in measure(args.gt, max(args.rounds // 3, 1), is_adopted=True, others=0).items():
        row(name, "adopted, alone", seconds)
    dialogs = [seconds_to_dialog_alert(args.gt, cli) for cli in (Claude, Codex, Gemini) * 2]
    row("a dialog at start-up, from the launch to the notifier", "launched, alone", dialogs)


if __name__ == "__main__":
    main()
