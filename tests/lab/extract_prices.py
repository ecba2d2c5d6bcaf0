"""Prints src/usage/prices.csv from the installed genai-prices package. scripts/update-prices runs this."""

import importlib
import importlib.metadata
import re
from collections.abc import Iterator
from datetime import UTC, datetime
from typing import Any

# Each provider whose models are listed, with a pattern for the names of its own text models.
PROVIDERS = {"anthropic": "claude-", "openai": r"gpt-[4-9]|o\d|codex-", "google": r"gemini-[2-9]"}
NOT_FOR_AGENTS = re.compile("audio|image|live|realtime|search|transcribe|tts|vision|[:@/]|ft-")
KINDS = ("input", "output", "cache_read", "cache_write", "cache_write_1h")


def names_in(clause: Any) -> Iterator[str]:
    """Yields the whole names that a rule for matching a model mentions."""
    for part in getattr(clause, "or_", []):
        yield from names_in(part)
    if name := getattr(clause, "equals", None) or getattr(clause, "starts_with", None):
        yield name.rstrip("-")


def rows(prices: Any, is_fast: bool) -> Iterator[list[str]]:
    """Yields one row for each size of prompt that has its own prices."""
    by_kind = [getattr(prices, f"{kind}_mtok") for kind in KINDS]
    if None in by_kind[:2]:
        return
    starts = {tier.start for price in by_kind for tier in getattr(price, "tiers", [])}
    for above in sorted({0, *starts}):
        cells = []
        for price in by_kind:
            tiers = [tier.price for tier in getattr(price, "tiers", []) if tier.start <= above]
            amount = tiers[-1] if tiers else getattr(price, "base", price)
            cells.append("" if amount is None else f"{amount.normalize():f}")
        yield ["fast" if is_fast else "", str(above), *cells]


def main() -> None:
    now = datetime.now(UTC)
    print(f"# {now:%Y-%m-%d}, from genai-prices {importlib.metadata.version('genai-prices')}")
    print("# https://github.com/pydantic/genai-prices, MIT licence, copyright Pydantic Services Inc.")
    print("# Written by scripts/update-prices. Prices are in US dollars for a million tokens.")
    print(f"# names,speed,prompt_above,{','.join(KINDS)}")
    for provider in importlib.import_module("genai_prices.data").providers:
        own = PROVIDERS.get(provider.id)
        for model in provider.models:
            if own is None or not re.match(own, model.id) or NOT_FOR_AGENTS.search(model.id):
                continue
            names = [name for name in names_in(model.match) if not NOT_FOR_AGENTS.search(name)]
            usual, fast = model.get_prices(now), model.get_prices(now, {"speed": "fast"})
            for row in [*rows(usual, False), *(rows(fast, True) if fast != usual else [])]:
                print(",".join([" ".join(dict.fromkeys([model.id, *names])), *row]))


if __name__ == "__main__":
    main()
