"""What defines a model: its names and constraints (`Spec`), and its rows (`Rows`)."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._utils.errors import ELNoiseError
from .._utils.linalg import Array
from ..data.categories import label_names
from ..formula.design_info import DesignInfo
from ..learners.basis import LearnedBasis
from ..likelihood.misclassification import Noise, VaryingNoise, constant_noise
from ..optimize.polyhedron import Linear


@dataclass(frozen=True)
class Restrictions:
    """Linear restrictions on the parameters, then the cells of T by rows, then w."""

    forms: Linear
    is_equality: Array  # the others read: form >= right-hand side
    text: tuple[str, ...]

    @classmethod
    def empty(cls, size: int) -> Restrictions:
        """No restrictions."""
        return cls(Linear.empty(size), np.zeros(0, dtype=bool), ())

    def __len__(self) -> int:
        return len(self.text)

    def __add__(self, other: Restrictions) -> Restrictions:
        is_equality = np.append(self.is_equality, other.is_equality)
        return Restrictions(self.forms + other.forms, is_equality, self.text + other.text)

    def __getitem__(self, mask: Any) -> Restrictions:
        text = tuple(self.text[i] for i in np.flatnonzero(mask))
        return Restrictions(self.forms[mask], self.is_equality[mask], text)

    def __str__(self) -> str:
        return ", ".join(dict.fromkeys(self.text))


class LabelLayout:
    """The values of a label, and the columns of a logit for its true class."""

    classes: tuple[Any, ...]
    non_classes: tuple[Any, ...]
    design: DesignInfo
    raters: tuple[str, ...]

    @property
    def n_classes(self) -> int:
        """The number of classes."""
        return len(self.classes)

    @property
    def values(self) -> tuple[Any, ...]:
        """The values of a label: the classes, then any others."""
        return self.classes + self.non_classes

    @property
    def n_values(self) -> int:
        """The number of `values`, and so of rows in each label's table."""
        return len(self.values)

    @property
    def n_coef(self) -> int:
        """The number of coefficients."""
        return (self.n_classes - 1) * len(self.design.names)

    def class_index(self, name: str | None = None) -> pd.Index:
        """The classes as a pandas index."""
        return pd.Index(self.classes, name=name, tupleize_cols=False)


@dataclass(frozen=True)
class Layout(LabelLayout):
    """The classes and columns, and so the order and names of the parameters."""

    classes: tuple[Any, ...]
    reference: int
    design: DesignInfo
    noise_design: DesignInfo | None = None
    noise_cells: Array | None = None  # of a noise formula: the cells not fixed at 0
    raters: tuple[str, ...] = ()  # the names of a row's labels, if it has several
    non_classes: tuple[Any, ...] = ()  # the labels' values that are no class, such as "unsure"
    noise_by: str | None = None  # the column whose groups are the `raters`; a row has one label
    learner: LearnedBasis | None = None  # its scores are the `design`; until then, a constant is
    is_reference_chosen: bool = True  # by the user, and not by the order in which classes sort

    @property
    def covariates(self) -> DesignInfo:
        """How the columns of new rows are read."""
        return self.design if self.learner is None else self.learner.features

    def check_coefficients(self, what: str) -> None:
        """Refuse to read a learner's calibration as the effects of covariates."""
        if self.learner is not None:
            raise ELNoiseError(
                f"{what} have no meaning with learner=: the coefficients only calibrate its "
                "scores. Fit without a learner for effects, or compare predict() on chosen rows."
            )

    @property
    def labels_per_row(self) -> int:
        """The most labels that a row can have."""
        return 1 if self.noise_by is not None else self.n_labels

    @property
    def is_error(self) -> Array:
        """Answers × true: the cells of T that are off the diagonals."""
        return np.tile(~np.eye(self.n_values, self.n_classes, dtype=bool), (self.n_labels, 1))

    def by_label(self, stack: Array) -> Array:
        """An array with a row for each answer, as labels × values × whatever else."""
        return stack.reshape(self.n_labels, self.n_values, *stack.shape[1:])

    @property
    def n_labels(self) -> int:
        """The number of tables in T: one for each label, or for each group of `noise_by`."""
        return len(self.raters) or 1

    @property
    def n_cells(self) -> int:
        """The cells of all the labels' tables."""
        return self.n_labels * self.n_values * self.n_classes

    @cached_property
    def noise(self) -> Noise:
        """The noise model."""
        n_extra = len(self.non_classes)
        if self.noise_design is None or self.noise_cells is None:
            return constant_noise(self.n_classes, self.n_labels, n_extra)
        return VaryingNoise(self.n_classes, self.noise_cells, len(self.noise_design.names), n_extra)

    @cached_property
    def labels(self) -> list[str]:
        """The classes as text."""
        return label_names(self.classes)

    @cached_property
    def value_names(self) -> list[str]:
        """The `values` as text."""
        return self.labels + [label_names([value])[0] for value in self.non_classes]

    @property
    def others(self) -> list[int]:
        """The classes that have coefficients."""
        return [k for k in range(self.n_classes) if k != self.reference]

    @property
    def reported(self) -> slice:
        """Of the coefficients and then the shares, those to report: with a learner, the shares."""
        return slice(0 if self.learner is None else self.n_coef, None)

    @property
    def n_params(self) -> int:
        """The number of coefficients and noise parameters."""
        return self.n_coef + self.noise.size

    def cell_name(self, answer: int, true: int, matrix: str = "T") -> str:
        """The name of a cell of T; M's cells read the other way, true given observed."""
        number, observed = divmod(answer, self.n_values)
        first, second = (observed, true) if matrix == "T" else (true, observed)
        owner = f"_{self.raters[number]}" if self.raters else ""
        return f"{matrix}{owner}[{self.value_names[first]}|{self.value_names[second]}]"

    def cell_names(self, matrix: str = "T") -> list[str]:
        """The names of all the cells, by rows."""
        answers, classes = range(self.n_labels * self.n_values), range(self.n_classes)
        return [self.cell_name(answer, true, matrix) for answer in answers for true in classes]

    def cell_variables(self, cells: Array) -> Array:
        """The positions of (answer, true) pairs among the variables of restrictions."""
        return self.n_params + cells @ [self.n_classes, 1]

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
        cells = [self.cell_name(*cell) for cell in self.noise.cells.tolist()]
        if self.noise_design is not None:
            cells = [f"{cell}:{name}" for cell in cells for name in self.noise_design.names]
        return names + cells

    @property
    def n_variables(self) -> int:
        """How many quantities a restriction can name."""
        return self.n_params + self.n_cells + self.n_classes

    @cached_property
    def variable_names(self) -> dict[str, int]:
        """The position of each name. A rate stands for its cell of T, not for its parameter."""
        names = self.param_names + self.cell_names() + self.proportion_names
        return {name: position for position, name in enumerate(names)}

    def parts(self, matrix: Any) -> tuple[Any, Any, Any]:
        """The columns of restrictions that bear on the parameters, on T and on w."""
        last = self.n_params + self.n_cells
        return matrix[:, : self.n_params], matrix[:, self.n_params : last], matrix[:, last:]

    def named(self, restrictions: Restrictions) -> list[Array]:
        """Which restrictions name a parameter, which a cell of T, and which a share."""
        parts = self.parts(restrictions.forms.matrix)
        return [np.ravel(abs(part).sum(axis=1)) > 0 for part in parts]

    def full_coef(self, params: Array) -> Array:
        """Classes × columns of coefficients, with zeros for the reference class.

        An offset is the design's last column, and its coefficient is 1.
        """
        coef = params[: self.n_coef].reshape(self.n_classes - 1, -1)
        if self.design.has_offset:
            coef = np.column_stack([coef, np.ones(len(coef))])
        return np.insert(coef, self.reference, 0.0, axis=0)

    def answer_index(self) -> pd.Index:
        """The rows of T: the observed values, under each label's name if there are several."""
        observed = pd.Index(self.values, name="observed", tupleize_cols=False)
        if not self.raters:
            return observed
        return pd.MultiIndex.from_product([pd.Index(self.raters, name="label"), observed])


@dataclass(frozen=True, kw_only=True)
class SampleSpec:
    """What any model reports of its sample: the labels' frequencies, and the rows left out."""

    response: str  # the label's name
    observed: Array  # the weight under each observed label, or majority vote
    validated: Array  # the number of validated rows, observed × true
    freq_weighted: bool
    survey_weighted: bool
    n_dropped: int
    n_unlabelled: int = 0  # of the rows dropped, those that lacked only a label

    @property
    def n_validated(self) -> int:
        """The number of validated rows."""
        return int(self.validated.sum())

    @property
    def nobs(self) -> int:
        """The number of observations, counting frequency weights."""
        return round(float(self.observed.sum()))


@dataclass(frozen=True, kw_only=True)
class Spec(SampleSpec):
    """Everything about a model that holds no row of the data."""

    layout: Layout
    constraints: Restrictions
    formula: str | None
    noise_formula: str | None
    outside_counts: Array | None = None  # another study's table, answers × true
    rated: Array | None = None  # several labels: `observed` for each answer
    rated_validated: Array | None = None  # and `validated`

    def without_rows(self) -> Spec:
        """The same without the hashes by which a learner knows its training rows."""
        basis = self.layout.learner and self.layout.learner.without_rows()
        return replace(self, layout=replace(self.layout, learner=basis)) if basis else self

    @property
    def answer_totals(self) -> Array:
        """The weight of the rows that have each value of each label."""
        return self.observed if self.rated is None else self.rated

    @property
    def known_classes(self) -> Array:
        """The rows whose true class is known, here or in another study; answers × true."""
        own = self.validated if self.rated_validated is None else self.rated_validated
        return own if self.outside_counts is None else own + self.outside_counts

    @property
    def constant(self) -> Array:
        """The combination of the design's columns that equals 1."""
        return np.asarray(self.layout.design.constant)


@dataclass(frozen=True)
class Rows:
    """The rows of a fit."""

    index: pd.Index
    labels: Array  # with several, their majority vote
    design: Array  # an offset is its last column
    noise_design: Array | None
    counts: Array | None  # frequency weights
    weights: Array | None  # counts times sampling weights that average 1
    known: Array | None  # validated classes, −1 elsewhere
    columns: dict[Any, pd.Series]  # the covariates as the formula read them
    ratings: Array | None = None  # several labels: rows × labels, −1 where one is missing
    features: Array | None = None  # with a learner: the covariates, encoded as numbers
    raw: Any = None  # with a learner: the covariates as they are in the data

    @property
    def all_labels(self) -> Array:
        """Rows × labels, however many there are."""
        return self.labels[:, None] if self.ratings is None else self.ratings
