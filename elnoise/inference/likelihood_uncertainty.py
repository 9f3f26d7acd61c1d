"""The uncertainty of a likelihood fit, computed from its rows when first asked for."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from .._utils.errors import ConvergenceWarning, warn
from .._utils.linalg import Array
from .._utils.parallel import one_thread
from ..likelihood.loglike import split
from ..likelihood.moments import Terms
from ..likelihood.row_blocks import Block
from ..optimize.constraints import check_dense
from ..optimize.polyhedron import unmoved
from .accuracy import Measures
from .covariance.boundary import Bounds
from .covariance.sandwich import Fit, RowValues
from .covariance.survey_design import standard_errors
from .estimates import ON_BOUND, Estimates, base_terms, states
from .extended_fit import with_columns
from .intervals import normal_quantile
from .uncertainty import USUAL_ALPHA, ClassValues, Limits, Uncertainty


class LikelihoodUncertainty(Uncertainty):
    """The sandwich or the bootstrap, widened for the rates and shares that are on a bound."""

    estimates: Estimates

    def __init__(self, estimates: Estimates, fit: Callable[[], Fit]) -> None:
        super().__init__(estimates)
        self._fit = fit

    @cached_property
    def fit(self) -> Fit:
        """The solver's view of the fit."""
        return self._fit()

    @cached_property
    def bounds(self) -> Bounds:
        """The profile intervals of the estimates that are on a bound."""
        return Bounds(self.fit, self.estimates)

    @property
    def _is_regular(self) -> bool:
        """Whether the fit is a maximum that can be profiled."""
        return self.estimates.status == "converged" and self.estimates.tilt is None

    @property
    def is_cheap(self) -> bool:
        return super().is_cheap or "cov" in vars(self) or self.fit.is_cheap

    def _boundary_variance(self, jacobian: Array) -> Array | float:
        """What the bounds add to the covariance of functions of the solver's parameters."""
        if not self._is_regular:
            return 0.0
        if self.fit.uses_conjugate_gradients(len(jacobian)):
            z = normal_quantile(USUAL_ALPHA, self.fit.sampling.t_df)
            moved = self.fit.solver.bound_moves(jacobian, z) / z
        else:
            moved = jacobian @ self.bounds.spread.T
        return moved @ moved.T

    @cached_property
    @one_thread
    def held_cov(self) -> Array:
        """`cov` with whatever is on a bound held there."""
        if self.estimates.cov is not None:
            return self.estimates.cov
        return self.fit.in_user_units(self.fit.joint_sandwich(base_terms(self.fit.layout))[1])

    @cached_property
    @one_thread
    def cov(self) -> Array:
        cov = self.held_cov
        if not self._is_regular or not len(self.bounds.spread):
            return cov
        fit, terms = self.fit, base_terms(self.fit.layout)
        # The means are taken where the bounds lead, since a share is far from linear in them.
        moved = np.hstack([fit.scale(self.bounds.spread), self.bounds.spread_of_means(terms)])
        return cov + moved.T @ moved

    @cached_property
    def _bootstrap_change(self) -> Array | None:
        """The bootstrap's covariance of the solver's parameters, less the sandwich's."""
        if self.estimates.cov is None or self.estimates.cov_type != "bootstrap":
            return None
        fit, size = self.fit, self.fit.problem.size
        resampled = fit.scale.inverse.covariance(self.estimates.cov[:size, :size])
        return resampled - fit.sandwich(np.eye(size))

    @one_thread
    def _of_solver(self, jacobian: Array, values: RowValues | None = None) -> Array:
        """The covariance of functions of the solver's parameters, or of means of `values`."""
        cov = self.fit.sandwich(jacobian, values) + self._boundary_variance(jacobian)
        change = self._bootstrap_change
        return cov if change is None else cov + jacobian @ change @ jacobian.T

    def _of_terms(self, terms: Terms, more: Array | float = 0.0) -> tuple[Array, Array]:
        """The means of `terms`, and the covariance of them plus functions with Jacobian `more`."""
        sample, moments = self.fit.problem.sample, self.fit.problem.moments(self.fit.theta, terms)
        if not self.fit.uses_conjugate_gradients(len(moments.rows(sample.blocks[0]))):
            check_dense(self.fit.problem.size)
        mean, jacobian = (part / sample.total for part in moments.total(sample))
        return mean, self._of_solver(jacobian + more, lambda b: moments.rows(b) - mean[:, None])

    def _avoids_cov(self, jacobian: Any) -> bool:
        """Whether these functions are so few that their covariance is best found without `cov`."""
        return not self.is_cheap and self.fit.uses_conjugate_gradients(jacobian.shape[0])

    def std_errors(self, jacobian: Any) -> Array:
        if self._avoids_cov(jacobian):
            return standard_errors(self.of_estimates(jacobian))
        return super().std_errors(jacobian)

    def of_estimates(self, jacobian: Any) -> Array:
        if not self._avoids_cov(jacobian):
            return super().of_estimates(jacobian)
        fit, size = self.fit, self.fit.problem.size
        jacobian = jacobian.toarray() if sparse.issparse(jacobian) else jacobian
        of_params = fit.scale.contrasts(jacobian[:, :size])
        if not jacobian[:, size:].any():
            return self._of_solver(of_params)
        terms = np.tensordot(jacobian[:, size:], base_terms(fit.layout), 1)
        return self._of_terms(terms, of_params)[1]

    def on_active_bound(self, jacobian: Any) -> Array:
        if not self._is_regular or self.fit.problem.constraints.large_box is not None:
            return super().on_active_bound(jacobian)
        jacobian = jacobian.toarray() if sparse.issparse(jacobian) else jacobian
        region, size = self.fit.problem.region, self.fit.problem.size
        forms = self.fit.scale.contrasts(jacobian[:, :size])
        held = unmoved(forms, self.fit.curvature.directions) & ~unmoved(forms, region.directions)
        return held & ~jacobian[:, size:].any(axis=1)

    @one_thread
    def share_limits(self, alpha: float) -> Limits:
        return self.bounds.share_limits(alpha) if self._is_regular else self.limits(alpha)

    @one_thread
    def _find_limits(self, alpha: float) -> Limits:
        if self._is_regular:
            return self.bounds.limits(alpha)
        held = np.flatnonzero(self.estimates.states == ON_BOUND)
        return dict.fromkeys(held[held >= len(self.estimates.params)].tolist(), (0.0, 1.0))

    def of_means(self, values: Array, jacobian: Array) -> tuple[Array, Array]:
        fit = self.fit
        mean = np.average(values, axis=1, weights=fit.problem.sample.row_weights)
        of_coef = np.pad(fit.scale.contrasts(jacobian), [(0, 0), (0, fit.problem.noise.size)])
        return mean, self._of_solver(of_coef, lambda block: values[:, block.index] - mean[:, None])

    def pseudo_outcomes(self) -> Array:
        coef = split(self.fit.theta, self.fit.problem.noise)[0]
        return self.fit.problem.sample.gather(lambda block: block.proba(coef))

    def class_moments(self, values: ClassValues) -> tuple[Array, Array]:
        n_classes = self.fit.layout.n_classes
        own = np.eye(n_classes)[:, :, None]

        def terms(block: Block) -> Array:
            part = values(block.index)
            return (part[:, None] * own).reshape(-1, n_classes, part.shape[2])

        mean, cov = self._of_terms(terms)
        return mean.reshape(-1, n_classes), cov

    def accuracy(self, measures: Measures, answers: Array, groups: Array) -> tuple[Array, Array]:
        """A subgroup's table of true class × label is the mean of T[l, k] π_k(x) over its rows."""
        problem, layout, theta, parts = self.fit.problem, self.fit.layout, self.fit.theta, []
        tables = np.where(answers < 0, answers.max(), answers) // layout.n_values
        joint = np.zeros((groups.max() + 1, layout.n_classes, layout.n_values))
        cells = np.eye(joint[0].size).reshape(-1, *joint[0].shape)
        for group, table in np.unique(np.array([groups, tables])[:, groups >= 0], axis=1).T:
            terms = np.kron(np.arange(layout.n_labels) == table, cells).swapaxes(1, 2)
            moments, own = problem.moments(theta, terms), (groups == group) & (tables == table)
            total, slope = moments.total(problem.sample, own)
            joint[group] += total.reshape(joint[0].shape) / problem.sample.total
            parts.append((group, own, moments, slope / problem.sample.total))
        values, slopes = measures.at(joint)
        slopes = slopes.reshape(values.size, len(joint), -1)
        return values, self._of_solver(
            np.sum([slopes[:, g] @ slope for g, _, _, slope in parts], axis=0),
            lambda b: np.sum([slopes[:, g] @ m.rows(b) * at[b.index] for g, at, m, _ in parts], 0),
        )

    @one_thread
    def allowing_for(self, columns: Array) -> Uncertainty:
        wider = with_columns(self.fit, columns)
        if wider is self.fit:
            return self
        if not wider.solution.converged:
            warn(
                "The column is not in the formula, so the model was refitted with it, and that "
                "fit did not converge: the result is unreliable. Merge rare values, or use l2=.",
                ConvergenceWarning,
            )
        of_params, of_cells, of_shares = states(wider)
        estimates = replace(
            self.estimates,
            params=wider.theta,
            cov=None,
            param_state=of_params,
            cell_state=of_cells,
            share_state=of_shares,
            status=wider.solution.status,
        )
        return LikelihoodUncertainty(estimates, lambda: wider)
