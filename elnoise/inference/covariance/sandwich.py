"""The sandwich (Huber-White) covariance, and the delta method for any function of a fit."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy import linalg

from ..._utils.limits import MAX_DENSE_PARAMETERS
from ..._utils.linalg import Array, null_space
from ...likelihood.loglike import Order, row_scores
from ...likelihood.row_blocks import Block, Sample
from ...optimize.constraints import check_dense
from ...optimize.newton import Solution
from ...optimize.problem import Problem
from ...optimize.separation import FLAT
from ...optimize.shrinkage import Shrinkage
from ...optimize.sparse_cells import SparseCells
from ...specification.scale import Scale
from ...specification.spec import Layout
from .conjugate_gradient import USUAL_STEPS, Solver
from .misspecification import score_shifts
from .survey_design import Sampling

RowValues = Callable[[Block], Array]  # anything × the block's rows

# Operations that a summary may spend on the information without being asked: a second or two.
MAX_UNASKED_OPERATIONS = 4e10
# A flat direction's entries under this share of its largest are rounding, not a part of it.
_NOT_FLAT = 1e-3
_MAX_ITERATIVE = 20  # functions of a model too large to invert; each costs about a fit


def weighted_parts(sample: Sample, values: RowValues) -> Iterator[tuple[Array, Array]]:
    """Each block's row positions and weighted `values`, from which a design makes the meat."""
    return ((block.index, block.weigh(values(block))) for block in sample.blocks)


def centred(parts: list[tuple[Array, Array]], sample: Sample) -> list[tuple[Array, Array]]:
    """`weighted_parts` of the values less their weighted mean."""
    mean, weights = sum(part.sum(axis=1) for _, part in parts) / sample.total, sample.row_weights
    return [(index, part - np.outer(mean, weights[index])) for index, part in parts]


@dataclass(frozen=True)
class Curvature:
    """The information, inverted in the null space of the equalities and active bounds."""

    directions: Array  # a basis of that null space
    inverse: Array  # leaves the flat directions out
    flat: Array  # the directions with no information, as columns
    condition: float

    @classmethod
    def of(cls, information: Array, directions: Array, total: float) -> Self:
        """Decompose `information`, the sum over rows of weight `total`."""
        reduced = directions.T @ information @ directions
        # Scale down only: a rate near 0 can have huge information, but tiny information is flat.
        scale = 1 / np.sqrt(np.maximum(np.diag(reduced), total))
        values, vectors = np.linalg.eigh(reduced * scale * scale[:, None])
        vectors = directions @ (vectors * scale[:, None])
        is_flat = values < FLAT
        inverse = (vectors[:, ~is_flat] / values[~is_flat]) @ vectors[:, ~is_flat].T
        condition = np.inf if is_flat.any() else values.max(initial=0) / values.min(initial=np.inf)
        flat = vectors[:, is_flat]
        flat[np.abs(flat) < _NOT_FLAT * np.abs(flat).max(axis=0, initial=0)] = 0.0
        return cls(directions, inverse, flat, float(condition))

    @property
    def flat_variance(self) -> Array:
        """A huge variance along the flat directions, where a sandwich could come out tiny."""
        return self.flat @ self.flat.T / FLAT**2

    @property
    def cov(self) -> Array:
        """The model-based covariance, with `flat_variance` added."""
        return self.inverse + self.flat_variance


@dataclass(frozen=True)
class Fit:
    """A solved problem, with what inference needs to know about it."""

    layout: Layout
    problem: Problem
    solution: Solution
    scale: Scale
    sampling: Sampling
    cells: SparseCells | None = None  # of a noise formula
    shrinkage: Shrinkage | None = None

    @property
    def theta(self) -> Array:
        """The estimate on the solver's scale."""
        return self.solution.theta

    @property
    def is_cheap(self) -> bool:
        """Whether the whole information is quick to get, beside the fit itself."""
        has_hessian = self.solution.at.hessian.size > 0
        return has_hessian or self.problem.hessian_cost < MAX_UNASKED_OPERATIONS

    @cached_property
    def information(self) -> Array:
        """The negative Hessian of the objective."""
        if self.solution.at.hessian.size:
            return -self.solution.at.hessian
        check_dense(self.problem.size)
        return -self.problem.objective(self.theta).hessian

    @cached_property
    def empty_classes(self) -> Array:
        """The classes whose share is on its bound of 0."""
        return self.problem.empty_classes(self.theta)

    @cached_property
    def curvature(self) -> Curvature:
        """The information, with the rates and shares on a bound held there."""
        region = self.problem.region
        face = region.face(region.tight(self.theta))
        if self.empty_classes.any():
            logits = np.eye(self.layout.n_classes, self.problem.size, -1)
            odds = logits[self.empty_classes] - logits[self.empty_classes.argmin()]
            face = face @ null_space(odds @ face)
        return Curvature.of(self.information, face, self.problem.sample.total)

    @cached_property
    def mean_score(self) -> Array:
        """The rows' mean score, which penalties, outside data and bounds keep from being 0."""
        others = self.problem.beside_rows(self.theta, Order.GRADIENT).gradient
        return (self.solution.at.gradient - others) / self.problem.sample.total

    def score_meats(self, directions: Array) -> tuple[Array, Array]:
        """The summed scores' covariance along `directions`: in a simple sample, and by design."""
        sample, noise = self.problem.sample, self.problem.noise
        scores = weighted_parts(sample, lambda b: row_scores(self.theta, noise, b, directions))
        parts = centred(list(scores), sample)
        return Sampling(counts=sample.row_weights).meat(parts), self.sampling.meat(parts)

    @cached_property
    def biases(self) -> Array:
        """With a learner, rows whose squares add to the covariance of `theta`; otherwise none."""
        if self.problem.learned is None:
            return np.zeros((0, self.problem.size))
        inverse = self.curvature.inverse
        return score_shifts(self.problem, self.theta, self.information, inverse) @ inverse

    @cached_property
    def solver(self) -> Solver:
        """Products with the inverse information, for a model with bound constraints only."""
        return Solver(self.problem, self.theta)

    def uses_conjugate_gradients(self, n_functions: int) -> bool:
        """Whether to get so many standard errors by conjugate gradients, without inverting H."""
        problem = self.problem
        if self.is_cheap or problem.constraints.large_box is None or "curvature" in vars(self):
            return False
        if problem.size > MAX_DENSE_PARAMETERS:
            return n_functions <= max(_MAX_ITERATIVE, self.layout.n_classes)
        return n_functions * USUAL_STEPS * problem.gradient_cost < problem.hessian_cost

    def bread(self, jacobian: Array) -> Array:
        """J H⁻¹, which maps a row's score to its influence on each function."""
        if self.uses_conjugate_gradients(len(jacobian)):
            return self.solver.bread(jacobian)
        return jacobian @ self.curvature.inverse

    def _flat_variance(self, jacobian: Array) -> Array:
        """A huge variance for the functions that change along a flat direction."""
        if self.uses_conjugate_gradients(len(jacobian)):
            moved = np.diag(self.solver.undetermined(jacobian) * np.linalg.norm(jacobian, axis=1))
        else:
            moved = jacobian @ self.curvature.flat
        return moved @ moved.T / FLAT**2

    def sandwich(self, jacobian: Array, values: RowValues | None = None) -> Array:
        """The covariance of functions of the parameters, holding those on a bound there.

        With the information H, a row's influence on a function with Jacobian J is J H⁻¹ s, for
        its score s. If the function is a mean of `values` (which are centred, and belong to the
        last rows of J), the sampling of the covariates adds value / n. The covariance is the
        sampling design's meat of these influences, plus that of any outside data.
        """
        problem, sample, theta = self.problem, self.problem.sample, self.theta
        bread = self.bread(jacobian)
        n_means = 0 if values is None else len(values(sample.blocks[0]))
        of_means = np.eye(len(jacobian))[:, len(jacobian) - n_means :] / sample.total

        def means(block: Block) -> Array:
            return np.empty((0, len(block.index))) if values is None else values(block)

        def influence(block: Block) -> Array:
            moved = row_scores(theta, problem.noise, block, bread)
            return moved - (bread @ self.mean_score)[:, None] + of_means @ means(block)

        def scores(block: Block) -> Array:
            stacked = np.vstack([row_scores(theta, problem.noise, block), means(block)])
            stacked[: len(theta)] -= self.mean_score[:, None]
            return stacked

        outside = [term.meat(theta, bread) for term in problem.outside_data]
        if self.sampling.cov_type == "nonrobust":
            cov, outside = bread @ jacobian.T, []
            cov = cov + self.sampling.sandwich(of_means, weighted_parts(sample, means))
        elif 2 * len(jacobian) < len(theta):  # a few functions: never form the scores
            cov = self.sampling.meat(weighted_parts(sample, influence))
        else:
            joint_bread = np.hstack([bread, of_means])
            cov = self.sampling.sandwich(joint_bread, weighted_parts(sample, scores))
        cov = cov * self.sampling.correction(sample.total, problem.constraints.n_free)
        bias = jacobian @ self.biases.T
        return cov + sum(outside) + bias @ bias.T + self._flat_variance(jacobian)

    def joint_sandwich(self, terms: Array) -> tuple[Array, Array]:
        """The averages of `terms`, and the covariance of the solver's parameters and them."""
        check_dense(self.problem.size)
        sample, moments = self.problem.sample, self.problem.moments(self.theta, terms)
        mean, jacobian = (part / sample.total for part in moments.total(sample))
        both = np.vstack([np.eye(self.problem.size), jacobian])
        return mean, self.sandwich(both, lambda block: moments.rows(block) - mean[:, None])

    def in_user_units(self, cov: Array) -> Array:
        """A joint covariance, with its parameters in the user's units."""
        size = self.problem.size
        across = self.scale(cov[size:, :size])
        cov = linalg.block_diag(self.scale.covariance(cov[:size, :size]), cov[size:, size:])
        cov[size:, :size], cov[:size, size:] = across, across.T
        return (cov + cov.T) / 2
