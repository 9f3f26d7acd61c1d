"""For comparison: the uncorrected GLM, that of the validated rows, and each label's accuracy."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .._utils.linalg import TINY, Array, indicators
from ..inference.covariance.survey_design import standard_errors
from .core import Linearised
from .equations import GLMEquations
from .misclassified import Joint
from .validated.sample import ValidationSample

_MANY_COEFFICIENTS = 0.1  # of the rows; from there on HC0 is too small by a tenth or more


@dataclass(frozen=True)
class PlainFit:
    """A GLM that takes some classes as true."""

    columns: Array  # the estimates and their standard errors; NaN where there is none
    is_estimable: Array
    divergent: Array


def _plain(
    equations: GLMEquations, sample: ValidationSample, rows: Array, codes: Array
) -> PlainFit:
    """The fit to `rows`, which are those of `sample`, with these positions among the copies."""
    shares, size = indicators(codes, len(equations.copies.by_class)), len(equations.to_user)
    regression = replace(equations.regression.on(rows, shares * sample.weights), correction=None)
    to_user, is_estimable = regression.estimable()
    regression = replace(regression, to_user=to_user)
    if (fit := regression.fit()) is None:
        return PlainFit(np.full((2, size), np.nan), is_estimable, np.zeros(size, dtype=bool))

    def scores(rows: slice) -> Array:
        own = shares[:, None, rows]
        return np.where(own > 0, regression.scores(fit.coef, rows), 0.0).sum(axis=0)

    n_rows, rank, bread = sample.counts.sum(), len(fit.coef), to_user @ fit.bread
    meat = sample.meat(scores, shares.shape[0] * rank, rank)
    is_plain = sample.sampling.correction(n_rows, rank) == 1 and not equations.sample.is_complete
    if is_plain and rank > _MANY_COEFFICIENTS * n_rows:
        meat *= n_rows / (n_rows - rank) if n_rows > rank else np.nan
    columns = np.array([to_user @ fit.coef, standard_errors(meat, bread)])
    columns[:, fit.divergent | ~is_estimable] = np.nan
    return PlainFit(columns, is_estimable, fit.divergent & is_estimable)


def uncorrected(equations: GLMEquations, labels: Array) -> PlainFit:
    """The GLM of the labels, on the rows whose labels are classes."""
    sample, rows = equations.sample, np.flatnonzero(labels < len(equations.copies.by_class))
    return _plain(equations, sample.part(rows), rows, labels[rows])


def validated_alone(equations: GLMEquations, weighted: bool) -> PlainFit:
    """The GLM of the validated rows, `weighted` by inverse selection probabilities or not."""
    sample = equations.sample.validated_part(weighted)
    return _plain(equations, sample, equations.sample.validated, sample.known)


def accuracy(equations: GLMEquations, joint: Joint, labels: Array) -> Array:
    """For each class of each column: the label's sensitivity, specificity, PPV and NPV.

    The result is (estimate, standard error, rows behind it) × classes × those four. An answer that
    is no class counts against both sensitivity and specificity.
    """
    sample, truth = equations.sample, joint.codes[: joint.n_classes].T
    z = equations.engine.pseudo_outcomes * sample.weights
    table = np.array([np.bincount(labels, own, len(joint.codes)) for own in z])  # true × said
    cells = []
    for true, said in zip(truth, joint.codes.T, strict=True):
        for k in range(true.max() + 1):
            is_k, says_k, says_other = true == k, said == k, (said != k) & (said <= true.max())
            hit, rejection = np.outer(is_k, says_k), np.outer(~is_k, says_other)
            cells += [  # the cells of each numerator and denominator
                (hit, np.outer(is_k, said >= 0)),
                (rejection, np.outer(~is_k, said >= 0)),
                (hit, np.outer(true >= 0, says_k)),
                (rejection, np.outer(true >= 0, says_other)),
            ]
    above, below = np.array(cells, dtype=float).swapaxes(0, 1)
    totals = (below * table).sum(axis=(1, 2))
    rates = ((above * table).sum(axis=(1, 2)) / (totals + TINY)).clip(0, 1)
    slopes = (above - rates[:, None, None] * below).swapaxes(0, 1) / (totals + TINY)[:, None]
    cov = equations.engine.cov(Linearised(rates, lambda rows: slopes[:, :, labels[rows]]))
    found = np.array([np.where(totals > 0, rates, np.nan), standard_errors(cov), totals])
    return found.reshape(3, -1, 4)
