"""Two ways to get a response and a design from a table: a formula, or its columns as they are."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._errors import DataError, warn
from ..core.arrays import Array
from . import frames
from .formula import factors
from .formula.recipe import (
    Evaluated,
    Recipe,
    evaluate_factor,
    learn_recipe,
    matrix_recipe,
    required_slots,
    undefined,
)
from .formula.syntax import slots_in, translate
from .frames import Source
from .levels import check_compared, label_codes

_COMPARED = re.compile(r"(_col\d+_)\s*(?:==|!=|\.isin\b)")
Gaps = dict[Any, Array]  # by column or term: where it is missing
Build = Callable[[], Array]  # makes the design, once its size has been checked


class FormulaReader:
    """Reads a formula in steps, since rows drop out between them."""

    def __init__(
        self,
        text: str,
        frame: pd.DataFrame,
        caller: Mapping[str, Any],
        skip: list[Any],
        with_response: bool,
    ) -> None:
        self.frame = frame
        self._parse(text, caller, skip, with_response)
        # The caller's own per-row variables become columns, so that they follow the rows.
        outside = {
            name: frames.select(frame).values(value, name).array
            for name, value in self._scope.items()
            if isinstance(value, np.ndarray | pd.Series | list) and np.shape(value) == (len(frame),)
        }
        if outside:
            self.frame = frame.assign(**outside)
            self._parse(text, caller, [*skip, *outside], with_response)
        used = [self._parsed.columns[slot] for code in self._right for slot in slots_in(code)]
        if "Unnamed: 0" in used and "Unnamed: 0" not in text:
            warn(
                "'.' includes the column 'Unnamed: 0', which is usually a CSV file's row numbers. "
                "Read the file with index_col=0."
            )
        self._evaluated: dict[str, Evaluated] = {}
        self._columns: dict[str, pd.Series] = {}

    def _parse(self, text: str, caller: Mapping[str, Any], skip: list[Any], response: bool) -> None:
        self._parsed = parsed = translate(text, self.frame.columns, skip, response)
        self._right = list(dict.fromkeys(code for term in parsed.terms for code in term))
        self._codes = [parsed.response, *self._right] if parsed.response else self._right
        self._scopes = {c: factors.capture(c, caller, self.frame.columns) for c in self._codes}
        for name in parsed.bare:  # a mistyped name after '-' would remove nothing
            factors.capture(name, caller, self.frame.columns)
        self._scope = {k: v for scope in self._scopes.values() for k, v in scope.items()}

    @property
    def response_columns(self) -> list[Any]:
        """The columns that the response reads."""
        return [self._parsed.columns[slot] for slot in slots_in(self._parsed.response or "")]

    def _column(self, slot: str) -> pd.Series:
        return frames.column(self.frame, self._parsed.columns[slot])

    def gaps(self, source: Source) -> Gaps:
        """Where the columns that the formula needs are missing."""
        needed = (self._column(slot) for slot in sorted(required_slots(self._codes)))
        return {values.name: frames.is_missing(values)[source.rows] for values in needed}

    def evaluate(self, source: Source) -> Gaps:
        """Evaluate the factors on complete rows, and return where they come out missing."""
        for slot in dict.fromkeys(slot for code in self._codes for slot in slots_in(code)):
            self._columns[slot] = frames.plain(self._column(slot), source.rows)
        for code in self._codes:
            for values in (self._columns[slot] for slot in _COMPARED.findall(code)):
                check_compared(values)
            self._evaluated[code] = evaluate_factor(
                code, self._parsed.display(code), self._scope, self._columns, len(source.rows)
            )
        return {item.name: undefined(item.values, item.name) for item in self._evaluated.values()}

    def response(self, keep: Array) -> pd.Series:
        """The labels of the rows kept."""
        found = self._evaluated[self._parsed.response or ""]
        if not isinstance(found.values, pd.Series):
            raise DataError(f"The response {found.name!r} must be a single column of labels.")
        labels = found.values[keep]
        if found.declared and found.declared.levels is not None:
            levels = list(found.declared.levels)
            codes = label_codes(labels, levels, "The response")
            return pd.Series(pd.Categorical.from_codes(codes, levels), name=found.name)
        return labels

    def learn(self, keep: Array) -> tuple[Recipe, Build]:
        """The recipe for the rows kept."""
        scope = {k: v for code in self._right for k, v in self._scopes[code].items()}
        evaluated = {code: self._evaluated[code] for code in self._right}
        recipe, encoded = learn_recipe(self._parsed, evaluated, scope, keep)
        return recipe, partial(recipe.assemble, encoded, int(keep.sum()))

    def columns(self, recipe: Recipe, keep: Array) -> dict[Any, pd.Series]:
        """The covariates that `recipe` reads, on the rows kept."""
        rows = np.flatnonzero(keep)
        return {name: frames.plain(self._columns[s], rows) for s, name in recipe.columns.items()}


def numeric_matrix(frame: pd.DataFrame, names: list[Any], rows: Array) -> Array:
    """Columns of `frame` as a matrix of floats, with NaN where missing."""
    design = np.empty((len(rows), len(names)), order="F")
    for j, name in enumerate(names):
        values = frames.plain(frames.column(frame, name), rows)
        design[:, j] = frames.numbers(values, f"Column {name!r}")
        undefined(design[:, j], str(name))
    return design


def as_matrix(exog: Any) -> Array:
    """An array-like as a two-dimensional array."""
    try:
        masked = isinstance(exog, np.ma.MaskedArray)
        matrix = exog.astype(float).filled(np.nan) if masked else np.asarray(exog)
    except ValueError:
        matrix = np.empty(())
    if matrix.ndim not in (1, 2):
        raise DataError("exog must be a dense table with one row for each label.")
    return matrix


class MatrixReader:
    """Reads `endog` and `exog`, with the same steps as a formula."""

    def __init__(self, endog: Any, exog: Any, skip: list[Any]) -> None:
        if isinstance(endog, pd.DataFrame) and endog.shape[1] == 1:
            endog = endog.iloc[:, 0]
        if isinstance(exog, pd.Series):
            exog = exog.to_frame()
        if isinstance(exog, pd.DataFrame | Mapping) or hasattr(exog, "to_pandas"):
            self.frame = frames.as_frame(exog, "exog")
        else:
            self.frame = self._named(as_matrix(exog))
            if isinstance(endog, pd.Series) and len(endog) == len(self.frame):
                self.frame.index = endog.index
        name = getattr(endog, "name", None)
        labels = frames.select(self.frame).values(endog, "endog")
        self._labels = labels.rename("y" if name is None else name)
        self.response_columns = [endog] if isinstance(endog, str) else []
        self._names = [c for c in self.frame.columns if c not in skip + self.response_columns]
        self._rows = np.arange(0)

    @staticmethod
    def _named(matrix: Array) -> pd.DataFrame:
        """Name the columns as statsmodels does: const, x1, x2."""
        frame = pd.DataFrame(matrix, copy=False)
        names = [f"x{j + 1}" for j in range(frame.shape[1])]
        for j in range(frame.shape[1]):
            if frame[j].isin([1]).any() and (frame[j].isin([1]) | frame[j].isna()).all():
                names = [*names[:j], "const", *names[j:-1]]
                break
        return frame.set_axis(names, axis=1)

    def gaps(self, source: Source) -> Gaps:
        """Where a column or the label is missing."""
        columns = [self._labels, *(frames.column(self.frame, name) for name in self._names)]
        gaps: Gaps = {}
        for values in columns:
            gaps[values.name] = (
                gaps.get(values.name, False) | frames.is_missing(values)[source.rows]
            )
        return gaps

    def evaluate(self, source: Source) -> Gaps:
        """Note the complete rows."""
        self._rows = source.rows
        return {}

    def response(self, keep: Array) -> pd.Series:
        """The labels of the rows kept."""
        return frames.plain(self._labels, self._rows[keep])

    def learn(self, keep: Array) -> tuple[Recipe, Build]:
        """The recipe for the rows kept."""
        recipe = matrix_recipe([str(name) for name in self._names])
        return recipe, partial(numeric_matrix, self.frame, self._names, self._rows[keep])

    def columns(self, recipe: Recipe, keep: Array) -> dict[Any, pd.Series]:
        """No columns: the design itself holds the covariates."""
        return {}
