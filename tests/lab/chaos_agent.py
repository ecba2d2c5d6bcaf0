"""An agent for the chaos test. It writes what happens to it in a ledger outside the town."""

import fcntl
import os
import random
import signal
import subprocess
import sys
import time
from pathlib import Path

NAME = os.environ["GT_ROLE"]
LEDGER = Path(os.environ["HOME"]) / "ledger"
HANDOFFS = 2


def note(page: str, line: str) -> None:
    with (LEDGER / page).open("a") as file:
        file.write(line + "\n")


def gt(*args: str) -> bool:
    """What it prints goes straight to the ledger, and a request to stop waits until it has."""
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM])
    try:
        with (LEDGER / f"{NAME}.said").open("a") as said:
            ran = subprocess.run(["gt", *args], stdout=said, stderr=subprocess.DEVNULL, check=False)
        return ran.returncode == 0
    except OSError:
        return False
    finally:
        signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGTERM])


def relay() -> None:
    has_handed_off = False
    while True:
        gt("mail", "check", "--inject")
        time.sleep(random.uniform(0.3, 1.2))
        saved = (LEDGER / f"{NAME}.said").read_text().count("Saved the handoff")
        if saved < HANDOFFS and not has_handed_off:
            has_handed_off = gt("handoff", "-s", f"baton {time.monotonic_ns()}")


# Its parent is the tmux server, whose death takes it along. Without tmux it has no terminal.
SERVER = os.getppid() if os.isatty(0) else 0

# A lock of this kind is not inherited, and ends with its process.
lock = os.open(LEDGER / f"{NAME}.lock", os.O_WRONLY | os.O_CREAT)
try:
    fcntl.lockf(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
except OSError:
    note("twice", f"{NAME}, as pid {os.getpid()}")

# Like a server that an agent leaves behind.
subprocess.Popen(["sleep", "86401"], start_new_session=True)
note("runs", f"{NAME} {os.getpid()} {SERVER}")
if sys.argv[1:] == ["relay"]:
    relay()
while True:
    if not os.read(0, 4096):
        time.sleep(1)
