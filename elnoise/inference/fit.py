"""A fit on the solver's scale, and covariances from the influence of its rows."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from ..core.arrays import Array
from ..core.likelihood import row_scores
from ..core.moments import Terms
from ..core.newton import Solution
from ..core.problem import FLAT, Problem
from ..core.sample import Block, Sample
from ..core.sparse_cells import SparseCells
from ..design.preparation import Scale
from ..design.spec import Layout

COV_TYPES = ("HC0", "HC1", "nonrobust", "cluster", "bootstrap")


@dataclass(frozen=True)
class Scheme:
    """How the rows were sampled, and which covariance was asked for."""

    cov_type: str = "HC0"
    counts: Array | None = None  # frequency weights
    groups: Array | None = None  # cluster codes from 0
    survey: bool = False

    @property
    def independent(self) -> bool:
        """Whether the rows are a simple random sample, as the plain likelihood assumes."""
        return self.groups is None and not self.survey

    def correction(self, n_obs: float, n_free: int) -> float:
        """statsmodels' small-sample factor."""
        spare = max(n_obs - n_free, 1.0)
        if self.groups is not None:
            n_groups = self.groups.max() + 1
            return n_groups / (n_groups - 1) * (n_obs - 1) / spare
        return n_obs / spare if self.cov_type == "HC1" else 1.0

    def outer(self, sample: Sample, values: Callable[[Block], Array]) -> Array:
        """The covariance of the weighted sum of per-row `values`, which are centred already."""
        total: Array | None = None
        for block in sample.blocks:
            part = block.weigh(values(block))
            if self.groups is not None:
                if total is None:
                    total = np.zeros((self.groups.max() + 1, len(part)))
                np.add.at(total, self.groups[block.index], part.T)
                continue
            if self.counts is not None:
                part = part / np.sqrt(self.counts[block.index])
            total = part @ part.T if total is None else total + part @ part.T
        assert total is not None
        return total if self.groups is None else total.T @ total


@dataclass(frozen=True)
class Curvature:
    """The information, inverted along the directions that no constraint or bound closes."""

    directions: Array  # open
    inverse: Array  # leaves the flat directions out
    flat: Array  # the directions with no information, as columns
    condition: float

    @classmethod
    def of(cls, information: Array, directions: Array, total: float) -> Curvature:
        """Decompose `information`, the sum over rows of weight `total`."""
        reduced = directions.T @ information @ directions
        # Scale down only: a rate near 0 can have huge information, but tiny information is flat.
        scale = 1 / np.sqrt(np.maximum(np.diag(reduced), total))
        values, vectors = np.linalg.eigh(reduced * scale * scale[:, None])
        vectors = directions @ (vectors * scale[:, None])
        flat = values < FLAT
        inverse = (vectors[:, ~flat] / values[~flat]) @ vectors[:, ~flat].T
        condition = np.inf if flat.any() else values.max(initial=0) / values.min(initial=np.inf)
        return cls(directions, inverse, vectors[:, flat], float(condition))

    @property
    def unknown(self) -> Array:
        """A huge variance along the flat directions, where a sandwich could come out tiny."""
        return self.flat @ self.flat.T / FLAT**2


@dataclass(frozen=True)
class Fitted:
    """A solved problem, with what inference needs to know about it."""

    layout: Layout
    problem: Problem
    solution: Solution
    scale: Scale
    scheme: Scheme
    cells: SparseCells | None = None  # of a noise formula

    @property
    def theta(self) -> Array:
        """The estimate on the solver's scale."""
        return self.solution.theta

    @cached_property
    def curvature(self) -> Curvature:
        """The observed information, with the rates on a bound held there."""
        region = self.problem.region
        face = region.face(region.tight(self.theta))
        return Curvature.of(-self.solution.at.hessian, face, self.problem.sample.total)

    def joint_covariance(self, terms: Terms, slopes: Array | None = None) -> tuple[Array, Array]:
        """The averages of `terms`, and the covariance of the solver's parameters and them.

        An average moves with the parameters and with the sampling of the covariates; both count.
        `slopes` adds to the averages' Jacobian, for terms that depend on the parameters.
        """
        sample, noise, size = self.problem.sample, self.problem.noise, len(self.theta)
        moments, total = self.problem.moments(self.theta, terms), sample.total
        mean, jacobian = (part / total for part in moments.total(sample))
        score = self.solution.at.gradient - self.problem.penalty(self.theta).gradient

        def centred(block: Block) -> Array:
            values = np.vstack([row_scores(self.theta, noise, block), moments.rows(block)])
            values -= np.append(score / total, mean)[:, None]
            return values

        spread = self.scheme.outer(sample, centred)
        lever = linalg.block_diag(self.curvature.inverse, np.eye(len(mean)) / total)
        cov = lever @ spread @ lever
        if self.scheme.cov_type == "nonrobust":
            cov = linalg.block_diag(self.curvature.inverse, cov[size:, size:])
        cov *= self.scheme.correction(total, self.problem.region.directions.shape[1])
        cov[:size, :size] += self.curvature.unknown
        chain = np.eye(len(cov))
        chain[size:, :size] = jacobian if slopes is None else jacobian + slopes
        return mean, chain @ cov @ chain.T


def standard_errors(cov: Array, jacobian: Array | None = None) -> Array:
    """Standard errors from a covariance, or of functions with the given Jacobian."""
    variance = np.diag(cov) if jacobian is None else ((jacobian @ cov) * jacobian).sum(axis=-1)
    return np.sqrt(np.maximum(variance, 0.0))
