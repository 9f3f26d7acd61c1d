"""The subgroups that ``by=`` defines."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._utils.errors import DataError
from .._utils.limits import MAX_SUBGROUPS, check_limit
from .._utils.linalg import Array
from ..data import frames
from ..data.categories import group_codes


def _groupers(by: Any, n_rows: int) -> list[Any]:
    """`by` as a list of columns, each a name or one value for each row."""
    by = frames.as_pandas(by)
    if isinstance(by, pd.DataFrame):
        given = [frames.column(by, name) for name in by.columns]
    elif isinstance(by, list | tuple) and len(by) != n_rows:
        are_columns = all(isinstance(item, str) or np.ndim(item) == 1 for item in by)
        given = list(by) if are_columns else [by]
    else:
        given = [by]
    if not given:
        raise DataError("by names no column. Leave it out to take all the rows together.")
    return given


@dataclass(frozen=True)
class Subgroups:
    """Each row's subgroup: a combination of the values of some columns."""

    given: list[Any]  # the columns as the user gave them
    columns: list[pd.Series]
    by_column: list[Array]  # each column's codes
    codes: Array  # each row's subgroup, or −1 if one of its values is missing
    keys: pd.MultiIndex  # each subgroup's values

    @classmethod
    def of(cls, by: Any, n_rows: int, column: Callable[[Any, str], pd.Series]) -> Subgroups:
        """Read `by` for a fit of `n_rows` rows. `column` gives the values of one of its items."""
        given = _groupers(by, n_rows)
        columns = [column(item, "by") for item in given]
        by_column, levels = zip(*(group_codes(values, "by") for values in columns), strict=True)
        stacked = np.transpose(by_column)
        if not (present := (stacked >= 0).all(axis=1)).any():
            raise DataError("by is missing in every row of the fit, so there is no subgroup.")
        combinations, inverse = np.unique(stacked[present], axis=0, return_inverse=True)
        remedy = "Bin a continuous variable into a few groups first."
        check_limit("subgroups", len(combinations), MAX_SUBGROUPS, remedy)
        codes = np.full(len(stacked), -1)
        codes[present] = inverse.ravel()
        keys = [
            pd.Index(names, name=values.name, tupleize_cols=False)[own]
            for names, values, own in zip(levels, columns, combinations.T, strict=True)
        ]
        return cls(given, columns, list(by_column), codes, pd.MultiIndex.from_arrays(keys))


def crossed(outer: pd.Index, inner: pd.Index) -> pd.MultiIndex:
    """Every entry of `outer` with every entry of `inner`, under the levels of both."""
    parts = outer.repeat(len(inner)), inner[np.tile(np.arange(len(inner)), len(outer))]
    return pd.MultiIndex.from_arrays(
        [p.get_level_values(j) for p in parts for j in range(p.nlevels)]
    )
