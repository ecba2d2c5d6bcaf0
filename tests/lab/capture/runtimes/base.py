"""What the capture must know of a CLI: its settings, its keys and tools, and how it reports its activity."""

import json
import shutil
import sys
from abc import ABC, abstractmethod
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, Literal

from ..look import HISTORIES, Display, History, Look, Permissions
from ..pane import Pane
from ..steps import Step, call
from ..waiting import CaptureError

KEY = "dummy-key-for-the-stub"
MCP_SERVER = Path(__file__).parents[1] / "mcp_server.py"
Activity = Literal["starting", "resting", "busy", "asking"]
# Misleading text, by kind. Each quote suggests another state than the one that the CLI is in.
Quotes = dict[str, tuple[str, ...]]


@dataclass(frozen=True)
class Setup:
    """What a scenario needs of the CLI's configuration. The seed chooses whatever is `None`."""

    permissions: Permissions | None = None
    history: History | None = None
    vim: bool | None = None
    mcp: bool = False
    trusted: bool = True
    few_retries: bool = False
    subscriber: bool = False  # Claude Code only
    suggestions: bool = False  # Claude Code only
    verbose: bool = False  # Claude Code only: it otherwise folds a command's output away
    routing: bool = True  # Gemini only: a side request picks the model, and is the first to meet an error


@dataclass
class Runtime(ABC):
    """One agent CLI, as it is set up for one scenario."""

    home: Path
    work: Path
    url: str
    look: Look
    setup: Setup

    name: ClassVar[str]
    themes: ClassVar[tuple[str, ...]]
    displays: ClassVar[tuple[Display, ...]]
    status_lines: ClassVar[dict[str, Any]]  # each has the form that the CLI's settings need
    quit_command: ClassVar[str] = "/quit"
    compact_command: ClassVar[str] = "/compact"
    placeholder: ClassVar[str]
    menus: ClassVar[tuple[str, ...]]
    quotes: ClassVar[Quotes]
    shell_tool: ClassVar[str] = "bash"
    # A CLI that offers the model no tools sets these two.
    chat_model: ClassVar[str] = ""  # the model of the conversation; side requests must go to another
    command_reply: ClassVar[str] = ""  # the reply that proposes a command, with {value} in its place
    has_vim: ClassVar[bool] = True
    histories: ClassVar[tuple[History, ...]] = HISTORIES
    clear_keys: ClassVar[tuple[str, ...]] = ("C-c",)
    interrupt_keys: ClassVar[tuple[str, ...]] = ("Escape",)
    stays_in_shell_mode: ClassVar[bool] = False
    hidden_retries: ClassVar[int] = 1  # the number of failed requests after which the screen shows a retry
    skipped: ClassVar[
        dict[str, str]
    ] = {}  # the scenarios for all CLIs that this one cannot play, each with the reason

    @abstractmethod
    def configure(self) -> dict[str, str]:
        """Writes the settings and returns the CLI's environment variables."""

    @abstractmethod
    def arguments(self) -> list[str]: ...

    @abstractmethod
    def activity(self, pane: Pane) -> Activity: ...

    def approval(self, command: str) -> Step:
        """Returns the step that runs a shell command which needs an approval."""
        return call(self.shell_tool, command=command)

    def todo_list(self, tasks: list[tuple[str, str]]) -> list[Step]:
        """Returns the steps that make a list of these tasks, each of which comes with its status."""
        raise CaptureError(f"{self.name} has no todo list")

    def subagents(self, tasks: list[str]) -> list[Step]:
        """Returns the steps that start a subagent for each task."""
        raise CaptureError(f"{self.name} has no subagents")

    def edit(self, file: Path, old: str, new: str) -> list[Step]:
        raise CaptureError(f"{self.name} has no tool for edits")

    def plan(self, text: str) -> list[Step]:
        """Returns the steps that ask the user to accept a plan, or to begin one."""
        raise CaptureError(f"{self.name} has no plans")

    def questions(self, forms: list[dict[str, object]], *, multiple: bool) -> list[Step]:
        """Returns the steps that ask these questions. `multiple` lets the user choose several options."""
        raise CaptureError(f"{self.name} has no tool for questions")

    def mcp_call(self, title: str) -> list[Step]:
        """Returns the steps that call the MCP server's tool."""
        raise CaptureError(f"{self.name} has no MCP")

    @property
    def mcp_called(self) -> Path:
        """The file that appears once the MCP server's tool has been called."""
        return self.home / "mcp-called"

    def _mcp_servers(self) -> dict[str, dict[str, object]]:
        if not self.setup.mcp:
            return {}
        program = shutil.copy(MCP_SERVER, self.home)  # so that no screen shows where the repository is
        return {"tracker": {"command": sys.executable, "args": [str(program), str(self.mcp_called)]}}

    def _put(self, name: str, content: object) -> None:
        path = self.home / name
        path.parent.mkdir(exist_ok=True)
        path.write_text(content if isinstance(content, str) else json.dumps(content), encoding="utf-8")
