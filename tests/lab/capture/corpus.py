"""The output folder: one file per screen, and index.tsv."""

from collections.abc import Callable
from pathlib import Path
from typing import Literal, NamedTuple

State = Literal[
    "idle",
    "draft",
    "working",
    "approval",
    "dialog",
    "rate_limited",
    "api_error",
    "auth_error",
    "context_full",
    "exited",
]


class Row(NamedTuple):
    """One line of index.tsv, which describes one saved screen."""

    file: str
    agent: str
    version: str
    state: str
    size: str
    pane_title: str
    cursor: str
    how: str

    @property
    def subject(self) -> str:
        """The file name without its size."""
        return self.file.rpartition("-")[0]


class Screen(NamedTuple):
    """A captured screen, with its line for the index."""

    row: Row
    ansi: str


def save(out: Path, screens: list[Screen]) -> None:
    """Adds the screens. Each replaces any earlier screens with the same name, whatever their size."""
    retaken = {screen.row.subject for screen in screens}
    rows = _remove(out, lambda row: row.subject in retaken)
    for row, ansi in screens:
        (out / row.agent).mkdir(parents=True, exist_ok=True)
        (out / row.file).write_text(ansi, encoding="utf-8")
        rows.append(row)
    _write_index(out, rows)


def prune(out: Path, runtimes: set[str], keep: list[Screen]) -> None:
    """Removes the screens of these runtimes that are not in `keep`."""
    if runtimes:
        kept = {screen.row for screen in keep}
        _write_index(out, _remove(out, lambda row: row.agent in runtimes and row not in kept))


def _remove(out: Path, unwanted: Callable[[Row], bool]) -> list[Row]:
    """Deletes the files of the unwanted rows, and returns the other rows."""
    index = out / "index.tsv"
    lines = index.read_text(encoding="utf-8").splitlines()[1:] if index.exists() else []
    rows = [Row(*line.split("\t")) for line in lines]
    for row in filter(unwanted, rows):
        (out / row.file).unlink(missing_ok=True)
    return [row for row in rows if not unwanted(row)]


def _write_index(out: Path, rows: list[Row]) -> None:
    table = [Row._fields, *sorted(rows)]
    (out / "index.tsv").write_text("".join("\t".join(fields) + "\n" for fields in table), encoding="utf-8")
