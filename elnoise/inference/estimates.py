"""A fit's estimates in the user's units, and the quantities that follow from them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from .._utils.linalg import TINY, Array
from ..likelihood.misclassification import ConstantNoise
from ..likelihood.moments import proportion_terms
from ..optimize.polyhedron import unmoved
from ..optimize.shrinkage import Shrinkage
from ..specification.spec import Layout, Restrictions
from .covariance.sandwich import Fit

FREE, ON_BOUND, FIXED = 0, 1, 2
_ROUNDING = 1e-14  # of a diagonal rate, which is 1 less the rest of its column


@dataclass(frozen=True, kw_only=True)
class LogitEstimates:
    """What any fit of a noisy logit estimates, in the user's units. It is saved as it stands."""

    params: Array
    moments: Array  # w or, with a noise formula, the joint table of observed × true
    cov: Array | None  # of params, then moments; None while the rows can give it on demand
    param_state: Array  # FREE, ON_BOUND or FIXED
    cell_state: Array  # the same for the cells of T, answers × true
    n_free: int
    retvals: dict[str, Any]
    cov_type: str
    cov_info: dict[str, Any]
    share_state: Array | None = None  # None if all are free
    status: str = "converged"  # or why the solver stopped

    @property
    def states(self) -> Array:
        """The state of everything that a restriction can name."""
        shares = self.share_state
        shares = np.full(self.cell_state.shape[1], FREE) if shares is None else shares
        return np.concatenate([self.param_state, self.cell_state.ravel(), shares])


@dataclass(frozen=True, kw_only=True)
class Estimates(LogitEstimates):
    """The estimates of a likelihood fit, with its objective, penalties and restrictions."""

    llf: float
    profile_el: float
    l2: float
    diag_penalty: Array | None
    shrunk: Array | None  # a noise formula's sparse cells, whose slopes have a ridge
    vanished: Array | None  # and its empty cells, which are fixed at 0
    restriction: Restrictions  # the hypothesis of a restricted fit
    tilt: Array | None = None  # n q_i, for a fit restricted by moments
    shrinkage: Shrinkage | None = None
    temperature: float | None = None  # of several labels' posteriors, if validated rows gave one

    @property
    def penalised(self) -> bool:
        """Whether the user's penalties bias the estimates."""
        return self.l2 > 0 or self.diag_penalty is not None


def base_terms(layout: Layout) -> Array:
    """The averages that, with the parameters, determine T, M, w and γ."""
    n_classes = layout.n_classes
    if layout.noise.varies:
        return np.eye(layout.n_cells).reshape(-1, layout.n_values, n_classes)
    return proportion_terms(n_classes)


class Quantities:
    """T, w, M and γ, and their Jacobians in the estimates' params and moments.

    Values cost little at any size. Jacobians are sparse, and made when first needed.
    """

    def __init__(self, layout: Layout, estimates: LogitEstimates) -> None:
        self._layout, self._estimates = layout, estimates
        if layout.noise.varies:
            joint = estimates.moments.reshape(-1, layout.n_classes)
            self.proportions = joint.sum(axis=0)
            self.transition = joint / np.maximum(self.proportions, TINY)
        else:
            self.proportions = estimates.moments
            rates = layout.noise.rates(estimates.params[layout.n_coef :])[:, :, 0]
            self.transition = np.where(rates < _ROUNDING, 0.0, rates)

    @property
    def variables(self) -> Array:
        """What restrictions can name: the parameters, the cells of T, and w."""
        return np.concatenate([self._estimates.params, self.transition.ravel(), self.proportions])

    @cached_property
    def jacobian(self) -> sparse.csr_array:
        """That of `variables`."""
        layout, noise = self._layout, self._layout.noise
        n_params, n_classes = layout.n_params, layout.n_classes
        if isinstance(noise, ConstantNoise):
            rates = noise.lift.tocoo()
            own = np.r_[:n_params, n_params + layout.n_cells : layout.n_variables]
            rows = np.append(own, n_params + rates.row)
            columns = np.append(np.arange(len(own)), layout.n_coef + rates.col)
            return sparse.csr_array((np.append(np.ones(len(own)), rates.data), (rows, columns)))
        # w_k = Σ_l joint[l, k], and T[l, k] = joint[l, k] / w_k
        of_shares = np.tile(np.eye(n_classes), layout.n_values)
        same_class = of_shares.T @ of_shares
        of_rates = np.eye(layout.n_cells) - self.transition.reshape(-1, 1) * same_class
        of_rates /= np.tile(np.maximum(self.proportions, TINY), layout.n_values)[:, None]
        blocks = [sparse.identity(n_params), np.vstack([of_rates, of_shares])]
        return sparse.csr_array(sparse.block_diag(blocks))

    @cached_property
    def label_shares(self) -> Array:
        """P(observed label) = Σ_k T[l, k] w_k, by answer."""
        return np.maximum(self.transition @ self.proportions, TINY)

    @property
    def confusion(self) -> Array:
        """M[l, k] = T[l, k] w_k / P(label l), answers × true."""
        return self.transition * self.proportions / self.label_shares[:, None]

    @property
    def confusion_jacobian(self) -> sparse.csr_array:
        """dM[l, k] = Σ_j (1[k = j] − M[l, k]) (w_j dT[l, j] + T[l, j] dw_j) / P(label l)."""
        layout, n_classes = self._layout, self._layout.n_classes
        factor = (np.eye(n_classes) - self.confusion[:, :, None]) / self.label_shares[:, None, None]
        answer, true, other = (axis.ravel() for axis in np.indices(factor.shape))
        values = np.append(factor * self.proportions, factor * self.transition[:, None])
        columns = layout.n_params + np.append(answer * n_classes + other, layout.n_cells + other)
        entries = values, (np.tile(answer * n_classes + true, 2), columns)
        return sparse.csr_array(entries, (layout.n_cells, layout.n_variables)) @ self.jacobian

    def drm(self, constant: Array) -> Array:
        """The coefficients with log(w_k / w_reference) taken off the constant."""
        layout, logs = self._layout, np.log(np.maximum(self.proportions, TINY))
        log_odds = logs[layout.others] - logs[layout.reference]
        return self._estimates.params[: layout.n_coef] - np.kron(log_odds, constant)

    def drm_jacobian(self, constant: Array) -> sparse.csr_array:
        """That of `drm`."""
        layout, of_logs = self._layout, np.diag(1 / np.maximum(self.proportions, TINY))
        of_odds = np.kron(of_logs[layout.others] - of_logs[layout.reference], constant[:, None])
        through_shares = sparse.csr_array(of_odds) @ self.jacobian[-layout.n_classes :]
        return self.jacobian[: layout.n_coef] - through_shares


def _states_by_region(fit: Fit) -> tuple[Array, Array]:
    problem, region = fit.problem, fit.problem.region
    face = region.face(region.tight(fit.theta))

    def state(rows: Array) -> Array:
        return unmoved(rows, face).astype(int) + unmoved(rows, region.directions)

    params = state(fit.scale.matrix(problem.size))
    if fit.cells is None and not problem.noise.varies:
        cells = state(problem.constraints.cell_forms.matrix)
        return params, cells.reshape(-1, fit.layout.n_classes)
    assert fit.cells is not None
    vanished, own = fit.cells.vanished, problem.noise.cells
    params[problem.n_coef :][np.repeat(vanished, problem.noise.size // len(own))] = ON_BOUND
    cells = np.full(fit.layout.is_error.shape, FIXED)
    cells[tuple(own.T)] = np.where(vanished, ON_BOUND, FREE)
    np.fill_diagonal(cells, cells.min(axis=0))
    return params, cells


def states(fit: Fit) -> tuple[Array, Array, Array | None]:
    """Whether each parameter, each cell of T and each share is free, on a bound or fixed."""
    constraints, layout, empty = fit.problem.constraints, fit.layout, fit.empty_classes
    if (box := constraints.large_box) is None:
        params, cells = _states_by_region(fit)
    else:
        cells = box.held(constraints.cells(fit.theta)).astype(int) + box.fixed
        params = np.append(np.full(layout.n_coef, FREE), layout.noise.from_matrix(cells))
    if not empty.any():
        return params, cells, None
    params[: layout.n_coef][empty[layout.others] | empty[layout.reference]] = ON_BOUND
    return params, cells, np.where(empty | ((~empty).sum() == 1), ON_BOUND, FREE)
