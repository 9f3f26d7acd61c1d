"""The influence function of any totals Σ_i weight_i f_ik z_ik of the pseudo-outcomes.

Row i moves a total by f_i z_i and, if it is validated, also through the targeting step:

    u_i = f_i (V Y + (1 − V) q) + V w (f_i + G B⁻¹ h_i) r_i,

where G = Σ weight (1 − V − V w) f (diag q − qq') h' is the total's derivative in that step's
coefficients, B their information, and r_i the residual Y − q corrected for its leverage.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._utils.linalg import TINY, Array, blocks, row_products, solved
from ...optimize.fractional_logit import information
from .targeting import Targeted

Values = Callable[[slice | Array], Array]  # rows -> classes (or 1) × quantities × rows

_MOST_LEVERAGE = 0.999  # a row that is fitted exactly has a residual of 0 / 0


def _flat(values: Array, by_class: Array) -> Array:
    """f_ik times a number for each class and row, as (classes × quantities) × rows."""
    return (values * by_class[:, None, :]).reshape(-1, by_class.shape[1])


@dataclass(frozen=True)
class Influence:
    """The residuals and the design effect, which the influence functions of all totals use."""

    targeted: Targeted

    @cached_property
    def residuals(self) -> Array:
        """Classes × validated rows: Y − q, corrected for the leverage of each row or cluster.

        Without unit c the targeting step changes by (B − B_c)⁻¹ s_c, for its score s_c and its
        information B_c. That is taken as B⁻¹ s_c / (1 − leverage), with the leverage along B⁻¹ s_c,
        which is exact for one row of two classes. A cluster gets the whole change, as in the
        jackknife (CR3), and an independent row half of it (HC2).
        """
        targeted, sample = self.targeted, self.targeted.sample
        residuals, q = sample.truth - targeted.fitted_validated, targeted.fitted_validated
        if sample.is_complete:
            return 0 * residuals
        sampling, h = sample.sampling.of_rows(sample.validated), targeted.balanced
        inverse = solved(targeted.information + targeted.prior, np.eye(len(targeted.prior)))
        scores, shift = residuals[1:] * targeted.weights, np.zeros(q.shape)  # on the log odds
        for number, row in enumerate(inverse):
            k, j = divmod(number, len(h))
            own = (row.reshape(len(scores), -1) @ h * scores).sum(axis=0)
            shift[k + 1] += h[j] * sampling.unit_totals(own)
        change = q * (shift - (q * shift).sum(axis=0))
        part, whole = (
            sampling.unit_totals(targeted.weights * (shift * each).sum(axis=0))
            for each in (change, residuals)
        )
        leverage = (part / np.maximum(whole, TINY)).clip(0, _MOST_LEVERAGE)
        return residuals + change / (1 - leverage) / (1 if sampling.clustered else 2)

    @cached_property
    def design_effect(self) -> float:
        """How much clusters inflate the variance of the validated rows' residuals; at least 1."""
        targeted, sample = self.targeted, self.targeted.sample
        if not sample.sampling.clustered:
            return 1.0
        z = targeted.pseudo_outcomes
        shares = z @ sample.weights / sample.weights.sum()
        residuals = z - (shares[:, None] if sample.is_complete else targeted.fitted)
        clustered = np.trace(sample.meat(lambda rows: residuals[:, rows], sample.n_classes))
        plain = ((residuals * sample.weights) ** 2 / sample.counts).sum()
        return float(max(clustered / max(plain, TINY), 1.0))

    @cached_property
    def place(self) -> Array:
        """Each row's position among the validated rows, and −1 for the others."""
        sample = self.targeted.sample
        place = np.full(sample.n_rows, -1)
        place[sample.validated] = np.arange(len(sample.validated))
        return place


@dataclass(frozen=True)
class Totals:
    """Σ weight f z for each class and quantity, flattened in that order."""

    influence: Influence
    values: Values
    n_quantities: int

    @property
    def size(self) -> int:
        """The number of totals."""
        return self.influence.targeted.sample.n_classes * self.n_quantities

    @cached_property
    def estimate(self) -> Array:
        """Classes × quantities."""
        sample, z = self.influence.targeted.sample, self.influence.targeted.pseudo_outcomes
        total = np.zeros((sample.n_classes, self.n_quantities))
        for rows in blocks(sample.n_rows, self.size):
            total += (self.values(rows) @ (z[:, rows] * sample.weights[rows])[:, :, None])[..., 0]
        return total

    @cached_property
    def _through_targeting(self) -> Array:
        """G B⁻¹."""
        targeted, sample = self.influence.targeted, self.influence.targeted.sample
        excess = sample.weights.copy()
        excess[sample.validated] = -targeted.weights
        slope = np.zeros((self.size, len(targeted.prior)))
        for rows in blocks(sample.n_rows, self.size):
            q, h = targeted.fitted[:, rows], sample.balanced(rows)
            slope += information(q, self.values(rows), excess[rows], h, first=0)
        return slope @ targeted.bread

    def rows(self, rows: slice) -> Array:
        """u as totals × rows, neither weighted nor centred."""
        targeted, sample = self.influence.targeted, self.influence.targeted.sample
        values, places = self.values(rows), self.influence.place[rows]
        parts, own = _flat(values, targeted.imputed[:, rows]), np.flatnonzero(places >= 0)
        if len(own) and not sample.is_complete:
            residuals = self.influence.residuals[:, places[own]] * sample.inverse_odds[places[own]]
            scores = row_products(residuals[1:], targeted.balanced[:, places[own]])
            parts[:, own] += _flat(values[..., own], residuals) + self._through_targeting @ scores
        return parts

    def effects(self, jacobian: Array) -> Values:
        """The a_ik of `unseen`: the derivatives in each z_ik of functions of the totals."""
        by_class = jacobian.reshape(len(jacobian), -1, self.n_quantities).swapaxes(0, 1)
        return lambda rows: by_class @ self.values(rows)
