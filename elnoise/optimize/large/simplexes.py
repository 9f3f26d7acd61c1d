"""The cells of a `Box` as a solver moves them: one rate for each group of tied cells.

The rates t lie between bounds, and each column of T sums to 1, which is A t = 1. Projections are
in the metric Σ Δt² / d of a diagonal preconditioner d, `scaling`, and cost a few passes.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Self

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from ..._utils.linalg import Array
from ..polyhedron import TIGHT

_SUM_TOLERANCE = 1e-13  # rounding, in a sum of some hundred rates
_NEWTON_ROUNDS = 12  # a projection that needs more is cycling
_JITTER = 1e-13  # a relative ridge on the multipliers of columns that repeat each other
_MAX_DENSE = 400  # coupled columns, past which their system is solved as a sparse one


@dataclass(frozen=True)
class Simplexes:
    """The sparse matrix A: `count` cells of the group `rate` lie in the column `column`."""

    tie: Array  # each cell's group, answers × true
    lower: Array
    upper: Array
    column: Array
    rate: Array
    count: Array

    @classmethod
    def of(cls, tie: Array, lower: Array, upper: Array, n_values: int) -> Self:
        """From each cell's group and bounds. Columns with the same groups count once."""
        n_classes, n_rates = tie.shape[1], tie.max() + 1
        columns = tie.reshape(-1, n_values, n_classes).transpose(0, 2, 1).reshape(-1, n_values)
        if n_rates < tie.size:
            columns = np.unique(np.sort(columns, axis=1), axis=0)
        places = columns + n_rates * np.arange(len(columns))[:, None]
        entries, count = np.unique(places, return_counts=True)
        floor, ceiling = np.empty(n_rates), np.empty(n_rates)
        floor[tie], ceiling[tie] = lower, upper
        ceiling[(ceiling >= 1) & (floor < ceiling)] = np.inf  # the sums see to that bound
        return cls(tie, floor, ceiling, entries // n_rates, entries % n_rates, count.astype(float))

    @cached_property
    def movable(self) -> Array:
        """The rates that are not fixed."""
        return self.lower < self.upper

    @cached_property
    def _is_separable(self) -> bool:
        return bool(np.bincount(self.rate)[self.movable].max(initial=1) == 1)

    @cached_property
    def _matrix(self) -> sparse.csr_array:
        return sparse.csr_array((self.count, (self.column, self.rate)))

    @cached_property
    def _transpose(self) -> sparse.csr_array:
        return self._matrix.T.tocsr()

    def rates(self, cells: Array) -> Array:
        """The rates of cells that meet the ties."""
        rates = np.empty(len(self.lower))
        rates[self.tie] = cells
        return rates

    def summed(self, by_cell: Array) -> Array:
        """Derivatives in the cells, as derivatives in the rates."""
        return np.bincount(self.tie.ravel(), by_cell.ravel())

    def sums(self, rates: Array) -> Array:
        """A t, along the first axis."""
        return self._matrix @ rates

    def spread(self, by_column: Array) -> Array:
        """A' λ, along the first axis."""
        return self._transpose @ by_column

    def inside(self, rates: Array) -> Array:
        """The rates that are on no bound."""
        return (rates > self.lower + TIGHT) & (rates < self.upper - TIGHT)

    def balancer(self, scaling: Array) -> Callable[[Array], Array]:
        """The map from changes r in the columns' sums to A' (A D A')⁻¹ r.

        D times that is the shortest move that makes those changes.
        """
        diagonal = np.bincount(self.column, self.count**2 * scaling[self.rate])
        inverse = np.divide(1, diagonal, out=np.zeros(len(diagonal)), where=diagonal > 0)
        if self._is_separable:
            return lambda change: self.spread((inverse * change.T).T)
        scale = np.sqrt(inverse)
        if len(scale) <= _MAX_DENSE:
            system = ((self._matrix * scaling) @ self._transpose).toarray()
            system *= scale * scale[:, None]
            solve = partial(np.linalg.solve, system + _JITTER * np.eye(len(scale)))
        else:
            scaled = self._matrix * scale[:, None]
            system = (scaled * scaling) @ scaled.T + _JITTER * sparse.identity(len(scale))
            solve = linalg.factorized(sparse.csc_matrix(system))
        return lambda change: self.spread((scale * solve((scale * change.T).T).T).T)

    def tangent(self, scaling: Array) -> Callable[[Array], Array]:
        """The map from moves, along the last axis, to the nearest that keep the columns' sums.

        A rate whose scaling is 0 stays where it is.
        """
        balance, free = self.balancer(scaling), scaling > 0
        return lambda moves: moves * free - scaling * balance(self.sums((moves * free).T)).T

    def reduced(self, gradient: Array, scaling: Array) -> Array:
        """`gradient` less the part that the columns' sums absorb, which would swamp the rest."""
        return gradient - self.balancer(scaling)(self.sums(scaling * gradient))

    def projected(self, target: Array, scaling: Array, lower: Array, upper: Array) -> Array | None:
        """The allowed rates nearest to `target` within the bounds given; None if none are found.

        They are clip(target + D A'λ), and Newton's method finds the λ at which the sums are 1.
        """
        free, moved = lower < upper, target
        rates = np.where(free, target, lower)
        for _ in range(_NEWTON_ROUNDS):
            moved = moved + scaling * self.balancer(scaling * free)(1 - self.sums(rates))
            rates = np.minimum(np.maximum(moved, lower), upper)
            if np.abs(1 - self.sums(rates)).max() < _SUM_TOLERANCE:
                return rates
            free = (rates == moved) & (lower < upper)
        return self._by_fixing(target, scaling, lower, upper)

    def _by_fixing(self, target: Array, scaling: Array, lower: Array, upper: Array) -> Array | None:
        """The projection by variable fixing, for where Newton's method cycles between bounds.

        In each column, the rates on the side that is overstepped by more are fixed for good.
        """
        free = lower < upper
        rates = np.where(free, target, lower)
        for _ in range(free.sum() + 1):  # each round fixes at least one rate
            for _ in range(2):  # the second turn removes the first one's rounding
                moving = scaling * free
                rates = rates + moving * self.balancer(moving)(1 - self.sums(rates))
            excess = rates - rates.clip(lower, upper)
            if not excess.any() or not np.isfinite(excess).all():
                return rates if np.abs(1 - self.sums(rates)).max() < _SUM_TOLERANCE else None
            fixed = (excess != 0) & (excess * self.spread(self.sums(excess)) >= 0)
            fixed = fixed if fixed.any() else excess != 0
            rates, free = np.where(fixed, rates.clip(lower, upper), rates), free & ~fixed
        return None
