"""Augmented data: a copy of each row for each true class, with its design and response under it.

Only the columns that depend on the class are repeated. So row i under class k has the design
x_ik = x_i + c_ik, where the change c is 0 in every other column, and a sum over the copies costs
little more than one over the rows.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from .._utils.linalg import Array

OFFSET, RESPONSE = -2, -1  # the last columns of a table, after the design's


@dataclass(frozen=True)
class Copies:
    """The design, offset and response under each class. It is saved.

    With several misclassified columns, the last copies may be combinations that occur only as
    labels. Only the uncorrected fit uses those.
    """

    table: Array  # columns × rows, as in the first copy
    varying: Array  # the columns that differ between the copies
    by_class: Array  # copies × varying columns × rows, or × 1 if they are the same in every row
    extra: dict[str, Array] = field(default_factory=dict)  # a family's other values for each row

    @property
    def width(self) -> int:
        """The number of the design's columns."""
        return len(self.table) - 2

    @property
    def fixed(self) -> Array:
        """The design's columns that are the same in every copy."""
        return np.setdiff1d(np.arange(self.width), self.varying)

    @property
    def response_varies(self) -> bool:
        """Whether the response depends on the class."""
        return bool(self.varying[-1] > self.width)

    def in_copies(self, j: int) -> Array:
        """Column `j` as copies × rows, where either axis may have a length of 1."""
        place = np.flatnonzero(self.varying == j % len(self.table))
        return self.by_class[:, place[0]] if len(place) else self.table[None, j]

    def column(self, j: int, k: int) -> Array:
        """Column `j` of copy `k`."""
        return np.broadcast_to(self.in_copies(j), (len(self.by_class), self.table.shape[1]))[k]

    def design(self, k: int) -> Array:
        """Copy `k`'s design, as rows × columns."""
        table = self.table.copy()
        table[self.varying] = self.by_class[k]
        return table[:OFFSET].T

    def linear(self, params: Array, k: int) -> Array:
        """The linear predictor of copy `k`, from parameters that start with the coefficients."""
        coef = np.append(params[: self.width], [1.0, 0.0])
        return coef @ self.table + coef[self.varying] @ (self.by_class[k] - self.by_class[0])

    def take(self, rows: slice | Array) -> Copies:
        """Some of the rows."""
        by_class = self.by_class if self.by_class.shape[2] == 1 else self.by_class[:, :, rows]
        extra = {name: values[rows] for name, values in self.extra.items()}
        return Copies(self.table[:, rows], self.varying, by_class, extra)


class Block:
    """The sums over some rows' copies that a regression needs.

    Their design is x = (columns − centre, 1), so that sums of products lose no precision. Values
    for each copy come as copies × rows.
    """

    def __init__(self, copies: Copies, centre: Array, weights: Array) -> None:
        self.weights, self.extra, count = weights, copies.extra, len(weights)
        self.offset, self.response = (copies.in_copies(j)[:count] for j in (OFFSET, RESPONSE))
        self._x = np.empty((copies.width + 1, weights.shape[1]))
        np.subtract(copies.table[:OFFSET], centre[:, None], out=self._x[:-1])
        self._x[-1] = 1.0
        self._varying = copies.varying[copies.varying < copies.width]
        own = copies.by_class[:count, : len(self._varying)]
        self._changes = own - own[0]

    def product(self, coef: Array) -> Array:
        """coef'x for each copy; a single row stands for them all if no column varies."""
        shared = (coef @ self._x)[None]
        return shared + coef[self._varying] @ self._changes if len(self._varying) else shared

    def mapped(self, matrix: Array) -> Array:
        """matrix x, as copies × the matrix's rows × rows."""
        return matrix @ self._x + matrix[:, self._varying] @ self._changes

    def _summed_changes(self, values: Array) -> Array:
        """Σ_k values_ik c_ik, as varying columns × rows."""
        if self._changes.shape[2] == 1:
            return self._changes[:, :, 0].T @ values
        return np.einsum("kvm,km->vm", self._changes, values)

    def row_totals(self, values: Array) -> Array:
        """Σ_k values_ik x_ik, as columns × rows."""
        totals = self._x * values.sum(axis=0)
        totals[self._varying] += self._summed_changes(values)
        return totals

    def total(self, values: Array) -> Array:
        """Σ_i Σ_k values_ik x_ik."""
        total = self._x @ values.sum(axis=0)
        total[self._varying] += self._summed_changes(values).sum(axis=1)
        return total

    def gram(self, values: Array) -> Array:
        """Σ_i Σ_k values_ik x_ik x_ik'."""
        by_row, varying, changes = values.sum(axis=0), self._varying, self._changes
        root = self._x * np.sqrt(np.abs(by_row))  # a matrix times itself takes half the time
        negative = root[:, by_row < 0]
        gram = root @ root.T - 2 * (negative @ negative.T)
        cross = self._summed_changes(values) @ self._x.T
        gram[varying] += cross
        gram[:, varying] += cross.T
        values = values.sum(axis=1, keepdims=True) if changes.shape[2] == 1 else values
        own = np.tensordot(changes * values[:, None], changes, ((0, 2), (0, 2)))
        gram[np.ix_(varying, varying)] += own
        return gram
