"""Rules from a learner and one label, which cannot tell the learner's mistakes from noise.

Rows of a class that the learner scores as another's pass for wrong labels. That raises the
estimated rates T[k, j], and hides those rows from the error on class k. The likelihood is nearly
flat towards lower rates, with more of the class in the tail of the scores, and more rows do not
settle the matter. So the rule does not take the maximum. It calibrates the scores again:

1. Each other class j gains c √(n min(w_j, w_k)) / (K − 1) rows that are rightly labelled, as in
   the paper's diagonal penalty. This lowers a rate by a number of standard errors that does not
   fall with n, and that is larger where the rate is poorly determined.
2. Two classes' scores are put on the scale of `rule_design`. Otherwise a rare class would be
   spread thinly over all the other rows, where it would use up the limit.
"""

from dataclasses import replace

import numpy as np
from scipy import special

from .._utils.linalg import Array, generator
from ..diagnostics.identification import rests_on_learner
from ..inference.estimates import Estimates
from ..inference.likelihood_uncertainty import LikelihoodUncertainty
from ..learners.scores import rule_design
from ..mle.record import estimates_of, restore_fit
from ..optimize.multistart import search
from ..specification.inputs import Inputs
from .builder import Scorer
from .from_fit import Classification
from .from_validated import ValidatedClassification
from .lagrangian import ROUNDING, NPProblem
from .rules import Goal, Rule, normal_margins

Builder = Classification | ValidatedClassification
_BASIS = (
    "That assumes noise that depends on the class alone, and rows that the learner rightly takes "
    "to be surely of one class. One label cannot test either, so the rule errs towards less noise."
)
_CAUTION = 3.0  # c above: about the least that holds the limits in benchmarks/learners.py


class LearnerClassification(Classification):
    """Builds rules from the second calibration."""

    first: Classification

    def finished(self, rule: Rule, scorer: Scorer, label: str) -> tuple[Rule, Scorer]:
        """As for the first calibration, but with the second's T, and with what the rule assumes."""
        scorer = replace(scorer, shares=self.first.proportions)
        rule = self.first.finished(rule, scorer, label)[0]
        if rule.transition is not None:
            rule = replace(rule, transition=self.quantities.transition)
        return replace(rule, guarantee=rule.guarantee + f" {_BASIS}" * rule.feasible), scorer

    def _margins(self, goal: Goal, problem: NPProblem, costs: Array, delta: float) -> Array:
        """The model's margins, but none that goes past the bound on the noisy label's error.

        A label's other classes are misclassified more often than its own, so that bound holds
        for the true class too. Cells have no such bound. Limits are lowered on the logit scale.
        """
        margins, masses = super()._margins(goal, problem, costs, delta), self.label_masses
        classes = np.arange(len(masses))
        made = problem.decide(costs) != classes[:, None]
        noisy = (masses * made).sum(axis=1)
        cov = self.sampling.meat([(np.arange(made.shape[1]), masses * (made - noisy[:, None]))])
        upper = noisy + normal_margins(delta, cov, self.sampling.design_df)
        error, upper = np.clip([problem.errors(costs)[classes], upper], ROUNDING, 1 - ROUNDING)
        most = (special.logit(upper) - special.logit(error)).clip(0) * error * (1 - error)
        margins[classes] = np.minimum(margins[classes], np.where(noisy, most, np.inf))
        return margins


def builder_for(goal: Goal, builder: Builder, inputs: Inputs) -> Builder:
    """`builder` or, if its rates rest on a learner, that of the second calibration for `goal`."""
    learner, shares = builder.layout.learner, builder.proportions
    if learner is None or not isinstance(builder, Classification) or builder.layout.noise.varies:
        return builder
    estimates = builder.estimates
    assert isinstance(estimates, Estimates)
    if not rests_on_learner(builder.fit, estimates, builder.rows):
        return builder
    rows = replace(builder.rows, design=rule_design(builder.rows.design, learner.used, shares))
    smaller = np.minimum.outer(shares, shares) * (1 - np.eye(len(shares)))
    sizes = builder.fit.problem.sample.total * smaller[goal.error_types.true[goal.limited]]
    penalty = _CAUTION * np.sqrt(sizes.max(axis=0)) / (len(shares) - 1)
    penalty += 0.0 if estimates.diag_penalty is None else estimates.diag_penalty
    penalised = replace(estimates, diag_penalty=penalty)
    start = restore_fit(replace(inputs, rows=rows), penalised, builder.sampling)
    fit = replace(start, solution=search(start.problem, generator(None), 1, given=[start.theta])[0])
    uncertainty = LikelihoodUncertainty(estimates_of(fit, {}), lambda: fit)
    second = LearnerClassification(uncertainty, rows, builder.rng)
    second.first = builder
    return second
