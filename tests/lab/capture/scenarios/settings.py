"""Screens that the user's settings change most: todo lists and vim's modes."""

from .. import steps, wording
from ..runtimes import Setup
from ..stage import Stage
from .registry import scenario


@scenario(setup=Setup(permissions="edits", history="todo-list", few_retries=True))
def todo_list(stage: Stage) -> None:
    stage.shoot("idle", "todo-list", "the turn is over, with open tasks")
    stage.send("401")
    stage.finish_turn()
    stage.shoot("auth_error", "todo-list", "stub 401 with open tasks, retries used up")
    stage.send("hang")
    stage.shoot("working", "todo-list", "stub hang with open tasks")


@scenario("claude", setup=Setup(history="todo-list"))
def todo_list_retries(stage: Stage) -> None:
    stage.retry("401", 4)
    stage.shoot("auth_error", "todo-list-retrying", "stub 401 with open tasks, retrying")


@scenario("gemini", setup=Setup(permissions="edits", history="todo-list"))
def expanded_todo_list(stage: Stage) -> None:
    stage.press("C-t")
    stage.send("400")
    stage.finish_turn()
    stage.shoot("api_error", "todo-list-expanded", "Ctrl-T, then stub 400")
    stage.retry("500", 3)
    stage.shoot("api_error", "todo-list-expanded-retrying", "Ctrl-T, then stub 500, retrying")


@scenario(setup=Setup(vim=True))
def vim_modes(stage: Stage) -> None:
    stage.chat()
    stage.resume_typing()
    stage.shoot("idle", "vim-insert", "INSERT mode")
    stage.press("Escape")
    stage.shoot("idle", "vim-normal", "NORMAL mode")
    stage.write(stage.rng.choice(wording.REQUESTS))
    stage.press("Escape", "0")
    stage.shoot("draft", "vim-normal-home", "typed text, then Escape and 0")


@scenario(setup=Setup(few_retries=True, routing=False))
def unusual_error(stage: Stage) -> None:
    status, kind, message = stage.rng.choice(wording.UNUSUAL_ERRORS)
    failure: steps.Step = {"status": status, "type": kind, "message": message}
    stage.play("Carry on with the cart", [failure])
    stage.finish_turn()
    stage.shoot("api_error", "unusual", f"stub {status} {kind}")
