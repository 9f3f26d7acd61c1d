"""What every kind of results holds: its estimates, standard errors and intervals."""

from __future__ import annotations

import copy
import inspect
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from types import SimpleNamespace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModel, LikelihoodModelResults
from statsmodels.base.wrapper import ResultsWrapper

from .._utils.errors import DataError, ELNoiseError, listing
from .._utils.limits import MAX_DENSE_PARAMETERS
from .._utils.linalg import Array
from .._utils.parallel import one_thread
from ..diagnostics.checks import Check, clusters_check
from ..engine.validated.sample import ValidationSample
from ..inference.covariance.survey_design import Sampling
from ..inference.estimates import FIXED, FREE, ON_BOUND, Estimates, Quantities
from ..inference.intervals import two_sided
from ..inference.tables import Tables, label_accuracy, predictive_values
from ..inference.uncertainty import USUAL_ALPHA, Ends, Uncertainty
from ..neyman_pearson.from_fit import Classification
from ..neyman_pearson.from_validated import ValidatedClassification
from ..report.document import Displayed
from ..report.rate_tables import Rates
from ..report.summaries import Figures
from ..saving.files import File, Saved, restore
from ..specification.inputs import Inputs
from ..specification.predictor import Predictor
from ..specification.restrictions import by_parameter
from ..specification.scale import Scale
from ..specification.spec import Rows
from .outputs.diagnostics import Diagnostics
from .outputs.report_frame import ReportFrame
from .stargazer import register_with_stargazer


class BaseResults(Saved, Displayed, LikelihoodModelResults, ResultsWrapper):
    """The state of a results object, and what is read straight from it.

    Each estimator supplies the methods that are not implemented here.
    """

    scale = 1.0
    _rule_basis: ClassVar[str]  # what a classifier's estimated errors rest on
    # Packages recognise a ResultsWrapper. This one is labelled already, and wraps nothing.
    __getattribute__ = object.__getattribute__
    __dir__ = object.__dir__

    def __init__(
        self,
        model: LikelihoodModel,
        inputs: Inputs,
        estimates: Estimates,
        checks: Sequence[Check],
        sampling: Sampling,
        ends: Mapping[float, Ends] | None = None,
    ) -> None:
        # statsmodels' constructor only stores `params` and a covariance, which are computed here.
        self.model, self._inputs, self._spec = model, inputs, inputs.spec
        self._layout, self._estimates = inputs.spec.layout, estimates
        self._checks, self._sampling, self._saved_ends = tuple(checks), sampling, dict(ends or {})
        self._predictor = Predictor(self._layout, estimates.params)
        register_with_stargazer(BaseResults)  # type: ignore[arg-type]

    @property
    def _rows(self) -> Rows:
        return self._inputs.kept_rows

    def _uncertainty_from_rows(self) -> Uncertainty:
        raise NotImplementedError

    def _later_checks(self) -> tuple[Check, ...]:
        """The specification tests, which run only when the verdict is asked for."""
        return ()

    def _posterior(self) -> Array:
        """P(true class | all that is known of a training row), classes × rows."""
        raise NotImplementedError

    def _new_posterior(self, design: Array, z: Array | None, ratings: Array) -> Array:
        """P(true class | covariates, labels) for new rows, classes × rows."""
        raise NotImplementedError

    def _ranking_posterior(self) -> Array | None:
        """Probabilities that rank wrong labels better than `_posterior` does, if there are any."""
        return None

    def _rule_builder(self, rng: np.random.Generator) -> Classification | ValidatedClassification:
        raise NotImplementedError

    def _profile(self, variables: Sequence[int], alpha: float) -> tuple[list[Array], Array, float]:
        """A grid over one or two variables, the EL ratio on it, and its critical value."""
        raise NotImplementedError

    def _planning_basis(self) -> tuple[ValidationSample, Scale, Array, str]:
        """The validation sample so far, its scale, each class's probability, and a note."""
        raise NotImplementedError

    def compare_naive(self) -> ReportFrame:
        """Compare the fit with the logit that takes the labels as true."""
        raise NotImplementedError

    def _beside_naive(self, naive: Array) -> dict[str, Any]:
        """The columns of `compare_naive`, from the naive estimates and their standard errors."""
        ours = pd.concat([self.summary_frame("coef"), self.summary_frame("proportions")])
        columns = {"naive": naive[0], "naive_std_err": naive[1], "corrected": ours["estimate"]}
        columns["corrected_std_err"] = ours["std_err"]
        return columns | {"change": ours["estimate"] - naive[0]}

    def _find_label(self, name: str, argument: str) -> int:
        """The position of one of a row's labels."""
        names = self._layout.raters or (self._spec.response,)
        if str(name) not in names:
            raise DataError(f"{argument}={name!r} is unknown. The labels are {listing(names)}.")
        return names.index(str(name))

    @cached_property
    def _uncertainty(self) -> Uncertainty:
        if self._inputs.rows is None:
            return Uncertainty(self._estimates, self._saved_ends)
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
    @one_thread
    def _all_checks(self) -> tuple[Check, ...]:
        if self._inputs.rows is None:
            return self._checks
        return self._checks + self._later_checks() + clusters_check(self._sampling)

    @cached_property
    def _quantities(self) -> Quantities:
        return Quantities(self._layout, self._estimates)

    @property
    def _df(self) -> int | None:
        """The degrees of freedom of t intervals, or None for normal ones."""
        return self._sampling.t_df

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
        names = self._layout.param_names
        return SimpleNamespace(
            params=self.params, cov_params=lambda: pd.DataFrame(cov, names, names)
        )

    def _figures(self, alpha: float, full: bool) -> Figures:
        """The numbers of a summary. Standard errors that would take long are left out."""
        layout, quantities = self._layout, self._quantities
        if self._uncertainty.is_cheap or (full and layout.n_params <= MAX_DENSE_PARAMETERS):
            params = self._tables.params(alpha).assign(z=self.tvalues, pvalue=self.pvalues)
            rates, shares = (
                self._tables.part(part, alpha) for part in ("transition", "proportions")
            )
        else:
            params = self.params.to_frame("estimate")
            rates = pd.DataFrame({"estimate": quantities.transition.ravel()}, layout.cell_names())
            shares = pd.DataFrame({"estimate": quantities.proportions}, layout.proportion_names)
        of_rates = Rates(rates, self._estimates.cell_state, label_accuracy(self._spec, quantities))
        return Figures(
            self._spec, self._estimates, self._all_checks, params, of_rates, shares, alpha, self._df
        )

    def _series(self, values: Array) -> pd.Series:
        return pd.Series(values, index=self._layout.param_names, copy=True)

    def _by_term(self, values: Array) -> pd.DataFrame:
        layout = self._layout
        table = values[: layout.n_coef].reshape(layout.n_classes - 1, -1).T
        classes = layout.class_index("true")[layout.others]
        return pd.DataFrame(table, index=layout.design.names, columns=classes, copy=True)

    def _square(self, values: Array) -> pd.DataFrame:
        rows, columns = self._layout.answer_index(), self._layout.class_index("true")
        return pd.DataFrame(values, index=rows, columns=columns, copy=True)

    @property
    def params(self) -> pd.Series:
        """The coefficients, then the off-diagonal rates or the noise formula's coefficients."""
        return self._series(self._estimates.params)

    @property
    def bse(self) -> pd.Series:
        """The standard errors: NaN on a bound, 0 if fixed. The rest allow for those on a bound."""
        return self._series(self._tables.bse)

    @property
    def tvalues(self) -> pd.Series:
        """The z statistics against 0; NaN for rates, which need `el_test`."""
        return self._series(self._tables.tvalues)

    @property
    def pvalues(self) -> pd.Series:
        """The two-sided p-values of `tvalues`."""
        return self._series(two_sided(self._tables.tvalues, self._df))

    @property
    def use_t(self) -> bool:
        """Whether every test and interval uses Student's t, as with strata. It can be set."""
        return self._df is not None

    @use_t.setter
    def use_t(self, value: bool) -> None:
        self._sampling = replace(self._sampling, t_df=self.df_resid_inference if value else None)
        for name in list(vars(self)):  # all that was computed under the other distribution
            if isinstance(getattr(type(self), name, None), cached_property):
                delattr(self, name)

    @property
    def df_resid_inference(self) -> int:
        """The degrees of freedom of t: clusters less strata, clusters less 1, or `df_resid`."""
        return self._sampling.design_df or self.df_resid

    @property
    def on_bound(self) -> pd.Series:
        """Whether each parameter is estimated on a bound."""
        return self._series(self._estimates.param_state == ON_BOUND)

    @property
    def classes(self) -> list[Any]:
        """The labels, in order."""
        return list(self._layout.classes)

    @property
    def coef(self) -> pd.DataFrame:
        """The logit's coefficients, terms × non-reference classes."""
        return self._by_term(self._estimates.params)

    @property
    def transition_matrix(self) -> pd.DataFrame:
        """P(observed label | true class): rows observed, columns true; columns sum to 1.

        With several labels the rows have two levels: the label, then the class that it says.
        """
        return self._square(self._quantities.transition)

    @property
    def confusion_matrix(self) -> pd.DataFrame:
        """P(true class | observed label): rows observed, columns true; rows sum to 1.

        With ``noise_by``, each group's is at that group's own prevalence.
        """
        return self._square(predictive_values(self._spec, self._quantities))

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
    def nobs(self) -> int:
        """The number of rows used, counting frequency weights."""
        return self._spec.nobs

    @property
    def df_model(self) -> int:
        """The number of free parameters, less the intercepts."""
        return self._estimates.n_free - (self._layout.n_classes - 1)

    @property
    def df_resid(self) -> int:
        """`nobs` less the number of free parameters."""
        return self.nobs - self._estimates.n_free

    @property
    def cov_type(self) -> str:
        """The kind of covariance."""
        return self._estimates.cov_type

    @property
    def cov_kwds(self) -> dict[str, Any]:
        """``n_groups``, ``n_strata``, ``n_boot`` and ``n_failed``, where they apply."""
        return dict(self._estimates.cov_info)

    @property
    def normalized_cov_params(self) -> Array:
        """`cov_params` as an array."""
        free = self._estimates.param_state == FREE
        return self._uncertainty.cov[: len(free), : len(free)] * np.outer(free, free)

    def cov_params(self, *args: Any, **kwargs: Any) -> Any:
        """Return the covariance of `params`, with zeros for rates fixed or on a bound.

        Parameters
        ----------
        *args, **kwargs
            statsmodels' own, such as ``r_matrix``. Parameters' names in them are matched.

        Returns
        -------
        pandas.DataFrame
            With any argument, what statsmodels returns.

        Examples
        --------
        >>> from elnoise import ELNoisyLogit, datasets
        >>> res = ELNoisyLogit.from_formula("noisy ~ x1 + x2 + x3", datasets.make_binary()).fit()
        >>> res.cov_params().loc[["x1", "x2"], ["x1", "x2"]].round(3)
               x1     x2
        x1  0.065  0.071
        x2  0.071  0.087
        """
        names = self._layout.param_names
        if not args and not kwargs:
            return pd.DataFrame(self.normalized_cov_params, index=names, columns=names)
        theirs = super().cov_params
        given = inspect.signature(theirs).bind(*args, **kwargs).arguments
        for name in given.keys() & {"r_matrix", "other"}:
            given[name] = by_parameter(given[name], self._layout, name)
        if given.get("column") is not None and np.asarray(given["column"]).dtype.kind in "OU":
            wanted = np.asarray(given["column"])
            given["column"] = pd.Index(names).get_indexer(wanted.ravel()).reshape(wanted.shape)
            if (given["column"] < 0).any():
                raise ELNoiseError(f"column= must name parameters, which are {listing(names)}.")
        return theirs(**given)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Compute confidence intervals for `params`.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        pandas.DataFrame
            The ends, in columns 0 and 1. A rate's interval stays within [0, 1]; on a bound it
            is that of `conf_int_el`, approximated if more than six bounds bind.

        Examples
        --------
        >>> from elnoise import ELNoisyLogit, datasets
        >>> res = ELNoisyLogit.from_formula("noisy ~ x1 + x2 + x3", datasets.make_binary()).fit()
        >>> res.conf_int().loc[["x1", "T[1|0]"]].round(2)
                   0     1
        x1      1.23  2.23
        T[1|0]  0.09  0.16
        """
        return self._tables.params(alpha)[["lower", "upper"]].set_axis([0, 1], axis=1)

    def summary_frame(self, part: str = "coef", alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate one group of estimates.

        Parameters
        ----------
        part : {"coef", "odds_ratios", "transition", "confusion", "proportions", "drm"}
            The group. Rows are named ``T[observed|true]``, ``M[true|observed]`` and ``w[class]``.
        alpha : float
            One minus the confidence level.

        Returns
        -------
        pandas.DataFrame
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
        return self._tables.part(part, alpha)

    def label_accuracy(self) -> ReportFrame:
        """Tabulate each label's accuracy for each class against the rest.

        Returns
        -------
        ReportFrame
            By label and class: the ``rows`` that have the label, its ``sensitivity`` and
            ``specificity``, and its positive and negative predictive values ``PPV`` and ``NPV``.
            The intervals of the rates behind them are in `summary_frame`.

        Examples
        --------
        >>> from elnoise import ELNoisyLogit, datasets
        >>> res = ELNoisyLogit.from_formula("noisy ~ x1 + x2 + x3", datasets.make_binary()).fit()
        >>> res.label_accuracy()["sensitivity"].round(2).tolist()
        [0.88, 0.91]
        """
        return ReportFrame(
            label_accuracy(self._spec, self._quantities), title="Accuracy of the labels"
        )

    def diagnostics(self) -> Diagnostics:
        """Check whether the fit can be trusted.

        Returns
        -------
        Diagnostics
            Every check, with the verdict that the summary and classifiers carry too. Those that
            need more than the fit itself run at the first call.

        Examples
        --------
        >>> from elnoise import ELNoisyLogit, datasets
        >>> res = ELNoisyLogit.from_formula("noisy ~ x1 + x2 + x3", datasets.make_binary()).fit()
        >>> res.diagnostics().verdict
        'ok'
        """
        return Diagnostics(self._all_checks)

    def remove_data(self) -> None:
        """Drop every training row, keeping the summary, the diagnostics and predictions.

        The model object that was fitted, and its other results, keep their rows.

        Examples
        --------
        >>> from elnoise import ELNoisyLogit, datasets
        >>> res = ELNoisyLogit.from_formula("noisy ~ x1 + x2 + x3", datasets.make_binary()).fit()
        >>> res.remove_data()
        >>> res.predict({"x1": 1, "x2": 1, "x3": 0})[1].round(2).tolist()
        [0.71]
        """
        if self._inputs.rows is None:
            return
        state, uncertainty, tilt = self._state(), self._uncertainty, self._estimates.tilt
        has_std_errors = uncertainty.is_cheap
        state |= {
            "model": {"spec": self._spec.without_rows(), "rows": None},
            "estimates": replace(
                self._estimates,
                cov=uncertainty.cov if has_std_errors else None,
                tilt=None if tilt is None else tilt[:0].copy(),
            ),
            "checks": self._all_checks,
            "sampling": self._sampling.without_rows(),
            "ends": {USUAL_ALPHA: uncertainty.ends(USUAL_ALPHA)} if has_std_errors else {},
        }
        self.__dict__ = self._restore(self._without_rows(state)).__dict__

    def _without_rows(self, state: dict[str, Any]) -> dict[str, Any]:
        """`state` without this estimator's other per-row arrays."""
        return state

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
        >>> from elnoise import ELNoisyLogit, datasets
        >>> res = ELNoisyLogit.from_formula("noisy ~ x1 + x2 + x3", datasets.make_binary()).fit()
        >>> res.save(io.BytesIO(), remove_data=True)
        """
        saved = copy.copy(self)
        if remove_data:
            saved.remove_data()
        Saved.save(saved, fname)

    def _state(self) -> dict[str, Any]:
        # Nothing that is computed on demand, so that one fit always saves to the same bytes.
        return {
            "model": self._inputs.state,
            "estimates": self._estimates,
            "checks": self._checks,
            "sampling": self._sampling,
            "ends": self._saved_ends,
        }

    @classmethod
    def _restore(cls, state: dict[str, Any]) -> Self:
        model = restore("model", state["model"])
        parts = (state[name] for name in ("estimates", "checks", "sampling", "ends"))
        return cls(model, model._inputs, *parts)
