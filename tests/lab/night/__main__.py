"""The night's command line. night.rs passes the options that describe the town, and then those of scripts/night."""

import argparse
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from capture.runtimes import RUNTIMES
from capture.waiting import until

from . import director, report, screens
from .agents import WORKER
from .episodes import KINDS
from .records import Records
from .town import Town

CAST = [*RUNTIMES, "claude", "codex", WORKER]


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="scripts/night")
    for option in ("--town", "--records", "--clis"):
        parser.add_argument(option, type=Path, required=True, help=argparse.SUPPRESS)
    for option in ("--rig", "--system-path"):
        parser.add_argument(option, required=True, help=argparse.SUPPRESS)
    parser.add_argument("--seed", type=int, required=True, help=argparse.SUPPRESS)
    parser.add_argument("--minutes", type=float, default=60, help="how long new episodes begin [default: 60]")
    parser.add_argument("--cli", action="append", choices=[*RUNTIMES, WORKER], help="run only these agents")
    kinds = [name.replace(" ", "-") for name in KINDS]
    parser.add_argument("--kind", action="append", choices=kinds, help="play only these episodes")
    weather = parser.add_mutually_exclusive_group()
    weather.add_argument("--calm", action="store_true", help="inject no faults")
    weather.add_argument("--storm", action="store_true", help="inject five times as many, to find rare races")
    return parser.parse_args()


def main() -> int:
    args = parse_arguments()
    records = Records(args.records)
    town = Town(args.town, records, args.system_path)
    town.configure("rig", args.rig)
    directors = director.cast(town, args.cli or CAST, args.clis, args.seed)
    kinds = [KINDS[name.replace("-", " ")] for name in args.kind or KINDS]
    town.tell_stage_manager("start")
    threading.Thread(target=screens.keep_recording, args=[town], daemon=True).start()
    names = {it.model.agent for it in directors} - {WORKER}

    def all_are_idle() -> bool:
        time.sleep(1)
        return names <= {it["address"] for it in town.json("status")["agents"] if it["state"] == "idle"}

    until("every agent to start", all_are_idle, 300)
    town.tell_stage_manager("calm" if args.calm else "storm" if args.storm else "faults")
    end = time.monotonic() + args.minutes * 60
    with ThreadPoolExecutor(len(directors)) as pool:
        runs = [pool.submit(it.direct, kinds, end) for it in directors]
    town.tell_stage_manager("calm")
    records.ledger.add(what="dawn")
    records.events.path.write_text(town.gt("events", "--json", "-n", "1000000"))
    for run in runs:
        run.result()
    return report.main(records)


if __name__ == "__main__":
    sys.exit(main())
