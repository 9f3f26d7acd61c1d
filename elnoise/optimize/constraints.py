"""Linear constraints on the parameters: a polyhedron in general, or bounds in a large model."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from .._utils.limits import MAX_DENSE_PARAMETERS, check_limit
from .._utils.linalg import Array
from ..likelihood.misclassification import ConstantNoise, Noise, uniform_matrix
from .large.box import Box
from .polyhedron import TIGHT, Linear, Region, build_region, unmoved

# Past this many parameters a region's square matrices cost more than a pass over the rows.
_MANY_PARAMETERS = 300
_INTERIOR_NOISE = 0.2  # the share of labels redrawn at the point that starts are pulled towards
_IS_ZERO = 1e-12  # a fixed rate under this is 0 but for rounding


def check_dense(size: int) -> None:
    """Refuse work that needs square matrices of all the parameters, where they are too many."""
    check_limit(
        "parameters in one square matrix",
        size,
        MAX_DENSE_PARAMETERS,
        "The estimates, predictions, classifiers and label_issues do not need it, nor do tests "
        "and intervals for a few quantities, such as t_test and summary_frame('proportions'). For "
        "the rest, fit a smaller model.",
    )


@dataclass(frozen=True)
class Constraints:
    """Linear forms on the solver's parameters and then the cells of T, beside T's own limits."""

    n_coef: int
    noise: Noise
    equal: Linear
    above: Linear
    parent: Constraints | None = None  # the same without the latest forms

    @classmethod
    def natural(cls, n_coef: int, noise: Noise) -> Constraints:
        """Only that T is made of probabilities."""
        none = Linear.empty(n_coef + noise.size + noise.n_labels * noise.n_values * noise.n_classes)
        return cls(n_coef, noise, none, none)

    @property
    def size(self) -> int:
        """The number of parameters."""
        return self.n_coef + self.noise.size

    def plus(self, equal: Linear | None = None, above: Linear | None = None) -> Constraints:
        """These and further forms, which may leave the cells out. A contradiction is refused."""
        width = self.equal.matrix.shape[1]
        equal = self.equal if equal is None else self.equal + equal.padded(width)
        above = self.above if above is None else self.above + above.padded(width)
        if len(equal) + len(above) == len(self.equal) + len(self.above):
            return self
        joined = Constraints(self.n_coef, self.noise, equal, above, self)
        joined.interior  # noqa: B018 - there is none if they contradict each other
        return joined

    def on_parameters(self, forms: Linear) -> Linear:
        """Dense forms with the cells written as parameters."""
        matrix = forms.matrix.toarray() if sparse.issparse(forms.matrix) else forms.matrix
        params, cells = matrix[:, : self.size].copy(), matrix[:, self.size :]
        if not isinstance(self.noise, ConstantNoise):
            return Linear(params, forms.rhs)
        params[:, self.n_coef :] += self.noise.to_parameters(cells)
        return Linear(params, forms.rhs - cells @ self.noise.identity)

    @cached_property
    def cell_forms(self) -> Linear:
        """The restrictions that constant rates are at least 0; their slack is T, flattened."""
        check_dense(self.size)
        n_cells = self.noise.n_coordinates
        cells = np.eye(n_cells, self.size + n_cells, self.size)
        return self.on_parameters(Linear(cells, np.zeros(n_cells)))

    @cached_property
    def region(self) -> Region:
        """The constraints as a polyhedron, for Newton's method and for covariances."""
        check_dense(self.size)
        noise, parent = self.noise, self.parent
        if parent is not None:
            equal, above = self.equal[len(parent.equal) :], self.above[len(parent.above) :]
            return parent.region.restricted(self.on_parameters(equal), self.on_parameters(above))
        if noise.varies:
            return Region.everywhere(self.size)
        matrix = uniform_matrix(noise.n_classes, _INTERIOR_NOISE, noise.n_labels, noise.n_extra)
        rates = noise.from_matrix(matrix)
        start = np.append(np.zeros(self.n_coef), rates)
        return build_region(Linear.empty(self.size), self.cell_forms, start)

    @cached_property
    def box(self) -> Box | None:
        """The constraints as bounds and ties on the cells of T, if that is all they are."""
        parts, noise = (self.equal, self.above), self.noise
        if self.noise.varies or any(abs(part.matrix[:, : self.size]).sum() for part in parts):
            return None
        on_cells = (Linear(part.matrix[:, self.size :], part.rhs) for part in parts)
        return Box.of((noise.n_labels * noise.n_values, noise.n_classes), noise.n_values, *on_cells)

    @property
    def large_box(self) -> Box | None:
        """Bound constraints in place of the polyhedron, for a large model."""
        return self.box if self.size > _MANY_PARAMETERS else None

    def cells(self, theta: Array) -> Array:
        """Constant rates as answers × true, negative where `theta` is out of bounds."""
        assert isinstance(self.noise, ConstantNoise)
        cells = self.noise.identity + self.noise.to_coordinates(theta[self.n_coef :])
        return cells.reshape(-1, self.noise.n_classes)

    @cached_property
    def interior(self) -> Array:
        """A point at which every inequality is strict."""
        if self.large_box is None:
            return self.region.interior
        return np.append(np.zeros(self.n_coef), self.noise.from_matrix(self.large_box.interior))

    def contains(self, theta: Array) -> bool:
        """Whether `theta` meets the constraints."""
        box = self.large_box
        return self.region.contains(theta) if box is None else box.contains(self.cells(theta))

    def inside(self, theta: Array, margin: float = 0.0) -> Array:
        """An allowed point near `theta`, moved a share `margin` of the way to the interior."""
        box = self.large_box
        if box is None:
            return self.region.inside(theta, margin)
        cells = box.nearest(self.cells(theta))
        cells = np.where(cells < box.lower + TIGHT, box.lower, cells)
        rates = self.noise.from_matrix(cells + margin * (box.interior - cells))
        return np.append(theta[: self.n_coef], rates)

    @property
    def n_free(self) -> int:
        """The number of parameters that the equalities leave free."""
        box = self.large_box
        return self.region.directions.shape[1] if box is None else self.n_coef + box.n_free

    @cached_property
    def fixed_cells(self) -> Array:
        """The cells of T that have one possible value, answers × true."""
        noise = self.noise
        if noise.varies:  # its zeros are built in
            fixed = np.ones((noise.n_values, noise.n_classes), dtype=bool)
            fixed[tuple(noise.cells.T)] = False
            np.fill_diagonal(fixed, fixed.all(axis=0))
            return fixed
        if self.large_box is not None:
            return self.large_box.fixed
        return unmoved(self.cell_forms.matrix, self.region.directions).reshape(-1, noise.n_classes)

    @cached_property
    def zero_cells(self) -> Array:
        """The cells of T that are held at 0, answers × true."""
        if self.noise.varies:
            return self.fixed_cells & (np.eye(self.noise.n_values, self.noise.n_classes) == 0)
        return self.fixed_cells & (self.cells(self.interior) < _IS_ZERO)
