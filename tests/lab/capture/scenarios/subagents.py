"""Subagents at work, and the views whose input box writes to one."""

from .. import steps, wording
from ..runtimes import Setup
from ..stage import Stage
from ..waiting import CaptureError, until
from .registry import scenario

THINKING: steps.Step = {"think": 600}


def _delegate(stage: Stage, work: steps.Step, then: steps.Step, count: int = 1) -> None:
    """Starts subagents that do `work`, after which the main conversation does `then`."""
    tasks = [f"{steps.SUBTASK} {task}" for task in wording.sentences(stage.rng, count)]
    stage.stub.play({task: [work] for task in tasks})
    stage.play("Share out the work", [*stage.cli.subagents(tasks), then], reaches=1)
    until("a subagent's request", stage.stub.subagent_turns)
    stage.pane.settle()


def _confirm_aside(stage: Stage) -> None:
    """Sends a message, and fails unless a subagent receives it."""
    before = len(stage.stub.subagent_turns())
    stage.command("One more thing")
    until("the message to reach the subagent", lambda: len(stage.stub.subagent_turns()) > before)


@scenario(setup=Setup(permissions="edits"))
def subagents_at_work(stage: Stage) -> None:
    _delegate(stage, THINKING, steps.HANG, stage.rng.randint(1, 3))
    stage.shoot("working", "subagents", "subagents think while the main turn is open", sizes=3)


@scenario("claude", setup=Setup(permissions="edits"))
def waiting_for_subagents(stage: Stage) -> None:
    _delegate(stage, THINKING, {"say": "The helpers are on it."}, stage.rng.randint(1, 3))

    def turn_is_over() -> bool:
        return stage.stub.turns()[-1].mode == "say"

    stage.shoot("idle", "subagents-in-background", "the turn is over; subagents think", evidence=turn_is_over)
    stage.write(stage.rng.choice(wording.REQUESTS))
    stage.shoot("draft", "subagents-in-background", "typed while subagents think", evidence=turn_is_over)


@scenario("claude", setup=Setup(permissions="edits", few_retries=True))
def failure_beside_subagent(stage: Stage) -> None:
    _delegate(stage, THINKING, {"error": "429"})
    stage.shoot("rate_limited", "beside-subagent", "stub 429 in the main turn while a subagent thinks")


@scenario("claude", setup=Setup(permissions="ask"))
def subagent_approval(stage: Stage) -> None:
    _delegate(stage, steps.call("Bash", command="touch lint.ok"), {"say": "A helper is on it."})

    def is_asking() -> bool:
        return stage.cli.activity(stage.pane) == "asking"

    stage.shoot("approval", "from-subagent", "a subagent calls the shell tool", evidence=is_asking)


@scenario("claude", setup=Setup(permissions="edits"))
def subagent_view(stage: Stage) -> None:
    _delegate(stage, {"wait": 9, "say": "The schema is ready."}, {"say": "A helper is on it."})
    stage.press("Down", "Down", "Enter")
    stage.shoot("dialog", "subagent-row", "Enter on a subagent's row", evidence=lambda: True)
    stage.press("Escape")
    stage.wait_for("resting")
    stage.shoot("dialog", "subagent-view", "the box writes to a subagent", evidence=lambda: True, sizes=3)
    stage.write(stage.rng.choice(wording.REQUESTS))
    stage.shoot("dialog", "subagent-view-typed", "typed to a subagent", evidence=lambda: True)
    _confirm_aside(stage)


@scenario("codex", setup=Setup(permissions="edits"))
def subagent_thread(stage: Stage) -> None:
    _delegate(stage, {"say": "The schema is ready."}, {"say": "A helper is on it."})
    stage.finish_turn()
    stage.command("/subagents")
    stage.shoot("dialog", "subagents-menu", "/subagents")
    stage.press("Down", "Enter")
    stage.shoot("dialog", "subagent-view", "a subagent's thread is in view", sizes=3)
    if len(stage.stub.subagent_turns()) != 1:
        raise CaptureError("the subagent did not finish")
