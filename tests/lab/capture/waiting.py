"""Waits with a timeout, whose error says what never happened."""

import time
from collections.abc import Callable

POLL_SECONDS = 0.1


class CaptureError(Exception):
    """A scenario did not reach the state that it meant to capture."""


def until(what: str, condition: Callable[[], object], seconds: float = 30) -> None:
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            raise CaptureError(f"waited {seconds:.0f} s for {what}")
        time.sleep(POLL_SECONDS)
