"""Screens that only pi has, and its own forms of the shared ones."""

from .. import steps, wording
from ..corpus import State
from ..runtimes import Setup
from ..stage import Stage
from ..waiting import until
from .registry import scenario


@scenario("pi")
def selectors(stage: Stage) -> None:
    stage.chat()
    for command in ("/model", "/settings", "/tree", "/resume", "/line", "/note"):
        stage.command(command)
        stage.write("zebra")
        stage.shoot("dialog", f"{command[1:]}-typed", f"{command}, then text that matches nothing")
        stage.press(
            *["Escape"] * (2 if command == "/tree" else 1)
        )  # the first only empties the tree's search
        stage.chat()  # proves that the dialog has closed
    stage.command("/note")
    stage.shoot("dialog", "empty-editor", "an extension's editor, which looks like the box", smallest=True)


@scenario("pi")
def branch_and_login(stage: Stage) -> None:
    stage.chat()
    stage.chat()
    stage.command("/tree")
    stage.press("Up", "Up", "Enter")
    stage.shoot("dialog", "summarize-branch", "/tree, then an earlier message")
    stage.press("Escape", "Escape")
    stage.chat()
    stage.command("/login")
    stage.press("Down", "Enter")
    stage.shoot("dialog", "providers", "/login with an API key")
    stage.write("groq")
    stage.press("Enter")
    stage.shoot("dialog", "key-field", "/login, then a provider")


@scenario("pi")
def printed_pages(stage: Stage) -> None:
    stage.shoot("idle", "fresh", "just started", smallest=True)
    stage.chat()
    for command in ("/hotkeys", "/session", "/reload", "/new"):
        stage.command(command)
        stage.pane.settle(polls=10)
        stage.shoot("idle", f"after-{command[1:]}", command)
    stage.write("Explain src/c")
    stage.press("Tab")
    stage.shoot("draft", "path-popup", "typed the start of a path, then Tab")
    stage.clear()
    stage.chat()
    stage.paste("\n".join(wording.sentences(stage.rng, 30)))
    stage.shoot("draft", "collapsed-paste", "pasted 30 lines")
    stage.clear()
    stage.chat()
    stage.paste(f"→ {stage.rng.choice(wording.REQUESTS)}")
    stage.shoot("draft", "starts-with-arrow", "the draft starts like the selected line of a menu")


@scenario("pi")
def task_widget(stage: Stage) -> None:
    stage.command("/tasks")
    stage.chat()
    stage.shoot("idle", "widget", "an extension lists tasks above the box")
    stage.send("hang")
    stage.shoot("working", "widget", "stub hang; an extension lists tasks above the box")
    stage.write(stage.rng.choice(wording.REQUESTS))
    stage.press("M-Enter")
    stage.shoot("working", "follow-up", "stub hang; a follow-up is queued")


@scenario("pi", setup=Setup(permissions="auto"))
def thinking_and_commands(stage: Stage) -> None:
    file = str(stage.cli.work / "src/cart.py")
    edit = steps.call("edit", path=file, edits=[{"oldText": "0.19", "newText": "0.21"}])
    stage.play("Raise the tax", [steps.call("read", path=file), edit, {"think": 600}])
    stage.shoot("working", "thinking", "the model thinks after an edit", evidence=lambda: _is_busy(stage))
    stage.interrupt()
    stage.shoot("idle", "interrupted-thinking", "Escape while the model thinks")
    started = stage.cli.work / "started"
    stage.command("!touch started; sleep 600")
    stage.shoot("working", "shell-command", "a ! command runs", evidence=started.exists)
    stage.press("Escape")
    stage.chat()
    stage.stub.order("hang")
    before = len(stage.stub.requests())
    stage.command(stage.cli.compact_command)
    until("the request for a summary", lambda: len(stage.stub.requests()) > before)
    stage.shoot("working", "compacting", "/compact with stub hang", evidence=lambda: _is_busy(stage))


def _is_busy(stage: Stage) -> bool:
    return stage.cli.activity(stage.pane) == "busy"


@scenario("pi", setup=Setup(few_retries=True))
def retries_used_up(stage: Stage) -> None:
    stage.chat()
    states: dict[str, State] = {"429": "rate_limited", "quota": "rate_limited"}
    states[stage.rng.choice(["500", "529"])] = "api_error"
    for mode, state in states.items():
        stage.retry(mode, 2)
        stage.finish_turn()
        stage.shoot(state, f"{mode}-final", f"stub {mode}, retries used up")


@scenario("pi")
def quota_retries(stage: Stage) -> None:
    stage.chat()
    stage.send("quota")
    stage.shoot("rate_limited", "quota-retrying", "stub quota, retrying", sizes=3)
    stage.press("Escape")
    stage.chat()
    stage.shoot("idle", "after-cancelled-retry", "Escape during a retry, then a good turn")


@scenario("pi", "opencode")
def sent_to_background(stage: Stage) -> None:
    stage.chat()
    stage.press("C-z")
    until("the shell", stage.pane.at_shell)
    stage.shoot("exited", "suspended", "Ctrl-Z while idle")
