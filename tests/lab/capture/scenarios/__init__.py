"""The scenarios. Each gets a freshly started CLI; importing a module registers its scenarios."""

from . import (
    drafts,
    exits,
    failures,
    menus,
    questions,
    replies,
    settings,
    subagents,
    tools,
    turns,
    views,
)
from .registry import SCENARIOS

__all__ = [
    "SCENARIOS",
    "drafts",
    "exits",
    "failures",
    "menus",
    "questions",
    "replies",
    "settings",
    "subagents",
    "tools",
    "turns",
    "views",
]
