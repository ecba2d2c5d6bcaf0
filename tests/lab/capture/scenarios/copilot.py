"""Screens that only Copilot CLI has, and its forms of the scenarios that name their CLIs."""

from .. import steps, wording
from ..pane import Size
from ..runtimes import Setup
from ..runtimes.copilot import Copilot
from ..stage import Stage
from ..waiting import until
from . import questions
from .registry import scenario


def _ask(stage: Stage, message: str, step: steps.Step) -> None:
    stage.play(message, [step, steps.HANG], reaches=1)
    stage.wait_for("asking")
    stage.pane.settle()


def _fail(stage: Stage, message: str, status: int, text: str) -> None:
    """Plays a turn whose requests all fail, and whose retries follow each other at once."""
    stage.play(message, [{"status": status, "message": text, "headers": {"retry-after": "1"}}])
    stage.pane.settle()
    until("the retries to run out", lambda: stage.cli.activity(stage.pane) == "resting", seconds=120)


@scenario("copilot", setup=Setup(permissions="ask"))
def copilot_permissions(stage: Stage) -> None:
    outside = stage.cli.home / "notes.txt"
    outside.write_text("Prices include tax.\n", encoding="utf-8")
    _ask(stage, "Read my notes", steps.call("view", path=str(outside)))
    stage.shoot("approval", "outside-path", "the model reads a file outside the project")
    stage.interrupt()
    _ask(stage, "Mark it as done", stage.cli.approval("touch done.txt"))
    stage.press("Down", "Down")
    stage.pane.write("use make")
    stage.shoot("approval", "refusal-typed", "the reason for a refusal is being typed", smallest=True)


@scenario("copilot", setup=Setup(permissions="ask"))
def copilot_edit(stage: Stage) -> None:
    questions.edit(stage)


@scenario("copilot", setup=Setup(permissions="edits"))
def copilot_form(stage: Stage) -> None:
    fields = {"name": {"type": "string", "title": "Name"}, "ready": {"type": "boolean", "title": "Ready"}}
    form = steps.call("ask_user", message="Name the release.", requestedSchema={"properties": fields})
    _ask(stage, "Ask for a name", form)
    stage.shoot("approval", "question-text-field", "a form's empty text field", smallest=True, sizes=3)
    stage.pane.write("spring")
    stage.press("Enter")
    stage.shoot("approval", "question-yes-no", "a form's second field")


@scenario("copilot", setup=Setup(permissions="plan"))
def copilot_plan(stage: Stage) -> None:
    questions.plan(stage)
    stage.press("Down", "Down", "Down")
    stage.pane.write("shorter")
    stage.shoot("approval", "plan-changes-typed", "changes to a plan are being typed")


@scenario("copilot", setup=Setup(permissions="edits"))
def copilot_limits(stage: Stage) -> None:
    _fail(stage, "Sum up the cart", 402, "Insufficient balance")
    stage.shoot("rate_limited", "402", "stub 402", evidence=stage.has_given_up)
    _fail(stage, "Sum up the checkout", 429, "Too many requests")
    stage.shoot(
        "rate_limited", "429-final", "stub 429, retries used up", smallest=True, evidence=stage.has_given_up
    )
    _fail(stage, "Sum up the catalog", stage.rng.choice([500, 503]), "The server is unwell")
    stage.shoot("api_error", "final-after-limit", "a server error after stub 429, retries used up")


@scenario("copilot", setup=Setup(permissions="ask", vim=False))  # vim takes the Left key
def copilot_sidebar(stage: Stage) -> None:
    stage.chat()
    stage.resize(Size(stage.rng.randint(100, 200), stage.pane.size.height))
    stage.press("Left")
    stage.shoot("idle", "sidebar", "Left opens the list of sessions")
    stage.write(stage.rng.choice(wording.REQUESTS))
    stage.resize(Size(stage.rng.randint(100, 200), stage.rng.randint(20, 50)))
    stage.shoot("draft", "sidebar", "typed beside the list of sessions", sizes=1)
    stage.clear()
    stage.send("401")
    stage.finish_turn()
    stage.shoot("auth_error", "sidebar", "stub 401 beside the list of sessions", sizes=1)
    stage.propose("touch done.txt")
    stage.shoot("approval", "sidebar", "stub tool call beside the list of sessions", sizes=1)
    stage.stub.order("hang")
    stage.press("Enter")
    until("the command's result", lambda: stage.stub.turns()[-1].after_tool)
    stage.shoot("working", "sidebar", "stub hang beside the list of sessions", sizes=1)
    stage.interrupt()
    stage.press("Left")
    stage.shoot("dialog", "sidebar-focused", "a second Left gives the list the keyboard", sizes=1)


@scenario("copilot", setup=Setup(vim=False))
def copilot_overlays(stage: Stage) -> None:
    stage.chat()
    before = len(stage.stub.requests())
    stage.command(f"/ask {stage.rng.choice(wording.REQUESTS)}")
    until("the side question", lambda: len(stage.stub.requests()) > before)
    stage.shoot("dialog", "side-chat", "/ask and a question", evidence=lambda: True)
    stage.press("Escape")
    stage.chat()
    stage.command(stage.rng.choice(["/usage", "/context", "/env"]))
    stage.shoot("idle", "report", "a command has printed a report")
    stage.command("/settings")
    stage.write("/")
    stage.write("theme")
    stage.shoot("dialog", "settings-search", "/settings, then / and text")


@scenario("copilot", setup=Setup(permissions="ask", vim=False))
def copilot_autopilot(stage: Stage) -> None:
    stage.press("BTab", "BTab")
    stage.command(stage.rng.choice(wording.REQUESTS))
    stage.shoot("dialog", "autopilot", "the first message in autopilot mode asks for permissions")
    stage.stub.order("hang")
    stage.press("Enter")
    stage.wait_for("busy")
    stage.shoot("working", "autopilot", "stub hang in autopilot mode")


@scenario("copilot", setup=Setup(permissions="edits", history="none"))
def copilot_subagent_view(stage: Stage) -> None:
    assert isinstance(stage.cli, Copilot)
    task = f"{steps.SUBTASK} Survey the cart"
    stage.stub.play({task: [{"think": 600}]})
    stage.play("Share out the work", [*stage.cli.subagents([task], background=True), {"say": "It is on it."}])
    until("a subagent's request", stage.stub.subagent_turns)

    def is_busy() -> bool:
        return stage.cli.activity(stage.pane) == "busy"

    stage.shoot("working", "subagents-in-background", "Copilot waits for a subagent", evidence=is_busy)
    stage.command("/tasks")
    stage.shoot("dialog", "subagent-list", "/tasks while a subagent thinks", evidence=lambda: True)
    stage.press("Enter")
    stage.shoot("dialog", "subagent-view", "the box writes to a subagent", evidence=lambda: True, sizes=3)
    stage.pane.write(stage.rng.choice(wording.REQUESTS))
    stage.shoot("dialog", "subagent-view-typed", "typed to a subagent", evidence=lambda: True)
