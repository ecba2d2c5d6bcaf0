"""pi."""

from typing import Any, ClassVar

from .. import processes
from ..pane import Pane
from ..wording import RULE
from .base import KEY, Activity, Quotes, Runtime

# The extension writes the activity to a file that is named after the process. It also does what users add to pi
# with extensions of their own: it asks before a command, and offers dialogs, a status line and widgets.
EXTENSION = """
import { readFileSync, renameSync, writeFileSync } from "node:fs";

export default function (pi) {
  const options = JSON.parse(readFileSync(`${process.env.HOME}/extension.json`, "utf8"));
  const file = `${process.env.HOME}/activity-${process.pid}`;
  const report = (activity) => {
    writeFileSync(`${file}.new`, activity);
    renameSync(`${file}.new`, file);
  };
  pi.on("session_start", (_, { ui }) => {
    if (options.status) ui.setStatus("demo", options.status);
    if (options.below) ui.setWidget("below", options.below, { placement: "belowEditor" });
    report("resting");
  });
  pi.on("agent_start", () => report("busy"));
  // No event tells of a retry, so the error has to.
  pi.on("agent_end", ({ messages }) => {
    const willRetry = options.retries && /^(429|5..|Connection) /.test(messages.at(-1)?.errorMessage ?? "");
    report(willRetry ? "busy" : "resting");
  });
  // No event tells that a compaction has failed either, which it does in the scenarios with few retries.
  pi.on("session_before_compact", () => void (options.retries && report("busy")));
  pi.on("session_compact", () => report("resting"));
  pi.on("tool_call", async ({ toolName, input }, { ui }) => {
    if (!options.asks || toolName !== "bash") return undefined;
    report("asking");
    const isAllowed = await ui.confirm("Run this command?", input.command);
    report("busy");
    return isAllowed ? undefined : { block: true, reason: "The user refused." };
  });
  const commands = {
    pick: (ui) => ui.select("Which branch?", ["main", "release", "next"]),
    line: (ui) => ui.input("Name of the branch", "feature/"),
    note: (ui) => ui.editor("Notes for the review", ""),
    tasks: (ui) => ui.setWidget("above", ["☑ Read the cart", "☐ Round the total", "☐ Add a test"]),
  };
  for (const [name, run] of Object.entries(commands)) {
    pi.registerCommand(name, { description: "A demo", handler: async (_, { ui }) => void (await run(ui)) });
  }
}
"""
FOOTER = "~/shop (main)\n↑100 ↓10 0.1%/128k (auto)     stub-model"


class Pi(Runtime):
    name = "pi"
    themes = ("dark", "light")
    displays = ("usual",)
    # Each has some of pi's settings, and some options of the extension.
    status_lines: ClassVar[dict[str, Any]] = {
        "quiet": ({"quietStartup": True, "hideThinkingBlock": True, "editorPaddingX": 1}, {}),
        "padded": ({"editorPaddingX": 3, "showHardwareCursor": True, "autocompleteMaxVisible": 12}, {}),
        "status": ({"terminal": {"clearOnShrink": True}}, {"status": "● 2 errors · rate limit 80% · main $"}),
        "widget": ({"defaultThinkingLevel": "high"}, {"below": ["3 tasks open", "last: tests failed"]}),
    }
    placeholder = "Type a message"  # pi's own box shows no hint
    menus = (
        *("/model", "/settings", "/scoped-models", "/tree", "/fork", "/resume", "/login"),
        *("/pick", "/line", "/note"),
    )
    has_vim = False
    histories = ("none",)
    skipped: ClassVar[dict[str, str]] = {
        "shortcuts": "? is an ordinary character; see printed-pages",
        "untrusted-folder": "it does not ask whether to trust a folder",
        "vim-modes": "it has no vim mode",
        "history-search": "it has no search of the history",
        "question": "it has no tool for questions; see selectors",
        "mcp-tool": "it has no MCP",
        "todo-list": "it has no todo list; see task-widget",
        "subagents-at-work": "it has no subagents",
    }
    quotes: ClassVar[Quotes] = {
        "error": ("Error: 401 Invalid API key", "Error: Retry failed after 3 attempts: 500 Internal error"),
        "bare-error": ("Error: 500 Internal server error", "Error: Connection error."),
        "limit": (
            "Error: 429 This request would exceed your rate limit.",
            "Error: You have hit your ChatGPT usage limit (plus plan). Try again in ~41 min.",
        ),
        "approval": ("Run this command?\n\n→ Yes\n  No\n\n↑↓ navigate  enter select",),
        # A reply that ends in the bare line has the same text as a real spinner, and is read as one.
        "spinner": ("$ make\n\n⠹ Working...", "Error: 500\n\n⠧ Retrying (1/3) in 2s..."),
        "box": (f"{RULE}\ndelete the old branch\n{RULE}\n{FOOTER}",),
        "empty-box": (f"{RULE}\n\n{RULE}\n{FOOTER}",),
    }

    def configure(self) -> dict[str, str]:
        (self.home / ".pi").mkdir()
        models = [{"id": "stub-model", "reasoning": True}, {"id": "stub-small"}]
        stub = {"baseUrl": f"{self.url}/v1", "api": "openai-completions", "apiKey": KEY, "models": models}
        self._put(".pi/agent/models.json", {"providers": {"stub": stub}})
        settings, options = self.status_lines.get(self.look.status_line, ({}, {}))
        retry = {"maxRetries": 1, "baseDelayMs": 10} if self.setup.few_retries else {"maxRetries": 8}
        self._put(
            ".pi/agent/settings.json",
            {
                "defaultProvider": "stub",
                "defaultModel": "stub-model",
                "theme": self.look.theme,
                # The provider's library otherwise retries first, and its waits look like any other work.
                "retry": retry | {"provider": {"maxRetries": 0}},
                **settings,
            },
        )
        self._put(".pi/agent/extensions/demo.js", EXTENSION)
        asks = self.look.permissions == "ask"
        self._put("extension.json", options | {"asks": asks, "retries": not self.setup.few_retries})
        return {"PI_OFFLINE": "1"}

    def arguments(self) -> list[str]:
        return ["--tools", "read,grep,find,ls"] if self.look.permissions == "plan" else []

    def activity(self, pane: Pane) -> Activity:
        activities: dict[str, Activity] = {"resting": "resting", "busy": "busy", "asking": "asking"}
        for pid in processes.descendants(pane.shell):
            if (file := self.home / f"activity-{pid}").exists():
                return activities[file.read_text(encoding="utf-8")]
        return "starting"
