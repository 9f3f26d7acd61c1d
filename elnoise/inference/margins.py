"""What follows from the fitted probabilities: predictions, marginal effects, class averages."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from .._errors import DataError, ELNoiseError
from ..core.arrays import Array
from ..core.sample import Block
from ..design.predictor import Predictor
from ..design.spec import Rows
from ..design.syntax import slots_in
from .estimates import Estimates, to_user_scale
from .influence import Fitted, standard_errors
from .intervals import normal_quantile, probability, table, wald

_CHUNK = 8192


def _chunks(n_rows: int) -> Iterator[slice]:
    return (slice(start, start + _CHUNK) for start in range(0, n_rows, _CHUNK))


def _proba_slopes(predictor: Predictor, design: Array) -> Array:
    """∂π_k / ∂η_j, as classes × equations × rows."""
    proba, others = predictor.proba(design), predictor.layout.others
    return proba[:, None] * (np.eye(len(proba))[:, others, None] - proba[others])


def _by_column(slopes: Array, design: Array) -> Array:
    """Classes × rows × parameters, from derivatives in the predictors that `design` feeds."""
    return np.einsum("kjm,mc->kmjc", slopes, design).reshape(len(slopes), len(design), -1)


def _prediction_jacobian(predictor: Predictor, design: Array, z: Array | None, which: str) -> Array:
    layout = predictor.layout
    if which == "linear":
        own = np.eye(layout.n_classes)[:, layout.others, None]
        return _by_column(np.repeat(own, len(design), axis=2), design)
    slopes = _proba_slopes(predictor, design)
    if which == "true":
        return _by_column(slopes, design)
    rates, proba = predictor.rates(z), predictor.proba(design)
    observed, true = layout.noise.cells.T
    own = np.eye(layout.n_classes)[:, :, None]
    if z is None:
        by_cell, z = own[:, observed] - own[:, true], np.ones((len(design), 1))
    else:
        by_cell = rates[:, true] * (own[:, observed] - rates[observed, true])
    by_coef = _by_column(np.einsum("lkm,kjm->ljm", rates, slopes), design)
    return np.concatenate([by_coef, _by_column(by_cell * proba[true], z)], axis=2)


def predicted(predictor: Predictor, design: Array, z: Array | None, which: str) -> Array:
    """Classes × rows of "true" or "observed" probabilities, or "linear" predictors."""
    if which == "observed":
        return predictor.observed(design, z)
    return predictor.proba(design) if which == "true" else predictor.linear(design)


def prediction_errors(
    predictor: Predictor, cov: Array, design: Array, z: Array | None, which: str
) -> Array:
    """The standard errors of `predicted`."""
    errors = np.empty((predictor.layout.n_classes, len(design)))
    step = max(1, 2_000_000 // (len(errors) * len(cov)))
    for rows in (slice(start, start + step) for start in range(0, len(design), step)):
        part = None if z is None else z[rows]
        jacobian = _prediction_jacobian(predictor, design[rows], part, which)
        size = jacobian.shape[2]
        errors[:, rows] = standard_errors(cov[:size, :size], jacobian)
    return errors


@dataclass(frozen=True)
class Averages:
    """Standard errors for averages over the training rows."""

    fitted: Fitted
    estimates: Estimates

    def joint(
        self, terms: Callable[[Block], Array], slopes: Array | None = None
    ) -> tuple[Array, Array]:
        """The averages of `terms`, and their covariance.

        A bootstrap covariance replaces the sandwich in the part that comes from the parameters.
        """
        fitted, size = self.fitted, len(self.fitted.theta)
        mean, cov = fitted.joint_covariance(terms, slopes)
        if self.estimates.cov_type == "bootstrap":
            sample = fitted.problem.sample
            jacobian = fitted.problem.moments(fitted.theta, terms).total(sample)[1] / sample.total
            jacobian = (jacobian if slopes is None else jacobian + slopes) @ fitted.scale.to_solver
            change = self.estimates.cov[:size, :size] - to_user_scale(fitted, cov[:size, :size])
            cov[size:, size:] += jacobian @ change @ jacobian.T
        return mean, cov[size:, size:]

    def within_classes(self, values: Callable[[Array], Array]) -> tuple[Array, Array]:
        """The mean of per-row values in each true class, and their covariance.

        `values` maps row positions to an array of quantities × classes (or 1) × rows.
        """
        size = self.fitted.layout.n_classes
        own = np.eye(size)[:, :, None]

        def terms(block: Block) -> Array:
            part = values(block.index)
            part = np.concatenate([np.ones((1, *part.shape[1:])), part])
            return (part[:, None] * own).reshape(-1, size, part.shape[2])

        sums, cov = self.joint(terms)
        shares, means = sums[:size], sums[size:].reshape(-1, size) / sums[:size]
        by_share = -means.reshape(-1, 1) * np.tile(np.eye(size), (len(means), 1))
        jacobian = np.hstack([by_share, np.eye(means.size)]) / np.tile(shares, len(means))[:, None]
        return means, jacobian @ cov @ jacobian.T


@dataclass(frozen=True)
class _Contrast:
    """An effect as (π(upper) − π(lower)) / width, for designs with one variable moved."""

    name: str
    upper: Array
    lower: Array
    width: Array


def _moved(name: str, values: Array, build: Callable[[Array], Array], dummy: bool) -> _Contrast:
    if dummy and np.isin(values, (0, 1)).all():
        ones = np.ones(len(values))
        return _Contrast(name, build(ones), build(0 * ones), ones)
    step = 1e-5 * np.minimum(values.std(), np.where(values == 0, np.inf, 100 * np.abs(values)))
    # Stay inside the observed range, past which splines and logs are undefined.
    upper, lower = np.minimum(values + step, values.max()), np.maximum(values - step, values.min())
    return _Contrast(name, build(upper), build(lower), upper - lower)


def _contrasts(
    predictor: Predictor, rows: Rows, constant: Array, dummy: bool
) -> Iterator[_Contrast]:
    """One contrast for each numeric variable, and for each level of a categorical one."""
    recipe, n_rows = predictor.layout.design, len(rows.labels)
    if not recipe.pieces:
        for j in np.flatnonzero(np.ptp(rows.design, axis=0) > 0):
            if constant[j]:
                raise DataError(
                    "Marginal effects need a constant column, not dummies that sum to 1."
                )

            def with_column(values: Array, j: int = int(j)) -> Array:
                return np.where(np.arange(len(constant)) == j, values[:, None], rows.design)

            yield _moved(recipe.names[j], rows.design[:, j], with_column, dummy)
    for slot, name in recipe.columns.items():
        column = rows.columns[name]

        def build(values: Any, name: Any = name) -> Array:
            return recipe.apply({**rows.columns, name: pd.Series(values)}, n_rows)

        users = [f for f in recipe.factors if slot in f.code and f.levels is not None]
        if not users:
            if column.dtype.kind not in "fi" or column.isna().any():
                raise DataError(f"Column {name!r} is not a complete numeric column or a category.")
            yield _moved(str(name), column.to_numpy(dtype=float), build, dummy)
            continue
        # Give every row the value of a row at each level, so that all terms follow.
        factor = users[0]
        codes = recipe.encoded(factor, rows.columns, n_rows)
        shared = sum(slot in f.code for f in recipe.factors) > 1 or len(slots_in(factor.code)) > 1
        if shared and column.groupby(codes).nunique().max() > 1:
            raise DataError(
                f"{factor.name!r} groups the values of {name!r} together with other terms or "
                "columns, so it has no single marginal effect. Compute it as a column of the data."
            )
        base, *others = (
            build(column.take(np.full(n_rows, np.argmax(codes == k))).array)
            for k in range(len(factor.levels or ()))
        )
        for level, design in zip((factor.levels or ())[1:], others, strict=True):
            yield _Contrast(f"{factor.name}[T.{level}]", design, base, np.ones(n_rows))


def _average_effect(
    averages: Averages, predictor: Predictor, rows: Rows, contrast: _Contrast
) -> tuple[Array, Array]:
    layout = predictor.layout
    effect = (predictor.proba(contrast.upper) - predictor.proba(contrast.lower)) / contrast.width
    mass = (np.ones(len(rows.labels)) if rows.weights is None else rows.weights) / contrast.width
    slopes = np.zeros((layout.n_classes, layout.n_classes - 1, rows.design.shape[1]))
    for part in _chunks(len(mass)):
        for sign, design in ((1, contrast.upper[part]), (-1, contrast.lower[part])):
            slopes += sign * (_proba_slopes(predictor, design) * mass[part]) @ design
    jacobian = slopes.reshape(layout.n_classes, -1) @ averages.fitted.scale.to_user[: layout.n_coef]

    def terms(block: Block) -> Array:  # the same for every class, so π sums out
        return np.repeat(effect[:, None, block.index], layout.n_classes, axis=1)

    mean, cov = averages.joint(terms, jacobian / averages.fitted.problem.sample.total)
    return mean, standard_errors(cov)


def _effect_at(
    predictor: Predictor,
    cov: Array,
    contrast: _Contrast,
    centre: Callable[[Array], Array],
    point: Array,
) -> tuple[Array, Array]:
    """The effect at one row of the design."""
    direction = centre((contrast.upper - contrast.lower) / contrast.width[:, None])
    if (contrast.width == 1).all():
        designs, width = np.array([centre(contrast.upper), centre(contrast.lower)]), 1.0
    else:
        width = float(contrast.width.max())
        designs = point + np.outer([width / 2, -width / 2], direction)
    signs, size = np.array([1, -1]) / width, predictor.layout.n_coef
    jacobian = np.einsum("kmp,m->kp", _by_column(_proba_slopes(predictor, designs), designs), signs)
    return predictor.proba(designs) @ signs, standard_errors(cov[:size, :size], jacobian)


def marginal_effects(
    averages: Averages, rows: Rows, constant: Array, at: str, dummy: bool
) -> pd.DataFrame:
    """Each variable's effect on the probability of each true class, with its standard error."""
    layout = averages.fitted.layout
    predictor = Predictor(layout, averages.estimates.params)

    def centre(design: Array) -> Array:
        return np.average(design, axis=0, weights=rows.weights)

    names, found = [], []
    for contrast in _contrasts(predictor, rows, constant, dummy):
        names.append(contrast.name)
        if at == "overall":
            found.append(_average_effect(averages, predictor, rows, contrast))
        else:
            point = centre(rows.design)
            found.append(_effect_at(predictor, averages.estimates.cov, contrast, centre, point))
    if not names:
        raise ELNoiseError("The model has no covariates, so it has no marginal effects.")
    classes = layout.others if layout.n_classes == 2 else list(range(layout.n_classes))
    if layout.n_classes > 2:
        names = [f"{name}[{layout.labels[k]}]" for k in classes for name in names]
    values: Array = np.array(found)[:, :, classes].transpose(2, 0, 1).reshape(-1, 2)
    return pd.DataFrame(values, index=names, columns=["estimate", "std_err"])


def with_tests(frame: pd.DataFrame, alpha: float) -> pd.DataFrame:
    """A frame of estimate and std_err, with an interval and a z-test against 0."""
    out = table(
        frame.index, *wald(frame["estimate"].to_numpy(), frame["std_err"].to_numpy(), alpha)
    )
    out["z"] = out["estimate"] / out["std_err"].where(out["std_err"] > 0)
    out["pvalue"] = 2 * special.ndtr(-out["z"].abs())
    return out


@dataclass(frozen=True)
class Distribution:
    """A covariate's distribution in each true class: the rows' values, with the EL's masses."""

    averages: Averages
    values: Array
    masses: Array  # classes × rows, each summing to 1

    def mean(self, alpha: float) -> Array:
        """The four columns, each 1 × classes."""
        return np.array(wald(*self._means(lambda index: self.values[None, None, index]), alpha))

    def _means(self, values: Callable[[Array], Array]) -> tuple[Array, Array]:
        means, cov = self.averages.within_classes(values)
        return means, standard_errors(cov).reshape(means.shape)

    def _is_below(self, points: Array, index: Array) -> Array:
        return self.values[index] <= points[:, :, None]

    def _below(self, points: Array) -> tuple[Array, Array]:
        """The CDF and its standard error at points × classes (or 1), a few points at a time."""
        parts = [
            self._means(partial(self._is_below, part))
            for part in np.array_split(points, -(-len(points) // 10))
        ]
        return np.vstack([part[0] for part in parts]), np.vstack([part[1] for part in parts])

    def cdf(self, points: Array, alpha: float) -> Array:
        """The four columns, each points × classes."""
        value, error = self._below(points[:, None])
        return np.array(probability(value.clip(0, 1), error, alpha))

    def _invert(self, levels: Array) -> Array:
        order = np.argsort(self.values, kind="stable")
        cumulative = np.cumsum(self.masses[:, order], axis=1)
        where = [np.searchsorted(c, q - 1e-12) for c, q in zip(cumulative, levels.T, strict=True)]
        return self.values[order[np.minimum(where, len(order) - 1)]].T

    def quantile(self, levels: Array, alpha: float) -> Array:
        """The four columns, each levels × classes; the interval inverts the CDF's (Woodruff)."""
        levels = np.repeat(levels[:, None], len(self.masses), axis=1)
        value, z = self._invert(levels), normal_quantile(alpha)
        half = z * self._below(value)[1]
        lower, upper = self._invert(levels - half), self._invert(levels + half)
        return np.array([value, (upper - lower) / (2 * z), lower, upper])
