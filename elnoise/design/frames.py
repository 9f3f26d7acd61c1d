"""The caller's table: reading it in, choosing rows, and lining per-row arguments up with them."""

from __future__ import annotations

import difflib
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from .._errors import DataError, listing
from ..core.arrays import Array
from .foreign import UNINDEXED, as_pandas

_COPY_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3


def as_frame(data: Any, what: str = "data") -> pd.DataFrame:
    """A pandas frame of `data`: a frame of any library, a dict, records or a single row."""
    data = as_pandas(data)
    if isinstance(data, pd.DataFrame):
        return data.copy(deep=False)
    if isinstance(data, pd.Series):
        return pd.DataFrame([data.to_dict()], index=[0 if data.name is None else data.name])
    if isinstance(data, Mapping):
        single = all(np.ndim(value) == 0 for value in data.values())
        try:
            return pd.DataFrame([dict(data)] if single else dict(data))
        except ValueError as error:
            raise DataError(f"The entries of {what} do not make a table: {error}.") from None
    records = isinstance(data, list) and all(isinstance(row, Mapping) for row in data)
    if records or getattr(getattr(data, "dtype", None), "names", None):
        return pd.DataFrame(data)
    raise DataError(
        f"{what} must have named columns, as a data frame or a dict does; "
        f"got {type(data).__name__}."
    )


def suggestion(name: str, known: Collection[Any]) -> str:
    """A sentence that points from a mistyped name to the known ones."""
    names = {str(item).casefold(): str(item) for item in known}
    if close := difflib.get_close_matches(name.casefold(), names, n=1, cutoff=0.7):
        return f"Did you mean {names[close[0]]!r}?"
    if len(names) == 1 and any(mark in next(iter(names)) for mark in ";\t"):
        return "The data have a single column: read the file with the right sep=."
    return f"The choices are {listing(known, 12)}."


def column(frame: pd.DataFrame, name: Any) -> pd.Series:
    """One column, by its name."""
    if name not in frame.columns:
        raise DataError(f"The data have no column {name!r}. {suggestion(str(name), frame.columns)}")
    values = frame[name]
    if values.ndim != 1:
        raise DataError(f"The data have several columns named {name!r}. Rename or drop the extras.")
    return values


def distinct(values: pd.Series) -> tuple[Array, list[Any]]:
    """Codes, −1 where missing, and the distinct values in order of appearance."""
    try:
        codes, uniques = pd.factorize(values)
    except (TypeError, NotImplementedError):
        raise DataError(
            f"Column {values.name!r} holds lists or other containers. Give each cell one value."
        ) from None
    return codes, [v.item() if isinstance(v, np.generic) else v for v in uniques.tolist()]


def is_missing(values: pd.Series) -> Array:
    """Where a column is missing or blank."""
    if types.is_float_dtype(values.dtype):
        return np.isnan(values.to_numpy(dtype=float, na_value=np.nan))
    if types.is_numeric_dtype(values.dtype):
        return values.isna().to_numpy()
    codes, uniques = distinct(values)
    return np.array([isinstance(v, str) and not v.strip() for v in uniques] + [True])[codes]


def plain(values: pd.Series, rows: Array | None = None) -> pd.Series:
    """The chosen rows of a column, numbered from 0, in a dtype that NumPy understands."""
    if rows is not None and (len(rows) != len(values) or (np.diff(rows) != 1).any()):
        values = values.take(rows)
    elif not _COPY_ON_WRITE:
        values = values.copy()
    values = values.reset_index(drop=True)
    dtype = values.dtype
    if isinstance(dtype, pd.CategoricalDtype) or dtype in (np.float64, np.int64, np.bool_):
        return values
    kind = types.infer_dtype(values, skipna=True)
    if kind in ("floating", "mixed-integer-float", "decimal", "integer-na", "integer", "boolean"):
        exact = {"integer": np.int64, "boolean": np.bool_}.get(kind)
        if exact is not None and not values.isna().any():
            return values.astype(exact)
        return pd.Series(values.to_numpy(dtype=float, na_value=np.nan), name=values.name)
    if dtype.kind in "mMc":
        return values
    return pd.Series(values.to_numpy(dtype=object, na_value=np.nan), dtype=object, name=values.name)


def first_text(values: pd.Series) -> Any:
    """The first value of a column that does not read as a number, or else its first value."""
    text = values[pd.to_numeric(values.astype(object), errors="coerce").isna()].dropna()
    return (text if len(text) else values).iloc[0]


def numbers(values: pd.Series, what: str) -> Array:
    """A column that must be numeric, as floats."""
    values = plain(values)
    if values.dtype.kind not in "fib" and len(values):
        raise DataError(
            f"{what} must hold numbers, but holds values such as "
            f"{first_text(values)!r}. Convert it with pandas.to_numeric, or "
            "use from_formula, which codes categories."
        )
    return values.to_numpy(dtype=float)


@dataclass(frozen=True)
class Source:
    """The caller's table, and the positions of the rows in use."""

    frame: pd.DataFrame
    rows: Array

    def keep(self, mask: Array) -> Source:
        """The source with only the rows in use that `mask` marks."""
        return self if mask.all() else Source(self.frame, self.rows[mask])

    @property
    def index(self) -> pd.Index:
        """The caller's index for the rows in use."""
        whole = len(self.rows) == len(self.frame) and (np.diff(self.rows) == 1).all()
        return self.frame.index if whole else self.frame.index[self.rows]

    def values(self, value: Any, what: str, partial: bool = False) -> pd.Series:
        """A per-row argument for the rows in use: a column name, a Series or an array.

        With `partial`, a Series may hold only some of the rows; the rest are missing.
        """
        if isinstance(value, str):
            return plain(column(self.frame, value), self.rows)
        value = as_pandas(value)
        unindexed = getattr(value, "attrs", {}).get(UNINDEXED)
        if isinstance(value, pd.DataFrame) and value.shape[1] == 1:
            value = value.iloc[:, 0]
        if isinstance(value, pd.Series):
            if not unindexed:
                return self._by_index(value, what, partial)
            value = value.array
        if np.ndim(value) == 2 and np.shape(value)[1] == 1:
            value = np.asarray(value)[:, 0]
        if np.ndim(value) != 1:
            raise DataError(f"{what} must be a column name, or hold one value for each row.")
        if len(value) == len(self.frame):
            return plain(pd.Series(value, name=what), self.rows)
        if len(value) == len(self.rows):
            return plain(pd.Series(value, name=what))
        raise DataError(
            f"{what} has {len(value):,} values, but the data have {len(self.frame):,} rows. "
            "Give one value for each row, or a column name."
        )

    def _by_index(self, value: pd.Series, what: str, partial: bool) -> pd.Series:
        if value.index.equals(self.frame.index):
            return plain(value, self.rows)
        if value.index.equals(self.index):
            return plain(value)
        if value.index.is_unique and self.frame.index.is_unique:
            rows = value.index.get_indexer(self.index)
            if (rows >= 0).all():
                return plain(value, rows)
            if partial and value.index.isin(self.frame.index).all():
                return plain(value.reindex(self.index))
        raise DataError(
            f"The index of {what} does not match the data's. Give it the same index, or pass "
            "its .to_numpy() if the rows are already in the same order."
        )


def select(frame: pd.DataFrame, subset: Any = None) -> Source:
    """The rows that `subset` picks: by a mask, a boolean column's name, or index labels."""
    source = Source(frame, np.arange(len(frame)))
    if subset is None:
        return source
    if subset not in frame.columns if isinstance(subset, str) else np.ndim(subset) != 1:
        raise DataError(
            "subset must be a boolean mask such as data.age > 30, a boolean column's name, or a "
            f"list of index labels; got {subset!r:.60}."
        )
    if isinstance(subset, str) or types.infer_dtype(subset, skipna=True) == "boolean":
        mask = numbers(source.values(subset, "subset"), "subset")
        if not np.isin(mask[~np.isnan(mask)], (0, 1)).all():
            raise DataError(f"subset={subset!r} must name a column of True and False.")
        return source.keep(mask == 1)
    if not frame.index.is_unique:
        raise DataError("The index has duplicates, so labels are ambiguous. Give subset a mask.")
    unknown = pd.Index(subset).difference(frame.index)
    if len(unknown):
        raise DataError(f"subset names rows that the index lacks: {listing(unknown)}.")
    if len(subset) == len(frame) > 2 and set(subset) <= {0, 1}:
        raise DataError("subset holds only 0 and 1. If it is a mask, convert it to booleans.")
    return Source(frame, frame.index.get_indexer_for(subset))
