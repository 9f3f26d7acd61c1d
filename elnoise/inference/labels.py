"""The fit set against the observed labels: doubts about rows, calibration, and the naive logit."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import linalg

from .._errors import ConvergenceWarning, warn
from ..core.arrays import Array, generator
from ..core.starts import constant_problem, search
from ..design.predictor import Predictor
from ..design.preparation import Scale
from ..design.spec import Rows
from .estimates import base_terms, to_user_scale
from .fit import Fitted, standard_errors
from .intervals import share


def row_posterior(predictor: Predictor, rows: Rows) -> Array:
    """Classes × rows of P(true | covariates, observed label); certain for a validated row."""
    posterior = predictor.posterior(rows.design, rows.noise_design, rows.labels)
    if rows.known is None:
        return posterior
    return np.where(rows.known >= 0, np.arange(len(posterior))[:, None] == rows.known, posterior)


def label_issues(predictor: Predictor, rows: Rows, include_validated: bool) -> pd.DataFrame:
    """The rows, the most doubtful first."""
    posterior, classes = row_posterior(predictor, rows), predictor.layout.class_index()
    doubt = (posterior * (np.arange(len(classes))[:, None] != rows.labels)).sum(axis=0).clip(0, 1)
    validated = np.zeros(len(doubt), dtype=bool) if rows.known is None else rows.known >= 0
    order = np.argsort(-doubt, kind="stable")
    order = order[include_validated | ~validated[order]]
    columns = {
        "observed": classes[rows.labels[order]],
        "likely_true": classes[posterior.argmax(axis=0)[order]],
        "error_probability": doubt[order],
        "expected_errors": np.cumsum((doubt * (1 if rows.counts is None else rows.counts))[order]),
    }
    extra = {"validated": validated[order]} if include_validated else {}
    return pd.DataFrame(columns | extra, index=rows.index[order])


def calibration(predictor: Predictor, rows: Rows, label: int, bins: int) -> pd.DataFrame:
    """The observed and fitted frequency of one label, in equal bins of its class's log odds."""
    proba = predictor.proba(rows.design)
    rest = np.delete(proba, label, axis=0).sum(axis=0)
    score = np.log(np.maximum(proba[label], 1e-300)) - np.log(np.maximum(rest, 1e-300))
    weights = np.ones(len(score)) if rows.weights is None else rows.weights
    edges = np.quantile(score, np.arange(1, bins) / bins)
    _, where = np.unique(np.searchsorted(edges, score), return_inverse=True)
    size = np.bincount(where, weights)
    columns = {
        "score": score,
        "true": proba[label],
        "fitted": predictor.observed(rows.design, rows.noise_design)[label],
        "observed": rows.labels == label,
    }
    frame = pd.DataFrame({k: np.bincount(where, weights * v) / size for k, v in columns.items()})
    seen = frame["observed"].to_numpy()
    squares = weights**2 / (1 if rows.counts is None else rows.counts)
    effective = size**2 / np.bincount(where, squares)
    error = np.sqrt(seen * (1 - seen).clip(0) / effective)
    frame["lower"], frame["upper"] = share(seen, error, effective, 0.05)[2:]
    return frame


def naive_estimates(fitted: Fitted) -> tuple[Array, Array]:
    """The coefficients and w of the logit that takes the labels as true, with standard errors."""
    layout = replace(fitted.layout, noise_design=None, noise_cells=None)
    sample, cut = fitted.problem.sample, layout.n_coef
    sample = replace(sample, blocks=tuple(replace(b, allowed=None) for b in sample.blocks))
    problem = constant_problem(
        replace(fitted.problem, sample=sample), ~np.eye(layout.n_classes, dtype=bool)
    )
    solution = search(problem, generator(None), 1).best
    if not solution.converged:
        warn("The naive logit did not converge: its coefficients run away.", ConvergenceWarning)
    to_user = linalg.block_diag(fitted.scale.to_user[:cut, :cut], np.eye(layout.noise.size))
    naive = Fitted(layout, problem, solution, Scale(to_user), fitted.scheme)
    shares, cov = naive.joint_covariance(base_terms(layout))
    errors = np.delete(standard_errors(to_user_scale(naive, cov)), np.s_[cut : layout.n_params])
    return np.append((to_user @ solution.theta)[:cut], shares), errors
