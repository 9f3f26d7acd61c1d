"""Spammers who give one answer whatever the item.

Maximum likelihood gives such a rater the same column of T in every class, and so ignores the votes.
A prior that takes the raters to be alike would not: it would count the votes, and bend the other
raters' tables towards this one. So they are found first, from the votes alone.
"""

import numpy as np
from scipy import special

from .._utils.linalg import TINY, Array
from ..likelihood.row_blocks import Sample

_NEARLY_ALWAYS = 0.9  # the share of a rater's votes that go to one answer
_LEVEL = 0.05  # for all the raters together, by Bonferroni's bound
_INFORMATIVE_Z = 2.0  # a z-value from which a rater's other answers carry information
_NO_VARIANCE = 1e-12  # the rounding of a variance of 0


def constant_raters(sample: Sample) -> Array:
    """Which raters give one answer nearly always, and far more often than others on the same rows.

    A very specific test for a rare class does that too, but the others agree with its exceptions.
    """
    ratings, n_values = sample.gather(lambda block: np.asarray(block.ratings)), sample.n_values
    n_raters, n_rows = ratings.shape
    rater, row = np.nonzero(ratings >= 0)
    answer, weights = ratings[rater, row], sample.row_weights[row]
    counts = np.bincount(answer, weights, sample.n_answers).reshape(n_raters, n_values)
    usual, value = counts.argmax(axis=1)[rater], answer % n_values
    votes = np.bincount(row * n_values + value, minlength=n_rows * n_values).reshape(n_rows, -1)
    is_usual, n_others = value == usual, votes.sum(axis=1)[row] - 1
    by_others = (votes[row, usual] - is_usual) / np.maximum(n_others, 1)
    weights = weights * (n_others > 0)
    size = np.bincount(rater, weights, n_raters) + TINY

    def mean(values: Array) -> Array:
        return np.bincount(rater, weights * values, n_raters) / size

    own, others = mean(is_usual), mean(by_others).clip(0, 1)
    pvalue = special.betainc(own * size + TINY, (1 - own) * size + 1, others)  # the binomial tail
    variances = own * (1 - own) * (mean(by_others**2) - others**2)
    covariance = mean(is_usual * by_others) - own * others
    z = covariance * np.sqrt(size / np.maximum(variances, _NO_VARIANCE))
    return (own >= _NEARLY_ALWAYS) & (pvalue < _LEVEL / n_raters) & (z < _INFORMATIVE_Z)
