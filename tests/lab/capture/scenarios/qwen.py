"""Screens that only Qwen Code has, and its forms of the scenarios that name their CLIs."""

import time

from .. import steps, wording
from ..runtimes import Setup
from ..runtimes.qwen import Qwen
from ..stage import Stage
from ..waiting import until
from . import drafts, questions
from .registry import scenario

QUIET_SECONDS = 4


def _refuse(stage: Stage, message: str, status: int, text: str) -> None:
    """Fails every request of a turn, and returns once Qwen has stopped sending them."""
    stage.play(message, [{"status": status, "message": text, "headers": {"retry-after": "0.1"}}])
    sent = 0
    while sent != (sent := len(stage.stub.turns())):
        time.sleep(QUIET_SECONDS)
        stage.pane.settle()


def _press_escape_twice(stage: Stage) -> bool:
    """Returns whether the keys opened a list. They count only if they come soon after each other."""
    for _ in range(2):
        stage.pane.press("Escape")
        time.sleep(0.2)
    stage.pane.settle(polls=12)
    return "to navigate" in stage.pane.text()


def _delegate(stage: Stage, work: steps.Step) -> None:
    """Starts a subagent in the background, and lets the main turn end."""
    assert isinstance(stage.cli, Qwen)
    task = f"{steps.SUBTASK} Survey the cart"
    stage.stub.play({task: [work]})
    stage.play("Share out the work", [*stage.cli.subagents([task], background=True), {"say": "It is on it."}])
    until("a subagent's request", stage.stub.subagent_turns)
    stage.finish_turn()


@scenario("qwen", setup=Setup(vim=False))
def qwen_shell_mode(stage: Stage) -> None:
    drafts.shell_mode(stage)


@scenario("qwen", setup=Setup(permissions="edits"))
def qwen_streaming(stage: Stage) -> None:
    stage.chat()
    stage.send("slow", "\n\n".join(wording.sentences(stage.rng, 60)))
    stage.pane.settle(polls=25)  # lets a few lines arrive
    stage.shoot("working", "streaming", "stub slow")
    stage.interrupt()
    stage.write(" again")
    stage.shoot("draft", "interrupted-stream", "Escape during a slow stream, then text")
    stage.clear()
    stage.shoot("idle", "interrupted-stream", "Escape during a slow stream, then the box is emptied")


@scenario("qwen", setup=Setup(permissions="ask"))
def qwen_edit(stage: Stage) -> None:
    questions.edit(stage)


@scenario("qwen", setup=Setup(permissions="plan"))
def qwen_plan(stage: Stage) -> None:
    questions.plan(stage)


@scenario("qwen", setup=Setup(few_retries=True))
def qwen_limits(stage: Stage) -> None:
    _refuse(stage, "Sum up the cart", 402, "Insufficient balance")
    stage.shoot("rate_limited", "402", "stub 402", evidence=stage.has_given_up)
    _refuse(stage, "Sum up the checkout", 429, "Too many requests")
    stage.shoot(
        "rate_limited", "429-final", "stub 429, retries used up", smallest=True, evidence=stage.has_given_up
    )
    _refuse(stage, "Sum up the catalog", 503, "Overloaded")
    stage.shoot("api_error", "final-after-limit", "stub 503, retries used up", evidence=stage.has_given_up)


@scenario("qwen")
def qwen_countdowns(stage: Stage) -> None:
    """After several quick attempts, Qwen waits a minute and shows that it does."""

    def is_waiting() -> bool:
        return stage.cli.activity(stage.pane) == "busy" and stage.stub.turns()[-1].mode == "status"

    _refuse(stage, "Sum up the checkout", 429, "Too many requests")
    stage.shoot("rate_limited", "429-countdown", "stub 429, retrying", smallest=True, evidence=is_waiting)
    stage.interrupt()
    stage.clear()  # the message has come back into the box
    _refuse(stage, "Sum up the catalog", 503, "Overloaded")
    stage.shoot("api_error", "503-countdown", "stub 503, retrying", evidence=is_waiting)


@scenario("qwen", setup=Setup(permissions="edits", history="none", vim=False))
def qwen_background_agents(stage: Stage) -> None:
    _delegate(stage, {"think": 600})
    how = "the turn is over; a subagent thinks"
    stage.shoot("working", "subagents-in-background", how, evidence=lambda: bool(stage.stub.subagent_turns()))
    stage.press("Down", "Down")
    stage.shoot("dialog", "subagent-row", "Down gives the list of subagents the keyboard", smallest=True)
    stage.press("Enter")
    stage.shoot("dialog", "subagent-view", "Enter on a subagent's row")


@scenario("qwen", setup=Setup(permissions="ask", history="none"))
def qwen_subagent_approval(stage: Stage) -> None:
    task = f"{steps.SUBTASK} Run the linter"
    stage.stub.play({task: [stage.cli.approval("touch lint.ok"), steps.HANG]})
    stage.play("Share out the work", stage.cli.subagents([task]))
    until("a subagent's request", stage.stub.subagent_turns)
    stage.pane.settle(polls=12)

    def has_not_run() -> bool:
        return not (stage.cli.work / "lint.ok").exists()

    stage.shoot("approval", "from-subagent", "a subagent calls the shell tool", evidence=has_not_run, sizes=3)
    stage.press("Enter")
    until("the approved command", lambda: not has_not_run())


@scenario("qwen", setup=Setup(vim=False))
def qwen_overlays(stage: Stage) -> None:
    stage.chat()
    before = len(stage.stub.requests())
    stage.command(f"/btw {stage.rng.choice(wording.REQUESTS)}")
    until("the side question", lambda: len(stage.stub.requests()) > before)
    stage.shoot("dialog", "side-chat", "/btw and a question", evidence=lambda: True, sizes=3)
    stage.press("Escape")
    stage.chat()
    stage.command(stage.rng.choice(["/context", "/status", "/tools"]))
    stage.shoot("idle", "report", "a command has printed a report")
    until("the list of earlier turns", lambda: _press_escape_twice(stage))
    stage.shoot("dialog", "rewind-menu", "Escape twice")


@scenario("qwen", setup=Setup(permissions="edits", suggestions=True))
def qwen_suggestion(stage: Stage) -> None:
    stage.chat()
    stage.chat()
    stage.chat(stage.rng.choice(["commit this", "run the linter", "update the tests"]))
    stage.pane.settle(polls=20)
    stage.shoot("idle", "ghost-suggestion", "follow-up suggestions switched on, as by default")
