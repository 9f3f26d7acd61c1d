"""The empirical likelihood ratio test."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._errors import ConstraintError, ConvergenceWarning, ELNoiseError, warn
from ..core.arrays import Array
from ..core.newton import Solution
from ..core.parallel import run_all, seeds
from ..core.problem import Problem
from ..core.starts import is_switched, search
from ..core.tilting import TiltedProblem
from ..design.preparation import impossible_rows
from ..design.spec import Statements
from .bootstrap import REPLICATE_TOLERANCE, Run, Simulator, check_failures
from .fit import Fitted
from .null_distribution import reference
from .nulls import Null, build_null, released


@dataclass(frozen=True)
class Ratio:
    """The outcome of a test."""

    statistic: float
    pvalue: float
    df: int
    distribution: str
    notes: tuple[str, ...] = ()
    restricted: Fitted | None = None  # None if the data are impossible under the hypothesis
    terms: Array | None = None  # the moments that bind in the restricted fit
    improved: Fitted | None = None  # a better unrestricted maximum, if the test found one
    n_failed: int = 0


def _unrestricted(problem: Problem, full: Solution, restricted: Solution, tol: float) -> Solution:
    """The full maximum, looked for again from the restricted one if that is higher."""
    if restricted.at.value <= full.at.value + 1e-6:
        return full
    return problem.climb(restricted.theta, tol=tol)


def _statistic(full: Solution, restricted: Solution) -> float:
    """Twice the drop. After `_unrestricted`, only rounding can make it negative."""
    value = 2 * (full.at.value - restricted.at.value)
    return 0.0 if value < 1e-8 else value


def _replicate(
    problem: Problem,
    null: Null,
    theta: Array,
    simulator: Simulator,
    thorough: bool,
    seed: np.random.SeedSequence,
) -> float:
    rng = np.random.default_rng(seed)
    drawn = replace(problem, sample=simulator.draw(rng))
    if not drawn.sample.label_totals.all():
        return np.nan
    restricted, _ = null.climb(drawn, theta, REPLICATE_TOLERANCE)
    # Start off the bound too: a rate of exactly 0 can be a local maximum.
    full = drawn.climb(drawn.region.inside(restricted.theta, 0.05), tol=REPLICATE_TOLERANCE)
    if thorough:
        full = max(full, search(drawn, rng).best, key=lambda found: found.at.value)
    full = _unrestricted(drawn, full, restricted, REPLICATE_TOLERANCE)
    failed = not thorough and not (full.converged and restricted.converged)
    return np.nan if failed else _statistic(full, restricted)


def _bootstrap(result: Ratio, problem: Problem, null: Null, thorough: bool, run: Run) -> Ratio:
    assert result.restricted is not None
    theta, tilt = result.restricted.theta, None
    if len(null.terms):
        tilt = np.ones(problem.sample.n_rows)
        if result.terms is not None:
            tilt = TiltedProblem(problem, result.terms).tilt(theta).factor
    work = partial(_replicate, problem, null, theta, Simulator.of(problem, theta, tilt), thorough)
    draws = np.array(run_all(work, seeds(run.rng, run.count), run.n_jobs, run.disp, "Bootstrap"))
    kept = draws[~np.isnan(draws)]
    check_failures(run.count - len(kept), run.count)
    return replace(
        result,
        pvalue=float((1 + np.sum(kept >= result.statistic - 1e-8)) / (1 + len(kept))),
        distribution=f"parametric bootstrap, {len(kept)} replicates",
        n_failed=run.count - len(kept),
    )


def _doubts(restricted: Fitted) -> list[str]:
    """Warn of what makes the restricted fit a poor basis for the test."""
    doubts = []
    if not restricted.solution.converged:
        doubts.append(
            f"The restricted fit did not converge ({restricted.solution.status}), so the "
            "statistic and its p-value are approximate."
        )
        warn(doubts[-1], ConvergenceWarning)
    if is_switched(restricted.problem, restricted.solution):
        doubts.append(
            "The restricted fit meets the hypothesis by swapping the classes' names, so the "
            "statistic understates the evidence against it."
        )
        warn(doubts[-1])
    return doubts


def ratio_test(fitted: Fitted, hypothesis: Statements, bootstrap: bool, run: Run) -> Ratio:
    """Test `hypothesis`, by the bootstrap if asked or if no large-sample reference is valid."""
    if bootstrap and not fitted.scheme.independent:
        raise ELNoiseError(
            "The parametric bootstrap draws independent labels, so it would ignore the clusters "
            "or sampling weights. Use method='asymptotic', which adjusts for them."
        )
    fitted = released(fitted, hypothesis)
    null, problem = build_null(fitted, hypothesis), fitted.problem
    df = problem.region.directions.shape[1] - null.region.directions.shape[1] + len(null.terms)
    if not df and len(null.region.above) <= len(problem.region.above):
        raise ConstraintError(
            f"The model's own constraints already impose {str(hypothesis)!r}, so there is nothing "
            "to test. Fit the model without them, and test on that fit."
        )
    within = replace(problem, region=null.region)
    if reason := impossible_rows(within, fitted.layout):
        return Ratio(np.inf, 0.0, df, "exact", (f"The hypothesis is refuted: under it {reason}.",))

    solution, terms = null.search(problem, fitted.solution)
    restricted = replace(fitted, problem=within, solution=solution)
    if not np.isfinite(solution.at.value):
        raise ConstraintError(f"No fit under {str(hypothesis)!r} gives the data any probability.")
    notes, improved = _doubts(restricted), None
    full = _unrestricted(problem, fitted.solution, solution, 1e-11)
    if full is not fitted.solution:
        fitted = improved = replace(fitted, solution=full)
        notes.append(
            "The restricted fit beat the full one, which had missed its maximum. The test uses "
            "the better one, given as .unrestricted: report that, or refit with more n_starts."
        )
        warn(notes[-1], ConvergenceWarning)
    law = reference(fitted, null, solution.theta)
    statistic = _statistic(full, solution)
    # A sparse noise cell on its way to 0 is flat too, but it leaves the coefficients alone.
    flat = np.abs(restricted.curvature.flat)
    unidentified = (
        solution.converged and (flat[: problem.n_coef] > 1e-3 * flat.max(initial=0)).any()
    )
    forced = {
        "the fit is penalised": problem.penalised,
        "the hypothesis leaves some parameters unidentified": unidentified,
    }
    for why in (why for why, applies in forced.items() if applies and not bootstrap):
        if fitted.scheme.independent:
            notes.append(f"The p-value is from the bootstrap, because {why}.")
        else:
            notes.append(f"The p-value is approximate, because {why}.")
            warn(notes[-1])
    result = Ratio(
        statistic,
        law.pvalue(statistic),
        law.df,
        law.name,
        tuple(notes),
        restricted,
        terms,
        improved,
    )
    if bootstrap or (any(forced.values()) and fitted.scheme.independent):
        return _bootstrap(result, problem, null, bool(unidentified), run)
    return result
