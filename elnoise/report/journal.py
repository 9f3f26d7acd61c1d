"""Tables as a journal prints them: "95% CI" for ``[0.025``, and "Sensitivity" for ``T[1|1]``."""

import re
from collections.abc import Hashable
from dataclasses import replace

from ..specification.words import INTERVAL, SYMBOLS
from .formats.cells import INDENT, Cell
from .formats.grid import Grid, to_grid
from .tables import Table

NOTATION = ": T[observed|true]"  # in a caption, for the formats that show the symbols
_HEADINGS = dict.fromkeys(("P>|z|", "P>|t|", "pvalue", "p-value"), "p-value")
_HEADINGS |= {"z": "z", "t": "t", "df": "df", "its std err": "SE"}
_INDEX_NAMES = {
    name: name.title() for name in ("label", "class", "check", "scenario", "parameter", "analysis")
}
_INDEX_NAMES |= {"first": "First label", "second": "Second label"}
_INDEX_NAMES |= {"true": "True class", "observed": "Observed label"}
_LIMIT_HEADINGS = re.compile(r"lower upper|\[([\d.e-]+) [\d.e-]+\]")
# patsy's name for a level against its reference: site[T.b], or C(site, ...)[T.b].
_LEVEL = re.compile(r"(?:\b(?:C|factor)\(([^,()]*(?:\([^()]*\))?)(?:,[^\[\]]*)?\))?\[T\.([^\]]*)\]")


def _heading(text: str) -> str:
    words = re.sub("std[_ ]err", "SE", text).replace("_", " ")
    return _HEADINGS.get(text, words[:1].upper() + words[1:])


def _with_intervals(grid: Grid, name: str | None, joined: bool) -> Grid:
    """Head each pair of confidence limits with the interval's name. `joined` makes one column."""
    headings, rows, kept = list(grid.headings), [list(row) for row in grid.rows], []
    for j, (*above, heading) in enumerate(grid.headings):
        pair = f"{grid.headings[j - 1][-1]} {heading}"
        limits = j > grid.n_labels and _LIMIT_HEADINGS.fullmatch(pair)
        if not limits or not joined:
            kept.append(j)
        if not limits:
            continue
        own = name or (f"{100 - 200 * float(limits[1]):.10g}% CI" if limits[1] else "Interval")
        headings[j - 1] = (*above, own if joined else f"{own} lower")
        headings[j] = (*above, f"{own} upper")
        for row in rows if joined else ():
            low, high = row[j - 1 : j + 1]  # with a number, the cell does not wrap
            interval = Cell(f"{low.text} to {high.text}", high.number)
            row[j - 1] = Cell("") if low == high else interval
    return replace(grid, headings=headings, rows=rows).select(kept)


def outlined_grid(table: Table) -> Grid:
    """A regression table, whose estimates are text already, with its indents and its sections."""
    grid = to_grid(table.caption, table.frame, True, None)
    rows, above = [], table.outline[0][0]
    for (label, *cells), (section, depth) in zip(grid.rows, table.outline, strict=True):
        first = Cell(INDENT * depth + label.text, starts_section=section != above)
        is_footer, above = section == table.outline[-1][0], section
        rows.append([first, *(Cell(cell.text, is_estimate=not is_footer) for cell in cells)])
    return replace(grid, rows=rows, numeric=[False] + [True] * len(cells), is_centred=True)


def journal_grid(table: Table, digits: int | None, joined: bool) -> Grid:
    """The table in a journal's words. `joined` is for a page, where an interval is one cell."""
    frame, caption = table.frame, table.caption.replace(NOTATION, "")
    if table.verbatim or not table.header:
        return to_grid(table.caption, frame, table.header, digits)
    words = {label: "".join(parts) for label, parts in frame.attrs.get(SYMBOLS, {}).items()}

    def row_name(label: Hashable) -> Hashable:
        return _LEVEL.sub(r"\1 (\2)", words.get(label, label)) if isinstance(label, str) else label

    index_names = [_INDEX_NAMES.get(str(name), name) for name in frame.index.names]
    shown = frame.rename(index=row_name).rename_axis(index=index_names)
    grid = to_grid(caption, shown, True, digits)
    if joined:  # an outer row label stands once
        labels = [row[: grid.n_labels] for row in grid.rows]
        for row, own, above in zip(grid.rows[1:], labels[1:], labels, strict=False):
            for j in range(grid.n_labels - 1):
                row[j] = Cell("") if own[: j + 1] == above[: j + 1] else row[j]
    if frame.columns.name is not None:  # its headings are a variable's values, not statistics
        return grid
    grid = _with_intervals(grid, frame.attrs.get(INTERVAL), joined)
    headings = [(*h[:-1], words.get(h[-1]) or _heading(h[-1])) for h in grid.headings]
    return replace(grid, headings=grid.headings[: grid.n_labels] + headings[grid.n_labels :])
