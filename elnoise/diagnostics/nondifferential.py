"""The likelihood ratio test of nondifferential misclassification, where rows are validated."""

from dataclasses import replace

import numpy as np
from scipy import linalg, special

from .._utils.linalg import Array, generator, solve_symmetric
from ..formula.design_info import matrix_design_info
from ..inference.covariance.sandwich import MAX_UNASKED_OPERATIONS, Fit
from ..inference.estimates import Estimates
from ..inference.ratio_tests.chi_bar_square import null_distribution
from ..inference.ratio_tests.restricted_fit import build_null
from ..likelihood.loglike import split
from ..likelihood.misclassification import VaryingNoise
from ..optimize.constraints import Constraints
from ..optimize.problem import Problem
from ..optimize.sparse_cells import MIN_RATE, search_varying, with_cells, with_ridge
from ..specification.restrictions import parse
from ..specification.scale import Scale
from ..specification.spec import Rows
from .checks import Check, check, skipped

_NAME = "constant noise"
_MAX_SLOPES = 24  # beyond this the test would spread its power too thin
_LEVEL = 0.01  # strict, since a verdict holds several tests
_SCREENING_LEVEL = 0.05  # looser, since the score test and the ratio agree only to first order
_TOLERANCE = 1e-4  # on Newton's decrement; the statistic needs no more precision
_EXPECTED_STEPS = 40  # Newton steps that the refits may be expected to take


def _varying_problem(fit: Fit) -> tuple[Problem, Array] | None:
    """The problem with differential rates, and the fit as a point in it. None if it is too large.

    The rates vary along the covariates or, if those are many, along the linear predictors.
    """
    problem, layout = fit.problem, fit.layout
    cells = layout.noise.cells[~problem.constraints.zero_cells[tuple(layout.noise.cells.T)]]
    coef, params = split(fit.theta, problem.noise)
    axes = np.eye(coef.shape[1] - 1)
    if len(cells) * len(axes) > _MAX_SLOPES:
        axes = linalg.orth(coef[:, 1:].T).T
    axes = linalg.block_diag(1.0, axes)
    noise = VaryingNoise(layout.n_classes, cells, len(axes), len(layout.non_classes))
    cost = _EXPECTED_STEPS * problem.sample.size * (problem.n_coef + noise.size) ** 2
    if cost > MAX_UNASKED_OPERATIONS and noise.size > _MAX_SLOPES * 2:
        return None
    sample = problem.sample.mapped(lambda block: replace(block, z=axes @ block.x))
    natural = Constraints.natural(problem.n_coef, noise)
    wider = Problem(sample, natural, problem.ridge, problem.l2, learned=problem.learned)
    matrix = np.maximum(problem.noise.rates(params)[:, :, 0], MIN_RATE)
    return wider, np.append(coef, noise.from_matrix(matrix))


def _with_varying_rates(fit: Fit) -> Fit | None:
    """The maximum of `_varying_problem`."""
    if (varying := _varying_problem(fit)) is None:
        return None
    (wider, start), layout, cells = varying, fit.layout, varying[0].noise.cells
    sparse, solutions = search_varying(
        wider, generator(None), 0, lambda p, point: p.maximise(point, tol=_TOLERANCE), [start]
    )
    design_info = matrix_design_info([f"z{j}" for j in range(wider.noise.size // len(cells))])
    layout = replace(layout, noise_design=design_info, noise_cells=cells)
    scale = Scale.identity(layout.n_classes, wider.sample.n_columns)
    return Fit(layout, with_cells(wider, sparse), solutions[0], scale, fit.sampling, sparse)


def _is_testable(fit: Fit) -> bool:
    """Whether there is one label with errors, validated rows, and a covariate to test along."""
    problem, design = fit.problem, fit.layout.noise_design
    n_columns = problem.sample.n_columns if design is None else len(design.names)
    n_zero = problem.constraints.zero_cells.sum()
    is_clean = n_zero == len(fit.layout.noise.cells) and design is None
    has_validated = bool(problem.sample.validated.any())
    return has_validated and not (n_columns == 1 or is_clean or fit.layout.raters)


def rates_seem_to_vary(fit: Fit) -> bool:
    """Screen constant rates by Rao's score test, g'H⁻¹g at the fit, which needs no refit."""
    if fit.problem.noise.varies or not _is_testable(fit) or not (varying := _varying_problem(fit)):
        return False
    (wider, start), n_cells = varying, len(varying[0].noise.cells)
    at = with_ridge(wider, np.ones(n_cells, dtype=bool)).objective(start)
    statistic = at.gradient @ solve_symmetric(-at.hessian, at.gradient)
    return special.chdtrc(wider.noise.size - n_cells, statistic) < _SCREENING_LEVEL


def constant_noise_check(fit: Fit, estimates: Estimates, rows: Rows) -> tuple[Check, ...]:
    """Test constant rates against varying ones. That needs validated rows and a covariate."""
    if not _is_testable(fit):
        return ()
    design = fit.layout.noise_design
    wider = fit if design is not None else _with_varying_rates(fit)
    if wider is None:
        remedy = "Compare the estimates with fit_aipw()'s, which do not assume it."
        return (skipped(_NAME, "varying rates would have too many parameters", remedy),)
    null = build_null(wider, parse("constant_noise", wider.layout))
    restricted, _ = null.maximise(wider.problem, wider.theta, _TOLERANCE)
    # The ridge on sparse cells only lowers the ratio. Adjusting for it would need more errors than
    # such cells have, so the null distribution ignores it, which is conservative.
    unshrunk = replace(wider, problem=replace(wider.problem, noise_ridge=None))
    reference = null_distribution(unshrunk, null, restricted.theta)
    statistic = 2 * (wider.solution.at.value - restricted.at.value)
    pvalue = reference.pvalue(statistic) if reference.df else 1.0
    if pvalue >= _LEVEL:
        finding = f"The validated rows agree with nondifferential rates (p = {pvalue:.2g})."
        return (check(_NAME, "ok", pvalue, finding),)
    finding = f"The noise rates depend on the covariates (p = {pvalue:.2g})"
    if design is not None:
        return (check(_NAME, "ok", pvalue, f"{finding}, which noise_formula allows."),)
    remedy = (
        "Use fit_aipw(), or refit with noise_formula= naming the covariates that errors follow."
    )
    return (check(_NAME, "fail", pvalue, f"{finding}, against the model.", remedy),)
