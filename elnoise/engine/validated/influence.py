"""The influence function of an estimate Σ_i weight_i Σ_k a_ik z_ik from validated rows.

Row i moves it by a_i z_i and, if it is validated, also through the targeting step:

    u_i = a_i (V Y + (1 − V) q) + V w (a_i + G B⁻¹ h_i) r_i,

where G = Σ weight (1 − V − V w) a (diag q − qq') h' is the estimate's derivative in that step's
coefficients, B their information, and r_i the residual Y − q corrected for its leverage.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._utils.linalg import TINY, Array, blocks, row_products
from ...optimize.fractional_logit import information
from ..core import Linearised, RowValues
from .targeting import Targeted

_MAX_LEVERAGE = 0.999  # a row that is fitted exactly has a residual of 0 / 0


@dataclass(frozen=True)
class Influence:
    """The residuals and the design effect, which the influence functions of all estimates use."""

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
        if targeted.logit is None:
            return 0 * residuals
        sampling = sample.sampling.of_rows(sample.validated)
        scores = residuals[1:] * targeted.weights
        shift = targeted.logit.own_shift(targeted.information, scores, sampling)
        shift = np.pad(shift, [(1, 0), (0, 0)])
        change = q * (shift - (q * shift).sum(axis=0))
        part = sampling.unit_totals(targeted.weights * (shift * change).sum(axis=0))
        whole = sampling.unit_totals(targeted.weights * (shift * residuals).sum(axis=0))
        leverage = (part / np.maximum(whole, TINY)).clip(0, _MAX_LEVERAGE)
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
        n_coef = (sample.n_classes - 1) * len(sample.x)
        clustered = np.trace(sample.meat(lambda rows: residuals[:, rows], len(z), n_coef))
        plain = ((residuals * sample.weights) ** 2 / sample.counts).sum()
        return float(max(clustered / max(plain, TINY), 1.0))

    @cached_property
    def place(self) -> Array:
        """Each row's position among the validated rows, and −1 for the others."""
        sample = self.targeted.sample
        place = np.full(sample.n_rows, -1)
        place[sample.validated] = np.arange(len(sample.validated))
        return place

    def _through_targeting(self, estimate: Linearised) -> Array:
        """G B⁻¹."""
        targeted, sample, size = self.targeted, self.targeted.sample, len(estimate.value)
        excess = sample.weights.copy()
        excess[sample.validated] = -targeted.weights
        slope, width = np.zeros(1), sample.n_classes * estimate.terms(slice(0, 1)).shape[1]
        for rows in blocks(sample.n_rows, width):
            q, h, terms = targeted.fitted[:, rows], sample.balanced(rows), estimate.terms(rows)
            if estimate.jacobian is None:
                centred = (terms[1:] - estimate.weighted(terms, q)) * (q * excess[rows])[1:, None]
                slope = slope + (centred @ h.T).swapaxes(0, 1).reshape(size, -1)
            else:
                slope = slope + information(q, terms, excess[rows], h, first=0)
        if estimate.jacobian is not None:
            slope = estimate.jacobian.reshape(size, -1) @ slope
        by_coefficient = slope.T.reshape(sample.n_classes - 1, -1, size)
        return targeted.bread.solve(by_coefficient).reshape(-1, size).T

    def of_rows(self, estimate: Linearised) -> RowValues:
        """u as estimates × rows, before it is weighted."""
        targeted, sample = self.targeted, self.targeted.sample
        through_targeting = None if sample.is_complete else self._through_targeting(estimate)

        def influence(rows: slice) -> Array:
            terms, places = estimate.terms(rows), self.place[rows]
            parts = estimate.weighted(terms, targeted.imputed[:, rows])
            if through_targeting is not None and len(own := np.flatnonzero(places >= 0)):
                residuals = self.residuals[:, places[own]] * sample.inverse_odds[places[own]]
                scores = row_products(residuals[1:], sample.balanced(sample.validated[places[own]]))
                parts[:, own] += estimate.weighted(terms[..., own], residuals)
                parts[:, own] += through_targeting @ scores
            return parts

        return influence
