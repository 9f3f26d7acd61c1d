"""The Hausman test of a likelihood fit against the AIPW estimate, which needs no noise model.

Take the fit's posterior ω, given the labels alone, as AIPW's outcome model. At the fit's
coefficients the model-free equations are then the likelihood's own, which hold, plus

    U = Σ weight V (1/p − 1) x (Y − ω).

So the two answers agree when U is near 0; its entries for the constant compare the class shares.
This score form of the test needs no second fit.

References
----------
Hausman (1978). Specification tests in econometrics. Econometrica 46, 1251-1271.
"""

from dataclasses import replace

import numpy as np
from scipy import linalg, special

from .._utils.linalg import Array, covariance_deficit, row_products
from ..inference.covariance.sandwich import Fit
from ..inference.covariance.survey_design import validated_shares
from ..inference.estimates import Estimates
from ..inference.wald import chi_square
from ..likelihood.loglike import row_scores, row_state, split
from ..likelihood.row_blocks import Block
from ..optimize.fractional_logit import information
from ..specification.spec import Rows
from .checks import Check, check, grade, skipped

NAME = "model-free answer"
_WARN_LEVEL = 0.01  # strict, since a verdict holds several tests
_FAIL_LEVEL = 1e-4  # a true model should almost never fail
_MIN_ROWS_PER_COEFFICIENT = 5  # with fewer validated rows, U is far from normal
_MAX_COEFFICIENTS = 300  # the work grows with their square
# The model's variance of U is V − D H⁻¹ D', which can vanish where the fit is flexible.
# This share of V is kept, to cover what the first-order theory leaves out.
_VARIANCE_FLOOR = 0.05
_SANDWICH_SHARE = 0.5  # so that one row, however improbable, adds at most 2 to the statistic
_MIN_POSTERIOR = 1e-12  # a posterior under this has a score that is all rounding
_REMEDY = "Use fit_aipw(), which needs neither formula to be right."


def _score_and_covariance(fit: Fit, inverse_odds: Array, frequencies: Array) -> tuple[Array, Array]:
    """U, and the larger in each direction of its model-based covariance and a scaled sandwich.

    The sandwich alone would have little power, because it grows with the errors that the model
    misses. The model-based one alone would reject a true model for one rare validated error.
    """
    theta, noise, sample = fit.theta, fit.problem.noise, fit.problem.sample
    size, classes = fit.layout.n_coef, np.arange(sample.n_classes)[:, None]

    def posterior(block: Block) -> Array:
        return row_state(theta, noise, replace(block, allowed=None)).posterior

    def terms(block: Block) -> Array:
        if block.allowed is None:
            return np.zeros((size, len(block.index)))
        residuals = (block.allowed - posterior(block))[1:] * inverse_odds[block.index]
        return row_products(residuals, block.x)

    total, variance = np.zeros(size), np.zeros((size, size))
    slope = np.zeros((size, len(theta)))  # D = −∂U/∂θ, from ∂ω_k = ω_k (score if k − score)
    for block in (block for block in sample.blocks if block.allowed is not None):
        omega, weights = posterior(block), block.weigh(inverse_odds[block.index])
        total += block.weigh(terms(block)).sum(axis=1)
        variance += information(omega, block.x, weights**2 / frequencies[block.index])
        unknown = row_scores(theta, noise, replace(block, allowed=None))
        for k in range(1, len(classes)):
            allowed = (classes == k) | (omega[k] < _MIN_POSTERIOR)
            change = row_scores(theta, noise, replace(block, allowed=allowed)) - unknown
            own = slice((k - 1) * len(block.x), k * len(block.x))
            slope[own] += (block.x * (weights * omega[k])) @ change.T
    sandwich = fit.sandwich(-slope / sample.total, terms) * sample.total**2
    expected = _VARIANCE_FLOOR * variance
    if fit.sampling.independent:
        expected = variance - (1 - _VARIANCE_FLOOR) * fit.bread(slope) @ slope.T
        extra = covariance_deficit(expected + variance, (1 + _VARIANCE_FLOOR) * variance)
        expected, sandwich = expected + extra @ extra.T, _SANDWICH_SHARE * sandwich
    extra = covariance_deficit(sandwich, expected)
    return total, sandwich + extra @ extra.T


def hausman_check(fit: Fit, estimates: Estimates, rows: Rows) -> tuple[Check, ...]:
    """The check, for a fit in which some rows are validated and some are not."""
    if rows.known is None or (is_validated := rows.known >= 0).all() or not is_validated.any():
        return ()
    layout = fit.layout
    frequencies = np.ones(len(is_validated)) if rows.counts is None else rows.counts
    selection_prob = validated_shares(rows.labels, is_validated, frequencies, layout.n_values)
    reasons = {
        "a label has no validated row": not selection_prob.all(),
        "there are too few validated rows for the formula": (
            frequencies @ is_validated < _MIN_ROWS_PER_COEFFICIENT * layout.n_coef
        ),
        "the model is too large": layout.n_coef > _MAX_COEFFICIENTS or not fit.is_cheap,
        "there are too few clusters for the formula": (fit.sampling.design_df or np.inf)
        < 2 * layout.n_classes,
    }
    remedy = "Validate more rows under every label, or compare a smaller model with fit_aipw()."
    for why, applies in reasons.items():
        if applies:
            return (skipped(NAME, why, remedy),)
    total, cov = _score_and_covariance(fit, 1 / selection_prob - 1, frequencies)
    # A wrong noise model mostly shifts the intercepts and rescales each equation. A test of all the
    # coefficients has little power for that, so it gets its own, with Bonferroni's correction.
    coef = split(fit.theta, fit.problem.noise)[0]
    shift = np.eye(layout.n_coef)[:: coef.shape[1]]
    parts = [np.eye(layout.n_coef)]
    if coef.shape[1] > 2:
        parts.append(np.vstack([shift, linalg.block_diag(*coef)]))
    tests = [chi_square(part @ total, part @ cov @ part.T) for part in parts]
    pvalues = [special.chdtrc(df, statistic) if df else 1.0 for statistic, df in tests]
    pvalue = min(len(pvalues) * min(pvalues), 1.0)
    verb = "differ from" if pvalue <= _WARN_LEVEL else "agree with"
    finding = (
        f"The coefficients and shares {verb} those that the validated rows give with no model "
        f"(p = {pvalue:.2g})."
    )
    return (check(NAME, grade(pvalue, _WARN_LEVEL, _FAIL_LEVEL), pvalue, finding, _REMEDY),)
