"""The results' Neyman-Pearson methods."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..._utils.errors import ELNoiseError, IdentificationWarning, check_choice, check_fraction, warn
from ..._utils.linalg import Seed, generator
from ..._utils.parallel import one_thread
from ..._utils.types import ClassMatrix, Label
from ...classifier import NPClassifier
from ...data.categories import find_label
from ...diagnostics.checks import verdict, with_status
from ...neyman_pearson.arguments import Limits, Weights
from ...neyman_pearson.builder import Trainable
from ...neyman_pearson.from_learner import builder_for
from ...neyman_pearson.rules import ON_INFEASIBLE, SOLVERS
from ...neyman_pearson.tradeoff import tradeoff
from ..logit_state import LogitState

# Squares, so that the points lie closer together where the curve is steep.
_ROC_LIMITS = np.linspace(0.03, 0.995, 50) ** 2


@one_thread
def np_classifier(
    self: LogitState,
    alpha: Limits,
    weights: Weights = None,
    method: str = "cx",
    delta: float | None = None,
    solver: str = "exact",
    on_infeasible: str = "raise",
    rng: Seed = None,
    *,
    scorer: Trainable | None = None,
    confusion: ClassMatrix | None = None,
    confusion_bounds: tuple[float, float] | None = None,
) -> NPClassifier:
    """Build a classifier that holds chosen errors on the true classes under limits.

    Parameters
    ----------
    alpha : dict or float
        ``{label: limit}`` limits all of a true class's errors, and ``{(true, called): limit}``
        one kind of them; the two can be mixed. With two classes, a number protects the
        reference class.
    weights : dict, matrix or "overall", optional
        The weights of the errors in the objective, which are not rescaled: a dict with keys as
        in `alpha`, or a matrix with the true classes in its rows and the calls in its columns.
        The default is the mean error of the classes with no limit; ``"overall"`` is the
        overall error.
    method : {"cx", "er", "umbrella"}
        Estimate the errors from the fit (the plug-in rule); count them on held-out rows; or,
        for two classes, put the threshold at an order statistic of held-out scores.
    delta : float, optional
        Hold each limit with probability 1 − `delta`, not just on average. The umbrella's
        default is 0.05.
    solver : {"exact", "hooke-jeeves"}
        Cutting planes, or the paper's pattern search on [0, 200].
    on_infeasible : {"raise", "warn"}
        With ``"warn"``, infeasible limits give the best multipliers on [0, 200].
    rng : int or numpy.random.Generator, optional
        The seed of the split and of the pattern search; the default is fixed.
    scorer : classifier, optional
        For the umbrella: a scikit-learn-style classifier, a copy of which is trained on the
        design's columns. By default the model is refitted on the training part.
    confusion : array_like, optional
        For the umbrella: M, if it is known (NPC*). By default it is estimated (NPC+).
    confusion_bounds : (float, float), optional
        For the umbrella: an upper bound on P(protected class | its own label) and a lower
        bound on P(protected class | the other label) (NPC).

    Returns
    -------
    NPClassifier

    Raises
    ------
    InfeasibleError
        If no rule meets the limits. It gives the nearest limits that can be met.

    References
    ----------
    Zhang, Tian and Li. Neyman-Pearson multiclass classification under label noise via empirical
    likelihood. arXiv:2603.21623.

    Tian and Feng. Neyman-Pearson multi-class classification via cost-sensitive learning.
    arXiv:2111.04597.

    Examples
    --------
    >>> from elnoise import ELNoisyLogit, datasets
    >>> data = datasets.make_binary()
    >>> res = ELNoisyLogit.from_formula("noisy ~ x1 + x2 + x3", data).fit()
    >>> clf = res.np_classifier({0: 0.1})
    >>> round(float(clf.errors[0]), 2)
    0.1
    """
    check_choice("method", method, ("cx", "er", "umbrella"))
    check_choice("solver", solver, SOLVERS)
    check_choice("on_infeasible", on_infeasible, ON_INFEASIBLE)
    builder = self._rule_builder(generator(rng))
    goal = builder.goal(alpha, weights)
    goal = replace(goal, delta=None if delta is None else check_fraction("delta", delta))
    builder = builder_for(goal, builder, self._inputs)
    if method == "umbrella":
        rule, scoring = builder.umbrella(goal, scorer, confusion, confusion_bounds)
    elif any(value is not None for value in (scorer, confusion, confusion_bounds)):
        raise ELNoiseError("scorer=, confusion= and confusion_bounds= need method='umbrella'.")
    else:
        build = builder.plug_in if method == "cx" else builder.held_out
        rule, scoring = build(goal, solver, on_infeasible)
    rule, scoring = builder.finished(rule, scoring, self._spec.response)
    checks = self._all_checks
    if self.converged and with_status(checks, "fail"):
        warn(
            f"The limits may not hold. The fit's diagnostics: {verdict(checks)}.",
            IdentificationWarning,
        )
    notes = (*rule.notes, self._rule_basis)
    return NPClassifier(replace(rule, notes=notes, verdict=verdict(checks)), scoring)


@one_thread
def np_tradeoff(
    self: LogitState, alpha: Mapping[Any, ArrayLike], weights: Weights = None, level: float = 0.95
) -> pd.DataFrame:
    """Compute the least objective, and feasibility, as the limits vary.

    Parameters
    ----------
    alpha : dict
        From labels, or pairs ``(true, called)``, to a limit or a list of limits. Lists are
        crossed into a grid of at most 10,000 points.
    weights : dict, matrix or "overall", optional
        As for `np_classifier`.
    level : float
        The confidence level of the pointwise band.

    Returns
    -------
    pandas.DataFrame
        ``alpha[label]``, ``feasible``, ``objective``, ``std_err``, ``lower``, ``upper`` and
        ``error[label]``. A cell's columns are ``alpha[true->called]`` and
        ``error[true->called]``.

    Examples
    --------
    >>> from elnoise import ELNoisyLogit, datasets
    >>> data = datasets.make_binary()
    >>> res = ELNoisyLogit.from_formula("noisy ~ x1 + x2 + x3", data).fit()
    >>> res.np_tradeoff({0: [0.01, 0.3], 1: 0.2})["feasible"].tolist()
    [False, True]
    """
    builder = self._rule_builder(generator(None))
    return tradeoff(builder, self._inputs, alpha, weights, 1 - check_fraction("level", level))


def np_roc(
    self: LogitState,
    alpha: ArrayLike | None = None,
    protected: Label | None = None,
    level: float = 0.95,
) -> pd.DataFrame:
    """Compute the NP-ROC curve on the true labels, for two classes.

    Parameters
    ----------
    alpha : array_like, optional
        At most 10,000 limits on the type I error; by default 50, closer together near 0.
    protected : label, optional
        The class whose error is the type I error; by default the reference.
    level : float
        The confidence level of the pointwise band.

    Returns
    -------
    pandas.DataFrame
        ``alpha``, the errors ``type1`` and ``type2``, and ``power`` (1 − ``type2``) with its
        ``std_err``, ``lower`` and ``upper``.

    Examples
    --------
    >>> from elnoise import ELNoisyLogit, datasets
    >>> data = datasets.make_binary()
    >>> res = ELNoisyLogit.from_formula("noisy ~ x1 + x2 + x3", data).fit()
    >>> res.np_roc([0.05, 0.2])["type1"].round(2).tolist()
    [0.05, 0.2]
    """
    layout = self._layout
    if layout.n_classes != 2:
        raise ELNoiseError("The NP-ROC curve needs two classes. For more, use np_tradeoff.")
    k = layout.reference
    if protected is not None:
        k = find_label(protected, layout.classes, "protected")
    limits = _ROC_LIMITS if alpha is None else alpha
    frame, label = np_tradeoff(self, {layout.classes[k]: limits}, level=level), layout.labels[k]
    columns = {"alpha": frame[f"alpha[{label}]"], "type1": frame[f"error[{label}]"]}
    columns |= {"type2": frame["objective"], "power": 1 - frame["objective"]}
    columns |= {
        "std_err": frame["std_err"],
        "lower": 1 - frame["upper"],
        "upper": 1 - frame["lower"],
    }
    return pd.DataFrame(columns)
