"""The cumulative link model for an ordinal response: proportional odds, with the logit link.

P(Y ≤ j) = F(t_j − η), so a row at level j has the probability P = F(a) − F(b), with a = t_j − η and
b = t_{j−1} − η. With A = f(a) / P, B = f(b) / P and g = f' / f, log P has the derivatives A and −B,
and minus its second derivatives are A (A − g(a)), B (B + g(b)) and −AB.

As in statsmodels, the parameters are the first threshold and the logs of the steps to the others.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from scipy import linalg

from ..._utils.errors import DataError, listing
from ..._utils.limits import MAX_CLASSES, check_limit
from ..._utils.linalg import Array
from ...data.categories import label_codes, label_names, sorted_levels
from ..augmented import Block
from ..core import Values
from ..regression import Evaluation, Family, Regression
from .links import DISTRIBUTIONS, Link, MeanFunction

_FAR = 500.0  # a threshold beyond every row, where the density is 0 but its log's slope is finite


@dataclass(frozen=True)
class Ordinal(Family):
    """The model, with its link and the response's levels in order. It is saved."""

    link: str
    levels: tuple[Any, ...] = ()
    has_intercept: ClassVar[bool] = False

    def __str__(self) -> str:
        return f"Ordinal, cumulative {Link(self.link)}"

    @property
    def ratio(self) -> str | None:
        return "odds ratio" if self.link == "Logit" else None

    @property
    def own_names(self) -> list[str]:
        return [f"{low}/{high}" for low, high in pairwise(label_names(self.levels))]

    def for_response(self, responses: list[pd.Series], has_offset: bool) -> tuple[Self, str]:
        response, levels = responses[0], tuple(sorted_levels(responses[0])[1])
        check_limit("levels of the response", len(levels), MAX_CLASSES, "Use NoisyGLM for it.")
        is_ordered = response.dtype.kind in "fiub" or getattr(response.dtype, "ordered", False)
        if len(responses) > 1 or len(levels) < 2 or not is_ordered:
            raise DataError(
                "The response must be one column with two or more ordered levels, and "
                f"{response.name!r} has {listing(levels)}. State the order of text levels, as in "
                "pandas.Categorical(column, ['low', 'middle', 'high'], ordered=True)."
            )
        return replace(self, levels=levels), str(response.name)

    def coded(self, responses: list[pd.Series], given: Mapping[str, pd.Series]) -> Array:
        return label_codes(responses[0], self.levels, "The response")

    def start(self, data: Regression) -> Array:
        """No slopes, and the thresholds that give each level its share of the weight."""
        totals = np.zeros(len(self.levels))
        for block in data.blocks():
            y = np.broadcast_to(block.response, block.weights.shape).astype(int)
            totals += np.bincount(y.ravel(), block.weights.ravel(), len(totals))
        thresholds = DISTRIBUTIONS[self.link][0].ppf(totals.cumsum()[:-1] / totals.sum())
        return np.append(np.zeros(data.rank), thresholds + block.offset.mean())

    def _terms(self, data: Regression, block: Block, coef: Array) -> tuple[Array, ...]:
        """For each copy: P, A, B, g(a), g(b), and for each threshold whether it is a's, and b's."""
        (law, log_slope), y = DISTRIBUTIONS[self.link], block.response.astype(int)
        linear = block.product(data.rotation @ coef[: data.rank]) + block.offset
        thresholds = np.concatenate([[-np.inf], coef[data.rank :], [np.inf]])
        a, b = ((thresholds[j] - linear).clip(-_FAR, _FAR) for j in (y + 1, y))
        p = np.where(b > 0, law.sf(b) - law.sf(a), law.cdf(a) - law.cdf(b))  # exact in both tails
        j = np.arange(len(self.levels) - 1)[:, None, None]
        return p, law.pdf(a) / p, law.pdf(b) / p, log_slope(a), log_slope(b), y == j, y == j + 1

    def evaluate(self, data: Regression, coef: Array) -> Evaluation:
        to_block = linalg.block_diag(data.rotation, np.eye(len(self.levels) - 1))
        size, width = len(to_block), len(data.rotation)
        value, gradient, curvature = 0.0, np.zeros(size), np.zeros((size, size))
        for block in data.blocks():
            p, a, b, bend_a, bend_b, is_a, is_b = self._terms(data, block, coef)
            w = block.weights
            aa, bb, ab = w * a * (a - bend_a), w * b * (b + bend_b), -w * a * b
            value += (w * np.log(p)).sum()
            gradient[:width] += block.total(w * (b - a))
            gradient[width:] += (w * (is_a * a - is_b * b)).sum(axis=(1, 2))
            cross = np.array([block.total(-own) for own in is_a * (aa + ab) + is_b * (bb + ab)])
            beside = np.diag((is_b * ab).sum(axis=(1, 2))[:-1], 1)
            own = np.diag((is_a * aa + is_b * bb).sum(axis=(1, 2))) + beside + beside.T
            curvature += np.block([[block.gram(aa + bb + 2 * ab), cross.T], [cross, own]])
        return value, gradient @ to_block, to_block.T @ curvature @ to_block

    def estfun(self, data: Regression, coef: Array, matrix: Array) -> Values:
        of_design, of_thresholds = matrix[:, : data.rank] @ data.rotation.T, matrix[:, data.rank :]

        def estfun(rows: slice | Array) -> Array:
            block = data.block(rows)
            _, a, b, _, _, is_a, is_b = self._terms(data, block, coef)
            own = of_thresholds @ (is_a * a - is_b * b).swapaxes(0, 1)
            return block.mapped(of_design) * (b - a)[:, None] + own

        return estfun

    def params(self, data: Regression, coef: Array) -> tuple[Array, Array]:
        slopes, steps = data.to_user @ coef[: data.rank], np.diff(coef[data.rank :])
        own = np.eye(len(steps) + 1) - np.eye(len(steps) + 1, k=-1)
        jacobian = linalg.block_diag(data.to_user, own / np.append(1.0, steps)[:, None])
        jacobian[len(slopes), : data.rank] = data.centre @ data.to_user  # the solver's η is centred
        first = coef[data.rank] + data.centre @ slopes
        return np.concatenate([slopes, [first], np.log(steps)]), jacobian

    def mean_function(self, params: Array, additive: bool = False) -> MeanFunction:
        count = len(self.levels)
        coef, (first, *log_steps) = np.split(params, [1 - count])
        steps = np.exp(log_steps)
        return MeanFunction(
            Link(self.link),
            coef,
            "P(level of {})",
            self.levels,
            sign=-1.0,
            thresholds=np.append(first, steps).cumsum(),
            of_own=np.tri(count - 1) * np.append(1.0, steps),
            outputs=np.eye(count, count - 1) - np.eye(count, count - 1, -1),
            base=np.eye(count)[-1],
        )
