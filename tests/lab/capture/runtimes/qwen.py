"""Qwen Code."""

import json
from pathlib import Path
from random import Random
from typing import Any, ClassVar

from ..pane import Pane
from ..steps import Step, call
from ..wording import RULE
from .base import KEY, Activity, Quotes, Runtime

HIDDEN_RETRY = "Qwen shows only its usual spinner between its first attempts"


class Qwen(Runtime):
    name = "qwen"
    themes = (
        *("Qwen Dark", "Qwen Light", "Default", "Default Light", "ANSI", "ANSI Light", "Atom One", "Ayu"),
        *("Ayu Light", "Dracula", "GitHub", "GitHub Light", "Google Code", "Shades Of Purple", "Xcode"),
    )
    displays = ("usual", "usual", "inline")
    status_lines: ClassVar[dict[str, Any]] = {
        "preset": {
            "statusLine": {
                "type": "preset",
                "items": ["model-with-reasoning", "current-dir", "context-used"],
            },
            "showResponseTokensPerSecond": True,
        },
        "two-lines": {
            "statusLine": {"type": "command", "command": r"printf '> main | $0.42\n5h: 12%% used'"}
        },
        "quiet": {"hideBanner": True, "hideTips": True, "showToolCallDetails": False, "renderMode": "raw"},
    }
    compact_command = "/compress"
    placeholder = "Type your message or @path/to/file"
    menus = (
        *("/model", "/settings", "/theme", "/auth", "/editor", "/permissions", "/resume", "/approval-mode"),
        *("/memory", "/mcp", "/hooks", "/help", "/stats", "/diff", "/effort", "/output-style", "/skills"),
        *("/agents manage", "/extensions"),
    )
    shell_tool = "run_shell_command"
    stays_in_shell_mode = True
    skipped: ClassVar[dict[str, str]] = {
        **dict.fromkeys(("retries", "connection-refused", "rate-limit"), HIDDEN_RETRY),
        "streaming": "an interrupt puts the message back into the box, even after some output",
        "shell-mode": "with vim's keys, leaving shell mode takes a second Escape",
    }
    quotes: ClassVar[Quotes] = {
        "error": (
            "✕ [API Error: 401 Invalid API key]",
            "✕ [API Error: 500 Internal server error] (Press Ctrl+Y to retry)",
        ),
        "bare-error": ("[API Error: 500 Internal server error]", "[API Error: 401 Invalid API key]"),
        "limit": (
            "✕ [API Error: 429 You have exhausted your daily quota on this model.]",
            "✕ [API Error: 429 Too many requests]\n↻ Retrying in 58 seconds… (attempt 1/10)",
        ),
        "approval": (
            "Allow execution of: 'make'?\n› 1. Yes, allow once\n  2. No, suggest changes (esc)",
            "› 1. Yes, allow once\n  2. No, suggest changes (esc)\n⠏ Waiting for user confirmation...",
        ),
        "spinner": (
            ".. Thinking... (12s · esc to cancel)",
            "⠧ Reading (1m 3s · ↓ 40 tokens · esc to cancel)",
        ),
        "box": (f"{RULE}\n> delete the old branch\n{RULE}\n  Enter to steer · Ctrl+Q to queue",),
        "empty-box": (f"{RULE}\n>   Type your message or @path/to/file\n{RULE}\n  ? for shortcuts",),
    }

    def configure(self) -> dict[str, str]:
        ui = {
            "theme": self.look.theme,
            "useTerminalBuffer": self.look.display == "usual",
            "accessibility": {"enableLoadingPhrases": self.look.animations},
            "enableFollowupSuggestions": self.setup.suggestions,
        }
        memories = ("enableManagedAutoMemory", "enableManagedAutoDream", "enableAutoSkill")
        self._put(
            ".qwen/settings.json",
            {
                "security": {"auth": {"selectedType": "openai"}, "folderTrust": {"enabled": True}},
                "general": {"enableAutoUpdate": False, "vimMode": self.look.vim},
                "ui": ui | self.status_lines.get(self.look.status_line, {}),
                "tools": {"useRipgrep": False, "todoWrite": {"enabled": True}},
                "permissions": {"allow": ["agent"]},
                "memory": dict.fromkeys(memories, False),  # their requests look like the conversation's
                "model": {"generationConfig": {"maxRetries": 0} if self.setup.few_retries else {}},
                "mcpServers": self._mcp_servers(),
                "privacy": {"usageStatisticsEnabled": False},
            },
        )
        self._put(".qwen/trustedFolders.json", {str(self.work): "TRUST_FOLDER"} if self.setup.trusted else {})
        return {"OPENAI_API_KEY": KEY, "OPENAI_BASE_URL": f"{self.url}/v1", "OPENAI_MODEL": "stub-model"}

    def arguments(self) -> list[str]:
        unasked = Random(str(self.look)).choice(["auto", "yolo"])
        modes = {"ask": "default", "edits": "auto-edit", "plan": "plan", "auto": unasked}
        return ["--approval-mode", modes[self.look.permissions]]

    def activity(self, pane: Pane) -> Activity:
        if not self._has_session():
            return "starting"
        marks: dict[str, Activity] = {"◐": "busy", "✳": "asking"}
        return marks.get(pane.title()[:1], "resting")

    def _has_session(self) -> bool:
        """Returns whether a running Qwen has registered its session, which it does once it has drawn."""
        try:
            records = [json.loads(it.read_bytes()) for it in self.home.glob(".qwen/sessions/*.json")]
        except (OSError, ValueError):  # the record is being written or removed
            return False
        return any(Path(f"/proc/{it['pid']}").exists() for it in records)

    def todo_list(self, tasks: list[tuple[str, str]]) -> list[Step]:
        todos = [{"id": str(n), "content": task, "status": it} for n, (task, it) in enumerate(tasks, 1)]
        return [call("todo_write", todos=todos)]

    def subagents(self, tasks: list[str], *, background: bool = False) -> list[Step]:
        given = {"description": "Look into it", "run_in_background": background}
        return [{"calls": [["agent", given | {"prompt": it}] for it in tasks]}]

    def edit(self, file: Path, old: str, new: str) -> list[Step]:
        return [
            call("read_file", file_path=str(file)),
            call("edit", file_path=str(file), old_string=old, new_string=new),
        ]

    def plan(self, text: str) -> list[Step]:
        return [call("exit_plan_mode", plan=text)]

    def questions(self, forms: list[dict[str, object]], *, multiple: bool) -> list[Step]:
        return [call("ask_user_question", questions=[it | {"multiSelect": multiple} for it in forms])]

    def mcp_call(self, title: str) -> list[Step]:
        tool = "mcp__tracker__create_ticket"
        return [
            call("tool_search", query=f"select:{tool}"),
            call("tool_call", name=tool, arguments={"title": title}),
        ]
