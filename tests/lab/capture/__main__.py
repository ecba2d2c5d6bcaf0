"""The command line of scripts/capture-screens.

It plays the scenarios, two at a time, and saves the screens.
"""

import argparse
import signal
import socket
import sys
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from random import Random

from . import corpus
from .runtimes import RUNTIMES
from .scenarios import SCENARIOS
from .take import Take, play

PARALLEL_CLIS = 2


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="capture-screens", description="Capture labelled screens of the real agent CLIs."
    )
    parser.add_argument("--bin", type=Path, required=True, metavar="DIR", help="default: the pinned CLIs")
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="default: the checked-in set")
    parser.add_argument("--seed", type=int, default=1, metavar="N", help="picks sizes, settings and wording")
    parser.add_argument(
        "--only",
        action="append",
        choices=SCENARIOS,
        metavar="SCENARIO",
        help="replay this scenario and keep the other screens; may be repeated",
    )
    parser.add_argument(
        "--sample",
        type=int,
        metavar="N",
        help="play only N takes, chosen by the seed, and keep the other screens",
    )
    parser.add_argument("runtimes", nargs="*", metavar="RUNTIME", help=f"default: {' '.join(RUNTIMES)}")
    args = parser.parse_args()
    args.runtimes = list(dict.fromkeys(args.runtimes or RUNTIMES))
    for name in args.runtimes:
        if name not in RUNTIMES:
            parser.error(f"unknown runtime {name}; choose from {', '.join(RUNTIMES)}")
        if not (args.bin / name).exists():
            parser.error(f"{args.bin} holds no {name}")
    if [name for _, name in socket.if_nameindex()] != ["lo"]:
        parser.error("needs a network namespace with only loopback; run scripts/capture-screens")
    return args


def main() -> int:
    args = parse_arguments()
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that workers clean up
    started = time.monotonic()
    takes = [
        Take(runtime, name, args.bin.resolve(), args.seed)
        for name, scenario in SCENARIOS.items()
        for runtime in args.runtimes
        if runtime in scenario.runtimes and name in (args.only or SCENARIOS)
    ]
    if args.sample is not None:
        Random(args.seed).shuffle(takes)
        takes = takes[: max(args.sample, 0)]
    if not takes:
        print("no such scenario for these runtimes", file=sys.stderr)
        return 2
    screens: list[corpus.Screen] = []
    failed: list[Take] = []
    with ProcessPoolExecutor(PARALLEL_CLIS) as pool:
        for take, result in zip(takes, pool.map(play, takes), strict=True):
            if isinstance(result, str):
                failed.append(take)
                print(f"FAILED {take.runtime} {take.scenario}: {result}", flush=True)
            else:
                screens += result
                corpus.save(args.out, result)
                print(f"{take.runtime} {take.scenario}: {len(result)} screens", flush=True)

    # Old screens are dropped only after a complete capture, or a failure would quietly shrink the set.
    complete = set() if args.only or args.sample else set(args.runtimes) - {take.runtime for take in failed}
    corpus.prune(args.out, complete, keep=screens)
    counts = Counter(screen.row.agent for screen in screens)
    summary = ", ".join(f"{name} {counts[name]}" for name in args.runtimes)
    print(f"Saved {summary} in {time.monotonic() - started:.0f} s")
    for take in failed:
        print(f"Failed; replay with: --seed {take.seed} --only {take.scenario} {take.runtime}")
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
