"""Finds the messages of gt and of the person in what a CLI sends to the model."""

import re
from typing import NamedTuple

# Each task, nudge and typed message has a mark of its own, by which it is followed.
MARK = re.compile(r"\b(?:Job|Note|Typed)-\d+\b")
# The first pattern that a line matches gives its kind.
KINDS = {
    "stuck": r"You seem to be stuck",
    "restarted": r"Your process ended and has been restarted",
    "takeover": r"You are taking over from an earlier conversation",
    "context lost": r"Your earlier conversation could not be resumed",
    "continue": r"Continue where you left off\.",
    "budget": r"Your turn was interrupted because a budget",
    "reminder": r"Your turn has ended, and",
    "implement": r"Implement issue \d+",
    "review": r"Review the change that was made for issue",
    "task": r"\[from overseer\] Task \d+.*: .*Job-\d+",
    "note": r"\[from overseer\] Note-\d+",
    "typed": r"Typed-\d+",
    "other": r"\[from (overseer|deacon|daemon|boot)\] ",
}
# A CLI or a hook wraps what it adds to the user's message in a tag.
ADDITIONS = re.compile(
    r"<(current_datetime|hook_context|environment_context|session_context)>.*?</\1>", re.DOTALL
)


class Message(NamedTuple):
    kind: str
    line: str

    @property
    def mark(self) -> str:
        found = MARK.search(self.line)
        return found[0] if found else ""


def find(text: str) -> list[Message]:
    """Returns the messages in the text of one user's turn. Each is known by one line of it."""
    found = []
    for line in ADDITIONS.sub("", text).splitlines():
        if kind := next((kind for kind, pattern in KINDS.items() if re.search(pattern, line)), None):
            found.append(Message(kind, line.strip()))
    # gt tags every line of a message to Aider, and only the first has a kind.
    return [it for it in found if it.kind != "other"] or found[:1]
