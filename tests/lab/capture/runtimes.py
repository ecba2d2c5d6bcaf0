"""What differs between the CLIs: their settings, and how each reports its activity."""

import json
from abc import ABC, abstractmethod
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar, Literal

from .pane import Pane

KEY = "dummy-key-for-the-stub"
# A look is a variant of a CLI's appearance. "inline" avoids the alternate screen, and Gemini's "fullscreen"
# enters it.
Look = Literal["plain", "no-color", "truecolor", "inline", "status-line", "no-daemon", "fullscreen"]
Activity = Literal["starting", "resting", "busy", "asking"]


@dataclass(frozen=True)
class Setup:
    """What a scenario needs of the CLI's configuration."""

    permissions: Literal["ask", "edits", "plan", "auto"] = "ask"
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
    looks: ClassVar[tuple[Look, ...]]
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

    def _put(self, name: str, content: object) -> None:
        path = self.home / name
        path.parent.mkdir(exist_ok=True)
        path.write_text(content if isinstance(content, str) else json.dumps(content), encoding="utf-8")


class Claude(Runtime):
    name = "claude"
    looks = ("plain", "inline", "status-line", "plain", "no-color", "truecolor")
    quit_command = "/exit"
    placeholder = 'Try "fix lint errors"'
    menus = ("/help", "/permissions", "/theme", "/status", "/memory", "/model", "/hooks", "/export")

    def configure(self) -> dict[str, str]:
        self._put(
            ".claude.json",
            {
                "hasCompletedOnboarding": True,
                "theme": "dark",
                "customApiKeyResponses": {"approved": [KEY[-20:]], "rejected": []},
                "projects": {str(self.work): {"hasTrustDialogAccepted": self.setup.trusted}},
            },
        )
        settings: dict[str, object] = {"promptSuggestionEnabled": self.setup.suggestions}
        if self.look == "status-line":
            lines = rf"\033[36m❯ {self.work.name}\033[0m on main │ ctx 12%%\n5h limit: 34%% · resets 3pm"
            settings["statusLine"] = {"type": "command", "command": f"printf '{lines}'"}
        self._put(".claude/settings.json", settings)
        env = {
            "CLAUDE_CODE_OAUTH_TOKEN" if self.setup.subscriber else "ANTHROPIC_API_KEY": KEY,
            "ANTHROPIC_BASE_URL": self.url,
            "DISABLE_AUTOUPDATER": "1",
            "DISABLE_TELEMETRY": "1",
            "DISABLE_ERROR_REPORTING": "1",
            "CLAUDE_CODE_DISABLE_NONESSENTIAL_TRAFFIC": "1",
        }
        if self.look == "inline":
            env["CLAUDE_CODE_DISABLE_ALTERNATE_SCREEN"] = "1"
        if self.setup.few_retries:
            env["CLAUDE_CODE_MAX_RETRIES"] = "1"
        if self.setup.suggestions:
            env["CLAUDE_CODE_ENABLE_PROMPT_SUGGESTION"] = "1"
        return env

    def arguments(self) -> list[str]:
        modes = {"ask": "manual", "edits": "acceptEdits", "plan": "plan", "auto": "auto"}
        verbose = ["--verbose"] if self.setup.verbose else []
        return ["--permission-mode", modes[self.setup.permissions], *verbose]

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
    looks = ("plain", "inline", "no-daemon", "plain", "no-color", "truecolor")
    placeholder = "Ask Codex to do anything"
    menus = ("/model", "/permissions", "/review", "/theme", "/statusline", "/resume", "/skills", "/rename")

    def configure(self) -> dict[str, str]:
        lines = [
            'model_provider = "stub"',
            "check_for_update_on_startup = false",
            "analytics.enabled = false",
            "feedback.enabled = false",
            "features.daemon_updates = false",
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
        looks = {"inline": ["--no-alt-screen"], "no-daemon": ["--no-daemon"]}
        modes = {"plan": ["--sandbox", "read-only"], "auto": ["--ask-for-approval", "never"]}
        return looks.get(self.look, []) + modes.get(self.setup.permissions, [])

    def activity(self, pane: Pane) -> Activity:
        title = pane.title()
        if "Action Required" in title:
            return "asking"
        if "\u2800" <= title[:1] <= "\u28ff":  # a braille spinner
            return "busy"
        return "resting" if self.work.name in title else "starting"


class Gemini(Runtime):
    name = "gemini"
    looks = ("plain", "truecolor", "no-color", "plain", "truecolor", "fullscreen")
    compact_command = "/compress"
    placeholder = "Type your message or @path/to/file"
    menus = ("/model", "/settings", "/theme", "/auth", "/editor", "/permissions trust", "/resume", "/rewind")

    def configure(self) -> dict[str, str]:
        general: dict[str, object] = {"enableAutoUpdate": False, "enableAutoUpdateNotification": False}
        if self.setup.few_retries:
            general["maxAttempts"] = 1
        self._put(
            ".gemini/settings.json",
            {
                "security": {"auth": {"selectedType": "gemini-api-key"}},
                "general": general,
                "ui": {"useAlternateBuffer": self.look == "fullscreen"},
                "privacy": {"usageStatisticsEnabled": False},
                "telemetry": {"enabled": False},
            },
        )
        trusted = {str(self.work): "TRUST_FOLDER"} if self.setup.trusted else {}
        self._put(".gemini/trustedFolders.json", trusted)
        return {"GEMINI_API_KEY": KEY, "GOOGLE_GEMINI_BASE_URL": self.url}

    def arguments(self) -> list[str]:
        mode = {"edits": "auto_edit", "plan": "plan", "auto": "yolo"}.get(self.setup.permissions)
        model = [] if self.setup.routing else ["--model", "flash"]
        return model + (["--approval-mode", mode] if mode else [])

    def activity(self, pane: Pane) -> Activity:
        marks: dict[str, Activity] = {"◇": "resting", "✦": "busy", "⏲": "busy", "✋": "asking"}
        return marks.get(pane.title()[:1], "starting")


RUNTIMES: dict[str, type[Runtime]] = {"claude": Claude, "codex": Codex, "gemini": Gemini}
