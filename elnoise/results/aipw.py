"""The results of an AIPW fit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NoReturn, Self

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModel

from .._utils.errors import ConstraintError, ELNoiseError, check_fraction
from .._utils.linalg import Array
from .._utils.parallel import one_thread
from .._utils.types import Hypothesis
from ..engine.logit.comparisons import PlainLogit
from ..engine.logit.fit import AIPWFit, restore_equations
from ..engine.logit.hypotheses import Hypotheses
from ..engine.logit.uncertainty import AIPWUncertainty
from ..engine.validated.first_stage import Validation
from ..engine.validated.outcome_model import posterior_of_new_rows
from ..engine.validated.sample import ValidationSample
from ..neyman_pearson.from_validated import ValidatedClassification
from ..report.aipw_summary import aipw_parts
from ..report.document import Report
from ..report.renaming import Names
from ..specification.restrictions import find_variable, parse
from ..specification.scale import Scale
from ..specification.words import described
from .logit import LogitResults
from .outputs.hypothesis_tests import ELTestResult
from .outputs.report_frame import ReportFrame

_OF_A_LIKELIHOOD = (
    *("llf", "llnull", "llr", "llr_pvalue", "prsquared", "aic", "bic", "profile_el", "el_weights"),
    *("l2", "mle_retvals", "drm_params", "test_fit", "test_independence", "sensitivity"),
    *("resid_response", "resid_pearson", "resid_dev", "resid_generalized"),
)


class NoLikelihoodError(ELNoiseError, AttributeError):
    """An AttributeError too, so that other packages' tables leave the statistic out."""


class AIPWResults(LogitResults):
    """Clean-label estimates from validated rows, from `ELNoisyLogit.fit_aipw`.

    It answers to the names of `ELNoisyLogitResults` wherever their meaning carries over. Those that
    need a likelihood, such as ``llf``, ``aic``, ``test_fit`` and ``sensitivity``, raise an error
    that says so. The rates are averages over the rows, even if the noise is differential.

    Attributes
    ----------
    model : ELNoisyLogit
        The model that was fitted.

    Examples
    --------
    >>> from elnoise import ELNoisyLogit, datasets
    >>> data = datasets.make_binary()
    >>> model = ELNoisyLogit.from_formula("noisy ~ x1", data, validated=data["true"][:300])
    >>> model.fit_aipw().transition_matrix.to_numpy().round(1).tolist()
    [[0.9, 0.1], [0.1, 0.9]]
    """

    _kind = "aipw results"
    _rule_basis = "The class errors are counted on the validated rows, and rest on no model."
    _validation: Validation | None = None

    @classmethod
    def _of_fit(cls, model: LikelihoodModel, fit: AIPWFit) -> Self:
        results = cls(model, fit.inputs, fit.estimates, fit.checks, fit.equations.sample.sampling)
        results._validation = fit.validation
        results._aipw = AIPWUncertainty(
            fit.estimates, results._layout, lambda: (fit.equations, fit.scale)
        )
        return results

    @cached_property
    def _aipw(self) -> AIPWUncertainty:
        self._rows  # noqa: B018 - refuses if they were removed
        inputs, sampling, validation = self._inputs, self._sampling, self._validation
        assert validation is not None
        by_label = self._estimates.retvals["by_label"]
        solve = partial(restore_equations, inputs, sampling, validation, by_label)
        return AIPWUncertainty(self._estimates, self._layout, solve)

    def _uncertainty_from_rows(self) -> AIPWUncertainty:
        return self._aipw

    @cached_property
    @one_thread
    def _naive(self) -> Array:
        """The estimates and standard errors of the logit that takes the labels as true."""
        if self._inputs.rows is None:
            return self._estimates.retvals["naive"]
        sample = self._aipw.equations.sample
        return PlainLogit.of(sample, sample.labels, sample.x, sample.offset).columns(
            self._aipw.scale
        )

    def _state(self) -> dict[str, Any]:
        return super()._state() | {"validation": self._validation}

    def _without_rows(self, state: dict[str, Any]) -> dict[str, Any]:
        retvals = self._estimates.retvals | {"naive": self._naive}
        return state | {
            "validation": None,
            "estimates": replace(state["estimates"], retvals=retvals),
        }

    @classmethod
    def _restore(cls, state: dict[str, Any]) -> Self:
        results = super()._restore(state)
        results._validation = state["validation"]
        return results

    def __getattr__(self, name: str) -> NoReturn:
        if name in _OF_A_LIKELIHOOD:
            raise NoLikelihoodError(
                f"{name} has no meaning for fit_aipw(), which solves estimating equations and has "
                "no likelihood or model of the noise. Use fit() for it, or el_test to test a term."
            )
        raise AttributeError(f"'AIPWResults' object has no attribute {name!r}")

    @property
    def llf(self) -> NoReturn:
        """There is no log-likelihood: this raises an error that says so."""
        raise AttributeError  # hides statsmodels' own, and hands over to __getattr__

    def _posterior(self) -> Array:
        return self._aipw.equations.targeted.imputed

    def _new_posterior(self, design: Array, z: Array | None, ratings: Array) -> Array:
        equations, to_user = self._aipw.equations, self._aipw.scale.columns
        x = to_user.T @ design[:, : len(to_user)].T
        return posterior_of_new_rows(equations.sample, equations.targeted.imputed, x, ratings)

    def _rule_builder(self, rng: np.random.Generator) -> ValidatedClassification:
        return ValidatedClassification(self._aipw, self._rows, rng)

    def _planning_basis(self) -> tuple[ValidationSample, Scale, Array, str]:
        equations = self._aipw.equations
        basis = "The plan rests on the misclassification in the rows validated so far."
        return equations.sample, self._aipw.scale, equations.targeted.fitted, basis

    @property
    def _hypotheses(self) -> Hypotheses:
        return Hypotheses(self._aipw, self._quantities, self._df)

    def _profile(self, variables: Sequence[int], alpha: float) -> tuple[list[Array], Array, float]:
        return self._hypotheses.grid(variables, alpha)

    @property
    def validation_prob(self) -> pd.Series:
        """Each row's selection probability, as given or estimated."""
        prob = self._aipw.equations.sample.selection_prob
        return pd.Series(prob, self._rows.index, name="validation_prob", copy=True)

    def pseudo_outcomes(self) -> pd.DataFrame:
        """Return the pseudo-outcomes z, whose expectations are the indicators of the true class.

        A column can stand for its class's indicator as the outcome of any *linear* model, as with
        absorbed fixed effects in another package, given robust or clustered standard errors and
        the fit's own weights. Its values are not probabilities, and may lie far outside [0, 1].
        It is not valid as a regressor, nor rounded or clipped: use `NoisyGLM` for those.

        Returns
        -------
        pandas.DataFrame
            Rows × classes, under the rows' own index. Each row sums to 1.

        Examples
        --------
        >>> from elnoise import ELNoisyLogit, datasets
        >>> data = datasets.make_binary()
        >>> model = ELNoisyLogit.from_formula("noisy ~ x1", data, validated=data["true"][:300])
        >>> model.fit_aipw().pseudo_outcomes().mean().round(1).tolist()
        [0.5, 0.5]
        """
        z, classes = self._aipw.pseudo_outcomes(), self._layout.class_index("true")
        return pd.DataFrame(z.T, self._rows.index, classes, copy=True)

    @one_thread
    def el_test(self, hypothesis: Hypothesis, method: str = "asymptotic") -> ELTestResult:
        """Test a hypothesis by the empirical likelihood of the estimating equations.

        Parameters
        ----------
        hypothesis : str, list of str or array_like
            The null hypothesis: linear restrictions on rates, coefficients or proportions
            (``"T[1|1] <= 0.8"``, ``"x1 = 0"``, ``"w[1] = 0.3"``); ``"no_noise"``, ``"symmetric"``,
            ``"uniform"`` or ``"shared"``; or a matrix for T, NaN where free.
        method : {"asymptotic"}
            The reference. With two or more inequalities it errs on the side of a high p-value.

        Returns
        -------
        ELTestResult
            Its ``restricted`` is None.

        Examples
        --------
        >>> from elnoise import ELNoisyLogit, datasets
        >>> data = datasets.make_binary()
        >>> model = ELNoisyLogit.from_formula("noisy ~ x1", data, validated=data["true"][:300])
        >>> model.fit_aipw().el_test("T[1|1] <= 0.6").pvalue < 0.01
        True
        """
        if method != "asymptotic":
            raise ELNoiseError(
                f"method={method!r} has no meaning for fit_aipw(), which has no model to draw "
                "labels from. Leave it out."
            )
        if isinstance(hypothesis, str) and hypothesis.strip() == "constant_noise":
            raise ConstraintError(
                "'constant_noise' is about a model of the noise, and fit_aipw() has none. Test it "
                "on fit() with noise_formula=."
            )
        restrictions = parse(hypothesis, self._layout)
        if not len(restrictions):
            raise ConstraintError(f"{hypothesis!r} restricts nothing here, so there is no test.")
        return ELTestResult(self._hypotheses.test(restrictions), str(restrictions), None, self)

    @one_thread
    def conf_int_el(self, name: str, alpha: float = 0.05) -> tuple[float, float]:
        """Compute a confidence interval by inverting `el_test`.

        Parameters
        ----------
        name : str
            A coefficient, any cell of T such as ``"T[1|1]"``, or a proportion such as ``"w[1]"``.
        alpha : float
            One minus the confidence level.

        Returns
        -------
        lower, upper : float
            A rate with no validated row in its cell has the exact limit of `conf_int`.

        Examples
        --------
        >>> from elnoise import ELNoisyLogit, datasets
        >>> data = datasets.make_binary()
        >>> model = ELNoisyLogit.from_formula("noisy ~ x1", data, validated=data["true"][:300])
        >>> lower, upper = model.fit_aipw().conf_int_el("w[1]")
        >>> bool(lower < data["true"].mean() < upper)
        True
        """
        variable = find_variable(name, self._layout)
        return self._hypotheses.interval(variable, check_fraction("alpha", alpha))

    def compare_naive(self) -> ReportFrame:
        """Set the fit beside the logit of the labels, and that of the validated rows alone.

        Returns
        -------
        ReportFrame
            For each coefficient and class proportion: ``naive``, ``corrected`` and ``validated``,
            each with its ``_std_err``; the ``change`` from the naive value; and ``worth``, the
            number of validated rows that alone would be as precise. The validated rows are
            weighted if their probabilities differ. A coefficient with no finite estimate is NaN.

        Examples
        --------
        >>> from elnoise import ELNoisyLogit, datasets
        >>> data = datasets.make_binary()
        >>> model = ELNoisyLogit.from_formula("noisy ~ x1", data, validated=data["true"][:300])
        >>> bool(model.fit_aipw().compare_naive().loc["w[1]", "worth"] > 300)
        True
        """
        columns, alone = self._beside_naive(self._naive), self._estimates.retvals["validated"]
        columns |= {"validated": alone[0], "validated_std_err": alone[1]}
        columns["worth"] = self._spec.n_validated * (alone[1] / columns["corrected_std_err"]) ** 2
        frame = ReportFrame(columns, title="The corrected fit beside the naive and validated ones")
        return described(frame.iloc[self._layout.reported], self._layout)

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
        """Report the estimates, beside those of the validated rows alone and of the labels.

        Parameters
        ----------
        alpha : float
            One minus the level of the intervals.
        odds_ratios : bool
            Show odds ratios, with their intervals and p-values, in place of log odds.
        digits : int, optional
            The decimals to show.
        names : dict, optional
            Names to show for the variables, as ``{"bmi": "Body mass index"}``.
        full : bool
            Cut no table.

        Returns
        -------
        Report

        Examples
        --------
        >>> from elnoise import ELNoisyLogit, datasets
        >>> data = datasets.make_binary()
        >>> model = ELNoisyLogit.from_formula("noisy ~ x1", data, validated=data["true"][:300])
        >>> model.fit_aipw().summary().title
        'Logit corrected by validated rows (AIPW)'
        """
        figures = self._figures(check_fraction("alpha", alpha), full)
        tables, notes = aipw_parts(figures, self.compare_naive()._plain(), odds_ratios, full)
        title = "Logit corrected by validated rows (AIPW)"
        return Report(title, tables, notes, digits=digits, names=names)
