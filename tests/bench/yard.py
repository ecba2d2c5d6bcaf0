"""The temporary folder in which each measurement runs."""

import os
import shutil
import signal
import statistics
import subprocess
import tempfile
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Self

from . import processes

Words = Sequence[str | Path]


def wait_until(awaited: str, condition: Callable[[], object], seconds: float = 300) -> None:
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited in vain for {awaited}")
        time.sleep(0.1)


class Yard:
    """A temporary folder and environment. Leaving it ends every process that was started in it.

    Its "workers" are copies of a script that records its start and sleeps. They are the processes that each
    supervisor keeps alive, and have nothing to do with gt's workers for GitHub issues.
    """

    def __init__(self) -> None:
        self.path = Path(tempfile.mkdtemp(prefix="bench"))
        self.env = {"PATH": os.environ["PATH"], "HOME": str(self.path), "LANG": "C.UTF-8"}
        self.env["BENCH_YARD"] = str(self.path)
        self.before_leaving: list[Callable[[], object]] = []
        self.children: list[subprocess.Popen[bytes]] = []
        # The script sets BENCH_YARD itself, since monit clears the environment of what it starts.
        self.worker = self.script(
            "worker",
            f'echo "$$ $EPOCHREALTIME" >> {self.path}/starts$1\necho $$ > {self.path}/pid$1\n'
            f"BENCH_YARD={self.path} exec sleep 86400",
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        try:
            for step in self.before_leaving:
                step()
        finally:
            for child in self.children:
                child.kill()
                child.wait()
            while left := self.processes():
                for pid in left:
                    with suppress(ProcessLookupError):
                        os.kill(pid, signal.SIGKILL)
                time.sleep(0.2)
            shutil.rmtree(self.path)

    def script(self, name: str, text: str) -> Path:
        path = self.path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(f"#!/bin/bash\n{text}\n")
        path.chmod(0o755)
        return path

    def spawn(self, words: Words) -> None:
        nothing = subprocess.DEVNULL
        self.children.append(
            subprocess.Popen(words, env=self.env, stdin=nothing, stdout=nothing, stderr=nothing)
        )

    def run(self, words: Words, stdin: str = "") -> str:
        ran = subprocess.run(words, env=self.env, input=stdin, capture_output=True, text=True, check=False)
        if ran.returncode or ran.stderr.startswith("error"):
            raise RuntimeError(f"{words} failed: {ran.stderr or ran.stdout}")
        return ran.stdout

    def milliseconds(self, words: Words, stdin: str = "") -> float:
        started = time.perf_counter()
        self.run(words, stdin)
        return (time.perf_counter() - started) * 1000

    def median_milliseconds(self, words: Words) -> float:
        return statistics.median(self.milliseconds(words) for _ in range(11))

    def processes(self) -> list[int]:
        return processes.with_variable(f"BENCH_YARD={self.path}")

    def starts(self, worker: int) -> list[tuple[int, float]]:
        """Returns the pid and the start time of each run of a worker."""
        path = self.path / f"starts{worker}"
        lines = path.read_text().splitlines() if path.exists() else []
        return [(int(pid), float(when)) for pid, when in map(str.split, lines)]

    def wait_for_workers(self, count: int) -> None:
        wait_until("the workers to start", lambda: all(self.starts(worker) for worker in range(count)))

    def restart_milliseconds(self, worker: int) -> float:
        """Kills a worker, and returns how long its restart took.

        The replacement records its own start time, so that nothing polls while it starts.
        """
        before = self.starts(worker)
        killed = time.time()
        os.kill(before[-1][0], signal.SIGKILL)
        time.sleep(0.27)
        wait_until("a restart", lambda: len(self.starts(worker)) > len(before), 60)
        return (self.starts(worker)[-1][1] - killed) * 1000
