"""A hypothesis as a restricted problem, and its maximum."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .._errors import ConstraintError
from ..core.arrays import Array, generator
from ..core.newton import TOLERANCE, Solution
from ..core.noise import ConstantNoise
from ..core.problem import Problem
from ..core.region import Linear, Region, build_region
from ..core.sparse_cells import SparseCells, with_cells
from ..core.starts import choose, is_switched, search
from ..core.tilting import TiltedProblem
from ..design.preparation import solver_forms
from ..design.spec import Layout, Statements
from .fit import Fitted


@dataclass(frozen=True)
class Null:
    """Linear forms on the solver's parameters, and moments of the rows that average to zero."""

    equal: Linear
    above: Linear
    region: Region
    terms: Array  # moments × observed × true
    one_sided: Array  # the moments that need only average at least zero

    def climb(
        self, problem: Problem, start: Array, tol: float = TOLERANCE
    ) -> tuple[Solution, Array | None]:
        """The restricted maximum nearest to `start`, and the terms that bind there."""
        problem = replace(problem, region=self.region)
        binding = ~self.one_sided
        for _ in range(2 * len(binding) + 1):
            if binding.any():
                tilted = TiltedProblem(problem, self.terms[binding])
                found = tilted.climb(start)
                tilt = tilted.tilt(found.theta)
                factor, slack = tilt.factor, tilt.multipliers > 0
            else:
                found = problem.climb(start, tol=tol)
                factor, slack = None, np.zeros(0, dtype=bool)
            if not self.one_sided.any():
                break
            # Bind the worst violated moment, or free one that pulls the wrong way.
            means = problem.moments(found.theta, self.terms).total(problem.sample, factor)[0]
            violated = np.where(binding, 0.0, means)
            needless = np.flatnonzero(binding)[slack & self.one_sided[binding]]
            if violated.min() < -1e-9 * problem.sample.total:
                binding[violated.argmin()] = True
            elif len(needless):
                binding[needless[0]] = False
            else:
                break
        return found, self.terms[binding] if binding.any() else None

    def search(self, problem: Problem, full: Solution) -> tuple[Solution, Array | None]:
        """The restricted maximum. A poor one would inflate the statistic, so look twice."""
        found, terms = self.climb(problem, full.theta)
        suspect = not found.converged or full.at.value - found.at.value > 1.0
        if len(self.terms):
            return found, terms
        within = replace(problem, region=self.region)
        if suspect:
            found = choose(within, [found, search(within, generator(None)).best]).best
        if is_switched(within, found) and not is_switched(problem, full):
            found = _unswitched(within, full.theta) or found
        return found, terms


def _unswitched(problem: Problem, start: Array) -> Solution | None:
    """The maximum among those where swapping two classes' names would not raise T's trace.

    Otherwise a hypothesis such as a slope of the wrong sign could be met by renaming the classes.
    """
    noise = problem.noise
    if not isinstance(noise, ConstantNoise):
        return None
    j, k = np.triu_indices(noise.n_classes, 1)
    gain = noise.lift[j, j] + noise.lift[k, k] - noise.lift[j, k] - noise.lift[k, j]
    ordered = Linear(np.pad(gain, [(0, 0), (problem.n_coef, 0)]), np.full(len(j), -2 + 1e-6))
    try:
        region = problem.region.restricted(Linear.empty(len(start)), ordered)
    except ConstraintError:
        return None
    return search(replace(problem, region=region), generator(None), given=[start]).best


def _moment_terms(found: Statements, layout: Layout) -> Array:
    """Statements on w, or on one true class's mean rates, as terms that average to zero."""
    size = layout.n_classes
    params, cells, shares = layout.parts(found.forms.matrix)
    terms = np.zeros((len(found), size, size))
    for i, (table, rhs) in enumerate(zip(cells.reshape(terms.shape), found.forms.rhs, strict=True)):
        classes = np.flatnonzero(table.any(axis=0))
        if params[i].any() or len(classes) + shares[i].any() > 1:
            raise ConstraintError(
                f"el_test cannot take {found.text[i]!r}: a statement on w must name only w, and "
                "one on the mean rates of a noise formula only one true class. Use wald_test."
            )
        if len(classes):
            terms[i, :, classes[0]] = table[:, classes[0]] - rhs
        else:
            terms[i] = shares[i] - rhs
    return terms


def _check_moments(terms: Array, found: Statements, layout: Layout) -> Array:
    """Which moments are needed, after checking that they can hold with no class or cell empty."""
    size = layout.n_classes
    used = np.eye(size, dtype=bool)
    used[tuple(layout.noise.cells.T)] = True
    rows, equal = terms[:, used], found.is_equality
    total = Linear(np.ones((1, used.sum())), np.ones(1))
    forms, cells = Linear(rows, np.zeros(len(rows))), np.eye(used.sum())
    try:
        floor = Linear(cells, np.full(len(cells), 1e-8))
        build_region(total + forms[equal], floor + forms[~equal], np.full(len(cells), 1 / size**2))
    except ConstraintError:
        raise ConstraintError(
            f"{str(found)!r} cannot hold unless a class proportion or a mean rate is 0 or beyond, "
            "where this test is undefined. To test for a rate of 0, fit without noise_formula=."
        ) from None
    ranks = [np.linalg.matrix_rank((rows * equal[:, None])[: i + 1]) for i in range(len(rows))]
    return ~equal | (np.diff(ranks, prepend=0) > 0)


def needs_moments(found: Statements, layout: Layout) -> Array:
    """Which statements are about averages over the rows, not about parameters."""
    _, cells, shares = layout.parts(found.forms.matrix)
    averages = shares if isinstance(layout.noise, ConstantNoise) else np.hstack([cells, shares])
    return np.count_nonzero(averages, axis=1) > 0


def released(fitted: Fitted, found: Statements) -> Fitted:
    """The fit with a noise formula's empty cells free to move, where `found` needs them to."""
    if fitted.cells is None:
        return fitted
    size, (observed, true) = fitted.layout.n_classes, fitted.layout.noise.cells.T
    named = fitted.layout.parts(found.forms.matrix)[1].any(axis=0).reshape(size, size)
    freed = fitted.cells.vanished & (named[observed, true] | named[true, true])
    if not freed.any():
        return fitted
    cells = SparseCells(fitted.cells.shrunk | freed, fitted.cells.vanished & ~freed)
    region, own = fitted.problem.region, np.repeat(freed, fitted.layout.noise.size // len(freed))
    others = ~region.equal.matrix[:, fitted.problem.n_coef :][:, own].any(axis=1)
    problem = replace(fitted.problem, region=replace(region, equal=region.equal[others]))
    return replace(fitted, problem=with_cells(problem, cells), cells=cells)


def build_null(fitted: Fitted, found: Statements) -> Null:
    """The hypothesis, within the model's own constraints."""
    layout = fitted.layout
    on_rows = needs_moments(found, layout)
    terms, one_sided = _moment_terms(found[on_rows], layout), ~found.is_equality[on_rows]
    if len(terms):
        needed = _check_moments(terms, found[on_rows], layout)
        terms, one_sided = terms[needed], one_sided[needed]
    equal, above = solver_forms(found[~on_rows], layout, fitted.scale.to_user)
    try:
        region = fitted.problem.region.restricted(equal, above)
    except ConstraintError:
        raise ConstraintError(
            f"The hypothesis {str(found)!r} cannot hold: it contradicts itself or the model's "
            "constraints, or asks for rates that are not probabilities."
        ) from None
    return Null(equal, above, region, terms, one_sided)
