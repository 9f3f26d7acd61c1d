"""The incidental-parameter bias of a linear model with many dummies, and its removal.

Least squares with a misclassified regressor t and other columns W divides by t't − t'Ht, where H is
W's hat matrix. Pseudo-outcomes z are unbiased for t, but z'Hz exceeds t'Ht by Σ H_ii Var(z_i). With
300 groups and 300 validated rows that can be a quarter of the divisor. So it is added back, with

    Var(z_i) estimated by d_i²,        d_i = V_i √(1 − p_i) / p_i × (t_i − q_i),

and likewise for every pair of columns that depend on the class, the response among them. The sums
of squares are then unbiased however many columns W has, as those of leave-out estimators are. Where
whole clusters were validated, d_i d_j stands for the covariance of each pair of rows in one.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._utils.linalg import TINY, Array, blocks, inverse_root
from ..augmented import Copies
from ..core import RowValues
from .influence import Influence


@dataclass(frozen=True)
class Leverage:
    """The correction for one set of pseudo-outcomes."""

    copies: Copies
    influence: Influence

    @cached_property
    def _root(self) -> Array:
        """R such that H_ij = weight_j w_i' R R' w_j."""
        sample, fixed = self.influence.targeted.sample, self.copies.fixed
        gram = np.zeros((len(fixed),) * 2)
        for rows in blocks(sample.n_rows, len(fixed)):
            columns = self.copies.table[fixed, rows]
            gram += (columns * sample.weights[rows]) @ columns.T
        return inverse_root(gram)

    def _orthonormal(self, rows: slice | Array) -> Array:
        return self._root.T @ self.copies.table[:, rows][self.copies.fixed]

    @cached_property
    def _pairs(self) -> tuple[Array, Array]:
        """Varying columns × validated rows: d_i, and Σ_j weight_i H_ij d_j over its unit's rows."""
        targeted, sample = self.influence.targeted, self.influence.targeted.sample
        rows, sampling = sample.validated, sample.sampling
        residuals = sample.truth - targeted.fitted_validated
        d = np.einsum("kvm,km->vm", self.copies.take(rows).by_class[: sample.n_classes], residuals)
        d *= np.sqrt(sample.inverse_odds * (1 + sample.inverse_odds))
        w = self._orthonormal(rows) * sample.weights[rows]
        if not sampling.clustered or sampling.unit_totals(1.0 * (sample.known < 0))[rows].any():
            return d, d * (w**2).sum(axis=0) / sample.counts[rows]
        totals = sampling.of_rows(rows).unit_totals
        return d, np.array([sum(column * totals(column * own) for column in w) for own in d])

    @property
    def correction(self) -> Array:
        """What is added to the sums of squares and products of the varying columns."""
        return self._pairs[0] @ self._pairs[1].T

    def scores(self, residual_coef: Array, slopes: Array) -> RowValues:
        """The correction's part in each row's influence, given `Regression.residual_coef`.

        The correction Σ H_ii d_i² depends on a row in two ways: through its own d_i, whence the
        factor 2, and through H, in which each row lowers the leverage of those like it.
        """
        sample, (d, paired) = self.influence.targeted.sample, self._pairs
        used = slopes.any(axis=1)
        terms, w = d[used] * (residual_coef @ paired), self._orthonormal(sample.validated)
        shared = [(w * (own / ((w**2).sum(axis=0) + TINY))) @ w.T for own in terms]
        terms /= sample.weights[sample.validated]

        def scores(rows: slice | Array) -> Array:
            w, places = self._orthonormal(rows), self.influence.place[rows]
            parts = -np.array([((matrix @ w) * w).sum(axis=0) for matrix in shared])
            parts[:, places >= 0] += 2 * terms[:, places[places >= 0]]
            return slopes[used].T @ parts

        return scores
