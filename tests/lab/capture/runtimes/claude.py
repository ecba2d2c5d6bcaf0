"""Claude Code."""

import json
import shlex
from pathlib import Path
from typing import Any, ClassVar

from ..pane import Pane
from ..steps import SUBTASK, Step, call
from ..wording import RULE
from .base import KEY, Activity, Quotes, Runtime


def _load(*tools: str) -> Step:
    """Loads tools that Claude Code leaves out until the model asks for them."""
    return call("ToolSearch", query=f"select:{','.join(tools)}")


class Claude(Runtime):
    name = "claude"
    themes = ("dark", "light", "dark-daltonized", "light-daltonized", "dark-ansi", "light-ansi", "auto")
    displays = ("usual", "usual", "inline")
    status_lines: ClassVar[dict[str, Any]] = {
        "prompt": "\033[36m❯ shop\033[0m on main │ ctx 12%\n5h limit: 34% · resets 3pm",
        "three-lines": "[Opus] ~/shop main +12 -3\n▓▓▓░░░░░░░ 31% context | $0.42\n↓ 1.2k tokens · 7d limit 62%",
        "errors": "\033[31m✗ 2 errors\033[0m · API Error: 0 · rate limit 80% · user@host $",
        "rule": "● main ─────────── 3 tasks\n> last: tests failed, retrying",
    }
    quit_command = "/exit"
    placeholder = 'Try "fix lint errors"'
    menus = ("/help", "/permissions", "/theme", "/status", "/memory", "/model", "/hooks", "/export")
    shell_tool = "Bash"
    hidden_retries = 4
    quotes: ClassVar[Quotes] = {
        "error": (
            '⎿  API Error: 500 {"type":"error","error":{"type":"api_error"}}',
            "API Error: 401 Invalid API key · Please run /login",
            "⎿  Prompt is too long",
        ),
        # Claude Code takes a reply of exactly "Prompt is too long" or "API Error: …" for the real thing.
        "bare-error": ("API error · retrying in 11s · attempt 1/10", "529 Overloaded · retrying in 4s"),
        "limit": (
            "⎿  You've hit your 5-hour limit · resets 3pm (America/Bogota)",
            "You’ve hit your weekly limit · resets Feb 16, 11am (Europe/Berlin)",
        ),
        "approval": ("Do you want to proceed?\n❯ 1. Yes\n  2. No\n\nEsc to cancel · Tab to amend",),
        "spinner": ("✻ Pondering… (12s · esc to interrupt)", "✶ Brewing… (1m 3s · ↓ 1.2k tokens)"),
        "box": (f"{RULE}\n❯\xa0delete the old branch\n{RULE}\n  ? for shortcuts",),
        "empty-box": (f"{RULE}\n❯\xa0\n{RULE}\n  ? for shortcuts",),
    }

    def configure(self) -> dict[str, str]:
        self._put(
            ".claude.json",
            {
                "hasCompletedOnboarding": True,
                "theme": self.look.theme,
                "editorMode": "vim" if self.look.vim else "normal",
                "mcpServers": self._mcp_servers(),
                "customApiKeyResponses": {"approved": [KEY[-20:]], "rejected": []},
                "projects": {str(self.work): {"hasTrustDialogAccepted": self.setup.trusted}},
            },
        )
        settings: dict[str, object] = {"promptSuggestionEnabled": self.setup.suggestions}
        settings["prefersReducedMotion"] = not self.look.animations
        if lines := self.status_lines.get(self.look.status_line):
            settings["statusLine"] = {"type": "command", "command": f"printf %s {shlex.quote(lines)}"}
        self._put(".claude/settings.json", settings)
        env = {
            "CLAUDE_CODE_OAUTH_TOKEN" if self.setup.subscriber else "ANTHROPIC_API_KEY": KEY,
            "ANTHROPIC_BASE_URL": self.url,
            "CLAUDE_CODE_ENABLE_TODO_TOOLS": "1",
            "DISABLE_AUTOUPDATER": "1",
            "DISABLE_TELEMETRY": "1",
            "DISABLE_ERROR_REPORTING": "1",
            "CLAUDE_CODE_DISABLE_NONESSENTIAL_TRAFFIC": "1",
        }
        if self.look.display == "inline":
            env["CLAUDE_CODE_DISABLE_ALTERNATE_SCREEN"] = "1"
        if self.setup.few_retries:
            env["CLAUDE_CODE_MAX_RETRIES"] = "1"
        if self.setup.suggestions:
            env["CLAUDE_CODE_ENABLE_PROMPT_SUGGESTION"] = "1"
        return env

    def arguments(self) -> list[str]:
        modes = {"ask": "manual", "edits": "acceptEdits", "plan": "plan", "auto": "auto"}
        verbose = ["--verbose"] if self.setup.verbose else []
        return ["--permission-mode", modes[self.look.permissions], *verbose]

    def activity(self, pane: Pane) -> Activity:
        activities: dict[str, Activity] = {"idle": "resting", "busy": "busy", "waiting": "asking"}
        for path in self.home.glob(".claude/sessions/*.json"):
            try:
                return activities[json.loads(path.read_text(encoding="utf-8"))["status"]]
            except (FileNotFoundError, KeyError, ValueError):
                continue  # caught in the middle of a write
        return "starting"

    def todo_list(self, tasks: list[tuple[str, str]]) -> list[Step]:
        create = [["TaskCreate", {"subject": task, "description": task}] for task, _ in tasks]
        update = [["TaskUpdate", {"taskId": str(n), "status": tasks[n - 1][1]}] for n in (1, 2)]
        return [_load("TaskCreate", "TaskUpdate"), {"calls": create}, {"calls": update}]

    def subagents(self, tasks: list[str]) -> list[Step]:
        given = [{"description": task.removeprefix(SUBTASK).strip(), "prompt": task} for task in tasks]
        return [{"calls": [["Agent", it] for it in given]}]

    def edit(self, file: Path, old: str, new: str) -> list[Step]:
        return [
            call("Read", file_path=str(file)),
            call("Edit", file_path=str(file), old_string=old, new_string=new),
        ]

    def plan(self, text: str) -> list[Step]:
        return [_load("ExitPlanMode"), call("ExitPlanMode") | {"say": text}]

    def questions(self, forms: list[dict[str, object]], *, multiple: bool) -> list[Step]:
        return [call("AskUserQuestion", questions=[it | {"multiSelect": multiple} for it in forms])]

    def mcp_call(self, title: str) -> list[Step]:
        return [_load("mcp__tracker__create_ticket"), call("mcp__tracker__create_ticket", title=title)]
