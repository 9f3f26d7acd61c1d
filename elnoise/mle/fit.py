"""The maximum likelihood fit: choose the ridge, maximise from several starts, run the checks."""

import numbers
from dataclasses import replace

import numpy as np

from .._utils.errors import ConvergenceWarning, ELNoiseError, IdentificationWarning, warn
from .._utils.linalg import Array, generator
from .._utils.progress import progress, showing
from ..diagnostics import outside_counts, raters
from ..diagnostics.checks import Check, warn_of, with_status
from ..diagnostics.label_agreement import NAME as VALIDATED_COLUMN
from ..diagnostics.label_agreement import is_wrong_column, label_agreement, validation_misreads
from ..diagnostics.missing_labels import missing_labels_check
from ..diagnostics.verdict import first_checks, refutations
from ..inference.covariance.arguments import N_BOOT, read_sampling
from ..inference.covariance.bootstrap import Run
from ..inference.covariance.sandwich import Fit
from ..inference.covariance.survey_design import Sampling
from ..inference.estimates import Estimates
from ..optimize import ridge_cv
from ..optimize.constraints import check_dense
from ..optimize.multistart import search
from ..optimize.problem import Problem
from ..optimize.shrinkage import shrink
from ..optimize.sparse_cells import SparseCells, search_varying, with_cells
from ..postestimation.posteriors import calibrated
from ..specification.inputs import Inputs
from ..specification.preparation import check_identified
from .options import FitOptions, read_diag_penalty, read_params, read_shrink_rates
from .record import estimates_of
from .solvers import choose_method, count_starts, maximiser, with_solver

# The checks that point to wrongly coded input.
_CODING_CHECKS = (raters.CHANCE, outside_counts.NAME, VALIDATED_COLUMN)


def _ridge(
    problem: Problem, labels: Array, sampling: Sampling, l2: float | str, rng: np.random.Generator
) -> tuple[float, Array | None]:
    """The ridge to use and, if it was cross-validated, the path."""
    if isinstance(l2, str) and l2 == "cv":
        if problem.noise.varies:
            cells = np.ones(len(problem.noise.cells), dtype=bool)
            problem = with_cells(problem, SparseCells(cells, ~cells))
        return ridge_cv.choose_ridge(problem, sampling.folds(labels, rng), rng)
    if not isinstance(l2, numbers.Real) or not 0 <= float(l2) < np.inf:
        raise ELNoiseError(f"l2 must be a number of at least 0, or 'cv'; got {l2!r}.")
    return float(l2), None


def _warn_of_failures(fit: Fit, checks: tuple[Check, ...]) -> None:
    for item in with_status(checks, "fail", "warn"):
        if item.name in _CODING_CHECKS:
            warn(f"{item.finding} {item.remedy}", IdentificationWarning)
    failed = [item for item in with_status(checks, "fail") if item.name not in _CODING_CHECKS]
    category: type[Warning]
    has_alternative = fit.problem.sample.validated.any() and not is_wrong_column(checks)
    if not fit.solution.converged and not is_wrong_column(checks):
        rare = "".join(f" {item.finding}" for item in failed if item.name == "class sizes")
        message, category = f"{failed[0].finding} {failed[0].remedy}{rare}", ConvergenceWarning
    elif failed:
        findings = " ".join(item.finding for item in failed)
        message = f"Do not trust this fit. {findings} {failed[-1].remedy}"
        category = IdentificationWarning
    else:
        return
    if has_alternative and "fit_aipw" not in message:
        message += " fit_aipw() uses the validated rows with no model of the noise."
    warn(message, category)


def check_options(inputs: Inputs, options: FitOptions) -> None:
    """Refuse what `run_fit` would, without the design, which a learner takes long to make."""
    problem, rng = inputs.prepared[0], generator(None)
    sampling = read_sampling(inputs, options.cov_type, options.cov_kwds)
    Run.checked("n_boot", (options.cov_kwds or {}).get("n_boot", N_BOOT), 2, rng, None, None)
    read_diag_penalty(options.diag_penalty, problem, inputs.spec.layout)
    read_shrink_rates(options.shrink_rates, problem)
    maximiser(method := choose_method(options, problem), options)
    count_starts(method, options, problem)
    if not (isinstance(options.l2, str) and options.l2 == "cv"):
        _ridge(problem, inputs.kept_rows.labels, sampling, options.l2, rng)


def run_fit(inputs: Inputs, options: FitOptions) -> tuple[Fit, Estimates, tuple[Check, ...]]:
    """Fit the model, and warn if a check fails."""
    layout, rows, rng = inputs.spec.layout, inputs.kept_rows, generator(options.rng)
    problem, scale = inputs.prepared
    sampling = read_sampling(inputs, options.cov_type, options.cov_kwds)
    n_boot = (options.cov_kwds or {}).get("n_boot", N_BOOT)
    run = Run.checked("n_boot", n_boot, 2, rng, options.n_jobs, options.disp)
    diag_penalty = read_diag_penalty(options.diag_penalty, problem, layout)
    problem = replace(problem, diag_penalty=diag_penalty)
    if sampling.cov_type == "bootstrap":
        check_dense(problem.size)
    method = choose_method(options, problem)
    problem = with_solver(problem, method)
    maximise, n_starts = maximiser(method, options), count_starts(method, options, problem)
    strength, given = read_shrink_rates(options.shrink_rates, problem), []
    if strength != 0 and sampling.cov_type == "bootstrap":
        raise ELNoiseError(
            "The bootstrap redraws rows, so it would miss the variation between raters that "
            "shrink_rates allows for. Use cov_type='HC0' or 'cluster'."
        )
    if options.start_params is not None:
        given.append(scale.inverse(read_params(options.start_params, layout, "start_params")))
    check_identified(problem, rows)

    with showing(False if options.disp is False else None):
        l2, path = _ridge(problem, rows.labels, sampling, options.l2, rng)
        l2 = max(l2, problem.least_l2)
        problem, cells, further = replace(problem, l2=l2), None, n_starts - len(given)
        pilot, shrinkage = method != "em", None
        with progress("Fitting"):  # one bar for all the starts
            if strength != 0:
                shrinkage, start = shrink(problem, sampling.counts, strength)
                problem, pilot = shrinkage.applied_to(problem), False
                given, further = [start, *given], max(further - 1, 0)
            if problem.noise.varies:
                cells, (best, *others) = search_varying(problem, rng, further, maximise, given)
                problem = with_cells(problem, cells)
            else:
                best, *others = search(problem, rng, further, maximise, given, pilot)
    if not np.isfinite(best.at.value):
        raise ELNoiseError("No start gave the data any probability. Check the constraints.")
    fit = Fit(layout, problem, best, scale, sampling, cells, shrinkage)
    retvals = {"method": method, "n_starts": n_starts, "cv_path": path}
    bootstrap = run if sampling.cov_type == "bootstrap" else None
    estimates = calibrated(layout, estimates_of(fit, retvals, others, bootstrap), rows)
    checks = first_checks(fit, estimates, rows, others) + missing_labels_check(inputs)
    checks += label_agreement(layout, rows)
    if problem.sample.n_columns == 1 or with_status(checks, "fail"):  # cheap, or a likely cause
        checks += outside_counts.counts_check(fit, rows)
    is_miscoded = is_wrong_column(checks) or outside_counts.refuted(checks)
    is_explained = is_miscoded or with_status(checks, "fail")
    _warn_of_failures(fit, (*checks, *([] if is_explained else refutations(fit, estimates, rows))))
    everyone = inputs.with_unlabelled or inputs
    warn_of(misreads := validation_misreads(everyone.spec.layout, everyone.kept_rows))
    return fit, estimates, (*checks, *misreads)
