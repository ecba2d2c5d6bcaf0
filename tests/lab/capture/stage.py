"""The object through which a scenario drives a CLI and captures its screens."""

import shlex
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from random import Random

from . import processes, wording
from .corpus import Row, Screen, State
from .pane import Pane, Size
from .runtimes import Activity, Runtime
from .stub import Stub
from .waiting import CaptureError, until

SMALLEST = Size(50, 20)
LARGEST = Size(220, 60)
TRUST_SECONDS = 12
FAILURE_MODES: dict[State, tuple[str, ...]] = {
    "rate_limited": ("429", "quota"),
    "api_error": ("500", "529"),
    "auth_error": ("401",),
    "context_full": ("toolong",),
}


def pick_size(rng: Random) -> Size:
    """Picks a random pane size. It favours small panes, where lines wrap and scroll away."""
    widest, tallest = rng.choice([SMALLEST, (79, 27), (79, 27), (140, 45), LARGEST, LARGEST])
    if rng.random() < 0.04:
        return LARGEST
    return Size(rng.randint(SMALLEST.width, widest), rng.randint(SMALLEST.height, tallest))


@dataclass
class Stage:
    """A running CLI, the model stub behind it, and the screens captured so far."""

    cli: Runtime
    version: str
    pane: Pane
    stub: Stub
    rng: Random
    screens: list[Screen] = field(default_factory=list)
    _turns_when_typed: int = 0

    def start(self) -> None:
        self.pane.write(shlex.join([self.cli.name, *self.cli.arguments()]))
        self.pane.press("Enter")
        until("the CLI to start", lambda: not self.pane.at_shell())
        if self.cli.setup.trusted:
            self.wait_for("resting")
        else:
            # Nothing is reported before the folder is trusted, and Codex draws its box before it asks.
            time.sleep(TRUST_SECONDS)
            until("the CLI to draw", lambda: len(self.pane.text().split()) > 20)
        self.pane.settle(polls=12)

    def wait_for(self, activity: Activity) -> None:
        until(f"the CLI to be {activity}", lambda: self.cli.activity(self.pane) == activity)

    def _input(self, action: Callable[[], None]) -> None:
        self._turns_when_typed = len(self.stub.turns())
        action()
        self.pane.settle(polls=3)

    def press(self, *keys: str) -> None:
        for key in keys:
            self._input(partial(self.pane.press, key))

    def write(self, text: str) -> None:
        self._input(partial(self.pane.write, text))

    def paste(self, text: str) -> None:
        self._input(partial(self.pane.paste, text))

    def clear(self) -> None:
        """Empties the input box. If the box is already empty, the same key starts to quit the CLI."""
        self.press("C-c")

    def command(self, line: str) -> None:
        self.write(line)
        self.press("Enter")

    def send(self, mode: str, arg: str = "", message: str = "", tokens: int = 100) -> None:
        """Sends a message, and returns once the stub has handled it in `mode`."""
        self.stub.order(mode, arg, tokens)
        self.paste(message or self.rng.choice(wording.REQUESTS))
        sent = len(self.stub.turns())
        self.pane.press("Enter")
        until(f"the stub to answer {mode}", lambda: any(t.mode == mode for t in self.stub.turns()[sent:]))

    def finish_turn(self) -> None:
        self.pane.settle(polls=2)  # the report of being busy can lag behind the request
        self.wait_for("resting")

    def chat(self, reply: str = "", message: str = "", tokens: int = 100) -> None:
        """Plays one whole turn, in which the model answers with `reply`."""
        self.send("say", reply or self.rng.choice(wording.REPLIES), message, tokens)
        self.finish_turn()

    def propose(self, command: str) -> None:
        """Makes the model ask to run a command that needs approval."""
        self.send("ask", command)
        self.wait_for("asking")
        self.pane.settle()

    def interrupt(self) -> None:
        self.press("Escape")
        self.wait_for("resting")

    def kill(self) -> None:
        processes.kill(processes.descendants(self.pane.shell))
        until("the shell", self.pane.at_shell)

    def resize(self, size: Size) -> None:
        if size != self.pane.size:
            self.pane.resize(size)
            self.pane.settle(polls=8)

    def shoot(self, state: State, name: str, how: str, *, smallest: bool = False, sizes: int = 2) -> None:
        """Captures the pane as it is, then at other sizes; `smallest` makes 50x20 one of them."""
        plan = [self.pane.size]
        if smallest and SMALLEST not in plan:
            plan.append(SMALLEST)
        while len(plan) < sizes:
            if (size := pick_size(self.rng)) not in plan:
                plan.append(size)
        self.pane.settle()
        for size in plan:
            self.resize(size)
            until(f"signs of {state} in {name}", lambda: self._confirms(state), seconds=5)
            title, cursor, ansi = self.pane.snapshot()
            if not self._confirms(state):
                raise CaptureError(f"{name} stopped being {state} during the capture")
            note = how if self.cli.look == "plain" else f"{self.cli.look}; {how}"
            note += "" if size == plan[0] else " (after a resize)"
            file = f"{self.cli.name}/{state}--{name}-{size}.ansi"
            row = Row(file, self.cli.name, self.version, state, str(size), title, cursor, note)
            self.screens.append(Screen(row, ansi))

    def _confirms(self, state: State) -> bool:
        """Returns whether the evidence other than the screen's text agrees with `state`."""
        if self.pane.at_shell():
            return state == "exited"
        activity, turns = self.cli.activity(self.pane), self.stub.turns()
        last = turns[-1].mode if turns else None
        match state:
            case "exited":
                return False
            case "idle":
                return activity == "resting"
            case "draft":
                return activity == "resting" and len(turns) == self._turns_when_typed
            case "dialog":
                return activity != "busy" and len(turns) == self._turns_when_typed
            case "working":
                return activity == "busy" and last in ("hang", "slow", "stall", "ask")
            case "approval":
                return activity == "asking" and last == "ask"
            case "api_error" if not self.stub.running:
                return True
            case "rate_limited" | "api_error" | "auth_error" | "context_full":
                return last in FAILURE_MODES[state]
