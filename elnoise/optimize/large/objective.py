"""The objective for constant rates in a box, in the coordinates of the first-order solver.

A position is the coefficients and then the rates of `Simplexes`, the diagonal's among them.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..._utils.linalg import TINY, Array
from ...likelihood.loglike import NO_HESSIAN, Evaluation, value_only
from ...likelihood.misclassification import ConstantNoise, column_sums
from ...likelihood.penalties import RateCounts
from ...likelihood.row_blocks import Sample
from .gradient import RowSums, row_sums
from .preconditioner import Preconditioner, RidgeAxes
from .simplexes import Simplexes

_MIN_CURVATURE = 0.05  # for each row of a rate's column, since an empty cell has no curvature
_MIN_ROWS = 1e-3  # the same floor for an empty column
_MIN_WORK_IN_SINGLE = 2e6  # rows × coefficients, under which a pass is mostly Python's own time
_ROW_ERROR = 1e-5  # a safe bound on the error of a row's log-likelihood in single precision


@dataclass(frozen=True)
class Point:
    """The objective at one position."""

    position: Array
    value: float  # −inf if a row is impossible
    gradient: Array
    llf: float
    sums: RowSums
    by_cell: Array  # the gradient in the cells of T, with that of any counts
    cell_curvature: Array  # likewise


@dataclass(frozen=True)
class LogLike:
    """The log-likelihood of the rows and of outside counts, less a ridge of `l2` times `ridge`."""

    sample: Sample
    noise: ConstantNoise
    simplexes: Simplexes
    rate_counts: tuple[RateCounts, ...]
    l2: float
    ridge: Array
    ridge_axes: RidgeAxes
    ridge_gradient: Callable[[Array], Array]  # its negative gradient in the coefficients
    error: float = 0.0  # of its values, beyond double precision's

    @property
    def n_coef(self) -> int:
        """The number of coefficients."""
        return (self.sample.n_classes - 1) * self.sample.n_columns

    def rough(self) -> Self | None:
        """The objective in single precision, or None where that would be no quicker."""
        sample = self.sample
        if sample.size * self.n_coef < _MIN_WORK_IN_SINGLE or self.noise.n_labels > 1:
            return None
        error = _ROW_ERROR * sample.total / np.sqrt(sample.size)
        return replace(self, sample=sample.in_single_precision(), error=float(error))

    def parts(self, position: Array) -> tuple[Array, Array]:
        """The coefficients as a matrix, and T; or a move's parts."""
        coef = position[: self.n_coef].reshape(-1, self.sample.n_columns)
        return coef, position[self.n_coef :][self.simplexes.tie]

    def position(self, theta: Array) -> Array:
        """The position of allowed parameters."""
        simplexes = self.simplexes
        rates = simplexes.rates(self.noise.rates(theta[self.n_coef :])[:, :, 0])
        return np.append(theta[: self.n_coef], rates.clip(simplexes.lower, simplexes.upper))

    def theta(self, position: Array) -> Array:
        """The parameters at a position, or their change along a move."""
        coef, cells = self.parts(position)
        return np.append(coef, self.noise.from_matrix(cells))

    def at(self, position: Array, with_curvature: bool = False) -> Point:
        """The objective and its gradient. `preconditioner` needs a point `with_curvature`."""
        coef, cells = self.parts(position)
        sums = row_sums(coef, cells, self.noise, self.sample, with_curvature)
        value = llf = sums.llf
        by_coef, by_cell, curvature = sums.by_coef, sums.by_cell, sums.cell_curvature
        for term in self.rate_counts:
            added, counts = term.at(cells)
            value, llf = value + added, llf if term.is_penalty else llf + added
            inverse = 1 / np.maximum(cells, TINY)
            by_cell = by_cell + counts * inverse
            curvature = curvature + term.scaled_curvature * inverse**2
        if self.l2:
            pull = self.ridge_gradient(coef)
            value, by_coef = value - float(np.vdot(pull, coef)) / 2, by_coef - pull
        gradient = np.append(by_coef, self.simplexes.summed(by_cell))
        if not all(np.isfinite(part).all() for part in (value, gradient, curvature)):
            value = -np.inf
        return Point(position, value, gradient, llf, sums, by_cell, curvature)

    def preconditioner(self, point: Point) -> Preconditioner:
        """The inverse of an approximation to the coefficients' information."""
        total = self.sample.total
        return Preconditioner.of(point.sums, total, self.l2, self.ridge, self.ridge_axes)

    def scaling(self, point: Point) -> Array:
        """The inverse of each rate's curvature on the way to its own maximum.

        Alone, a rate's objective is close to c log(t + e) − n t, with n the rows of its column.
        Matching the gradient g and the curvature h of the first term puts the maximum at
        t + (g − n) g / (n h). Where e is 0, that is the EM update.
        """
        summed, cells = self.simplexes.summed, self.parts(point.position)[1]
        rows = summed(column_sums(cells * point.by_cell, self.noise.n_values))
        pull = np.maximum(point.gradient[self.n_coef :], TINY)
        curvature = summed(point.cell_curvature) / pull * rows
        return 1 / np.maximum(curvature, _MIN_CURVATURE * np.maximum(rows, _MIN_ROWS))

    def evaluation(self, point: Point) -> Evaluation:
        """The value and gradient at `point`, restated in the model's parameters."""
        if not np.isfinite(point.value):
            return value_only(-np.inf, -np.inf)
        by_rate = self.noise.to_parameters(point.by_cell.ravel())
        gradient = np.append(point.gradient[: self.n_coef], by_rate)
        counts = self.parts(point.position)[1] * point.sums.by_cell
        return Evaluation(point.value, gradient, NO_HESSIAN, point.llf, counts)
