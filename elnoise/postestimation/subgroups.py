"""The subgroups that ``by=`` defines, and a table of their estimates or of their contrasts."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import stats

from .._utils.errors import DataError, check_choice, check_fraction, listing, warn
from .._utils.limits import MAX_DENSE_PARAMETERS, MAX_SUBGROUPS, check_limit
from .._utils.linalg import Array
from ..data import frames
from ..data.categories import group_codes
from ..inference import intervals
from ..inference.covariance.survey_design import Sampling, standard_errors
from ..inference.wald import chi_square

# Each row's subgroup, or −1 -> subgroups × estimates, and their covariance, flattened.
Estimator = Callable[[Array], tuple[Array, Array]]
# A subgroup's estimates, standard errors, rows and degrees of freedom -> the table's four columns.
Interval = Callable[[Array, Array, Array, int | None], Any]
BATCH_SIZE = 10  # subgroups or points in one pass: its arrays grow with their square
_NORMAL_DF = 1e9  # stands for infinite degrees of freedom, which SciPy's F does not take
_ROUNDING = 1e-7  # a difference with a smaller standard error is fixed by the model


def _groupers(by: Any, n_rows: int) -> list[Any]:
    """`by` as a list of columns, each a name or one value for each row."""
    by = frames.as_pandas(by)
    if isinstance(by, pd.DataFrame):
        given = [frames.column(by, name) for name in by.columns]
    elif isinstance(by, list | tuple) and len(by) != n_rows:
        are_columns = all(isinstance(item, str) or np.ndim(item) == 1 for item in by)
        given = list(by) if are_columns else [by]
    else:
        given = [by]
    if not given:
        raise DataError("by names no column. Leave it out to take all the rows together.")
    return given


@dataclass(frozen=True)
class Subgroups:
    """Each row's subgroup: a combination of the values of some columns."""

    given: list[Any]  # the columns as the user gave them
    columns: list[pd.Series]
    by_column: list[Array]  # each column's codes
    codes: Array  # each row's subgroup, or −1 if one of its values is missing
    keys: pd.MultiIndex  # each subgroup's values

    @classmethod
    def of(cls, by: Any, n_rows: int, column: Callable[[Any, str], pd.Series]) -> Self:
        """Read `by` for a fit of `n_rows` rows. `column` gives the values of one of its items."""
        if by is None:
            return cls([], [], [], np.zeros(n_rows, dtype=int), pd.MultiIndex.from_arrays([[0]]))
        given = _groupers(by, n_rows)
        columns = [column(item, "by") for item in given]
        by_column, levels = zip(*(group_codes(values, "by") for values in columns), strict=True)
        stacked = np.transpose(by_column)
        if not (present := (stacked >= 0).all(axis=1)).any():
            raise DataError("by is missing in every row of the fit, so there is no subgroup.")
        combinations, inverse = np.unique(stacked[present], axis=0, return_inverse=True)
        remedy = "Bin a continuous variable into a few groups first."
        check_limit("subgroups", len(combinations), MAX_SUBGROUPS, remedy)
        codes = np.full(len(stacked), -1)
        codes[present] = inverse.ravel()
        keys = [
            pd.Index(names, name=values.name, tupleize_cols=False)[own]
            for names, values, own in zip(levels, columns, combinations.T, strict=True)
        ]
        return cls(given, columns, list(by_column), codes, pd.MultiIndex.from_arrays(keys))


def crossed(outer: pd.Index, inner: pd.Index) -> pd.MultiIndex:
    """Every entry of `outer` with every entry of `inner`, under the levels of both."""
    parts = outer.repeat(len(inner)), inner[np.tile(np.arange(len(inner)), len(outer))]
    return pd.MultiIndex.from_arrays(
        [p.get_level_values(j) for p in parts for j in range(p.nlevels)]
    )


def _against_first(value: Array, cov: Array) -> tuple[Array, Array]:
    """Each later subgroup's values less the first's, and their covariance."""
    cov = cov[1:] - cov[:1]
    effect = (value[1:] - value[0]).ravel()
    return effect, (cov[:, :, 1:] - cov[:, :, :1]).reshape(len(effect), -1)


def _homogeneity(value: Array, cov: Array, df: float) -> float:
    """The p-value of Wald's test that the subgroups are alike; NaN if the model says so."""
    effect, cov = _against_first(value, cov)
    free = ~(standard_errors(cov) <= _ROUNDING)
    statistic, count = chi_square(effect[free], cov[free][:, free]) if free.any() else (np.nan, 1)
    return float(stats.f.sf(statistic / count, count, df))


def _contrasts(value: Array, cov: Array, dfs: Array, alpha: float, is_ratio: bool) -> Array:
    """The four columns and the p-value. The intervals are Wald's, on the log scale for ratios."""
    if is_ratio:
        value = np.where(value > 0, value, np.nan)
        value, cov = np.log(value), cov / np.multiply.outer(value, value)
    (effect, cov), df = _against_first(value, cov), dfs[1:].clip(max=dfs[0]).repeat(value.shape[1])
    error = standard_errors(cov)
    half = stats.t.isf(check_fraction("alpha", alpha) / 2, df) * error
    t = effect / np.where(error > _ROUNDING, error, np.nan)
    return np.array([effect, error, effect - half, effect + half, 2 * stats.t.sf(np.abs(t), df)])


def subgroup_table(
    estimator: Estimator,
    groups: Subgroups,
    inner: pd.Index,
    interval: Interval,
    contrast: str | None,
    alpha: float,
    sampling: Sampling,
) -> tuple[pd.DataFrame, list[str]]:
    """Each subgroup's estimates, named by `inner`, or their contrasts; and notes on the table.

    Class shares have one joint test, and measures of accuracy one each. With clusters, a subgroup
    has its own degrees of freedom, and a comparison the least of its subgroups'.
    """
    codes, count, notes = groups.codes, len(groups.keys), []
    members = [np.flatnonzero(codes == g) for g in range(count)]
    dfs, factors = zip(*map(sampling.domain, members), strict=True)
    if contrast is None:
        rows = []
        for first in range(0, count, BATCH_SIZE):
            value, cov = estimator(np.where(codes < first + BATCH_SIZE, codes - first, -1).clip(-1))
            errors = standard_errors(cov).reshape(value.shape) + 0 * value
            for g, (own, error) in enumerate(zip(value, errors, strict=True), first):
                rows.append(interval(own, error * np.sqrt(factors[g]), members[g], dfs[g]))
        frame = intervals.table(crossed(groups.keys, inner), *np.swapaxes(rows, 0, 1))
    else:
        check_choice("contrast", contrast, ("difference", "ratio"))
        if count < 2:
            raise DataError("contrast compares subgroups, so by= must define at least two.")
        check_limit("estimates", count * len(inner), MAX_DENSE_PARAMETERS, "Merge subgroups.")
        (value, cov), df = estimator(codes), np.array([own or _NORMAL_DF for own in dfs])
        scale = (np.sqrt(factors)[:, None] + 0 * value).ravel()
        cov = (cov * scale * scale[:, None]).reshape(value.shape * 2)
        *columns, pvalue = _contrasts(value, cov, df, alpha, contrast == "ratio")
        frame = intervals.table(crossed(groups.keys[1:], inner), *columns)
        frame = intervals.as_odds_ratios(frame) if contrast == "ratio" else frame
        tested = np.array_split(np.arange(len(inner)), len(inner) if inner.nlevels > 1 else 1)
        joint = [_homogeneity(value[:, j], cov[:, j][..., j], df.min()) for j in tested]
        frame = frame.assign(pvalue=pvalue, joint_pvalue=np.resize(joint, len(frame)))
        notes.append(f"Each {contrast} compares a subgroup with {listing(groups.keys[0])}.")
    if lacking := [listing(key) for key in groups.keys[np.isnan(factors)]]:
        notes.append(
            f"There is no standard error or interval for {'; '.join(lacking[:8])}: the rows are in "
            "one cluster, or one of each stratum, so the design has no degrees of freedom there. "
            "Merge subgroups, or cluster by a smaller unit if rows were sampled that way."
        )
        warn(notes[-1])
    if frame["estimate"].isna().any():
        notes.append("An estimate is missing if it has a denominator of 0, or no validated row.")
    return frame if groups.given else frame.droplevel(0), notes
