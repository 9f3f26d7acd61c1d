"""The fitted logit and noise rates, applied to new rows in the user's units."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._errors import DataError, listing
from ..core.arrays import Array, softmax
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
    design = np.full((len(frame), len(recipe.names)), np.nan, order="F")
    if len(rows):
        columns = {name: frames.plain(values, rows) for name, values in raw.items()}
        design[rows] = recipe.apply(columns, len(rows))
    return design


@dataclass(frozen=True)
class Predictor:
    """A layout with values for its parameters. Outputs have one column for each row."""

    layout: Layout
    params: Array

    def linear(self, design: Array) -> Array:
        """Each class's log odds against the reference."""
        return self.layout.full_coef(self.params) @ design.T

    def proba(self, design: Array) -> Array:
        """The probabilities of the true classes."""
        return softmax(self.linear(design))

    def rates(self, noise_design: Array | None) -> Array:
        """T as observed × true × rows; a single row stands for all if the rates are constant."""
        z = None if noise_design is None else noise_design.T
        return self.layout.noise.rates(self.params[self.layout.n_coef :], z)

    def observed(self, design: Array, noise_design: Array | None) -> Array:
        """The probabilities of the observed labels."""
        return np.einsum("lkm,km->lm", self.rates(noise_design), self.proba(design))

    def posterior(self, design: Array, noise_design: Array | None, labels: Array) -> Array:
        """The probabilities of the true classes given the observed label too (−1: missing)."""
        rates = self.rates(noise_design)
        where = np.arange(len(labels)) if rates.shape[2] > 1 else 0
        joint = rates[labels, :, where].T * self.proba(design)
        total = joint.sum(axis=0)
        return joint / np.where((labels >= 0) & (total > 0), total, np.nan)
