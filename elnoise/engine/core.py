"""The engine: one covariance for everything that is estimated from pseudo-outcomes.

A pseudo-outcome z_ik has the expectation of 1(row i is of class k). An `Engine` is a source of
them, together with the sampling design. Every estimate made from them is `Linearised`: its error
is, to first order,

    Σ_i weight_i Σ_k a_ik z_ik,

where a is its influence function. Its covariance is the design's sandwich of the rows' terms, plus
the variance that the source adds to it.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from .._utils.linalg import Array, Seed, blocks, covariance_deficit
from .._utils.types import PerRow
from ..inference.accuracy import Measures
from ..inference.covariance.arguments import N_BOOT, read_sampling
from ..inference.covariance.bootstrap import Run, check_failures
from ..inference.covariance.survey_design import Sampling
from ..specification.auxiliary import Auxiliary
from .sample import Labelled, Sample

_ALONE = 1e-9  # of the largest eigenvalue of the other clusters' information; less is rounding
Values = Callable[[slice | Array], Array]  # rows -> classes (or 1) × quantities × rows
RowValues = Callable[[slice], Array]  # rows -> quantities × rows
# Rows, weights and pseudo-outcomes -> the coefficients' shift and their influence function; None
# if they have no finite estimate.
Refit = Callable[[Array, Array, Array], tuple[Array, Values] | None]


@dataclass(frozen=True)
class EngineOptions:
    """The arguments of ``fit_aipw`` and of a regression's ``fit``, and the caller's namespace."""

    validation_prob: PerRow | float | None
    auxiliary: Auxiliary | None
    cov_type: str
    cov_kwds: Mapping[str, Any] | None
    rng: Seed
    caller: Mapping[str, Any]

    def read(self, inputs: Labelled) -> tuple[Sampling, Run]:
        """The sampling design, and how to run a bootstrap."""
        sampling = read_sampling(inputs, self.cov_type, self.cov_kwds, is_mle=False)
        n_boot = (self.cov_kwds or {}).get("n_boot", N_BOOT)
        return sampling, Run.checked("n_boot", n_boot, 2, self.rng, None, None)


@dataclass(frozen=True)
class Linearised:
    """Estimates with their influence function a.

    `terms` gives a itself, unless there is a `jacobian`. Then the estimates are functions of each
    class's totals Σ weight f z_k, and `terms` gives f. For a multinomial logit that is far cheaper.
    """

    value: Array
    terms: Values
    jacobian: Array | None = None  # estimates × classes × the quantities in f
    rest: RowValues | None = None  # the part of a row's influence that does not pass through z
    n_coef: int = 0  # how many of the leading estimates are, or follow from, a regression's
    refit: Refit | None = None  # for those coefficients, if they are not linear in z
    # A cluster's rows -> (I − H)⁻¹ for its leverage H, from `deletion`, if those are all of them.
    deleted: Callable[[Array], Array] | None = None
    is_outlier: Array | None = None  # for each row, whether its response lies beyond the fences

    def influence(self, rows: slice | Array) -> Array:
        """a, as classes × estimates × rows."""
        terms = self.terms(rows)
        return terms if self.jacobian is None else self.jacobian.swapaxes(0, 1) @ terms

    def weighted(self, terms: Array, by_class: Array) -> Array:
        """Σ_k a_ik by_class_ik as estimates × rows, given those rows' `terms`."""
        if self.jacobian is None:
            return np.einsum("kjm,km->jm", terms, by_class)
        totals = (terms * by_class[:, None]).reshape(-1, by_class.shape[1])
        return self.jacobian.reshape(len(self.value), -1) @ totals


def deletion(whole: Array, remaining: Array, to_user: Array) -> Array:
    """(I − H)⁻¹ in the user's units, from the information with and without a cluster.

    It turns the cluster's influence into the change from deleting it. A coefficient that the
    cluster alone informs, such as its own dummy, is left as it is.
    """
    inverse = np.linalg.pinv(remaining, _ALONE, hermitian=True)
    return to_user @ (np.eye(len(whole)) + inverse @ (whole - remaining)) @ np.linalg.inv(to_user)


@dataclass(frozen=True)
class Engine:
    """A source of pseudo-outcomes. Its subclasses supply what is not implemented here."""

    sample: Sample
    n_params: int  # of the model, for the sandwich's small-sample factor

    @property
    def pseudo_outcomes(self) -> Array:
        """z, classes × rows. Each row's sum to 1, but they may lie outside [0, 1]."""
        raise NotImplementedError

    @property
    def posterior(self) -> Array:
        """Each class's probability, given what the source knows of a row; classes × rows."""
        raise NotImplementedError

    @property
    def is_exact(self) -> bool:
        """Whether every row's class is known, so that z is its indicator."""
        return False

    def row_influence(self, estimate: Linearised) -> RowValues:
        """Each row's influence through z, before it is weighted."""
        z = self.pseudo_outcomes
        return lambda rows: estimate.weighted(estimate.terms(rows), z[:, rows])

    def added_variance(self, estimate: Linearised) -> Array:
        """The part of the covariance that neither the sandwich nor a bootstrap sees."""
        raise NotImplementedError

    def resampled(self, seed: np.random.SeedSequence) -> tuple[Self, Array] | None:
        """The source in a bootstrap draw, and the positions of its rows; None if there is none."""
        raise NotImplementedError

    def accuracy(self, measures: Measures, answers: Array, groups: Array) -> tuple[Array, Array]:
        """Subgroups × measures, and their covariance. A row with a code of −1 is left out."""
        raise NotImplementedError

    def sandwich(self, estimate: Linearised) -> Array:
        """The design's covariance of the sum of the rows' influences.

        With few clusters that is too small for a cluster-level covariate, so a fit's own estimates
        get the one-step jackknife (CR3; Bell and McCaffrey 2002), unless every class is known.
        """
        through_z, rest = self.row_influence(estimate), estimate.rest
        influence = through_z if rest is None else lambda rows: through_z(rows) + rest(rows)
        width = len(estimate.value) * (self.sample.n_classes if estimate.jacobian is None else 1)
        clusters = [] if self.is_exact else self.sample.sampling.few_clusters()
        if estimate.deleted is None or not clusters:
            return self.sample.meat(influence, width, self.n_params)
        by_row = np.hstack([influence(rows) for rows in blocks(self.sample.n_rows, width)])
        totals = np.array([by_row[:, rows] @ self.sample.weights[rows] for rows in clusters])
        changes, kept = totals / (1 - 1 / len(clusters)), np.s_[: estimate.n_coef]
        for change, total, rows in zip(changes, totals, clusters, strict=True):
            change[kept] = estimate.deleted(rows) @ total[kept]
        return changes.T @ changes * (1 - 1 / len(clusters))

    def cov(self, estimate: Linearised) -> Array:
        """The covariance of the estimates."""
        cov = self.sandwich(estimate) + self.added_variance(estimate)
        return (cov + cov.T) / 2

    def _replicate(
        self, solve: Callable[[Self, Array], Array | None], seed: np.random.SeedSequence
    ) -> Array | None:
        draw = self.resampled(seed)
        return None if draw is None else solve(*draw)

    def bootstrap(
        self, estimate: Linearised, solve: Callable[[Self, Array], Array | None], run: Run
    ) -> tuple[Array, dict[str, int]]:
        """`cov` by the bootstrap, and the numbers of replicates that were drawn and lost.

        `solve` gives the estimates from a draw and the positions of its rows, or None.
        """
        kept = [draw for draw in run.each(partial(self._replicate, solve)) if draw is not None]
        n_failed, remedy = run.count - len(kept), "Use cov_type='HC0' or 'cluster'."
        check_failures(n_failed, run.count, "had too few validated rows, or no solution", remedy)
        cov = np.atleast_2d(np.cov(np.transpose(kept)))
        if not self.is_exact:
            # The draws hold the outcome model fixed and ignore leverage, so they can vary too
            # little: a slope's standard error by a tenth. The sandwich is their floor.
            extra = covariance_deficit(cov, self.sandwich(estimate))
            cov = cov + extra @ extra.T
        cov = cov + self.added_variance(estimate)
        return (cov + cov.T) / 2, {"n_boot": run.count, "n_failed": n_failed}

    def mean(
        self, values: Array, through: Linearised, reported: Array | None = None
    ) -> tuple[Array, Array]:
        """The means of `values` (classes or 1 × quantities × rows), and their covariance.

        `through` is the part of the means' error that comes from estimated coefficients. After a
        bootstrap or a jackknife, that part's `reported` covariance takes the place of its sandwich.
        """
        shares, total = self.sample.weights / self.sample.weights.sum(), self.sample.weights.sum()
        by_class = shares * (self.pseudo_outcomes if len(values) > 1 else np.ones((1, 1)))
        mean = np.einsum("kjm,km->j", values, by_class)

        def centred(rows: slice | Array) -> Array:
            return (values[..., rows] - mean[:, None]) / total

        if through.jacobian is None:
            estimate = replace(through, terms=lambda rows: through.terms(rows) + centred(rows))
        else:  # a multinomial logit, whose values do not depend on the class
            rest = through.rest or (lambda rows: np.zeros(1))
            estimate = replace(through, rest=lambda rows: rest(rows) + centred(rows)[0])
        cov = self.cov(estimate)
        return mean, cov if reported is None else cov - self.cov(through) + reported

    def class_moments(self, values: Callable[[Array], Array]) -> tuple[Array, Array]:
        """The means of value × z_k as quantities × classes, and their covariance, flattened.

        `values` gives quantities × classes (or 1) × rows for row positions.
        """
        sample, z, positions = self.sample, self.pseudo_outcomes, np.arange(self.sample.n_rows)

        def terms(rows: slice | Array) -> Array:
            return np.asarray(values(positions[rows]), dtype=float).swapaxes(0, 1)

        mean, total = np.zeros((terms(slice(0, 1)).shape[1], len(z))), sample.weights.sum()
        for rows in blocks(sample.n_rows, mean.size):
            mean += (terms(rows) @ (z[:, rows] * sample.weights[rows])[..., None])[..., 0].T / total
        jacobian = np.eye(mean.size).reshape(-1, *mean.shape).swapaxes(1, 2) / total
        centring = -mean.reshape(-1, 1) / total
        return mean, self.cov(Linearised(mean.ravel(), terms, jacobian, lambda rows: centring))
