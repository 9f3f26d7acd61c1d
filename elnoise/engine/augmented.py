"""A GLM on copies of each row, one for each true class, with weights that may be negative.

With x_ik and y_ik the design and response of row i if its class were k, it solves

    Σ_i Σ_k weight_ik x_ik s(y_ik, x_ik'θ) = 0

by Newton's method. The weights are pseudo-outcomes for the corrected fit, and indicators of the
label or of the validated class for the two fits that it is compared with.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._utils.linalg import TINY, Array, blocks, inverse_root
from ..optimize.fractional_logit import EXACT
from .families.glm import Family

OFFSET, RESPONSE = -2, -1  # the last columns of a table, after the design's
_MAXITER = 100  # separated rows take about 30 steps to bring the decrement under EXACT
_SHORTEST_STEP = 1e-8
_ROUNDING = 1e-12  # of the objective and of the coefficients, relative to them
_STILL_MOVING = 2e-3  # of 1 + |η|; a last step that changes η by more is on its way to infinity
_RANK_TOLERANCE = 1e-10  # of the largest eigenvalue of a preconditioned design; less is rounding
_NAMED = 0.01  # a coefficient is part of a direction if it has this share of the largest part


@dataclass(frozen=True)
class Copies:
    """The design, offset and response under each class. Only what differs is repeated. It is saved.

    With several misclassified columns, the last copies may be combinations that occur only as
    labels. Only the uncorrected fit uses those.
    """

    table: Array  # columns × rows, as in the first copy
    varying: Array  # the columns that differ between the copies
    by_class: Array  # copies × varying columns × rows

    @property
    def width(self) -> int:
        """The number of coefficients."""
        return len(self.table) - 2

    @property
    def fixed(self) -> Array:
        """The design's columns that are the same in every copy."""
        return np.setdiff1d(np.arange(self.width), self.varying)

    @property
    def response_varies(self) -> bool:
        """Whether the response depends on the class."""
        return bool(self.varying[-1] > self.width)

    def column(self, j: int, k: int) -> Array:
        """Column `j` of copy `k`."""
        place = np.flatnonzero(self.varying == j % len(self.table))
        return self.by_class[k, place[0]] if len(place) else self.table[j]

    def linear(self, params: Array, k: int) -> Array:
        """The linear predictor of copy `k`."""
        coef = np.append(params, [1.0, 0.0])
        return coef @ self.table + coef[self.varying] @ (self.by_class[k] - self.by_class[0])

    def take(self, rows: Array) -> Copies:
        """Some of the rows."""
        return Copies(self.table[:, rows], self.varying, self.by_class[:, :, rows])


@dataclass(frozen=True)
class Solution:
    """Where Newton's method stopped, on the solver's scale."""

    coef: Array
    bread: Array  # the inverse of minus the equations' derivative
    divergent: Array  # for each of the user's coefficients, whether it has no finite estimate


@dataclass(frozen=True)
class Regression:
    """The data of one fit. The user's coefficients are `to_user` times the solver's."""

    copies: Copies
    family: Family
    to_user: Array
    weights: Array  # copies × rows
    # The leverage correction Q, which adds −e'Qe / 2 to the objective; `residual_coef` gives e.
    correction: Array | None = None

    def on(self, rows: Array, weights: Array) -> Regression:
        """The same for some of the rows, with other weights."""
        return replace(self, copies=self.copies.take(rows), weights=weights)

    @cached_property
    def _first(self) -> Array:
        """The first copy's design, preconditioned."""
        return self.to_user.T @ self.copies.table[:OFFSET]

    def _copy(self, k: int, rows: slice | Array) -> tuple[Array, Array, Array]:
        """The preconditioned design, the offset and the response."""
        copies, x = self.copies, self._first[:, rows]
        inner = copies.varying[copies.varying < copies.width]
        if k and len(inner):
            change = (
                copies.by_class[k, : len(inner)][:, rows]
                - copies.by_class[0, : len(inner)][:, rows]
            )
            x = x + self.to_user[inner].T @ change
        return x, copies.column(OFFSET, k)[rows], copies.column(RESPONSE, k)[rows]

    def _parts(self) -> Iterator[tuple[Array, Array, Array, Array]]:
        """The design, offset, response and weights, by block and copy, skipping zero weights."""
        for block in blocks(self.weights.shape[1], self.copies.width):
            for k, weights in enumerate(self.weights[:, block]):
                rows = block if weights.all() else block.start + np.flatnonzero(weights)
                if weights.any():
                    yield *self._copy(k, rows), self.weights[k, rows]

    def residual_coef(self, coef: Array) -> tuple[Array, Array]:
        """The varying columns' coefficients e in the residual y − η, and −∂e/∂`coef`."""
        residual_coef = np.append(-self.to_user @ coef, [-1.0, 1.0])[self.copies.varying]
        return residual_coef, np.pad(self.to_user, [(0, 2), (0, 0)])[self.copies.varying]

    def evaluate(self, coef: Array) -> tuple[float, Array, Array]:
        """The objective, its gradient and minus its Hessian."""
        value, gradient, curvature = 0.0, np.zeros(len(coef)), np.zeros((len(coef),) * 2)
        for x, offset, y, weights in self._parts():
            own, score, slope = self.family.terms(y, coef @ x + offset)
            if not np.isfinite(own).all() or not np.isfinite(slope).all():
                return -np.inf, gradient, curvature
            value += weights @ own
            gradient += x @ (weights * score)
            curvature += (x * (weights * slope)) @ x.T
        if self.correction is not None:
            residual_coef, slopes = self.residual_coef(coef)
            value -= residual_coef @ self.correction @ residual_coef / 2
            gradient += slopes.T @ self.correction @ residual_coef
            curvature += slopes.T @ self.correction @ slopes
        return value, gradient, curvature

    def scores(self, coef: Array, rows: slice | Array) -> Array:
        """Copies × coefficients × rows: each row's term of the equations if it had each class."""
        parts = (self._copy(k, rows) for k in range(len(self.weights)))
        scores = [x * self.family.terms(y, coef @ x + offset)[1] for x, offset, y in parts]
        return np.array(scores)

    def estimable(self) -> tuple[Array, Array]:
        """`to_user` restricted to the design's row space, and which coefficients are estimable."""
        gram = sum((x * weights) @ x.T for x, _, _, weights in self._parts())
        values, directions = np.linalg.eigh(gram)
        is_kept = values > _RANK_TOLERANCE * values.max()
        lost = np.linalg.norm(self.to_user @ directions[:, ~is_kept], axis=1)
        is_estimable = lost <= _RANK_TOLERANCE**0.5 * np.linalg.norm(self.to_user, axis=1)
        return self.to_user @ directions[:, is_kept], is_estimable

    def _start(self) -> Array:
        """The coefficients that come nearest to giving every row the mean of the response."""
        size, link = self.to_user.shape[1], self.family.in_statsmodels.link
        if self.family.is_linear:
            return np.zeros(size)
        gram, moments = np.zeros((size, size)), np.zeros((size, 2))
        totals = np.zeros(2)
        for x, offset, y, weights in self._parts():
            gram += (x * weights) @ x.T
            moments += x @ np.column_stack([weights, weights * offset])
            totals += [weights @ y, weights.sum()]
        root = inverse_root(gram)
        with np.errstate(all="ignore"):  # a mean out of the link's range ends as a failed fit
            return root @ (root.T @ (moments @ [link(totals[0] / totals[1]), -1.0]))

    def _divergent(self, coef: Array, step: Array) -> Array:
        """The coefficients that diverge under separation: those that a last `step` changes."""
        parts = () if self.family.is_linear else self._parts()
        moves = (np.abs(step @ x) / (1 + np.abs(coef @ x)) for x, *_ in parts)
        if all(move.max() < _STILL_MOVING for move in moves):
            return np.zeros(self.copies.width, dtype=bool)
        size = np.abs(self.to_user @ step) / (np.linalg.norm(self.to_user, axis=1) + TINY)
        return size >= _NAMED * size.max()

    def fit(self, start: Array | None = None) -> Solution | None:
        """Solve the equations. None if no maximum is found where the means are in range."""
        coef = self._start() if start is None else start
        value, gradient, curvature = self.evaluate(coef)
        n_rows, total = self.weights.shape[1], self.weights.sum()
        for _ in range(_MAXITER if np.isfinite(value) else 0):
            root = inverse_root(curvature)  # an ascent direction, even where that is indefinite
            step = root @ (root.T @ gradient)
            unit = abs(value) if self.family.name == "Gaussian" else total
            is_rounding = np.abs(step).max() <= _ROUNDING * np.abs(coef).max()
            if gradient @ step <= EXACT * unit / n_rows or is_rounding:
                if np.linalg.eigvalsh(root.T @ curvature @ root)[0] < -0.5:  # a saddle point
                    return None
                return Solution(coef + step, root @ root.T, self._divergent(coef, step))
            while (trial := self.evaluate(coef + step))[0] < value - _ROUNDING * abs(value):
                step /= 2
                if np.abs(step).max() < _SHORTEST_STEP * max(np.abs(coef).max(), _SHORTEST_STEP):
                    return None
            coef, (value, gradient, curvature) = coef + step, trial
        return None
