"""A scikit-learn estimator. It needs scikit-learn, which the rest of the package does not."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from ._errors import DataError, listing, warn
from .core.arrays import Array
from .core.basis import independent_columns
from .model import ELNoisyLogit

__all__ = ["ELNoisyClassifier"]


class ELNoisyClassifier(ClassifierMixin, BaseEstimator):
    """Predicts the true class after training on noisy labels.

    Parameters
    ----------
    l2 : float or "cv", default=1.0
        The ridge on standardised slopes. As in scikit-learn, and unlike `ELNoisyLogit.fit`, the
        default is not 0.
    constraints : str, list of str or array_like, optional
        What is known about the noise rates, as for `ELNoisyLogit`.
    diag_penalty : float, default=0.0
        As for `ELNoisyLogit.fit`.
    alpha : dict or float, optional
        Limits on class errors. If given, `predict` follows a Neyman-Pearson rule.
    weights, delta : optional
        As for `ELNoisyLogitResults.np_classifier`.
    random_state : int, optional
        The seed; the default is fixed.

    Attributes
    ----------
    classes_ : numpy.ndarray
        The labels.
    transition_matrix_ : numpy.ndarray
        P(observed label | true class), observed × true.
    results_ : ELNoisyLogitResults
        The fit, with its inference. Collinear features are left out of it, with a warning.
    classifier_ : NPClassifier or None
        The Neyman-Pearson rule.
    """

    def __init__(
        self,
        *,
        l2: float | str = 1.0,
        constraints: Any = None,
        diag_penalty: float = 0.0,
        alpha: Any = None,
        weights: Any = None,
        delta: float | None = None,
        random_state: int | None = None,
    ) -> None:
        self.l2 = l2
        self.constraints = constraints
        self.diag_penalty = diag_penalty
        self.alpha = alpha
        self.weights = weights
        self.delta = delta
        self.random_state = random_state

    def fit(self, X: Any, y: Any) -> Self:
        """Fit to features `X` (rows × features, with no constant) and noisy labels `y`."""
        X, y = validate_data(self, X, y, dtype=np.float64)
        check_classification_targets(y)
        self.classes_ = np.unique(y)
        if len(self.classes_) < 2:
            raise DataError("y has only one class. The model needs at least two.")
        design = np.column_stack([np.ones(len(X)), X])
        features = getattr(self, "feature_names_in_", [f"x{j}" for j in range(X.shape[1])])
        names = np.array(["(constant)", *features])
        kept = independent_columns(design, None)
        if len(kept) < len(names):
            warn(f"Collinear features are left out: {listing(np.delete(names, kept))}.")
        self._kept = kept
        exog = dict(zip(names[kept].tolist(), design[:, kept].T, strict=True))
        model = ELNoisyLogit(y, exog, constraints=self.constraints)
        self.results_ = model.fit(l2=self.l2, diag_penalty=self.diag_penalty, rng=self.random_state)
        if len(self.results_.classes) != len(self.classes_):
            raise DataError("y holds blank labels. Drop those rows, or give them a name.")
        self.transition_matrix_ = self.results_.transition_matrix.to_numpy()
        self.classifier_ = None
        if self.alpha is not None:
            self.classifier_ = self.results_.np_classifier(
                self.alpha, self.weights, delta=self.delta
            )
        return self

    def _design(self, X: Any) -> Array:
        check_is_fitted(self)
        X = validate_data(self, X, dtype=np.float64, reset=False)
        return np.column_stack([np.ones(len(X)), X])[:, self._kept]

    def predict_proba(self, X: Any) -> Array:
        """Return the probabilities of the true classes, rows × classes."""
        design = self._design(X)
        return self.results_.predict(design).to_numpy(copy=True)

    def predict(self, X: Any) -> Array:
        """Return the most probable true class or, with `alpha`, the Neyman-Pearson rule's."""
        check_is_fitted(self)
        if self.classifier_ is None:
            return self.classes_[self.predict_proba(X).argmax(axis=1)]
        return self.classifier_.predict(self._design(X)).to_numpy(dtype=self.classes_.dtype)
