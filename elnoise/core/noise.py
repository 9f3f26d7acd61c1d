"""Noise models: what makes a row's factor T[observed label, ·], and its derivatives.

Each parameter belongs to one true class. Cells are ordered by true class, then observed label.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .arrays import Array, row_products, softmax
from .sample import Block


def off_diagonal(n_classes: int) -> Array:
    """The (observed, true) pairs off the diagonal, in parameter order."""
    return np.argwhere(~np.eye(n_classes, dtype=bool))[:, ::-1]


def uniform_matrix(n_classes: int, level: float) -> Array:
    """The T that redraws a share `level` of the labels uniformly."""
    return (1 - level) * np.eye(n_classes) + level / n_classes


@dataclass(frozen=True)
class Scores:
    """Per-row derivatives of the log-likelihood in the noise."""

    values: Array  # terms × rows
    owner: Array  # the true class of each term
    lift: Array  # terms × parameters


@dataclass(frozen=True)
class ConstantNoise:
    """Rates that depend on the true class alone. The parameters are the off-diagonal rates."""

    n_classes: int

    @cached_property
    def cells(self) -> Array:
        """The (observed, true) pair of each parameter."""
        return off_diagonal(self.n_classes)

    @property
    def size(self) -> int:
        """The number of parameters."""
        return len(self.cells)

    @cached_property
    def lift(self) -> Array:
        """∂T[l, k] / ∂parameters."""
        lift = np.zeros((self.n_classes, self.n_classes, self.size))
        observed, true = self.cells.T
        lift[observed, true, np.arange(self.size)] = 1.0
        lift[true, true, np.arange(self.size)] = -1.0
        return lift

    def from_matrix(self, matrix: Array) -> Array:
        """The parameters that give the constant rates `matrix`."""
        return matrix[tuple(self.cells.T)]

    def rates(self, params: Array, z: Array | None = None) -> Array:
        """T as observed × true × 1."""
        matrix = np.zeros((self.n_classes,) * 2)
        matrix[self.cells[:, 0], self.cells[:, 1]] = params
        matrix.flat[:: self.n_classes + 1] = 1 - matrix.sum(axis=0)
        return np.maximum(matrix, 0.0)[:, :, None]

    def scores(self, block: Block, rates: Array, ratio: Array, posterior: Array) -> Scores:
        """The rows' scores, in terms of the block's own row of T."""
        return Scores(ratio, np.arange(self.n_classes), self.lift[block.label])

    def curvature(self, block: Block, rates: Array, posterior: Array) -> Array | float:
        """The Hessian's term in the factor's second derivative; the factor is linear."""
        return 0.0

    def rates_jacobian(self, block: Block, rates: Array, mass: Array) -> Array:
        """Σ_rows mass[k] ∂T[l, k] / ∂parameters."""
        return self.lift * mass.sum(axis=1)[:, None]


@dataclass(frozen=True)
class VaryingNoise:
    """Each true class's column of T is a logit in z, with the diagonal as its baseline."""

    n_classes: int
    cells: Array  # the off-diagonal cells that are not fixed at 0
    n_columns: int

    @property
    def size(self) -> int:
        """The number of parameters: one for each cell and column of z."""
        return len(self.cells) * self.n_columns

    def from_matrix(self, matrix: Array) -> Array:
        """The parameters that give the constant rates `matrix`, if z starts with the constant."""
        observed, true = self.cells.T
        logs = np.log(np.maximum(matrix, 1e-6))
        params = np.zeros((len(self.cells), self.n_columns))
        params[:, 0] = logs[observed, true] - logs[true, true]
        return params.ravel()

    def rates(self, params: Array, z: Array | None) -> Array:
        """T as observed × true × rows."""
        assert z is not None
        logits = np.full((self.n_classes, self.n_classes, z.shape[1]), -np.inf)
        logits[np.diag_indices(self.n_classes)] = 0.0
        logits[tuple(self.cells.T)] = params.reshape(-1, self.n_columns) @ z
        return softmax(logits)

    def _residuals(self, block: Block, rates: Array) -> Array:
        observed, true = self.cells.T
        return (observed == block.label)[:, None] - rates[observed, true]

    def scores(self, block: Block, rates: Array, ratio: Array, posterior: Array) -> Scores:
        """The rows' scores."""
        assert block.z is not None
        true = self.cells[:, 1]
        values = row_products(posterior[true] * self._residuals(block, rates), block.z)
        return Scores(values, np.repeat(true, self.n_columns), np.eye(self.size))

    def curvature(self, block: Block, rates: Array, posterior: Array) -> Array | float:
        """The Hessian's term in the factor's second derivative."""
        assert block.z is not None
        residuals, cell_rates = self._residuals(block, rates), rates[tuple(self.cells.T)]
        out = np.zeros((len(self.cells), self.n_columns) * 2)
        true = self.cells[:, 1]
        for a, b in np.argwhere(np.triu(true[:, None] == true)):
            bend = residuals[a] * residuals[b] + cell_rates[a] * (cell_rates[b] - (a == b))
            gram = (block.z * block.weigh(bend * posterior[true[a]])) @ block.z.T
            out[a, :, b] = out[b, :, a] = gram
        return out.reshape(self.size, self.size)

    def rates_jacobian(self, block: Block, rates: Array, mass: Array) -> Array:
        """Σ_rows mass[k] ∂T[l, k] / ∂parameters."""
        assert block.z is not None
        out = np.zeros((self.n_classes, self.n_classes, len(self.cells), self.n_columns))
        for cell, (observed, true) in enumerate(self.cells):
            own = (np.arange(self.n_classes) == observed)[:, None]
            slope = rates[:, true] * (own - rates[observed, true]) * mass[true]
            out[:, true, cell] = slope @ block.z.T
        return out.reshape(self.n_classes, self.n_classes, self.size)


Noise = ConstantNoise | VaryingNoise
