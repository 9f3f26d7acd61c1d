"""Constraints on T that a large model can use: bounds on single cells, and cells tied together.

Unlike a `Region` it holds nothing larger than T.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from ..._utils.linalg import Array
from ...likelihood.misclassification import column_sums
from ..polyhedron import FEASIBLE, TIGHT, Linear, contradiction
from .simplexes import Simplexes


def _groups(links: Array, shape: tuple[int, int]) -> Array:
    """A number for each cell, the same for those that a chain of `links` joins."""
    n_cells = shape[0] * shape[1]
    graph = sparse.coo_array((np.ones(links.shape[1]), tuple(links)), (n_cells, n_cells))
    return csgraph.connected_components(graph, directed=False)[1].reshape(shape)


def _diagonal_links(tie: Array, n_values: int) -> Array:
    """Pairs of diagonal cells that are equal because the rest of their columns are."""
    n_classes = tie.shape[1]
    cells = np.arange(tie.size).reshape(-1, n_values, n_classes).swapaxes(1, 2)
    on_diagonal = np.eye(n_classes, n_values, dtype=bool)
    rest = np.sort(tie.ravel()[cells[:, ~on_diagonal]].reshape(-1, n_values - 1), axis=1)
    _, first, which = np.unique(rest, axis=0, return_index=True, return_inverse=True)
    diagonal = cells[:, on_diagonal].ravel()
    return np.array([diagonal, diagonal[first[which.ravel()]]])


@dataclass(frozen=True)
class Box:
    """Each array has an entry for each cell, answers × true."""

    lower: Array
    upper: Array
    tie: Array  # cells with the same number are equal
    n_values: int  # the rows of each label's table

    @classmethod
    def of(cls, shape: tuple[int, int], n_values: int, equal: Linear, above: Linear) -> Box | None:
        """The box that linear forms on the cells describe, or None if they describe more."""
        n_cells = shape[0] * shape[1]
        lower, upper, links = np.zeros(n_cells), np.ones(n_cells), np.zeros((2, 0), dtype=int)
        for forms, is_equality in ((equal, True), (above, False)):
            matrix = sparse.csr_array(forms.matrix)
            width, first = np.diff(matrix.indptr), matrix.indptr[:-1]
            pairs, single = first[width == 2], first[width == 1]
            ties = (matrix.data[pairs] == -matrix.data[pairs + 1]) & (forms.rhs[width == 2] == 0)
            if len(single) + (ties.sum() if is_equality else 0) < len(forms):
                return None
            links = np.hstack([links, [matrix.indices[pairs], matrix.indices[pairs + 1]]])
            cell, slope = matrix.indices[single], matrix.data[single]
            value = forms.rhs[width == 1] / slope
            np.maximum.at(lower, cell, np.where(is_equality | (slope > 0), value, 0.0))
            np.minimum.at(upper, cell, np.where(is_equality | (slope < 0), value, 1.0))
        tie = _groups(links, shape)
        if links.size:
            tie = _groups(np.hstack([links, _diagonal_links(tie, n_values)]), shape)
        return cls(lower.reshape(shape), upper.reshape(shape), tie, n_values)._tightened()

    def _tightened(self) -> Box:
        """The box with the bounds that ties and the columns' sums imply."""
        lower, upper = self.lower, self.upper
        for _ in range(3):  # a cell, its ties, and their columns
            floor, ceiling = np.zeros(self.tie.size), np.ones(self.tie.size)
            least = np.maximum(lower, 1 - column_sums(upper, self.n_values) + upper)
            most = np.minimum(upper, 1 - column_sums(lower, self.n_values) + lower)
            np.maximum.at(floor, self.tie, least)
            np.minimum.at(ceiling, self.tie, most)
            lower, upper = floor[self.tie], ceiling[self.tie]
        if (lower > upper + FEASIBLE).any():
            raise contradiction()
        return Box(lower, np.where(upper < lower + TIGHT, lower, upper), self.tie, self.n_values)

    @property
    def fixed(self) -> Array:
        """The cells that have one possible value."""
        return self.lower == self.upper

    @cached_property
    def simplexes(self) -> Simplexes:
        """The box as a solver moves in it."""
        return Simplexes.of(self.tie, self.lower, self.upper, self.n_values)

    def held(self, cells: Array) -> Array:
        """The cells that cannot move while those on a bound stay there."""
        held = (cells <= self.lower + TIGHT) | (cells >= self.upper - TIGHT)
        return held | (column_sums(~held, self.n_values) == 1)

    @cached_property
    def n_free(self) -> int:
        """The number of free rates: the groups of tied cells, less the distinct column sums."""
        n_classes = self.tie.shape[1]
        groups = np.where(self.fixed, -1, self.tie).reshape(-1, self.n_values, n_classes)
        columns = np.sort(groups, axis=1).transpose(0, 2, 1).reshape(-1, self.n_values)
        columns = np.unique(columns[columns[:, -1] >= 0], axis=0)
        return len(np.unique(self.tie[~self.fixed])) - len(columns)

    def averaged(self, cells: Array) -> Array:
        """`cells` with each group of ties at its mean."""
        tie = self.tie.ravel()
        return (np.bincount(tie, cells.ravel()) / np.bincount(tie))[self.tie]

    def contains(self, cells: Array) -> bool:
        """Whether `cells`, whose columns sum to 1, meet the constraints."""
        within = (cells > self.lower - TIGHT) & (cells < self.upper + TIGHT)
        return bool(within.all() and np.abs(self.averaged(cells) - cells).max() < FEASIBLE)

    def nearest(self, cells: Array) -> Array:
        """An allowed T close to `cells`, whose columns sum to 1."""
        if self.contains(cells):
            return cells
        simplexes = self.simplexes
        means, scaling = simplexes.rates(self.averaged(cells)), 1 / np.bincount(self.tie.ravel())
        rates = simplexes.projected(means, scaling, simplexes.lower, simplexes.upper)
        if rates is None:
            raise contradiction()
        return rates[self.tie]

    @cached_property
    def interior(self) -> Array:
        """An allowed T that is off every bound that it can leave."""
        room = self.upper - self.lower
        unassigned = 1 - column_sums(self.lower, self.n_values)
        share = unassigned / np.maximum(column_sums(room, self.n_values), TIGHT)
        return self.nearest(self.lower + share * room)
