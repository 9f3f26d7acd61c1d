"""The fit compared with the observed labels: calibration and residuals."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from .._utils.linalg import UNDERFLOW, Array, generator
from ..inference.covariance.sandwich import Fit
from ..inference.intervals import share
from ..inference.uncertainty import USUAL_ALPHA
from ..optimize.multistart import search
from ..optimize.problem import Problem, plain_problem
from ..specification.predictor import Predictor
from ..specification.spec import Rows, Spec


def calibration(
    predictor: Predictor, rows: Rows, k: int, bins: int, rater: int = 0
) -> pd.DataFrame:
    """How often one label says class k, observed and fitted, in equal bins of k's log odds.

    The floor and the ceiling are the least and the greatest T[label, k] over the true classes.
    """
    labels, answer = rows.all_labels[:, rater], rater * predictor.layout.n_values + k
    proba, rates = predictor.proba(rows.design), predictor.rates(rows.noise_design)[answer]
    rest = np.delete(proba, k, axis=0).sum(axis=0)
    score = np.log(np.maximum(proba[k], UNDERFLOW)) - np.log(np.maximum(rest, UNDERFLOW))
    columns = {
        "score": score,
        "true": proba[k],
        "fitted": (rates * proba).sum(axis=0),
        "observed": labels == k,
        "floor": rates.min(axis=0),
        "ceiling": rates.max(axis=0),
    }
    given = labels >= 0
    weights = (np.ones(len(score)) if rows.weights is None else rows.weights)[given]
    edges = np.quantile(score[given], np.arange(1, bins) / bins)
    _, where = np.unique(np.searchsorted(edges, score[given]), return_inverse=True)
    size = np.bincount(where, weights)
    frame = pd.DataFrame()
    for name, values in columns.items():
        frame[name] = (
            np.bincount(where, weights * np.broadcast_to(values, len(given))[given]) / size
        )
    seen = frame["observed"].to_numpy()
    squares = weights**2 / (1 if rows.counts is None else rows.counts[given])
    effective = size**2 / np.bincount(where, squares)
    error = np.sqrt(seen * (1 - seen).clip(0) / effective)
    frame["lower"], frame["upper"] = share(seen, error, effective, USUAL_ALPHA)[2:]
    return frame


def label_residuals(predictor: Predictor, rows: Rows) -> tuple[Array, Array]:
    """Each label value's indicator (NaN if missing) and fitted probability, as answers × rows."""
    n_values, labels = predictor.layout.n_values, rows.all_labels.T[:, None]
    observed = np.where(labels >= 0, labels == np.arange(n_values)[:, None], np.nan)
    fitted = predictor.observed(rows.design, rows.noise_design)
    return observed.reshape(-1, len(rows.labels)), fitted


def _saturated_llf(counts: Array) -> float:
    """The multinomial log-likelihood at the observed frequencies: Σ n log(n / its row's total)."""
    totals = counts.sum(axis=-1)
    return float(special.xlogy(counts, counts).sum() - special.xlogy(totals, totals).sum())


def null_llf(spec: Spec, fit: Fit) -> float:
    """The log-likelihood with no covariates and each label at its own frequencies.

    The validated classes given the label, and another study's labels given the class, are at
    their own frequencies too. An offset stays, as in statsmodels.
    """
    sample, n_classes = fit.problem.sample, spec.layout.n_classes
    llf = _saturated_llf(spec.layout.by_label(spec.answer_totals))
    if spec.layout.design.has_offset and len(spec.answer_totals) == n_classes:
        constant = sample.mapped(lambda block: replace(block, x=block.x[:1]))
        constraints = replace(fit.problem.constraints, n_coef=n_classes - 1)
        intercept_only = Problem(constant, constraints, np.zeros((1, 1)))
        llf = search(plain_problem(intercept_only), generator(None), 1)[0].at.llf
    known = np.zeros((sample.n_values, n_classes))
    for block in sample.blocks:
        if block.allowed is not None:
            known[block.label] += block.weigh(block.allowed).sum(axis=1)
    llf += _saturated_llf(known)
    if spec.outside_counts is not None:
        llf += _saturated_llf(spec.layout.by_label(spec.outside_counts).swapaxes(1, 2))
    return llf
