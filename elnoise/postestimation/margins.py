"""Average marginal effects on the true classes' probabilities, and adjusted risk ratios.

A variable is changed in every row and the predictions are averaged: predictive margins, or marginal
standardisation. Standard errors are by the delta method and, for averages over the rows, also allow
for the sampling of the covariates.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from .._utils.errors import ELNoiseError, check_choice
from .._utils.linalg import Array
from .._utils.progress import progress
from ..inference.covariance.survey_design import standard_errors
from ..inference.estimates import Quantities
from ..inference.intervals import table, two_sided, wald
from ..inference.uncertainty import Uncertainty
from ..specification.predictor import Predictor
from ..specification.spec import Rows
from .contrasts import Slope, Step, changes
from .predictions import MOST_FLOATS, proba_slopes

SCALES = ("difference", "ratio")
# Designs and the rows' shares -> each row's quantities, and their mean's derivative in the
# coefficients, as classes × rows and classes × coefficients.
Measure = Callable[..., tuple[Array, Array]]


def _chain(predictor: Predictor, slopes: Array, design: Array, shares: Array) -> Array:
    """Σ_i share_i (∂/∂η_j) x_i, from derivatives that are classes × equations × rows."""
    columns = design[:, : len(predictor.layout.design.names)]  # an offset has no coefficient
    summed = (slopes * shares).reshape(-1, len(shares)) @ columns
    return summed.reshape(len(slopes), -1)


def _probability(predictor: Predictor, design: Array, shares: Array) -> tuple[Array, Array]:
    proba = predictor.proba(design)
    return proba, _chain(predictor, proba_slopes(proba, predictor.layout.others), design, shares)


def _derivative(
    predictor: Predictor, design: Array, direction: Array, shares: Array
) -> tuple[Array, Array]:
    """The slope of π_k along `direction`: π_k c_k, with c = η' − Σ_j π_j η'_j."""
    proba, others = predictor.proba(design), predictor.layout.others
    rise = predictor.linear(direction)
    centred = rise - (proba * rise).sum(axis=0)
    by_rise = proba_slopes(proba, others)
    # ∂(π_k c_k) / ∂η_j = c_k ∂π_k / ∂η_j − π_k π_j c_j
    by_level = by_rise * centred[:, None] - proba[:, None] * (proba * centred)[others]
    jacobian = _chain(predictor, by_level, design, shares)
    return proba * centred, jacobian + _chain(predictor, by_rise, direction, shares)


def _in_chunks(measure: Measure, size: int, *arrays: Array) -> tuple[Array, Array]:
    """`measure` on `size` rows at a time."""
    values, jacobian = [], np.zeros(1)
    for start in range(0, len(arrays[0]), size):
        part, slopes = measure(*(array[start : start + size] for array in arrays))
        values.append(part)
        jacobian = jacobian + slopes
    return np.hstack(values), jacobian


class _Effects:
    """Averages over the rows or, if `at_mean`, values at the mean of the design."""

    def __init__(
        self, predictor: Predictor, rows: Rows, uncertainty: Uncertainty, at_mean: bool
    ) -> None:
        self.predictor, self.uncertainty, self.at_mean = predictor, uncertainty, at_mean
        self.design, layout = rows.design, predictor.layout
        weights = np.ones(len(rows.design)) if rows.weights is None else rows.weights
        self.shares = weights / weights.sum()
        self.classes = layout.others if layout.n_classes == 2 else list(range(layout.n_classes))

    def _measured(self, measure: Measure, *designs: Array) -> tuple[Array, Array]:
        arrays = [*designs, self.shares]
        if self.at_mean:
            arrays = [*((self.shares @ design)[None] for design in designs), np.ones(1)]
        size = max(1, MOST_FLOATS // self.predictor.layout.n_classes**2)
        values, jacobian = _in_chunks(partial(measure, self.predictor), size, *arrays)
        return values[self.classes], jacobian[self.classes]

    def _mean(self, values: Array, jacobian: Array) -> tuple[Array, Array]:
        if self.at_mean:
            return values[:, 0], standard_errors(self.uncertainty.of_coef(jacobian))
        mean, cov = self.uncertainty.of_means(values, jacobian)
        return mean, standard_errors(cov)

    def of(self, change: Slope | Step, ratio: bool) -> tuple[Array, Array]:
        """A change's effect on each class, and its standard error."""
        if isinstance(change, Slope):
            return self._mean(*self._measured(_derivative, self.design, change.direction))
        after, after_slopes = self._measured(_probability, change.after)
        before, before_slopes = self._measured(_probability, change.before)
        if not ratio:
            return self._mean(after - before, after_slopes - before_slopes)
        # The Taylor linearisation of R = mean a / mean b is the mean of (a − R b) / mean b.
        shares = np.ones(1) if self.at_mean else self.shares
        risk = (before @ shares)[:, None]
        ratios = (after @ shares)[:, None] / risk
        linearised = (
            (after - ratios * before) / risk,
            (after_slopes - ratios * before_slopes) / risk,
        )
        return ratios[:, 0], self._mean(*linearised)[1]


def marginal_effects(
    predictor: Predictor,
    rows: Rows,
    constant: Array,
    uncertainty: Uncertainty,
    at: str,
    dummy: bool,
    scale: str,
) -> pd.DataFrame:
    """Each variable's effect on the probability of each true class, with its standard error.

    The frame's ``attrs["scale"]`` says whether the effects are differences or ratios.
    """
    check_choice("at", at, ("overall", "mean"))
    check_choice("scale", scale, SCALES)
    layout, ratio = predictor.layout, scale == "ratio"
    effects = _Effects(predictor, rows, uncertainty, at == "mean")
    # A model with too many coefficients for their standard errors is refused before any work.
    uncertainty.std_errors(Quantities(layout, uncertainty.estimates).jacobian[: layout.n_coef])
    names, columns = [], []
    with progress("Marginal effects") as bar:
        for change in changes(layout.design, rows, constant, dummy, ratio):
            names.append(change.name)
            columns.append(effects.of(change, ratio))
            bar.update()
    if not names:
        raise ELNoiseError("The model has no covariates, so it has no marginal effects.")
    if layout.n_classes > 2:
        names = [f"{name}[{layout.labels[k]}]" for k in effects.classes for name in names]
    values: Array = np.array(columns).transpose(2, 0, 1).reshape(-1, 2)  # by class, then variable
    frame = pd.DataFrame(values, index=names, columns=["estimate", "std_err"])
    frame.attrs["scale"] = scale
    return frame


def holds_ratios(frame: pd.DataFrame) -> bool:
    """Whether a frame from `marginal_effects` is on the ratio scale."""
    return frame.attrs.get("scale") == "ratio"


def with_tests(frame: pd.DataFrame, alpha: float, df: int | None = None) -> pd.DataFrame:
    """Effects with intervals and tests of no effect, which for ratios are on the log scale."""
    estimate, error = frame["estimate"].to_numpy(), frame["std_err"].to_numpy()
    ratio = holds_ratios(frame)
    centre, spread = (np.log(estimate), error / estimate) if ratio else (estimate, error)
    lower, upper = wald(centre, spread, alpha, df)[2:]
    if ratio:
        with np.errstate(over="ignore"):  # a ratio that the data do not bound
            lower, upper = np.exp(lower), np.exp(upper)
    statistic = centre / np.where(spread > 0, spread, np.nan)
    tabled = table(frame.index, estimate, error, lower, upper)
    return tabled.assign(z=statistic, pvalue=two_sided(statistic, df))
