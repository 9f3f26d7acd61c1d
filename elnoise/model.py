"""The model."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from types import SimpleNamespace
from typing import Any, Self

import numpy as np
from patsy import EvalEnvironment
from statsmodels.base.model import LikelihoodModel

from ._errors import ConvergenceWarning, DataError, ELNoiseError, IdentificationWarning, warn
from .core.arrays import Array, Seed
from .core.likelihood import Evaluation, row_scores
from .core.parallel import one_thread
from .core.problem import Problem
from .design import frames
from .design.inputs import Inputs, Options, read_arrays, read_formula
from .design.predictor import Predictor, new_design, new_frame
from .design.preparation import Scale, prepare
from .design.spec import Rows
from .fitting import call as fitting
from .results import ELNoisyLogitResults
from .saving.files import Saved

__all__ = ["ELNoisyLogit"]


class ELNoisyLogit(Saved, LikelihoodModel):
    """A multinomial logit for the true class, fitted to labels that are sometimes wrong.

    Wherever an argument has one value for each row, a column name does too.

    Parameters
    ----------
    endog : array_like
        The observed labels: strings, numbers, booleans or a categorical.
    exog : array_like or data frame
        The design, with its constant.
    missing : {"drop", "raise"}
        What to do with rows that have missing values.
    reference : label, optional
        The baseline class; by default the first.
    constraints : str, list of str or array_like, optional
        What is known about the noise rates: linear statements (``"T[1|0] = 0"``,
        ``"T[1|1] >= 0.8"``), ``"no_noise"``, ``"symmetric"``, ``"uniform"``, or a matrix
        (observed × true) that is NaN where free.
    freq_weights : str or array_like, optional
        How many times each row occurred.
    sampling_weights : str or array_like, optional
        Survey weights. Their scale does not matter.
    validated : str or array_like, optional
        True labels, missing where unknown. Which rows were validated may depend on the observed
        label and on the model's covariates.
    noise_formula : str, optional
        As ``"~ z"``: each true class's noise rates follow a multinomial logit in these terms.

    See Also
    --------
    from_formula : The same from an R-style formula.

    Notes
    -----
    The fit maximises ``sum_i log sum_k T[y_i, k] pi_k(x_i)``, which has the same maximiser as the
    profile empirical likelihood of the density ratio model in [1]_.

    References
    ----------
    .. [1] Zhang, Tian and Li. Neyman-Pearson multiclass classification under label noise via
       empirical likelihood. arXiv:2603.21623.
    """

    _kind = "model"
    k_constant = 1

    def __init__(
        self,
        endog: Any,
        exog: Any,
        *,
        missing: str = "drop",
        reference: Any = None,
        constraints: Any = None,
        freq_weights: Any = None,
        sampling_weights: Any = None,
        validated: Any = None,
        noise_formula: str | None = None,
    ) -> None:
        # statsmodels' own data handling misreads missing labels, so its constructor is not used.
        options = Options(
            missing,
            reference,
            constraints,
            freq_weights,
            sampling_weights,
            validated,
            noise_formula,
        )
        with one_thread:
            self._attach(read_arrays(endog, exog, options, EvalEnvironment.capture(1).namespace))
            self._prepared  # noqa: B018 - reports contradictory constraints at once

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        subset: Any = None,
        *,
        missing: str = "drop",
        reference: Any = None,
        constraints: Any = None,
        freq_weights: Any = None,
        sampling_weights: Any = None,
        validated: Any = None,
        noise_formula: str | None = None,
        eval_env: int | Mapping[str, Any] = 0,
    ) -> Self:
        """Build the model from an R-style formula.

        Parameters
        ----------
        formula : str
            As ``"noisy ~ x1 + C(site)"``. patsy's syntax, with R's ``.``, ``factor``, backticks,
            and bare ``log``, ``exp``, ``sqrt`` and ``scale``.
        data : data frame or dict
            A pandas or polars frame. It is not changed.
        subset : array_like or str, optional
            The rows to use: a boolean mask, a boolean column's name, or index labels.
        missing, reference, constraints, freq_weights, sampling_weights, validated, noise_formula
            As for `ELNoisyLogit`.
        eval_env : int or dict
            Where the formula finds functions: this many frames above the caller, or in a dict.

        Returns
        -------
        ELNoisyLogit
        """
        options = Options(
            missing,
            reference,
            constraints,
            freq_weights,
            sampling_weights,
            validated,
            noise_formula,
        )
        caller = eval_env
        if not isinstance(caller, Mapping):
            caller = EvalEnvironment.capture(eval_env, reference=1).namespace
        with one_thread:
            model = cls._from_inputs(read_formula(formula, data, subset, options, caller))
            model._prepared  # noqa: B018 - reports contradictory constraints at once
        return model

    @classmethod
    def _from_inputs(cls, inputs: Inputs) -> Self:
        model = object.__new__(cls)
        model._attach(inputs)
        return model

    def _attach(self, inputs: Inputs) -> None:
        self._inputs, spec, rows = inputs, inputs.spec, inputs.rows
        self.formula, self.classes = spec.formula, list(spec.layout.classes)
        self.endog: Array | None = None if rows is None else rows.labels
        self.exog: Array | None = None if rows is None else rows.design
        names = list(spec.layout.param_names)
        self.data = SimpleNamespace(
            ynames=spec.response,
            xnames=list(spec.layout.design.names),
            param_names=names,
            cov_names=names,
        )

    def _state(self) -> dict[str, Any]:
        return {"spec": self._inputs.spec, "rows": self._inputs.rows}

    @classmethod
    def _restore(cls, state: dict[str, Any]) -> Self:
        return cls._from_inputs(Inputs(state["spec"], state["rows"]))

    @property
    def _rows(self) -> Rows:
        if self._inputs.rows is None:
            raise ELNoiseError(
                "This needs the training rows, which remove_data() dropped. Pass new rows as "
                "data= if the method takes them, or do this before removing the data."
            )
        return self._inputs.rows

    @cached_property
    def _prepared(self) -> tuple[Problem, Scale]:
        return prepare(self._inputs.spec, self._rows, self._inputs.basis)

    def _covariate(self, value: Any) -> Array:
        """A numeric column of the design or of the data, or an array, for the rows used."""
        rows, names = self._rows, self._inputs.spec.layout.design.names
        if isinstance(value, str) and value in names:
            return rows.design[:, names.index(value)]
        column = rows.columns.get(value) if isinstance(value, str) else None
        if column is None:
            column = self._inputs.per_row(value, "covariate")
        values = frames.numbers(column, "The covariate")
        if not np.isfinite(values).all():
            raise DataError("The covariate is missing or infinite in some rows of the fit.")
        return values

    @one_thread
    def fit(
        self,
        method: str = "newton",
        *,
        cov_type: str = "HC0",
        cov_kwds: Mapping[str, Any] | None = None,
        l2: float | str = 0.0,
        diag_penalty: Any = 0.0,
        n_starts: int | None = None,
        start_params: Any = None,
        maxiter: int | None = None,
        tol: float | None = None,
        rng: Seed = None,
        n_jobs: int | None = None,
        disp: bool = False,
    ) -> ELNoisyLogitResults:
        """Fit the model.

        Parameters
        ----------
        method : {"newton", "em"}
            Safeguarded Newton, or the paper's EM algorithm, which is far slower.
        cov_type : {"HC0", "HC1", "nonrobust", "cluster", "bootstrap"}
            The covariance; the default is the sandwich.
        cov_kwds : dict, optional
            ``groups`` for ``"cluster"``; ``n_boot`` (200) and ``groups`` for ``"bootstrap"``.
        l2 : float or "cv"
            A ridge on the standardised slopes, or ``"cv"`` to choose it by the five-fold held-out
            likelihood, with clusters kept together.
        diag_penalty : float, sequence or dict
            Adds ``diag_penalty[k] * log T[k|k]`` to the objective.
        n_starts : int, optional
            Starting points: 3, or 1 for EM, with `start_params`, or if the rates are known.
        start_params : array_like, optional
            A starting point, ordered as ``params``.
        maxiter : int, optional
            Iterations from each start: 200 for Newton, 10,000 for EM.
        tol : float, optional
            The Newton decrement (1e-11), or EM's gain in one iteration (1e-8), at which to stop.
        rng : int or numpy.random.Generator, optional
            The seed of the starts, folds and bootstrap; the default is fixed.
        n_jobs : int, optional
            joblib workers for the bootstrap. The result does not depend on it.
        disp : bool
            Show the bootstrap's progress.

        Returns
        -------
        ELNoisyLogitResults

        Warns
        -----
        ConvergenceWarning
            If no finite maximum was reached.
        IdentificationWarning
            If a diagnostic check fails.
        """
        options = fitting.FitOptions(
            method,
            cov_type,
            cov_kwds,
            l2,
            diag_penalty,
            n_starts,
            start_params,
            maxiter,
            tol,
            rng,
            n_jobs,
            disp,
        )
        fitted, outcome = fitting.fit(self._inputs, *self._prepared, options)
        failed = [check for check in outcome.checks if check.status == "fail"]
        if not fitted.solution.converged:
            rare = "".join(f" {c.finding}" for c in failed if c.name == "class sizes")
            warn(f"{failed[0].finding} {failed[0].remedy}{rare}", ConvergenceWarning)
        elif failed:
            findings = " ".join(check.finding for check in failed)
            warn(f"Do not trust this fit. {findings} {failed[-1].remedy}", IdentificationWarning)
        return ELNoisyLogitResults(self, outcome, fitted)

    def _theta(self, params: Any) -> Array:
        return fitting.solver_params(params, self._inputs.spec.layout, self._prepared[1], "params")

    def _derivatives(self, params: Any) -> Evaluation:
        at = self._prepared[0].objective(self._theta(params))
        if not np.isfinite(at.value):
            raise ELNoiseError("Some rows are impossible at these params, so it has no derivative.")
        return at

    def loglike(self, params: Any) -> float:
        """Return the log-likelihood at `params`, which are ordered as in the results."""
        return self._prepared[0].objective(self._theta(params), False).llf

    def score(self, params: Any) -> Array:
        """Return the gradient of `loglike`."""
        return self._derivatives(params).gradient @ self._prepared[1].to_solver

    def score_obs(self, params: Any) -> Array:
        """Return each row's weighted contribution to `score`, rows × parameters."""
        (problem, scale), theta = self._prepared, self._theta(params)
        scores = problem.sample.gather(lambda b: b.weigh(row_scores(theta, problem.noise, b)))
        return scores.T @ scale.to_solver

    def hessian(self, params: Any) -> Array:
        """Return the Hessian of `loglike`."""
        chain = self._prepared[1].to_solver
        return chain.T @ self._derivatives(params).hessian @ chain

    def information(self, params: Any) -> Array:
        """Return the observed information, the negative of `hessian`."""
        return -self.hessian(params)

    def predict(self, params: Any, exog: Any = None) -> Array:
        """Return the true classes' probabilities at `params`, for new rows `exog` or its own."""
        layout = self._inputs.spec.layout
        design = (
            self._rows.design
            if exog is None
            else new_design(layout.design, new_frame(layout, exog))
        )
        return Predictor(layout, np.asarray(params, dtype=float)).proba(design).T
