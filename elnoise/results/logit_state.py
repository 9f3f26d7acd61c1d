"""What the results of ``fit`` and ``fit_aipw`` hold: a logit, the rates and the class shares."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from types import SimpleNamespace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModel

from .._utils.errors import ConstraintError, check_fraction
from .._utils.limits import MAX_DENSE_PARAMETERS
from .._utils.linalg import Array, indicators
from .._utils.parallel import one_thread
from .._utils.types import Contrast, Hypothesis
from ..diagnostics.checks import Check
from ..engine.validated.allocation import Planning, logit_influence
from ..engine.validated.sample import ValidationSample
from ..inference import wald
from ..inference.accuracy import Measures
from ..inference.covariance.survey_design import Sampling
from ..inference.estimates import FIXED, FREE, ON_BOUND, LogitEstimates, Quantities
from ..inference.tables import Tables, label_accuracy, predictive_values
from ..inference.uncertainty import USUAL_ALPHA, ClassMoments, Limits, Uncertainty
from ..neyman_pearson.from_fit import Classification
from ..neyman_pearson.from_validated import ValidatedClassification
from ..optimize.constraints import check_dense
from ..postestimation.margins import Margins, logit_margins
from ..postestimation.subgroups import Estimator, Subgroups
from ..report.rate_tables import Rates
from ..report.summaries import Figures
from ..report.tables import ODDS_RATIO, plural
from ..saving.files import restore
from ..specification.inputs import Inputs
from ..specification.predictor import Predictor
from ..specification.restrictions import find_variable, fixed_at, parse, parse_contrast
from ..specification.scale import Scale
from ..specification.spec import Restrictions, Spec
from ..specification.words import described
from .base import BaseResults
from .outputs.report_frame import ReportFrame


class LogitState(BaseResults):
    """The state of a fitted logit for the true class, and what is read straight from it.

    Each estimator supplies the methods that are not implemented here.
    """

    _rule_basis: ClassVar[str]  # what a classifier's estimated errors rest on
    _ratio_name = ODDS_RATIO
    _inputs: Inputs
    _spec: Spec
    _estimates: LogitEstimates

    def __init__(
        self,
        model: LikelihoodModel,
        inputs: Inputs,
        estimates: LogitEstimates,
        checks: Sequence[Check],
        sampling: Sampling,
        limits: Mapping[float, Limits] | None = None,
    ) -> None:
        super().__init__(model, inputs, inputs.spec.layout, estimates, checks, sampling)
        self._layout, self._saved_limits = inputs.spec.layout, dict(limits or {})
        self._predictor = Predictor(self._layout, estimates.params)

    @property
    def _names(self) -> list[str]:
        return self._layout.param_names

    @property
    def _n_free(self) -> int:
        return self._estimates.n_free

    @property
    def _cov(self) -> Array:
        free = self._estimates.param_state == FREE
        return self._uncertainty.cov[: len(free), : len(free)] * np.outer(free, free)

    @property
    def _std_errors(self) -> Array:
        return self._tables.bse

    @property
    def _statistics(self) -> Array:
        return self._tables.tvalues

    @property
    def _is_slope(self) -> Array:
        self._layout.check_coefficients("Plots of coefficients")
        return np.tile(self._layout.design.is_slope, self._layout.n_classes - 1)

    def _params_table(self, alpha: float) -> pd.DataFrame:
        return self._tables.params(alpha)

    def _hypothesis(self, r_matrix: Contrast) -> wald.LinearHypothesis:
        return wald.hypothesis(self._tables, parse_contrast(r_matrix, self._layout))

    def _term_positions(self) -> dict[str, Array]:
        return wald.term_positions(self._layout)

    def _term_hypothesis(self, name: str, where: Array) -> wald.LinearHypothesis | None:
        if not len(free := where[self._estimates.param_state[where] == FREE]):
            return None
        return wald.hypothesis(self._tables, fixed_at(self._layout, free, 0.0, name))

    def _valid_for(self, groups: Subgroups) -> Uncertainty:
        """`_row_uncertainty`, with any of the subgroups' columns that the formula lacks."""
        added = []
        for item, column, codes in zip(groups.given, groups.columns, groups.by_column, strict=True):
            if not (isinstance(item, str) and item in self._rows.columns):
                added.append((str(column.name), codes))
        if not added:
            return self._row_uncertainty
        return self._allowing_for(indicators(groups.codes, len(groups.keys)), added)

    def _class_moments(self, groups: Subgroups) -> ClassMoments:
        return self._valid_for(groups).class_moments

    def _wide_accuracy(self) -> pd.DataFrame:
        return label_accuracy(self._spec, self._quantities)

    def _accuracy_estimators(self, groups: Subgroups) -> Iterator[tuple[Any, Any, Estimator]]:
        layout, ratings, uncertainty = self._layout, self._rows.all_labels, self._valid_for(groups)
        measures = Measures(np.arange(layout.n_classes), np.arange(layout.n_values))
        # Each row's answers, as rows of T. With noise_by a row has one, in its group's table.
        answers = np.where(ratings < 0, -1, ratings + layout.n_values * np.arange(layout.n_labels))
        own = dict(zip(layout.raters, answers.T, strict=False)) if layout.labels_per_row > 1 else {}
        for name, codes in (own or {self._spec.response: answers.max(axis=1)}).items():
            yield name, layout.classes, partial(uncertainty.accuracy, measures, codes)

    def _margins(self, ratio: bool) -> Margins:
        self._layout.check_coefficients("Marginal effects")
        return logit_margins(self._predictor, self._rows, self._row_uncertainty)

    def _planning(self) -> Planning:
        layout = self._layout
        check_dense(layout.n_coef)
        sample, scale, fitted, basis = self._planning_basis()
        influence = logit_influence(sample, fitted, scale.matrix(layout.n_coef))
        # The shares sum to 1, so together they count as K − 1 estimates.
        importance = np.repeat([1, 1 - 1 / layout.n_classes], [layout.n_coef, layout.n_classes])
        names = layout.param_names[: layout.n_coef] + layout.proportion_names
        return Planning(sample, fitted, influence, importance, names, basis)

    def _uncertainty_from_rows(self) -> Uncertainty:
        raise NotImplementedError

    def _new_posterior(self, design: Array, z: Array | None, ratings: Array) -> Array:
        """P(true class | covariates, labels) for new rows, classes × rows."""
        raise NotImplementedError

    def _rule_builder(self, rng: np.random.Generator) -> Classification | ValidatedClassification:
        raise NotImplementedError

    def _profile(self, variables: Sequence[int], alpha: float) -> tuple[list[Array], Array, float]:
        """A grid over one or two variables, the EL ratio on it, and its critical value."""
        raise NotImplementedError

    def _el_interval(self, variable: int, alpha: float) -> tuple[float, float]:
        raise NotImplementedError

    def _planning_basis(self) -> tuple[ValidationSample, Scale, Array, str | None]:
        """The validation sample so far, its scale, each class's probability, and a note."""
        raise NotImplementedError

    def _null_hypothesis(self, hypothesis: Hypothesis) -> Restrictions:
        if not len(restrictions := parse(hypothesis, self._layout)):
            raise ConstraintError(f"{hypothesis!r} restricts nothing here, so there is no test.")
        return restrictions

    def _reported(self, frame: ReportFrame) -> ReportFrame:
        return described(frame.iloc[self._layout.reported], self._layout)

    def _compared(self) -> pd.DataFrame:
        return pd.concat([self.summary_frame("coef"), self.summary_frame("proportions")])

    @cached_property
    def _uncertainty(self) -> Uncertainty:
        if self._inputs.rows is None:
            return Uncertainty(self._estimates, self._saved_limits)
        return self._uncertainty_from_rows()

    @property
    def _row_uncertainty(self) -> Uncertainty:
        """`_uncertainty`, for a computation that needs the training rows."""
        self._rows  # noqa: B018 - refuses if they were removed
        return self._uncertainty

    def _allowing_for(self, columns: Array, variables: Sequence[tuple[str, Array]]) -> Uncertainty:
        """`_row_uncertainty` after adding `variables`, encoded as `columns`, to the formula."""
        return self._row_uncertainty

    @cached_property
    def _quantities(self) -> Quantities:
        return Quantities(self._layout, self._estimates)

    @cached_property
    def _tables(self) -> Tables:
        return Tables(self._spec, self._estimates, self._uncertainty, self._df)

    @property
    def _results(self) -> SimpleNamespace:
        """statsmodels' name for the unwrapped results, which only its MICE asks for.

        Rubin's rules would take a variance of 0 for certainty. So an estimate on its bound has the
        variance that reaches the end of its interval, or NaN if there is none.
        """
        self.model._name_all_params()
        state = self._estimates.param_state
        estimated = state != FIXED
        cov = self._uncertainty.cov[: len(state), : len(state)] * np.outer(estimated, estimated)
        unknown = np.flatnonzero((state == ON_BOUND) & (np.diag(cov) == 0))
        cov[unknown, unknown] = np.nan
        frame = pd.DataFrame(cov, self._names, self._names)
        return SimpleNamespace(params=self.params, cov_params=lambda: frame)

    def _figures(self, alpha: float, full: bool) -> Figures:
        """The numbers of a summary. Standard errors that would take long are left out."""
        layout, quantities = self._layout, self._quantities
        if self._uncertainty.is_cheap or (full and layout.n_params <= MAX_DENSE_PARAMETERS):
            params = self._tables.params(alpha).assign(z=self.tvalues, pvalue=self.pvalues)
            rates = self._tables.part("transition", alpha)
            shares = self._tables.part("proportions", alpha)
        else:
            params = self.params.to_frame("estimate")
            rates = pd.DataFrame({"estimate": quantities.transition.ravel()}, layout.cell_names())
            shares = pd.DataFrame({"estimate": quantities.proportions}, layout.proportion_names)
        of_rates = Rates(rates, self._estimates.cell_state, self._wide_accuracy())
        return Figures(
            self._spec, self._estimates, self._all_checks, params, of_rates, shares, alpha, self._df
        )

    def _by_term(self, values: Array) -> pd.DataFrame:
        """The coefficients among `values`, as a frame of terms × non-reference classes."""
        layout = self._layout
        table = values[: layout.n_coef].reshape(layout.n_classes - 1, -1).T
        classes = layout.class_index("true")[layout.others]
        return pd.DataFrame(table, index=layout.design.names, columns=classes, copy=True)

    def _by_answer(self, values: Array) -> pd.DataFrame:
        rows, columns = self._layout.answer_index(), self._layout.class_index("true")
        return pd.DataFrame(values, index=rows, columns=columns, copy=True)

    @property
    def on_bound(self) -> pd.Series:
        """Whether each parameter is estimated on a bound."""
        return self._series(self._estimates.param_state == ON_BOUND)

    @property
    def coef(self) -> pd.DataFrame:
        """The logit's coefficients, terms × non-reference classes."""
        return self._by_term(self._estimates.params)

    @property
    def transition_matrix(self) -> pd.DataFrame:
        """P(observed label | true class): rows observed, columns true; columns sum to 1.

        With several labels the rows have two levels: the label, then the class that it says.
        """
        return self._by_answer(self._quantities.transition)

    @property
    def confusion_matrix(self) -> pd.DataFrame:
        """P(true class | observed label): rows observed, columns true; rows sum to 1.

        With ``noise_by``, each group's is at that group's own prevalence.
        """
        return self._by_answer(predictive_values(self._spec, self._quantities))

    @property
    def class_proportions(self) -> pd.Series:
        """The shares of the true classes."""
        shares = self._quantities.proportions
        return pd.Series(shares, index=self._layout.class_index("true"), copy=True)

    @property
    def fittedvalues(self) -> pd.Series | pd.DataFrame:
        """The log odds of the true classes against the reference, as in statsmodels."""
        layout, linear = self._layout, self._predictor.linear(self._rows.design)
        frame = pd.DataFrame(linear.T, self._rows.index, layout.class_index("true"))
        frame = frame.iloc[:, layout.others]
        return frame.iloc[:, 0].rename(None) if layout.n_classes == 2 else frame

    @property
    def converged(self) -> bool:
        """Whether the fit reached a finite maximum."""
        return self._estimates.status == "converged"

    @property
    def df_model(self) -> int:
        """The number of free parameters, less the intercepts."""
        return self._estimates.n_free - (self._layout.n_classes - 1)

    @property
    def normalized_cov_params(self) -> Array:
        """`cov_params` as an array."""
        return self._cov

    def summary_frame(self, part: str = "coef", alpha: float = 0.05) -> ReportFrame:
        """Tabulate one group of estimates.

        Parameters
        ----------
        part : {"coef", "odds_ratios", "transition", "confusion", "proportions", "drm"}
            The group. Rows are named ``T[observed|true]``, ``M[true|observed]`` and ``w[class]``.
        alpha : float
            One minus the confidence level.

        Returns
        -------
        ReportFrame
            Columns ``estimate``, ``std_err``, ``lower`` and ``upper``.

        Examples
        --------
        >>> from elnoise import ELNoisyLogit, datasets
        >>> res = ELNoisyLogit.from_formula("noisy ~ x1 + x2 + x3", datasets.make_binary()).fit()
        >>> res.summary_frame("proportions").round(2)
              estimate  std_err  lower  upper
        w[0]      0.52     0.01   0.49   0.55
        w[1]      0.48     0.01   0.45   0.51
        """
        title = plural(ODDS_RATIO) if part == "odds_ratios" else None
        return ReportFrame(self._tables.part(part, alpha), title=title)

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
            A limit is infinite if the data never reject in that direction. After ``fit_aipw``, a
            rate with no validated row in its cell has the exact limit of `conf_int`.

        Examples
        --------
        >>> from elnoise import ELNoisyLogit, datasets
        >>> res = ELNoisyLogit.from_formula("noisy ~ x1 + x2 + x3", datasets.make_binary()).fit()
        >>> [round(float(end), 2) for end in res.conf_int_el("T[1|1]")]
        [0.87, 0.94]
        """
        return self._el_interval(find_variable(name, self._layout), check_fraction("alpha", alpha))

    def _state_without_rows(self) -> dict[str, Any]:
        state, uncertainty = self._state(), self._uncertainty
        has_std_errors = uncertainty.is_cheap
        state |= {
            "model": {"spec": self._spec.without_rows(), "rows": None},
            "estimates": replace(self._estimates, cov=uncertainty.cov if has_std_errors else None),
            "checks": self._all_checks,
            "sampling": self._sampling.without_rows(),
            "ends": {USUAL_ALPHA: uncertainty.limits(USUAL_ALPHA)} if has_std_errors else {},
        }
        return self._without_rows(state)

    def _without_rows(self, state: dict[str, Any]) -> dict[str, Any]:
        """`state` without this estimator's other per-row arrays."""
        raise NotImplementedError

    def _state(self) -> dict[str, Any]:
        # Nothing that is computed on demand, so that one fit always saves to the same bytes.
        return {
            "model": self._inputs.state,
            "estimates": self._estimates,
            "checks": self._checks,
            "sampling": self._sampling,
            "ends": self._saved_limits,
        }

    @classmethod
    def _restore(cls, state: dict[str, Any]) -> Self:
        model = restore("model", state["model"])
        parts = (state[name] for name in ("estimates", "checks", "sampling", "ends"))
        return cls(model, model._inputs, *parts)
