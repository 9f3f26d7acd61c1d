"""Rows as the likelihood reads them: grouped by observed label, in cache-sized blocks."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse

from .._utils.linalg import Array, class_probabilities

Columns = Callable[[Array], Array]  # row positions -> columns × rows

_CACHE_FLOATS = 200_000  # a block's largest temporary should fit in the processor's cache
_MIN_BLOCK_ROWS = 512  # with fewer rows, the loop over blocks takes most of the time
_MAX_BLOCK_ROWS = 8192  # longer blocks are no faster
_MAX_DENSE_ANSWERS = 48  # up to this many answers in a block, dense products beat sparse ones
_PER_ROW = ("index", "x", "z", "weights", "allowed", "offset", "ratings", "held_out")


def _columns(array: Array, keep: Array) -> Array:
    """Take the positions `keep` along the last axis, and keep the array's memory order."""
    if array.flags.c_contiguous:
        return array.take(keep, axis=-1)
    return array.T.take(keep, axis=0).T


@dataclass(frozen=True)
class Block:
    """Rows that share an observed label or, if they have several, a majority vote.

    Arrays have one column for each row.
    """

    label: int
    index: Array  # positions among the model's rows
    x: Array
    z: Array | None  # covariates of the noise
    weights: Array | None
    allowed: Array | None  # validated rows only: True at the known class
    offset: Array | None = None  # added to each class's log odds
    ratings: Array | None = None  # several labels only: each one's answer of T, −1 if missing
    held_out: Array | None = None  # shrunk rates only: added to the log of each class's factor

    def weigh(self, values: Array) -> Array:
        """`values` times the rows' weights."""
        return values if self.weights is None else values * self.weights

    @property
    def total(self) -> float:
        """The rows' total weight."""
        return float(len(self.index) if self.weights is None else self.weights.sum())

    @property
    def is_plain(self) -> bool:
        """Whether the rows have one label and no known class."""
        return self.ratings is None and self.allowed is None

    def proba(self, coef: Array) -> Array:
        """The class probabilities π, as classes × rows."""
        return class_probabilities(coef, self.x, self.offset)

    @cached_property
    def incidence(self) -> tuple[Array, Any]:
        """The answers that occur among several labels, and their indicators (answers × rows)."""
        assert self.ratings is not None
        where = np.flatnonzero(self.ratings >= 0)
        answer, row = self.ratings.ravel()[where], where % len(self.index)
        occurs = np.bincount(answer) > 0
        position = (np.cumsum(occurs) - 1)[answer]
        shape = (int(occurs.sum()), len(self.index))
        if shape[0] > _MAX_DENSE_ANSWERS:
            given = sparse.csr_array((np.ones(len(row)), (position, row)), shape)
        else:
            given = np.zeros(shape)
            given[position, row] = 1.0
        return np.flatnonzero(occurs), given

    def tally(self, values: Array, table: Array) -> None:
        """Add each row's weighted `values` to the rows of `table` for its observed labels."""
        if self.ratings is None:
            table[self.label] += self.weigh(values).sum(axis=1)
        else:
            answers, given = self.incidence
            table[answers] += given @ self.weigh(values).T

    def rescaled(self, factor: Array) -> Self:
        """Multiply the weights by `factor`, and drop the rows where it is 0."""
        keep, weighted = np.flatnonzero(factor), replace(self, weights=self.weigh(factor))
        kept: dict[str, Any] = {
            name: _columns(array, keep)
            for name in _PER_ROW
            if (array := getattr(weighted, name)) is not None
        }
        return replace(self, **kept)


@dataclass(frozen=True)
class Sample:
    """All the rows of a fit."""

    blocks: tuple[Block, ...]
    n_classes: int
    n_rows: int  # the range of the blocks' `index`
    n_extra: int = 0  # the values of a label that are no class

    @property
    def n_values(self) -> int:
        """The number of values that a label can take."""
        return self.n_classes + self.n_extra

    @cached_property
    def has_several_labels(self) -> bool:
        """Whether any row has more than one label."""
        ratings = (block.ratings for block in self.blocks if block.ratings is not None)
        return any((own >= 0).sum() > own.shape[1] for own in ratings)

    @property
    def n_columns(self) -> int:
        """The number of columns in the design."""
        return len(self.blocks[0].x)

    @property
    def n_answers(self) -> int:
        """The number of rows of T, which has one for each value of each label."""
        ratings = self.blocks[0].ratings
        return self.n_values * (1 if ratings is None else len(ratings))

    @property
    def size(self) -> int:
        """The number of rows present."""
        return sum(len(block.index) for block in self.blocks)

    @cached_property
    def total(self) -> float:
        """The total weight."""
        return sum(block.total for block in self.blocks)

    @property
    def row_weights(self) -> Array:
        """Each row's weight, in the model's row order."""
        return self.gather(lambda block: block.weigh(np.ones(len(block.index))))

    @property
    def label_totals(self) -> Array:
        """The total weight under each observed label, or majority vote."""
        labels, totals = zip(*((b.label, b.total) for b in self.blocks), strict=True)
        return np.bincount(labels, totals, self.n_values)

    @property
    def class_totals(self) -> Array:
        """The total weight under each label that names a class."""
        return self.label_totals[: self.n_classes]

    @cached_property
    def validated(self) -> Array:
        """The weight of validated rows, answers × true."""
        table = np.zeros((self.n_answers, self.n_classes))
        for block in self.blocks:
            if block.allowed is not None:
                block.tally(block.allowed.astype(float), table)
        return table

    def mapped(self, change: Callable[[Block], Block]) -> Self:
        """Apply `change` to every block, and drop those that become empty."""
        blocks = map(change, self.blocks)
        return replace(self, blocks=tuple(block for block in blocks if len(block.index)))

    def rescaled(self, factor: Array) -> Self:
        """The sample with each row's weight times `factor`: a fold, or a bootstrap draw."""
        return self.mapped(lambda block: block.rescaled(factor[block.index].astype(float)))

    def as_clean(self) -> Self:
        """The sample for a plain logit, which takes each label that names a class as true."""
        named = (block for block in self.blocks if block.label < self.n_classes)
        blocks = tuple(replace(block, allowed=None, ratings=None, held_out=None) for block in named)
        return replace(self, blocks=blocks, n_extra=0)

    def in_single_precision(self) -> Self:
        """A copy with the plain rows' design in float32, which halves the time of products."""
        return self.mapped(lambda b: replace(b, x=b.x.astype(np.float32)) if b.is_plain else b)

    def gather(self, values: Callable[[Block], Array]) -> Array:
        """Per-row `values` of every block, put back in the model's row order."""
        out = None
        for block in self.blocks:
            part = values(block)
            if out is None:
                out = np.zeros((*part.shape[:-1], self.n_rows), part.dtype)
            out[..., block.index] = part
        assert out is not None
        return out

    def subsample(self, size: int, rng: np.random.Generator) -> Self:
        """A Poisson subsample of about `size` rows, with inverse-probability weights.

        Half of the rows are shared equally among the labels (validated rows count as further
        labels) and half go by leverage, so that a rare class and a rare dummy both stay in.
        """
        strata: dict[tuple[int, bool], list[Block]] = {}
        for block in self.blocks:
            strata.setdefault((block.label, block.allowed is None), []).append(block)
        per_leverage = size / (self.total * self.n_columns)
        blocks = []
        for members in strata.values():
            per_row = size / (len(strata) * sum(block.total for block in members))
            parts = []
            for block in members:
                leverage = np.einsum("jm,jm->m", block.x, block.x)
                inclusion = np.minimum(block.weigh(per_row + per_leverage * leverage) / 2, 1.0)
                parts.append(block.rescaled((rng.random(len(inclusion)) < inclusion) / inclusion))
            blocks.append(_join(parts))
        return replace(self, blocks=tuple(b for b in blocks if len(b.index)))


def _join(parts: list[Block]) -> Block:
    joined: dict[str, Any] = {
        name: np.concatenate([getattr(part, name) for part in parts], axis=-1)
        for name in _PER_ROW
        if getattr(parts[0], name) is not None
    }
    return replace(parts[0], **joined)


def as_answers(ratings: Array, n_values: int) -> Array:
    """Turn rows × labels of values into labels × rows of positions in T. A missing −1 stays."""
    first = n_values * np.arange(ratings.shape[1], dtype=np.int32)
    return np.ascontiguousarray(np.where(ratings >= 0, ratings + first, -1).T)


def majority_vote(ratings: Array, n_classes: int, n_extra: int = 0) -> Array:
    """Each row's commonest label, from rows × labels. A tie goes to the row's first such label.

    A value that is no class wins only where no label names a class.
    """
    (n_rows, n_labels), n_values = ratings.shape, n_classes + n_extra
    votes = np.zeros((n_values + 1) * n_rows, dtype=np.float32)  # −1 lands in the last value
    rows = np.arange(n_rows)
    for number, column in enumerate(ratings.T):
        votes[column.astype(np.intp) * n_rows + rows] += 1 + (n_labels - number) / n_labels**2 / 2
    votes[n_classes * n_rows :] /= 2 * n_labels
    return votes.reshape(-1, n_rows)[:-1].argmax(axis=0)


def build_sample(
    n_classes: int,
    labels: Array,
    x: Columns,
    z: Columns | None = None,
    weights: Array | None = None,
    known: Array | None = None,
    offset: Columns | None = None,
    ratings: Columns | None = None,
    n_extra: int = 0,
) -> Sample:
    """Lay rows out in blocks. `known` holds validated classes, and −1 elsewhere."""
    width = len(x(np.arange(1))) * n_classes * (n_classes - 1) // 2
    most = int(np.clip(_CACHE_FLOATS // width, _MIN_BLOCK_ROWS, _MAX_BLOCK_ROWS))
    groups = 2 * labels if known is None else 2 * labels + (known >= 0)
    blocks = []
    for group in np.flatnonzero(np.bincount(groups)):
        members = np.flatnonzero(groups == group)
        for index in np.array_split(members, -(-len(members) // most)):
            allowed = None
            if known is not None and group % 2:
                allowed = np.arange(n_classes)[:, None] == known[index]
            blocks.append(
                Block(
                    label=int(group // 2),
                    index=index,
                    x=x(index),
                    z=None if z is None else z(index),
                    weights=None if weights is None else weights[index],
                    allowed=allowed,
                    offset=None if offset is None else offset(index),
                    ratings=None if ratings is None else ratings(index),
                )
            )
    return Sample(tuple(blocks), n_classes, len(labels), n_extra)
