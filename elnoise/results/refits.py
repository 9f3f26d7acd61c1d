"""The results' likelihood ratio inference and checks."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import pandas as pd

from .._errors import ConstraintError, ELNoiseError, check_choice, check_fraction, warn
from .._types import Convertible, Hypothesis
from ..core.arrays import Array, Seed
from ..core.noise import off_diagonal
from ..core.parallel import one_thread
from ..design.spec import Statements
from ..design.statements import find_variable, parse
from ..diagnostics import curve
from ..diagnostics.goodness import goodness_of_fit
from ..diagnostics.independence import pair_tests, table_test
from ..diagnostics.verdict import first_checks
from ..fitting.record import estimates_of
from ..fitting.sensitivity import sensitivity
from ..inference.bootstrap import Run
from ..inference.estimates import FREE
from ..inference.fit import Fit
from ..inference.labels import naive_estimates
from ..inference.profile import profile_grid
from ..inference.ratio import Ratio, ratio_test
from ..inference.sampling import standard_errors
from .exportable import ReportFrame
from .likelihood_base import LikelihoodBase
from .outputs import ELTestResult, FitTestResult, SensitivityFrame


class Refitted(LikelihoodBase):
    """Methods that refit the model."""

    def _derived_results(
        self, fit: Fit, restriction: Statements, terms: Array | None = None
    ) -> Self:
        """The results of another fit to the same rows."""
        retvals = {"method": "newton" if fit.solution.at.hessian.size else "lbfgs"}
        estimates = estimates_of(fit, retvals, restriction=restriction, terms=terms)
        checks = first_checks(fit, estimates, self._rows)
        return self._of_fit(self.model, self._inputs, fit, estimates, checks)

    def _curve_notes(self, ratio: Ratio) -> list[str]:
        """What the rivals with clean labels say, if the hypothesis is that there is no noise."""
        layout = self._layout
        errors = tuple(off_diagonal(layout.n_classes, layout.n_labels).T)
        if (
            ratio.restricted is None
            or not ratio.restricted.problem.constraints.zero_cells[errors].all()
        ):
            return []
        checks = [item for item in self._all_checks if item.name == curve.NAME]
        return [
            f"{'Caution: ' if c.status == 'warn' else ''}{c.finding} {c.remedy}".strip()
            for c in checks
        ]

    def _point(self, variable: int) -> tuple[float, float]:
        """A variable's estimate and standard error, which is 0 unless it is free."""
        value = float(self._quantities.variables[variable])
        if self._estimates.states[variable] != FREE:
            return value, 0.0
        cov = self._uncertainty.of_estimates(self._quantities.jacobian[[variable]])
        return value, float(standard_errors(cov)[0])

    def _profile(self, variables: Sequence[int], alpha: float) -> tuple[list[Array], Array, float]:
        return profile_grid(
            self._for_inference(), variables, [self._point(v) for v in variables], alpha
        )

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
            Linear statements on rates, coefficients or proportions (``"T[1|0] <= 0.05"``,
            ``"x1 = 0"``, ``"w[1] = 0.3"``); ``"no_noise"``, ``"symmetric"``, ``"uniform"``,
            ``"shared"`` or ``"constant_noise"``; or a matrix for T, NaN where free. It is the
            null hypothesis.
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
        statements = parse(hypothesis, self._layout)
        if not len(statements):
            raise ConstraintError(f"{hypothesis!r} restricts nothing here, so there is no test.")
        run, own = Run.checked("n_boot", n_boot, 2, rng, n_jobs, disp), self._estimates.restriction
        ratio = ratio_test(self._for_inference(), statements, method == "bootstrap", run)
        restricted = None
        if ratio.restricted is not None:
            restricted = self._derived_results(ratio.restricted, own + statements, ratio.terms)
        full = self if ratio.improved is None else self._derived_results(ratio.improved, own)
        ratio = replace(ratio, notes=(*ratio.notes, *self._curve_notes(ratio)))
        return ELTestResult(ratio, str(statements), restricted, full)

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

        Examples
        --------
        >>> from elnoise import ELNoisyLogit, datasets
        >>> res = ELNoisyLogit.from_formula("noisy ~ x1 + x2 + x3", datasets.make_binary()).fit()
        >>> [round(float(end), 2) for end in res.conf_int_el("T[1|1]")]
        [0.87, 0.94]
        """
        variable, fit = find_variable(name, self._layout), self._for_inference()
        if fit.problem.penalised:
            warn("The fit is penalised, and this interval does not allow for the penalty's bias.")
        error = self._point(variable)[1]
        return self._likelihood.bounds.interval(
            variable, check_fraction("alpha", alpha), error
        ).ends

    @one_thread
    def test_fit(self) -> FitTestResult:
        """Test the density ratio model against a richer one.

        A wrong basis is mistaken for noise, so a small p-value puts the noise rates and every
        model-based guarantee in doubt.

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
        """Test whether each pair of labels errs independently, given the true class.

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
        return ReportFrame(
            pair_tests(self._for_inference(), self._rows),
            title="Independence of the labels' errors",
        )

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
        disp : bool, optional
            Show a progress bar always, or never; by default once the work is slow.

        Returns
        -------
        SensitivityFrame
            The coefficients and class proportions in each scenario.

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
        frame, notes = sensitivity(
            fit, self._spec, self._rows, own, rates, check_fraction("alpha", alpha), run
        )
        return SensitivityFrame(frame, notes=notes)

    @one_thread
    def compare_naive(self) -> ReportFrame:
        """Set the fit beside the logit that takes the labels, or their majority vote, as true.

        Returns
        -------
        ReportFrame
            For each coefficient and class proportion: ``naive``, ``naive_std_err``,
            ``corrected``, ``corrected_std_err`` and ``change``. Both fits have the same rows,
            weights, ridge and clusters; the naive errors are never bootstrapped.

        Examples
        --------
        >>> from elnoise import ELNoisyLogit, datasets
        >>> res = ELNoisyLogit.from_formula("noisy ~ x1 + x2 + x3", datasets.make_binary()).fit()
        >>> res.compare_naive().loc[["x1", "w[1]"], ["naive", "corrected"]].round(2)
              naive  corrected
        x1     0.76       1.73
        w[1]   0.50       0.48
        """
        ours = pd.concat([self.summary_frame("coef"), self.summary_frame("proportions")])
        naive, errors = naive_estimates(self._fit)
        columns = {"naive": naive, "naive_std_err": errors, "corrected": ours["estimate"]}
        columns |= {"corrected_std_err": ours["std_err"], "change": ours["estimate"] - naive}
        return ReportFrame(columns, title="The corrected fit beside the naive one")
