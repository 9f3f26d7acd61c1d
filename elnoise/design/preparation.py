"""From a model's `Spec` and `Rows` to the solver's `Problem`, refusing what cannot be fitted."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._errors import ConstraintError, IdentificationError, listing
from ..core.arrays import Array
from ..core.basis import Basis, find_basis, parameter_map
from ..core.noise import ConstantNoise
from ..core.problem import Problem, natural_region
from ..core.region import Linear, Region, unmoved
from ..core.sample import build_sample
from .spec import Layout, Rows, Spec, Statements
from .statements import on_parameters


@dataclass(frozen=True)
class Scale:
    """The linear map between the solver's parameters and the user's."""

    to_user: Array

    @cached_property
    def to_solver(self) -> Array:
        """The inverse map."""
        size = np.abs(self.to_user).max(axis=1)
        return np.linalg.inv(self.to_user / size[:, None]) / size


def solver_forms(found: Statements, layout: Layout, to_user: Array) -> tuple[Linear, Linear]:
    """The equalities and inequalities that statements put on the solver's parameters."""
    forms = on_parameters(found, layout)
    forms = Linear(forms.matrix @ to_user, forms.rhs).normalised()
    return forms[found.is_equality], forms[~found.is_equality]


def constrained_region(layout: Layout, constraints: Statements, to_user: Array) -> Region:
    """The parameters that the model allows. A noise formula has its zeros built in."""
    region = natural_region(layout.n_coef, layout.noise)
    if not len(constraints) or not isinstance(layout.noise, ConstantNoise):
        return region
    try:
        return region.restricted(*solver_forms(constraints, layout, to_user))
    except ConstraintError as error:
        raise ConstraintError(f"{error} They are: {constraints}.") from None


def zero_cells(problem: Problem) -> Array:
    """The cells of T that the constraints hold at 0."""
    noise, region, cut = problem.noise, problem.region, problem.n_coef
    if not isinstance(noise, ConstantNoise):
        zero = ~np.eye(noise.n_classes, dtype=bool)
        zero[tuple(noise.cells.T)] = False
        return zero
    fixed = unmoved(noise.lift.reshape(-1, noise.size), region.directions[cut:])
    rates = noise.rates(region.interior[cut:])[:, :, 0]
    return fixed.reshape(rates.shape) & (rates < 1e-12)


def impossible_rows(problem: Problem, layout: Layout) -> str | None:
    """Why some rows have no probability under the constraints, if any have none."""
    zero, validated = zero_cells(problem), problem.sample.validated
    for label in np.flatnonzero(zero.all(axis=1)):
        return f"no true class could be labelled {listing([layout.classes[label]])}, yet rows are"
    for observed, true in np.argwhere(zero & (validated > 0)):
        return (
            f"{layout.cell_name(observed, true)} is 0, yet {validated[observed, true]:,.0f} "
            f"validated rows are labelled {listing([layout.classes[observed]])} and are truly "
            f"{listing([layout.classes[true]])}"
        )
    return None


def prepare(spec: Spec, rows: Rows, basis: Basis | None = None) -> tuple[Problem, Scale]:
    """The unpenalised problem, and the map from its parameters to the user's."""
    layout = spec.layout
    main = basis or find_basis(rows.design, rows.weights, layout.design.names)
    z = None
    noise_map: Array = np.eye(layout.noise.size)
    if layout.noise_design is not None and (covariates := rows.noise_design) is not None:
        second = find_basis(covariates, rows.weights, layout.noise_design.names)
        noise_map = np.kron(np.eye(len(layout.noise.cells)), second.to_user)

        def z(index: Array) -> Array:
            return second.apply(covariates[index])

    def x(index: Array) -> Array:
        return main.apply(rows.design.T.take(index, axis=1).T)

    to_user = parameter_map(main, layout.n_classes, layout.reference, noise_map)
    region = constrained_region(layout, spec.constraints, to_user)
    sample = build_sample(layout.n_classes, rows.labels, x, z, rows.weights, rows.known)
    problem = Problem(sample, layout.noise, region, main.ridge)
    if reason := impossible_rows(problem, layout):
        raise ConstraintError(
            f"The constraints make part of the data impossible: {reason}. Relax the constraints, "
            "or correct those rows."
        )
    return problem, Scale(to_user)


def count_patterns(rows: Rows, enough: int) -> int:
    """The number of distinct rows of covariates, counted until it reaches `enough`."""
    designs = [d for d in (rows.design, rows.noise_design) if d is not None]
    seen: set[bytes] = set()
    start, size = 0, 2 * enough
    while start < len(rows.labels) and len(seen) < enough:
        chunk = np.ascontiguousarray(np.hstack([d[start : start + size] for d in designs]))
        seen.update(np.unique(chunk.view(f"V{chunk.strides[0]}")).tolist())
        start, size = start + size, min(4 * size, 65536)
    return len(seen)


def shortage(problem: Problem, rows: Rows) -> str | None:
    """Why the design has too few patterns for the free parameters, if it has."""
    n_free, per_pattern = problem.region.directions.shape[1], problem.sample.n_classes - 1
    patterns = count_patterns(rows, -(-n_free // per_pattern))
    if problem.sample.validated.any() or patterns * per_pattern >= n_free:
        return None
    return (
        f"it has {n_free} free parameters, but the covariates take {patterns} distinct "
        f"value{'s' * (patterns > 1)}, which can determine only {patterns * per_pattern}"
    )


def check_identified(problem: Problem, rows: Rows) -> None:
    """Refuse a model with more parameters than the label frequencies can determine."""
    if reason := shortage(problem, rows):
        raise IdentificationError(
            f"The data cannot identify this model: {reason}. Add a continuous covariate that "
            "predicts the true class, give known rates in constraints=, or give validated= rows."
        )
