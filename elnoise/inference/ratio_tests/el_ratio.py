"""The empirical likelihood ratio test: twice the drop in log-likelihood under a hypothesis.

The p-value is from the limit in `chi_bar_square`, or from a parametric bootstrap of the restricted
fit. The bootstrap takes over where that limit fails: if the fit is penalised, or if the hypothesis
leaves some parameters unidentified.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..._utils.errors import ConstraintError, ConvergenceWarning, ELNoiseError, warn
from ..._utils.linalg import Array
from ...optimize.multistart import is_switched, search
from ...optimize.newton import TOLERANCE, Solution
from ...optimize.problem import Problem
from ...specification.preparation import impossible_rows
from ...specification.spec import Restrictions
from ..covariance.bootstrap import REPLICATE_TOLERANCE, Run, check_failures
from ..covariance.sandwich import Fit
from ..simulation import Simulator
from .chi_bar_square import NO_EVIDENCE, null_distribution
from .empirical_likelihood import TiltedProblem
from .restricted_fit import Null, build_null, with_zero_rates_freed

_SHRINKAGE_NOTE = (
    "The rates are shrunk towards each other, so this p-value reflects the prior too, and will "
    "miss differences between raters. To test rates, fit without shrink_rates."
)
_OBJECTIVE_TOL = 1e-6  # objectives closer than this differ by the solver's tolerance
_INTERIOR_STEP = 0.05  # how far a replicate's start is moved from the bounds towards the interior
_PENALTY_NOTE = (
    "The fit is penalised. The penalty biases the estimates, so this test can reject true "
    "hypotheses too often: refit without l2= and diag_penalty= for a p-value to report."
)


@dataclass(frozen=True)
class Ratio:
    """The outcome of a test."""

    statistic: float
    pvalue: float
    df: int
    distribution: str
    notes: tuple[str, ...] = ()
    restricted: Fit | None = None  # None if the data are impossible under the hypothesis
    terms: Array | None = None  # the moments that bind in the restricted fit
    improved: Fit | None = None  # a better unrestricted maximum, if the test found one
    n_failed: int = 0


def _unrestricted(problem: Problem, full: Solution, restricted: Solution, tol: float) -> Solution:
    """The unrestricted maximum, sought again from the restricted one if that is higher."""
    if restricted.at.value <= full.at.value + _OBJECTIVE_TOL:
        return full
    return problem.maximise(restricted.theta, tol=tol)


def _statistic(full: Solution, restricted: Solution) -> float:
    """2 (llf − restricted llf). After `_unrestricted`, only rounding can make it negative."""
    value = 2 * (full.at.value - restricted.at.value)
    return 0.0 if value < NO_EVIDENCE else value


def _replicate(
    null: Null,
    theta: Array,
    simulator: Simulator,
    multistart: bool,
    seed: np.random.SeedSequence,
) -> float:
    """The statistic in one sample simulated under the hypothesis, or NaN if a fit fails."""
    rng = np.random.default_rng(seed)
    drawn = simulator.draw(rng)
    if not drawn.sample.class_totals.all():
        return np.nan
    restricted, _ = null.maximise(drawn, theta, REPLICATE_TOLERANCE)
    # Start off the bound too: a rate of exactly 0 can be a local maximum.
    start = drawn.constraints.inside(restricted.theta, _INTERIOR_STEP)
    full = drawn.maximise(start, tol=REPLICATE_TOLERANCE)
    if multistart:
        full = max(full, search(drawn, rng)[0], key=lambda solution: solution.at.value)
    full = _unrestricted(drawn, full, restricted, REPLICATE_TOLERANCE)
    failed = not multistart and not (full.converged and restricted.converged)
    return np.nan if failed else _statistic(full, restricted)


def _bootstrap(result: Ratio, problem: Problem, null: Null, multistart: bool, run: Run) -> Ratio:
    """Replace the p-value by (1 + replicates at least as large) / (1 + replicates)."""
    assert result.restricted is not None
    theta, tilt = result.restricted.theta, None
    if len(null.terms):
        tilt = np.ones(problem.sample.n_rows)
        if result.terms is not None:
            tilt = TiltedProblem(problem, result.terms).tilt(theta).factor
    simulator = Simulator.of(problem, theta, result.restricted.sampling.counts, tilt)
    work = partial(_replicate, null, theta, simulator, multistart)
    draws = np.array(run.each(work))
    kept = draws[~np.isnan(draws)]
    check_failures(run.count - len(kept), run.count)
    pvalue = float((1 + np.sum(kept >= result.statistic - NO_EVIDENCE)) / (1 + len(kept)))
    name = f"parametric bootstrap, {len(kept)} replicates"
    return replace(result, pvalue=pvalue, distribution=name, n_failed=run.count - len(kept))


def _caveats(restricted: Fit) -> list[str]:
    """Warn of what makes the restricted fit a poor basis for the test."""
    caveats = []
    if not restricted.solution.converged:
        caveats.append(
            f"The restricted fit did not converge ({restricted.solution.status}), so the "
            "statistic and its p-value are approximate."
        )
        warn(caveats[-1], ConvergenceWarning)
    if is_switched(restricted.problem, restricted.solution):
        caveats.append(
            "The restricted fit meets the hypothesis by swapping the classes' names, so the "
            "statistic understates the evidence against it."
        )
        warn(caveats[-1])
    return caveats


def _adds_no_bound(problem: Problem, null: Null) -> bool:
    """Whether the model's own constraints already imply the hypothesis's inequalities."""
    box = null.constraints.large_box
    if box is not None and (own := problem.constraints.box) is not None:
        return bool((box.lower == own.lower).all() and (box.upper == own.upper).all())
    return len(null.constraints.region.above) <= len(problem.region.above)


def _leaves_unidentified(restricted: Fit) -> bool:
    """Whether the information about the coefficients is singular under the hypothesis.

    A misclassification rate that tends to 0 makes it singular too, but not in the coefficients.
    """
    if not (restricted.solution.converged and restricted.is_cheap):
        return False
    return bool(restricted.curvature.flat[: restricted.problem.n_coef].any())


def ratio_test(fit: Fit, hypothesis: Restrictions, bootstrap: bool, run: Run) -> Ratio:
    """Test `hypothesis`, by the bootstrap if asked or if the asymptotic limit is not valid."""
    if bootstrap and not fit.sampling.independent:
        raise ELNoiseError(
            "The parametric bootstrap draws independent labels, so it would ignore the clusters "
            "or sampling weights. Use method='asymptotic', which adjusts for them."
        )
    if bootstrap and fit.shrinkage is not None:
        raise ELNoiseError(
            "The parametric bootstrap would hold the raters' tables at their shrunk values. Use "
            "method='asymptotic', or fit without shrink_rates."
        )
    if fit.shrinkage is not None and fit.layout.parts(hypothesis.forms.matrix)[1].any():
        warn(_SHRINKAGE_NOTE)
    fit = with_zero_rates_freed(fit, hypothesis)
    null, problem = build_null(fit, hypothesis), fit.problem
    df = problem.constraints.n_free - null.constraints.n_free + len(null.terms)
    if not df and (not len(null.inequalities) or _adds_no_bound(problem, null)):
        raise ConstraintError(
            f"The model's own constraints already impose {str(hypothesis)!r}, so there is nothing "
            "to test. Fit the model without them, and test on that fit."
        )
    within = null.within(problem)
    if reason := impossible_rows(within, fit.layout):
        return Ratio(np.inf, 0.0, df, "exact", (f"The hypothesis is refuted: under it {reason}.",))

    solution, terms = null.search(problem, fit.solution)
    restricted = replace(fit, problem=within, solution=solution)
    if not np.isfinite(solution.at.value):
        raise ConstraintError(f"No fit under {str(hypothesis)!r} gives the data any probability.")
    notes, improved = _caveats(restricted), None
    full = _unrestricted(problem, fit.solution, solution, TOLERANCE)
    if full is not fit.solution:
        fit = improved = replace(fit, solution=full)
        notes.append(
            "The restricted fit beat the full one, which had missed its maximum. The test uses "
            "the better one, given as .unrestricted: report that, or refit with more n_starts."
        )
        warn(notes[-1], ConvergenceWarning)
    reference = null_distribution(fit, null, solution.theta)
    statistic = _statistic(full, solution)
    unidentified = _leaves_unidentified(restricted)
    if problem.penalised:
        notes.append(_PENALTY_NOTE)
        warn(_PENALTY_NOTE)
    invalid_limit = {
        "the fit is penalised": problem.penalised,
        "the hypothesis leaves some parameters unidentified": unidentified,
    }
    # A large model is bootstrapped only if the user asks, since that takes hundreds of refits.
    is_large = problem.uses_lbfgs and problem.constraints.large_box
    can_bootstrap = fit.sampling.independent and not is_large and fit.shrinkage is None
    for why in (why for why, applies in invalid_limit.items() if applies and not bootstrap):
        if can_bootstrap:
            notes.append(f"The p-value is from the bootstrap, because {why}.")
        else:
            notes.append(f"The p-value is approximate, because {why}.")
            if not problem.penalised:
                warn(notes[-1])
    pvalue, df, name = reference.pvalue(statistic), reference.df, reference.name
    result = Ratio(statistic, pvalue, df, name, tuple(notes), restricted, terms, improved)
    if bootstrap or (any(invalid_limit.values()) and can_bootstrap):
        return _bootstrap(result, problem, null, bool(unidentified), run)
    return result
