"""A regression on augmented data, with weights that may be negative.

With U a family's estimating function, it solves

    Σ_i Σ_k weight_ik U(θ; row i with its class set to k) = 0

by Newton's method. The weights are pseudo-outcomes for the corrected fit, and indicators of the
label or of the validated class for the two fits that it is compared with.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
import pandas as pd

from .._utils.linalg import TINY, Array, blocks, inverse_root, solve_symmetric
from ..optimize.fractional_logit import EXACT
from .augmented import Block, Copies
from .core import Values
from .families.links import MeanFunction

_MAXITER = 100  # separated rows take about 30 steps to bring the decrement under EXACT
_MAX_HALVINGS = 30  # of a step that does not raise the objective; it is then 1e-9 of its length
_ROUNDING = 1e-12  # of the objective and of the coefficients, relative to them
_STILL_MOVING = 2e-3  # of 1 + |η|; a last step that changes η by more is on its way to infinity
_RANK_TOLERANCE = 1e-10  # of the largest eigenvalue of a preconditioned design; less is rounding
_NAMED = 0.01  # a coefficient is part of a direction if it has this share of the largest part
Evaluation = tuple[float, Array, Array]  # an objective, its gradient and minus its Hessian


class Family:
    """What a kind of regression supplies. Each is a saved record, in one file of `families`.

    Its parameters are the design's coefficients, then any of its own, such as thresholds.
    """

    has_intercept: ClassVar[bool] = True
    has_risk_sets: ClassVar[bool] = False  # whether a row's score depends on the other rows

    @property
    def is_linear(self) -> bool:
        """Whether the fit is least squares."""
        return False

    @property
    def has_scale(self) -> bool:
        """Whether the objective has the response's units."""
        return False

    @property
    def ratio(self) -> str | None:
        """What the exponential of a coefficient is called, if it has a name."""
        raise NotImplementedError

    @property
    def own_names(self) -> list[str]:
        """The names of the parameters that follow the coefficients."""
        return []

    def for_response(self, responses: list[pd.Series], has_offset: bool) -> tuple[Self, str]:
        """The family with what it learns from the formula's response, and that in words."""
        raise NotImplementedError

    def coded(self, responses: list[pd.Series], given: Mapping[str, pd.Series]) -> Array:
        """The response as numbers, checked. `given` holds the model's other per-row arguments."""
        raise NotImplementedError

    def extra(
        self, responses: list[pd.Series], given: Mapping[str, pd.Series], counts: Array
    ) -> dict[str, Array]:
        """`Copies.extra`. `counts` are the frequency weights."""
        return {}

    def predictors(self, data: Regression) -> list[tuple[str, Array]]:
        """Columns, beside the response, that a row's score depends on: for the outcome model.

        `data` is weighted for the uncorrected fit.
        """
        return []

    def start(self, data: Regression) -> Array:
        """Starting values, on the solver's scale."""
        return np.zeros(data.rank)

    def stabilised(self, data: Regression, plug_in: Regression, coef: Array) -> Regression:
        """`data` without terms that its negative weights make unstable; `plug_in` has none."""
        return data

    def outliers(self, data: Regression, coef: Array) -> Array | bool:
        """The rows that are outliers under some class, though their response is not far out."""
        return False

    def evaluate(self, data: Regression, coef: Array) -> Evaluation:
        """The objective whose gradient is Σ weight U; −∞ if `coef` is not allowed."""
        raise NotImplementedError

    def estfun(self, data: Regression, coef: Array, matrix: Array) -> Values:
        """matrix U, for each copy of some rows."""
        raise NotImplementedError

    def params(self, data: Regression, coef: Array) -> tuple[Array, Array]:
        """The user's parameters, and their Jacobian in the solver's."""
        return data.to_user @ coef, data.to_user

    def mean_function(self, params: Array, additive: bool = False) -> MeanFunction:
        """What the model predicts; if `additive`, on a scale where differences have a meaning."""
        raise NotImplementedError

    def scale(self, data: Regression, coef: Array, df_resid: int) -> float:
        """The dispersion."""
        return 1.0


@dataclass(frozen=True)
class Solution:
    """Where Newton's method stopped, on the solver's scale."""

    coef: Array
    bread: Array  # the inverse of minus the equations' derivative
    divergent: Array  # for each of the user's parameters, whether it has no finite estimate


@dataclass(frozen=True)
class Regression:
    """The data of one fit. The user's coefficients are `to_user` times the solver's."""

    copies: Copies
    family: Family
    to_user: Array
    centre: Array  # of the design's columns
    weights: Array  # copies × rows
    # The leverage correction Q, which adds −e'Qe / 2 to the objective; `residual_coef` gives e.
    correction: Array | None = None

    def on(self, rows: Array, weights: Array) -> Regression:
        """The same for some of the rows, with other weights."""
        return replace(self, copies=self.copies.take(rows), weights=weights)

    @property
    def rank(self) -> int:
        """The number of the solver's coefficients for the design."""
        return self.to_user.shape[1]

    @cached_property
    def rotation(self) -> Array:
        """The map from those to the coefficients of a `Block`. With no intercept, η is centred."""
        return np.vstack([self.to_user, self.centre @ self.to_user * self.family.has_intercept])

    def block(self, rows: slice | Array) -> Block:
        """Some of the rows."""
        return Block(self.copies.take(rows), self.centre, self.weights[:, rows])

    def blocks(self) -> Iterator[Block]:
        """All the rows, a few at a time."""
        width = self.copies.width + len(self.weights) * (1 + (self.copies.by_class.shape[2] > 1))
        return map(self.block, blocks(self.weights.shape[1], width))

    def residual_coef(self, coef: Array) -> tuple[Array, Array]:
        """The varying columns' coefficients e in the residual y − η, and −∂e/∂`coef`."""
        residual_coef = np.append(-self.to_user @ coef, [-1.0, 1.0])[self.copies.varying]
        return residual_coef, np.pad(self.to_user, [(0, 2), (0, 0)])[self.copies.varying]

    def evaluate(self, coef: Array) -> Evaluation:
        """The family's objective and its derivatives, with any leverage correction."""
        with np.errstate(all="ignore"):  # a trial step may leave the range of a link or a variance
            value, gradient, curvature = self.family.evaluate(self, coef)
        if not np.isfinite(value) or not np.isfinite(curvature).all():
            return -np.inf, gradient, curvature
        if self.correction is not None:
            residual_coef, slopes = self.residual_coef(coef)
            value -= residual_coef @ self.correction @ residual_coef / 2
            gradient += slopes.T @ self.correction @ residual_coef
            curvature += slopes.T @ self.correction @ slopes
        return value, gradient, curvature

    def gram(self) -> Array:
        """Σ weight x x' for the x of a `Block`."""
        return np.asarray(sum(block.gram(block.weights) for block in self.blocks()))

    def estimable(self) -> tuple[Array, Array]:
        """`to_user` restricted to the design's row space, and which coefficients are estimable."""
        gram = self.gram()
        if not self.family.has_intercept:  # a column that is constant in these rows has no effect
            gram -= np.outer(gram[-1], gram[-1]) / gram[-1, -1]
        values, directions = np.linalg.eigh(self.rotation.T @ gram @ self.rotation)
        is_kept = values > _RANK_TOLERANCE * max(values.max(), self.weights.sum())
        lost = np.linalg.norm(self.to_user @ directions[:, ~is_kept], axis=1)
        is_estimable = lost <= _RANK_TOLERANCE**0.5 * np.linalg.norm(self.to_user, axis=1)
        return self.to_user @ directions[:, is_kept], is_estimable

    def _divergent(self, coef: Array, step: Array) -> Array:
        """The parameters that diverge under separation: those that a last `step` changes."""
        now, change = (self.rotation @ each[: self.rank] for each in (coef, step))
        moves = (
            np.abs(block.product(change)) / (1 + np.abs(block.product(now))) * (block.weights != 0)
            for block in (() if self.family.is_linear else self.blocks())
        )
        size = np.abs(change[:-1]) / (np.linalg.norm(self.to_user, axis=1) + TINY)
        is_moving = any(move.max() > _STILL_MOVING for move in moves)
        return np.pad(is_moving & (size >= _NAMED * size.max()), (0, len(coef) - self.rank))

    def fit(self, start: Array | None = None, tol: float = EXACT) -> Solution | None:
        """Solve the equations. None if no maximum is found where the parameters are allowed.

        It stops when the Newton decrement is under `tol` times the mean weight.
        """
        coef = self.family.start(self) if start is None else start
        value, gradient, curvature = self.evaluate(coef)
        n_rows, total = self.weights.shape[1], self.weights.sum()
        for _ in range(_MAXITER if np.isfinite(value) and len(coef) else 0):
            # This is an ascent direction, even where the curvature is indefinite.
            step = solve_symmetric(curvature, gradient)
            unit = abs(value) if self.family.has_scale else total
            is_rounding = np.abs(step).max() <= _ROUNDING * np.abs(coef).max()
            if gradient @ step <= tol * unit / n_rows or is_rounding:
                root = inverse_root(curvature)
                if np.linalg.eigvalsh(root.T @ curvature @ root)[0] < -0.5:  # a saddle point
                    return None
                return Solution(coef + step, root @ root.T, self._divergent(coef, step))
            for _ in range(_MAX_HALVINGS):
                if (trial := self.evaluate(coef + step))[0] >= value - _ROUNDING * abs(value):
                    break
                step /= 2
            else:
                return None
            coef, (value, gradient, curvature) = coef + step, trial
        return None
