"""Checks on new rows: columns get the fit's types, and the user's functions must be unchanged."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._utils.errors import DataError, listing, warn
from ..data.categories import match_label
from ..data.column_checks import check_placeholders, check_spelling
from ..data.dtypes import distinct, first_text, is_missing, plain
from . import factors
from .factors import Columns, States
from .r_syntax import aliases_in

_MAX_LEVELS = 100  # a column with more is no category, and its values stay out of saved files
_MIN_ROWS_PER_LEVEL = 5  # nor is one with fewer rows than this for each value
_GRID_POINTS = 9  # points at which a function of a measurement is tried
_ORDER = re.compile("[<>]")
_TRUTH = {"true": 1, "false": 0}


def _few_values(values: pd.Series) -> pd.Series | None:
    """The different values of a column, if they are a category's levels."""
    levels = values.dropna().drop_duplicates().reset_index(drop=True)
    return levels if len(levels) <= min(_MAX_LEVELS, len(values) / _MIN_ROWS_PER_LEVEL) else None


def column_type(values: pd.Series) -> pd.Series:
    """A template of a column's type that reveals no row: empty, or a text column's levels."""
    levels = _few_values(values) if values.dtype == object else None
    return values.iloc[:0].copy() if levels is None else levels


def _type_error(values: pd.Series, kind: str, example: Any, remedy: str) -> DataError:
    finding = f"{values.name!r} was {kind} in the fit, but here holds values such as {example!r}."
    return DataError(f"{finding} {remedy}")


def as_numbers(values: pd.Series) -> pd.Series:
    """New rows of a column that was numeric in the fit."""
    if values.dtype.kind in "fib":
        return values
    cells = values.astype(object).mask(is_missing(values))
    parsed = pd.to_numeric(cells, errors="coerce")
    if values.dtype.kind != "O" or (parsed.isna() & cells.notna()).any():
        remedy = "Convert it with pandas.to_numeric."
        raise _type_error(values, "numeric", first_text(cells), remedy)
    return plain(parsed)


def _as_booleans(values: pd.Series) -> pd.Series:
    if values.dtype.kind == "O":
        values = values.astype(object).map(lambda cell: _TRUTH.get(str(cell).lower(), cell))
    values = as_numbers(values)
    if len(other := values[~values.isin((0, 1)) & values.notna()]):
        raise _type_error(values, "True or False", other.iloc[0].item(), "Correct those rows.")
    return values if values.isna().any() else values.astype(bool)


def _as_times(values: pd.Series, dtype: Any) -> pd.Series:
    try:
        if values.dtype.kind in "fib" and values.notna().any():
            raise ValueError
        if dtype.kind == "m":
            return pd.to_timedelta(values)
        times = values if values.dtype.kind == "M" else pd.to_datetime(values, format="ISO8601")
        zone = getattr(dtype, "tz", None)
        return times.dt.tz_localize(zone) if times.dt.tz is None else times.dt.tz_convert(zone)
    except (TypeError, ValueError):
        remedy = "Convert it with pandas.to_datetime or pandas.to_timedelta."
        raise _type_error(values, "a date or a duration", values.iloc[0], remedy) from None


def _as_levels(values: pd.Series, template: pd.Series, closed: bool) -> pd.Series:
    """Text or categories, matched with the fit's levels. If `closed`, a new value is refused."""
    categorical = isinstance(template.dtype, pd.CategoricalDtype)
    known = (template.cat.categories if categorical else template).tolist()
    codes, given = distinct(values)
    exact = {level: level for level in known}
    matched, unseen = [], []
    for value in given:
        if value not in exact and (position := match_label(value, known)) is not None:
            exact[value] = known[position]
        matched.append(exact.get(value, value))
        if value not in exact:
            unseen.append(value)
    name = str(values.name)
    if unseen and (closed or values.dtype.kind in "fib"):
        raise DataError(
            f"{name!r} holds {listing(unseen)}, not among its levels in the fit"
            f"{': ' if known else ', which were text'}{listing(known)}. Correct those rows, or "
            "set them to missing."
        )
    if unseen and known:
        check_placeholders(unseen, name, "treated like any other value", strict=True)
        for value in unseen[:_MAX_LEVELS]:
            check_spelling([*known[:_MAX_LEVELS], value][::-1], name)
    cells = pd.Series([*matched, np.nan], dtype=object, name=values.name).take(codes)
    if categorical:
        cells = cells.astype(template.cat.add_categories(unseen).dtype)
    return cells.reset_index(drop=True)


def conformed(values: pd.Series, template: pd.Series | None, code: str) -> pd.Series:
    """New rows of a column that `code` reads, in the type of its `template` from the fit."""
    if template is None:
        if values.dtype == object and _ORDER.search(code):
            warn(
                f"This fit was saved without its columns' types, and {values.name!r} is compared "
                "as text, in alphabetical order. If it was an ordered categorical, pass one."
            )
        return values
    kind = template.dtype.kind
    if kind == "b":
        return _as_booleans(values)
    if kind in "fi":
        values = as_numbers(values)
        whole = kind == "i" and (values.dtype.kind != "f" or (values % 1 == 0).all())
        return values.astype(np.int64 if whole else np.float64)
    if kind in "mM":
        return _as_times(values, template.dtype)
    categorical = isinstance(template.dtype, pd.CategoricalDtype)
    return _as_levels(values, template, categorical and (template.cat.ordered or ".cat." in code))


def _trial_values(values: pd.Series) -> pd.Series | None:
    """Values on which to try a function, none of them a measurement from the data."""
    if (levels := _few_values(values)) is not None:
        return levels if len(levels) else None
    if values.dtype.kind not in "fi":
        return None
    grid = np.linspace(values.min(), values.max(), _GRID_POINTS + 2)[1:-1]
    return pd.Series([float(f"{point:.3g}") for point in grid]).astype(values.dtype)


def _outputs(code: str, scope: Mapping[str, Any], trial: Columns, states: States) -> Any:
    value, _ = factors.evaluate(code, code, scope, trial, states)
    values = factors.as_values(value, code, len(next(iter(trial.values()))))
    return np.asarray(values, dtype=float if values.dtype.kind in "fib" else str)


def probe(
    code: str, scope: Mapping[str, Any], columns: Columns, states: States
) -> tuple[Any, ...] | None:
    """Made-up rows, and what a term that calls the user's own code gives for them."""
    choices = {alias: _trial_values(columns[alias]) for alias in aliases_in(code)}
    if not choices or any(values is None for values in choices.values()):
        return None
    rows = np.arange(max(len(values) for values in choices.values() if values is not None))
    trial = {s: plain(v, rows % len(v)) for s, v in choices.items() if v is not None}
    try:
        return trial, _outputs(code, scope, trial, states)
    except DataError:  # the function takes only the values in the data
        return None


def check_unchanged(
    probed: tuple[Any, ...], code: str, name: str, scope: Mapping[str, Any], states: States
) -> None:
    """Refuse a term whose functions no longer give what they gave in the fit."""
    trial, expected = probed
    try:
        outputs = _outputs(code, scope, trial, states)
    except DataError:
        outputs = np.empty(0)
    same = outputs.shape == expected.shape and outputs.dtype.kind == expected.dtype.kind
    if same and expected.dtype.kind == "f":
        same = np.allclose(outputs, expected, equal_nan=True)
    elif same:
        same = np.array_equal(outputs, expected)
    if not same:
        raise DataError(
            f"The term {name!r} no longer gives what it gave in the fit: a function in it, or "
            "something that the function reads, has changed. Restore it (for a saved fit, pass "
            "it in elnoise.load's namespace=), or refit."
        )
