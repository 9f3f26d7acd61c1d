"""The paper's solver: pymoo's pattern search for the multipliers on [0, 200].

pymoo is slow to import, so import this module only when it is used.
"""

from collections.abc import Generator
from typing import Any

import numpy as np
import pymoo
from pymoo.algorithms.soo.nonconvex import pattern
from pymoo.core.population import Population
from pymoo.optimize import minimize
from pymoo.problems.functional import FunctionalProblem

from .._utils.errors import ELNoiseError
from .._utils.linalg import Array
from .cutting_plane import PAPER_BOX
from .lagrangian import DualSolution, NPProblem

_DUAL_ROUNDING = 1e-9  # the nudge that settles ties moves the dual by about this much
# What `_SeededSearch` borrows from pymoo, none of which pymoo promises to keep.
_BORROWED_FUNCTIONS = ("is_better", "calc_sign", "pattern_move", "exploration_move")
_BORROWED_STATE = ("_explr", "_center", "_sign", "_delta", "_rho", "n_not_improved")


def _unsupported() -> ELNoiseError:
    return ELNoiseError(
        f"solver='hooke-jeeves' cannot seed the pattern search of pymoo {pymoo.__version__}. "
        "Use solver='exact', or install pymoo 0.6.2."
    )


class _SeededSearch(pattern.PatternSearch):
    """pymoo's search, with the order of the coordinates drawn from the run's own seed.

    pymoo draws that order from fresh entropy, and has no public way to seed it. So this replaces
    its private step, and `solve` refuses a pymoo that does not take the replacement.
    """

    took_seeded_step = False
    _explr: Any
    _center: Any
    _sign: Any
    _rho: float

    def _next(self) -> Generator[Any, Any, None]:
        if not all(hasattr(self, name) for name in _BORROWED_STATE):
            raise _unsupported()
        self.took_seeded_step = True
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


def solve(problem: NPProblem, seed: int) -> DualSolution:
    """The best multipliers found. A dual value above Σρ proves that the problem is infeasible."""

    def loss(multipliers: Array) -> float:
        return -problem.lagrangian(multipliers, problem.errors(problem.costs(multipliers)))

    if not all(hasattr(pattern, name) for name in _BORROWED_FUNCTIONS):
        raise _unsupported()
    dual = FunctionalProblem(len(problem.limited), loss, xl=0.0, xu=PAPER_BOX)
    run = minimize(dual, _SeededSearch(), seed=seed)
    if not run.algorithm.took_seeded_step:
        raise _unsupported()
    multipliers, value = np.atleast_1d(run.X), -float(np.ravel(run.F)[0])
    # The box can hide an unbounded dual. The best rule for the limits alone would then miss them.
    excess = problem.excess(problem.errors(problem.costs(multipliers, with_weights=False)))
    unbounded = not problem.held_out and multipliers @ excess > _DUAL_ROUNDING
    feasible = value <= problem.weights.sum() + _DUAL_ROUNDING and not unbounded
    return DualSolution(multipliers, problem.costs(multipliers), value, bool(feasible))
