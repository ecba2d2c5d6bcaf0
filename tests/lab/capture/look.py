"""The user's settings that change what a CLI draws. The seed chooses them."""

from dataclasses import dataclass
from typing import Literal

Colours = Literal["256", "truecolor", "no-color"]
Permissions = Literal["ask", "edits", "plan", "auto"]
# "inline" avoids the alternate screen, and Gemini's "fullscreen" enters it.
Display = Literal["usual", "inline", "no-daemon", "fullscreen"]
# What the conversation has already done when the scenario begins.
History = Literal["none", "todo-list", "subagent"]

COLOURS: tuple[Colours, ...] = ("256", "256", "truecolor", "truecolor", "no-color")
PERMISSIONS: tuple[Permissions, ...] = ("ask", "ask", "edits", "plan", "auto")
HISTORIES: tuple[History, ...] = ("none", "none", "none", "todo-list", "todo-list", "subagent")
VARIABLES: dict[Colours, dict[str, str]] = {
    "256": {},
    "truecolor": {"COLORTERM": "truecolor"},
    "no-color": {"NO_COLOR": "1"},
}


@dataclass(frozen=True)
class Look:
    """One combination of settings."""

    theme: str
    colours: Colours
    display: Display
    vim: bool
    status_line: str  # a key of the runtime's `status_lines`
    permissions: Permissions
    history: History
    animations: bool = True

    def __str__(self) -> str:
        parts = [f"theme {self.theme}", self.colours, self.display, f"status line {self.status_line}"]
        parts += [f"permissions {self.permissions}", f"history {self.history}"]
        return ", ".join(parts + ["vim"] * self.vim + ["no animations"] * (not self.animations))
