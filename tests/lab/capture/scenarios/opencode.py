"""Screens that only OpenCode has, and its own forms of the shared ones."""

import time

from .. import steps, wording
from ..corpus import State
from ..pane import Size
from ..runtimes import Setup
from ..stage import Stage
from ..waiting import until
from .registry import scenario

ASKS = Setup(permissions="ask", history="none")
LEADER = "C-x"
# Each Escape resets the count of Escapes five seconds later, even between the two of the next interrupt.
ESCAPE_SECONDS = 6


def _play_until_asked(stage: Stage, message: str, play: list[steps.Step]) -> None:
    stage.play(message, [*play, steps.HANG], reaches=len(play))
    stage.wait_for("asking")
    stage.pane.settle()


def _press_after_leader(stage: Stage, key: str) -> None:
    """Presses both keys without a pause, because the leader key expires."""
    stage.pane.press(LEADER)
    stage.press(key)


@scenario("opencode", setup=ASKS)
def permission_stages(stage: Stage) -> None:
    stage.propose("git push origin main")
    stage.press("Right", "Enter")
    stage.shoot("approval", "always", "Allow always, which asks again")
    stage.press("Escape")
    stage.interrupt()
    rates = "\n".join(f"RATE_{n} = 0.{n}" for n in range(stage.rng.choice([1, 8, 90])))
    _play_until_asked(
        stage, "Add the rates", stage.cli.edit(stage.cli.work / "src/cart.py", "TAX = 0.19", rates)
    )
    stage.shoot("approval", "edit", "the model edits a file", smallest=True, sizes=3)
    stage.press("C-f")
    stage.shoot("approval", "edit-full-screen", "the model edits a file; then Ctrl-F")
    stage.press("Enter")
    until("the edit's result", lambda: stage.stub.turns()[-1].mode == "hang")
    stage.shoot("working", "after-edit", "stub hang after an approved edit")
    stage.interrupt()
    _play_until_asked(stage, "Read the list of shells", [steps.call("read", filePath="/etc/shells")])
    stage.shoot("approval", "outside-folder", "the model reads a file outside the project")
    stage.interrupt()
    stage.shoot("idle", "after-denied-read", "Escape at a permission question")


@scenario("opencode", setup=ASKS)
def question_tabs(stage: Stage) -> None:
    asked = dict(stage.rng.sample(sorted(wording.QUESTIONS.items()), stage.rng.randint(1, 3)))
    play = stage.cli.questions(steps.question_forms(asked), multiple=stage.rng.random() < 0.4)
    _play_until_asked(stage, "Ask what you need to know", play)
    stage.shoot("approval", "question", f"the model asks {len(asked)} questions", smallest=True, sizes=3)
    stage.press("Up", "Enter")
    stage.pane.write("neither")
    stage.shoot("approval", "question-own-answer", "an answer of the user's own is being typed")
    stage.interrupt()
    stage.shoot("idle", "question-dismissed", "Escape at a question")
    play = stage.cli.questions(steps.question_forms(wording.QUESTIONS), multiple=False)
    _play_until_asked(stage, "Ask about everything", play)
    stage.press("1", "2", "1")
    stage.shoot("approval", "question-review", "all three questions are answered, but not submitted")


@scenario("opencode", setup=Setup(history="none"))
def final_errors(stage: Stage) -> None:
    failures: list[tuple[State, str, int, str, str]] = [
        ("api_error", "unusual", *stage.rng.choice(wording.UNUSUAL_ERRORS)),
        ("api_error", "500-final", 500, "server_error", "The server had an error with your request."),
        ("rate_limited", "429-final", 429, "rate_limit_exceeded", "Rate limit reached for stub-model."),
    ]
    for state, name, status, kind, message in failures:
        # The header shortens the waits between the retries.
        failure = {"status": status, "type": kind, "message": message, "headers": {"retry-after-ms": "20"}}
        stage.play(f"Carry on with part {status} of the cart", [failure])
        stage.finish_turn()
        stage.shoot(
            state,
            name,
            f"stub {status} {kind}, retries used up",
            evidence=lambda: stage.cli.activity(stage.pane) == "resting",
        )
    stage.send("quota")
    stage.shoot("rate_limited", "quota-retrying", "stub quota, retrying")


@scenario("opencode", setup=Setup(history="none"))
def home_and_palette(stage: Stage) -> None:
    stage.shoot("idle", "home", "just started", smallest=True, sizes=3)
    stage.press("C-p")
    stage.shoot("dialog", "palette-at-home", "Ctrl-P before the first message")
    stage.press("Escape")
    stage.paste("\n".join(wording.sentences(stage.rng, 30)))
    stage.shoot("draft", "collapsed-paste", "pasted 30 lines before the first message")
    stage.clear()
    stage.chat()
    stage.press("C-p")
    stage.write(stage.rng.choice(["the", "e", "zebra"]))
    stage.shoot("dialog", "palette-typed", "Ctrl-P, then text", sizes=3)
    stage.press("Escape")
    stage.chat()
    stage.command("/diff")
    stage.shoot("dialog", "diff-viewer", "/diff")


@scenario("opencode")
def sidebar_and_undo(stage: Stage) -> None:
    stage.chat()
    stage.chat()
    stage.command("/undo")
    stage.pane.settle(polls=10)
    stage.shoot("draft", "undone", "/undo puts the message back into the box")
    stage.clear()
    stage.shoot("idle", "undone", "/undo, then the box was emptied")
    stage.chat()
    stage.resize(Size(stage.rng.randint(90, 120), stage.rng.randint(20, 45)))
    _press_after_leader(stage, "b")
    stage.shoot("idle", "sidebar-over-box", "Ctrl-X B in a pane too narrow for the sidebar", sizes=1)
    stage.write(stage.rng.choice(wording.REQUESTS))
    stage.shoot("draft", "sidebar-over-box", "typed with the sidebar over the box", sizes=1)


@scenario("opencode", setup=ASKS)
def child_session(stage: Stage) -> None:
    def is_asking() -> bool:
        return stage.cli.activity(stage.pane) == "asking"

    task = f"{steps.SUBTASK} Run the linter"
    stage.stub.play({task: [steps.call("bash", command="touch lint.ok"), {"say": "It is clean."}]})
    _play_until_asked(stage, "Have a helper lint", stage.cli.subagents([task]))
    stage.shoot("approval", "from-subagent", "a subagent calls the shell tool", evidence=is_asking)
    stage.press("Right", "Right", "Enter")
    stage.shoot("approval", "reason-field", "Reject asks what the subagent should do", evidence=is_asking)
    stage.press("Enter")
    until("the subagent's result", lambda: stage.stub.turns()[-1].mode == "hang")
    stage.interrupt()
    _press_after_leader(stage, "Down")
    stage.shoot("dialog", "subagent-view", "a subagent's session is in view", sizes=3)


@scenario("opencode")
def abandoned_messages(stage: Stage) -> None:
    stage.send("hang", message=stage.quote("bare-error"))
    stage.interrupt()
    stage.shoot("idle", "interrupted-error-text", "Escape after a message that is the text of an error")
    time.sleep(ESCAPE_SECONDS)
    stage.send("hang")
    stage.command(stage.quote("bare-error"))
    stage.interrupt()
    stage.shoot("idle", "queued-error-text", "Escape while the text of an error was queued")
