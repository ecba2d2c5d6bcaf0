"""The night's records: files of JSON lines outside the town, from which the referee judges."""

import json
import threading
import time
from pathlib import Path
from typing import Any

Entry = dict[str, Any]
# The script types this into each of the person's own windows, to show that a stray key would be recorded.
TEST_KEY = "~"


class Log:
    """One file of JSON lines. Each has the time at which it was written."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._lock = threading.Lock()

    def add(self, **fields: object) -> None:
        with self._lock, self.path.open("a", encoding="utf-8") as file:
            file.write(json.dumps({"time": time.time(), **fields}) + "\n")

    def read(self) -> list[Entry]:
        text = self.path.read_text(encoding="utf-8") if self.path.exists() else ""
        return [json.loads(line) for line in text.split("\n")[:-1]]


class Records:
    """All the records of one night."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.ledger = Log(folder / "ledger.jsonl")  # what the script did and saw
        self.requests = Log(folder / "requests.jsonl")  # what the model was sent
        self.starts = Log(folder / "starts.jsonl")  # each start of a CLI, which a wrapper writes
        self.alerts = Log(folder / "alerts.jsonl")  # what reached the notifier
        self.faults = Log(folder / "faults.jsonl")  # what night.rs did to the town
        self.events = Log(folder / "events.jsonl")  # gt's own events, copied at the end
        self.stray_keys = folder / "stray-keys"  # whatever was typed into the person's own windows
