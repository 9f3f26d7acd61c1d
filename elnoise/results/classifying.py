"""The results' Neyman-Pearson methods."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._errors import ELNoiseError, IdentificationWarning, check_choice, check_fraction, warn
from ..classifier import NPClassifier
from ..core.arrays import Seed, generator
from ..core.parallel import one_thread
from ..design.levels import find_label
from ..neyman_pearson.from_fit import Classification
from ..report.summaries import verdict
from .base import Estimated


class Classified(Estimated):
    """Methods that control the class errors."""

    @one_thread
    def np_classifier(
        self,
        alpha: Any,
        weights: Any = None,
        method: str = "cx",
        delta: float | None = None,
        solver: str = "exact",
        on_infeasible: str = "raise",
        rng: Seed = None,
        *,
        scorer: Any = None,
        confusion: Any = None,
        confusion_bounds: tuple[float, float] | None = None,
    ) -> NPClassifier:
        """Build a classifier that holds chosen errors on the true classes under limits.

        Parameters
        ----------
        alpha : dict or float
            ``{label: limit}``. With two classes, a number protects the reference class.
        weights : dict or "overall", optional
            The weights of the class errors in the objective, which are not rescaled. The default
            is the mean error of the classes with no limit; ``"overall"`` is the overall error.
        method : {"cx", "er", "umbrella"}
            The plug-in rule; sample splitting; or, for two classes, the umbrella threshold.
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
        """
        check_choice("method", method, ("cx", "er", "umbrella"))
        builder = Classification(self._averages, self._rows, generator(rng))
        goal = builder.goal(alpha, weights)
        goal = replace(goal, delta=None if delta is None else check_fraction("delta", delta))
        if method == "umbrella":
            rule, scoring = builder.umbrella(goal, scorer, confusion, confusion_bounds)
        elif any(value is not None for value in (scorer, confusion, confusion_bounds)):
            raise ELNoiseError("scorer=, confusion= and confusion_bounds= need method='umbrella'.")
        else:
            build = builder.plug_in if method == "cx" else builder.held_out
            rule, scoring = build(goal, solver, on_infeasible)
        notes = ["The errors rest on the fitted model: check it with test_fit() and diagnostics()."]
        if (found := verdict(self._outcome.checks)) != "ok":
            notes.insert(0, f"The fit's diagnostics: {found}.")
            if self.converged and found.startswith("FAILED"):
                warn(f"The limits may not hold. {notes[0]}", IdentificationWarning)
        return NPClassifier(replace(rule, notes=(*rule.notes, *notes)), scoring)

    @one_thread
    def np_tradeoff(
        self, alpha: dict[Any, Any], weights: Any = None, level: float = 0.95
    ) -> pd.DataFrame:
        """Compute the least objective, and feasibility, as the limits vary.

        Parameters
        ----------
        alpha : dict
            From labels to a limit or a list of limits. Lists are crossed into a grid.
        weights : dict or "overall", optional
            As for `np_classifier`.
        level : float
            The confidence level of the pointwise band.

        Returns
        -------
        pandas.DataFrame
            ``alpha[label]``, ``feasible``, ``objective``, ``std_err``, ``lower``, ``upper`` and
            ``error[label]``.
        """
        builder = Classification(self._averages, self._rows, generator(None))
        return builder.tradeoff(alpha, weights, 1 - check_fraction("level", level))

    def np_roc(self, alpha: Any = None, protected: Any = None, level: float = 0.95) -> pd.DataFrame:
        """Compute the NP-ROC curve on the true labels, for two classes.

        Parameters
        ----------
        alpha : array_like, optional
            Limits on the type I error; by default 50, closer together near 0.
        protected : label, optional
            The class whose error is the type I error; by default the reference.
        level : float
            The confidence level of the pointwise band.

        Returns
        -------
        pandas.DataFrame
            ``alpha``, the errors ``type1`` and ``type2``, and ``power`` (1 − ``type2``) with its
            ``std_err``, ``lower`` and ``upper``.
        """
        layout = self._layout
        if layout.n_classes != 2:
            raise ELNoiseError("The NP-ROC curve needs two classes. For more, use np_tradeoff.")
        k = (
            layout.reference
            if protected is None
            else find_label(protected, layout.classes, "protected")
        )
        limits = np.linspace(0.03, 0.995, 50) ** 2 if alpha is None else np.ravel(alpha)
        frame = self.np_tradeoff({layout.classes[k]: limits}, level=level)
        columns = {"alpha": limits, "type1": frame[f"error[{layout.labels[k]}]"]}
        columns |= {"type2": frame["objective"], "power": 1 - frame["objective"]}
        columns |= {
            "std_err": frame["std_err"],
            "lower": 1 - frame["upper"],
            "upper": 1 - frame["lower"],
        }
        return pd.DataFrame(columns)
