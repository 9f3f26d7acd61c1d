"""Cross-fitting a learner, so that its out-of-fold scores can stand as the design.

No row's label has any part in its own scores. The folds read the labels only to find copies.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._utils.errors import DataError, ELNoiseError, IdentificationWarning, listing, warn
from .._utils.linalg import Array, generator
from .._utils.parallel import run_all
from .._utils.progress import showing
from ..formula.design_info import matrix_design_info, table_design_info
from ..inference.covariance.arguments import read_sampling
from ..inference.covariance.survey_design import FOLDS, Sampling
from ..likelihood.whitening import independent_columns
from ..optimize.polyhedron import Linear
from ..specification.inputs import Inputs
from ..specification.spec import Layout, Rows
from .basis import WIDE, LearnedBasis, take
from .estimators import is_trained, seeded_copy, train, weight_argument
from .scores import linear_logit, score_names

_MAX_COPIES = 20  # so many equal rows may be copies of one; more may be a table's cell
_MIN_PATTERNS = 10 * FOLDS  # with fewer distinct rows, a learner cannot spare a fold of them
_MAX_REPEATS = 500_000  # training rows made from frequency weights; weights carry any excess
_PROBE_ROWS = 20  # enough to see whether a copy of the learner already tells rows apart


def _repeats(rows: Rows) -> tuple[Array, Array | None]:
    """The rows to train on, each as often as it occurred, and any weights that remain.

    Weights cannot stand in for repeats: a tree's least leaf size and its bootstrap count rows.
    """
    if rows.counts is None or rows.weights is None:
        return np.arange(len(rows.labels)), rows.weights
    times = np.ceil(rows.counts / max(1, rows.counts.sum() / _MAX_REPEATS)).astype(int)
    weights = np.repeat(rows.weights / times, times)
    return np.repeat(np.arange(len(times)), times), None if (weights == 1).all() else weights


def _folds(
    keys: Array, labels: Array, repeats: Array, sampling: Sampling, rng: np.random.Generator
) -> tuple[Array, float]:
    """Each repeat's fold, and the share of rows that are many copies of one, yet were split.

    A cluster stays whole; without clusters, so do the copies of a row. Large groups of equal rows
    are a table's cells if their labels vary. Since a cell can have one label by chance, the mixed
    groups must outnumber the pure ones, or the distinct rows that have only a less common label.
    """
    first, pattern = np.unique(keys, return_index=True, return_inverse=True)[1:]
    is_large = np.bincount(pattern, sampling.counts) > _MAX_COPIES
    is_pure = np.bincount(pattern, labels != labels[first][pattern]) == 0
    n_less_common = is_pure.sum() - np.bincount(labels[first], is_pure).max()
    is_table = (is_large & ~is_pure).sum() > min((is_large & is_pure).sum(), n_less_common)
    is_copied, pattern = is_large & is_pure & ~is_table, pattern[repeats]
    if sampling.clustered:
        fold = sampling.folds(keys, rng).argmax(axis=0)[repeats]
    else:
        is_cell = is_large & ~(is_copied & (len(first) >= _MIN_PATTERNS))
        own = np.where(is_cell[pattern], np.arange(len(repeats)), 0)
        unit = np.unique(pattern * len(repeats) + own, return_inverse=True)[1]
        fold = (rng.permutation(unit.max() + 1) % FOLDS)[unit]
    is_split = np.bincount(np.unique(pattern * FOLDS + fold) // FOLDS) > 1
    return np.unique(fold, return_inverse=True)[1], float((is_copied & is_split)[pattern].mean())


def _rare_rows(layout: Layout, labels: Array, fold: Array, is_allowed: bool) -> Array:
    """The rows of classes too rare to hold out. If that `is_allowed`, every fold trains on them."""
    is_rare = np.zeros(len(labels), dtype=bool)
    for k, label in enumerate(layout.classes):
        folds = fold[labels == k]
        if len(folds) < FOLDS or np.ptp(folds) == 0:
            where = "" if len(folds) < FOLDS else ", all in one fold"
            message = (
                f"The label {listing([label])} is too rare to cross-fit a learner: it has "
                f"{len(folds):,} rows{where}. Every class needs {FOLDS} rows or more, in several "
                "clusters if there are clusters. Merge it with another class, or drop its rows."
            )
            if not is_allowed:
                raise DataError(message)
            warn(f"{message} Its rates and errors here are too low.", IdentificationWarning)
            is_rare |= labels == k
    return is_rare


@dataclass(frozen=True)
class _Training:
    """The work of one fold. The arrays after `repeats` refer to those repeats of the rows."""

    basis: LearnedBasis
    n_classes: int
    rows: Rows
    repeats: Array
    weights: Array | None
    fold: Array
    is_rare: Array  # of a class that every fold must train on
    order: Array  # in which to train; it does not depend on the data's order
    seed: int

    @property
    def features(self) -> Any:
        """What the basis reads, for all the rows."""
        return self.rows.raw if self.basis.is_raw else self.rows.features

    def __call__(self, number: int) -> tuple[Any, Array | None, Array]:
        """The learner and the linear logit of the other folds, and this fold's repeats' scores."""
        chosen, basis = self.order[((self.fold != number) | self.is_rare)[self.order]], self.basis
        features = take(self.features, self.repeats[chosen])
        labels = self.rows.labels[self.repeats[chosen]]
        weights = None if self.weights is None else self.weights[chosen]
        linear = None
        if not basis.is_raw and features.shape[1] <= WIDE:
            linear = linear_logit(features, labels, weights, self.n_classes)
        held_out, place = np.unique(self.repeats[self.fold == number], return_inverse=True)
        try:
            model = seeded_copy(basis.estimator, self.seed + number)
            train(model, basis.table(features), labels, weights)
            scores = basis.fold_scores(model, linear, take(self.features, held_out), self.n_classes)
        except Exception as error:  # the user's own code runs
            reason = f"failed in fold {number + 1}, with {type(error).__name__}: {error}"
            raise _LearnerError(reason) from error
        return model, linear, scores[place]


class _LearnerError(Exception):
    """The learner cannot be trained on its input in one form."""


def _candidates(basis: LearnedBasis, raw: Any) -> list[LearnedBasis]:
    """The basis with each form of input that it may be given, in the order to try them."""
    encoded = [] if basis.is_raw else [replace(basis, form=form) for form in basis.encoded_forms]
    if not basis.is_raw and (raw is None or basis.encode):
        return encoded
    table = replace(basis, features=table_design_info(raw), form="table")
    is_text = isinstance(raw, pd.DataFrame) and [dtype.kind for dtype in raw.dtypes] == ["O"]
    return [*encoded, table, *[replace(table, form="column")] * is_text]


def _train_folds(work: _Training, n_jobs: int | None, disp: bool | None) -> tuple[_Training, Any]:
    """The work with the first form of input that the learner takes, and each fold's outcome."""
    failures: dict[str, _LearnerError] = {}
    for basis in _candidates(work.basis, work.rows.raw):
        work = replace(work, basis=basis)
        try:
            with showing(False if disp is False else None):
                folds = range(work.fold.max() + 1)
                return work, run_all(work, folds, n_jobs, disp, "Cross-fitting")
        except _LearnerError as error:
            failures.setdefault("as they are" if basis.is_raw else "as numbers", error)
    tried = "".join(f"Given the covariates {how}, it {error}\n" for how, error in failures.items())
    raise ELNoiseError(
        f"The learner {basis.name} cannot be trained.\n{tried}Try it alone, with the classes as 0 "
        f"to {work.n_classes - 1}. With encode=True it gets numbers, and categories as dummies; "
        "with encode=False, the data's own columns."
    ) from next(iter(failures.values())).__cause__


def _held_out_by(keys: list[Array], repeats: Array, fold: Array) -> tuple[Array, Array]:
    """The sorted keys whose rows all lie in one fold, and that fold."""
    distinct, code = np.unique(np.array(keys)[:, repeats].ravel(), return_inverse=True)
    is_in = np.zeros((len(distinct), FOLDS), dtype=bool)
    is_in[code, np.tile(fold, len(keys))] = True
    in_one = is_in.sum(axis=1) == 1
    return distinct[in_one], is_in[in_one].argmax(axis=1)


def _with_design(inputs: Inputs, basis: LearnedBasis, design: Array) -> Inputs:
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
        rows=replace(inputs.kept_rows, design=np.asfortranarray(design)),
        basis=None,
    )


def cross_fitted(
    inputs: Inputs, options: Any, n_jobs: int | None, disp: bool | None, allows_rare: bool
) -> Inputs:
    """`inputs` with their learner's out-of-fold scores as the design, if they have a learner.

    `options` are those of either kind of fit: they give the sampling design and the seed.
    """
    layout = inputs.spec.layout
    if layout.learner is None:
        return inputs
    rows, rng = inputs.kept_rows, generator(options.rng)
    basis = replace(layout.learner, models=(), linear=None, used=None, keys=None, folds=None)
    keys = basis.row_keys(rows.features, rows.raw)[0]
    repeats, weights = _repeats(rows)
    sampling = read_sampling(inputs, options.cov_type, options.cov_kwds)
    fold, split_copies = _folds(keys, rows.labels, repeats, sampling, rng)
    labels = rows.labels[repeats]
    is_rare = _rare_rows(layout, labels, fold, allows_rare)
    if weights is not None and weight_argument(basis.estimator) is None:
        warn(
            f"{basis.name} takes no sample_weight, so it is trained without the weights. The "
            "rates, the shares and the classifiers' errors still use them."
        )
    order = np.lexsort((labels, keys[repeats]))
    order = order[rng.permutation(len(order))]
    order = order[labels[order] < layout.n_classes]  # "unsure" is no class to learn
    seed = int(rng.integers(2**31 - FOLDS))
    work = _Training(basis, layout.n_classes, rows, repeats, weights, fold, is_rare, order, seed)
    work, outcomes = _train_folds(work, n_jobs, disp)
    basis, (models, linear, parts) = work.basis, zip(*outcomes, strict=True)
    probe = basis.table(take(work.features, repeats[order[:_PROBE_ROWS]]))
    if is_trained(seeded_copy(basis.estimator, seed), probe):
        warn(
            f"A fresh copy of {basis.name} is already trained, in whole or in part. If it was "
            "trained on any of these rows, it has seen their labels: the noise rates come out too "
            "low and limits do not hold. Pass it untrained, unless it learned from other rows.",
            IdentificationWarning,
        )
    # A row's score is the mean of its repeats', each of which was held out.
    scores = np.zeros((len(keys), parts[0].shape[1]))
    np.add.at(scores, repeats[np.argsort(fold, kind="stable")], np.vstack(parts))
    scores = scores / scores[:, :1]
    # A score that is constant within each fold shows the other folds' labels, and nothing of x.
    varies = np.any([np.ptp(part, axis=0) > 0 for part in parts], axis=0)
    used = np.append(0, np.flatnonzero(varies))
    used = used[independent_columns(scores[:, used], rows.weights)]
    known, own = _held_out_by(basis.row_keys(rows.features, rows.raw), repeats, fold)
    coef = None if linear[0] is None else np.array(linear)
    basis = replace(basis, models=models, linear=coef, used=used, keys=known, folds=own)
    return _with_design(inputs, replace(basis, split_copies=split_copies), scores[:, used])
