"""The dual problem, solved exactly by cutting planes.

Every rule bounds the dual from above by a plane, its Lagrangian. The planes depend on the limits
only through a known term, so one store of rules serves all the limits that are tried.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import optimize

from .._errors import ELNoiseError
from ..core.arrays import Array
from .task import Answer, Task

PAPER_BOX = 200.0


class _Planes:
    """The rules evaluated so far."""

    def __init__(self) -> None:
        self.costs: list[Array] = []
        self.errors: list[Array] = []

    def add(self, task: Task, costs: Array) -> Array:
        self.costs.append(costs)
        self.errors.append(task.errors(costs))
        return self.errors[-1]

    def maximise(self, task: Task, start: Array, box: float | None) -> tuple[Array, float]:
        """The dual's maximum on [0, box] or, with no box, that of Σ λ excess on the simplex."""
        size, weights = len(task.limited), task.weights * (box is not None)

        def value(point: Array) -> float:
            errors = self.add(task, task.costs(point, box is not None))
            return float(weights @ errors + point @ task.excess(errors))

        best, top, gap, cautious = start, value(start), 1.0, True
        simplex = ([np.append(np.ones(size), 0)], [0.0]) if box is None else (None, None)
        for _ in range(5000):
            errors = np.array(self.errors)
            slopes = task.excess(errors)
            # Centre on the best point and magnify, so that the LP's tolerance does not matter.
            zoom = 1 / min(max(gap, 1e-6), 1.0)
            found = optimize.linprog(
                np.append(np.zeros(size), -1.0),
                np.column_stack([-slopes, np.ones(len(slopes))]),
                zoom * (errors @ weights + slopes @ best - top),
                *simplex,
                bounds=[*zip(-zoom * best, zoom * ((box or 1) - best), strict=True), (None, None)],
                options={"presolve": False},
            )
            if found.x is None:
                break
            gap, target = found.x[-1] / zoom, (best + found.x[:-1] / zoom).clip(0, box)
            if gap < 1e-13 * (1 + best.sum()):
                return best, top
            # A point part of the way there usually gives a more useful plane.
            point = best + 0.4 * (target - best) if cautious and gap > 1e-7 else target
            height = value(point)
            cuts = (
                weights @ self.errors[-1] + target @ task.excess(self.errors[-1])
                < top + gap * 0.999
            )
            if height > top:
                best, top = point, height
            elif point is target and not cuts:
                return best, top
            cautious = bool(cuts)
        raise ELNoiseError("The exact solver did not finish. Try solver='hooke-jeeves'.")

    def shortfall(self, task: Task) -> float:
        """How much must be added to every limit; the task is feasible if this is not positive."""
        size = len(task.limited)
        return self.maximise(task, np.full(size, 1 / size), None)[1]

    def dual(self, task: Task, start: Array) -> Answer:
        """The dual's maximum or, if it has none, its maximum on the paper's box."""
        box = max(PAPER_BOX, 2 * start.max())
        point, value = self.maximise(task, start, box)
        if point.max() > 0.99 * box and self.shortfall(task) > 1e-12:
            return Answer(point, task.costs(point), value, False)
        while point.max() > 0.99 * box and box < 1e12:
            box *= 100
            point, value = self.maximise(task, point, box)
        return Answer(point, task.costs(point), value, True)

    def best_rule(self, task: Task) -> Array | None:
        """The costs of the best stored rule that meets the limits."""
        errors = np.array(self.errors)
        meets = np.flatnonzero(task.excess(errors).max(axis=1) <= 1e-12)
        return self.costs[meets[(errors[meets] @ task.weights).argmin()]] if len(meets) else None


def _one_limit(task: Task) -> Answer:
    k = task.limited[0]
    multipliers = np.array([max(task.least_cost(k, task.weights) - task.weights[k], 0.0)])
    if multipliers[0] > 1e200:
        return _Planes().dual(task, np.ones(1))
    costs = task.raised(task.costs(multipliers))
    return Answer(multipliers, costs, task.lagrangian(multipliers, task.errors(costs)), True)


def solve(task: Task) -> Answer:
    """The dual's maximum, and a rule beside it that meets every limit without randomising."""
    if len(task.limited) == 1:
        return _one_limit(task)
    planes, limits = _Planes(), task.limits[task.limited]
    answer = latest = planes.dual(task, np.full(len(limits), task.weights.mean()))
    if not answer.feasible:
        return answer
    # At the maximum some rows tie, and only a random split of them meets the limits exactly.
    # Give such rows to the classes that need them; if two do, tighten the limits and solve again.
    margin = np.zeros(len(limits))
    for _ in range(25):
        excess = task.excess(planes.add(task, task.raised(latest.costs, 2 * len(limits))))
        if excess.max() <= 1e-12 or not latest.feasible:
            break
        margin = np.where(excess > 1e-12, 2 * margin + excess, margin)
        latest = planes.dual(task.with_limits((limits - margin).clip(0)), latest.multipliers)
    if excess.max() > 1e-12:
        planes.add(task, task.raised(answer.costs))
    costs = planes.best_rule(task)
    return replace(answer, feasible=False) if costs is None else replace(answer, costs=costs)


def shortfall(task: Task) -> float:
    """The least amount to add to every limit, if rows could be split at random."""
    return max(_Planes().shortfall(task), 0.0)
