"""What every kind of results has: estimates, standard errors, intervals, a verdict, and saving."""

from __future__ import annotations

import copy
import inspect
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.base.wrapper import ResultsWrapper

from .._utils.errors import DataError, ELNoiseError, check_fraction, listing
from .._utils.linalg import Array
from .._utils.parallel import one_thread
from .._utils.types import Contrast
from ..diagnostics.checks import Check, clusters_check
from ..engine.fit import GLMEstimates
from ..engine.validated.allocation import Planning
from ..inference.covariance.survey_design import Sampling, standard_errors
from ..inference.estimates import LogitEstimates
from ..inference.intervals import two_sided
from ..inference.uncertainty import ClassMoments
from ..inference.wald import LinearHypothesis
from ..postestimation.margins import Margins
from ..postestimation.subgroups import Estimator, Subgroups
from ..report.document import Displayed, Report, ReportParts
from ..report.renaming import Names
from ..saving.files import File, Saved
from ..specification.inputs import SampleInputs
from ..specification.restrictions import by_parameter
from ..specification.spec import LabelLayout, Rows
from .outputs.diagnostics import Diagnostics
from .outputs.report_frame import ReportFrame
from .stargazer import register_with_stargazer


class BaseResults(Saved, Displayed, LikelihoodModelResults, ResultsWrapper):
    """The state of any results object, and what is read straight from it.

    Each kind supplies the methods that are not implemented here. Those of `mixins` use them.
    """

    scale = 1.0
    _ratio_name: str | None  # what exp(coefficient) is called, if it has a name
    _shows_ratios = False  # whether the summary shows those by default
    _noise_model: str | None = None  # the columns that the rates may depend on; None for any
    # Packages recognise a ResultsWrapper. This one is labelled already, and wraps nothing.
    __getattribute__ = object.__getattribute__
    __dir__ = object.__dir__

    def __init__(
        self,
        model: Any,
        inputs: SampleInputs,
        labels: LabelLayout,
        estimates: LogitEstimates | GLMEstimates,
        checks: Sequence[Check],
        sampling: Sampling,
    ) -> None:
        # statsmodels' constructor only stores `params` and a covariance, which are computed here.
        self.model, self._inputs, self._spec, self._labels = model, inputs, inputs.spec, labels
        self._estimates, self._checks, self._sampling = estimates, tuple(checks), sampling
        register_with_stargazer(BaseResults)  # type: ignore[arg-type]

    @property
    def _names(self) -> list[str]:
        raise NotImplementedError

    @property
    def _cov(self) -> Array:
        raise NotImplementedError

    @property
    def _is_slope(self) -> Array:
        """For each coefficient, whether a plot shows it."""
        raise NotImplementedError

    @property
    def _naive(self) -> Array:
        """The estimates and standard errors of the fit that takes the labels as true."""
        raise NotImplementedError

    def _params_table(self, alpha: float) -> pd.DataFrame:
        """Every parameter with its standard error and interval."""
        raise NotImplementedError

    def _compared(self) -> pd.DataFrame:
        """The same for the rows of `compare_naive`."""
        raise NotImplementedError

    def _hypothesis(self, r_matrix: Contrast) -> LinearHypothesis:
        raise NotImplementedError

    def _term_positions(self) -> dict[str, Array]:
        """The positions of each term's parameters."""
        raise NotImplementedError

    def _term_hypothesis(self, name: str, where: Array) -> LinearHypothesis | None:
        """That those parameters are 0; None if none of them is free."""
        raise NotImplementedError

    def _class_moments(self, groups: Subgroups) -> ClassMoments:
        """The function that estimates means within the classes, valid for these subgroups."""
        raise NotImplementedError

    def _wide_accuracy(self) -> pd.DataFrame:
        """The table of `label_accuracy` that has a column for each measure, and needs no rows."""
        raise NotImplementedError

    def _accuracy_estimators(self, groups: Subgroups) -> Iterator[tuple[Any, Any, Estimator]]:
        """Each label's name, its classes, and the estimator of its `Measures`."""
        raise NotImplementedError

    def _margins(self, ratio: bool) -> Margins:
        raise NotImplementedError

    def _planning(self) -> Planning:
        raise NotImplementedError

    def _state_without_rows(self) -> dict[str, Any]:
        raise NotImplementedError

    def _posterior(self) -> Array:
        """P(true class | all that is known of a training row), classes × rows."""
        raise NotImplementedError

    def _ranking_posterior(self) -> Array | None:
        """Probabilities that rank wrong labels better than `_posterior` does, if there are any."""
        return None

    def _later_checks(self) -> tuple[Check, ...]:
        """The specification tests, which run only when the verdict is asked for."""
        return ()

    def _reported(self, frame: ReportFrame) -> ReportFrame:
        """The rows of `compare_naive` that are shown."""
        return frame

    def _summary_parts(self, alpha: float, as_ratios: bool, full: bool) -> ReportParts:
        raise NotImplementedError

    @property
    def _rows(self) -> Rows:
        return self._inputs.kept_rows

    @property
    def _n_free(self) -> int:
        return len(self._names)

    @property
    def _std_errors(self) -> Array:
        return standard_errors(self._cov)

    @property
    def _statistics(self) -> Array:
        errors = self._std_errors
        return self._estimates.params / np.where(errors > 0, errors, np.nan)

    def _find_label(self, name: str, argument: str) -> int:
        """The position of one of a row's labels."""
        names = self._labels.raters or (self._spec.response,)
        if str(name) not in names:
            raise DataError(f"{argument}={name!r} is unknown. The labels are {listing(names)}.")
        return names.index(str(name))

    @cached_property
    @one_thread
    def _all_checks(self) -> tuple[Check, ...]:
        if self._inputs.rows is None:
            return self._checks
        return self._checks + self._later_checks() + clusters_check(self._sampling)

    @property
    def _df(self) -> int | None:
        """The degrees of freedom of t intervals, or None for normal ones."""
        return self._sampling.t_df

    def _series(self, values: Array) -> pd.Series:
        return pd.Series(values, index=self._names, copy=True)

    @property
    def params(self) -> pd.Series:
        """The coefficients, then any thresholds, off-diagonal rates or noise coefficients."""
        return self._series(self._estimates.params)

    @property
    def bse(self) -> pd.Series:
        """The standard errors: NaN on a bound, 0 if fixed. The rest allow for those on a bound."""
        return self._series(self._std_errors)

    @property
    def tvalues(self) -> pd.Series:
        """The z statistics against 0; NaN for rates, which need `el_test`."""
        return self._series(self._statistics)

    @property
    def pvalues(self) -> pd.Series:
        """The two-sided p-values of `tvalues`."""
        return self._series(two_sided(self._statistics, self._df))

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
    def classes(self) -> list[Any]:
        """The true classes, in order."""
        return list(self._labels.classes)

    @property
    def nobs(self) -> int:
        """The number of rows used, counting frequency weights."""
        return self._spec.nobs

    @property
    def df_resid(self) -> int:
        """`nobs` less the number of free parameters."""
        return self.nobs - self._n_free

    @property
    def cov_type(self) -> str:
        """The kind of covariance."""
        return self._estimates.cov_type

    @property
    def cov_kwds(self) -> dict[str, Any]:
        """``n_groups``, ``n_strata``, ``n_boot`` and ``n_failed``, where they apply."""
        return dict(self._estimates.cov_info)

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
        names = self._names
        if not args and not kwargs:
            return pd.DataFrame(self._cov, names, names, copy=True)
        theirs = super().cov_params
        given = inspect.signature(theirs).bind(*args, **kwargs).arguments
        for name in given.keys() & {"r_matrix", "other"}:
            given[name] = by_parameter(given[name], names, name)
        if given.get("column") is not None and np.asarray(given["column"]).dtype.kind in "OU":
            wanted = np.asarray(given["column"])
            given["column"] = pd.Index(names).get_indexer(wanted.ravel()).reshape(wanted.shape)
            if (given["column"] < 0).any():
                raise ELNoiseError(f"column= must name parameters, which are {listing(names)}.")
        if given.get("cov_p") is None:  # statsmodels would multiply the sandwich by `scale`
            given["cov_p"] = self._cov * (given.pop("scale", None) or 1.0)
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
            The limits, in columns 0 and 1. A rate's interval stays within [0, 1]; on a bound it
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
        return self._params_table(alpha)[["lower", "upper"]].set_axis([0, 1], axis=1)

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

    @one_thread
    def compare_naive(self) -> ReportFrame:
        """Compare the fit with the one that takes the labels, or their majority vote, as true.

        Both fits have the same rows, weights, ridge and clusters. The naive standard errors are
        never bootstrapped.

        Returns
        -------
        ReportFrame
            For each coefficient (and a noisy logit's proportions): ``naive`` and ``corrected``,
            each with its ``_std_err``, and the ``change``. NaN stands for no finite estimate
            (separation). An AIPW fit adds ``validated``, the fit to the validated rows alone, which
            are weighted if their probabilities differ; and ``worth``, the number of validated rows
            that alone would be as precise.

        Examples
        --------
        >>> from elnoise import ELNoisyLogit, datasets
        >>> res = ELNoisyLogit.from_formula("noisy ~ x1 + x2 + x3", datasets.make_binary()).fit()
        >>> res.compare_naive().loc[["x1", "w[1]"], ["naive", "corrected"]].round(2)
              naive  corrected
        x1     0.76       1.73
        w[1]   0.50       0.48
        """
        naive, ours, title = self._naive, self._compared(), "The corrected fit beside the naive one"
        columns = {"naive": naive[0], "naive_std_err": naive[1], "corrected": ours["estimate"]}
        columns |= {"corrected_std_err": ours["std_err"], "change": ours["estimate"] - naive[0]}
        if (alone := self._estimates.retvals.get("validated")) is not None:
            title = "The corrected fit beside the naive and validated ones"
            columns |= {"validated": alone[0], "validated_std_err": alone[1]}
            columns["worth"] = self._spec.n_validated * (alone[1] / ours["std_err"]) ** 2
        return self._reported(ReportFrame(columns, title=title))

    @one_thread
    def summary(
        self,
        alpha: float = 0.05,
        *,
        exponentiate: bool | None = None,
        odds_ratios: bool = False,
        digits: int | None = None,
        names: Names | None = None,
        full: bool = False,
    ) -> Report:
        """Report the fit, its verdict, the coefficients and the labels' accuracy.

        A noisy logit adds its class proportions. A regression or an AIPW fit adds the fits to the
        uncorrected labels and to any validated rows alone.

        Parameters
        ----------
        alpha : float
            One minus the level of the intervals.
        exponentiate, odds_ratios : bool
            Either shows exp of the coefficients: odds, risk, rate or hazard ratios, with their
            intervals and p-values. A Cox model does so by default.
        digits : int, optional
            The decimals to show.
        names : dict, optional
            Names to show for the variables, as ``{"bmi": "Body mass index"}``.
        full : bool
            Shorten no table, and compute the standard errors even where that is slow.

        Returns
        -------
        Report

        Examples
        --------
        >>> from elnoise import ELNoisyLogit, datasets
        >>> res = ELNoisyLogit.from_formula("noisy ~ x1 + x2 + x3", datasets.make_binary()).fit()
        >>> res.summary(exponentiate=True, digits=2, names={"x1": "Age"}).tables[1].index.tolist()
        ['Intercept', 'Age', 'x2', 'x3']
        """
        as_ratios = odds_ratios or (self._shows_ratios if exponentiate is None else exponentiate)
        parts = self._summary_parts(check_fraction("alpha", alpha), as_ratios, full)
        return Report(*parts, digits=digits, names=names)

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
        if self._inputs.rows is not None:
            self.__dict__ = self._restore(self._state_without_rows()).__dict__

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
