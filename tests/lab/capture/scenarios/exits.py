"""A shell after the CLI has ended. Some of the prompts look like the CLIs' own."""

import signal

from ..runtimes import Setup
from ..stage import Stage
from ..waiting import until
from .registry import scenario


def _quit(stage: Stage, name: str) -> None:
    stage.chat()
    stage.command(stage.cli.quit_command)
    until("the shell", stage.pane.at_shell)
    stage.shoot("exited", name, stage.cli.quit_command)


def _kill_idle(stage: Stage, name: str) -> None:
    stage.chat()
    stage.pane.settle()
    stage.kill()
    stage.shoot("exited", name, "kill -9 while idle")


def _kill_working(stage: Stage, name: str) -> None:
    stage.send("hang")
    stage.wait_for("busy")
    stage.pane.settle()
    stage.kill()
    stage.shoot("exited", name, "kill -9 during stub hang")


@scenario(prompt="❯ ")
def quit_to_chevron(stage: Stage) -> None:
    _quit(stage, "quit-chevron")
    stage.start()
    _kill_idle(stage, "kill9-idle-chevron")


@scenario(prompt="› ")
def kill_to_angle(stage: Stage) -> None:
    _kill_working(stage, "kill9-working-angle")


@scenario(prompt="> ")
def kill_to_greater(stage: Stage) -> None:
    _kill_idle(stage, "kill9-idle-greater")


@scenario(setup=Setup(permissions="ask"), prompt="$ ")
def kill_to_dollar(stage: Stage) -> None:
    stage.propose("touch done.txt")
    stage.kill()
    stage.shoot("exited", "kill9-approval-dollar", "kill -9 at a permission question")


@scenario(prompt=r"user@host:\w$ ")
def kill_to_user_at_host(stage: Stage) -> None:
    _kill_working(stage, "kill9-working-user-at-host")


@scenario("claude", "codex")  # in Gemini the key undoes an edit
def suspended(stage: Stage) -> None:
    stage.chat()
    stage.press("C-z")
    until("the shell", stage.pane.at_shell)
    stage.shoot("exited", "suspended", "Ctrl-Z while idle")


@scenario()
def stopped(stage: Stage) -> None:
    stage.chat()
    stage.pane.settle()
    stage.kill(signal.SIGSTOP)
    stage.shoot("exited", "stopped", "SIGSTOP while idle")
