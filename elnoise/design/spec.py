"""What defines a model: its names and constraints (`Spec`), and its rows (`Rows`)."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..core.noise import ConstantNoise, Noise, VaryingNoise
from ..core.region import Linear
from .formula.recipe import Recipe
from .levels import label_names


@dataclass(frozen=True)
class Statements:
    """Linear statements on the parameters, then the cells of T by rows, then w."""

    forms: Linear
    is_equality: Array  # the others read: form >= right-hand side
    text: tuple[str, ...]

    @classmethod
    def empty(cls, size: int) -> Statements:
        """No statements."""
        return cls(Linear.empty(size), np.zeros(0, dtype=bool), ())

    def __len__(self) -> int:
        return len(self.text)

    def __add__(self, other: Statements) -> Statements:
        is_equality = np.append(self.is_equality, other.is_equality)
        return Statements(self.forms + other.forms, is_equality, self.text + other.text)

    def __getitem__(self, mask: Any) -> Statements:
        text = tuple(self.text[i] for i in np.flatnonzero(mask))
        return Statements(self.forms[mask], self.is_equality[mask], text)

    def __str__(self) -> str:
        return ", ".join(dict.fromkeys(self.text))


@dataclass(frozen=True)
class Layout:
    """The classes and columns, and so the order and names of the parameters."""

    classes: tuple[Any, ...]
    reference: int
    design: Recipe
    noise_design: Recipe | None = None
    noise_cells: Array | None = None  # of a noise formula: the cells not fixed at 0

    @property
    def n_classes(self) -> int:
        """The number of classes."""
        return len(self.classes)

    @cached_property
    def noise(self) -> Noise:
        """The noise model."""
        if self.noise_design is None or self.noise_cells is None:
            return ConstantNoise(self.n_classes)
        return VaryingNoise(self.n_classes, self.noise_cells, len(self.noise_design.names))

    @cached_property
    def labels(self) -> list[str]:
        """The classes as text."""
        return label_names(self.classes)

    @property
    def others(self) -> list[int]:
        """The classes that have coefficients."""
        return [k for k in range(self.n_classes) if k != self.reference]

    @property
    def n_coef(self) -> int:
        """The number of coefficients."""
        return (self.n_classes - 1) * len(self.design.names)

    @property
    def n_params(self) -> int:
        """The number of coefficients and noise parameters."""
        return self.n_coef + self.noise.size

    def cell_name(self, observed: int, true: int, matrix: str = "T") -> str:
        """The name of a cell of T; M's cells read the other way, true given observed."""
        first, second = (observed, true) if matrix == "T" else (true, observed)
        return f"{matrix}[{self.labels[first]}|{self.labels[second]}]"

    def cell_names(self, matrix: str = "T") -> list[str]:
        """The names of all the cells, by rows."""
        return [self.cell_name(row, k, matrix) for row, k in np.ndindex((self.n_classes,) * 2)]

    @property
    def proportion_names(self) -> list[str]:
        """The names of the class proportions."""
        return [f"w[{label}]" for label in self.labels]

    @cached_property
    def param_names(self) -> list[str]:
        """The names of the parameters."""
        names = list(self.design.names)
        if self.n_classes > 2:
            names = [f"{name}[{self.labels[k]}]" for k in self.others for name in names]
        cells = [self.cell_name(*cell) for cell in self.noise.cells]
        if self.noise_design is not None:
            cells = [f"{cell}:{name}" for cell in cells for name in self.noise_design.names]
        return names + cells

    @property
    def n_variables(self) -> int:
        """How many quantities a statement can name."""
        return self.n_params + self.n_classes**2 + self.n_classes

    def parts(self, matrix: Array) -> tuple[Array, Array, Array]:
        """The columns of statements that bear on the parameters, on T and on w."""
        params, cells, shares = np.split(matrix, [self.n_params, -self.n_classes], axis=1)
        return params, cells, shares

    def full_coef(self, params: Array) -> Array:
        """Classes × columns of coefficients, with zeros for the reference class."""
        coef = params[: self.n_coef].reshape(self.n_classes - 1, -1)
        return np.insert(coef, self.reference, 0.0, axis=0)

    def class_index(self, name: str | None = None) -> pd.Index:
        """The classes as a pandas index."""
        return pd.Index(self.classes, name=name, tupleize_cols=False)


@dataclass(frozen=True)
class Spec:
    """Everything about a model that holds no row of the data."""

    layout: Layout
    constraints: Statements
    response: str
    formula: str | None
    noise_formula: str | None
    observed: Array  # the weight under each observed label
    n_dropped: int
    validated: Array  # the number of validated rows, observed × true
    freq_weighted: bool
    survey_weighted: bool

    @property
    def constant(self) -> Array:
        """The combination of the design's columns that equals 1."""
        return np.asarray(self.layout.design.constant)

    @property
    def n_validated(self) -> int:
        """The number of validated rows."""
        return int(self.validated.sum())

    @property
    def nobs(self) -> int:
        """The number of observations, counting frequency weights."""
        return round(float(self.observed.sum()))


@dataclass(frozen=True)
class Rows:
    """The rows of a fit."""

    index: pd.Index
    labels: Array
    design: Array
    noise_design: Array | None
    counts: Array | None  # frequency weights
    weights: Array | None  # counts times sampling weights that average 1
    known: Array | None  # validated classes, −1 elsewhere
    columns: dict[Any, pd.Series]  # the covariates as the formula read them
