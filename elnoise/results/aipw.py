"""The results of an AIPW fit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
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
from ..engine.validated.source import ValidatedRows
from ..neyman_pearson.from_validated import ValidatedClassification
from ..report.aipw_summary import aipw_parts
from ..report.document import Report
from ..report.renaming import Names
from ..specification.restrictions import find_variable, parse
from ..specification.scale import Scale
from ..specification.words import described
from .from_pseudo_outcomes import FromPseudoOutcomes, NoLikelihoodError
from .logit import LogitResults
from .outputs.hypothesis_tests import ELTestResult
from .outputs.report_frame import ReportFrame

__all__ = ["AIPWResults", "NoLikelihoodError"]  # pickles look for the error here


class AIPWResults(FromPseudoOutcomes, LogitResults):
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
    _without_likelihood = (
        "fit_aipw(), which solves estimating equations and has no likelihood or model of the "
        "noise. Use fit() for it, or el_test to test a term."
    )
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
        plain = PlainLogit.of(sample, sample.labels, sample.x, sample.offset)
        return plain.columns(self._aipw.scale)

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

    @property
    def _engine(self) -> ValidatedRows:
        return self._aipw.equations.engine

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

    def _reported(self, frame: ReportFrame) -> ReportFrame:
        return described(frame.iloc[self._layout.reported], self._layout)

    @one_thread
    def summary(
        self,
        alpha: float = 0.05,
        *,
        exponentiate: bool = False,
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
        exponentiate, odds_ratios : bool
            Either shows odds ratios, with their intervals and p-values, in place of log odds.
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
        tables, notes = aipw_parts(
            figures, self.compare_naive()._plain(), exponentiate or odds_ratios, full
        )
        title = "Logit corrected by validated rows (AIPW)"
        return Report(title, tables, notes, digits=digits, names=names)
