"""Reads facts about processes from Linux's /proc."""

import os
import time
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path


def read(pid: int, name: str) -> str:
    try:
        return Path(f"/proc/{pid}/{name}").read_text(errors="replace")
    except OSError:
        return ""


def with_variable(pair: str) -> list[int]:
    everyone = (int(name) for name in os.listdir("/proc") if name.isdigit())
    return [pid for pid in everyone if pair in read(pid, "environ").split("\0")]


def name(pid: int) -> str:
    return read(pid, "comm").strip()


def _stat(pid: int) -> list[str]:
    return read(pid, "stat").rpartition(")")[2].split()


def parent(pid: int) -> int:
    return int((_stat(pid) or ["", "0"])[1])


def cpu_seconds(pids: Iterable[int]) -> float:
    """Returns the processes' CPU time, with that of their ended threads and waited-for children."""
    total = 0.0
    for pid in pids:
        with suppress(OSError):
            # This clock id is the one that clock_getcpuclockid(3) returns.
            own = time.clock_gettime((~pid << 3) | 2)
            total += own + sum(map(int, _stat(pid)[13:15])) / os.sysconf("SC_CLK_TCK")
    return total


def megabytes(pids: Iterable[int], field: str = "Pss") -> float:
    lines = (line.split() for pid in pids for line in read(pid, "smaps_rollup").splitlines())
    return sum(int(words[1]) for words in lines if words[0] == f"{field}:") / 1024


def open_files(pid: int) -> int:
    return len(os.listdir(f"/proc/{pid}/fd"))


def bytes_read(pid: int) -> int:
    """Returns how much the process has read, from files, pipes and /proc alike."""
    return int(read(pid, "io").split()[1])
