"""The results of a regression with misclassified columns."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, NoReturn, Self

import numpy as np
import pandas as pd
import patsy
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.base.wrapper import ResultsWrapper
from statsmodels.stats.contrast import ContrastResults, WaldTestResults

from .._utils.errors import (
    ConstraintError,
    DataError,
    ELNoiseError,
    check_choice,
    check_fraction,
    listing,
)
from .._utils.linalg import Array
from .._utils.parallel import one_thread
from .._utils.types import Contrast, NewData, PerRow
from ..data import frames
from ..diagnostics.checks import clusters_check
from ..engine.comparisons import accuracy, uncorrected
from ..engine.equations import RegressionEquations
from ..engine.fit import GLMFit, rebuild_equations
from ..engine.inputs import GLMInputs, read_offsets
from ..engine.validated.allocation import allocate
from ..engine.validated.covariates import term_widths
from ..inference import intervals, wald
from ..inference.covariance.survey_design import standard_errors
from ..report.document import Displayed, Report
from ..report.glm_summary import glm_parts
from ..report.renaming import Names
from ..report.tables import checked_ratio
from ..saving.files import File, Saved, restore
from ..specification.new_data import new_design
from .aipw import NoLikelihoodError
from .methods.plan import checked_size
from .methods.wald import t_test_pairwise
from .outputs.diagnostics import Diagnostics
from .outputs.report_frame import ReportFrame
from .outputs.validation_plan import ValidationPlan
from .stargazer import register_with_stargazer

_MEASURES = ["sensitivity", "specificity", "PPV", "NPV"]
_OF_A_LIKELIHOOD = ("llf", "llnull", "aic", "bic", "deviance", "pearson_chi2", "rsquared")


class NoisyGLMResults(Saved, Displayed, LikelihoodModelResults, ResultsWrapper):
    """The regression that the true values would give, from `NoisyGLM.fit`.

    It answers to statsmodels' names. There is no likelihood, so ``llf``, ``aic`` and ``deviance``
    raise an error that says so.

    Attributes
    ----------
    model : NoisyGLM
        The model that was fitted.

    Examples
    --------
    >>> from elnoise import NoisyGLM, datasets
    >>> data = datasets.make_binary().assign(checked=lambda d: d["true"][:300])
    >>> res = NoisyGLM.from_formula("x1 ~ noisy + x2", data, {"noisy": "checked"}).fit()
    >>> bool(res.t_test("noisy = 0").pvalue < 0.001)
    True
    """

    _kind = "glm"
    scale = 1.0
    # Packages recognise a ResultsWrapper. This one is labelled already, and wraps nothing.
    __getattribute__ = object.__getattribute__
    __dir__ = object.__dir__

    def __init__(
        self, model: Any, fit: GLMFit, equations: RegressionEquations | None = None
    ) -> None:
        self.model, self._fit = model, fit
        self._inputs: GLMInputs = model._inputs
        self._names = list(self._inputs.spec.design.names)
        if equations is not None:
            self._equations = equations
        register_with_stargazer(NoisyGLMResults)  # type: ignore[arg-type]

    @cached_property
    @one_thread
    def _equations(self) -> RegressionEquations:
        return rebuild_equations(self._inputs, self._fit)

    @cached_property
    @one_thread
    def _comparisons(self) -> dict[str, Array]:
        """The uncorrected fit and the labels' accuracy, which wait until they are asked for."""
        if self._inputs.copies is None:
            return self._fit.estimates.retvals
        equations, labels = self._equations, self._inputs.labelled.kept_rows.labels
        return {
            "naive": uncorrected(equations, labels).columns,
            "accuracy": accuracy(equations, self._inputs.spec.joint, labels),
        }

    @property
    def _checked(self) -> GLMFit:
        """The fit with the check that depends on `use_t`."""
        return replace(self._fit, checks=self._fit.checks + clusters_check(self._fit.sampling))

    def __getattr__(self, name: str) -> NoReturn:
        if name in _OF_A_LIKELIHOOD:
            raise NoLikelihoodError(
                f"{name} has no meaning for NoisyGLM, which solves estimating equations and has no "
                "likelihood. Compare models by wald_test or wald_test_terms."
            )
        raise AttributeError(f"'NoisyGLMResults' object has no attribute {name!r}")

    @property
    def llf(self) -> NoReturn:
        """There is no log-likelihood: this raises an error that says so."""
        raise AttributeError  # hides statsmodels' own, and hands over to __getattr__

    @property
    def params(self) -> pd.Series:
        """The coefficients, named as in the formula."""
        return pd.Series(self._fit.estimates.params, self._names, copy=True)

    @property
    def normalized_cov_params(self) -> pd.DataFrame:
        """The covariance of `params`."""
        return pd.DataFrame(self._fit.estimates.cov, self._names, self._names, copy=True)

    @property
    def bse(self) -> pd.Series:
        """The standard errors."""
        return pd.Series(standard_errors(self._fit.estimates.cov), self._names)

    @property
    def tvalues(self) -> pd.Series:
        """The z or t statistics against 0."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """The two-sided p-values of `tvalues`."""
        values = intervals.two_sided(self.tvalues.to_numpy(), self._fit.sampling.t_df)
        return pd.Series(values, self._names)

    @property
    def use_t(self) -> bool:
        """Whether every test and interval uses Student's t, as with strata. It can be set."""
        return self._fit.sampling.t_df is not None

    @use_t.setter
    def use_t(self, value: bool) -> None:
        sampling = replace(self._fit.sampling, t_df=self.df_resid_inference if value else None)
        self._fit = replace(self._fit, sampling=sampling)

    @property
    def nobs(self) -> int:
        """The number of rows used, counting frequency weights."""
        return self._inputs.labelled.spec.nobs

    @property
    def df_model(self) -> int:
        """The number of coefficients, less one, as in statsmodels' GLM."""
        return len(self._names) - 1

    @property
    def df_resid(self) -> int:
        """`nobs` less the number of coefficients."""
        return self.nobs - len(self._names)

    @property
    def df_resid_inference(self) -> int:
        """The degrees of freedom of t: clusters less strata, clusters less 1, or `df_resid`."""
        return self._fit.sampling.design_df or self.df_resid

    @property
    def cov_type(self) -> str:
        """The kind of covariance."""
        return self._fit.estimates.cov_type

    @property
    def cov_kwds(self) -> dict[str, Any]:
        """``n_groups``, ``n_strata``, ``n_boot`` and ``n_failed``, where they apply."""
        return dict(self._fit.estimates.cov_info)

    @property
    def validation_prob(self) -> pd.Series:
        """Each row's probability of being validated, as given or estimated."""
        values, index = (
            self._equations.engine.sample.selection_prob,
            self._inputs.labelled.kept_rows.index,
        )
        return pd.Series(values, index, name="validation_prob", copy=True)

    @property
    def fittedvalues(self) -> pd.Series:
        """`predict` for the rows of the fit."""
        return self.predict()

    def cov_params(self, *args: Any, **kwargs: Any) -> Any:
        """Return the covariance of `params`.

        Parameters
        ----------
        *args, **kwargs
            statsmodels' own, such as ``r_matrix``.

        Returns
        -------
        pandas.DataFrame
            With any argument, what statsmodels returns.

        Examples
        --------
        >>> from elnoise import NoisyGLM, datasets
        >>> data = datasets.make_binary().assign(checked=lambda d: d["true"][:300])
        >>> res = NoisyGLM.from_formula("x1 ~ noisy + x2", data, {"noisy": "checked"}).fit()
        >>> res.cov_params().columns.tolist()
        ['Intercept', 'noisy', 'x2']
        """
        if args or kwargs:
            return self._unlabelled.cov_params(*args, **kwargs)
        return self.normalized_cov_params

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate the coefficients.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        pandas.DataFrame
            Columns ``estimate``, ``std_err``, ``lower`` and ``upper``.

        Examples
        --------
        >>> from elnoise import NoisyGLM, datasets
        >>> data = datasets.make_binary().assign(checked=lambda d: d["true"][:300])
        >>> res = NoisyGLM.from_formula("x1 ~ noisy + x2", data, {"noisy": "checked"}).fit()
        >>> res.summary_frame().index.tolist()
        ['Intercept', 'noisy', 'x2']
        """
        params, errors, df = self.params.to_numpy(), self.bse.to_numpy(), self._fit.sampling.t_df
        return intervals.table(self._names, *intervals.wald(params, errors, alpha, df))

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Compute confidence intervals for `params`.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        pandas.DataFrame
            The ends, in columns 0 and 1.

        Examples
        --------
        >>> from elnoise import NoisyGLM, datasets
        >>> data = datasets.make_binary().assign(checked=lambda d: d["true"][:300])
        >>> res = NoisyGLM.from_formula("x1 ~ noisy + x2", data, {"noisy": "checked"}).fit()
        >>> bool(res.conf_int().loc["noisy", 0] > 0)
        True
        """
        return self.summary_frame(alpha)[["lower", "upper"]].set_axis([0, 1], axis=1)

    def _restrictions(self, r_matrix: Contrast) -> tuple[Array, Array]:
        """R and q. What carries the coefficients' names is matched by them."""
        if isinstance(r_matrix, pd.Series | pd.DataFrame) and set(r_matrix.axes[-1]) == set(
            self._names
        ):
            r_matrix = r_matrix[self._names].to_numpy()
        try:
            parsed = patsy.DesignInfo(self._names).linear_constraint(r_matrix)
        except (patsy.PatsyError, ValueError) as error:
            raise ConstraintError(
                f"Cannot read {r_matrix!r:.200}: {getattr(error, 'message', error)}. Write "
                f"equalities in the coefficients, which are {listing(self._names)}."
            ) from None
        return parsed.coefs, parsed.constants[:, 0]

    @property
    def _unlabelled(self) -> LikelihoodModelResults:
        """The estimates as statsmodels' own tests need them."""
        estimates = self._fit.estimates
        bare = LikelihoodModelResults(self.model, estimates.params, estimates.cov, use_t=self.use_t)
        bare.df_resid = self.df_resid_inference
        return bare

    def t_test(self, r_matrix: Contrast, *, use_t: bool | None = None) -> ContrastResults:
        """Test linear hypotheses one at a time.

        Parameters
        ----------
        r_matrix : str, list of str, array_like or tuple
            As in statsmodels: equalities such as ``"reported + reported:sex = 0"``, R, or (R, q).
        use_t : bool, optional
            Refer to Student's t, not the normal; by default as `use_t` says.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults

        Examples
        --------
        >>> from elnoise import NoisyGLM, datasets
        >>> data = datasets.make_binary().assign(checked=lambda d: d["true"][:300])
        >>> res = NoisyGLM.from_formula("x1 ~ noisy + x2", data, {"noisy": "checked"}).fit()
        >>> bool(res.t_test("noisy = x2").pvalue < 0.001)
        True
        """
        return self._unlabelled.t_test(self._restrictions(r_matrix), use_t=use_t)

    def wald_test(
        self, r_matrix: Contrast, *, use_f: bool | None = None, scalar: bool = True
    ) -> ContrastResults:
        """Test linear hypotheses jointly.

        Parameters
        ----------
        r_matrix : str, list of str, array_like or tuple
            As for `t_test`.
        use_f : bool, optional
            Refer to the F distribution, not the chi-square; by default as `use_t` says.
        scalar : bool
            Accepted for statsmodels' sake; the statistic is always a number.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults

        Examples
        --------
        >>> from elnoise import NoisyGLM, datasets
        >>> data = datasets.make_binary().assign(checked=lambda d: d["true"][:300])
        >>> res = NoisyGLM.from_formula("x1 ~ noisy + x2", data, {"noisy": "checked"}).fit()
        >>> bool(res.wald_test("noisy = 0, x2 = 0").pvalue < 0.001)
        True
        """
        return self._unlabelled.wald_test(self._restrictions(r_matrix), use_f=use_f, scalar=True)

    def f_test(self, r_matrix: Contrast) -> ContrastResults:
        """Test linear hypotheses jointly, as `wald_test` does with ``use_f=True``.

        Parameters
        ----------
        r_matrix : str, list of str, array_like or tuple
            As for `t_test`.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults

        Examples
        --------
        >>> from elnoise import NoisyGLM, datasets
        >>> data = datasets.make_binary().assign(checked=lambda d: d["true"][:300])
        >>> res = NoisyGLM.from_formula("x1 ~ noisy + x2", data, {"noisy": "checked"}).fit()
        >>> int(res.f_test("noisy = 0, x2 = 0").df_num)
        2
        """
        return self.wald_test(r_matrix, use_f=True)

    t_test_pairwise = t_test_pairwise

    def wald_test_terms(self, skip_single: bool = False, scalar: bool = True) -> WaldTestResults:
        """Test each term of the formula, over all its columns.

        Parameters
        ----------
        skip_single : bool
            Leave out terms with a single coefficient.
        scalar : bool
            Accepted for statsmodels' sake.

        Returns
        -------
        statsmodels.stats.contrast.WaldTestResults

        Examples
        --------
        >>> from elnoise import NoisyGLM, datasets
        >>> data = datasets.make_binary().assign(checked=lambda d: d["true"][:300])
        >>> res = NoisyGLM.from_formula("x1 ~ noisy + x2", data, {"noisy": "checked"}).fit()
        >>> res.wald_test_terms().table["df_constraint"].to_dict()
        {'Intercept': 1, 'noisy': 1, 'x2': 1}
        """
        estimates, terms = self._fit.estimates, self._inputs.spec.design.terms
        tests = {
            name: wald.chi_square(estimates.params[a:b], estimates.cov[a:b, a:b])
            for name, (a, b) in terms.items()
            if b - a > bool(skip_single)
        }
        return wald.terms_table(tests, self._fit.sampling.t_df)

    def _new_linear(self, data: NewData, given: Mapping[str, Any]) -> tuple[pd.Index, Array]:
        spec, frame = self._inputs.spec, frames.as_frame(data, snapshot=False)
        own = {name: column for name, column in spec.offsets.items() if column is not None}
        if lacking := [name for name in spec.offsets if name not in {**own, **given}]:
            raise DataError(
                f"The model has an {lacking[0]}, so give {lacking[0]}= for the new rows."
            )
        coef = np.append(self._fit.estimates.params, [1.0] * spec.design.has_offset)
        offset = read_offsets(frames.select(frame), {**own, **given}, spec.family)
        return frame.index, new_design(spec.design, frame) @ coef + offset

    def predict(
        self,
        exog: NewData | None = None,
        which: str = "mean",
        offset: PerRow | float | None = None,
        exposure: PerRow | float | None = None,
    ) -> pd.Series:
        """Predict the response.

        Parameters
        ----------
        exog : data frame, dict or Series, optional
            New rows, in which the misclassified columns are taken to hold true values. By default
            the rows of the fit, each averaged over the classes that it may have.
        which : {"mean", "linear"}
            The mean of the response, or the linear predictor.
        offset, exposure : str, array_like or float, optional
            For the new rows; by default the columns that the model was given by name.

        Returns
        -------
        pandas.Series
            Under the rows' own index; NaN where a covariate is missing.

        Examples
        --------
        >>> from elnoise import NoisyGLM, datasets
        >>> data = datasets.make_binary().assign(checked=lambda d: d["true"][:300])
        >>> res = NoisyGLM.from_formula("x1 ~ noisy + x2", data, {"noisy": "checked"}).fit()
        >>> means = res.predict({"noisy": [0, 1], "x2": [0, 0]})
        >>> bool(abs(means[1] - means[0] - res.params["noisy"]) < 1e-12)
        True
        """
        check_choice("which", which, ("mean", "linear"))
        given = {k: v for k, v in {"offset": offset, "exposure": exposure}.items() if v is not None}
        scaled = (
            (lambda e: self._inputs.spec.family.mean_function(e)(e)[0])
            if which == "mean"
            else np.asarray
        )
        if exog is not None:
            index, linear = self._new_linear(exog, given)
            return pd.Series(scaled(linear), index)
        if given:
            raise ELNoiseError("offset= and exposure= are for new rows. Give those as exog too.")
        equations, coef = self._equations, self._fit.estimates.params
        parts = (
            np.where(share > 0, share * scaled(equations.data.copies.linear(coef, k)), 0.0)
            for k, share in enumerate(equations.engine.posterior)
        )
        return pd.Series(sum(parts), self._inputs.labelled.kept_rows.index)

    def compare_naive(self) -> ReportFrame:
        """Set the fit beside the GLM of the labels, and that of the validated rows alone.

        Returns
        -------
        ReportFrame
            For each coefficient: ``naive``, ``corrected`` and ``validated``, each with its
            ``_std_err``; the ``change`` from the naive value; and ``worth``, the number of
            validated rows that alone would be as precise. NaN stands for no finite estimate.

        Examples
        --------
        >>> from elnoise import NoisyGLM, datasets
        >>> data = datasets.make_binary().assign(checked=lambda d: d["true"][:300])
        >>> res = NoisyGLM.from_formula("x1 ~ noisy + x2", data, {"noisy": "checked"}).fit()
        >>> bool(res.compare_naive().loc["noisy", "change"] > 0)
        True
        """
        naive, alone = self._comparisons["naive"], self._fit.estimates.retvals["validated"]
        columns = {"naive": naive[0], "naive_std_err": naive[1], "corrected": self.params}
        columns |= {"corrected_std_err": self.bse, "change": self.params - naive[0]}
        columns |= {"validated": alone[0], "validated_std_err": alone[1]}
        columns["worth"] = self._inputs.labelled.spec.n_validated * (alone[1] / self.bse) ** 2
        return ReportFrame(columns, title="The corrected fit beside the naive and validated ones")

    @property
    def _classes(self) -> list[tuple[Any, Any]]:
        return [(name, k) for name, own in self._inputs.spec.classes.items() for k in own]

    def label_accuracy(self) -> ReportFrame:
        """Tabulate each label's accuracy for each class against the rest.

        Returns
        -------
        ReportFrame
            By label and class: its ``sensitivity`` and ``specificity``, and its positive and
            negative predictive values ``PPV`` and ``NPV``, each with its ``_std_err``. They are
            averages over the rows, whether or not the misclassification is differential.

        Examples
        --------
        >>> from elnoise import NoisyGLM, datasets
        >>> data = datasets.make_binary().assign(checked=lambda d: d["true"][:300])
        >>> res = NoisyGLM.from_formula("x1 ~ noisy + x2", data, {"noisy": "checked"}).fit()
        >>> res.label_accuracy()["sensitivity"].round(1).tolist()
        [0.9, 0.9]
        """
        rates, errors, _ = self._comparisons["accuracy"]
        index = pd.MultiIndex.from_tuples(self._classes, names=["label", "class"])
        columns = _MEASURES + [f"{name}_std_err" for name in _MEASURES]
        return ReportFrame(
            np.hstack([rates, errors]), index, columns, title="Accuracy of the labels"
        )

    def _rates(self, alpha: float) -> pd.DataFrame:
        """Sensitivity and specificity with intervals; of two classes, those of the second."""
        found, classes = self._comparisons["accuracy"][..., :2], self._inputs.spec.classes
        keys = [(*key, measure) for key in self._classes for measure in _MEASURES[:2]]
        index = pd.MultiIndex.from_tuples(keys, names=["label", "class", None])
        frame = intervals.table(
            index, *intervals.share(found[0], found[1], found[2], alpha, self._fit.sampling.t_df)
        )
        return frame[[len(classes[name]) > 2 or k == classes[name][1] for name, k, _ in keys]]

    def diagnostics(self) -> Diagnostics:
        """Check whether the fit can be trusted.

        Returns
        -------
        Diagnostics
            Every check, with the verdict that the summary carries too.

        Examples
        --------
        >>> from elnoise import NoisyGLM, datasets
        >>> data = datasets.make_binary().assign(checked=lambda d: d["true"][:300])
        >>> res = NoisyGLM.from_formula("x1 ~ noisy + x2", data, {"noisy": "checked"}).fit()
        >>> res.diagnostics().verdict
        'ok'
        """
        return Diagnostics(self._checked.checks)

    @one_thread
    def plan_validation(self, n: int) -> ValidationPlan:
        """Choose the probabilities with which to validate more rows, for the narrowest intervals.

        Each term of the formula counts equally, however many coefficients it has.

        Parameters
        ----------
        n : int
            How many rows to validate, on average, beyond those that are validated already.

        Returns
        -------
        ValidationPlan

        Examples
        --------
        >>> from elnoise import NoisyGLM, datasets
        >>> data = datasets.make_binary().assign(checked=lambda d: d["true"][:300])
        >>> res = NoisyGLM.from_formula("x1 ~ noisy + x2", data, {"noisy": "checked"}).fit()
        >>> round(float(res.plan_validation(200).probabilities[300:].sum()))
        200
        """
        labelled, equations = self._inputs.labelled, self._equations
        sample, importance = equations.engine.sample, 1 / term_widths(self._inputs.spec.design)
        size = checked_size(n, labelled.spec)
        allocation = allocate(
            sample, equations.engine.targeted.fitted, equations.linearised().terms, importance, size
        )
        basis = "The plan rests on the misclassification in the rows validated so far."
        return ValidationPlan(allocation, labelled.kept_rows.index, self._names, sample, basis)

    @one_thread
    def summary(
        self,
        alpha: float = 0.05,
        *,
        odds_ratios: bool = False,
        digits: int | None = None,
        names: Names | None = None,
        full: bool = False,
    ) -> Report:
        """Report the estimates, the labels' accuracy, and the two uncorrected fits.

        Parameters
        ----------
        alpha : float
            One minus the level of the intervals.
        odds_ratios : bool
            Show exp of the coefficients: odds ratios, or with the log link risk or rate ratios.
        digits : int, optional
            The decimals to show.
        names : dict, optional
            Names to show for the variables, as ``{"bmi": "Body mass index"}``.
        full : bool
            Show terms with many levels too.

        Returns
        -------
        Report

        Examples
        --------
        >>> from elnoise import NoisyGLM, datasets
        >>> data = datasets.make_binary().assign(checked=lambda d: d["true"][:300])
        >>> res = NoisyGLM.from_formula("x1 ~ noisy + x2", data, {"noisy": "checked"}).fit()
        >>> res.summary().title
        'Regression corrected by validated rows (AIPW)'
        """
        ratios = checked_ratio(self._inputs.spec.family.ratio) if odds_ratios else None
        params = self.summary_frame(check_fraction("alpha", alpha))
        params, beside = params.assign(z=self.tvalues, pvalue=self.pvalues), self.compare_naive()
        frames = (params, self._rates(alpha), pd.DataFrame(beside))
        tables, notes = glm_parts(self._inputs, self._checked, *frames, alpha, ratios, full)
        title = "Regression corrected by validated rows (AIPW)"
        return Report(title, tables, notes, digits=digits, names=names)

    def remove_data(self) -> None:
        """Drop every training row, keeping the summary, the tests and predictions for new rows.

        The model object that was fitted, and its other results, keep their rows.

        Examples
        --------
        >>> from elnoise import NoisyGLM, datasets
        >>> data = datasets.make_binary().assign(checked=lambda d: d["true"][:300])
        >>> res = NoisyGLM.from_formula("x1 ~ noisy + x2", data, {"noisy": "checked"}).fit()
        >>> res.remove_data()
        >>> len(res.predict({"noisy": 1, "x2": 0}))
        1
        """
        fit, model = self._fit, self._inputs.state
        estimates = replace(fit.estimates, retvals=fit.estimates.retvals | self._comparisons)
        fit = GLMFit(estimates, fit.checks, fit.sampling.without_rows(), None)
        model |= {"copies": None, "of_class": model["of_class"] | {"rows": None}}
        self.__dict__ = self._restore({"model": model, "fit": fit}).__dict__

    def save(self, fname: File, remove_data: bool = False) -> None:
        """Save the results. If saving fails, an existing file stays whole.

        Parameters
        ----------
        fname : path or binary file
            Where to write. Read it with `load` or `elnoise.load`.
        remove_data : bool
            Save no training row. This object keeps them.

        Examples
        --------
        >>> import io
        >>> from elnoise import NoisyGLM, datasets
        >>> data = datasets.make_binary().assign(checked=lambda d: d["true"][:300])
        >>> res = NoisyGLM.from_formula("x1 ~ noisy + x2", data, {"noisy": "checked"}).fit()
        >>> res.save(io.BytesIO(), remove_data=True)
        """
        saved = copy.copy(self)
        if remove_data:
            saved.remove_data()
        Saved.save(saved, fname)

    def _state(self) -> dict[str, Any]:
        return {"model": self._inputs.state, "fit": self._fit}

    @classmethod
    def _restore(cls, state: dict[str, Any]) -> Self:
        return cls(restore("glm model", state["model"]), state["fit"])
