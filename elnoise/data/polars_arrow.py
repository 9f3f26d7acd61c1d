"""polars and Arrow tables and columns, as the pandas objects that mean the same."""

from typing import Any

import numpy as np
import pandas as pd

from .dtypes import EXACT_INTEGERS, from_dictionary

# Marks an object whose index was made up here, so that nothing is matched by it.
UNINDEXED = "elnoise_unindexed"


def is_non_pandas(value: Any) -> bool:
    """Whether `value` is a table or a column of a library other than pandas."""
    kind = type(value)
    return hasattr(kind, "to_pandas") or (_library(value) == "polars" and hasattr(kind, "collect"))


def _library(value: Any) -> str:
    """The package that defines the class of `value`, or the class that it extends."""
    packages = (kind.__module__.partition(".")[0] for kind in type(value).__mro__)
    return next((name for name in packages if name in ("polars", "pyarrow")), "")


def _polars_column(values: Any) -> pd.Series:
    """Only NumPy is used on the way, so pyarrow need not be installed."""
    import polars as pl

    dtype, array = values.dtype, None
    if dtype == pl.Enum:
        codes = values.to_physical().cast(pl.Int64).fill_null(-1).to_numpy()
        array = pd.Categorical.from_codes(codes, dtype.categories.to_list(), ordered=True)
    elif dtype == pl.Categorical:  # polars sorts these as text, whatever order they came in
        text = values.cast(pl.String)
        ranked = text.cast(pl.Enum(text.drop_nulls().unique().sort()))
        return _polars_column(ranked).cat.as_unordered()
    elif dtype.is_integer():
        wide = str(dtype).endswith("128")
        large = max(-(values.min() or 0), values.max() or 0) > EXACT_INTEGERS
        if large and (wide or values.null_count()):
            array = np.array(values.to_list(), dtype=object)
        elif wide:
            values = values.cast(pl.Int64)
    elif dtype.is_nested():
        return pd.Series(values.to_list(), dtype=object, name=values.name)
    elif getattr(dtype, "time_zone", None):
        array = pd.DatetimeIndex(values.to_numpy(), tz="UTC").tz_convert(dtype.time_zone)
    array = values.to_numpy() if array is None else array
    kind = object if array.dtype == object else None
    return pd.Series(array, dtype=kind, name=values.name or None, copy=False)


def _from_polars(value: Any) -> pd.DataFrame | pd.Series:
    if hasattr(value, "collect"):
        value = value.collect()
    if not hasattr(value, "columns"):
        return _polars_column(value)
    return pd.DataFrame({c.name: _polars_column(c) for c in value.get_columns()}, copy=False)


def _categories(column: Any, from_pandas: bool = False) -> pd.Categorical:
    """An Arrow dictionary as a categorical, sorted unless its order was chosen.

    Otherwise the order is that in which the values first appeared, which would let the first row
    set the reference class.
    """
    values = from_dictionary(column, column.type.ordered)
    chosen = from_pandas or values.ordered
    return values if chosen else values.reorder_categories(values.categories.sort_values())


def _from_arrow(value: Any) -> pd.DataFrame | pd.Series:
    import pyarrow as pa

    if not hasattr(value, "schema"):
        column = _from_arrow(pa.table([value], ["values"]))["values"]
        return column.rename(getattr(value, "_name", None))  # a table's column knows its name
    table = pa.table(value)
    described = (table.schema.pandas_metadata or {}).get("columns", ())
    was_categorical = {c.get("field_name") for c in described if c["pandas_type"] == "categorical"}
    converted = table.to_pandas(
        integer_object_nulls=True,
        types_mapper=lambda kind: pd.ArrowDtype(kind) if pa.types.is_dictionary(kind) else None,
    )
    for j, (name, values) in enumerate(list(converted.items())):
        if pa.types.is_dictionary(getattr(values.dtype, "pyarrow_dtype", pa.null())):
            column = values.array.__arrow_array__()
            converted.isetitem(j, _categories(column, str(name) in was_categorical))
    return converted


def as_pandas(value: Any) -> Any:
    """A polars or Arrow table or column as a pandas one; anything else as it is."""
    if not is_non_pandas(value):
        return value
    library = _library(value)
    if not library:
        return value.to_pandas()
    converted = _from_polars(value) if library == "polars" else _from_arrow(value)
    if converted.index.equals(pd.RangeIndex(len(converted))):
        converted.attrs[UNINDEXED] = True
    return converted
