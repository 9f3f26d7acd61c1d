"""A Neyman-Pearson problem on given rows, and the rules argmax_k cost_k × score_k."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..core.arrays import Array

# Relative lead that decides ties, far above rounding so that equal rows get equal classes.
# Its multiples are irregular, so that one lead never cancels another and restores a tie.
NUDGE = 1e-9


def decide(scores: Array, costs: Array) -> Array:
    """The class of each row; `scores` is classes × rows."""
    best, choice = costs[0] * scores[0], np.zeros(scores.shape[1], dtype=np.int8)
    for k in range(1, len(scores)):
        rival = costs[k] * scores[k]
        np.maximum(choice, (rival > best).view(np.int8) * np.int8(k), out=choice)
        np.maximum(best, rival, out=best)
    return choice


@dataclass(frozen=True)
class Task:
    """Minimise Σ weights × errors, with some errors under limits."""

    scores: Array  # classes × rows: π_k / w_k
    masses: Array  # classes × rows: each row's share of each true class
    weights: Array
    limits: Array  # NaN for a class with none
    held_out: bool = False  # the masses come from other rows' labels, not from the scores

    @classmethod
    def plug_in(
        cls, proba: Array, row_weights: Array | None, weights: Array, limits: Array
    ) -> Task:
        """The task in which the probabilities also estimate the errors."""
        proportions = np.average(proba, axis=1, weights=row_weights)
        scores = np.ascontiguousarray(proba / np.maximum(proportions, 1e-300)[:, None])
        share = 1 / proba.shape[1] if row_weights is None else row_weights / row_weights.sum()
        return cls(scores, scores * share, weights, limits)

    @cached_property
    def limited(self) -> Array:
        """The classes that have a limit."""
        return np.flatnonzero(~np.isnan(self.limits))

    def with_limits(self, values: Array) -> Task:
        """The task with other values for the same limits."""
        limits = self.limits.copy()
        limits[self.limited] = values
        return replace(self, limits=limits)

    def costs(self, multipliers: Array, with_weights: bool = True) -> Array:
        """ρ + λ, with ties going to the classes that have limits."""
        costs = self.weights * float(with_weights)
        lead = 1 + NUDGE * np.arange(len(self.limited), 0, -1) ** 1.37
        costs[self.limited] = (costs[self.limited] + multipliers) * lead
        return costs

    def errors(self, costs: Array) -> Array:
        """Each class's error under a rule."""
        choice = decide(self.scores, costs)
        return 1 - np.array([mass @ (choice == k) for k, mass in enumerate(self.masses)])

    def excess(self, errors: Array) -> Array:
        """The limited errors less their limits."""
        return errors[..., self.limited] - self.limits[self.limited]

    def lagrangian(self, multipliers: Array, errors: Array) -> float:
        """The dual function, if `errors` are those of the rule that `multipliers` give."""
        return float(self.weights @ errors + multipliers @ self.excess(errors))

    def least_cost(self, k: int, costs: Array) -> float:
        """The cost above which class k meets its limit, the others staying: one sort."""
        rival = np.delete(costs[:, None] * self.scores, k, axis=0).max(axis=0)
        own = self.scores[k]
        with np.errstate(over="ignore"):
            tipping = np.divide(rival, own, out=np.full(len(own), np.inf), where=own > 0)
        order = np.argsort(tipping)
        enough = np.cumsum(self.masses[k, order]) >= 1 - self.limits[k] - 1e-13
        return float(tipping[order[enough.argmax()]]) if enough.any() else np.inf

    def meets(self, costs: Array) -> bool:
        """Whether a rule meets every limit."""
        return bool(self.excess(self.errors(costs)).max() <= 1e-12)

    def raised(self, costs: Array, turns: int = 150) -> Array:
        """Raise the cost of the class furthest over its limit, again and again, until none is."""
        costs = costs.copy()
        for turn in range(turns):
            excess = self.excess(self.errors(costs))
            if excess.max() <= 1e-12:
                break
            k = self.limited[excess.argmax()]
            # Overshoot more as the turns go by, or two classes would trade the same rows forever.
            lead = NUDGE * np.log(turn + 3) if turn < len(self.limited) else 1e-4 * 1.06**turn
            cost = max(self.least_cost(k, costs), costs[k], 1e-100) * (1 + lead)
            if cost > 1e200:
                break
            costs[k] = cost
        return costs


@dataclass(frozen=True)
class Answer:
    """A solver's rule. An infeasible task's is the best that multipliers up to 200 give."""

    multipliers: Array
    costs: Array
    dual_value: float
    feasible: bool
