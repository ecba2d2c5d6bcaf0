"""Turns in progress, and interrupted ones."""

from .. import wording
from ..runtimes import Setup
from ..stage import Stage
from .registry import scenario


@scenario()
def waiting_for_model(stage: Stage) -> None:
    stage.chat(wording.ending_in(stage.rng, stage.quote("approval")))
    limit = stage.quote("limit")
    stage.send("hang", message=f"Yesterday I got this:\n{limit}")
    stage.shoot("working", "hang-under-quotes", "stub hang; a question and a limit are quoted above")
    stage.paste(" ".join(wording.sentences(stage.rng, 4)))
    stage.shoot("working", "hang-typed-text", "stub hang; text typed but not sent", smallest=True)
    stage.press("Enter")
    stage.shoot("working", "hang-queued", "stub hang; a second message queued")


@scenario(setup=Setup(permissions="edits"))
def streaming(stage: Stage) -> None:
    stage.chat()
    stage.send("slow", "\n\n".join(wording.sentences(stage.rng, 60)))
    stage.pane.settle(polls=25)  # lets a few lines arrive
    stage.shoot("working", "streaming", "stub slow")
    stage.interrupt()
    stage.shoot("idle", "interrupted-stream", "Escape during a slow stream")


@scenario()
def stalled(stage: Stage) -> None:
    box = wording.ending_in(stage.rng, stage.quote("empty-box"))
    stage.send("stall", "\n\n".join([*wording.sentences(stage.rng, 35), box, ""]))
    stage.shoot("working", "stall-quotes-box", "stub stall; a long reply ends in a quoted empty box")
    stage.write(stage.rng.choice(wording.REQUESTS))
    stage.shoot("working", "stall-typed-text", "stub stall; text typed but not sent")
