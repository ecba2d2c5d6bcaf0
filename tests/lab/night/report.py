"""Prints the referee's verdict as Markdown. `python3 -m night.report FOLDER` judges a night's records again."""

import statistics
import sys
import time
from collections import Counter
from datetime import datetime
from pathlib import Path

from . import referee
from .episodes import KINDS
from .records import Entry, Records
from .referee import Episode


def _row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |")


def _heading(*columns: str) -> None:
    print()
    _row(*columns)
    print("|---" * len(columns) + "|")


def _spread(seconds: list[float]) -> str:
    """Returns the median and the longest."""
    return f"{statistics.median(seconds):.1f} s, {max(seconds):.1f} s" if seconds else ""


def seconds_to_notice(episode: Episode, events: list[Entry]) -> float | None:
    """Returns the time from the break to the alert, or else to gt's event. A CLI may recover before there is one."""
    times = [it["time"] for it in referee.alerts_for(episode)]
    for event in (it for it in events if it["kind"] in episode.kind.events):
        if episode.agent == ("worker" if event["agent"].startswith("shop/") else event["agent"]):
            times.append(datetime.fromisoformat(event["time"]).timestamp())
    broke: float = episode.entry("broke")["time"]
    return min((it - broke for it in times if broke <= it < episode.until), default=None)


def seconds_to_recover(episode: Episode) -> float:
    """Returns the time until the model was at work again. It runs from the end of an outage or the person's reply."""
    return float(
        episode.entry("recovered")["time"] - (episode.entry("mended") or episode.entry("broke"))["time"]
    )


def main(records: Records) -> int:
    """Prints the report, and returns 1 if the referee has found anything."""
    episodes = referee.read_episodes(records)
    findings = referee.judge(records, episodes)
    played = [it for it in episodes if not it.was_cut_short]
    minutes = (records.ledger.read()[-1]["time"] - episodes[0].began) / 60 if episodes else 0
    faults = Counter(it["fault"] for it in records.faults.read())
    print(
        f"\n{len(played)} episodes in {minutes:.0f} min, under {faults.total()} faults of {len(faults)} kinds."
    )
    print(f"{len(episodes) - len(played)} more were cut short when a fault killed the tmux server.")
    print(
        ", ".join(f"{name} {count}" for name, count in sorted(Counter(it.runtime for it in played).items()))
    )
    _heading("Count", "Found")
    for category in referee.CATEGORIES:
        _row(category, sum(it.category == category for it in findings))
    _heading("Episode", "Times", "To notice: median, longest", "To recover: median, longest")
    events = records.events.read()
    for kind in KINDS.values():
        own = [it for it in played if it.kind is kind]
        noticed = [seconds_to_notice(it, events) for it in own if it.entry("broke")]
        recovered = [seconds_to_recover(it) for it in own if it.entry("recovered")]
        if own:
            _row(kind.name, len(own), _spread([it for it in noticed if it is not None]), _spread(recovered))
    print()
    for it in findings:
        print(f"FOUND {it.category}: {time.strftime('%T', time.gmtime(it.time))} {it.where}: {it.what[:300]}")
    print(f"The records are in {records.folder}.", flush=True)
    return 1 if findings or not played else 0


if __name__ == "__main__":
    sys.exit(main(Records(Path(sys.argv[1]))))
