"""Rows as the likelihood reads them: grouped by observed label, in cache-sized blocks."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .arrays import Array

Columns = Callable[[Array], Array]  # row positions -> columns × rows


@dataclass(frozen=True)
class Block:
    """Rows that share an observed label. Arrays have one column for each row."""

    label: int
    index: Array  # positions among the model's rows
    x: Array
    z: Array | None  # covariates of the noise
    weights: Array | None
    allowed: Array | None  # validated rows only: True at the known class

    def weigh(self, values: Array) -> Array:
        """`values` times the rows' weights."""
        return values if self.weights is None else values * self.weights

    @property
    def total(self) -> float:
        """The rows' total weight."""
        return float(len(self.index) if self.weights is None else self.weights.sum())

    def rescaled(self, factor: Array) -> Block:
        """The rows with their weights times `factor`, less those that it zeroes."""
        keep = np.flatnonzero(factor)
        z, allowed = (None if a is None else a.take(keep, axis=1) for a in (self.z, self.allowed))
        x = self.x.take(keep, axis=1)
        return Block(self.label, self.index[keep], x, z, self.weigh(factor)[keep], allowed)


@dataclass(frozen=True)
class Sample:
    """All the rows of a fit."""

    blocks: tuple[Block, ...]
    n_classes: int
    n_rows: int  # the range of the blocks' `index`

    @property
    def n_columns(self) -> int:
        """Columns of the design."""
        return len(self.blocks[0].x)

    @property
    def total(self) -> float:
        """The total weight."""
        return sum(block.total for block in self.blocks)

    @property
    def row_weights(self) -> Array:
        """Each row's weight, in the model's row order."""
        return self.gather(lambda block: block.weigh(np.ones(len(block.index))))

    @property
    def label_totals(self) -> Array:
        """The total weight under each observed label."""
        labels, totals = zip(*((b.label, b.total) for b in self.blocks), strict=True)
        return np.bincount(labels, totals, self.n_classes)

    @property
    def validated(self) -> Array:
        """The weight of validated rows, observed × true."""
        table = np.zeros((self.n_classes,) * 2)
        for block in self.blocks:
            if block.allowed is not None:
                table[block.label] += block.weigh(block.allowed).sum(axis=1)
        return table

    def rescaled(self, factor: Array) -> Sample:
        """The sample with each row's weight times `factor`: a fold, or a bootstrap draw."""
        blocks = (block.rescaled(factor[block.index].astype(float)) for block in self.blocks)
        return replace(self, blocks=tuple(b for b in blocks if len(b.index)))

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

    def thinned(self, size: int, rng: np.random.Generator) -> Sample:
        """About `size` rows, weighted to stand for all.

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
                chance = np.minimum(block.weigh(per_row + per_leverage * leverage) / 2, 1.0)
                parts.append(block.rescaled((rng.random(len(chance)) < chance) / chance))
            blocks.append(_join(parts))
        return replace(self, blocks=tuple(b for b in blocks if len(b.index)))


def _join(parts: list[Block]) -> Block:
    joined: dict[str, Any] = {
        name: np.concatenate([getattr(part, name) for part in parts], axis=-1)
        for name in ("index", "x", "z", "weights", "allowed")
        if getattr(parts[0], name) is not None
    }
    return replace(parts[0], **joined)


def build_sample(
    n_classes: int,
    labels: Array,
    x: Columns,
    z: Columns | None = None,
    weights: Array | None = None,
    known: Array | None = None,
) -> Sample:
    """Lay rows out in blocks. `known` holds validated classes, and −1 elsewhere."""
    width = len(x(np.arange(1))) * n_classes * (n_classes - 1) // 2
    most = int(np.clip(200_000 // width, 512, 8192))
    groups = 2 * labels if known is None else 2 * labels + (known >= 0)
    blocks = []
    for group in np.flatnonzero(np.bincount(groups)):
        members = np.flatnonzero(groups == group)
        for index in np.array_split(members, -(-len(members) // most)):
            validated = known is not None and group % 2
            blocks.append(
                Block(
                    label=int(group // 2),
                    index=index,
                    x=x(index),
                    z=None if z is None else z(index),
                    weights=None if weights is None else weights[index],
                    allowed=np.arange(n_classes)[:, None] == known[index]  # type: ignore[index]
                    if validated
                    else None,
                )
            )
    return Sample(tuple(blocks), n_classes, len(labels))
