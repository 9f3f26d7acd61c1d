"""Quantitative bias analysis: refits under a grid of assumed misclassification rates, or draws."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

from .._utils.errors import ConstraintError, ELNoiseError, warn
from .._utils.linalg import TINY, Array, generator, null_space
from .._utils.parallel import run_all
from .._utils.progress import progress, showing
from ..diagnostics.checks import passed, verdict
from ..diagnostics.score_test import fit_check, groups_check
from ..diagnostics.verdict import first_checks, later_checks
from ..engine.logit.comparisons import naive_estimates
from ..inference.covariance.bootstrap import Run
from ..inference.covariance.sandwich import Fit, centred, weighted_parts
from ..inference.covariance.survey_design import Sampling
from ..inference.likelihood_uncertainty import LikelihoodUncertainty
from ..inference.ratio_tests.chi_bar_square import null_distribution
from ..inference.ratio_tests.restricted_fit import build_null
from ..inference.tables import Tables
from ..likelihood.loglike import row_scores, row_state
from ..likelihood.row_blocks import Block
from ..mle.record import estimates_of
from ..optimize.multistart import is_switched, search
from ..optimize.polyhedron import unmoved
from ..specification.preparation import impossible_rows, model_constraints, shortage, solver_forms
from ..specification.restrictions import fixed_at
from ..specification.spec import Restrictions, Rows, Spec
from ..specification.words import SYMBOLS, at_level, symbols, variable_words
from . import matrix_method
from .scenarios import ANALYSIS, Refit, assumed_cells, distributions, read_scenarios, tidy_frame

_NEGATIVE_RATIO_TOL = 1e-4  # a statistic this far under 0 is not rounding
_MIN_CLOSED_FORM = 20  # scenarios; with fewer, most would be refitted for their diagnostics anyway
_AGREEMENT_TOL = 1e-4  # relative; a refit's search for a profile limit stops within this
_NOT_CONVERGED = "FAILED, do not trust this fit (convergence)"


def _separated_refit(size: int, shares: Array) -> Refit:
    """A scenario with separation: the slopes have no limit, but the class proportions do."""
    columns = np.full((5, size), np.nan)
    columns[[0, 4], -len(shares) :] = shares
    return Refit(columns, "runaway", verdict=_NOT_CONVERGED)


def _relaxed(
    fit: Fit, spec: Spec, rows: Rows, restriction: Restrictions, assumed: Restrictions
) -> tuple[Fit, bool]:
    """Refit without the constraints that the assumed rates replace.

    It also returns whether that model is identified, so that scenarios can be tested against it.
    """
    layout, allowed = spec.layout, fit.problem.constraints

    def on_parameters(restrictions: Restrictions) -> Array:
        as_equalities = replace(restrictions, is_equality=np.ones(len(restrictions), dtype=bool))
        return allowed.on_parameters(solver_forms(as_equalities, layout, fit.scale)[0]).matrix

    replaced = unmoved(on_parameters(spec.constraints), null_space(on_parameters(assumed)))
    if not replaced.any():
        return fit, True
    kept = model_constraints(layout, spec.constraints[~replaced] + restriction, fit.scale)
    problem = replace(fit.problem, constraints=kept)
    if shortage(problem, rows):
        return replace(fit, problem=problem), False
    solution = search(problem, generator(None), given=[fit.theta])[0]
    return replace(fit, problem=problem, solution=solution), True


def _one_step_shares(fit: Fit, shares: Array) -> tuple[Array, Array]:
    """One-step estimates of the shares without their bounds, and their standard errors.

    Moving a share u to an empty class k multiplies a row's likelihood by 1 + u s, with
    s = ω_k / π_k − 1. The other free parameters are regressed out of s.
    """
    problem, empty, free = fit.problem, fit.empty_classes, fit.curvature.directions.T

    def scores(block: Block) -> Array:
        state = row_state(fit.theta, problem.noise, block)
        own = state.posterior[empty] / np.maximum(state.proba[empty], TINY) - 1
        return np.vstack([own, free @ row_scores(fit.theta, problem.noise, block)])

    parts, weights = list(weighted_parts(problem.sample, scores)), problem.sample.row_weights
    total = np.sum([part.sum(axis=1) for _, part in parts], axis=0)
    bread = np.linalg.pinv(Sampling(counts=weights).meat(parts))[: empty.sum()]
    moved = np.eye(len(shares))[:, empty] - shares[:, None]
    cov = moved @ fit.sampling.sandwich(bread, centred(parts, problem.sample)) @ moved.T
    return shares + moved @ bread @ total, np.sqrt(np.diag(cov))


def _estimates_and_verdict(fit: Fit, spec: Spec, rows: Rows, alpha: float) -> tuple[Array, str]:
    """`Refit.columns` for a scenario that converged, and its verdict."""
    estimates, n_coef = estimates_of(fit, {}), spec.layout.n_coef
    uncertainty = LikelihoodUncertainty(estimates, lambda: fit)
    tables = Tables(spec, estimates, uncertainty, fit.sampling.t_df)
    columns = np.hstack([tables.coef(alpha), tables.proportions(alpha)])
    columns = np.vstack([columns, columns[0]])
    if fit.empty_classes.any():
        centre, error = _one_step_shares(fit, estimates.moments)
        held = np.flatnonzero(np.isnan(columns[1]))
        on_shares = held[held >= n_coef]
        columns[4, on_shares] = centre[on_shares - n_coef]
        columns[1, on_shares] = error[on_shares - n_coef]
        on_coef = held[held < n_coef]  # the log odds of an empty class
        columns[0, on_coef] = columns[4, on_coef] = np.copysign(np.inf, columns[0, on_coef])
    checks = first_checks(fit, estimates, rows) + fit_check(fit, estimates, rows)
    return columns, verdict(checks + groups_check(fit, estimates, rows))


def _scenario(
    fit: Fit,
    spec: Spec,
    rows: Rows,
    testable: bool,
    variables: list[int],
    alpha: float,
    values: Array,
    coef: Array | None = None,
) -> Refit:
    """The fit under one scenario. Given a finite `coef`, the maximum is sought only from there."""
    layout, problem = fit.layout, fit.problem
    missing = np.full((5, layout.n_coef + layout.n_classes), np.nan)
    try:
        null = build_null(fit, fixed_at(layout, variables, values))
    except ConstraintError:
        return Refit(missing, "invalid")
    within = null.within(problem)
    if impossible_rows(within, layout):
        return Refit(missing, "impossible", np.inf, 0.0)
    if coef is None or np.isinf(coef).any():
        solution = null.search(problem, fit.solution)[0]
    else:
        rates = within.constraints.interior[layout.n_coef :]
        solution = within.maximise(np.append(fit.scale.inverse(coef), rates))
    may_switch = solution.converged and not is_switched(problem, fit.solution)
    if may_switch and is_switched(within, solution):
        return Refit(missing, "switched")
    statistic = pvalue = np.nan
    if testable and np.isfinite(solution.at.value):
        statistic = 2 * (fit.solution.at.value - solution.at.value)
        pvalue = null_distribution(fit, null, solution.theta).pvalue(statistic)
    refit = replace(fit, problem=within, solution=solution)
    if solution.status == "runaway":
        separated = _separated_refit(missing.shape[1], estimates_of(refit, {}).moments)
        return replace(separated, statistic=statistic, pvalue=pvalue)
    if not solution.converged:
        return Refit(missing, solution.status, statistic, pvalue, _NOT_CONVERGED)
    columns, words = _estimates_and_verdict(refit, spec, rows, alpha)
    status = "unidentified" if refit.curvature.flat[: layout.n_coef].any() else "converged"
    return Refit(columns, status, statistic, pvalue, words)


def _in_closed_form(
    solved: matrix_method.Solved, refit: Callable[[int], Refit]
) -> dict[int, Refit]:
    """The scenarios that the matrix method solves. A few are refitted, for their diagnostics."""
    columns = solved.columns
    refits: dict[int, Refit] = {}

    @cache
    def outcome(i: int) -> tuple[str, str] | None:
        own = refit(i)
        agrees = np.allclose(own.columns, columns[i], rtol=_AGREEMENT_TOL, equal_nan=True)
        return (own.status, own.verdict) if agrees else None

    for kind in (solved.interior, solved.empty):
        for group in matrix_method.by_verdict(np.flatnonzero(kind), solved.margins, outcome):
            if found := outcome(int(group[solved.margins[group, 0].argmin()])):
                refits |= {i: Refit(columns[i], found[0], verdict=found[1]) for i in group}
    for i in np.flatnonzero(solved.separated).tolist():
        refits[i] = _separated_refit(columns.shape[2], columns[i, 0, -2:])
    return refits


def _report_attrs(fit: Fit, spec: Spec, rates: Any, cells: dict[str, list[int]]) -> dict[str, Any]:
    """The frame's attrs: what a report of the scenarios needs beside them, as plain data."""
    layout = spec.layout
    coefficients = layout.param_names[: layout.n_coef]
    names = coefficients + layout.proportion_names
    words = symbols(layout, names)
    for name, variables in cells.items():
        own = variable_words(layout, variables[0])
        assert own is not None
        words[name] = own if len(variables) == 1 else (own[0].removesuffix(" ("),)
    facts = {
        "formula": spec.formula,
        "nobs": spec.nobs,
        "df": fit.sampling.t_df,
        "reference": layout.labels[layout.reference],
        "others": [layout.labels[k] for k in layout.others],
        "shares": layout.proportion_names,
        "conventional": dict(zip(names, np.transpose(naive_estimates(fit)).tolist(), strict=True)),
        "distributions": distributions(rates),
    }
    return {SYMBOLS: words, ANALYSIS: facts}


def _failed_verdict(base: Fit, rows: Rows) -> str | None:
    """The verdict of the unrestricted fit, if it warns or fails."""
    estimates = estimates_of(base, {})
    checks = first_checks(base, estimates, rows)
    if passed(checks):
        checks += later_checks(base, estimates, rows, checks)
    return None if passed(checks) else verdict(checks)


def sensitivity(
    fit: Fit, spec: Spec, rows: Rows, restriction: Restrictions, rates: Any, alpha: float, run: Run
) -> tuple[pd.DataFrame, list[str]]:
    """A frame with a row for each scenario and parameter, and notes on it."""
    layout = spec.layout
    if layout.noise.varies:
        raise ELNoiseError(
            "sensitivity assumes constant rates, which a model with noise_formula= does not have. "
            "For rates that differ between groups, fit with noise_by= in its place, and assume "
            "each group's, as in {'sensitivity_0': 0.9, 'sensitivity_1': 0.8}."
        )
    assumed = read_scenarios(rates, run)
    cells, values = assumed_cells(assumed, layout)
    variables = [variable for own in cells.values() for variable in own]
    base, testable = _relaxed(fit, spec, rows, restriction, fixed_at(layout, variables, values[0]))
    notes = []
    if testable and (failure := _failed_verdict(base, rows)):
        testable = False
        notes.append(
            "No scenario is tested, because the unrestricted fit, which estimates the rates, did "
            f"not pass its diagnostics: {failure}."
        )
    # Workers need neither the caller's functions nor the raw columns.
    bare = replace(layout, design=replace(layout.design, scope={}), learner=None)
    rows = replace(rows, columns={}, features=None)
    shared = replace(base, layout=bare), replace(spec, layout=bare), rows
    work = partial(_scenario, *shared, testable, variables, alpha)
    done: dict[int, Refit] = {}
    if not testable and len(values) >= _MIN_CLOSED_FORM:
        solved = matrix_method.solve(base, rows, spec.nobs, variables, values, alpha)
        if solved is not None:
            with showing(run.disp), progress("Sensitivity"):
                coef = solved.columns[:, 0, : layout.n_coef]
                done = _in_closed_form(solved, lambda i: work(values[i], coef[i]))
    rest = [i for i in range(len(values)) if i not in done]
    refitted = run_all(work, list(values[rest]), run.n_jobs, run.disp, "Sensitivity")
    done |= zip(rest, refitted, strict=True)
    refits = [done[i] for i in range(len(values))]
    if any(refit.statistic < -_NEGATIVE_RATIO_TOL for refit in refits):
        warn("A scenario fits better than the model, which is at a local maximum. Raise n_starts.")
    names = layout.param_names[: layout.n_coef] + layout.proportion_names
    frame = tidy_frame(assumed, names, refits, alpha)
    is_reported = np.isin(np.arange(len(names)), np.arange(len(names))[layout.reported])
    frame = frame[np.tile(is_reported, len(assumed))].reset_index(drop=True)
    frame.attrs = _report_attrs(fit, spec, rates, cells)
    return at_level(frame, alpha), notes
