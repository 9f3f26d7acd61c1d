"""The results of a likelihood fit."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.base.model import LikelihoodModel

from .._utils.errors import (
    ConvergenceWarning,
    ELNoiseError,
    check_choice,
    check_fraction,
    warn,
)
from .._utils.linalg import Array, Seed
from .._utils.parallel import one_thread
from .._utils.types import Convertible, Hypothesis
from ..bias_analysis.sensitivity import sensitivity
from ..diagnostics import link_test
from ..diagnostics.added_columns import check_not_a_label, warn_if_errors_follow
from ..diagnostics.checks import Check, skipped
from ..diagnostics.conditional_independence import pair_tests
from ..diagnostics.score_test import goodness_of_fit
from ..diagnostics.table_fit import table_test
from ..diagnostics.verdict import FURTHER_NAME, first_checks, later_checks
from ..engine.logit.comparisons import naive_estimates
from ..engine.logit.fit import planning_basis
from ..engine.validated.sample import ValidationSample
from ..inference.covariance.bootstrap import Run
from ..inference.covariance.sandwich import Fit
from ..inference.covariance.survey_design import standard_errors
from ..inference.estimates import FREE, Estimates
from ..inference.likelihood_uncertainty import LikelihoodUncertainty
from ..inference.ratio_tests.el_ratio import Ratio, ratio_test
from ..inference.ratio_tests.profile import profile_grid
from ..inference.uncertainty import Uncertainty
from ..mle.record import estimates_of, restore_fit
from ..neyman_pearson.from_fit import Classification
from ..postestimation.label_issues import ranking_posterior
from ..postestimation.posteriors import posterior, row_posterior
from ..postestimation.residuals import label_residuals, null_llf
from ..report.document import ReportParts
from ..report.summaries import estimate_tables, fit_facts, fit_notes
from ..specification.inputs import Inputs
from ..specification.scale import Scale
from ..specification.spec import Restrictions
from .methods.accuracy import measure_test
from .mixins import LogitResults
from .outputs.hypothesis_tests import ELTestResult, FitTestResult
from .outputs.report_frame import ReportFrame
from .outputs.sensitivity import SensitivityFrame


class ELNoisyLogitResults(LogitResults):
    """A fitted logit for noisy labels, from `ELNoisyLogit.fit`.

    The names that it shares with statsmodels' results mean the same, so it can stand in
    ``summary_col`` and stargazer tables. Everything is labelled by the data's own classes.

    Attributes
    ----------
    model : ELNoisyLogit
        The model that was fitted.

    Examples
    --------
    >>> from elnoise import ELNoisyLogit, datasets
    >>> res = ELNoisyLogit.from_formula("noisy ~ x1 + x2 + x3", datasets.make_binary()).fit()
    >>> res.transition_matrix.to_numpy().round(2).tolist()
    [[0.88, 0.09], [0.12, 0.91]]
    """

    _kind = "results"
    _estimates: Estimates
    _rule_basis = "The class errors rest on the fitted model, so read its diagnostics."

    @classmethod
    def _of_fit(
        cls,
        model: LikelihoodModel,
        inputs: Inputs,
        fit: Fit,
        estimates: Estimates,
        checks: tuple[Check, ...],
    ) -> Self:
        results = cls(model, inputs, estimates, checks, fit.sampling)
        results._likelihood = LikelihoodUncertainty(estimates, lambda: fit)
        return results

    @cached_property
    def _likelihood(self) -> LikelihoodUncertainty:
        inputs, estimates, sampling = self._inputs, self._estimates, self._sampling
        return LikelihoodUncertainty(estimates, lambda: restore_fit(inputs, estimates, sampling))

    def _uncertainty_from_rows(self) -> LikelihoodUncertainty:
        return self._likelihood

    @property
    def _fit(self) -> Fit:
        if self._estimates.tilt is not None:
            raise ELNoiseError(
                "A fit restricted by a hypothesis on w or on mean rates gives estimates and "
                "predictions only. Use the unrestricted fit for further inference."
            )
        return self._likelihood.fit

    def _for_inference(self) -> Fit:
        """The fit on the solver's scale, with a warning if it did not converge."""
        if not self.converged:
            warn("The fit did not converge, so this result is unreliable.", ConvergenceWarning)
        return self._fit

    @property
    def _row_uncertainty(self) -> LikelihoodUncertainty:
        self._for_inference()
        return self._likelihood

    def _allowing_for(self, columns: Array, variables: Sequence[tuple[str, Array]]) -> Uncertainty:
        own = self._row_uncertainty
        for name, values in variables:
            check_not_a_label(values, name, self._spec, self._rows)
        wider = own.allowing_for(columns)
        if wider is not own and isinstance(wider, LikelihoodUncertainty):
            warn_if_errors_follow(wider.fit, wider.estimates, self._rows)
        return wider

    @property
    def _noise_model(self) -> str:  # type: ignore[override]
        return self._layout.noise_by or self._spec.noise_formula or ""

    def _posterior(self) -> Array:
        return row_posterior(self._layout, self._estimates, self._rows)

    def _new_posterior(self, design: Array, z: Array | None, ratings: Array) -> Array:
        return posterior(self._layout, self._estimates, (design, z, ratings), is_new=True)

    def _ranking_posterior(self) -> Array:
        return ranking_posterior(self._spec, self._estimates, self._rows)

    def _state(self) -> dict[str, Any]:
        state = super()._state()
        if self._inputs.rows is not None and self._likelihood.is_cheap:
            # A loaded fit then has the same standard errors to the last digit, on any machine.
            state["estimates"] = replace(self._estimates, cov=self._likelihood.held_cov)
        return state

    def _without_rows(self, state: dict[str, Any]) -> dict[str, Any]:
        tilt, shrinkage = self._estimates.tilt, self._estimates.shrinkage
        tilt = None if tilt is None else tilt[:0].copy()
        shrinkage = shrinkage and shrinkage.without_rows()
        return state | {"estimates": replace(state["estimates"], tilt=tilt, shrinkage=shrinkage)}

    def _later_checks(self) -> tuple[Check, ...]:
        if self._estimates.tilt is not None:
            if any(item.name == FURTHER_NAME for item in self._checks):
                return ()
            return (skipped(FURTHER_NAME, "the fit is restricted by moments", "See the free fit."),)
        fit, done = self._fit, {item.name for item in self._checks}
        checks: tuple[Check, ...] = ()
        if "convergence" not in done:  # of a file of format 1, only the check of the starts is kept
            first = first_checks(fit, self._estimates, self._rows)
            checks = tuple(item for item in first if item.name not in done)
        return checks + later_checks(fit, self._estimates, self._rows, self._checks + checks)

    @property
    def el_weights(self) -> pd.Series:
        """The empirical likelihood's mass at each row, for the reference class's covariates."""
        masses = self._predictor.proba(self._rows.design)[self._layout.reference]
        for factor in (self._rows.weights, self._estimates.tilt):
            masses = masses if factor is None else masses * factor
        return pd.Series(masses / masses.sum(), index=self._rows.index)

    @property
    def drm_params(self) -> pd.DataFrame:
        """The density ratio model's parameters: as `coef`, with γ in the constant's row."""
        return self._by_term(self._quantities.drm(self._spec.constant))

    @property
    def mle_retvals(self) -> dict[str, Any]:
        """The solver's record.

        It holds ``converged``, ``status``, ``iterations``, ``history`` (the objective at each
        iteration), ``start_objectives`` and, for ``l2="cv"``, ``cv_path`` (rows of l2 and score).
        """
        ending = {"converged": self.converged, "status": self._estimates.status}
        return ending | self._estimates.retvals

    @property
    def llf(self) -> float:
        """The log-likelihood of the labels and of any `validation_counts`, without penalties."""
        return self._estimates.llf

    @property
    def profile_el(self) -> float:
        """The profile log empirical likelihood."""
        return self._estimates.profile_el

    @property
    def aic(self) -> float:
        """Akaike's criterion, counting the free parameters."""
        return -2 * self.llf + 2 * self._estimates.n_free

    @property
    def bic(self) -> float:
        """Schwarz's criterion, counting the free parameters."""
        return -2 * self.llf + float(np.log(self.nobs)) * self._estimates.n_free

    @property
    def l2(self) -> float:
        """The strength of the ridge penalty that was used."""
        return self._estimates.l2

    @cached_property
    def llnull(self) -> float:
        """The log-likelihood with no covariates, and each label at its own frequencies."""
        return null_llf(self._spec, self._likelihood.fit)

    @property
    def llr(self) -> float:
        """Twice the gain of `llf` over `llnull`."""
        return 2 * (self.llf - self.llnull)

    @property
    def llr_pvalue(self) -> float:
        """The chi-square p-value of `llr` on `df_model`; only a guide if rates are estimated."""
        return float(special.chdtrc(self.df_model, max(self.llr, 0.0))) if self.df_model else np.nan

    @property
    def prsquared(self) -> float:
        """McFadden's pseudo-R², 1 − `llf` / `llnull`."""
        return 1 - self.llf / self.llnull

    def _per_row(self, values: Array, columns: pd.Index) -> pd.Series | pd.DataFrame:
        """A frame of `values` (columns × rows) or, with two classes, one column."""
        if len(values) == 2:
            return pd.Series(values[self._layout.others[0]], index=self._rows.index)
        return pd.DataFrame(values.T, index=self._rows.index, columns=columns)

    @property
    def resid_response(self) -> pd.Series | pd.DataFrame:
        """Each observed label's indicator less its fitted probability."""
        observed, fitted = label_residuals(self._predictor, self._rows)
        return self._per_row(observed - fitted, self._layout.answer_index())

    @property
    def resid_pearson(self) -> pd.Series | pd.DataFrame:
        """`resid_response` over its standard deviation."""
        observed, fitted = label_residuals(self._predictor, self._rows)
        with np.errstate(divide="ignore", invalid="ignore"):  # a label that cannot occur
            values = (observed - fitted) / np.sqrt(fitted * (1 - fitted))
        return self._per_row(values, self._layout.answer_index())

    @property
    def resid_dev(self) -> pd.Series | pd.DataFrame:
        """The deviance residual of each observed label's indicator."""
        observed, fitted = label_residuals(self._predictor, self._rows)
        llf = special.xlogy(observed, fitted) + special.xlogy(1 - observed, (1 - fitted).clip(0))
        values = np.sign(observed - fitted) * np.sqrt(np.abs(2 * llf))
        return self._per_row(values, self._layout.answer_index())

    @property
    def resid_generalized(self) -> pd.Series | pd.DataFrame:
        """Each true class's posterior less its probability: the score in its log odds."""
        values = row_posterior(self._layout, replace(self._estimates, temperature=None), self._rows)
        values -= self._predictor.proba(self._rows.design)
        return self._per_row(values, self._layout.class_index("true"))

    def _derived_results(
        self, fit: Fit, restriction: Restrictions, terms: Array | None = None
    ) -> Self:
        """The results of another fit to the same rows."""
        retvals = {"method": "newton" if fit.solution.at.hessian.size else "lbfgs"}
        estimates = estimates_of(fit, retvals, restriction=restriction, terms=terms)
        checks = first_checks(fit, estimates, self._rows)
        return self._of_fit(self.model, self._inputs, fit, estimates, checks)

    def _link_test_notes(self, ratio: Ratio) -> list[str]:
        """The link test's finding, if the hypothesis is that there is no misclassification."""
        restricted, errors = ratio.restricted, self._layout.is_error
        if restricted is None or not restricted.problem.constraints.zero_cells[errors].all():
            return []
        checks = [item for item in self._all_checks if item.name == link_test.NAME]
        return [
            f"{'Caution: ' if c.status == 'warn' else ''}{c.finding} {c.remedy}".strip()
            for c in checks
        ]

    def _estimate_and_error(self, variable: int) -> tuple[float, float]:
        """A variable's estimate and standard error, which is 0 unless it is free."""
        value = float(self._quantities.variables[variable])
        if self._estimates.states[variable] != FREE:
            return value, 0.0
        cov = self._uncertainty.of_estimates(self._quantities.jacobian[[variable]])
        return value, float(standard_errors(cov)[0])

    def _profile(self, variables: Sequence[int], alpha: float) -> tuple[list[Array], Array, float]:
        fit = self._for_inference()
        return profile_grid(fit, variables, [self._estimate_and_error(v) for v in variables], alpha)

    @one_thread
    def el_test(
        self,
        hypothesis: Hypothesis,
        method: str = "asymptotic",
        *,
        n_boot: int = 199,
        rng: Seed = None,
        n_jobs: int | None = None,
        disp: bool | None = None,
    ) -> ELTestResult:
        """Test a hypothesis by the empirical likelihood ratio.

        Parameters
        ----------
        hypothesis : str, list of str or array_like
            Linear restrictions on rates, coefficients or proportions (``"T[1|0] <= 0.05"``,
            ``"x1 = 0"``, ``"w[1] = 0.3"``); ``"no_noise"``, ``"symmetric"``, ``"uniform"``,
            ``"shared"`` or ``"constant_noise"``; or a matrix for T, NaN where free. It is the
            null hypothesis. One measure of `label_accuracy` can be set against a number, as in
            ``"PPV[1] >= 0.8"``; unless it is a cell of T, the test is Wilson's score test.
        method : {"asymptotic", "bootstrap"}
            The null distribution: chi-square or chi-bar-square, with Rao and Scott's adjustment for
            clusters and sampling weights; or the parametric bootstrap. A penalised fit uses the
            bootstrap either way, and so does a hypothesis that leaves parameters unidentified.
        n_boot : int
            Bootstrap replicates.
        rng : int or numpy.random.Generator, optional
            The bootstrap's seed; the default is fixed.
        n_jobs : int, optional
            joblib workers. The result does not depend on it.
        disp : bool, optional
            Show a progress bar always, or never; by default once the work is slow.

        Returns
        -------
        ELTestResult

        References
        ----------
        Zhang, Tian and Li. Neyman-Pearson multiclass classification under label noise via empirical
        likelihood. arXiv:2603.21623.

        Examples
        --------
        >>> from elnoise import ELNoisyLogit, datasets
        >>> res = ELNoisyLogit.from_formula("noisy ~ x1 + x2 + x3", datasets.make_binary()).fit()
        >>> test = res.el_test("T[1|0] = T[0|1]")
        >>> test.distribution, round(test.pvalue, 2)
        ('chi-square', 0.17)
        """
        check_choice("method", method, ("asymptotic", "bootstrap"))
        if test := measure_test(self, self._layout, hypothesis, method):
            return test
        restrictions = self._null_hypothesis(hypothesis)
        run, own = Run.checked("n_boot", n_boot, 2, rng, n_jobs, disp), self._estimates.restriction
        ratio = ratio_test(self._for_inference(), restrictions, method == "bootstrap", run)
        restricted = None
        if ratio.restricted is not None:
            restricted = self._derived_results(ratio.restricted, own + restrictions, ratio.terms)
        full = self if ratio.improved is None else self._derived_results(ratio.improved, own)
        ratio = replace(ratio, notes=(*ratio.notes, *self._link_test_notes(ratio)))
        return ELTestResult(ratio, str(restrictions), restricted, full)

    @one_thread
    def test_fit(self) -> FitTestResult:
        """Test the density ratio model against a richer one.

        A misspecified logit is mistaken for misclassification, so after a small p-value neither
        the noise rates nor any model-based guarantee can be trusted.

        Returns
        -------
        FitTestResult
            A score test for each class's score squared and cubed, the covariates' Mahalanobis
            radius, and radius × score, in every equation. With several labels and no covariate
            it is G² for the table of their combinations.

        Examples
        --------
        >>> from elnoise import ELNoisyLogit, datasets
        >>> res = ELNoisyLogit.from_formula("noisy ~ x1 + x2 + x3", datasets.make_binary()).fit()
        >>> round(res.test_fit().pvalue, 2)
        0.52
        """
        fit = self._for_inference()
        if self._layout.raters and fit.problem.sample.n_columns == 1:
            outcome = table_test(fit, self._rows)
            if outcome is not None and outcome[0].df:
                return FitTestResult(outcome[0])
        return FitTestResult(goodness_of_fit(fit))

    @one_thread
    def test_independence(self) -> ReportFrame:
        """Test each pair of labels for conditional independence, given the true class.

        Returns
        -------
        ReportFrame
            For each pair that shares 20 rows or more (at most 300 pairs): the ``rows``, the
            ``excess_agreement`` per row, its ``z`` and ``pvalue``. These are NaN where the model
            leaves nothing to test. The p-values do not allow for the number of pairs.

        Examples
        --------
        >>> from elnoise import ELNoisyLogit, datasets
        >>> data = datasets.make_binary(n=200)
        >>> data["again"] = datasets.corrupt_labels(data["true"], 0.2)
        >>> res = ELNoisyLogit.from_formula("noisy + again ~ x1 + x2 + x3", data).fit()
        >>> res.test_independence()["pvalue"].round(1).to_dict()
        {('noisy', 'again'): 0.6}
        """
        if not self._layout.raters:
            raise ELNoiseError("test_independence needs several labels, as in 'a + b + c ~ x'.")
        tests = pair_tests(self._for_inference(), self._rows)
        return ReportFrame(tests, title="Independence of the labels' errors")

    @one_thread
    def sensitivity(
        self,
        rates: Mapping[str, Any] | pd.DataFrame | Convertible,
        *,
        n_draws: int = 200,
        alpha: float = 0.05,
        rng: Seed = None,
        n_jobs: int | None = None,
        disp: bool | None = None,
    ) -> SensitivityFrame:
        """Refit under assumed misclassification rates: a quantitative bias analysis.

        Parameters
        ----------
        rates : dict or pandas.DataFrame
            From names such as ``"sensitivity"`` or ``"T[0|1]"`` to a number, a list, or a scipy
            distribution. Lists are crossed into a grid, and distributions drawn independently. A
            frame gives one scenario in each row. The named rates replace the model's constraints
            on them; other rates keep their constraints, or are estimated.
        n_draws : int
            Draws from the distributions, for each point of the grid.
        alpha : float
            One minus the level of the intervals, and the level at which scenarios are rejected.
        rng : int or numpy.random.Generator, optional
            The seed of the draws; the default is fixed.
        n_jobs : int, optional
            joblib workers.
        disp : bool, optional
            Show a progress bar always, or never; by default once the work is slow.

        Returns
        -------
        SensitivityFrame
            The coefficients and class proportions in each scenario. Its ``pooled()`` combines them.

        Examples
        --------
        >>> from elnoise import ELNoisyLogit, datasets
        >>> res = ELNoisyLogit.from_formula("noisy ~ x1 + x2 + x3", datasets.make_binary()).fit()
        >>> frame = res.sensitivity({"T[1|1]": [0.8, 0.9]})
        >>> frame.query("parameter == 'w[1]'")[["T[1|1]", "estimate", "rejected"]].round(2)
            T[1|1]  estimate  rejected
        5      0.8      0.51      True
        11     0.9      0.48     False
        """
        run = Run.checked("n_draws", n_draws, 1, rng, n_jobs, disp)
        fit, own = self._for_inference(), self._estimates.restriction
        alpha = check_fraction("alpha", alpha)
        frame, notes = sensitivity(fit, self._spec, self._rows, own, rates, alpha, run)
        return SensitivityFrame(frame, notes=notes)

    def _rule_builder(self, rng: np.random.Generator) -> Classification:
        return Classification(self._row_uncertainty, self._rows, rng)

    def _planning_basis(self) -> tuple[ValidationSample, Scale, Array, str | None]:
        self._for_inference()
        return planning_basis(self._inputs, self._sampling, self._predictor)

    @property
    def _naive(self) -> Array:
        return naive_estimates(self._fit)

    def _el_interval(self, variable: int, alpha: float) -> tuple[float, float]:
        if self._for_inference().problem.penalised:
            warn("The fit is penalised, and this interval does not allow for the penalty's bias.")
        error = self._estimate_and_error(variable)[1]
        return self._likelihood.bounds.interval(variable, alpha, error).limits

    def _summary_parts(self, alpha: float, as_ratios: bool, full: bool) -> ReportParts:
        figures = self._figures(alpha, full)
        tables, cuts = estimate_tables(figures, as_ratios, full)
        head = fit_facts(figures, self._estimates, self.aic, self.bic)
        return "Logit with noisy labels", [head, *tables], fit_notes(figures) + cuts
