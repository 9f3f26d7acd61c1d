"""New rows, read as the rows of the fit were."""

from typing import Any

import numpy as np
import pandas as pd

from .._utils.errors import DataError, listing
from .._utils.linalg import Array
from ..data import frames
from ..data.column_checks import warn_of_codes
from ..formula.design_info import DesignInfo, empty_design, is_expression, required_aliases
from ..formula.expressions import literals
from ..formula.new_data_types import conformed
from ..formula.r_syntax import aliases_in
from .readers import array_frame, as_matrix, numeric_matrix, unnamed_table, wide_matrix
from .spec import Layout

ADDED_CONSTANT = "(constant)"  # the name of a constant that the caller never supplied
_MATRIX = "elnoise_matrix"  # in attrs: gives the matrix that a frame with no columns stands for
_CONSTANT_TOLERANCE = 1e-6  # float32 dummies sum to 1 only this nearly
_MIN_CODE_CHECK_ROWS = 50  # in fewer new rows, a far value is more likely a chosen one than a code


def _named(matrix: Array, design_info: DesignInfo) -> pd.DataFrame:
    """New rows that have no column names, under those that they have by position."""
    choices = [names for names in (design_info.features, design_info.names) if names]
    if matrix.ndim == 1:
        matrix = matrix.reshape(-1, 1) if len(choices[0]) == 1 else matrix[None]
    for names in choices:
        if matrix.shape[1] == len(names):
            return array_frame(matrix, names)
    remedy = "Give them in that order." if design_info.features else "Include the constant."
    raise DataError(
        f"The new data have {matrix.shape[1]} columns, but the model has {len(choices[0])}: "
        f"{listing(choices[0])}. {remedy}"
    )


def _matrix_frame(data: Any, design_info: DesignInfo) -> pd.DataFrame:
    """New rows for a model that was given a matrix: by name if they have names, else by order."""
    data = frames.as_pandas(data)
    if design_info.types and len(design_info.names) == 1:  # a learner's one column, such as texts
        data = [data] if isinstance(data, str) else data
        if isinstance(data, pd.Series) and design_info.names[0] not in data.index:
            data = data.to_frame(design_info.names[0])
    if isinstance(data, pd.Series) or frames.has_names(data):
        frame = frames.as_frame(data, snapshot=False)
        unindexed = frames.is_unindexed(frame)
        numbered = frame.columns.equals(pd.RangeIndex(frame.shape[1]))
        frame.columns = frame.columns.map(str)
        if numbered and not set(design_info.names) <= set(frame.columns):
            frame = _named(frame.to_numpy(), design_info).set_axis(frame.index)
            frame.attrs = {frames.UNINDEXED: True} if unindexed else {}
    else:
        frame = _named(as_matrix(data), design_info)
    if ADDED_CONSTANT in design_info.names and ADDED_CONSTANT not in frame.columns:
        frame[ADDED_CONSTANT] = 1.0
    return frame


def new_frame(layout: Layout, data: Any) -> pd.DataFrame:
    """New rows as a frame with the model's columns."""
    if layout.covariates.pieces:
        return frames.as_frame(data, snapshot=False)
    if layout.covariates.names:
        return _matrix_frame(data, layout.covariates)
    matrix = unnamed_table(data := frames.as_pandas(data))
    frame = array_frame(np.empty((matrix.shape[0], 0)))
    if isinstance(data, pd.DataFrame) and not frames.is_unindexed(data):
        frame = pd.DataFrame(index=data.index)
    frame.attrs[_MATRIX] = lambda: matrix  # pandas would copy anything but a function
    return frame


def _matrix_design(design_info: DesignInfo, frame: pd.DataFrame) -> Array:
    matrix = numeric_matrix(frame, list(design_info.names), np.arange(len(frame)))
    constant = design_info.constant  # a learner's features need none
    if constant is not None and (np.abs(matrix @ constant - 1) > _CONSTANT_TOLERANCE).any():
        raise DataError(
            f"The new rows' constant is not 1. The columns must be {listing(design_info.names)}, "
            "in that order if they have no names."
        )
    if len(matrix) >= _MIN_CODE_CHECK_ROWS:
        for name, values in zip(design_info.names, matrix.T, strict=True):
            warn_of_codes(values, name)
    return matrix


def _check_codes(design_info: DesignInfo, columns: dict[Any, pd.Series]) -> None:
    expressions = [factor.code for factor in design_info.factors if is_expression(factor.code)]
    numbers = [factor.code for factor in design_info.factors if factor.levels is None]
    handled = set().union(*map(literals, expressions))
    for alias in aliases_in(" ".join(expressions + numbers)):
        name = design_info.columns[alias]
        warn_of_codes(columns[name].to_numpy(), name, handled)


def new_design(design_info: DesignInfo, frame: pd.DataFrame) -> Array:
    """The design of new rows: one row for each, NaN where a covariate is missing."""
    if not design_info.pieces:
        return _matrix_design(design_info, frame)
    raw = {name: frames.column(frame, name) for name in design_info.columns.values()}
    complete = np.ones(len(frame), dtype=bool)
    for alias in required_aliases([factor.code for factor in design_info.factors]):
        complete &= ~frames.is_missing(raw[design_info.columns[alias]])
    rows = np.flatnonzero(complete)
    if not len(rows):
        return np.full((len(frame), design_info.width), np.nan)
    columns = {name: frames.plain(values, rows, copy=False) for name, values in raw.items()}
    if len(rows) >= _MIN_CODE_CHECK_ROWS:
        _check_codes(design_info, columns)
    if complete.all():
        return design_info.apply(columns, len(rows))
    design = empty_design(len(frame), design_info.width)
    design[:] = np.nan
    design[rows] = design_info.apply(columns, len(rows))
    return design


def _as_in_fit(values: pd.Series, template: pd.Series) -> pd.Series:
    """A learner's column in its type from the fit. Boosters read categories by their codes."""
    if values.dtype == template.dtype and not isinstance(template.dtype, pd.CategoricalDtype):
        return values.reset_index(drop=True)
    values = conformed(frames.plain(values), template, "")
    # Whole numbers keep any new gap or fraction, and categories any new level.
    keeps_type = template.dtype.kind in "iub" or isinstance(template.dtype, pd.CategoricalDtype)
    return values if keeps_type else values.astype(template.dtype)


def logit_design(layout: Layout, frame: pd.DataFrame) -> Array:
    """The logit's design for new rows: their covariates, or a learner's scores of those."""
    basis, design_info = layout.learner, layout.covariates
    if basis is None:
        return new_design(design_info, frame)
    is_complete: Any = np.ones(len(frame), dtype=bool)
    raw = None
    if _MATRIX in frame.attrs:
        features = frame.attrs[_MATRIX]()
    elif basis.is_raw:
        types = design_info.types.items()
        features = pd.DataFrame({k: _as_in_fit(frames.column(frame, k), v) for k, v in types})
        if basis.encode is not False:
            is_complete = ~np.array([frames.is_missing(v) for _, v in features.items()]).any(axis=0)
    else:
        is_same = not design_info.pieces and tuple(frame.columns) == design_info.names
        features = wide_matrix(frame) if is_same else None
        features = new_design(design_info, frame) if features is None else features
        is_complete = ~np.isnan(features).any(axis=1)
        raw = frame[list(design_info.columns.values())] if design_info.pieces else None
    return basis.design(features, raw, is_complete, layout.n_classes)
