"""Which checks a fit gets: those that `fit` runs at once, and those that wait to be asked for."""

from collections.abc import Sequence

from .._utils.limits import MAX_DENSE_PARAMETERS
from .._utils.progress import progress
from ..inference.covariance.sandwich import Fit
from ..inference.estimates import Estimates
from ..optimize.newton import Solution
from ..specification.spec import Rows
from . import outside_counts
from .checks import Check, skipped, with_status
from .conditional_independence import independence_checks
from .hausman import hausman_check
from .identification import basic_checks, information_checks
from .label_agreement import is_wrong_column
from .link_test import curve_check
from .nondifferential import constant_noise_check, rates_seem_to_vary
from .raters import rater_checks
from .score_test import fit_check, groups_check
from .table_fit import table_check

_FURTHER = (
    fit_check,
    groups_check,
    curve_check,
    constant_noise_check,
    independence_checks,
    table_check,
    hausman_check,
)
FURTHER_NAME = "the model's assumptions"
_MAX_ROWS_AT_ONCE = 20_000  # with more, the test of fit costs over half as much as the fit itself


def first_checks(
    fit: Fit, estimates: Estimates, rows: Rows, others: Sequence[Solution] = ()
) -> tuple[Check, ...]:
    """The checks that cost little beside the fit."""
    checks = basic_checks(fit, estimates, rows, others) + rater_checks(fit, estimates)
    has_hessian = fit.solution.at.hessian.size > 0
    return checks + information_checks(fit, estimates, rows) if has_hessian else checks


def refutations(fit: Fit, estimates: Estimates, rows: Rows) -> list[Check]:
    """The first of the later checks to fail in a fit with validated rows, the cheapest first.

    A large model, which keeps no Hessian, is tested only when its verdict is asked for.
    """
    if not fit.problem.sample.validated.any() or not fit.solution.at.hessian.size:
        return []
    is_suspect, is_small = rates_seem_to_vary(fit), fit.problem.sample.size <= _MAX_ROWS_AT_ONCE
    wanted = {
        hausman_check: True,
        fit_check: is_small or is_suspect,
        constant_noise_check: is_suspect,
    }
    failures = (with_status(test(fit, estimates, rows), "fail") for test in wanted if wanted[test])
    return next(filter(None, failures), [])


def later_checks(
    fit: Fit, estimates: Estimates, rows: Rows, done: Sequence[Check]
) -> tuple[Check, ...]:
    """The rest of the verdict, given the checks `done`. Each is run, or says why it was not."""
    checks: tuple[Check, ...] = ()
    if not any(item.name == "information" for item in done):
        checks += information_checks(fit, estimates, rows)
        if not fit.is_cheap:
            is_possible = fit.problem.size <= MAX_DENSE_PARAMETERS
            remedy = "Fit with method='newton'." if is_possible else "Fit a smaller model."
            checks += (skipped("information", "the model is too large to form it unasked", remedy),)
    if is_wrong_column(done):
        why = "the validated column may not be the label's"
        return (*checks, skipped(FURTHER_NAME, why, "Mend that first."))
    if not any(item.name == outside_counts.NAME for item in done):
        checks += outside_counts.counts_check(fit, rows)
    if not fit.solution.converged:
        return (*checks, skipped(FURTHER_NAME, "the fit did not converge", "Mend that first."))
    if outside_counts.refuted([*done, *checks]):  # or the misfit would be blamed on the labels too
        fit = outside_counts.for_other_checks(fit, rows)
    with progress("Checks", len(_FURTHER)) as bar:
        for further in _FURTHER:
            checks += further(fit, estimates, rows)
            bar.update()
    return checks
