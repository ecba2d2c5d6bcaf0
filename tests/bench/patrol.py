"""Measures what a patrol cycle costs as the town grows, and when it has busy screens to read."""

import itertools
from pathlib import Path

from . import processes, tables
from .tables import figure
from .town import Town, plain_workers
from .yard import Yard, wait_until

EVERY_SECOND = "[deacon]\ncycle = '1s'\n"
SCREENS = 20
BUSY_SCREEN = Path(__file__).parent.parent / "screens/seed/claude/working--tool-running-120x40.ansi"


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
    with Yard() as yard:
        # The screen is widened to fit gt's panes, and drawn with the title and the cursor that the CLI had.
        screen = yard.path / "screen"
        screen.write_text(BUSY_SCREEN.read_text().replace("─" * 120, "─" * 160))
        painter = yard.script(
            "painter",
            f"screen=$(< '{screen}')\nprintf '\\e]2;◐ Demo task\\a'\n"
            'while :; do printf "\\e[H%s\\e[H%s\\e[38;3H" "$screen" $((++frame)); read -rt 0.1; done',
        )
        agents = (f'[agents.s{n}]\nruntime = "claude"\ncommand = ["{painter}"]\n' for n in range(SCREENS))
        town = Town(yard, gt, EVERY_SECOND + "".join(agents))
        town.run("up")
        wait_until(
            "every screen to read as working",
            lambda: [agent["state"] for agent in town.status()["agents"][1:]] == ["working"] * SCREENS,
            60,
        )
        cpu = town.cpu_milliseconds_a_cycle(15)
        memory = processes.megabytes(town.own_processes())
        town.run("deacon", "stop")
        wall = yard.median_milliseconds(town.words("deacon", "patrol", "--once"))
    columns = ["`patrol --once`", "The Deacon's CPU a cycle", "Of one core, at a cycle of 30 s", "Memory"]
    tables.heading(f"{SCREENS} busy screens", *columns)
    tables.row(figure(wall, "ms"), figure(cpu, "ms"), figure(cpu / 300, "%"), figure(memory, "MB"))
