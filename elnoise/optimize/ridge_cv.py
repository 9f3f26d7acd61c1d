"""Choosing the ridge by the held-out likelihood of the observed labels."""

from dataclasses import replace

import numpy as np

from .._utils.linalg import Array
from .._utils.progress import progress
from ..likelihood.loglike import Order, evaluate
from .multistart import search
from .problem import Problem

_STEP = 10**0.5
_PATH = _STEP ** np.arange(6.0, -7.0, -1.0)
_ROWS_PER_UNIT = 50  # the path starts at one unit of ridge for this many rows
_MIN_START = 10  # and no lower, so that a small sample can get a strong ridge
_LEVEL_PER_COEF = 1 / 30  # a step that gains less for each coefficient counts as flat
_MAX_LEVEL = 3.0  # a greater gain in all is never flat
_START_MARGIN = 0.01  # lets a rate leave the bound that the last ridge put it on
_ROUGH_TOLERANCE = 1e-2  # the scores' differences are of the order of 1
_ROUGH_STEPS = 30
_SMOOTHING_ROWS = 5  # added to the rates, since at a rate of 0 one held-out row would decide all
_MAX_SMOOTHING = 0.05  # their greatest share, in a small sample
_WORST_SCORE = -1e100  # for rows that the constraints make impossible; differences stay numbers


def choose_ridge(
    problem: Problem, held_out: Array, rng: np.random.Generator
) -> tuple[float, Array]:
    """The ridge, and the path that led to it as rows of (l2, held-out log-likelihood).

    The path runs from strong to weak, and the ridge is where the score peaks or levels off. Going
    on along a flat score buys nothing, and lets a class absorb misclassified rows.
    """
    folds = [
        (problem.sample.rescaled(1.0 - share), problem.sample.rescaled(share))
        for share in held_out
        if share.any() and not share.all()
    ]
    level = min(_LEVEL_PER_COEF * problem.n_coef, _MAX_LEVEL)
    ridges = _PATH[max(problem.sample.total / _ROWS_PER_UNIT, _MIN_START) >= _PATH]
    points: list[Array | None] = [None] * len(folds)
    scores, inside = np.zeros(len(ridges)), problem.constraints.inside
    with progress("Choosing l2") as bar:
        for step, l2 in enumerate(ridges):
            for number, (train, test) in enumerate(folds):
                fold = replace(problem, sample=train, l2=l2)
                # Each fold starts from its own last fit; the first time, from the previous fold's.
                start = points[number] if step else points[number - 1]
                if start is None:
                    theta = search(fold, rng, 1)[0].theta
                else:
                    start = inside(start, _START_MARGIN)
                    theta = fold.maximise(start, tol=_ROUGH_TOLERANCE, maxiter=_ROUGH_STEPS).theta
                points[number] = theta
                smoothed = inside(theta, min(_SMOOTHING_ROWS / train.total, _MAX_SMOOTHING))
                score = evaluate(smoothed, problem.noise, test, Order.VALUE).value
                scores[step] += max(score, _WORST_SCORE)
                bar.update()
            if step and scores[step] - scores[step - 1] < level:
                break
    path = np.column_stack([ridges, scores])[: step + 1]
    gains = np.diff(path[:, 1]) - level
    if gains[-1] >= 0 or step == 1:
        return float(ridges[step if gains[-1] >= 0 else 0]), path
    # Between the middles of the last two steps, find where the gain crosses the level.
    position = step - 1.5 + gains[-2] / (gains[-2] - gains[-1])
    return float(f"{ridges[0] * _STEP**-position:.2g}"), path
