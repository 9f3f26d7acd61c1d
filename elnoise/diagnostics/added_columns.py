"""Checks on a column that a likelihood is refitted with: the labels' errors must not follow it."""

import numpy as np
import pandas as pd

from .._utils.errors import DataError, IdentificationWarning, warn
from .._utils.linalg import Array
from ..inference.covariance.sandwich import Fit
from ..inference.estimates import Estimates
from ..specification.spec import Rows, Spec
from .nondifferential import constant_noise_check

_MIN_ROWS = 20  # on each side of a threshold; fewer could be separated by chance
_TEST_LEVEL = 0.001  # stricter than the verdict's, since one fit may be asked about many columns


def _separates_labels(values: Array, labels: Array) -> bool:
    """Whether some threshold on `values` separates the labels, so that none is on both sides."""
    spans = pd.Series(values).groupby(labels).agg(["min", "max", "size"]).sort_values("min")
    lowest, highest, sizes = spans.to_numpy(dtype=float).T
    below = np.cumsum(sizes)[:-1]
    is_cut = np.maximum.accumulate(highest)[:-1] < lowest[1:]
    return bool((is_cut & (np.minimum(below, len(labels) - below) >= _MIN_ROWS)).any())


def check_not_a_label(values: Array, name: str, spec: Spec, rows: Rows) -> None:
    """Refuse a column that is a label, or a score that was thresholded to make one.

    Integer `values` are the codes of subgroups, with −1 for a row in none.
    """
    are_codes = values.dtype.kind == "i"
    for label, labels in zip(spec.layout.raters or [spec.response], rows.all_labels.T, strict=True):
        used = (labels >= 0) & (values >= 0) if are_codes else labels >= 0
        own, keys = labels[used], values[used]
        if are_codes:  # subgroups have no order, so give them that of their labels
            keys = pd.Series(own).groupby(keys).transform("min").to_numpy()
        if _separates_labels(keys, own):
            raise DataError(
                f"{name!r} gives away the label {label!r}, errors and all, so the likelihood "
                "cannot take it as a covariate. For the true classes under each label, read "
                "confusion_matrix or average posterior(). With validated rows, fit_aipw() takes "
                "any column."
            )


def warn_if_errors_follow(wider: Fit, estimates: Estimates, rows: Rows) -> None:
    """Warn if the validated rows refute the constant rates of the fit with the added columns."""
    if wider.layout.noise.varies or not wider.solution.converged:
        return
    for constancy in constant_noise_check(wider, estimates, rows):
        if constancy.value < _TEST_LEVEL:
            warn(
                "The model was refitted with this column, and the labels' errors depend on it or "
                f"on the covariates (p = {constancy.value:.2g}), so the result is biased. Use "
                "fit_aipw(), which allows for that.",
                IdentificationWarning,
            )
