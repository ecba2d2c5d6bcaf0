"""An agent for the chaos test. It records what happens to it in the ledger, a folder outside the town."""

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
    """Appends a line to one file of the ledger."""
    with (LEDGER / page).open("a") as file:
        file.write(line + "\n")


def gt(*args: str) -> bool:
    """Runs gt, and returns whether it succeeded.

    Its output goes straight to the ledger. SIGTERM is blocked meanwhile, so that none of it is lost.
    """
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
    """Reads mail in a loop, and hands off once in each run until HANDOFFS handoffs are saved."""
    has_handed_off = False
    while True:
        gt("mail", "check", "--inject")
        time.sleep(random.uniform(0.3, 1.2))
        saved = (LEDGER / f"{NAME}.said").read_text().count("Saved the handoff")
        if saved < HANDOFFS and not has_handed_off:
            has_handed_off = gt("handoff", "-s", f"baton {time.monotonic_ns()}")


# In tmux, the agent's parent is the tmux server, and the agent dies with it. Without tmux, the agent has no
# terminal.
SERVER = os.getppid() if os.isatty(0) else 0

# The lock detects a second copy of this agent. Children do not inherit a lock of this kind, and it ends with
# its process.
lock = os.open(LEDGER / f"{NAME}.lock", os.O_WRONLY | os.O_CREAT)
try:
    fcntl.lockf(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
except OSError:
    note("twice", f"{NAME}, as pid {os.getpid()}")

# This child imitates a server that an agent leaves behind.
subprocess.Popen(["sleep", "86401"], start_new_session=True)
note("runs", f"{NAME} {os.getpid()} {SERVER}")
if sys.argv[1:] == ["relay"]:
    relay()
while True:
    if not os.read(0, 4096):
        time.sleep(1)
