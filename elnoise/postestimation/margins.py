"""Average marginal effects on what a model predicts, and adjusted risk ratios.

A variable is changed in every row and the predictions are averaged: predictive margins, or marginal
standardisation. Standard errors are by the delta method and, for averages over the rows, also allow
for the sampling of the covariates.
"""

import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Protocol

import numpy as np
import pandas as pd

from .._utils.errors import ELNoiseError
from .._utils.linalg import Array, blocks
from .._utils.progress import progress
from ..inference.covariance.survey_design import standard_errors
from ..inference.estimates import Quantities
from ..inference.intervals import table, two_sided, wald
from ..inference.uncertainty import Uncertainty
from ..specification.predictor import Predictor
from ..specification.spec import Rows
from .contrasts import Covariates, Slope, Step, changes
from .predictions import proba_slopes
from .subgroups import Subgroups, crossed

SCALES = ("difference", "ratio")


class Predictions(Protocol):
    """What a model predicts, as outputs × rows, with the Jacobian of the mean over the rows.

    That mean has the weights `shares`, and its Jacobian is in the model's parameters.
    """

    def level(self, design: Array, offset: Array, shares: Array) -> tuple[Array, Array]:
        """The predictions."""

    def slope(
        self, design: Array, direction: Array, offset: Array, shares: Array
    ) -> tuple[Array, Array]:
        """Their derivative as the design moves along `direction`."""


@dataclass(frozen=True)
class _ClassProbabilities:
    """A noisy logit's `Predictions`, for some `classes`. Its offset is part of its design."""

    predictor: Predictor
    classes: list[int]

    def _chain(self, slopes: Array, design: Array, shares: Array) -> Array:
        """Σ_i share_i (∂/∂η_j) x_i, from derivatives that are classes × equations × rows."""
        columns = design[:, : len(self.predictor.layout.design.names)]
        summed = (slopes[self.classes] * shares).reshape(-1, len(shares)) @ columns
        return summed.reshape(len(self.classes), -1)

    def level(self, design: Array, offset: Array, shares: Array) -> tuple[Array, Array]:
        proba, others = self.predictor.proba(design), self.predictor.layout.others
        return proba[self.classes], self._chain(proba_slopes(proba, others), design, shares)

    def slope(
        self, design: Array, direction: Array, offset: Array, shares: Array
    ) -> tuple[Array, Array]:
        """The slope of π_k is π_k c_k, with c = η' − Σ_j π_j η'_j."""
        proba, others = self.predictor.proba(design), self.predictor.layout.others
        rise = self.predictor.linear(direction)
        centred = rise - (proba * rise).sum(axis=0)
        by_rise = proba_slopes(proba, others)
        # ∂(π_k c_k) / ∂η_j = c_k ∂π_k / ∂η_j − π_k π_j c_j
        by_level = by_rise * centred[:, None] - proba[:, None] * (proba * centred)[others]
        jacobian = self._chain(by_level, design, shares) + self._chain(by_rise, direction, shares)
        return (proba * centred)[self.classes], jacobian


@dataclass(frozen=True)
class Margins:
    """What marginal effects need of a fit. A regression's rows are its augmented data."""

    predictions: Predictions
    subject: str  # what is predicted, in words
    outputs: list[str]  # the names of the predictions, if a row has several
    covariates: Covariates
    offset: Array
    weights: Array  # they may be negative
    of_means: Callable[[Array, Array], tuple[Array, Array]]  # as for an `Uncertainty`
    of_coef: Callable[[Array], Array]
    true_columns: dict[Any, pd.Series] = field(default_factory=dict)  # each copy's classes

    def _evaluated(
        self,
        measure: Callable[..., tuple[Array, Array]],
        rows: Array,
        at_mean: bool,
        *designs: Array,
    ) -> tuple[Array, Array]:
        """`measure` on some rows, a block at a time, or at the mean of their design."""
        shares = self.weights[rows] / self.weights[rows].sum()
        if at_mean:
            return measure(*((shares @ a[rows])[None] for a in (*designs, self.offset)), np.ones(1))
        values, jacobian = [], np.zeros(1)
        for block in blocks(len(rows), len(self.outputs) ** 2 + designs[0].shape[1]):
            arrays = (array[rows[block]] for array in (*designs, self.offset))
            part, slopes = measure(*arrays, shares[block])
            values.append(part)
            jacobian = jacobian + slopes
        return np.hstack(values), jacobian

    def effect(
        self, change: Slope | Step, design: Array, rows: Array, at_mean: bool, ratio: bool
    ) -> tuple[Array, Array]:
        """A change's effect on each output among some `rows`, and its standard error."""
        shares = np.ones(1) if at_mean else self.weights[rows] / self.weights[rows].sum()
        level, slope = self.predictions.level, self.predictions.slope
        if isinstance(change, Slope):
            values, jacobian = self._evaluated(slope, rows, at_mean, design, change.direction)
            effect = values @ shares
        else:
            after, after_slopes = self._evaluated(level, rows, at_mean, change.after)
            before, before_slopes = self._evaluated(level, rows, at_mean, change.before)
            # The Taylor linearisation of R = mean a / mean b is the mean of (a − R b) / mean b.
            risk = (before @ shares)[:, None] if ratio else np.ones(1)
            factor = (after @ shares)[:, None] / risk if ratio else np.ones(1)
            values = (after - factor * before) / risk
            jacobian = (after_slopes - factor * before_slopes) / risk
            effect = factor[:, 0] if ratio else values @ shares
        if at_mean:
            return effect, standard_errors(self.of_coef(jacobian))
        # A subgroup's mean is a ratio too: its linearisation is 0 in the other rows.
        linearised = np.zeros((len(values), len(self.weights)))
        linearised[:, rows] = values - (values @ shares)[:, None]
        linearised *= self.weights.sum() / self.weights[rows].sum()
        return effect, standard_errors(self.of_means(linearised, jacobian)[1])


def logit_margins(predictor: Predictor, rows: Rows, uncertainty: Uncertainty) -> Margins:
    """For the probabilities of a noisy logit's true classes; of two, the one that is modelled."""
    layout, n_rows = predictor.layout, len(rows.design)
    # A model with too many coefficients for their standard errors is refused before any work.
    uncertainty.std_errors(Quantities(layout, uncertainty.estimates).jacobian[: layout.n_coef])
    is_binary = layout.n_classes == 2
    classes = layout.others if is_binary else list(range(layout.n_classes))
    return Margins(
        _ClassProbabilities(predictor, classes),
        f"P(true = {layout.labels[classes[0]]})" if is_binary else "P(true class)",
        [] if is_binary else layout.labels,
        Covariates(layout.design, rows.columns, rows.design),
        np.zeros(n_rows),
        np.ones(n_rows) if rows.weights is None else rows.weights,
        uncertainty.of_means,
        uncertainty.of_coef,
    )


def marginal_effects(
    margins: Margins, at: str | Mapping[Any, Any], groups: Subgroups | None, dummy: bool, scale: str
) -> pd.DataFrame:
    """Each variable's effect on each output, with its standard error, in each of the `groups`.

    The frame's ``attrs["scale"]`` says whether the effects are differences or ratios.
    """
    ratio, chosen = scale == "ratio", at if isinstance(at, Mapping) else {}
    listed = {name: list(v) for name, v in chosen.items() if pd.api.types.is_list_like(v)}
    codes = np.zeros(len(margins.weights), dtype=int) if groups is None else groups.codes
    members = [np.flatnonzero(codes == group) for group in range(codes.max() + 1)]
    names, tables = list[str](), []
    with progress("Marginal effects") as bar:
        for point in itertools.product(*listed.values()):
            fixed = margins.covariates.at({**chosen, **dict(zip(listed, point, strict=True))})
            names, effects = [], []
            for change in changes(margins.covariates, fixed, dummy, ratio):
                names.append(change.name)
                effect = partial(margins.effect, change, fixed.design)
                effects.append([effect(rows, at == "mean", ratio) for rows in members])
                bar.update()
            tables.append(effects)
    if not names:
        raise ELNoiseError(
            "There is no marginal effect: the model has no covariate, or at= no value."
        )
    index = pd.Index([f"{name}[{k}]" for k in margins.outputs for name in names] or names)
    index = index if groups is None else crossed(groups.keys, index)
    if listed:
        index = crossed(pd.MultiIndex.from_product(listed.values(), names=list(listed)), index)
    # From points × variables × groups × 2 × outputs, to the order of the index.
    values: Array = np.transpose(tables, (0, 2, 4, 1, 3)).reshape(-1, 2)
    if ratio and (values[:, 0] < 0).any():
        raise ELNoiseError(
            "The predictions differ in sign, so they have no ratio. Use differences."
        )
    frame = pd.DataFrame(values, index=index, columns=["estimate", "std_err"])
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
