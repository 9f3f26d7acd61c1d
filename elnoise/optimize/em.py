"""The paper's EM algorithm (its Algorithm 1), for constant rates."""

from dataclasses import replace

import numpy as np
from scipy import special

from .._utils.linalg import UNDERFLOW, Array
from ..likelihood.loglike import Evaluation, Order, logit_curvature, row_states, unpack
from ..likelihood.penalties import Ridge
from .newton import Solution, maximise
from .polyhedron import Region
from .problem import START_MARGIN, Problem, with_terms

TOLERANCE = 1e-8  # the gain in one iteration at which to stop
MAXITER = 10_000
_M_STEP_TOLERANCE = 1e-9  # under EM's own, so that the M-step does not decide where it stops
_M_STEP_ITERATIONS = 25  # its logit is concave and starts warm, so a few suffice


def _weighted_logit(problem: Problem, posteriors: list[Array], start: Array) -> Array:
    """The M-step for the coefficients: maximise Σ ω log π, less the ridge."""
    n_equations = problem.sample.n_classes - 1
    ridges = tuple(term for term in problem.terms if isinstance(term, Ridge))

    def expected(coef: Array, _: Order) -> Evaluation:
        value, gradient, curvature = 0.0, np.zeros(len(coef)), []
        for block, posterior in zip(problem.sample.blocks, posteriors, strict=True):
            proba = block.proba(coef.reshape(n_equations, -1))
            value += block.weigh(special.xlogy(posterior, np.maximum(proba, UNDERFLOW))).sum()
            gradient += (block.weigh(posterior[1:] - proba[1:]) @ block.x.T).ravel()
            curvature.append(logit_curvature(block, proba))
        hessian = unpack(np.sum(curvature, axis=0), n_equations)
        return with_terms(Evaluation(value, gradient, hessian), ridges, coef)

    free = Region.everywhere(len(start))
    return maximise(expected, start, free, tol=_M_STEP_TOLERANCE, maxiter=_M_STEP_ITERATIONS).theta


def maximise_by_em(problem: Problem, start: Array, tol: float, maxiter: int) -> Solution:
    """Iterate until the objective gains less than `tol`.

    EM only approaches a rate of 0, and standard errors need to know which rates are there, so a
    run that meets its tolerance is finished by Newton. The history holds the EM steps alone.
    """
    theta, n_coef = problem.constraints.inside(start, START_MARGIN), problem.n_coef
    at = problem.objective(theta, Order.GRADIENT)
    history = [at.value]
    while len(history) <= maxiter and np.isfinite(at.value):
        states = row_states(theta, problem.noise, problem.sample.blocks)
        coef = _weighted_logit(problem, [state.posterior for _, state in states], theta[:n_coef])
        theta = np.append(coef, problem.update_rates(theta, at)[0][n_coef:])
        at = problem.objective(theta, Order.GRADIENT)
        history.append(at.value)
        if history[-1] - history[-2] < tol:
            return replace(problem.maximise(theta), history=tuple(history))
    solution = Solution(theta, problem.objective(theta), "maxiter", tuple(history))
    return problem.checked_for_separation(solution)
