"""Ratios of class moments: means within each true class, and class shares within subgroups."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import linalg

from .._utils.linalg import Array, indicators
from ..inference.covariance.survey_design import standard_errors
from ..inference.intervals import normal_quantile, probability, wald
from ..inference.uncertainty import ClassMoments, ClassValues, Uncertainty
from .subgroups import BATCH_SIZE

_LEVEL_TOL = 1e-12  # a cumulative sum may miss a quantile's level by rounding


def within_classes(uncertainty: Uncertainty, values: ClassValues) -> tuple[Array, Array]:
    """The mean of per-row values in each true class, and their covariance.

    mean_k = E[value 1(k)] / w_k, so d mean_k = (dE[value 1(k)] − mean_k dw_k) / w_k.
    """

    def with_ones(index: Array) -> Array:
        part = values(index)
        return np.concatenate([np.ones((1, *part.shape[1:])), part])

    moments, cov = uncertainty.class_moments(with_ones)
    shares, means = moments[0], moments[1:] / moments[0]
    by_share = -means.reshape(-1, 1) * np.tile(np.eye(len(shares)), (len(means), 1))
    jacobian = np.hstack([by_share, np.eye(means.size)]) / np.tile(shares, len(means))[:, None]
    return means, jacobian @ cov @ jacobian.T


def subgroup_shares(class_moments: ClassMoments, groups: Array) -> tuple[Array, Array]:
    """Each class's share in each subgroup (codes from 0; −1 for none), and their covariance.

    share_gk = E[1(g) 1(k)] / Σ_j E[1(g) 1(j)].
    """
    moments, cov = class_moments(lambda rows: indicators(groups[rows], groups.max() + 1)[:, None])
    totals = moments.sum(axis=1)[:, None, None]
    jacobian = linalg.block_diag(*(np.eye(moments.shape[1]) - moments[..., None] / totals) / totals)
    shares = (moments / totals[:, 0]).clip(0, 1)
    return shares / shares.sum(axis=1, keepdims=True), jacobian @ cov @ jacobian.T


@dataclass(frozen=True)
class WithinClasses:
    """A variable's distribution in each true class: the rows' values, with the classes' masses."""

    uncertainty: Uncertainty
    values: Array
    weights: Array | None
    df: int | None

    def mean(self, alpha: float) -> Array:
        """The estimate, its standard error and its interval, each 1 × classes."""
        means = self._means(lambda index: self.values[None, None, index])
        return np.array(wald(*means, alpha, self.df))

    def _means(self, values: ClassValues) -> tuple[Array, Array]:
        means, cov = within_classes(self.uncertainty, values)
        return means, standard_errors(cov).reshape(means.shape)

    def _is_below(self, points: Array, index: Array) -> Array:
        return self.values[index] <= points[:, :, None]

    def _cdf_at(self, points: Array) -> tuple[Array, Array]:
        """The CDF and its standard error at points × classes (or 1), a few points at a time."""
        batches = np.array_split(points, -(-len(points) // BATCH_SIZE))
        parts = [self._means(partial(self._is_below, batch)) for batch in batches]
        return np.vstack([part[0] for part in parts]), np.vstack([part[1] for part in parts])

    def cdf(self, points: Array, alpha: float) -> Array:
        """The estimate, its standard error and its interval, each points × classes."""
        value, error = self._cdf_at(points[:, None])
        return np.array(probability(value.clip(0, 1), error, alpha, self.df))

    def quantile(self, levels: Array, alpha: float) -> Array:
        """As `cdf`, each levels × classes. The interval inverts the CDF's (Woodruff's method)."""
        order = np.argsort(self.values, kind="stable")
        weights = 1.0 if self.weights is None else self.weights
        masses = self.uncertainty.pseudo_outcomes() * weights
        cumulative = np.cumsum(masses[:, order], axis=1) / masses.sum(axis=1, keepdims=True)
        cumulative = np.maximum.accumulate(cumulative, axis=1)  # a mass can be negative

        def invert(at: Array) -> Array:
            pairs = zip(cumulative, at.T, strict=True)
            where = [np.searchsorted(curve, level - _LEVEL_TOL) for curve, level in pairs]
            return self.values[order[np.minimum(where, len(order) - 1)]].T

        levels = np.repeat(levels[:, None], len(masses), axis=1)
        value, z = invert(levels), normal_quantile(alpha, self.df)
        half = z * self._cdf_at(value)[1]
        lower, upper = invert(levels - half), invert(levels + half)
        return np.array([value, (upper - lower) / (2 * z), lower, upper])
