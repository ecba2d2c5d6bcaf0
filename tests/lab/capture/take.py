"""Plays one scenario on one CLI, in a throw-away home, and leaves nothing behind."""

import re
import shutil
import subprocess
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path
from random import Random
from typing import NamedTuple

from . import processes, wording
from .corpus import Screen
from .look import COLOURS, PERMISSIONS, VARIABLES, Look
from .pane import Pane
from .runtimes import RUNTIMES
from .scenarios import SCENARIOS
from .stage import Stage, pick_size
from .stub import Stub
from .waiting import CaptureError

SCRATCH = "/var/tmp"  # Codex warns of a home under /tmp
VIM_SHARE = 0.25
STILL_SHARE = 0.25  # the share of takes without animations
PROJECT_FILES = {
    "README.md": "# Demo\n",
    "src/cart.py": "TAX = 0.19\n\n\ndef total(prices):\n    return sum(prices) * (1 + TAX)\n",
    "src/checkout.py": "from cart import total\n",
    "src/catalog.py": "ITEMS = []\n",
}


class Take(NamedTuple):
    """One scenario on one CLI, with the seed for its random choices."""

    runtime: str
    scenario: str
    bin: Path
    seed: int


def play(take: Take) -> list[Screen] | str:
    """Plays a take, and returns its screens or the reason why there are none.

    Call this only in a worker process, because it ends all the caller's descendants.
    """
    processes.adopt_orphans()
    with tempfile.TemporaryDirectory(prefix="demo", dir=SCRATCH) as root:
        stage = None
        try:
            stage = _build_stage(take, Path(root))
            stage.start()
            stage.make_history()
            SCENARIOS[take.scenario].play(stage)
            _refuse_real_paths(take, stage.screens)
        except CaptureError as error:
            with suppress(CaptureError):  # tmux itself may be what failed
                if stage:
                    return f"{error} ({stage.cli.look})\n{stage.pane.text().rstrip()}"
            return str(error)
        finally:
            processes.end_descendants()
        return stage.screens


def _build_stage(take: Take, root: Path) -> Stage:
    # Each take has its own seed, so that replaying one scenario gives the same sizes and wording.
    rng = Random(f"{take.seed} {take.runtime} {take.scenario}")
    scenario, kind = SCENARIOS[take.scenario], RUNTIMES[take.runtime]
    home = root / "home"
    work = home / rng.choice(wording.PROJECTS)
    look = _pick_look(take, rng)
    (root / "tmp").mkdir()
    env = {
        "PATH": f"{_link_programs(take, root / 'bin')}:/usr/local/bin:/usr/bin:/bin",
        "HOME": str(home),
        "TMPDIR": str(root / "tmp"),
        "LANG": "C.UTF-8",
        "TERM": "tmux-256color",
        "PS1": scenario.prompt or rng.choice(wording.SHELL_PROMPTS),
    }
    _make_project(work, env)
    stub = Stub(root / "requests.jsonl", kind.chat_model)
    cli = kind(home, work, stub.url, look, scenario.setup)
    env |= cli.configure() | VARIABLES[look.colours]
    pane = Pane(root / "tmux", work, env, pick_size(rng))
    return Stage(cli, _version(take.bin / take.runtime), pane, stub, rng)


def _pick_look(take: Take, rng: Random) -> Look:
    """Chooses each setting that the scenario leaves open."""
    setup, kind = SCENARIOS[take.scenario].setup, RUNTIMES[take.runtime]
    # Aider's own scenarios count last, so that they do not shift the themes of the other CLIs' saved screens.
    order = sorted(SCENARIOS, key=lambda name: SCENARIOS[name].runtimes == ("aider",))
    turn = take.seed + order.index(take.scenario)  # in rotation, so that every theme is met
    return Look(
        theme=kind.themes[turn % len(kind.themes)],
        colours=rng.choice(COLOURS),
        display=rng.choice(kind.displays),
        vim=rng.random() < VIM_SHARE and kind.has_vim if setup.vim is None else setup.vim,
        status_line=rng.choice(["usual", *kind.status_lines]),
        permissions=setup.permissions or rng.choice(PERMISSIONS),
        history=setup.history or rng.choice(kind.histories),
        animations=rng.random() >= STILL_SHARE,
    )


def _link_programs(take: Take, folder: Path) -> Path:
    """Links what is needed into one folder, so that the caller's PATH stays out of the pane."""
    folder.mkdir()
    (folder / take.runtime).symlink_to(take.bin / take.runtime)
    for name in ("node", "tmux", "git"):
        if found := _find(name, take.bin):
            (folder / name).symlink_to(found)
    return folder


def _find(program: str, clis: Path) -> str | None:
    """Finds a program, first among the CLIs, which may come with a newer Node.js."""
    return shutil.which(program, path=clis) or shutil.which(program)


def _make_project(work: Path, env: dict[str, str]) -> None:
    for name, content in PROJECT_FILES.items():
        (work / name).parent.mkdir(parents=True, exist_ok=True)
        (work / name).write_text(content, encoding="utf-8")
    subprocess.run(["git", "init", "-q", "-b", "main"], cwd=work, env=env, check=True)


@cache
def _version(program: Path) -> str:
    with tempfile.TemporaryDirectory(prefix="demo", dir=SCRATCH) as home:
        env = {
            "HOME": home,
            "PATH": f"{Path(_find('node', program.parent) or '/bin/node').parent}:/usr/bin:/bin",
        }
        done = subprocess.run(
            [program, "--version"], cwd=home, env=env, capture_output=True, text=True, check=False
        )
    if found := re.search(r"\d+\.\d+\.\d+(-\S+)?", done.stdout + done.stderr):
        return found[0]
    raise CaptureError(f"{program.name} --version failed: {done.stderr.strip()}")


def _refuse_real_paths(take: Take, screens: list[Screen]) -> None:
    """Fails if a screen shows the folder in which the CLI is installed, as a stack trace would."""
    for row, ansi in screens:
        if "node_modules" in ansi or str(take.bin) in ansi:
            raise CaptureError(f"{row.file} shows where the CLI is installed")
