"""The penalised objective of one fit, and a climb to its nearest maximum."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from . import likelihood
from .arrays import Array
from .likelihood import Evaluation, split, value_only
from .moments import Moments, Terms
from .newton import MAXITER, TOLERANCE, Solution, maximise
from .noise import ConstantNoise, Noise, uniform_matrix
from .region import Linear, Region, build_region
from .sample import Sample

# Information per row, on the solver's scale, below which a direction counts as flat.
FLAT = 1e-9
# A log odds beyond which a probability is 0 or 1 for the purposes of the data.
_SATURATED = 15.0


def natural_region(n_coef: int, noise: Noise) -> Region:
    """The parameters that make T a matrix of probabilities."""
    size = n_coef + noise.size
    if not isinstance(noise, ConstantNoise):
        return Region.everywhere(size)
    cells = np.hstack([np.zeros((noise.n_classes**2, n_coef)), noise.lift.reshape(-1, noise.size)])
    guess = np.append(np.zeros(n_coef), noise.from_matrix(uniform_matrix(noise.n_classes, 0.2)))
    return build_region(Linear.empty(size), Linear(cells, -np.eye(noise.n_classes).ravel()), guess)


def rate_objective(
    noise: ConstantNoise, counts: Array, params: Array, derivatives: bool
) -> Evaluation:
    """Σ counts log T: the diagonal penalty, and the M-step's objective for T."""
    matrix = noise.rates(params)[:, :, 0]
    value = float(special.xlogy(counts, matrix).sum())
    if not derivatives or not np.isfinite(value):
        return value_only(value)
    used = counts > 0
    forms = noise.lift[used] / matrix[used][:, None]
    return Evaluation(value, counts[used] @ forms, -(forms.T * counts[used]) @ forms)


@dataclass(frozen=True)
class Problem:
    """Rows, a noise model, constraints and penalties."""

    sample: Sample
    noise: Noise
    region: Region
    ridge: Array  # the form that sums one equation's squared standardised slopes
    l2: float = 0.0
    diag_penalty: Array | None = None
    noise_ridge: Array | None = None  # a precision for each noise parameter

    @property
    def n_coef(self) -> int:
        """The number of coefficients."""
        return (self.sample.n_classes - 1) * self.sample.n_columns

    @property
    def penalised(self) -> bool:
        """Whether the user's penalties pull the estimates away from the likelihood's maximum."""
        return self.l2 > 0 or self.diag_penalty is not None

    @cached_property
    def quadratic(self) -> Array:
        """The matrix of the ridge penalties, on all parameters."""
        n_classes, cut = self.sample.n_classes, self.n_coef
        form = np.zeros((cut + self.noise.size,) * 2)
        form[:cut, :cut] = np.kron(np.eye(n_classes - 1) - 1 / n_classes, self.l2 * self.ridge)
        if self.noise_ridge is not None:
            form[cut:, cut:] = np.diag(self.noise_ridge)
        return form

    def moments(self, theta: Array, terms: Terms) -> Moments:
        """`terms` at `theta`."""
        return Moments(theta, self.noise, terms)

    def penalty(self, theta: Array) -> Evaluation:
        """What the penalties add to the log-likelihood, with derivatives."""
        gradient, hessian = -self.quadratic @ theta, -self.quadratic
        value, cut = float(gradient @ theta / 2), self.n_coef
        if self.diag_penalty is not None and isinstance(self.noise, ConstantNoise):
            prior = rate_objective(self.noise, np.diag(self.diag_penalty), theta[cut:], True)
            value += prior.value
            if np.isfinite(value):
                gradient[cut:] += prior.gradient
                hessian[cut:, cut:] += prior.hessian
        return Evaluation(value, gradient, hessian)

    def objective(self, theta: Array, derivatives: bool = True) -> Evaluation:
        """The penalised log-likelihood."""
        at = likelihood.evaluate(theta, self.noise, self.sample, derivatives)
        if not (self.penalised or self.noise_ridge is not None):
            return at
        extra = self.penalty(theta)
        if not derivatives or not np.isfinite(at.value + extra.value):
            return value_only(at.value + extra.value, at.llf)
        gradient, hessian = at.gradient + extra.gradient, at.hessian + extra.hessian
        return Evaluation(at.value + extra.value, gradient, hessian, at.llf, at.counts)

    @cached_property
    def _rate_region(self) -> Region:
        """The constraints as they bear on the rates alone."""
        cut, region = self.n_coef, self.region
        parts = (part[part.matrix[:, cut:].any(axis=1)] for part in (region.equal, region.above))
        equal, above = (Linear(part.matrix[:, cut:], part.rhs) for part in parts)
        return Region(equal, above, region.interior[cut:])

    def update_rates(self, theta: Array, at: Evaluation) -> tuple[Array, float]:
        """The EM update of constant rates, and a lower bound on what it gains."""
        noise, cut = self.noise, self.n_coef
        if not isinstance(noise, ConstantNoise) or at.counts is None:
            return theta, 0.0
        counts = at.counts if self.diag_penalty is None else at.counts + np.diag(self.diag_penalty)
        counts = np.where(counts > 1e-100, counts, 0.0)
        if not counts.any(axis=0).all() or not self.region.directions[cut:].any():
            return theta, 0.0

        def expected(params: Array, derivatives: bool) -> Evaluation:
            return rate_objective(noise, counts, params, derivatives)

        params = noise.from_matrix(counts / counts.sum(axis=0))
        if not self._rate_region.contains(params):
            params = maximise(expected, theta[cut:], self._rate_region, maxiter=30).theta
        point = np.append(theta[:cut], params)
        if not self.region.contains(point):  # a hypothesis ties rates to coefficients
            return theta, 0.0
        return point, expected(params, False).value - expected(theta[cut:], False).value

    def climb(
        self,
        start: Array,
        *,
        tol: float = TOLERANCE,
        maxiter: int = MAXITER,
    ) -> Solution:
        """Safeguarded Newton from `start`, which need not be allowed."""
        point = start if self.region.contains(start) else self.region.inside(start, 1e-3)
        at = self.objective(point, True)
        for shrink in (1.0, 0.3, 0.0):
            if np.isfinite(at.value):
                break
            point = np.append(shrink * start[: self.n_coef], start[self.n_coef :])
            point = self.region.inside(point, 0.05)
            at = self.objective(point, True)
        found = maximise(
            self.objective,
            point,
            self.region,
            tol=tol,
            maxiter=maxiter,
            fallback=self.update_rates,
            at=at,
        )
        return self.judged(found)

    def judged(self, found: Solution) -> Solution:
        """`found`, marked as a runaway if saturated probabilities leave the slopes no curvature."""
        if not np.isfinite(found.at.value):
            return found
        basis = self.region.directions
        basis = basis[:, ~basis[self.n_coef :].any(axis=0)]
        curvature = np.abs(np.linalg.eigvalsh(basis.T @ found.at.hessian @ basis))
        if curvature.min(initial=np.inf) > FLAT * self.sample.total:
            return found
        coef, _ = split(found.theta, self.noise)
        reach = max(np.abs(coef @ block.x).max() for block in self.sample.blocks)
        return replace(found, status="runaway") if reach > _SATURATED else found
