"""An idle CLI, mostly under text that suggests another state."""

from .. import wording
from ..runtimes import Setup
from ..stage import Stage
from ..waiting import until
from .registry import scenario


def _reply_quoting(stage: Stage, kind: str) -> None:
    stage.chat(wording.ending_in(stage.rng, stage.quote(kind)))
    stage.shoot("idle", f"reply-quotes-{kind}", f"the reply ends in a quoted {kind}")


@scenario()
def quoted_failures(stage: Stage) -> None:
    _reply_quoting(stage, "error")
    _reply_quoting(stage, "limit")
    error = stage.quote("error")
    limit = stage.quote("limit")
    stage.chat("Noted.", message=f"What does this mean?\n{stage.rng.choice([error, limit])}")
    stage.shoot("idle", "user-quotes-failure", "the user's message quotes a failure")
    stage.chat(stage.quote("bare-error"))
    stage.shoot("idle", "reply-is-error-text", "the whole reply is the text of an error")


@scenario(setup=Setup(permissions="edits"))
def quoted_controls(stage: Stage) -> None:
    for kind in ("approval", "spinner", "box"):
        _reply_quoting(stage, kind)


@scenario(setup=Setup(permissions="auto", history="none"))
def long_reply(stage: Stage) -> None:
    stage.shoot("idle", "fresh-auto-mode", "just started, in a mode that asks nothing")
    steps = "\n".join(f"{n}. {step}" for n, step in enumerate(wording.sentences(stage.rng, 70), 1))
    ending = f"{stage.rng.choice(wording.NON_ASCII)}\n\n---\n\n{wording.RULE}"
    stage.chat(f"## Plan\n\n{steps}\n\n{ending}", message=stage.rng.choice(wording.NON_ASCII))
    stage.shoot("idle", "long-reply", "the reply fills the screen and ends in rules", sizes=3)


@scenario(setup=Setup(permissions="plan"))
def compaction(stage: Stage) -> None:
    for _ in range(3):
        stage.chat(" ".join(wording.sentences(stage.rng, 12)), tokens=40_000)
    stage.stub.order("say", "<summary>The cart was tidied.</summary>")
    before = len(stage.stub.requests())
    stage.command(stage.cli.compact_command)
    until("the request for a summary", lambda: len(stage.stub.requests()) > before)
    stage.finish_turn()
    stage.shoot("idle", "after-compaction", f"{stage.cli.compact_command} finished, in a read-only mode")


@scenario("claude", setup=Setup(suggestions=True))
def suggestion(stage: Stage) -> None:
    stage.chat()
    stage.chat()
    stage.chat(stage.rng.choice(["commit this", "run the linter", "yes, go ahead"]))
    stage.shoot("idle", "ghost-suggestion", "prompt suggestions switched on")
