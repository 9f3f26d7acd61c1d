"""Cross-fitting a learner, so that its out-of-fold scores can stand as the design.

No row's label has any part in its own scores, not even through the choice of folds.
"""

from __future__ import annotations

import copy
import inspect
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from .._utils.errors import DataError, ELNoiseError, listing, warn
from .._utils.linalg import Array, Seed, generator
from .._utils.parallel import run_all
from .._utils.progress import showing
from ..formula.design_info import matrix_design_info
from ..inference.covariance.arguments import read_sampling
from ..inference.covariance.survey_design import FOLDS, Sampling
from ..likelihood.whitening import independent_columns
from ..optimize.polyhedron import Linear
from ..specification.inputs import Inputs
from ..specification.spec import Layout
from .basis import LearnedBasis, row_keys, settings
from .scores import linear_logit, score_names

_MOST_COPIES = 20  # so many equal rows may be copies of one; more are a cell of a table
_MAX_LINEAR_COLUMNS = 200  # beyond this, a linear logit would cost more than many learners do


def _folds(keys: Array, sampling: Sampling, rng: np.random.Generator) -> Array:
    """Each row's fold. A cluster stays whole; without clusters, so do the copies of a row."""
    if sampling.clustered:
        fold = sampling.folds(keys, rng).argmax(axis=0)
    else:
        _, pattern, sizes = np.unique(keys, return_inverse=True, return_counts=True)
        own = np.where(sizes[pattern] > _MOST_COPIES, np.arange(len(keys)), 0)
        unit = np.unique(pattern * len(keys) + own, return_inverse=True)[1]
        fold = (rng.permutation(unit.max() + 1) % FOLDS)[unit]
    return np.unique(fold, return_inverse=True)[1]


def _check_classes(layout: Layout, labels: Array, fold: Array) -> None:
    for k, label in enumerate(layout.classes):
        folds = fold[labels == k]
        if len(folds) < FOLDS or np.ptp(folds) == 0:
            where = "" if len(folds) < FOLDS else ", all in one fold"
            raise DataError(
                f"The label {listing([label])} is too rare to cross-fit a learner: it has "
                f"{len(folds):,} rows{where}. Every class needs {FOLDS} rows or more, in several "
                "clusters if there are clusters. Merge it with another class, or drop its rows."
            )


def _fresh(estimator: Any, seed: int) -> Any:
    """An untrained copy, seeded wherever the user left `random_state` unset."""
    clone = getattr(estimator, "__sklearn_clone__", None)
    model = copy.deepcopy(estimator) if clone is None else clone()
    unset = [k for k, v in settings(model).items() if k.endswith("random_state") and v is None]
    if hasattr(model, "set_params"):
        model.set_params(**dict.fromkeys(unset, seed))
    else:
        vars(model).update(dict.fromkeys(unset, seed))
    return model


def _weight_argument(estimator: Any) -> str | None:
    """The name under which the estimator's `fit` takes weights, if it does."""
    if hasattr(estimator, "steps"):
        name, last = estimator.steps[-1]
        return (inner := _weight_argument(last)) and f"{name}__{inner}"
    parameters = inspect.signature(estimator.fit).parameters
    if "sample_weight" in parameters:
        return "sample_weight"
    passes_on = any(p.kind == p.VAR_KEYWORD for p in parameters.values())  # as a grid search does
    inner = getattr(estimator, "estimator", None)
    return _weight_argument(inner) if passes_on and inner is not None else None


@dataclass(frozen=True)
class _Training:
    """The work of one fold."""

    basis: LearnedBasis
    n_classes: int
    features: Array
    labels: Array
    weights: Array | None
    fold: Array
    order: Array  # of the rows to train on; it does not depend on the data's order
    seed: int

    def __call__(self, number: int) -> tuple[Any, Array | None, Array]:
        """The learner and the linear logit of the other folds, and this fold's scores."""
        train, basis = self.order[self.fold[self.order] != number], self.basis
        features, labels = self.features[train], self.labels[train]
        weights = None if self.weights is None else self.weights[train]
        linear = None
        if features.shape[1] <= _MAX_LINEAR_COLUMNS:
            linear = linear_logit(features, labels, weights, self.n_classes)
        name = None if weights is None else _weight_argument(basis.estimator)
        try:
            model = _fresh(basis.estimator, self.seed + number)
            model.fit(basis.table(features), labels, **({name: weights} if name else {}))
            held_out = self.features[self.fold == number]
            scores = basis.fold_scores(model, linear, held_out, self.n_classes)
        except ELNoiseError:
            raise
        except Exception as error:
            raise ELNoiseError(
                f"The learner {basis.name} failed in fold {number + 1}, with "
                f"{type(error).__name__}: {error}\nIt is given the formula's columns as numbers, "
                f"and the classes as 0 to {self.n_classes - 1}. Try it alone on those."
            ) from error
        return model, linear, scores


def _with_design(inputs: Inputs, basis: LearnedBasis, features: Array, design: Array) -> Inputs:
    """`inputs` with the scores as their design."""
    spec, old = inputs.spec, inputs.spec.layout
    names = np.array(score_names(old.labels))[basis.used].tolist()
    design_info = replace(matrix_design_info(names), constant=np.eye(len(names))[0])
    layout = replace(old, design=design_info, learner=basis)
    forms = spec.constraints.forms  # which name no coefficient
    blank = sparse.csr_array((len(forms.rhs), layout.n_coef))
    matrix = sparse.hstack([blank, sparse.csr_array(forms.matrix)[:, old.n_coef :]], "csr")
    matrix = matrix if sparse.issparse(forms.matrix) else matrix.toarray()
    constraints = replace(spec.constraints, forms=Linear(matrix, forms.rhs))
    return replace(
        inputs,
        spec=replace(spec, layout=layout, constraints=constraints),
        rows=replace(inputs.kept_rows, design=np.asfortranarray(design), features=features),
        basis=None,
    )


def cross_fitted(
    inputs: Inputs,
    cov_type: str,
    cov_kwds: Mapping[str, Any] | None,
    seed: Seed,
    n_jobs: int | None,
    disp: bool | None,
) -> Inputs:
    """`inputs` with their learner's out-of-fold scores as the design, if they have a learner."""
    layout = inputs.spec.layout
    if layout.learner is None:
        return inputs
    rows, rng = inputs.kept_rows, generator(seed)
    assert rows.features is not None
    basis = LearnedBasis(layout.learner.estimator, layout.learner.name, layout.learner.features)
    keys = row_keys(rows.features)
    fold = _folds(keys, read_sampling(inputs, cov_type, cov_kwds), rng)
    _check_classes(layout, rows.labels, fold)
    if rows.weights is not None and _weight_argument(basis.estimator) is None:
        warn(
            f"{basis.name} takes no sample_weight, so it is trained without the weights. The "
            "rates, the shares and the classifiers' errors still use them."
        )
    order = np.lexsort((rows.labels, keys))
    order = order[rng.permutation(len(order))]
    order = order[rows.labels[order] < layout.n_classes]  # "unsure" is no class to learn
    first_seed = int(rng.integers(2**31 - FOLDS))
    work = _Training(
        basis, layout.n_classes, rows.features, rows.labels, rows.weights, fold, order, first_seed
    )
    with showing(False if disp is False else None):
        outcomes = run_all(work, range(fold.max() + 1), n_jobs, disp, "Cross-fitting")
    models, linear, parts = zip(*outcomes, strict=True)
    scores = np.vstack(parts)[np.argsort(np.argsort(fold, kind="stable"))]
    # A score that is constant within each fold shows the other folds' labels, and nothing of x.
    varies = np.any([np.ptp(part, axis=0) > 0 for part in parts], axis=0)
    used = np.append(0, np.flatnonzero(varies))
    used = used[independent_columns(scores[:, used], rows.weights)]
    pairs = np.unique(np.column_stack([keys, fold.astype(np.uint64)]), axis=0)
    _, first, n_folds = np.unique(pairs[:, 0], return_index=True, return_counts=True)
    known, own = pairs[first[n_folds == 1]].T
    coef = None if linear[0] is None else np.array(linear)
    basis = replace(basis, models=models, linear=coef, used=used, keys=known, folds=own.astype(int))
    return _with_design(inputs, basis, rows.features, scores[:, used])
