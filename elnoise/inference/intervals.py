"""Confidence intervals from an estimate and its standard error."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from .._utils.errors import check_fraction
from .._utils.linalg import UNDERFLOW, Array

COLUMNS = ["estimate", "std_err", "lower", "upper"]
Columns = tuple[Array, Array, Array, Array]
_BELOW_ONE = 1 - np.finfo(float).epsneg


def normal_quantile(alpha: float, df: float | None = None) -> float:
    """The half-width, in standard errors, of a two-sided interval; Student's given `df`."""
    tail = check_fraction("alpha", alpha) / 2
    return float(-(special.ndtri(tail) if df is None else special.stdtrit(df, tail)))


def two_sided(statistic: Array, df: float | None = None) -> Array:
    """The p-values of z statistics, or of t statistics given `df`."""
    low = -np.abs(statistic)
    return 2 * (special.ndtr(low) if df is None else special.stdtr(df, low))


def chi_square_tail(statistic: Any, df: Any, df_denom: float | None = None) -> Any:
    """The p-value of a chi-square statistic or, given `df_denom`, of statistic / df as an F."""
    if df_denom is None:
        return special.chdtrc(df, statistic)
    return special.fdtrc(df, df_denom, statistic / df)


def table(names: Sequence[str] | pd.Index, *columns: Array) -> pd.DataFrame:
    """A frame of estimate, std_err, lower and upper."""
    values = np.column_stack([np.ravel(column) for column in columns])
    return pd.DataFrame(values, index=names, columns=COLUMNS)


def as_odds_ratios(frame: pd.DataFrame) -> pd.DataFrame:
    """A table of log odds as odds ratios. By the delta method, se(exp b) = exp(b) se(b)."""
    with np.errstate(over="ignore", invalid="ignore"):  # a divergent estimate's is infinite
        ratios = {c: np.exp(frame[c]) for c in ("estimate", "lower", "upper") if c in frame}
        if "std_err" in frame:
            ratios["std_err"] = ratios["estimate"] * frame["std_err"]
    return frame.assign(**ratios)


def wald(value: Array, error: Array, alpha: float, df: float | None = None) -> Columns:
    """The four columns, with a symmetric interval."""
    half = normal_quantile(alpha, df) * error
    return value, error, value - half, value + half


def share(
    value: Array, error: Array, size: Array, alpha: float, df: float | None = None
) -> Columns:
    """The four columns for probabilities, each a share of `size` rows.

    The interval is Wilson's with the variance that the noise adds: it keeps the p for which
    (value − p)² ≤ z² (se² + [p(1 − p) − value(1 − value)] / size). Unlike one on the logit
    scale it can reach 0, and unlike Wald's it does not shrink with a small estimate.
    """
    z2 = normal_quantile(alpha, df) ** 2
    slope = z2 / np.maximum(size, 1.0)
    tilt = slope * (1 - 2 * value) / 2
    half = np.sqrt(tilt**2 + (1 + slope) * z2 * error**2)
    lower, upper = (np.clip(value + (tilt + sign * half) / (1 + slope), 0, 1) for sign in (-1, 1))
    return value, error, lower, upper


def effective_size(value: Array, error: Array) -> Array:
    """The effective sample size of rates, v (1 − v) / se²; infinite for a rate of 0 or 1."""
    is_inside = (value > 0) & (value < 1) & (error > 0)
    return np.where(is_inside, value * (1 - value) / np.where(is_inside, error, 1.0) ** 2, np.inf)


def rate(value: Array, error: Array, alpha: float, df: float | None = None) -> Columns:
    """The four columns for rates: Wilson's interval on the effective sample size."""
    return share(value, error, effective_size(value, error), alpha, df)


def probability(value: Array, error: Array, alpha: float, df: float | None = None) -> Columns:
    """The four columns for probabilities, with an interval on the logit scale."""
    inner = np.clip(value, UNDERFLOW, _BELOW_ONE)
    half = normal_quantile(alpha, df) * error / (inner * (1 - inner))
    lower, upper = (special.expit(special.logit(inner) + sign * half) for sign in (-1, 1))
    return value, error, np.minimum(lower, value), np.maximum(upper, value)
