"""The uncertainty of an AIPW fit, in the user's units."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import linalg

from ..._utils.linalg import Array
from ..._utils.parallel import one_thread
from ...inference.estimates import ON_BOUND, Estimates
from ...inference.uncertainty import ClassValues, Ends, Uncertainty
from ...specification.scale import Scale
from ...specification.spec import Layout
from .equations import Equations, class_totals


def user_forms(layout: Layout, scale: Scale) -> Array:
    """The user's parameters and w, as linear forms of `Equations.estimates`."""
    cells = np.eye(layout.n_cells)[layout.noise.cells @ [layout.n_classes, 1]]
    return linalg.block_diag(scale.matrix(layout.n_coef), cells, np.eye(layout.n_classes))


def with_allowance(cov: Array, equations: Equations, forms: Array) -> Array:
    """A sandwich or bootstrap covariance of `user_forms`, with what unseen rows add to it."""
    n_classes, unseen = equations.sample.n_classes, equations.allowance(forms)
    centring = np.eye(len(cov))  # the shares still sum to 1
    centring[-n_classes:, -n_classes:] -= equations.shares[:, None]
    cov = cov + centring @ unseen @ centring.T
    return (cov + cov.T) / 2


class AIPWUncertainty(Uncertainty):
    """The sandwich, computed from the rows when first asked for, or a stored bootstrap."""

    def __init__(
        self, estimates: Estimates, layout: Layout, solve: Callable[[], tuple[Equations, Scale]]
    ) -> None:
        super().__init__(estimates)
        self.layout, self._solve = layout, solve

    @cached_property
    @one_thread
    def _solved(self) -> tuple[Equations, Scale]:
        return self._solve()

    @property
    def equations(self) -> Equations:
        """The solved equations."""
        return self._solved[0]

    @property
    def scale(self) -> Scale:
        """The map from their coefficients to the user's."""
        return self._solved[1]

    @property
    def is_cheap(self) -> bool:
        return True

    @cached_property
    @one_thread
    def cov(self) -> Array:
        if self.estimates.cov is not None:
            return self.estimates.cov
        return self._sandwich

    @cached_property
    def _sandwich(self) -> Array:
        forms = user_forms(self.layout, self.scale)
        return with_allowance(self.equations.sandwich(forms), self.equations, forms)

    def _find_ends(self, alpha: float) -> Ends:
        """Exact limits for rates of 0 and 1, from the Clopper-Pearson limits of the empty cells."""
        held = np.argwhere(self.estimates.cell_state == ON_BOUND)
        if not len(held):
            return {}
        table, totals = (
            self.equations.table,
            class_totals(self.equations.table, self.equations.sample.n_values),
        )
        hidden = np.where(table == 0, self.equations.empty_cell_limit(alpha), 0.0)
        upper = np.where(table == 0, hidden / (hidden + totals), 1.0)
        lower = np.where(
            table == 0,
            0.0,
            totals / (totals + class_totals(hidden, self.equations.sample.n_values)),
        )
        variables = self.layout.cell_variables(held).tolist()
        return {v: (lower[*cell], upper[*cell]) for v, cell in zip(variables, held, strict=True)}

    @one_thread
    def of_means(self, values: Array, jacobian: Array) -> tuple[Array, Array]:
        of_solver, n_coef = self.scale.forms(jacobian), self.layout.n_coef
        mean, cov = self.equations.of_means(values, of_solver)
        if self.estimates.cov_type == "bootstrap":
            sandwich = jacobian @ self._sandwich[:n_coef, :n_coef] @ jacobian.T
            cov = cov - sandwich + self.of_coef(jacobian)
        return mean, cov

    def own_sample(self, rows: Array) -> tuple[Array, float] | None:
        """Hájek's estimate, mean q + Σ V (Y − q) / p ÷ Σ V / p, and the validated rows.

        Unlike the mean of z, it does not vary with how many of `rows` happened to be validated.
        Those are counted as if subsampled to the lowest selection probability.
        """
        sample, q = self.equations.sample, self.equations.targeted.fitted[:, rows]
        prob, counts = sample.selection_prob[rows], sample.counts[rows]
        weights = counts * (sample.known[rows] >= 0) / prob
        size = float(weights.sum() * prob.min())
        if sample.is_complete or not sample.sampling.independent or size < 1:
            return None
        residuals = self.equations.targeted.imputed[:, rows] - q
        return (q @ counts / counts.sum() + residuals @ weights / weights.sum()).clip(0, 1), size

    def pseudo_outcomes(self) -> Array:
        return self.equations.targeted.pseudo_outcomes

    @one_thread
    def class_moments(self, values: ClassValues) -> tuple[Array, Array]:
        return self.equations.class_moments(values)
