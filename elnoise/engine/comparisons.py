"""For comparison: the uncorrected fit, and that of the validated rows."""

from dataclasses import dataclass, replace

import numpy as np

from .._utils.linalg import Array, indicators
from ..inference.covariance.survey_design import standard_errors
from .equations import RegressionEquations
from .sample import Sample

_MANY_COEFFICIENTS = 0.1  # of the rows; from there on HC0 is too small by a tenth or more


@dataclass(frozen=True)
class PlainFit:
    """A regression that takes some classes as true."""

    columns: Array  # the estimates and their standard errors; NaN where there is none
    is_estimable: Array
    divergent: Array


def plain_fit(
    equations: RegressionEquations, sample: Sample, rows: Array, codes: Array
) -> PlainFit:
    """The fit to `rows`, which are those of `sample`, with these positions among the copies."""
    shares, family = indicators(codes, len(equations.data.copies.by_class)), equations.data.family
    data = equations.data.on(rows, shares * sample.weights)
    to_user, is_estimable = data.estimable()
    data = replace(data, to_user=to_user)
    is_estimable = np.pad(is_estimable, (0, len(family.own_names)), constant_values=True)
    if (fit := data.fit()) is None:
        size = len(is_estimable)
        return PlainFit(np.full((2, size), np.nan), is_estimable, np.zeros(size, dtype=bool))
    params, jacobian = family.params(data, fit.coef)
    estfun = family.estfun(data, fit.coef, jacobian @ fit.bread)
    n_rows, rank = sample.counts.sum(), len(fit.coef)

    def influence(rows: slice) -> Array:
        return np.take_along_axis(estfun(rows), codes[None, None, rows], axis=0)[0]

    cov = sample.meat(influence, len(shares) * rank, rank)
    is_plain = sample.sampling.correction(n_rows, rank) == 1 and not equations.engine.is_exact
    if is_plain and rank > _MANY_COEFFICIENTS * n_rows:
        cov *= n_rows / (n_rows - rank) if n_rows > rank else np.nan
    columns = np.array([params, standard_errors(cov)])
    columns[:, fit.divergent | ~is_estimable] = np.nan
    return PlainFit(columns, is_estimable, fit.divergent & is_estimable)


def uncorrected(equations: RegressionEquations, labels: Array) -> PlainFit:
    """The regression on the labels, for the rows whose labels are classes."""
    rows = np.flatnonzero(labels < len(equations.data.copies.by_class))
    return plain_fit(equations, equations.engine.sample.part(rows), rows, labels[rows])
