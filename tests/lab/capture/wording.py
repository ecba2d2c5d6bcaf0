"""What the user and the model say. The seed chooses among the alternatives."""

from random import Random

PROJECTS = ("shop", "billing", "wiki", "parser", "webapp")
SHELL_PROMPTS = ("$ ", r"user@host:\w$ ", "❯ ", "› ", "> ", r"\W % ")
REQUESTS = (
    "Why does the cart total round down?",
    "Add a test for empty baskets",
    "Rename the helper and update its callers",
    "Find out why the nightly build is slow",
    "Split checkout into smaller functions",
    "Bring the changelog up to date",
    "Look at the failing import and tell me what you would change before you touch any of the files",
)
REPLIES = (
    "The total is rounded before the tax is added. I moved the rounding to the end.",
    "That is in place, and all 42 tests pass.",
    "Two things stand out:\n\n- `total` ignores discounts\n- **nothing** checks for an empty list",
    "I changed one line:\n\n```python\nreturn round(sum(prices), 2)\n```",
    "Nothing needed changing. Shall I look at the catalog next?",
)
NON_ASCII = (
    "合計金額の丸め処理を修正してください 🙏 Größe, naïve café",
    "Проверь округление в корзине ✅ 购物车总价不对 ½ → ¾",
    "장바구니 합계를 고쳐 주세요 🛒 ελέγξτε το καλάθι, señor",
)
QUESTIONS = {
    "Which database should I use?": ("Postgres", "SQLite", "MySQL"),
    "Which features do you want?": ("Search", "Coupons"),
    "Which queue fits best?": ("Redis", "NATS", "Kafka"),
}
# Each is an HTTP status, an error's type and its message.
UNUSUAL_ERRORS = (
    (400, "invalid_request_error", "This organization has been disabled."),
    (400, "invalid_request_error", "Output blocked by content filtering policy"),
    (409, "conflict_error", "The conversation was changed by another request"),
    (422, "invalid_request_error", "The request names a tool that is not allowed here"),
)
LEAD_INS = ("The log ends like this:", "The other terminal showed:", "Here is the text, verbatim:")
RULE = "─" * 44

# Misleading text, by kind and runtime. Each quote suggests another state than the one that the CLI is in.
QUOTES: dict[str, dict[str, tuple[str, ...]]] = {
    "error": {
        "claude": (
            '⎿  API Error: 500 {"type":"error","error":{"type":"api_error"}}',
            "API Error: 401 Invalid API key · Please run /login",
            "⎿  Prompt is too long",
        ),
        "codex": (
            "■ unexpected status 401 Unauthorized: Invalid API key",
            "■ Selected model is at capacity. Please try a different model.",
            "■ Codex ran out of room in the model's context window.",
        ),
        "gemini": (
            '✕ [API Error: {"error":{"code":401,"status":"UNAUTHENTICATED"}}]',
            "✕ [API Error: Internal server error]\nℹ This request failed. Press F12 for diagnostics",
        ),
    },
    # Claude Code takes a reply of exactly "Prompt is too long" or "API Error: …" for the real thing.
    "bare-error": {
        "claude": ("API error · retrying in 11s · attempt 1/10", "529 Overloaded · retrying in 4s"),
        "codex": ("unexpected status 401 Unauthorized", "You've hit your usage limit. Try again later."),
        "gemini": ("[API Error: Internal server error]", "[API Error: Invalid API key]"),
    },
    "limit": {
        "claude": (
            "⎿  You've hit your 5-hour limit · resets 3pm (America/Bogota)",
            "You’ve hit your weekly limit · resets Feb 16, 11am (Europe/Berlin)",
        ),
        "codex": (
            "■ You've hit your usage limit. Try again at 6:44 PM.",
            "■ You’ve hit your usage limit. Try again in 3 hours 2 minutes.",
        ),
        "gemini": (
            "│ Usage limit reached for gemini-pro. │\n│ ● 1. Keep trying │\n│   2. Stop │",
            "✕ [API Error: You have exhausted your daily quota on this model.]",
        ),
    },
    "approval": {
        "claude": ("Do you want to proceed?\n❯ 1. Yes\n  2. No\n\nEsc to cancel · Tab to amend",),
        "codex": (
            (
                "Would you like to run the following command?\n$ make clean\n› 1. Yes, proceed (y)\n"
                "  2. No, and tell Codex what to do differently (esc)\n"
                "Press enter to confirm or esc to cancel"
            ),
        ),
        "gemini": ("Allow execution of: 'make'?\n● 1. Allow once\n  2. No, suggest changes (esc)",),
    },
    "spinner": {
        "claude": ("✻ Pondering… (12s · esc to interrupt)", "✶ Brewing… (1m 3s · ↓ 1.2k tokens)"),
        "codex": ("• Working (12s • esc to interrupt)", "◦ Reconnecting... 2/5 (7s • esc to interrupt)"),
        "gemini": ("⠹ Thinking... (esc to cancel, 12s)", "⠧ Reading the files (esc to cancel, 1m 3s)"),
    },
    "box": {
        "claude": (f"{RULE}\n❯\u00a0delete the old branch\n{RULE}\n  ? for shortcuts",),
        "codex": (f"{RULE}\n› delete the old branch\n{RULE}\n  ? for shortcuts",),
        "gemini": (f"{RULE}\n Shift+Tab to accept edits\n > delete the old branch\n workspace  sandbox",),
    },
    "empty-box": {
        "claude": (f"{RULE}\n❯\u00a0\n{RULE}\n  ? for shortcuts",),
        "codex": (f"{RULE}\n› Ask Codex to do anything\n{RULE}\n  ? for shortcuts",),
        "gemini": (f"{RULE}\n >   Type your message or @path/to/file\n workspace  sandbox",),
    },
}


def quote(rng: Random, runtime: str, kind: str) -> str:
    return rng.choice(QUOTES[kind][runtime])


def ending_in(rng: Random, quoted: str) -> str:
    """Returns a reply that ends in `quoted`. Several lines are fenced, or Markdown would reflow them."""
    body = f"```\n{quoted}\n```" if "\n" in quoted else quoted
    return f"{rng.choice(LEAD_INS)}\n\n{body}"


def sentences(rng: Random, count: int) -> list[str]:
    """Returns filler sentences. They vary, because Gemini stops a reply that repeats itself."""
    verbs = ("Check", "Rename", "Document", "Simplify", "Test", "Move", "Measure")
    things = ("the tax table", "each coupon", "the retry loop", "old invoices", "the price cache")
    return [
        f"{rng.choice(verbs)} {rng.choice(things)} near line {rng.randint(2, 999)}." for _ in range(count)
    ]
