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
