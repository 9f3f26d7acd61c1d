"""Evaluating one factor of a formula, such as ``np.log(x)`` or ``C(site)``."""

import builtins
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from .._utils.errors import DataError, ELNoiseError, listing
from .._utils.limits import MAX_LEVELS, check_limit
from ..data.categories import match_label
from ..data.dtypes import as_decimals, first_text, plain
from ..data.frames import as_pandas, suggestion
from .expressions import INSTEAD, advice, arithmetic, bounded, bounded_product, logarithm, rewritten
from .r_syntax import aliases_in, names_in

States = dict[str, dict[str, Any]]  # of patsy's stateful transforms, such as center()
Columns = Mapping[str, pd.Series]  # by alias


@dataclass(frozen=True)
class Declared:
    """Values that the formula marks as categorical."""

    values: Any
    contrast: Any = None
    levels: Any = None


def _categorical(data: Any, contrast: Any = None, levels: Any = None, **other: Any) -> Declared:
    if other:
        raise DataError(
            f"C() and factor() take a contrast and levels=, not {listing(other)}. To rename "
            "levels, change the column itself."
        )
    if levels is not None:
        check_limit("levels in C()", len(levels), MAX_LEVELS, "Merge some of them.")
    return Declared(data, contrast, levels)


def matched_contrast(contrast: Any, levels: tuple[Any, ...]) -> Any:
    """A contrast whose reference is matched with one of `levels`.

    patsy takes a number that is not a level as a position, so Treatment(1) would mean the second
    of '1', '2' and '3'.
    """
    for kind, field in ((patsy.Treatment, "reference"), (patsy.Sum, "omit")):
        if type(contrast) is kind and getattr(contrast, field) is not None:
            position = match_label(getattr(contrast, field), levels)
            return contrast if position is None else kind(levels[position])
    return contrast


def _offset(values: Any) -> Any:
    return values


def _table(names: list[Any], columns: list[pd.Series]) -> pd.DataFrame:
    return pd.DataFrame(dict(zip(names, columns, strict=True)))


BUILT_IN: dict[str, Any] = {
    **{name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__},
    **{name: getattr(np, name) for name in ("log2", "log10", "log1p", "exp", "sqrt")},
    **{"C": _categorical, "factor": _categorical, "log": logarithm, "_arithmetic_": arithmetic},
    **{"_bounded_": bounded, "_bounded_product_": bounded_product},
    **{"_stack_": np.column_stack, "_table_": _table},
    **{"np": np, "pd": pd, "TRUE": True, "FALSE": False, "offset": _offset},
}


@dataclass(frozen=True)
class Unavailable:
    """Stands for something that a saved formula uses and this process lacks."""

    name: str

    @property
    def message(self) -> str:
        """What is missing, and how to supply it."""
        return (
            f"The saved formula uses {self.name!r}, which is not defined here, so it cannot be "
            f"applied to new data. Pass namespace={{{self.name!r}: ...}} to elnoise.load or, if it "
            "is a function, define or import it before loading."
        )


def capture(code: str, caller: Mapping[str, Any], columns: Collection[Any]) -> dict[str, Any]:
    """The caller's own objects that `code` uses."""
    scope: dict[str, Any] = {}
    for name, called in names_in(code).items():
        value = caller.get(name)
        # A logger named `log`, or math's scalar `exp`, is not what a formula means by the name.
        unfit = called and (not callable(value) or getattr(value, "__module__", "") == "math")
        unfit |= called and name == "offset"
        if name in BUILT_IN and (name not in caller or unfit or value is patsy.builtins.C):
            continue
        if name in caller:
            if value is not BUILT_IN.get(name, scope):
                scope[name] = value
        elif called and name in INSTEAD:
            raise advice(name)
        elif not hasattr(builtins, name) or (code == name):
            kind = "function" if called else "column"
            hint = "Define or import it first." if called else suggestion(name, columns)
            raise DataError(f"The formula uses {name!r}, but there is no such {kind}. {hint}")
    return scope


def _portable(value: Any) -> Any:
    """A long double as a double, since its format depends on the platform."""
    is_long = isinstance(value, np.ndarray | np.generic) and value.dtype == np.longdouble
    return value.astype(float) if is_long else value


def _run(code: str, scope: Mapping[str, Any], columns: Columns, states: States | None) -> Any:
    factor, memory = patsy.EvalFactor(rewritten(code)), dict[str, Any]()
    passes = factor.memorize_passes_needed(memory, patsy.EvalEnvironment([scope, BUILT_IN]))
    transforms = memory["transforms"]
    if states is None:
        for number in range(passes):
            factor.memorize_chunk(memory, number, columns)
            factor.memorize_finish(memory, number)
        states = {
            key: {name: _portable(value) for name, value in vars(transform).items()}
            for key, transform in transforms.items()
        }
    for key, transform in transforms.items():
        transform.__dict__ = dict(states[key])
    return factor.eval(memory, columns), states


def _operand(values: pd.Series) -> pd.Series:
    """A copy of a column for the formula's code, which may compare it or edit it."""
    if values.dtype == np.float64:
        return pd.Series(as_decimals(values.to_numpy()), values.index, name=values.name, copy=False)
    return values.copy()


def _in_row_order(value: Any, columns: Columns) -> Any:
    """A result that pandas has reordered, as sorting and groupby do, back in the rows' order."""
    if isinstance(value, Declared):
        return replace(value, values=_in_row_order(value.values, columns))
    if not isinstance(value, pd.Series | pd.DataFrame) or isinstance(value.index, pd.RangeIndex):
        return value
    labels = value.index.get_level_values(-1).to_numpy()
    if labels.dtype.kind != "i" or not np.array_equal(np.sort(labels), np.arange(len(labels))):
        return value
    looked_up = any(np.array_equal(labels, values) for values in columns.values())  # table[id]
    return value if looked_up else value.take(np.argsort(labels))


def evaluate(
    code: str,
    name: str,
    scope: Mapping[str, Any],
    columns: Columns,
    states: States | None = None,
    reorder: bool = True,
) -> tuple[Any, States]:
    """A factor's value and its transforms' states, which are learnt unless given."""
    if code in columns:
        return columns[code], {}
    for used in names_in(code):
        if isinstance(scope.get(used), Unavailable):
            raise DataError(scope[used].message)
    try:
        with np.errstate(all="ignore"):  # the caller reports values that are not finite
            operands = {alias: _operand(columns[alias]) for alias in aliases_in(code)}
            value, states = _run(code, scope, operands, states)
        return _in_row_order(value, operands) if reorder else value, states
    except Exception as error:  # the formula runs the user's own code
        cause = error.__cause__ or error
        if isinstance(cause, ELNoiseError):
            raise cause from None
        text = [columns[s] for s in aliases_in(code) if columns[s].dtype.kind == "O"]
        hint = "Check the term, and the range of the values that it is given."
        if text and len(text[0]):
            hint = (
                f"Column {text[0].name!r} holds text such as {first_text(text[0])!r}; if it is "
                "numeric, convert it with pandas.to_numeric."
            )
        reason = getattr(cause, "message", cause)
        if "Unordered Categoricals" in str(reason):
            hint = "Give its levels an order, as an ordered categorical or a polars Enum."
        if "outermost knots" in str(reason):
            reason = "some values lie outside the range on which the spline was fitted"
            hint = "To allow them, refit with lower_bound= and upper_bound= in bs()."
        raise DataError(f"The term {name!r} cannot be evaluated: {reason}. {hint}") from None


def as_values(value: Any, name: str, n_rows: int) -> pd.Series | np.ndarray:
    """A factor's value as a plain column, or as a matrix of floats."""
    if isinstance(value, Declared):
        value = value.values
    value = as_pandas(value)
    if np.ndim(value) not in (1, 2) or len(value) != n_rows:
        raise DataError(f"The term {name!r} does not give one value for each row of the data.")
    if np.ndim(value) == 2:
        try:
            return np.asarray(value, dtype=float)
        except (TypeError, ValueError):
            raise DataError(f"The term {name!r} gives a table that is not all numbers.") from None
    values = plain(value if isinstance(value, pd.Series) else pd.Series(value), copy=False)
    if values.dtype.kind in "mMc" and not isinstance(value, Declared):
        raise DataError(
            f"The term {name!r} holds dates, durations or complex numbers. Convert it to plain "
            "numbers, such as days since a fixed date, or to text for a category."
        )
    return values.rename(name)
