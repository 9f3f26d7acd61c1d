"""What ``plan_validation`` returns."""

from __future__ import annotations

import numpy as np
import pandas as pd
from numpy.typing import DTypeLike

from ..._utils.linalg import Array, Seed, generator
from ...engine.validated.allocation import Allocation, Planning
from ...report.document import Displayed, Report, Table, facts

_NO_PILOT = (
    "The plan rests on a model of the noise that too few validated rows have tested. So it stays "
    "near equal probabilities, and promises no standard errors: for those, see validation_size."
)


class ValidationPlan(Displayed):
    """Which rows to validate next, from ``plan_validation``.

    Draw the rows with `draw`, validate them, and pass the plan itself, or its `validation_prob`, as
    ``validation_prob=`` to ``fit_aipw`` or to `NoisyGLM.fit`.

    Attributes
    ----------
    probabilities : pandas.Series
        Each row's selection probability for the next sample. Over the rows not yet validated they
        sum to n. A validated row has the probability that it would have had.
    validation_prob : pandas.Series
        Each row's probability of being in the pilot or the next sample: with ``p`` for the pilot,
        ``p + (1 - p) * probabilities``. With no pilot it equals `probabilities`.
    precision : pandas.DataFrame
        For each estimate that was planned for, the ``std_err`` to expect from ``fit_aipw``, and the
        ``random_std_err`` after a simple random sample of the same size. NaN with no pilot.

    Examples
    --------
    >>> from elnoise import ELNoisyLogit, datasets
    >>> res = ELNoisyLogit.from_formula("noisy ~ x1 + x2 + x3", datasets.make_binary()).fit()
    >>> res.plan_validation(300).precision.columns.tolist()
    ['std_err', 'random_std_err']
    """

    def __init__(self, allocation: Allocation, index: pd.Index, planning: Planning) -> None:
        self.probabilities = pd.Series(allocation.prob, index, name="probabilities")
        self.validation_prob = pd.Series(allocation.combined, index, name="validation_prob")
        variances = {"std_err": allocation.variances, "random_std_err": allocation.random_variances}
        errors, sample = pd.DataFrame(variances, index=planning.names) ** 0.5, planning.sample
        self.precision = errors[planning.importance > 0] * (1.0 if planning.basis else np.nan)
        self._open_counts = (sample.counts * (sample.known < 0)).astype(int)
        self._has_counts = sample.sampling.counts is not None
        self._basis = planning.basis or _NO_PILOT

    def __len__(self) -> int:
        return len(self.probabilities)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        return np.array(self.probabilities, dtype=dtype)

    def draw(self, rng: Seed = None) -> pd.Series:
        """Draw the rows to validate, each independently, so that there are about n.

        Parameters
        ----------
        rng : int or numpy.random.Generator, optional
            The seed; the default is fixed.

        Returns
        -------
        pandas.Series
            True for the rows to validate, of which none is validated yet. With frequency weights,
            how many of each row's repeats.

        Examples
        --------
        >>> from elnoise import ELNoisyLogit, datasets
        >>> res = ELNoisyLogit.from_formula("noisy ~ x1 + x2 + x3", datasets.make_binary()).fit()
        >>> bool(250 < res.plan_validation(300).draw(rng=1).sum() < 350)
        True
        """
        drawn = generator(rng).binomial(self._open_counts, self.probabilities.to_numpy())
        chosen = drawn if self._has_counts else drawn > 0
        return pd.Series(chosen, self.probabilities.index, name="validate")

    def summary(self) -> Report:
        """Report the range of the selection probabilities, and the standard errors to expect.

        Returns
        -------
        Report

        Examples
        --------
        >>> from elnoise import ELNoisyLogit, datasets
        >>> res = ELNoisyLogit.from_formula("noisy ~ x1 + x2 + x3", datasets.make_binary()).fit()
        >>> res.plan_validation(300).summary().tables[1].columns.tolist()
        ['this plan', 'random sample']
        """
        prob = self.probabilities[self._open_counts > 0]
        items = {
            "Rows to validate": f"{self._open_counts @ self.probabilities:,.0f}",
            "Selection probabilities": f"{prob.min():.3g} to {prob.max():.3g}",
        }
        headings = {"std_err": "this plan", "random_std_err": "random sample"}
        errors = Table("Standard errors to expect", self.precision.rename(columns=headings))
        advice = (
            "Choose the rows with draw(), and then fit again with validation_prob=plan. That gives "
            "each row its probability of being in either sample, p + (1 - p) * probabilities, "
            "where p is its selection probability in any pilot."
        )
        return Report("Validation plan", [facts("", items), errors], [self._basis, advice])
