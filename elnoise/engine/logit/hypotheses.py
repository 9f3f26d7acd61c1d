"""Empirical likelihood tests and intervals for linear restrictions on the estimates."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ..._utils.errors import ConstraintError, ELNoiseError
from ..._utils.linalg import Array, blocks, indicators
from ...inference.estimates import ON_BOUND, Quantities
from ...inference.intervals import chi_square_tail
from ...inference.ratio_tests.el_ratio import Ratio
from ...inference.ratio_tests.profile import critical_ratio, ratio_grid
from ...inference.wald import chi_square
from ...optimize.constraints import check_dense
from ...specification.spec import Restrictions
from ..core import Linearised
from .el_ratio import ELRatio
from .uncertainty import AIPWUncertainty

_MIN_ERRORS = 5  # validated rows in a cell of T; the usual least count for a chi-square


@dataclass(frozen=True)
class Hypotheses:
    """With `df`, a ratio on q restrictions is referred to q × F, as a Wald statistic would be."""

    uncertainty: AIPWUncertainty
    quantities: Quantities
    df: int | None

    def _profile(self, forms: Array) -> ELRatio:
        """The profile of linear forms on the parameters, the cells of T and w."""
        layout = self.uncertainty.layout
        params, cells, shares = layout.parts(forms)
        cells = cells.copy()
        cells[:, layout.noise.cells @ [layout.n_classes, 1]] += params[:, layout.n_coef :]
        of_coef = self.uncertainty.scale.contrasts(params[:, : layout.n_coef])
        cov = self.uncertainty.of_estimates(forms @ self.quantities.jacobian)
        return ELRatio(self.uncertainty.equations, np.hstack([of_coef, cells, shares]), cov)

    def _of_variables(self, variables: Sequence[int]) -> ELRatio:
        n_variables = self.uncertainty.layout.n_variables
        return self._profile((np.array(variables)[:, None] == np.arange(n_variables)).astype(float))

    def _tail(self, statistic: float, count: int) -> float:
        return float(chi_square_tail(statistic, count, self.df)) if count else 0.0

    def test(self, restrictions: Restrictions) -> Ratio:
        """The ratio and its p-value.

        With inequalities the reference is ½χ²(q − 1) + ½χ²(q). That is exact for one, and for
        several no chi-bar-square has a longer tail (Kodde and Palm's bound).
        """
        forms, target = restrictions.forms.matrix, restrictions.forms.rhs
        forms = forms.toarray() if sparse.issparse(forms) else forms
        profile = self._profile(forms)
        count, binding = profile.rank, profile.binding(target, restrictions.is_equality)
        if not count:
            raise ConstraintError(f"Nothing can move {str(restrictions)!r}, so there is no test.")
        statistic = 0.0
        if binding.any():
            profile = profile if binding.all() else self._profile(forms[binding])
            statistic = profile(target[binding])
        pvalue, name = self._tail(statistic, count), "chi-square" if self.df is None else "F"
        if not restrictions.is_equality.all():
            pvalue = (pvalue + self._tail(statistic, count - 1)) / 2 if statistic > 0 else 1.0
            name = "chi-bar-square" if self.df is None else "mixture of F"
        notes = ("The test rests on the validated rows, and on no model of the noise.",)
        return Ratio(statistic, pvalue, count, f"{name}, scaled to the fit's covariance", notes)

    def constant_noise(self) -> Ratio:
        """The generalised score test (Boos 1992) of nondifferential misclassification.

        Under it a wrong answer l is uncorrelated with the covariates x within each class k:
        Σ z_k (1[l] − T[l, k]) (x − x̄_k) = 0. That needs no model of the rates or of the class.
        """
        equations, layout = self.uncertainty.equations, self.uncertainty.layout
        sample, z = equations.sample, equations.engine.pseudo_outcomes
        known, x, w = sample.validated, sample.x[1:], sample.weights
        seen = sample.answers(known) * sample.counts[known] @ sample.truth.T
        cells = np.argwhere(layout.is_error & (seen >= _MIN_ERRORS) & (equations.rates < 1))
        if not len(cells) * len(x):
            raise ConstraintError(
                f"'constant_noise' needs a covariate in the formula, and at least {_MIN_ERRORS} "
                "validated rows with the same kind of error."
            )
        check_dense(len(cells) * len(x))
        (answer, true), means = cells.T, z * w @ x.T / (z @ w)[:, None]

        def terms(rows: slice | Array) -> Array:
            given = sample.answers(rows)
            is_rated = layout.by_label(given).sum(axis=1)[answer // layout.n_values]
            residuals = given[answer] - equations.rates[answer, true, None] * is_rated
            products = residuals[:, None] * (x[:, rows] - means[true, :, None])
            own = indicators(true, len(z))[..., None, None] * products
            return own.reshape(len(z), -1, own.shape[-1])

        parts = blocks(sample.n_rows, len(z) * len(cells) * len(x))
        score = np.sum([np.einsum("kjm,km,m->j", terms(r), z[:, r], w[r]) for r in parts], 0)
        statistic, count = chi_square(score, equations.engine.sandwich(Linearised(score, terms)))
        note = "This is a score test of whether the errors depend on the formula's covariates."
        # The variance is estimated from the errors found, so they are F's degrees of freedom.
        df = int(min(seen[answer, true].sum(), self.df or np.inf))
        return Ratio(statistic, replace(self, df=df)._tail(statistic, count), count, "F", (note,))

    def _limits(self, variable: int, cut_off: float) -> tuple[float, float]:
        bounds = (-np.inf, np.inf) if variable < self.uncertainty.layout.n_coef else (0.0, 1.0)
        return self._of_variables([variable]).interval(cut_off, *bounds)

    def interval(self, variable: int, alpha: float) -> tuple[float, float]:
        """The values of one variable that the test does not reject."""
        if self.uncertainty.estimates.states[variable] == ON_BOUND:
            lower, upper = self.uncertainty.limits(alpha)[variable]
            return float(lower), float(upper)
        return self._limits(variable, critical_ratio(1, alpha, self.df))

    def grid(self, variables: Sequence[int], alpha: float) -> tuple[list[Array], Array, float]:
        """Axes round the confidence region of one or two variables, the ratio, and its cut-off."""
        profile = self._of_variables(variables)
        if profile.rank < len(variables):
            raise ELNoiseError("There is no profile to draw: one quantity fixes the other.")
        return ratio_grid(
            profile,
            lambda cut_off: [self._limits(variable, cut_off) for variable in variables],
            profile.estimate,
            critical_ratio(len(variables), alpha, self.df),
        )
