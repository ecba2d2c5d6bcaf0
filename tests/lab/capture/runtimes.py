"""What differs between the CLIs: their settings, and how each reports its activity."""

import json
import shlex
import shutil
import sys
from abc import ABC, abstractmethod
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, Literal

from .look import Display, History, Look, Permissions
from .pane import Pane

KEY = "dummy-key-for-the-stub"
MCP_SERVER = Path(__file__).with_name("mcp_server.py")
Activity = Literal["starting", "resting", "busy", "asking"]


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

    @abstractmethod
    def configure(self) -> dict[str, str]:
        """Writes the settings and returns the CLI's environment variables."""

    @abstractmethod
    def arguments(self) -> list[str]: ...

    @abstractmethod
    def activity(self, pane: Pane) -> Activity: ...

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


RUNTIMES: dict[str, type[Runtime]] = {"claude": Claude, "codex": Codex, "gemini": Gemini}
