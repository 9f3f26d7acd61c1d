"""How many rows to validate, and which."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from math import sqrt

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..._utils.errors import ELNoiseError, check_choice, check_count, check_fraction, warn
from ..._utils.linalg import Array
from ..._utils.parallel import one_thread
from ...engine.validated.allocation import allocate
from ...engine.validated.first_stage import is_enough
from ...engine.validated.sample import ValidationSample
from ...engine.validated.source import ValidatedRows
from ...inference import intervals
from ...inference.covariance.survey_design import Sampling, standard_errors
from ...inference.uncertainty import USUAL_ALPHA
from ..base import BaseResults
from ..outputs.report_frame import ReportFrame
from ..outputs.validation_plan import ValidationPlan


def _least_rows(half_width: Callable[[int], float], margin: float, most: int) -> int:
    """The fewest rows, up to `most`, whose `half_width` is within the margin."""
    if not (np.ndim(margin) == 0 and np.isreal(margin) and margin > 0):
        raise ELNoiseError(f"margin must be a positive number, such as 0.03; got {margin!r}.")
    if (least := half_width(most)) > margin:
        warn(f"A margin of {margin:g} is out of reach: all {most:,} rows give {least:.3g}.")
    return bisect_left(range(most), True, 1, key=lambda size: half_width(size) <= margin)


def _expected_margin(joint: Array, n: int, size: int) -> float:
    """The shares' largest half-width on the exemplary data, whose counts are their expectations."""
    # The last column of label × class holds the rows that are not validated.
    counts = np.column_stack([size * joint, (n - size) * joint.sum(axis=1)])
    (labels, known), n_classes, counts = np.nonzero(counts), joint.shape[1], counts[counts > 0]
    x, known = np.ones((1, len(counts))), np.where(known < n_classes, known, -1)
    rows = (n_classes, labels, counts, counts, Sampling(counts=counts), known, x, x[0] * size / n)
    sample = ValidationSample(*rows)
    engine = ValidatedRows(sample, n_classes - 1, np.zeros((n_classes, len(counts))), True)
    shares, cov = engine.class_moments(lambda rows: x[None, :, rows])
    lower, upper = intervals.share(shares[0], standard_errors(cov), np.array(n), USUAL_ALPHA)[2:]
    return float((upper - lower).max() / 2) if is_enough(sample, n_classes - 1) else np.inf


def validation_size(
    margin: ArrayLike,
    prevalence: ArrayLike,
    sensitivity: float | None = None,
    specificity: float | None = None,
    n: int = 1_000_000,
    *,
    transition: ArrayLike | None = None,
) -> int | ReportFrame:
    """Find how many random rows to validate for the class shares, before there are any data.

    Parameters
    ----------
    margin : float or list of float
        The half-width wanted for each share's 95% interval from ``fit_aipw``. One that is out of
        reach gives `n`, and a warning with the least margin.
    prevalence : float or array_like
        The share of the positive class or, with `transition`, of each class.
    sensitivity, specificity : float, optional
        The label's, for two classes.
    n : int
        The number of labelled rows.
    transition : array_like, optional
        In place of those two rates, P(label | true class), with the true classes in the columns.

    Returns
    -------
    int or ReportFrame
        For a list, each margin's ``rows``, and those that ``validated_alone`` would need.

    Examples
    --------
    >>> import elnoise
    >>> elnoise.validation_size(0.03, prevalence=0.3, sensitivity=0.9, specificity=0.8, n=20_000)
    528
    """
    rates = np.array([specificity, sensitivity], dtype=float)
    matrix = np.where(np.eye(2), rates, 1 - rates) if transition is None else transition
    matrix, shares = np.asarray(matrix, dtype=float), np.asarray(prevalence, dtype=float)
    shares = shares if shares.ndim else np.array([1 - shares, shares])
    is_valid = matrix.shape == shares.shape * 2 and (transition is None or np.isnan(rates).all())
    totals = np.append(matrix.sum(axis=0), shares.sum())
    if not (is_valid and matrix.min() >= 0 < shares.min() and np.allclose(totals, 1, 0.01)):
        raise ELNoiseError(
            "Give prevalence, sensitivity and specificity between 0 and 1; or else the classes' "
            "shares, and a square matrix as transition. The shares and each column must sum to 1."
        )
    half_width = partial(_expected_margin, matrix * shares, n := check_count("n", n))
    rows = [
        _least_rows(half_width, check_fraction("margin", m), n) for m in np.ravel(margin).tolist()
    ]
    margins = pd.Index(np.ravel(margin), name="margin")
    alone = (shares * (1 - shares)).max() * (intervals.normal_quantile(USUAL_ALPHA) / margins) ** 2
    columns = {"rows": rows, "validated_alone": np.ceil(alone).astype(int)}
    return ReportFrame(columns, margins, title="Rows to validate") if np.ndim(margin) else rows[0]


@one_thread
def plan_validation(
    self: BaseResults, n: int | None = None, *, margin: float | None = None, of: str | None = None
) -> ValidationPlan:
    """Choose selection probabilities for validating more rows, for the narrowest intervals.

    This is Neyman allocation. Rows get a high probability if their class is uncertain and they have
    much influence on the coefficients and shares. None gets 0, so a poor plan costs precision and
    never validity. In a regression each term counts equally, however many coefficients it has.

    Parameters
    ----------
    n : int, optional
        How many rows to validate, on average, beyond any that are validated already.
    margin : float, optional
        In place of `n`, the half-width wanted for the 95% interval of `of`. It needs a pilot. One
        that is out of reach gives every row, and a warning with the least margin.
    of : str, optional
        The one coefficient or share to plan for, such as ``"w[1]"``.

    Returns
    -------
    ValidationPlan

    Examples
    --------
    >>> from elnoise import ELNoisyLogit, datasets
    >>> data = datasets.make_binary()
    >>> res = ELNoisyLogit.from_formula("noisy ~ x1 + x2 + x3", data).fit()
    >>> plan = res.plan_validation(300)
    >>> round(float(plan.probabilities.sum()))
    300
    >>> checked = data["true"].where(plan.draw())
    >>> model = ELNoisyLogit.from_formula("noisy ~ x1 + x2 + x3", data, validated=checked)
    >>> model.fit_aipw(validation_prob=plan).diagnostics().ok
    True
    """
    if (n is None) == (margin is None) or (n is None and of is None):
        raise ELNoiseError("Give either n, or a margin and what it is of, such as of='w[1]'.")
    planning, n_open = self._planning(), self._spec.nobs - self._spec.n_validated
    if of is not None:
        check_choice("of", of, planning.names)
        planning = replace(planning, importance=1.0 * (np.array(planning.names) == of))
    if margin is not None and n_open:
        if planning.basis is None:
            raise ELNoiseError("margin= needs more validated rows. Or use validation_size.")
        z2 = intervals.normal_quantile(USUAL_ALPHA, self._df) ** 2 * planning.importance
        n = _least_rows(lambda m: sqrt(allocate(planning, m).variances @ z2), margin, n_open)
    if (size := check_count("n", 1 if n is None else n)) > n_open:
        raise ELNoiseError(f"n is {size:,}, but only {n_open:,} rows are not validated yet.")
    return ValidationPlan(allocate(planning, size), self._rows.index, planning)
