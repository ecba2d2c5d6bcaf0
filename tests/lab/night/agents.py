"""Sets up one agent CLI as a user has it, with its own home, settings and model."""

import json
import shutil
import subprocess
from dataclasses import dataclass
from pathlib import Path
from random import Random

from capture.look import COLOURS, VARIABLES, Look
from capture.runtimes import RUNTIMES, Runtime, Setup

from . import settings, tools
from .model import Model
from .town import Town

VIM_SHARE = 0.35
STILL_SHARE = 0.25  # the share of agents without animations
WORKER = "worker"


@dataclass
class Agent:
    """One CLI. `keys` are the lines of its table in town.toml."""

    name: str
    cli: Runtime
    keys: str

    @property
    def is_worker(self) -> bool:
        return self.name == WORKER

    def configure(self, town: Town, more: str = "") -> None:
        """Writes the agent's table to town.toml. `more` has further lines for it."""
        table = "rigs.shop.worker" if self.is_worker else f"agents.{self.name}"
        town.configure(table, f"[{table}]\n{self.keys}{more}")

    @property
    def has_tools(self) -> bool:
        return not self.cli.chat_model


def set_up(town: Town, model: Model, runtime: str, clis: Path, rng: Random) -> Agent:
    """Creates a home for the CLI, with settings that the seed chooses."""
    kind, name = RUNTIMES[runtime], model.agent
    home = town.home / "homes" / (f"{name}-{runtime}" if name == WORKER else name)
    work = home / "shop"
    (work / "src").mkdir(parents=True)
    for file in ("README.md", "src/checkout.py"):
        (work / file).write_text("# Shop\n")
    subprocess.run(["git", "init", "-q", "-b", "main"], cwd=work, check=True)
    look = Look(
        theme=rng.choice(kind.themes),
        colours=rng.choice(COLOURS),
        display=rng.choice([it for it in kind.displays if it != "no-daemon"]),  # gt passes that flag itself
        vim=rng.random() < VIM_SHARE and kind.has_vim,
        status_line=rng.choice(["usual", *kind.status_lines]),
        permissions="edits" if runtime == "pi" else "ask",  # pi asks nothing, unless an extension does
        history="none",
        animations=rng.random() >= STILL_SHARE,
    )
    cli = kind(home, work, model.url, look, Setup(few_retries=True, routing=False))
    env = {"HOME": str(home), "LANG": "C.UTF-8", "SHELL": town.program("bash")} | cli.configure()
    keys: dict[str, object] = {
        "runtime": runtime,
        "args": cli.arguments() + tools.allow_commands(cli),
        "path": f"{_make_bin(town, name, home / 'bin', clis / runtime)}:{clis}:/usr/local/bin:/usr/bin:/bin",
        "stall_after": f"{settings.STALL_SECONDS}s",
    }
    lines = [f"{key} = {json.dumps(value)}" for key, value in keys.items()]
    lines += [f"env.{key} = {json.dumps(value)}" for key, value in (env | VARIABLES[look.colours]).items()]
    if name != WORKER:
        lines += [f"dir = '{work}'"]
    town.records.ledger.add(agent=name, what="set up", runtime=runtime, look=str(look))
    return Agent(name, cli, "\n".join(lines) + "\n")


def _make_bin(town: Town, name: str, folder: Path, program: Path) -> Path:
    """Makes the folder that comes first on the agent's PATH. It has `job`, and a wrapper that logs the CLI's starts."""
    entry = f'{{"time": %s, "agent": "{name}", "pid": %s}}\\n'
    log = f"""printf '{entry}' "$EPOCHREALTIME" $$ >> {town.records.starts.path}"""
    town.script(folder / program.name, f'[ "$1" = --version ] || {log}\nexec {program} "$@"')
    shutil.copy(Path(__file__).with_name("job.sh"), folder / "job")
    return folder
