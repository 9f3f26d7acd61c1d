"""The results of a regression with misclassified columns."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import pandas as pd
import patsy

from .._utils.errors import (
    ConstraintError,
    DataError,
    ELNoiseError,
    check_choice,
    check_fraction,
    listing,
)
from .._utils.linalg import Array, Seed
from .._utils.parallel import one_thread
from .._utils.types import Contrast, NewData, PerRow
from ..bias_analysis.regression import regression_sensitivity
from ..bias_analysis.scenarios import ANALYSIS, distributions
from ..data import frames
from ..diagnostics.checks import Check, clusters_check
from ..engine.arguments import read_offsets
from ..engine.comparisons import uncorrected
from ..engine.core import Engine
from ..engine.equations import RegressionEquations
from ..engine.families.links import Link, MeanFunction
from ..engine.fit import GLMEstimates, GLMFit, rebuild_equations
from ..engine.inputs import GLMInputs
from ..engine.predictions import Weighted, averaged, regression_margins, weighted_copies
from ..engine.validated.allocation import Planning
from ..engine.validated.covariates import term_widths
from ..inference import intervals
from ..inference.accuracy import BY_CLASS, OVERALL, Measures
from ..inference.covariance.bootstrap import Run
from ..inference.covariance.survey_design import standard_errors
from ..inference.uncertainty import USUAL_ALPHA, ClassMoments
from ..inference.wald import LinearHypothesis
from ..postestimation.margins import Margins
from ..postestimation.subgroups import Estimator, Subgroups
from ..report.document import ReportParts
from ..report.glm_summary import glm_parts
from ..report.tables import checked_ratio, plural
from ..saving.files import restore
from ..specification.inputs import no_rows
from ..specification.new_data import new_design
from ..specification.words import at_level
from .from_pseudo_outcomes import FromPseudoOutcomes
from .mixins import CommonMethods
from .outputs.prediction import Prediction
from .outputs.report_frame import ReportFrame
from .outputs.sensitivity import SensitivityFrame


class RegressionResults(FromPseudoOutcomes, CommonMethods):
    """The results of any regression model. Each family's class only gives them a name."""

    _without_likelihood = (
        "a regression that solves estimating equations and has no likelihood. Compare models by "
        "wald_test or wald_test_terms."
    )
    _estimates: GLMEstimates

    def __init__(
        self, model: Any, fit: GLMFit, equations: RegressionEquations | None = None
    ) -> None:
        self._model_inputs: GLMInputs = model._inputs
        labelled, ratio = self._model_inputs.labelled, self._model_inputs.spec.family.ratio
        super().__init__(model, labelled, labelled.spec, fit.estimates, fit.checks, fit.sampling)
        self._validation, self._ratio_name = fit.validation, ratio and ratio.capitalize()
        self._shows_ratios = self._model_inputs.spec.family.has_risk_sets
        if equations is not None:
            self._equations = equations

    @property
    def _fit(self) -> GLMFit:
        return GLMFit(self._estimates, self._checks, self._sampling, self._validation)

    def _state(self) -> dict[str, Any]:
        return {"model": self._model_inputs.state, "fit": self._fit}

    def _state_without_rows(self) -> dict[str, Any]:
        estimates = replace(self._estimates, retvals=self._estimates.retvals | self._comparisons)
        model = self._model_inputs.state
        model |= {"copies": None, "of_class": model["of_class"] | {"rows": None}}
        fit = GLMFit(estimates, self._checks, self._sampling.without_rows(), None)
        return {"model": model, "fit": fit}

    @classmethod
    def _restore(cls, state: dict[str, Any]) -> Self:
        return cls(restore(f"{cls._kind} model", state["model"]), state["fit"])

    @cached_property
    def _all_checks(self) -> tuple[Check, ...]:
        """The check of the clusters needs no rows, and depends on `use_t`."""
        return self._checks + clusters_check(self._sampling)

    @cached_property
    @one_thread
    def _equations(self) -> RegressionEquations:
        return rebuild_equations(self._model_inputs, self._fit)

    @cached_property
    @one_thread
    def _comparisons(self) -> dict[str, Any]:
        """The figures that wait until they are asked for, and are kept when the rows go."""
        if self._inputs.rows is None:
            return self._estimates.retvals
        equations, labels, spec = self._equations, self._rows.labels, self._model_inputs.spec
        shares, cov = self._engine.class_moments(lambda rows: np.ones((1, 1, len(rows))))
        whole, accuracy = Subgroups.of(None, len(labels), self._inputs.column), []
        for *_, estimator in self._accuracy_estimators(whole):
            values, own = estimator(whole.codes)
            accuracy.append(np.array([values[0], standard_errors(own)])[:, : -len(OVERALL)])
        return {
            "naive": uncorrected(equations, labels).columns,
            "accuracy": np.hstack(accuracy).reshape(2, -1, len(BY_CLASS)),
            "shares": np.array([shares[0], standard_errors(cov)]),
            "scale": spec.family.scale(equations.regression, equations.solved.coef, self.df_resid),
        }

    @property
    def _engine(self) -> Engine:
        return self._equations.engine

    @property
    def _naive(self) -> Array:
        return self._comparisons["naive"]

    @property
    def _names(self) -> list[str]:
        return self._model_inputs.spec.names

    @property
    def _cov(self) -> Array:
        return self._estimates.cov

    @property
    def _is_slope(self) -> Array:
        return self._model_inputs.spec.design.is_slope

    def _params_table(self, alpha: float) -> pd.DataFrame:
        columns = intervals.wald(self._estimates.params, self._std_errors, alpha, self._df)
        return intervals.table(self._names, *columns)

    def _compared(self) -> pd.DataFrame:
        return self._params_table(USUAL_ALPHA)

    def _linear_hypothesis(self, matrix: Array, target: Array, text: str) -> LinearHypothesis:
        effect, cov = matrix @ self._estimates.params, matrix @ self._cov @ matrix.T
        return LinearHypothesis(effect, cov, target, int(np.linalg.matrix_rank(matrix)), text)

    def _hypothesis(self, r_matrix: Contrast) -> LinearHypothesis:
        names, given = self._names, r_matrix
        if isinstance(given, pd.Series | pd.DataFrame) and set(given.axes[-1]) == set(names):
            given = given[names].to_numpy()
        try:
            parsed = patsy.DesignInfo(names).linear_constraint(given)
        except (patsy.PatsyError, ValueError) as error:
            raise ConstraintError(
                f"Cannot read {r_matrix!r:.200}: {getattr(error, 'message', error)}. Write "
                f"equalities in the coefficients, which are {listing(names)}."
            ) from None
        return self._linear_hypothesis(parsed.coefs, parsed.constants[:, 0], f"{r_matrix!s:.200}")

    def _term_positions(self) -> dict[str, Array]:
        return {name: np.arange(*at) for name, at in self._model_inputs.spec.design.terms.items()}

    def _term_hypothesis(self, name: str, where: Array) -> LinearHypothesis:
        return self._linear_hypothesis(np.eye(len(self._names))[where], 0.0 * where, name)

    def _class_moments(self, groups: Subgroups) -> ClassMoments:
        spec = self._model_inputs.spec
        if spec.rates and any(column.name in spec.classes for column in groups.columns):
            raise DataError("Outside rates do not hold within one label. Use label_accuracy().")
        return self._engine.class_moments

    def _margins(self, ratio: bool) -> Margins:
        inputs = self._model_inputs
        mean = inputs.spec.family.mean_function(self._estimates.params, additive=not ratio)
        return regression_margins(inputs, self._equations, mean, self._cov)

    def _planning(self) -> Planning:
        engine, spec = self._validated_rows("plan_validation"), self._model_inputs.spec
        n_own = len(spec.family.own_names)  # together they count as one term
        importance = 1 / np.append(term_widths(spec.design), [n_own] * n_own)
        importance = np.pad(importance, (0, len(self.classes)))  # the shares do not count
        names = self._names + [f"w[{name}]" for name in self.classes]
        basis = "The plan rests on the misclassification in the rows validated so far."
        influence, fitted = self._equations.linearised().terms, engine.targeted.fitted
        return Planning(engine.sample, fitted, influence, importance, names, basis)

    @property
    def scale(self) -> float:  # type: ignore[override]
        """Pearson's dispersion, such as a linear model's residual variance; 1 if there is none."""
        return float(self._comparisons.get("scale", np.nan))

    @property
    def normalized_cov_params(self) -> pd.DataFrame:
        """The covariance of `params`."""
        return self.cov_params()

    @property
    def df_model(self) -> int:
        """The number of coefficients, less any intercept."""
        spec = self._model_inputs.spec
        return len(spec.design.names) - spec.family.has_intercept

    @property
    def fittedvalues(self) -> pd.Series | pd.DataFrame:
        """`predict` for the rows of the fit."""
        return self.predict()

    def summary_frame(self, part: str | float = "coef", alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate one group of estimates.

        Parameters
        ----------
        part : {"coef", "odds_ratios", "proportions"} or float
            The parameters, exp of the coefficients, or the true classes' shares. The ratios also
            go by their own name, such as ``"hazard_ratios"``. A number is taken as `alpha`.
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
        if not isinstance(part, str):
            return self._params_table(part)
        own = plural(self._ratio_name or "odds ratio").lower().replace(" ", "_")
        check_choice("part", part, dict.fromkeys(("coef", "odds_ratios", own, "proportions")))
        if part == "coef":
            return self._params_table(alpha)
        if part != "proportions":
            title = plural(checked_ratio(self._ratio_name))
            n_coef = len(self._model_inputs.spec.design.names)
            ratios = intervals.as_odds_ratios(self._params_table(alpha)[:n_coef])
            return ReportFrame(ratios, title=title)
        if "shares" not in self._comparisons:
            raise no_rows()
        value, error = self._comparisons["shares"]
        columns = intervals.share(value, error, np.array(self.nobs), alpha, self._df)
        return intervals.table([f"w[{name}]" for name in self.classes], *columns)

    def _rows_to_predict(
        self, exog: NewData | None, given: Mapping[str, Any]
    ) -> tuple[pd.Index, Iterable[list[Weighted]]]:
        """The rows' index, and blocks of their designs. A new row has one design, of weight 1."""
        spec, given = self._model_inputs.spec, {k: v for k, v in given.items() if v is not None}
        if exog is None:
            if given:
                raise ELNoiseError("offset= and exposure= are for new rows. Give those as exog.")
            return self._rows.index, weighted_copies(self._equations.data.copies, self._posterior())
        frame = frames.as_frame(exog, snapshot=False)
        own = spec.offsets if given.keys() <= spec.offsets.keys() else {}
        lacking = [name for name, column in own.items() if column is None and name not in given]
        if lacking:
            raise DataError(
                f"The model has an {lacking[0]}, so give {lacking[0]}= for the new rows."
            )
        offset = read_offsets(frames.select(frame), {**own, **given}, spec.family)
        return frame.index, [[(new_design(spec.design, frame), offset, np.ones(len(frame)))]]

    def _mean(self, which: str) -> MeanFunction:
        check_choice("which", which, ("mean", "linear"))
        mean = self._model_inputs.spec.family.mean_function(self._estimates.params)
        if which == "mean":
            return mean
        return MeanFunction(Link("Identity"), mean.coef, "", of_own=0 * mean.of_own[:1])

    def predict(
        self,
        exog: NewData | None = None,
        which: str = "mean",
        offset: PerRow | float | None = None,
        exposure: PerRow | float | None = None,
    ) -> pd.Series | pd.DataFrame:
        """Predict the response: a GLM's mean, a relative hazard, or each level's probability.

        Parameters
        ----------
        exog : data frame, dict or Series, optional
            New rows, in which the misclassified columns are taken to hold true values. By default
            the rows of the fit, each averaged over the classes that it may have.
        which : {"mean", "linear"}
            That prediction, or the linear predictor.
        offset, exposure : str, array_like or float, optional
            For the new rows; by default the columns that the model was given by name. An
            offset takes the place of the model's exposure, and the reverse, unless it has both.

        Returns
        -------
        pandas.Series or pandas.DataFrame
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
        mean = self._mean(which)
        index, parts = self._rows_to_predict(exog, {"offset": offset, "exposure": exposure})
        values = np.hstack([averaged(mean, part, None) for part in parts])
        if not mean.levels:
            return pd.Series(values[0], index)
        return pd.DataFrame(values.T, index, list(mean.levels))

    def get_prediction(
        self,
        exog: NewData | None = None,
        which: str = "mean",
        offset: PerRow | float | None = None,
        exposure: PerRow | float | None = None,
    ) -> Prediction:
        """Predict, with standard errors, and intervals that are symmetric on the link's scale.

        Parameters
        ----------
        exog, which, offset, exposure
            As for `predict`. For the rows of the fit, the classes' probabilities count as known.

        Returns
        -------
        Prediction

        Examples
        --------
        >>> from elnoise import NoisyGLM, datasets
        >>> data = datasets.make_binary().assign(checked=lambda d: d["true"][:300])
        >>> res = NoisyGLM.from_formula("x1 ~ noisy + x2", data, {"noisy": "checked"}).fit()
        >>> res.get_prediction({"noisy": 1, "x2": 0}).summary_frame().columns.tolist()
        ['estimate', 'std_err', 'lower', 'upper']
        """
        predicted, mean = self.predict(exog, which, offset, exposure), self._mean(which)
        parts = self._rows_to_predict(exog, {"offset": offset, "exposure": exposure})[1]
        errors = np.hstack([averaged(mean, part, self._cov) for part in parts])
        if mean.levels:
            return Prediction(predicted, errors.T, True, self._df)
        return Prediction(predicted, errors[0], False, self._df, mean.link)

    @one_thread
    def sensitivity(
        self,
        rates: Mapping[str, Any] | pd.DataFrame,
        *,
        n_draws: int = 200,
        alpha: float = 0.05,
        rng: Seed = None,
        n_jobs: int | None = None,
        disp: bool | None = None,
    ) -> SensitivityFrame:
        """Refit a model with outside rates under other rates: a quantitative bias analysis.

        Parameters
        ----------
        rates, n_draws, alpha, rng, n_jobs, disp
            As for `ELNoisyLogitResults.sensitivity`. Rates that are not named stay as in the model.
            With several misclassified columns, write a name as ``"smoker: sensitivity"``.

        Returns
        -------
        SensitivityFrame
            A scenario that the data contradict has no estimate, and its ``status`` says why.

        Examples
        --------
        >>> from elnoise import NoisyGLM, datasets
        >>> rates = {"noisy": "sensitivity = 0.9, specificity = 0.9"}
        >>> res = NoisyGLM.from_formula("x1 ~ noisy", datasets.make_binary(), rates=rates).fit()
        >>> res.sensitivity({"specificity": [0.8, 1]})["estimate"].round(1).tolist()
        [0.1, 1.1, 0.1, 0.9]
        """
        inputs, spec = self._model_inputs, self._model_inputs.spec
        if not spec.rates:
            raise ELNoiseError("sensitivity varies outside rates. Fit with rates= for it.")
        run = Run.checked("n_draws", n_draws, 1, rng, n_jobs, disp)
        alpha = check_fraction("alpha", alpha)
        frame = regression_sensitivity(inputs, self._equations, rates, alpha, run)
        frame.attrs[ANALYSIS] = {
            "formula": spec.formula,
            "nobs": self.nobs,
            "df": self._df,
            "ratio": self._ratio_name,
            "shares": [],
            "ancillary": spec.family.own_names,
            "conventional": dict(zip(self._names, self._naive.T.tolist(), strict=True)),
            "distributions": distributions(rates),
        }
        return SensitivityFrame(at_level(frame, alpha))

    def posterior(self) -> pd.DataFrame:
        """Compute the probability of each true class, for the rows of the fit.

        With validated rows it uses the label, the response and the covariates, and a validated row
        is certain. With outside rates it is the label's predictive value.

        Returns
        -------
        pandas.DataFrame
            Rows × classes. With several misclassified columns, the classes are their combinations.

        Examples
        --------
        >>> from elnoise import NoisyGLM, datasets
        >>> data = datasets.make_binary().assign(checked=lambda d: d["true"][:300])
        >>> res = NoisyGLM.from_formula("x1 ~ noisy + x2", data, {"noisy": "checked"}).fit()
        >>> res.posterior().mean().round(1).tolist()
        [0.5, 0.5]
        """
        classes = self._labels.class_index("true")
        return pd.DataFrame(self._posterior().T, self._rows.index, classes, copy=True)

    @property
    def _classes(self) -> list[tuple[Any, Any]]:
        return [(name, k) for name, own in self._model_inputs.spec.classes.items() for k in own]

    def _wide_accuracy(self) -> pd.DataFrame:
        rates, errors = self._comparisons["accuracy"][:2]
        index = pd.MultiIndex.from_tuples(self._classes, names=["label", "class"])
        columns = BY_CLASS + [f"{name}_std_err" for name in BY_CLASS]
        return pd.DataFrame(np.hstack([rates, errors]), index, columns)

    def _accuracy_estimators(self, groups: Subgroups) -> Iterator[tuple[Any, Any, Estimator]]:
        spec = self._model_inputs.spec
        self._class_moments(groups)  # refuses subgroups in which the rates cannot hold
        for (name, classes), said in zip(spec.classes.items(), spec.joint.codes.T, strict=True):
            measures = Measures(said[: spec.joint.n_classes], said)
            yield name, classes, partial(self._engine.accuracy, measures, self._rows.labels)

    @property
    def _noise_model(self) -> str | None:  # type: ignore[override]
        rates = self._model_inputs.spec.rates
        return (rates[0].layout.noise_by or "") if rates else None

    def _rates(self, alpha: float) -> pd.DataFrame:
        """Sensitivity and specificity with intervals; of two classes, those of the second."""
        found, classes = self._comparisons["accuracy"][..., :2], self._model_inputs.spec.classes
        keys = [(*key, measure) for key in self._classes for measure in BY_CLASS[:2]]
        index = pd.MultiIndex.from_tuples(keys, names=["label", "class", None])
        frame = intervals.table(index, *intervals.rate(found[0], found[1], alpha, self._df))
        references = [own.layout.reference for own in self._model_inputs.spec.rates]
        negative = dict(zip(classes, references or [0] * len(classes), strict=True))
        return frame[[len(classes[n]) > 2 or k != classes[n][negative[n]] for n, k, _ in keys]]

    def _summary_parts(self, alpha: float, as_ratios: bool, full: bool) -> ReportParts:
        ratio = checked_ratio(self._ratio_name) if as_ratios else None
        params = self._params_table(alpha).assign(z=self.tvalues, pvalue=self.pvalues)
        frames = (params, self._rates(alpha), pd.DataFrame(self.compare_naive()))
        fit = replace(self._fit, checks=self._all_checks)
        return glm_parts(self._model_inputs, fit, *frames, alpha, ratio, full)


class NoisyGLMResults(RegressionResults):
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
