"""Multistart maximisation: the starts, their screening on a subsample, and label switching."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.optimize import linear_sum_assignment

from .._utils.linalg import UNDERFLOW, Array
from ..likelihood.loglike import Order, split
from ..likelihood.misclassification import column_sums, uniform_matrix
from .newton import Solution
from .problem import Problem, plain_problem
from .vote_starts import vote_starts

N_STARTS = 3
Maximiser = Callable[[Problem, Array], Solution]

# (multiple of the plain logit's slopes, share of labels redrawn). Later starts are random.
_FIXED_STARTS = ((1.4, 0.12), (3.0, 0.4), (1.0, 0.01))
_START_MARGIN = 0.01  # keeps a start off the bounds, where some rows could be impossible
_PLAIN_RIDGE = 1e-4  # for each row; it only has to keep the plain logit finite
_PLAIN_STEPS = 4  # a start need only be rough
_TIE_BREAK = 1e-9  # a lead for the classes' present names, which decides ties
_SAME_OBJECTIVE = 1e-6  # objectives closer than this differ by the solver's tolerance
_RELABELLED_STEPS = 50  # renaming the classes keeps a maximum, so few steps are needed
# A finite maximum with its classes in order beats one that is not, unless it trails by more
# log-likelihood than this or the number of parameters.
_MIN_HANDICAP = 10.0
_PILOT_ROWS = 1500  # starts are screened by pilot fits to a subsample of at least this size
_PILOT_ROWS_PER_PARAMETER = 30  # with fewer, the subsample has maxima that the sample lacks
_PILOT_GAIN = 2.5  # a pilot saves time only if the sample is so many times larger
_PILOT_RIDGE = 0.01  # stops a subsample from separating by chance
_PILOT_TOLERANCE = 1e-3  # enough to tell maxima apart
_PILOT_STEPS = 40
_MIN_GAP = 0.01  # pilot maxima whose objectives are closer are the same
_MAX_GAP = 30.0  # a pilot maximum that trails the best by more will not overtake it


def plain_logit(problem: Problem) -> Array:
    """Rough coefficients of the logit that ignores the noise, kept finite by a light ridge."""
    sample = problem.sample
    plain = replace(plain_problem(problem), l2=problem.l2 + _PLAIN_RIDGE * sample.total)
    start, totals = np.zeros(plain.size), np.maximum(sample.class_totals, 0.5)
    start[: plain.n_coef : sample.n_columns] = np.log(totals[1:] / totals[0])
    return split(plain.few_steps(start, _PLAIN_STEPS), plain.noise)[0]


def _single_label_starts(
    problem: Problem, coef: Array, count: int, rng: np.random.Generator
) -> Iterator[Array]:
    """Starts for one label, whose noise has flattened the plain logit's slopes `coef`."""
    n_classes, n_extra = problem.sample.n_classes, problem.sample.n_extra
    n_labels = problem.noise.n_labels
    for number in range(count):
        if number < len(_FIXED_STARTS):
            multiple, level = _FIXED_STARTS[number]
            moved, matrix = multiple * coef, uniform_matrix(n_classes, level, 1, n_extra)
        else:
            moved = rng.uniform(1, 4) * coef + rng.normal(0, 0.5, coef.shape)
            levels = rng.uniform(0, 0.45, n_classes)
            spread = rng.dirichlet(np.ones(n_classes + n_extra), n_classes).T
            matrix = np.eye(*spread.shape) * (1 - levels) + levels * spread
        yield np.append(moved, problem.noise.from_matrix(np.tile(matrix, (n_labels, 1))))


def starting_points(problem: Problem, count: int, rng: np.random.Generator) -> Iterator[Array]:
    """Allowed starts, built on the plain logit."""
    starts = vote_starts if problem.sample.has_several_labels else _single_label_starts
    for start in starts(problem, plain_logit(problem), count, rng):
        yield problem.constraints.inside(start, _START_MARGIN)


def class_order(solution: Solution, n_values: int, like: Array | None = None) -> Array:
    """The order of the true classes that agrees most with the labels, or with the T `like`."""
    counts = solution.at.counts
    assert counts is not None
    n_classes = counts.shape[1]
    if like is None:
        agreement = counts.reshape(-1, n_values, n_classes).sum(axis=0)[:n_classes]
        likeness = agreement / np.maximum(agreement.sum(axis=0), UNDERFLOW)
    else:
        likeness = like.T @ (counts / np.maximum(column_sums(counts, n_values), UNDERFLOW))
    return linear_sum_assignment(likeness + _TIE_BREAK * np.eye(n_classes), maximize=True)[1]


def is_switched(problem: Problem, solution: Solution) -> bool:
    """Whether other names for the classes would suit T better. Known classes fix the names."""
    if solution.at.counts is None or problem.known_classes.any():
        return False
    if problem.empty_classes(solution.theta).any():
        return False
    return bool((np.diff(class_order(solution, problem.noise.n_values)) < 0).any())


def relabelled(problem: Problem, solution: Solution, like: Array | None = None) -> Solution:
    """`solution` with its classes in `class_order`, where the constraints and the data allow it."""
    noise = problem.noise
    if noise.varies or solution.at.counts is None:
        return solution
    order = class_order(solution, noise.n_values, like)
    if (np.diff(order) > 0).all():
        return solution
    coef, params = split(solution.theta, noise)
    coef = np.vstack([np.zeros(coef.shape[1]), coef])[order]
    theta = np.append(coef[1:] - coef[0], noise.from_matrix(noise.rates(params)[:, order, 0]))
    if not problem.constraints.contains(theta):
        return solution
    if problem.objective(theta, Order.VALUE).value < solution.at.value - _SAME_OBJECTIVE:
        return solution
    moved = problem.maximise(theta, maxiter=_RELABELLED_STEPS if solution.converged else 0)
    return replace(moved, history=solution.history)


def best_first(problem: Problem, solutions: Sequence[Solution]) -> list[Solution]:
    """The solutions, led by the best finite maximum with its classes in order.

    A divergent fit wins only if it is so far ahead that the finite maximum is plainly wrong.
    """
    handicap = max(_MIN_HANDICAP, float(problem.size))

    def merit(solution: Solution) -> float:
        flaws = (not solution.converged) + is_switched(problem, solution)
        return solution.at.value - handicap * flaws

    best = solutions[0]
    for solution in solutions[1:]:
        if merit(solution) > merit(best) + _SAME_OBJECTIVE / 10:
            best = solution
    return [best, *(solution for solution in solutions if solution is not best)]


def _pilot_maxima(problem: Problem, count: int, rng: np.random.Generator) -> list[Array]:
    """The distinct maxima of a subsample, or nothing where the sample is small."""
    size = max(_PILOT_ROWS, _PILOT_ROWS_PER_PARAMETER * problem.size)
    if problem.sample.size < _PILOT_GAIN * size:
        return []
    sample = problem.sample.subsample(size, rng)
    share = size / sample.total  # everything is rescaled to the rows kept
    small = replace(
        problem,
        sample=sample.rescaled(np.broadcast_to(share, sample.n_rows)),
        l2=problem.l2 * share + _PILOT_RIDGE,
        diag_penalty=None if problem.diag_penalty is None else problem.diag_penalty * share,
        outside_counts=None if problem.outside_counts is None else problem.outside_counts * share,
    )
    kept: list[Solution] = []
    maximise = small.maximise if small.uses_lbfgs else partial(small.maximise_by_newton, known=kept)
    for start in starting_points(small, count, rng):
        peak = relabelled(small, maximise(start, tol=_PILOT_TOLERANCE, maxiter=_PILOT_STEPS))
        if all(abs(peak.at.value - other.at.value) > _MIN_GAP for other in kept):
            kept.append(peak)
    floor = max(peak.at.value for peak in kept) - _MAX_GAP
    close = (peak.theta for peak in kept if peak.at.value >= floor)
    return [problem.constraints.inside(theta, 2 * _START_MARGIN) for theta in close]


def search(
    problem: Problem,
    rng: np.random.Generator,
    n_starts: int = N_STARTS,
    maximise: Maximiser = Problem.maximise,
    given: Sequence[Array] = (),
    pilot: bool = True,
) -> list[Solution]:
    """Where the `given` points and `n_starts` further starts lead, the best first."""

    def run(starts: Iterable[Array]) -> list[Solution]:
        return [relabelled(problem, maximise(problem, start)) for start in starts]

    solutions = run(given)
    if n_starts and problem.learned is not None:
        # From the plain logit's flat slopes, a separate class can stop at a lower maximum in which
        # it takes in some of the others' wrong labels. The scores themselves start it apart.
        scores = problem.learned.mean(axis=0)
        (start,) = _single_label_starts(problem, scores[1:] - scores[0], 1, rng)
        solutions += run([problem.constraints.inside(start, _START_MARGIN)])
    if n_starts:
        from_pilot = run(_pilot_maxima(problem, n_starts, rng)) if pilot else []
        solutions += from_pilot
        if not any(solution.converged for solution in from_pilot):
            solutions += run(starting_points(problem, 1 if from_pilot else n_starts, rng))
    return best_first(problem, solutions)
