"""A goodness-of-fit test of the density ratio model.

It is a score test for further terms in every equation: the square and cube of each class's
score, the Mahalanobis radius of the covariates, and radius × score. The score is made orthogonal
to the model's own (Neyman's C(α)), so no refit is needed and a ridge does not pass for misfit.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from .._utils.errors import IdentificationError
from .._utils.limits import MAX_DENSE_PARAMETERS
from .._utils.linalg import TINY, UNDERFLOW, Array, row_products, scaled_eigh, whitener
from ..inference.covariance.sandwich import MAX_UNASKED_OPERATIONS, Fit, RowValues
from ..inference.estimates import Estimates
from ..inference.extended_fit import whitened_rest, widened
from ..inference.ratio_tests.chi_bar_square import score_meats
from ..inference.simulation import typical_sample
from ..likelihood.loglike import Order, row_scores, row_state, split, unpack
from ..likelihood.row_blocks import Block
from ..optimize.constraints import check_dense
from ..optimize.problem import Problem
from ..specification.preparation import count_patterns
from ..specification.spec import Rows
from .checks import Check, check, grade, skipped

_NAME = "test of fit"
_WARN_LEVEL = 0.01  # strict, since a verdict holds several tests
_FAIL_LEVEL = 1e-4  # a true model should almost never fail
_INFORMATION_TOL = 1e-13  # a smaller eigenvalue of the scaled information is rounding
_NEW_TERM_TOL = 1e-9  # a term is dropped if the model explains all but this share of it
_VARIANCE_TOL = 1e-10  # a smaller eigenvalue of the scores' scaled covariance is rounding


@dataclass(frozen=True)
class Goodness:
    """The outcome of the test."""

    statistic: float
    pvalue: float
    df: int
    distribution: str
    hypothesis: str = "the formula's terms describe the log odds"


def class_directions(coef: Array) -> Array:
    """The unit direction in the covariates along which each class's centred log odds rise."""
    slopes = np.pad(coef[:, 1:], [(1, 0), (0, 0)])
    slopes -= slopes.mean(axis=0)
    return slopes / np.maximum(np.linalg.norm(slopes, axis=1, keepdims=True), UNDERFLOW)


def _further_columns(fit: Fit) -> RowValues:
    """The terms to test, as a function of a block. A class's score is its centred log odds."""
    slopes = class_directions(split(fit.theta, fit.problem.noise)[0])

    def columns(block: Block) -> Array:
        x = block.x[1:]
        score, radius = slopes @ x, (x * x).sum(axis=0) / max(len(x), 1)
        return np.vstack([score**2, score**3, radius, radius * score])

    return columns


def _score_products(
    problem: Problem, theta: Array, block: Block, probability: Array | float
) -> Array:
    """Σ weight × probability × score score'. An outcome that cannot occur has no score."""
    by_row = np.ones(len(block.index)) * probability
    scores = row_scores(theta, problem.noise, block) * np.sqrt(block.weigh(by_row))
    scores[:, ~(by_row > TINY)] = 0.0
    return scores @ scores.T


def _label_information(problem: Problem, theta: Array, block: Block) -> Array:
    """The covariance of a block's scores given x, summed over the labels that a row could have.

    Label l has probability f_l = Σ_k T[l, k] π_k and, in the coefficients, the score (ω_l − π) x.
    That part is summed over l before it meets x, which saves a factor of K.
    """
    noise, n_coef, n_equations = problem.noise, problem.n_coef, problem.sample.n_classes - 1
    information = np.zeros((len(theta),) * 2)
    in_eta = np.zeros((n_equations, n_equations, len(block.index)))
    across, of_noise = np.zeros((n_coef, noise.n_coordinates)), np.zeros((noise.n_coordinates,) * 2)
    for label in range(noise.n_values):
        other = replace(block, label=label, allowed=None)
        state = row_state(theta, noise, other)
        scores = noise.scores(other, state)
        root = np.sqrt(block.weigh(np.exp(state.log_likelihood)))
        residual, values = (
            np.where(root > np.sqrt(TINY), part * root, 0.0)
            for part in (state.posterior[1:] - state.proba[1:], scores.values)
        )
        in_eta += residual[:, None] * residual
        mixed = (residual[:, None] * values).reshape(-1, len(root)) @ block.x.T
        mixed = mixed.reshape(n_equations, len(values), -1).swapaxes(1, 2)
        across[:, scores.where] += mixed.reshape(n_coef, -1)
        of_noise[scores.where[:, None], scores.where] += values @ values.T
    pairs = in_eta[np.triu_indices(n_equations)]
    information[:n_coef, :n_coef] = unpack(row_products(pairs, block.x) @ block.x.T, n_equations)
    information[:n_coef, n_coef:] = noise.to_parameters(across)
    information[n_coef:, :n_coef] = information[:n_coef, n_coef:].T
    information[n_coef:, n_coef:] = noise.to_parameters(noise.to_parameters(of_noise).T)
    return information


def _expected_information(problem: Problem, theta: Array, counts: Array | None) -> Array:
    """The scores' covariance under the model, given the covariates and who was validated.

    It is that of the labels, plus, for each validated row, that of its class given its labels. So
    the probability of being validated does not enter. Several labels have too many combinations to
    sum over, and are simulated.
    """
    sample, noise = problem.sample, problem.noise
    information = problem.outside_information(theta)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):  # impossible outcomes
        if noise.n_labels == 1:
            information += sum(_label_information(problem, theta, b) for b in sample.blocks)
        else:
            typical = typical_sample(problem, theta, counts)
            information += sum(_score_products(problem, theta, b, 1.0) for b in typical.blocks)
        for block in (block for block in sample.blocks if block.allowed is not None):
            unknown = replace(block, allowed=None)
            information -= _score_products(problem, theta, unknown, 1.0)
            for k, probability in enumerate(row_state(theta, noise, unknown).posterior):
                is_k = np.arange(noise.n_classes)[:, None] == np.full(len(probability), k)
                as_k = replace(block, allowed=is_k)
                information += _score_products(problem, theta, as_k, probability)
    return information


def _whitener(information: Array, floor: float) -> Array:
    """W such that W' information W is the identity, without the eigenvalues under `floor`."""
    values, directions = scaled_eigh(information)
    return directions[:, values > floor] / np.sqrt(values[values > floor])


def _extended_size(problem: Problem) -> int:
    """The number of parameters with the radius and three terms a class in each equation."""
    n_classes = problem.sample.n_classes
    return problem.size + (n_classes - 1) * (3 * n_classes + 1)


def goodness_of_fit(fit: Fit, further: RowValues | None = None) -> Goodness:
    """Test the model's basis against a richer one, or against one with the `further` columns."""
    check_dense(_extended_size(fit.problem))
    problem, theta, own = widened(fit.problem, fit.theta, further or _further_columns(fit))
    sampling = fit.sampling
    information = _expected_information(problem, theta, sampling.counts)
    unpenalised = replace(problem, l2=0.0, diag_penalty=None, noise_ridge=None)
    total = unpenalised.objective(theta, Order.GRADIENT).gradient

    unit = np.eye(len(theta))
    model = unit[:, own] @ fit.curvature.directions
    model = model @ _whitener(model.T @ information @ model, _INFORMATION_TOL)
    extra = unit[:, ~own] / np.sqrt(np.maximum(np.diag(information)[~own], UNDERFLOW))
    extra -= model @ (model.T @ information @ extra)
    if not len(new_terms := whitener(extra.T @ information @ extra, _NEW_TERM_TOL)):
        raise IdentificationError(
            "The model already reproduces the label frequencies of every covariate pattern that "
            "the test could use, so its fit cannot be tested. That needs a richer covariate."
        )
    extra = new_terms @ extra.T
    statistic, df = float(np.sum((extra @ total) ** 2)), len(extra)
    if sampling.independent:
        return Goodness(statistic, float(special.chdtrc(df, statistic)), df, "chi-square")
    # Rao and Scott's second-order correction, from the design effects of the tested scores.
    simple, actual = score_meats(problem, theta, extra, sampling)
    outside = sum(term.meat(theta, extra) for term in problem.outside_data)
    root = _whitener(simple + outside, _VARIANCE_TOL)
    effects = np.linalg.eigvalsh(root.T @ (actual + outside) @ root)
    scale, shape = np.sum(effects**2) / effects.sum(), effects.sum() ** 2 / np.sum(effects**2)
    reasons = " and ".join(sampling.features)
    pvalue = float(special.chdtrc(shape, statistic / scale))
    return Goodness(statistic, pvalue, df, f"chi-square, adjusted for {reasons}")


def groups_check(fit: Fit, estimates: Estimates, rows: Rows) -> tuple[Check, ...]:
    """The score test for the groups of `noise_by`, if the formula leaves them out.

    The likelihood then takes their prevalences to be equal, and weights the groups by how accurate
    their labels are. If the prevalences differ, that is not the population's average.
    """
    problem, by, name = fit.problem, fit.layout.noise_by, "groups of noise_by"
    if by is None or problem.constraints.zero_cells.sum() == problem.noise.size:
        return ()
    remedy = f"Add C({by}) to the formula."
    if problem.size + fit.layout.n_labels * fit.layout.n_classes > MAX_DENSE_PARAMETERS:
        return (skipped(name, "the model is too large", remedy),)
    groups = whitened_rest(problem, lambda block: (rows.all_labels[block.index].T >= 0) * 1.0)
    if not len(groups(problem.sample.blocks[0])):
        return ()
    try:
        pvalue = goodness_of_fit(fit, groups).pvalue
    except IdentificationError:
        return (skipped(name, f"the rates can mimic an effect of {by} on the true class", remedy),)
    finding = f"The formula assumes that the true class does not depend on {by} (p = {pvalue:.2g})."
    return (check(name, grade(pvalue, _WARN_LEVEL, _FAIL_LEVEL), pvalue, finding, remedy),)


def fit_check(fit: Fit, estimates: Estimates, rows: Rows) -> tuple[Check, ...]:
    """The test as a part of the verdict. A model with no slopes assumes no shape."""
    problem = fit.problem
    if problem.sample.n_columns == 1:
        return ()
    size = _extended_size(problem)
    cost = problem.sample.size * (size - problem.noise.size) ** 2 + 10.0 * size**3
    if size > MAX_DENSE_PARAMETERS:
        return (skipped(_NAME, "the model is too large", "Try it on fewer classes or columns."),)
    cost_of_fit = 20 * problem.hessian_cost * (fit.solution.at.hessian.size > 0)
    if cost > max(MAX_UNASKED_OPERATIONS / 2, cost_of_fit):
        return (skipped(_NAME, "it is too costly to run unasked", "Call test_fit()."),)
    try:
        pvalue = goodness_of_fit(fit).pvalue
    except IdentificationError:
        if count_patterns(rows, problem.sample.n_columns + 1) <= problem.sample.n_columns:
            return ()  # the model is saturated, so it assumes no shape
        why = "the model reproduces every label frequency that could test it"
        return (skipped(_NAME, why, "Add a continuous covariate."),)
    status = grade(pvalue, _WARN_LEVEL, _FAIL_LEVEL)
    if status == "ok":
        finding = f"No further term improves the fit (p = {pvalue:.2g})."
        return (check(_NAME, "ok", pvalue, finding),)
    finding = f"The formula misses part of the shape (p = {pvalue:.2g})"
    remedy = "Add squares, interactions or splines"
    if problem.learned is not None:
        finding = finding.replace("The formula", "The calibration of the learner's scores")
        remedy = "Try another learner"
    if problem.constraints.zero_cells.sum() == problem.noise.size and not problem.noise.varies:
        finding += ", so the coefficients are those of the nearest logit."
        return (check(_NAME, "note", pvalue, finding, f"{remedy}.", in_summary=True),)
    remedy += ", and see whether the estimates move; with validated rows, use fit_aipw()."
    return (check(_NAME, status, pvalue, f"{finding}, which the fit may take for noise.", remedy),)
