"""Markdown tables, printed a row at a time."""


def heading(title: str, *columns: str) -> None:
    print(f"\n## {title}\n")
    row(*columns)
    print("|---" * len(columns) + "|")


def row(*cells: object) -> None:
    print("| " + " | ".join("" if cell is None else str(cell) for cell in cells) + " |", flush=True)


def figure(value: float | None, unit: str) -> str:
    if not value:
        return ""
    digits = f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
    return digits + (unit if unit in "%×" else f" {unit}")


def targets(title: str) -> None:
    heading(f"Targets: {title}", "Ratio", "At most", "Measured", "")


def target(what: str, ratio: float, limit: float) -> None:
    row(what, f"{limit:g}", f"{ratio:.2f}", "met" if ratio <= limit else "**missed**")
