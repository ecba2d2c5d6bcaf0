"""Measures each supervisor's restart time, memory, idle CPU and status command, with the same workers."""

import statistics
import time
from dataclasses import dataclass

from . import processes, tables
from .supervisors import Supervisor
from .tables import figure
from .yard import Yard

SIZES = (20, 200)
KILLS = 15
TMUX, DEGRADED = "gt, in tmux", "gt, degraded"


@dataclass
class Figures:
    """One supervisor's results. Times are in milliseconds, memory in megabytes and CPU in percent."""

    restart: float
    slowest: float
    memory: float
    tmux_memory: float
    idle_cpu: float
    status: float


def measure(supervisor: Supervisor, count: int, quick: bool) -> Figures:
    with Yard() as yard:
        commands = supervisor(yard, count)
        yard.spawn(commands.run)
        yard.wait_for_workers(count)
        time.sleep(3)
        own = [pid for pid in yard.processes() if processes.name(pid) != "sleep"]
        idle_cpu = 0.0
        if count == max(SIZES) and not quick:
            before = processes.cpu_seconds(own)
            time.sleep(commands.period)
            idle_cpu = (processes.cpu_seconds(own) - before) / commands.period * 100
        restarts = [yard.restart_milliseconds(worker) for worker in range(KILLS)]
        tmux = [pid for pid in own if processes.name(pid).startswith("tmux")]
        memory = processes.megabytes(set(own) - set(tmux))
        time.sleep(1.5)
        status = yard.median_milliseconds(commands.status) if commands.status else 0
        return Figures(
            statistics.median(restarts), max(restarts), memory, processes.megabytes(tmux), idle_cpu, status
        )


def report(supervisors: dict[str, Supervisor], quick: bool) -> None:
    for count in SIZES:
        columns = ["Restart, median", "Slowest", "Memory", "tmux's memory", "Idle CPU", "Status"]
        tables.heading(f"{count} workers", "", *columns)
        found = {}
        for name, supervisor in supervisors.items():
            it = found[name] = measure(supervisor, count, quick)
            times = [figure(it.restart, "ms"), figure(it.slowest, "ms")]
            sizes = [figure(it.memory, "MB"), figure(it.tmux_memory, "MB")]
            tables.row(name, *times, *sizes, figure(it.idle_cpu, "%"), figure(it.status, "ms"))
        compare(found, count)


def compare(found: dict[str, Figures], count: int) -> None:
    tables.targets(f"{count} workers")
    comparisons = [
        ("restart", TMUX, "pm2", 1.5),
        ("restart", DEGRADED, "pm2", 1),
        ("restart", DEGRADED, "runit", 1.5),
    ]
    for measured, limit in [("memory", 0.7), ("idle_cpu", 1), ("status", 1)]:
        comparisons += [(measured, mode, "supervisord", limit) for mode in (TMUX, DEGRADED)]
    for measured, ours, theirs, limit in comparisons:
        if ours in found and theirs in found and getattr(found[theirs], measured):
            ratio = getattr(found[ours], measured) / getattr(found[theirs], measured)
            tables.target(f"{measured.replace('_cpu', ' CPU')}: {ours} to {theirs}", ratio, limit)
