"""One tmux pane that runs bash, on a private tmux server."""

import subprocess
import time
from pathlib import Path
from typing import NamedTuple

from . import processes
from .waiting import POLL_SECONDS, CaptureError, until

ANIMATED_LINES = 2
CALM_POLLS = 6
SETTLE_SECONDS = 6


class Size(NamedTuple):
    width: int
    height: int

    def __str__(self) -> str:
        return f"{self.width}x{self.height}"


class Snapshot(NamedTuple):
    """A pane's title, cursor position and content at one moment."""

    title: str
    cursor: str
    ansi: str


class Pane:
    def __init__(self, socket: Path, folder: Path, env: dict[str, str], size: Size) -> None:
        self._socket = socket
        self._env = {name: env[name] for name in ("PATH", "LANG", "HOME")}
        self.size = size
        variables = [f"{name}={value}" for name, value in env.items()]
        shell = ["env", "-i", *variables, "bash", "--noprofile", "--norc"]
        geometry = ["-x", str(size.width), "-y", str(size.height)]
        self._tmux("new-session", "-d", *geometry, "-c", str(folder), *shell)
        self._tmux("select-pane", "-T", "demo")  # the default title is the host's name
        self.shell = int(self._show("#{pane_pid}"))
        until("the shell's prompt", lambda: self.text().strip())

    def _tmux(self, *args: str, stdin: str = "") -> str:
        command = ["tmux", "-u", "-f", "/dev/null", "-S", str(self._socket), *args]
        done = subprocess.run(
            command, env=self._env, input=stdin, capture_output=True, encoding="utf-8", check=False
        )
        if done.returncode:
            raise CaptureError(f"tmux {args[0]}: {done.stderr.strip()}")
        return done.stdout

    def _show(self, template: str) -> str:
        return self._tmux("display-message", "-p", template).removesuffix("\n")

    def title(self) -> str:
        return self._show("#{pane_title}")

    def text(self) -> str:
        return self._tmux("capture-pane", "-p")

    def snapshot(self) -> Snapshot:
        facts = "#{pane_title}\n#{cursor_x},#{cursor_y}"
        output = self._tmux("display-message", "-p", facts, ";", "capture-pane", "-e", "-p")
        return Snapshot(*output.split("\n", 2))

    def press(self, key: str) -> None:
        self._tmux("send-keys", key)

    def write(self, text: str) -> None:
        self._tmux("send-keys", "-l", "--", text)

    def paste(self, text: str) -> None:
        self._tmux("load-buffer", "-", ";", "paste-buffer", "-p", "-d", stdin=text)

    def resize(self, size: Size) -> None:
        self._tmux("resize-window", "-x", str(size.width), "-y", str(size.height))
        self.size = size

    def at_shell(self) -> bool:
        """Returns whether the shell, and not a CLI, is in the foreground."""
        return processes.owns_terminal(self.shell)

    def settle(self, polls: int = CALM_POLLS) -> None:
        """Waits until no more than a spinner moves.

        Gives up quietly, since some screens never stop moving.
        """
        deadline = time.monotonic() + SETTLE_SECONDS
        before, calm = self.text().split("\n"), 0
        while calm < polls and time.monotonic() < deadline:
            time.sleep(POLL_SECONDS)
            now = self.text().split("\n")
            if sum(old != new for old, new in zip(before, now, strict=False)) > ANIMATED_LINES:
                calm = 0
            # On a busy machine, a still screen may only mean that the CLI is waiting for the CPU.
            elif not any(map(processes.wants_cpu, processes.descendants(self.shell))):
                calm += 1
            before = now
