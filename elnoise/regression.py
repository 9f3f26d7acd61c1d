"""What the regression models share: one way of reading a formula, and one ``fit``."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import fields
from types import SimpleNamespace
from typing import Any, ClassVar, Never, Self

from patsy import EvalEnvironment

from ._utils.errors import ELNoiseError
from ._utils.linalg import Seed
from ._utils.parallel import one_thread
from ._utils.types import PerRow
from .diagnostics.checks import warn_of
from .engine.arguments import Arguments
from .engine.core import EngineOptions
from .engine.fit import from_rates, from_validated
from .engine.inputs import GLMInputs, read_regression
from .engine.regression import Family
from .results.glm import RegressionResults
from .results.outputs.validation_plan import ValidationPlan
from .saving.files import Saved
from .specification.auxiliary import Auxiliary
from .specification.inputs import Options


class RegressionModel(Saved):
    """A regression with misclassified columns. Each family's class adds its ``from_formula``."""

    _results: ClassVar[type[RegressionResults]]
    _inputs: GLMInputs

    def __init__(self, *args: object, **kwargs: object) -> None:
        raise ELNoiseError(
            f"{type(self).__name__} rebuilds the design under each class, so it needs a formula. "
            f"Use {type(self).__name__}.from_formula('y ~ reported + x', data, validated={{...}})."
        )

    @classmethod
    def _read(cls, family: Family, given: Mapping[str, Any]) -> Self:
        """The model for the arguments of ``from_formula``, which must call this directly."""
        caller = given["eval_env"]
        if not isinstance(caller, Mapping):
            caller = EvalEnvironment.capture(caller, reference=2).namespace
        shared = {field.name: given[field.name] for field in fields(Options) if field.name in given}
        options = Options(constraints=given["rates"], **shared)
        offsets, survival = (
            {name: given[name] for name in names if given.get(name) is not None}
            for names in (("offset", "exposure"), ("status", "entry", "strata"))
        )
        arguments = Arguments(given["formula"], family, options, offsets, survival, caller)
        with one_thread:
            return cls._from_inputs(read_regression(arguments, given["data"], given["subset"]))

    @classmethod
    def _from_inputs(cls, inputs: GLMInputs) -> Self:
        model, names = object.__new__(cls), inputs.spec.names
        model._inputs = inputs
        vars(model)["data"] = SimpleNamespace(xnames=names, param_names=names, cov_names=names)
        return model

    def _state(self) -> dict[str, Any]:
        return self._inputs.state

    @classmethod
    def _restore(cls, state: dict[str, Any]) -> Self:
        return cls._from_inputs(GLMInputs.from_state(state))

    @property
    def formula(self) -> str:
        """The formula."""
        return self._inputs.spec.formula

    @property
    def endog_names(self) -> str:
        """The name of the response."""
        return self._inputs.spec.response

    @property
    def exog_names(self) -> list[str]:
        """The names of the design's columns."""
        return list(self._inputs.spec.design.names)

    def fit(
        self,
        validation_prob: PerRow | float | ValidationPlan | None = None,
        auxiliary: Auxiliary | None = None,
        cov_type: str = "HC0",
        cov_kwds: Mapping[str, Any] | None = None,
        rng: Seed = None,
        **unknown: Never,
    ) -> RegressionResults:
        """Estimate the regression that the true values would give.

        Parameters
        ----------
        validation_prob : str, array_like, float or ValidationPlan, optional
            The probability that each row had of being validated, whether it was or not. By default
            it is the validated share under the row's label, which is right for a simple random
            sample and for one drawn by label, but not for one drawn by the response.
        auxiliary : str, list of str or data frame, optional
            As ``"~ confidence + other_model"``: columns that help to predict the true class, and
            stay out of the regression. The response and the formula's terms always do.
        cov_type : {"HC0", "HC1", "cluster", "bootstrap"}
            The covariance; the default is the sandwich.
        cov_kwds : dict, optional
            As for `ELNoisyLogit.fit`.
        rng : int or numpy.random.Generator, optional
            The seed of the folds and the bootstrap; the default is fixed.
        **unknown
            Refused. statsmodels' ``MICE`` passes ``start_params``, and is told what to do instead.

        Returns
        -------
        NoisyGLMResults, NoisyPHRegResults or NoisyOrderedResults

        Raises
        ------
        DataError
            If no row with some label is validated, or a probability is not in (0, 1].
        IdentificationError
            If the validated rows are too few for the formula, a coefficient is infinite, or
            outside rates contradict the data.

        Warns
        -----
        IdentificationWarning
            If validation visibly does not follow the probabilities, the validated rows are few, or
            outside rates explain nearly all the labels of a class.

        Examples
        --------
        >>> from elnoise import NoisyGLM, datasets
        >>> data = datasets.make_binary().assign(checked=lambda d: d["true"][:300])
        >>> model = NoisyGLM.from_formula("x1 ~ noisy + x2", data, {"noisy": "checked"})
        >>> model.fit(auxiliary="~ x3").diagnostics().ok
        True
        """
        if "start_params" in unknown:
            raise ELNoiseError(
                "This fit takes no start_params, so statsmodels' MICE cannot run it. Impute the "
                "covariates but not the validated column, fit each set, and pool by Rubin's rules."
            )
        if unknown:
            raise TypeError(f"fit() got an unexpected keyword argument {next(iter(unknown))!r}")
        caller = EvalEnvironment.capture(1).namespace
        if isinstance(validation_prob, ValidationPlan):
            validation_prob = validation_prob.validation_prob
        options = EngineOptions(validation_prob, auxiliary, cov_type, cov_kwds, rng, caller)
        with one_thread:
            run = from_rates if self._inputs.spec.rates else from_validated
            fit, equations = run(self._inputs, options)
        warn_of(fit.checks)
        return self._results(self, fit, equations)
