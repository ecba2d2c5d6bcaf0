"""Aider."""

import subprocess
from typing import Any, ClassVar

from .. import processes
from ..pane import Pane
from ..wording import RULE
from .base import KEY, Activity, Quotes, Runtime

# Aider's one hook runs alike for a question and for the end of a turn. Python loads this module into Aider instead,
# and it writes who is reading the keyboard to a file that is named after the process.
REPORTER = """
import os
import sys
from pathlib import Path

from prompt_toolkit import PromptSession

file = Path.home() / f"activity-{os.getpid()}"
prompt = PromptSession.prompt


def report(activity):
    file.with_suffix(".new").write_text(activity)
    file.with_suffix(".new").replace(file)


def reporting_prompt(*args, **options):
    # Aider has no setting for the number of retries.
    if "FEW_RETRIES" in os.environ:
        sys.modules["aider.coders.base_coder"].RETRY_TIMEOUT = 0.3
    activity = "resting" if sys._getframe(1).f_code.co_name == "get_input" else "asking"
    try:
        return prompt(*args, pre_run=lambda: report(activity), **options)
    finally:
        report("busy")


PromptSession.prompt = reporting_prompt
"""
TOKENS = "Tokens: 2.4k sent, 12 received."
QUESTION = "Run shell command? (Y)es/(N)o/(D)on't ask again [Yes]:"
LIMIT = "litellm.RateLimitError: RateLimitError: OpenAIException - Rate limit reached."


class Aider(Runtime):
    name = "aider"
    themes = ("usual", "dark", "light")
    displays = ("usual",)
    # Aider has no status line. These arguments change what it draws around the prompt and the replies.
    status_lines: ClassVar[dict[str, Any]] = {
        "no-pretty": ["--no-pretty"],
        "no-stream": ["--no-stream"],
        "files": ["--file", "src/checkout.py", "--read", "README.md"],
        "no-pretty-files": ["--no-pretty", "--file", "src/checkout.py", "--read", "README.md"],
        "one-file": ["--file", "src/checkout.py"],
    }
    placeholder = ""
    menus = ()
    chat_model = "gpt-4o"
    command_reply = "Run this:\n\n```bash\n{value}\n```"
    histories = ("none",)
    interrupt_keys = ("C-c",)
    skipped: ClassVar[dict[str, str]] = {
        "misleading-drafts": "it has no placeholder, and Ctrl-J sends the message; see aider-drafts",
        "shell-mode": "it asks whether to add a command's output; see aider-own-commands",
        "menus": "it has no menus",
        "shortcuts": "? is an ordinary character",
        "untrusted-folder": "it does not ask whether to trust a folder",
        "question": "it has no tools",
        "mcp-tool": "it has no MCP",
        "compaction": "it has no command that compacts",
        "todo-list": "it has no todo list",
        "unusual-error": "the stub scripts no request without tools; see aider-final-errors",
        "subagents-at-work": "it has no subagents",
        "running-tool": "it sends no request after a command; see aider-proposed-commands",
    }
    quotes: ClassVar[Quotes] = {
        "error": (
            "litellm.AuthenticationError: AuthenticationError: OpenAIException - Invalid API key",
            "Model openai/gpt-4o has hit a token limit!",
        ),
        "bare-error": (
            "litellm.BadRequestError: OpenAIException - Bad request",
            "litellm.APIError: Timed out",
        ),
        "limit": (LIMIT, f"{LIMIT}\nRetrying in 4.0 seconds..."),
        "approval": (QUESTION, f"make clean\n{QUESTION}"),
        "spinner": (
            "░█         Waiting for openai/gpt-4o",
            "> Go on\n\n   █░      Waiting for openai/gpt-4o",
        ),
        "box": (f"{TOKENS}\n{RULE}\n> delete the old branch",),
        "empty-box": (f"{TOKENS}\n{RULE}\n>",),
    }

    def configure(self) -> dict[str, str]:
        self._put("python/sitecustomize.py", REPORTER)
        self._put(".gitconfig", "[user]\nname = Pat\nemail = pat@example.com\n")
        # Aider knows only the files that git tracks.
        for command in (["add", "."], ["commit", "-qm", "Start"]):
            env = {"HOME": str(self.home), "PATH": "/usr/local/bin:/usr/bin:/bin"}
            subprocess.run(["git", *command], cwd=self.work, env=env, check=True)
        # This list keeps Aider from downloading one.
        (self.home / ".aider").mkdir()
        model = {"litellm_provider": "openai", "max_input_tokens": 128_000, "max_output_tokens": 16_384}
        prices = {f"openai/{name}": model for name in (self.chat_model, "gpt-4o-mini")}
        self._put(".aider/caches/model_prices_and_context_window.json", prices)
        # The provider's library otherwise retries first, and its waits look like any other work.
        settings = [{"name": "aider/extra_params", "extra_params": {"max_retries": 0}}]
        self._put(".aider.model.settings.yml", settings)
        return {
            "OPENAI_API_KEY": KEY,
            "OPENAI_API_BASE": f"{self.url}/v1",
            "LITELLM_LOCAL_MODEL_COST_MAP": "True",
            "PYTHONPATH": str(self.home / "python"),
            "BROWSER": "true",
            "AIDER_MODEL": f"openai/{self.chat_model}",
            "AIDER_WEAK_MODEL": "openai/gpt-4o-mini",
            "AIDER_CHECK_UPDATE": "false",
            "AIDER_SHOW_RELEASE_NOTES": "false",
            "AIDER_ANALYTICS": "false",
            "AIDER_GITIGNORE": "false",
            "AIDER_DETECT_URLS": "false",
            "AIDER_AUTO_ACCEPT_ARCHITECT": "false",
        } | ({"FEW_RETRIES": "1"} if self.setup.few_retries else {})

    def arguments(self) -> list[str]:
        theme = [] if self.look.theme == "usual" else [f"--{self.look.theme}-mode"]
        modes = {"plan": ["--chat-mode", "ask"], "auto": ["--yes-always"]}
        drawing = self.status_lines.get(self.look.status_line, [])
        return [*theme, *modes.get(self.look.permissions, []), *drawing, *["--vim"] * self.look.vim]

    def activity(self, pane: Pane) -> Activity:
        activities: dict[str, Activity] = {"resting": "resting", "busy": "busy", "asking": "asking"}
        for pid in processes.descendants(pane.shell):
            if (file := self.home / f"activity-{pid}").exists():
                return activities[file.read_text(encoding="utf-8")]
        return "starting"
