"""Averages over the rows within each true class, such as a covariate's distribution."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..core.arrays import Array
from ..core.sample import Block
from .estimates import Estimates, to_user_scale
from .fit import Fitted, standard_errors
from .intervals import normal_quantile, probability, wald


@dataclass(frozen=True)
class Averages:
    """Standard errors for averages over the training rows."""

    fitted: Fitted
    estimates: Estimates

    def joint(
        self, terms: Callable[[Block], Array], slopes: Array | None = None
    ) -> tuple[Array, Array]:
        """The averages of `terms`, and their covariance.

        A bootstrap covariance replaces the sandwich in the part that comes from the parameters.
        """
        fitted, size = self.fitted, len(self.fitted.theta)
        mean, cov = fitted.joint_covariance(terms, slopes)
        if self.estimates.cov_type == "bootstrap":
            sample = fitted.problem.sample
            jacobian = fitted.problem.moments(fitted.theta, terms).total(sample)[1] / sample.total
            jacobian = (jacobian if slopes is None else jacobian + slopes) @ fitted.scale.to_solver
            change = self.estimates.cov[:size, :size] - to_user_scale(fitted, cov[:size, :size])
            cov[size:, size:] += jacobian @ change @ jacobian.T
        return mean, cov[size:, size:]

    def within_classes(self, values: Callable[[Array], Array]) -> tuple[Array, Array]:
        """The mean of per-row values in each true class, and their covariance.

        `values` maps row positions to an array of quantities × classes (or 1) × rows.
        """
        size = self.fitted.layout.n_classes
        own = np.eye(size)[:, :, None]

        def terms(block: Block) -> Array:
            part = values(block.index)
            part = np.concatenate([np.ones((1, *part.shape[1:])), part])
            return (part[:, None] * own).reshape(-1, size, part.shape[2])

        sums, cov = self.joint(terms)
        shares, means = sums[:size], sums[size:].reshape(-1, size) / sums[:size]
        by_share = -means.reshape(-1, 1) * np.tile(np.eye(size), (len(means), 1))
        jacobian = np.hstack([by_share, np.eye(means.size)]) / np.tile(shares, len(means))[:, None]
        return means, jacobian @ cov @ jacobian.T


@dataclass(frozen=True)
class Distribution:
    """A covariate's distribution in each true class: the rows' values, with the EL's masses."""

    averages: Averages
    values: Array
    masses: Array  # classes × rows, each summing to 1

    def mean(self, alpha: float) -> Array:
        """The four columns, each 1 × classes."""
        return np.array(wald(*self._means(lambda index: self.values[None, None, index]), alpha))

    def _means(self, values: Callable[[Array], Array]) -> tuple[Array, Array]:
        means, cov = self.averages.within_classes(values)
        return means, standard_errors(cov).reshape(means.shape)

    def _is_below(self, points: Array, index: Array) -> Array:
        return self.values[index] <= points[:, :, None]

    def _below(self, points: Array) -> tuple[Array, Array]:
        """The CDF and its standard error at points × classes (or 1), a few points at a time."""
        parts = [
            self._means(partial(self._is_below, part))
            for part in np.array_split(points, -(-len(points) // 10))
        ]
        return np.vstack([part[0] for part in parts]), np.vstack([part[1] for part in parts])

    def cdf(self, points: Array, alpha: float) -> Array:
        """The four columns, each points × classes."""
        value, error = self._below(points[:, None])
        return np.array(probability(value.clip(0, 1), error, alpha))

    def _invert(self, levels: Array) -> Array:
        order = np.argsort(self.values, kind="stable")
        cumulative = np.cumsum(self.masses[:, order], axis=1)
        where = [np.searchsorted(c, q - 1e-12) for c, q in zip(cumulative, levels.T, strict=True)]
        return self.values[order[np.minimum(where, len(order) - 1)]].T

    def quantile(self, levels: Array, alpha: float) -> Array:
        """The four columns, each levels × classes; the interval inverts the CDF's (Woodruff)."""
        levels = np.repeat(levels[:, None], len(self.masses), axis=1)
        value, z = self._invert(levels), normal_quantile(alpha)
        half = z * self._below(value)[1]
        lower, upper = self._invert(levels - half), self._invert(levels + half)
        return np.array([value, (upper - lower) / (2 * z), lower, upper])
