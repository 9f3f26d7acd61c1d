"""A table as rows of printed cells: the one form from which every format is written."""

import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import pandas as pd

from .cells import Cell, column_cells, one_line

_PROSE = 40  # a column with text longer than this holds sentences
_RATIOS = re.compile("(odds|risk|rate|hazard) ratio|ratios? of means", re.IGNORECASE)


@dataclass(frozen=True)
class Span:
    """A heading over `size` columns, the first of which is `start`."""

    text: str
    start: int
    size: int

    @property
    def columns(self) -> range:
        """The columns under the heading."""
        return range(self.start, self.start + self.size)


@dataclass(frozen=True)
class Grid:
    """A printed table. Its first `n_labels` columns name the rows."""

    caption: str
    headings: list[tuple[str, ...]]  # each column's, from the top level down; () for no header
    rows: list[list[Cell]]
    n_labels: int
    numeric: list[bool]  # which columns are aligned to the right
    is_centred: bool = False  # all but the row labels

    @property
    def aligns(self) -> list[str]:
        """Each column's alignment: "left", "right" or "center"."""
        return [("center" if self.is_centred else "right") if n else "left" for n in self.numeric]

    @property
    def depth(self) -> int:
        """The number of header rows."""
        return len(self.headings[0])

    def header(self) -> list[list[Span]]:
        """The header rows. Above the last, neighbours with the same headings share one."""
        levels = []
        for level in range(self.depth):
            keys = [
                heading[: level + 1] if heading[level] and level < self.depth - 1 else column
                for column, heading in enumerate(self.headings)
            ]
            spans, start = [], 0
            for _, group in itertools.groupby(keys):
                spans.append(Span(self.headings[start][level], start, len(list(group))))
                start += spans[-1].size
            levels.append(spans)
        return levels

    def texts(self, column: int) -> list[str]:
        """A column's text, without its headings."""
        return [row[column].text for row in self.rows]

    def is_prose(self, column: int) -> bool:
        """Whether a column holds sentences."""
        return column >= self.n_labels and max(map(len, self.texts(column))) > _PROSE

    def select(self, columns: Sequence[int]) -> Self:
        """The table with only these columns, which must start with the row labels."""
        return replace(
            self,
            headings=[self.headings[j] for j in columns],
            rows=[[row[j] for j in columns] for row in self.rows],
            numeric=[self.numeric[j] for j in columns],
        )


@dataclass(frozen=True)
class Printed:
    """A report with every value turned to text."""

    title: str
    grids: list[Grid]
    notes: list[str]
    is_rounded: bool  # the user chose the decimals, so a CSV has them too
    label: str  # if there is one, LaTeX sets the report as a numbered table
    booktabs: bool


def is_numbered(frame: pd.DataFrame) -> bool:
    """Whether the index only counts the rows, and the first column names them."""
    counts = isinstance(frame.index, pd.RangeIndex) and frame.index.name is None
    return counts and frame.shape[1] > 1 and all(isinstance(v, str) for v in frame.iloc[:, 0])


def _name(name: object) -> str:
    return "" if name is None else one_line(name)


def to_grid(caption: str, frame: pd.DataFrame, header: bool, digits: int | None) -> Grid:
    """Print a frame, with a column for each level of its index and a row for each of its header."""
    if is_numbered(frame):
        frame = frame.iloc[:, 1:].set_axis(pd.Index(frame.iloc[:, 0], name=frame.columns[0]))
    nested = isinstance(frame.columns, pd.MultiIndex)
    headings = [tuple(map(_name, name if nested else [name])) for name in frame.columns]
    # Under a name the headings are a variable's values: a class called "t" is no statistic.
    are_values = not nested and frame.columns.name is not None
    if are_values:
        headings = [(_name(frame.columns.name), *heading) for heading in headings]
    labels = [
        [Cell(one_line(label)) for label in frame.index.get_level_values(level)]
        for level in range(frame.index.nlevels)
    ]
    of_ratios = any(map(_RATIOS.match, [caption, *(heading[-1] for heading in headings)]))
    values = []
    for j, heading in enumerate(headings):
        statistic = "" if are_values else heading[-1]
        values.append(column_cells(frame.iloc[:, j].tolist(), statistic, digits, of_ratios))
    numeric = [header and any(cell.number is not None for cell in cells) for cells in values]
    above = ("",) * (len(headings[0]) - 1 if headings else 0)
    headings = [(*above, _name(name)) for name in frame.index.names] + headings
    return Grid(
        one_line(caption).strip(),
        headings if header else [()] * len(headings),
        [list(row) for row in zip(*labels, *values, strict=True)],
        len(labels),
        [False] * len(labels) + numeric,
    )
