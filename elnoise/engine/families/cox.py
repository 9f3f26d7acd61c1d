"""Cox's proportional hazards model, by the weighted partial likelihood.

With r = weight × exp(η) for each copy, the s-th of the d events that are tied at a time has

    D_s = Σ_{at risk} r − f_s Σ_{tied events} r,        x̄_s = the mean of x with those weights,

where f_s = s / d for Efron's method (s from 0) and 0 for Breslow's. With w the tied events' mean
weight, the objective is Σ_{events} weight η − Σ_s w log D_s. The estimating function is the score
residual of Lin and Wei (1989, doi:10.1080/01621459.1989.10478874).
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
import pandas as pd

from ..._utils.errors import DataError
from ..._utils.linalg import Array, solved
from ...data import frames
from ...data.categories import group_codes
from ..core import Values
from ..regression import Evaluation, Family, Regression
from .links import Link, MeanFunction

# Pseudo-outcomes can be negative, so the D of a small risk set can be near 0. An event time is left
# out if they change D by over this share. Any such choice of times keeps the equations unbiased.
_MOST_CHANGE = 0.5


class _RiskSets:
    """The sums over each risk set at one value of the coefficients, in time linear in the rows.

    A row is at risk at the event times from its "first" up to, but not including, its "stop".
    """

    def __init__(self, data: Regression, coef: Array, ties: str) -> None:
        self.block = block = data.block(slice(None))
        self.first, self.stop, weights = block.extra["first"], block.extra["stop"], block.weights
        self.linear = block.product(data.rotation @ coef) + block.offset - block.offset.mean()
        self.is_event = (block.extra["events"] > 0) & weights.any(axis=0)
        size, totals = self.stop.max() + 1, block.row_totals(weights * np.exp(self.linear))

        def by_time(positions: Array, values: Array) -> Array:
            return np.array([np.bincount(positions, own, size)[1:] for own in values])

        leaving = by_time(self.stop, totals) - by_time(self.first, totals)
        self.at_risk = leaving[:, ::-1].cumsum(axis=1)[:, ::-1]  # Σ r x; the last x is 1
        self.tied = by_time(self.stop, totals * self.is_event)
        counts, weight = by_time(self.stop, self.is_event * [block.extra["events"], weights.sum(0)])
        self.time = time = np.repeat(np.arange(size - 1), counts.astype(int))  # of each event
        place = np.arange(len(time)) - (counts.cumsum() - counts)[time]
        self.fraction, self.share = place / counts[time] * (ties == "efron"), 1 / counts[time]
        self.weight = weight[time] * self.share
        self.denominator = self.at_risk[-1, time] - self.fraction * self.tied[-1, time]

    def summed(self, values: Array) -> list[Array]:
        """For each time, the sums over its events of `values` times 1, f and f²."""
        size = self.tied.shape[1]
        return [np.bincount(self.time, values * self.fraction**j, size) for j in range(3)]

    def while_at_risk(self, whole: Array, spared: Array) -> Array:
        """For each row, the sum of `whole` while it is at risk, less `spared` at its own event."""
        cumulative = np.pad(whole.cumsum(axis=1), [(0, 0), (1, 0)])
        own = spared[:, self.stop - 1] * self.is_event
        return cumulative[:, self.stop] - cumulative[:, self.first] - own

    def hazard(self) -> Array:
        """Each row's cumulative baseline hazard."""
        whole, spared, _ = self.summed(self.weight / self.denominator)
        return self.while_at_risk(whole[None], spared[None])[0]


@dataclass(frozen=True)
class Cox(Family):
    """The model, with its method for ties. It is saved."""

    ties: str
    has_intercept: ClassVar[bool] = False
    has_risk_sets: ClassVar[bool] = True

    def __str__(self) -> str:
        return f"Cox proportional hazards, {self.ties.title()}'s ties"

    @property
    def ratio(self) -> str:
        return "hazard ratio"

    def for_response(self, responses: list[pd.Series], has_offset: bool) -> tuple[Self, str]:
        if len(responses) > 1:
            raise DataError("Write the time alone on the formula's left, and the event as status=.")
        return self, str(responses[0].name)

    def coded(self, responses: list[pd.Series], given: Mapping[str, pd.Series]) -> Array:
        """The event indicator, which stands for the response in the outcome model."""
        status = frames.numbers(given.get("status", pd.Series(1, responses[0].index)), "status")
        if not np.isin(status, (0, 1)).all() or not status.any():
            raise DataError(
                "status must be 1 for an event and 0 for censoring, with at least one event. For "
                "other codes give a condition, such as status=data['outcome'] == 2."
            )
        return status

    def extra(
        self, responses: list[pd.Series], given: Mapping[str, pd.Series], counts: Array
    ) -> dict[str, Array]:
        """Each row's events, and its span among the event times, stratum after stratum."""
        time, status = frames.numbers(responses[0], "The time"), self.coded(responses, given)
        entry = frames.numbers(given["entry"], "entry") if "entry" in given else time - np.inf
        if n_late := int((entry >= time).sum()):
            raise DataError(f"entry is not before the time in {n_late:,} rows. Leave those out.")
        values, ranks = np.unique([entry, time], return_inverse=True)
        stratum = group_codes(given["strata"], "strata")[0] if "strata" in given else 0
        keys = ranks.reshape(2, -1) + np.int64(len(values)) * stratum
        first, stop = np.searchsorted(np.unique(keys[1, status > 0]), keys, side="right")
        return {"first": first, "stop": stop, "events": status * counts}

    def predictors(self, data: Regression) -> list[tuple[str, Array]]:
        """The uncorrected fit's expected events under the first class, and its baseline hazard."""
        if (fit := data.fit()) is None or fit.divergent.any():
            return []
        sums = _RiskSets(data, fit.coef, self.ties)
        hazard = sums.hazard()
        return [("expected events", hazard * np.exp(sums.linear[0])), ("the hazard", hazard)]

    def stabilised(self, data: Regression, plug_in: Regression, coef: Array) -> Regression:
        for _ in range(2):  # at the starting values, and one Newton step on from them
            ours = _RiskSets(data, coef, self.ties)
            reference = _RiskSets(replace(data, weights=plug_in.weights), coef, self.ties)
            change = np.abs(ours.denominator / reference.denominator - 1)
            unstable = ours.time[change > _MOST_CHANGE]
            events = data.copies.extra["events"] * ~np.isin(ours.stop - 1, unstable)
            copies = replace(data.copies, extra=data.copies.extra | {"events": events})
            data = replace(data, copies=copies)
            _, gradient, curvature = data.evaluate(coef)
            coef = coef + solved(curvature, gradient).clip(-1, 1)
        return data

    def evaluate(self, data: Regression, coef: Array) -> Evaluation:
        sums = _RiskSets(data, coef, self.ties)
        events, s1, e1 = sums.block.weights * sums.is_event, sums.at_risk, sums.tied
        expected = sums.block.weights * np.exp(sums.linear) * sums.hazard()
        value = (events * sums.linear).sum() - sums.weight @ np.log(sums.denominator)
        a, b, c = sums.summed(sums.weight / sums.denominator**2)
        of_means = (s1 * a - e1 * b) @ s1.T - (s1 * b - e1 * c) @ e1.T  # Σ w x̄ x̄'
        curvature = data.rotation.T @ (sums.block.gram(expected) - of_means) @ data.rotation
        return value, sums.block.total(events - expected) @ data.rotation, curvature

    def estfun(self, data: Regression, coef: Array, matrix: Array) -> Values:
        """U = event (x − x̄) − exp(η) Σ_{while at risk} (x − x̄) d(baseline hazard)."""
        sums, matrix = _RiskSets(data, coef, self.ties), matrix @ data.rotation.T
        s1, e1, risk = matrix @ sums.at_risk, matrix @ sums.tied, np.exp(sums.linear)
        a, b, _ = sums.summed(sums.share / sums.denominator)
        at_event = (s1 * a - e1 * b)[:, sums.stop - 1] * sums.is_event
        a, b, c = sums.summed(sums.weight / sums.denominator**2)
        accrued = sums.while_at_risk(s1 * a - e1 * b, s1 * b - e1 * c)
        residuals = sums.is_event - risk * sums.hazard()

        def estfun(rows: slice | Array) -> Array:
            own = data.block(rows).mapped(matrix) * residuals[:, None, rows]
            return own + risk[:, None, rows] * accrued[:, rows] - at_event[:, rows]

        return estfun

    def mean_function(self, params: Array, additive: bool = False) -> MeanFunction:
        link, subject = ("Identity", "the log hazard") if additive else ("Log", "the hazard")
        return MeanFunction(Link(link), params, subject)
