"""The ranking of rows whose label may be wrong."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..design.spec import Layout, Rows


def label_issues(
    layout: Layout, rows: Rows, labels: Array, posterior: Array, include_validated: bool
) -> pd.DataFrame:
    """The rows that have a label (−1: none), the most doubtful first."""
    classes = layout.class_index()
    doubt = (posterior * (np.arange(len(classes))[:, None] != labels)).sum(axis=0).clip(0, 1)
    validated = np.zeros(len(doubt), dtype=bool) if rows.known is None else rows.known >= 0
    order = np.argsort(-doubt, kind="stable")
    order = order[(include_validated | ~validated[order]) & (labels[order] >= 0)]
    columns = {
        "observed": classes[labels[order]],
        "likely_true": classes[posterior.argmax(axis=0)[order]],
        "error_probability": doubt[order],
        "expected_errors": np.cumsum((doubt * (1 if rows.counts is None else rows.counts))[order]),
    }
    extra = {"validated": validated[order]} if include_validated else {}
    return pd.DataFrame(columns | extra, index=rows.index[order])
