"""A multinomial ridge logit with an intercept for each stratum, as the outcome model has by label.

With K classes and as many labels it has about K² intercepts, but a row involves only its own
stratum's. The information is therefore a bordered block-diagonal matrix [[D, C], [C', A]], with one
block of D for each stratum. It is solved through the Schur complement S = A − C'D⁻¹C, which has the
size of the slopes alone, so that a Newton step costs K² a row and not K⁴.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._utils.linalg import (
    UNDERFLOW,
    Array,
    blocks,
    class_probabilities,
    row_products,
    solve_symmetric,
)
from ...inference.covariance.survey_design import Sampling
from ...optimize.fractional_logit import EXACT, class_ridge, information, newton


@dataclass(frozen=True)
class BorderedInformation:
    """The information, with the ridge, in factors."""

    diagonal: Array  # D: strata × classes × classes, without the first class
    projection: Array  # D⁻¹C: strata × classes × slopes
    schur: Array

    def solve(self, right: Array) -> Array:
        """The inverse times `right`, whose first two axes are those of the coefficients."""
        n_strata, size = self.diagonal.shape[:2]
        stacked = right.reshape(size, right.shape[1], -1)
        of_strata = stacked[:, :n_strata].swapaxes(0, 1)
        slopes = stacked[:, n_strata:].reshape(-1, stacked.shape[2])
        slopes = slopes - np.tensordot(self.projection, of_strata, ((0, 1), (0, 1)))
        slopes = solve_symmetric(self.schur, slopes) if len(slopes) else slopes
        intercepts = np.linalg.solve(self.diagonal, of_strata) - self.projection @ slopes
        parts = [intercepts.swapaxes(0, 1), slopes.reshape(size, -1, stacked.shape[2])]
        return np.hstack(parts).reshape(right.shape)


@dataclass(frozen=True)
class StratifiedLogit:
    """The data of one such logit. Its coefficients are (classes − 1) × columns."""

    x: Array  # the strata's indicators, and then the other columns
    n_strata: int
    outcomes: Array  # classes × rows
    weights: Array
    precision: Array  # of one class's coefficients; diagonal in the intercepts
    offset: Array | None = None

    @cached_property
    def members(self) -> list[Array]:
        """The rows of each stratum."""
        return [np.flatnonzero(indicator) for indicator in self.x[: self.n_strata]]

    def information(self, proba: Array) -> BorderedInformation:
        """The information where the classes have these probabilities."""
        n_strata, size, width = self.n_strata, len(proba) - 1, len(self.x) - self.n_strata
        own = np.zeros((n_strata, size, size, 1 + width))  # each stratum's rows of [D, C]
        centring = np.eye(size) - 1 / len(proba)
        own[..., 0] = self.precision.diagonal()[:n_strata, None, None] * centring
        corner = class_ridge(self.precision[n_strata:, n_strata:], len(proba))
        for stratum, members in enumerate(self.members):
            for block in blocks(len(members), size * (1 + width)):
                rows = members[block]
                x = self.x[n_strata - 1 :, rows]
                x[0] = 1.0
                part = information(proba[:, rows], x, self.weights[rows])
                part = part.reshape(size, 1 + width, size, 1 + width)
                own[stratum] += part[:, 0]
                corner += part[:, 1:, :, 1:].reshape(corner.shape)
        border = own[..., 1:].reshape(n_strata, size, -1)
        projection = np.linalg.solve(own[..., 0], border)
        schur = corner - np.tensordot(border, projection, ((0, 1), (0, 1)))
        return BorderedInformation(own[..., 0], projection, schur)

    def _evaluate(self, coef: Array) -> tuple[float, Array, BorderedInformation]:
        """The objective of `FractionalLogit`, its gradient and the information."""
        proba = class_probabilities(coef, self.x, self.offset)
        penalty = (coef - coef.sum(axis=0) / len(proba)) @ self.precision
        value = ((self.outcomes * np.log(proba + UNDERFLOW)) @ self.weights).sum()
        gradient = ((self.outcomes[1:] - proba[1:]) * self.weights) @ self.x.T - penalty
        return float(value - np.vdot(penalty, coef) / 2), gradient, self.information(proba)

    def fit(self, start: Array, tol: float = EXACT) -> tuple[Array, BorderedInformation]:
        """The coefficients at which the Newton decrement is under `tol`, and the information."""
        coef, step, curvature = newton(self._evaluate, BorderedInformation.solve, start, tol)
        return coef + step, curvature

    def own_shift(self, curvature: BorderedInformation, scores: Array, sampling: Sampling) -> Array:
        """The Newton step in each row's log odds that the `scores` of its own cluster would cause.

        `scores` is (classes − 1) × rows. An independent row is a cluster of one.
        """
        x, shift = self.x[self.n_strata :], np.empty(scores.shape)
        slopes = row_products(scores, x)
        for rows, projection in zip(self.members, curvature.projection, strict=True):
            slopes[:, rows] -= projection.T @ scores[:, rows]
        if len(x):
            by_unit = np.apply_along_axis(sampling.unit_totals, 1, slopes)
            slopes = solve_symmetric(curvature.schur, by_unit)
        for stratum, rows in enumerate(self.members):
            totals = np.array([*map(sampling.of_rows(rows).unit_totals, scores[:, rows])])
            shift[:, rows] = np.linalg.solve(curvature.diagonal[stratum], totals)
            shift[:, rows] -= curvature.projection[stratum] @ slopes[:, rows]
        return shift + np.einsum("kjm,jm->km", slopes.reshape(len(scores), *x.shape), x)
