"""Tables of estimates with standard errors and intervals."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
from scipy import special

from .._errors import check_choice, check_fraction
from ..core.arrays import Array
from ..design.spec import Spec
from .estimates import FIXED, FREE, ON_BOUND, Derived, Estimates, Quantity
from .fit import standard_errors

PARTS = ("coef", "odds_ratios", "transition", "confusion", "proportions", "drm")
COLUMNS = ["estimate", "std_err", "lower", "upper"]
BoundInterval = Callable[[int, int, float], tuple[float, float]]  # observed, true, alpha


def normal_quantile(alpha: float) -> float:
    """The half-width, in standard errors, of a two-sided interval."""
    return float(-special.ndtri(check_fraction("alpha", alpha) / 2))


def table(names: Sequence[str] | pd.Index, *columns: Array) -> pd.DataFrame:
    """A frame of estimate, std_err, lower and upper."""
    values = np.column_stack([np.ravel(column) for column in columns])
    return pd.DataFrame(values, index=names, columns=COLUMNS)


def wald(value: Array, error: Array, alpha: float) -> tuple[Array, Array, Array, Array]:
    """The four columns, with a symmetric interval."""
    half = normal_quantile(alpha) * error
    return value, error, value - half, value + half


def share(
    value: Array, error: Array, size: Array, alpha: float
) -> tuple[Array, Array, Array, Array]:
    """The four columns for probabilities, each a share of `size` rows.

    The interval is Wilson's with the variance that the noise adds: it keeps the p for which
    (value − p)² ≤ z² (error² + [p(1 − p) − value(1 − value)] / size). Unlike one on the logit
    scale it can reach 0, and unlike Wald's it does not shrink with a small estimate.
    """
    z2 = normal_quantile(alpha) ** 2
    slope = z2 / np.maximum(size, 1.0)
    tilt = slope * (1 - 2 * value) / 2
    half = np.sqrt(tilt**2 + (1 + slope) * z2 * error**2)
    lower, upper = (np.clip(value + (tilt + sign * half) / (1 + slope), 0, 1) for sign in (-1, 1))
    return value, error, lower, upper


def probability(value: Array, error: Array, alpha: float) -> tuple[Array, Array, Array, Array]:
    """The four columns for probabilities, with an interval on the logit scale."""
    inner = np.clip(value, 1e-300, 1 - 1e-16)
    half = normal_quantile(alpha) * error / (inner * (1 - inner))
    lower, upper = (special.expit(special.logit(inner) + sign * half) for sign in (-1, 1))
    return value, error, np.minimum(lower, value), np.maximum(upper, value)


class Tables:
    """The tables of one fit. Cells on a bound take their intervals from `at_bound`."""

    def __init__(self, spec: Spec, estimates: Estimates, at_bound: BoundInterval) -> None:
        self.spec, self.estimates, self._at_bound = spec, estimates, at_bound
        self.derived = Derived(spec.layout, estimates)

    def errors(self, jacobian: Array) -> Array:
        """Standard errors by the delta method."""
        return standard_errors(self.estimates.cov, jacobian)

    @property
    def bse(self) -> Array:
        """The parameters' standard errors: NaN on a bound, 0 where fixed."""
        state = self.estimates.param_state
        errors = np.where(state == FIXED, 0.0, standard_errors(self.estimates.cov)[: len(state)])
        return np.where(state == ON_BOUND, np.nan, errors)

    @property
    def tvalues(self) -> Array:
        """z statistics against 0. Rates have none, since 0 is the edge of their range."""
        layout, errors = self.spec.layout, self.bse
        tested = errors > 0
        if layout.noise_design is None:
            tested[layout.n_coef :] = False
        return self.estimates.params / np.where(tested, errors, np.nan)

    def _cells(
        self, cells: Quantity, state: Array, size: Array, axis: int, alpha: float
    ) -> list[Array]:
        """The four columns for a matrix whose cells are shares of `size` rows along `axis`.

        A cell on a bound gets no error, and neither it nor a fixed one gets a width.
        """
        value, error, seen = cells.value, self.errors(cells.jacobian), self.spec.validated
        # Where validated rows rule out 0 and 1, the precision is that of those few rows.
        inside = (seen > 0) & (seen < seen.sum(axis, keepdims=True)) & (error > 0)
        size = np.where(inside, value * (1 - value) / np.where(inside, error, 1.0) ** 2, size)
        ends = (np.where(state == FREE, end, value) for end in share(value, error, size, alpha)[2:])
        return [value, np.choose(state, [error, np.nan, 0.0]), *ends]

    def transition(self, alpha: float) -> list[Array]:
        """The four columns for T, each observed × true."""
        size, state = self.spec.nobs * self.derived.proportions.value, self.estimates.cell_state
        columns = self._cells(self.derived.transition, state, size, 0, alpha)
        for observed, true in np.argwhere(state == ON_BOUND):
            ends = self._at_bound(observed, true, alpha)
            columns[2][observed, true], columns[3][observed, true] = ends
        return columns

    def confusion(self, alpha: float) -> list[Array]:
        """The four columns for M. A cell at 0 takes the upper end of T's cell, by Bayes' rule."""
        matrix, rates = self.derived.confusion, self.derived.transition.value
        shares = self.derived.proportions.value
        state = np.where(rates < 1e-9, self.estimates.cell_state, FREE)
        off = np.where(np.eye(len(state), dtype=bool), FIXED, state)
        np.fill_diagonal(state, np.where(np.diag(rates) > 0, off.min(axis=1), np.diag(state)))
        columns = self._cells(matrix, state, self.spec.observed[:, None], 1, alpha)
        edge = (state == ON_BOUND) & (rates < 1e-9)
        if edge.any():
            reach = np.where(edge, self.transition(alpha)[3], 0.0) * shares
            reach /= reach + (rates @ shares)[:, None]
            columns[3] = np.where(edge, reach, columns[3])
            whole = (state == ON_BOUND) & ~edge
            columns[2] = np.where(whole, (1 - reach.sum(axis=1, keepdims=True)).clip(0), columns[2])
        return columns

    def params(self, alpha: float) -> pd.DataFrame:
        """The table of all parameters."""
        layout = self.spec.layout
        columns = np.array(wald(self.estimates.params, self.bse, alpha))
        if layout.noise_design is None:
            cells = np.array(self.transition(alpha))[:, *layout.noise.cells.T]
            columns[2:, layout.n_coef :] = cells[2:]
        return table(layout.param_names, *columns)

    def part(self, name: str, alpha: float) -> pd.DataFrame:
        """One of the tables in `PARTS`."""
        check_choice("part", name, PARTS)
        layout = self.spec.layout
        if name in ("transition", "confusion"):
            names = layout.cell_names("T" if name == "transition" else "M")
            return table(names, *getattr(self, name)(alpha))
        if name == "proportions":
            found = self.derived.proportions
            columns = share(
                found.value, self.errors(found.jacobian), np.array(self.spec.nobs), alpha
            )
            return table(layout.proportion_names, *columns)
        names = layout.param_names[: layout.n_coef]
        if name == "drm":
            found = self.derived.drm(self.spec.constant)
            return table(names, *wald(found.value, self.errors(found.jacobian), alpha))
        value, error, *ends = wald(
            self.estimates.params[: len(names)], self.bse[: len(names)], alpha
        )
        if name == "coef":
            return table(names, value, error, *ends)
        with np.errstate(over="ignore", invalid="ignore"):  # a runaway's odds ratio is infinite
            return table(names, np.exp(value), np.exp(value) * error, *np.exp(ends))
