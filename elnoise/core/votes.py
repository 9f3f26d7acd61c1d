"""Starting points for rows with several labels: from the majority vote, and from elsewhere."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from .arrays import TINY, Array
from .noise import column_sums
from .problem import Problem
from .sample import Block

_PRIOR_ROWS = 0.5  # added to each column of a start's T, so that no rate starts at 0
# With under this many rows for each parameter there are many maxima, so guesses are screened...
_SPARSE = 10
# ...as many as this, within this many products for each EM step, for this many steps.
_MOST_GUESSES, _FEWEST_GUESSES, _SCREENING_PRODUCTS, _SCREENING_STEPS = 100, 10, 2e6, 50
_DISTINCT = 0.01  # in log-likelihood


def _guess(block: Block, n_classes: int, rng: np.random.Generator | None) -> Array:
    """Classes × rows of 1 at a guess: the majority vote, or one of the row's labels at random."""
    assert block.ratings is not None
    guess = np.full(len(block.index), block.label)
    if rng is not None:
        picked = (rng.random(block.ratings.shape) * (block.ratings >= 0)).argmax(axis=0)
        guess = block.ratings[picked, np.arange(len(picked))] % n_classes
    member = np.arange(n_classes)[:, None] == guess
    return (member if block.allowed is None else block.allowed).astype(float)


def _counted(problem: Problem, rng: np.random.Generator | None) -> Array:
    """Each label counted against a guess at the rows' classes, slots × true."""
    counts = np.zeros((problem.sample.n_slots, problem.sample.n_classes))
    for block in problem.sample.blocks:
        block.tally(_guess(block, problem.sample.n_classes, rng), counts)
    return counts


def _ties(tie: Array) -> Array:
    """Each cell's group, with the diagonals tied too where the rest of their columns are."""
    n_classes = tie.shape[1]
    columns = tie.reshape(-1, n_classes, n_classes).swapaxes(1, 2).copy()
    on_diagonal = np.broadcast_to(np.eye(n_classes, dtype=bool), columns.shape)
    rest = columns[~on_diagonal].reshape(-1, n_classes - 1)
    columns[on_diagonal] = tie.size + np.unique(rest, axis=0, return_inverse=True)[1].ravel()
    return columns.swapaxes(1, 2).ravel()


def _screened(problem: Problem, n_guesses: int, rng: np.random.Generator) -> list[Array]:
    """The expected counts at the distinct maxima that EM finds from many guesses, the best first.

    All the guesses climb at once, with no covariates and no constraints but ties.
    """
    sample, n_classes, box = problem.sample, problem.sample.n_classes, problem.constraints.box
    given, weights = np.zeros((sample.n_slots, sample.n_rows)), sample.row_weights
    for block in sample.blocks:
        slots, own = block.incidence
        given[slots[:, None], block.index] = own.toarray() if sparse.issparse(own) else own
    tie = np.arange(sample.n_slots * n_classes) if box is None else _ties(box.tie)
    members = sparse.csr_array((np.ones(len(tie)), (np.arange(len(tie)), tie)))
    pool, present = members @ members.T, weights > 0
    guesses = [sample.gather(lambda block: _guess(block, n_classes, rng)) for _ in range(n_guesses)]
    given, weights, posterior = given[:, present], weights[present], np.array(guesses)[..., present]
    for step in range(_SCREENING_STEPS):
        counts = (posterior * weights @ given.T).swapaxes(1, 2)  # guesses × slots × true
        pooled = (counts.reshape(n_guesses, -1) @ pool).reshape(n_guesses, -1, n_classes, n_classes)
        pooled += _PRIOR_ROWS / n_classes / 2**step  # it fades: a rate at 0 could never leave
        rates = pooled / pooled.sum(axis=2, keepdims=True)
        joint = np.log(rates).reshape(counts.shape).swapaxes(1, 2) @ given
        joint += np.log(np.maximum(posterior @ weights / weights.sum(), TINY))[..., None]
        top = joint.max(axis=1, keepdims=True)
        posterior = np.exp(joint - top)
        total = posterior.sum(axis=1, keepdims=True)
        posterior /= total
    llf = (top + np.log(total))[:, 0] @ weights
    order = np.argsort(-llf)
    return list(counts[order[np.append(True, -np.diff(llf[order]) > _DISTINCT)]])


def vote_starts(
    problem: Problem, coef: Array, count: int, rng: np.random.Generator
) -> Iterator[Array]:
    """Starts whose T counts each label against a guess at the rows' classes.

    The first guess is the majority vote. The others give each row the class that one of its own
    labels says, so that rows on which the labels disagree change sides.
    """
    sample, majority = problem.sample, _counted(problem, None)
    voted = majority + _PRIOR_ROWS / sample.n_classes

    def start(counts: Array, prior: float = _PRIOR_ROWS) -> Array:
        counts = counts + prior / sample.n_classes
        odds, moved = np.log(counts.sum(axis=0) / voted.sum(axis=0)), coef.copy()
        moved[:, 0] += odds[1:] - odds[0]  # `coef` has the shares of the majority vote
        return np.append(moved, problem.noise.from_matrix(counts / column_sums(counts)))

    if count:
        yield start(majority)
    products = sample.n_rows * sample.n_slots * sample.n_classes
    n_guesses, screened = min(int(_SCREENING_PRODUCTS / products), _MOST_GUESSES), []
    if count > 1 and sample.total < _SPARSE * problem.size and n_guesses >= _FEWEST_GUESSES:
        screened = _screened(problem, n_guesses, rng)[: count - 1]
    for counts in screened:
        yield start(counts, _DISTINCT)
    for _ in range(count - 1 - len(screened)):
        yield start(_counted(problem, rng))
