"""Two ways to get a response and a design from a table: a formula, or its columns as they are."""

from __future__ import annotations

import itertools
import re
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._errors import DataError, warn
from .._limits import MAX_LABELS, check_limit
from ..core.arrays import Array
from . import frames
from .foreign import UNINDEXED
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
_EVERY_LABEL = "every label"  # the name of the gap of a row that has none of several labels


def _only(labels: list[pd.Series]) -> pd.Series:
    if len(labels) > 1:
        raise DataError(f"This takes one column of labels, and was given {len(labels)}.")
    return labels[0]


def _spread(values: pd.Series, present: Array) -> pd.Series:
    """The values of the rows that `present` marks, with NaN in the others."""
    if present.all():
        return values
    return values.set_axis(np.flatnonzero(present)).reindex(pd.RangeIndex(len(present)))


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
        self._responses: list[pd.Series] = []

    def _parse(self, text: str, caller: Mapping[str, Any], skip: list[Any], response: bool) -> None:
        self._parsed = parsed = translate(text, self.frame.columns, skip, response)
        self._right = list(dict.fromkeys(itertools.chain(*parsed.terms, parsed.offsets)))
        self._codes = [*parsed.responses, *self._right]
        # One label is needed in every row, as a covariate is. Of several, any one will do.
        self._optional = parsed.responses if len(parsed.responses) > 1 else []
        self._needed = self._right if self._optional else self._codes
        self._scopes = {c: factors.capture(c, caller, self.frame.columns) for c in self._codes}
        for name in parsed.bare:  # a mistyped name after '-' would remove nothing
            factors.capture(name, caller, self.frame.columns)
        self._scope = {k: v for scope in self._scopes.values() for k, v in scope.items()}

    @property
    def response_columns(self) -> list[Any]:
        """The columns that the response reads."""
        return [self._parsed.columns[slot] for slot in slots_in(" ".join(self._parsed.responses))]

    def _column(self, slot: str) -> pd.Series:
        return frames.column(self.frame, self._parsed.columns[slot])

    def gaps(self, source: Source) -> Gaps:
        """Where the columns that the formula needs are missing."""
        needed = (self._column(slot) for slot in sorted(required_slots(self._needed)))
        gaps = {values.name: frames.is_missing(values)[source.rows] for values in needed}
        if self._optional:
            labelled = np.zeros(len(source.rows), dtype=bool)
            for code in self._optional:
                labelled |= self._present(code, source)
            gaps[_EVERY_LABEL] = ~labelled
        return gaps

    def _present(self, code: str, source: Source) -> Array:
        """Where the columns that one factor needs are all there."""
        present = np.ones(len(self.frame), dtype=bool)
        for slot in required_slots([code]):
            present &= ~frames.is_missing(self._column(slot))
        return present[source.rows]

    def _evaluate(self, code: str, columns: dict[str, pd.Series], n_rows: int) -> Evaluated:
        for slot in _COMPARED.findall(code):
            check_compared(columns[slot])
        return evaluate_factor(code, self._parsed.display(code), self._scope, columns, n_rows)

    def _labels(self, response: Evaluated) -> pd.Series:
        """An evaluated response as a column of labels."""
        if not isinstance(response.values, pd.Series):
            raise DataError(f"The response {response.name!r} must be a single column of labels.")
        if response.declared and response.declared.levels is not None:
            levels = list(response.declared.levels)
            codes = label_codes(response.values, levels, "The response")
            return pd.Series(pd.Categorical.from_codes(codes, levels), name=response.name)
        return response.values.astype("category") if response.declared else response.values

    def _optional_labels(self, code: str, source: Source) -> pd.Series:
        """One of several labels. I(a > 0) would read a gap as False, so it sees no gap."""
        present = self._present(code, source)
        rows = source.rows[present]
        if not len(rows):
            return pd.Series(np.nan, range(len(present)), name=self._parsed.display(code))
        columns = {slot: frames.plain(self._column(slot), rows) for slot in slots_in(code)}
        return _spread(self._labels(self._evaluate(code, columns, len(rows))), present)

    def evaluate(self, source: Source) -> Gaps:
        """Evaluate the factors on complete rows, and return where they come out missing."""
        for slot in slots_in(" ".join(self._needed)):
            self._columns[slot] = frames.plain(self._column(slot), source.rows)
        for code in self._needed:
            self._evaluated[code] = self._evaluate(code, self._columns, len(source.rows))
        gaps = {item.name: undefined(item.values, item.name) for item in self._evaluated.values()}
        if self._optional:
            self._responses = [self._optional_labels(code, source) for code in self._optional]
            gaps[_EVERY_LABEL] = np.logical_and.reduce([v.isna() for v in self._responses])
        else:
            self._responses = [self._labels(self._evaluated[c]) for c in self._parsed.responses]
        return gaps

    def responses(self, keep: Array) -> list[pd.Series]:
        """Each label on the rows kept, NaN where a row lacks it."""
        return [frames.plain(labels, np.flatnonzero(keep)) for labels in self._responses]

    def response(self, keep: Array) -> pd.Series:
        """The one label of the rows kept."""
        return _only(self.responses(keep))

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


def _label_columns(endog: Any) -> list[tuple[Any, Any]]:
    """The name and the values of each label in `endog`."""
    if isinstance(endog, Mapping):
        endog = frames.as_frame(endog, "endog")
    if not isinstance(endog, pd.DataFrame):
        if np.ndim(endog) != 2:
            name = endog if isinstance(endog, str) else getattr(endog, "name", None)
            return [("y" if name is None else name, endog)]
        endog = pd.DataFrame(endog)
        names = ["y"] if endog.shape[1] == 1 else [f"y{j + 1}" for j in range(endog.shape[1])]
        endog = endog.set_axis(names, axis=1)
        endog.attrs[UNINDEXED] = True
    if not endog.shape[1]:
        raise DataError("endog has no columns. Give it one for each label.")
    check_limit("labels for a row", endog.shape[1], MAX_LABELS, "Is endog transposed?")
    return [(name, frames.column(endog, name)) for name in endog.columns]


def _check_not_indicators(labels: list[pd.Series]) -> None:
    """Refuse one label spread over indicator columns, as get_dummies and patsy make them."""
    if len(labels) < 2 or any(values.dtype.kind not in "fib" for values in labels):
        return
    ones = np.zeros(len(labels[0]), dtype=int)
    for values in labels:
        if not values.isin((0, 1)).all():
            return
        ones += values.to_numpy() == 1
    if (ones == 1).all():
        raise DataError(
            "Each row of endog has a single 1, so its columns look like the indicators of one "
            "label's classes, not several labels. Pass the label itself, as endog.idxmax(axis=1)."
        )


class MatrixReader:
    """Reads `endog` and `exog`, with the same steps as a formula."""

    def __init__(self, endog: Any, exog: Any, skip: list[Any]) -> None:
        endog, exog = frames.as_pandas(endog), frames.as_pandas(exog)
        if isinstance(exog, pd.Series):
            exog = exog.to_frame()
        if isinstance(exog, pd.DataFrame | Mapping):
            self.frame = frames.as_frame(exog, "exog")
        else:
            self.frame = self._named(as_matrix(exog))
            if isinstance(endog, pd.Series | pd.DataFrame) and len(endog) == len(self.frame):
                self.frame.index = endog.index
        source = frames.select(self.frame)
        self._labels = [
            source.values(values, "endog").rename(name) for name, values in _label_columns(endog)
        ]
        _check_not_indicators(self._labels)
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
        unlabelled = np.logical_and.reduce([frames.is_missing(values) for values in self._labels])
        name = self._labels[0].name if len(self._labels) == 1 else _EVERY_LABEL
        gaps: Gaps = {name: unlabelled[source.rows]}
        for name in self._names:
            gap = frames.is_missing(frames.column(self.frame, name))[source.rows]
            gaps[name] = gaps.get(name, False) | gap
        return gaps

    def evaluate(self, source: Source) -> Gaps:
        """Note the complete rows."""
        self._rows = source.rows
        return {}

    def responses(self, keep: Array) -> list[pd.Series]:
        """Each label on the rows kept, NaN where a row lacks it."""
        columns = (frames.plain(labels, self._rows[keep]) for labels in self._labels)
        return [labels.mask(frames.is_missing(labels)) for labels in columns]

    def response(self, keep: Array) -> pd.Series:
        """The one label of the rows kept."""
        return _only(self.responses(keep))

    def learn(self, keep: Array) -> tuple[Recipe, Build]:
        """The recipe for the rows kept."""
        recipe = matrix_recipe([str(name) for name in self._names])
        return recipe, partial(numeric_matrix, self.frame, self._names, self._rows[keep])

    def columns(self, recipe: Recipe, keep: Array) -> dict[Any, pd.Series]:
        """No columns: the design itself holds the covariates."""
        return {}
