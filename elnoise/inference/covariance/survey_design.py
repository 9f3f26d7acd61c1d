"""The sampling design: independent rows, or a survey's weights, clusters and strata.

All that depends on how the rows were drawn is asked of `Sampling`: the sandwich's meat, bootstrap
draws, cross-validation folds and degrees of freedom. Nothing else reads its clusters or strata.

References
----------
Rao and Wu (1988). Resampling inference with complex survey data. Journal of the American
Statistical Association 83, 231-241.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse

from ..._utils.linalg import Array

COV_TYPES = ("HC0", "HC1", "nonrobust", "cluster", "bootstrap")
FOLDS = 5
FEW_CLUSTERS = 30  # with fewer, the sandwich is biased down and normal intervals are too narrow
_JACKKNIFED_CLUSTERS = 50  # with more, the jackknife adds about a point of coverage or less
Parts = Iterable[tuple[Array, Array]]  # row positions, and their weighted values: anything × rows


@dataclass(frozen=True)
class Sampling:
    """A sampling design, and the covariance that was asked for. It is saved as it stands."""

    cov_type: str = "HC0"
    counts: Array | None = None  # frequency weights
    groups: Array | None = None  # each row's cluster, from 0
    survey: bool = False  # whether there are sampling weights
    strata: Array | None = None  # each cluster's stratum, also for clusters with no row in the fit
    design_df: int | None = None  # clusters less strata; None for rows drawn one by one
    t_df: int | None = None  # of the Student's t that tests and intervals use; None for the normal

    @classmethod
    def of(
        cls,
        cov_type: str,
        counts: Array | None,
        groups: Array | None,
        survey: bool,
        strata: Array | None = None,
    ) -> Self:
        """The design with its degrees of freedom. With strata it uses t, as R's survey does."""
        design = cls(cov_type, counts, groups, survey, strata)
        if groups is None:
            return design
        df = design._df_of(np.s_[:])
        return replace(design, design_df=df, t_df=None if strata is None else df)

    @property
    def clustered(self) -> bool:
        """Whether rows were drawn together, so that their scores are correlated."""
        return self.design_df is not None

    @property
    def independent(self) -> bool:
        """Whether the rows are a simple random sample, as the plain likelihood assumes."""
        return not self.clustered and not self.survey

    @property
    def features(self) -> tuple[str, ...]:
        """What sets the design apart from a simple random sample, in words."""
        applies = {
            "strata": self.strata is not None,
            "clusters": self.clustered,
            "sampling weights": self.survey,
        }
        return tuple(name for name in applies if applies[name])

    @property
    def n_groups(self) -> int:
        """The number of clusters."""
        if self.strata is not None:
            return len(self.strata)
        return 0 if self.groups is None else int(self.groups.max()) + 1

    def describe(self) -> dict[str, int]:
        """The counts that a summary gives."""
        facts = {} if self.groups is None else {"n_groups": self.n_groups}
        if self.strata is not None:
            facts["n_strata"] = int(self.strata.max()) + 1
        return facts

    def without_rows(self) -> Self:
        """The design, less all that it holds for each row."""
        return replace(self, counts=None, groups=None, strata=None)

    def of_rows(self, rows: Array) -> Self:
        """The design of a subset of the rows. The clusters that it misses still count."""
        counts, groups = (None if a is None else a[rows] for a in (self.counts, self.groups))
        return replace(self, counts=counts, groups=groups)

    def _df_of(self, rows: Array | slice) -> int:
        """The clusters that hold any of `rows`, less their strata, as ``degf`` in R's survey."""
        assert self.groups is not None
        clusters = np.unique(self.groups[rows])
        return len(clusters) - (1 if self.strata is None else len(np.unique(self.strata[clusters])))

    def domain(self, rows: Array) -> tuple[int | None, float]:
        """For an estimate from `rows` alone: t's degrees of freedom, and a factor for its variance.

        A domain in only some of the clusters always uses t. With no degree of freedom it has no
        variance estimate, and the factor is NaN.
        """
        if self.groups is None or self.design_df is None:
            return self.t_df, 1.0
        if (df := self._df_of(rows)) < 1:
            return 1, np.nan
        # Without strata only the domain's own clusters count in the factor m / (m − 1).
        factor = 1.0 if self.strata is not None else (1 + 1 / df) * (1 - 1 / self.n_groups)
        return (df if df < self.design_df else self.t_df), factor

    def validated_in(self, rows: Array) -> Self:
        """The design when `rows` are validated: with clusters, t on theirs less one at most."""
        if self.design_df is None:
            return self
        df = min(max(self.n_clusters_with(rows) - 1, 1), self.design_df)
        return replace(self, design_df=df, t_df=df)

    def sorted_by(self, key: Array) -> tuple[Array, Self]:
        """The rows in order of `key`, and their design with the clusters numbered in that order.

        Folds and bootstrap draws from it then depend on the rows' contents, not their positions.
        """
        if self.groups is None:
            return (order := np.argsort(key)), self.of_rows(order)
        strata = np.zeros(self.n_groups, dtype=int) if self.strata is None else self.strata
        clusters = np.lexsort((np.bincount(self.groups, key, self.n_groups), strata))
        groups = np.argsort(clusters)[self.groups]
        order = np.lexsort((key, groups))
        renumbered = None if self.strata is None else strata[clusters]
        return order, replace(self, groups=groups, strata=renumbered).of_rows(order)

    def n_clusters_with(self, rows: Array) -> int:
        """The number of clusters that hold any of `rows`; 0 if there are no clusters."""
        return 0 if self.groups is None else len(np.unique(self.groups[rows]))

    def few_clusters(self) -> list[Array]:
        """Each cluster's rows, if there are no strata and so few that their leverage matters."""
        if self.groups is None or self.strata is not None or self.n_groups > _JACKKNIFED_CLUSTERS:
            return []
        return [np.flatnonzero(self.groups == cluster) for cluster in range(self.n_groups)]

    def unit_totals(self, values: Array) -> Array:
        """For each row, the total of weighted `values` over the independent unit that it is in."""
        if self.groups is not None:
            return np.bincount(self.groups, values)[self.groups]
        return values if self.counts is None else values / self.counts

    def correction(self, n_obs: float, n_free: int) -> float:
        """statsmodels' small-sample factor. A stratified meat has survey's own, and needs none."""
        spare = max(n_obs - n_free, 1.0)
        if self.strata is not None:
            return 1.0
        if self.groups is not None:
            return self.n_groups / (self.n_groups - 1) * (n_obs - 1) / spare
        return n_obs / spare if self.cov_type == "HC1" else 1.0

    def meat(self, parts: Parts) -> Array:
        """The covariance of the sum of weighted per-row values, which are centred already.

        It is Σ t t' over the independent units' totals t. In a stratum of m clusters the totals
        are centred again, and the sum is multiplied by m / (m − 1).
        """
        if self.groups is None:
            meat = np.zeros(())
            for index, values in parts:
                if self.counts is not None:  # c equal rows give c squares, not one of c times
                    values = values / np.sqrt(self.counts[index])
                meat = meat + values @ values.T
            return meat
        totals = np.empty((0, 0))
        for index, values in parts:
            totals = totals if totals.size else np.zeros((self.n_groups, len(values)))
            present, own = np.unique(self.groups[index], return_inverse=True)
            totals[present] += _sums(own, values.T)
        if self.strata is not None:
            sizes = np.bincount(self.strata)[self.strata, None]
            totals -= _sums(self.strata, totals)[self.strata] / sizes
            totals *= np.sqrt(sizes / (sizes - 1))
        return totals.T @ totals

    def sandwich(self, bread: Array, scores: Parts) -> Array:
        """bread × meat × bread', the covariance of bread × Σ scores."""
        return bread @ self.meat(scores) @ bread.T

    def resample(self, n_rows: int, rng: np.random.Generator) -> Array:
        """How many times its own weight each row gets in a bootstrap draw.

        A stratum of m clusters draws m − 1, weighted by m / (m − 1), which makes the variance
        right for totals even where m is 2 (Rao and Wu's rescaling).
        """
        if self.groups is None and self.counts is not None:
            total = self.counts.sum()
            return rng.multinomial(int(total), self.counts / total) / self.counts
        if self.groups is None or self.strata is None:
            size = self.n_groups or n_rows
            drawn = np.bincount(rng.integers(size, size=size), minlength=size)
            return drawn if self.groups is None else drawn[self.groups]
        sizes = np.bincount(self.strata)
        picks = np.repeat(np.cumsum(sizes) - sizes, sizes - 1)
        picks += rng.integers(np.repeat(sizes, sizes - 1))
        drawn = np.bincount(np.argsort(self.strata, kind="stable")[picks], minlength=sizes.sum())
        return (drawn * (sizes / (sizes - 1))[self.strata])[self.groups]

    def folds(self, labels: Array, rng: np.random.Generator, count: int = FOLDS) -> Array:
        """Folds × rows: the share of each row held out.

        Clusters stay whole, repeats of a row are spread, and otherwise the labels are balanced.
        """
        if self.groups is not None:
            fold = (rng.permutation(self.groups.max() + 1) % count)[self.groups]
        elif self.counts is not None:
            drawn = rng.multinomial(self.counts.astype(int), np.full(count, 1 / count))
            return drawn.T / self.counts
        else:
            fold = np.empty(len(labels), dtype=int)
            fold[np.lexsort((rng.random(len(labels)), labels))] = np.arange(len(labels)) % count
        return np.arange(count)[:, None] == fold


def _sums(codes: Array, values: Array) -> Array:
    """The sums of the rows of `values` that share a code."""
    return sparse.csc_array((np.ones(len(codes)), codes, np.arange(len(codes) + 1))) @ values


def standard_errors(cov: Array, jacobian: Array | None = None) -> Array:
    """Standard errors from a covariance, or of functions with a dense or sparse Jacobian."""
    variance = np.diag(cov) if jacobian is None else (jacobian * (jacobian @ cov)).sum(axis=-1)
    return np.sqrt(np.maximum(variance, 0.0))


def validated_shares(labels: Array, is_validated: Array, counts: Array, n_values: int) -> Array:
    """For each row, the share that is validated among the rows with its label."""
    totals = np.bincount(labels, counts, n_values)
    validated = np.bincount(labels, counts * is_validated, n_values)
    return np.divide(validated, totals, out=np.ones(len(totals)), where=totals > 0)[labels]
