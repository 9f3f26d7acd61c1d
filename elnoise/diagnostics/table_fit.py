"""G², the likelihood ratio test of the table of several labels' combinations.

The saturated model gives each row of covariates its own probabilities for the full combinations.
With gaps it is fitted by EM, so that which labels a row has may depend on the others' values
(missing at random), as when a third test is run only where two disagree.
"""

import numpy as np
import pandas as pd
from scipy import special

from .._utils.linalg import Array
from ..inference.covariance.sandwich import Fit
from ..inference.estimates import Estimates
from ..likelihood.misclassification import column_sums
from ..specification.spec import Rows
from .checks import Check, check
from .score_test import Goodness

_LEVEL = 0.01  # one of several tests in a verdict, which together should seldom raise a false alarm
_MAX_CELLS = 5000  # a larger table is nearly always too sparse for the test
_MAX_WITH_GAPS = 256  # cells in one group's table, where gaps call for EM
_ROWS_PER_CELL = 5  # with fewer, G² is not a chi-square
_TOLERANCE = 1e-6  # EM's gain in log-likelihood at which to stop
_MAX_STEPS = 2000  # stopping short only lowers G²


def _saturated(patterns: Array, counts: Array, n_values: int) -> tuple[float, int]:
    """The saturated multinomial model of one group: its log-likelihood and degrees of freedom.

    `patterns` are the distinct rows of labels, with −1 where one is missing. A pattern with gaps
    covers several cells of the full table, whose probabilities are then found by EM.
    """
    patterns, total = patterns[:, (patterns >= 0).any(axis=0)], counts.sum()
    if (patterns >= 0).all():
        return float(counts @ np.log(counts / total)), n_values ** patterns.shape[1] - 1
    cells = np.indices((n_values,) * patterns.shape[1]).reshape(patterns.shape[1], -1)
    covers = ((patterns[:, :, None] == cells) | (patterns[:, :, None] < 0)).all(axis=1) * 1.0
    proba, llf = np.full(cells.shape[1], 1 / cells.shape[1]), -np.inf
    for _ in range(_MAX_STEPS):
        fitted = covers @ proba
        previous, llf = llf, float(counts @ np.log(fitted))
        if llf - previous < _TOLERANCE:
            break
        proba = proba * (counts / fitted @ covers) / total
    n_empty = int((~covers.any(axis=0)).sum())
    return llf, int(np.linalg.matrix_rank(covers.T @ covers, hermitian=True)) + n_empty - 1


def table_test(fit: Fit, rows: Rows) -> tuple[Goodness, bool] | None:
    """G², and whether the counts are large enough for it. Another study's tables count too.

    It is None where the table is too large, or the rows are weighted or validated.
    """
    layout, ratings = fit.layout, rows.all_labels
    if fit.sampling.survey or rows.known is not None or fit.shrinkage is not None:
        return None
    most = _MAX_CELLS if (ratings >= 0).all() or layout.noise_by else _MAX_WITH_GAPS
    if (n_cells := layout.n_values**layout.labels_per_row) > most:
        return None
    frame = pd.DataFrame(np.hstack([rows.design, ratings >= 0]) if layout.noise_by else rows.design)
    if len(frame.iloc[: 2 * _MAX_CELLS].drop_duplicates()) * n_cells > _MAX_CELLS:
        return None
    group = frame.groupby(list(frame), sort=False).ngroup().to_numpy()
    if (group.max() + 1) * n_cells > _MAX_CELLS:
        return None
    table = pd.DataFrame(np.column_stack([group, ratings]))
    cell = table.groupby(list(table), sort=False).ngroup().to_numpy()
    first, observed = np.unique(cell, return_index=True)[1], np.bincount(cell, rows.counts)
    saturated, size = 0.0, 0
    for own in pd.Series(first).groupby(group[first]).indices.values():
        llf, n_determined = _saturated(ratings[first[own]], observed[own], layout.n_values)
        saturated, size = saturated + llf, size + n_determined
    is_dense = observed.sum() >= _ROWS_PER_CELL * (size + group.max() + 1)
    if (outside := fit.problem.outside_counts) is not None:
        own_rates = outside / np.maximum(column_sums(outside, layout.n_values), 1)
        saturated += special.xlogy(outside, own_rates).sum()
        size += int(layout.by_label(outside).any(axis=1).sum()) * (layout.n_values - 1)
    statistic = max(2 * float(saturated - fit.solution.at.llf), 0.0)
    df = max(size - fit.problem.constraints.n_free, 0)
    pvalue = float(special.chdtrc(df, statistic)) if df else np.nan
    test = Goodness(statistic, pvalue, df, "chi-square (G²)", "the model gives the table of labels")
    return test, is_dense and fit.sampling.independent


def table_check(fit: Fit, estimates: Estimates, rows: Rows) -> tuple[Check, ...]:
    """The test as a part of the verdict, where rows have several labels."""
    outcome = table_test(fit, rows) if fit.layout.labels_per_row > 1 else None
    if outcome is None or not outcome[0].df:
        return ()
    test, is_reliable = outcome
    finding = f"G² is {test.statistic:.2f} on {test.df} degrees of freedom"
    if not is_reliable:
        remedy = "The table is sparse or clustered, so go by the other tests."
        return (check("G²", "note", test.statistic, f"{finding}.", remedy, in_summary=True),)
    finding += f" (p = {test.pvalue:.2g})."
    if test.pvalue >= _LEVEL:
        return (Check("G²", "ok", test.statistic, finding, in_summary=True),)
    remedy = (
        "The labels' errors are dependent or vary with the covariates, or there are more classes "
        "than the labels name."
    )
    return (check("G²", "warn", test.statistic, finding, remedy, in_summary=True),)
