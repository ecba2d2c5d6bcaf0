"""How each supervisor is told to keep the yard's workers alive."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from .town import Town, plain_workers
from .yard import Words, Yard


@dataclass
class Commands:
    """The commands that run a supervisor and ask for its status."""

    run: Words
    status: Words | None = None
    # The interval of the supervisor's least frequent routine work, in seconds.
    period: int = 30


Supervisor = Callable[[Yard, int], Commands]


def runit(peers: Path, yard: Yard, count: int) -> Commands:
    for n in range(count):
        yard.script(f"sv/w{n}/run", "").write_text(f"#!/bin/sh\nexec {yard.worker} {n}\n")
    yard.env["PATH"] = f"{peers}/root/usr/bin:{yard.env['PATH']}"
    return Commands([peers / "root/usr/bin/runsvdir", yard.path / "sv"])


def pm2(peers: Path, yard: Yard, count: int) -> Commands:
    app = {"script": str(yard.worker), "interpreter": "none"}
    apps = [{"name": f"w{n}", "args": str(n), **app} for n in range(count)]
    (yard.path / "apps.json").write_text(json.dumps({"apps": apps}))
    yard.env |= {"PM2_DISCRETE_MODE": "true", "PM2_DISABLE_VERSION_CHECK": "true"}
    return Commands([peers / "pm2/node_modules/.bin/pm2-runtime", "start", yard.path / "apps.json"])


def supervisord(peers: Path, yard: Yard, count: int) -> Commands:
    here, config = yard.path, yard.path / "config"
    config.write_text(
        f"[supervisord]\nnodaemon=true\nlogfile={here}/log\npidfile={here}/pid\nchildlogdir={here}\n"
        f"minfds=4096\n[unix_http_server]\nfile={here}/socket\n[supervisorctl]\nserverurl=unix://{here}/socket\n"
        "[rpcinterface:supervisor]\n"
        "supervisor.rpcinterface_factory=supervisor.rpcinterface:make_main_rpcinterface\n"
        + "".join(f"[program:w{n}]\ncommand={yard.worker} {n}\nautorestart=true\n" for n in range(count))
    )
    programs = peers / "python/bin"
    return Commands(
        [programs / "supervisord", "-c", config], [programs / "supervisorctl", "-c", config, "status"]
    )


def monit(peers: Path, yard: Yard, count: int) -> Commands:
    here, config = yard.path, yard.path / "config"
    start = f"/usr/bin/setsid -f {yard.worker}"
    config.write_text(
        f"set daemon 1\nset pidfile {here}/pid\nset idfile {here}/id\nset statefile {here}/state\n"
        + "".join(
            f'check process w{n} with pidfile {here}/pid{n}\n start program = "{start} {n}"\n'
            for n in range(count)
        )
    )
    config.chmod(0o600)
    return Commands([peers / "root/usr/bin/monit", "-I", "-c", config])


def gt(binary: Path, degraded: bool, yard: Yard, count: int) -> Commands:
    town = Town(yard, binary, plain_workers(yard, count), degraded)
    return Commands(town.words("daemon", "run"), town.words("status", "--all"), period=180)


def everyone(peers: Path, binary: Path) -> dict[str, Supervisor]:
    return {
        "runit": partial(runit, peers),
        "gt, degraded": partial(gt, binary, True),
        "pm2": partial(pm2, peers),
        "gt, in tmux": partial(gt, binary, False),
        "supervisord": partial(supervisord, peers),
        "monit": partial(monit, peers),
    }
