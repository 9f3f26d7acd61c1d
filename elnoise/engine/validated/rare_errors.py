"""The small-sample variance correction for misclassified rows that validation did not find.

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
5. Rows with an outlying response would make u far too large, so they have c = 0. Their part of the
   variance is instead at least Σ p r d², where r is the classes' shares under the row's label.

Each estimate has its own number of unseen rows, so these steps give only the diagonal of a
covariance matrix. The correlations are taken from Σ p d d'.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._utils.linalg import TINY, UNDERFLOW, Array, blocks
from ..core import Linearised
from .influence import Influence

_MAX_UNSEEN = 2.0  # with none found the interval reaches 1.96 √2 rows, near the rule of three
_ENOUGH_FOUND = 5.0  # the usual count from which a Wald interval needs no correction
_AT_UPPER_LIMIT = 1.96 / np.sqrt(_MAX_UNSEEN)  # turns the unseen rows into their 95% upper limit
_ADDED_ROWS = 4.0  # join the validated rows and share their weight, as in Agresti and Coull's n + 4


def unseen_rows(n_found: Array) -> Array:
    """How many misclassified rows are added to those found."""
    return _MAX_UNSEEN * np.maximum(1 - n_found / _ENOUGH_FOUND, 0.0)


@dataclass(frozen=True)
class _Changes:
    """The changes d of some estimates, on a subsample `rows` with the weights `factor`."""

    influence: Influence
    estimate: Linearised
    rows: Array
    factor: Array

    def _blocks(self) -> Iterator[tuple[slice, Array, Array]]:
        """Positions among `rows`, d as classes × estimates × rows, and p times the rows' counts."""
        sample, q = self.influence.targeted.sample, self.influence.targeted.fitted
        for block in blocks(len(self.rows), sample.n_classes * len(self.estimate.value)):
            rows = self.rows[block]
            a, p = self.estimate.influence(rows), sample.selection_prob[rows]
            a -= np.einsum("kjm,km->jm", a, q[:, rows])
            a *= sample.weights[rows] / sample.counts[rows] * (1 / p - 1)
            yield block, a, p * sample.counts[rows] * self.factor[block]

    @cached_property
    def sums(self) -> tuple[Array, Array, Array]:
        """Σ p |d|, Σ p d d', and u. Errors come in clusters, so u has the design effect in it."""
        sample, estimate = self.influence.targeted.sample, self.estimate
        size, rows = len(estimate.value), self.rows
        weight = (sample.weights / sample.counts * (1 / sample.selection_prob - 1))[rows]
        is_kish = (np.arange(size)[:, None] < estimate.n_coef) & (len(sample.x) > 1)
        is_usual = np.ones(len(rows)) if estimate.is_outlier is None else ~estimate.is_outlier[rows]
        (first, c_first), c_second = np.full((2, size), TINY), np.full(size, TINY**2)
        second = TINY**2 * np.eye(size)
        for block, d, expected in self._blocks():
            c = np.where(is_kish, 1.0, weight[block]) * (is_usual[block] * expected)
            second += sum(part @ part.T for part in d * np.sqrt(expected))
            total = np.abs(d, out=d).sum(axis=0)
            first += total @ expected
            c_first += np.einsum("jm,jm->j", total, c)
            c_second += np.einsum("jm,jm->j", np.square(d, out=d).sum(axis=0), c)
        return first, second, c_second / c_first * self.influence.design_effect

    @cached_property
    def found(self) -> Array:
        """The part of the sandwich variance that comes from the validated rows among `rows`."""
        influence, total = self.influence, np.zeros(len(self.estimate.value))
        sample, places = influence.targeted.sample, influence.place[self.rows]
        scale = influence.targeted.weights / np.sqrt(sample.counts[sample.validated])
        places = places[places >= 0]
        for own in (places[block] for block in blocks(len(places), sample.n_classes * len(total))):
            terms = self.estimate.terms(sample.validated[own])
            by_row = self.estimate.weighted(terms, influence.residuals[:, own] * scale[own])
            total += (by_row**2).sum(axis=1)
        return total * influence.design_effect

    @cached_property
    def unseen(self) -> Array:
        """The number of unseen rows for each estimate."""
        return unseen_rows(self.found / self.sums[2] ** 2)

    @property
    def one_added_row(self) -> Array:
        """The change from one added row: u n / (n + 4), where n validated rows bear on it."""
        return self.sums[2] / (1 + _ADDED_ROWS * self.sums[2] / self.sums[0])

    def below_floor(self) -> Array:
        """How far `found` is below its expectation, if the label alone tells these rows' classes.

        It is multiplied by the likelihood ratio of that hypothesis to the outcome model, at most 1,
        so that it fades where validated rows show that the outliers do belong to one class.
        """
        sample, q = self.influence.targeted.sample, self.influence.targeted.fitted
        shares = np.array([np.bincount(sample.labels, own * sample.weights) for own in q])
        shares = shares / (shares.sum(axis=0) + TINY)
        expected = sum(
            np.einsum("kjm,km->j", d**2, shares[:, sample.labels[self.rows[block]]] * p)
            for block, d, p in self._blocks()
        )
        seen = self.rows[sample.known[self.rows] >= 0]
        alone = shares[sample.known[seen], sample.labels[seen]]
        modelled = q[sample.known[seen], seen]
        log_ratio = sample.counts[seen] @ np.log((alone + UNDERFLOW) / (modelled + UNDERFLOW))
        return np.maximum(expected - self.found, 0.0) * np.exp(np.minimum(log_ratio, 0.0))

    def with_unseen_rows(self) -> Array:
        """The pseudo-outcomes of `rows` with unseen rows put in, in proportion to |d|.

        All the coefficients are refitted at once, with the largest of their numbers of unseen rows.
        """
        targeted, n_coef = self.influence.targeted, self.estimate.n_coef
        unseen, effect = self.unseen[:n_coef], self.influence.design_effect
        count = _AT_UPPER_LIMIT * unseen * unseen.max() / unseen.sum() * effect
        z, q = targeted.pseudo_outcomes[:, self.rows], targeted.fitted[:, self.rows]
        for block, d, _ in self._blocks():
            rates = count / self.sums[0][:n_coef] @ np.abs(d[:, :n_coef])
            unvalidated = 1 - targeted.sample.selection_prob[self.rows[block]]
            rates *= unvalidated / (1 + rates.sum(axis=0))
            z[:, block] += rates - rates.sum(axis=0) * q[:, block]
        return z


def unseen_error_variance(influence: Influence, estimate: Linearised) -> Array:
    """The matrix to add to the sandwich.

    For a regression's coefficients a subsample of the rows will do. Any other estimate may be a
    small subgroup's, so every row is read.
    """
    sample, n_coef = influence.targeted.sample, estimate.n_coef
    if sample.is_complete:
        return np.zeros((len(estimate.value),) * 2)
    every_row = np.arange(sample.n_rows), np.ones(sample.n_rows)
    rows, factor = sample.subsample() if n_coef else every_row
    changes = _Changes(influence, estimate, rows, factor)
    variance = changes.unseen * changes.one_added_row**2
    if estimate.refit is not None and changes.unseen[:n_coef].any():
        fit = estimate.refit(rows, sample.weights[rows] * factor, changes.with_unseen_rows())
        if fit is not None:
            shift, terms = fit
            refitted = replace(estimate, value=shift, terms=terms, jacobian=None)
            after = replace(changes, estimate=refitted)
            fall = np.maximum(changes.found[:n_coef] - after.found, 0.0)
            at_refit = changes.unseen[:n_coef] * after.one_added_row**2
            bias = np.minimum((shift / 1.96) ** 2, variance[:n_coef])
            variance[:n_coef] = (np.maximum(at_refit, bias) - fall).clip(0)
    if estimate.is_outlier is not None and len(far := np.flatnonzero(estimate.is_outlier)):
        variance += _Changes(influence, estimate, far, np.ones(len(far))).below_floor()
    scale = np.sqrt(variance / np.diag(changes.sums[1]))
    return changes.sums[1] * scale * scale[:, None]
