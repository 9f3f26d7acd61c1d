"""A goodness-of-link check: misclassification, against other links with no misclassification.

With one label, the only evidence of noise is that P(label | x) levels off short of 0 and 1. Another
link can do the same, so if a clean-label rival fits as well, the data do not show noise. One has
the covariates' squares. The other has Stukel's link, extended to any number of classes: with
d_k = max η − η_k, class k's probability is proportional to exp(−g(d_k; a_k)), where

    g(d; a) = (exp(a d) − 1) / a  for a > 0,    −log(1 − a d) / a  for a < 0,    d  for a = 0.

References
----------
Stukel (1988). Generalized logistic models. Journal of the American Statistical Association 83,
426-431.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, optimize, special, stats

from .._utils.linalg import Array, generator
from ..inference.covariance.sandwich import Fit
from ..inference.estimates import Estimates
from ..inference.extended_fit import whitened_rest
from ..likelihood.loglike import Order, split
from ..likelihood.penalties import Ridge
from ..optimize.problem import Problem
from ..specification.spec import Rows
from .checks import Check, check, skipped
from .identification import unpinned_classes

NAME = "noise or curve"
_SHAPE_BOUNDS = (-0.5, 1.0)  # a heavier tail than this would be a plateau, which is what noise is
_LINEAR_SHAPE_TOL = 1e-6  # a shape nearer to 0 than this takes the series for ∂g/∂a
_MAX_EXPONENT = 30.0  # g grows no further: the probability is 0 long before
_NOISE_TEST_LEVEL = 0.1  # looser than a 5% test, so that every rejection of no_noise is checked
_LLF_TOL = 1e-3  # a rival's maximisation stops when a step gains about this little
_MAXITER = 200  # bounds the time that L-BFGS spends on one rival
_FIRST_ROWS = 5000  # the first subsample; it grows tenfold while the comparison is close
_DECISIVE_LLF_GAP = 10.0  # if noise fits better by this much in a subsample, the check stops
_MAX_PRODUCTS = 2e7  # rows × coefficients, in one of the rivals' hundreds of passes


def _stukel_link(gap: Array, shapes: Array) -> tuple[Array, Array, Array]:
    """Stukel's g(d; a) and its derivatives in d and in a, each as classes × rows."""
    value, slope, by_shape = gap.copy(), np.ones_like(gap), gap**2 / 2
    for k in np.flatnonzero(np.abs(shapes) > _LINEAR_SHAPE_TOL):
        a, d = shapes[k], gap[k]
        if a > 0:
            slope[k] = np.exp(np.minimum(a * d, _MAX_EXPONENT))
            value[k] = (slope[k] - 1) / a
        else:
            slope[k], value[k] = 1 / (1 - a * d), -np.log1p(-a * d) / a
        by_shape[k] = (d * slope[k] - value[k]) / a
    return value, slope, by_shape


@dataclass(frozen=True)
class _CleanLogit:
    """A logit or Stukel's model that takes the labels as true. Arrays have rows as columns."""

    x: Array
    is_label: Array
    weights: Array
    offset: Array | float
    ridge: Ridge

    def loss(self, point: Array, stukel: bool) -> tuple[float, Array]:
        """The negative objective and its gradient, in the coefficients and then any shapes."""
        n_classes, n_coef = len(self.is_label), (len(self.is_label) - 1) * len(self.x)
        coef = point[:n_coef].reshape(n_classes - 1, -1)
        eta = np.vstack([np.zeros(len(self.x)), coef]) @ self.x + self.offset
        gap = eta.max(axis=0) - eta
        value, slope, by_shape = _stukel_link(gap, point[n_coef:]) if stukel else (gap, 1.0, 0.0)
        odds = np.exp(-value)
        total = odds.sum(axis=0)
        llf = -self.weights @ ((value * self.is_label).sum(axis=0) + np.log(total))
        residual = (self.is_label - odds / total) * self.weights
        by_eta = residual * slope
        if stukel:  # every gap also grows with the leading class's η
            by_eta[gap.argmin(axis=0), np.arange(gap.shape[1])] -= by_eta.sum(axis=0)
        ridge_gradient = self.ridge.gradient(coef)
        gradient = (by_eta[1:] @ self.x.T - ridge_gradient).ravel()
        if stukel:
            gradient = np.append(gradient, -(residual * by_shape).sum(axis=1))
        return float(np.sum(ridge_gradient * coef) / 2 - llf), -gradient

    def best(self, coef: Array, stukel: bool = False) -> tuple[float, Array]:
        """The highest objective from the start `coef`, and the coefficients there."""
        n_shapes = len(self.is_label) if stukel else 0
        solution = optimize.minimize(
            self.loss,
            np.append(coef, np.zeros(n_shapes)),
            args=(stukel,),
            jac=True,
            method="L-BFGS-B",
            bounds=[(None, None)] * coef.size + [_SHAPE_BOUNDS] * n_shapes if stukel else None,
            options={"maxiter": _MAXITER, "ftol": _LLF_TOL / self.weights.sum() / 10, "maxcor": 30},
        )
        return -float(solution.fun), solution.x[: coef.size].reshape(coef.shape)


def _llf_gaps(problem: Problem, theta: Array, design: Array) -> dict[str, float]:
    """The fit's objective less that of the plain logit, and less that of each rival."""
    sample, n_classes = problem.sample, problem.sample.n_classes
    blocks = sample.blocks
    unvalidated = sample.mapped(lambda block: replace(block, allowed=None))
    ours = replace(problem, sample=unvalidated, outside_counts=None, diag_penalty=None)
    level = ours.objective(theta, Order.VALUE).value
    offsets = [block.offset for block in blocks if block.offset is not None]
    labels = np.concatenate([np.full(len(block.index), block.label) for block in blocks])
    plain = _CleanLogit(
        x=np.hstack([block.x for block in blocks]),
        is_label=(np.arange(n_classes)[:, None] == labels).astype(float),
        weights=np.concatenate([block.weigh(np.ones(len(block.index))) for block in blocks]),
        offset=np.hstack(offsets) if offsets else 0.0,
        ridge=problem.ridge_term,
    )
    objective, coef = plain.best(split(theta, problem.noise)[0] / 2)
    objectives = {"plain": objective, "a differently shaped link": plain.best(coef, stukel=True)[0]}
    centre = design[blocks[0].index].mean(axis=0)
    squares = whitened_rest(problem, lambda block: ((design[block.index] - centre) ** 2).T)
    x = np.vstack([plain.x, np.hstack([squares(block) for block in blocks])])
    if n_added := len(x) - len(plain.x):
        form = linalg.block_diag(problem.ridge, np.eye(n_added))
        wider = replace(plain, x=x, ridge=replace(problem, ridge=form).ridge_term)
        objectives["the covariates' squares"] = wider.best(np.pad(coef, [(0, 0), (0, n_added)]))[0]
    return {name: level - objective for name, objective in objectives.items()}


def _applies(fit: Fit, estimates: Estimates) -> bool:
    """Whether the curve's shape is all the evidence of noise that there is."""
    problem = fit.problem
    if fit.layout.labels_per_row > 1 or problem.sample.n_columns == 1:
        return False
    if not unpinned_classes(fit, estimates).any():
        return False
    if (problem.known_classes * fit.layout.is_error).any():
        return False
    clean = np.append(fit.theta[: problem.n_coef], np.zeros(problem.noise.size))
    return problem.noise.varies or problem.constraints.contains(clean)


def _finds_noise(lead: float, n_rates: int) -> bool:
    """Whether a gain in llf over the plain logit is significant, by the chi-bar-square test."""
    free = np.arange(1, n_rates + 1)
    tail = stats.binom.pmf(free, n_rates, 0.5) @ special.chdtrc(free, 2 * max(lead, 0.0))
    return bool(tail < _NOISE_TEST_LEVEL)


def curve_check(fit: Fit, estimates: Estimates, rows: Rows) -> tuple[Check, ...]:
    """Whether noise explains the labels better than a curve of another shape does."""
    if not _applies(fit, estimates):
        return ()
    if fit.layout.non_classes:
        why = "a logit for clean labels has no place for answers that are no class"
        return (skipped(NAME, why, "Validate some rows, or run it without those answers."),)
    problem, design = fit.problem, rows.design[:, : fit.problem.sample.n_columns]
    most_rows = _MAX_PRODUCTS / problem.n_coef
    why = "the model is too large to refit with other shapes"
    too_large = skipped(NAME, why, "Validate some rows.")
    if most_rows < min(_FIRST_ROWS, problem.sample.size):
        return (too_large,)
    draws, size = generator(None).random(problem.sample.n_rows), float(_FIRST_ROWS)
    while True:
        share = 1.0 if 2 * size > problem.sample.size else size / problem.sample.size
        part = problem
        if share < 1:
            subsample = problem.sample.rescaled(draws < share)
            part = replace(problem, sample=subsample, l2=share * problem.l2)
        leads = _llf_gaps(part, fit.theta, design)
        over_plain = leads.pop("plain")
        rival = min(leads, key=leads.__getitem__)
        if share == 1 or leads[rival] > _DECISIVE_LLF_GAP:
            break
        if size >= most_rows:
            return (too_large,)
        size = min(10 * size, most_rows)
    lead, where = leads[rival], "" if share == 1 else f", on {part.sample.size:,} of the rows"
    if lead > 0:
        finding = (
            f"Noise fits better than clean labels with {rival}, by {lead:.1f} in "
            f"log-likelihood{where}."
        )
        return (check(NAME, "ok", lead, finding),)
    if not _finds_noise(over_plain, max(problem.constraints.n_free - problem.n_coef, 1)):
        return (check(NAME, "ok", lead, "The fit finds no more noise than chance would give."),)
    finding = (
        f"Clean labels with {rival} fit as well as noise does ({-lead:.1f} higher in "
        "log-likelihood), so the data do not show noise: it may be a bend in the curve."
    )
    remedy = (
        "Do not report these rates as evidence of noise. Enrich the formula, or get validated= "
        "rows, validation_counts= or a second label."
    )
    return (check(NAME, "warn", lead, finding, remedy),)
