"""Values as they are printed: text on one line, and each column's numbers in one notation."""

import math
import numbers
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

DECIMALS = 4  # as in statsmodels' summaries
_Z_DECIMALS = 2
_P_DECIMALS = 3  # with fewer, 0.046 and 0.054 would print alike
_P_COLUMNS = ("P>|z|", "P>|t|", "p-value", "pvalue", "joint_pvalue")
_MAX_DECIMALS = 8  # beyond this, the zeros are too many to count by eye
_LARGEST = 1e7  # from this up, so are the digits
_LARGEST_RATIO = 1e5  # a ratio beyond this, or its inverse, is scientific by itself
_MANTISSA_DECIMALS = 2
_ROUNDING_ERROR = 1e-14  # this far below its column's largest, a number has no digits worth showing
INDENT = "\xa0\xa0"  # before a row label; no format strips or collapses no-break spaces
_GROUPED_FROM = 10_000  # so that a year gets no comma
# Line breaks, control characters, and what XML cannot hold.
_UNPRINTABLE = re.compile(r"\r\n|[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff\ufffe\uffff]")


@dataclass(frozen=True)
class Cell:
    """A printed value. A number keeps its full value, and the Excel format that prints it so."""

    text: str
    number: float | None = None
    excel_format: str = "General"
    is_estimate: bool = False  # several numbers as text, as in "1.72 (1.59, 1.86)"
    starts_section: bool = False  # in a row's first cell: a rule stands above the row

    @property
    def wraps(self) -> bool:
        """Whether the text may be broken into lines."""
        return self.number is None and not self.is_estimate


def one_line(value: object) -> str:
    """Text with a space for each line break or control character."""
    return _UNPRINTABLE.sub(" ", str(value))


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def _is_missing(value: Any) -> bool:
    return pd.api.types.is_scalar(value) and bool(pd.isna(value))


def _excel_decimals(decimals: int) -> str:
    return "0." + "0" * decimals if decimals else "0"


def _fixed(value: float, decimals: int) -> Cell:
    return Cell(f"{value + 0.0:.{decimals}f}", value, _excel_decimals(decimals))  # never -0.0


def _scientific(value: float, decimals: int) -> Cell:
    return Cell(f"{value + 0.0:.{decimals}e}", value, _excel_decimals(decimals) + "E+00")


def _below_last_place(value: float, decimals: int) -> Cell:
    """A number too small for its column, as a bound such as <0.001."""
    bound = f"{10.0**-decimals:.{decimals}f}"
    text = f"<{bound}" if value >= 0 else f">-{bound}"
    return Cell(text, value, f'"<{bound}";">-{bound}"')


def first_place(value: float) -> int:
    """The decimal place of the first significant digit."""
    return -math.floor(math.log10(abs(value)))


def _is_extreme(ratio: float) -> bool:
    return 0 < ratio < 1 / _LARGEST_RATIO or _LARGEST_RATIO < ratio < math.inf


def _floats(values: list[float], heading: str, digits: int | None) -> list[Cell]:
    """Finite numbers of one column, none of which prints as 0 unless it is 0."""
    if heading in _P_COLUMNS:
        decimals = max(digits or 0, _P_DECIMALS)
        return [
            _below_last_place(p, decimals) if 0 <= p < 10.0**-decimals else _fixed(p, decimals)
            for p in values
        ]
    largest = max(map(abs, values), default=0.0)
    negligible = _ROUNDING_ERROR * largest
    place = max((first_place(v) for v in values if abs(v) > negligible), default=0)
    if largest >= _LARGEST or place >= max(_MAX_DECIMALS, (digits or 0) + 1):
        return [_scientific(v, _MANTISSA_DECIMALS if digits is None else digits) for v in values]
    if digits is not None:
        decimals = digits
    elif heading in ("z", "t"):
        decimals = _Z_DECIMALS
    else:
        decimals = max(DECIMALS, place + 1)  # two significant digits of the smallest
    cells = []
    for value in values:
        if value == 0 or round(value, decimals) != 0:
            cells.append(_fixed(value, decimals))
        elif abs(value) > negligible:
            cells.append(_fixed(value, first_place(value)))
        else:
            cells.append(_below_last_place(value, decimals))
    return cells


def column_cells(
    values: Sequence[Any], heading: str, digits: int | None, of_ratios: bool = False
) -> list[Cell]:
    """One column's values as they are printed; `digits` is the decimals, or None to choose.

    In a table `of_ratios` an extreme one, such as an intercept's, is scientific by itself.
    """
    cells = [Cell("" if _is_missing(value) else one_line(value)) for value in values]
    counts: dict[int, int] = {}
    floats: dict[int, float] = {}
    for row, value in enumerate(values):
        if not _is_number(value) or _is_missing(value):
            continue
        if isinstance(value, numbers.Integral):
            counts[row] = int(value)
        elif of_ratios and heading not in _P_COLUMNS and _is_extreme(value):
            cells[row] = _scientific(value, _MANTISSA_DECIMALS)
        elif math.isfinite(value):
            floats[row] = float(value)
        else:
            cells[row] = Cell(str(float(value)), float(value))
    grouped = any(abs(count) >= _GROUPED_FROM for count in counts.values())
    for row, count in counts.items():
        cells[row] = Cell(f"{count:,}", count, "#,##0") if grouped else Cell(str(count), count, "0")
    for row, cell in zip(floats, _floats(list(floats.values()), heading, digits), strict=True):
        cells[row] = cell
    return cells
