"""Questions from tools other than the shell: edits, plans, choices and MCP servers."""

from .. import steps, wording
from ..runtimes import Setup
from ..stage import Stage
from ..waiting import until
from .registry import scenario


def _ask(stage: Stage, message: str, play: list[steps.Step]) -> None:
    stage.play(message, [*play, steps.HANG], reaches=len(play))
    stage.wait_for("asking")
    stage.pane.settle()


def _edit(stage: Stage) -> None:
    rates = "\n".join(f"RATE_{n} = 0.{n}" for n in range(stage.rng.choice([1, 8, 90])))
    _ask(
        stage,
        "Add the rates",
        stage.cli.edit(stage.cli.work / "src/cart.py", "TAX = 0.19", rates),
    )
    stage.shoot("approval", "edit", "the model edits a file", sizes=3)
    stage.press("Enter")
    until("the edit's result", lambda: stage.stub.turns()[-1].mode == "hang")
    stage.shoot("working", "after-edit", "stub hang after an approved edit")


@scenario("claude", "gemini", setup=Setup(permissions="ask"))
def edit(stage: Stage) -> None:
    _edit(stage)


@scenario("codex", setup=Setup(permissions="plan"))
def read_only_edit(stage: Stage) -> None:
    _edit(stage)


def _plan_steps(stage: Stage) -> list[steps.Step]:
    lines = wording.sentences(stage.rng, stage.rng.choice([3, 45]))
    return stage.cli.plan("\n".join(f"{n}. {line}" for n, line in enumerate(lines, 1)))


@scenario("claude", setup=Setup(permissions="plan"))
def plan(stage: Stage) -> None:
    _ask(stage, "Plan the checkout", _plan_steps(stage))
    stage.shoot("approval", "plan", "the model presents a plan", sizes=3)


@scenario("gemini", setup=Setup(permissions="ask"))
def start_of_plan(stage: Stage) -> None:
    _ask(stage, "Plan the checkout", _plan_steps(stage))
    stage.shoot("approval", "plan", "the model asks to enter plan mode")


@scenario("codex")
def proposed_plan(stage: Stage) -> None:
    stage.press("BTab")
    stage.play("Plan the checkout", _plan_steps(stage))
    stage.pane.settle(polls=12)
    stage.press("Down")
    stage.shoot("dialog", "plan", "in plan mode, the model presents a plan; then Down", sizes=3)


@scenario(setup=Setup(permissions="ask"))
def question(stage: Stage) -> None:
    if stage.cli.name == "codex":  # offers the tool only in plan mode
        stage.press("BTab")
    asked = dict(stage.rng.sample(sorted(wording.QUESTIONS.items()), stage.rng.randint(1, 3)))
    play = stage.cli.questions(steps.question_forms(asked), multiple=stage.rng.random() < 0.4)
    _ask(stage, "Ask what you need to know", play)
    stage.shoot("approval", "question", f"the model asks {len(asked)} questions")
    stage.press(*["Down"] * len(next(iter(asked.values()))))
    if stage.cli.name == "codex":
        stage.press("Tab")
    stage.pane.write("neither")
    stage.shoot("approval", "question-own-answer", "an answer of the user's own is being typed")


@scenario(setup=Setup(permissions="ask", mcp=True))
def mcp_tool(stage: Stage) -> None:
    stage.chat()
    _ask(stage, "File a ticket", stage.cli.mcp_call(stage.rng.choice(wording.REQUESTS)))
    stage.shoot("approval", "mcp-tool", "the model calls an MCP tool")
    stage.press("Enter")
    until("the MCP call", stage.cli.mcp_called.exists)
    stage.shoot("working", "mcp-tool-running", "an MCP call that does not return")
