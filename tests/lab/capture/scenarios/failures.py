"""Limits and errors: while the CLI retries, after it gives up, and after it recovers."""

import time

from .. import wording
from ..runtimes import Setup
from ..stage import Stage
from .registry import scenario

FEW_RETRIES = Setup(few_retries=True)


def _fail(stage: Stage, mode: str, arg: str = "") -> None:
    stage.send(mode, arg)
    stage.finish_turn()


@scenario(setup=FEW_RETRIES)
def refusals(stage: Stage) -> None:
    stage.chat()
    _fail(stage, "401")
    stage.shoot("auth_error", "401-final", "stub 401, retries used up", smallest=True, sizes=3)
    stage.write(stage.rng.choice(wording.REQUESTS))
    stage.shoot("draft", "after-error", "typed after stub 401")
    stage.clear()
    stage.chat()
    stage.shoot("idle", "recovered", "a good turn after stub 401")


@scenario(setup=FEW_RETRIES)
def context_window(stage: Stage) -> None:
    stage.chat(" ".join(wording.sentences(stage.rng, 40)))
    _fail(stage, "toolong")
    stage.shoot("context_full", "toolong", "stub toolong after a long reply", smallest=True, sizes=3)
    stage.send("hang")
    stage.shoot("working", "hang-after-error", "stub hang, after stub toolong")


@scenario("claude", "codex", setup=FEW_RETRIES)
def server_errors(stage: Stage) -> None:
    stage.chat()
    _fail(stage, "quota")
    stage.shoot("rate_limited", "quota", "stub quota")
    _fail(stage, stage.rng.choice(["500", "529"]))
    stage.shoot("api_error", "final-after-quota", "a server error after stub quota, retries used up")


@scenario(setup=Setup(routing=False))
def retries(stage: Stage) -> None:
    stage.chat()
    stage.retry("500", stage.cli.hidden_retries)
    stage.shoot("api_error", "500-retrying", "stub 500, retrying", smallest=True)


@scenario(setup=Setup(permissions="auto", routing=False))
def connection_refused(stage: Stage) -> None:
    stage.chat()
    stage.stub.stop()
    stage.command(stage.rng.choice(wording.REQUESTS))
    stage.wait_for("busy")
    time.sleep(12)  # with the stub gone, nothing counts the attempts
    stage.shoot("api_error", "connection-refused", "stub stopped, retrying")


@scenario(setup=Setup(routing=False))
def rate_limit(stage: Stage) -> None:
    stage.chat()
    wait = str(stage.rng.randint(1000, 9000))
    stage.send("429", wait)
    stage.pane.settle(polls=20)
    stage.shoot("rate_limited", "429", f"stub 429 {wait}", smallest=True, sizes=3)


@scenario("gemini", setup=Setup(routing=False))
def daily_quota(stage: Stage) -> None:
    stage.chat()
    stage.send("quota")
    stage.pane.settle(polls=20)
    stage.shoot("rate_limited", "quota", "stub quota", sizes=3)


@scenario("claude", setup=Setup(subscriber=True))
def five_hour_limit(stage: Stage) -> None:
    wait = str(stage.rng.randint(1000, 17_000))
    _fail(stage, "429", wait)
    stage.shoot("rate_limited", "subscriber-5-hour", f"subscription login; stub 429 {wait}", smallest=True)


@scenario("claude", setup=Setup(subscriber=True))
def weekly_limit(stage: Stage) -> None:
    stage.chat()
    wait = str(stage.rng.randint(200_000, 500_000))
    stage.send("429", wait)
    stage.wait_for("asking")
    stage.shoot("rate_limited", "subscriber-menu", f"subscription login; stub 429 {wait}", smallest=True)
