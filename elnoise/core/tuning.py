"""Choosing the ridge by the held-out likelihood of the observed labels."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .arrays import Array
from .likelihood import Order, evaluate
from .problem import Problem
from .starts import search

_STEP = 10**0.5
_PATH = _STEP ** np.arange(6.0, -7.0, -1.0)


def choose_ridge(
    problem: Problem, held_out: Array, rng: np.random.Generator
) -> tuple[float, Array]:
    """The ridge, and the path that led to it as rows of (l2, held-out log-likelihood).

    The path runs from strong to weak, and the ridge is where the score peaks or levels off. Going
    on along a flat score buys nothing, and lets a class soak up mislabelled rows.
    """
    folds = [
        (problem.sample.rescaled(1.0 - share), problem.sample.rescaled(share))
        for share in held_out
        if share.any() and not share.all()
    ]
    level = min(problem.n_coef / 30, 3.0)  # a gain for one step that counts as none
    ridges = _PATH[max(problem.sample.total / 50, 10) >= _PATH]
    points: list[Array | None] = [None] * len(folds)
    scores = np.zeros(len(ridges))
    for step, l2 in enumerate(ridges):
        for number, (train, test) in enumerate(folds):
            fold = replace(problem, sample=train, l2=l2)
            # Each fold starts from its own last fit; the first time, from the previous fold's.
            start = points[number] if step else points[number - 1]
            if start is None:
                theta = search(fold, rng, 1)[0].theta
            else:
                theta = fold.climb(
                    problem.constraints.inside(start, 0.01), tol=1e-2, maxiter=30
                ).theta
            points[number] = theta
            # A rate of exactly 0 would let one held-out row decide everything.
            smoothed = problem.constraints.inside(theta, min(5 / train.total, 0.05))
            scores[step] += max(evaluate(smoothed, problem.noise, test, Order.VALUE).value, -1e100)
        if step and scores[step] - scores[step - 1] < level:
            break
    path = np.column_stack([ridges, scores])[: step + 1]
    gains = np.diff(path[:, 1]) - level
    if gains[-1] >= 0 or step == 1:
        return float(ridges[step if gains[-1] >= 0 else 0]), path
    # Between the middles of the last two steps, find where the gain crosses the level.
    position = step - 1.5 + gains[-2] / (gains[-2] - gains[-1])
    return float(f"{ridges[0] * _STEP**-position:.2g}"), path
