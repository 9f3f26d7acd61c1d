"""A multinomial logit whose outcomes are fractions (pseudo-outcomes), with an optional ridge.

It maximises Σ_i w_i Σ_k y_ik log π_k(x_i) − Σ_k (b_k − mean b)' P (b_k − mean b) / 2. The first
class has no coefficients, and the centring makes the ridge the same whichever class that is.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from .._utils.linalg import (
    UNDERFLOW,
    Array,
    blocks,
    class_probabilities,
    row_products,
    solve_symmetric,
)

EXACT = 1e-10  # the Newton decrement at which estimates are settled, for weights that average 1
_MAXITER = 100  # separated rows take about 30 steps to bring the decrement under EXACT
_MAX_STEP = 5.0  # in log odds per standard deviation; a longer one can saturate every row
_MIN_STEP = 1e-8
_SEPARATION_STEP = 0.1  # in log odds; a larger last step that gains nothing shows separation
_ROUNDING = 1e-12  # of the objective, relative to it
_PILOT_ROWS = 4000  # a fit to this many saves all but about three passes over the rest
_PILOT_TOL = 1e-2  # the Newton decrement for that fit
Curvature = TypeVar("Curvature")


def information(
    proba: Array, left: Array, weights: Array, right: Array | None = None, first: int = 1
) -> Array:
    """Σ_i w_i (diag π_i − π_i π_i') ⊗ left_i right_i', for the classes from `first` on.

    The columns always leave out the first class. `left` may have an axis for the classes.
    """
    if len(proba) == 2 and first == 1:
        return (left * (weights * proba[0] * proba[1])) @ (left if right is None else right).T
    right = left if right is None else right
    weighted = (proba[first:] * weights)[:, None, :] * left
    n_left, n_right = weighted.shape[1], len(right)
    weighted = weighted.reshape(-1, len(weights))
    total = -weighted @ row_products(proba[1:], right).T
    own = weighted[(1 - first) * n_left :] @ right.T
    for k in range(len(proba) - 1):
        rows = slice((k + 1 - first) * n_left, (k + 2 - first) * n_left)
        total[rows, k * n_right : (k + 1) * n_right] += own[k * n_left : (k + 1) * n_left]
    return total


def class_ridge(precision: Array, n_classes: int) -> Array:
    """The ridge on all the coefficients, given that on one class's."""
    centring = np.eye(n_classes - 1) - 1 / n_classes
    size = (n_classes - 1) * len(precision)
    return (centring[:, None, :, None] * precision[:, None, :]).reshape(size, size)


def newton(
    evaluate: Callable[[Array], tuple[float, Array, Curvature]],
    solve: Callable[[Curvature, Array], Array],
    coef: Array,
    tol: float,
) -> tuple[Array, Array, Curvature]:
    """Newton's method with step halving, until the Newton decrement is under `tol`.

    It returns the coefficients, the step that would come next, and the information.
    """
    value, gradient, curvature = evaluate(coef)
    for _ in range(_MAXITER):
        step = solve(curvature, gradient).reshape(coef.shape)
        if np.vdot(gradient, step) <= tol:
            break
        length = min(1.0, max(_MAX_STEP, np.abs(coef).max()) / np.abs(step).max())
        trial = evaluate(coef + length * step)
        while trial[0] < value - _ROUNDING * abs(value) and length > _MIN_STEP:
            length /= 2
            trial = evaluate(coef + length * step)
        coef, (value, gradient, curvature) = coef + length * step, trial
    return coef, step, curvature


@dataclass(frozen=True)
class LogitFit:
    """Where Newton's method stopped."""

    coef: Array  # (classes − 1) × columns
    information: Array  # with the ridge, before the last step
    separation: Array | None  # the direction in which the coefficients grow without limit, if any


@dataclass(frozen=True)
class FractionalLogit:
    """The data of one logit."""

    x: Array
    outcomes: Array  # classes × rows, summing to 1 in each row
    weights: Array
    offset: Array | None = None
    ridge: Array | None = None  # from `class_ridge`

    def _evaluate(self, coef: Array) -> tuple[float, Array, Array]:
        """The objective, its gradient and the information."""
        flat = coef.ravel()
        curvature = np.zeros((coef.size,) * 2) if self.ridge is None else self.ridge.copy()
        gradient = -curvature @ flat
        value = gradient @ flat / 2
        for rows in blocks(len(self.weights), coef.size):
            x, outcomes, weights = self.x[:, rows], self.outcomes[:, rows], self.weights[rows]
            offset = None if self.offset is None else self.offset[:, rows]
            proba = class_probabilities(coef, x, offset)
            value += ((outcomes * np.log(proba + UNDERFLOW)) @ weights).sum()
            gradient += (((outcomes[1:] - proba[1:]) * weights) @ x.T).ravel()
            curvature += information(proba, x, weights)
        return float(value), gradient, curvature

    def _start(self) -> Array:
        """Zeros or, for many rows, the fit to an evenly spaced few of them."""
        zeros = np.zeros((len(self.outcomes) - 1, len(self.x)))
        stride = len(self.weights) // max(_PILOT_ROWS, 20 * zeros.size)
        if stride < 3:
            return zeros
        few = np.s_[..., ::stride]
        weights = self.weights[few] / self.weights[few].mean().clip(UNDERFLOW)
        offset = None if self.offset is None else self.offset[few]
        ridge = class_ridge(np.eye(len(self.x)), len(self.outcomes))  # the few may be separated
        x, outcomes = np.ascontiguousarray(self.x[few]), np.ascontiguousarray(self.outcomes[few])
        return FractionalLogit(x, outcomes, weights, offset, ridge).fit(zeros, _PILOT_TOL).coef

    def fit(self, start: Array | None = None, tol: float = EXACT) -> LogitFit:
        """Maximise until the Newton decrement is under `tol` times the mean weight."""
        coef = self._start() if start is None else start
        tol = tol * self.weights.mean()
        coef, step, curvature = newton(self._evaluate, solve_symmetric, coef, tol)
        is_moving = np.abs(step @ self.x).max(axis=0)[self.weights > 0].max() > _SEPARATION_STEP
        return LogitFit(coef if is_moving else coef + step, curvature, step if is_moving else None)
