"""New rows, read as the rows of the fit were."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._errors import DataError, listing
from ..core.arrays import Array
from . import frames
from .formula.recipe import Recipe, required_slots
from .readers import as_matrix, numeric_matrix
from .spec import Layout


def _matrix_frame(data: Any, names: tuple[str, ...]) -> pd.DataFrame:
    """New rows for a model that was given a matrix: by name if they have names, else by order."""
    if isinstance(data, pd.DataFrame | pd.Series | Mapping) or hasattr(data, "to_pandas"):
        frame = frames.as_frame(data)
        if set(names) <= set(map(str, frame.columns)):
            return frame.rename(columns=str)
        if not isinstance(frame.columns, pd.RangeIndex):
            return frame
        matrix, index = frame.to_numpy(), frame.index
    else:
        matrix, index = as_matrix(data), None
        matrix = matrix.reshape(-1, 1) if len(names) == 1 else np.atleast_2d(matrix)
    if matrix.shape[1] != len(names):
        raise DataError(
            f"The new data have {matrix.shape[1]} columns, but the model has {len(names)}: "
            f"{listing(names)}. Include the constant."
        )
    return pd.DataFrame(matrix, index=index, columns=list(names), copy=False)


def new_frame(layout: Layout, data: Any) -> pd.DataFrame:
    """New rows as a frame with the model's columns."""
    recipe = layout.design
    return frames.as_frame(data) if recipe.pieces else _matrix_frame(data, recipe.names)


def new_design(recipe: Recipe, frame: pd.DataFrame) -> Array:
    """The design of new rows: one row for each, NaN where a covariate is missing."""
    if not recipe.pieces:
        matrix = numeric_matrix(frame, list(recipe.names), np.arange(len(frame)))
        if (np.abs(matrix @ np.asarray(recipe.constant) - 1) > 1e-6).any():
            raise DataError(
                f"The new rows' constant is not 1. The columns must be {listing(recipe.names)}, "
                "in that order if they have no names."
            )
        return matrix
    raw = {name: frames.column(frame, name) for name in recipe.columns.values()}
    complete = np.ones(len(frame), dtype=bool)
    for slot in required_slots([factor.code for factor in recipe.factors]):
        complete &= ~frames.is_missing(raw[recipe.columns[slot]])
    rows = np.flatnonzero(complete)
    design = np.full((len(frame), recipe.width), np.nan, order="F")
    if len(rows):
        columns = {name: frames.plain(values, rows) for name, values in raw.items()}
        design[rows] = recipe.apply(columns, len(rows))
    return design
