"""Starting points for rows with several labels: from the majority vote, and from elsewhere."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .arrays import Array
from .noise import column_sums
from .problem import Problem

_PRIOR_ROWS = 0.5  # added to each column of a start's T, so that no rate starts at 0


def vote_starts(
    problem: Problem, coef: Array, count: int, rng: np.random.Generator
) -> Iterator[Array]:
    """Starts whose T counts each label against a guess at the rows' classes.

    The first guess is the majority vote. The others give each row the class that one of its own
    labels, picked at random, says, so that rows on which the labels disagree change sides.
    """
    sample, n_classes = problem.sample, problem.sample.n_classes
    for number in range(count):
        counts = np.full((sample.n_slots, n_classes), _PRIOR_ROWS / n_classes)
        for block in sample.blocks:
            assert block.ratings is not None
            guess = np.full(len(block.index), block.label)
            if number:
                picked = (rng.random(block.ratings.shape) * (block.ratings >= 0)).argmax(axis=0)
                guess = block.ratings[picked, np.arange(len(picked))] % n_classes
            member = np.arange(n_classes)[:, None] == guess
            block.tally((member if block.allowed is None else block.allowed).astype(float), counts)
        yield np.append(coef, problem.noise.from_matrix(counts / column_sums(counts)))
