"""Approval questions, and commands that run."""

from .. import wording
from ..runtimes import Setup
from ..stage import Stage
from ..waiting import until
from .registry import scenario


@scenario(setup=Setup(permissions="ask"))
def approvals(stage: Stage) -> None:
    stage.chat()
    stage.propose(stage.rng.choice(["npm install left-pad", "git push origin main", "touch 見積もり.txt"]))
    stage.press("Down")
    stage.shoot("approval", "second-choice", "stub tool call, then Down", sizes=3)
    stage.interrupt()
    stage.shoot("idle", "after-denial", "Escape at a permission question")
    steps = [f"mkdir -p build/part-{stage.rng.randint(100, 999)}/objects/release" for _ in range(30)]
    stage.propose(" &&\n".join(steps))
    stage.shoot("approval", "long-command", "stub tool call of 30 lines", smallest=True, sizes=3)


@scenario(setup=Setup(permissions="ask", verbose=True))
def running_tool(stage: Stage) -> None:
    work = stage.cli.work
    log = [*wording.sentences(stage.rng, 2), stage.quote("limit")]
    (work / "last.log").write_text("\n".join(log) + "\n", encoding="utf-8")
    script = "cat last.log\ntouch started\nuntil [ -e finish ]; do sleep 0.3; done\n"
    (work / "check.sh").write_text(script, encoding="utf-8")
    stage.propose("sh check.sh")
    stage.stub.order("hang")
    stage.press("Enter")
    until("the command to start", (work / "started").exists)
    stage.shoot("working", "tool-running", "an approved command runs, and has printed a limit's text")
    (work / "finish").touch()
    until("the command's result", lambda: stage.stub.turns()[-1].after_tool)
    stage.shoot("working", "after-tool", "stub hang after a command that printed a limit's text")
    stage.interrupt()
    stage.shoot("idle", "interrupted-after-tool", "Escape after a command that printed a limit's text")


@scenario(setup=Setup(permissions="ask"))
def misleading_approval(stage: Stage) -> None:
    quotes = [stage.quote(kind) for kind in ("spinner", "empty-box")]
    stage.propose("\n".join(["tee notes.txt <<'END'", *quotes, "END"]))
    stage.shoot("approval", "command-quotes-box", "the command quotes a spinner and an empty box")
