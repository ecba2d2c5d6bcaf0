"""Measures what a patrol cycle costs as the town grows, and when it has busy screens to read."""

import itertools
from pathlib import Path

from . import processes, screens, tables
from .tables import figure
from .town import Town, plain_workers
from .yard import Yard

EVERY_SECOND = "[deacon]\ncycle = '1s'\n"


def measure_size(gt: Path, count: int, degraded: bool) -> tuple[float, float, float]:
    """Returns a cycle's wall time and CPU time in milliseconds, and gt's memory in megabytes."""
    with Yard() as yard:
        town = Town(yard, gt, EVERY_SECOND + plain_workers(yard, count), degraded)
        yard.spawn(town.words("daemon", "run"))
        yard.wait_for_workers(count)
        cpu = town.cpu_milliseconds_a_cycle(8)
        memory = processes.megabytes(town.own_processes())
        town.run("deacon", "stop")
        return yard.median_milliseconds(town.words("deacon", "patrol", "--once")), cpu, memory


def report_scaling(gt: Path) -> None:
    tables.heading("Growth", "", "Agents", "`patrol --once`", "The Deacon's CPU a cycle", "Memory")
    steps = []
    for mode, sizes in [("in tmux", [20, 200]), ("degraded", [20, 200, 1000])]:
        found = {}
        for count in sizes:
            wall, cpu, memory = found[count] = measure_size(gt, count, mode == "degraded")
            tables.row(mode, f"{count:,}", figure(wall, "ms"), figure(cpu, "ms"), figure(memory, "MB"))
        steps += [(mode, few, many, found[few], found[many]) for few, many in itertools.pairwise(sizes)]
    tables.targets("growth")
    for mode, few, many, small, large in steps:
        for what, place in [("cycle time", 0), ("memory", 2)]:
            tables.target(f"{what}, {mode}: {many:,} to {few}", large[place] / small[place], many / few)


def report_screens(gt: Path) -> None:
    columns = ["`patrol --once`", "The Deacon's CPU a cycle", "Memory"]
    tables.heading("Busy screens", "Agents", *columns)
    for count in (20, 200):
        with Yard() as yard:
            town = Town(yard, gt, EVERY_SECOND + screens.busy_agents(yard, count))
            town.run("up")
            screens.wait_until_working(town, count)
            cpu = town.cpu_milliseconds_a_cycle(15)
            memory = processes.megabytes(town.own_processes())
            town.run("deacon", "stop")
            wall = yard.median_milliseconds(town.words("deacon", "patrol", "--once"))
        tables.row(count, figure(wall, "ms"), figure(cpu, "ms"), figure(memory, "MB"))
    tables.targets("busy screens")
    tables.target(f"a cycle over {count}, to 300 ms", wall / 300, 1)
