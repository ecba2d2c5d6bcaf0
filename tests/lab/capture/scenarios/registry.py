"""The list of scenarios, filled by the `scenario` decorator."""

from collections.abc import Callable
from typing import NamedTuple

from ..runtimes import RUNTIMES, Setup
from ..stage import Stage

Play = Callable[[Stage], None]


class Scenario(NamedTuple):
    """A function that drives a CLI into some states, with the runtimes and the setup that it needs."""

    play: Play
    runtimes: tuple[str, ...]
    setup: Setup
    prompt: str


SCENARIOS: dict[str, Scenario] = {}


def scenario(*runtimes: str, setup: Setup | None = None, prompt: str = "") -> Callable[[Play], Play]:
    """Registers a scenario for the named runtimes, or for all that do not skip it.

    `prompt` fixes the shell's prompt.
    """

    def register(play: Play) -> Play:
        name = play.__name__.replace("_", "-")
        able = tuple(it for it, kind in RUNTIMES.items() if name not in kind.skipped)
        SCENARIOS[name] = Scenario(play, runtimes or able, setup or Setup(), prompt)
        return play

    return register
