"""Drawing new labels from a fitted model, on the covariates that were observed."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from .._utils.linalg import Array, generator
from ..likelihood.loglike import split
from ..likelihood.penalties import redrawn
from ..likelihood.row_blocks import Sample, as_answers, build_sample, majority_vote
from ..optimize.problem import Problem

_TYPICAL_ROWS = 20_000  # puts a variance within a few per cent, even for rare outcomes
_MANY_LABELS = 20  # a row with more is costly to draw, and says much
_FEW_COPIES = 3  # so each such row is drawn only this often
_MIN_LISTED = 1000  # rows of covariates; if fewer would fit, the combinations are drawn instead
_MAX_LISTED = 100_000  # combinations of labels to list, which takes a fraction of a second
_MAX_RATINGS = 1e7  # entries in that list, for its memory
_IMPOSSIBLE = 1e-30  # a combination's weight under which its score may overflow, and adds nothing
_SAME_ROW = 1e-11  # whitened rows that are closer differ by rounding
_OFF_TIES = np.sqrt(0.3)  # irrational, so that rounding never decides which row is picked


def _scatter(counts: Array, proba: Array, rng: np.random.Generator) -> tuple[Array, Array, Array]:
    """Split each count by a multinomial draw. Return each part's origin, outcome and count."""
    drawn = rng.multinomial(counts, proba / proba.sum(axis=1, keepdims=True))
    origin, outcome = np.nonzero(drawn)
    return origin, outcome, drawn[origin, outcome]


@dataclass(frozen=True)
class Simulator:
    """The rows of a problem in the model's order, with π and T at some parameters."""

    problem: Problem
    columns: dict[str, Array]  # x, and z and offset if there are any
    counts: Array  # how many times each row occurs
    weights: Array  # of one occurrence
    proba: Array
    rates: Array
    has_label: Array  # labels × rows
    masses: Array | None  # resample the covariates with these, as the empirical likelihood does

    @classmethod
    def of(
        cls, problem: Problem, theta: Array, counts: Array | None, tilt: Array | None = None
    ) -> Self:
        """The simulator at `theta`. `counts` are the frequency weights."""
        sample, first = problem.sample, problem.sample.blocks[0]
        coef, params = split(theta, problem.noise)
        columns = {
            name: sample.gather(lambda block, name=name: getattr(block, name))  # type: ignore[misc]
            for name in ("x", "z", "offset")
            if getattr(first, name) is not None
        }
        counts = np.ones(sample.n_rows, dtype=int) if counts is None else counts.round().astype(int)
        has_label = np.ones((1, sample.n_rows), dtype=bool)
        if first.ratings is not None:
            has_label = sample.gather(lambda block: np.asarray(block.ratings) >= 0)
        return cls(
            problem=problem,
            columns=columns,
            counts=counts,
            weights=sample.row_weights / counts,
            proba=sample.gather(lambda block: block.proba(coef)),
            rates=problem.noise.rates(params, columns.get("z")),
            has_label=has_label,
            masses=None if tilt is None else counts * tilt / (counts @ tilt),
        )

    def _validated_shares(self) -> Array:
        """Validation goes by observed label, at the sample's own rates."""
        sample, checked = self.problem.sample, np.zeros(self.problem.sample.n_values)
        for block in sample.blocks:
            checked[block.label] += 0.0 if block.allowed is None else block.total
        return (checked / np.maximum(sample.label_totals, 1)).clip(0, 1)

    def draw_rows(self, rng: np.random.Generator, validate: bool = True) -> Sample:
        """One sample. Equal rows stay together, under a weight."""
        n_classes, counts = self.problem.sample.n_classes, self.counts
        n_extra = self.problem.sample.n_extra
        if self.masses is not None:
            counts = rng.multinomial(counts.sum(), self.masses)
        rows, true, counts = _scatter(counts, self.proba.T, rng)
        ratings = np.full((len(rows), len(self.has_label)), -1, dtype=np.int16)
        for number, table in enumerate(np.split(self.rates, len(self.has_label))):
            given = self.has_label[number, rows]
            proba = table[:, true[given], rows[given] if table.shape[2] > 1 else 0]
            origin, label, parts = _scatter(counts[given], proba.T, rng)
            if len(origin) > given.sum():  # the copies of some row drew different labels
                origin = np.sort(np.append(np.flatnonzero(given)[origin], np.flatnonzero(~given)))
                rows, true, ratings, counts, given = (
                    values[origin] for values in (rows, true, ratings, counts, given)
                )
            ratings[given, number], counts[given] = label, parts
        labels, known = majority_vote(ratings, n_classes, n_extra), None
        if validate and (share := self._validated_shares()).any():
            origin, checked, counts = _scatter(counts, np.c_[1 - share, share][labels], rng)
            rows, labels, ratings = rows[origin], labels[origin], ratings[origin]
            known = np.where(checked, true[origin], -1)
        return self._sample(rows, counts * self.weights[rows], ratings, labels, known)

    def expected_rows(self, validate: bool) -> Sample:
        """Each row with every combination of its labels, weighted by its probability."""
        sample = self.problem.sample
        n_classes, n_values = sample.n_classes, sample.n_values
        sizes = n_values ** self.has_label.sum(axis=0)
        rows = np.repeat(np.arange(len(sizes)), sizes)
        digits = np.arange(len(rows)) - (np.cumsum(sizes) - sizes)[rows]  # in base L
        joint = (self.proba * self.counts * self.weights)[:, rows]
        ratings = np.full((len(rows), len(self.has_label)), -1, dtype=np.int16)
        for number, table in enumerate(np.split(self.rates[:, :, 0], len(self.has_label))):
            given = np.flatnonzero(self.has_label[number, rows])
            digits[given], ratings[given, number] = np.divmod(digits[given], n_values)
            joint[:, given] *= table[ratings[given, number]].T
        labels = majority_vote(ratings, n_classes, sample.n_extra)
        share = self._validated_shares()[labels] * validate
        weights = np.vstack([joint.sum(axis=0) * (1 - share), joint * share])  # not validated first
        known, kept = np.nonzero(weights > _IMPOSSIBLE)
        weights, known = weights[known, kept], known - 1
        return self._sample(rows[kept], weights, ratings[kept], labels[kept], known)

    def _at(self, rows: Array, counts: Array, totals: Array) -> Self:
        """The simulator of some `rows`, with new counts and total weights."""
        return replace(
            self,
            columns={name: column[:, rows] for name, column in self.columns.items()},
            counts=counts,
            weights=totals / counts,
            proba=self.proba[:, rows],
            has_label=self.has_label[:, rows],
        )

    def merged(self) -> Self:
        """Equal rows as one, in an order that their contents decide. The rates must be constant."""
        rng = generator(None)
        parts = [*self.columns.values(), self.has_label]
        key = np.sum([rng.standard_normal(len(part)) @ part for part in parts], axis=0)
        order = np.argsort(key)
        first = np.flatnonzero(np.diff(key[order], prepend=-np.inf) > _SAME_ROW)
        sums = (np.add.reduceat(v[order], first) for v in (self.counts, self.counts * self.weights))
        return self._at(order[first], *sums)

    def subsample(self, size: int) -> Self:
        """At most `size` rows: a systematic sample in proportion to weight."""
        if len(self.counts) <= size:
            return self
        reached = np.cumsum(self.counts * self.weights)
        step = reached[-1] / size
        picks = np.searchsorted(reached, (np.arange(size) + _OFF_TIES) * step)
        rows, counts = np.unique(picks, return_counts=True)
        return self._at(rows, counts, counts * step)

    def _sample(
        self, rows: Array, weights: Array, ratings: Array, labels: Array, known: Array | None
    ) -> Sample:
        """The sample that has the covariates of `rows`."""
        n_classes, n_extra = self.problem.sample.n_classes, self.problem.sample.n_extra
        columns: dict[str, Any] = {
            name: lambda index, column=column: column.take(rows[index], axis=1)
            for name, column in self.columns.items()
        }
        if len(self.has_label) > 1:
            columns["ratings"] = lambda index: as_answers(ratings[index], n_classes + n_extra)
        own = None if (weights == 1).all() else weights
        return build_sample(n_classes, labels, weights=own, known=known, n_extra=n_extra, **columns)

    def draw(self, rng: np.random.Generator) -> Problem:
        """The problem with new labels, and a new table from the other study if it has one."""
        outside = self.problem.outside_counts
        if outside is not None:
            outside = redrawn(outside, self.rates[:, :, 0], self.problem.noise.n_values, rng)
        return replace(self.problem, sample=self.draw_rows(rng), outside_counts=outside)


def typical_sample(
    problem: Problem, theta: Array, counts: Array | None, validate: bool = False
) -> Sample:
    """A sample of the problem's total weight, whose sums stand for expectations under the model.

    Each row has every combination of its labels, weighted by its probability. Where those are too
    many, they are drawn. Neither depends on the order of the rows.
    """
    simulator = Simulator.of(problem, theta, counts).merged()
    n_labels = simulator.has_label.sum(axis=0)
    outcomes = float(np.mean(float(problem.sample.n_values) ** np.minimum(n_labels, _MANY_LABELS)))
    most = min(_MAX_LISTED, _MAX_RATINGS / problem.noise.n_labels)
    if outcomes * min(len(n_labels), _MIN_LISTED) <= most:
        return simulator.subsample(int(most / outcomes)).expected_rows(validate)
    size = _TYPICAL_ROWS
    if problem.noise.n_labels > _MANY_LABELS:
        size = min(size, _FEW_COPIES * int(simulator.counts.sum()))
    simulator = simulator.subsample(size)
    drawn = np.ceil(simulator.counts * size / simulator.counts.sum()).astype(int)
    weights = simulator.weights * simulator.counts / drawn
    simulator = replace(simulator, counts=drawn, weights=weights)
    if problem.noise.n_labels > _MANY_LABELS:  # copies would part at nearly every label
        rows = np.repeat(np.arange(len(drawn)), drawn)
        simulator = simulator._at(rows, np.ones(len(rows), dtype=int), weights[rows])
    return simulator.draw_rows(generator(None), validate)
