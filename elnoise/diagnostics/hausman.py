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

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import linalg, special

from .._utils.linalg import Array, row_products, shortfall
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
_WARNS, _FAILS = 0.01, 1e-4  # p-values
_LEAST_PER_COEFFICIENT = 5  # validated rows
_MOST_COEFFICIENTS = 300  # the work grows with their square
# The model's variance of U is V − D H⁻¹ D', which can vanish where the fit is flexible.
# This share of V is kept, to cover what the first-order theory leaves out.
_KEPT = 0.05
_OF_SANDWICH = 0.5  # so that one row, however improbable, adds at most 2 to the statistic
_NEGLIGIBLE = 1e-12  # a posterior under this has a score that is all rounding
_REMEDY = "Use fit_aipw(), which needs neither formula to be right."


def _disagreement(fit: Fit, stands_for: Array, copies: Array) -> tuple[Array, Array]:
    """U and its covariance: the model's, and in no direction far under the sandwich.

    The sandwich alone grows with the very errors that the model denies, and so misses them. The
    model's alone would fail a true model for one rare error among the validated rows.
    """
    theta, noise, sample = fit.theta, fit.problem.noise, fit.problem.sample
    size, classes = fit.layout.n_coef, np.arange(sample.n_classes)[:, None]

    def posterior(block: Block) -> Array:
        return row_state(theta, noise, replace(block, allowed=None)).posterior

    def terms(block: Block) -> Array:
        if block.allowed is None:
            return np.zeros((size, len(block.index)))
        residuals = (block.allowed - posterior(block))[1:] * stands_for[block.index]
        return row_products(residuals, block.x)

    total, spread = np.zeros(size), np.zeros((size, size))
    slope = np.zeros((size, len(theta)))  # D = −∂U/∂θ, from ∂ω_k = ω_k (score if k − score)
    for block in (block for block in sample.blocks if block.allowed is not None):
        omega, weights = posterior(block), block.weigh(stands_for[block.index])
        total += block.weigh(terms(block)).sum(axis=1)
        spread += information(omega, block.x, weights**2 / copies[block.index])
        unknown = row_scores(theta, noise, replace(block, allowed=None))
        for k in range(1, len(classes)):
            allowed = (classes == k) | (omega[k] < _NEGLIGIBLE)
            change = row_scores(theta, noise, replace(block, allowed=allowed)) - unknown
            own = slice((k - 1) * len(block.x), k * len(block.x))
            slope[own] += (block.x * (weights * omega[k])) @ change.T
    sandwich = fit.sandwich(-slope / sample.total, terms) * sample.total**2
    expected = _KEPT * spread
    if fit.sampling.independent:
        expected = spread - (1 - _KEPT) * fit.bread(slope) @ slope.T
        extra = shortfall(expected + spread, (1 + _KEPT) * spread)
        expected, sandwich = expected + extra @ extra.T, _OF_SANDWICH * sandwich
    extra = shortfall(sandwich, expected)
    return total, sandwich + extra @ extra.T


def hausman_check(fit: Fit, estimates: Estimates, rows: Rows) -> tuple[Check, ...]:
    """The check, for a fit in which some rows are validated and some are not."""
    if rows.known is None or (is_validated := rows.known >= 0).all() or not is_validated.any():
        return ()
    layout = fit.layout
    copies = np.ones(len(is_validated)) if rows.counts is None else rows.counts
    selection_prob = validated_shares(rows.labels, is_validated, copies, layout.n_values)
    reasons = {
        "a label has no validated row": not selection_prob.all(),
        "there are too few validated rows for the formula": (
            copies @ is_validated < _LEAST_PER_COEFFICIENT * layout.n_coef
        ),
        "the model is too large": layout.n_coef > _MOST_COEFFICIENTS or not fit.affordable,
        "there are too few clusters for the formula": (fit.sampling.design_df or np.inf)
        < 2 * layout.n_classes,
    }
    remedy = "Validate more rows under every label, or compare a smaller model with fit_aipw()."
    for why, applies in reasons.items():
        if applies:
            return (skipped(NAME, why, remedy),)
    total, cov = _disagreement(fit, 1 / selection_prob - 1, copies)
    # Misplaced noise mostly shifts the shares and stretches each equation as a whole. That would be
    # lost among many coefficients, so it is also tested apart.
    coef = split(fit.theta, fit.problem.noise)[0]
    shift = np.eye(layout.n_coef)[:: coef.shape[1]]
    parts = [np.eye(layout.n_coef)]
    if coef.shape[1] > 2:
        parts.append(np.vstack([shift, linalg.block_diag(*coef)]))
    tests = [chi_square(part @ total, part @ cov @ part.T) for part in parts]
    pvalues = [special.chdtrc(df, statistic) if df else 1.0 for statistic, df in tests]
    pvalue = min(len(pvalues) * min(pvalues), 1.0)
    verb = "differ from" if pvalue <= _WARNS else "agree with"
    finding = (
        f"The coefficients and shares {verb} those that the validated rows give with no model "
        f"(p = {pvalue:.2g})."
    )
    return (check(NAME, grade(pvalue, _WARNS, _FAILS), pvalue, finding, _REMEDY),)
