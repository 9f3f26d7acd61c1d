"""What every way of building a rule from a fit shares, whichever estimator made the fit."""

import copy
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Protocol

import numpy as np

from .._utils.errors import ELNoiseError
from .._utils.limits import MAX_DENSE_PARAMETERS
from .._utils.linalg import Array
from ..inference.covariance.survey_design import Sampling
from ..inference.uncertainty import Uncertainty
from ..learners.scores import rule_design
from ..postestimation.class_distributions import within_classes
from ..specification.predictor import Predictor
from ..specification.spec import Layout, Rows
from .arguments import Limits, Weights, read_goal
from .lagrangian import NUDGE, NPProblem
from .rules import Goal, Rule, build_rule, find_solver, normal_margins
from .umbrella import DEFAULT_DELTA

# The covariance's work grows with the square of the parameters. Past this many it takes far longer
# than the rule, so it is computed only if delta needs it.
ROUTINE_PARAMETERS = 1_000
_ROUTINE_TERMS = 4_000  # the same for the numbers held for each row, K² for each error in a class
_MAX_TERMS = 20_000  # past this they take too much memory, even for delta


class Trainable(Protocol):
    """A scikit-learn-style classifier, with ``decision_function`` or ``predict_proba``."""

    def fit(self, features: Any, labels: Any, /) -> Any:
        """Train on rows × columns."""


@dataclass(frozen=True)
class Scorer:
    """What a rule applies to new rows: a fitted logit, or the user's classifier on its design."""

    predictor: Predictor
    estimator: Any = None
    columns: Array | None = None  # the design's columns that the estimator sees
    shares: Array | None = None  # of the classes, if both read a learner's `rule_design`

    def score(self, design: Array, protected: int) -> Array:
        """A score that rises away from the protected class, for complete rows."""
        if self.estimator is None:
            linear = self.predictor.linear(design)
            return linear[1 - protected] - linear[protected]
        features = design[:, self.columns]
        if hasattr(self.estimator, "decision_function"):
            return np.ravel(self.estimator.decision_function(features))
        return np.asarray(self.estimator.predict_proba(features))[:, 1]

    def scores(self, rule: Rule, design: Array) -> Array:
        """What `Rule.decide` reads, with NaN where a covariate is missing."""
        complete, learner = ~np.isnan(design).any(axis=1), self.predictor.layout.learner
        out = np.full((1 if rule.costs is None else len(rule.goal.classes), len(design)), np.nan)
        design = design if complete.all() else design[complete]
        if learner is not None and self.shares is not None:
            design = rule_design(design, learner.used, self.shares)
        if rule.costs is not None:
            out[:, complete] = self.predictor.proba(design)
        elif len(design):
            out[:, complete] = self.score(design, rule.goal.protected)
        return out

    def classify(self, rule: Rule, design: Array) -> Array:
        """The class of each row, and −1 where a covariate is missing."""
        return rule.decide(self.scores(rule, design))


@dataclass
class RuleBuilder:
    """Builds rules from one fit. A subclass says how their errors are estimated."""

    uncertainty: Uncertainty
    layout: Layout
    sampling: Sampling
    proportions: Array
    rows: Rows
    rng: np.random.Generator

    def __post_init__(self) -> None:
        self.estimates = self.uncertainty.estimates
        self.predictor = Predictor(self.layout, self.estimates.params)

    def problem(self, goal: Goal) -> NPProblem:
        """The training rows' scores, and their masses in each true class."""
        raise NotImplementedError

    def goal(self, alpha: Limits, weights: Weights) -> Goal:
        """The user's limits and weights."""
        layout = self.layout
        return read_goal(alpha, weights, layout.classes, layout.reference, self.proportions)

    def affords_covariance(self, goal: Goal) -> bool:
        """Whether the covariance of the errors is cheap, or else needed and possible."""
        n_params = len(self.estimates.params)
        n_terms = (1 + np.bincount(goal.error_types.true).max()) * self.layout.n_classes**2
        if goal.delta is None:
            return bool(n_params <= ROUTINE_PARAMETERS and n_terms <= _ROUTINE_TERMS)
        return bool(n_params <= MAX_DENSE_PARAMETERS and n_terms <= _MAX_TERMS)

    def model_covariance(self, goal: Goal, choice: Array) -> Array | None:
        """The covariance of the model's errors for fixed predictions, unless it costs too much."""
        if not self.affords_covariance(goal):
            return None
        error_types, size = goal.error_types, self.layout.n_classes
        # The averages come as layers × classes, so each error takes the next layer of its class.
        layer = np.zeros(len(error_types), dtype=int)
        for k in range(size):
            layer[error_types.true == k] = np.arange((error_types.true == k).sum())

        def made(index: Array) -> Array:
            layers = np.zeros((layer.max() + 1, size, len(choice[index])), dtype=bool)
            layers[layer, error_types.true] = error_types.made(choice[index])
            return layers

        position = layer * size + error_types.true
        return within_classes(self.uncertainty, made)[1][np.ix_(position, position)]

    def _margins(self, goal: Goal, problem: NPProblem, costs: Array, delta: float) -> Array:
        """How far to lower each limit so that it holds with probability 1 − `delta`."""
        cov = self.model_covariance(goal, problem.decide(costs))
        return normal_margins(delta, cov, self.sampling.t_df)

    def plug_in(self, goal: Goal, solver: str, on_infeasible: str) -> tuple[Rule, Scorer]:
        """The rule of all the rows, with its limits tightened if the goal has a delta."""
        problem = self.problem(goal)

        def covariance(costs: Array) -> Array | None:
            return self.model_covariance(goal, problem.decide(costs))

        solve = find_solver(solver, self.rng, problem.held_out)
        margins, shares = partial(self._margins, goal, problem), self.proportions
        rule = build_rule(problem, goal, shares, solve, covariance, on_infeasible, "cx", margins)
        return rule, Scorer(self.predictor)

    def finished(self, rule: Rule, scorer: Scorer, label: str) -> tuple[Rule, Scorer]:
        """The rule and its scorer, with whatever else this kind of fit can say of them."""
        return rule, scorer

    def _train(self, estimator: Any, train: Array, is_other: Array) -> Scorer:
        """A copy of the user's classifier, trained to tell the rows not of the protected class."""
        scores = hasattr(estimator, "decision_function") or hasattr(estimator, "predict_proba")
        if not (hasattr(estimator, "fit") and scores):
            raise ELNoiseError("scorer= needs fit, and decision_function or predict_proba.")
        estimator = copy.deepcopy(estimator)
        if getattr(estimator, "random_state", 0) is None:
            estimator.random_state = int(self.rng.integers(2**31))
        columns = np.flatnonzero(np.ptp(self.rows.design, axis=0) > 0)
        estimator.fit(self.rows.design[train][:, columns], is_other[train].astype(int))
        return Scorer(self.predictor, estimator, columns)

    def _umbrella_goal(self, goal: Goal) -> tuple[int, float, float]:
        """The protected class, its limit and delta."""
        if self.layout.n_classes != 2 or len(goal.limited) != 1:
            raise ELNoiseError(
                "method='umbrella' takes two classes and one limit. Use method='cx' with delta=."
            )
        return goal.protected, float(goal.limits[goal.limited[0]]), goal.delta or DEFAULT_DELTA

    def _umbrella_rule(self, goal: Goal, scores: Array, cut: float, basis: str, note: str) -> Rule:
        """The rule that predicts the protected class where a score is at most `cut`."""
        delta = goal.delta or DEFAULT_DELTA
        threshold = float(cut + NUDGE * abs(cut))
        choice = np.where(scores > threshold, 1 - goal.protected, goal.protected)
        return Rule(
            goal=replace(goal, delta=delta),
            method="umbrella",
            guarantee=f"The limit holds with probability {1 - delta:g} {basis}.",
            costs=None,
            threshold=threshold,
            multipliers=np.full(1, np.nan),
            dual_value=np.nan,
            feasible=True,
            working_limits=goal.limits,
            errors=goal.error_types.rates(self.problem(goal).masses, choice).clip(0, 1),
            errors_cov=self.model_covariance(goal, choice),
            notes=(note,),
        )
