"""Stand-ins for busy agents: programs that show a saved screen of Claude Code at work, and animate it."""

from pathlib import Path

from .town import Town
from .yard import Yard, wait_until

BUSY_SCREEN = Path(__file__).parent.parent / "screens/seed/claude/working--tool-running-120x40.ansi"
PREFIX = "busy"


def busy_agents(yard: Yard, count: int) -> str:
    """Returns the config of agents that each redraw their spinner's line ten times a second, as the CLI does."""
    # The screen is widened to fit gt's panes, and drawn with the title and the cursor that the CLI had.
    text = BUSY_SCREEN.read_text().replace("─" * 120, "─" * 160)
    row = next(number for number, line in enumerate(text.splitlines(), 1) if "Wandering" in line)
    (screen := yard.path / "screen").write_text(text)
    spinner = f"\\e[{row}H\\e[38;5;174m✢ Wandering… \\e[38;5;248m(%ss · ↓ %s tokens)\\e[39m\\e[38;3H"
    painter = yard.script(
        "painter",
        f"printf '\\e]2;◐ Demo task\\a%s' \"$(< '{screen}')\"\n"
        f"while :; do printf '{spinner}' $SECONDS $((++frame)); read -rt 0.1; done",
    )
    return "".join(
        f'[agents.{PREFIX}{n}]\nruntime = "claude"\ncommand = ["{painter}"]\n' for n in range(count)
    )


def wait_until_working(town: Town, count: int) -> None:
    def states() -> list[str]:
        return [it["state"] for it in town.status()["agents"] if it["address"].startswith(PREFIX)]

    wait_until("every screen to read as working", lambda: states() == ["working"] * count, 120)
