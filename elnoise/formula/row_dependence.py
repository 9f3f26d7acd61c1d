"""Whether a term's value in one row depends on the other rows, as that of x - x.mean() does.

Such a term can be fitted, but on new rows it would use their mean, and not that of the fit. A term
is arbitrary code, so this is found by trial: a few rows are evaluated again among other rows. The
trial is made on the rows of the fit and again on new rows, because ``x.fillna(x.mean())`` shows
its dependence only where there is a gap.
"""

import ast
import contextlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._utils.errors import DataError
from .._utils.linalg import Array
from ..data.dtypes import distinct
from . import factors
from .factors import Columns, States
from .r_syntax import aliases_in, names_in

_PADDING_ROWS = 200  # made-up rows: enough to set the quantiles, and leave the real ones 5 SD away
_OUTLIER_FACTOR = 1000  # the made-up rows are this many times further out than any real one
_MAX_VALUE = 2**52  # times `_OUTLIER_FACTOR`, this is still an int64
# Of the largest value: float32 sums differ so from one batch of rows to another.
_RELATIVE_TOLERANCE = 1e-5


def _is_elementwise(code: str, scope: Mapping[str, Any]) -> bool:
    """Whether code has only operators, NumPy's ufuncs and patsy's functions, so needs no trial."""
    if any(name in scope or name not in factors.BUILT_IN for name in names_in(code)):
        return False
    return bool(aliases_in(code)) and all(
        isinstance(getattr(np, node.attr, None), np.ufunc)
        if isinstance(node, ast.Attribute)
        else not isinstance(node, ast.Subscript | ast.MatMult)
        for node in ast.walk(ast.parse(code, mode="eval"))
    )


def _probe_rows(columns: Columns, table: Array) -> list[int]:
    """The rows to evaluate again: the extremes of the term and of its columns, and any gaps."""
    defined = np.flatnonzero(~pd.isna(table[:, 0]))
    if not len(defined):
        return [0]
    rows = set()
    for values in (pd.Series(table[:, 0]), *columns.values()):
        ranks = values.to_numpy() if values.dtype.kind in "fib" else distinct(values)[0]
        ranks, gaps = ranks[defined], values.isna().to_numpy()[defined]
        ranks = np.where(gaps, ranks[gaps.argmin()], ranks)
        rows |= {ranks.argmin(), ranks.argmax(), gaps.argmax()}
    return defined[sorted(rows)].tolist()


def _padded(values: pd.Series, rows: list[int], above: bool) -> pd.Series:
    """Some rows of a column, then many copies of a value that is above or below them all."""
    joined = values.take(rows + [rows[-1 if above else 0]] * _PADDING_ROWS).reset_index(drop=True)
    if values.dtype.kind in "fi":
        low, high = np.nan_to_num([joined.min(), joined.max()]).clip(-_MAX_VALUE, _MAX_VALUE)
        # A positive column stays positive, so that its log is still defined.
        below = low / _OUTLIER_FACTOR if low > 0 else _OUTLIER_FACTOR * (low or -1)
        far = _OUTLIER_FACTOR * (abs(high) or 1) if above else below
        joined.iloc[len(rows) :] = far if values.dtype.kind == "f" else int(np.ceil(far))
    return joined


def _agree(trial: Array, expected: Array) -> bool:
    """Whether the first rows of `trial` are as `expected`, to within rounding."""
    again = trial[: len(expected)]
    if again.shape != expected.shape:
        return False
    if again.dtype.kind in "fib" and expected.dtype.kind in "fib":
        size = np.abs(trial[np.isfinite(trial)]).max(initial=0)
        return np.allclose(again, expected, rtol=0, atol=_RELATIVE_TOLERANCE * size, equal_nan=True)
    gaps = pd.isna(expected)
    return np.array_equal(pd.isna(again), gaps) and np.array_equal(again[~gaps], expected[~gaps])


def is_row_wise(
    code: str, scope: Mapping[str, Any], columns: Columns, states: States, values: Any
) -> bool:
    """Whether rows keep their `values` when among rows that are far from them, and when alone."""
    if code in columns or _is_elementwise(code, scope):
        return True
    columns = {alias: columns[alias] for alias in aliases_in(code)}
    table = np.asarray(values).reshape(len(values), -1)

    def evaluated(trial: Columns, n_rows: int) -> Array:
        value, _ = factors.evaluate(code, code, scope, trial, states)
        return np.asarray(factors.as_values(value, code, n_rows)).reshape(n_rows, -1)

    def alone(row: int) -> Array:  # twice over, since a function may squeeze one row to a scalar
        twice = {alias: v.take([row, row]).reset_index(drop=True) for alias, v in columns.items()}
        return evaluated(twice, 2)

    rows = _probe_rows(columns, table)
    for above in (False, True):
        padded = {alias: _padded(column, rows, above) for alias, column in columns.items()}
        with contextlib.suppress(DataError):  # a spline or a lookup refuses made-up values
            if not _agree(evaluated(padded, len(rows) + _PADDING_ROWS), table[rows]):
                return False
    try:
        return _agree(np.vstack([alone(row)[:1] for row in rows]), table[rows])
    except ValueError:  # a row alone is refused, or gives another number of columns
        return False
