"""The error types that a rule is judged by, and the rule that given costs imply.

Every vector of weights, limits, costs or errors has one entry for each type: first the K class
errors P(predicted ≠ k | true k), then any single cells P(predicted j | true k).

With a_k = π_k / w_k, costs c stand for the matrix C[k, j] = c_k 1(j ≠ k) + c_kj, and the rule is

    argmin_j Σ_k C[k, j] a_k  =  argmax_j (c_j a_j − Σ_k c_kj a_k).

The second form never builds C, so its work grows with K plus the number of cells.
"""

from collections.abc import Iterator
from typing import TypeAlias

import numpy as np

from .._utils.linalg import Array, indicators

Cells: TypeAlias = tuple[tuple[int, int], ...]  # (true class, predicted class), as positions


class ErrorTypes:
    """The K class errors, followed by the given cells of the confusion matrix."""

    def __init__(self, n_classes: int, cells: Cells = ()) -> None:
        self.n_classes, self.cells = n_classes, cells
        classes, pairs = np.arange(n_classes), np.array(cells, dtype=int).reshape(-1, 2)
        self.true = np.concatenate([classes, pairs[:, 0]])
        # The prediction that each type counts or, for a class error, the only one that it does not
        self.called = np.concatenate([classes, pairs[:, 1]])
        self.is_cell = np.arange(len(self.true)) >= n_classes

    def __len__(self) -> int:
        return len(self.true)

    def gains(self, scores: Array, costs: Array) -> Iterator[Array]:
        """For each class j in turn, c_j a_j − Σ_k c_kj a_k; `scores` is a, classes × rows."""
        for j in range(self.n_classes):
            gain = costs[j] * scores[j]
            for kind in np.flatnonzero(self.is_cell & (self.called == j)):
                gain -= costs[kind] * scores[self.true[kind]]
            yield gain

    def decide(self, scores: Array, costs: Array) -> Array:
        """The class of each row. A tie goes to the first class."""
        code = np.int8 if self.n_classes <= np.iinfo(np.int8).max else np.int16
        gains = self.gains(scores, costs)
        best, choice = next(gains), np.zeros(scores.shape[1], dtype=code)
        for j, gain in enumerate(gains, start=1):
            # j rises, so a maximum records the new leader, and is quicker than a masked write.
            np.maximum(choice, (gain > best).view(np.int8) * code(j), out=choice)
            np.maximum(best, gain, out=best)
        return choice

    def cost_matrix(self, costs: Array) -> Array:
        """C, as true classes × predictions."""
        by_type = costs[:, None] * self.made(np.arange(self.n_classes))
        return indicators(self.true, self.n_classes) @ by_type

    def made(self, choice: Array) -> Array:
        """Types × rows: whether the prediction would be that error, in a row of that class."""
        return (choice == self.called[:, None]) == self.is_cell[:, None]

    def rates(self, masses: Array, choice: Array) -> Array:
        """The rate of each type; `masses` is classes × rows, and sums to 1 in each class."""
        errors = 1 - np.array([mass @ (choice == k) for k, mass in enumerate(masses)])
        if not self.cells:
            return errors
        true, called = self.true[self.is_cell], self.called[self.is_cell]
        confusion = np.zeros((self.n_classes, self.n_classes))
        for k in np.unique(true):
            confusion[k] = np.bincount(choice, masses[k], self.n_classes)
        return np.concatenate([errors, confusion[true, called]])
