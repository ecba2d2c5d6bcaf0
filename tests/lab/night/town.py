"""The night's town, as the person at the keyboard uses it. Each command is repeated until the faults let it through."""

import json
import os
import shutil
import subprocess
import threading
import time
from pathlib import Path
from typing import Any

from capture.waiting import CaptureError

from . import settings
from .records import Records

PATIENCE_SECONDS = 90


class Town:
    def __init__(self, root: Path, records: Records, system_path: str) -> None:
        self.root, self.records, self.system_path = root, records, system_path
        self.home = root.parent
        self._tables: dict[str, str] = {}
        self._lock = threading.Lock()
        self._socket = ""
        log = f"""printf '{{"time": %s, "alert": %s}}\\n' "$EPOCHREALTIME" "$(</dev/stdin)" >> {records.alerts.path}"""
        self._notifier = self.script(self.home / "notifier", log)

    def script(self, path: Path, text: str) -> Path:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(f"#!{self.program('bash')}\n{text}\n")
        path.chmod(0o755)
        return path

    def program(self, name: str) -> str:
        """Finds a program outside the town's PATH, from which a fault may remove it."""
        if found := shutil.which(name, path=self.system_path):
            return found
        raise CaptureError(f"{name} is not installed")

    def configure(self, name: str, table: str) -> None:
        """Adds or replaces a part of town.toml. night.rs restores the file from good.toml after it has broken it."""
        with self._lock:
            self._tables[name] = table
            config = f"{settings.TOWN}command = ['{self._notifier}']\n{''.join(self._tables.values())}"
            for path in (self.home / "good.toml", self.root / "town.toml"):
                (staged := self.home / "config.new").write_text(config)
                staged.replace(path)

    def gt(self, *args: str) -> str:
        return _insist([str(self.home / "bin/gt"), "--town", str(self.root), *args])

    def json(self, *args: str) -> Any:
        return json.loads(self.gt(*args, "--json"))

    def status(self, address: str) -> Any:
        return next((it for it in self.json("status")["agents"] if it["address"] == address), {})

    def try_gt(self, *args: str) -> str:
        """Runs gt once, and returns all that it printed."""
        ran = _attempt([str(self.home / "bin/gt"), "--town", str(self.root), *args])
        return ran.stdout + ran.stderr

    def tmux(self, *args: str, patience: float = 20) -> str:
        self._socket = self._socket or self.json("status")["tmux"]["socket_path"]
        return _insist([self.program("tmux"), "-N", "-u", "-S", self._socket, *args], patience)

    @staticmethod
    def tell_stage_manager(order: str) -> None:
        """Sends night.rs one of the orders that it lists."""
        os.write(1, f"#{order}\n".encode())


def _attempt(words: list[str]) -> subprocess.CompletedProcess[str]:
    try:
        return subprocess.run(words, stdin=subprocess.DEVNULL, capture_output=True, text=True, check=False)
    except OSError as error:  # a fault has removed the binary
        return subprocess.CompletedProcess(words, 127, "", str(error))


def _insist(words: list[str], patience: float = PATIENCE_SECONDS) -> str:
    deadline = time.monotonic() + patience
    while (ran := _attempt(words)).returncode:
        if time.monotonic() > deadline:
            raise CaptureError(f"{' '.join(words[1:])} keeps failing: {ran.stderr.strip()}")
        time.sleep(0.5)
    return ran.stdout
