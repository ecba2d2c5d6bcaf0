"""Text boxes that do not write to the conversation: searches, side chats and overviews."""

from .. import wording
from ..runtimes import Setup
from ..stage import Stage
from ..waiting import until
from .registry import scenario


@scenario()
def history_search(stage: Stage) -> None:
    stage.chat()
    stage.resume_typing()
    stage.press("C-r")
    stage.shoot("dialog", "history-search", "Ctrl-R")
    stage.write(stage.rng.choice(["the", "e", "zebra"]))
    stage.shoot("dialog", "history-search-typed", "Ctrl-R, then text")


@scenario("claude")
def transcript_search(stage: Stage) -> None:
    stage.chat()
    stage.press("C-o")
    stage.shoot("dialog", "transcript", "Ctrl-O")
    stage.pane.write("/")
    stage.pane.settle()
    stage.pane.write("the")
    stage.shoot("dialog", "transcript-search", "Ctrl-O, then / and text")


@scenario("claude", "codex")
def side_chat(stage: Stage) -> None:
    stage.chat()
    before = len(stage.stub.requests())
    command = {"claude": "/btw", "codex": "/side"}[stage.cli.name]
    stage.command(f"{command} {stage.rng.choice(wording.REQUESTS)}")
    until("the side question", lambda: len(stage.stub.requests()) > before)
    stage.shoot("dialog", "side-chat", f"{command} and a question", evidence=lambda: True, sizes=3)
    if stage.cli.name == "codex":  # Claude Code's side chat has no box
        stage.write(stage.rng.choice(wording.REQUESTS))
        stage.shoot("dialog", "side-chat-typed", "typed into a side chat", smallest=True, sizes=3)


@scenario("claude", "codex", setup=Setup(vim=False))  # vim takes the Left key
def agents_overview(stage: Stage) -> None:
    stage.chat()
    if stage.cli.name == "codex":
        stage.command("/agents")
    else:
        stage.press("Left")
        until("the overview's title", lambda: stage.pane.title().endswith("claude agents"))
    stage.pane.settle(polls=20)
    stage.shoot("dialog", "agents-overview", "the overview of all sessions", evidence=lambda: True, sizes=3)
