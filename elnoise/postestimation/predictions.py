"""Predictions, and their standard errors by the delta method."""

import numpy as np

from .._utils.linalg import Array
from ..inference.covariance.survey_design import standard_errors
from ..specification.predictor import Predictor

_MAX_FLOATS = 2_000_000  # in the Jacobian of one chunk of rows


def proba_slopes(proba: Array, others: list[int]) -> Array:
    """∂π_k / ∂η_j = π_k (1[k = j] − π_j), as classes × equations × rows."""
    return proba[:, None] * (np.eye(len(proba))[:, others, None] - proba[others])


def _by_column(slopes: Array, design: Array) -> Array:
    """Classes × rows × parameters, by the chain rule from derivatives in η = `design` β."""
    return np.einsum("kjm,mc->kmjc", slopes, design).reshape(len(slopes), len(design), -1)


def _prediction_jacobian(predictor: Predictor, design: Array, z: Array | None, which: str) -> Array:
    layout = predictor.layout
    columns = design[:, : len(layout.design.names)]  # an offset has no coefficient
    if which == "linear":
        own = np.eye(layout.n_classes)[:, layout.others, None]
        return _by_column(np.repeat(own, len(design), axis=2), columns)
    proba = predictor.proba(design)
    slopes = proba_slopes(proba, layout.others)
    if which == "true":
        return _by_column(slopes, columns)
    rates = predictor.rates(z)
    observed, true = layout.noise.cells.T
    own = np.eye(len(rates))[:, :, None]
    if z is None:
        diagonal = observed - observed % layout.n_values + true
        by_cell, z = own[:, observed] - own[:, diagonal], np.ones((len(design), 1))
    else:
        by_cell = rates[:, true] * (own[:, observed] - rates[observed, true])
    by_coef = _by_column(np.einsum("lkm,kjm->ljm", rates, slopes), columns)
    return np.concatenate([by_coef, _by_column(by_cell * proba[true], z)], axis=2)


def predicted(predictor: Predictor, design: Array, z: Array | None, which: str) -> Array:
    """Classes × rows of "true" or "observed" probabilities, or "linear" predictors."""
    if which == "observed":
        return predictor.observed(design, z)
    return predictor.proba(design) if which == "true" else predictor.linear(design)


def prediction_errors(
    predictor: Predictor, cov: Array, design: Array, z: Array | None, which: str
) -> Array:
    """The standard errors of `predicted`."""
    layout = predictor.layout
    n_outputs = len(layout.is_error) if which == "observed" else layout.n_classes
    errors = np.empty((n_outputs, len(design)))
    step = max(1, _MAX_FLOATS // (n_outputs * len(cov)))
    for rows in (slice(start, start + step) for start in range(0, len(design), step)):
        part = None if z is None else z[rows]
        jacobian = _prediction_jacobian(predictor, design[rows], part, which)
        size = jacobian.shape[2]
        errors[:, rows] = standard_errors(cov[:size, :size], jacobian)
    return errors
