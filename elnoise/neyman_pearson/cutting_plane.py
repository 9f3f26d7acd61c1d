"""The dual problem, solved exactly by cutting planes.

The dual is G(λ) = min over rules of ρ'e + λ'(e − α), for a rule's errors e. So every rule bounds it
from above by a plane, its Lagrangian. The planes depend on the limits only through a known term,
so one store of rules serves all the limits that are tried.
"""

from dataclasses import replace

import numpy as np
from scipy import optimize

from .._utils.errors import ELNoiseError
from .._utils.linalg import Array
from .._utils.progress import progress
from .lagrangian import HUGE_COST, ROUNDING, DualSolution, NPProblem

PAPER_BOX = 200.0  # the paper searches for multipliers between 0 and this
_AT_EDGE = 0.99  # a multiplier past this share of the box may be held back by it
_BOX_GROWTH = 100  # so that five steps reach the largest box
_LARGEST_BOX = 1e12  # beyond that, the weights are lost to rounding
_MAX_PLANES = 5000  # a guard only: five limits take about a hundred
_CLOSED_GAP = 1e-13  # rounding in the dual, for each unit of the multipliers
_FINEST_SCALE = 1e-6  # with HiGHS's tolerance of 1e-7, this resolves the closed gap
_PART_WAY = 0.4  # the share of the step to the planes' maximum that a damped step takes
_NEARLY_CLOSED = 1e-7  # under this duality gap the steps are no longer damped
_USEFUL_PLANE = 0.999  # a plane helps if it leaves less than this share of the gap
_TIGHTENINGS = 25  # the margins double, so these reach any size from one row's mass
# The share of the total weight that classes get to part them, where cells leave them tied. It
# bounds what the objective can lose, and is far above the nudge.
_PARTING_WEIGHT = 1e-5


class _Planes:
    """The rules evaluated so far."""

    def __init__(self) -> None:
        self.costs: list[Array] = []
        self.errors: list[Array] = []

    def add(self, problem: NPProblem, costs: Array) -> Array:
        self.costs.append(costs)
        self.errors.append(problem.errors(costs))
        return self.errors[-1]

    def maximise(self, problem: NPProblem, start: Array, box: float | None) -> tuple[Array, float]:
        """The dual's maximum on [0, box] or, with no box, that of Σ λ excess on the simplex."""
        size = len(problem.limited)
        weights = np.zeros(len(problem.weights)) if box is None else problem.weights
        simplex = ([np.append(np.ones(size), 0)], [0.0]) if box is None else (None, None)
        upper = 1 if box is None else box

        def value(point: Array) -> float:
            errors = self.add(problem, problem.costs(point, with_weights=box is not None))
            return float(weights @ errors + point @ problem.excess(errors))

        best, top, gap, cautious = start, value(start), 1.0, True
        with progress("Cutting planes") as bar:
            for _ in range(_MAX_PLANES):
                bar.update()
                errors = np.array(self.errors)
                slopes = problem.excess(errors)
                # Maximise t under every plane. Centre on the best point and magnify, so that the
                # LP's tolerance does not matter.
                zoom = 1 / min(max(gap, _FINEST_SCALE), 1.0)
                step = optimize.linprog(
                    np.append(np.zeros(size), -1.0),
                    np.column_stack([-slopes, np.ones(len(slopes))]),
                    zoom * (errors @ weights + slopes @ best - top),
                    *simplex,
                    bounds=[*zip(-zoom * best, zoom * (upper - best), strict=True), (None, None)],
                    options={"presolve": False},
                ).x
                if step is None:
                    break
                gap, target = step[-1] / zoom, (best + step[:-1] / zoom).clip(0, box)
                if gap < _CLOSED_GAP * (1 + best.sum()):
                    return best, top
                # A point part of the way there usually gives a more useful plane.
                part_way = cautious and gap > _NEARLY_CLOSED
                point = best + _PART_WAY * (target - best) if part_way else target
                height = value(point)
                at_target = weights @ self.errors[-1] + target @ problem.excess(self.errors[-1])
                useful = bool(at_target < top + gap * _USEFUL_PLANE)
                if height > top:
                    best, top = point, height
                elif not part_way and not useful:
                    return best, top
                cautious = useful
        raise ELNoiseError("The exact solver did not finish. Try solver='hooke-jeeves'.")

    def shortfall(self, problem: NPProblem) -> float:
        """How much must be added to every limit: not positive, if they are feasible."""
        size = len(problem.limited)
        return self.maximise(problem, np.full(size, 1 / size), None)[1]

    def dual(self, problem: NPProblem, start: Array) -> DualSolution:
        """The dual's maximum or, if it has none, its maximum on the paper's box."""
        box = max(PAPER_BOX, 2 * start.max())
        point, value = self.maximise(problem, start, box)
        if point.max() > _AT_EDGE * box and self.shortfall(problem) > ROUNDING:
            return DualSolution(point, problem.costs(point), value, False)
        while point.max() > _AT_EDGE * box and box < _LARGEST_BOX:
            box *= _BOX_GROWTH
            point, value = self.maximise(problem, point, box)
        return DualSolution(point, problem.costs(point), value, True)

    def add_whole_row_rules(self, problem: NPProblem, answer: DualSolution) -> None:
        """Look beside the dual's maximum for rules that meet the limits without randomising.

        At the maximum some rows tie, and only a random split of them meets the limits exactly.
        Give such rows to the classes that need them; if two do, tighten the limits and solve again.
        """
        limits, latest = problem.limits[problem.limited], answer
        margin = np.zeros(len(limits))
        for _ in range(_TIGHTENINGS):
            raised = problem.raised(latest.costs, 2 * len(limits))
            excess = problem.excess(self.add(problem, raised))
            if excess.max() <= ROUNDING:
                return
            if not latest.feasible:
                break
            margin = np.where(excess > ROUNDING, 2 * margin + excess, margin)
            latest = self.dual(problem.with_limits((limits - margin).clip(0)), latest.multipliers)
        self.add(problem, problem.raised(answer.costs))

    def best_rule(self, problem: NPProblem) -> Array | None:
        """The costs of the best stored rule that meets the limits."""
        errors = np.array(self.errors)
        meets = np.flatnonzero(problem.excess(errors).max(axis=1) <= ROUNDING)
        return self.costs[meets[(errors[meets] @ problem.weights).argmin()]] if len(meets) else None


def _one_limit(problem: NPProblem) -> DualSolution:
    kind, weights = problem.limited[0], problem.weights
    multipliers = np.array([max(problem.least_cost(kind, weights) - weights[kind], 0.0)])
    if multipliers[0] > HUGE_COST:
        return _Planes().dual(problem, np.ones(1))
    costs = problem.raised(problem.costs(multipliers))
    value = problem.lagrangian(multipliers, problem.errors(costs))
    return DualSolution(multipliers, costs, value, True)


def _with_tie_breaking(problem: NPProblem) -> NPProblem | None:
    """The problem with a little weight on the classes that have none, if it has cells and those.

    Costs on cells can make two such classes equally good calls for most rows. The best rule then
    divides those rows between them, which it can only do by their scores if both have a cost.
    """
    weightless = (problem.weights == 0) & ~problem.error_types.is_cell
    if not problem.cells or not weightless.any():
        return None
    least = _PARTING_WEIGHT * problem.weights.sum()
    return replace(problem, weights=np.where(weightless, least, problem.weights))


def solve(problem: NPProblem) -> DualSolution:
    """The dual's maximum, and a rule beside it that meets every limit without randomising."""
    planes, parted = _Planes(), _with_tie_breaking(problem)
    if len(problem.limited) == 1:
        answer = _one_limit(problem)
        if parted is None or not answer.feasible:
            return answer
        planes.add(problem, _one_limit(parted).costs)
        planes.add(problem, answer.costs)
    else:
        answer = planes.dual(problem, np.full(len(problem.limited), problem.weights.mean()))
        if not answer.feasible:
            return answer
        if parted is None:
            planes.add_whole_row_rules(problem, answer)
        else:
            planes.add(problem, problem.raised(answer.costs, 2 * len(problem.limited)))
            planes.add_whole_row_rules(parted, planes.dual(parted, answer.multipliers))
    costs = planes.best_rule(problem)
    return replace(answer, feasible=False) if costs is None else replace(answer, costs=costs)


def shortfall(problem: NPProblem) -> float:
    """The least amount to add to every limit, if rows could be split at random."""
    return max(_Planes().shortfall(problem), 0.0)
