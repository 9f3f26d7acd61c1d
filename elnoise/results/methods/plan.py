"""The results' plan for validating more rows."""

from __future__ import annotations

from ..._utils.errors import ELNoiseError, check_count
from ..._utils.parallel import one_thread
from ...engine.validated.allocation import allocate
from ..base import BaseResults
from ..outputs.validation_plan import ValidationPlan


@one_thread
def plan_validation(self: BaseResults, n: int) -> ValidationPlan:
    """Choose selection probabilities for validating more rows, for the narrowest intervals.

    This is Neyman allocation. Rows get a high probability if their class is uncertain and they have
    much influence on the coefficients and shares. None gets 0, so a poor plan costs precision and
    never validity. In a regression each term counts equally, however many coefficients it has.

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
    size = check_count("n", n)
    if size > (n_open := self._spec.nobs - self._spec.n_validated):
        raise ELNoiseError(f"n is {size:,}, but only {n_open:,} rows are not validated yet.")
    planning = self._planning()
    allocation, index = allocate(planning, size), self._rows.index
    return ValidationPlan(allocation, index, planning.names, planning.sample, planning.basis)
