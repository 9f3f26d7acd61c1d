"""The rows of a validation study, as arrays with one column for each row."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from ..._utils.linalg import Array, indicators
from ...inference.covariance.survey_design import Sampling, validated_shares
from ..sample import Sample

_FEW_EXPECTED = 4.0  # validated rows; with fewer expected, none turns up in over 1 draw in 50
_SUBSAMPLE_ROWS = 20_000  # enough to give an average over the rows to about 1%
_TIE_BREAK = 1e-9  # far over the rounding of a whitened column, and under most gaps between rows


def collapsed_strata(labels: Array, is_validated: Array, counts: Array, n_classes: int) -> Array:
    """The strata of the validation: the labels, with rare unvalidated non-class answers collapsed.

    Such an answer joins the commonest validated non-class answer, or else the commonest label.
    """
    totals, validated = np.bincount(labels, counts), np.bincount(labels, counts * is_validated)
    is_extra = np.arange(len(totals)) >= n_classes
    expected = totals * validated.sum() / totals.sum()
    is_stray = is_extra & (validated == 0) & (expected < _FEW_EXPECTED)
    host = np.argmax((totals + is_extra * totals.sum()) * (validated > 0))
    return np.where(is_stray[labels], host, labels)


@dataclass(frozen=True)
class ValidationSample(Sample):
    """A sample with every row's covariates, and the true class of some."""

    known: Array  # the validated class, and −1 elsewhere
    x: Array  # a constant, then uncorrelated columns of unit variance
    selection_prob: Array  # each row's probability of being validated
    offset: Array | None = None  # classes × rows, added to the log odds
    ratings: Array | None = None  # several labels: rows × labels, −1 where one is missing
    n_extra: int = 0  # how many of a label's values are not classes, such as "unsure"
    has_unlabelled: bool = False  # whether some rows lack all of several labels

    @property
    def n_values(self) -> int:
        """The number of values that a label takes."""
        return self.n_classes + self.n_extra

    @property
    def n_strata(self) -> int:
        """The number of values of `labels`. Rows that lack all of several labels are a stratum."""
        return self.n_values + self.has_unlabelled

    @cached_property
    def validated(self) -> Array:
        """The positions of the validated rows."""
        return np.flatnonzero(self.known >= 0)

    @cached_property
    def truth(self) -> Array:
        """Classes × validated rows, 1 at the true class."""
        return indicators(self.known[self.validated], self.n_classes)

    @cached_property
    def inverse_odds(self) -> Array:
        """1 / p − 1: how many unvalidated rows each validated row stands for."""
        return 1 / self.selection_prob[self.validated] - 1

    @cached_property
    def is_complete(self) -> bool:
        """Whether every row is validated, so that the outcome model has no part."""
        return len(self.validated) == self.n_rows

    @property
    def n_answers(self) -> int:
        """The number of values of all the labels together."""
        return self.n_values * (1 if self.ratings is None else self.ratings.shape[1])

    def answers(self, rows: slice | Array) -> Array:
        """Answers × rows, 1 at each of a row's labels."""
        if self.ratings is None:
            return indicators(self.labels[rows], self.n_values)
        given = self.ratings[rows].T[:, None, :] == np.arange(self.n_values)[:, None]
        return given.reshape(self.n_answers, -1).astype(float)

    def votes(self, rows: slice | Array) -> Array:
        """Classes × rows: the share of a row's labels that name each class."""
        given = self.answers(rows)
        votes = given.reshape(-1, self.n_values, given.shape[1]).sum(axis=0)
        return votes[: self.n_classes] / np.maximum(votes.sum(axis=0), 1)

    def balanced(self, rows: slice | Array) -> Array:
        """The labels' indicators and the covariates, on which the targeting step balances."""
        return np.vstack([indicators(self.labels[rows], self.n_strata), self.x[1:, rows]])

    def offset_of(self, rows: slice | Array) -> Array | None:
        """The offset of some rows, if there is one."""
        return None if self.offset is None else self.offset[:, rows]

    def _sort_key(self, auxiliary: Array | None = None) -> Array:
        """A number for each row that depends on what it holds, and not on its position.

        It is the row's leverage, which no recoding of the design changes, with ties broken by an
        irrational combination of everything else.
        """
        columns = [self.labels, self.known, self.selection_prob, np.log(self.weights), self.counts]
        columns += [*self.x, *(() if auxiliary is None else auxiliary)]
        columns += [*(() if self.ratings is None else self.ratings.T)]
        columns += [*(() if self.offset is None else self.offset)]
        others = sum(np.sin(j + 1.0) * column for j, column in enumerate(columns))
        return np.einsum("jm,jm->m", self.x, self.x) + _TIE_BREAK * others

    @cached_property
    def _sorted(self) -> tuple[Array, Sampling]:
        return self.sampling.sorted_by(self._sort_key())

    def in_order(self, auxiliary: Array | None = None) -> tuple[Array, Sampling]:
        """The rows sorted by their values, so that row order cannot matter, and their design."""
        if auxiliary is None or not len(auxiliary):
            return self._sorted
        return self.sampling.sorted_by(self._sort_key(auxiliary))

    def subsample(self, auxiliary: Array | None = None) -> tuple[Array, Array]:
        """The validated rows and a systematic sample of the rest, and how many each stands for."""
        is_validated = self.known >= 0
        if (step := (self.n_rows - len(self.validated)) // _SUBSAMPLE_ROWS) < 2:
            return np.arange(self.n_rows), np.ones(self.n_rows)
        order = self.in_order(auxiliary)[0]
        rows = np.union1d(order[~is_validated[order]][step // 2 :: step], self.validated)
        return rows, np.where(is_validated[rows], 1.0, step)

    def validated_part(self, weighted: bool) -> Self:
        """The validated rows, `weighted` by one over their selection probabilities or not."""
        part = self.part(self.validated)
        return replace(part, weights=part.weights / part.selection_prob) if weighted else part

    def resampled(self, by_label: bool, seed: np.random.SeedSequence) -> tuple[Self, Array] | None:
        """A bootstrap draw and the positions of its rows; None if a label has no validated row."""
        (order, sampling), factor = self.in_order(), np.empty(self.n_rows)
        factor[order] = sampling.resample(self.n_rows, np.random.default_rng(seed))
        drawn = self.rescaled(factor)
        is_validated, n_strata = drawn.known >= 0, self.n_strata
        if by_label:
            shares = validated_shares(drawn.labels, is_validated, drawn.counts, n_strata)
            drawn = replace(drawn, selection_prob=shares)
        standing = np.bincount(drawn.labels, is_validated & (drawn.selection_prob < 1), n_strata)
        is_covered = standing[drawn.labels[~is_validated]].all()
        return (drawn, np.flatnonzero(factor)) if is_covered else None

    def rescaled(self, factor: Array) -> Self:
        """The rows with their counts times `factor`, less those that it zeroes, and no design."""
        rows = np.flatnonzero(factor)
        return replace(
            super().rescaled(factor),
            known=self.known[rows],
            x=self.x[:, rows],
            selection_prob=self.selection_prob[rows],
            offset=self.offset_of(rows),
            ratings=None if self.ratings is None else self.ratings[rows],
        )
