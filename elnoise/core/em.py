"""The paper's EM algorithm (its Algorithm 1), for constant rates."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import special

from .arrays import Array, class_probabilities
from .likelihood import Evaluation, logit_curvature, row_state, unpack
from .newton import Solution, maximise
from .problem import Problem
from .region import Region

TOLERANCE = 1e-8
MAXITER = 10_000


def _weighted_logit(problem: Problem, posteriors: list[Array], start: Array) -> Array:
    """The M-step for the coefficients: a logit with the E-step weights as its responses."""
    n_equations, cut = problem.sample.n_classes - 1, problem.n_coef
    ridge = problem.quadratic[:cut, :cut]

    def expected(coef: Array, _: bool) -> Evaluation:
        value, gradient, curvature = -coef @ ridge @ coef / 2, -ridge @ coef, []
        for block, posterior in zip(problem.sample.blocks, posteriors, strict=True):
            proba = class_probabilities(coef.reshape(n_equations, -1), block.x)
            value += block.weigh(special.xlogy(posterior, np.maximum(proba, 1e-300))).sum()
            gradient += (block.weigh(posterior[1:] - proba[1:]) @ block.x.T).ravel()
            curvature.append(logit_curvature(block, proba))
        return Evaluation(value, gradient, unpack(np.sum(curvature, axis=0), n_equations) - ridge)

    return maximise(expected, start, Region.everywhere(cut), tol=1e-9, maxiter=25).theta


def climb_by_em(problem: Problem, start: Array, tol: float, maxiter: int) -> Solution:
    """Iterate until the objective gains less than `tol`.

    EM only approaches a rate of 0, and standard errors need to know which rates are there, so a
    run that meets its tolerance is finished by Newton. The history holds the EM steps alone.
    """
    theta, cut = problem.region.inside(start, 1e-3), problem.n_coef
    at = problem.objective(theta)
    history = [at.value]
    while len(history) <= maxiter and np.isfinite(at.value):
        posteriors = [row_state(theta, problem.noise, b).posterior for b in problem.sample.blocks]
        rates = problem.update_rates(theta, at)[0][cut:]
        theta = np.append(_weighted_logit(problem, posteriors, theta[:cut]), rates)
        at = problem.objective(theta)
        history.append(at.value)
        if history[-1] - history[-2] < tol:
            return replace(problem.climb(theta), history=tuple(history))
    return problem.judged(Solution(theta, at, "maxiter", tuple(history)))
