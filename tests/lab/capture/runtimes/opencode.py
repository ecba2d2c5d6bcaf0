"""OpenCode."""

from pathlib import Path
from typing import Any, ClassVar

from .. import processes
from ..pane import Pane
from ..steps import SUBTASK, Step, call
from .base import KEY, Activity, Quotes, Runtime

# The plugin writes the activity to a file that is named after the process, so a restart finds no stale one.
PLUGIN = """
import { renameSync, writeFileSync } from "node:fs";

export default async () => {
  const file = `${process.env.HOME}/activity-${process.pid}`;
  const busy = new Set();
  const asked = new Set();
  const report = (activity) => {
    writeFileSync(`${file}.new`, activity);
    renameSync(`${file}.new`, file);
  };
  report("loaded");
  return {
    event: async ({ event: { type, properties: it } }) => {
      if (type === "session.status") busy[it.status.type === "idle" ? "delete" : "add"](it.sessionID);
      else if (/^(permission|question)[.]asked$/.test(type)) asked.add(it.id);
      else if (/^(permission|question)[.]re/.test(type)) asked.delete(it.requestID);
      else return;
      report(!busy.size ? "resting" : asked.size ? "asking" : "busy");
    },
  };
};
"""
EDGE = "╹" + "▀" * 36


class OpenCode(Runtime):
    name = "opencode"
    themes = (
        *("opencode", "system", "tokyonight", "lucent-orng", "catppuccin", "gruvbox", "matrix", "nord"),
        *("github", "vesper", "everforest", "orng", "solarized"),
    )
    displays = ("usual",)  # --mini draws no frame, so its draft cannot be told from a reply
    # These are the switches of the command palette, which OpenCode keeps apart from its settings.
    status_lines: ClassVar[dict[str, Any]] = {
        "no-sidebar": {"sidebar": "hide", "tips_hidden": True},
        "detailed": {"timestamps": "show", "thinking_mode": "show", "generic_tool_output_visibility": True},
        "scroll-bar": {"scrollbar_visible": True},
        "light": {"theme_mode": "light", "theme_mode_lock": "light", "tool_details_visibility": False},
    }
    quit_command = "/exit"
    placeholder = 'Ask anything… "Fix broken tests"'
    menus = (
        *("/help", "/models", "/themes", "/status", "/sessions", "/agents", "/connect", "/mcps"),
        *("/timeline", "/fork", "/rename", "/export", "/skills", "/debug"),
    )
    has_vim = False
    interrupt_keys = ("Escape", "Escape")
    skipped: ClassVar[dict[str, str]] = {
        "shortcuts": "? is an ordinary character",
        "untrusted-folder": "it does not ask whether to trust a folder",
        "vim-modes": "it has no vim mode",
        "history-search": "Ctrl-R renames the session",
        "question": "an answer of the user's own begins with Enter; see question-tabs",
        "unusual-error": "it retries a 409 for a minute, and no setting stops that; see final-errors",
    }
    quotes: ClassVar[Quotes] = {
        "error": ("Invalid API key", "┃\n┃  Internal server error\n┃\n\n   ▣  Build · stub-model"),
        "bare-error": ("Invalid API key", "Internal server error", "Provider is overloaded"),
        "limit": (
            "This request would exceed your rate limit. Please try again later.",
            "■■■⬝⬝⬝⬝⬝ Too Many Requests [retrying in 41m 2s attempt #1]",
        ),
        "approval": ("┃  △ Permission required\n┃\n┃   Allow once   Allow always   Reject",),
        "spinner": ("⬝⬝■■■■⬝⬝  esc interrupt", "[⋯] esc again to interrupt"),
        "box": (f"┃\n┃  delete the old branch\n┃\n┃  Build · stub-model stub\n{EDGE}",),
        "empty-box": (f"┃\n┃\n┃\n┃  Build · stub-model stub\n{EDGE}",),
    }

    def configure(self) -> dict[str, str]:
        for folder in (".config", ".local/state"):
            (self.home / folder).mkdir(parents=True, exist_ok=True)
        asks = {"ask": ("bash", "edit", "webfetch", "tracker_*"), "edits": ("bash",)}
        # A long name wraps in the box's last row.
        name = "Stub Model 4.5 Thinking (preview)" if self.look.status_line == "detailed" else "stub-model"
        models = {"stub-model": {"name": name, "limit": {"context": 200_000, "output": 8000}}}
        options = {"baseURL": f"{self.url}/v1", "apiKey": KEY}
        servers = {
            name: {"type": "local", "command": [server["command"], *arguments]}
            for name, server in self._mcp_servers().items()
            if isinstance(arguments := server["args"], list)
        }
        self._put(
            ".config/opencode/opencode.json",
            {
                "model": "stub/stub-model",
                "autoupdate": False,
                "permission": dict.fromkeys(asks.get(self.look.permissions, ()), "ask"),
                "provider": {
                    "stub": {"npm": "@ai-sdk/openai-compatible", "models": models, "options": options}
                },
                "mcp": servers,
            },
        )
        self._put(".config/opencode/tui.json", {"theme": self.look.theme})
        self._put(".config/opencode/plugins/activity.js", PLUGIN)
        switches = self.status_lines.get(self.look.status_line, {})
        self._put(".local/state/opencode/kv.json", switches | {"animations_enabled": self.look.animations})
        return {"OPENCODE_DISABLE_MODELS_FETCH": "1", "npm_config_offline": "true"}

    def arguments(self) -> list[str]:
        return {"plan": ["--agent", "plan"], "auto": ["--auto"]}.get(self.look.permissions, [])

    def activity(self, pane: Pane) -> Activity:
        activities: dict[str, Activity] = {"resting": "resting", "busy": "busy", "asking": "asking"}
        for pid in processes.descendants(pane.shell):
            if (file := self.home / f"activity-{pid}").exists():
                if activity := activities.get(file.read_text(encoding="utf-8")):
                    return activity
                # The plugin is loaded some time before anything is drawn, and keys are lost until then.
                return "resting" if "┃" in pane.text() else "starting"
        return "starting"

    def todo_list(self, tasks: list[tuple[str, str]]) -> list[Step]:
        todos = [{"content": task, "status": status, "priority": "medium"} for task, status in tasks]
        return [call("todowrite", todos=todos)]

    def subagents(self, tasks: list[str]) -> list[Step]:
        given = [{"description": task.removeprefix(SUBTASK).strip(), "prompt": task} for task in tasks]
        return [{"calls": [["task", it | {"subagent_type": "general"}] for it in given]}]

    def edit(self, file: Path, old: str, new: str) -> list[Step]:
        return [
            call("read", filePath=str(file)),
            call("edit", filePath=str(file), oldString=old, newString=new),
        ]

    def questions(self, forms: list[dict[str, object]], *, multiple: bool) -> list[Step]:
        return [call("question", questions=[it | {"multiple": multiple} for it in forms])]

    def mcp_call(self, title: str) -> list[Step]:
        return [call("tracker_create_ticket", title=title)]
