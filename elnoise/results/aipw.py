"""The results of an AIPW fit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
from statsmodels.base.model import LikelihoodModel

from .._utils.errors import ELNoiseError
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
from ..report.document import ReportParts
from ..specification.scale import Scale
from .from_pseudo_outcomes import FromPseudoOutcomes, NoLikelihoodError
from .methods.accuracy import measure_test
from .mixins import LogitResults
from .outputs.hypothesis_tests import ELTestResult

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
        solved = fit.equations, fit.scale
        results._aipw = AIPWUncertainty(fit.estimates, results._layout, lambda: solved)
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
        estimates = replace(state["estimates"], retvals=retvals)
        return state | {"validation": None, "estimates": estimates}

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
            The null hypothesis, as for `ELNoisyLogitResults.el_test`. ``"constant_noise"`` says
            that the errors do not depend on the formula's covariates, or else on any ``noise_by``.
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
        is_constancy = isinstance(hypothesis, str) and hypothesis.strip() == "constant_noise"
        if is_constancy and self._layout.noise_by is None:
            return ELTestResult(self._hypotheses.constant_noise(), "constant_noise", None, self)
        if test := measure_test(self, self._layout, hypothesis, method):
            return test
        restrictions = self._null_hypothesis(hypothesis)
        return ELTestResult(self._hypotheses.test(restrictions), str(restrictions), None, self)

    def _el_interval(self, variable: int, alpha: float) -> tuple[float, float]:
        return self._hypotheses.interval(variable, alpha)

    def _summary_parts(self, alpha: float, as_ratios: bool, full: bool) -> ReportParts:
        figures = self._figures(alpha, full)
        return aipw_parts(figures, self.compare_naive()._plain(), as_ratios, full)
