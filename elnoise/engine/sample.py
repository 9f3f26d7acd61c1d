"""The rows that a source of pseudo-outcomes starts from: as they were read, and as arrays."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np

from .._utils.linalg import Array, blocks
from ..data.frames import Source
from ..formula.design_info import DesignInfo
from ..inference.covariance.survey_design import Sampling
from ..likelihood.whitening import Basis
from ..specification.inputs import SampleInputs
from ..specification.spec import LabelLayout, Rows, SampleSpec, Spec


@dataclass(frozen=True, kw_only=True)
class LabelSpec(SampleSpec, LabelLayout):
    """A label's values and frequencies, and the covariates that predict its class. It is saved."""

    classes: tuple[Any, ...]
    non_classes: tuple[Any, ...]
    design: DesignInfo
    reference: int = 0  # the class whose log odds get no offset
    raters: tuple[str, ...] = ()  # the names of a row's labels, if it has several

    @classmethod
    def of(cls, spec: Spec) -> Self:
        """That part of a noisy logit's specification."""
        shared = {field.name: getattr(spec, field.name) for field in fields(SampleSpec)}
        own = {f.name: getattr(spec.layout, f.name) for f in fields(cls) if f.name not in shared}
        return cls(**shared, **own)


@dataclass(frozen=True)
class Labelled(SampleInputs):
    """The rows with their labels, weights, and any validated classes."""

    spec: LabelSpec
    rows: Rows | None
    source: Source | None = None  # for columns that are named later; it is never saved
    basis: Basis | None = None  # of the rows' design, if it is known already


@dataclass(frozen=True)
class Sample:
    """Each row's label and weight, and the sampling design."""

    n_classes: int
    labels: Array  # with several, their majority vote
    counts: Array  # frequency weights
    weights: Array  # counts times sampling weights
    sampling: Sampling

    @property
    def n_rows(self) -> int:
        """The number of rows, not counting their repeats."""
        return len(self.labels)

    def meat(self, values: Callable[[slice], Array], size: int, n_params: int) -> Array:
        """The design's covariance of Σ weight × values, for `size` centred values in each row.

        It has the small-sample factor of a model with `n_params` parameters.
        """
        parts = (
            (np.arange(rows.start, rows.stop), values(rows) * self.weights[rows])
            for rows in blocks(self.n_rows, size)
        )
        return self.sampling.meat(parts) * self.sampling.correction(self.counts.sum(), n_params)

    def rescaled(self, factor: Array) -> Self:
        """The rows with their counts times `factor`, less those that it zeroes, and no design."""
        rows = np.flatnonzero(factor)
        counts, weights = (self.counts * factor)[rows], (self.weights * factor)[rows]
        labels = self.labels[rows]
        return replace(self, labels=labels, counts=counts, weights=weights, sampling=Sampling())

    def part(self, rows: Array) -> Self:
        """Some of the rows, in order, with their part of the design."""
        factor = np.bincount(rows, minlength=self.n_rows)
        return replace(self.rescaled(factor), sampling=self.sampling.of_rows(rows))
