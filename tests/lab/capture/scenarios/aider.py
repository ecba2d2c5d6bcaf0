"""Screens that only Aider has, and its own forms of the shared ones."""

import time

from .. import wording
from ..corpus import State
from ..runtimes import Setup
from ..stage import Stage
from ..waiting import until
from .registry import scenario

ASKS = Setup(permissions="ask")
QUIT_SECONDS = 2  # a second Ctrl-C within this time ends Aider


def _run(stage: Stage, line: str) -> None:
    stage.command(line)
    stage.finish_turn()


def _clear(stage: Stage) -> None:
    stage.clear()
    time.sleep(QUIT_SECONDS)


def _answer(stage: Stage, letter: str) -> None:
    stage.write(letter)
    stage.press("Enter")


def _shoot_question(stage: Stage, state: State, name: str, how: str) -> None:
    stage.wait_for("asking")
    stage.shoot(state, name, how, evidence=lambda: stage.cli.activity(stage.pane) == "asking")


def _shoot_busy(stage: Stage, name: str, how: str) -> None:
    stage.shoot("working", name, how, evidence=lambda: stage.cli.activity(stage.pane) == "busy")


def _edit(file: str, old: str, new: str) -> str:
    """Returns a reply that edits a file."""
    return (
        f"Here is the change.\n\n{file}\n```python\n<<<<<<< SEARCH\n{old}=======\n{new}>>>>>>> REPLACE\n```\n"
    )


def _write_script(stage: Stage) -> None:
    """Writes check.sh, which prints a limit's text and then waits for the file `finish`."""
    log = [*wording.sentences(stage.rng, stage.rng.choice([2, 70])), stage.quote("limit")]
    (stage.cli.work / "last.log").write_text("\n".join(log) + "\n", encoding="utf-8")
    script = "cat last.log\ntouch started\nuntil [ -e finish ]; do sleep 0.3; done\n"
    (stage.cli.work / "check.sh").write_text(script, encoding="utf-8")


@scenario("aider", setup=ASKS)
def aider_files_and_modes(stage: Stage) -> None:
    stage.shoot("idle", "fresh", "just started", smallest=True)
    _run(stage, "/add src/cart.py src/catalog.py")
    stage.shoot("idle", "files-added", "/add")
    for command in stage.rng.sample(["/tokens", "/ls", "/help", "/settings", "/clear", "/git status"], 3):
        _run(stage, command)
        stage.shoot("idle", f"after-{command.split()[0][1:]}", command)
    _run(stage, "/chat-mode ask")
    stage.chat()
    stage.shoot("idle", "ask-mode", "a turn in ask mode")
    _run(stage, "/chat-mode architect")
    stage.shoot("idle", "architect-mode", "/chat-mode architect")
    stage.send("say", "Round the total after the tax.")
    _shoot_question(stage, "approval", "architect-edit", "the architect has replied")
    _answer(stage, "n")
    stage.shoot("idle", "architect-refused", "no to the architect's edit")


@scenario("aider")
def aider_drafts(stage: Stage) -> None:
    stage.write(stage.rng.choice(wording.REQUESTS))
    stage.shoot("draft", "one-line", "typed a message")
    _clear(stage)
    stage.shoot("idle", "cleared", "Ctrl-C on a draft")
    stage.paste(stage.quote("approval"))
    stage.shoot("draft", "like-question", "pasted a question")
    _clear(stage)
    stage.paste(f"\n{stage.rng.choice(wording.REQUESTS)}")
    stage.shoot("draft", "blank-first-line", "a new line, then text")
    _clear(stage)
    stage.paste(f"{stage.rng.choice(wording.REQUESTS)}\n\n")
    stage.shoot("draft", "blank-last-lines", "text, then two new lines")
    _clear(stage)
    stage.write("/add src/c")
    stage.press("Tab")
    stage.shoot("draft", "path-popup", "typed the start of a path, then Tab")


@scenario("aider")
def aider_multi_line_mode(stage: Stage) -> None:
    _run(stage, "/multiline-mode")
    stage.shoot("dialog", "multi-line-mode", "/multiline-mode")
    for line in wording.sentences(stage.rng, 2):
        stage.command(line)
    stage.shoot("dialog", "multi-line-mode-typed", "/multiline-mode, then two lines")


@scenario("aider", setup=ASKS)
def aider_edits(stage: Stage) -> None:
    stage.send("say", "Please add src/cart.py to the chat.")
    _shoot_question(stage, "approval", "add-file", "the reply names a file")
    stage.stub.order("say", _edit("src/cart.py", "TAX = 0.19\n", "TAX = 0.21\n"))
    _answer(stage, "y")
    stage.finish_turn()
    stage.shoot("idle", "after-commit", "an edit was applied and committed")
    rates = "".join(f"RATE_{n} = 0.{n}\n" for n in range(stage.rng.choice([1, 8, 90])))
    stage.send("say", _edit("src/rates.py", "", rates))
    _shoot_question(stage, "approval", "create-file", "the reply creates a file")
    stage.stub.order("hang")
    stage.write("y")
    _shoot_question(stage, "approval", "answer-typed", "y is typed but not sent")
    before = len(stage.stub.requests())
    stage.press("Enter")
    until("the request for a commit message", lambda: len(stage.stub.requests()) > before)
    _shoot_busy(stage, "commit-message", "stub hang on the request for a commit message")


@scenario("aider", setup=ASKS)
def aider_proposed_commands(stage: Stage) -> None:
    _write_script(stage)
    stage.propose("touch done.txt")
    _answer(stage, "n")
    stage.shoot("idle", "command-refused", "no to a command")
    stage.propose("touch done.txt")
    _answer(stage, "y")
    stage.finish_turn()
    stage.shoot("idle", "after-silent-command", "an approved command printed nothing")
    stage.propose("sh check.sh")
    _answer(stage, "y")
    until("the command to start", (stage.cli.work / "started").exists)
    _shoot_busy(stage, "command-running", "an approved command runs, and has printed a limit's text")
    (stage.cli.work / "finish").touch()
    _shoot_question(stage, "approval", "add-output", "an approved command has ended")
    _answer(stage, stage.rng.choice("yn"))
    stage.finish_turn()
    stage.shoot("idle", "after-command", "a command printed a limit's text")


@scenario("aider", setup=ASKS)
def aider_own_commands(stage: Stage) -> None:
    _write_script(stage)
    stage.command(stage.rng.choice(["!sh check.sh", "/run sh check.sh"]))
    until("the command to start", (stage.cli.work / "started").exists)
    _shoot_busy(stage, "own-command", "the user's command runs, and has printed a limit's text")
    (stage.cli.work / "finish").touch()
    _shoot_question(stage, "approval", "add-own-output", "the user's command has ended")
    _answer(stage, "n")
    stage.finish_turn()
    stage.shoot("idle", "after-own-command", "the user's command printed a limit's text")
    stage.command("!cat last.log; false")
    stage.wait_for("asking")
    _answer(stage, "y")
    stage.finish_turn()
    stage.shoot("draft", "suggested-message", "Aider fills the box after a command that failed")


@scenario("aider", setup=Setup(few_retries=True))
def aider_final_errors(stage: Stage) -> None:
    states: dict[str, State] = {"400": "api_error", stage.rng.choice(["429", "quota"]): "rate_limited"}
    states[stage.rng.choice(["500", "529"])] = "api_error"
    for mode, state in states.items():
        stage.send(mode)
        stage.finish_turn()
        stage.shoot(state, f"{mode}-final", f"stub {mode}, retries used up")


@scenario("aider")
def aider_retry_ends(stage: Stage) -> None:
    stage.retry("429", 3)
    stage.stub.order("say", stage.rng.choice(wording.REPLIES))
    stage.finish_turn()
    stage.shoot("idle", "retry-worked", "stub 429, then a retry that worked")
    stage.send("hang")
    stage.interrupt()
    stage.shoot("idle", "interrupted-wait", "Ctrl-C during stub hang")


@scenario("aider", setup=ASKS)
def aider_large_file(stage: Stage) -> None:
    (stage.cli.work / "notes.txt").write_text(
        "\n".join(wording.sentences(stage.rng, 20_000)), encoding="utf-8"
    )
    _run(stage, "/read-only notes.txt")
    stage.command(stage.rng.choice(wording.REQUESTS))
    _shoot_question(stage, "approval", "proceed-anyway", "a file in the chat exceeds the context window")
    _answer(stage, "n")
    stage.finish_turn()
    stage.shoot(
        "context_full",
        "large-file",
        "no to sending a chat that exceeds the context window",
        smallest=True,
        evidence=lambda: stage.cli.activity(stage.pane) == "resting" and not stage.stub.turns(),
    )


@scenario("aider", prompt="> ")  # the shell's prompt is the same as Aider's
def aider_exits(stage: Stage) -> None:
    stage.resume_typing()
    stage.press("C-z")
    until("the shell", stage.pane.at_shell)
    stage.shoot("exited", "suspended", "Ctrl-Z while idle")
    stage.pane.write("fg")
    stage.pane.press("Enter")
    until("Aider to continue", lambda: not stage.pane.at_shell())
    stage.shoot("idle", "continued", "Ctrl-Z, then fg")
    stage.press("C-d")
    until("the shell", stage.pane.at_shell)
    stage.shoot("exited", "end-of-input", "Ctrl-D while idle")
    stage.start()
    stage.command(stage.cli.quit_command)
    until("the shell", stage.pane.at_shell)
    stage.shoot("exited", "quit-greater", stage.cli.quit_command)
