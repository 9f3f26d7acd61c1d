"""Cox's proportional hazards model, by the weighted partial likelihood.

With r = weight × exp(η) for each copy, the s-th of the d events that are tied at a time has

    D_s = Σ_{at risk} r − f_s Σ_{tied events} r,        x̄_s = the mean of x with those weights,

where f_s = s / d for Efron's method (s from 0) and 0 for Breslow's. With w the tied events' mean
weight, the objective is Σ_{events} weight η − Σ_s w log D_s. The estimating function is the score
residual of Lin and Wei (1989, doi:10.1080/01621459.1989.10478874).

The pseudo-outcomes' noise makes log D too small by about V / (2 D²), which biases a fit with small
risk sets. That is added back (Nakamura 1992, doi:10.2307/2532348), with the unbiased estimate
V = Σ_{at risk} [(Σ_k r_k)² − weight Σ_k r_k exp(η_k)] of D's variance. It is 0 for known classes.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
import pandas as pd

from ..._utils.errors import DataError
from ..._utils.linalg import Array, solve_symmetric
from ...data import frames
from ...data.categories import group_codes
from ..core import Values
from ..regression import Evaluation, Family, Regression
from .links import Link, MeanFunction

# Pseudo-outcomes can be negative, so the D of a small risk set can be near 0, and its x̄ is then a
# badly biased ratio. An event time is left out if their noise in D has a standard deviation of over
# this share of it. Any choice of times that ignores who has the event leaves the equations valid.
_MAX_ERROR = 0.2


class _RiskSets:
    """The sums over each risk set at one value of the coefficients, in time linear in the rows.

    A row is at risk at the event times from its "first" up to, but not including, its "stop".
    """

    def __init__(self, data: Regression, coef: Array, ties: str) -> None:
        self.block = block = data.block(slice(None))
        self.first, self.stop, weights = block.extra["first"], block.extra["stop"], block.weights
        self.linear = block.product(data.rotation @ coef) + block.offset - block.offset.mean()
        self.is_event = (block.extra["events"] > 0) & weights.any(axis=0)
        totals = block.row_totals(weights * np.exp(self.linear))  # Σ r x, where the last x is 1
        squares = block.row_totals(weights * weights.sum(axis=0) * np.exp(2 * self.linear))
        # Each row's part in half of V's gradient, and last in V.
        self.noise = (totals * totals[-1] - squares) / block.extra["counts"]
        self.at_risk = self._over_risk_sets(totals)
        self.tied = self._by_time(totals * self.is_event)
        counts, weight = self._by_time(self.is_event * [block.extra["events"], weights.sum(axis=0)])
        self.time = time = np.repeat(np.arange(len(counts)), counts.astype(int))  # of each event
        place = np.arange(len(time)) - (counts.cumsum() - counts)[time]
        self.fraction, self.share = place / counts[time] * (ties == "efron"), 1 / counts[time]
        self.weight = weight[time] * self.share
        self.denominator = self.at_risk[-1, time] - self.fraction * self.tied[-1, time]

    def _by_time(self, values: Array, positions: Array | None = None) -> Array:
        """The sums of `values` over the rows that stop at each time, or that have `positions`."""
        positions, size = self.stop if positions is None else positions, self.stop.max() + 1
        return np.array([np.bincount(positions, own, size)[1:] for own in values])

    def _over_risk_sets(self, values: Array) -> Array:
        """The sums of `values` over the rows at risk at each time."""
        leaving = self._by_time(values) - self._by_time(values, self.first)
        return leaving[:, ::-1].cumsum(axis=1)[:, ::-1]

    def variance(self, by_row: Array) -> Array:
        """The variance of each event's D, from each row's: a tied event has the factor 1 − f."""
        whole = self._over_risk_sets(by_row[None])
        tied = self._by_time(by_row[None] * self.is_event)
        return whole[0, self.time] - self.fraction * (2 - self.fraction) * tied[0, self.time]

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
        return {"first": first, "stop": stop, "events": status * counts, "counts": counts}

    def predictors(self, data: Regression) -> list[tuple[str, Array]]:
        """The uncorrected fit's expected events under the first class, and its baseline hazard."""
        if (fit := data.fit()) is None or fit.divergent.any():
            return []
        sums = _RiskSets(data, fit.coef, self.ties)
        hazard = sums.hazard()
        return [("expected events", hazard * np.exp(sums.linear[0])), ("the hazard", hazard)]

    def stabilised(self, data: Regression, plug_in: Regression, coef: Array) -> Regression:
        counts = data.copies.extra["counts"]
        for _ in range(2):  # at the starting values, and one Newton step on from them
            sums = _RiskSets(data, coef, self.ties)
            noise = ((data.weights - plug_in.weights) * np.exp(sums.linear)).sum(axis=0)
            is_unstable = sums.variance(noise**2 / counts) > (_MAX_ERROR * sums.denominator) ** 2
            unstable = sums.time[is_unstable | (sums.denominator <= 0)]
            events = data.copies.extra["events"] * ~np.isin(sums.stop - 1, unstable)
            copies = replace(data.copies, extra=data.copies.extra | {"events": events})
            data = replace(data, copies=copies)
            _, gradient, curvature = data.evaluate(coef)
            coef = coef + solve_symmetric(curvature, gradient).clip(-1, 1)
        return data

    def outliers(self, data: Regression, coef: Array) -> Array:
        """Expected events are unit exponentials, and the largest of n of those is about log n."""
        sums = _RiskSets(data, coef, self.ties)
        return np.exp(sums.linear.max(axis=0)) * sums.hazard() > np.log(data.weights.sum())

    def evaluate(self, data: Regression, coef: Array) -> Evaluation:
        sums = _RiskSets(data, coef, self.ties)
        events, s1, e1 = sums.block.weights * sums.is_event, sums.at_risk, sums.tied
        expected = sums.block.weights * np.exp(sums.linear) * sums.hazard()
        value = (events * sums.linear).sum() - sums.weight @ np.log(sums.denominator)
        a, b, c = sums.summed(sums.weight / sums.denominator**2)
        of_means = (s1 * a - e1 * b) @ s1.T - (s1 * b - e1 * c) @ e1.T  # Σ w x̄ x̄'
        curvature = data.rotation.T @ (sums.block.gram(expected) - of_means) @ data.rotation
        # The correction is small, so it is left out of the Hessian and the estimating function.
        bias = sums.weight * sums.variance(sums.noise[-1]) / sums.denominator**2
        d, e, _ = sums.summed(bias / sums.denominator)
        through_noise = sums.noise @ sums.while_at_risk(a[None], (2 * b - c)[None])[0]
        gradient = sums.block.total(events - expected) + s1 @ d - e1 @ e - through_noise
        return value - bias.sum() / 2, gradient @ data.rotation, curvature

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
