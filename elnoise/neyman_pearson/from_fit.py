"""Neyman-Pearson rules from a fit: plug-in, by sample splitting, and by the umbrella."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from .._utils.errors import ConvergenceWarning, DataError, ELNoiseError, listing, warn
from .._utils.linalg import TINY, Array, generator, indicators
from .._utils.types import ClassMatrix
from ..inference.bias import second_order_bias
from ..inference.covariance.survey_design import standard_errors
from ..inference.estimates import FIXED, Quantities
from ..inference.likelihood_uncertainty import LikelihoodUncertainty
from ..optimize.multistart import search
from ..specification.predictor import Predictor
from ..specification.restrictions import class_matrix
from ..specification.spec import Rows
from . import umbrella
from .builder import RuleBuilder, Scorer, Trainable
from .lagrangian import ROUNDING, NPProblem
from .rules import Goal, Rule, build_rule, find_solver, normal_margins

_FEWEST_HELD_OUT = 2  # rows of each label, to have a variance
_MAX_BIAS = 0.5  # in standard errors: a larger second-order term is itself not to be trusted
_MAX_KEPT_CLASSES = 20  # for a rule to keep T, whose covariance has K⁴ entries
_DRAWS = 10  # antithetic pairs of coefficients; their errors vary little
_AMPLE = 200  # rows of the smallest class for each column, past which optimism is negligible
_TOO_HOPEFUL = 1.15  # times a limit; well fitted models stay under 1.1


class Classification(RuleBuilder):
    """Builds rules from a likelihood fit."""

    def __init__(
        self, uncertainty: LikelihoodUncertainty, rows: Rows, rng: np.random.Generator
    ) -> None:
        self.fit = fit = uncertainty.fit
        self.quantities = Quantities(fit.layout, uncertainty.estimates)
        shares = self.quantities.proportions
        super().__init__(uncertainty, fit.layout, fit.sampling, shares, rows, rng)

    def problem(self, goal: Goal) -> NPProblem:
        """The plug-in problem on the training rows."""
        proba = self.predictor.proba(self.rows.design)
        return NPProblem.plug_in(proba, self.rows.weights, goal.weights, goal.limits, goal.cells)

    @property
    def label_masses(self) -> Array:
        """Classes × rows: each row's share of the rows that have the class's label."""
        masses = indicators(self.rows.labels, self.layout.n_classes)
        masses *= 1.0 if self.rows.weights is None else self.rows.weights
        return masses / masses.sum(axis=1, keepdims=True).clip(ROUNDING)

    def _errors_at(self, theta: Array, goal: Goal, choice: Array) -> Array:
        """The model's errors for fixed predictions, at other values of the solver's parameters."""
        masses = Predictor(self.layout, self.fit.scale(theta)).proba(self.rows.design)
        masses *= 1.0 if self.rows.weights is None else self.rows.weights
        return goal.error_types.rates(masses / masses.sum(axis=1, keepdims=True).clip(TINY), choice)

    @cached_property
    def _bias(self) -> Array:
        return second_order_bias(self.fit)

    def _margins(self, goal: Goal, problem: NPProblem, costs: Array, delta: float) -> Array:
        """t standard errors, and what the estimates' second-order bias takes off each error."""
        choice, df = problem.decide(costs), self.sampling.design_df
        cov = self.model_covariance(goal, choice)
        margins = normal_margins(delta, cov, df or self.sampling.t_df)
        if df:  # fitting p parameters takes about p of the clusters' degrees of freedom
            margins *= np.sqrt(df / max(df + 1 - self.estimates.n_free, df / 2))
        bias = self._errors_at(self.fit.theta - self._bias, goal, choice) - problem.errors(costs)
        return margins + bias.clip(0, _MAX_BIAS * standard_errors(np.asarray(cov)))

    def finished(self, rule: Rule, scorer: Scorer, label: str) -> tuple[Rule, Scorer]:
        """Add the errors on the noisy labels, and T. Warn if the model's errors are too hopeful."""
        layout, transition = self.layout, self.quantities.transition
        choice = scorer.classify(rule, self.rows.design)
        rule = replace(rule, noisy_errors=rule.goal.error_types.rates(self.label_masses, choice))
        rule = replace(rule, label=label if transition[layout.is_error].any() else None)
        if self._has_one_table and layout.n_classes <= _MAX_KEPT_CLASSES and self.fit.is_cheap:
            cells = self.quantities.jacobian[layout.n_params : layout.n_params + layout.n_cells]
            cov = self.uncertainty.of_estimates(cells)
            rule = replace(rule, transition=transition, transition_cov=cov)
        if rule.method == "cx" and rule.feasible and layout.learner is None:
            rule = replace(rule, notes=rule.notes + self._optimism(rule.goal, choice))
        return rule, scorer

    def _optimism(self, goal: Goal, choice: Array) -> tuple[str, ...]:
        """Warn if a limit is passed on average over normal draws of the coefficients.

        The rule suits the fitted coefficients better than any others, the true ones included.
        """
        fit, least_class = self.fit, self.fit.problem.sample.total * self.proportions.min()
        is_ample = least_class > _AMPLE * self.rows.design.shape[1]
        if is_ample or not (fit.solution.converged and fit.is_cheap):
            return ()
        variances, axes = np.linalg.eigh(fit.sandwich(np.eye(len(fit.theta))))
        draws = generator(None).normal(0, variances.clip(0) ** 0.5, (_DRAWS, len(axes))) @ axes.T
        errors = [self._errors_at(fit.theta + draw, goal, choice) for draw in (*draws, *-draws)]
        worst = np.nanargmax(ratios := np.mean(errors, axis=0) / goal.limits)
        if ratios[worst] < _TOO_HOPEFUL:
            return ()
        is_tuned = self.estimates.retvals.get("cv_path") is not None
        note = (
            f"The in-sample error on {goal.keys[worst]!r} may be too hopeful: with coefficients so "
            f"uncertain, it averages {ratios[worst] * goal.limits[worst]:.2g}. "
        ) + ("Give a small delta=." if is_tuned else "Fit with l2='cv', or give a small delta=.")
        if not is_tuned:  # the draws ignore that a tuned ridge offsets much of the optimism
            warn(note)
        return (note,)

    @property
    def _has_one_table(self) -> bool:
        """Whether one square, constant T describes the noise."""
        return not (self.layout.noise.varies or self.layout.raters or self.layout.non_classes)

    def _split(self, method: str, parts: list[int]) -> list[list[Array]]:
        """Each observed label's rows, at random, in the given number of equal parts."""
        if not self._has_one_table or not self.sampling.independent:
            raise ELNoiseError(
                f"method={method!r} corrects held-out errors with one M, and treats rows as "
                "independent and equally weighted, so it does not suit several labels, "
                "answers that are no class, noise_formula=, noise_by=, clusters or sampling "
                "weights. Use method='cx', with delta=."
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
        training = replace(self.fit.problem, sample=self.fit.problem.sample.rescaled(factor))
        solution = search(training, self.rng, 1)[0]
        if not solution.converged:
            warn(
                "The refit on the training part did not converge, so the rule may rank rows "
                "poorly. Fit with a ridge (l2=).",
                ConvergenceWarning,
            )
        return Predictor(self.layout, self.fit.scale(solution.theta))

    def held_out(self, goal: Goal, solver: str, on_infeasible: str) -> tuple[Rule, Scorer]:
        """NPMC-ER: fit on half of the rows, and correct the other half's errors by M's inverse."""
        size, confusion = self.layout.n_classes, self.quantities.confusion
        halves = self._split("er", [2] * size)
        counts = np.array([len(test) for _, test in halves])
        if counts.min() < _FEWEST_HELD_OUT:
            raise DataError(
                f"method='er' needs at least {2 * _FEWEST_HELD_OUT} rows of every label, and "
                f"{listing([self.layout.classes[counts.argmin()]])} has fewer. Use method='cx'."
            )
        train, test = (np.concatenate(part) for part in zip(*halves, strict=True))
        predictor, labels = self._refit(train), self.rows.labels[test]
        proportions = predictor.proba(self.rows.design[train]).mean(axis=1)
        scores = predictor.proba(self.rows.design[test]) / proportions[:, None]
        inverse = np.linalg.pinv(confusion)
        masses = (inverse / counts)[:, labels]
        problem = NPProblem(scores, masses, goal.weights, goal.limits, True, goal.cells)

        def covariance(costs: Array) -> Array | None:
            if not self.affords_covariance(goal):
                return None
            tally = indicators(labels, size) @ indicators(problem.decide(costs), size).T
            return self._held_out_covariance(goal, tally, inverse)

        solve = find_solver(solver, self.rng, held_out=True)
        rule = build_rule(problem, goal, proportions, solve, covariance, on_infeasible, "er")
        return rule, Scorer(predictor)

    def _held_out_covariance(self, goal: Goal, tally: Array, inverse: Array) -> Array:
        """The covariance of errors corrected by M's `inverse`; `tally` is labels × predicted.

        With R the shares of each label's predictions, P = M⁻¹R holds those of each true class.
        A cell is P[k, j] and a class error 1 − P[k, k]. Each row of R is multinomial, and
        dP = −M⁻¹ dM P.
        """
        error_types, counts = goal.error_types, tally.sum(axis=1)
        shares = tally[:, error_types.called] / counts[:, None]  # labels × errors
        loading = np.where(error_types.is_cell, 1, -1)[:, None] * inverse[error_types.true]
        same_prediction = error_types.called == error_types.called[:, None]
        weighted = loading * shares.T
        per_row = weighted / counts
        from_rows = same_prediction * (per_row @ loading.T) - per_row @ weighted.T
        by_cell = -np.einsum("ql,kq->qlk", loading, inverse @ shares).reshape(len(loading), -1)
        jacobian = by_cell @ self.quantities.confusion_jacobian
        return from_rows + self.uncertainty.of_estimates(jacobian)

    def _purities(
        self, protected: int, confusion: ClassMatrix | None, bounds: tuple[float, float] | None
    ) -> tuple[float, float, str]:
        """P(truly protected) under each observed label, and where these come from."""
        if confusion is not None and bounds is not None:
            raise ELNoiseError("Give confusion= or confusion_bounds=, not both.")
        source, matrix = "estimated (NPC+)", self.quantities.confusion
        if confusion is not None:
            source = "given (NPC*)"
            matrix = class_matrix(confusion, self.layout.classes, "confusion")
            if not np.allclose(matrix.sum(axis=1), 1):
                raise ELNoiseError("Each row of confusion= must sum to 1. Is it transposed?")
        m0, m1 = matrix[protected, protected], matrix[1 - protected, protected]
        if bounds is not None:
            if np.shape(bounds) != (2,) or np.asarray(bounds).dtype.kind not in "fi":
                raise ELNoiseError("confusion_bounds must be (m0's upper bound, m1's lower bound).")
            source, (m0, m1) = "bounded (NPC)", bounds
        if not 0 <= m1 < m0 <= 1:
            raise ELNoiseError(
                "The umbrella needs 0 <= m1 < m0 <= 1, where m0 and m1 are the probabilities of "
                f"the protected class under its own label and the other; got {m0:.3g}, {m1:.3g}."
            )
        return float(m0), float(m1), source

    def umbrella(
        self,
        goal: Goal,
        estimator: Trainable | None,
        confusion: ClassMatrix | None,
        bounds: tuple[float, float] | None,
    ) -> tuple[Rule, Scorer]:
        """A threshold at an order statistic of held-out scores."""
        protected, alpha, delta = self._umbrella_goal(goal)
        m0, m1, source = self._purities(protected, confusion, bounds)
        all_fixed = (self.estimates.cell_state == FIXED).all()
        known_clean = all_fixed and m0 - m1 > 1 - ROUNDING
        adjusted = not (known_clean and confusion is None and bounds is None)
        # Both classes train the score, and the protected one calibrates the threshold. To adjust
        # for noise, each gives one more part.
        n_parts = [2, 2] if adjusted else [1, 1]
        n_parts[protected] += 1
        split = self._split("umbrella", n_parts)
        own, other = split[protected], split[1 - protected]
        needed = umbrella.fewest_rows(alpha, delta)
        if len(own[-1]) < needed or not len(other[-1]):
            raise DataError(
                f"The umbrella at alpha={alpha:g} and delta={delta:g} needs {needed} calibration "
                f"rows, so at least {needed * len(own)} rows labelled "
                f"{listing([goal.classes[protected]])}, and 2 of the other class; there are "
                f"{sum(map(len, own))}. Raise alpha or delta, or use method='cx' with delta=."
            )
        train = np.concatenate([own[0], other[0]])
        if estimator is None:
            scorer = Scorer(self._refit(train))
        else:
            scorer = self._train(estimator, train, self.rows.labels != protected)
        scores = scorer.score(self.rows.design, protected)
        candidates = np.sort(scores[own[-1]])
        discount: Array | float = 0.0
        if adjusted:
            discount = umbrella.noise_discount(candidates, scores[own[1]], scores[other[1]], m0, m1)
        index = umbrella.order_index(len(candidates), alpha, delta, discount) or len(candidates)
        if_clean = "whatever the score, if the labels are clean"
        basis = f"in large samples, with the noise {source}" if adjusted else if_clean
        note = f"The threshold is score {index} of {len(candidates)} calibration rows."
        return self._umbrella_rule(goal, scores, candidates[index - 1], basis, note), scorer
