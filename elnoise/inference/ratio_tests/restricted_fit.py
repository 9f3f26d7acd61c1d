"""The restricted fit: the maximum of the likelihood under a null hypothesis.

Linear restrictions Rθ = q or Rθ ≥ q on the coefficients and on T join the model's own constraints.
Those on the class proportions, or on the mean rates of a noise formula, are moment conditions. They
need the empirical likelihood proper, which reweights the rows.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._utils.errors import ConstraintError
from ..._utils.linalg import Array, generator
from ...optimize.constraints import Constraints
from ...optimize.multistart import best_first, is_switched, search
from ...optimize.newton import TOLERANCE, Solution
from ...optimize.polyhedron import FEASIBLE, Linear, build_region
from ...optimize.problem import Problem
from ...optimize.sparse_cells import SparseCells, with_cells
from ...specification.preparation import solver_forms
from ...specification.spec import Layout, Restrictions
from ..covariance.sandwich import Fit
from .empirical_likelihood import TiltedProblem

_MIN_DROP_TO_RESTART = 1.0  # a smaller drop in llf cannot reject, so it needs no further starts
_TRACE_MARGIN = 1e-6  # the margin in T's trace that rules out label switching
_MIN_CELL_SHARE = 1e-8  # the least share of a class or a cell that reweighting the rows can reach


@dataclass(frozen=True)
class Null:
    """A null hypothesis: linear restrictions on the solver's parameters, and moment conditions."""

    equalities: Linear  # the hypothesis's own, without the model's
    inequalities: Linear
    constraints: Constraints  # these with the model's
    terms: Array  # moments × observed × true
    one_sided: Array  # the moments that need only average at least zero

    @cached_property
    def equal(self) -> Linear:
        """The equalities, on the parameters alone."""
        return self.constraints.on_parameters(self.equalities).normalised()

    @cached_property
    def above(self) -> Linear:
        """The inequalities, on the parameters alone."""
        return self.constraints.on_parameters(self.inequalities).normalised()

    def within(self, problem: Problem) -> Problem:
        """`problem` under the linear restrictions."""
        return replace(problem, constraints=self.constraints)

    def maximise(
        self, problem: Problem, start: Array, tol: float = TOLERANCE
    ) -> tuple[Solution, Array | None]:
        """The restricted maximum nearest to `start`, and the moment conditions that bind there."""
        problem, binding = self.within(problem), ~self.one_sided
        for _ in range(2 * len(binding) + 1):
            if binding.any():
                tilted = TiltedProblem(problem, self.terms[binding])
                solution = tilted.maximise(start)
                tilt = tilted.tilt(solution.theta)
                factor, slack = tilt.factor, tilt.multipliers > 0
            else:
                solution = problem.maximise(start, tol=tol)
                factor, slack = None, np.zeros(0, dtype=bool)
            if not self.one_sided.any():
                break
            # An active-set step: add the most violated moment, or drop one whose Lagrange
            # multiplier has the wrong sign.
            means = problem.moments(solution.theta, self.terms).total(problem.sample, factor)[0]
            violated = np.where(binding, 0.0, means)
            needless = np.flatnonzero(binding)[slack & self.one_sided[binding]]
            if violated.min() < -FEASIBLE * problem.sample.total:
                binding[violated.argmin()] = True
            elif len(needless):
                binding[needless[0]] = False
            else:
                break
        return solution, self.terms[binding] if binding.any() else None

    def search(self, problem: Problem, full: Solution) -> tuple[Solution, Array | None]:
        """The restricted maximum, from several starts: a local one would inflate the statistic."""
        solution, terms = self.maximise(problem, full.theta)
        if len(self.terms):
            return solution, terms
        within = self.within(problem)
        is_suspect = full.at.value - solution.at.value > _MIN_DROP_TO_RESTART
        # A large model has many local maxima of like height; compare the one nearest the fit.
        if not solution.converged or (is_suspect and within.has_cheap_starts):
            solution = best_first(within, [solution, search(within, generator(None))[0]])[0]
        if is_switched(within, solution) and not is_switched(problem, full):
            solution = _without_label_switching(within, full.theta) or solution
        return solution, terms


def _without_label_switching(problem: Problem, start: Array) -> Solution | None:
    """The maximum with no label switching: swapping two classes would not raise T's trace.

    Otherwise a hypothesis such as a slope of the wrong sign could be met by renaming the classes.
    """
    noise, n_classes = problem.noise, problem.noise.n_classes
    if noise.varies or problem.constraints.large_box is not None:
        return None
    j, k = np.triu_indices(n_classes, 1)
    gain, pair = np.zeros((len(j), noise.n_labels, noise.n_values, n_classes)), np.arange(len(j))
    gain[pair, :, j, j] = gain[pair, :, k, k] = 1.0
    gain[pair, :, j, k] = gain[pair, :, k, j] = -1.0
    forms = np.pad(gain.reshape(len(j), -1), [(0, 0), (problem.size, 0)])
    try:
        ordered = problem.restricted(above=Linear(forms, np.full(len(j), _TRACE_MARGIN)))
    except ConstraintError:
        return None
    return search(ordered, generator(None), given=[start])[0]


def _moment_terms(restrictions: Restrictions, layout: Layout) -> Array:
    """Restrictions on w, or on one true class's mean rates, as moment conditions."""
    n_classes = layout.n_classes
    terms = np.zeros((len(restrictions), layout.n_values if layout.noise.varies else 1, n_classes))
    for i, rhs in enumerate(restrictions.forms.rhs):
        row = restrictions.forms[[i]].dense_if_small().matrix
        params, cells, shares = layout.parts(row)
        table = cells.reshape(-1, n_classes)
        classes = np.flatnonzero(table.any(axis=0))
        if params.any() or len(classes) + shares.any() > 1:
            raise ConstraintError(
                f"el_test cannot take {restrictions.text[i]!r}: a restriction on w must name "
                "only w, and one on the mean rates of a noise formula only one true class. Use "
                "wald_test."
            )
        if len(classes):
            terms[i, :, classes[0]] = table[:, classes[0]] - rhs
        else:
            terms[i] = shares - rhs
    return terms


def _check_moments(terms: Array, restrictions: Restrictions, layout: Layout) -> Array:
    """A mask of the moments that are not redundant. Refuse any that empty a class or a cell."""
    used: Array = np.ones(terms.shape[1:], dtype=bool)
    if layout.noise.varies:
        used = ~layout.is_error
        used[tuple(layout.noise.cells.T)] = True
    rows, equal, count = terms[:, used], restrictions.is_equality, int(used.sum())
    total, forms = Linear(np.ones((1, count)), np.ones(1)), Linear(rows, np.zeros(len(rows)))
    floor = Linear(np.eye(count), np.full(count, _MIN_CELL_SHARE))
    try:
        build_region(total + forms[equal], floor + forms[~equal], np.full(count, 1 / count))
    except ConstraintError:
        raise ConstraintError(
            f"{str(restrictions)!r} cannot hold unless a class proportion or a mean rate is 0 or "
            "beyond, where this test is undefined. To test for a rate of 0, fit without "
            "noise_formula=."
        ) from None
    ranks = [np.linalg.matrix_rank((rows * equal[:, None])[: i + 1]) for i in range(len(rows))]
    return ~equal | (np.diff(ranks, prepend=0) > 0)


def needs_moments(restrictions: Restrictions, layout: Layout) -> Array:
    """A mask of the moment conditions, which restrict averages over the rows, not parameters."""
    _, on_cells, on_shares = layout.named(restrictions)
    return on_shares | (on_cells & layout.noise.varies)


def with_zero_rates_freed(fit: Fit, restrictions: Restrictions) -> Fit:
    """Free those rates of a noise formula that the fit fixed at 0 and `restrictions` name."""
    if fit.cells is None:
        return fit
    layout, problem, (observed, true) = fit.layout, fit.problem, fit.layout.noise.cells.T
    named = layout.parts(restrictions.forms.matrix)[1].any(axis=0).reshape(-1, layout.n_classes)
    freed = fit.cells.vanished & (named[observed, true] | named[true, true])
    if not freed.any():
        return fit
    cells = SparseCells(fit.cells.shrunk | freed, fit.cells.vanished & ~freed)
    own = problem.n_coef + np.flatnonzero(np.repeat(freed, layout.noise.size // len(freed)))
    equal, above = problem.constraints.equal, problem.constraints.above
    natural = Constraints.natural(problem.n_coef, problem.noise)
    others = natural.plus(equal[~equal.matrix[:, own].any(axis=1)], above)
    problem = with_cells(replace(problem, constraints=others), cells)
    return replace(fit, problem=problem, cells=cells)


def build_null(fit: Fit, restrictions: Restrictions) -> Null:
    """Combine a hypothesis with the model's own constraints, on the solver's scale."""
    layout = fit.layout
    on_rows = needs_moments(restrictions, layout)
    terms = _moment_terms(restrictions[on_rows], layout)
    one_sided = ~restrictions.is_equality[on_rows]
    if len(terms):
        needed = _check_moments(terms, restrictions[on_rows], layout)
        terms, one_sided = terms[needed], one_sided[needed]
    forms = solver_forms(restrictions[~on_rows], layout, fit.scale)
    try:
        return Null(*forms, fit.problem.constraints.plus(*forms), terms, one_sided)
    except ConstraintError:
        raise ConstraintError(
            f"The hypothesis {str(restrictions)!r:.500} cannot hold: it contradicts itself or the "
            "model's constraints, or asks for rates that are not probabilities."
        ) from None
