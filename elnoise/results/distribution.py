"""A variable's distribution within each true class."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._errors import check_fraction
from .._limits import MAX_POINTS, check_limit
from ..core.arrays import Array
from ..core.parallel import one_thread
from ..inference import intervals
from ..inference.averages import WithinClasses
from ..report.document import Displayed, Report, Table
from ..report.trimming import headed
from ..saving import old_names
from ..saving.files import restore
from .base import BaseResults


class ClassDistribution(Displayed):
    """A variable's distribution within each true class, from ``class_distribution``.

    Each method returns ``estimate``, ``std_err``, ``lower`` and ``upper``, with intervals at level
    1 − `alpha`.
    """

    @one_thread
    def __init__(self, results: BaseResults, values: Array, name: str, in_formula: bool) -> None:
        self._arguments = copy.copy(results), values, name, in_formula
        uncertainty = results._row_uncertainty
        wider = uncertainty if in_formula else uncertainty.allowing_for(values[None])
        self._name, self._classes = name, results._layout.class_index("true")
        self._within = WithinClasses(wider, values, results._rows.weights, results._df)
        self._is_refitted = wider is not uncertainty

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), self._arguments

    def __setstate__(self, state: dict[str, Any]) -> None:
        old = state["_found"]  # only format 1 pickled a state
        results = restore("results", old_names.results_inside(old))
        vars(self).update(vars(type(self)(results, old.values, state["_name"], True)))

    def mean(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the mean, by class."""
        return intervals.table(self._classes, *self._within.mean(alpha))

    def cdf(self, points: ArrayLike, alpha: float = 0.05) -> pd.DataFrame:
        """Return the share at or below each of `points`, by point and class."""
        points = np.ravel(points).astype(float)
        check_limit("points", len(points), MAX_POINTS)
        return self._long(self._within.cdf(points, alpha), points, "point")

    def quantile(self, q: ArrayLike = (0.25, 0.5, 0.75), alpha: float = 0.05) -> pd.DataFrame:
        """Return the quantiles at the levels `q`, by level and class."""
        check_limit("quantiles", np.size(q), MAX_POINTS)
        levels = np.array([check_fraction("q", level) for level in np.ravel(q)])
        return self._long(self._within.quantile(levels, alpha), levels, "q")

    def _long(self, columns: Array, first: Array, name: str) -> pd.DataFrame:
        index = pd.MultiIndex.from_product([pd.Index(first, name=name), self._classes])
        return intervals.table(index, *columns)

    def summary(self, *, digits: int | None = None) -> Report:
        """Return the means and quartiles as a report, with `digits` decimals."""
        quartiles = self.quantile()["estimate"].to_numpy().reshape(3, -1).T
        frame = headed(self.mean(), 0.05).rename(columns={"estimate": "mean"})
        frame[["25%", "median", "75%"]] = quartiles
        refitted = f"The formula lacks {self._name}, so the model was refitted with it added."
        notes = [refitted] if self._is_refitted else []
        return Report(
            f"Distribution of {self._name} by true class", [Table("", frame)], notes, digits=digits
        )
