"""The Neyman-Pearson classifier, and `np_rule`, which builds one from any probabilities."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ._errors import DataError, listing
from .core.arrays import Array, Seed, generator
from .core.parallel import one_thread
from .design import frames
from .design.levels import MAX_CLASSES, label_codes, match_label
from .design.predictor import new_design, new_frame
from .inference.fit import standard_errors
from .neyman_pearson.from_fit import Scorer
from .neyman_pearson.rules import Rule, build_rule, find_solver, read_goal, sampling_errors
from .neyman_pearson.task import Task, decide
from .report.document import Displayed, Report
from .report.summaries import rule_summary
from .saving.files import Saved


def _probabilities(proba: Any, classes: tuple[Any, ...] | None = None) -> pd.DataFrame:
    """Checked rows × classes probabilities, with the columns in the order of `classes`."""
    frame = (
        frames.as_frame(proba) if hasattr(proba, "columns") else pd.DataFrame(np.atleast_2d(proba))
    )
    if classes is not None:
        order = [match_label(label, list(frame.columns)) for label in classes]
        named = hasattr(proba, "columns") and not isinstance(frame.columns, pd.RangeIndex)
        if frame.shape[1] != len(classes) or (named and None in order):
            raise DataError(f"The probabilities need one column for each of {listing(classes)}.")
        frame = frame.iloc[:, order] if named else frame
    values = frame.apply(pd.to_numeric, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    sums = values.sum(axis=1)
    if (
        not 2 <= frame.shape[1] <= MAX_CLASSES
        or (values < 0).any()
        or (np.abs(sums - 1) > 0.01).any()
    ):
        raise DataError(
            f"The probabilities must be rows × classes, with 2 to {MAX_CLASSES} classes, none "
            "negative and each row summing to 1. For one column p, pass numpy.c_[1 - p, p]."
        )
    return pd.DataFrame(values, index=frame.index, columns=frame.columns)


class NPClassifier(Displayed, Saved):
    """A classifier that holds chosen class errors under limits.

    Get one from `ELNoisyLogitResults.np_classifier` or `np_rule`. It holds no training rows.

    Attributes
    ----------
    classes : list
        The labels, in order.
    feasible : bool
        Whether the rule meets the limits.
    alpha, multipliers : pandas.Series
        The limits and their Lagrange multipliers, for the classes that have a limit.
    errors, errors_se : pandas.Series
        The estimated error on each true class, and its standard error.
    objective : float
        The weighted sum of `errors`.
    dual_value : float
        The dual's maximum: the objective of the best rule that may split tied rows at random.
    guarantee : str
        What is promised about the limits.
    """

    _kind = "classifier"

    def __init__(self, rule: Rule, scorer: Scorer | None) -> None:
        self._rule, self._scorer = rule, scorer
        goal = rule.goal
        self._index = index = pd.Index(goal.classes, name="true", tupleize_cols=False)
        self.classes, self.feasible = list(goal.classes), bool(rule.feasible)
        self.alpha = pd.Series(goal.limits, index=index).dropna()
        self.multipliers = pd.Series(rule.multipliers, index=self.alpha.index, copy=True)
        self.errors = pd.Series(rule.errors, index=index, copy=True)
        self.errors_se = pd.Series(standard_errors(rule.errors_cov), index=index)
        self.objective, self.dual_value = float(goal.weights @ rule.errors), float(rule.dual_value)
        self.guarantee = rule.guarantee

    def _state(self) -> dict[str, Any]:
        return {"rule": self._rule, "scorer": self._scorer}

    @classmethod
    def _restore(cls, state: dict[str, Any]) -> NPClassifier:
        return cls(state["rule"], state["scorer"])

    def _classify(self, data: Any) -> tuple[pd.DataFrame, Array]:
        if self._scorer is not None:
            layout = self._scorer.predictor.layout
            frame = new_frame(layout, data)
            return frame, self._scorer.classify(self._rule, new_design(layout.design, frame))
        frame = _probabilities(data, self._rule.goal.classes)
        choice = decide(frame.to_numpy().T, np.asarray(self._rule.costs))
        return frame, np.where(frame.isna().any(axis=1), -1, choice)

    def predict(self, data: Any) -> pd.Series:
        """Classify rows.

        Parameters
        ----------
        data : data frame, dict, Series or array
            New rows or, for a classifier from `np_rule`, their probabilities.

        Returns
        -------
        pandas.Series
            Labels under the rows' own index; NaN where a covariate is missing.
        """
        frame, choice = self._classify(data)
        labels = pd.Series(self._index[choice], index=frame.index, name="predicted")
        return labels if (choice >= 0).all() else labels.astype(object).where(choice >= 0)

    def evaluate(self, data: Any, true_labels: Any) -> pd.DataFrame:
        """Measure the class errors on rows whose true class is known.

        Parameters
        ----------
        data : data frame, dict or array
            As for `predict`.
        true_labels : str or array_like
            A column name, or one label for each row. Rows with anything missing are left out.

        Returns
        -------
        pandas.DataFrame
            By true class: ``error``, ``std_err``, ``limit``, ``excess`` (error less limit),
            ``weight`` and the number of ``rows``.
        """
        frame, choice = self._classify(data)
        given = frames.select(frame).values(true_labels, "true_labels")
        truth, goal = label_codes(given, self.classes, "true_labels"), self._rule.goal
        used = (truth >= 0) & (choice >= 0)
        rows = pd.Series(np.bincount(truth[used], minlength=len(self.classes)), index=self._index)
        error = np.bincount(truth[used], (truth != choice)[used], len(rows)) / rows
        columns = {"error": error, "std_err": np.sqrt(error * (1 - error) / rows)}
        columns |= {"limit": goal.limits, "excess": error - goal.limits}
        return pd.DataFrame(columns | {"weight": goal.weights, "rows": rows})

    def summary_frame(self) -> pd.DataFrame:
        """Tabulate the estimated errors.

        Returns
        -------
        pandas.DataFrame
            By true class: ``error``, ``std_err``, ``limit``, ``working_limit`` (tightened for
            `delta`), whether it ``binds``, its ``multiplier``, and the class's ``weight``.
        """
        rule, multipliers = self._rule, self.multipliers.reindex(self._index)
        binds = ~np.isnan(rule.goal.limits) & ~(multipliers <= 1e-6 * rule.goal.weights.sum())
        columns = {"error": self.errors, "std_err": self.errors_se, "limit": rule.goal.limits}
        columns |= {"working_limit": rule.working_limits, "binds": binds}
        return pd.DataFrame(columns | {"multiplier": multipliers, "weight": rule.goal.weights})

    def summary(self) -> Report:
        """Return the guarantee, the estimated errors and the limits that bind, as a report."""
        error = float(standard_errors(self._rule.errors_cov, self._rule.goal.weights))
        return rule_summary(self._rule, self.summary_frame(), self.objective, error)


@one_thread
def np_rule(
    proba: Any,
    alpha: Any,
    weights: Any = None,
    *,
    solver: str = "exact",
    on_infeasible: str = "raise",
    rng: Seed = None,
) -> NPClassifier:
    """Build a Neyman-Pearson classifier from any model's probabilities.

    The probabilities are taken as right: they both rank the rows and estimate the errors.

    Parameters
    ----------
    proba : data frame or array_like
        Rows × classes, for a sample of the population. A frame's columns name the classes;
        otherwise they are 0, 1, ...
    alpha : dict or float
        ``{label: limit}``. With two classes, a number protects the first.
    weights : dict or "overall", optional
        As for `ELNoisyLogitResults.np_classifier`.
    solver, on_infeasible, rng
        As for `ELNoisyLogitResults.np_classifier`.

    Returns
    -------
    NPClassifier
        Its ``predict`` takes probabilities.
    """
    frame = _probabilities(proba)
    classes, values = tuple(frame.columns.tolist()), frame.to_numpy().T
    if not len(frame) or np.isnan(values).any() or frame.columns.has_duplicates:
        raise DataError("proba needs rows, distinct column names and no missing or text values.")
    shares = values.mean(axis=1)
    if not shares.all():
        raise DataError("A class has probability 0 in every row of proba. Drop its column.")
    goal = read_goal(alpha, weights, classes, 0, shares)
    task = Task.plug_in(values, None, goal.weights, goal.limits)
    solve, errors = find_solver(solver, generator(rng)), partial(sampling_errors, task)
    return NPClassifier(build_rule(task, goal, shares, solve, errors, on_infeasible, "cx"), None)
