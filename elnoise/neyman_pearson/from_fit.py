"""Neyman-Pearson rules from a fit: plug-in, by sample splitting, and by the umbrella."""

from __future__ import annotations

import copy
import itertools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._errors import ConvergenceWarning, DataError, ELNoiseError, listing, warn
from ..core.arrays import Array
from ..core.starts import search
from ..design.predictor import Predictor
from ..design.spec import Rows
from ..design.statements import class_matrix
from ..inference.averages import Averages
from ..inference.estimates import FIXED, Derived
from ..inference.intervals import normal_quantile
from . import exact, umbrella
from .rules import Goal, Rule, build_rule, find_solver, read_goal
from .task import NUDGE, Task, decide


@dataclass(frozen=True)
class Scorer:
    """What a rule applies to new rows: a fitted logit, or the user's classifier on its design."""

    predictor: Predictor
    estimator: Any = None
    columns: Array | None = None  # the design's columns that the estimator sees

    def score(self, design: Array, protected: int) -> Array:
        """A score that rises away from the protected class, for complete rows."""
        if self.estimator is None:
            linear = self.predictor.linear(design)
            return linear[1 - protected] - linear[protected]
        features = design[:, self.columns]
        if hasattr(self.estimator, "decision_function"):
            return np.ravel(self.estimator.decision_function(features))
        return np.asarray(self.estimator.predict_proba(features))[:, 1]

    def classify(self, rule: Rule, design: Array) -> Array:
        """The class of each row, and −1 where a covariate is missing."""
        complete = ~np.isnan(design).any(axis=1)
        out = np.full(len(design), -1)
        design = design if complete.all() else design[complete]
        if rule.costs is not None:
            out[complete] = decide(self.predictor.proba(design), rule.costs)
        elif len(design):
            protected = int(rule.goal.limited[0])
            rejected = self.score(design, protected) > rule.threshold
            out[complete] = np.where(rejected, 1 - protected, protected)
        return out


class Classification:
    """Builds rules from one fit."""

    def __init__(self, averages: Averages, rows: Rows, rng: np.random.Generator) -> None:
        self.averages, self.rows, self.rng = averages, rows, rng
        self.fitted, self.layout = averages.fitted, averages.fitted.layout
        self.predictor = Predictor(self.layout, averages.estimates.params)
        self.derived = Derived(self.layout, averages.estimates)
        self.proportions = self.derived.proportions.value

    def goal(self, alpha: Any, weights: Any) -> Goal:
        """The user's limits and weights."""
        layout = self.layout
        return read_goal(alpha, weights, layout.classes, layout.reference, self.proportions)

    def _model_errors(self, choice: Array) -> tuple[Array, Array]:
        """The class errors that the model gives a fixed rule, and their covariance."""
        classes = np.arange(self.layout.n_classes)[None, :, None]
        errors, cov = self.averages.within_classes(lambda index: choice[index] != classes)
        return errors[0], cov

    def _task(self, goal: Goal) -> Task:
        proba = self.predictor.proba(self.rows.design)
        return Task.plug_in(proba, self.rows.weights, goal.weights, goal.limits)

    def plug_in(self, goal: Goal, solver: str, on_infeasible: str) -> tuple[Rule, Scorer]:
        """The paper's EL-CX, with its limits tightened if the goal has a delta."""
        task = self._task(goal)

        def errors(costs: Array) -> tuple[Array, Array]:
            return self._model_errors(decide(task.scores, costs))

        solve = find_solver(solver, self.rng)
        rule = build_rule(task, goal, self.proportions, solve, errors, on_infeasible, "cx")
        return rule, Scorer(self.predictor)

    def _split(self, method: str, parts: list[int]) -> list[list[Array]]:
        """Each observed label's rows, at random, in the given number of equal parts."""
        if self.layout.noise_design is not None or not self.fitted.scheme.independent:
            raise ELNoiseError(
                f"method={method!r} corrects held-out errors with one M, and treats rows as "
                "independent and equally weighted, so it does not suit noise_formula=, clusters "
                "or sampling weights. Use method='cx', with delta= for a guarantee."
            )
        positions = np.arange(len(self.rows.labels))
        if self.rows.counts is not None:
            positions = np.repeat(positions, self.rows.counts.astype(int))
        positions = self.rng.permutation(positions)
        labels = self.rows.labels[positions]
        return [np.array_split(positions[labels == k], count) for k, count in enumerate(parts)]

    def _refit(self, train: Array) -> Predictor:
        """The model on the training rows alone, started afresh so that it owes the rest nothing."""
        counts = np.bincount(train, minlength=len(self.rows.labels))
        factor = counts if self.rows.counts is None else counts / self.rows.counts
        problem = replace(self.fitted.problem, sample=self.fitted.problem.sample.rescaled(factor))
        found = search(problem, self.rng, 1).best
        if not found.converged:
            warn(
                "The refit on the training part did not converge, so the rule may rank rows "
                "poorly. Fit with a ridge (l2=).",
                ConvergenceWarning,
            )
        return Predictor(self.layout, self.fitted.scale.to_user @ found.theta)

    def held_out(self, goal: Goal, solver: str, on_infeasible: str) -> tuple[Rule, Scorer]:
        """NPMC-ER: fit on half of the rows, and correct the other half's errors by M's inverse."""
        size, confusion = self.layout.n_classes, self.derived.confusion
        halves = self._split("er", [2] * size)
        counts = np.array([len(test) for _, test in halves])
        if counts.min() < 2:
            raise DataError(
                "method='er' needs at least 4 rows of every label, and "
                f"{listing([self.layout.classes[counts.argmin()]])} has fewer. Use method='cx'."
            )
        train, test = (np.concatenate(part) for part in zip(*halves, strict=True))
        predictor, labels = self._refit(train), self.rows.labels[test]
        proportions = predictor.proba(self.rows.design[train]).mean(axis=1)
        scores = predictor.proba(self.rows.design[test]) / proportions[:, None]
        inverse = np.linalg.pinv(confusion.value)
        task = Task(scores, (inverse / counts)[:, labels], goal.weights, goal.limits, held_out=True)

        def errors(costs: Array) -> tuple[Array, Array]:
            cells = np.bincount(labels * size + decide(scores, costs), minlength=size**2)
            rates = cells.reshape(size, size) / counts[:, None]  # observed × predicted
            corrected = inverse @ rates
            spread = np.eye(size) * rates[:, None] - rates[:, None] * rates[:, :, None]
            cov = np.einsum("jl,kl,ljk->jk", inverse / counts, inverse, spread)
            jacobian = np.einsum("kl,jk,ljp->kp", inverse, corrected, confusion.jacobian)
            cov += jacobian @ self.averages.estimates.cov @ jacobian.T
            return (1 - np.diag(corrected)).clip(0, 1), cov

        solve = find_solver(solver, self.rng, held_out=True)
        rule = build_rule(task, goal, proportions, solve, errors, on_infeasible, "er")
        return rule, Scorer(predictor)

    def _purities(self, protected: int, confusion: Any, bounds: Any) -> tuple[float, float, str]:
        """P(truly protected) under each observed label, and where these come from."""
        if confusion is not None and bounds is not None:
            raise ELNoiseError("Give confusion= or confusion_bounds=, not both.")
        source, matrix = "estimated (NPC+)", self.derived.confusion.value
        if confusion is not None:
            source, matrix = (
                "given (NPC*)",
                class_matrix(confusion, self.layout.classes, "confusion"),
            )
            if not np.allclose(matrix.sum(axis=1), 1):
                raise ELNoiseError("Each row of confusion= must sum to 1. Is it transposed?")
        m0, m1 = matrix[protected, protected], matrix[1 - protected, protected]
        if bounds is not None:
            if np.shape(bounds) != (2,) or np.asarray(bounds).dtype.kind not in "fi":
                raise ELNoiseError("confusion_bounds must be (m0's upper bound, m1's lower bound).")
            source, (m0, m1) = "bounded (NPC)", bounds
        if not 0 <= m1 < m0 <= 1:
            raise ELNoiseError(
                "The umbrella needs 0 <= m1 < m0 <= 1, where m0 and m1 are the chances of being "
                f"the protected class under its own label and the other; got {m0:.3g}, {m1:.3g}."
            )
        return float(m0), float(m1), source

    def _train(self, train: Array, protected: int, estimator: Any) -> Scorer:
        if estimator is None:
            return Scorer(self._refit(train))
        scores = hasattr(estimator, "decision_function") or hasattr(estimator, "predict_proba")
        if not (hasattr(estimator, "fit") and scores):
            raise ELNoiseError("scorer= needs fit, and decision_function or predict_proba.")
        estimator = copy.deepcopy(estimator)
        if getattr(estimator, "random_state", 0) is None:
            estimator.random_state = int(self.rng.integers(2**31))
        columns = np.flatnonzero(np.ptp(self.rows.design, axis=0) > 0)
        labels = (self.rows.labels[train] != protected).astype(int)
        estimator.fit(self.rows.design[train][:, columns], labels)
        return Scorer(self.predictor, estimator, columns)

    def umbrella(
        self, goal: Goal, estimator: Any, confusion: Any, bounds: Any
    ) -> tuple[Rule, Scorer]:
        """A threshold at an order statistic of held-out scores."""
        if self.layout.n_classes != 2 or len(goal.limited) != 1:
            raise ELNoiseError(
                "method='umbrella' takes two classes and one limit. Use method='cx' with delta=."
            )
        goal = replace(goal, delta=goal.delta or 0.05)
        protected, delta = int(goal.limited[0]), goal.delta or 0.05
        alpha, design = float(goal.limits[protected]), self.rows.design
        m0, m1, source = self._purities(protected, confusion, bounds)
        known_clean = (self.averages.estimates.cell_state == FIXED).all() and m0 - m1 > 1 - 1e-12
        adjusted = not (known_clean and confusion is None and bounds is None)
        n_parts = [2 + adjusted, 1 + adjusted]
        split = self._split("umbrella", n_parts[:: 1 - 2 * protected])
        own, other = split[protected], split[1 - protected]
        needed = umbrella.fewest_rows(alpha, delta)
        if len(own[-1]) < needed or not len(other[-1]):
            raise DataError(
                f"The umbrella at alpha={alpha:g} and delta={delta:g} needs {needed} calibration "
                f"rows, so at least {needed * len(own)} rows labelled "
                f"{listing([goal.classes[protected]])}, and 2 of the other class; there are "
                f"{sum(map(len, own))}. Raise alpha or delta, or use method='cx' with delta=."
            )
        scorer = self._train(np.concatenate([own[0], other[0]]), protected, estimator)
        scores = scorer.score(design, protected)
        candidates = np.sort(scores[own[-1]])
        discount: Array | float = 0.0
        if adjusted:
            discount = umbrella.noise_discount(candidates, scores[own[1]], scores[other[1]], m0, m1)
        index = umbrella.order_index(len(candidates), alpha, delta, discount) or len(candidates)
        threshold = float(candidates[index - 1] + NUDGE * abs(candidates[index - 1]))
        errors, cov = self._model_errors(np.where(scores > threshold, 1 - protected, protected))
        basis = "whatever the score, if the labels are clean"
        basis = f"in large samples, with the noise {source}" if adjusted else basis
        rule = Rule(
            goal=goal,
            method="umbrella",
            guarantee=f"The limit holds with probability {1 - delta:g} {basis}.",
            costs=None,
            threshold=threshold,
            multipliers=np.full(1, np.nan),
            dual_value=np.nan,
            feasible=True,
            working_limits=goal.limits,
            errors=errors,
            errors_cov=cov,
            notes=(f"The threshold is score {index} of {len(candidates)} calibration rows.",),
        )
        return rule, scorer

    def tradeoff(self, grid: Any, weights: Any, alpha: float) -> pd.DataFrame:
        """The least objective at each combination of limits, with a pointwise band.

        The best rule moves with the estimates, but only to second order in the Lagrangian, so
        the objective's standard error is that of Σ (ρ + λ) error with the rule held fixed.
        """
        if not isinstance(grid, Mapping) or not grid:
            raise ELNoiseError(
                "Give the limits as a dict from labels to lists, as {'a': [0.05, 0.1]}."
            )
        z, records, task = normal_quantile(alpha), [], None
        for values in itertools.product(*(np.ravel(v).tolist() for v in grid.values())):
            goal = self.goal(dict(zip(grid, values, strict=True)), weights)
            task = replace(task, limits=goal.limits) if task else self._task(goal)
            answer = exact.solve(task)
            value, error, errors = np.nan, np.nan, np.full(len(goal.weights), np.nan)
            if answer.feasible:
                errors, cov = self._model_errors(decide(task.scores, answer.costs))
                value, error = (
                    goal.weights @ errors,
                    np.sqrt(max(answer.costs @ cov @ answer.costs, 0)),
                )
            band = np.clip([value - z * error, value + z * error], 0, goal.weights.sum())
            labels = self.layout.labels
            records.append(
                {f"alpha[{labels[k]}]": goal.limits[k] for k in goal.limited}
                | {"feasible": answer.feasible, "objective": value, "std_err": error}
                | {"lower": band[0], "upper": band[1]}
                | {f"error[{label}]": e for label, e in zip(labels, errors, strict=True)}
            )
        return pd.DataFrame(records)
