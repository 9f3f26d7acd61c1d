"""The results' plan for validating more rows."""

from __future__ import annotations

from ..._utils.errors import ELNoiseError, check_count
from ..._utils.parallel import one_thread
from ...engine.validated.allocation import allocate, logit_effects
from ...optimize.constraints import check_dense
from ...specification.spec import SampleSpec
from ..base import BaseResults
from ..outputs.validation_plan import ValidationPlan


def checked_size(n: int, spec: SampleSpec) -> int:
    """The number of rows to validate, which must not be more than are left."""
    size = check_count("n", n)
    if size > (n_open := spec.nobs - spec.n_validated):
        raise ELNoiseError(f"n is {size:,}, but only {n_open:,} rows are not validated yet.")
    return size


@one_thread
def plan_validation(self: BaseResults, n: int) -> ValidationPlan:
    """Choose selection probabilities for validating more rows, for the narrowest intervals.

    This is Neyman allocation. Rows get a high probability if their class is uncertain and they have
    much influence on the coefficients and shares. None gets 0, so a poor plan costs precision and
    never validity.

    Parameters
    ----------
    n : int
        How many rows to validate, on average, beyond any that are validated already.

    Returns
    -------
    ValidationPlan

    Examples
    --------
    >>> from elnoise import ELNoisyLogit, datasets
    >>> data = datasets.make_binary()
    >>> res = ELNoisyLogit.from_formula("noisy ~ x1 + x2 + x3", data).fit()
    >>> plan = res.plan_validation(300)
    >>> round(float(plan.probabilities.sum()))
    300
    >>> checked = data["true"].where(plan.draw())
    >>> model = ELNoisyLogit.from_formula("noisy ~ x1 + x2 + x3", data, validated=checked)
    >>> model.fit_aipw(validation_prob=plan).diagnostics().ok
    True
    """
    layout, size = self._layout, checked_size(n, self._spec)
    check_dense(layout.n_coef)
    sample, scale, fitted, basis = self._planning_basis()
    proba = self._predictor.proba(self._rows.design)
    effects, importance = logit_effects(sample, fitted, proba, scale.matrix(layout.n_coef))
    allocation = allocate(sample, fitted, effects, importance, size)
    names = layout.param_names[: layout.n_coef] + layout.proportion_names
    return ValidationPlan(allocation, self._rows.index, names, sample, basis)
