#!/usr/bin/env python3
"""Stands in for `systemctl --user` and `launchctl`, for the one service that is installed under HOME.

It runs the file's command in the file's environment, and starts it again whenever it ends. Each call is
noted in ~/manager/calls. While ~/manager/unreachable exists, every call fails.
"""

import fcntl
import os
import plistlib
import shlex
import signal
import subprocess
import sys
import time
from pathlib import Path

STATE = Path.home() / "manager"
ENABLED = STATE / "enabled"


def read_unit(path: Path) -> tuple[list[str], dict[str, str]]:
    pairs = [line.split("=", 1) for line in path.read_text().splitlines() if "=" in line]
    words = next(shlex.split(value) for key, value in pairs if key == "ExecStart")
    given = [shlex.split(value)[0] for key, value in pairs if key == "Environment"]
    secrets = Path(next(value for key, value in pairs if key == "EnvironmentFile").lstrip("-"))
    given += secrets.read_text().splitlines() if secrets.exists() else []
    return words, dict(pair.split("=", 1) for pair in given)


def read_service() -> tuple[list[str], dict[str, str]]:
    for unit in Path.home().glob(".config/systemd/user/*.service"):
        return read_unit(unit)
    agent = plistlib.loads(next(Path.home().glob("Library/LaunchAgents/*.plist")).read_bytes())
    return agent["ProgramArguments"], agent["EnvironmentVariables"]


def supervise() -> None:
    lock = (STATE / "lock").open("w")
    fcntl.flock(lock, fcntl.LOCK_EX)
    (STATE / "pid").write_text(str(os.getpid()))
    words, variables = read_service()
    variables["GT_TEST_HOME"] = os.environ["GT_TEST_HOME"]
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())
    while True:
        child = subprocess.Popen(words, env=variables, cwd="/")
        try:
            (STATE / "main-pid").write_text(str(child.pid))
            child.wait()
        finally:
            child.terminate()
            child.wait()
        time.sleep(0.2)


def is_active() -> bool:
    with (STATE / "lock").open("w") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except BlockingIOError:
            return True
    return False


def start() -> None:
    if is_active():
        return
    (STATE / "main-pid").unlink(missing_ok=True)
    log = (STATE / "log").open("a")
    command = [sys.executable, __file__, "supervise"]
    subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=log, stderr=log, start_new_session=True)
    while not (STATE / "main-pid").exists():
        time.sleep(0.01)


def stop() -> None:
    if is_active():
        os.kill(int((STATE / "pid").read_text()), signal.SIGTERM)
    while is_active():
        time.sleep(0.01)


def answer(holds: bool, yes: str, no: str) -> None:
    print(yes if holds else no)
    sys.exit(0 if holds else 3)


def main(words: list[str]) -> None:
    STATE.mkdir(exist_ok=True)
    if words == ["supervise"]:
        supervise()
    with (STATE / "calls").open("a") as calls:
        print(*words, file=calls)
    if (STATE / "unreachable").exists():
        sys.exit("Failed to connect to bus")
    verb = words[1] if words[0] == "--user" else words[0]
    if verb == "bootstrap" and is_active():
        sys.exit("Bootstrap failed: 5: Input/output error")
    elif verb in ("start", "bootstrap", "kickstart"):
        start()
    elif verb in ("stop", "bootout"):
        stop()
    elif verb == "enable":
        ENABLED.touch()
    elif verb == "disable":
        ENABLED.unlink(missing_ok=True)
    elif verb == "is-enabled":
        answer(ENABLED.exists(), "enabled", "disabled")
    elif verb == "is-active":
        answer(is_active(), "active", "inactive")
    elif verb in ("print", "kill"):
        answer(is_active(), "", "Could not find service")
    elif verb not in ("daemon-reload", "print-disabled"):
        sys.exit(f"Unknown command verb {verb}")


if __name__ == "__main__":
    main(sys.argv[1:])
