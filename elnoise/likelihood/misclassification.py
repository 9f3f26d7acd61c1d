"""Misclassification models: a row's factor P(its labels | true class), and its derivatives.

A label takes one of L values: the K classes, then any that are no class, such as "unsure". T stacks
one L × K table for each of a row's labels. So it has a row (an *answer*) for each label and value,
and a column for each true class. Each parameter belongs to one true class.

References
----------
Dawid and Skene (1979). Maximum likelihood estimation of observer error-rates using the EM
algorithm. Applied Statistics 28, 20-28. Theirs is the model of `SeveralLabels`.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Protocol

import numpy as np
from scipy import sparse

from .._utils.linalg import TINY, Array, row_products, softmax
from .row_blocks import Block

_MIN_START_RATE = 1e-6  # a rate of 0 has no log odds to start from
_SUM_ROUNDING = 1e-12  # a diagonal rate is 1 less a sum, so one under this is 0


def off_diagonal(n_classes: int, n_labels: int = 1, n_extra: int = 0) -> Array:
    """The (answer, true) pairs off the diagonals, by label, then true class, then value."""
    n_values = n_classes + n_extra
    one = np.argwhere(~np.eye(n_classes, n_values, dtype=bool))[:, ::-1]
    return np.concatenate([one + np.array([label * n_values, 0]) for label in range(n_labels)])


def uniform_matrix(n_classes: int, level: float, n_labels: int = 1, n_extra: int = 0) -> Array:
    """The T that redraws a share `level` of the labels uniformly."""
    n_values = n_classes + n_extra
    return np.tile((1 - level) * np.eye(n_values, n_classes) + level / n_values, (n_labels, 1))


def column_sums(stack: Array, n_values: int) -> Array:
    """For each cell of a stack of tables, the sum of its column in its own table."""
    return np.repeat(stack.reshape(-1, n_values, stack.shape[1]).sum(axis=1), n_values, axis=0)


@dataclass(frozen=True)
class RowState:
    """The E-step's results for the rows of one block. Arrays are classes × rows."""

    rates: Array  # T: answers × true × rows, or × 1 if constant
    proba: Array  # π
    log_likelihood: Array  # log f, with f = Σ_k factor_k π_k
    ratio: Array  # r = π / f, up to the factor's scale
    posterior: Array  # ω = factor × r


@dataclass(frozen=True)
class Scores:
    """Each row's derivatives of log f, in the noise coordinates that its block depends on."""

    values: Array  # coordinates × rows
    owner: Array  # the true class of each
    where: Array  # the position of each among all the coordinates


class Noise(Protocol):
    """The interface through which the likelihood uses a model of misclassification.

    Derivatives are summed over rows in whichever *coordinates* are simplest, such as all the cells
    of T. The chain rule then turns the sum into derivatives in the free parameters.
    """

    varies: ClassVar[bool]  # whether T depends on the row, so that its cells are not parameters

    @property
    def n_classes(self) -> int:
        """The number of true classes, K."""

    @property
    def n_extra(self) -> int:
        """The number of label values that name no class, such as "unsure"."""

    @property
    def n_values(self) -> int:
        """The number of values that a label can take, L."""

    @property
    def n_labels(self) -> int:
        """The most labels that a row can have."""

    @property
    def cells(self) -> Array:
        """The (answer, true) pairs that have parameters, in their order."""

    @property
    def size(self) -> int:
        """The number of parameters."""

    @property
    def n_coordinates(self) -> int:
        """The number of coordinates."""

    def to_parameters(self, derivatives: Array) -> Array:
        """Apply the chain rule from the coordinates (the last axis) to the parameters."""

    def to_coordinates(self, directions: Array) -> Array:
        """The change in the coordinates from each change in the parameters (the last axis)."""

    def from_matrix(self, matrix: Array) -> Array:
        """The parameters that give the constant rates `matrix`."""

    def rates(self, params: Array, z: Array | None = None) -> Array:
        """T as answers × true × rows; one row stands for all if the rates are constant."""

    def factor(self, rates: Array, block: Block) -> tuple[Array, Array | float]:
        """P(labels | true class) as classes × rows, and the log of a scale taken out of it."""

    def scores(self, block: Block, state: RowState) -> Scores:
        """Each row's derivatives of log f in the coordinates."""

    def add_gradient(self, block: Block, state: RowState, gradient: Array) -> None:
        """Add the weighted sum of `scores` to `gradient`."""

    def curvature(self, block: Block, state: RowState, scores: Scores) -> Array | float:
        """Σ_rows Σ_k r_k ∂²factor_k, in the coordinates of `scores`."""

    def rates_jacobian(self, block: Block, rates: Array, mass: Array, terms: Array) -> Array:
        """The derivative of Σ_rows Σ_cells terms[l, k] T[l, k] mass[k] in the parameters."""


@dataclass(frozen=True)
class ConstantNoise:
    """One label, whose rates depend on the true class alone.

    The parameters are the off-diagonal rates, and the coordinates are all the cells.
    """

    n_classes: int
    n_labels: int = 1
    n_extra: int = 0
    varies: ClassVar[bool] = False

    @property
    def n_values(self) -> int:
        return self.n_classes + self.n_extra

    @cached_property
    def cells(self) -> Array:
        return off_diagonal(self.n_classes, self.n_labels, self.n_extra)

    @property
    def size(self) -> int:
        return self.n_labels * self.n_classes * (self.n_values - 1)

    @property
    def n_coordinates(self) -> int:
        return self.n_labels * self.n_values * self.n_classes

    @cached_property
    def _positions(self) -> tuple[Array, Array]:
        """For each parameter, the position of its cell and of its column's diagonal cell."""
        answer, true = self.cells.T
        diagonal_answer = answer - answer % self.n_values + true
        return answer * self.n_classes + true, diagonal_answer * self.n_classes + true

    @cached_property
    def identity(self) -> Array:
        """The cells of a T with no noise, flattened."""
        return uniform_matrix(self.n_classes, 0.0, self.n_labels, self.n_extra).ravel()

    @cached_property
    def lift(self) -> sparse.csr_array:
        """∂cells / ∂parameters: a rate adds to its own cell and takes from the diagonal."""
        entries = np.concatenate(self._positions), np.tile(np.arange(self.size), 2)
        values = np.repeat([1.0, -1.0], self.size)
        return sparse.csr_array((values, entries), shape=(self.n_coordinates, self.size))

    def to_parameters(self, derivatives: Array) -> Array:
        own, diagonal = self._positions
        return derivatives[..., own] - derivatives[..., diagonal]

    def to_coordinates(self, directions: Array) -> Array:
        own, diagonal = self._positions
        cells = np.zeros((*directions.shape[:-1], self.n_coordinates))
        cells[..., own] = directions
        by_column = directions.reshape(*directions.shape[:-1], -1, self.n_values - 1)
        cells[..., diagonal[:: self.n_values - 1]] = -by_column.sum(axis=-1)
        return cells

    def from_matrix(self, matrix: Array) -> Array:
        return matrix.ravel()[self._positions[0]]

    def rates(self, params: Array, z: Array | None = None) -> Array:
        cells = np.maximum(self.identity + self.to_coordinates(params), 0.0)
        cells[cells < _SUM_ROUNDING * self.identity] = 0.0
        return cells.reshape(-1, self.n_classes, 1)

    def factor(self, rates: Array, block: Block) -> tuple[Array, Array | float]:
        return rates[block.label], 0.0

    def scores(self, block: Block, state: RowState) -> Scores:
        # ∂ log f / ∂T[label, k] = r_k
        classes = np.arange(self.n_classes)
        return Scores(state.ratio, classes, block.label * self.n_classes + classes)

    def add_gradient(self, block: Block, state: RowState, gradient: Array) -> None:
        gradient.reshape(-1, self.n_classes)[block.label] += block.weigh(state.ratio).sum(axis=1)

    def curvature(self, block: Block, state: RowState, scores: Scores) -> Array | float:
        return 0.0  # the factor is linear in the rates

    def rates_jacobian(self, block: Block, rates: Array, mass: Array, terms: Array) -> Array:
        return self.to_parameters((terms * mass.sum(axis=1)).reshape(len(terms), -1))


class SeveralLabels(ConstantNoise):
    """Labels whose errors are independent given the class: factor_k = Π_r T_r[label_r, k].

    The derivative in one label's rate needs the product over the other labels. That is found by
    dividing the whole product by the rate, so a rate of 0 is replaced by `TINY`.
    """

    def factor(self, rates: Array, block: Block) -> tuple[Array, Array | float]:
        answers, given = block.incidence
        table = rates[answers, :, 0]
        logs = np.log(np.maximum(table, TINY)).T @ given
        if block.held_out is not None:
            logs += block.held_out
        scale = (logs if block.allowed is None else np.where(block.allowed, logs, -np.inf)).max(0)
        factor = np.exp(np.minimum(logs - scale, 0.0))
        if not table.all():
            possible = (table == 0).T.astype(float) @ given == 0
            if block.allowed is not None:
                possible &= block.allowed
            scale[~possible.any(axis=0)] = -np.inf
        return factor, scale

    def _inverse_rates(self, block: Block, state: RowState) -> Array:
        """1 / T, for the answers that occur in the block."""
        return 1 / np.maximum(state.rates[block.incidence[0], :, 0], TINY)

    def scores(self, block: Block, state: RowState) -> Scores:
        # ∂ log f / ∂T[answer, k] = ω_k / T[answer, k], in the rows that have that answer
        answers, given = block.incidence
        values = row_products(given.toarray() if sparse.issparse(given) else given, state.posterior)
        values *= self._inverse_rates(block, state).reshape(-1, 1)
        classes = np.arange(self.n_classes)
        where = (answers[:, None] * self.n_classes + classes).ravel()
        return Scores(values, np.tile(classes, len(answers)), where)

    def add_gradient(self, block: Block, state: RowState, gradient: Array) -> None:
        answers, given = block.incidence
        counts = given @ block.weigh(state.posterior).T
        gradient.reshape(-1, self.n_classes)[answers] += counts * self._inverse_rates(block, state)

    def curvature(self, block: Block, state: RowState, scores: Scores) -> Array | float:
        # ω_k / (T[s, k] T[t, k]) for two different answers of a row, and 0 across classes
        answers, given = block.incidence
        pairs = block.weigh(scores.values) @ given.T
        pairs = pairs.reshape(len(answers), self.n_classes, len(answers))
        pairs *= self._inverse_rates(block, state).T
        pairs[np.arange(len(answers)), :, np.arange(len(answers))] = 0.0
        out = np.zeros((len(answers), self.n_classes) * 2)
        for k in range(self.n_classes):
            out[:, k, :, k] = pairs[:, k]
        return out.reshape(len(scores.values), -1)


def constant_noise(n_classes: int, n_labels: int = 1, n_extra: int = 0) -> ConstantNoise:
    """The model of constant rates for rows with up to `n_labels` labels."""
    return (ConstantNoise if n_labels == 1 else SeveralLabels)(n_classes, n_labels, n_extra)


@dataclass(frozen=True)
class VaryingNoise:
    """One label. Each true class's column of T is a logit in z, with the diagonal as baseline.

    There is a parameter for each cell and column of z, and these are the coordinates too.
    """

    n_classes: int
    cells: Array  # the off-diagonal cells that are not fixed at 0
    n_columns: int
    n_extra: int = 0
    n_labels: int = 1
    varies: ClassVar[bool] = True

    @property
    def n_values(self) -> int:
        return self.n_classes + self.n_extra

    @property
    def size(self) -> int:
        return len(self.cells) * self.n_columns

    @property
    def n_coordinates(self) -> int:
        return self.size

    def to_parameters(self, derivatives: Array) -> Array:
        return derivatives

    def to_coordinates(self, directions: Array) -> Array:
        return directions

    def from_matrix(self, matrix: Array) -> Array:
        observed, true = self.cells.T
        logs = np.log(np.maximum(matrix, _MIN_START_RATE))
        params = np.zeros((len(self.cells), self.n_columns))
        params[:, 0] = logs[observed, true] - logs[true, true]  # z starts with the constant
        return params.ravel()

    def rates(self, params: Array, z: Array | None = None) -> Array:
        assert z is not None
        logits = np.full((self.n_values, self.n_classes, z.shape[1]), -np.inf)
        logits[np.diag_indices(self.n_classes)] = 0.0
        logits[tuple(self.cells.T)] = params.reshape(-1, self.n_columns) @ z
        return softmax(logits)

    def factor(self, rates: Array, block: Block) -> tuple[Array, Array | float]:
        return rates[block.label], 0.0

    def _residuals(self, block: Block, rates: Array) -> Array:
        """e = 1[label = l] − T[l, k], for each cell (l, k)."""
        observed, true = self.cells.T
        return (observed == block.label)[:, None] - rates[observed, true]

    def scores(self, block: Block, state: RowState) -> Scores:
        # ∂ log f / ∂(the coefficients of cell (l, k)) = ω_k e z
        assert block.z is not None
        true = self.cells[:, 1]
        values = row_products(state.posterior[true] * self._residuals(block, state.rates), block.z)
        return Scores(values, np.repeat(true, self.n_columns), np.arange(self.size))

    def add_gradient(self, block: Block, state: RowState, gradient: Array) -> None:
        assert block.z is not None
        by_logit = state.posterior[self.cells[:, 1]] * self._residuals(block, state.rates)
        gradient += (block.weigh(by_logit) @ block.z.T).ravel()

    def curvature(self, block: Block, state: RowState, scores: Scores) -> Array | float:
        # ω_k (e_a e_b + T_a T_b − T_a 1[a = b]) z z', for cells a and b of one true class k
        assert block.z is not None
        residuals, rates = self._residuals(block, state.rates), state.rates[tuple(self.cells.T)]
        out = np.zeros((len(self.cells), self.n_columns) * 2)
        true = self.cells[:, 1]
        for a, b in np.argwhere(np.triu(true[:, None] == true)):
            second = residuals[a] * residuals[b] + rates[a] * (rates[b] - (a == b))
            gram = (block.z * block.weigh(second * state.posterior[true[a]])) @ block.z.T
            out[a, :, b] = out[b, :, a] = gram
        return out.reshape(self.size, self.size)

    def rates_jacobian(self, block: Block, rates: Array, mass: Array, terms: Array) -> Array:
        # ∂T[m, k] / ∂(the coefficients of cell (l, k)) = T[m, k] (1[m = l] − T[l, k]) z
        assert block.z is not None
        out = np.zeros((len(terms), len(self.cells), self.n_columns))
        for cell, (observed, true) in enumerate(self.cells):
            own = (np.arange(self.n_values) == observed)[:, None]
            slope = rates[:, true] * (own - rates[observed, true]) * mass[true]
            out[:, cell] = terms[:, :, true] @ (slope @ block.z.T)
        return out.reshape(len(terms), self.size)
