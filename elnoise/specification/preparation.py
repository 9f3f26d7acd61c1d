"""From a model's `Spec` and `Rows` to the solver's `Problem`, refusing what cannot be fitted."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from .._utils.errors import ConstraintError, IdentificationError, listing
from .._utils.linalg import Array
from ..learners import scores
from ..likelihood.row_blocks import as_answers, build_sample
from ..likelihood.whitening import Basis, find_basis
from ..optimize.constraints import Constraints
from ..optimize.polyhedron import Linear
from ..optimize.problem import Problem
from .scale import Scale
from .spec import Layout, Restrictions, Rows, Spec

_MAX_BLOCK_ROWS = 65536  # while counting patterns, which usually ends in the first few rows
_MAX_LABELS_COUNTED = 40  # more labels than this have more patterns than any model has parameters


def solver_forms(restrictions: Restrictions, layout: Layout, scale: Scale) -> tuple[Linear, Linear]:
    """The equalities and inequalities on the solver's parameters and T; w is left out."""
    params, cells, _ = layout.parts(restrictions.forms.matrix)
    if not sparse.issparse(params):
        matrix = np.hstack([scale.contrasts(params), cells])
    else:
        named = sparse.csr_array(scale.contrasts(params.toarray())) if params.nnz else params
        matrix = sparse.hstack([named, cells], "csr")
    forms = Linear(matrix, restrictions.forms.rhs)
    return forms[restrictions.is_equality], forms[~restrictions.is_equality]


def model_constraints(layout: Layout, restrictions: Restrictions, scale: Scale) -> Constraints:
    """The parameters that the model allows. A noise formula has its zeros built in."""
    natural = Constraints.natural(layout.n_coef, layout.noise)
    if not len(restrictions) or layout.noise.varies:
        return natural
    try:
        return natural.plus(*solver_forms(restrictions, layout, scale))
    except ConstraintError as error:
        raise ConstraintError(f"{error} They are: {restrictions!s:.500}.") from None


def impossible_rows(problem: Problem, layout: Layout) -> str | None:
    """Why some rows have no probability under the constraints, if any have none."""
    if not problem.noise.varies and problem.constraints.parent is None:
        return None
    zero, n_values, sample = problem.constraints.zero_cells, layout.n_values, problem.sample
    if not zero.any():
        return None
    used, n_impossible = np.zeros((sample.n_answers, 1)), 0
    for block in sample.blocks:
        block.tally(np.ones((1, len(block.index))), used)
        if block.ratings is not None:
            answers, given = block.incidence
            n_impossible += int((zero[answers].T.astype(float) @ given).all(axis=0).sum())
    for answer in np.flatnonzero(zero.all(axis=1) & (used[:, 0] > 0)):
        label = listing([layout.values[answer % n_values]])
        return f"no true class could be labelled {label}, yet rows are"
    for answer, true in np.argwhere(zero & (problem.known_classes > 0)):
        where = "validated rows" if sample.validated[answer, true] else "rows of validation_counts"
        hint = "" if sample.validated[answer, true] else " (is that table transposed?)"
        return (
            f"{layout.cell_name(answer, true)} is 0, yet "
            f"{problem.known_classes[answer, true]:,.0f} "
            f"{where} are labelled {listing([layout.values[answer % n_values]])} and are truly "
            f"{listing([layout.classes[true]])}{hint}"
        )
    if n_impossible:
        return f"no true class could give the labels that {n_impossible:,} of the rows have"
    return None


def prepare(spec: Spec, rows: Rows, basis: Basis | None = None) -> tuple[Problem, Scale]:
    """The unpenalised problem, and the map from its parameters to the user's."""
    layout, n_classes = spec.layout, spec.layout.n_classes
    design = rows.design[:, : len(layout.design.names)]
    main = basis or find_basis(design, rows.weights, layout.design.names)
    second = None
    if layout.noise_design is not None and rows.noise_design is not None:
        second = find_basis(rows.noise_design, rows.weights, layout.noise_design.names)

    def x(index: Array) -> Array:
        return main.apply(design.T.take(index, axis=1).T)

    def z(index: Array) -> Array:
        assert second is not None and rows.noise_design is not None
        return second.apply(rows.noise_design[index])

    def offset(index: Array) -> Array:
        return np.outer(np.arange(n_classes) != layout.reference, rows.design[index, -1])

    def ratings(index: Array) -> Array:
        assert rows.ratings is not None
        return as_answers(rows.ratings[index], layout.n_values)

    sample = build_sample(
        n_classes,
        rows.labels,
        x,
        None if second is None else z,
        rows.weights,
        rows.known,
        offset if layout.design.has_offset else None,
        None if rows.ratings is None else ratings,
        len(layout.non_classes),
    )
    noise_columns = np.eye(1) if second is None else second.to_user
    scale = Scale.of(n_classes, layout.reference, main.to_user, noise_columns)
    constraints = model_constraints(layout, spec.constraints, scale)
    problem = Problem(sample, constraints, main.ridge, outside_counts=spec.outside_counts)
    if layout.learner is not None and (used := layout.learner.used) is not None:
        ridge = main.to_user.T @ scores.ridge(used, n_classes, sample.total) @ main.to_user
        learned = scores.class_scores(used, n_classes) @ np.linalg.inv(main.to_user.T)
        problem = replace(problem, ridge=ridge, learned=learned)
    if reason := impossible_rows(problem, layout):
        raise ConstraintError(
            f"The constraints make part of the data impossible: {reason}. Relax the constraints, "
            "or correct those rows."
        )
    return problem, scale


def count_patterns(rows: Rows, enough: int) -> int:
    """The number of distinct rows of covariates, counted until it reaches `enough`."""
    designs = [d for d in (rows.design, rows.noise_design) if d is not None]
    if rows.ratings is not None and (rows.ratings >= 0).sum() == len(rows.labels):
        designs.append(rows.ratings >= 0)  # with one label a row, its group is a covariate
    seen: set[bytes] = set()
    start, size = 0, 2 * enough
    while start < len(rows.labels) and len(seen) < enough:
        chunk = np.ascontiguousarray(np.hstack([d[start : start + size] for d in designs]))
        seen.update(np.unique(chunk.view(f"V{chunk.strides[0]}")).tolist())
        start, size = start + size, min(4 * size, _MAX_BLOCK_ROWS)
    return len(seen)


def patterns_needed(problem: Problem) -> int:
    """How many distinct covariate patterns the free parameters need.

    A pattern identifies the K^R − 1 free frequencies of R labels with K values. Each true class in
    another study's table identifies K − 1 rates.
    """
    noise, n_free = problem.noise, problem.constraints.n_free
    if problem.outside_counts is not None:
        columns = problem.outside_counts.reshape(-1, noise.n_values, noise.n_classes).any(axis=1)
        is_free = ~problem.constraints.fixed_cells
        free = is_free.reshape(-1, noise.n_values, noise.n_classes).sum(axis=1)
        n_free = max(n_free - int((free[columns] - 1).clip(0).sum()), problem.n_coef)
    per_row = min(noise.n_labels, _MAX_LABELS_COUNTED) if problem.sample.has_several_labels else 1
    return -(-n_free // (noise.n_values**per_row - 1))


def shortage(problem: Problem, rows: Rows) -> str | None:
    """Why the design has too few patterns for the free parameters, if it has."""
    if problem.sample.validated.any():
        return None
    needed = patterns_needed(problem)
    if (patterns := count_patterns(rows, needed)) >= needed:
        return None
    values = "value" if patterns == 1 else "values"
    return (
        f"it has {problem.constraints.n_free} free parameters, which need {needed} different rows "
        f"of covariates, but the covariates take {patterns} distinct {values}"
    )


def check_identified(problem: Problem, rows: Rows) -> None:
    """Refuse a model with more parameters than the label frequencies can determine."""
    if reason := shortage(problem, rows):
        has_two = problem.noise.n_labels == 2 and problem.sample.has_several_labels
        more = "a third label, or a" if has_two else "a continuous"
        raise IdentificationError(
            f"The data cannot identify this model: {reason}. Add {more} covariate that predicts "
            "the true class, give known rates in constraints=, give another study's "
            "validation_counts=, or give validated= rows. For a bias analysis, fit with "
            "constraints='no_noise' and call sensitivity()."
        )
