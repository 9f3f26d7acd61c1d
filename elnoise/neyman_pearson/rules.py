"""From a goal to a finished rule.

Any source of probabilities or of estimated errors gets a rule in three steps:

1. `arguments.read_goal` reads the user's limits and weights.
2. An `NPProblem` holds the rows' scores and masses, with the goal's weights, limits and cells.
3. `build_rule` solves it. The caller gives the errors' covariance as a function of a rule's costs,
   as `sampling_covariance` does, or None if it costs too much. Its diagonal tightens the limits
   for delta, and the rest serves the objective's standard error. A caller that knows more, such
   as the errors' bias, also gives the margins themselves.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from .._utils.errors import ELNoiseError, InfeasibleError, check_choice, warn
from .._utils.linalg import Array, blocks
from .._utils.progress import progress
from . import cutting_plane
from .error_types import Cells, ErrorTypes
from .lagrangian import HUGE_COST, NUDGE, ROUNDING, TINY_COST, DualSolution, NPProblem

Solver = Callable[[NPProblem], DualSolution]
Covariance = Callable[[Array], Array | None]  # costs -> the covariance of the problem's errors
Margins = Callable[[Array, float], Array]  # costs and delta -> how far to lower each error's limit

SOLVERS, ON_INFEASIBLE = ("exact", "hooke-jeeves"), ("raise", "warn")
NO_COVARIANCE = (
    "There are no standard errors: with this many parameters, classes or cells, their covariance "
    "would cost far more than the rule. Measure the errors on known labels with evaluate()."
)

_MAX_SWEEPS = 30  # of the coordinate descent on held-out costs, as a guard against cycling
_COST_TOLERANCE = 1e-6  # it has converged when the costs move by only nudges
# Tightening the limits for delta, on the logit scale.
_TIGHTENINGS = 10  # it usually settles in two or three
_FREE_TURNS = 3  # after these a limit may only fall, so that they cannot oscillate
_MAY_BE_TOO_TIGHT = 0.02  # the tolerance on the safe side
_MAY_BE_TOO_LOOSE = 2e-3  # and the stricter one on the unsafe side
_LARGEST_SHIFT = 30.0  # takes any limit to 0 in effect
_MIN_VARIANCE = 1e-12  # for e(1 − e), at an error of 0 or 1
# The search for the nearest limits.
_STEPS_IN_ONE = 10_000  # they are given to four decimals
_HIGHEST_LIMIT = 0.9999
_ROUGH_STEP = 0.01  # the first try, where the LP's shortfall is only a lower bound
_MAX_TRIED_ALONE = 3  # of the tightest limits, as the one cause
_BISECTIONS = 3  # each solves the problem again, and halves the excess over the nearest limits
_WORTH_BISECTING = 1e-3  # a smaller relaxation is near enough already
_TIGHT_LIMIT = 0.05  # a looser limit that costs much is the ordinary trade-off
_RELAXATION = 0.02  # a tight limit is costly if raising it by this much would save both ...
_COSTLY_SHARE = 0.4  # this share of the objective, and
_COSTLY_GAIN = 0.05  # this share of the worst possible objective
_NOTABLE_MISS = 1e-6  # less than any one row's mass in a sample of ordinary size
_SMALLEST_SHARE = 1e-100  # keeps cost / share finite
_MAX_COVARIED = 2_000  # errors in a sampling covariance; its work grows with their square


@dataclass(frozen=True)
class Goal:
    """The classes and cells, with the limits on their errors and their weights in the objective."""

    classes: tuple[Any, ...]
    limits: Array  # NaN for an error with none
    weights: Array
    delta: float | None = None
    cells: Cells = ()

    @property
    def error_types(self) -> ErrorTypes:
        """What each entry of the vectors counts."""
        return ErrorTypes(len(self.classes), self.cells)

    @property
    def limited(self) -> Array:
        """The errors that have a limit."""
        return np.flatnonzero(~np.isnan(self.limits))

    @property
    def protected(self) -> int:
        """The true class of the first limit."""
        return int(self.error_types.true[self.limited[0]])

    @property
    def keys(self) -> list[Hashable]:
        """Each error as the user names it: a label, or a pair of labels."""
        return [*self.classes, *((self.classes[k], self.classes[j]) for k, j in self.cells)]

    def names(self, labels: Sequence[str]) -> list[str]:
        """Each error as text, given the classes as text."""
        return [*labels, *(f"{labels[k]}->{labels[j]}" for k, j in self.cells)]


@dataclass(frozen=True)
class Rule:
    """A classifier's numbers. It is saved as it stands."""

    goal: Goal
    method: str
    guarantee: str
    costs: Array | None  # apply `ErrorTypes.decide` to the probabilities ...
    threshold: float | None  # ... or predict the protected class where a score is at most this
    multipliers: Array
    dual_value: float
    feasible: bool
    working_limits: Array  # the limits, tightened for `delta`
    errors: Array
    errors_cov: Array | None  # None if it cost too much
    notes: tuple[str, ...] = ()
    verdict: str | None = None  # of the diagnostics of the fit that it came from
    noisy_errors: Array | None = None  # on the training rows, with their labels taken as true
    label: str | None = None  # the name of those labels, unless they were taken to be clean
    transition: Array | None = None  # T, where it can correct held-out labels
    transition_cov: Array | None = None  # of its cells, by rows

    def decide(self, scores: Array) -> Array:
        """Each row's class, from its probabilities or its one score; −1 where those are NaN."""
        if self.costs is not None:
            choice = self.goal.error_types.decide(scores, self.costs)
        else:
            choice = (scores[0] > self.threshold) != self.goal.protected
        return np.where(np.isnan(scores).any(axis=0), -1, choice.astype(int))


def _coordinate_descent(problem: NPProblem, start: Array, costs: Array) -> Array:
    """The best rule met while each limited cost in turn is reset to the least that will do.

    Raising a class's cost only adds to the other errors, so raising alone finds the least costs.
    Raising a cell's cost can also lower them, and leave an earlier cost higher than it need be.
    """
    candidates, costs = [costs], start.copy()
    for _ in range(_MAX_SWEEPS):
        before = costs.copy()
        for kind in problem.limited:
            least = problem.least_cost(kind, costs) * (1 + NUDGE)
            if least < HUGE_COST:
                costs[kind] = max(least, start[kind])
        if np.allclose(costs, before, rtol=_COST_TOLERANCE, atol=0):
            break
    candidates.append(problem.raised(costs))
    feasible = [rule for rule in candidates if problem.meets(rule)]
    objectives = [problem.weights @ problem.errors(rule) for rule in feasible]
    return feasible[np.argmin(objectives)] if feasible else candidates[0]


def held_out_solver(problem: NPProblem) -> DualSolution:
    """The least multipliers under which held-out errors, which are not concave, meet the limits."""
    start = problem.costs(np.zeros(len(problem.limited)))
    costs = problem.raised(start)
    if problem.cells and len(problem.limited) > 1:
        costs = _coordinate_descent(problem, start, costs)
    multipliers, feasible = (costs - start)[problem.limited], problem.meets(costs)
    if not feasible:
        multipliers *= min(cutting_plane.PAPER_BOX / max(multipliers.max(), TINY_COST), 1.0)
        costs = problem.costs(multipliers)
    value = problem.lagrangian(multipliers, problem.errors(costs))
    return DualSolution(multipliers, costs, value, feasible)


def find_solver(name: str, rng: np.random.Generator, held_out: bool = False) -> Solver:
    """The solver called `name`."""
    check_choice("solver", name, SOLVERS)
    if name == "exact":
        return held_out_solver if held_out else cutting_plane.solve
    from . import hooke_jeeves

    return partial(hooke_jeeves.solve, seed=int(rng.integers(2**31)))


def normal_margins(delta: float, cov: Array | None, df: int | None = None) -> Array:
    """z standard errors of each error, or t of them given `df`."""
    if cov is None:
        raise ELNoiseError(
            "delta= needs the errors' standard errors, and there are too many parameters, classes "
            "or cells to compute them. Leave delta out and set lower limits, or use fewer columns."
        )
    quantile = special.ndtri(delta) if df is None else special.stdtrit(df, delta)
    return -quantile * np.sqrt(np.diag(cov).clip(0))


def _tightened(
    problem: NPProblem, goal: Goal, solver: Solver, margin: Margins, turns: int
) -> tuple[NPProblem, DualSolution]:
    """Solve under limits lowered by z standard errors, to a fixed point or `turns` times.

    A model-based error's standard error shrinks with it, so it is lowered on the logit scale, by
    z se / (e (1 − e)). A held-out one's does not, since the correction for noise subtracts two
    counts, so it is lowered by z se.
    """
    answer = solver(problem)
    if goal.delta is None:
        return problem, answer
    limits, shift = problem.limits[problem.limited], np.zeros(len(problem.limited))
    for turn in range(turns):
        if not answer.feasible:
            break
        margins = margin(answer.costs, goal.delta)[problem.limited]
        if not problem.held_out:
            errors = problem.errors(answer.costs)[problem.limited]
            variance = np.maximum(errors * (1 - errors), _MIN_VARIANCE)
            wanted = np.minimum(margins / variance, _LARGEST_SHIFT)
        elif (margins >= limits).any():
            return problem, replace(answer, feasible=False)
        else:
            lowered = np.minimum(limits - margins, _HIGHEST_LIMIT)
            wanted = special.logit(limits) - special.logit(lowered)
        if turn >= _FREE_TURNS:
            wanted = np.maximum(wanted, shift)
        change = wanted - shift
        if change.min() > -_MAY_BE_TOO_TIGHT and change.max() < _MAY_BE_TOO_LOOSE:
            break
        shift = wanted
        problem = problem.with_limits(special.expit(special.logit(limits) - shift))
        answer = solver(problem)
    return problem, answer


def _infeasible(problem: NPProblem, goal: Goal, margin: Margins, turns: int) -> InfeasibleError:
    """The error, with limits that were tried and found to work."""
    limits = problem.limits[problem.limited]
    solver = held_out_solver if problem.held_out else cutting_plane.solve
    shortfall = 0.0 if problem.held_out else cutting_plane.shortfall(problem)

    def relaxed(extra: float) -> Array:
        rounded_up = np.ceil((limits + shortfall + extra) * _STEPS_IN_ONE) / _STEPS_IN_ONE
        return np.minimum(rounded_up, _HIGHEST_LIMIT)

    def works(extra: float) -> bool:
        trial = problem.with_limits(relaxed(extra))
        return _tightened(trial, goal, solver, margin, turns)[1].feasible

    low = 0.0
    high = _ROUGH_STEP if problem.held_out or goal.delta is not None else 1 / _STEPS_IN_ONE
    while high < 1 and not works(high):
        low, high = high, 2 * high
    if high > _WORTH_BISECTING:
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            low, high = (low, middle) if works(middle) else (middle, high)
    keys = goal.keys
    asked = {keys[q]: float(limit) for q, limit in zip(problem.limited, limits, strict=True)}
    nearest = dict(zip(asked, relaxed(high).tolist(), strict=True))
    cause = "the classes overlap too much"
    if shortfall < ROUNDING and goal.delta is not None:
        cause = f"the errors are too uncertain to hold them with probability {1 - goal.delta:g}"
    elif shortfall < ROUNDING and not problem.held_out:
        cause = "too many rows have the same probabilities to be divided finely enough"
    remedy = "Relax them, or add covariates or rows."
    for j in np.argsort(limits)[:_MAX_TRIED_ALONE] if len(limits) > 1 else ():
        alone = limits.copy()
        alone[j] = min(round(2 * relaxed(high)[j] - limits[j], 4), _HIGHEST_LIMIT)
        if _tightened(problem.with_limits(alone), goal, solver, margin, turns)[1].feasible:
            remedy += f" Raising only the limit on {list(asked)[j]!r}, to {alone[j]:g}, would do."
            break
    return InfeasibleError(
        f"The limits {asked} are infeasible: {cause}. The nearest limits that can be met are "
        f"{nearest}. {remedy}",
        nearest,
        float((relaxed(high) - limits).max()),
    )


def _costly_limits(
    problem: NPProblem, goal: Goal, answer: DualSolution, solve: Solver
) -> list[str]:
    """A note on each tight limit that costs most of the objective, with what relaxing it would buy.

    The least objective is convex in a limit, with slope −λ, so a step Δ gains at most λΔ.
    """
    objective, notes = float(problem.weights @ problem.errors(answer.costs)), []
    notable = max(_COSTLY_SHARE * objective, _COSTLY_GAIN * problem.weights.sum())
    limits = problem.limits[problem.limited]
    may_be_costly = (limits <= _TIGHT_LIMIT) & (answer.multipliers * _RELAXATION > notable)
    for j in np.flatnonzero(may_be_costly):
        relaxed = limits + _RELAXATION * (np.arange(len(limits)) == j)
        other = solve(problem.with_limits(relaxed))
        value = float(problem.weights @ problem.errors(other.costs).clip(0))
        if other.feasible and objective - value > notable:
            notes.append(
                f"The limit of {limits[j]:g} on {goal.keys[problem.limited[j]]!r} is costly: at "
                f"{relaxed[j]:g} the estimated objective would fall from {objective:.3f} to "
                f"{value:.3f}. Small probabilities of that class in many other rows can use up "
                "so tight a limit. Relax it, or lower any ridge, which inflates them."
            )
    return notes


def sampling_covariance(problem: NPProblem, costs: Array) -> Array | None:
    """The errors' covariance if only the rows are random, not the probabilities.

    Each error is a ratio of sums, so row i's influence on it is mass_i × (made_i − error).
    """
    error_types = problem.error_types
    if len(error_types) > _MAX_COVARIED:
        return None
    choice = problem.decide(costs)
    errors = error_types.rates(problem.masses, choice)
    cov = np.zeros((len(error_types), len(error_types)))
    for rows in blocks(len(choice), len(error_types)):
        deviation = error_types.made(choice[rows]) - errors[:, None]
        influence = problem.masses[error_types.true, rows] * deviation
        cov += influence @ influence.T
    return cov


def _guarantee(goal: Goal, feasible: bool) -> str:
    if not feasible:
        return "None: the limits are infeasible, and this rule does not meet them."
    if goal.delta is None:
        return "Each limit is met on average: up to half of all samples exceed a binding one."
    return (
        f"Each limit holds with probability {1 - goal.delta:g} in large samples, allowing for "
        "the estimation of the noise rates."
    )


def build_rule(
    problem: NPProblem,
    goal: Goal,
    proportions: Array,
    solver: Solver,
    covariance: Covariance,
    on_infeasible: str,
    method: str,
    margin: Margins | None = None,
) -> Rule:
    """Solve `problem` and describe the result. Its scores are probabilities over `proportions`."""
    check_choice("on_infeasible", on_infeasible, ON_INFEASIBLE)

    margin = margin or (lambda costs, delta: normal_margins(delta, covariance(costs)))
    # With validated rows the standard errors are taken once, at the rule that just meets the
    # limits: that is, under the hypothesis to be rejected, as in a score test.
    turns = 1 if problem.held_out and method == "cx" else _TIGHTENINGS
    tightened = partial(_tightened, goal=goal, solver=solver, margin=margin, turns=turns)
    with progress("Classifier"):
        working, answer = tightened(problem)
        if not answer.feasible and on_infeasible == "raise":
            raise _infeasible(problem, goal, margin, turns)
    if not answer.feasible:
        warn(
            "The limits are infeasible. This rule has multipliers up to 200 and does not meet them."
        )
    errors = problem.errors(answer.costs).clip(0, 1)  # negative masses can carry a sum outside
    miss, notes = float(working.excess(errors).max()), []
    if answer.feasible:
        notes += _costly_limits(problem, goal, answer, lambda other: tightened(other)[1])
    for note in notes:
        warn(note)
    if answer.feasible and miss > _NOTABLE_MISS:
        notes.append(f"The search left an estimated error {miss:.2g} over its limit.")
    return Rule(
        goal=goal,
        method=method,
        guarantee=_guarantee(goal, answer.feasible),
        costs=answer.costs / np.maximum(proportions, _SMALLEST_SHARE)[problem.error_types.true],
        threshold=None,
        multipliers=answer.multipliers,
        dual_value=answer.dual_value,
        feasible=answer.feasible,
        working_limits=working.limits,
        errors=errors,
        errors_cov=covariance(answer.costs),
        notes=tuple(notes),
    )
