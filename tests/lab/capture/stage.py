"""The object through which a scenario drives a CLI and captures its screens."""

import shlex
import signal
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from random import Random

from . import processes, steps, wording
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
    "api_error": ("400", "500", "529", "status"),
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
    _may_be_in_normal_mode: bool = True

    def start(self) -> None:
        self.pane.write(shlex.join([self.cli.name, *self.cli.arguments()]))
        self.pane.press("Enter")
        self._may_be_in_normal_mode = True
        until("the CLI to start", lambda: not self.pane.at_shell())
        if self.cli.setup.trusted:
            self.wait_for("resting")
        else:
            # Nothing is reported before the folder is trusted, and Codex draws its box before it asks.
            time.sleep(TRUST_SECONDS)
            until("the CLI to draw", lambda: len(self.pane.text().split()) > 20)
        self.pane.settle(polls=12)

    def make_history(self) -> None:
        """Plays the turn that the look's `history` asks for."""
        if self.cli.look.history == "todo-list":
            items = wording.sentences(self.rng, self.rng.choice([2, 3, 5, 12]))
            self.play(
                "Make a list of the tasks",
                [*self.cli.todo_list(steps.with_statuses(items)), {"say": "Listed."}],
            )
        elif self.cli.look.history == "subagent" and self.cli.look.permissions in ("ask", "edits"):
            task = f"{steps.SUBTASK} Survey the cart"
            self.stub.play({task: [{"say": "The cart is small."}]})
            self.play("Have a helper look", [*self.cli.subagents([task]), {"say": "It has."}])
            until("a subagent's request", self.stub.subagent_turns)
            self.pane.settle()
        else:
            return
        self.finish_turn()

    def quote(self, kind: str) -> str:
        """Returns a text that looks like this kind of message from the CLI."""
        return self.rng.choice(self.cli.quotes[kind])

    def wait_for(self, activity: Activity) -> None:
        until(f"the CLI to be {activity}", lambda: self.cli.activity(self.pane) == activity)

    def _input(self, action: Callable[[], None]) -> None:
        self._turns_when_typed = len(self.stub.turns())
        action()
        self.pane.settle(polls=3)

    def press(self, *keys: str) -> None:
        for key in keys:
            self._input(partial(self.pane.press, key))
            self._may_be_in_normal_mode |= key in ("Escape", "Enter", "C-c")

    def resume_typing(self) -> None:
        """Enters vim's INSERT mode. If the CLI is already in it, the two keys cancel each other."""
        if self.cli.look.vim and self._may_be_in_normal_mode:
            self.press("i", "BSpace")
        self._may_be_in_normal_mode = False

    def write(self, text: str) -> None:
        self.resume_typing()
        self._input(partial(self.pane.write, text))

    def paste(self, text: str) -> None:
        self.resume_typing()
        self._input(partial(self.pane.paste, text))

    def clear(self) -> None:
        """Empties the input box. If the box is already empty, the same keys may start to quit the CLI."""
        self.press(*self.cli.clear_keys)

    def command(self, line: str) -> None:
        self.write(line)
        self.press("Enter")

    def send(self, mode: str, arg: str = "", message: str = "", tokens: int = 100) -> None:
        """Sends a message, and returns once the stub has handled it in `mode`."""
        self.stub.order(mode, arg, tokens)
        sent = self._submit(message or self.rng.choice(wording.REQUESTS))
        until(f"the stub to answer {mode}", lambda: any(t.mode == mode for t in self.stub.turns()[sent:]))

    def play(self, message: str, play: list[steps.Step], reaches: int | None = None) -> None:
        """Sends a message with scripted replies, and returns once `reaches` of them, or all, have begun."""
        self.stub.play({message: play})
        sent, last = self._submit(message), (reaches or len(play)) - 1
        until(f"step {last} of the play", lambda: any(turn.step >= last for turn in self.stub.turns()[sent:]))

    def _submit(self, message: str) -> int:
        """Sends a message, and returns how many requests came before it."""
        self.paste(message)
        sent = len(self.stub.turns())
        self.pane.press("Enter")
        self._may_be_in_normal_mode = True
        return sent

    def retry(self, mode: str, attempts: int) -> None:
        """Waits for `attempts` failed requests, since a CLI does not show its first retries."""
        before = len(self.stub.turns())
        self.send(mode)
        until("retries", lambda: len(self.stub.turns()) >= before + attempts, seconds=90)

    def finish_turn(self) -> None:
        self.pane.settle(polls=2)  # the report of being busy can lag behind the request
        self.wait_for("resting")

    def chat(self, reply: str = "", message: str = "", tokens: int = 100) -> None:
        """Plays one whole turn, in which the model answers with `reply`."""
        self.send("say", reply or self.rng.choice(wording.REPLIES), message, tokens)
        self.finish_turn()

    def propose(self, command: str) -> None:
        """Makes the model ask to run a command that needs approval."""
        if self.cli.command_reply:
            self.send("say", self.cli.command_reply.format(value=command))
        else:
            self.send("ask", command)
        self.wait_for("asking")
        self.pane.settle()

    def interrupt(self) -> None:
        self.press(*self.cli.interrupt_keys)
        self.pane.settle()
        if self.cli.look.vim and self.cli.activity(self.pane) != "resting":  # it only left INSERT mode
            self.press("Escape")
        self.wait_for("resting")

    def kill(self, how: signal.Signals = signal.SIGKILL) -> None:
        processes.kill(processes.descendants(self.pane.shell), how)
        until("the shell", self.pane.at_shell)

    def resize(self, size: Size) -> None:
        if size != self.pane.size:
            self.pane.resize(size)
            self.pane.settle(polls=8)

    def shoot(
        self,
        state: State,
        name: str,
        how: str,
        *,
        smallest: bool = False,
        sizes: int = 2,
        evidence: Callable[[], bool] | None = None,
    ) -> None:
        """Captures the pane as it is, then at other sizes; `smallest` makes 50x20 one of them.

        `evidence` replaces the usual check of the state, for a screen that the CLI's report does not describe.
        """
        confirms = evidence or partial(self._confirms, state)
        plan = [self.pane.size]
        if smallest and SMALLEST not in plan:
            plan.append(SMALLEST)
        while len(plan) < sizes:
            if (size := pick_size(self.rng)) not in plan:
                plan.append(size)
        self.pane.settle()
        for size in plan:
            self.resize(size)
            until(f"signs of {state} in {name}", confirms, seconds=5)
            title, cursor, ansi = self.pane.snapshot()
            if not confirms():
                raise CaptureError(f"{name} stopped being {state} during the capture")
            note = f"{self.cli.look}; {how}"
            note += "" if size == plan[0] else " (after a resize)"
            file = f"{self.cli.name}/{state}--{name}-{size}.ansi"
            row = Row(file, self.cli.name, self.version, state, str(size), title, cursor, note)
            self.screens.append(Screen(row, ansi))

    def has_given_up(self) -> bool:
        """Returns whether the CLI is at rest after a scripted HTTP error."""
        return self.cli.activity(self.pane) == "resting" and self.stub.turns()[-1].mode == "status"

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
                return activity == "busy" and last in ("hang", "slow", "stall", "ask", "calls")
            case "approval" if self.cli.command_reply:
                return activity == "asking" and last == "say"
            case "approval":
                return activity == "asking" and last in ("ask", "calls")
            case "api_error" if not self.stub.running:
                return True
            case "rate_limited" | "api_error" | "auth_error" | "context_full":
                return last in FAILURE_MODES[state]
