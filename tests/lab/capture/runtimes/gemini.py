"""Gemini CLI."""

from pathlib import Path
from typing import Any, ClassVar

from ..pane import Pane
from ..steps import Step, call
from ..wording import RULE
from .base import KEY, Activity, Quotes, Runtime


class Gemini(Runtime):
    name = "gemini"
    themes = (
        *("Default", "Default Light", "ANSI", "ANSI Light", "Atom One", "Ayu", "Ayu Light", "Dracula"),
        *("GitHub", "GitHub Light", "GitHub Dark Colorblind", "GitHub Light Colorblind", "Google Code"),
        *("Holiday", "Shades Of Purple", "Solarized Dark", "Solarized Light", "Tokyo Night", "Xcode"),
    )
    displays = ("usual", "usual", "usual", "fullscreen")
    status_lines: ClassVar[dict[str, Any]] = {
        "none": {"hideFooter": True},
        "unlabelled": {"footer": {"showLabels": False, "hideContextPercentage": False}},
        "tips": {"loadingPhrases": "all", "showMemoryUsage": True, "useBackgroundColor": False},
    }
    compact_command = "/compress"
    placeholder = "Type your message or @path/to/file"
    menus = ("/model", "/settings", "/theme", "/auth", "/editor", "/permissions trust", "/resume", "/rewind")
    shell_tool = "run_shell_command"
    hidden_retries = 3
    stays_in_shell_mode = True
    quotes: ClassVar[Quotes] = {
        "error": (
            '✕ [API Error: {"error":{"code":401,"status":"UNAUTHENTICATED"}}]',
            "✕ [API Error: Internal server error]\nℹ This request failed. Press F12 for diagnostics",
        ),
        "bare-error": ("[API Error: Internal server error]", "[API Error: Invalid API key]"),
        "limit": (
            "│ Usage limit reached for gemini-pro. │\n│ ● 1. Keep trying │\n│   2. Stop │",
            "✕ [API Error: You have exhausted your daily quota on this model.]",
        ),
        "approval": ("Allow execution of: 'make'?\n● 1. Allow once\n  2. No, suggest changes (esc)",),
        "spinner": ("⠹ Thinking... (esc to cancel, 12s)", "⠧ Reading the files (esc to cancel, 1m 3s)"),
        "box": (f"{RULE}\n Shift+Tab to accept edits\n > delete the old branch\n workspace  sandbox",),
        "empty-box": (f"{RULE}\n >   Type your message or @path/to/file\n workspace  sandbox",),
    }

    def configure(self) -> dict[str, str]:
        general: dict[str, object] = {"enableAutoUpdate": False, "enableAutoUpdateNotification": False}
        general["vimMode"] = self.look.vim
        ui = {
            "useAlternateBuffer": self.look.display == "fullscreen",
            "theme": self.look.theme,
            "autoThemeSwitching": False,
            "showSpinner": self.look.animations,
        }
        if self.setup.few_retries:
            general["maxAttempts"] = 1
        self._put(
            ".gemini/settings.json",
            {
                "security": {"auth": {"selectedType": "gemini-api-key"}},
                "general": general,
                "tools": {"allowed": ["write_todos", "invoke_agent"]},
                "ui": ui | self.status_lines.get(self.look.status_line, {}),
                "mcpServers": self._mcp_servers(),
                "privacy": {"usageStatisticsEnabled": False},
                "telemetry": {"enabled": False},
            },
        )
        trusted = {str(self.work): "TRUST_FOLDER"} if self.setup.trusted else {}
        self._put(".gemini/trustedFolders.json", trusted)
        return {"GEMINI_API_KEY": KEY, "GOOGLE_GEMINI_BASE_URL": self.url}

    def arguments(self) -> list[str]:
        mode = {"edits": "auto_edit", "plan": "plan", "auto": "yolo"}.get(self.look.permissions)
        model = [] if self.setup.routing else ["--model", "flash"]
        if self.look.history == "todo-list":  # newer models do not get the tool
            model = ["--model", "gemini-2.5-flash"]
        return model + (["--approval-mode", mode] if mode else [])

    def activity(self, pane: Pane) -> Activity:
        marks: dict[str, Activity] = {"◇": "resting", "✦": "busy", "⏲": "busy", "✋": "asking"}
        return marks.get(pane.title()[:1], "starting")

    def todo_list(self, tasks: list[tuple[str, str]]) -> list[Step]:
        return [call("write_todos", todos=[{"description": task, "status": it} for task, it in tasks])]

    def subagents(self, tasks: list[str]) -> list[Step]:
        return [{"calls": [["invoke_agent", {"agent_name": "generalist", "prompt": it}] for it in tasks]}]

    def edit(self, file: Path, old: str, new: str) -> list[Step]:
        change = {"file_path": str(file), "old_string": old, "new_string": new}
        return [call("replace", instruction="Update the rates", **change)]

    def plan(self, text: str) -> list[Step]:
        return [call("enter_plan_mode", reason=text.partition("\n")[0])]

    def questions(self, forms: list[dict[str, object]], *, multiple: bool) -> list[Step]:
        return [
            call("ask_user", questions=[it | {"type": "choice", "multiSelect": multiple} for it in forms])
        ]

    def mcp_call(self, title: str) -> list[Step]:
        return [call("mcp_tracker_create_ticket", title=title)]
