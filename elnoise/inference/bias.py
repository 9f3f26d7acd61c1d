"""The second-order (order 1/n) bias of the estimates, which overstates slopes.

It also makes a classifier's estimated errors too low. For an M-estimator that solves Σ s_i(θ) = 0,
with information H and sandwich covariance V,

    bias = H⁻¹ [ Σ_i (∂s_i/∂θ) H⁻¹ s_i + ½ Σ_jk V_jk ∂²(Σ s_i)/∂θ_j∂θ_k ]

where i runs over the independent units, rows or clusters. This is the Cox-Snell bias with sums over
the sample in place of expectations; the manual of R's mle.tools (``coxsnell.bc``) has the version
with expectations. Both sums are taken along the columns of a square root, of H⁻¹ and of V, by
central differences of the gradient.
"""

from dataclasses import replace

import numpy as np

from .._utils.linalg import Array
from ..likelihood.loglike import Order, evaluate, row_scores
from ..likelihood.row_blocks import Sample
from .covariance.sandwich import Fit

_STEP = 0.01  # in standard errors: small beside the curvature, large beside rounding
_MAX_PRODUCTS = 1e9  # with more rows the bias is negligible, and with more parameters too costly
_NO_VARIANCE = 1e-12  # an eigenvalue under this share of the largest is rounding


def _root(cov: Array) -> Array:
    """Rows r whose products r'r sum to `cov`."""
    values, vectors = np.linalg.eigh(cov)
    used = values > _NO_VARIANCE * values.max(initial=0.0)
    return (vectors[:, used] * np.sqrt(values[used])).T


def _weighted_by_score(fit: Fit, direction: Array) -> Sample:
    """The rows, each weighted by the score along `direction` of the independent unit it is in."""
    sample, sampling = fit.problem.sample, fit.sampling
    scores = sample.gather(lambda b: row_scores(fit.theta, fit.problem.noise, b, direction[None]))
    totals = sampling.unit_totals((scores[0] - direction @ fit.mean_score) * sample.row_weights)
    return sample.mapped(lambda block: replace(block, weights=block.weigh(totals[block.index])))


def second_order_bias(fit: Fit) -> Array:
    """The bias of the solver's parameters; 0 if the fit is large, singular or unconverged."""
    problem, theta = fit.problem, fit.theta
    bias = np.zeros(problem.size)
    if problem.sample.size * problem.size * problem.n_coef * 4 > _MAX_PRODUCTS:
        return bias
    if not fit.solution.converged or fit.curvature.flat.size:
        return bias
    for direction in _root(fit.curvature.inverse):
        reweighted, step = _weighted_by_score(fit, direction), _STEP * direction
        up = evaluate(theta + step, problem.noise, reweighted, Order.GRADIENT)
        down = evaluate(theta - step, problem.noise, reweighted, Order.GRADIENT)
        if up.gradient.size and down.gradient.size:
            bias += (up.gradient - down.gradient) / (2 * _STEP)
    here = problem.objective(theta, Order.GRADIENT).gradient
    for step in _STEP * _root(fit.sandwich(np.eye(problem.size))):
        sides = (theta + step, theta - step)
        if all(map(problem.constraints.contains, sides)):
            up, down = (problem.objective(side, Order.GRADIENT) for side in sides)
            bias += (up.gradient + down.gradient - 2 * here) / (2 * _STEP**2)
    return fit.curvature.inverse @ bias
