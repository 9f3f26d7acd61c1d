"""The search for the best maximum: several starts, tried on a subsample, and class labels."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import linear_sum_assignment

from .arrays import Array
from .likelihood import split
from .newton import Solution, maximise
from .noise import ConstantNoise, uniform_matrix
from .problem import Problem, natural_region
from .region import Linear, Region

N_STARTS = 3
# (multiple of the plain logit's slopes, share of labels redrawn). Later starts are random.
_PLANNED = ((1.4, 0.12), (3.0, 0.4), (1.0, 0.01))
Climb = Callable[[Problem, Array], Solution]


@dataclass(frozen=True)
class Search:
    """The solution chosen, and where the other starts ended."""

    best: Solution
    others: tuple[Solution, ...] = ()


def _plain_logit(problem: Problem) -> Array:
    """Rough coefficients of the logit that ignores the noise, kept finite by a light ridge."""
    blocks = tuple(replace(block, allowed=None) for block in problem.sample.blocks)
    sample, cut = replace(problem.sample, blocks=blocks), problem.n_coef
    noise = ConstantNoise(sample.n_classes)
    start = np.zeros(cut + noise.size)
    pinned = Linear(np.eye(len(start))[cut:], np.zeros(noise.size))
    region = Region(pinned, Linear.empty(len(start)), start)
    plain = Problem(sample, noise, region, problem.ridge, problem.l2 + 1e-4 * sample.total)
    totals = np.maximum(sample.label_totals, 0.5)
    start[: cut : sample.n_columns] = np.log(totals[1:] / totals[0])
    found = maximise(plain.objective, start, region, maxiter=4)
    return split(found.theta, noise)[0]


def starting_points(problem: Problem, count: int, rng: np.random.Generator) -> Iterator[Array]:
    """Starts built on the plain logit, whose slopes the noise has flattened."""
    n_classes = problem.sample.n_classes
    coef = _plain_logit(problem)
    for number in range(count):
        if number < len(_PLANNED):
            multiple, level = _PLANNED[number]
            moved, matrix = multiple * coef, uniform_matrix(n_classes, level)
        else:
            moved = rng.uniform(1, 4) * coef + rng.normal(0, 0.5, coef.shape)
            levels = rng.uniform(0, 0.45, n_classes)
            spread = rng.dirichlet(np.ones(n_classes), n_classes).T
            matrix = np.diag(1 - levels) + levels * spread
        yield problem.region.inside(np.append(moved, problem.noise.from_matrix(matrix)), 0.01)


def class_order(problem: Problem, found: Solution, like: Array | None = None) -> Array:
    """The order of the true classes that maximises T's trace, or its likeness to `like`."""
    assert found.at.counts is not None
    matrix = found.at.counts / np.maximum(found.at.counts.sum(axis=0), 1e-300)
    likeness = matrix if like is None else like.T @ matrix
    return linear_sum_assignment(likeness + 1e-9 * np.eye(len(matrix)), maximize=True)[1]


def is_switched(problem: Problem, found: Solution) -> bool:
    """Whether other names for the classes would suit T better. Validated rows fix the names."""
    if found.at.counts is None or problem.sample.validated.any():
        return False
    return bool((np.diff(class_order(problem, found)) < 0).any())


def relabelled(problem: Problem, found: Solution, like: Array | None = None) -> Solution:
    """`found` with its classes in `class_order`, where the constraints and the data allow it."""
    noise = problem.noise
    if not isinstance(noise, ConstantNoise) or found.at.counts is None:
        return found
    order = class_order(problem, found, like)
    if (np.diff(order) > 0).all():
        return found
    coef, params = split(found.theta, noise)
    coef = np.vstack([np.zeros(coef.shape[1]), coef])[order]
    theta = np.append(coef[1:] - coef[0], noise.from_matrix(noise.rates(params)[:, order, 0]))
    if not problem.region.contains(theta):
        return found
    if problem.objective(theta, False).value < found.at.value - 1e-6:
        return found
    moved = problem.climb(theta, maxiter=50 if found.converged else 0)
    return replace(moved, history=found.history)


def choose(problem: Problem, solutions: Sequence[Solution]) -> Search:
    """Pick the best finite maximum with its classes in order.

    A runaway wins only if it is so far ahead that the finite maximum is plainly the wrong one.
    """
    handicap = max(10.0, float(len(solutions[0].theta)))

    def merit(found: Solution) -> float:
        flaws = (not found.converged) + is_switched(problem, found)
        return found.at.value - handicap * flaws

    best = solutions[0]
    for found in solutions[1:]:
        if merit(found) > merit(best) + 1e-7:
            best = found
    return Search(best, tuple(found for found in solutions if found is not best))


def _scouted(problem: Problem, count: int, rng: np.random.Generator) -> list[Array]:
    """The distinct maxima of a subsample, or nothing where the sample is small."""
    size = max(1500, 30 * len(problem.region.interior))
    if sum(len(block.index) for block in problem.sample.blocks) < 2.5 * size:
        return []
    sample = problem.sample.thinned(size, rng)
    # Rescale to the rows kept. The light ridge stops a subsample from separating by chance.
    share = size / sample.total
    sample = sample.rescaled(np.broadcast_to(share, sample.n_rows))
    penalty = None if problem.diag_penalty is None else problem.diag_penalty * share
    small = replace(problem, sample=sample, l2=problem.l2 * share + 0.01, diag_penalty=penalty)
    kept: list[Solution] = []
    for start in starting_points(small, count, rng):
        found = relabelled(small, small.climb(start, tol=1e-3, maxiter=40))
        if all(abs(found.at.value - other.at.value) > 0.01 for other in kept):
            kept.append(found)
    floor = max(found.at.value for found in kept) - 30
    return [problem.region.inside(f.theta, 0.02) for f in kept if f.at.value >= floor]


def search(
    problem: Problem,
    rng: np.random.Generator,
    n_starts: int = N_STARTS,
    climb: Climb = Problem.climb,
    given: Sequence[Array] = (),
    scout: bool = True,
) -> Search:
    """Climb from the `given` points and from `n_starts` further starts."""

    def run(starts: Sequence[Array] | Iterator[Array]) -> list[Solution]:
        return [relabelled(problem, climb(problem, start)) for start in starts]

    solutions = run(given)
    if n_starts:
        scouted = run(_scouted(problem, n_starts, rng)) if scout else []
        solutions += scouted
        if not any(found.converged for found in scouted):
            solutions += run(starting_points(problem, 1 if scouted else n_starts, rng))
    return choose(problem, solutions)


def constant_problem(problem: Problem, zero: Array) -> Problem:
    """The same rows and ridge with constant rates, the cells marked in `zero` fixed at 0."""
    noise, cut = ConstantNoise(problem.sample.n_classes), problem.n_coef
    rows = np.eye(cut + noise.size)[cut:][noise.from_matrix(zero)]
    region = natural_region(cut, noise).restricted(Linear(rows, np.zeros(len(rows))))
    return Problem(problem.sample, noise, region, problem.ridge, problem.l2)
