"""The Neyman-Pearson classifier, and `np_rule`, which builds one from any probabilities."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ._utils.errors import DataError, check_fraction, listing, warn
from ._utils.limits import MAX_CLASSES
from ._utils.linalg import Array, Seed, generator
from ._utils.parallel import one_thread
from ._utils.types import Convertible, Label, NewData, PerRow
from .data import frames
from .data.categories import label_codes, match_label
from .inference.covariance.survey_design import standard_errors
from .inference.intervals import effective_size, share
from .neyman_pearson.arguments import Limits, Weights, read_goal
from .neyman_pearson.builder import Scorer
from .neyman_pearson.evaluation import held_out_errors
from .neyman_pearson.lagrangian import NPProblem
from .neyman_pearson.rules import Rule, build_rule, find_solver, sampling_covariance
from .report.document import Displayed, Report
from .report.rule_summary import rule_summary
from .saving.files import Saved
from .specification.new_data import logit_design, new_frame

_SUM_TOLERANCE = 0.01  # lets through probabilities that were rounded for a file
_SLACK_MULTIPLIER = 1e-6  # below this share of the weights, a multiplier only settles ties


def _probabilities(proba: Any, classes: tuple[Any, ...] | None = None) -> pd.DataFrame:
    """Checked rows × classes probabilities, with the columns in the order of `classes`."""
    is_frame = hasattr(proba, "columns")
    frame = frames.as_frame(proba) if is_frame else pd.DataFrame(np.atleast_2d(proba))
    if classes is not None:
        order = [match_label(label, list(frame.columns)) for label in classes]
        named = is_frame and not isinstance(frame.columns, pd.RangeIndex)
        if frame.shape[1] != len(classes) or (named and None in order):
            raise DataError(f"The probabilities need one column for each of {listing(classes)}.")
        frame = frame.iloc[:, order] if named else frame
    values = frame.apply(pd.to_numeric, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    is_malformed = (values < 0).any() or (np.abs(values.sum(axis=1) - 1) > _SUM_TOLERANCE).any()
    if is_malformed or not 2 <= frame.shape[1] <= MAX_CLASSES:
        raise DataError(
            f"The probabilities must be rows × classes, with 2 to {MAX_CLASSES} classes, none "
            "negative and each row summing to 1. For one column p, pass numpy.c_[1 - p, p]."
        )
    return pd.DataFrame(values, index=frame.index, columns=frame.columns)


def _index(keys: Sequence[Label]) -> pd.Index:
    return pd.Index(keys, name="true", tupleize_cols=False)


class NPClassifier(Saved, Displayed):
    """A classifier that holds chosen errors under limits.

    Get one from `ELNoisyLogitResults.np_classifier` or `np_rule`. It holds no training rows.

    Attributes
    ----------
    classes : list
        The labels, in order.
    feasible : bool
        Whether the rule meets the limits.
    alpha, multipliers : pandas.Series
        The limits and their Lagrange multipliers, for the classes and cells that have a limit.
    errors, errors_se : pandas.Series
        The estimated error on each true class, and its standard error. Any cells that have a limit
        or a weight follow, under the key ``(true, called)``. The standard errors are NaN for a
        very large model.
    costs : pandas.DataFrame or None
        True classes × predictions. A row gets the prediction with the least ``scores @ costs``.
        The umbrella has none.
    threshold : float or None
        With two classes, a row gets the second where its score is above this.
    objective : float
        The weighted sum of `errors`.
    dual_value : float
        The dual's maximum: the objective of the best rule that may split tied rows at random.
    guarantee : str
        What is promised about the limits.
    verdict : str or None
        That of the diagnostics of the fit that it came from, on which the promise rests.

    Examples
    --------
    >>> from elnoise import np_rule
    >>> proba = [[0.9, 0.1], [0.6, 0.4], [0.3, 0.7], [0.2, 0.8]]
    >>> rule = np_rule(proba, {0: 0.15})
    >>> rule.errors.round(2).tolist()
    [0.1, 0.6]
    >>> rule.evaluate(proba, [0, 0, 1, 1])["error"].tolist()
    [0.0, 0.5]
    """

    _kind = "classifier"

    def __init__(self, rule: Rule, scorer: Scorer | None) -> None:
        self._rule, self._scorer = rule, scorer
        goal = rule.goal
        self.classes, self.feasible = list(goal.classes), bool(rule.feasible)
        index, limited = _index(goal.keys), goal.limited
        self.alpha = pd.Series(goal.limits[limited], index=index[limited])
        self.multipliers = pd.Series(rule.multipliers, index=index[limited], copy=True)
        self.errors = pd.Series(rule.errors, index=index, copy=True)
        spread = np.nan if rule.errors_cov is None else standard_errors(rule.errors_cov)
        self.errors_se = pd.Series(spread, index=index)
        self.objective, self.dual_value = float(goal.weights @ rule.errors), float(rule.dual_value)
        self.guarantee, self.verdict = rule.guarantee, rule.verdict
        self.costs, self.threshold = None, rule.threshold
        if rule.costs is not None:
            costs, names = goal.error_types.cost_matrix(rule.costs), _index(self.classes)
            self.costs = pd.DataFrame(costs, names, names.rename("predicted"))
            self.threshold = float(costs[0, 1] / costs.sum()) if len(costs) == 2 else None
        elif goal.protected == 1:  # the score is negated, and ties still go to the protected class
            self.threshold = float(np.nextafter(-np.asarray(rule.threshold), -np.inf))

    def _state(self) -> dict[str, Any]:
        return {"rule": self._rule, "scorer": self._scorer}

    @classmethod
    def _restore(cls, state: dict[str, Any]) -> NPClassifier:
        return cls(state["rule"], state["scorer"])

    def _read(self, data: NewData) -> tuple[pd.DataFrame, Array, Array]:
        """New rows as a frame, the rule's scores of them, and its choices."""
        if self._scorer is None:
            frame = _probabilities(data, self._rule.goal.classes)
            scores = frame.to_numpy().T
        else:
            frame = new_frame(layout := self._scorer.predictor.layout, data)
            scores = self._scorer.scores(self._rule, logit_design(layout, frame))
        return frame, scores, self._rule.decide(scores)

    def scores(self, data: NewData) -> pd.Series | pd.DataFrame:
        """Compute what `threshold` or `costs` is applied to.

        Parameters
        ----------
        data : data frame, dict, Series or array
            As for `predict`.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            The rule's probabilities of the classes or, with two, of the second. The umbrella's
            score is no probability, but it too rises with the second class.

        Examples
        --------
        >>> from elnoise import np_rule
        >>> rule = np_rule([[0.9, 0.1], [0.6, 0.4], [0.3, 0.7], [0.2, 0.8]], {0: 0.15})
        >>> (rule.scores([[0.5, 0.5], [0.1, 0.9]]) > rule.threshold).tolist()
        [False, True]
        """
        frame, scores, _ = self._read(data)
        if len(self.classes) > 2:
            return pd.DataFrame(scores.T, frame.index, _index(self.classes))
        sign = -1 if self.costs is None and self._rule.goal.protected == 1 else 1
        return pd.Series(sign * scores[-1], frame.index, name="score")

    def predict(self, data: NewData) -> pd.Series:
        """Classify rows.

        Parameters
        ----------
        data : data frame, dict, Series or array
            New rows or, for a classifier from `np_rule`, their probabilities.

        Returns
        -------
        pandas.Series
            Labels under the rows' own index; NaN where a covariate is missing.

        Examples
        --------
        >>> from elnoise import np_rule
        >>> proba = [[0.9, 0.1], [0.6, 0.4], [0.3, 0.7], [0.2, 0.8]]
        >>> np_rule(proba, {0: 0.15}).predict([[0.95, 0.05], [0.1, 0.9]]).tolist()
        [0, 1]
        """
        frame, _, choice = self._read(data)
        labels = pd.Series(_index(self.classes)[choice], index=frame.index, name="predicted")
        return labels if (choice >= 0).all() else labels.astype(object).where(choice >= 0)

    def evaluate(
        self,
        data: NewData,
        true_labels: PerRow | None = None,
        *,
        noisy_labels: PerRow | None = None,
        validation_prob: PerRow | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Measure the errors on the true classes, in independent held-out rows.

        Parameters
        ----------
        data : data frame, dict or array
            As for `predict`.
        true_labels, noisy_labels : str or array_like, optional
            A column name, or one label for each row. Noisy labels alone are corrected by the
            fit's T, and cannot show that it is right. With both, most true labels may be missing,
            and no model is used. Rows with anything else missing are left out.
        validation_prob : str or array_like, optional
            With both, each row's probability of having a true label. By default such rows are
            taken to be a random sample under each noisy label. A warning says if they are not.
        level : float
            The confidence level.

        Returns
        -------
        pandas.DataFrame
            By true class: ``error``, ``std_err``, ``limit``, ``excess`` (error less limit),
            ``weight``, the ``rows`` known to be of the class (or else labelled so), and Wilson's
            ``lower`` and ``upper``. Cells follow, as in `errors`.

        Examples
        --------
        >>> from elnoise import np_rule
        >>> proba = [[0.9, 0.1], [0.6, 0.4], [0.3, 0.7], [0.2, 0.8]]
        >>> np_rule(proba, {0: 0.15}).evaluate(proba, [0, 0, 1, 1])["error"].to_dict()
        {0: 0.0, 1: 0.5}
        """
        if noisy_labels is None and (true_labels is None or validation_prob is not None):
            raise DataError("Give true_labels, noisy_labels, or both; validation_prob needs both.")
        (frame, scores, choice), rule, goal = self._read(data), self._rule, self._rule.goal
        given, truth, labels, prob = frames.select(frame), np.full(len(frame), -1), None, None
        if true_labels is not None:
            known = given.values(true_labels, "true_labels", partial=noisy_labels is not None)
            truth = label_codes(known, self.classes, "true_labels")
            if noisy_labels is None and rule.label is not None and known.name == rule.label:
                warn(
                    f"{rule.label!r} was fitted as noisy. If it still is, give it as noisy_labels=."
                )
        used = choice >= 0
        if noisy_labels is not None:
            noisy = given.values(noisy_labels, "noisy_labels")
            labels = label_codes(noisy, self.classes, "noisy_labels")
            labels = labels[used := used & (labels >= 0)]
        if validation_prob is not None:
            prob = given.values(validation_prob, "validation_prob").to_numpy(float)[used]
        error, spread, rows = held_out_errors(rule, scores[:, used], truth[used], labels, prob)
        is_partly_known = labels is not None and 0 < (truth[used] >= 0).sum() < len(labels)
        size = effective_size(error, spread) if is_partly_known else rows
        lower, upper = share(error, spread, size, 1 - check_fraction("level", level))[2:]
        columns = {"error": error, "std_err": spread, "limit": goal.limits}
        columns |= {"excess": error - goal.limits, "weight": goal.weights, "rows": rows}
        return pd.DataFrame(columns | {"lower": lower, "upper": upper}, _index(goal.keys))

    def summary_frame(self) -> pd.DataFrame:
        """Tabulate the estimated errors.

        Returns
        -------
        pandas.DataFrame
            By true class: ``error``, ``std_err``, ``limit``, ``working_limit`` (tightened for
            `delta`), whether it ``binds``, its ``multiplier``, and its ``weight``. After
            ``fit()``, ``noisy_error`` takes the training labels as true. Cells follow.

        Examples
        --------
        >>> from elnoise import np_rule
        >>> proba = [[0.9, 0.1], [0.6, 0.4], [0.3, 0.7], [0.2, 0.8]]
        >>> np_rule(proba, {0: 0.15}).summary_frame()["binds"].to_dict()
        {0: True, 1: False}
        """
        rule = self._rule
        multipliers = np.full(len(rule.errors), np.nan)
        multipliers[rule.goal.limited] = rule.multipliers
        # The umbrella has no multiplier, and its limit always binds.
        slack = multipliers <= _SLACK_MULTIPLIER * rule.goal.weights.sum()
        binds = ~np.isnan(rule.goal.limits) & ~slack
        columns = {"error": self.errors, "std_err": self.errors_se, "limit": rule.goal.limits}
        columns |= {"working_limit": rule.working_limits, "binds": binds}
        columns |= {"multiplier": multipliers, "weight": rule.goal.weights}
        noisy = {} if rule.noisy_errors is None else {"noisy_error": rule.noisy_errors}
        return pd.DataFrame(columns | noisy)

    def summary(self, *, digits: int | None = None) -> Report:
        """Report the guarantee, the errors and the limits that bind.

        Parameters
        ----------
        digits : int, optional
            The decimals to show.

        Returns
        -------
        Report

        Examples
        --------
        >>> from elnoise import np_rule
        >>> proba = [[0.9, 0.1], [0.6, 0.4], [0.3, 0.7], [0.2, 0.8]]
        >>> np_rule(proba, {0: 0.15}).summary(digits=2).title
        'Neyman-Pearson classifier'
        """
        boundary = self.costs if self.threshold is None else self.threshold
        return rule_summary(self._rule, self.summary_frame(), boundary, digits)


@one_thread
def np_rule(
    proba: pd.DataFrame | Convertible | ArrayLike,
    alpha: Limits,
    weights: Weights = None,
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
        ``{label: limit}`` for all of a class's errors, and ``{(true, called): limit}`` for one
        kind. With two classes, a number protects the first.
    weights, solver, on_infeasible, rng
        As for `ELNoisyLogitResults.np_classifier`.

    Returns
    -------
    NPClassifier
        Its ``predict`` takes probabilities.

    References
    ----------
    Tian and Feng. Neyman-Pearson multi-class classification via cost-sensitive learning.
    arXiv:2111.04597.

    Examples
    --------
    >>> from elnoise import np_rule
    >>> proba = [[0.8, 0.1, 0.1], [0.3, 0.6, 0.1], [0.1, 0.8, 0.1], [0.1, 0.1, 0.8]]
    >>> np_rule(proba, {(0, 1): 0.5}).predict(proba).tolist()
    [0, 1, 1, 2]
    >>> np_rule(proba, {(0, 1): 0.1}).predict(proba).tolist()
    [0, 0, 1, 2]
    """
    frame = _probabilities(proba)
    classes, values = tuple(frame.columns.tolist()), frame.to_numpy().T
    if not len(frame) or np.isnan(values).any() or frame.columns.has_duplicates:
        raise DataError("proba needs rows, distinct column names and no missing or text values.")
    shares = values.mean(axis=1)
    if not shares.all():
        raise DataError("A class has probability 0 in every row of proba. Drop its column.")
    goal = read_goal(alpha, weights, classes, 0, shares)
    problem = NPProblem.plug_in(values, None, goal.weights, goal.limits, goal.cells)
    solve, covariance = find_solver(solver, generator(rng)), partial(sampling_covariance, problem)
    rule = build_rule(problem, goal, shares, solve, covariance, on_infeasible, "cx")
    return NPClassifier(rule, None)
