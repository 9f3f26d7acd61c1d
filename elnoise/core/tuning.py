"""Choosing the ridge by the held-out likelihood of the observed labels."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .arrays import Array
from .likelihood import evaluate
from .problem import Problem
from .starts import search

FOLDS = 5
_PATH = 10.0 ** np.arange(3, -3.1, -0.5)


def assign_folds(labels: Array, groups: Array | None, rng: np.random.Generator) -> Array:
    """A fold for each row: whole clusters if there are any, otherwise balanced by label."""
    if groups is not None:
        return (rng.permutation(groups.max() + 1) % FOLDS)[groups]
    folds = np.empty(len(labels), dtype=int)
    folds[np.lexsort((rng.random(len(labels)), labels))] = np.arange(len(labels)) % FOLDS
    return folds


def held_out_shares(
    labels: Array, groups: Array | None, counts: Array | None, rng: np.random.Generator
) -> Array:
    """Folds × rows: the share of each row held out. Repeats of a row are spread over folds."""
    if counts is not None and groups is None:
        return rng.multinomial(counts.astype(int), np.full(FOLDS, 1 / FOLDS)).T / counts
    return np.arange(FOLDS)[:, None] == assign_folds(labels, groups, rng)


def ridge_path(problem: Problem, held_out: Array, rng: np.random.Generator) -> Array:
    """Rows of (l2, held-out log-likelihood), from a strong ridge down to past the best one."""
    folds = [
        (problem.sample.rescaled(1.0 - share), problem.sample.rescaled(share))
        for share in held_out
        if share.any() and not share.all()
    ]
    total = problem.sample.total
    points: list[Array | None] = [None] * len(folds)
    path: list[tuple[float, float]] = []
    for l2 in _PATH[max(total / 50, 10) >= _PATH]:
        score = 0.0
        for number, (train, test) in enumerate(folds):
            fold = replace(problem, sample=train, l2=l2 * train.total / total)
            # Each fold starts from its own last fit; the first time, from the previous fold's.
            start = points[number] if path else points[number - 1]
            if start is None:
                theta = search(fold, rng, 1).best.theta
            else:
                theta = fold.climb(problem.region.inside(start, 0.01), tol=1e-2, maxiter=30).theta
            points[number] = theta
            # A rate of exactly 0 would let one held-out row decide everything.
            smoothed = problem.region.inside(theta, min(5 / train.total, 0.05))
            score += evaluate(smoothed, problem.noise, test, derivatives=False).value
        path.append((float(l2), score))
        if len(path) - np.argmax([value for _, value in path]) > 2:
            break
    return np.array(path)
