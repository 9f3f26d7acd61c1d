"""A report as Markdown with pipe tables."""

import html
import re

from .grid import Grid, Printed

_MARKUP = re.compile(
    r"""[\\`*_\[\]|~^$\#{}]
    | @                           # a citation, a mention or an address
    | :(?=[\w+-]+:|//)            # an emoji or a link
    | (?<=www)\.                  # a link
    | (?<=-)- | (?<=\.)\.(?=\.)   # a dash or an ellipsis
    """,
    re.VERBOSE,
)
# The place for a backslash in "1. ", "a) ", "(iv) ", "-", "+" or ": ", which would open a list.
_LIST_MARKER = re.compile(r"^(\(?(?:\d+|[a-zA-Z]|[ivx]+|[IVX]+)(?=[.)](?:\s|$))|(?=[-+]|: ))")


def _escape(text: str) -> str:
    return _MARKUP.sub(r"\\\g<0>", html.escape(text, quote=False))


def _item(note: str) -> str:
    """A note as a list item, whose first characters do not open another list."""
    return "- " + _LIST_MARKER.sub(r"\1\\", _escape(note))


def _table(grid: Grid) -> list[str]:
    # A pipe table has exactly one header row, so the levels of a heading share it.
    rows = [[_escape(": ".join(filter(None, heading))) for heading in grid.headings]]
    rows.append(["---:" if numeric else ":---" for numeric in grid.numeric])
    rows += [[_escape(cell.text) for cell in row] for row in grid.rows]
    lines = [f"| {' | '.join(row)} |" for row in rows]
    return [f"**{_escape(grid.caption)}**", "", *lines] if grid.caption else lines


def write(report: Printed) -> str:
    """The report, with every character that Markdown would interpret escaped."""
    blocks = [[f"### {_escape(report.title)}"], *map(_table, report.grids)]
    if report.notes:
        blocks.append([_item(note) for note in report.notes])
    return "\n\n".join(map("\n".join, blocks))
