"""Wald tests of linear restrictions Rθ = q, in statsmodels' result classes.

The statistic is (Rθ − q)' (R V R')⁻ (Rθ − q), on as many degrees of freedom as R V R' has rank.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse
from statsmodels.stats.contrast import ContrastResults, WaldTestResults

from .._utils.errors import ConstraintError, warn
from .._utils.linalg import SINGULAR, Array, whitener
from ..specification.spec import Layout, Restrictions
from .covariance.survey_design import standard_errors
from .estimates import FREE, ON_BOUND
from .intervals import chi_square_tail
from .tables import Tables

_CANCELS = 1e-7  # a standard error under this share of its terms' is 0, by a constraint


@dataclass(frozen=True)
class LinearHypothesis:
    """Rθ = q, with the estimate of Rθ and its covariance."""

    effect: Array
    cov: Array
    target: Array
    rank: int  # of R
    text: str


def hypothesis(tables: Tables, restrictions: Restrictions) -> LinearHypothesis:
    """A noisy logit's. The covariance is NaN for a restriction that names a rate on its bound."""
    layout, estimates = tables.spec.layout, tables.estimates
    quantities, state = tables.quantities, estimates.states
    forms = restrictions.forms.dense_if_small()
    named = np.flatnonzero(np.ravel(abs(forms.matrix).sum(axis=0)))
    multiples = forms.matrix[:, named]
    multiples = multiples.toarray() if sparse.issparse(multiples) else multiples
    free = np.flatnonzero(state[named] == FREE)
    of_named = np.zeros((len(named),) * 2)
    if len(free):
        jacobian = quantities.jacobian[named[free]]
        of_named[np.ix_(free, free)] = tables.uncertainty.of_estimates(jacobian)
    cov = multiples @ of_named @ multiples.T
    bound = multiples[:, state[named] == ON_BOUND].any(axis=1)
    # A constraint between rates can fix a combination, though each rate in it is free.
    bound |= standard_errors(cov) < _CANCELS * (np.abs(multiples) @ standard_errors(of_named))
    bound |= tables.uncertainty.on_active_bound(forms.matrix @ quantities.jacobian)
    cov[bound] = cov[:, bound] = np.nan
    rates = np.zeros(layout.n_variables, dtype=bool)
    first = layout.n_params if layout.noise.varies else layout.n_coef
    rates[first : -layout.n_classes] = True
    single = (np.count_nonzero(multiples, axis=1) == 1) & multiples[:, rates[named]].any(axis=1)
    edge = single & ((forms.rhs == 0) | (forms.rhs == multiples.sum(axis=1)))
    if (bound | edge).any():
        warn(
            f"A Wald test is not valid for {str(restrictions[bound | edge])!r}, because the "
            "estimate or the hypothesis lies on a bound or a constraint. Use el_test."
        )
    effect, rank = multiples @ quantities.variables[named], np.linalg.matrix_rank(multiples)
    return LinearHypothesis(effect, cov, forms.rhs, int(rank), str(restrictions))


def t_test(null: LinearHypothesis, df: float, use_t: bool) -> ContrastResults:
    """A z-test of each restriction, or a t-test on `df` degrees of freedom."""
    effect, error = null.effect, standard_errors(null.cov)
    statistic = (effect - null.target) / np.where(error > 0, error, np.nan)
    kind = {"t": statistic} if use_t else {"statistic": statistic, "distribution": "norm"}
    return ContrastResults(effect=effect, sd=error, df_denom=df, **kind)


def chi_square(difference: Array, cov: Array) -> tuple[float, int]:
    """The quadratic form of `difference` in the inverse of `cov`, and the rank of `cov`."""
    if np.isnan(cov).any():
        return np.nan, len(cov)
    scale = 1 / np.sqrt(np.where(np.diag(cov) > 0, np.diag(cov), np.inf))
    components = whitener(cov, SINGULAR, scale) @ difference
    return float(components @ components), len(components)


def _joint(null: LinearHypothesis) -> tuple[float, int]:
    """The chi-square statistic and its degrees of freedom."""
    statistic, df = chi_square(null.effect - null.target, null.cov)
    if not df:
        raise ConstraintError(f"The constraints fix {null.text!r}, so there is nothing to test.")
    if df < null.rank:
        warn(
            f"The test of {null.text!r} has only {df} degrees of freedom: the constraints settle "
            "part of it, or there are too few clusters or replicates for all."
        )
    return statistic, df


def wald_test(null: LinearHypothesis, df_denom: float | None) -> ContrastResults:
    """A joint test of the restrictions: chi-square or, given `df_denom`, F."""
    statistic, df = _joint(null)
    if df_denom is not None:
        return ContrastResults(F=statistic / df, df_denom=df_denom, df_num=df)
    return ContrastResults(statistic=statistic, df_denom=df, distribution="chi2", distargs=(df,))


def term_positions(layout: Layout) -> dict[str, Array]:
    """The positions of each term's parameters, over all its columns in all the equations."""
    spans: dict[str, Array] = {}
    blocks = [("", layout.design, np.arange(layout.n_coef))]
    if layout.noise_design is not None:
        blocks.append(("T:", layout.noise_design, np.arange(layout.n_coef, layout.n_params)))
    for prefix, design_info, positions in blocks:
        grid = positions.reshape(-1, len(design_info.names))
        terms = {term: span for term, span in design_info.terms.items() if not prefix or span[0]}
        if any(prefix + term in spans for term in terms):
            prefix = "T[observed|true]:"  # a covariate named T has taken the short name
        spans |= {prefix + term: grid[:, a:b].ravel() for term, (a, b) in terms.items()}
    return spans


def terms_table(nulls: dict[str, LinearHypothesis], df: int | None) -> WaldTestResults:
    """A joint test of each hypothesis: chi-square or, given `df`, F."""
    rows = {name: _joint(null) for name, null in nulls.items()}
    frame = pd.DataFrame.from_dict(rows, orient="index", columns=["statistic", "df_constraint"])
    frame = frame.astype({"statistic": float, "df_constraint": int})
    frame.insert(1, "pvalue", chi_square_tail(frame["statistic"], frame["df_constraint"], df))
    if df is None:
        return WaldTestResults(None, "chi2", None, table=frame)
    frame["statistic"] /= frame["df_constraint"]
    return WaldTestResults(None, "F", None, table=frame.assign(df_denom=df))
