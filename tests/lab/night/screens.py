"""Keeps a record of the agents' screens, for whoever looks into a finding."""

import time
from contextlib import suppress

from capture.waiting import CaptureError

from .records import Log
from .town import Town

SECONDS_BETWEEN = 3


def keep_recording(town: Town) -> None:
    """Logs each agent's screen whenever it has changed. It never returns."""
    log, last = Log(town.records.folder / "screens.jsonl"), dict[str, str]()
    while True:
        time.sleep(SECONDS_BETWEEN)
        with suppress(CaptureError):  # a fault has hit tmux, or a session has just closed
            for session in town.tmux("list-sessions", "-F", "#{session_name}", patience=0).split():
                target = ["-p", "-t", f"={session}:^"]
                header = ["display-message", *target, "#{cursor_x},#{cursor_y} #{pane_title}"]
                screen = town.tmux(*header, ";", "capture-pane", "-e", *target, patience=0)
                if session.startswith("gt-") and screen != last.get(session):
                    log.add(session=session, screen=screen)
                last[session] = screen
