"""A learned basis g(x): the user's classifier, trained once for each fold, and its saved record.

`cross_fit` trains the folds, and `scores` turns their probabilities into the logit's design.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from .._utils.errors import ELNoiseError
from .._utils.linalg import Array
from ..formula.design_info import DesignInfo
from .estimators import components
from .row_keys import exact_keys, rounded_keys
from .scores import fold_design

WIDE = 200  # columns; past this, work column by column would cost more than many learners do
CONSTANTS = ("Intercept", "const", "(constant)")
_SUM_TOLERANCE = 1e-3  # single precision rounds far less than this


def take(table: Any, rows: Array) -> Any:
    """A copy of some rows of a frame, an array or a sparse matrix."""
    return table.take(rows) if isinstance(table, pd.DataFrame) else table[rows]


@dataclass(frozen=True)
class LearnedBasis:
    """The user's learner, the columns that it reads and, once cross-fitted, its folds. Saved."""

    estimator: Any  # as given, and never trained
    name: str
    features: DesignInfo
    models: tuple[Any, ...] = ()  # by fold
    linear: Array | None = None  # folds × (K − 1) × (1 + features), if there is a linear logit
    used: Array | None = None  # the scores that are not collinear
    keys: Array | None = None  # sorted `row_keys` of the training rows; saved only beside the rows
    folds: Array | None = None  # the fold that held out the row of each key
    order: tuple[int, ...] | None = None  # of the encoded columns; before format 4, the design's
    # What the learner is given: the encoded columns as an "array" or a "named" frame, or the data
    # as they are, as a "table" or as one "column". None is the first of `encoded_forms`.
    form: str | None = None
    dtype: str = "float64"  # of the encoded columns
    encode: bool | None = None  # True allows only the encoded forms; False keeps rows with gaps
    split_copies: float = 0.0  # the share of rows that are many copies of one, in several folds

    @classmethod
    def of(cls, estimator: Any, features: DesignInfo, **fields: Any) -> Self:
        """The untrained basis, with its arguments checked."""
        if isinstance(estimator, type):
            raise ELNoiseError(f"learner= takes an object, not a class: {estimator.__name__}().")
        # A stack with the default final estimator has predict_proba only once it is trained.
        is_stack = any(getattr(p, "final_estimator", 0) is None for p in components(estimator))
        lacking = [name for name in ("fit", "predict_proba") if not hasattr(estimator, name)]
        if lacking and not is_stack:
            raise ELNoiseError(
                f"learner= needs scikit-learn's fit and predict_proba, and this "
                f"{type(estimator).__name__} has no {' or '.join(lacking)}. A classifier that "
                "gives only scores can be wrapped in sklearn.calibration.CalibratedClassifierCV."
            )
        if features.has_offset:
            raise ELNoiseError("A learner takes no offset(). Make that column a covariate.")
        steps = [step for _, step in getattr(estimator, "steps", [("", estimator)])]
        return cls(estimator, " + ".join(type(s).__name__ for s in steps), features, **fields)

    def without_rows(self) -> Self:
        """The basis with nothing for each row. It no longer knows its training rows."""
        return replace(self, keys=None, folds=None)

    @property
    def is_raw(self) -> bool:
        """Whether the learner takes the data as they are, and not encoded as numbers."""
        return self.form in ("table", "column")

    @property
    def encoded_forms(self) -> tuple[str, str]:
        """The forms of the encoded columns, in the order to try: a pipeline may need names."""
        has_steps = any(hasattr(part, "steps") for part in components(self.estimator))
        return ("named", "array") if has_steps else ("array", "named")

    def table(self, features: Any) -> Any:
        """The learner's X, from the encoded columns or, if it `is_raw`, from the data."""
        if self.is_raw:
            return features.iloc[:, 0] if self.form == "column" else features
        names = self.features.names
        columns = [j for j in self.order or range(len(names)) if names[j] not in CONSTANTS]
        # A narrow table is copied, since the linear logit reads it after the learner has.
        is_all = len(names) > WIDE and columns == list(range(len(names)))
        values = (features if is_all else features[:, columns]).astype(self.dtype, copy=False)
        if (self.form or self.encoded_forms[0]) == "array":
            return values
        return pd.DataFrame(values, columns=[names[j] for j in columns], copy=False)

    def row_keys(self, features: Any, raw: Any) -> list[Array]:
        """The hashes by which rows are known, the most exact first.

        The rounded one is of the data's own columns where there are any, since a term such as
        log(x) would spread a rounding error. It alone is cheap enough for a wide table.
        """
        rounded = rounded_keys(features if raw is None else raw)
        if self.is_raw or (self.order is not None and features.shape[1] > WIDE):
            return [rounded]
        return [exact_keys(features), rounded]

    def fold_scores(self, model: Any, linear: Array | None, features: Any, n_classes: int) -> Array:
        """Rows × all the design's columns, from one fold's learner and linear logit."""
        predict, table = model.predict_proba, self.table(features)
        try:
            proba = np.asarray(predict(table), dtype=float)
        except Exception as error:  # the user's own code runs
            raise ELNoiseError(f"{self.name}.predict_proba raised {error!r}.") from error
        if proba.shape != (n_rows := features.shape[0], n_classes):
            raise ELNoiseError(
                f"{self.name}.predict_proba gave the shape {proba.shape} for {n_rows:,} "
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

    def design(self, features: Any, raw: Any, is_complete: Array, n_classes: int) -> Array:
        """The mean of the folds' scores, and NaN in the rows that are not complete.

        A training row that comes again is scored by the one fold that did not see its label.
        """
        if self.used is None:
            raise untrained()
        own = np.full(len(is_complete), -1)
        if self.keys is not None and self.folds is not None and len(self.keys):
            for keys in reversed(self.row_keys(features, raw)):
                place = np.searchsorted(self.keys[:-1], keys)
                own = np.where(self.keys[place] == keys, self.folds[place], own)
        total = np.zeros((len(own), len(self.used)))
        for fold, model in enumerate(self.models):
            linear = None if self.linear is None else self.linear[fold]
            if len(rows := np.flatnonzero(is_complete & np.isin(own, (fold, -1)))):
                scores = self.fold_scores(model, linear, take(features, rows), n_classes)
                total[rows] += scores[:, self.used]
        return total / np.where(is_complete, total[:, 0], np.nan)[:, None]  # the constant counts


def untrained() -> ELNoiseError:
    """The error for work that needs the scores before there are any."""
    return ELNoiseError(
        "With learner= the design exists only once the learner is trained. Call fit() or "
        "fit_aipw(), and use the results or their .model."
    )
