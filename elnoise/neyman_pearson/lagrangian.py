"""A Neyman-Pearson problem on given rows. `error_types` says how its vectors are laid out."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from .._utils.linalg import Array
from .error_types import Cells, ErrorTypes

# Relative lead that decides ties, far above rounding so that equal rows get equal classes.
# Its multiples are irregular, so that one lead never cancels another and restores a tie.
NUDGE = 1e-9
_IRREGULAR_POWER = 1.37
ROUNDING = 1e-12  # an error this little over its limit meets it: sums of masses round
_SORT_ROUNDING = ROUNDING / 10  # so that what a sort accepts passes that test
TINY_COST = 1e-100  # wins ties with a cost of 0, and nothing else
HUGE_COST = 1e200  # stands for infinity, with room to multiply by a score
_TINY_SHARE = 1e-300  # keeps a class that has no probability anywhere from dividing by 0
_TURNS = 150  # of raising the costs one at a time
_FIRST_OVERSHOOT = 1e-4  # the share by which a turn overshoots at first, so that it loses little
_OVERSHOOT_GROWTH = 1.06  # takes that share to 60% by the last turn, which ends any cycle


@dataclass(frozen=True)
class NPProblem:
    """Minimise Σ weights × errors, with some errors under limits.

    The masses of a class sum to 1. If `held_out`, some may be negative.
    """

    scores: Array  # classes × rows: π_k / w_k
    masses: Array  # classes × rows: each row's share of each true class
    weights: Array
    limits: Array  # NaN for an error with none
    held_out: bool = False  # the masses come from other rows' labels, not from the scores
    cells: Cells = ()

    @classmethod
    def plug_in(
        cls,
        proba: Array,
        row_weights: Array | None,
        weights: Array,
        limits: Array,
        cells: Cells = (),
    ) -> Self:
        """The problem in which the probabilities also estimate the errors."""
        proportions = np.average(proba, axis=1, weights=row_weights)
        scores = np.ascontiguousarray(proba / np.maximum(proportions, _TINY_SHARE)[:, None])
        share = 1 / proba.shape[1] if row_weights is None else row_weights / row_weights.sum()
        return cls(scores, scores * share, weights, limits, cells=cells)

    @cached_property
    def error_types(self) -> ErrorTypes:
        """What each entry of the vectors counts."""
        return ErrorTypes(len(self.scores), self.cells)

    @cached_property
    def limited(self) -> Array:
        """The errors that have a limit."""
        return np.flatnonzero(~np.isnan(self.limits))

    def with_limits(self, values: Array) -> Self:
        """The problem with other values for the same limits."""
        limits = self.limits.copy()
        limits[self.limited] = values
        return replace(self, limits=limits)

    def costs(self, multipliers: Array, with_weights: bool = True) -> Array:
        """ρ + λ, with ties settled in favour of the limits."""
        costs = self.weights.copy() if with_weights else np.zeros(len(self.weights))
        lead = 1 + NUDGE * np.arange(len(self.limited), 0, -1) ** _IRREGULAR_POWER
        costs[self.limited] = (costs[self.limited] + multipliers) * lead
        return costs

    def decide(self, costs: Array) -> Array:
        """The class that a rule gives each row."""
        return self.error_types.decide(self.scores, costs)

    def errors(self, costs: Array) -> Array:
        """The errors under a rule."""
        return self.error_types.rates(self.masses, self.decide(costs))

    def excess(self, errors: Array) -> Array:
        """The limited errors less their limits."""
        return errors[..., self.limited] - self.limits[self.limited]

    def lagrangian(self, multipliers: Array, errors: Array) -> float:
        """ρ'e + λ'(e − α): the dual function, if e are the errors of the rule that λ gives."""
        return float(self.weights @ errors + multipliers @ self.excess(errors))

    def _tipping_costs(self, kind: int, costs: Array) -> Array:
        """For each row, the cost of one error type above which the rule avoids it there."""
        error_types, others = self.error_types, costs.copy()
        others[kind] = 0.0
        rival = np.full(self.scores.shape[1], -np.inf)
        for j, gain in enumerate(error_types.gains(self.scores, others)):
            if j == error_types.called[kind]:
                own = gain
            else:
                np.maximum(rival, gain, out=rival)
        # A cell's cost c takes c a_k from its class's gain; a class error's cost adds c a_k to it.
        gap = own - rival if error_types.is_cell[kind] else rival - own
        score, unmoved = self.scores[error_types.true[kind]], np.where(gap < 0, -np.inf, np.inf)
        with np.errstate(over="ignore"):
            return np.divide(gap, score, out=unmoved, where=score > 0)

    def least_cost(self, kind: int, costs: Array) -> float:
        """The cost above which one error meets its limit, the others staying: one sort."""
        tipping = self._tipping_costs(kind, costs)
        order = np.argsort(tipping)
        avoided = np.cumsum(self.masses[self.error_types.true[kind], order])
        enough = avoided >= 1 - self.limits[kind] - _SORT_ROUNDING
        if self.held_out and self.cells:
            # With negative masses the sum can also be enough at a negative cost, which no rule has.
            enough &= np.append(tipping[order][1:], np.inf) >= 0
        return float(tipping[order[enough.argmax()]]) if enough.any() else np.inf

    def meets(self, costs: Array) -> bool:
        """Whether a rule meets every limit."""
        return bool(self.excess(self.errors(costs)).max() <= ROUNDING)

    def raised(self, costs: Array, turns: int = _TURNS) -> Array:
        """Raise the cost of the error furthest over its limit, again and again, until none is."""
        costs = costs.copy()
        for turn in range(turns):
            excess = self.excess(self.errors(costs))
            if excess.max() <= ROUNDING:
                break
            kind = self.limited[excess.argmax()]
            # Overshoot more as the turns go by, or two classes would trade the same rows forever.
            if turn < len(self.limited):
                lead = NUDGE * np.log(turn + 3)
            else:
                lead = _FIRST_OVERSHOOT * _OVERSHOOT_GROWTH**turn
            cost = max(self.least_cost(kind, costs), costs[kind], TINY_COST) * (1 + lead)
            if cost > HUGE_COST:
                break
            costs[kind] = cost
        return costs


@dataclass(frozen=True)
class DualSolution:
    """A solver's rule. An infeasible problem's is the best that multipliers up to 200 give."""

    multipliers: Array
    costs: Array
    dual_value: float
    feasible: bool
