"""The results' likelihood ratio inference and checks."""

from __future__ import annotations

from typing import Any

import pandas as pd

from .._errors import ConstraintError, check_choice, check_count, check_fraction, warn
from ..core.arrays import Seed, generator
from ..core.parallel import one_thread
from ..design.statements import find_variable, parse
from ..diagnostics.constancy import constant_noise_check
from ..diagnostics.goodness import goodness_of_fit
from ..diagnostics.identification import Check
from ..fitting import sensitivity
from ..fitting.record import conclude
from ..inference.bootstrap import Run
from ..inference.labels import naive_estimates
from ..inference.profile import profile_interval
from ..inference.ratio import ratio_test
from .base import Estimated
from .outputs import Diagnostics, ELTestResult, FitTestResult, SensitivityFrame


class Tested(Estimated):
    """Methods that refit the model."""

    _slow_checks: tuple[Check, ...] | None = None

    @one_thread
    def el_test(
        self,
        hypothesis: Any,
        method: str = "asymptotic",
        *,
        n_boot: int = 199,
        rng: Seed = None,
        n_jobs: int | None = None,
        disp: bool = False,
    ) -> ELTestResult:
        """Test a hypothesis by the empirical likelihood ratio.

        Parameters
        ----------
        hypothesis : str, list of str or array_like
            Linear statements on rates, coefficients or proportions (``"T[1|0] <= 0.05"``,
            ``"x1 = 0"``, ``"w[1] = 0.3"``); ``"no_noise"``, ``"symmetric"``, ``"uniform"`` or
            ``"constant_noise"``; or a matrix for T, NaN where free. It is the null hypothesis.
        method : {"asymptotic", "bootstrap"}
            The reference: chi-square or chi-bar-square, adjusted for clusters and sampling
            weights; or the parametric bootstrap under the hypothesis. A penalised fit uses the
            bootstrap either way, and so does a hypothesis that leaves parameters unidentified.
        n_boot : int
            Bootstrap replicates.
        rng : int or numpy.random.Generator, optional
            The bootstrap's seed; the default is fixed.
        n_jobs : int, optional
            joblib workers. The result does not depend on it.
        disp : bool
            Show a progress bar.

        Returns
        -------
        ELTestResult
        """
        check_choice("method", method, ("asymptotic", "bootstrap"))
        found = parse(hypothesis, self._layout)
        if not len(found):
            raise ConstraintError(f"{hypothesis!r} restricts nothing here, so there is no test.")
        run = Run(check_count("n_boot", n_boot, 2), generator(rng), n_jobs, disp)
        ratio = ratio_test(self._for_inference(), found, method == "bootstrap", run)

        def results(fitted: Any, restriction: Any, terms: Any = None) -> Any:
            retvals = {"method": "newton"}
            outcome = conclude(fitted, self._rows, retvals, restriction=restriction, terms=terms)
            return type(self)(self.model, outcome, fitted)

        own = self._estimates.restriction
        restricted = ratio.restricted and results(ratio.restricted, own + found, ratio.terms)
        full = results(ratio.improved, own) if ratio.improved else self
        return ELTestResult(ratio, str(found), restricted, full)

    @one_thread
    def conf_int_el(self, name: str, alpha: float = 0.05) -> tuple[float, float]:
        """Compute a confidence interval by inverting the empirical likelihood ratio test.

        Parameters
        ----------
        name : str
            A coefficient, any cell of T such as ``"T[1|1]"``, or a proportion such as ``"w[1]"``.
        alpha : float
            One minus the confidence level.

        Returns
        -------
        lower, upper : float
            An end is infinite if the data never reject in that direction.
        """
        variable, fitted = find_variable(name, self._layout), self._for_inference()
        if fitted.problem.penalised:
            warn("The fit is penalised, and this interval does not allow for the penalty's bias.")
        return profile_interval(fitted, variable, *self._point(variable), alpha)

    @one_thread
    def test_fit(self) -> FitTestResult:
        """Test the density ratio model against a richer one.

        A wrong basis is mistaken for noise, so a small p-value puts the noise rates and every
        model-based guarantee in doubt.

        Returns
        -------
        FitTestResult
            A score test for each class's score squared and cubed, the covariates' Mahalanobis
            radius, and radius × score, in every equation.
        """
        return FitTestResult(goodness_of_fit(self._for_inference()))

    @one_thread
    def diagnostics(self) -> Diagnostics:
        """Check whether the fit is identified and can be trusted.

        Returns
        -------
        Diagnostics
            The checks that `fit` ran and, if rows are validated, a test of constant noise.
        """
        if self._slow_checks is None:
            testable = self._spec.n_validated and self.converged and self._outcome.tilt is None
            self._slow_checks = constant_noise_check(self._fitted) if testable else ()
        return Diagnostics(self._outcome.checks + self._slow_checks)

    @one_thread
    def sensitivity(
        self,
        rates: Any,
        *,
        n_draws: int = 200,
        alpha: float = 0.05,
        rng: Seed = None,
        n_jobs: int | None = None,
        disp: bool = False,
    ) -> SensitivityFrame:
        """Refit under assumed noise rates.

        Parameters
        ----------
        rates : dict or pandas.DataFrame
            From names such as ``"T[0|1]"`` to a number, a list, or a scipy distribution. Lists
            are crossed into a grid. A frame gives one scenario in each row. Rates not named are
            still estimated; a model constraint that the named rates settle is set aside.
        n_draws : int
            Draws from the distributions, for each point of the grid.
        alpha : float
            One minus the level of the intervals, and the level at which scenarios are rejected.
        rng : int or numpy.random.Generator, optional
            The seed of the draws; the default is fixed.
        n_jobs : int, optional
            joblib workers.
        disp : bool
            Show a progress bar.

        Returns
        -------
        SensitivityFrame
            The coefficients and class proportions in each scenario.
        """
        run = Run(check_count("n_draws", n_draws), generator(rng), n_jobs, disp)
        alpha = check_fraction("alpha", alpha)
        fitted, own = self._for_inference(), self._estimates.restriction
        frame = sensitivity.sensitivity(fitted, self._spec, self._rows, own, rates, alpha, run)
        return SensitivityFrame(frame)

    @one_thread
    def compare_naive(self) -> pd.DataFrame:
        """Set the fit beside the logit that takes the observed labels as true.

        Returns
        -------
        pandas.DataFrame
            For each coefficient and class proportion: ``naive``, ``naive_std_err``,
            ``corrected``, ``corrected_std_err`` and ``change``. Both fits have the same rows,
            weights, ridge and clusters; the naive errors are never bootstrapped.
        """
        ours = pd.concat([self.summary_frame("coef"), self.summary_frame("proportions")])
        naive, errors = naive_estimates(self._fitted)
        columns = {"naive": naive, "naive_std_err": errors, "corrected": ours["estimate"]}
        columns |= {"corrected_std_err": ours["std_err"], "change": ours["estimate"] - naive}
        return pd.DataFrame(columns)
