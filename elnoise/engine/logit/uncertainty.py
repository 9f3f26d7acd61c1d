"""The uncertainty of an AIPW fit, in the user's units."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import linalg

from ..._utils.linalg import Array
from ..._utils.parallel import one_thread
from ...inference.accuracy import Measures
from ...inference.estimates import ON_BOUND, LogitEstimates
from ...inference.uncertainty import ClassValues, Limits, Uncertainty
from ...specification.scale import Scale
from ...specification.spec import Layout
from .equations import Equations, class_totals


def user_forms(layout: Layout, scale: Scale) -> Array:
    """The user's parameters and w, as linear forms of `Equations.estimates`."""
    cells = np.eye(layout.n_cells)[layout.noise.cells @ [layout.n_classes, 1]]
    return linalg.block_diag(scale.matrix(layout.n_coef), cells, np.eye(layout.n_classes))


def summing_to_one(cov: Array, shares: Array) -> Array:
    """A covariance that ends with the shares', projected so that their sum has no variance."""
    centring = np.eye(len(cov))
    centring[-len(shares) :, -len(shares) :] -= shares[:, None]
    cov = centring @ cov @ centring.T
    return (cov + cov.T) / 2


class AIPWUncertainty(Uncertainty):
    """The sandwich, computed from the rows when first asked for, or a stored bootstrap."""

    def __init__(
        self,
        estimates: LogitEstimates,
        layout: Layout,
        solve: Callable[[], tuple[Equations, Scale]],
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
        equations, forms = self.equations, user_forms(self.layout, self.scale)
        return summing_to_one(equations.engine.cov(equations.linearised(forms)), equations.shares)

    def _find_limits(self, alpha: float) -> Limits:
        """Exact limits for rates of 0 and 1, from the Clopper-Pearson limits of the empty cells."""
        held = np.argwhere(self.estimates.cell_state == ON_BOUND)
        if not len(held):
            return {}
        engine, table = self.equations.engine, self.equations.table
        n_values, totals = engine.sample.n_values, class_totals(table, engine.sample.n_values)
        limit = engine.empty_cell_limit(engine.sample.answers(engine.sample.validated), alpha)
        hidden = np.where(table == 0, (limit * table.sum(axis=1))[:, None], 0.0)
        upper = np.where(table == 0, hidden / (hidden + totals), 1.0)
        lower = np.where(table == 0, 0.0, totals / (totals + class_totals(hidden, n_values)))
        variables = self.layout.cell_variables(held).tolist()
        return {v: (lower[*cell], upper[*cell]) for v, cell in zip(variables, held, strict=True)}

    @one_thread
    def of_means(self, values: Array, jacobian: Array) -> tuple[Array, Array]:
        through = self.equations.of_coef(self.scale.contrasts(jacobian))
        is_resampled = self.estimates.cov_type in ("bootstrap", "cluster")
        reported = self.of_coef(jacobian) if is_resampled else None
        return self.equations.engine.mean(values[None], through, reported)

    def pseudo_outcomes(self) -> Array:
        return self.equations.targeted.pseudo_outcomes

    @one_thread
    def class_moments(self, values: ClassValues) -> tuple[Array, Array]:
        return self.equations.engine.class_moments(values)

    def accuracy(self, measures: Measures, answers: Array, groups: Array) -> tuple[Array, Array]:
        return self.equations.engine.accuracy(measures, answers, groups)
