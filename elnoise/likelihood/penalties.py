"""The terms of the objective beside the rows' likelihood: outside data, priors and penalties.

Outside data count in `llf` and have a sampling variance. A penalty does neither.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Protocol, Self

import numpy as np
from scipy import special

from .._utils.linalg import Array
from .loglike import Evaluation, value_only
from .misclassification import ConstantNoise, column_sums

MEAN_PRIOR_SIZE = 10.0  # the prior sample size, in each class, for the raters' mean table
# A row's own labels are left out of the rates that classify it, unlike in a joint fit. That lowers
# the missing information in each cell by about one row, so this is added to the prior's precision.
_EXTRA_PRECISION = 1.0


class Term(Protocol):
    """A term that is added to the log-likelihood of the rows."""

    @property
    def is_penalty(self) -> bool:
        """Whether it is a penalty, not data."""

    def add_to(self, theta: Array, at: Evaluation) -> float:
        """Return the term's value, and add its derivatives to those that `at` holds."""

    def curvature(self, theta: Array, direction: Array) -> float:
        """The term's negative second derivative along `direction`."""


@dataclass(frozen=True)
class Ridge:
    """−½ Σ_k (β_k − β̄)' A (β_k − β̄) over all K classes, where β_0 = 0 and β̄ is their mean.

    Write that as −½ β'Pβ. A low-rank `relief` U weakens it in some directions, to −½ β'(P − U'U)β.
    """

    form: Array  # A
    n_classes: int
    relief: Array | None = None  # U, as rank × equations × columns
    is_penalty: bool = True

    def gradient(self, coef: Array) -> Array:
        """The penalty's negative gradient; `coef` is equations × columns."""
        pull = (coef - coef.sum(axis=0) / self.n_classes) @ self.form
        if self.relief is None:
            return pull
        return pull - np.tensordot(np.tensordot(self.relief, coef), self.relief, 1)

    def lighter_along(self, directions: Array, share: float) -> Self:
        """The ridge with about `share` of its weight along `directions` E, each shaped as `coef`.

        As a normal prior, β gains a term E'd with a precision κ for d. By Woodbury's identity its
        precision is then P − PE'(EPE' + κI)⁻¹EP.
        """
        pulls = np.array([self.gradient(direction).ravel() for direction in directions])
        gram = pulls @ directions.reshape(pulls.shape).T
        if not gram.any():
            return self
        root = np.linalg.cholesky(gram + share * np.diag(gram).max() * np.eye(len(gram)))
        return replace(self, relief=np.linalg.solve(root, pulls).reshape(directions.shape))

    def add_to(self, theta: Array, at: Evaluation) -> float:
        n_equations = self.n_classes - 1
        n_coef = n_equations * len(self.form)
        pull = self.gradient(theta[:n_coef].reshape(n_equations, -1)).ravel()
        if at.gradient.size:
            at.gradient[:n_coef] -= pull
        if at.hessian.size:
            centring = np.eye(n_equations) - 1 / self.n_classes
            blocks = centring[:, None, :, None] * self.form[:, None]  # their Kronecker product
            at.hessian[:n_coef, :n_coef] -= blocks.reshape(n_coef, n_coef)
            if self.relief is not None:
                relief = self.relief.reshape(-1, n_coef)
                at.hessian[:n_coef, :n_coef] += relief.T @ relief
        return -float(pull @ theta[:n_coef]) / 2

    def curvature(self, theta: Array, direction: Array) -> float:
        return -2 * self.add_to(direction, value_only(0.0))


@dataclass(frozen=True)
class NoiseRidge:
    """−½ Σ precision × parameter², on the noise parameters."""

    precision: Array
    is_penalty: bool = True

    def add_to(self, theta: Array, at: Evaluation) -> float:
        own = np.arange(len(theta) - len(self.precision), len(theta))
        if at.gradient.size:
            at.gradient[own] -= self.precision * theta[own]
        if at.hessian.size:
            at.hessian[own, own] -= self.precision
        return -float(self.precision @ theta[own] ** 2) / 2

    def curvature(self, theta: Array, direction: Array) -> float:
        return -2 * self.add_to(direction, value_only(0.0))


def _safe_divide(counts: Array, divisor: Array) -> Array:
    """counts / divisor, and 0 where there is no count."""
    return np.divide(counts, divisor, out=np.zeros(counts.shape), where=counts != 0)


@dataclass(frozen=True)
class RateCounts:
    """Σ counts log T: another study's table, the diagonal penalty, or the M-step's objective."""

    noise: ConstantNoise
    counts: Array  # answers × true
    is_penalty: bool = False

    @property
    def scaled_curvature(self) -> Array:
        """About T² times the diagonal of the negative Hessian in the cells, to precondition."""
        return self.counts

    def at(self, rates: Array) -> tuple[float, Array]:
        """The term's value at T, and its derivative in log T."""
        return float(special.xlogy(self.counts, rates).sum()), self.counts

    def products(self, rates: Array, moves: Array) -> Array:
        """The negative Hessian in the cells of T, times `moves` (... × answers × true)."""
        return _safe_divide(self.counts, rates**2) * moves

    def _rates(self, theta: Array) -> Array:
        return self.noise.rates(theta[-self.noise.size :])[:, :, 0]

    def add_to(self, theta: Array, at: Evaluation) -> float:
        noise, size, rates = self.noise, self.noise.size, self._rates(theta)
        value, counts = self.at(rates)
        if at.gradient.size and np.isfinite(value):
            at.gradient[-size:] += noise.to_parameters(_safe_divide(counts, rates).ravel())
        if at.hessian.size and np.isfinite(value):
            second = self.products(rates, np.eye(rates.size).reshape(-1, *rates.shape))
            second = noise.to_parameters(second.reshape(rates.size, -1))
            at.hessian[-size:, -size:] -= noise.to_parameters(second.T)
        return value

    def curvature(self, theta: Array, direction: Array) -> float:
        move = self.noise.to_coordinates(direction[-self.noise.size :]).reshape(self.counts.shape)
        return float(np.sum(self.products(self._rates(theta), move) * move))

    def meat(self, theta: Array, along: Array) -> Array:
        """The sampling covariance of the gradient along some directions in the parameters.

        A row in cell (l, k) has the score ∂T[l, k] / T[l, k]. The study fixed the number of rows
        of each true class, so the scores are centred within each.
        """
        size = self.noise.size
        counts = self.counts.reshape(self.noise.n_labels, -1, self.noise.n_classes)
        by_cell = _safe_divide(self.counts, self._rates(theta)).ravel()
        moves = self.noise.to_coordinates(along[:, -size:])
        totals = (moves * by_cell).reshape(len(along), *counts.shape)
        means = totals.sum(axis=2, keepdims=True) / np.maximum(counts.sum(axis=1, keepdims=True), 1)
        spread = (totals - means * counts) / np.sqrt(np.maximum(counts, 1))
        return spread.reshape(len(along), -1) @ spread.reshape(len(along), -1).T


@dataclass(frozen=True)
class RatePrior(RateCounts):
    """A Dirichlet prior on the raters' tables, with a shared centre that is itself estimated.

    It is expanded to second order in the log odds, about T = `anchor`. With g = log(T / anchor),

        value = Σ (counts − s anchor) g − ½ g' P g,

    where s is a column's total count. At the anchor its gradient is Dirichlet's. The precision P is
    that of random effects whose mean is profiled out. A rater's deviation from the mean has the
    prior counts as its precision, and the mean has `MEAN_PRIOR_SIZE`. A fixed mean would make the
    class shares' standard errors as small as if the rates were known.
    """

    anchor: Array = field(default_factory=lambda: np.empty(0))

    @cached_property
    def scaled_curvature(self) -> Array:
        return self.counts + _EXTRA_PRECISION * (self.counts > 0) * (1 - self.anchor)

    def _by_rater(self, cells: Array) -> Array:
        """Reshape the last two axes from answers × true to raters × values × true."""
        return cells.reshape(*cells.shape[:-2], self.noise.n_labels, -1, cells.shape[-1])

    @cached_property
    def _parts(self) -> tuple[Array, Array, Array, Array]:
        """The linear term, the precisions of deviations and of the mean, and the mean's weights."""
        is_free, counts = self._by_rater(self.counts > 0), self._by_rater(self.counts)
        anchor = self._by_rater(self.anchor) * is_free
        sizes = counts.sum(axis=1, keepdims=True)
        linear = counts - _safe_divide(sizes * anchor, anchor.sum(axis=1, keepdims=True))
        mean_weights = _safe_divide(is_free * 1.0, is_free.sum(axis=0))
        mean = (mean_weights * counts).sum(axis=0)
        centre = MEAN_PRIOR_SIZE * _safe_divide(mean, mean.sum(axis=0))
        precision = (mean + _EXTRA_PRECISION) * is_free
        return linear.reshape(self.counts.shape), precision, centre, mean_weights

    def _precision_times(self, logs: Array) -> Array:
        """Multiply the log ratios g (... × answers × true) by the prior's precision P."""
        (_, precision, centre, mean_weights), by_rater = self._parts, self._by_rater(logs)

        def centred_product(weights: Array, moves: Array) -> Array:
            """Weight the moves after centring each column, since only log odds matter."""
            shares = _safe_divide(weights, weights.sum(axis=-2, keepdims=True))
            return weights * (moves - (shares * moves).sum(axis=-2, keepdims=True))

        mean = (mean_weights * by_rater).sum(axis=-3, keepdims=True)
        each = centred_product(precision, by_rater - mean)
        common = centred_product(centre, mean) - each.sum(axis=-3, keepdims=True)
        return (each + mean_weights * common).reshape(logs.shape)

    def _value_and_slope(self, rates: Array) -> tuple[float, Array]:
        is_free = self.counts > 0
        if (rates[is_free] <= 0).any():
            return -np.inf, self.counts
        logs = np.log(_safe_divide(rates * is_free, self.anchor) + ~is_free)
        linear, pull = self._parts[0], self._precision_times(logs)
        return float(np.sum((linear - pull / 2) * logs)), linear - pull

    def at(self, rates: Array) -> tuple[float, Array]:
        # A column of T sums to 1, so adding s T changes no derivative, and gives EM its counts.
        value, slope = self._value_and_slope(rates)
        return value, slope + column_sums(self.counts, self.noise.n_values) * rates

    def _precision_in_cells(self, rates: Array, moves: Array) -> Array:
        inverse = _safe_divide(1.0 * (self.counts > 0), rates)
        return inverse * self._precision_times(inverse * moves)

    def products(self, rates: Array, moves: Array) -> Array:
        slope = self._value_and_slope(rates)[1]
        return _safe_divide(slope, rates**2) * moves + self._precision_in_cells(rates, moves)

    def meat(self, theta: Array, along: Array) -> Array:
        """The gradient's variance. It equals the precision, as raters are drawn from the prior."""
        moves = self.noise.to_coordinates(along[:, -self.noise.size :])
        cells = moves.reshape(-1, *self.counts.shape)
        return self._precision_in_cells(self._rates(theta), cells).reshape(moves.shape) @ moves.T


def redrawn(counts: Array, proba: Array, n_values: int, rng: np.random.Generator) -> Array:
    """A table with the same number of rows of each true class, and labels drawn by `proba`."""
    n_classes = counts.shape[1]
    sizes = counts.reshape(-1, n_values, n_classes).sum(axis=1).round().astype(int)
    proba = proba.reshape(-1, n_values, n_classes).transpose(0, 2, 1) + (sizes == 0)[..., None]
    drawn = rng.multinomial(sizes, proba / proba.sum(axis=2, keepdims=True))
    return drawn.transpose(0, 2, 1).reshape(counts.shape).astype(float)
