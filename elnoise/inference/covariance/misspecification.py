"""The variance added for the bias of a logit that only calibrates a learner's scores.

A formula is the user's own model. A logit in a learner's scores is known from the start to be an
approximation, and T, which is read off its tails, takes up the difference. So the covariance is
the mean squared error under local misspecification. Let γ be the coefficients of the square and
cube of the learner's score for each class, which the fit leaves out. They shift the score for θ by
Aγ, with A = Σ s_θ s_γ', and the ridge shifts it by its own gradient r. The sandwich's meat gains

    A (V + γ̂γ̂') A' + r r',

where γ̂ is the one-step estimate of γ and V its covariance. The term in V alone gives the standard
errors of the larger model. The part of a shift that the coefficients absorb leaves the fitted
probabilities nearly right, so only the part that reaches T is kept. All of it is small where the
linear scores suffice, or the classes are well apart.
"""

from dataclasses import replace

import numpy as np

from ..._utils.linalg import UNDERFLOW, Array
from ...likelihood.loglike import Order, row_scores, row_state
from ...likelihood.row_blocks import Block
from ...optimize.problem import Problem, blank

_PRIOR_PRECISION = 1.0  # of γ, on standardised scores: keeps V finite where γ is flat


def score_shifts(problem: Problem, theta: Array, hessian: Array, inverse: Array) -> Array:
    """Rows R for which R'R is added to the meat. `hessian` is H, the information."""
    noise, blocks = problem.noise, problem.sample.blocks
    assert problem.learned is not None
    slopes = problem.learned[0, :, 1:]  # on uncorrelated columns: a norm is a standard deviation
    slopes = slopes / np.maximum(np.linalg.norm(slopes, axis=1, keepdims=True), UNDERFLOW)

    def further_scores(block: Block) -> Array:
        state, score = row_state(theta, noise, block), slopes @ block.x[1 : slopes.shape[1] + 1]
        residual = state.posterior - state.proba
        return np.vstack([residual * score**2, residual * score**3])

    cross = np.sum([b.weigh(further_scores(b)) @ row_scores(theta, noise, b).T for b in blocks], 0)
    regression = cross @ inverse
    information, total = _PRIOR_PRECISION * np.eye(len(cross)), np.zeros(len(cross))
    for block in blocks:  # the efficient score, s_γ − A'H⁻¹s_θ
        efficient = further_scores(block) - row_scores(theta, noise, block, regression)
        information += block.weigh(efficient) @ efficient.T
        total += block.weigh(efficient).sum(axis=1)
    root = np.linalg.solve(np.linalg.cholesky(information), cross)
    of_ridge = blank(len(theta), Order.GRADIENT)
    replace(problem, l2=problem.least_l2).ridge_term.add_to(theta, of_ridge)
    shifts = np.vstack([root, np.linalg.solve(information, total) @ cross, of_ridge.gradient])
    coef = slice(problem.n_coef)
    return shifts - shifts[:, coef] @ np.linalg.solve(hessian[coef, coef], hessian[coef])
