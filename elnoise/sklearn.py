"""A scikit-learn estimator. It needs scikit-learn, which the rest of the package does not."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from functools import partial
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import Tags, _safe_indexing, get_tags, indexable
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, column_or_1d, validate_data

from ._utils.errors import (
    DataError,
    IdentificationError,
    IdentificationWarning,
    check_fraction,
    listing,
    warn,
)
from ._utils.linalg import Array
from ._utils.types import ByClass, Hypothesis, Learner, NewData
from .data import frames
from .data.categories import label_codes
from .learners.estimators import components, takes_gaps
from .likelihood.whitening import independent_columns
from .model import ELNoisyLogit
from .neyman_pearson.arguments import read_goal
from .results import ELNoisyLogitResults
from .results.aipw import AIPWResults
from .specification.new_data import ADDED_CONSTANT, logit_design, new_frame
from .specification.readers import FEATURES

__all__ = ["ELNoisyClassifier", "noisy_log_loss"]


def _check_same_order(*arguments: object) -> None:
    """scikit-learn pairs rows by position, so the same labels in another order are a mistake."""
    indexes = [item.index for item in arguments if isinstance(item, pd.Series | pd.DataFrame)]
    for first, second in itertools.combinations(indexes, 2):
        # 0, 1, 2, ... is what a transformer gives a frame, whatever index it came with.
        made_up = isinstance(first, pd.RangeIndex) or isinstance(second, pd.RangeIndex)
        reordered = len(first) == len(second) and not first.equals(second)
        if reordered and first.isin(second).all():
            message = (
                "X, y or another argument have the same index in different orders, and their rows "
                "are paired by position. Put them in one order, as with y.loc[X.index], or pass "
                "arrays if the positions are right."
            )
            if not made_up:
                raise DataError(message)
            warn(message)


def _row_weights(sample_weight: ArrayLike, n_rows: int) -> Array:
    """One checked weight for each row."""
    given = np.asarray(sample_weight)
    source = frames.select(pd.DataFrame(index=pd.RangeIndex(n_rows)))
    values = source.values(np.full(n_rows, given) if given.ndim == 0 else given, "sample_weight")
    weights = frames.numbers(values, "sample_weight")
    if not (np.isfinite(weights) & (weights >= 0)).all() or not weights.any():
        raise DataError("sample_weight must be finite and not negative, and not all zero.")
    return weights


def _by_position(value: Any, name: str, n_rows: int) -> Any:
    """A per-row argument as an array with no index, and None or a number as it is."""
    if not np.ndim(value):
        return value
    if np.shape(value) != (n_rows,):
        raise DataError(f"{name} needs one value for each of the {n_rows:,} rows of X.")
    return pd.Series(frames.as_pandas(value)).array


def _scaled(penalty: Any, scale: float) -> Any:
    """A penalty over `scale`. Anything but numbers is left for `fit` to read or refuse."""
    if scale == 1:
        return penalty
    if isinstance(penalty, Mapping):
        return {label: _scaled(value, scale) for label, value in penalty.items()}
    if isinstance(penalty, list | tuple):
        return [_scaled(value, scale) for value in penalty]
    return penalty / scale if isinstance(penalty, Real | np.ndarray | pd.Series) else penalty


class ELNoisyClassifier(ClassifierMixin, BaseEstimator):
    """Predicts the true class after training on noisy labels.

    Parameters
    ----------
    l2 : float or "cv", default=1.0
        The ridge on standardised slopes. As in scikit-learn, and unlike `ELNoisyLogit.fit`, the
        default is not 0. With a ridge and no constraints, features that take too few values to
        identify the noise give a plain logit and an `IdentificationWarning`.
    constraints : str, list of str or array_like, optional
        What is known about the noise rates, as for `ELNoisyLogit`.
    diag_penalty : float, default=0.0
        As for `ELNoisyLogit.fit`.
    alpha : dict or float, optional
        Limits on class errors. If given, `predict` follows a Neyman-Pearson rule. Inside
        ``VotingClassifier`` or ``BaggingClassifier`` the keys are the labels' codes, from 0.
    weights, delta : optional
        As for `ELNoisyLogitResults.np_classifier`.
    random_state : int, optional
        The seed; the default is fixed.
    learner : classifier, optional
        As for `ELNoisyLogit`: a forest, a booster or a pipeline, for a boundary of any shape.
    n_jobs : int, optional
        joblib workers for the learner's folds. The result does not depend on it.
    encode : bool, optional
        False gives the learner `X` as it is, and True as a matrix of finite numbers. By default it
        gets a matrix if `X` makes one, and otherwise `X`: texts, a sparse matrix or a frame.

    Attributes
    ----------
    classes_ : numpy.ndarray
        The labels.
    transition_matrix_ : numpy.ndarray
        P(observed label | true class), observed × true.
    results_ : ELNoisyLogitResults or AIPWResults
        The fit, with its inference; its methods take `X` as it is. Without a learner, collinear
        features are left out of it, with a warning.
    classifier_ : NPClassifier or None
        The Neyman-Pearson rule.

    Examples
    --------
    >>> from elnoise import datasets
    >>> from elnoise.sklearn import ELNoisyClassifier
    >>> data = datasets.make_binary()
    >>> fitted = ELNoisyClassifier().fit(data[["x1", "x2", "x3"]], data["noisy"])
    >>> fitted.transition_matrix_.round(1)
    array([[0.9, 0.1],
           [0.1, 0.9]])
    """

    # Older pickles lack these attributes.
    learner: Learner | None = None
    n_jobs: int | None = None
    encode: bool | None = None
    _as_is = False  # whether the learner is given X as it is

    def __init__(
        self,
        *,
        l2: float | str = 1.0,
        constraints: Hypothesis | None = None,
        diag_penalty: float = 0.0,
        alpha: ByClass | float | None = None,
        weights: ByClass | None = None,
        delta: float | None = None,
        random_state: int | None = None,
        learner: Learner | None = None,
        n_jobs: int | None = None,
        encode: bool | None = None,
    ) -> None:
        self.l2 = l2
        self.constraints = constraints
        self.diag_penalty = diag_penalty
        self.alpha = alpha
        self.weights = weights
        self.delta = delta
        self.random_state = random_state
        self.learner = learner
        self.n_jobs = n_jobs
        self.encode = encode

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        if hasattr(self.learner, "__sklearn_tags__") and not self.encode:
            tags.input_tags.sparse = get_tags(self.learner).input_tags.sparse
            tags.input_tags.allow_nan = takes_gaps(self.learner)
        return tags

    def fit(
        self,
        X: NewData,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        validated: ArrayLike | None = None,
        validation_prob: ArrayLike | float | None = None,
        groups: ArrayLike | None = None,
    ) -> Self:
        """Fit to features and noisy labels.

        Parameters
        ----------
        X : array_like or data frame
            Rows × features, with no constant; or whatever the learner takes.
        y : array_like
            The observed labels.
        sample_weight : array_like, optional
            As in scikit-learn, a weight of 2 gives the estimates that a repeated row would. For
            the standard errors in `results_`, whole numbers count as repeated rows, and any
            others as sampling weights.
        validated : array_like, optional
            Each row's true class, None or NaN where unknown. With it the fit is that of
            `ELNoisyLogit.fit_aipw`, which needs no model of the noise and takes no penalty. If
            they are too few for the features, a ridge logit serves as the learner, with a warning.
        validation_prob : array_like or float, optional
            Each row's probability of being validated, as for `ELNoisyLogit.fit_aipw`.
        groups : array_like, optional
            Clusters, such as patients. Folds keep them whole, and standard errors allow for them.

        Returns
        -------
        ELNoisyClassifier
            This estimator, fitted.

        Examples
        --------
        >>> from elnoise import datasets
        >>> from elnoise.sklearn import ELNoisyClassifier
        >>> data = datasets.make_binary()
        >>> X, y = data[["x1", "x2", "x3"]].to_numpy(), data["noisy"]
        >>> ELNoisyClassifier().fit(X, y).classes_.tolist()
        [0, 1]
        """
        _check_same_order(X, y, sample_weight, validated, validation_prob, groups)
        if validated is None and validation_prob is not None:
            raise DataError("validation_prob= needs validated=, the true classes that are known.")
        table, labels = self._read(X, y)
        check_classification_targets(labels)
        weights = None if sample_weight is None else _row_weights(sample_weight, len(labels))
        given = {"validated": validated, "validation_prob": validation_prob, "groups": groups}
        by_row = {name: _by_position(value, name, len(labels)) for name, value in given.items()}
        if weights is not None:
            rows = np.flatnonzero(weights)
            table, labels, weights = _safe_indexing(table, rows), labels[rows], weights[rows]
            by_row = {name: v[rows] if np.ndim(v) else v for name, v in by_row.items()}
        self.classes_ = np.unique(labels)
        if len(self.classes_) < 2:
            raise DataError("y has only one class. The model needs at least two.")
        if self.alpha is not None:  # so that bad limits are refused before any training
            classes = tuple(self.classes_.tolist())
            read_goal(self.alpha, self.weights, classes, 0, np.ones(len(classes)))
            check_fraction("delta", 0.5 if self.delta is None else self.delta)
        exog = table if self._as_is else self._first_design(table, weights)
        fit = partial(self._results, labels, exog, weights, by_row)
        try:
            self.results_ = fit(self.constraints, self.learner)
        except IdentificationError as error:
            # scikit-learn expects a penalised classifier to fit any data, as in a small fold.
            if validated is None and self.constraints is None and self.l2 != 0:
                warn(f"{error} This fit takes the labels to have no noise.", IdentificationWarning)
                self.results_ = fit("no_noise", self.learner)
            elif validated is not None and self.learner is None and self.l2 != 0:
                warn(f"{error} This fit calibrates the scores of a ridge logit instead.")
                ridge_logit = make_pipeline(StandardScaler(), LogisticRegression())
                self.results_ = fit(self.constraints, ridge_logit)
            else:
                raise
        if len(self.results_.classes) != len(self.classes_):
            raise DataError("y holds blank labels. Drop those rows, or give them a name.")
        self.transition_matrix_ = self.results_.transition_matrix.to_numpy()
        self.classifier_ = None
        if self.alpha is not None:
            rule = self.results_.np_classifier(self.alpha, self.weights, delta=self.delta)
            # np_classifier warns of a failure, and leaves cautions to a summary that is not shown.
            statuses = {c.status for c in self.results_._all_checks if c.name != "penalty"}
            if validated is None and statuses & {"warn", "fail"} == {"warn"}:
                message = "The limits may not hold without validated=. The fit's diagnostics:"
                warn(f"{message} {rule.verdict}.", IdentificationWarning)
            self.classifier_ = rule
        return self

    @property
    def _dtypes(self) -> list[Any]:
        return [np.float64] if self.learner is None else [np.float64, np.float32]

    def _read(self, X: NewData, y: ArrayLike) -> tuple[Any, Array]:
        """`X` as a matrix of finite numbers or, failing that, as it is for a learner; and `y`."""
        self._as_is = self.encode is False
        try:
            if not self._as_is:
                return validate_data(self, X, y, dtype=self._dtypes)
        except (TypeError, ValueError) as error:
            if self.learner is None or self.encode:
                raise
            if isinstance(X, np.ndarray):  # no learner could take these either
                is_vector = X.ndim < 2 and X.dtype.kind not in "OUS"
                if is_vector or not X.size or isinstance(error, TypeError):
                    raise
        self._as_is, labels = True, validate_data(self, y=y)
        return indexable(validate_data(self, X, skip_check_array=True), labels)[0], labels

    def _first_design(self, matrix: Array, weights: Array | None) -> pd.DataFrame:
        """Choose the design's columns: a learner takes them all, and needs no constant."""
        features = getattr(self, "feature_names_in_", [f"x{j}" for j in range(matrix.shape[1])])
        if self.learner is not None:
            return pd.DataFrame(matrix, columns=list(features), copy=False)
        design = np.column_stack([np.ones(len(matrix)), matrix])
        names = np.array([ADDED_CONSTANT, *features])
        self._kept = kept = independent_columns(design, weights)
        if len(kept) < len(names):
            warn(f"Collinear features are left out: {listing(np.delete(names, kept))}.")
            design = design[:, kept]
        exog = pd.DataFrame(design, columns=names[kept].tolist(), copy=False)
        exog.attrs[FEATURES] = names[1:].tolist()
        return exog

    def _results(
        self,
        y: Array,
        exog: Any,
        weights: Array | None,
        by_row: dict[str, Any],
        constraints: Any,
        learner: Any,
    ) -> ELNoisyLogitResults | AIPWResults:
        counted = weights is None or (weights % 1 == 0).all()
        model = ELNoisyLogit(
            pd.Categorical(y),
            exog,
            constraints=constraints,
            freq_weights=weights if counted else None,
            sampling_weights=None if counted else weights,
            validated=by_row["validated"],
            learner=learner,
            encode=False if self._as_is else None,
        )
        model._allows_rare_classes = True  # scikit-learn expects any small fold to be fitted
        options: dict[str, Any] = {"rng": self.random_state, "n_jobs": self.n_jobs}
        if by_row["groups"] is not None:
            options |= {"cov_type": "cluster", "cov_kwds": {"groups": by_row["groups"]}}
        if by_row["validated"] is not None:
            if self.l2 not in (0, 1) or np.any(self.diag_penalty):
                warn("With validated= the fit is fit_aipw's: l2 and diag_penalty have no effect.")
            return model.fit_aipw(by_row["validation_prob"], **options)
        # Sampling weights are scaled to average 1, so the penalties are scaled with them.
        scale = 1.0 if weights is None or counted else float(weights.mean())
        l2, diag_penalty = _scaled(self.l2, scale), _scaled(self.diag_penalty, scale)
        return model.fit(l2=l2, diag_penalty=diag_penalty, **options)

    def _design(self, X: NewData) -> Any:
        """New rows, in the form that `results_` was given its own."""
        check_is_fitted(self)
        if self._as_is:
            return validate_data(self, X, reset=False, skip_check_array=True)
        matrix = validate_data(self, X, dtype=self._dtypes, reset=False)
        if (names := self.results_._layout.covariates.names)[0] == ADDED_CONSTANT:
            matrix = np.column_stack([np.ones(len(matrix)), matrix])[:, self._kept]
        return pd.DataFrame(matrix, columns=names, copy=False)

    def predict_proba(self, X: NewData) -> Array:
        """Return the probabilities of the true classes.

        Parameters
        ----------
        X : array_like or data frame
            Rows × features.

        Returns
        -------
        numpy.ndarray
            Rows × classes.

        Examples
        --------
        >>> from elnoise import datasets
        >>> from elnoise.sklearn import ELNoisyClassifier
        >>> data = datasets.make_binary()
        >>> X, y = data[["x1", "x2", "x3"]].to_numpy(), data["noisy"]
        >>> ELNoisyClassifier().fit(X, y).predict_proba([[1, 1, 0]]).round(2).tolist()
        [[0.32, 0.68]]
        """
        design = self._design(X)
        return self.results_.predict(design).to_numpy(copy=True)

    def predict(self, X: NewData) -> Array:
        """Return the most probable true class or, with `alpha`, the Neyman-Pearson rule's.

        Parameters
        ----------
        X : array_like or data frame
            Rows × features.

        Returns
        -------
        numpy.ndarray
            One label for each row.

        Examples
        --------
        >>> from elnoise import datasets
        >>> from elnoise.sklearn import ELNoisyClassifier
        >>> data = datasets.make_binary()
        >>> X, y = data[["x1", "x2", "x3"]].to_numpy(), data["noisy"]
        >>> ELNoisyClassifier(alpha={0: 0.05}).fit(X, y).predict([[0, 0, 0], [1, 1, 1]]).tolist()
        [0, 1]
        """
        check_is_fitted(self)
        if self.classifier_ is None:
            return self.classes_[self.predict_proba(X).argmax(axis=1)]
        # Only the results know the training rows again after pickling, so they make the design.
        layout, classifier = self.results_._layout, self.classifier_
        assert classifier._scorer is not None
        design = logit_design(layout, new_frame(layout, self._design(X)))
        return self.classes_[classifier._scorer.classify(classifier._rule, design)]


def noisy_log_loss(
    estimator: Any, X: NewData, y: ArrayLike, sample_weight: ArrayLike | None = None
) -> float:
    r"""Score held-out noisy labels under the fitted noise. Pass it as ``scoring=``.

    It is the mean of :math:`\log \sum_k T_{yk} \pi_k(x)`, so higher is better. The usual scorers
    compare the true class's probabilities with the noisy labels, and so prefer no correction.

    Parameters
    ----------
    estimator : classifier
        A fitted `ELNoisyClassifier`, or a pipeline or a search that ends in one. Any other
        classifier is taken to model the noisy label, and gets its ``neg_log_loss``.
    X, y, sample_weight
        The rows, their noisy labels and any weights.

    Returns
    -------
    float

    Examples
    --------
    >>> from elnoise import datasets
    >>> from elnoise.sklearn import ELNoisyClassifier, noisy_log_loss
    >>> data = datasets.make_binary()
    >>> X, y = data[["x1", "x2", "x3"]], data["noisy"]
    >>> round(noisy_log_loss(ELNoisyClassifier().fit(X[:800], y[:800]), X[800:], y[800:]), 1)
    -0.5
    """
    last, proba = estimator, estimator.predict_proba(X)
    while hasattr(last, "best_estimator_") or hasattr(last, "steps"):
        last = last.best_estimator_ if hasattr(last, "best_estimator_") else last.steps[-1][1]
    if isinstance(last, ELNoisyClassifier):
        proba = proba @ last.transition_matrix_.T
    elif any(isinstance(part, ELNoisyClassifier) for part in components(last)):
        raise DataError(
            f"A {type(last).__name__} has no one matrix of noise rates. Score its members."
        )
    codes = label_codes(pd.Series(column_or_1d(y)), last.classes_.tolist(), "y")
    if (codes < 0).any():
        raise DataError("y holds missing or blank labels. Drop those rows.")
    likelihood = np.maximum(proba[np.arange(len(proba)), codes], np.finfo(float).eps)
    weights = None if sample_weight is None else _row_weights(sample_weight, len(codes))
    return float(np.average(np.log(likelihood), weights=weights))
