"""Rows with no label: what dropping them does to the estimates."""

import numpy as np
from scipy import special

from .._utils.errors import IdentificationWarning, warn
from ..inference.wald import chi_square
from ..specification.inputs import Inputs
from ..specification.spec import SampleSpec, Spec
from .checks import Check, check

_NAME = "missing labels"
_LEVEL = 0.01  # one of several tests in a verdict, which together should seldom raise a false alarm


def labelled_only(
    spec: SampleSpec, how: str = "validate some of them and use fit_aipw()"
) -> tuple[Check, ...]:
    """A note that rows were dropped for want of a label, if any were."""
    if not spec.n_unlabelled:
        return ()
    count = spec.n_unlabelled
    finding = f"{count:,} rows have no label, so the estimates describe the labelled rows only."
    remedy = f"To include the others, {how}."
    return (check(_NAME, "note", count, finding, remedy, in_summary=True),)


def _same_shares_pvalue(everyone: Spec) -> float:
    """The score test that the true classes' shares are the same with and without a label.

    Validation may go by label, so the labelled rows' shares are the validated rows' under each
    label, weighted by the label's frequency. The last row of the tables is that of no label.
    """
    has_rows = everyone.validated.any(axis=1)
    table, totals = everyone.validated[has_rows], everyone.observed[has_rows]
    if len(table) < 2:
        return 1.0
    sizes, weights = table.sum(axis=1), np.append(totals[:-1] / totals[:-1].sum(), -1.0)
    shares = table / sizes[:, None]
    difference = weights @ shares
    shares[-1] = totals @ shares / totals.sum()  # under the hypothesis
    factors = weights**2 / sizes  # of each label's multinomial covariance, diag(p) − pp'
    cov = np.diag(factors @ shares) - shares.T * factors @ shares
    statistic, df = chi_square(difference[1:], cov[1:, 1:])
    return float(special.chdtrc(df, statistic)) if df else 1.0


def missing_labels_check(inputs: Inputs) -> tuple[Check, ...]:
    """For the likelihood, which drops rows with no label: warn if those differ in their class."""
    if inputs.with_unlabelled is None:
        return labelled_only(inputs.spec)
    pvalue = _same_shares_pvalue(inputs.with_unlabelled.spec)
    finding = f"{inputs.spec.n_unlabelled:,} rows have no label, and are left out."
    remedy = "The estimates describe the labelled rows only; fit_aipw() keeps the others."
    if pvalue >= _LEVEL:
        return (check(_NAME, "note", pvalue, finding, remedy, in_summary=True),)
    finding += f" In validated rows, missing labels depend on the true class (p = {pvalue:.2g})."
    warn(f"{finding} {remedy}", IdentificationWarning)
    return (check(_NAME, "warn", pvalue, finding, remedy),)
