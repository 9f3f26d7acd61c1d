"""Neyman-Pearson rules whose errors are counted on validated rows, and so need no model.

The logit only ranks the rows. A rule's error on class k is Σ z_k 1(call ≠ k) / Σ z_k, with the
pseudo-outcomes z of the AIPW fit, which has the right expectation for any fixed rule.
"""

import numpy as np

from .._utils.errors import DataError, ELNoiseError, listing
from .._utils.linalg import Array, indicators
from .._utils.types import ClassMatrix
from ..engine.logit.uncertainty import AIPWUncertainty
from ..engine.validated.positivity import is_simple_sample
from ..optimize.fractional_logit import FractionalLogit, class_ridge
from ..specification.predictor import Predictor
from ..specification.spec import Rows
from . import umbrella
from .builder import RuleBuilder, Scorer, Trainable
from .lagrangian import NPProblem
from .rules import Goal, Rule

# The p-value under which the validated shares are taken to differ by label. A design that samples
# by label is far under it, and a simple random sample must next to never be refused.
_DIFFERENT_SHARES = 1e-4
_SCORE_RIDGE = 0.1  # per standard deviation: it keeps the umbrella's score finite, and no more


class ValidatedClassification(RuleBuilder):
    """Builds rules from an AIPW fit."""

    def __init__(self, uncertainty: AIPWUncertainty, rows: Rows, rng: np.random.Generator) -> None:
        self.equations, self.scale = uncertainty.equations, uncertainty.scale
        sampling, shares = self.equations.sample.sampling, uncertainty.estimates.moments
        super().__init__(uncertainty, uncertainty.layout, sampling, shares, rows, rng)

    def problem(self, goal: Goal) -> NPProblem:
        """The problem in which the pseudo-outcomes count the errors."""
        masses = self.equations.targeted.pseudo_outcomes * self.equations.sample.weights
        masses /= masses.sum(axis=1, keepdims=True)
        scores = self.equations.left_out_proba() / self.proportions[:, None]
        return NPProblem(scores, masses, goal.weights, goal.limits, held_out=True, cells=goal.cells)

    def held_out(self, goal: Goal, solver: str, on_infeasible: str) -> tuple[Rule, Scorer]:
        """Refuse sample splitting, which corrects with M alone."""
        raise ELNoiseError(
            "method='er' assumes that the noise depends on the true class alone, which fit_aipw() "
            "does not. Its default method already counts the errors on the validated rows."
        )

    def _calibration_counts(self, protected: int) -> Array:
        """How many copies of each row set the threshold. The rest train the score."""
        sample = self.equations.sample
        by_label = bool(self.estimates.retvals["by_label"])
        is_independent = sample.sampling.independent
        if not (is_independent and is_simple_sample(sample, by_label, _DIFFERENT_SHARES)):
            raise ELNoiseError(
                "method='umbrella' needs the validated rows to be a simple random sample of "
                "independent rows: no clusters, no sampling weights, and one probability under "
                "every label. Use the default method with delta=, which allows for all of these."
            )
        counts = np.where(sample.known == protected, sample.counts, 0).astype(int)
        unvalidated = sample.counts @ ((sample.known < 0) & (sample.labels == protected))
        # Unvalidated rows can train the score in their place, if there are as many.
        return counts if unvalidated >= counts.sum() else self.rng.binomial(counts, 0.5)

    def _trained(self, counts: Array, protected: int, estimator: Trainable | None) -> Scorer:
        """A score learnt from `counts` copies of each row: from its class, or else its label."""
        sample = self.equations.sample
        classes = np.where(sample.known >= 0, sample.known, sample.labels)
        counts = counts * (classes < 2)  # "unsure" teaches nothing
        if estimator is not None:
            train = np.repeat(np.arange(len(counts)), counts)
            return self._train(estimator, train, classes != protected)
        ridge = class_ridge(_SCORE_RIDGE * np.eye(len(sample.x)), 2)
        outcomes = indicators(classes, 2)
        fit = FractionalLogit(sample.x, outcomes, counts * 1.0, sample.offset, ridge).fit()
        params = np.append(self.scale(fit.coef.ravel()), self.estimates.params[fit.coef.size :])
        return Scorer(Predictor(self.layout, params))

    def umbrella(
        self,
        goal: Goal,
        estimator: Trainable | None,
        confusion: ClassMatrix | None,
        bounds: tuple[float, float] | None,
    ) -> tuple[Rule, Scorer]:
        """A threshold at an order statistic of the validated rows of the protected class."""
        protected, alpha, delta = self._umbrella_goal(goal)
        if confusion is not None or bounds is not None:
            raise ELNoiseError(
                "confusion= and confusion_bounds= correct noisy labels, and this umbrella uses "
                "validated ones. Leave them out."
            )
        counts = self._calibration_counts(protected)
        if (index := umbrella.order_index(int(counts.sum()), alpha, delta)) is None:
            raise DataError(
                f"The umbrella at alpha={alpha:g} and delta={delta:g} needs "
                f"{umbrella.fewest_rows(alpha, delta)} validated rows that are truly "
                f"{listing([goal.classes[protected]])} to set its threshold, and has "
                f"{counts.sum()}. Raise alpha or delta, or use method='cx' with delta=."
            )
        for_training = self.equations.sample.counts.astype(int) - counts
        scorer = self._trained(for_training, protected, estimator)
        scores = scorer.score(self.rows.design, protected)
        chosen = np.sort(np.repeat(scores, counts))[index - 1]
        basis = "at any sample size, if the validated rows are a simple random sample"
        note = f"The threshold is score {index} of {counts.sum()} validated rows."
        return self._umbrella_rule(goal, scores, chosen, basis, note), scorer
