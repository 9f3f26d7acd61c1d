"""The tables of a fit: each estimate with its standard error and interval."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from .._utils.errors import ELNoiseError, check_choice, check_fraction
from .._utils.linalg import TINY, Array
from ..specification.spec import Spec
from .estimates import FIXED, FREE, ON_BOUND, Estimates, LogitEstimates, Quantities
from .intervals import as_odds_ratios, normal_quantile, share, table, wald
from .uncertainty import Uncertainty

PARTS = ("coef", "odds_ratios", "transition", "confusion", "proportions", "drm")
_IS_ZERO = 1e-9  # a rate under this is on its bound but for rounding
_FEW_MISCLASSIFIED = 20  # misclassified rows in a cell; with more, its rate is about normal
_LARGE_CROWD = 1000  # parameters; the allowance for skewness needs the covariance of them all


def few_misclassified(spec: Spec, estimates: LogitEstimates) -> Array:
    """The cells of T that rest on few observed misclassified rows, and so are skewed.

    An AIPW fit has none: its coefficients and shares do not follow from its rates. Nor has a
    large crowd, whose many rates average their skewness out.
    """
    layout, seen = spec.layout, spec.known_classes
    is_few = layout.is_error & (seen > 0) & (seen < _FEW_MISCLASSIFIED)
    is_large_crowd = layout.labels_per_row > 1 and layout.n_params > _LARGE_CROWD
    applies = isinstance(estimates, Estimates) and not is_large_crowd
    return is_few & (estimates.cell_state == FREE) & applies


@dataclass(frozen=True)
class Tables:
    """Intervals are Student's with `df` degrees of freedom, or normal if that is None."""

    spec: Spec
    estimates: LogitEstimates
    uncertainty: Uncertainty
    df: int | None

    @cached_property
    def quantities(self) -> Quantities:
        """T, w, M and γ."""
        return Quantities(self.spec.layout, self.estimates)

    def std_errors(self, variables: slice) -> Array:
        """The standard errors of some parameters, cells or shares: NaN on a bound, 0 if fixed."""
        errors = self.uncertainty.std_errors(self.quantities.jacobian[variables])
        return np.choose(self.estimates.states[variables], [errors, np.nan, 0.0])

    @cached_property
    def bse(self) -> Array:
        """The parameters' standard errors."""
        return self.std_errors(np.s_[: self.spec.layout.n_params])

    @property
    def tvalues(self) -> Array:
        """Statistics against 0. Rates have none, since 0 is the edge of their range."""
        layout, errors = self.spec.layout, self.bse
        tested = errors > 0
        if not layout.noise.varies:
            tested[layout.n_coef :] = False
        return self.estimates.params / np.where(tested, errors, np.nan)

    def _with_profiles(self, columns: Array, first: int, alpha: float) -> Array:
        """The four columns of the variables from `first` on, with limits that replace Wald's."""
        flat = columns.reshape(4, -1)
        is_of_rates = first == self.spec.layout.n_params
        find = self.uncertainty.limits if is_of_rates else self.uncertainty.share_limits
        for variable, limits in find(check_fraction("alpha", alpha)).items():
            if 0 <= variable - first < flat.shape[1]:
                flat[2:, variable - first] = limits
        return flat.reshape(columns.shape)

    def _cells(
        self, value: Array, error: Array, state: Array, size: Array, axis: int, alpha: float
    ) -> Array:
        """The four columns for a stack of tables whose cells are shares of `size` rows.

        The shares run along `axis` of each table. A cell on a bound gets no SE, and neither it
        nor a fixed one gets a width.
        """
        seen = self.spec.layout.by_label(self.spec.known_classes)
        # Where rows of known class rule out 0 and 1, the precision is that of those few rows.
        inside = ((seen > 0) & (seen < seen.sum(axis + 1, keepdims=True))).reshape(value.shape)
        inside &= error > 0
        size = np.where(inside, value * (1 - value) / np.where(inside, error, 1.0) ** 2, size)
        limits = share(value, error, size, alpha, self.df)[2:]
        error = np.choose(state, [error, np.nan, 0.0])
        return np.array([value, error, *(np.where(state == FREE, end, value) for end in limits)])

    def transition(self, alpha: float) -> Array:
        """The four columns for T, each answers × true."""
        layout, rates = self.spec.layout, self.quantities.transition
        errors = self.std_errors(np.s_[layout.n_params : -layout.n_classes]).reshape(rates.shape)
        rated = layout.by_label(self.spec.answer_totals).sum(axis=1)
        size = np.outer(np.repeat(rated, layout.n_values), self.quantities.proportions)
        columns = self._cells(rates, errors, self.estimates.cell_state, size, 0, alpha)
        return self._with_profiles(columns, layout.n_params, alpha)

    def confusion(self, alpha: float) -> Array:
        """The four columns for M. A cell at 0 takes the upper end of T's cell, by Bayes' rule."""
        quantities, layout = self.quantities, self.spec.layout
        if layout.noise_by is not None:
            raise ELNoiseError(
                "With noise_by= the predictive values have no standard errors. Their estimates are "
                "in confusion_matrix. For intervals, fit each group alone, with subset=."
            )
        rates, shares = quantities.transition, quantities.proportions
        # M[l, k] is 0 with T[l, k] or w_k, and 1 if the rest of its row is 0.
        is_zero = (rates < _IS_ZERO) | (shares < _IS_ZERO)
        state = np.where(rates < _IS_ZERO, self.estimates.cell_state, is_zero * ON_BOUND)
        is_one = ~is_zero & ((~is_zero).sum(axis=1, keepdims=True) == 1)
        state = np.where(is_one, np.where(is_zero, state, FIXED).min(axis=1, keepdims=True), state)
        errors = self.uncertainty.std_errors(quantities.confusion_jacobian).reshape(rates.shape)
        size = self.spec.answer_totals[:, None]
        columns = self._cells(quantities.confusion, errors, state, size, 1, alpha)
        if (edge := (state == ON_BOUND) & is_zero).any():
            most_rate = np.where(rates < _IS_ZERO, self.transition(alpha)[3], rates)
            most_share = np.where(shares < _IS_ZERO, self.proportions(alpha)[3], shares)
            reach = np.where(edge, most_rate * most_share, 0.0)
            reach /= np.maximum(reach + quantities.label_shares[:, None], TINY)
            columns[3] = np.where(edge, reach, columns[3])
            least = (1 - reach.sum(axis=1, keepdims=True)).clip(0)
            columns[2] = np.where(is_one & (state == ON_BOUND), least, columns[2])
        return columns.reshape(4, -1, layout.n_classes)

    def _skewed(self, columns: Array, variables: slice, alpha: float) -> Array:
        """Some variables' intervals, widened for the rates in `few_misclassified`.

        Such a rate's standard error s shrinks with its estimate, so its interval's upper half-width
        u exceeds z s. A variable with the regression slope b on that rate then gains b² (u² − z²s²)
        in its squared half-width, on the side of b's sign.
        """
        few = few_misclassified(self.spec, self.estimates)
        if not few.any():
            return columns[2:]
        rate, error, _, upper = self.transition(alpha)[:, few]
        jacobian = self.quantities.jacobian
        of_rates = jacobian[self.spec.layout.n_params + np.flatnonzero(few)]
        slopes = jacobian[variables] @ (of_rates @ self.uncertainty.cov).T
        slopes = slopes / np.maximum(error**2, TINY)
        excess = ((upper - rate) ** 2 - (normal_quantile(alpha, self.df) * error) ** 2).clip(0)
        down, up = (np.maximum(sign * slopes, 0.0) ** 2 @ excess for sign in (-1, 1))
        value, reach = columns[0], (columns[2:] - columns[0]) ** 2
        return np.array([value - np.sqrt(reach[0] + down), value + np.sqrt(reach[1] + up)])

    def proportions(self, alpha: float) -> Array:
        """The four columns for w."""
        layout, size = self.spec.layout, np.array(self.spec.nobs)
        errors = self.std_errors(np.s_[-layout.n_classes :])
        columns = np.array(share(self.quantities.proportions, errors, size, alpha, self.df))
        columns[2:] = self._skewed(columns, np.s_[-layout.n_classes :], alpha).clip(0, 1)
        return self._with_profiles(columns, layout.n_variables - layout.n_classes, alpha)

    def coef(self, alpha: float) -> Array:
        """The four columns for the coefficients."""
        n_coef = self.spec.layout.n_coef
        errors = self.std_errors(np.s_[:n_coef])
        columns = np.array(wald(self.estimates.params[:n_coef], errors, alpha, self.df))
        columns[2:] = self._skewed(columns, np.s_[:n_coef], alpha)
        has_slopes = len(self.spec.layout.design.names) > 1
        return columns if has_slopes else self._with_profiles(columns, 0, alpha)

    def params(self, alpha: float) -> pd.DataFrame:
        """The table of all parameters."""
        layout = self.spec.layout
        columns = np.array(wald(self.estimates.params, self.bse, alpha, self.df))
        columns[:, : layout.n_coef] = self.coef(alpha)
        if not layout.noise.varies:
            columns[2:, layout.n_coef :] = self.transition(alpha)[2:, *layout.noise.cells.T]
        return table(layout.param_names, *columns)

    def part(self, name: str, alpha: float) -> pd.DataFrame:
        """One of the tables in `PARTS`."""
        check_choice("part", name, PARTS)
        layout = self.spec.layout
        if name in ("transition", "confusion"):
            names = layout.cell_names("T" if name == "transition" else "M")
            return table(names, *getattr(self, name)(alpha))
        if name == "proportions":
            return table(layout.proportion_names, *self.proportions(alpha))
        names, constant = layout.param_names[: layout.n_coef], self.spec.constant
        if name == "drm":
            errors = self.uncertainty.std_errors(self.quantities.drm_jacobian(constant))
            return table(names, *wald(self.quantities.drm(constant), errors, alpha, self.df))
        if name == "odds_ratios":
            layout.check_coefficients("Odds ratios")
        frame = table(names, *self.coef(alpha))
        return frame if name == "coef" else as_odds_ratios(frame)


def _prevalence(spec: Spec, quantities: Quantities) -> Array:
    """Labels × classes: the class proportions among the rows that each table of T is for.

    A group of `noise_by` has its own, w_g, from q_g = T_g w_g with q_g its labels' frequencies.
    """
    layout = spec.layout
    if layout.noise_by is None:
        return np.tile(quantities.proportions, (layout.n_labels, 1))
    inverses = np.linalg.pinv(layout.by_label(quantities.transition))
    counts = np.einsum("gkl,gl->gk", inverses, layout.by_label(spec.answer_totals)).clip(0)
    return counts / counts.sum(axis=1, keepdims=True).clip(TINY)


def predictive_values(spec: Spec, quantities: Quantities) -> Array:
    """M, answers × true, by Bayes' rule at each table's own prevalence."""
    joint = quantities.transition * _prevalence(spec, quantities).repeat(spec.layout.n_values, 0)
    return joint / joint.sum(axis=1, keepdims=True).clip(TINY)


def label_accuracy(spec: Spec, quantities: Quantities) -> pd.DataFrame:
    """Each label's sensitivity, specificity and predictive values, class against the rest."""
    layout, shares = spec.layout, _prevalence(spec, quantities)
    tables = layout.by_label(quantities.transition)[:, : layout.n_classes]
    sensitivity, says = np.diagonal(tables, 0, 1, 2), np.einsum("glk,gk->gl", tables, shares)
    # P(another class is said, and another is true), and P(another class is said)
    says_other = says.sum(axis=1, keepdims=True) - says
    neither = (says_other - (tables.sum(axis=1) - sensitivity) * shares).clip(0)
    with np.errstate(divide="ignore", invalid="ignore"):  # a class that is empty, or never said
        specificity = sensitivity[:, ::-1] if layout.n_classes == 2 else neither / (1 - shares)
        columns = {
            "sensitivity": sensitivity,
            "specificity": specificity,
            "PPV": sensitivity * shares / says,
            "NPV": neither / says_other,
        }
    names = pd.Index(layout.raters or [spec.response], name=layout.noise_by or "label")
    index = pd.MultiIndex.from_product([names, layout.class_index("class")])
    rows = spec.answer_totals.reshape(len(names), -1).sum(axis=1).round().astype(int)
    frame = pd.DataFrame({name: own.ravel().clip(0, 1) for name, own in columns.items()}, index)
    frame.insert(0, "rows", np.repeat(rows, layout.n_classes))
    return frame
