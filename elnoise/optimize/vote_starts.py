"""Starting points for rows with several labels: from the majority vote, and from elsewhere."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from .._utils.linalg import TINY, Array
from ..likelihood.misclassification import column_sums
from ..likelihood.row_blocks import Block, Sample
from .problem import Problem

_PRIOR_ROWS = 0.5  # added to each column of a start's T, so that no rate starts at 0
_SPARSE = 10  # rows for each parameter; with fewer there are many maxima, so starts are screened
_MAX_STARTS = 100  # in one screening
_SCREENING_PRODUCTS = 3e5  # in one EM step for all the starts, which keeps it cheaper than the fit
_SCREENING_STEPS = 60
_BATCH = 3  # the starts kept from one screening; a greater n_starts screens further batches
_TOLERANCE = 1e-4  # a gain in log-likelihood at which the screening stops
_MIN_GAP = 0.01  # a gap in log-likelihood, and the rows added to a screened start's columns


def _imputed(block: Block, sample: Sample, rng: np.random.Generator | None) -> Array:
    """Indicators of an imputed class: the majority vote, or one of the row's labels at random."""
    assert block.ratings is not None
    imputed = np.full(len(block.index), block.label)
    if rng is not None:
        picked = (rng.random(block.ratings.shape) * (block.ratings >= 0)).argmax(axis=0)
        imputed = block.ratings[picked, np.arange(len(picked))] % sample.n_values
    member = (np.arange(sample.n_classes)[:, None] == imputed) | (imputed >= sample.n_classes)
    member = member / member.sum(axis=0)  # a value that is no class votes for all alike
    return (member if block.allowed is None else block.allowed).astype(float)


def _counted(problem: Problem, rng: np.random.Generator | None) -> Array:
    """The cross-table of each label against the rows' imputed classes, answers × true."""
    counts = np.zeros((problem.sample.n_answers, problem.sample.n_classes))
    for block in problem.sample.blocks:
        block.tally(_imputed(block, problem.sample, rng), counts)
    return counts


def tied_cells(problem: Problem) -> Array:
    """Each cell's group of equal rates. Diagonals are tied where the rest of their columns are."""
    sample, box = problem.sample, problem.constraints.box
    n_classes, n_values = sample.n_classes, sample.n_values
    if box is None:
        return np.arange(sample.n_answers * n_classes)
    columns = box.tie.reshape(-1, n_values, n_classes).swapaxes(1, 2).copy()
    on_diagonal = np.broadcast_to(np.eye(n_classes, n_values, dtype=bool), columns.shape)
    rest = columns[~on_diagonal].reshape(-1, n_values - 1)
    columns[on_diagonal] = box.tie.size + np.unique(rest, axis=0, return_inverse=True)[1].ravel()
    return columns.swapaxes(1, 2).ravel()


def _incidence(sample: Sample) -> sparse.csr_array:
    """Answers × rows of 1 where a row has an answer, with the rows in the blocks' order."""
    ratings = np.hstack([np.asarray(block.ratings) for block in sample.blocks])
    label, row = np.nonzero(ratings >= 0)
    shape = sample.n_answers, ratings.shape[1]
    return sparse.csr_array((np.ones(len(row)), (ratings[label, row], row)), shape)


def _screened(problem: Problem, rng: np.random.Generator, is_first: bool) -> list[Array]:
    """The expected counts at the distinct maxima that EM finds from many starts, the best first.

    All the starts iterate at once, with no covariates and no constraints but ties. They are drawn
    from the rows' shares of votes, which are themselves the first two of the first batch. All but
    the first have a prior that fades, since EM can never leave a rate of 0.
    """
    sample, n_classes = problem.sample, problem.sample.n_classes
    given = _incidence(sample)
    weights = np.concatenate([block.weigh(np.ones(len(block.index))) for block in sample.blocks])
    n_starts = int(np.clip(_SCREENING_PRODUCTS / (given.nnz * n_classes), 2, _MAX_STARTS))
    tie = tied_cells(problem)
    members = sparse.csr_array((np.ones(len(tie)), (np.arange(len(tie)), tie)))
    names = np.vstack([np.eye(n_classes), np.full((sample.n_extra, n_classes), 1 / n_classes)])
    votes = given.T @ np.tile(names, (problem.noise.n_labels, 1))
    votes = np.repeat((votes / votes.sum(axis=1, keepdims=True))[:, None], n_starts, axis=1)
    votes[:, 2 * is_first :] = rng.multinomial(1, votes[:, 2 * is_first :])
    posterior = np.ascontiguousarray(votes.swapaxes(1, 2))  # rows × classes × starts
    prior, llf = _PRIOR_ROWS / n_classes * (np.arange(n_starts) > 0), np.full(n_starts, -np.inf)
    for step in range(_SCREENING_STEPS):
        mass = posterior * weights[:, None, None]
        counts = (given @ mass.reshape(len(mass), -1)).reshape(-1, n_starts)  # cells × starts
        pooled = members @ (members.T @ counts) + prior / 2**step + TINY
        pooled = pooled.reshape(-1, sample.n_values, n_classes * n_starts)
        logs = np.log(pooled / pooled.sum(axis=1, keepdims=True)).reshape(sample.n_answers, -1)
        log_shares = np.log(mass.sum(axis=0) / sample.total + TINY)
        joint = (given.T @ logs).reshape(mass.shape) + log_shares
        top = joint.max(axis=1, keepdims=True)
        posterior = np.exp(joint - top)
        total = posterior.sum(axis=1, keepdims=True)
        posterior /= total
        previous, llf = llf, weights @ (top + np.log(total))[:, 0]
        if (llf - previous).max() < _TOLERANCE:
            break
    order = np.argsort(-llf)
    distinct = order[np.append(True, -np.diff(llf[order]) > _MIN_GAP)]
    return list(counts.T[distinct].reshape(len(distinct), -1, n_classes))


def vote_starts(
    problem: Problem, coef: Array, count: int, rng: np.random.Generator
) -> Iterator[Array]:
    """At most `count` starts, whose T counts each label against the rows' imputed classes.

    With many rows the first imputation is the majority vote. The others give each row the class
    that one of its own labels says, so that rows on which the labels disagree change sides.
    """
    sample, majority = problem.sample, _counted(problem, None)
    voted = majority + _PRIOR_ROWS / sample.n_classes

    def start(counts: Array, prior: float = _PRIOR_ROWS) -> Array:
        counts = counts + prior / sample.n_classes
        odds, moved = np.log(counts.sum(axis=0) / voted.sum(axis=0)), coef.copy()
        moved[:, 0] += odds[1:] - odds[0]  # `coef` has the shares of the majority vote
        rates = counts / column_sums(counts, sample.n_values)
        return np.append(moved, problem.noise.from_matrix(rates))

    if sample.total < _SPARSE * problem.size:
        for done in range(0, count, _BATCH):
            best = _screened(problem, rng, not done)[: min(_BATCH, count - done)]
            yield from (start(counts, _MIN_GAP) for counts in best)
        return
    for number in range(count):
        yield start(_counted(problem, rng) if number else majority)
