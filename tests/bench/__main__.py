"""The benchmark. scripts/bench runs it, and docs/performance.md describes it."""

import argparse
import resource
from pathlib import Path

from . import hooks, patrol, peers, supervisors, transcript

parser = argparse.ArgumentParser(prog="scripts/bench")
parser.add_argument("--peers", type=Path, required=True, help=argparse.SUPPRESS)
parser.add_argument("--gt", type=Path, required=True, help="the binary to measure")
parser.add_argument("--quick", action="store_true", help="leave out idle CPU, which takes most of the time")
parser.add_argument("--only", action="append", metavar="NAME", help="a supervisor, by a part of its name")
parser.add_argument("parts", nargs="*", help="peers, hooks, scaling, screens or transcript [default: all]")
args = parser.parse_args()

_, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
resource.setrlimit(resource.RLIMIT_NOFILE, (min(8192, most_files), most_files))
everyone = supervisors.everyone(args.peers, args.gt)
chosen = {name: it for name, it in everyone.items() if any(part in name for part in args.only or [""])}
parts = {
    "peers": lambda: peers.report(chosen, args.quick),
    "hooks": lambda: hooks.report(args.gt),
    "scaling": lambda: patrol.report_scaling(args.gt),
    "screens": lambda: patrol.report_screens(args.gt),
    "transcript": lambda: transcript.report(args.gt),
}
if unknown := set(args.parts) - set(parts):
    parser.error(f"there is no part {unknown.pop()}; the parts are {', '.join(parts)}")
for part in args.parts or parts:
    parts[part]()
