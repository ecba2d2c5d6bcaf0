"""Codex."""

import json
from pathlib import Path
from typing import Any, ClassVar

from ..pane import Pane
from ..steps import Step, call
from ..wording import RULE
from .base import KEY, Activity, Quotes, Runtime


def _script(tool: str, given: object) -> Step:
    """Calls one of the tools that Codex offers only to JavaScript."""
    return {"calls": [["exec", f"text(await tools.{tool}({json.dumps(given)}))"]]}


class Codex(Runtime):
    name = "codex"
    themes = (
        *(
            "catppuccin-mocha",
            "catppuccin-latte",
            "ansi",
            "base16-ocean-dark",
            "base16-ocean-light",
            "dracula",
        ),
        *("github", "gruvbox-dark", "gruvbox-light", "monokai-extended", "nord", "one-half-light"),
        *("solarized-dark", "solarized-light", "zenburn"),
    )
    displays = ("usual", "usual", "inline", "no-daemon")
    status_lines: ClassVar[dict[str, Any]] = {
        "none": [],
        "usage": ["run-state", "context-remaining", "used-tokens", "five-hour-limit", "task-progress"],
        "long": ["git-branch", "permissions", "approval-mode", "codex-version", "model", "current-dir"],
    }
    placeholder = "Ask Codex to do anything"
    menus = ("/model", "/permissions", "/review", "/theme", "/statusline", "/resume", "/skills", "/rename")
    hidden_retries = 7
    quotes: ClassVar[Quotes] = {
        "error": (
            "■ unexpected status 401 Unauthorized: Invalid API key",
            "■ Selected model is at capacity. Please try a different model.",
            "■ Codex ran out of room in the model's context window.",
        ),
        "bare-error": ("unexpected status 401 Unauthorized", "You've hit your usage limit. Try again later."),
        "limit": (
            "■ You've hit your usage limit. Try again at 6:44 PM.",
            "■ You’ve hit your usage limit. Try again in 3 hours 2 minutes.",
        ),
        "approval": (
            (
                "Would you like to run the following command?\n"
                "$ make clean\n"
                "› 1. Yes, proceed (y)\n"
                "  2. No, and tell Codex what to do differently (esc)\n"
                "Press enter to confirm or esc to cancel"
            ),
        ),
        "spinner": ("• Working (12s • esc to interrupt)", "◦ Reconnecting... 2/5 (7s • esc to interrupt)"),
        "box": (f"{RULE}\n› delete the old branch\n{RULE}\n  ? for shortcuts",),
        "empty-box": (f"{RULE}\n› Ask Codex to do anything\n{RULE}\n  ? for shortcuts",),
    }

    def configure(self) -> dict[str, str]:
        lines = [
            'model_provider = "stub"',
            "check_for_update_on_startup = false",
            "analytics.enabled = false",
            "feedback.enabled = false",
            "features.daemon_updates = false",
            "tools.update_plan.enabled = true",
            f'tui.theme = "{self.look.theme}"',
            f"tui.animations = {json.dumps(self.look.animations)}",
            f"tui.vim_mode_default = {json.dumps(self.look.vim)}",
        ]
        if self.look.status_line in self.status_lines:
            lines += [f"tui.status_line = {json.dumps(self.status_lines[self.look.status_line])}"]
        for name, server in self._mcp_servers().items():
            lines += [f"mcp_servers.{name}.{key} = {json.dumps(value)}" for key, value in server.items()]
        lines += [
            "[model_providers.stub]",
            'name = "stub"',
            f'base_url = "{self.url}/v1"',
            'env_key = "OPENAI_API_KEY"',
            'wire_api = "responses"',
        ]
        if self.setup.few_retries:
            lines += ["request_max_retries = 0", "stream_max_retries = 0"]
        if self.setup.trusted:
            lines += [f'[projects."{self.work}"]', 'trust_level = "trusted"']
        self._put(".codex/config.toml", "\n".join(lines) + "\n")
        return {"OPENAI_API_KEY": KEY}

    def arguments(self) -> list[str]:
        displays = {"inline": ["--no-alt-screen"], "no-daemon": ["--no-daemon"]}
        modes = {"plan": ["--sandbox", "read-only"], "auto": ["--ask-for-approval", "never"]}
        return displays.get(self.look.display, []) + modes.get(self.look.permissions, [])

    def activity(self, pane: Pane) -> Activity:
        title = pane.title()
        if "Action Required" in title:
            return "asking"
        if "\u2800" <= title[:1] <= "\u28ff":  # a braille spinner
            return "busy"
        if not self.look.animations and self._has_open_turn():  # the title then has no spinner
            return "busy"
        return "resting" if self.work.name in title else "starting"

    def _has_open_turn(self) -> bool:
        for path in self.home.glob(".codex/sessions/*/*/*/*.jsonl"):
            text = path.read_text(encoding="utf-8", errors="replace")
            ended = max(text.rfind('"type":"task_complete"'), text.rfind('"type":"turn_aborted"'))
            if '"thread_source":"user"' in text and text.rfind('"type":"task_started"') > ended:
                return True
        return False

    def approval(self, command: str) -> Step:
        asks = {"sandbox_permissions": "require_escalated", "justification": "May I run this?"}
        return _script("exec_command", {"cmd": command} | asks)

    def todo_list(self, tasks: list[tuple[str, str]]) -> list[Step]:
        return [_script("update_plan", {"plan": [{"step": task, "status": it} for task, it in tasks]})]

    def subagents(self, tasks: list[str]) -> list[Step]:
        given = [
            {"task_name": f"helper{n}", "message": it, "fork_turns": "none"} for n, it in enumerate(tasks)
        ]
        return [{"calls": [["collaboration.spawn_agent", it] for it in given]}]

    def edit(self, file: Path, old: str, new: str) -> list[Step]:
        added = "".join(f"+{line}\n" for line in new.split("\n"))
        patch = f"*** Begin Patch\n*** Update File: {file}\n@@\n-{old}\n{added}*** End Patch"
        return [_script("apply_patch", patch)]

    def plan(self, text: str) -> list[Step]:
        return [{"say": f"<proposed_plan>\n{text}\n</proposed_plan>"}]

    def questions(self, forms: list[dict[str, object]], *, multiple: bool) -> list[Step]:
        return [call("request_user_input", questions=[it | {"id": f"q{n}"} for n, it in enumerate(forms)])]

    def mcp_call(self, title: str) -> list[Step]:
        return [_script("mcp__tracker__create_ticket", {"title": title})]
