"""GitHub Copilot CLI."""

import json
from pathlib import Path
from typing import Any, ClassVar

from ..pane import Pane
from ..steps import Step, call
from ..wording import RULE
from .base import Activity, Quotes, Runtime

Event = dict[str, Any]

ASKING_TOOLS = ("ask_user", "exit_plan_mode")
STATUS_COMMAND = {"type": "command", "command": r"printf '> main | $0.42\n● 5h: 12%% used'"}
# Without a client, tmux reports a pane's colours only after a program has set them.
SET_COLOURS = r"printf '\e]10;#d0d0d0\a\e]11;#1c1c1c\a'"
FOOTER_ITEMS = ("showModelEffort", "showContextWindow", "showCodeChanges", "showYolo")


class Copilot(Runtime):
    name = "copilot"
    themes = ("github", "default", "dim", "high-contrast", "colorblind")
    # Copilot always uses the alternate screen. Here "fullscreen" stands for a terminal that reports its
    # colours, on which Copilot draws filled frames.
    displays = ("usual", "fullscreen")
    status_lines: ClassVar[dict[str, Any]] = {
        "two-lines": {"statusLine": STATUS_COMMAND},
        "full": {"footer": dict.fromkeys(FOOTER_ITEMS, True)},
        "bare": {
            "footer": {"showDirectory": False, "showBranch": False},
            "tabs": {"enabled": False},
            "scrollbar": False,
            "renderMarkdown": False,
        },
    }
    quit_command = "/exit"
    placeholder = "Message this subagent..."  # the main box has no placeholder
    menus = (
        *("/model", "/agent", "/skills", "/mcp", "/plugin", "/tasks", "/diff", "/permissions", "/resume"),
        *("/rewind", "/help", "/theme", "/statusline", "/settings", "/instructions", "/subagents", "/limits"),
    )
    # With vim's keys, Ctrl-C works only in NORMAL mode, and two Escapes do not interrupt.
    clear_keys = ("Escape", "C-c")
    interrupt_keys = ("Escape", "C-c")
    quotes: ClassVar[Quotes] = {
        "error": (
            "✗ Authentication failed with provider at http://localhost/v1 (HTTP 401).",
            "✗ Failed to get response from the AI model; retried 5 times\n  Last error: 500 Internal server error",
        ),
        "bare-error": ("400 Bad request", "Failed to get response from the AI model; retried 5 times"),
        "limit": (
            "✗ 429 You have exhausted your daily quota on this model.",
            "● Rate limit exceeded. Retrying in 60 seconds...",
        ),
        "approval": (
            "│ Do you want to run this command? │\n│ ❯ 1. Yes │\n│   2. No, and tell Copilot what to do │",
        ),
        "spinner": ("◉ Working esc esc interrupt", "○ Waiting for background agents · esc esc stop agents"),
        "box": (f" ~/shop [⎇ main]\n{RULE}\n❯ delete the old branch\n{RULE}\n ◎ Working esc esc interrupt",),
        "empty-box": (f" ~/shop [⎇ main]\n{RULE}\n❯\n{RULE}\n Interactive · / commands · ? help",),
    }

    def configure(self) -> dict[str, str]:
        settings = {
            "theme": self.look.theme,
            "editorMode": "vim" if self.look.vim else "normal",
            "banner": "once" if self.look.animations else "never",
        }
        self._put(".copilot/settings.json", settings | self.status_lines.get(self.look.status_line, {}))
        self._put(".copilot/config.json", {"trustedFolders": [str(self.work)] * self.setup.trusted})
        servers = {name: it | {"type": "local", "tools": ["*"]} for name, it in self._mcp_servers().items()}
        self._put(".copilot/mcp-config.json", {"mcpServers": servers})
        framed = {"COPILOT_PROMPT_FRAME": "1", "PROMPT_COMMAND": SET_COLOURS}
        return (framed if self.look.display == "fullscreen" else {}) | {
            "COPILOT_OFFLINE": "true",
            "COPILOT_AUTO_UPDATE": "false",
            "COPILOT_PROVIDER_BASE_URL": f"{self.url}/v1",
            "COPILOT_MODEL": "stub-model",
        }

    def arguments(self) -> list[str]:
        modes = {"ask": [], "edits": ["--allow-tool=write"], "plan": ["--plan"], "auto": ["--allow-all"]}
        return modes[self.look.permissions]

    def activity(self, pane: Pane) -> Activity:
        try:
            sessions = json.loads((self.home / ".copilot/open-sessions-state.json").read_bytes())
        except (OSError, ValueError):
            return "starting"
        if not sessions or not pane.title().endswith("GitHub Copilot"):
            return "starting"
        session = max(sessions, key=lambda it: sessions[it]["openedAt"])
        events = self._events(session)
        if _has_open_question(events):
            return "asking"
        kinds = [it["type"] for it in events]
        is_compacting = kinds.count("session.compaction_start") > kinds.count("session.compaction_complete")
        return "busy" if sessions[session]["working"] or is_compacting else "resting"

    def _events(self, session: str) -> list[Event]:
        log = self.home / ".copilot/session-state" / session / "events.jsonl"
        whole_lines = log.read_bytes().split(b"\n")[:-1] if log.exists() else []
        return [json.loads(it) for it in whole_lines]

    def approval(self, command: str) -> Step:
        return call("bash", command=command, description="Run a command")

    def todo_list(self, tasks: list[tuple[str, str]]) -> list[Step]:
        rows = ", ".join(
            f"('t{n}', '{task}', '{status.replace('completed', 'done')}')"
            for n, (task, status) in enumerate(tasks)
        )
        return [
            call(
                "sql", description="List tasks", query=f"INSERT INTO todos (id, title, status) VALUES {rows}"
            )
        ]

    def subagents(self, tasks: list[str], *, background: bool = False) -> list[Step]:
        mode = "background" if background else "sync"
        given = {"description": "Look into it", "agent_type": "general-purpose", "mode": mode}
        return [
            {"calls": [["task", given | {"name": f"helper-{n}", "prompt": it}] for n, it in enumerate(tasks)]}
        ]

    def edit(self, file: Path, old: str, new: str) -> list[Step]:
        return [call("edit", path=str(file), old_str=old, new_str=new)]

    def plan(self, text: str) -> list[Step]:
        return [call("exit_plan_mode", summary=text)]

    def questions(self, forms: list[dict[str, Any]], *, multiple: bool) -> list[Step]:
        fields = {}
        for n, form in enumerate(forms):
            choice = {"type": "string", "enum": [it["label"] for it in form["options"]]}
            kind = {"type": "array", "items": choice} if multiple else choice
            fields[f"field{n}"] = {"title": form["header"], "description": form["question"], **kind}
        return [call("ask_user", message="A few choices are open.", requestedSchema={"properties": fields})]

    def mcp_call(self, title: str) -> list[Step]:
        return [call("tracker-create_ticket", title=title)]


def _has_open_question(events: list[Event]) -> bool:
    """Returns whether a request for permission, or a tool that asks the user, still waits for its answer."""
    waiting: set[str] = set()
    for event in events:
        data = event["data"]
        match event["type"]:
            case "permission.requested":
                waiting.add(data["requestId"])
            case "permission.completed":
                waiting.discard(data["requestId"])
            case "tool.execution_start" if data["toolName"] in ASKING_TOOLS:
                waiting.add(data["toolCallId"])
            case "tool.execution_complete":
                waiting.discard(data["toolCallId"])
            case "abort":
                waiting.clear()
    return bool(waiting)
