"""The model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from types import SimpleNamespace
from typing import Any, Self, TypeVar

from patsy import EvalEnvironment

from ._utils.linalg import Array, Seed
from ._utils.parallel import one_thread
from ._utils.types import (
    ByClass,
    ClassMatrix,
    Data,
    Hypothesis,
    Label,
    Learner,
    NewData,
    Params,
    PerRow,
)
from .engine.core import EngineOptions
from .engine.logit.fit import check_arguments, run_aipw
from .learners.cross_fit import cross_fitted
from .mle.at_params import AtParams
from .mle.fit import check_options, run_fit
from .mle.options import FitOptions
from .results import ELNoisyLogitResults
from .results.aipw import AIPWResults
from .results.outputs.validation_plan import ValidationPlan
from .saving.files import Saved
from .specification.auxiliary import Auxiliary
from .specification.inputs import Inputs, Options, read_arrays, read_formula

__all__ = ["ELNoisyLogit"]
Record = TypeVar("Record", Options, FitOptions)


def _gathered(kind: type[Record], arguments: Mapping[str, Any]) -> Record:
    """A method's arguments, in the record that has fields of the same names."""
    return kind(**{field.name: arguments[field.name] for field in fields(kind)})


class ELNoisyLogit(Saved, AtParams):
    r"""A multinomial logit for the true class, fitted to labels that are sometimes wrong.

    Wherever an argument has one value for each row, a column name does too.

    Parameters
    ----------
    endog : array_like
        The observed labels: strings, numbers, booleans or a categorical. A frame gives each row
        several labels, missing where it lacks one.
    exog : array_like or data frame
        The design, with its constant. A learner needs no constant, and may also take a list of
        texts or a sparse matrix.
    missing : {"drop", "raise"}
        What to do with rows that have missing values.
    reference : label, optional
        The baseline class; by default the first.
    constraints : str, list of str or array_like, optional
        What is known about the noise rates: linear restrictions (``"T[1|0] = 0"``,
        ``"T[1|1] >= 0.8"``), ``"no_noise"``, ``"symmetric"``, ``"uniform"``, or a matrix
        (observed × true) that is NaN where free. With several labels, ``T_name[1|0]`` is one
        label's rate and ``T[1|0]`` every label's; ``"shared"`` and ``"T_a = T_b"`` equate tables.
    freq_weights : str or array_like, optional
        How many times each row occurred.
    sampling_weights : str or array_like, optional
        Survey weights. Their scale does not matter.
    validated : str, array_like or dict, optional
        True labels, missing where unknown; ``{response: column}`` means the same. Which rows were
        validated may depend on the observed label and on the model's covariates.
    noise_formula : str, optional
        As ``"~ z"``: each true class's noise rates follow a multinomial logit in these terms.
    validation_counts : array_like, data frame or dict, optional
        Another study's counts of observed labels (rows) by true classes (columns), whose rates
        carry over to these data. With several labels, a dict from their names to such tables.
        A polars frame, here and in `constraints`, has its rows in the order of its columns.
    classes : list, optional
        The true classes, the reference first; by default every value of the labels. Any other
        value, such as ``"unsure"``, is an answer with its own row of T, as ``T[unsure|yes]``.
    noise_by : str or array_like, optional
        Groups that each have their own rates, as ``T_male[1|1]``: differential misclassification.
        `constraints` and `validation_counts` then take a dict by group.
    learner : classifier, optional
        Any object with scikit-learn's ``fit`` and ``predict_proba``, for a boundary of any shape.
        Copies of it are cross-fitted on the covariates and the noisy label, and their out-of-fold
        scores become the design. The coefficients then only calibrate those scores.
    encode : bool, optional
        True gives the learner numbers, with categories as dummies, and drops rows with gaps. False
        gives it the columns as they are: names, order, types, categories and gaps. By default it
        gets numbers if it can take them, and otherwise the complete rows as they are.

    See Also
    --------
    from_formula : The same from an R-style formula.

    Notes
    -----
    With :math:`\pi_k(x)` the logit's probability of true class :math:`k`, and :math:`T_{lk}` the
    probability that a row of that class gets the label :math:`l`, the fit maximises

    .. math:: \ell = \sum_i \log \sum_k T_{y_i k} \, \pi_k(x_i).

    The profile empirical likelihood of the density ratio model in [1]_ has the same maximiser.

    References
    ----------
    .. [1] Zhang, Tian and Li. Neyman-Pearson multiclass classification under label noise via
       empirical likelihood. arXiv:2603.21623.

    Examples
    --------
    >>> from elnoise import ELNoisyLogit, datasets
    >>> data = datasets.make_binary()
    >>> model = ELNoisyLogit(data["noisy"], data[["x1", "x2", "x3"]].assign(const=1))
    >>> model.fit().class_proportions.round(2).tolist()
    [0.52, 0.48]
    """

    _kind = "model"
    _allows_rare_classes = False  # whether a class too rare to cross-fit only gives a warning
    k_constant = 1

    def __init__(
        self,
        endog: PerRow | Data,
        exog: NewData,
        *,
        missing: str = "drop",
        reference: Label | None = None,
        constraints: Hypothesis | Mapping[Any, ClassMatrix] | None = None,
        freq_weights: PerRow | None = None,
        sampling_weights: PerRow | None = None,
        validated: PerRow | Mapping[Any, Any] | None = None,
        noise_formula: str | None = None,
        validation_counts: ClassMatrix | Mapping[Any, ClassMatrix] | None = None,
        classes: Sequence[Label] | None = None,
        noise_by: PerRow | None = None,
        learner: Learner | None = None,
        encode: bool | None = None,
    ) -> None:
        # statsmodels' own data handling misreads missing labels, so its constructor is not used.
        options = _gathered(Options, locals())
        with one_thread:
            self._attach(read_arrays(endog, exog, options, EvalEnvironment.capture(1).namespace))
            self._inputs.prepared  # noqa: B018 - reports contradictory constraints at once

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Data,
        subset: PerRow | None = None,
        *,
        missing: str = "drop",
        reference: Label | None = None,
        constraints: Hypothesis | Mapping[Any, ClassMatrix] | None = None,
        freq_weights: PerRow | None = None,
        sampling_weights: PerRow | None = None,
        validated: PerRow | Mapping[Any, Any] | None = None,
        noise_formula: str | None = None,
        validation_counts: ClassMatrix | Mapping[Any, ClassMatrix] | None = None,
        classes: Sequence[Label] | None = None,
        noise_by: PerRow | None = None,
        learner: Learner | None = None,
        encode: bool | None = None,
        eval_env: int | Mapping[str, Any] = 0,
    ) -> Self:
        """Build the model from an R-style formula.

        Parameters
        ----------
        formula : str
            As ``"noisy ~ x1 + C(site)"``, or ``"a + b + c ~ x1"`` for several labels. patsy's
            syntax, with R's ``.``, ``factor``, ``offset``, backticks, and bare ``log``,
            ``exp``, ``sqrt`` and ``scale``.
        data : data frame or dict
            A pandas or polars frame. It is not changed.
        subset : array_like or str, optional
            The rows to use: a boolean mask, a boolean column's name, or index labels.
        missing, reference, constraints, freq_weights, sampling_weights, validated
            As for `ELNoisyLogit`.
        noise_formula, validation_counts, classes, noise_by, learner, encode
            As for `ELNoisyLogit`.
        eval_env : int or dict
            Where the formula finds functions: this many frames above the caller, or in a dict.

        Returns
        -------
        ELNoisyLogit

        Examples
        --------
        >>> from elnoise import ELNoisyLogit, datasets
        >>> data = datasets.make_binary()
        >>> model = ELNoisyLogit.from_formula("noisy ~ x1 + x2", data, constraints="symmetric")
        >>> model.exog_names
        ['Intercept', 'x1', 'x2']
        """
        options = _gathered(Options, locals())
        caller = eval_env
        if not isinstance(caller, Mapping):
            caller = EvalEnvironment.capture(eval_env, reference=1).namespace
        with one_thread:
            model = cls._from_inputs(read_formula(formula, data, subset, options, caller))
            model._inputs.prepared  # noqa: B018 - reports contradictory constraints at once
        return model

    @classmethod
    def _from_inputs(cls, inputs: Inputs) -> Self:
        model = object.__new__(cls)
        model._attach(inputs)
        return model

    def _of(self, inputs: Inputs) -> Self:
        """The model that a fit belongs to: with a learner, the one whose design is its scores."""
        return self if inputs.spec.layout.learner is None else self._from_inputs(inputs)

    def _attach(self, inputs: Inputs) -> None:
        self._inputs, spec, rows = inputs, inputs.spec, inputs.rows
        self.formula, self.classes = spec.formula, list(spec.layout.classes)
        self.endog: Array | None = None
        self.exog: Array | None = None
        xnames, names = list(spec.layout.design.names), list(spec.layout.param_names)
        if rows is not None:
            self.endog = rows.labels if rows.ratings is None else rows.ratings
            self.exog = rows.design[:, : len(xnames)]
        self._last_names: list[str] = []
        self.data = SimpleNamespace(
            ynames=spec.response, xnames=xnames, param_names=names, cov_names=names
        )

    def _state(self) -> dict[str, Any]:
        return self._inputs.state

    @classmethod
    def _restore(cls, state: dict[str, Any]) -> Self:
        return cls._from_inputs(Inputs.from_state(state))

    @property
    def exog_names(self) -> list[str]:
        """The names of the design's columns."""
        self._last_names = list(self.data.xnames)
        return self._last_names

    def _name_all_params(self) -> None:
        """Extend the list that `exog_names` last gave, with which MICE labels all it pools."""
        self._last_names[:] = self.data.param_names

    @one_thread
    def fit(
        self,
        method: str = "auto",
        *,
        cov_type: str = "HC0",
        cov_kwds: Mapping[str, Any] | None = None,
        l2: float | str = 0.0,
        diag_penalty: float | ByClass = 0.0,
        shrink_rates: bool | float = False,
        n_starts: int | None = None,
        start_params: Params | None = None,
        maxiter: int | None = None,
        tol: float | None = None,
        rng: Seed = None,
        n_jobs: int | None = None,
        disp: bool | None = None,
    ) -> ELNoisyLogitResults:
        """Fit the model.

        Parameters
        ----------
        method : {"auto", "newton", "lbfgs", "em"}
            Safeguarded Newton; L-BFGS, which never forms the Hessian; or the paper's EM
            algorithm, which is far slower. The default is L-BFGS past 300 parameters. It takes
            bounds on single rates and equalities between rates. With other constraints or a
            noise formula Newton's method runs instead, as ``mle_retvals["method"]`` shows.
        cov_type : {"HC0", "HC1", "nonrobust", "cluster", "bootstrap"}
            The covariance; the default is the sandwich.
        cov_kwds : dict, optional
            ``groups`` and ``strata`` for ``"cluster"``; these and ``n_boot`` (200) for
            ``"bootstrap"``. With strata, clusters are nested in them, intervals use Student's t,
            and the rows that `subset` leaves out still count in the design.
        l2 : float or "cv"
            A ridge on the standardised slopes, or ``"cv"`` to choose it by the five-fold held-out
            likelihood, with clusters kept together. With a learner it is at least 1, and acts on
            the slopes of the scores.
        diag_penalty : float, sequence or dict
            Adds ``diag_penalty[k] * log T[k|k]`` to the objective.
        shrink_rates : bool or float
            For many raters with few ratings each: shrink their tables towards a common one by a
            Dirichlet prior. True chooses its weight from the data; a number gives it, in rows.
        n_starts : int, optional
            Starting points: 3, or 1 for EM, with `start_params`, or if the rates are known.
        start_params : array_like, optional
            A starting point, ordered as ``params``.
        maxiter : int, optional
            Iterations from each start: 200 for Newton, 2,000 for L-BFGS, 10,000 for EM.
        tol : float, optional
            Where to stop: the Newton decrement (1e-11), L-BFGS's estimate of it (1e-8), or EM's
            gain in one iteration (1e-8).
        rng : int or numpy.random.Generator, optional
            The seed of the starts, folds and bootstrap; the default is fixed.
        n_jobs : int, optional
            joblib workers for the bootstrap and a learner's folds. No result depends on it.
        disp : bool, optional
            True shows their progress, and False no bar; by default slow work shows one.

        Returns
        -------
        ELNoisyLogitResults

        Warns
        -----
        ConvergenceWarning
            If no finite maximum was reached.
        IdentificationWarning
            If a check that runs with the fit fails, or validated rows refute the model; then use
            `fit_aipw`. The summary runs the other checks, and all of a large model's.

        Examples
        --------
        >>> from elnoise import ELNoisyLogit, datasets
        >>> model = ELNoisyLogit.from_formula("noisy ~ x1 + x2 + x3", datasets.make_binary())
        >>> model.fit().params.round(2).tolist()
        [-3.07, 1.73, 2.23, 1.71, 0.12, 0.09]
        >>> model.fit(method="lbfgs", l2=1).mle_retvals["method"]
        'lbfgs'
        """
        options = _gathered(FitOptions, locals())
        if self._inputs.spec.layout.learner is not None:
            check_options(self._inputs, options)
        inputs = cross_fitted(self._inputs, options, n_jobs, disp, self._allows_rare_classes)
        return ELNoisyLogitResults._of_fit(self._of(inputs), inputs, *run_fit(inputs, options))

    def fit_aipw(
        self,
        validation_prob: PerRow | float | ValidationPlan | None = None,
        auxiliary: Auxiliary | None = None,
        cov_type: str = "HC0",
        cov_kwds: Mapping[str, Any] | None = None,
        rng: Seed = None,
        *,
        n_jobs: int | None = None,
        disp: bool | None = None,
    ) -> AIPWResults:
        r"""Estimate what clean labels would give, from validated rows and no model of the noise.

        It rests only on how the rows were chosen for validation. The model's `constraints`,
        `noise_formula` and `validation_counts` have no part in it.

        Parameters
        ----------
        validation_prob : str, array_like, float or ValidationPlan, optional
            Each row's probability of being validated, whether it was or not. By default it
            is the validated share under the row's label (or majority vote), which is right for a
            simple random sample and for one drawn by label.
        auxiliary : str, list of str or data frame, optional
            As ``"~ confidence + other_model"``: columns that help to predict the true class, and
            stay out of the logit. Good ones narrow the intervals. Gaps in them drop no row.
        cov_type : {"HC0", "HC1", "cluster", "bootstrap"}
            The covariance; the default is the sandwich.
        cov_kwds : dict, optional
            As for `fit`.
        rng : int or numpy.random.Generator, optional
            The seed of the folds and the bootstrap; the default is fixed.
        n_jobs, disp : optional
            For a learner's folds, as in `fit`.

        Returns
        -------
        AIPWResults

        Raises
        ------
        DataError
            If no row, or no row with some label, is validated, or a probability is not in (0, 1].
        IdentificationError
            If the validated rows are too few for the formula, or the covariates separate them.

        Warns
        -----
        IdentificationWarning
            If validation visibly does not follow the probabilities, the validated rows are few or
            partly separated, or the label does not predict them.

        Notes
        -----
        This is augmented inverse-probability weighting (AIPW), with a targeting step as in targeted
        maximum likelihood estimation. With :math:`V_i` marking the validated rows, :math:`p_i`
        their selection probabilities, :math:`Y_i` the true class's indicators and :math:`q_i` a
        cross-fitted outcome model's probabilities, the pseudo-outcome

        .. math:: z_i = q_i + \frac{V_i}{p_i} (Y_i - q_i)

        has the true label's expectation however poor that model is. The coefficients solve
        :math:`\sum_i x_i (z_i - \pi(x_i)) = 0`.

        References
        ----------
        Robins, Rotnitzky and Zhao (1994), doi:10.1080/01621459.1994.10476818.

        van der Laan and Rubin (2006), doi:10.2202/1557-4679.1043.

        Examples
        --------
        >>> from elnoise import ELNoisyLogit, datasets
        >>> data = datasets.make_binary()
        >>> model = ELNoisyLogit.from_formula("noisy ~ x1", data, validated=data["true"][:300])
        >>> res = model.fit_aipw(auxiliary="~ x2 + x3")
        >>> res.class_proportions.round(1).tolist()
        [0.5, 0.5]
        """
        caller = EvalEnvironment.capture(1).namespace
        if isinstance(validation_prob, ValidationPlan):
            validation_prob = validation_prob.validation_prob
        options = EngineOptions(validation_prob, auxiliary, cov_type, cov_kwds, rng, caller)
        with one_thread:
            inputs = self._inputs
            if inputs.spec.n_validated or inputs.with_unlabelled:  # or else run_aipw refuses
                rows = inputs.with_unlabelled or inputs
                if rows.spec.layout.learner is not None:
                    check_arguments(rows, options)
                rows = cross_fitted(rows, options, n_jobs, disp, self._allows_rare_classes)
                inputs = replace(inputs, with_unlabelled=rows) if inputs.with_unlabelled else rows
            fit = run_aipw(inputs, options)
        return AIPWResults._of_fit(self._of(fit.inputs), fit)
