"""A learned basis g(x): the user's classifier, trained once for each fold, and its saved record.

`cross_fit` trains the folds, and `scores` turns their probabilities into the logit's design.
"""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._utils.errors import ELNoiseError
from .._utils.linalg import Array
from ..formula.design_info import DesignInfo
from .scores import fold_design

_SUM_TOLERANCE = 1e-3  # single precision rounds far less than this
_CONSTANTS = ("Intercept", "const", "(constant)")


def row_keys(features: Array) -> Array:
    """A 64-bit hash of each row. Adding 0 turns −0 into 0."""
    return np.asarray(pd.util.hash_pandas_object(pd.DataFrame(features + 0.0), index=False))


def settings(estimator: Any) -> dict[str, Any]:
    """An estimator's parameters, with those of the estimators inside it."""
    return dict(estimator.get_params() if hasattr(estimator, "get_params") else vars(estimator))


@dataclass(frozen=True)
class LearnedBasis:
    """The user's learner, the columns that it reads and, once cross-fitted, its folds. Saved."""

    estimator: Any  # as given, and never trained
    name: str
    features: DesignInfo
    models: tuple[Any, ...] = ()  # by fold
    linear: Array | None = None  # folds × (K − 1) × (1 + features), if there is a linear logit
    used: Array | None = None  # the scores that are not collinear
    keys: Array | None = None  # sorted `row_keys` of the training rows ...
    folds: Array | None = None  # ... and the fold that held each out

    @classmethod
    def of(cls, estimator: Any, features: DesignInfo) -> LearnedBasis:
        """The untrained basis, with its arguments checked."""
        if isinstance(estimator, type):
            raise ELNoiseError(f"learner= takes an object, not a class: {estimator.__name__}().")
        if lacking := [name for name in ("fit", "predict_proba") if not hasattr(estimator, name)]:
            raise ELNoiseError(
                f"learner= needs scikit-learn's fit and predict_proba, and this "
                f"{type(estimator).__name__} has no {' or '.join(lacking)}. A classifier that "
                "gives only scores can be wrapped in sklearn.calibration.CalibratedClassifierCV."
            )
        if features.has_offset:
            raise ELNoiseError("A learner takes no offset(). Make that column a covariate.")
        steps = [step for _, step in getattr(estimator, "steps", [("", estimator)])]
        basis = cls(estimator, " + ".join(type(step).__name__ for step in steps), features)
        if not basis._covariates:
            raise ELNoiseError("learner= needs covariates to learn from, and the model has none.")
        return basis

    @property
    def _covariates(self) -> list[int]:
        return [j for j, name in enumerate(self.features.names) if name not in _CONSTANTS]

    def table(self, features: Array) -> Array | pd.DataFrame:
        """The learner's X. Only a pipeline gets names: some boosters refuse those like g[T.b]."""
        values = features[:, self._covariates]
        if not any(re.search(r"(^|__)steps$", key) for key in settings(self.estimator)):
            return values
        return pd.DataFrame(values, columns=[self.features.names[j] for j in self._covariates])

    def fold_scores(
        self, model: Any, linear: Array | None, features: Array, n_classes: int
    ) -> Array:
        """Rows × all the design's columns, from one fold's learner and linear logit."""
        proba = np.asarray(model.predict_proba(self.table(features)), dtype=float)
        if proba.shape != (len(features), n_classes):
            raise ELNoiseError(
                f"{self.name}.predict_proba gave the shape {proba.shape} for {len(features):,} "
                f"rows and {n_classes} classes. It must give one column for each class."
            )
        is_valid = (proba >= 0).all(axis=1) & (np.abs(proba.sum(axis=1) - 1) < _SUM_TOLERANCE)
        if not is_valid.all():
            raise ELNoiseError(
                f"{self.name}.predict_proba gave NaN, or values that are not probabilities, in "
                f"{(~is_valid).sum():,} rows. Scale the covariates, or regularise the learner."
            )
        order = np.argsort(getattr(model, "classes_", range(proba.shape[1])))
        return fold_design(proba[:, order], linear, features)

    def design(self, features: Array, n_classes: int) -> Array:
        """The mean of the folds' scores, and NaN where a covariate is missing.

        A training row that comes again is scored by the one fold that did not see its label.
        """
        if self.used is None or self.keys is None or self.folds is None:
            raise untrained()
        keys = row_keys(features)
        place = np.searchsorted(self.keys, keys)
        is_known = np.append(self.keys, np.uint64(0))[place] == keys
        own = np.where(is_known, np.append(self.folds, -1)[place], -1)
        is_complete = ~np.isnan(features).any(axis=1)
        total = np.zeros((len(features), len(self.used)))
        for fold, model in enumerate(self.models):
            linear = None if self.linear is None else self.linear[fold]
            if (rows := is_complete & np.isin(own, (fold, -1))).any():
                total[rows] += self.fold_scores(model, linear, features[rows], n_classes)[
                    :, self.used
                ]
        return total / np.where(is_complete, total[:, 0], np.nan)[:, None]  # the constant counts


def untrained() -> ELNoiseError:
    """The error for work that needs the scores before there are any."""
    return ELNoiseError(
        "With learner= the design exists only once the learner is trained. Call fit() or "
        "fit_aipw(), and use the results or their .model."
    )
