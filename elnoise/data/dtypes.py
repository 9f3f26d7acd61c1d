"""Columns of any storage type as float64, int64, bool, text or categories."""

from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types
from pandas.io.stata import StataMissingValue

from .._utils.errors import DataError
from .._utils.linalg import Array

COPY_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3
EXACT_INTEGERS = 2**53  # beyond this, floats merge neighbouring whole numbers
_SAS_ZERO = (5.39e-79, 5.41e-79)  # read_sas gives a transport file's 0 as 16^-65, in this range
_DIGITS = {np.float16: (3, 4), np.float32: (6, 7)}  # decimal digits always held, and often held
# A float32 with these last 12 bits clear is a short binary fraction such as 3/1024, and is meant
# exactly. No other decimal of up to five places rounds to one.
_LAST_BITS = 0xFFF
_SAMPLE_SIZE = 64  # values enough to tell typed decimals from computed ones
_NUMERIC = ("floating", "mixed-integer-float", "integer-na", "integer", "decimal", "boolean")


def as_text(value: Any) -> Any:
    """Bytes as text, and anything else as it is. Latin-1 is what SAS and read_sas assume."""
    if not isinstance(value, bytes):
        return value
    try:
        return value.decode()
    except UnicodeDecodeError:
        return value.decode("latin-1")


def _cell(value: Any) -> Any:
    return np.nan if isinstance(value, StataMissingValue) else as_text(value)


def _rounded(values: Array, digits: int) -> Array:
    """Values other than 0, to so many significant digits."""
    places = np.clip(digits - 1 - np.floor(np.log10(np.abs(values))), 0, 60)
    return np.rint(values * 10.0**places) / 10.0**places


def as_decimals(values: Array) -> Array:
    """Floats as float64, reading the float32 nearest to a short decimal as that decimal.

    Stata stores 5.7 as 5.69999981, which is not >= 5.7. The rule looks at each value alone, so
    it gives the same for new rows, and for a float32 that a reader has already widened.
    """
    narrow = np.float16 if values.dtype == np.float16 else np.float32
    wide = values.astype(np.float64, order="C")
    flat = wide.reshape(-1)
    with np.errstate(over="ignore", invalid="ignore"):
        short = flat.astype(narrow)
        inexact = (short == flat) & (np.rint(flat) != flat)
    if narrow is np.float32:
        inexact &= (short.view(np.uint32) & _LAST_BITS) != 0
    where = np.flatnonzero(inexact)
    for digits in _DIGITS[narrow]:
        decimals = _rounded(flat[where], digits)
        nearest = decimals.astype(narrow) == short[where]
        flat[where[nearest]] = decimals[nearest]
        where = where[~nearest]
    flat[(flat > _SAS_ZERO[0]) & (flat < _SAS_ZERO[1])] = 0.0
    return wide


def plain_value(value: Any) -> Any:
    """One value, normalised as a column's are: bytes as text, and a float32 as its decimal."""
    if isinstance(value, float | np.floating):
        return float(as_decimals(np.asarray(value)))
    return _cell(value)


def _has_storage_error(values: Array) -> bool:
    """Whether floats hold SAS's zero or, judging by a sample, decimals rounded to float32."""
    if values.dtype == np.float16:
        return True
    if values.dtype == np.float64 and ((values > _SAS_ZERO[0]) & (values < _SAS_ZERO[1])).any():
        return True
    head = values[:: max(1, len(values) // _SAMPLE_SIZE)].astype(np.float64)
    head = head[np.isfinite(head) & (np.rint(head) != head)]
    narrow = head.astype(np.float32)  # a fraction is too small to overflow
    if not len(head) or (narrow != head).any():
        return False
    return bool((_rounded(head, _DIGITS[np.float32][0]).astype(np.float32) == narrow).all())


def floats(values: Array) -> Array:
    """Numbers as float64, with float32 decimals restored. It copies only if it has to."""
    if values.dtype.kind != "f":
        return values.astype(np.float64)
    if (gaps := np.isnan(values)).any():  # R's NA is a signalling NaN, on which arithmetic warns
        values = np.where(gaps, np.nan, values)
    needs_repair = _has_storage_error(values)
    return as_decimals(values) if needs_repair else values.astype(np.float64, copy=False)


def from_dictionary(column: Any, ordered: bool) -> pd.Categorical:
    """A chunked Arrow dictionary as a categorical, with the categories in its own order.

    Arrow's own conversion fails where a dictionary has a null or a NaN among its entries.
    """
    dictionaries = (chunk.dictionary for chunk in column.chunks)
    entries = [pd.Index(own.to_pandas(integer_object_nulls=True)) for own in dictionaries]
    # A chunk may list only the values that it holds, so the fullest list sets the order.
    first, *others = sorted(entries, key=len, reverse=True) or [pd.Index([])]
    categories = first.append(others).dropna().unique()
    codes = [np.empty(0, dtype=np.int64)]
    for chunk, listed in zip(column.chunks, entries, strict=True):
        positions = np.append(categories.get_indexer(listed), -1)
        codes.append(positions[chunk.indices.cast("int64").fill_null(-1).to_numpy()])
    return pd.Categorical.from_codes(np.concatenate(codes), categories.infer_objects(), ordered)


def _decoded(values: pd.Series) -> pd.Series:
    """A pandas column that wraps an Arrow dictionary, as an ordered categorical or as its values.

    With no stated order, the dictionary's is only that in which the values first appeared.
    """
    stored: Any = getattr(values.dtype, "pyarrow_dtype", None)
    if not hasattr(stored, "index_type"):
        return values
    decoded = pd.Series(from_dictionary(values.array.__arrow_array__(), stored.ordered))
    return (decoded if stored.ordered else decoded.astype(object)).rename(values.name)


def _categorical(values: pd.Series) -> pd.Series:
    """A categorical whose categories are plain; any that become equal are merged."""
    categories = values.cat.categories
    if categories.inferred_type not in ("bytes", "floating", "mixed", "mixed-integer"):
        return values
    meant = pd.Index([plain_value(value) for value in categories], tupleize_cols=False)
    if meant.equals(categories):
        return values
    codes, merged = pd.factorize(meant)
    codes = np.append(codes, -1)[values.cat.codes]
    array = pd.Categorical.from_codes(codes, merged, ordered=values.cat.ordered)
    return pd.Series(array, name=values.name)


def _numeric(values: pd.Series, kind: str) -> Array:
    """Numbers as NumPy holds them. Whole numbers that it cannot hold stay as Python's."""
    gaps = values.isna().to_numpy()
    if kind == "boolean" and not gaps.any():
        return values.to_numpy(dtype=bool)
    stored = getattr(values.dtype, "numpy_dtype", getattr(values.dtype, "subtype", values.dtype))
    width = stored if stored in (np.float16, np.float32) else np.float64
    approximate = values.mask(gaps).to_numpy(dtype=width, na_value=np.nan)
    if kind in ("floating", "boolean"):
        return floats(approximate)
    present = approximate[~gaps]
    largest = np.abs(present).max(initial=0)
    if kind == "integer" and not gaps.any() and largest < 2.0**63:
        return values.to_numpy(dtype=np.int64)
    if not EXACT_INTEGERS <= largest < np.inf or (np.rint(present) != present).any():
        return floats(approximate)
    exact = np.full(len(values), np.nan, dtype=object)
    exact[~gaps] = [int(value) for value in values[~gaps]]
    return exact if gaps.any() or largest >= 2.0**63 else exact.astype(np.int64)


def _plain_array(values: pd.Series) -> Array:
    dtype = values.dtype
    if isinstance(dtype, np.dtype) and dtype.kind == "f":
        return floats(values.to_numpy())
    if isinstance(dtype, np.dtype) and dtype.kind in "iu" and dtype != np.uint64:
        return values.to_numpy(dtype=np.int64)
    kind = types.infer_dtype(values, skipna=True)
    if kind in _NUMERIC:
        return _numeric(values, kind)
    cells = values.to_numpy(dtype=object, na_value=np.nan)
    if kind not in ("string", "empty"):
        cells = np.frompyfunc(_cell, 1, 1)(cells)
        if (kind := types.infer_dtype(cells, skipna=True)) in _NUMERIC:
            return _numeric(pd.Series(cells, dtype=object), kind)
    return cells


def is_whole(rows: Array, n_rows: int) -> bool:
    """Whether `rows` are all the positions, in order."""
    return len(rows) == n_rows and bool((rows[1:] > rows[:-1]).all())


def plain(values: pd.Series, rows: Array | None = None, *, copy: bool = True) -> pd.Series:
    """The chosen rows of a column, numbered from 0, as float64, int64, bool, text or categories.

    Give ``copy=False`` for a column that nobody else can edit.
    """
    if isinstance(values.dtype, np.dtype) and not values.dtype.isnative:
        values = values.astype(values.dtype.newbyteorder("="))
    values = _decoded(values)
    if rows is not None and not is_whole(rows, len(values)):
        values = values.take(rows)
    elif copy and not COPY_ON_WRITE:
        values = values.copy()
    values = values.copy(deep=False)
    values.index, values.attrs = pd.RangeIndex(len(values)), {}
    dtype = values.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return _categorical(values)
    if dtype.kind in "mMc" or (isinstance(dtype, np.dtype) and dtype in (np.int64, np.bool_)):
        return values
    array = _plain_array(values)
    if dtype == array.dtype == np.float64 and np.may_share_memory(array, values.to_numpy()):
        return values  # pandas knows that this one shares the caller's memory
    shared = not (array.flags.owndata and array.flags.writeable)
    return pd.Series(array, dtype=array.dtype, name=values.name, copy=shared)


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
        stored = isinstance(values.dtype, np.dtype)
        return np.isnan(values.to_numpy() if stored else values.to_numpy(float, na_value=np.nan))
    if types.is_numeric_dtype(values.dtype):
        return values.isna().to_numpy()
    if not isinstance(values.dtype, pd.StringDtype):
        values = plain(values, copy=False)
    codes, uniques = distinct(values)
    blank = [isinstance(value, str) and not value.strip("\0").strip() for value in uniques]
    return np.array([*blank, True])[codes]


def first_text(values: pd.Series) -> Any:
    """The first value of a column that does not read as a number, or else its first value."""
    present = values.astype(object).dropna()
    text = present[pd.to_numeric(present, errors="coerce").isna()]
    return next(iter(text if len(text) else present), np.nan)


def numbers(values: pd.Series, what: str) -> Array:
    """A column that must be numeric, as floats."""
    values = plain(values)
    if values.dtype.kind not in "fib" and types.infer_dtype(values) not in (*_NUMERIC, "empty"):
        raise DataError(
            f"{what} must hold numbers, but holds values such as "
            f"{first_text(values)!r}. Convert it with pandas.to_numeric, or "
            "use from_formula, which codes categories."
        )
    return values.to_numpy(dtype=float)
