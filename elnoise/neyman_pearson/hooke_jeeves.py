"""The paper's solver: pymoo's pattern search for the multipliers on [0, 200].

pymoo is slow to import, so import this module only when it is used.
"""

from __future__ import annotations

from collections.abc import Generator
from typing import Any

import numpy as np
from pymoo.algorithms.soo.nonconvex import pattern
from pymoo.core.population import Population
from pymoo.optimize import minimize
from pymoo.problems.functional import FunctionalProblem

from ..core.arrays import Array
from .exact import PAPER_BOX
from .task import Answer, Task


class _SeededSearch(pattern.PatternSearch):
    """pymoo's search, with the order of the coordinates drawn from the run's own seed."""

    _explr: Any
    _center: Any
    _sign: Any
    _rho: float

    def _next(self) -> Generator[Any, Any, None]:
        origin = self._center
        if pattern.is_better(self._explr, origin):
            heading, self._center = self._explr.X - origin.X, self._explr
            self._sign = pattern.calc_sign(heading)
            origin = yield pattern.pattern_move(self.problem, self._center, heading, self.step_size)
        else:
            self.n_not_improved += 1
            self._rho = self.init_rho**self.n_not_improved
        self._explr = yield from pattern.exploration_move(
            self.problem, origin, self._sign, self._delta, self._rho, random_state=self.random_state
        )
        self.pop = Population.create(self._center, self._explr)


def solve(task: Task, seed: int) -> Answer:
    """The best multipliers found. A dual value above Σρ proves that the task is infeasible."""

    def loss(multipliers: Array) -> float:
        return -task.lagrangian(multipliers, task.errors(task.costs(multipliers)))

    problem = FunctionalProblem(len(task.limited), loss, xl=0.0, xu=PAPER_BOX)
    found = minimize(problem, _SeededSearch(), seed=seed)
    multipliers, value = np.atleast_1d(found.X), -float(np.ravel(found.F)[0])
    # The box can hide an unbounded dual. The best rule for the limits alone would then miss them.
    unbounded = multipliers @ task.excess(task.errors(task.costs(multipliers, False))) > 1e-9
    feasible = value <= task.weights.sum() + 1e-9 and (task.held_out or not unbounded)
    return Answer(multipliers, task.costs(multipliers), value, bool(feasible))
