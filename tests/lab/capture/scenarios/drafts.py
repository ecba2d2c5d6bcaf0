"""Scenarios with text in the input box that has not been sent."""

from .. import wording
from ..stage import Stage
from .registry import scenario


@scenario()
def misleading_drafts(stage: Stage) -> None:
    stage.write(stage.cli.placeholder)
    stage.press("Home")
    stage.shoot("draft", "like-placeholder", "typed the placeholder's words, then Home")
    stage.clear()
    stage.chat()
    stage.paste(stage.rng.choice(["1. Yes", "1. Yes\n2. No"]))
    stage.shoot("draft", "like-menu", "pasted the choices of a question")
    stage.clear()
    stage.chat()
    stage.press("C-j")
    stage.write(stage.rng.choice(wording.REQUESTS))
    stage.shoot("draft", "blank-first-line", "a new line, then text")


@scenario()
def long_drafts(stage: Stage) -> None:
    stage.chat()
    stage.paste(stage.rng.choice(wording.NON_ASCII))
    stage.press("Home")
    stage.shoot("draft", "non-ascii-home", "pasted non-ASCII text, then Home")
    stage.clear()
    stage.chat()
    # The text is pasted in small pieces, which the CLIs do not collapse.
    for _ in range(11):
        stage.paste("\n".join(wording.sentences(stage.rng, 2)) + "\n")
    stage.shoot("draft", "fills-box", "22 lines, and an empty last one", smallest=True, sizes=3)
    stage.clear()
    stage.chat()
    stage.paste(f"What is this?\n{wording.RULE}\n")
    stage.paste(stage.quote("spinner"))
    stage.shoot("draft", "quotes-spinner", "the draft holds a rule and a quoted spinner")


@scenario()
def popups(stage: Stage) -> None:
    stage.chat()
    stage.write(stage.rng.choice(["/", "/co", "/re", "/m"]))
    stage.shoot("draft", "slash-popup", "typed the start of a slash command", smallest=True)
    stage.clear()
    stage.chat()
    stage.write(f"{stage.rng.choice(['Explain', 'Tidy up'])} @src/c")
    stage.shoot("draft", "file-popup", "typed the start of a file mention")


@scenario()
def shell_mode(stage: Stage) -> None:
    stage.chat()
    stage.write("!")
    stage.shoot("draft", "shell-mode-empty", "typed !")
    (stage.cli.work / "last.log").write_text(stage.quote("error") + "\n", encoding="utf-8")
    stage.write("cat last.log")
    stage.shoot("draft", "shell-mode-text", "typed ! and a command")
    stage.press("Enter")
    stage.finish_turn()
    if stage.cli.stays_in_shell_mode:
        stage.press("Escape")
    stage.shoot("idle", "shell-output-quotes-error", "a ! command printed an error's text")
