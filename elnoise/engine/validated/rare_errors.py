"""The allowance for misclassified rows that validation did not find.

A sandwich variance comes from the misclassified rows that were found. With few of them it is too
small just when the estimate is furthest off, as a Wald interval for a proportion near 0 is. So each
estimate counts those that affect it and, with under five, gets the variance of up to two more, in
the manner of Agresti and Coull's added observations.

Any estimate is, to first order, Σ_i weight_i Σ_k a_ik z_ik. Had row i been validated and found to
be of class k, it would have moved the estimate by

    d_ik = weight_i (1/p_i − 1) (a_ik − Σ_j q_ij a_ij).

1. One misclassified row is worth u = Σ p c d² / Σ p c |d|. With c = 1 this is Kish's effective
   weight, which is used beside covariates: their spread already makes it large. For shares and
   rates c = weight (1/p − 1), so that the heavy rows, which make the variance, also set u.
2. The rows found are counted as Σ d² / u² over the validated rows, at their own classes.
3. The variance gains u² for each unseen row.
4. With a rare class, that linear approximation overstates a coefficient's variance, since the
   unseen rows would also add much of its information. So the regression is refitted with them. The
   coefficient gains the larger of their variance at the refit and (its shift / 1.96)², less the
   fall in the variance from the rows found.

Each estimate has its own number of unseen rows, so these steps give only the diagonal of a
covariance matrix. The correlations are taken from Σ p d d'.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._utils.linalg import TINY, Array, blocks
from ..core import Refit, Values
from .influence import Influence

# With none found the interval reaches 1.96 √2 rows, near the rule of three. Five found are enough.
_UNSEEN, _ENOUGH = 2.0, 5.0
_AT_UPPER_LIMIT = 1.96 / np.sqrt(_UNSEEN)  # turns the unseen rows into their 95% upper limit
_ADDED_ROWS = 4.0  # join the validated rows and share their weight, as in Agresti and Coull's n + 4


def unseen_rows(n_found: Array) -> Array:
    """How many misclassified rows are added to those found."""
    return _UNSEEN * np.maximum(1 - n_found / _ENOUGH, 0.0)


@dataclass(frozen=True)
class _Changes:
    """The changes d of some estimates, on a subsample `rows` with the weights `factor`."""

    influence: Influence
    effects: Values
    rows: Array
    factor: Array
    n_coef: int  # the leading estimates that are a regression's coefficients

    @cached_property
    def _size(self) -> int:
        return self.effects(self.rows[:1]).shape[1]

    def _blocks(self) -> Iterator[tuple[slice, Array, Array]]:
        """Positions among `rows`, d as classes × estimates × rows, and p times the rows' counts."""
        sample, q = self.influence.targeted.sample, self.influence.targeted.fitted
        for block in blocks(len(self.rows), sample.n_classes * self._size):
            rows = self.rows[block]
            a, p, counts = self.effects(rows), sample.selection_prob[rows], sample.counts[rows]
            a -= np.einsum("kjm,km->jm", a, q[:, rows])
            a *= sample.weights[rows] / counts * (1 / p - 1)
            yield block, a, p * counts * self.factor[block]

    @cached_property
    def sums(self) -> tuple[Array, Array, Array]:
        """Σ p |d|, Σ p d d', and Σ p c d² / Σ p c |d| with c = weight (1/p − 1)."""
        sample = self.influence.targeted.sample
        c = (sample.weights / sample.counts * (1 / sample.selection_prob - 1))[self.rows]
        (first, c_first), c_second = np.full((2, self._size), TINY), np.full(self._size, TINY**2)
        second = TINY**2 * np.eye(self._size)
        for block, d, expected in self._blocks():
            second += sum(part @ part.T for part in d * np.sqrt(expected))
            first += (np.abs(d, out=d) @ expected).sum(axis=0)
            c_first += (d @ (c[block] * expected)).sum(axis=0)
            c_second += (np.square(d, out=d) @ (c[block] * expected)).sum(axis=0)
        return first, second, c_second / c_first

    @cached_property
    def one_row(self) -> Array:
        """u. Misclassified rows come in clusters, so it is multiplied by the design effect."""
        first, second, u = self.sums
        if len(self.influence.targeted.sample.x) > 1:
            u = np.where(np.arange(len(u)) < self.n_coef, np.diag(second) / first, u)
        return u * self.influence.design_effect

    @cached_property
    def found(self) -> Array:
        """The part of the sandwich variance that comes from the validated rows' residuals."""
        targeted, total = self.influence.targeted, np.zeros(self._size)
        sample = targeted.sample
        scale = targeted.weights / np.sqrt(sample.counts[sample.validated])
        for block in blocks(len(scale), sample.n_classes * self._size):
            residuals = self.influence.residuals[:, block] * scale[block]
            terms = np.einsum("kjm,km->jm", self.effects(sample.validated[block]), residuals)
            total += np.einsum("jm,jm->j", terms, terms)
        return total * self.influence.design_effect

    @cached_property
    def unseen(self) -> Array:
        """The number of unseen rows for each estimate."""
        return unseen_rows(self.found / self.one_row**2)

    @property
    def one_added_row(self) -> Array:
        """u n / (n + 4), where n validated rows bear on the estimate."""
        return self.one_row / (1 + _ADDED_ROWS * self.one_row / self.sums[0])

    def with_unseen_rows(self) -> Array:
        """The pseudo-outcomes of `rows` with unseen rows put in, in proportion to |d|.

        All the coefficients are refitted at once, with the largest of their numbers of unseen rows.
        """
        targeted, n_coef = self.influence.targeted, self.n_coef
        unseen = self.unseen[:n_coef]
        count = (
            _AT_UPPER_LIMIT * unseen * unseen.max() / unseen.sum() * self.influence.design_effect
        )
        z, q = targeted.pseudo_outcomes[:, self.rows], targeted.fitted[:, self.rows]
        for block, d, _ in self._blocks():
            rates = count / self.sums[0][:n_coef] @ np.abs(d[:, :n_coef])
            rates *= (1 - targeted.sample.selection_prob[self.rows[block]]) / (
                1 + rates.sum(axis=0)
            )
            z[:, block] += rates - rates.sum(axis=0) * q[:, block]
        return z


def allowance(
    influence: Influence, effects: Values, n_coef: int = 0, refit: Refit | None = None
) -> Array:
    """The matrix to add to the sandwich, for estimates whose a_ik are given by `effects`.

    The first `n_coef` are a regression's coefficients, for which a subsample of the rows will do.
    Without any, an estimate may be a small subgroup's, so every row is read.
    """
    sample = influence.targeted.sample
    if sample.is_complete:
        return np.zeros((effects(slice(0, 1)).shape[1],) * 2)
    rows, factor = (
        sample.thinned() if n_coef else (np.arange(sample.n_rows), np.ones(sample.n_rows))
    )
    changes = _Changes(influence, effects, rows, factor, n_coef)
    variance = changes.unseen * changes.one_added_row**2
    if refit is not None and changes.unseen[:n_coef].any():
        fit = refit(rows, sample.weights[rows] * factor, changes.with_unseen_rows())
        if fit is not None:
            shift, after = fit[0], _Changes(influence, fit[1], rows, factor, n_coef)
            fall = np.maximum(changes.found[:n_coef] - after.found, 0.0)
            at_refit = changes.unseen[:n_coef] * after.one_added_row**2
            bias = np.minimum((shift / 1.96) ** 2, variance[:n_coef])
            variance[:n_coef] = (np.maximum(at_refit, bias) - fall).clip(0)
    scale = np.sqrt(variance / np.diag(changes.sums[1]))
    return changes.sums[1] * scale * scale[:, None]
