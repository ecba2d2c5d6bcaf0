"""Menus, overlays and first-run questions."""

from ..runtimes import Setup
from ..stage import Stage
from .registry import scenario

MENUS_PER_SEED = 4


@scenario()
def menus(stage: Stage) -> None:
    stage.chat()
    # Gemini CLI opens no menu of themes if colours are off.
    commands = [it for it in stage.cli.menus if it != "/theme" or stage.cli.look.colours != "no-color"]
    for command in stage.rng.sample(commands, MENUS_PER_SEED):
        stage.command(command)
        stage.shoot("dialog", f"{command.split()[0][1:]}-menu", command)
        stage.press("Escape")
        stage.chat()  # proves that the menu has closed


@scenario()
def shortcuts(stage: Stage) -> None:
    stage.chat()
    stage.write("?")
    stage.shoot("idle", "shortcuts", "? lists the shortcuts; the box is empty and takes input", smallest=True)


@scenario(setup=Setup(trusted=False, history="none"))
def untrusted_folder(stage: Stage) -> None:
    stage.shoot("dialog", "trust", "first start in a folder")
